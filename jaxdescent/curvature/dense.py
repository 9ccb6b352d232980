"""All of the curvature, along n conjugate directions.

Each direction is the next variable's axis, made conjugate to those before: a Cholesky
factorisation, a column for each probe. So a thin valley is probed along its floor, with a step
of its own length, where differences along the axes would lose it in round-off.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import clip, combine, largest, project, ratio, where
from jaxdescent.compiler.sharding import sharded_like, whole
from jaxdescent.curvature.reading import Reading
from jaxdescent.curvature.site import Probe, Site


class Dense(NamedTuple):
    directions: Array
    """As rows, each scaled to a curvature of size 1."""
    images: Array
    """H times each."""
    signs: Array
    """Of those curvatures."""
    reaches: Array
    """Infinite for each that is firm. For another, the multiple that is as long as `lengths`."""
    weights: Array
    """Of each in the metric."""
    known: Array
    """The part of each |Hᵢᵢ| that they account for."""
    lengths: Array
    waiting: Array
    """The variables that have no direction yet."""

    @classmethod
    def begin(cls, site: Site, scales: Array | None, is_scaled: Array) -> "Dense":
        size, dtype = site.x.size, site.x.dtype
        square, row = jnp.zeros((size, size), dtype), jnp.zeros(size, dtype)
        lengths, waiting = whole((site.first_lengths(scales, is_scaled), site.free))
        return cls(square, square, row, row, row, row, lengths, waiting)

    @property
    def is_done(self) -> Array:
        return ~jnp.any(self.waiting)

    @property
    def takes_any_probe(self) -> bool:
        return False

    @property
    def mixes_variables(self) -> bool:
        return False

    @property
    def _axis(self) -> Array:
        index = jnp.arange(self.waiting.size, dtype="int32")
        return index == jnp.min(where(self.waiting, index, index.size))

    def next_step(self, site: Site) -> Array:
        step = where(self._axis, self.lengths, 0)
        shares = where(self.reaches < jnp.inf, 0, self.signs * project(self.images, step))
        return site.downhill(sharded_like(step - combine(shares, self.directions), site.x))

    def conjugate(self, probe: Probe) -> tuple[Array, Array]:
        """The step and the change in gradient, without their parts along earlier directions."""
        s, y = whole((probe.s, probe.y))
        overlaps, mirrored = project(self.directions, y), project(self.images, s)
        # A direction that is not firm is long, and its errors would swamp the others. It is mixed
        # in only for an overlap that both probes show, and no convex function allows: a saddle.
        is_saddle = (mirrored**2 > abs(probe.bend)) & (abs(overlaps - mirrored) < abs(mirrored) / 2)
        is_firm = self.reaches == jnp.inf
        most = where(is_saddle & ~is_firm, self.reaches, 0) * largest(s / self.lengths)
        shares = where(is_firm, self.signs * overlaps, clip(self.signs * overlaps, -most, most))
        parts = s - combine(shares, self.directions), y - combine(shares, self.images)
        return sharded_like(parts[0], probe.s), sharded_like(parts[1], probe.s)

    def diagonal(self, site: Site, image: Array, curvature: Array) -> Array:
        """What is known of |Hᵢᵢ|, with the direction being probed."""
        known = sharded_like(self.known, image)
        return known + (image / jnp.sqrt(curvature)) ** 2

    def slope(self, site: Site, direction: Array) -> Array:
        return jnp.sum(site.grad * direction)

    def absorb(self, site: Site, found: Reading, is_final: Array) -> "Dense":
        axis, unit = self._axis & is_final, 1 / jnp.sqrt(found.curvature)
        signs = where(axis, jnp.sign(found.sign + 0.5), self.signs)
        reach = where(
            found.is_firm, jnp.inf, ratio(1 / unit, largest(whole(found.step) / self.lengths))
        )
        # On a steep wall only the diagonal of an indefinite H is used: short probes show that best.
        is_spoilt = site.is_steep & jnp.any(signs < 0)
        is_known = axis | (is_final & ~found.is_flat)
        return self._replace(
            directions=where(axis[:, None], unit * whole(found.step)[None, :], self.directions),
            images=where(axis[:, None], unit * whole(found.image)[None, :], self.images),
            signs=signs,
            reaches=where(is_spoilt, 0, where(axis, reach, self.reaches)),
            weights=where(axis, where(found.sign > 0, 1, found.trust(site)), self.weights),
            known=self.known + where(is_known, unit * whole(found.image), 0) ** 2,
            waiting=self.waiting & ~axis,
        )

    def metric(self, site: Site) -> tuple[Array, Array]:
        """A positive 1/Hᵢᵢ for each variable, and a positive H⁻¹ for those that are free."""
        inverse = combine(self.directions.T * self.weights[None, :], self.directions)
        diagonal = self.known
        # For a variable that a bound holds, or that changed no gradient.
        guess = self.lengths * (self.lengths / (site.eps**-0.5 * site.rounding))
        scales = where(diagonal > site.tiny, 1 / jnp.maximum(diagonal, site.tiny), guess)
        # Along a flat axis, H's entry is below what was measured, and no guide to a step.
        spans = jnp.sum(self.directions**2, axis=0)
        scales = where(spans > 0, jnp.minimum(scales, spans), scales)
        return sharded_like(clip(scales, site.tiny, 1 / site.tiny), site.x), inverse
