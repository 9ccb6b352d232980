"""These functions lower the barrier, and jump from one phase to another.

- The active-set phase has no barrier. The active bounds are held exactly, and near the answer
  Newton's method converges at once. A run begins so, which makes a warm start quick, and ends so,
  which makes it exact.
- Where that fails, the barrier phase keeps the unknowns inside their bounds. The barrier is lowered
  until it shows which of them are active.
- Where steps cannot lower the infeasibility, a restoration does so with no objective. It has the
  same two phases.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior import thresholds
from jaxdescent.constrained.interior.findings import Findings
from jaxdescent.constrained.interior.iterate import (
    ESCAPE,
    JUMP,
    NEWTON,
    Iterate,
    Position,
    Progress,
)
from jaxdescent.constrained.interior.line import search_along
from jaxdescent.constrained.interior.model import Model
from jaxdescent.constrained.interior.newton import Direction
from jaxdescent.linear.vectors import clip, norm, ratio, select, where
from jaxdescent.machine.thresholds import ULPS


def brought_up_to_date(model: Model, now: Iterate, has_failed: Array) -> Iterate:
    """Take in the new scales and how the last search went, and lower the barrier if that is due."""
    search, progress, sizes = now.search, now.progress, model.scales.sizes
    units = where(now.is_restoring, jnp.maximum(now.units, sizes), sizes)
    infeasibility = norm(now.primal_residual / units)
    rescaling = ratio(infeasibility, now.infeasibility, 1.0)
    is_centred = progress.is_centred & ~has_failed
    resets = now.is_fresh | is_centred | (infeasibility <= model.eps**0.5)
    ceiling = where(resets, thresholds.FIRST_CEILING, now.ceiling * jnp.minimum(rescaling, 1))
    ceiling = where(now.is_restoring, now.ceiling * rescaling, jnp.maximum(ceiling, infeasibility))
    wider = jnp.minimum(thresholds.RADIUS_GROWTH * now.radius, thresholds.LONGEST_STEP)
    has_backtracked = (search.trials > 1) & (search.kind == NEWTON)
    now = now._replace(
        scales=model.scales,
        units=units,
        failures=now.failures + has_failed,
        ceiling=ceiling,
        radius=where(has_backtracked, 2 * search.step * search.length, wider),
    ).with_progress(
        is_flat=progress.is_flat | (has_failed & (search.kind == ESCAPE)),
        is_settled=progress.is_settled & ~has_failed,
    )

    count = jnp.maximum(model.sides.number, 1)
    lowest = model.eps * model.merit_magnitude / ULPS / count
    is_close = now.scales.height * infeasibility**2 <= thresholds.CENTRED * count * now.barrier
    is_due = (is_centred | (progress.setbacks >= thresholds.MOST_SETBACKS)) & ~now.wants_curvature
    is_due &= (is_close | now.is_restoring) & (now.barrier > 2 * lowest)
    # A barrier that is far below what each bound has left to gain lets the steps jam.
    needed = thresholds.BARRIER_RAISE * jnp.minimum(search.decrement, model.merit_magnitude) / count
    needed = jnp.maximum(where((search.step < 0.5) & (search.kind == NEWTON), needed, 0), lowest)
    now = now._replace(barrier=where(now.barrier > 0, jnp.maximum(now.barrier, needed), 0))
    decay = jnp.sqrt(ratio(now.barrier, now.merit_scale, 1.0))
    decay = clip(decay, thresholds.FASTEST_DECAY, thresholds.SLOWEST_DECAY)
    barrier = jnp.maximum(decay * now.barrier, lowest)
    lowered = now._replace(barrier=barrier, progress=Progress.none(lowest))
    return select(is_due, lowered, now).with_progress(is_centred=is_due)


class Plan(NamedTuple):
    iterate: Iterate
    stays: Array
    """The run needs another direction from the same point."""
    may_end: Array
    has_given_up: Array


def plan(
    model: Model,
    now: Iterate,
    direction: Direction,
    barrier_grad: Array,
    seen: Findings,
    has_failed: Array,
) -> Plan:
    """Choose the next step or jump."""
    count, progress, is_newton = model.sides.number, now.progress, ~now.wants_curvature
    has_barrier, is_active_set = now.barrier > 0, (now.barrier == 0) & (count > 0)
    now = now._replace(shift=where(direction.inertia_shift > 0, direction.inertia_shift, now.shift))
    probes, escapes = _at_a_saddle(model, now, direction, seen)
    stays = probes | (~is_newton & ~escapes)
    again = now._replace(wants_curvature=probes)
    again = again.with_progress(is_flat=progress.is_flat | ~is_newton)
    is_centred = has_barrier & (direction.decrement <= thresholds.CENTRED * count * now.barrier)
    search = search_along(model, now, direction, barrier_grad)
    onward = now._replace(search=search, wants_curvature=jnp.array(False)).with_progress(
        is_centred=is_centred & is_newton, is_settled=seen.is_settled & is_newton
    )

    # On the way to an answer of 0, every step is as long as what is left.
    lengths = jnp.maximum(now.scales.lengths, thresholds.LOCAL_STEP * now.peaks)
    mean_step = norm(direction.change[: len(lengths)] / lengths) / len(lengths) ** 0.5
    local_steps = mean_step / thresholds.LOCAL_STEP
    is_local = local_steps <= 1
    is_blocked = has_failed | seen.is_inconsistent | (progress.setbacks >= thresholds.PATIENCE)
    needs_barrier = is_active_set & ~stays & (escapes | is_blocked | ~is_local)
    drops_barrier = has_barrier & ~stays & is_local & _shows_active_set(model, now, direction)
    restores = ~is_active_set & is_newton & ~now.is_restoring & seen.is_infeasible & is_blocked
    is_restored = (now.infeasibility <= thresholds.RESTORED * now.ceiling) | seen.is_feasible
    is_restored &= now.is_restoring
    is_last_phase = ~is_active_set & (count * now.barrier <= model.eps * model.merit_magnitude)
    is_stuck = seen.is_stuck & is_last_phase & is_newton & ~stays & ~restores
    # Multipliers that have grown without meaning can hold a run up, so it gets one fresh start.
    retries = is_stuck & ~now.is_restoring & (now.restorations < thresholds.MOST_RESTORATIONS // 2)

    # A start that is nearly right needs only a low barrier.
    share = jnp.maximum(local_steps, thresholds.LOCAL_STEP)
    share = where(is_local & ~seen.is_inconsistent, share, 1)
    inside = _into_barrier(model, now, share**2, restores)
    position, barrier = now.last_interior
    inside = select(~restores & (barrier > 0), _jump(now, position, barrier), inside)
    after = select(drops_barrier, _into_active_set(model, now, direction), onward)
    after = select(stays, again, after)
    after = select(needs_barrier | restores, inside, after)
    after = select(is_restored | retries, _afresh(now, retries), after)
    has_given_up = (is_stuck & ~retries) | (now.failures >= thresholds.MOST_FAILURES)
    has_given_up |= restores & (now.restorations >= thresholds.MOST_RESTORATIONS)
    return Plan(after, stays & ~is_restored, is_newton & ~probes & ~is_restored, has_given_up)


def _at_a_saddle(
    model: Model, now: Iterate, direction: Direction, seen: Findings
) -> tuple[Array, Array]:
    """Say whether to look for negative curvature, and whether the `direction` has found it."""
    # Shifted steps leave a saddle by themselves, unless they have come to rest on it.
    is_at_rest = direction.decrement <= thresholds.AT_SADDLE * model.sides.number * now.barrier
    is_at_rest |= seen.is_stationary | seen.is_minimum | seen.is_stuck
    is_new = ~now.wants_curvature & ~now.progress.is_flat & ~model.is_fresh
    probes = is_new & is_at_rest & (direction.inertia_shift > 0)
    probes &= now.is_restoring | ~seen.is_infeasible
    length = norm(direction.change[: model.problem.size] / now.scales.lengths)
    is_concave = direction.curvature < -(model.eps**0.5) * now.scales.height * length**2
    return probes, now.wants_curvature & is_concave


def _shows_active_set(model: Model, now: Iterate, direction: Direction) -> Array:
    """Say whether the barrier has just been lowered so far that the step shows what is active."""
    distances = model.sides.distances(now.position.unknowns)
    shrinkage = -model.sides.inwards(direction.change) / distances
    is_clear = jnp.all(abs(shrinkage - 0.5) > thresholds.AMBIGUOUS)
    is_clear |= now.barrier <= model.eps**0.5 * now.merit_scale
    return now.progress.is_centred & (now.barrier <= now.switch_barrier) & is_clear


def _jump(now: Iterate, target: Position, barrier: Array) -> Iterate:
    one, count = jnp.ones_like(barrier), jnp.int32(0)
    return now._replace(
        search=now.search._replace(target=target, kind=count + JUMP, step=one, trials=count),
        barrier=barrier,
        radius=thresholds.LONGEST_STEP * one,
        wants_curvature=count > 0,
        progress=Progress.none(one),
    )


def _into_active_set(model: Model, now: Iterate, direction: Direction) -> Iterate:
    """Drop the barrier. It has just been lowered, so the step goes most of the way to each active
    bound, and hardly nears the others.
    """
    sides = model.sides
    unknowns, multipliers, duals = now.position
    is_active = sides.inwards(direction.change) < -sides.distances(unknowns) / 2
    is_kept = (jnp.any(is_active, axis=0) | sides.is_fixed)[model.problem.size :]
    unknowns = sides.snap(sides.clip(unknowns + direction.change), is_active)
    target = Position(unknowns, where(is_kept, multipliers + direction.multiplier_step, 0), duals)
    return _jump(now, target, 0 * now.barrier)._replace(
        switch_barrier=thresholds.NEXT_SWITCH * now.barrier,
        last_interior=(now.position, now.barrier),
    )


def _into_barrier(model: Model, now: Iterate, share: Array, restores: Array) -> Iterate:
    """Move off the bounds, with this `share` of the first barrier, or to begin a restoration."""
    sides, size = model.sides, model.problem.size
    unknowns, multipliers, _ = now.position
    now = now._replace(
        is_restoring=now.is_restoring | restores,
        restorations=now.restorations + restores,
        ceiling=where(restores, now.infeasibility, now.ceiling),
        last_interior=(now.position, 0 * now.barrier),
    )
    share = where(restores, thresholds.RESTORED, share)
    barrier = thresholds.FIRST_BARRIER * now.merit_scale * share
    now = now._replace(switch_barrier=thresholds.FIRST_SWITCH * now.merit_scale)
    widths = jnp.minimum(model.lengths, sides.bounds[1] - sides.bounds[0])
    margin = thresholds.BOUND_PUSH * jnp.sqrt(barrier / now.scales.height) * widths
    unknowns = sides.clip(unknowns, where(sides.exist, margin[None, :], 0))
    duals = where(sides.exist, barrier / sides.distances(unknowns), 0)
    of_equalities = where(restores, 0, multipliers)
    multipliers = where(sides.is_fixed[size:], of_equalities, -sides.total(duals)[size:])
    return _jump(now, Position(unknowns, multipliers, duals), where(sides.number > 0, barrier, 0))


def _afresh(now: Iterate, is_retry: Array) -> Iterate:
    """Begin as a new run would from here."""
    target = now.position._replace(multipliers=jnp.zeros_like(now.values))
    return _jump(now, target, 0 * now.barrier)._replace(
        is_restoring=jnp.array(False),
        restorations=now.restorations + is_retry * jnp.int32(thresholds.MOST_RESTORATIONS // 2),
        ceiling=jnp.full_like(now.barrier, jnp.inf),
        last_interior=(now.position, 0 * now.barrier),
    )
