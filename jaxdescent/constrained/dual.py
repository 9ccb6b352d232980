"""What becomes of the multipliers and the penalty when a solve ends, and whether to go on.

A minimum of the augmented Lagrangian is a lower bound on the objective at all feasible points
nearby. So a run has converged once a feasible point is no higher than that, to within round-off.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, largest, norm, select, where
from jaxdescent.constrained.limited import Limited
from jaxdescent.constrained.polish import MOST_STEPS, Polished, polish
from jaxdescent.constrained.subproblem import Penalty, penalised, with_additions
from jaxdescent.constrained.survey import PROBES, survey
from jaxdescent.curvature.hessian import CLEAR
from jaxdescent.machine.outcome import Outcome, Scales
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import first_true
from jaxdescent.problem.objective import Objective
from jaxdescent.status import Status, is_success

_FIRST_WEIGHT = 10.0
"""ρ, in the units of a survey: a violation costs ten times what the objective could gain."""
_SLOW, _STUCK = 0.25, 0.9
"""ρ grows tenfold unless ‖z‖ falls to the first share. A solve leaves about 1/(1 + ρs) of it for
some s, so above the second share even a hundredfold ρ is not too much."""
_LAGGING = 0.01
"""ρ grows for the constraints whose z is at least this share of the largest."""
_OVERWHELMING = 1e6
"""A penalty this many times the objective's variation would have found any feasible point."""
_MOST_STALLS = 3
"""Solves in a row that leave the violation as it was, with ρ a million times larger by the end."""


class Course(NamedTuple):
    """How a run stands with its constraints, between two solves."""

    multipliers: Array
    weights: Array
    """ρ in the units of `scales`."""
    scales: Scales
    typical: Array
    """The first size other than 0 that each variable has had."""
    gaps: Array
    """z at the end of the last solve, or infinity."""
    refuge: Array
    refuge_violations: Array
    """The most nearly feasible point so far."""
    is_feasible: Array
    """Whether the next solve starts on the constraints, and so only has to confirm its start."""
    stalls: Array

    @classmethod
    def first(cls, objective: Objective, limited: Limited, x: Array) -> "Course":
        violations, none = limited.violations(limited.values(x)), jnp.int32(0)
        ones = jnp.ones_like(violations)
        guess = Scales(jnp.ones_like(x), ones, jnp.ones((), x.dtype))
        scales = survey(objective, limited, x, abs(x), guess, none + PROBES)
        weights, gaps = _FIRST_WEIGHT * ones, jnp.inf * ones
        return cls(0 * ones, weights, scales, abs(x), gaps, x, violations, none > 0, none)

    @property
    def penalty(self) -> Penalty:
        roots = jnp.sqrt(self.weights) * (jnp.sqrt(self.scales.height) / self.scales.sizes)
        return Penalty(self.multipliers, roots)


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
    x, status = ended.point.x, ended.status
    values = limited.values(x)
    gaps, violations = penalty.gaps(limited, values)[0], limited.violations(values)
    has_run_away = status == int(Status.UNBOUNDED)
    # No violation at the start is above 1 in these units.
    is_lost = has_run_away | (largest(violations / course.scales.sizes) > 1)

    typical = where(course.typical > 0, course.typical, abs(x))
    is_near = course.is_feasible & (largest((x - start) / course.scales.lengths) < eps**0.25)
    probes = where(is_near | (budget <= PROBES), 0, jnp.int32(PROBES))
    scales = survey(objective, limited, x, typical, course.scales, probes)
    metric = scales.lengths**2 / scales.height if state.scales is None else state.scales
    steps = where(has_run_away, 0, jnp.minimum(budget - probes, MOST_STEPS))
    found, steps = polish(objective, limited, penalty, x, scales, metric, steps)
    is_lost &= ~found.is_feasible

    is_settled = found.is_feasible & _is_as_low(objective, limited, penalty, state, found, scales)
    is_allowed: Any = True
    if ctol is not None:
        is_allowed = jnp.max(limited.violations(found.values)) <= ctol
        is_settled |= is_allowed & is_success(status) & (largest(gaps) <= ctol)

    size, last = (norm(penalty.roots * z) for z in (gaps, course.gaps))
    is_judged = jnp.all(course.gaps < jnp.inf) & (status != int(Status.MAXITER)) & ~is_cornered
    is_slow, is_stuck = (is_judged & (size > share * last) for share in (_SLOW, _STUCK))
    stalls = where(is_stuck & ~is_lost, course.stalls + 1, 0)
    shares = abs(penalty.roots * gaps)
    growth = where(is_stuck | is_lost, 100, where(is_slow, 10, jnp.ones_like(size)))
    weights = course.weights * where(shares < _LAGGING * largest(shares), 1, growth)

    # A weak penalty can lead to where the violation has a minimum of its own.
    violations = limited.violations(found.values)
    here, there = (norm(penalty.roots * v) for v in (violations, course.refuge_violations))
    is_trapped = (stalls >= _MOST_STALLS) & (there < here / 2) & ~found.is_feasible
    refuge = select(here < there, (found.x, violations), (course.refuge, course.refuge_violations))
    onward = Course(
        found.multipliers,
        weights,
        select(is_slow, course.scales, scales),  # New units must not undo a rise in ρ.
        typical,
        gaps,
        *refuge,
        found.is_feasible,
        stalls,
    )
    again = course._replace(weights=weights, gaps=jnp.full_like(gaps, jnp.inf), stalls=0 * stalls)
    afresh = again._replace(multipliers=jnp.zeros_like(gaps))
    after = select(is_trapped, (afresh, course.refuge), (onward, found.x))
    after = select(is_lost, (again, start), after)

    is_apart = jnp.any(violations > CLEAR * found.resolution) & ~is_trapped
    is_hopeless = (stalls >= _MOST_STALLS) & (size**2 > _OVERWHELMING * scales.height)
    is_spent = largest(weights) > eps**-2
    verdict = first_true(
        (has_run_away & (largest(limited.violations(values) / scales.sizes) <= eps**0.5), status),
        (is_settled & is_success(status) & jnp.logical_not(is_allowed), Status.PRECISION_LIMIT),
        (is_settled & (status != int(Status.MAXITER)), status),
        ((is_hopeless | (is_spent & is_stuck)) & is_apart & ~is_lost, Status.INFEASIBLE),
        (is_spent, where(is_success(status), int(Status.PRECISION_LIMIT), status)),
    )
    return Update(*after, found, verdict, probes + steps)


def _is_as_low(
    objective: Objective,
    limited: Limited,
    penalty: Penalty,
    state: State,
    found: Polished,
    scales: Scales,
) -> Array:
    """Whether the duality gap between a solve's end and the feasible point `found` is round-off."""
    ended, eps = Outcome.of(state).point, objective.eps
    point = objective.evaluate(found.x)
    gaps, is_active = penalty.gaps(limited, found.values)
    # The active constraints' share is their violation's worth, which is taken to be nothing.
    gap = point.value + penalty.value(where(is_active, gaps, 0)) - ended.value
    sensitivity = dot(where(abs(point.grad) < jnp.inf, abs(point.grad), 0), abs(found.x))
    rounding = eps * (abs(point.value) + sensitivity) + eps**2 * scales.height
    rounding += dot(abs(found.multipliers), found.resolution) + state.progress.noise
    is_on_sides = jnp.all(~is_active | (abs(gaps) <= found.resolution))
    return (gap <= CLEAR * rounding) & (
        is_on_sides | (point.value - ended.value <= CLEAR * rounding)
    )
