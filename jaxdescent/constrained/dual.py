"""What a solve's end says of the constrained problem: whether it is solved, or how to go on.

A minimum of the augmented Lagrangian is a lower bound on the objective at all feasible points
nearby. So a run has converged once a feasible point is no higher than that, to within round-off.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, largest, select, where
from jaxdescent.constrained.course import FIRST_WEIGHT, Course, Visited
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


class Solve(NamedTuple):
    """One that has ended."""

    start: Array
    state: State
    is_cornered: Array
    """Whether the walls of its orthant have held it."""

    @property
    def end(self) -> Point:
        return Outcome.of(self.state).point

    def ended_as(self, status: Status) -> Array:
        return self.state.status == int(status)

    @property
    def has_converged(self) -> Array:
        """A plateau counts, since it may be gone once other constraints are active."""
        return is_success(self.state.status) | self.ended_as(Status.PLATEAU)

    @property
    def is_whole(self) -> Array:
        """Whether it was not cut short."""
        return ~self.ended_as(Status.MAXITER)


class Findings(NamedTuple):
    """What polishing and a survey show of a solve's end."""

    polished: Polished
    point: Point
    """Of the objective there."""
    scales: Scales
    typical: Array
    is_plain: Array
    """Whether a violation is in the first half of its constraint's digits."""
    nfev: Array


def examine(
    objective: Objective, limited: Limited, course: Course, solve: Solve, budget: Array
) -> Findings:
    """`objective` has no penalty in it, and `budget` is in evaluations."""
    x, scales, eps, metric = solve.end.x, course.scales, objective.eps, solve.state.scales
    metric = scales.lengths**2 / scales.height if metric is None else metric
    steps = where(solve.is_whole, MOST_STEPS, jnp.int32(_PERSISTENCE * MOST_STEPS))
    # With no objective there are no multipliers to refine, and one step only measures round-off.
    steps = where(solve.ended_as(Status.UNBOUNDED), 0, where(course.is_restoring, 1, steps))
    most = jnp.minimum(steps, budget)
    found, steps = polish(
        objective, limited, course.penalty, x, scales, course.first_sizes, metric, most
    )

    typical = where(course.typical > 0, course.typical, sizes_of(found.x))
    probes = where(budget - steps < PROBES, 0, jnp.int32(PROBES))
    scales = survey(objective, limited, found.x, typical, False, scales, probes)
    is_plain = largest(limited.violations(found.values) / scales.sizes) > eps**0.5
    # The steps judged this by the last survey, which may have had to guess.
    found = found._replace(is_feasible=found.is_feasible & ~is_plain)
    point = objective.evaluate(found.x)
    point = point._replace(value=point.value.astype(x.dtype))
    return Findings(found, point, scales, typical, is_plain, steps + probes)


def conclusion(
    limited: Limited, course: Course, solve: Solve, seen: Findings, ctol: Any, eps: float
) -> Array:
    """The run's status."""
    found, status = seen.polished, solve.state.status
    is_settled = found.is_feasible & _has_no_gap(solve, seen, eps)
    is_allowed: Any = True
    if ctol is not None:
        gaps = course.penalty.gaps(limited, limited.values(solve.end.x))[0]
        is_allowed = jnp.max(limited.violations(found.values)) <= ctol
        is_settled |= is_allowed & solve.has_converged & (largest(gaps) <= ctol)
    is_blind = _is_too_stiff(course, seen, eps)
    is_settled &= ~(is_blind & course.may_soften)
    is_allowed &= ~is_blind
    failure = where(solve.has_converged, int(Status.PRECISION_LIMIT), status)
    has_given_up = (
        course.is_last_search & solve.is_whole & _is_apart(limited, solve, seen, ctol, eps)
    )
    is_least = solve.has_converged | solve.ended_as(Status.PRECISION_LIMIT)
    return first_true(
        # Sides that are traced could not be refused before the run.
        (jnp.any(limited.lower > limited.upper), Status.INFEASIBLE),
        (solve.ended_as(Status.UNBOUNDED) & ~seen.is_plain, status),
        (is_settled & solve.is_whole & ~course.is_restoring, where(is_allowed, status, failure)),
        (has_given_up, where(is_least, int(Status.INFEASIBLE), status)),
        (solve.is_whole & ~course.is_restoring & (largest(course.weights) > eps**-2), failure),
    )


