"""A trust-region method minimises a quadratic model within a radius, which each trial adjusts."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import clip, dot, largest, ratio, select, where
from jaxdescent.methods.base import Attempt, Iterate, Method
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.base import LineSearch
from jaxdescent.searches.retreat import Retreat
from jaxdescent.tracing.branches import refine
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

_MOST_ROUNDS_AT_BOUNDS = 4
_POOR, _GOOD = 0.25, 0.75
"""These usual thresholds on actual over predicted decrease shrink the radius, or let it grow."""


class Model(Protocol):
    """A model approximates the change in value by gᵀp + ½pᵀHp, and has a norm for p."""

    def curvature(self, step: Array) -> Array:
        """Give pᵀHp."""

    def solve(self, radius: Array, free: Array | None, moved: Array | None) -> tuple[Array, Array]:
        """Give the best step of the `free` variables once the others have `moved`, and its norm."""


class Region(NamedTuple):
    radius: Array
    """The radius is 0 before the first step."""
    length: Array
    size: Array
    """`size` is the last step's largest element, and `length` is its norm."""
    slope: Array
    curvature: Array
    """`curvature` is the last step's pᵀHp, and `slope` is its gᵀp."""
    value: Array
    first_value: Array
    scales: Array
    """The scales follow the largest √|Hᵢᵢ| so far, which makes the norm independent of units."""


class TrustRegion(Method):
    """After a rejected trial, a trust-region method gives a new step for a smaller radius."""

    line_search: ClassVar[LineSearch] = Retreat()

    @abc.abstractmethod
    def model(self, region: Region, iterate: Iterate, objective: Objective) -> tuple[Model, Array]:
        """Give the model at this point, and the new `scales`."""

    def first_radius(self, scales: Array, iterate: Iterate) -> Array:
        return jnp.full_like(iterate.value, jnp.inf)

    def init(self, x: Array, objective: Objective) -> Region:
        zero = jnp.zeros((), x.dtype)
        return Region(*[zero] * 7, jnp.zeros_like(x))  # type: ignore[call-arg]

    def turns_when_rejected(self, memory: Region) -> Array:
        return memory.radius > 0  # A line that a review began stays straight.

    def has_foreseen(self, memory: Region, attempt: Attempt) -> Array:
        quality, _, is_noise = _quality(memory, attempt)
        # A good step to the edge was short only for want of a radius, which now grows.
        is_held_back = (quality > _GOOD) & (2 * memory.length >= memory.radius)
        return ((quality > _POOR) | is_noise) & ~is_held_back

    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        is_first = memory.radius == 0
        first_value = where(is_first, iterate.value, memory.first_value)
        model, scales = self.model(memory._replace(first_value=first_value), iterate, objective)
        radius = where(is_first, self.first_radius(scales, iterate), _next_radius(memory, iterate))
        if objective.box is None:
            step, length = model.solve(radius, None, None)
        else:
            step, length = _within(objective.box, model, radius, iterate)
        slope, curvature = dot(iterate.grad, step), model.curvature(step)
        values = iterate.value, first_value
        return step, Region(radius, length, largest(step), slope, curvature, *values, scales)


def _quality(region: Region, attempt: Attempt) -> tuple[Array, Array, Array]:
    """Give the actual over the predicted decrease, the step's share tried, and if it is noise."""
    share = jnp.minimum(ratio(largest(attempt.s), region.size, 1.0), 1)
    predicted = share * (region.slope + share * region.curvature / 2)
    by_slopes = share * region.slope + dot(attempt.s, attempt.y) / 2
    is_noise = jnp.maximum(abs(attempt.change), -predicted) <= 2 * attempt.noise
    return ratio(where(is_noise, by_slopes, attempt.change), predicted), share, is_noise


def _next_radius(region: Region, iterate: Iterate) -> Array:
    change, half = iterate.value - region.value, jnp.full_like(region.value, 0.5)
    attempt = iterate.attempt or Attempt(iterate.s, iterate.y, change, half > 0, half, 0 * half)
    quality, share, _ = _quality(region, attempt)
    # The model's error grows with the square of the step.
    growth = clip(lax.rsqrt(abs(1 - quality) + 1e-6) / 4, 1.5, 100)
    length = where(share > 0, share, 1) * region.length
    kept = jnp.minimum(region.radius, 1000 * region.length)
    radius = where(quality > _GOOD, jnp.maximum(kept, growth * length), kept)
    radius = where(quality >= _POOR, radius, length / 2)
    return where(attempt.is_taken, radius, attempt.retreat * length)


class _Round(NamedTuple):
    step: Array
    height: Array
    length: Array
    free: Array
    left: Array


def _within(box: Box, model: Model, radius: Array, iterate: Iterate) -> tuple[Array, Array]:
    """Pin the variables that the step takes to a bound, and solve again for the others."""
    # A little beyond each bound, so that x plus the step reaches it in spite of rounding.
    reach = 1 + 4 * jnp.finfo(iterate.x.dtype).eps
    lower, upper = reach * (box.lower - iterate.x), reach * (box.upper - iterate.x)

    def with_height(step: Array) -> tuple[Array, Array]:
        return step, dot(iterate.grad, step) + model.curvature(step) / 2

    def go_round(last: _Round) -> _Round:
        moved = where(last.free, 0, last.step)
        step, length = model.solve(radius, last.free, moved)
        wanted = where(last.free, step, moved)
        inside = clip(wanted, lower, upper)
        is_cut = inside != wanted
        shares = where(is_cut, ratio(inside - last.step, wanted - last.step), 1)
        share = jnp.min(shares)
        short = where(shares == share, inside, last.step + share * (wanted - last.step))
        projected, shortened = with_height(inside), with_height(short)
        projects = projected[1] <= shortened[1]
        best = select(projects, projected, shortened)
        best = select(best[1] > last.height, last[:2], best)
        free = last.free & ~(is_cut & (best[0] == inside))
        left = where(jnp.any(free != last.free), last.left - 1, 0)
        return typed_like(_Round(*best, jnp.maximum(length, last.length), free, left), last)

    zero, rounds = jnp.zeros_like(radius), jnp.int32(_MOST_ROUNDS_AT_BOUNDS)
    start = _Round(jnp.zeros_like(iterate.x), zero, zero, iterate.free, rounds)  # type: ignore[arg-type]
    # Each round but the last pins a variable.
    needed = min(_MOST_ROUNDS_AT_BOUNDS, iterate.x.size)
    end = refine(lambda now: now.left > 0, go_round, fit_to_carry(start, iterate.x), needed)
    return end.step, end.length
