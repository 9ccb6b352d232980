"""What one probe says about the curvature along its direction, and about the noise.

On a quadratic the change in value is exactly what the slopes at both ends predict, and any convex
function keeps within ½sᵀy of that. So a small mismatch means that the probe is too long to be
local, and one beyond sᵀy on a short probe is noise. All sizes here are in the value's units.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, largest, ratio, where
from jaxdescent.curvature.probe import Probe
from jaxdescent.curvature.site import Site

SLIGHT = 1e-4
"""A share of the value so small that it can be taken for noise on little evidence."""


class Reading:
    """Of the direction p that is left of a probe once it is conjugate to those before."""

    def __init__(self, site: Site, plan: Any, sizing: Any, probe: Probe, found: Any) -> None:
        """`found` is from the probes before."""
        self.probe, noise = probe, found.noise
        self.length = largest(sizing.step)
        """As it was asked for, before rounding and bounds."""
        self.step, self.whole_image, self.asymmetry = plan.conjugate(probe)
        """p, Hp, and the part of pᵀHp that earlier probes dispute."""
        self.image = where(site.free, self.whole_image, 0)
        self.signed_curvature = dot(self.step, self.image)
        self.slope = plan.slope(site, self.step)
        self._weigh_round_off(site, plan, noise)
        self._compare_with_slopes(site, sizing, noise)
        self._settle_curvature(site, jnp.maximum(noise, self.noise))
        is_real = abs(self.slope) > 4 * jnp.maximum(self.doubt, abs(probe.mismatch))
        matters = abs(self.slope) > jnp.sqrt(self.curvature) * jnp.sqrt(found.gain / 100)
        self.is_telling = ~self.is_flat | (is_real & matters)
        """A step along a flat direction is long, so its slope must be real and worth following."""

    def _weigh_round_off(self, site: Site, plan: Any, noise: Array) -> None:
        step, size = self.step, abs(self.signed_curvature)
        self._of_slope = of_slope = 2 * site.eps * dot(abs(site.grad), abs(self.probe.s))
        self.rounding = site.rounding + of_slope
        diagonal = plan.diagonal(site, self.image, jnp.maximum(size, 16 * self.rounding))
        energies = diagonal * step * step
        self.energy = jnp.sum(energies)
        """What the curvature would be if the variables did not offset each other."""
        shares = where(step == 0, 0, jnp.minimum(ratio(step.size * energies, size, 1), 1))
        self.floor = dot(shares * diagonal * site.spacing, site.spacing)
        """What it costs to round the variables that p involves."""
        self._of_residuals = jnp.sqrt(abs(site.value)) * jnp.sqrt(self.floor)
        """Where large terms cancel in residuals that are not 0, their round-off is multiplied."""
        # A long step along a valley cancels large terms, and their round-off shows in the value.
        lost = site.eps * jnp.sqrt(self.energy)
        self.near_doubt = jnp.maximum(site.rounding + self.floor, noise)
        self.far_doubt = of_slope + lost * (lost + jnp.sqrt(abs(site.value)) / 4)
        self.doubt = jnp.maximum(site.rounding + self.floor + self.far_doubt, noise)
        """How far off the change in value may be."""
        self._is_in_valley = self.energy > 100 * jnp.maximum(abs(self.probe.bend), self.doubt)
        self.is_finite = self.probe.is_finite & (self.doubt < jnp.inf)

    def _compare_with_slopes(self, site: Site, sizing: Any, noise: Array) -> None:
        probe = self.probe
        bend, mismatch = abs(probe.bend), abs(probe.mismatch)
        # A slope that is off by a hundredth, as an adaptive solver's can be, misleads no one.
        leeway = abs(probe.slope) / 100
        self.misfit = mismatch - leeway - 4 * self.doubt
        self.is_quadratic = self.is_finite & (self.misfit <= bend / 8)
        self._is_sure = mismatch - leeway - self._of_residuals <= bend / 6
        """Whether it is quadratic even without the benefit of the doubt."""
        is_spent = abs(probe.slope + probe.bend) < abs(probe.slope) / 30
        is_visible = abs(probe.slope) > 4 * self.doubt
        is_spent &= is_visible & (mismatch > abs(probe.slope) / 4)
        is_level = abs(self.slope + self.signed_curvature) < abs(self.slope) / 1000
        # Rounding alone can level a slope that the value does not show, but not once it has grown.
        is_level &= is_visible | (sizing.short > 0)
        self.has_levelled = is_level | is_spent
        """Whether it ends on a plateau. Then a fall that the value lacks is no sign of noise."""
        self.is_frozen = (probe.change == 0) & (self.misfit > 0) & ~self.has_levelled
        self.is_wild = (self.misfit > bend) | self.is_frozen
        # Where a smooth function rises faster than a quadratic the mismatch has the other sign.
        is_pointed = probe.mismatch * probe.bend > 0

        # A wild probe may have jumped over a hill. Not so if it is slight, or the shorter of two.
        # A fall is never slight: it may reach from a saddle to where the ground levels off.
        is_slight = (mismatch <= SLIGHT * abs(site.value)) & (probe.change >= 0)
        # Near means within a sixteenth of x, each variable weighed by its curvature.
        is_near = (self.energy * (8 * site.eps) ** 2 <= self.floor) | (site.spacing == 0).all()
        is_local = (is_slight | ((sizing.factor < 1) & is_near)) & (sizing.short == 0)
        is_local |= mismatch <= self._of_residuals
        is_familiar = sizing.is_noisy & (mismatch <= 100 * noise)
        is_noise = self.is_wild & (is_familiar | self.is_frozen | is_local)
        is_noise |= (noise > 0) & is_slight & self.is_wild
        # Along a valley a smooth function can bend as a kink does, and would misfit ever more on
        # the longer probes that more noise calls for.
        may_be_noise = (noise > 0) & is_slight & is_pointed & ~self.is_quadratic
        is_likely = may_be_noise & (self.energy < 10 * bend)
        # A gradient that changes in proportion to the step has no kink to explain the mismatch.
        expected, has_shrunk = sizing.factor**2 * sizing.bend, sizing.factor < 0.3
        is_proportional = has_shrunk & (abs(probe.bend - expected) < abs(expected) / 4)
        is_likely |= is_proportional & ~self.is_quadratic
        # Beside a bound, one variable's boundless curvature can mimic both among many others.
        is_noise |= is_likely & ~jnp.any(site.is_beside_bound(probe.s))
        # A probe that has grown along a valley has left its floor, and says nothing of x itself.
        is_remote = (sizing.short > 0) & self._is_in_valley & (mismatch > self._of_residuals)
        is_noise &= ~is_remote
        self.noise = where(is_noise, mismatch, 0)
        self.is_noisy = (is_familiar & ~self.is_wild) | is_noise | (may_be_noise & ~is_remote)

        # Across a kink the gradient changes by as much on a shorter probe.
        is_jump = has_shrunk & (abs(probe.bend - sizing.factor * sizing.bend) < bend / 8)
        # Loud noise calls for long probes. Over those a smooth slope may grow ever more slowly.
        if_jump = sizing.factor * abs(sizing.bend)
        has_risen = sizing.is_gradual | (4 * if_jump < bend)
        self.is_gradual = has_risen & (2 * bend < sizing.factor * if_jump)
        is_sharp = is_pointed & (mismatch - leeway > 0.35 * bend) & ~self.is_gradual
        is_kink = (self.misfit > 0) & (is_jump | is_sharp)
        is_unexplained = self.is_wild & (self.is_noisy | (sizing.short == 0))
        self.is_lost = (largest(probe.s) == 0) & (self.length > 0) & ~probe.is_cut
        """Whether it shows nothing: it was rounded away, or the objective was not finite."""
        is_explained = is_remote | ~(is_kink | is_unexplained)
        self.is_smooth = (self.doubt < jnp.inf) & is_explained & ~self.is_lost

    def _settle_curvature(self, site: Site, noise: Array) -> None:
        # Round-off in residuals blurs the value far more than it does the gradient. Yet only the
        # value shows a kink, so probes stay that short only where longer ones would leave a valley.
        noise = where((noise < 2 * self._of_residuals) & self._is_in_valley, 0, noise)
        least = 16 * jnp.maximum(self.rounding, noise) + 256 * self.floor
        self.target = jnp.maximum(16 * least, site.eps ** (2 / 3) * abs(site.value))
        """The curvature of a well-chosen probe."""
        # Over a long probe, round-off in the gradient passes for curvature.
        least = jnp.maximum(least, 8 * self.far_doubt)
        # On a steep wall one term may dwarf the rest, whose curvature shows only in the slopes.
        size, lost = abs(self.signed_curvature), jnp.sqrt(self.energy) * jnp.sqrt(self.floor)
        is_shown = site.only_needs_scales & (size > 256 * self._of_slope + 64 * lost)
        self.least = where(is_shown, jnp.minimum(least, size), least)
        """The smallest curvature that can be measured."""
        self.is_flat = (size < self.least) | (self.has_levelled & (size < 16 * self.least))
        is_clear = (size > 3 * least) | is_shown | (abs(self.probe.mismatch) < size / 16)
        self.is_faint = self.is_flat | (self.is_quadratic & ~is_clear)
        """Whether a longer probe might show more."""
        self.is_firm = self._is_sure & ~self.is_flat & is_clear & (size > 1.5 * self.asymmetry)
        """Whether its curvature holds for any multiple of it."""
        self.sign = where(self.is_flat, 0, jnp.sign(self.signed_curvature))
        # What conjugation leaves is known no better than the probe fits a quadratic.
        self.curvature = jnp.maximum(
            abs(self.signed_curvature), jnp.maximum(self.least, self.misfit)
        )
        self.cancellation = self.energy / self.curvature
        self.is_valley = self.cancellation > 100

    def trust(self, site: Site) -> Array:
        """The share of Newton's step along p that promises no more than the size of the value."""
        slope = abs(self.slope)
        budget = 2 * jnp.maximum(abs(site.value), 100 * slope)
        share = ratio(budget, slope, 1) * ratio(self.curvature, slope, 1)
        return jnp.minimum(where(self.is_telling, share, ratio(100.0, self.cancellation, 1)), 1)
