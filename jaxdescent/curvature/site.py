"""The point at which curvature is measured, and one probe from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import clip, dot, ratio, where
from jaxdescent.problem.objective import Objective, Point


class Probe(NamedTuple):
    """A step s, and what changed over it. All are 0 if the objective was not finite there."""

    s: Array
    y: Array
    change: Array
    """In the value."""
    slope: Array
    """gᵀs."""
    bend: Array
    """sᵀy, which is sᵀHs on a quadratic."""
    is_finite: Array
    is_cut: Array
    """Whether a bound or `max_step` shortened the step."""

    @property
    def mismatch(self) -> Array:
        """The change that the slopes do not explain: 0 on a quadratic, ½sᵀy beside a kink."""
        return self.change - self.slope - self.bend / 2


class Site:
    """Only variables that could gain from moving take part: a bound holds the others."""

    def __init__(
        self, objective: Objective, point: Point, eps: float, only_needs_scales: Array
    ) -> None:
        self._objective, self.eps, self.only_needs_scales = objective, eps, only_needs_scales
        self.x, self.value = point.x, point.value
        self.tiny = float(jnp.finfo(self.x.dtype).tiny)
        self.rounding = 2 * eps * abs(self.value) + self.tiny
        """Of the value itself."""
        self.free = jnp.ones_like(self.x, bool)
        if (box := objective.box) is not None:
            room = where(point.grad > 0, self.x - box.lower, box.upper - self.x)
            room = where(point.grad == 0, 0, room)
            is_spent = (room == 0) | (room * where(room == 0, 0, abs(point.grad)) <= self.rounding)
            # A gradient that is small over the whole box holds nothing: curvature may matter more.
            is_near = room <= eps**0.5 * jnp.minimum(box.upper - box.lower, abs(self.x))
            self.free = ~((point.grad != 0) & is_spent & is_near) & (box.lower < box.upper)
        self.grad = where(self.free, point.grad, 0)
        self.spacing = objective.layout.eps / 2 * abs(self.x)
        """The most by which each variable is rounded."""

    def first_lengths(self, scales: Array | None, is_scaled: Array, parts: int = 1) -> Array:
        """A safely short step for each variable, if `parts` of them are to move at once."""
        fraction, value = self.eps ** (1 / 3), abs(self.value) / parts
        lengths = fraction * where(self.x == 0, 1, abs(self.x))
        # The distance over which the slope changes the value depends on no unit and no origin.
        by_slope = fraction * value / jnp.maximum(abs(self.grad), self.tiny)
        lengths = where(value > 0, jnp.minimum(lengths, by_slope), lengths)
        if scales is not None:
            rounding = dot(self.spacing, self.spacing / scales) / parts
            energy = 1e3 * self.eps * value + fraction**2 * value + rounding / fraction**2
            known = jnp.minimum(
                jnp.sqrt(energy) * jnp.sqrt(scales), jnp.maximum(abs(self.x), 1) / 16
            )
            lengths = where(is_scaled & (known > 0), known, lengths)
        return jnp.maximum(lengths, 128 * self.spacing + self.tiny**0.5)

    def downhill(self, step: Array) -> Array:
        return where(dot(self.grad, step) > 0, -step, step)

    def within_value(self, step: Array) -> Array:
        """`step`, shortened if its slope promises much more than the size of the value."""
        return step * clip(ratio(2 * abs(self.value), abs(dot(self.grad, step)), 1), 1e-3, 1)

    def inwards(self, step: Array) -> Array:
        """With each variable turned to the side that has room for it."""
        return where(self._share(-step) > self._share(step), -step, step)

    def probe(self, step: Array) -> Probe:
        """Evaluate at `step` from here, or at its opposite if the box has more room for that."""
        step = where(self.free, step, 0)
        is_cut = jnp.array(False)
        if self._objective.is_bounded:
            ahead, behind = jnp.sum(self._share(step) - 1), jnp.sum(self._share(-step) - 1)
            step, is_cut = where(behind > ahead, -step, step), jnp.maximum(ahead, behind) < 0
        if (longest := self._objective.longest_step(step)) is not None:
            step, is_cut = step * jnp.minimum(longest, 1), is_cut | (longest < 1)
        x, value, grad, *_ = self._objective.evaluate(self._objective.confine(self.x + step))
        s, y = x - self.x, where(self.free, grad, 0) - self.grad
        change = value.astype(x.dtype) - self.value
        is_finite = abs(change) + dot(abs(s), abs(y)) < jnp.inf
        s, y, change = (where(is_finite, part, 0) for part in (s, y, change))
        return Probe(s, y, change, dot(self.grad, s), dot(s, y), is_finite, is_cut)

    def _share(self, step: Array) -> Array:
        """How much of each variable's step fits in the box."""
        end = self.x + step
        inside = self._objective.confine(end)
        return where(inside == end, 1, ratio(inside - self.x, step))
