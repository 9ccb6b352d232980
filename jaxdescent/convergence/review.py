"""A review measures curvature and noise afresh, and decides whether a run is at a minimum.

Its measure is Newton's decrement, which no unit and no origin affects.
"""

from functools import partial, singledispatch
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.convergence.faces import measure_faces
from jaxdescent.convergence.hessian import Hessian
from jaxdescent.convergence.plateau import Finding, find_plateau, suspects_of
from jaxdescent.convergence.quadratic import Quadratic, measure
from jaxdescent.convergence.restart import send_on
from jaxdescent.convergence.samples import Samples, take_samples
from jaxdescent.convergence.scales import scales_of
from jaxdescent.convergence.seeds import Axes, Residuals, kept_directions
from jaxdescent.convergence.verdict import Evidence, verdict
from jaxdescent.linear.vectors import dot, largest, select, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import IN_REVIEW, Record, State
from jaxdescent.machine.stopping import (
    allowance,
    first_true,
    is_sum_of_squares,
    is_unbounded,
)
from jaxdescent.machine.thresholds import (
    CLEAR,
    CURVED_VALLEY,
    DECREMENT_PROGRESS,
    EFFORT_SHIFT,
    FIXED_STEP_ULPS,
    LEAST_EFFORT,
    SLIGHT,
    ULPS,
    VANISHED,
)
from jaxdescent.methods.choice import LARGEST_DENSE
from jaxdescent.result import Blur
from jaxdescent.status import Status, is_success
from jaxdescent.tracing.branches import if_needed
from jaxdescent.tracing.sharding import typed_like


@singledispatch
def review(machine: Machine, state: State) -> State:
    """End a run that is waiting for a review, or restart it. Any other stays as it is."""
    concern = state.status - IN_REVIEW
    is_met = is_success(concern)  # One of the user's tolerances, which only a plateau overrules.
    has_verdict = ~state.is_routine & ~is_met
    hessian = Hessian(machine.objective, state.point, state.progress.noise)
    nfev, most = state.nfev + hessian.nfev, machine.limits.most_evaluations
    budget = where(state.is_in_review, most - nfev, 0)
    free = _free_variables(machine, state)
    model, seeds = _measure(machine, state, hessian, free, budget)
    grad, scales = where(free, state.point.grad, 0), scales_of(hessian, seeds.diagonal)
    seen = _evidence(machine, state, model, seeds)
    rounding = ULPS * hessian.eps * abs(seen.value) + seen.rounding_cost + state.progress.noise
    record = _record(state.record, seen, rounding + hessian.tiny)

    # Noise is measured once it may be what holds the run up.
    is_low, has_failed = seen.is_below_rounding(hessian.eps), concern != int(Status.STALLED)
    is_held_up = (record.setbacks > 0) | (~is_low & (has_failed | (seen.decrement < rounding)))
    wants_noise, wants_checks = has_verdict & is_held_up, has_verdict & (is_held_up | is_low)
    # Where large terms cancel in residuals that are not 0, their round-off is multiplied.
    worst = rounding + jnp.sqrt(abs(seen.value)) * jnp.sqrt(seen.rounding_cost) + hessian.tiny
    left = budget - model.nfev
    take = partial(
        take_samples, hessian, model, grad, scales, worst, left, wants_noise, wants_checks
    )
    samples = if_needed(wants_noise | wants_checks, take, partial(Samples.none, grad))
    noise = where(wants_noise, _noise_for_searches(seen, samples), state.progress.noise)
    fall = where(samples.fall > 2 * jnp.maximum(worst, noise), samples.fall, 0)
    seen = seen._replace(noise=samples.noise, has_lower_point=fall > 0, setbacks=record.setbacks)
    seen = seen._replace(mismatch=samples.mismatch)
    seen = select(samples.is_level, seen._replace(decrement=model.on_walls), seen)

    # A search that can go uphill takes none but its method's steps, so it has no second try.
    is_stuck = seen.setbacks > 1 if machine.search.monotone else (seen.setbacks > 0) | has_failed
    status = verdict(seen, hessian.eps, concern, machine.has_default_test, is_stuck)
    nfev += model.nfev + samples.nfev
    status = where(is_met, concern, where(has_verdict, status, int(Status.RUNNING)))
    has_ended = seeds.is_done & samples.is_done & (status != int(Status.RUNNING))
    if is_sum_of_squares(machine.objective, state.point):
        rounding = allowance(machine.objective, state.point, state.progress)
        suspects, roots = suspects_of(hessian, seeds.diagonal, rounding)
        suspects &= free & state.is_in_review & has_ended & (status != int(Status.MAXITER))
        find = partial(find_plateau, hessian, suspects, roots, worst + noise, most - nfev)
        found = if_needed(jnp.any(suspects), find, Finding.none)
        status = where(found.is_plateau, int(Status.PLATEAU), status)
        has_ended, nfev = has_ended & found.is_done, nfev + found.nfev
    status = first_true(
        (is_unbounded(state, seen.rounding_cost, is_stuck, hessian.eps), Status.UNBOUNDED),
        (has_ended, status),
        (state.nit >= machine.limits.most_steps, Status.MAXITER),
        (nfev >= most, Status.MAXFEV),
    )
    after = state._replace(
        progress=state.progress._replace(noise=noise, value=seen.value, nit=state.nit),
        record=select(has_verdict, record, state.record),
        blur=state.blur and _blur(model, seen, noise, hessian.eps),
        nfev=nfev,
        status=status,
    )
    if machine.search.monotone:
        escape = samples._replace(fall=fall)
        ended, known = after, (state.is_routine, model, seeds, scales, grad, escape)
        after = if_needed(
            status == int(Status.RUNNING), partial(send_on, machine, ended, *known), lambda: ended
        )
    return select(state.is_in_review, typed_like(after, state), state)


