"""Minimise differentiable functions with JAX, from one start or thousands."""

from jaxdescent.common.interruption import Interrupted
from jaxdescent.common.version import __version__ as __version__
from jaxdescent.curves import curve_fit
from jaxdescent.error_bars import interval, uncertainty
from jaxdescent.fits import least_squares
from jaxdescent.gradient_check import check_gradient
from jaxdescent.hopping import basinhopping
from jaxdescent.many import multistart
from jaxdescent.methods.base import Iterate, Method
from jaxdescent.methods.bfgs import BFGS
from jaxdescent.methods.conjugate import ConjugateGradient
from jaxdescent.methods.lbfgs import LBFGS
from jaxdescent.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.methods.newton import Newton
from jaxdescent.methods.steepest import SteepestDescent
from jaxdescent.optax_adapter import as_optax
from jaxdescent.problem.constraints import Constraint
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.result import History, Result
from jaxdescent.searches.armijo import Armijo
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict
from jaxdescent.searches.exact import Exact
from jaxdescent.searches.fixed import FixedStep
from jaxdescent.searches.wolfe import Wolfe
from jaxdescent.single import minimize
from jaxdescent.solver import Solver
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
