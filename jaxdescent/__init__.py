"""Minimise differentiable functions with JAX, from one start or thousands."""

from jaxdescent.api.as_optax import as_optax
from jaxdescent.api.basinhopping import basinhopping
from jaxdescent.api.check_gradient import check_gradient
from jaxdescent.api.curve_fit import curve_fit
from jaxdescent.api.least_squares import least_squares
from jaxdescent.api.minimize import minimize
from jaxdescent.api.multistart import multistart
from jaxdescent.api.solver import Solver
from jaxdescent.api.uncertainty import interval, uncertainty
from jaxdescent.common.interruption import Interrupted
from jaxdescent.common.version import __version__ as __version__
from jaxdescent.methods.base import Iterate, Method
from jaxdescent.methods.bfgs import BFGS
from jaxdescent.methods.conjugate import ConjugateGradient
from jaxdescent.methods.lbfgs import LBFGS
from jaxdescent.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.methods.newton import Newton
from jaxdescent.methods.steepest import SteepestDescent
from jaxdescent.problem.constraints import Constraint
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.result import History, Result
from jaxdescent.searches.armijo import Armijo
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict
from jaxdescent.searches.exact import Exact
from jaxdescent.searches.fixed import FixedStep
from jaxdescent.searches.wolfe import Wolfe
from jaxdescent.status import Status
from jaxdescent.sweep.minima import Minima
from jaxdescent.sweep.sampling import sample_starts
from jaxdescent.sweep.sweep import Sweep

__all__ = [
    "BFGS",
    "LBFGS",
    "Armijo",
    "ConjugateGradient",
    "Constraint",
    "Exact",
    "FixedStep",
    "History",
    "Interrupted",
    "Iterate",
    "LevenbergMarquardt",
    "Line",
    "LineSearch",
    "Method",
    "Minima",
    "Newton",
    "Result",
    "Solver",
    "Status",
    "SteepestDescent",
    "SumOfSquares",
    "Sweep",
    "Trial",
    "Verdict",
    "Wolfe",
    "as_optax",
    "basinhopping",
    "check_gradient",
    "curve_fit",
    "interval",
    "least_squares",
    "minimize",
    "multistart",
    "sample_starts",
    "uncertainty",
]
