"""Each round is a whole run of the interior point. As a rule the first is the only one."""

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior.machine import InteriorPoint
from jaxdescent.constrained.rounds import Rounds, Stage
from jaxdescent.convergence.hessian import Hessian
from jaxdescent.convergence.plateau import find_plateau
from jaxdescent.linear.vectors import scattered, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import suspects_by
from jaxdescent.machine.thresholds import ULPS
from jaxdescent.status import Status, is_success


class InteriorRounds(Rounds):
    def first_own(self, machine: Machine, so_far: Outcome) -> tuple[None, Outcome]:
        return None, so_far

    def next_solve(self, machine: Machine, x: Array, stage: Stage) -> tuple[InteriorPoint, Array]:
        return InteriorPoint(machine, stage.so_far), stage.start

    def begin(self, machine: Machine, x: Array, carry: Stage) -> State:
        inner, start = self.next_solve(machine, x, carry)
        # The multipliers of a least violation say nothing of a feasible point.
        multipliers = where(carry.restarts > 0, 0, carry.so_far.dual.multipliers)  # type: ignore[union-attr]
        return inner.init_with(start, multipliers)

    def judge(self, inner: InteriorPoint, stage: Stage, state: State) -> tuple[Outcome, Stage]:
        ended = inner.own_outcome(state)
        if stage.so_far.point.factor is not None:
            point = inner.users_point(ended.point.x)
            ended = _unless_on_plateau(inner, ended._replace(point=point))
        return ended, stage._replace(start=ended.point.x)


def _unless_on_plateau(inner: InteriorPoint, ended: Outcome) -> Outcome:
    """Fail a fit if neither its model nor an active constraint determines some variable."""
    x, value, grad, _, factor = ended.point
    constraints, eps = inner.problem.constraints, inner.objective.eps
    multipliers, norms = ended.dual.multipliers, factor.norms  # type: ignore[union-attr]
    is_active = (multipliers != 0) | (constraints.lower == constraints.upper)
    is_free = constraints.evaluate(x, where(is_active, scattered(multipliers, 0), 0))[1] == 0
    is_free &= ~inner.problem.sides.is_fixed[: x.size] & is_success(ended.status)
    if inner.box is not None:
        is_free &= ~inner.box.blocks(x, -grad)
    rounding = eps * (ULPS * abs(value) + jnp.sqrt(abs(value)) * jnp.sum(norms * abs(x)))
    rounding += jnp.sum((eps * norms * x) ** 2) + jnp.finfo(x.dtype).tiny
    suspects = is_free & suspects_by(norms, x, rounding)
    budget = inner.limits.most_evaluations - ended.nfev
    hessian = Hessian(inner.whole.objective, ended.point, 0 * value)
    found = find_plateau(hessian, suspects, norms, rounding, budget)
    return ended._replace(
        status=where(found.is_plateau, int(Status.PLATEAU), ended.status),
        nfev=ended.nfev + found.nfev,
    )
