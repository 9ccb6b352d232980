"""`minimize` finds a local minimum from one start."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from jax import Array

from jaxdescent.options.options import DEFAULT_MAX_BYTES, Options
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.result import Result
from jaxdescent.run.dispatch import solve_one


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = (),
    ctol: Any = None,
    multipliers: Any = None,
    l1: Any = None,
    has_aux: bool = False,
    jac: Any = None,
    gtol: Any = None,
    gtol_norm: float = math.inf,
    fatol: Any = 0,
    frtol: Any = 0,
    xatol: Any = 0,
    maxiter: Any = None,
    maxfev: Any = None,
    max_step: Any = None,
    history: bool | str = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    linear_solver: Callable[..., Array] | None = None,
    max_bytes: float = DEFAULT_MAX_BYTES,
    compiler: str | None = None,
    tol: Any = None,
    options: Mapping[str, Any] | None = None,
    **others: Any,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, starting from `x0`.

    It works eagerly and under `jit`, `vmap`, `scan`, `grad` and `shard_map`. Each call traces
    `fun`, and compiles only for a computation that it has not seen.

    Args:
        fun: Returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: An array or any pytree. Its floating and complex arrays are optimised. In an eager
            call, Python numbers and NumPy's float64 give float64 results in NumPy.
        args: Further arguments of `fun`. New values do not recompile.
        method: A `Method`, a name ("steepest", "cg", "bfgs", "lbfgs", "newton", "newton-cg",
            "lm"), an optax transformation, or None to choose by the objective and its size.
        bounds: `(lower, upper)`, each a scalar, an array, None or a pytree prefix of
            `x0`; or `scipy.optimize.Bounds`; or one `(low, high)` pair per variable.
        fixed: A pytree prefix of `x0`, True or a boolean array where `x0` must not move.
        constraints: One or a list, each a `Constraint` or one of SciPy's three forms.
        ctol: The most that a constraint may be missed by, in its own units. None asks for
            feasibility to the limit of precision.
        multipliers: A first guess at `result.multipliers`, as from a solve of a nearby problem.
        l1: Adds Σwᵢ|xᵢ|, and gives exact zeros. A weight, or a pytree prefix of `x0`.
        has_aux: Whether `fun` returns `(value, aux)`.
        jac: None for reverse mode, "forward", a function like `jax.grad(fun)`, or True
            when `fun` returns `(value, gradient)`.
        gtol: Stop when the gradient's norm is at most this. With None, go on until
            curvature, measured afresh, shows that nothing is left to gain.
        gtol_norm: The order of that norm.
        fatol: With `frtol`, stop when a step changes the value by at most
            `fatol + frtol * abs(value)`. Off at 0.
        frtol: See `fatol`.
        xatol: Stop when a step's 2-norm is at most this. Off at 0.
        maxiter: The most accepted steps; 10,000 if neither budget is given.
        maxfev: The most evaluations.
        max_step: No variable moves further in one trial. A number or a pytree prefix of `x0`.
        history: True records every accepted point; "values" leaves out `x`.
        progress: Show a progress bar.
        callback: Called with a `Result` after each accepted step. It stops the run by
            returning True.
        linear_solver: `solver(matvec, b)`, to replace the solve in derivatives.
        max_bytes: The most memory for a dense matrix or a history.
        compiler: "native" or "xla". None takes the first wherever it can and is quicker.
        tol: As in SciPy: `gtol`, or for Newton-CG `xatol`.
        options: SciPy's dictionary, such as `{"maxiter": 99, "ftol": 1e-9}`.
        **others: Any other keyword raises an error that says what to write instead.

    Returns:
        A `Result`. A numerical failure is its status, never an exception.

    Raises:
        Interrupted: On Ctrl-C in an eager call, with the result so far.
    """
    read = partial(
        Options.read,
        fun,
        method=method,
        bounds=bounds,
        fixed=fixed,
        constraints=constraints,
        ctol=ctol,
        multipliers=multipliers,
        l1=l1,
        has_aux=has_aux,
        jac=jac,
        gtol=gtol,
        gtol_norm=gtol_norm,
        fatol=fatol,
        frtol=frtol,
        xatol=xatol,
        maxiter=maxiter,
        maxfev=maxfev,
        max_step=max_step,
        history=history,
        progress=progress,
        callback=callback,
        linear_solver=linear_solver,
        max_bytes=max_bytes,
        compiler=compiler,
        tol=tol,
        options=options,
        **others,
    )
    return in_precision_of(x0, lambda: solve_one(read(), x0, args))
