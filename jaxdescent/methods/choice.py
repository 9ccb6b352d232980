"""The `method` argument names a method, or leaves the choice to the objective and its size."""

from typing import Any

from jaxdescent.methods.base import Method
from jaxdescent.methods.bfgs import BFGS
from jaxdescent.methods.conjugate import ConjugateGradient
from jaxdescent.methods.lbfgs import LBFGS
from jaxdescent.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.methods.newton import Newton
from jaxdescent.methods.steepest import SteepestDescent
from jaxdescent.methods.transformation import Transformation
from jaxdescent.problem.squares import SumOfSquares

LARGEST_DENSE = 32
_BY_NAME: dict[str, Method] = {
    "steepest": SteepestDescent(),
    "cg": ConjugateGradient(),
    "bfgs": BFGS(),
    "lbfgs": LBFGS(),
    "l-bfgs": LBFGS(),
    "l-bfgs-b": LBFGS(),
    "lm": LevenbergMarquardt(),
    "newton": Newton(),
    "newton-cg": Newton(matrix_free=True),
}


def read_method(method: Any) -> Method | None:
    """Give the method meant, or None to choose by size later."""
    if method is None or isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in _BY_NAME:
        return _BY_NAME[method.lower()]
    if not isinstance(method, type) and hasattr(method, "init") and hasattr(method, "update"):
        return Transformation.of(method)
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"method must be None, one of {', '.join(map(repr, _BY_NAME))}, a method instance such as "
        f"LBFGS(), or an optax GradientTransformation; got {method!r}."
    )


def method_for(fun: Any, method: Any) -> Method | None:
    """Do as `read_method`, with Levenberg-Marquardt as the default for a sum of squares."""
    method = read_method(method)
    if isinstance(fun, SumOfSquares):
        return method or _BY_NAME["lm"]
    if isinstance(method, LevenbergMarquardt):
        raise TypeError(
            "LevenbergMarquardt needs the residuals: pass SumOfSquares(residuals) as fun, or "
            "call least_squares."
        )
    return method


def method_without_residuals(method: Any) -> Method | None:
    """Do as `read_method`, where an ℓ₁ term keeps the objective from being a sum of squares."""
    method = read_method(method)
    return None if isinstance(method, LevenbergMarquardt) else method


def is_named(method: Method | None) -> bool:
    """Say whether it is any but the default, which for a sum of squares is "lm"."""
    return method is not None and method is not _BY_NAME["lm"]


def default_method(size: int) -> Method:
    return _BY_NAME["bfgs" if size <= LARGEST_DENSE else "lbfgs"]