def next_course(
    limited: Limited, course: Course, solve: Solve, seen: Findings, ctol: Any, eps: float
) -> tuple[Course, Array]:
    """And the next solve's start."""
    found, values = seen.polished, limited.values(solve.end.x)
    gaps = course.penalty.gaps(limited, values)[0]
    onward = course.after(gaps, found.multipliers, seen.scales, ~solve.is_cornered, solve.is_whole)
    # The solve that is to confirm a point needs a penalty stiff enough to stay there.
    least = where(found.is_feasible & (found.compliance < jnp.inf), found.compliance, 0)
    onward = onward._replace(weights=jnp.maximum(onward.weights, least * course.weights))
    is_over = solve.is_whole & ~solve.is_cornered
    searched = course.after_search(_is_apart(limited, solve, seen, ctol, eps), is_over)
    softens = _is_too_stiff(course, seen, eps) & course.may_soften
    onward = select(softens, course.softened(seen.scales), onward)
    onward = select(course.is_restoring, searched, onward)

    here = Visited(found.x, seen.point.value, found.values)
    onward = onward._replace(typical=seen.typical, is_feasible=found.is_feasible)
    onward = onward.visiting(limited, here)
    start = where(onward.turns_back_after(course), course.origin, onward.start(limited, here, eps))
    again = course.again(gaps)
    is_lost = _is_lost(limited, course, again, solve, values, found) & ~course.is_restoring
    return select(is_lost, (again, solve.start), (onward, start))


def _has_no_gap(solve: Solve, seen: Findings, eps: float) -> Array:
    """Whether the objective at the polished point is the solve's minimum, but for round-off."""
    point, found = seen.point, seen.polished
    sensitivity = dot(where(abs(point.grad) < jnp.inf, abs(point.grad), 0), abs(point.x))
    rounding = eps * (abs(point.value) + sensitivity) + eps**2 * seen.scales.height
    rounding += dot(abs(found.multipliers), found.resolution) + solve.state.progress.noise
    return abs(point.value - solve.end.value) <= CLEAR * rounding


def _is_too_stiff(course: Course, seen: Findings, eps: float) -> Array:
    """Whether, at a feasible point, the penalty on round-off alone hides the objective's changes.

    A solve then stops anywhere along a curved constraint, and its value bounds nothing.
    """
    found = seen.polished
    is_active = (found.multipliers != 0) | (course.multipliers != 0)
    cost = jnp.sum(where(is_active, course.penalty.roots * found.resolution, 0) ** 2) / 2
    visible = eps * (abs(seen.point.value) + seen.scales.height)
    return found.is_feasible & (cost > visible) & (largest(course.weights) > FIRST_WEIGHT)


def _is_apart(limited: Limited, solve: Solve, seen: Findings, ctol: Any, eps: float) -> Array:
    """Whether a search for a feasible point has surely missed. One that has failed shows less."""
    violations = limited.violations(seen.polished.values)
    is_clear = jnp.any(violations * eps**0.25 > shared(seen.polished.resolution, seen.scales.sizes))
    is_apart = seen.is_plain | (is_clear & solve.has_converged)
    return is_apart if ctol is None else is_apart & (jnp.max(violations) > ctol)


def _is_lost(
    limited: Limited, course: Course, again: Course, solve: Solve, values: Array, found: Polished
) -> Array:
    """Whether the penalty was too weak to hold a solve, so that its end is of no use."""
    # In these units no violation was above 1 at the start.
    is_far = largest(limited.violations(values) / course.scales.sizes) > 1
    # A long solve may have left a polished point for one that a stiffer penalty rules out.
    weak, stiff = (c.penalty.value(c.penalty.gaps(limited, values)[0]) for c in (course, again))
    is_ruled_out = solve.end.value + (stiff - weak) > solve.state.progress.first_value
    has_strayed = course.is_feasible & ~solve.is_whole & ~found.is_feasible & is_ruled_out
    return solve.ended_as(Status.UNBOUNDED) | is_far | has_strayed
