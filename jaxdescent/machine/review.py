"""The review: whether a run is at a minimum, by curvature and noise measured afresh.

Its measure is what a Newton step would gain, which no unit and no origin affects.
docs/statuses.md says what its verdicts mean.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import largest, select, where
from jaxdescent.compiler.sharding import typed_like
from jaxdescent.curvature.dense import Dense
from jaxdescent.curvature.faces import survey_faces
from jaxdescent.curvature.krylov import SCALING_PROBES, Krylov, kept_directions
from jaxdescent.curvature.reading import SLIGHT
from jaxdescent.curvature.site import Site
from jaxdescent.curvature.survey import Findings, survey
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.restart import send_on
from jaxdescent.machine.state import IN_REVIEW, Progress, Record, State
from jaxdescent.machine.stopping import falls_outwards, first_true, has_vanished
from jaxdescent.methods.choice import LARGEST_DENSE
from jaxdescent.status import Status

_FEWEST_DIRECTIONS = 12
_MOST_NOISE = 0.05
"""Of the value, if the noise is rough."""


def usual_length(size: int) -> int:
    """About how many evaluations a review takes."""
    if size <= LARGEST_DENSE:
        return size + 1
    return SCALING_PROBES + max(_FEWEST_DIRECTIONS, min(kept_directions(size), 2 * LARGEST_DENSE))


def review(machine: Machine, state: State) -> State:
    """End a run that is waiting for a review, or send it on. Any other stays as it is."""
    site = Site(machine.objective, state.point, machine.eps, state.only_needs_scales)
    left = machine.limits.most_evaluations - state.nfev
    concern = state.status - IN_REVIEW
    is_unbounded = (concern == int(Status.UNBOUNDED)) & falls_outwards(
        site.x, site.value, site.grad, site.rounding
    )
    budget = where(state.is_in_review & ~is_unbounded, left, 0)
    plan, found = _measure(machine, state, site, budget)
    record = _record(state.record, site, found)

    has_verdict = plan.is_done & ~state.only_needs_scales
    verdict = _verdict(machine, state._replace(record=record), site, found)
    status = first_true(
        (is_unbounded, Status.UNBOUNDED),
        (has_verdict & (verdict != int(Status.RUNNING)), verdict),
        (concern == int(Status.MAXITER), Status.MAXITER),
        (found.nfev >= left, Status.MAXFEV),
    )
    # The next verdict must still see the whole fall since the last.
    mark = where(state.record.value < jnp.inf, state.record.value, site.value)
    after = state._replace(
        ray=state.ray._replace(trials=jnp.int32(0)),
        progress=state.progress._replace(noise=found.noise, value=site.value, nit=state.nit),
        record=select(has_verdict, record, state.record._replace(value=mark)),
        reach=None
        if state.reach is None
        else jnp.sqrt(2 * record.blur) * jnp.sqrt(found.variances),
        across=None if state.across is None else found.across,
        nfev=state.nfev + found.nfev,
        status=status,
    )
    if machine.search.monotone:  # Any other search takes none but its method's steps.
        after = send_on(machine, after, site, plan, found, state)
    return select(state.is_in_review, typed_like(after, state), state)


def _plan(machine: Machine, state: State, site: Site) -> Dense | Krylov:
    last = state.record
    if machine.is_small:
        # After a setback the old scales are suspect: they may be from far away.
        return Dense.begin(site, state.scales, last.is_scaled & (last.setbacks == 0))
    most = jnp.maximum(_FEWEST_DIRECTIONS + (state.nit >> 4), kept_directions(site.x.size))
    return Krylov.begin(site, state.scales, last.is_scaled, where(state.only_needs_scales, 0, most))


def _measure(machine: Machine, state: State, site: Site, budget: Array) -> tuple[Any, Findings]:
    last, seen, begin = state.record, state.progress, partial(_plan, machine, state)
    # What the pass took for noise is suspected once a step by fresh curvature has failed too.
    has_failed = (last.gain < jnp.inf) & (last.value - site.value <= 8 * seen.noise)
    suspected = where(has_failed, seen.noise, 0)
    keeps_enough = machine.is_small or kept_directions(site.x.size) >= _FEWEST_DIRECTIONS
    if machine.box is not None and keeps_enough:
        plan, found = survey_faces(site, machine.box, begin, suspected, budget, state.nit)
    else:
        plan, found = survey(site, begin(site), suspected, budget)

    # Values that differ too much from their slopes mean a wrong gradient, or a jump.
    is_rough = found.noise <= 16 * found.roughness
    size = abs(site.value) + jnp.maximum(abs(seen.first_value), found.floor / site.eps**2) / 500
    # A value of exactly 0 gives no scale: it is what is left when large terms cancel.
    is_noise = (found.noise <= SLIGHT * size) | (
        is_rough & ((found.noise <= _MOST_NOISE * size) | (site.value == 0))
    )
    # Probes that were made long enough to beat it must also have met it.
    is_noise &= found.noise <= 100 * jnp.maximum(found.mismatch, site.rounding + found.floor)
    is_smooth = found.is_smooth & is_noise
    return plan, found._replace(noise=where(is_smooth, found.noise, 0), is_smooth=is_smooth)


def _record(last: Record, site: Site, found: Findings) -> Record:
    """Progress is a lower value, or a much smaller gain than any since the value last fell."""
    noise, least_gain = found.doubt(site), jnp.minimum(last.gain, found.gain)
    # Along a flat slope Newton's promise is boundless, and no measure of a fall.
    promise = where(found.overshoots, 0, jnp.minimum(least_gain, abs(site.value)))
    has_fallen = last.value - site.value > noise + found.floor + promise / 1000
    return last._replace(
        value=jnp.minimum(site.value, last.value),
        gain=where(has_fallen, found.gain, least_gain),
        setbacks=where(has_fallen | (found.gain < last.gain / 4), 0, last.setbacks + 1),
        blur=16 * noise + 256 * found.floor,
    )


def _verdict(machine: Machine, state: State, site: Site, found: Findings) -> Array:
    """RUNNING for a run that is to go on."""
    concern, setbacks = state.status - IN_REVIEW, state.record.setbacks
    noise, first = found.doubt(site), abs(state.progress.first_value)

    # Slopes can lead well below the noise in the value, for as long as they make progress.
    is_low = where(setbacks > 0, found.sure_gain <= 4 * noise, found.gain <= noise / 4)
    is_zero = has_vanished(site.value, largest(found.step), state.progress)
    is_low = (is_low & ~found.has_escape) | (is_zero & (found.fall <= abs(site.value)))
    if not machine.search.monotone:  # Its own short steps are lost in rounding some way off.
        is_close = jnp.all(abs(found.step) <= 1024 * site.spacing)
        is_low |= is_close & (jnp.maximum(found.gain, found.fall) <= site.eps**1.5 * first)
    # A kink may hide a way down, unless the gradient itself says that there is none.
    is_minimum = is_low & (found.is_smooth | (largest(site.grad) == 0))

    is_blurred = _is_blurred(state.progress, site, found)
    is_near = found.is_smooth & (found.sure_gain <= 1e3 * noise) & ~found.has_escape
    # Steps in a coarse variable are rounded away, which looks like a wrong gradient.
    is_near |= found.floor > jnp.maximum(found.sure_gain, 1e3 * noise)
    # So far out that rounding x swamps the value, which had kept on falling.
    is_far = (largest(site.x) * site.eps**0.75 > 1) & (
        (found.floor > -site.value / 1000) | ((setbacks > 0) & (found.gain > -site.value))
    )
    is_stuck = setbacks > 1
    if not machine.search.monotone:
        is_stuck = (setbacks > 0) | (concern != int(Status.STALLED))
    return first_true(
        (is_far & (site.value < -100 * first), Status.UNBOUNDED),
        (machine.has_default_test and is_minimum & ~is_blurred, Status.CONVERGED),
        (is_stuck & (is_blurred | is_near), Status.PRECISION_LIMIT),
        (is_stuck, concern),
    )


def _is_blurred(progress: Progress, site: Site, found: Findings) -> Array:
    """Whether this precision may hide a way down."""
    value, first, floor = abs(site.value), abs(progress.first_value), found.valley_floor
    is_coarse = found.is_coarse & found.is_coupled & (found.floor > 1e-6 * first)
    # A value within round-off stands for 0, unless the run has itself made the round-off so large.
    has_drifted = (floor > 1e-8 * first) & (largest(site.x) < 16 * progress.longest_step)
    is_loud = (value < 1e5 * floor) & ((100 * floor < value) | has_drifted)
    # Straight probes of a curved valley drown any curvature below about ε times that of its walls.
    is_loud |= (1e4 * found.curved_floor < value) & (value * site.eps < found.curved_floor)
    # A start that was far too high does not make a value of ordinary size stand for 0.
    is_zero = value <= site.eps**2 * jnp.minimum(first, 1)
    return (found.is_blurred | is_coarse | is_loud) & ~is_zero
