"""Generalised conjugate residuals solve an indefinite system, given an approximate factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.loops import put
from jaxdescent.linear.vectors import (
    Operator,
    combine,
    dot,
    largest,
    power_of_two,
    project,
    ratio,
    where,
)
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

_KEPT = 12
"""This many directions are kept. Each corrects one error of the factor, and most have few."""
_MOST_STEPS = 5 * _KEPT
"""A factor that needs more is no guide, and the caller does better to take what it has."""


class _Step(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array
    """The matrix maps the directions to these, which are orthonormal."""
    taken: Array
    has_gained: Array


def solve(
    product: Operator, precondition: Operator, b: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Give x and its residual, once that is no longer than `tolerance` or cannot be shortened.

    So if `b` is outside the range of the matrix, the residual is the part that is outside.
    """
    unit_of_b = power_of_two(largest(b))  # So that no square overflows or underflows.
    b, tolerance = b / unit_of_b, tolerance / unit_of_b
    eps, kept = float(jnp.finfo(b.dtype).eps), min(_KEPT, b.size)

    def step(now: _Step) -> _Step:
        direction = precondition(now.residual)
        image = product(direction)
        overlaps = project(now.images, image)
        image -= combine(overlaps, now.images)
        direction -= combine(overlaps, now.directions)
        # With an exact factor the image would be the residual. One far shorter is round-off.
        has_gained = dot(image, image) > eps * dot(now.residual, now.residual)
        unit = ratio(1.0, jnp.sqrt(dot(image, image)))
        direction, image = (where(has_gained, unit * each, 0) for each in (direction, image))
        length, row = dot(image, now.residual), lax.rem(now.taken, jnp.int32(kept))
        after = _Step(
            now.x + length * direction,
            now.residual - length * image,
            put(now.directions, row, direction),
            put(now.images, row, image),
            now.taken + 1,
            has_gained,
        )
        return typed_like(after, now)

    def goes_on(now: _Step) -> Array:
        is_long = (dot(now.residual, now.residual) > tolerance**2) | (now.taken == 0)
        return is_long & now.has_gained & (now.taken < _MOST_STEPS)

    zeros = jnp.zeros_like(b)
    rows = lax.broadcast(zeros, (kept,))
    start = fit_to_carry(_Step(zeros, b, rows, rows, jnp.int32(0), jnp.array(True)), b)
    end = lax.while_loop(goes_on, step, start)
    return unit_of_b * end.x, unit_of_b * end.residual
