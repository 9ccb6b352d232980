"""Probing one direction after another, and adding up what a Newton step would gain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import dot, select, where
from jaxdescent.compiler.sharding import fit_to_carry, typed_like
from jaxdescent.curvature.probe import Probe, take_probe
from jaxdescent.curvature.reading import Reading
from jaxdescent.curvature.site import Site
from jaxdescent.curvature.sizing import Sizing


class Findings(NamedTuple):
    step: Array
    """Newton's, with each curvature replaced by its size."""
    gain: Array
    """½gᵀ|H|⁻¹g, less what rounding the variables would cost."""
    sure_gain: Array
    """The same, less many times that cost."""
    variances: Array
    """The diagonal of |H|⁻¹, as far as the directions span it."""
    across: Array
    """|H|^½ times a mixture of directions. A step along a valley is orthogonal to it."""
    floor: Array
    """That cost, in the direction where it is greatest."""
    valley_floor: Array
    """The same, among the valleys that are flat or bent."""
    curved_floor: Array
    """The same, among the valleys that any probe has found to curve."""
    escape: Array
    fall: Array
    """The probe that went lowest, and by how much beyond round-off."""
    curves_down: Array
    """Whether value and slopes have agreed on a downward curve, which noise would not do."""
    noise: Array
    roughness: Array
    """The most noise that has stayed as a probe shrank."""
    mismatch: Array
    """The most that any probe has shown, beyond the round-off of a high climb."""
    is_smooth: Array
    is_blurred: Array
    """Whether there is a valley that this precision cannot see along."""
    is_coarse: Array
    """Whether a direction is not quadratic even across a few hundred of the dtype's numbers."""
    is_coupled: Array
    overshoots: Array
    """Whether part of the gain may lie beyond a bound."""
    nfev: Array

    @property
    def has_escape(self) -> Array:
        return (self.fall > 4 * self.noise + self.floor) | self.curves_down

    def doubt(self, site: Site) -> Array:
        """How far off the value may be."""
        return jnp.maximum(site.rounding, self.noise)

    def is_exact_fit(self, site: Site) -> Array:
        """Whether the value is little more than what rounding the variables costs."""
        return abs(site.value) <= 100 * self.floor

    def with_escape(self, step: Array, fall: Array) -> "Findings":
        """Keep it if it is the best so far."""
        escape, fall = select(fall > self.fall, (step, fall), (self.escape, self.fall))
        return self._replace(escape=escape, fall=fall)

    @classmethod
    def none(cls, site: Site, noise: Array) -> "Findings":
        zeros, zero, no = jnp.zeros_like(site.x), jnp.zeros_like(noise), jnp.array(False)
        return cls(
            **dict.fromkeys(("step", "variances", "across", "escape"), zeros),
            **dict.fromkeys(
                ("gain", "sure_gain", "floor", "valley_floor", "curved_floor", "fall"), zero
            ),
            **dict.fromkeys(("curves_down", "is_blurred", "is_coarse", "is_coupled"), no),
            overshoots=no,
            noise=noise,
            roughness=noise,
            mismatch=zero,
            is_smooth=~no,
            nfev=jnp.int32(0),
        )


