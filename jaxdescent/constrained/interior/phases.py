"""The interior point's phases: when the barrier is lowered, and the jumps from one to another.

- With no barrier, the active bounds are held exactly, and near the answer Newton's method converges
  at once. A run begins so, which makes a warm start quick, and ends so, which makes it exact.
- Where that is too hasty, a barrier keeps the unknowns inside their bounds. It is lowered until it
  shows which of them are active.
- Where steps cannot close the gaps, a restoration does so with no objective, in both phases.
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
    units, before = where(now.is_restoring, jnp.maximum(now.units, sizes), sizes), now.infeasibility
    after = norm(now.gaps / units)
    is_centred = progress.is_centred & ~has_failed
    renews = now.is_fresh | is_centred | (after <= model.eps**0.5)
    ceiling = where(
        renews, thresholds.HEADROOM, now.ceiling * jnp.minimum(ratio(after, before, 1.0), 1)
    )
    wider = jnp.minimum(thresholds.WIDENING * now.radius, thresholds.LONGEST)
    was_cut = (search.trials > 1) & (search.kind == NEWTON)
    now = now._replace(
        scales=model.scales,
        units=units,
        failures=now.failures + has_failed,
        ceiling=where(
            now.is_restoring, now.ceiling * ratio(after, before, 1.0), jnp.maximum(ceiling, after)
        ),
        radius=where(was_cut, 2 * search.step * search.length, wider),
    ).noting(
        is_flat=progress.is_flat | (has_failed & (search.kind == ESCAPE)),
        is_settled=progress.is_settled & ~has_failed,
    )

    count = jnp.maximum(model.sides.number, 1)
    lowest = model.eps * model.own_magnitude / ULPS / count
    is_close = now.scales.height * after**2 <= thresholds.CENTRED * count * now.barrier
    is_due = (is_centred | (progress.setbacks >= thresholds.MOST_SETBACKS)) & ~now.wants_curvature
    is_due &= (is_close | now.is_restoring) & (now.barrier > 2 * lowest)
    # A barrier that is far below what each bound has left to gain lets the steps jam.
    needed = thresholds.UNJAMMING * jnp.minimum(search.decrement, model.own_magnitude) / count
    needed = jnp.maximum(where((search.step < 0.5) & (search.kind == NEWTON), needed, 0), lowest)
    now = now._replace(barrier=where(now.barrier > 0, jnp.maximum(now.barrier, needed), 0))
    decay = clip(
        jnp.sqrt(ratio(now.barrier, now.height, 1.0)),
        thresholds.FASTEST_DECAY,
        thresholds.SLOWEST_DECAY,
    )
    barrier, progress = jnp.maximum(decay * now.barrier, lowest), Progress.none(lowest)
    return select(is_due, now._replace(barrier=barrier, progress=progress), now).noting(
        is_centred=is_due
    )


class Plan(NamedTuple):
    iterate: Iterate
    stays: Array
    """Whether it needs another direction from the same point."""
    may_end: Array
    has_given_up: Array


def plan(
    model: Model,
    now: Iterate,
    direction: Direction,
    slopes: Array,
    seen: Findings,
    has_failed: Array,
) -> Plan:
    """Choose the next step or jump."""
    count, progress, is_step = model.sides.number, now.progress, ~now.wants_curvature
    is_barred, is_hasty = now.barrier > 0, (now.barrier == 0) & (count > 0)
    now = now._replace(shift=where(direction.concavity > 0, direction.concavity, now.shift))
    probes, escapes = _at_a_saddle(model, now, direction, seen)
    stays = probes | (~is_step & ~escapes)
    again = now._replace(wants_curvature=probes).noting(is_flat=progress.is_flat | ~is_step)
    is_centred = is_barred & (direction.decrement <= thresholds.CENTRED * count * now.barrier)
    search = search_along(model, now, direction, slopes)
    onward = now._replace(search=search, wants_curvature=jnp.array(False))
    onward = onward.noting(is_centred=is_centred & is_step, is_settled=seen.is_settled & is_step)

    # On the way to an answer of 0, every step is as long as what is left.
    lengths = jnp.maximum(now.scales.lengths, thresholds.NEAR * now.peaks)
    farness = (
        norm(direction.change[: len(lengths)] / lengths) / len(lengths) ** 0.5 / thresholds.NEAR
    )
    is_blocked = has_failed | seen.is_inconsistent | (progress.setbacks >= thresholds.PATIENCE)
    needs_barrier = is_hasty & ~stays & (escapes | is_blocked | ~(farness <= 1))
    finishes = is_barred & ~stays & (farness <= 1) & _is_decisive(model, now, direction)
    is_lost = ~is_hasty & is_step & ~now.is_restoring & seen.is_apart & is_blocked
    is_restored = (now.infeasibility <= thresholds.RESTORED * now.ceiling) | seen.is_feasible
    is_restored &= now.is_restoring
    is_last_phase = ~is_hasty & (count * now.barrier <= model.eps * model.own_magnitude)
    is_stuck = seen.is_stuck & is_last_phase & is_step & ~stays & ~is_lost
    # Multipliers that have grown without meaning can hold a run up, so it gets one fresh start.
    retries = is_stuck & ~now.is_restoring & (now.restorations < thresholds.MOST_RESTORATIONS // 2)

    # A start that is nearly right needs only a low barrier.
    share = where((farness <= 1) & ~seen.is_inconsistent, jnp.maximum(farness, thresholds.NEAR), 1)
    inside = _into_barrier(model, now, share**2, is_lost)
    inside = select(~is_lost & (now.retreat[1] > 0), _jump(now, *now.retreat), inside)
    after = select(stays, again, select(finishes, _onto_bounds(model, now, direction), onward))
    after = select(needs_barrier | is_lost, inside, after)
    after = select(is_restored | retries, _afresh(now, retries), after)
    has_given_up = (is_stuck & ~retries) | (now.failures >= thresholds.MOST_FAILURES)
    has_given_up |= is_lost & (now.restorations >= thresholds.MOST_RESTORATIONS)
    return Plan(after, stays & ~is_restored, is_step & ~probes & ~is_restored, has_given_up)


def _at_a_saddle(
    model: Model, now: Iterate, direction: Direction, seen: Findings
) -> tuple[Array, Array]:
    """Say whether to look for negative curvature, and whether the `direction` has found it."""
    # Shifted steps leave a saddle by themselves, unless they have come to rest on it.
    is_at_rest = direction.decrement <= thresholds.SYMMETRIC * model.sides.number * now.barrier
    is_at_rest |= seen.is_stationary | seen.is_minimum | seen.is_stuck
    is_new = ~now.wants_curvature & ~now.progress.is_flat & ~model.is_fresh
    probes = is_new & is_at_rest & (direction.concavity > 0) & (now.is_restoring | ~seen.is_apart)
    length = norm(direction.change[: model.problem.size] / now.scales.lengths)
    is_concave = direction.energy < -(model.eps**0.5) * now.scales.height * length**2
    return probes, now.wants_curvature & is_concave


def _is_decisive(model: Model, now: Iterate, direction: Direction) -> Array:
    """Say whether the barrier has just been lowered so far that the step shows what is active."""
    shrinkage = -model.sides.inwards(direction.change) / model.sides.distances(
        now.position.unknowns
    )
    is_clear = jnp.all(abs(shrinkage - 0.5) > thresholds.UNCLEAR)
    is_clear |= now.barrier <= model.eps**0.5 * now.height
    return now.progress.is_centred & (now.barrier <= now.decisive) & is_clear


def _jump(now: Iterate, target: Position, barrier: Array) -> Iterate:
    one, count = jnp.ones_like(barrier), jnp.int32(0)
    return now._replace(
        search=now.search._replace(target=target, kind=count + JUMP, step=one, trials=count),
        barrier=barrier,
        radius=thresholds.LONGEST * one,
        wants_curvature=count > 0,
        progress=Progress.none(one),
    )


def _onto_bounds(model: Model, now: Iterate, direction: Direction) -> Iterate:
    """Give up the barrier. It has just been lowered, and an active bound's distance with it."""
    sides, (unknowns, multipliers, duals) = model.sides, now.position
    is_active = sides.inwards(direction.change) < -sides.distances(unknowns) / 2
    is_kept = (jnp.any(is_active, axis=0) | sides.is_fixed)[model.problem.size :]
    unknowns = sides.snap(sides.clip(unknowns + direction.change), is_active)
    target = Position(unknowns, where(is_kept, multipliers + direction.turn, 0), duals)
    return _jump(now, target, 0 * now.barrier)._replace(
        decisive=thresholds.RETRY * now.barrier, retreat=(now.position, now.barrier)
    )


