"""Each of these rounds runs an ordinary method within one orthant and with one penalty."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.penalty.multipliers import PenaltyState, conclude
from jaxdescent.constrained.penalty.orthant import Orthant
from jaxdescent.constrained.penalty.subproblem import Subproblem, with_addition
from jaxdescent.constrained.penalty.survey import PROBES, sizes_of, survey
from jaxdescent.constrained.rounds import Rounds, Stage
from jaxdescent.linear.vectors import where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import first_true
from jaxdescent.status import Status

_FIRST_MOST_STEPS = 250
"""A solve is cut short after so many steps, since its λ, ρ or orthant may be wrong. The limit
grows by a quarter each time, so that a long solve loses little."""


class RoundInputs(NamedTuple):
    """This is what the next solve is given."""

    penalty: PenaltyState | None
    signs: Array | None
    """These are the signs of its orthant."""
    has_crossed: Array
    """That orthant is a new one."""
    most_steps: Array


class SmoothRounds(Rounds):
    def first_own(self, machine: Machine, so_far: Outcome) -> tuple[RoundInputs, Outcome]:
        x, weights, orthant, penalty = so_far.point.x, machine.l1_weights(), None, None
        if weights is not None:
            grad = with_addition(machine.objective, None).evaluate(x).grad
            orthant = Orthant.around(x, weights, grad, machine.box)
        if (dual := so_far.dual) is not None:
            smooth = with_addition(machine.objective, orthant and orthant.term)
            constraints, probes = machine.constraints(), jnp.int32(PROBES)
            scales = survey(smooth, constraints, x, sizes_of(x), True, dual.scales, probes)
            penalty = PenaltyState.first(dual.multipliers, scales)
            nfev = jnp.minimum(PROBES + 1, machine.limits.most_evaluations - 1)
            so_far = so_far._replace(nfev=nfev)
        signs = orthant and orthant.signs
        return RoundInputs(penalty, signs, jnp.array(False), jnp.int32(_FIRST_MOST_STEPS)), so_far

    def next_solve(self, machine: Machine, x: Array, stage: Stage) -> tuple[Subproblem, Array]:
        inputs, weights, orthant = stage.own, machine.l1_weights(), None
        if weights is not None:
            # The carry of a stored run may have other signs than its start.
            signs = where((stage.start == 0) | (weights == 0), inputs.signs, jnp.sign(stage.start))
            orthant = Orthant(weights, signs)
        inner = Subproblem(
            machine, stage.so_far, inputs.penalty and inputs.penalty.penalty, orthant
        )
        maxiter = jnp.minimum(inner.limits.maxiter, inputs.most_steps)
        inner.limits = inner.limits._replace(maxiter=maxiter)
        return inner, stage.start

    def restarted(self, machine: Machine, stage: Stage, start: Array) -> Stage:
        penalty = stage.own.penalty
        penalty = PenaltyState.first(0 * penalty.multipliers, penalty.scales)
        return stage._replace(start=start, own=stage.own._replace(penalty=penalty))

    def judge(self, inner: Subproblem, stage: Stage, state: State) -> tuple[Outcome, Stage]:
        ended, inputs, whole = inner.own_outcome(state), stage.own, inner.whole
        status, start, penalty, signs = ended.status, ended.point.x, inputs.penalty, inputs.signs
        has_steps_left = stage.so_far.nit + ended.nit < whole.limits.most_steps
        is_cut_short = (status == int(Status.MAXITER)) & has_steps_left
        is_final, crosses = _is_final(ended) & ~is_cut_short, jnp.array(False)
        verdict = where(is_cut_short, int(Status.RUNNING), status)
        if inner.orthant is not None:
            signs, crosses = _next_orthant(inner, inputs, state)
        if penalty is not None:
            # In a batch this is also called for runs that have not ended.
            budget = inner.limits.most_evaluations - ended.nfev
            budget = where(is_final | state.is_running, 0, budget)
            typical = where(stage.origin != 0, sizes_of(stage.origin), sizes_of(start))
            ended, penalty, has_diverged = conclude(inner, penalty, state, typical, budget, crosses)
            verdict, start = ended.status, where(has_diverged, stage.start, start)
        status = first_true((is_final, status), (~crosses, verdict))
        most_steps = inputs.most_steps + where(is_cut_short, inputs.most_steps // 4, 0)
        onward = stage._replace(start=start, own=RoundInputs(penalty, signs, crosses, most_steps))
        return ended._replace(status=status), onward


def _next_orthant(inner: Any, inputs: RoundInputs, state: State) -> tuple[Array, Array]:
    """Give the signs of the next orthant, and whether any variable gains by going there."""
    x, value, grad, *_ = Outcome.of(state).point
    orthant = effective = inner.orthant
    if inner.penalty is not None:
        effective = orthant._replace(weights=inner.penalty.unless_restoring(orthant.weights))
    grad -= effective.slopes
    downhill = Orthant.around(x, orthant.weights, grad, inner.whole.box)
    # A crossing that gained nothing was called for by round-off.
    has_gained = ~inputs.has_crossed | (value < state.progress.first_value)
    crosses = jnp.any(effective.crossings(downhill, grad)) & has_gained
    return downhill.signs, crosses & (state.status != int(Status.UNBOUNDED))


def _is_final(ended: Outcome) -> Array:
    """Say whether a solve ended for a reason that another would not mend."""
    reasons = Status.MAXITER, Status.MAXFEV, Status.CALLBACK, Status.INVALID_BOUNDS
    never_began = (ended.status == int(Status.NON_FINITE)) & (ended.nfev == 1)
    return never_began | jnp.any(jnp.stack([ended.status == int(reason) for reason in reasons]))
