"""Lifting variables off their bounds, for as long as their own slopes last.

Beside a bound the curvature can be boundless, as that of x·log x is. Newton's step then promises
next to nothing, however much lies further on, and a probe of many variables hides the one that
is not quadratic.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import ratio, where
from jaxdescent.compiler.sharding import fit_to_carry, typed_like
from jaxdescent.curvature.probe import take_probe
from jaxdescent.curvature.site import Site
from jaxdescent.curvature.survey import Findings

_MOST_LIFTS = 6
_GROWTH = 100


def lift(site: Site, scales: Array, found: Findings, budget: Array) -> Findings:
    """`found`, with any greater fall as its escape. `budget` includes its evaluations."""
    step = -jnp.sign(site.grad) * site.first_lengths(scales, jnp.array(True), site.x.size)
    step = where(site.is_beside_bound(step) & ~site.only_needs_scales, step, 0)
    most = jnp.minimum(found.nfev + _MOST_LIFTS, budget)

    def goes_on(carry: tuple[Array, Findings]) -> Array:
        return jnp.any(carry[0] != 0) & (carry[1].nfev < most)

    def further(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        step, found = carry
        probe, _, nfev = take_probe(site, step, jnp.int32(1))
        # The slopes must bear a fall out, since the noise may not have shown yet.
        fall = -jnp.maximum(probe.change, probe.slope + probe.bend / 2) - 4 * site.rounding
        lasts = jnp.sign(probe.s) * (site.grad + probe.y) < 0
        found = found.with_escape(probe.s, fall)._replace(nfev=found.nfev + nfev)
        # The scales can be as far off as the curvature, so the value's own sets the least length.
        onward = _GROWTH * jnp.maximum(abs(step), ratio(site.rounding, abs(site.grad)))
        return typed_like((where(lasts, jnp.sign(step) * onward, 0), found), carry)

    return lax.while_loop(goes_on, further, fit_to_carry((step, found), site.x))[1]
