"""The method of multipliers serves a named method, or a problem with no factor or no Hessian.

A minimum of the augmented Lagrangian is a lower bound on the objective at all feasible points
nearby. So a run has converged once the nearest feasible point is no higher, but for round-off.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.constrained.penalty.subproblem import Penalty, Subproblem, with_addition
from jaxdescent.constrained.penalty.survey import PROBES, survey
from jaxdescent.linear.singular import conjugate_residuals
from jaxdescent.linear.vectors import dot, largest, norm, ratio, scattered, select, where
from jaxdescent.machine.outcome import Dual, Outcome, Scales
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import first_true
from jaxdescent.machine.thresholds import CLEAR, ULPS
from jaxdescent.status import Status, is_success
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

FIRST_WEIGHT = 100.0
"""With this ρ, in the units of a survey, a violation costs far more than one variable gains."""
_SLOW, _STUCK = 0.25, 0.9
"""ρ grows tenfold unless ‖z‖ falls to the first share. A solve leaves about 1/(1 + ρs) of it for
some s, so above the second share even a hundredfold ρ is not too much."""
_MOST_STALLS = 2
"""If ‖z‖ is stuck again under that hundredfold ρ, there may be no feasible point."""
_PROJECTIONS = 3
"""So many Gauss-Newton steps lead onto the constraints. Each about doubles the right digits."""


class PenaltyState(NamedTuple):
    multipliers: Array
    weight: Array
    """This is ρ in the units of `scales`."""
    scales: Scales
    gaps: Array
    """This is z after the last solve, or infinity if the next is not to be compared with it."""
    stalls: Array
    """So many solves in a row have left ‖z‖ as it was."""

    @classmethod
    def first(cls, multipliers: Array, scales: Scales) -> "PenaltyState":
        weight = jnp.full_like(scales.height, FIRST_WEIGHT)
        return cls(multipliers, weight, scales, jnp.full_like(multipliers, jnp.inf), jnp.int32(0))

    @property
    def is_restoring(self) -> Array:
        """Say whether the next solve leaves the objective out, and looks for any feasible point."""
        return self.stalls >= _MOST_STALLS

    @property
    def penalty(self) -> Penalty:
        roots = jnp.sqrt(self.weight) * (jnp.sqrt(self.scales.height) / self.scales.sizes)
        return Penalty(where(self.is_restoring, 0, self.multipliers), roots, self.is_restoring)


class Conclusion(NamedTuple):
    """This is what the end of a solve says of the constrained problem."""

    outcome: Outcome
    """This is the solve's, at the nearest feasible point if it has one. RUNNING means go on."""
    onward: PenaltyState
    has_diverged: Array
    """The penalty was too weak to hold the solve, so that its end is of no use."""


