"""The point at which curvature is measured."""

import copy

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import clip, dot, ratio, where
from jaxdescent.problem.objective import Objective, Point


class Site:
    """Only variables that could gain from moving take part: a bound holds the others."""

    def __init__(
        self, objective: Objective, point: Point, eps: float, only_needs_scales: Array
    ) -> None:
        self.objective, self.eps, self.only_needs_scales = objective, eps, only_needs_scales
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
        self.whole_grad, self.grad = point.grad, where(self.free, point.grad, 0)
        self.pull = self.grad
        """The gradient that Newton's step is to remove."""
        self.spacing = objective.layout.eps / 2 * abs(self.x)
        """The most by which each variable is rounded."""

    def on_face(self, free: Array, pull: Array) -> "Site":
        """The same point, with other variables taking part."""
        face = copy.copy(self)
        face.free = free
        face.grad, face.pull = where(free, self.whole_grad, 0), where(free, pull, 0)
        return face

    @property
    def safe_lengths(self) -> Array:
        """How far each variable may be moved on a mere guess at its scale."""
        return jnp.maximum(abs(self.x), 1) / 16

    def first_lengths(self, scales: Array | None, is_scaled: Array, parts: int = 1) -> Array:
        """A safely short step for each variable, if `parts` of them are to move at once."""
        fraction, value = self.eps ** (1 / 3), abs(self.value) / parts
        lengths = fraction * where(self.x == 0, 1, abs(self.x))
        if (box := self.objective.box) is not None:  # A bound of 1e-10 is no sign of a small unit.
            is_on_bound = (self.x == box.lower) | (self.x == box.upper)
            lengths = where(is_on_bound, jnp.maximum(lengths, fraction), lengths)
        # The distance over which the slope changes the value depends on no unit and no origin.
        by_slope = fraction * value / jnp.maximum(abs(self.grad), self.tiny)
        lengths = where(value > 0, jnp.minimum(lengths, by_slope), lengths)
        if scales is not None:
            rounding = dot(self.spacing, self.spacing / scales) / parts
            energy = 1e3 * self.eps * value + fraction**2 * value + rounding / fraction**2
            known = jnp.minimum(jnp.sqrt(energy) * jnp.sqrt(scales), self.safe_lengths)
            lengths = where(is_scaled & (known > 0), known, lengths)
        return jnp.maximum(lengths, 128 * self.spacing + self.tiny**0.5)

    def downhill(self, step: Array) -> Array:
        return where(dot(self.grad, step) > 0, -step, step)

    def within_value(self, step: Array) -> Array:
        """`step`, shortened if its slope promises much more than the size of the value."""
        return step * clip(ratio(2 * abs(self.value), abs(dot(self.grad, step)), 1), 1e-3, 1)

    def inwards(self, step: Array) -> Array:
        """With each variable turned to the side that has room for it."""
        return where(self.share(-step) > self.share(step), -step, step)

    def is_beside_bound(self, step: Array) -> Array:
        """Which variables `step` moves further than they lie from the bound behind them."""
        return self.share(-step) < 1

    def share(self, step: Array) -> Array:
        """How much of each variable's step fits in the box."""
        end = self.x + step
        inside = self.objective.confine(end)
        return where(inside == end, 1, ratio(inside - self.x, step))
