"""What a solve's end says of the constrained problem: whether it is solved, or how to go on.

A minimum of the augmented Lagrangian is a lower bound on the objective at all feasible points
nearby. So a run has converged once a feasible point is no higher than that, to within round-off.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, largest, select, where
from jaxdescent.constrained.course import Course, Visited
from jaxdescent.constrained.limited import Limited
from jaxdescent.constrained.polish import MOST_STEPS, Polished, polish, shared
from jaxdescent.constrained.survey import PROBES, sizes_of, survey
from jaxdescent.curvature.hessian import CLEAR
from jaxdescent.machine.outcome import Outcome, Scales
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import first_true
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.status import Status, is_success

_PERSISTENCE = 4
"""Where a solve is so slow that it is cut short, Newton gets this many times the steps."""


class Update(NamedTuple):
    course: Course
    start: Array
    """Of the next solve."""
    found: Polished
    status: Array
    nfev: Array


def update(
    objective: Objective,
    limited: Limited,
    course: Course,
    start: Array,
    state: State,
    ctol: Any,
    budget: Array,
    is_cornered: Any,
) -> Update:
    """After the solve from `start` that has ended in `state`. `objective` has no penalty in it.

    `budget` is in evaluations. A solve `is_cornered` if the walls of its orthant have held it.
    """
    ended, eps, penalty = Outcome.of(state), objective.eps, course.penalty
    x, status, is_restoring = ended.point.x, ended.status, course.is_restoring
    has_run_away, is_whole = status == int(Status.UNBOUNDED), status != int(Status.MAXITER)
    values = limited.values(x)
    gaps, violations = penalty.gaps(limited, values)[0], limited.violations(values)

    scales = course.scales
    metric = scales.lengths**2 / scales.height if state.scales is None else state.scales
    # With no objective there are no multipliers to refine, and one step only measures round-off.
    steps = where(is_whole, MOST_STEPS, jnp.int32(_PERSISTENCE * MOST_STEPS))
    steps = jnp.minimum(where(has_run_away, 0, where(is_restoring, 1, steps)), budget)
    found, steps = polish(objective, limited, penalty, x, scales, metric, steps)

    typical = where(course.typical > 0, course.typical, sizes_of(found.x))
    has_stayed = course.is_feasible & (largest((x - start) / scales.lengths) < eps**0.25)
    probes = where(has_stayed | (budget - steps < PROBES), 0, jnp.int32(PROBES))
    scales = survey(objective, limited, found.x, typical, False, scales, probes)
    # The steps judged this by the last survey, which may have had to guess.
    is_plain = largest(limited.violations(found.values) / scales.sizes) > eps**0.5
    found = found._replace(is_feasible=found.is_feasible & ~is_plain)
    point = objective.evaluate(found.x)
    here = Visited(found.x, point.value.astype(x.dtype), found.values)

    onward = course.after(gaps, found.multipliers, scales, ~is_cornered, is_whole)
    onward = select(
        is_restoring, course.afresh(where(is_whole & ~is_cornered, 0, course.stalls)), onward
    )
    onward = onward._replace(typical=typical, is_feasible=found.is_feasible).visiting(limited, here)
    # The solve that is to confirm a point needs a penalty stiff enough to stay there.
    is_weak = found.is_feasible & (found.compliance > 1) & (found.compliance < jnp.inf)
    least = where(is_weak, found.compliance, 0) * course.weights
    onward = onward._replace(weights=jnp.maximum(onward.weights, least))
    # In these units no violation was above 1 at the start.
    is_lost = has_run_away | (largest(violations / course.scales.sizes) > 1)
    # So is a long solve that has left a polished point, for one that a stiffer penalty rules out.
    again = course.again(gaps)
    stiffer = again.penalty.value(again.penalty.gaps(limited, values)[0]) - penalty.value(gaps)
    is_ruled_out = ended.point.value + stiffer > state.progress.first_value
    is_lost |= course.is_feasible & ~is_whole & ~found.is_feasible & is_ruled_out
    is_lost &= ~is_restoring
    after = select(is_lost, (again, start), (onward, onward.start(limited, here, eps)))

    is_settled = found.is_feasible & _has_no_gap(point, found, state, scales, eps)
    is_allowed: Any = True
    if ctol is not None:
        is_allowed = jnp.max(limited.violations(found.values)) <= ctol
        is_settled |= is_allowed & is_success(status) & (largest(gaps) <= ctol)
    is_settled &= is_whole & ~is_restoring
    # A search for a feasible point that has failed shows less than one that has converged.
    is_apart = jnp.any(violations * eps**0.25 > shared(found.resolution, scales)) & (
        ctol is None or ~is_allowed
    )
    is_infeasible = (is_apart & is_success(status)) | (
        is_plain & (status == int(Status.PRECISION_LIMIT))
    )
    failure = where(is_success(status), int(Status.PRECISION_LIMIT), status)
    verdict = first_true(
        (has_run_away & ~is_plain, status),
        (is_settled, where(is_allowed, status, failure)),
        (is_restoring & is_infeasible, Status.INFEASIBLE),
        (is_restoring & is_whole & is_plain, failure),
        (is_whole & (largest(after[0].weights) > eps**-2), failure),
    )
    return Update(*after, found, verdict, probes + steps)


def _has_no_gap(point: Point, found: Polished, state: State, scales: Scales, eps: float) -> Array:
    """Whether the objective at the feasible `point` is the solve's minimum, but for round-off."""
    sensitivity = dot(where(abs(point.grad) < jnp.inf, abs(point.grad), 0), abs(point.x))
    rounding = eps * (abs(point.value) + sensitivity) + eps**2 * scales.height
    rounding += dot(abs(found.multipliers), found.resolution) + state.progress.noise
    return abs(point.value - Outcome.of(state).point.value) <= CLEAR * rounding
