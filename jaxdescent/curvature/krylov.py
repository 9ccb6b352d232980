"""The curvature of many variables, in O(n) memory.

A few probes with random signs give a scale for each variable. Conjugate gradients then follow,
in those scales, on the gradient plus a random vector. The random part reaches directions that
the gradient has no share in, such as the way down from a symmetric saddle. Round-off soon spoils
conjugacy, so as many directions as fit in a fixed space are kept, the first and stiffest ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import (
    clip,
    combine,
    dot,
    largest,
    norm,
    project,
    ratio,
    scattered,
    select,
    where,
)
from jaxdescent.compiler.rings import write_row
from jaxdescent.curvature.dense import LONGEST_SHORT_CHAIN
from jaxdescent.curvature.probe import Probe
from jaxdescent.curvature.reading import Reading
from jaxdescent.curvature.site import Site

SCALING_PROBES = 3
_MOST_SCALING_PROBES = 16
_KEPT_NUMBERS = 2**17


def kept_directions(size: int) -> int:
    return min(max(_KEPT_NUMBERS // size, 1), size)


class Krylov(NamedTuple):
    scales: Array
    """Estimates of 1/|Hᵢᵢ|."""
    responds: Array
    """Which variables have shown a slope or a curvature."""
    lags: Array
    """Which have been probed far more gently than the rest, every time. They have no scale yet."""
    directions: Array
    images: Array
    """As rows, each scaled to a curvature of 1, and H times each. The last row is the newest."""
    direction: Array
    residual: Array
    """Of the equations being solved, which starts with a length near 1 in these scales."""
    grad: Array
    """The gradient after a step along each direction so far."""
    softness: Array
    """The greatest 1/curvature so far, in these scales."""
    left: Array
    """How many more directions it may take."""
    probes: Array
    scaling_probes: Array

    @classmethod
    def begin(cls, site: Site, scales: Array | None, is_scaled: Array, most: Array) -> "Krylov":
        lengths = site.first_lengths(scales, is_scaled, parts=site.x.size)
        direction = site.inwards(lengths * _signs(site, jnp.int32(0)))
        zeros = jnp.zeros_like(site.x)
        rows = lax.broadcast(zeros, (kept_directions(zeros.size),))
        return cls(
            zeros + 1,
            zeros != 0,
            site.grad != 0,
            rows,
            rows,
            direction,
            zeros,
            site.pull,
            0 * site.value,
            most,
            jnp.int32(0),
            jnp.int32(SCALING_PROBES),
        )

    @property
    def is_done(self) -> Array:
        return ~self.is_scaling & (self.left <= 0)

    @property
    def is_scaling(self) -> Array:
        return self.probes < self.scaling_probes

    @property
    def mixes_variables(self) -> bool:
        return True

    @property
    def keeps_all(self) -> Array:
        """Whether every direction so far has its row."""
        return self.probes - self.scaling_probes <= len(self.images)

    def next_step(self, site: Site) -> Array:
        return where(self.is_scaling, self.direction, site.downhill(self.direction))

    def conjugate(self, probe: Probe) -> tuple[Array, Array, Array]:
        """As `Dense.conjugate`. Here only curvature that conjugation adds is in dispute."""
        shares = project(self.directions, probe.y)
        if len(shares) > LONGEST_SHORT_CHAIN:
            shares += project(self.directions, probe.y - combine(shares, self.images))
        step = probe.s - combine(shares, self.directions)
        image = probe.y - combine(shares, self.images)
        return step, image, jnp.maximum(dot(step, image) - abs(probe.bend), 0)

    def diagonal(self, site: Site, image: Array, curvature: Array) -> Array:
        return where(self.responds, 1 / self.scales, 0)

    def slope(self, site: Site, direction: Array) -> Array:
        return dot(self.grad, direction)

    def absorb(self, site: Site, found: Reading, is_final: Array) -> "Krylov":
        after = lax.cond(  # One choice after this would keep an old mask alive beside the new.
            self.is_scaling,
            lambda: select(is_final, self._rescale(site, found.probe, found.length), self),
            lambda: select(is_final, self._descend(found), self),
        )
        return after._replace(probes=self.probes + is_final.astype("int32"))

    def _rescale(self, site: Site, probe: Probe, length: Array) -> "Krylov":
        """Even out the energies |sᵢyᵢ|. One probe does that exactly if H is diagonal."""
        lengths = abs(self.direction) * ratio(length, largest(self.direction), 1)
        is_seen = (probe.y != 0) & (probe.s != 0)
        responds = site.free & (self.responds | is_seen | (site.grad != 0))
        energies = jnp.maximum(abs(probe.s * probe.y), site.tiny)
        floor = site.eps ** (2 / 3) * abs(site.value) / lengths.size + site.tiny**0.75
        energy = jnp.maximum(jnp.exp(_mean(jnp.log(energies), is_seen, jnp.log(floor))), floor)
        # A variable that is next to 0 by chance starts with far too short a step.
        lags = self.lags & (jnp.maximum(energies, lengths * abs(site.grad)) < energy / 100)
        lags &= lengths < site.safe_lengths
        taken = self.probes + 1
        is_last = ((taken >= SCALING_PROBES) & ~jnp.any(lags)) | (taken >= _MOST_SCALING_PROBES)
        # A step that changed no gradient grows, though not without limit.
        energies = jnp.maximum(energies, site.eps**0.5 * energy)
        scales = lengths * (lengths / where(responds, energies, energy))
        # By chance a row of H can nearly cancel, so the last probe raises a scale only in part.
        scales = where(
            is_last, jnp.minimum(scales, jnp.sqrt(scales) * jnp.sqrt(self.scales)), scales
        )
        scales = clip(where(probe.is_finite, scales, scales * 1e-6), site.tiny, 1 / site.tiny)

        roots, signs = jnp.sqrt(scales), _signs(site, taken)
        pull = ratio(roots * site.pull, norm(roots * site.pull))
        mixture = where(responds, signs / lengths.size**0.5, 0) - pull
        onward = jnp.sqrt(energy * lengths.size) * roots * mixture
        again = site.inwards(signs * jnp.maximum(jnp.sqrt(energy) * roots, 128 * site.spacing))
        return self._replace(
            scales=scales,
            responds=responds,
            lags=lags,
            scaling_probes=where(is_last, taken, taken + 1),
            direction=where(is_last, onward, again),
            residual=mixture / roots,
            left=where(is_last & ~jnp.any(responds), 0, self.left),
        )

    def _descend(self, found: Reading) -> "Krylov":
        step, image = found.step, found.image / found.curvature
        residual = self.residual - dot(self.residual, step) * image
        grad, roots = self.grad - found.slope * image, jnp.sqrt(self.scales)
        softness = jnp.maximum(self.softness, norm(step / roots) ** 2 / found.curvature)
        is_solved = dot(self.scales * residual, residual) < min(1e-4, 1e-2 / step.size)
        # Stiff directions can drown the rest of the gradient, which then needs a turn of its own.
        pull = norm(roots * grad)
        is_owed = is_solved & (_gain_if_soft(pull, softness) > found.least / 32)
        residual = where(is_owed, ratio(-grad, pull), residual)
        direction = self.scales * residual
        slot = jnp.minimum(self.probes - self.scaling_probes, len(self.images) - 1)
        directions, images = (
            write_row(rows, slot, row / jnp.sqrt(found.curvature), jnp.array(True))[0]
            for rows, row in ((self.directions, step), (self.images, found.whole_image))
        )
        direction -= combine(project(images, direction), directions)
        # As long as the last step in these scales, and so likely to suit the noise as it did.
        stretch = jnp.sqrt(jnp.maximum(found.target / found.curvature, 1))
        direction *= stretch * ratio(norm(step / roots), norm(direction / roots))
        # Conjugation only removes curvature. If it adds some, the directions have drifted.
        has_drifted = found.asymmetry > abs(found.probe.bend) + found.least
        # A flat direction that changes the gradient much lies between a way up and a way down.
        is_idle = found.is_flat & (dot(self.scales * found.image, found.image) < 2 * found.least)
        is_solved &= ~is_owed
        is_over = is_solved | (found.sign < 0) | is_idle | has_drifted
        return self._replace(
            directions=directions,
            images=images,
            direction=direction,
            residual=where(is_solved, 0, residual),
            grad=grad,
            softness=softness,
            left=where(is_over, 0, self.left - 1),
        )

    def rows(self) -> tuple[Array, Array]:
        return self.directions, self.images

    @property
    def unreached_gain(self) -> Array:
        """0 unless it ran out of directions, or met a valley that it could not follow."""
        gain = _gain_if_soft(norm(jnp.sqrt(self.scales) * self.grad), self.softness)
        return where(largest(self.residual) > 0, gain, 0)

    def spread(self, softest: Array) -> tuple[Array, Array]:
        """The standard deviation and the range of the scales up to `softest`, in powers of ten."""
        logs = jnp.log10(jnp.minimum(self.scales, softest))
        logs = where(self.responds, logs - _mean(logs, self.responds, 0), 0)
        return jnp.sqrt(_mean(logs**2, self.responds, 0)), jnp.max(logs) - jnp.min(logs)


def _gain_if_soft(pull: Array, softness: Array) -> Array:
    return pull * softness * pull / 2


def _mean(values: Array, mask: Array, otherwise: Any) -> Array:
    return ratio(jnp.sum(where(mask, values, 0)), jnp.sum(mask, dtype=values.dtype), otherwise)


def _signs(site: Site, draw: Array) -> Array:
    return jnp.sign(scattered(site.x, draw))