def conclude(
    inner: Subproblem,
    now: PenaltyState,
    state: State,
    typical: Array,
    budget: Array,
    changes_orthant: Any,
) -> Conclusion:
    """Judge a solve that has ended, and update λ and ρ for the next.

    `typical` has a size for each variable, and `budget` is in evaluations. A solve that
    `changes_orthant` was stopped by a bound at 0, and says nothing of the penalty.
    """
    ended, constraints = Outcome.of(state), inner.constraints()
    eps, ctol = inner.objective.eps, inner.options.ctol
    smooth = with_addition(inner.whole.objective, inner.orthant and inner.orthant.term)
    smooth.box, status = inner.box, ended.status
    values = constraints.values(ended.point.x)
    gaps, is_active = now.penalty.gaps(constraints, values)
    multipliers = now.penalty.slopes(gaps, is_active)
    probes = where(budget < PROBES, 0, jnp.int32(PROBES))
    scales = survey(smooth, constraints, ended.point.x, typical, False, now.scales, probes)
    is_infeasible = largest(constraints.violations(values) / scales.sizes) > eps**0.5
    steps = where(norm(gaps / scales.sizes) < eps**0.25, jnp.int32(_PROJECTIONS), 0)
    x, resolution = _projected(inner, ended.point.x, values - gaps, is_active, scales, steps)
    point, violations = inner.users_point(x), constraints.violations(constraints.values(x))

    of_x = dot(where(x == 0, 0, abs(point.grad)), abs(x))
    rounding = eps * (abs(point.value) + of_x + eps * scales.height)
    rounding += dot(abs(multipliers), resolution) + state.progress.noise
    has_converged = is_success(status) | (status == int(Status.PLATEAU))
    is_allowed = jnp.all(violations <= resolution) if ctol is None else jnp.max(violations) <= ctol
    is_level = abs(point.value - ended.point.value) <= CLEAR * rounding
    is_settled = jnp.all(violations <= resolution) & is_level
    if ctol is not None:
        is_infeasible &= ~is_allowed
        is_settled |= is_allowed & has_converged & (largest(gaps) <= ctol)
    is_complete, is_unbounded = status != int(Status.MAXITER), status == int(Status.UNBOUNDED)
    failure = where(has_converged, int(Status.PRECISION_LIMIT), status)
    is_least = has_converged | (status == int(Status.PRECISION_LIMIT))
    if_infeasible = where(is_least, int(Status.INFEASIBLE), status)
    verdict = first_true(
        (jnp.any(constraints.lower > constraints.upper), Status.INFEASIBLE),
        (is_unbounded & ~is_infeasible, status),
        (now.is_restoring & is_complete & is_infeasible, if_infeasible),
        (is_settled & is_complete & ~now.is_restoring, where(is_allowed, status, failure)),
        # Beyond this, the penalty on round-off alone would hide the objective's changes.
        (is_complete & (now.weight > 1 / eps), failure),
    )

    size, last = (norm(now.penalty.roots * z) for z in (gaps, now.gaps))
    is_judged = jnp.all(now.gaps < jnp.inf) & ~changes_orthant
    is_slow = is_judged & (size > _SLOW * last)
    is_stuck = is_judged & is_complete & (size > _STUCK * last)
    weight = now.weight * where(is_stuck, 100, where(is_slow, 10, jnp.ones_like(size)))
    # New units must not undo a rise in ρ.
    next_scales = select(is_slow, now.scales, scales)
    stalls = where(is_stuck & is_infeasible, now.stalls + 1, 0)
    onward = PenaltyState(multipliers, weight, next_scales, gaps, stalls)
    afresh = PenaltyState.first(0 * multipliers, scales)._replace(weight=now.weight)
    onward = select(now.is_restoring, select(is_complete & ~changes_orthant, afresh, now), onward)
    # In these units no violation was above 1 at the start.
    is_far = largest(constraints.violations(values) / now.scales.sizes) > 1
    has_diverged = ~now.is_restoring & (is_unbounded | is_far)
    onward = select(has_diverged, now._replace(weight=100 * now.weight, gaps=afresh.gaps), onward)
    dual = Dual(multipliers, jnp.max(violations), scales, constraints.shapes)
    outcome = ended._replace(point=point, nfev=ended.nfev + probes, status=verdict, dual=dual)
    return Conclusion(outcome, onward, has_diverged)


def _projected(
    inner: Subproblem, x: Array, sides: Array, is_active: Array, scales: Scales, steps: Array
) -> tuple[Array, Array]:
    """Give the nearest point where the active constraints are on their sides, with the variables
    on bounds kept there; and how far round-off may move each constraint.
    """
    constraints, box, eps = inner.constraints(), inner.box, inner.objective.eps
    lengths = scales.lengths
    if box is not None:
        lengths = where((x <= box.lower) | (x >= box.upper), 0, lengths)
    rows = where(is_active, 1 / scales.sizes, 0)

    def project(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x = carry[0]
        values, jvp, vjp = constraints.linearised(x)
        gaps = rows * (values - sides)
        multipliers = conjugate_residuals(
            lambda u: rows * jvp(lengths * (lengths * vjp(rows * u))), ratio(gaps, largest(gaps))
        )
        step = -largest(gaps) * lengths * (lengths * vjp(rows * multipliers))
        # A few products show about how large the terms are that cancel in each constraint.
        directions = x, x * scattered(x, 0), x * scattered(x, 1)
        terms = abs(values) + sum(abs(jvp(direction)) for direction in directions)
        resolution = ULPS / 2 * eps * (where(terms < jnp.inf, terms, 0) + scales.sizes)
        is_short = largest(step / scales.lengths) < eps**0.125
        onward = where(is_short, inner.objective.confine(x + step), x)
        return typed_like((onward, resolution), carry)

    x, resolution = lax.fori_loop(jnp.int32(0), steps, project, fit_to_carry((x, 0 * rows), x))
    if inner.orthant is not None:  # What the constraints leave of a variable may be round-off.
        is_zero = (inner.orthant.weights > 0) & (abs(x) < ULPS * eps * largest(x))
        x = where(is_zero, inner.objective.confine(0 * x), x)
    return x, resolution
