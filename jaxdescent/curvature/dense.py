"""All of the curvature, along n conjugate directions.

Each direction is the next variable's axis, made conjugate to those before: a Cholesky
factorisation, a column for each probe. So a thin valley is probed along its floor, with a step
of its own length, where differences along the axes would lose it in round-off.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import clip, combine, largest, project, ratio, where
from jaxdescent.compiler.sharding import sharded_like, whole
from jaxdescent.curvature.probe import Probe
from jaxdescent.curvature.reading import Reading
from jaxdescent.curvature.site import Site

_BALANCING_ROUNDS = 8
LONGEST_SHORT_CHAIN = 8
"""Noise leaves each direction a little askew, and conjugation passes that on to the next, about
doubled. Over more directions than this it takes a second round to stop that."""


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
    columns: Array
    """Of H itself, as rows."""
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
        return cls(square, square, row, row, row, square, row, lengths, waiting)

    @property
    def is_done(self) -> Array:
        return ~jnp.any(self.waiting)

    @property
    def is_scaling(self) -> bool:
        return False

    @property
    def mixes_variables(self) -> bool:
        return False

    @property
    def keeps_all(self) -> bool:
        return True

    @property
    def _axis(self) -> Array:
        index = jnp.arange(self.waiting.size, dtype="int32")
        return index == jnp.min(where(self.waiting, index, index.size))

    @property
    def _are_firm(self) -> Array:
        return self.reaches == jnp.inf

    def next_step(self, site: Site) -> Array:
        step = where(self._axis, self.lengths, 0)
        shares = where(self._are_firm, self.signs * project(self.images, step), 0)
        return site.downhill(sharded_like(step - combine(shares, self.directions), site.x))

    def conjugate(self, probe: Probe) -> tuple[Array, Array, Array]:
        """The step and the change in gradient, without their parts along earlier directions.

        Each overlap is measured twice. The third result is what their difference does to pᵀHp.
        """
        s, y = whole((probe.s, probe.y))
        overlaps, mirrored = project(self.directions, y), project(self.images, s)
        # A direction that is not firm is long, and its errors would swamp the others. It is mixed
        # in only for an overlap that both probes show, and no convex function allows: a saddle.
        is_saddle = (mirrored**2 > abs(probe.bend)) & (abs(overlaps - mirrored) < abs(mirrored) / 2)
        is_firm = self._are_firm
        most = where(is_saddle & ~is_firm, self.reaches, 0) * largest(s / self.lengths)
        shares = where(is_firm, self.signs * overlaps, clip(self.signs * overlaps, -most, most))
        asymmetry = abs(jnp.sum(where(is_firm, shares * (overlaps - mirrored), 0)))
        if s.size > LONGEST_SHORT_CHAIN:
            left = project(self.directions, y - combine(shares, self.images))
            shares += where(is_firm, self.signs * left, 0)
        parts = s - combine(shares, self.directions), y - combine(shares, self.images)
        return sharded_like(parts[0], probe.s), sharded_like(parts[1], probe.s), asymmetry

    def diagonal(self, site: Site, image: Array, curvature: Array) -> Array:
        """What is known of |Hᵢᵢ|, with the direction being probed."""
        known = sharded_like(self.known, image)
        return known + (image / jnp.sqrt(curvature)) ** 2

    def slope(self, site: Site, direction: Array) -> Array:
        return jnp.sum(site.pull * direction)

    def absorb(self, site: Site, found: Reading, is_final: Array) -> "Dense":
        axis, unit = self._axis & is_final, 1 / jnp.sqrt(found.curvature)
        step, image = whole((found.step, found.image))
        signs = where(axis, jnp.sign(found.sign + 0.5), self.signs)
        reach = where(found.is_firm, jnp.inf, ratio(1 / unit, largest(step / self.lengths)))
        # Of an indefinite H only scales are taken, and short probes along the axes show those best.
        is_spoilt = site.only_needs_scales & jnp.any(signs < 0)
        is_known = axis | (is_final & ~found.is_flat)
        column = ratio(image - combine(step, self.columns), jnp.sum(where(axis, step, 0)))
        return self._replace(
            directions=where(axis[:, None], unit * step[None, :], self.directions),
            images=where(axis[:, None], unit * whole(found.whole_image)[None, :], self.images),
            signs=signs,
            reaches=where(is_spoilt, 0, where(axis, reach, self.reaches)),
            weights=where(axis, where(found.sign > 0, 1, found.trust(site)), self.weights),
            columns=where(axis[:, None], column[None, :], self.columns),
            known=self.known + where(is_known, unit * image, 0) ** 2,
            waiting=self.waiting & ~axis,
        )

    def rows(self) -> tuple[Array, Array]:
        """Directions in which Newton's step is minus the slopes, and H times each."""
        roots = jnp.sqrt(self.weights)[:, None]
        return roots * self.directions, roots * self.images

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

    def balanced(self, scales: Array) -> Array:
        """Scales in which each row of H has length 1, found from `scales` by Ruiz's iteration.

        Where H is indefinite, an entry of its diagonal can be next to 0 by chance.
        """
        index = jnp.arange(scales.size)
        hessian = where(index[:, None] <= index[None, :], self.columns, self.columns.T)

        def even_out(_: Array, roots: Array) -> Array:
            sizes = jnp.sum((roots[:, None] * hessian * roots[None, :]) ** 2, axis=0)
            return where((sizes > 0) & (sizes < jnp.inf), roots * lax.rsqrt(jnp.sqrt(sizes)), roots)

        roots = lax.fori_loop(0, _BALANCING_ROUNDS, even_out, jnp.sqrt(whole(scales)))
        return sharded_like(roots**2, scales)
