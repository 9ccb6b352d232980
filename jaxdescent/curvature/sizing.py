"""The search for a probe that is long enough to beat the noise, and short enough to be local."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import clip, largest, ratio, where
from jaxdescent.curvature.reading import Reading
from jaxdescent.curvature.site import Site

_MOST_TRIES = 8


class Sizing(NamedTuple):
    step: Array
    short: Array
    long: Array
    """Multiples of `step` that are known to be too short and too long."""
    factor: Array
    """From the last step to this one."""
    bend: Array
    mismatch: Array
    """Of the last probe."""
    tries: Array
    is_noisy: Array
    is_gradual: Array

    @classmethod
    def begin(cls, step: Array, is_noisy: Array) -> "Sizing":
        zero = jnp.zeros((), step.dtype)
        bracket, no = (zero, zero + jnp.inf), jnp.array(False)
        return cls(step, *bracket, zero + 1, zero, zero, jnp.int32(0), is_noisy, no)

    def after(self, site: Site, reading: Reading, noise: Array) -> tuple[Array, "Sizing"]:
        """Whether the probe will do, and otherwise the next to try."""
        probe, growth = reading.probe, _growth(site, reading)
        is_long = _is_long(site, reading)
        is_short = reading.is_faint & ~is_long & (growth > 2) & ~reading.has_levelled
        # If conjugation has removed most of the curvature, the rest needs a probe of its own.
        size = jnp.maximum(abs(reading.signed_curvature), reading.least)
        is_askew = abs(probe.bend - reading.signed_curvature) > 4 * size
        is_askew |= (reading.sign < 0) & (probe.bend > -size / 4)  # So does a saddle it has found.
        is_askew &= ~probe.is_cut  # The bound would turn that one aside in the same way.
        tries = self.tries + 1
        is_hemmed_in = probe.is_cut & (self.factor > 1) & (probe.bend == self.bend)
        is_last = (tries >= _MOST_TRIES) | is_hemmed_in

        short = where(is_short & ~reading.is_wild & ~reading.is_lost, 1, self.short)
        # Once noise has been found, what seemed too long was not.
        long = where(is_long, 1, where(reading.is_noisy, jnp.inf, self.long))
        factor = where(is_long, _shrinking(reading), where(is_short, growth, 1))
        is_between = ((short < factor) & (factor < long)) | ~(is_long | is_short)
        factor = where(is_between, factor, jnp.sqrt(short * jnp.minimum(long, 1e6)))

        # Between a flat probe and a long one there may be no other kind. Then the flat one stands.
        is_closed = (long < 20 * short) | (tries == _MOST_TRIES - 1)
        is_closed &= (short > 0) & (noise == 0)
        factor = where(is_closed & is_long, short, factor)
        is_short &= ~is_closed & ~(reading.is_lost & (long < jnp.inf))

        is_followed = ~is_long & ~probe.is_cut & (largest(reading.step) > 0)
        step = where(is_followed, reading.step, self.step)
        # With no slope to choose a side, or no value on this one, try the other.
        step = factor * where(probe.slope == 0, -step, site.downhill(step))
        bracket = short / factor, long / factor
        last = probe.bend, abs(probe.mismatch)
        retry = Sizing(step, *bracket, factor, *last, tries, reading.is_noisy, reading.is_gradual)
        return ~(is_long | is_short | is_askew) | is_last, retry

    def shows_roughness(self, reading: Reading) -> Array:
        """Whether the noise stays as the step shrinks, which an error in the gradient would not."""
        has_grown, mismatch = self.factor > 1, abs(reading.probe.mismatch)
        of_short = where(has_grown, self.mismatch * self.factor, mismatch / self.factor)
        stays = (self.mismatch > 0) & (of_short > 8 * where(has_grown, mismatch, self.mismatch))
        # A jump stays too, but at one height.
        varies = abs(mismatch - self.mismatch) > mismatch / 100
        return (reading.is_noisy & stays & varies) | reading.is_frozen


def _is_long(site: Site, reading: Reading) -> Array:
    bend = abs(reading.probe.bend)
    harmless = where(reading.has_levelled, reading.least, 16 * reading.least)
    is_bent = ~reading.is_quadratic & (reading.is_wild | (bend > harmless))
    # A product of two variables can bend the gradient across a probe, and not along it.
    is_bent |= (reading.asymmetry > bend / 8) & (bend > harmless)
    # Any step in a variable that enters linearly is quadratic, but it moves others' curvatures.
    most = abs(site.value) / 100 + 100 * reading.floor / site.eps ** (2 / 3)
    is_far = (most > 0) & (bend > jnp.maximum(most, 16 * reading.target))
    return (is_bent & ~reading.is_noisy) | is_far | ~reading.is_finite


def _shrinking(reading: Reading) -> Array:
    bend = abs(reading.probe.bend)
    to_least = clip(jnp.sqrt(ratio(4 * reading.least, bend)), 0.01, 0.25)
    to_target = jnp.sqrt(ratio(reading.target, bend, 1e-4))
    return where(reading.is_quadratic, to_target, where(reading.is_wild, 0.01, to_least))


def _growth(site: Site, reading: Reading) -> Array:
    """To reach the target, but not past where a longer probe would show nothing new."""
    probe = reading.probe
    seen = where(reading.is_frozen, 0, abs(reading.signed_curvature))
    by_slope = ratio(abs(site.value) / 100 + 1e3 * reading.least, abs(probe.slope), jnp.inf)
    by_round_off = ratio(300 * reading.near_doubt, reading.far_doubt, jnp.inf)
    # Where nothing responds, as with an unused variable, only its own size suggests a limit.
    is_blind = (probe.slope == 0) & (probe.bend == 0) & (probe.change == 0)
    by_size = ratio(1.0, largest(probe.s / jnp.maximum(abs(site.x), 1)), jnp.inf)
    # A slope that has not changed in its last digit lasts at least 1/ε times as far.
    is_straight = (probe.slope != 0) & (probe.bend == 0)
    most = where(is_straight, jnp.full_like(seen, 1 / site.eps), site.eps ** (-1 / 3))
    growth = jnp.minimum(jnp.sqrt(ratio(reading.target, seen, jnp.inf)), most)
    growth = jnp.minimum(growth, where(is_blind, by_size, by_slope))
    return where(reading.energy > 100 * reading.least, jnp.minimum(growth, by_round_off), growth)