def _record(last: Record, seen: Evidence, rounding: Array) -> Record:
    """Update the record. Progress is a real fall, or a far smaller decrement than any since one."""
    least = jnp.minimum(last.decrement, seen.decrement)
    has_fallen = last.value - seen.value > rounding + SLIGHT * jnp.minimum(least, abs(seen.value))
    wanted = last.decrement / DECREMENT_PROGRESS
    return last._replace(
        value=jnp.minimum(seen.value, last.value),
        decrement=where(has_fallen, seen.decrement, least),
        setbacks=where(has_fallen | (seen.decrement < wanted), 0, last.setbacks + 1),
    )


def _noise_for_searches(seen: Evidence, samples: Samples) -> Array:
    """Return the noise that searches allow, with any slight mismatch that hides the decrement."""
    is_slight = samples.mismatch <= SLIGHT * (abs(seen.value) + SLIGHT * seen.terms)
    hides = is_slight & (seen.decrement <= samples.mismatch)
    return jnp.maximum(samples.noise, where(hides, samples.mismatch, 0))


def _blur(model: Quadratic, seen: Evidence, noise: Array, eps: float) -> Blur:
    height = CLEAR * (jnp.maximum(2 * eps * abs(seen.value), noise) + ULPS * seen.rounding_cost)
    across = len(model.signs) ** 0.5 * model.mixture(model.images, eps)
    return Blur(jnp.sqrt(2 * height) * jnp.linalg.norm(model.directions, axis=0), height, across)


def _free_variables(machine: Machine, state: State) -> Array:
    """Return which variables could gain from moving. One that all but touches a bound is held."""
    (x, value, grad, *_), box, eps = state.point, machine.box, machine.objective.eps
    movable = machine.layout.movable
    free = jnp.ones_like(x, bool) if movable is None else movable
    if box is None:
        return free
    room = where(grad > 0, x - box.lower, box.upper - x)
    is_near = room <= eps**0.5 * jnp.minimum(box.upper - box.lower, abs(x))
    gains_nothing = where(is_near, room, 0) * where(room == 0, 0, abs(grad)) <= eps * abs(value)
    return free & ~((grad != 0) & is_near & gains_nothing) & (box.lower < box.upper)


def _measure(
    machine: Machine, state: State, hessian: Hessian, free: Array, budget: Array
) -> tuple[Quadratic, Any]:
    size = machine.layout.size
    spare = LEAST_EFFORT + (state.nit >> EFFORT_SHIFT)

    def seeds_for(free: Array) -> Axes | Residuals:
        if size <= LARGEST_DENSE:
            return Axes.of(hessian.lengths, free, pivots=~state.is_routine)
        roots = hessian.lengths
        if state.scales is not None:
            roots = where(state.record.uses_scales, jnp.sqrt(state.scales), roots)
        most = where(state.only_needs_scales, 0, jnp.maximum(spare, kept_directions(size)))
        return Residuals.of(hessian, roots, free, most)

    # Faces are of no use unless the directions are all kept.
    if machine.box is None or kept_directions(size) < min(size, LEAST_EFFORT):
        return measure(hessian, seeds_for(free), state.point.grad, free, budget)
    faces = where(state.only_needs_scales, 1, spare)
    return measure_faces(hessian, machine.box, seeds_for, free, budget, faces)


def _evidence(machine: Machine, state: State, model: Quadratic, seeds: Any) -> Evidence:
    (x, value, *_), progress, eps = state.point, state.progress, machine.objective.eps
    ulps, first = machine.layout.eps * abs(x), abs(progress.first_value)
    within, vanished = 2 * ulps, jnp.asarray(jnp.finfo(x.dtype).tiny)
    if not machine.search.monotone:  # Nor can it be sent to a minimum at the origin.
        within, vanished = FIXED_STEP_ULPS * ulps, VANISHED * first
    within = jnp.minimum(abs(model.step), within)
    cost, rounded_away = (dot(seeds.diagonal * step, step) / 2 for step in (ulps, within))
    is_cornered: Any = False
    if (box := machine.box) is not None:
        is_cornered = jnp.any((model.step != 0) & (box.clip(x + model.step) != x + model.step))
    return Evidence(
        value,
        model.decrement + where(cost > eps * abs(value), CURVED_VALLEY * model.in_valleys, 0),
        rounded_away=rounded_away * (1 + SLIGHT) + vanished,
        rounding_cost=cost,
        terms=jnp.minimum(cost / eps**2, first),
        unreached=seeds.unreached(model),
        least_curvature=jnp.min(model.relative_curvatures),
        least_convexity=jnp.min(where(model.signs > 0, model.relative_curvatures, 1)),
        is_concave=model.concavity > 0,
        sure_fall=where(is_cornered, 0, model.concavity),
        has_drifted=(cost > eps * first) & (largest(x) < CLEAR * progress.longest_step),
    )