def _into_barrier(model: Model, now: Iterate, share: Array, restores: Array) -> Iterate:
    """Move off the bounds, with this `share` of the first barrier, or to begin a restoration."""
    sides, size, (unknowns, multipliers, _) = model.sides, model.problem.size, now.position
    now = now._replace(
        is_restoring=now.is_restoring | restores,
        restorations=now.restorations + restores,
        ceiling=where(restores, now.infeasibility, now.ceiling),
        retreat=(now.position, 0 * now.barrier),
    )
    barrier = thresholds.FIRST_BARRIER * now.height * where(restores, thresholds.RESTORED, share)
    now = now._replace(decisive=thresholds.DECISIVE * now.height)
    widths = jnp.minimum(model.lengths, sides.bounds[1] - sides.bounds[0])
    margin = thresholds.MARGIN * jnp.sqrt(barrier / now.scales.height) * widths
    unknowns = sides.clip(unknowns, where(sides.exist, margin[None, :], 0))
    duals = where(sides.exist, barrier / sides.distances(unknowns), 0)
    of_equalities = where(restores, 0, multipliers)
    multipliers = where(sides.is_fixed[size:], of_equalities, -sides.total(duals)[size:])
    return _jump(now, Position(unknowns, multipliers, duals), where(sides.number > 0, barrier, 0))


def _afresh(now: Iterate, is_retry: Array) -> Iterate:
    """Begin as a new run would from here."""
    never, target = (
        jnp.full_like(now.barrier, jnp.inf),
        now.position._replace(multipliers=jnp.zeros_like(now.values)),
    )
    return _jump(now, target, 0 * now.barrier)._replace(
        is_restoring=jnp.array(False),
        restorations=now.restorations + is_retry * jnp.int32(thresholds.MOST_RESTORATIONS // 2),
        ceiling=never,
        retreat=(now.position, 0 * now.barrier),
    )
