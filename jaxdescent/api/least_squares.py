"""`least_squares` minimises a sum of squares, and takes the arguments of SciPy's function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jaxdescent.fitting.conventions import from_scipy
from jaxdescent.options.options import Options
from jaxdescent.problem.function import as_args
from jaxdescent.problem.layout import prepare_start
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.result import Result
from jaxdescent.run.dispatch import solve_one
from jaxdescent.tracing.skeleton import is_array


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    jac: Any = None,
    jac_sparsity: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Minimise `SumOfSquares(residuals, loss, f_scale, jac)`, with any option of `minimize`.

    As in SciPy's `least_squares`, a pair of sequences in `bounds` is `(lower, upper)`, and
    `kwargs` go to `residuals` and `jac`. A list of `args` is unpacked, unless `residuals` takes
    it as one argument. `jac` is the residuals' Jacobian, or "forward" as in `minimize`. The
    pattern of a large sparse Jacobian is found, and `jac_sparsity` only takes the search's place.

    Returns:
        A `Result`, with the `residuals` at `x`, and half their sum of squares as `cost`.
    """

    def solve() -> Result:
        start, given = prepare_start(x0), args
        is_minpack = isinstance(options.get("method"), str) and options["method"] == "lm"
        jacobian, ours = from_scipy(jac, options, is_array(start), is_minpack)
        objective = SumOfSquares(residuals, loss, f_scale, jacobian)
        last = (dict(kwargs),) if kwargs else ()
        if last:
            jacobian = jacobian and _by_keyword(jacobian)
            objective = SumOfSquares(_by_keyword(residuals), loss, f_scale, jacobian)
        checked = Options.read(objective, **ours)._replace(pattern=jac_sparsity)
        is_listed = isinstance(args, list) and _binds(residuals, start, *args, **(kwargs or {}))
        if is_listed and not checked.function.accepts(start, (args, *last)):
            given = tuple(args)
        return solve_one(checked, start, (*as_args(given), *last))

    return in_precision_of(x0, solve)


def _binds(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bool:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False
    return True


def _by_keyword(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` to take its keywords as the last of `args`, so that they are data too."""
    return lambda x, *args: function(x, *args[:-1], **args[-1])
