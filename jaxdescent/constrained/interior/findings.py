"""These functions say what a model and its step show of an iterate, and whether it is the last."""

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
    """This is the round-off of the merit."""
    is_feasible: Array
    """Each c − s is within round-off, or within `ctol`."""
    is_infeasible: Array
    """The infeasibility is above √ε, and so surely no noise. An iterate may be neither."""
    is_inconsistent: Array
    """The linearised constraints conflict."""
    is_stationary: Array
    """Nothing is left to gain at this barrier."""
    is_settled: Array
    """The barrier is too low to matter as well."""
    is_minimum: Array
    """More steps could not improve x, if the curvature agrees."""
    is_stuck: Array


def examine(
    model: Model,
    now: Iterate,
    direction: Direction,
    barrier_grad: Array,
    has_failed: Array,
    ctol: Any,
) -> tuple[Iterate, Findings]:
    """Give the iterate with its progress recorded, and the findings."""
    sides, eps, residual = model.sides, model.eps, now.primal_residual
    unknowns, multipliers, duals = now.position
    excess = norm(jnp.maximum(abs(residual) - model.resolution, 0) / now.scales.sizes)
    remains = norm(direction.residual_left / now.scales.sizes)
    is_inconsistent = ~now.is_restoring & (remains > thresholds.INCONSISTENT * excess + ULPS * eps)
    is_feasible, is_infeasible, rounding = excess == 0, excess > eps**0.5, eps * model.magnitude
    is_allowed = ~is_infeasible & ~is_inconsistent
    if ctol is not None:
        is_allowed = jnp.max(model.problem.constraints.violations(now.values)) <= ctol
        is_feasible = is_allowed & (largest(residual) <= ctol)
        is_infeasible &= ~is_allowed
        rounding += where(is_allowed, dot(abs(multipliers), abs(residual)), 0)

    # Where the objective is level the multipliers are 0, and have no round-off to stop at.
    is_level = jnp.all(model.grad == 0) & ~now.is_restoring & (now.barrier == 0)
    gain = where(is_level | (direction.coordinate_gains == 0), 0, direction.decrement)
    gain = jnp.maximum(gain, where(is_level, 0, direction.coordinate_gains))
    # A step that has overflowed proves nothing.
    gain = where(jnp.isnan(direction.decrement), jnp.inf, gain)
    error = direction.decrement + where(now.is_restoring, 0, now.scales.height * excess**2)
    is_active_set, last = (now.barrier == 0) & jnp.any(sides.exist), now.progress
    is_better = ~has_failed & ((error < last.error / 2) | (last.has_gained & ~is_active_set))
    setbacks = where(is_better, 0, last.setbacks + 1)
    noted = now.with_progress(error=jnp.minimum(error, last.error), setbacks=setbacks)
    now = select(now.wants_curvature, now, noted)

    # Curvature that fades as a variable leaves its bound, as that of x·log x does, hides the gain.
    distances = sides.distances(unknowns)
    has_slope = abs(barrier_grad) > eps**0.25 * model.grad_terms
    stays = ~jnp.any((sides.inwards(direction.change) > distances) & has_slope[None, :])
    complementarity = jnp.sum(where(sides.exist & (now.barrier > 0), duals * distances, 0))
    left = gain + complementarity
    negligible = eps * model.merit_magnitude + (0 if ctol is None else rounding)
    is_stationary = (gain <= negligible) & stays & (is_feasible | now.is_restoring)
    is_settled = is_stationary & (left <= 2 * negligible)
    # Only half of the digits of x show in the merit. One more step gives the rest.
    is_polished = last.is_settled | ((left <= eps**0.5 * negligible) & ~model.is_fresh)
    is_in_noise = (left <= ULPS * (rounding + now.noise)) & (complementarity <= negligible)
    is_in_noise &= stays & (is_allowed | now.is_restoring)
    is_minimum = (is_settled & is_polished) | (is_in_noise & (setbacks >= thresholds.PATIENCE - 1))
    return now, Findings(
        rounding=rounding,
        is_feasible=is_feasible,
        is_infeasible=is_infeasible,
        is_inconsistent=is_inconsistent,
        is_stationary=is_stationary,
        is_settled=is_settled,
        is_minimum=is_minimum,
        is_stuck=setbacks >= thresholds.MOST_SETBACKS,
    )


def verdict(
    model: Model, now: Iterate, seen: Findings, barrier_grad: Array, limits: Limits
) -> Array:
    """Give the status of an iterate that has no negative curvature to follow, or RUNNING."""
    constraints, progress, value = model.problem.constraints, now.progress, model.value
    # The user's tolerances mean little until the active set is known.
    is_near = seen.is_feasible & (now.barrier == 0) & ~now.is_restoring & ~model.is_fresh
    far = horizon(value)
    is_unbounded = ((value < 0) & (largest(now.peaks) > far)) | (value < -(far**2))
    if_restoring = where(
        seen.is_infeasible, int(Status.INFEASIBLE), jnp.int32(Status.PRECISION_LIMIT)
    )
    meets_gtol = limits.meets_gtol(norm(barrier_grad, limits.gtol_norm))
    return first_true(
        # Sides that are traced could not be refused before the run.
        (jnp.any(constraints.lower > constraints.upper), Status.INFEASIBLE),
        (seen.is_minimum & now.is_restoring, if_restoring),
        ((is_near | seen.is_minimum) & meets_gtol, Status.CONVERGED_GTOL),
        (seen.is_minimum, Status.CONVERGED if limits.has_default_test else Status.PRECISION_LIMIT),
        (is_near & limits.meets_ftol(value, value + progress.value_change), Status.CONVERGED_FTOL),
        (is_near & limits.meets_xtol(progress.x_change[None]), Status.CONVERGED_XTOL),
        (is_unbounded & ~seen.is_infeasible, Status.UNBOUNDED),
    )


def last_multipliers(
    model: Model, now: Iterate, seen: Findings, direction: Direction, is_held: Array
) -> Array:
    """Give the best multipliers, with exactly 0 for each constraint that is not on a side."""
    sides = model.sides
    unknowns, multipliers, duals = now.position
    units = model.lengths**2 / now.scales.height
    sigma = duals / sides.distances(unknowns) * units[None, :]
    is_active = is_held | ((now.barrier > 0) & jnp.any(sides.exist & (sigma > 1), axis=0))
    multipliers += where(seen.is_settled & ~now.wants_curvature, direction.multiplier_step, 0)
    return where(is_active[model.problem.size :], multipliers, 0)
