"""A round is one of the solves of a constrained run. It shows the user the run as a whole."""

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import dot
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.problem.objective import Point


class Round(Machine):
    """A round has what the earlier rounds, `so_far`, have left of the call's budgets."""

    def __init__(self, whole: Machine, so_far: Outcome) -> None:
        vars(self).update(vars(whole))
        self.whole, self._so_far = whole, so_far
        self.limits = whole.limits._replace(
            maxiter=whole.limits.most_steps - so_far.nit,
            maxfev=whole.limits.most_evaluations - so_far.nfev,
        )

    def own_outcome(self, state: State) -> Outcome:
        """Give what this round has come to, with the user's objective and the multipliers."""
        raise NotImplementedError

    def with_l1(self, point: Point) -> Point:
        if (weights := self.l1_weights()) is None:
            return point
        slopes = weights * jnp.sign(point.x)
        return point._replace(value=point.value + dot(slopes, point.x), grad=point.grad + slopes)

    def users_point(self, x: Array) -> Point:
        point = self.whole.objective.evaluate(x)
        return self.with_l1(point._replace(value=point.value.astype(x.dtype)))

    def shown(self, state: State) -> Outcome:
        own, so_far = self.own_outcome(state), self._so_far
        # A round's end is not the run's.
        nit, nfev = so_far.nit + own.nit, so_far.nfev + own.nfev
        return own._replace(nit=nit, nfev=nfev, status=so_far.status)
