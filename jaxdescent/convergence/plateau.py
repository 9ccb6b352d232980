"""A sum of squares is on a plateau if its model does not respond to some variable.

Curvature names the suspects, which are rare, and values decide. Curvature alone cannot: a variable
whose best value is 0 has no size to compare it with.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.convergence.hessian import Hessian
from jaxdescent.linear.vectors import ratio, where
from jaxdescent.machine.stopping import suspects_by
from jaxdescent.machine.thresholds import CLEAR, MOST_SUSPECTS, NEARBY, horizon
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like


class Finding(NamedTuple):
    is_plateau: Array
    nfev: Array
    is_done: Array

    @classmethod
    def none(cls) -> "Finding":
        return cls(jnp.array(False), jnp.int32(0), jnp.array(True))


def suspects_of(hessian: Hessian, diagonal: Array, rounding: Array) -> tuple[Array, Array]:
    """Return which variables may be on a plateau, and the root of each one's curvature."""
    (x, value, _, _, factor), roots = hessian.point, jnp.sqrt(diagonal)
    if factor is not None:
        return suspects_by(factor.norms, x, rounding), jnp.maximum(roots, factor.norms)
    # JᵀJ fades as the square of the model's response, but H only as the response itself.
    return suspects_by(roots, x, jnp.sqrt(rounding) * jnp.sqrt(abs(value) + rounding)), roots


class _Search(NamedTuple):
    waiting: Array
    is_down: Array
    is_far: Array
    """The flattest suspect moves up and then down, each time near and then far."""
    was_level: Array
    """This is true if the value stayed level on its way up."""
    tried: Array
    is_plateau: Array
    nfev: Array


def find_plateau(
    hessian: Hessian, suspects: Array, roots: Array, rounding: Array, budget: Array
) -> Finding:
    """Move each suspect either way, by its length and as far as its curvature promises a rise.

    It is on a plateau if the value stays level on one side. The nearer move comes first, and as a
    rule ends the matter.
    """
    objective, (x, value, *_), lengths = hessian.objective, hessian.point, hessian.lengths
    level = CLEAR * rounding
    reach = jnp.minimum(ratio(jnp.sqrt(2 * CLEAR * level), roots, lengths), horizon(x))
    near, far = jnp.minimum(reach, lengths), jnp.maximum(CLEAR * reach, lengths)
    index = sharded_like(jnp.arange(x.size, dtype="int32"), x)
    steepness = where(roots * lengths < jnp.inf, roots * lengths, 1 / hessian.tiny)

    def move(now: _Search) -> _Search:
        is_flattest = now.waiting & (steepness == jnp.min(where(now.waiting, steepness, jnp.inf)))
        is_it = index == jnp.min(where(is_flattest, index, x.size))
        step = where(is_it, where(now.is_far, far, near), 0)
        step = where(now.is_down, -step, step)
        end = objective.confine(x + step * objective.share_allowed(step))
        change = abs(objective.plain_value(end).astype(x.dtype) - value)
        # An overflow far out is no response, once the value has been level over a whole length.
        is_moot = now.is_far & ~(change < jnp.inf) & jnp.any(is_it & (near == lengths))
        is_level = (change <= level) | is_moot
        # A side that a bound cuts short may only lead to 0, and a suspect is level that far.
        is_long = (abs(end - x) >= reach) | (abs(end) > abs(x) + NEARBY * lengths)
        is_plateau = now.is_far & is_level & (now.was_level | jnp.any(is_it & is_long))
        ends_side = now.is_far | ~is_level
        is_cleared = ends_side & now.is_down
        after = _Search(
            now.waiting & ~(is_it & is_cleared),
            now.is_down ^ ends_side,
            ~ends_side,
            where(ends_side, is_level & ~now.is_down, now.was_level),
            now.tried + is_cleared.astype("int32"),
            is_plateau,
            now.nfev + 1,
        )
        return typed_like(after, now)

    def is_open(now: _Search) -> Any:
        return jnp.any(now.waiting) & ~now.is_plateau & (now.tried < MOST_SUSPECTS)

    no, none = jnp.array(False), jnp.int32(0)
    start = fit_to_carry(_Search(suspects, no, no, no, none, no, none), x)
    end = lax.while_loop(lambda now: is_open(now) & (now.nfev < budget), move, start)
    return Finding(end.is_plateau, end.nfev, ~is_open(end))
