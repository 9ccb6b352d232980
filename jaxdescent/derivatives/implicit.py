"""The implicit function theorem gives the derivatives of a solution.

At a minimum the gradient g(x, θ) of the free variables is 0, so H dx = −(∂g/∂θ) dθ.
The loop is never differentiated: these derivatives are attached to its outcome.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxdescent.derivatives.sparse import solve_by_factor
from jaxdescent.linear.singular import solve_symmetric
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.objective import Point
from jaxdescent.status import is_sound
from jaxdescent.tracing.computation import Traced, trace, without_derivatives
from jaxdescent.tracing.modes import Modes
from jaxdescent.tracing.skeleton import is_inexact


def attach_derivatives(machine: Machine, outcome: Outcome) -> Outcome:
    """Give the same outcome, as a function of `args`, closed-over values and the bounds."""
    evaluate, solver = machine.objective.evaluate, machine.options.linear_solver
    point, factored = outcome.point, None
    if machine.objective.sparsity is not None and solver is None:
        matrix = without_derivatives(lambda: machine.objective.sparse_curvature(point.x)[0])
        factored = Partial(solve_by_factor, matrix)
    point = stationary_point(
        evaluate, machine.box, point, is_sound(outcome.status), solver, factored
    )
    return outcome._replace(point=point)


def stationary_point(
    function: Callable[[Array], Point],
    box: Box | None,
    point: Point,
    sound: Array,
    linear_solver: Any,
    factored: Partial | None = None,
) -> Point:
    """Make `point` a function of the `box` and of all that `function` closes over, if `sound`.

    `factored(free, matvec, b)` solves by a sparse factor, and takes the place of `linear_solver`.
    """
    computation, captured = trace(function, point.x)

    @jax.custom_jvp
    def solution(captured: list[Any], box: Box | None, point: Point, sound: Array, _: Any) -> Point:
        return point

    def solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
        captured, box, _, sound, factored = primals
        point = solution(*primals)  # Recursion gives derivatives of every order.
        moving = [i for i, tangent in enumerate(tangents[0]) if _is_perturbed(tangent)]

        def evaluate(x: Array, theta: list[Array]) -> Point:
            replaced = dict(zip(moving, theta, strict=True))
            new = Traced(computation, [replaced.get(i, c) for i, c in enumerate(captured)])(x)
            return new._replace(value=new.value.astype(x.dtype))

        # A failed run may sit among NaNs. These masks keep them out of every cotangent.
        def stop_if_failed(value: Array) -> Array:
            return jnp.where(sound, value, lax.stop_gradient(value))

        def mask(tangent: Any) -> Any:
            return jnp.where(sound, tangent, 0)

        x, theta = stop_if_failed(point.x), [stop_if_failed(captured[i]) for i in moving]
        d_theta = [mask(tangents[0][i]) for i in moving]
        free, d_held = _bound_tangents(box, tangents[1], point)
        d_held = None if d_held is None else mask(d_held)

        at, has_forward, has_reverse = Modes.of(evaluate, x, theta)
        push = _push_by_rows if not has_forward else _push if has_reverse else _push_by_jacobian

        def hessian(v: Array) -> Array:
            grad, along = lambda x: at(x, theta).grad, jnp.where(free, v, 0)
            product = (
                jax.jvp(grad, (x,), (along,))[1] if has_forward else jax.vjp(grad, x)[1](along)[0]
            )
            return jnp.where(free & sound, product, v)

        # The value is stationary in the free variables, so it needs no solve.
        direct = push(at, x, theta, d_held, d_theta)
        solver = linear_solver if factored is None else partial(factored, free & sound)
        dx = -solve_symmetric(hessian, jnp.where(free & sound, direct.grad, 0), solver)
        dx = dx if d_held is None else dx + d_held
        total = push(at, x, theta, dx, d_theta)
        causes = [tangents[0][i] for i in moving] + list(filter(_is_perturbed, tangents[1] or ()))
        unknown = _nan_unless_zero(_weighted_sum(causes, x.dtype), sound, jnp.isfinite(point.value))

        def tangent(leaf: Any, d: Any) -> Any:
            if not (is_inexact(leaf) and leaf.size):
                return zero_from_primal(leaf, True)
            return jnp.where(sound, d, _weights(leaf) * unknown.astype(leaf.dtype))

        return point, jax.tree.map(tangent, point, Point(dx, direct.value, *total[2:]))

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    return solution(captured, box, point, sound, factored)


def _nan_unless_zero(change: Array, sound: Array, is_finite: Array) -> Array:
    """Give a failed run's derivative: NaN, but 0 rather than 0·NaN for what does not use the run.

    This is its own transpose, so reverse mode gives NaN only if the run's cotangent is not 0. A
    loss that masks a run whose value is not finite can make NaN of that 0, so there NaN is 0.
    """

    def nan_if_used(_: Any, change: Array) -> Array:
        is_used = (change != 0) & (is_finite | ~jnp.isnan(change))
        return jnp.where(is_used & ~sound, jnp.nan, jnp.zeros_like(change))

    return lax.custom_linear_solve(lambda change: change, change, nan_if_used, symmetric=True)


def _weighted_sum(changes: list[Array], dtype: Any) -> Array:
    sums = (jnp.sum(_weights(change) * change).real.astype(dtype) for change in changes)
    return sum((total * (2 + place) ** 0.5 for place, total in enumerate(sums)), dtype.type(0))


def _weights(like: Array) -> Array:
    """Give weights that differ from element to element, so that no difference of two cancels."""
    dtype = jnp.finfo(like.dtype).dtype
    places = sum(
        lax.broadcasted_iota(dtype, like.shape, axis) / (axis + 1.5) for axis in range(like.ndim)
    )
    return jnp.sqrt(jnp.asarray(places + 1, dtype)).astype(like.dtype)


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _bound_tangents(box: Box | None, d_box: Any, point: Point) -> tuple[Any, Array | None]:
    """Say which variables are free, and how the others move with their bounds, if they do."""
    if box is None:
        return True, None
    free = ~box.blocks(point.x, -point.grad)
    if not any(map(_is_perturbed, d_box)):
        return free, None
    d_lower, d_upper = (d if _is_perturbed(d) else jnp.zeros_like(point.x) for d in d_box)
    return free, jnp.where(free, 0, jnp.where(point.grad > 0, d_lower, d_upper))


def _push(at: Callable[..., Point], x: Array, theta: Any, dx: Array | None, d_theta: Any) -> Point:
    if dx is None:
        return jax.jvp(lambda theta: at(x, theta), (theta,), (d_theta,))[1]
    return jax.jvp(at, (x, theta), (dx, d_theta))[1]


def _push_by_jacobian(
    at: Callable[..., Point], x: Array, theta: Any, dx: Array | None, d_theta: Any
) -> Point:
    """Do as `_push` with no reverse mode: a product with a matrix still transposes."""
    tangent, unravel = ravel_pytree((dx, d_theta))
    basis = jnp.eye(tangent.size, dtype=tangent.dtype)
    rows = jax.vmap(lambda e: _push(at, x, theta, *unravel(e)))(basis)

    def contract(row: Any) -> Any:
        if row.dtype == jax.dtypes.float0:
            return np.zeros(row.shape[1:], row.dtype)
        return jnp.tensordot(tangent.astype(row.dtype), row, 1, precision=lax.Precision.HIGHEST)

    return jax.tree.map(contract, rows)


def _push_by_rows(
    at: Callable[..., Point], x: Array, theta: Any, dx: Array | None, d_theta: Any
) -> Point:
    """Do as `_push` with no forward mode, by one reverse pass for each output."""
    leaves, structure = jax.tree.flatten(jax.eval_shape(at, x, theta)._replace(x=None))

    def outputs(dx_at: Array | None, theta: Any) -> list[Array]:
        point = at(x if dx_at is None else dx_at, theta)._replace(x=None)  # type: ignore[arg-type]
        return list(filter(is_inexact, jax.tree.leaves(point)))

    def real(*inputs: Any) -> Array:
        return ravel_pytree(
            [(a.real, a.imag) if jnp.iscomplexobj(a) else a for a in outputs(*inputs)]
        )[0]

    flat, pull = jax.vjp(real, None if dx is None else x, theta)
    rows = lax.map(lambda unit: ravel_pytree(pull(unit))[0], jnp.eye(flat.size, dtype=flat.dtype))
    rest = jnp.dot(rows, ravel_pytree((dx, d_theta))[0], precision="highest").real

    def take(like: Any) -> Any:
        nonlocal rest
        if not is_inexact(like):
            return np.zeros(like.shape, jax.dtypes.float0)
        is_complex = jnp.issubdtype(like.dtype, jnp.complexfloating)
        piece, rest = jnp.split(rest, [like.size * (1 + is_complex)])
        piece = lax.complex(*jnp.split(piece, 2)) if is_complex else piece
        return piece.reshape(like.shape).astype(like.dtype)

    return jax.tree.unflatten(structure, map(take, leaves))