def survey(site: Site, plan: Any, noise: Array, budget: Array) -> tuple[Any, Findings]:
    """Carry out `plan` in at most `budget` evaluations, starting from a guess at the `noise`."""

    def goes_on(carry: tuple[Any, Sizing, Findings]) -> Array:
        return ~carry[0].is_done & (carry[2].nfev < budget)

    def probe_once(carry: tuple[Any, Sizing, Findings]) -> tuple[Any, Sizing, Findings]:
        plan, sizing, found = carry
        probe, from_x, nfev = take_probe(site, sizing.step, budget - found.nfev)
        reading = Reading(site, plan, sizing, probe, found)
        is_final, retry = sizing.after(site, reading, found.noise)
        found = _with_fall(found, from_x, reading)
        more = _with_probe(site, found, reading, sizing.shows_roughness(reading))
        more = select(is_final, _with_direction(site, plan, more, reading), more)
        # A probe for scales says little of curvature or noise.
        found = select(plan.is_scaling, found, more)
        # Any length will do for that, but a verdict must not rest on scales from afar.
        is_local = reading.is_quadratic | reading.is_noisy
        is_final |= plan.is_scaling & (is_local | site.only_needs_scales)
        plan = plan.absorb(site, reading, is_final)
        sizing = select(is_final, Sizing.begin(plan.next_step(site), noise > 0), retry)
        return typed_like((plan, sizing, found._replace(nfev=found.nfev + nfev)), carry)

    found = Findings.none(site, noise)
    start = fit_to_carry((plan, Sizing.begin(plan.next_step(site), noise > 0), found), site.x)
    plan, _, found = lax.while_loop(goes_on, probe_once, start)
    if plan.mixes_variables:  # Every direction rounds the same variables, so that is paid once.
        # It also disturbs the gradient, and could hide a slope along a direction not reached.
        hidden = jnp.minimum(16 * found.floor, plan.unreached_gain)
        may_hide = (hidden > found.doubt(site)) & ~found.is_exact_fit(site)
        found = found._replace(
            is_blurred=found.is_blurred | may_hide,
            gain=beyond(found.gain, found.floor),
            sure_gain=beyond(found.sure_gain, 8 * found.floor),
        )
    return plan, found


def beyond(gain: Array, cost: Array | float) -> Array:
    return where(gain > cost, gain - cost, 0)


def _with_fall(found: Findings, probe: Probe, reading: Reading) -> Findings:
    curves_down = (probe.bend < probe.change) & (8 * abs(probe.mismatch) < -probe.change)
    fall = -probe.change - 4 * where(curves_down, reading.rounding, reading.doubt)
    found = found.with_escape(probe.s, fall)
    return found._replace(curves_down=found.curves_down | (curves_down & (fall > 0)))


def _with_probe(site: Site, found: Findings, reading: Reading, is_rough: Array) -> Findings:
    probe = reading.probe
    is_disputed = ~reading.is_flat & (2 * reading.asymmetry > abs(reading.signed_curvature))
    is_curved = reading.is_valley & (is_disputed | ~reading.is_quadratic) & ~reading.is_wild
    return found._replace(
        curved_floor=jnp.maximum(found.curved_floor, where(is_curved, reading.floor, 0)),
        noise=jnp.maximum(found.noise, reading.noise),
        mismatch=jnp.maximum(found.mismatch, abs(probe.mismatch) - site.eps**0.5 * abs(probe.bend)),
        roughness=jnp.maximum(found.roughness, where(is_rough, reading.noise, 0)),
    )


def _with_direction(site: Site, plan: Any, found: Findings, p: Reading) -> Findings:
    counts = p.is_telling & p.is_finite
    length = where(counts, -p.slope / p.curvature, 0)
    gain = -length * p.slope / 2
    floor = (dot(abs(p.image), site.spacing) / jnp.sqrt(p.curvature)) ** 2 + p.floor
    cost = 0 if plan.mixes_variables else floor
    is_short = jnp.max(abs(p.probe.s) - 300 * site.spacing) <= site.tiny
    has_slope = gain > 64 * floor + site.rounding / 100
    # Rounding x hides more than a hundredth of x.
    is_too_thin = (p.sign > 0) & (p.cancellation * site.eps**2 > 1e-4)
    # The floor bends away from any straight probe, so its length is unknown.
    is_bent = ~p.is_quadratic
    valley_floor = where(p.is_valley & (is_bent | p.is_flat), p.floor, 0)
    return found._replace(
        step=found.step + where(counts, p.trust(site) * length * p.step, 0),
        gain=found.gain + beyond(gain, 2 * cost),
        sure_gain=found.sure_gain + beyond(gain, 64 * cost),
        variances=found.variances + p.step * (p.step / p.curvature),
        across=found.across
        + p.image * (1 + 1 / (2 + found.nfev.astype(gain.dtype))) / jnp.sqrt(p.curvature),
        floor=where(p.floor > found.floor, p.floor, found.floor),
        valley_floor=jnp.maximum(found.valley_floor, valley_floor),
        is_smooth=found.is_smooth & p.is_smooth,
        is_blurred=found.is_blurred | (p.is_valley & (is_too_thin | (is_bent & has_slope))),
        is_coarse=found.is_coarse | (is_short & ~p.is_quadratic),
        is_coupled=found.is_coupled | (p.cancellation > 1.5),
    )
