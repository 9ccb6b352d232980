"""The other JAX solvers, each set up to be as fast as it can and stopped by the same test.

A peer is `solve(fun, x0, args, bounds, maxiter) -> Answer`, for one start. `maxiter` may
be traced, so that a new budget does not recompile.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array, lax

from benchmarks.workloads import GTOL, Workload
from jaxdescent.tracing.backend import compiler_options


class Answer(NamedTuple):
    x: Any
    nit: Any
    nfev: Any
    success: Any
    """What the solver claims."""
    seconds: float | None = None
    """Without compiling, where a benchmark reports that."""


Peer = Callable[..., Answer]


def _infinity_norm(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def _solve_with_optax(
    solver: Any, fun: Callable[..., Array], x0: Array, args: Any, bounds: None, maxiter: Any
) -> Answer:
    def value_fn(x: Array) -> Array:
        return fun(x, *args)

    value_and_grad = optax.value_and_grad_from_state(value_fn)

    def advance(carry: tuple[Answer, Any]) -> tuple[Answer, Any]:
        (x, nit, nfev, *_), state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        search = state[-1]
        nfev += search.info.num_linesearch_steps
        success = _infinity_norm(search.grad) <= GTOL
        return Answer(optax.apply_updates(x, updates), nit + 1, nfev, success), state

    def goes_on(carry: tuple[Answer, Any]) -> Array:
        answer, state = carry
        return ~answer.success & (answer.nit < maxiter) & ~jnp.isnan(state[-1].value)

    return lax.while_loop(goes_on, advance, (Answer(x0, 0, 1, False), solver.init(x0)))[0]


class _GradientTest:
    """Replaces optimistix's test on step sizes, which would stop too early or too late."""

    def terminate(self, fn, y, args, options, state, tags):
        converged = _infinity_norm(state.f_info.grad) <= GTOL
        # Once its trial step vanishes or overflows it cannot recover, so do not make it wait.
        step = _infinity_norm(state.y_eval - y)
        is_stuck = (step == 0) | ~jnp.isfinite(step)
        is_spent = state.num_accepted_steps > options["maxiter"]
        return ~state.first_step & (converged | is_stuck | is_spent), state.result


class _OptimistixBFGS(_GradientTest, optimistix.BFGS):
    pass


class _OptimistixLBFGS(_GradientTest, optimistix.LBFGS):
    pass


def _solve_with_optimistix(
    solver: Any,
    fun: Callable[..., Array],
    x0: Array,
    args: Any,
    bounds: None,
    maxiter: Any,
    **settings: Any,
) -> Answer:
    solution = optimistix.minimise(
        lambda x, args: fun(x, *args),
        solver,
        x0,
        args,
        {"maxiter": maxiter},
        max_steps=None,
        throw=False,
        **settings,
    )
    state = solution.state
    nit = state.num_accepted_steps - 1  # It counts the start as a step.
    success = _infinity_norm(state.f_info.grad) <= GTOL
    return Answer(solution.value, nit, solution.stats["num_steps"], success)


def jaxopt_lbfgsb(
    fun: Callable[..., Array], x0: Array, args: Any, bounds: Any, maxiter: Any
) -> Answer:
    with warnings.catch_warnings(action="ignore"):  # It announces that it is unmaintained.
        import jaxopt

    # By default its searches start from the last step size; the unit step needs fewer iterations.
    solver = jaxopt.LBFGSB(fun, linesearch_init="max", implicit_diff=False, unroll=False)
    x, state = lax.while_loop(
        lambda step: (step.state.error > GTOL) & (step.state.iter_num < maxiter),
        lambda step: solver.update(*step, bounds, *args),
        jaxopt.OptStep(x0, solver.init_state(x0, bounds, *args)),
    )
    # x + αd can pass an active bound by round-off, which should not cost it the start.
    return Answer(jnp.clip(x, *bounds), state.iter_num, state.num_fun_eval, state.error <= GTOL)


