"""The review: whether a run is at a minimum, by curvature and noise measured afresh.

Its measure is Newton's decrement, which no unit and no origin affects.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, largest, select, where
from jaxdescent.compiler.sharding import typed_like
from jaxdescent.curvature.faces import measure_faces
from jaxdescent.curvature.hessian import CLEAR, ULPS, Hessian
from jaxdescent.curvature.quadratic import Quadratic, measure
from jaxdescent.curvature.samples import SLIGHT, take_samples
from jaxdescent.curvature.scales import scales_of
from jaxdescent.curvature.seeds import SCALING_PRODUCTS, Axes, Residuals, kept_directions
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.restart import send_on
from jaxdescent.machine.state import IN_REVIEW, State
from jaxdescent.machine.stopping import VANISHED, first_true, is_unbounded
from jaxdescent.machine.verdict import Evidence, verdict
from jaxdescent.methods.choice import LARGEST_DENSE
from jaxdescent.result import Blur
from jaxdescent.status import Status

_FEWEST_DIRECTIONS = 12
"""Of many variables. A run that has taken many steps gets more, and more faces of its box."""
_CURVED_VALLEY = 64
"""Rounding x off the floor of a curved valley changes its curvature by a few ε of the walls'. A
curvature of about that size may be this many times too large, and the decrement too small."""
_FIXED_STEP_ULPS = 1024
"""A step of fixed size is a small share of Newton's, so it is rounded away this far off."""


def usual_products(size: int) -> int:
    if size <= LARGEST_DENSE:
        return size
    return SCALING_PRODUCTS + max(_FEWEST_DIRECTIONS, min(kept_directions(size), 2 * LARGEST_DENSE))


def review(machine: Machine, state: State) -> State:
    """End a run that is waiting for a review, or send it on. Any other stays as it is."""
    (_, value, grad, *_), eps, last = state.point, machine.objective.eps, state.record
    concern, has_verdict = state.status - IN_REVIEW, ~state.is_routine
    hessian = Hessian(machine.objective, state.point, state.progress.noise)
    nfev, most = state.nfev + hessian.nfev, machine.limits.most_evaluations
    budget = where(state.is_in_review, most - nfev, 0)
    free = _free_variables(machine, state)
    grad = where(free, grad, 0)
    model, seeds = _measure(machine, state, hessian, free, budget)

    evidence = _evidence(machine, state, model, seeds)
    cost, decrement = evidence.rounding_cost, evidence.decrement
    rounding = ULPS * eps * abs(value) + cost + state.progress.noise + hessian.tiny
    least = jnp.minimum(last.decrement, decrement)
    has_fallen = last.value - value > rounding + SLIGHT * jnp.minimum(least, abs(value))
    setbacks = where(has_fallen | (decrement < last.decrement / 4), 0, last.setbacks + 1)
    # Where large terms cancel in residuals that are not 0, their round-off is multiplied.
    rounding += jnp.sqrt(abs(value)) * jnp.sqrt(cost)

    known = state.progress.noise
    is_low = evidence.is_spent(eps)
    is_suspect = (setbacks > 0) | (
        ~is_low & ((concern != int(Status.STALLED)) | (decrement < known))
    )
    checks = has_verdict & (is_low | is_suspect)
    wanted, scales = (has_verdict & is_suspect, checks), scales_of(hessian, seeds.diagonal)
    samples = take_samples(hessian, model, grad, scales, rounding, wanted, budget - model.nfev)
    terms = jnp.minimum(cost / eps**2, abs(state.progress.first_value))
    slight = jnp.minimum(samples.mismatch, SLIGHT * (abs(value) + SLIGHT * terms))
    noise = jnp.maximum(samples.noise, where(model.decrement <= slight, slight, 0))
    noise = where(wanted[0], noise, known)
    has_lower_point = samples.fall > 2 * jnp.maximum(rounding, noise)
    evidence = evidence._replace(
        noise=samples.noise, has_lower_point=has_lower_point, setbacks=setbacks
    )

    is_stuck = setbacks > 1
    if not machine.search.monotone:  # It takes none but its method's steps.
        is_stuck = (setbacks > 0) | (concern != int(Status.STALLED))
    status = verdict(evidence, eps, concern, machine.has_default_test, is_stuck)
    nfev += model.nfev + samples.nfev
    status = first_true(
        (is_unbounded(state, evidence.rounding_cost, is_stuck, eps), Status.UNBOUNDED),
        (has_verdict & seeds.is_done & samples.is_done & (status != int(Status.RUNNING)), status),
        (concern == int(Status.MAXITER), Status.MAXITER),
        (nfev >= most, Status.MAXFEV),
    )
    record = last._replace(
        value=jnp.minimum(value, last.value),
        decrement=where(has_fallen, decrement, least),
        setbacks=setbacks,
    )
    after = state._replace(
        progress=state.progress._replace(noise=noise, value=value, nit=state.nit),
        record=select(has_verdict, record, last),
        blur=state.blur and _blur(model, jnp.maximum(2 * eps * abs(value), noise) + ULPS * cost),
        nfev=nfev,
        status=status,
    )
    if machine.search.monotone:
        escape = samples._replace(fall=where(has_lower_point, samples.fall, 0))
        after = send_on(machine, after, state.is_routine, model, seeds, scales, grad, escape)
    return select(state.is_in_review, typed_like(after, state), state)


