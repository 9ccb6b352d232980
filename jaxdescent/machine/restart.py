"""Sending a run on after a review: with its step, and with its curvature as the method's metric."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, norm, ratio, select, where
from jaxdescent.compiler.sharding import typed_like, whole
from jaxdescent.curvature.dense import Dense
from jaxdescent.curvature.krylov import Krylov
from jaxdescent.curvature.site import Site
from jaxdescent.curvature.survey import Findings
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import Move, State

_FIRST_STEP = 0.3
"""Of Newton's. Far from a minimum, curvature is a poor guide to how far to go."""


class _Advice(NamedTuple):
    step: Array
    scales: Array
    inverse: Array | None
    is_scaled: Array
    restarts: Array


def send_on(
    machine: Machine,
    state: State,
    site: Site,
    plan: Dense | Krylov,
    found: Findings,
    asking: State,
) -> State:
    """`asking` is the run as it was when it asked for the review."""
    escapes = found.has_escape & (found.fall > found.gain)
    if isinstance(plan, Dense):
        advice = _from_dense(site, plan, found.step, asking.is_routine)
        # The curvature on a saddle is no guide to the ground below it.
        advice = advice._replace(is_scaled=~(escapes & found.curves_down))
    else:
        escapes &= ~asking.only_needs_scales
        advice = _from_krylov(site, plan, found.step, asking)
    if machine.lends_memory:
        advice = advice._replace(restarts=jnp.array(True))
    own_direction, state = _restart_method(machine, state, advice)

    # Only what survives rounding counts, or the slope would promise what no step can give.
    newton = (site.x + advice.step) - site.x
    slope = dot(where(newton == 0, 0, site.whole_grad), newton)
    is_newton = (slope < 0) & (state.record.setbacks == 0)
    step = where(is_newton, newton, site.within_value(-advice.scales * site.grad))
    step = where(escapes, found.escape, where(advice.restarts, step, own_direction))
    ray, _, unit = machine.normalise(state, step)
    # On a saddle the slope is 0, so the fall over the probe stands in for it.
    ray = ray._replace(slope=jnp.minimum(ray.slope, where(escapes, -found.fall / unit, 0)))
    return machine.launch(state, ray, unit, unit)


def _restart_method(machine: Machine, state: State, advice: _Advice) -> tuple[Array, State]:
    if state.scales is not None:
        scales = where(advice.restarts, advice.scales, state.scales)
        state = state._replace(
            scales=scales, record=state.record._replace(is_scaled=advice.is_scaled)
        )
    metric = state.scales if advice.inverse is None else advice.inverse
    fresh = typed_like(machine.method.init(state.point.x, machine.as_seen(metric)), state.memory)
    state = state._replace(memory=select(advice.restarts, fresh, state.memory))
    zeros, zero = jnp.zeros_like(state.point.x), jnp.zeros_like(state.point.value)
    return machine.ask_method(state, Move(zeros, zeros, zero, zero, zero, advice.restarts))


def _from_dense(site: Site, plan: Dense, newton: Array, is_routine: Array) -> _Advice:
    scales, inverse = plan.metric(site)
    step = where(is_routine, _FIRST_STEP * newton, newton)
    # At the start, only the scales of an indefinite H mean much. It is at most n times those.
    is_far = is_routine & jnp.any(plan.signs < 0)
    scales = where(is_far, plan.balanced(scales), scales)
    safe = where(site.free, scales * _say(site, scales), 0) / scales.size
    step = where(is_far, site.within_value(-safe * site.grad), step)
    inverse = where(is_far, jnp.diag(whole(safe)), inverse)
    return _Advice(step, scales, inverse, jnp.array(True), jnp.array(True))


def _from_krylov(site: Site, plan: Krylov, newton: Array, state: State) -> _Advice:
    is_scaled = ~state.is_routine | _needs_scales(site, plan, state)
    # One scale for all is that of the curvature along the gradient.
    shares = ratio(site.grad, norm(site.grad)) ** 2
    scales = where(is_scaled, plan.scales, ratio(1.0, dot(shares, 1 / plan.scales), 1))
    cautious = _FIRST_STEP * site.within_value(-scales * site.grad)
    step = where(state.only_needs_scales, cautious, newton)
    restarts = ~state.only_needs_scales | (is_scaled != state.record.is_scaled) | (state.nit == 0)
    return _Advice(step, scales, None, is_scaled, restarts)


def _needs_scales(site: Site, plan: Krylov, state: State) -> Array:
    """Whether measured scales are likely to beat the user's units.

    Of many variables they are only rough, and they spoil what structure the units have. So they
    take over when they are wildly uneven, or as a run that is slow without them goes on.
    """
    leads = state.record.is_scaled | (_say(site, plan.scales) == 1)
    deviation, extent = plan.spread(jnp.max(where(leads, plan.scales, 0)))
    deviation = jnp.maximum(deviation, where(state.nit > 0, extent / 8, 0))
    reluctance = where(state.record.is_scaled, 0, 24 / (7 + state.nit.astype(deviation.dtype)))
    return deviation > 0.8 + reluctance


def _say(site: Site, scales: Array) -> Array:
    """Each variable's say in a line search: 1, or less if its share of the gain is slight.

    While a few variables slide down a steep wall their curvature falls, and the method lengthens
    the steps of all. No search would notice if that flung the others far away.
    """
    pulls = jnp.sqrt(scales) * abs(site.grad)
    say = jnp.minimum(ratio(5 * pulls, jnp.max(pulls)), 1) ** 2
    return where(say > 0, say, 1)
