"""What the model and its step show of an iterate, and whether the interior point has ended."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior import thresholds
from jaxdescent.constrained.interior.iterate import Iterate
from jaxdescent.constrained.interior.model import Model
from jaxdescent.constrained.interior.newton import Direction
from jaxdescent.linear.vectors import dot, largest, norm, select, where
from jaxdescent.machine.stopping import first_true
from jaxdescent.machine.thresholds import ULPS, horizon
from jaxdescent.options.limits import Limits
from jaxdescent.status import Status


class Findings(NamedTuple):
    rounding: Array
    """That of the merit."""
    is_feasible: Array
    """Whether the gaps are within round-off, or within `ctol`."""
    is_apart: Array
    """Whether they are in the first half of the digits, and so surely no noise."""
    is_inconsistent: Array
    is_stationary: Array
    """Whether nothing is left to gain at this barrier."""
    is_settled: Array
    """Whether the barrier is too low to matter as well."""
    is_minimum: Array
    """Whether x is as good as more steps could make it, if the curvature agrees."""
    is_stuck: Array


def examine(
    model: Model, now: Iterate, direction: Direction, slopes: Array, has_failed: Array, ctol: Any
) -> tuple[Iterate, Findings]:
    """Also note in the iterate whether it has made progress."""
    sides, eps, (unknowns, multipliers, duals) = model.sides, model.eps, now.position
    excess = norm(jnp.maximum(abs(now.gaps) - model.resolution, 0) / now.scales.sizes)
    unclosed = norm(direction.gaps_left / now.scales.sizes)
    is_inconsistent = ~now.is_restoring & (unclosed > thresholds.INCONSISTENT * excess + ULPS * eps)
    is_feasible, is_apart, rounding = excess == 0, excess > eps**0.5, eps * model.magnitude
    is_allowed = ~is_apart & ~is_inconsistent
    if ctol is not None:
        is_allowed = jnp.max(model.problem.constraints.violations(now.values)) <= ctol
        is_feasible, is_apart = is_allowed & (largest(now.gaps) <= ctol), is_apart & ~is_allowed
        rounding += where(is_allowed, dot(abs(multipliers), abs(now.gaps)), 0)

    # Where the objective is level the multipliers are 0, and have no round-off to stop at.
    is_level = jnp.all(model.grad == 0) & ~now.is_restoring & (now.barrier == 0)
    gain = where(is_level | (direction.gains_alone == 0), 0, direction.decrement)
    gain = jnp.maximum(gain, where(is_level, 0, direction.gains_alone))
    # A step that has overflowed proves nothing.
    gain = where(jnp.isnan(direction.decrement), jnp.inf, gain)
    error = direction.decrement + where(now.is_restoring, 0, now.scales.height * excess**2)
    is_hasty, last = (now.barrier == 0) & jnp.any(sides.exist), now.progress
    is_better = ~has_failed & ((error < last.error / 2) | (last.has_gained & ~is_hasty))
    setbacks = where(is_better, 0, last.setbacks + 1)
    noted = now.noting(error=jnp.minimum(error, last.error), setbacks=setbacks)
    now = select(now.wants_curvature, now, noted)

    # Curvature that fades as a variable leaves its bound, as that of x·log x does, hides the gain.
    distances, is_pushed = sides.distances(unknowns), abs(slopes) > eps**0.25 * model.terms
    stays = ~jnp.any((sides.inwards(direction.change) > distances) & is_pushed[None, :])
    slackness = jnp.sum(where(sides.exist & (now.barrier > 0), duals * distances, 0))
    left, negligible = (
        gain + slackness,
        eps * model.own_magnitude + (0 if ctol is None else rounding),
    )
    is_stationary = (gain <= negligible) & stays & (is_feasible | now.is_restoring)
    is_settled = is_stationary & (left <= 2 * negligible)
    # Only half of the digits of x show in the merit. One more step gives the rest.
    is_sharp = last.is_settled | ((left <= eps**0.5 * negligible) & ~model.is_fresh)
    is_in_noise = (
        (left <= ULPS * (rounding + now.noise))
        & stays
        & (is_allowed | now.is_restoring)
        & (slackness <= negligible)
    )
    is_minimum = (is_settled & is_sharp) | (is_in_noise & (setbacks >= thresholds.PATIENCE - 1))
    is_stuck = setbacks >= thresholds.MOST_SETBACKS
    facts = is_feasible, is_apart, is_inconsistent, is_stationary, is_settled, is_minimum, is_stuck
    return now, Findings(rounding, *facts)


def verdict(model: Model, now: Iterate, seen: Findings, slopes: Array, limits: Limits) -> Array:
    """Give the status of an iterate that has no negative curvature to follow, or RUNNING."""
    constraints, progress, value = model.problem.constraints, now.progress, model.value
    # The user's tolerances mean little until the active set is known.
    is_near = seen.is_feasible & (now.barrier == 0) & ~now.is_restoring & ~model.is_fresh
    far = horizon(value)
    is_bottomless = ((value < 0) & (largest(now.peaks) > far)) | (value < -(far**2))
    least = where(seen.is_apart, int(Status.INFEASIBLE), jnp.int32(Status.PRECISION_LIMIT))
    meets_gtol = limits.meets_gtol(norm(slopes, limits.gtol_norm))
    return first_true(
        # Sides that are traced could not be refused before the run.
        (jnp.any(constraints.lower > constraints.upper), Status.INFEASIBLE),
        (seen.is_minimum & now.is_restoring, least),
        ((is_near | seen.is_minimum) & meets_gtol, Status.CONVERGED_GTOL),
        (seen.is_minimum, Status.CONVERGED if limits.has_default_test else Status.PRECISION_LIMIT),
        (is_near & limits.meets_ftol(value, value + progress.fall), Status.CONVERGED_FTOL),
        (is_near & limits.meets_xtol(progress.reach[None]), Status.CONVERGED_XTOL),
        (is_bottomless & ~seen.is_apart, Status.UNBOUNDED),
    )


def last_multipliers(
    model: Model, now: Iterate, seen: Findings, direction: Direction, is_held: Array
) -> Array:
    """Give the best estimate, with exactly 0 for each constraint that is not on a side."""
    sides, (unknowns, multipliers, duals) = model.sides, now.position
    stiffness = duals / sides.distances(unknowns) * (model.lengths**2 / now.scales.height)[None, :]
    is_active = is_held | ((now.barrier > 0) & jnp.any(sides.exist & (stiffness > 1), axis=0))
    multipliers += where(seen.is_settled & ~now.wants_curvature, direction.turn, 0)
    return where(is_active[model.problem.size :], multipliers, 0)