# Both searches try the unit step first and keep their last gradient for the next iteration.
optax_lbfgs = partial(_solve_with_optax, optax.lbfgs())
optax_lbfgs_backtracking = partial(
    _solve_with_optax,
    optax.lbfgs(
        linesearch=optax.scale_by_backtracking_linesearch(
            max_backtracking_steps=30, decrease_factor=0.5, increase_factor=jnp.inf, store_grad=True
        )
    ),
)
optimistix_bfgs = partial(_solve_with_optimistix, _OptimistixBFGS(rtol=0, atol=0))
optimistix_lbfgs = partial(_solve_with_optimistix, _OptimistixLBFGS(rtol=0, atol=0))

ZOOM, BACKTRACKING = "optax L-BFGS, zoom", "optax L-BFGS, backtracking"
LIMITED_MEMORY_PEERS: dict[str, Peer] = {
    ZOOM: optax_lbfgs,
    BACKTRACKING: optax_lbfgs_backtracking,
    "optimistix L-BFGS": optimistix_lbfgs,
}
FREE_PEERS: dict[str, Peer] = {**LIMITED_MEMORY_PEERS, "optimistix BFGS": optimistix_bfgs}
BOUNDED_PEERS: dict[str, Peer] = {"jaxopt L-BFGS-B": jaxopt_lbfgsb}


def tuned_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit`, with the options that jaxdescent gives its own programs."""
    return jax.jit(function, compiler_options=compiler_options())


def jit_single(peer: Peer, work: Workload) -> Callable[..., Answer]:
    """A compiled `solve(x0, args, maxiter)`."""
    return tuned_jit(lambda x0, args, maxiter: peer(work.fun, x0, args, work.bounds, maxiter))


def jit_vmap(peer: Peer, work: Workload) -> Callable[..., Answer]:
    """A compiled `solve(starts, args, maxiter)` that runs all the starts side by side."""
    solve = jax.vmap(
        lambda x0, args, most: peer(work.fun, x0, args, work.bounds, most), (0, 0, None)
    )
    return tuned_jit(solve)


def jit_map(peer: Peer, work: Workload) -> Callable[..., Answer]:
    """A compiled `solve(starts, args, maxiter)` that runs one start after another."""

    def solve(starts: Array, args: Any, maxiter: Any) -> Answer:
        return lax.map(lambda row: peer(work.fun, *row, work.bounds, maxiter), (starts, args))

    return tuned_jit(solve)


def scipy_minimize(fun: Callable[..., Any], x0: np.ndarray, method: str, **options: Any) -> Answer:
    """SciPy on a jitted value and gradient, which are computed in the dtype of `x0`."""
    evaluate = jax.jit(jax.value_and_grad(fun))

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(x.astype(x0.dtype))
        return float(value), np.array(gradient, float)

    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(
            value_and_gradient, x0.astype(float), method=method, jac=True, **options
        )
    return Answer(result.x, result.nit, result.nfev, result.success)


def scipy_newton(fun: Callable[..., Any], x0: np.ndarray, method: str, **options: Any) -> Answer:
    """SciPy's trust regions, on derivatives that are compiled before the clock starts."""
    evaluate = jax.jit(jax.value_and_grad(fun)).lower(x0).compile()
    if method == "trust-exact":
        hessian = jax.jit(jax.hessian(fun)).lower(x0).compile()
        second = {"hess": lambda x: np.array(hessian(x))}
    else:
        product = (
            jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1]).lower(x0, x0).compile()
        )
        second = {"hessp": lambda x, v: np.array(product(x, v))}
    began = time.perf_counter()
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                lambda x: tuple(map(np.array, evaluate(x))),
                x0,
                method=method,
                jac=True,
                options=options,
                **second,
            )
    except ValueError:  # It met a Hessian that is not finite.
        return Answer(x0, 0, 0, False)
    return Answer(result.x, result.nit, result.nfev, result.success, time.perf_counter() - began)
