"""Within bounds, the quadratic model is measured on one face of the box after another.

The gradient alone cannot say which variables a bound holds: where they are stiffly coupled, its
round-off outweighs the bounds' multipliers. The gradient that is left after Newton's step can. So
this is an active-set method on the model, which never moves x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.convergence.hessian import Hessian
from jaxdescent.convergence.quadratic import Quadratic, measure
from jaxdescent.linear.vectors import combine, dot, norm, outer, project, ratio, where
from jaxdescent.problem.bounds import Box
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like


class _Place(NamedTuple):
    """This is a point on the model, with what was gained on the way there."""

    step: Array
    grad: Array
    free: Array
    decrement: Array


def measure_faces(
    hessian: Hessian,
    box: Box,
    seeds_for: Callable[[Array], Any],
    free: Array,
    budget: Array,
    faces: Array,
) -> tuple[Quadratic, Any]:
    """Measure the model on at most that many `faces`. The last one's decrement ignores bounds."""
    x, _, grad, *_ = hessian.point
    room = Box(box.lower - x, box.upper - x)

    def visit(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        start, last, _, left = carry
        spare = budget - last.nfev
        model, seeds = measure(hessian, seeds_for(start.free), start.grad, start.free, spare)
        is_whole = seeds.is_done & (model.taken <= seeds.rows) & (left > 1)
        # A face that has nothing to gain without its edges has nothing with them.
        end = _descend(model, room, start, is_whole, model.decrement > hessian.negligible)
        is_pinned = jnp.any(end.free != start.free)
        is_lower = end.step - room.lower < room.upper - end.step
        is_pulled_in = where(is_lower, end.grad < 0, end.grad > 0) & (box.lower < box.upper)
        free = end.free | (is_pulled_in & ~is_pinned)
        model = model._replace(
            step=where(is_pinned, end.step, start.step + model.step),
            on_walls=start.decrement + model.on_walls,
            nfev=last.nfev + model.nfev,
        )
        left = where(is_whole & jnp.any(free != start.free), left - 1, 0)
        return typed_like((end._replace(free=free), model, seeds, left), carry)

    seeds = seeds_for(free)
    place = _Place(jnp.zeros_like(x), grad, free, jnp.zeros_like(hessian.negligible))
    first = place, Quadratic.blank(grad, seeds.rows), seeds, where(budget > 0, faces, 0)
    return lax.while_loop(lambda carry: carry[3] > 0, visit, fit_to_carry(first, x))[1:3]


class _Path(NamedTuple):
    coefficients: Array
    """The step has this much of each direction."""
    allowed: Array
    """This projects coefficients onto those that move no pinned variable."""
    step: Array
    free: Array
    goes_on: Array


def _descend(model: Quadratic, room: Box, start: _Place, goes: Array, has_edges: Array) -> _Place:
    """Follow Newton's step, and turn along each bound that it meets."""
    roots, like = jnp.sqrt(model.weights)[:, None], start.step
    directions, images = roots * model.directions, roots * model.images
    slopes = project(directions, where(start.free, start.grad, 0))
    index = sharded_like(jnp.arange(like.size, dtype="int32"), like)

    def to_next_bound(path: _Path) -> _Path:
        coefficients = -_allowed_part(path.allowed, slopes + path.coefficients)
        wanted = where(path.free, sharded_like(combine(coefficients, directions), like), 0)
        edge = where(wanted < 0, room.lower, room.upper)
        distances = jnp.maximum(ratio(edge - path.step, wanted, jnp.inf), 0)
        length = where(has_edges, jnp.minimum(jnp.min(distances), 1), 1)
        is_met = index == jnp.max(where(has_edges & (distances == length), index, -1))
        normal = _allowed_part(path.allowed, project(directions, is_met.astype(slopes.dtype)))
        normal = ratio(normal, norm(normal))
        after = _Path(
            path.coefficients + length * coefficients,
            path.allowed - outer(normal, normal),
            where(is_met, edge, path.step + length * wanted),
            path.free & ~is_met,
            jnp.any(is_met),
        )
        return typed_like(after, path)

    identity = jnp.eye(slopes.size, dtype=slopes.dtype)
    first = _Path(jnp.zeros_like(slopes), identity, start.step, start.free, goes)
    end = lax.while_loop(lambda path: path.goes_on, to_next_bound, fit_to_carry(first, like))
    grad = start.grad + sharded_like(combine(end.coefficients, images), like)
    gained = jnp.minimum(-dot(end.coefficients, slopes + end.coefficients / 2), model.decrement)
    return _Place(end.step, grad, end.free, start.decrement + gained)


def _allowed_part(allowed: Array, coefficients: Array) -> Array:
    """Project twice, and return 0 if the second projection shows the first to be round-off."""
    once = project(allowed, coefficients)
    twice = project(allowed, once)
    return where(2 * norm(twice) > norm(once), twice, 0)