def _blur(model: Quadratic, noise: Array) -> Blur:
    deviations = jnp.sqrt(jnp.sum(model.directions**2, axis=0))
    return Blur(
        jnp.sqrt(2 * CLEAR * noise) * deviations,
        CLEAR * noise,
        len(model.signs) ** 0.5 * model.mixture(model.images),
    )


def _free_variables(machine: Machine, state: State) -> Array:
    """All that could gain from moving. A bound holds one that it is all but touching too."""
    (x, value, grad, *_), box, eps = state.point, machine.box, machine.objective.eps
    movable = machine.layout.movable
    free = jnp.ones_like(x, bool) if movable is None else movable
    if box is None:
        return free
    room = where(grad > 0, x - box.lower, box.upper - x)
    is_near = room <= eps**0.5 * jnp.minimum(box.upper - box.lower, abs(x))
    is_spent = where(is_near, room, 0) * where(room == 0, 0, abs(grad)) <= eps * abs(value)
    return free & ~((grad != 0) & is_near & is_spent) & (box.lower < box.upper)


def _measure(
    machine: Machine, state: State, hessian: Hessian, free: Array, budget: Array
) -> tuple[Quadratic, Any]:
    size = machine.layout.size
    spare = _FEWEST_DIRECTIONS + (state.nit >> 4)

    def seeds_for(free: Array) -> Axes | Residuals:
        if size <= LARGEST_DENSE:
            return Axes.of(hessian.lengths, free)
        roots = hessian.lengths
        if state.scales is not None:
            roots = where(state.record.is_scaled, jnp.sqrt(state.scales), roots)
        most = where(state.only_needs_scales, 0, jnp.maximum(spare, kept_directions(size)))
        return Residuals.of(hessian, roots, free, most)

    if machine.box is None or kept_directions(size) < min(size, _FEWEST_DIRECTIONS):
        return measure(hessian, seeds_for(free), state.point.grad, free, budget)
    faces = where(state.only_needs_scales, 1, spare)
    return measure_faces(hessian, machine.box, seeds_for, free, budget, faces)


def _evidence(machine: Machine, state: State, model: Quadratic, seeds: Any) -> Evidence:
    (x, value, *_), progress = state.point, state.progress
    ulps = machine.layout.eps * abs(x)
    within, vanished = 2 * ulps, jnp.finfo(x.dtype).tiny
    if not machine.search.monotone:  # Nor can it be sent to a minimum at the origin.
        within, vanished = _FIXED_STEP_ULPS * ulps, VANISHED * abs(state.progress.first_value)
    cost = dot(seeds.diagonal * ulps, ulps) / 2
    doubt = where(cost > machine.objective.eps * abs(value), _CURVED_VALLEY, jnp.zeros_like(cost))
    within = jnp.minimum(abs(model.step), within)
    return Evidence(
        value,
        model.decrement + doubt * model.valley_decrement,
        rounded_away=dot(seeds.diagonal * within, within) / 2 * (1 + SLIGHT) + vanished,
        rounding_cost=cost,
        is_concave=model.concavity > 0,
        unreached=seeds.unreached(model),
        flatness=jnp.min(model.shares),
        thinness=jnp.min(where(model.signs > 0, model.shares, 1)),
        has_drifted=(cost > machine.objective.eps * abs(progress.first_value))
        & (largest(x) < CLEAR * progress.longest_step),
    )
