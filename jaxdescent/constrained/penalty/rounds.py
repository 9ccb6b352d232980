"""Rounds of an ordinary method, each within one orthant and with one penalty."""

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

_FIRST_LEG = 250
"""Steps after which a solve is cut short, since it may be labouring at the wrong problem. It
grows by a quarter each time, so that a long solve loses little."""


class Leg(NamedTuple):
    """What the next solve is given."""

    penalty: PenaltyState | None
    signs: Array | None
    """Of its orthant."""
    has_crossed: Array
    """Whether that is a new one."""
    most_steps: Array


class SmoothRounds(Rounds):
    def first_own(self, machine: Machine, so_far: Outcome) -> tuple[Leg, Outcome]:
        x, weights, orthant, penalty = so_far.point.x, machine.l1_weights(), None, None
        if weights is not None:
            orthant = Orthant.around(
                x, weights, with_addition(machine.objective, None).evaluate(x).grad, machine.box
            )
        if (dual := so_far.dual) is not None:
            smooth = with_addition(machine.objective, orthant and orthant.term)
            scales = survey(
                smooth, machine.constraints(), x, sizes_of(x), True, dual.scales, jnp.int32(PROBES)
            )
            penalty = PenaltyState.first(dual.multipliers, scales)
            so_far = so_far._replace(
                nfev=jnp.minimum(PROBES + 1, machine.limits.most_evaluations - 1)
            )
        return Leg(
            penalty, orthant and orthant.signs, jnp.array(False), jnp.int32(_FIRST_LEG)
        ), so_far

    def next_solve(self, machine: Machine, x: Array, stage: Stage) -> tuple[Subproblem, Array]:
        leg, weights = stage.own, machine.l1_weights()
        # The carry of a stored run may have other signs than its start.
        orthant = (
            None
            if weights is None
            else Orthant(
                weights,
                where((stage.start == 0) | (weights == 0), leg.signs, jnp.sign(stage.start)),
            )
        )
        inner = Subproblem(machine, stage.so_far, leg.penalty and leg.penalty.penalty, orthant)
        inner.limits = inner.limits._replace(
            maxiter=jnp.minimum(inner.limits.maxiter, leg.most_steps)
        )
        return inner, stage.start

    def restarted(self, machine: Machine, stage: Stage, start: Array) -> Stage:
        penalty = stage.own.penalty
        penalty = PenaltyState.first(0 * penalty.multipliers, penalty.scales)
        return stage._replace(start=start, own=stage.own._replace(penalty=penalty))

    def judge(self, inner: Subproblem, stage: Stage, state: State) -> tuple[Outcome, Stage]:
        ended, leg, whole = inner.own_outcome(state), stage.own, inner.whole
        status, start, penalty, signs = ended.status, ended.point.x, leg.penalty, leg.signs
        is_cut_short = (status == int(Status.MAXITER)) & (
            stage.so_far.nit + ended.nit < whole.limits.most_steps
        )
        is_final, crosses = _is_final(ended) & ~is_cut_short, jnp.array(False)
        verdict = where(is_cut_short, int(Status.RUNNING), status)
        if inner.orthant is not None:
            signs, crosses = _at_the_walls(inner, leg, state)
        if penalty is not None:
            # In a batch this is also called for runs that have not ended.
            budget = where(
                is_final | state.is_running, 0, inner.limits.most_evaluations - ended.nfev
            )
            typical = where(stage.origin != 0, sizes_of(stage.origin), sizes_of(start))
            ended, penalty, is_lost = conclude(inner, penalty, state, typical, budget, crosses)
            verdict, start = ended.status, where(is_lost, stage.start, start)
        status = first_true((is_final, status), (~crosses, verdict))
        most_steps = leg.most_steps + where(is_cut_short, leg.most_steps // 4, 0)
        onward = stage._replace(start=start, own=Leg(penalty, signs, crosses, most_steps))
        return ended._replace(status=status), onward


def _at_the_walls(inner: Any, leg: Leg, state: State) -> tuple[Array, Array]:
    """Give the signs of the next orthant, and whether any variable gains by going there."""
    (x, value, grad, *_), orthant = Outcome.of(state).point, inner.orthant
    heeded = orthant
    if inner.penalty is not None:
        heeded = orthant._replace(weights=inner.penalty.heeded(orthant.weights))
    grad -= heeded.slopes
    facing = Orthant.around(x, orthant.weights, grad, inner.whole.box)
    # A crossing that gained nothing was called for by round-off.
    has_gained = ~leg.has_crossed | (value < state.progress.first_value)
    crosses = jnp.any(heeded.crossings(facing, grad)) & has_gained
    return facing.signs, crosses & (state.status != int(Status.UNBOUNDED))


def _is_final(ended: Outcome) -> Array:
    """Say whether a solve ended for a reason that another would not mend."""
    reasons = Status.MAXITER, Status.MAXFEV, Status.CALLBACK, Status.INVALID_BOUNDS
    never_began = (ended.status == int(Status.NON_FINITE)) & (ended.nfev == 1)
    return never_began | jnp.any(jnp.stack([ended.status == int(reason) for reason in reasons]))
