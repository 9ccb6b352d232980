"""An ordinary method is given this smooth problem: an augmented Lagrangian, in one orthant."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.penalty.orthant import Orthant
from jaxdescent.constrained.round import Round
from jaxdescent.linear.vectors import Operator, dot, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.problem.constraint_function import ConstraintFunction
from jaxdescent.problem.objective import Objective, Outputs


class Penalty(NamedTuple):
    """This is λᵀz + ½Σρᵢzᵢ²."""

    multipliers: Array
    roots: Array
    """These are √ρ, which stays in range where ρ would not."""
    is_restoring: Array
    """In a restoration the objective is left out."""

    def unless_restoring(self, of_objective: Array) -> Array:
        return where(self.is_restoring, 0, of_objective)

    def gaps(self, constraints: ConstraintFunction, values: Array) -> tuple[Array, Array]:
        """Give z, and which constraints are active once λ/ρ has shifted their sides.

        z is c minus the side for an active constraint, and −λ/ρ for any other. So it is 0 only
        where a constraint holds and its multiplier is complementary to it.
        """
        above, below = values - constraints.upper, values - constraints.lower
        if_inactive = -self.multipliers / self.roots / self.roots
        is_slack = (
            (above <= if_inactive)
            & (if_inactive <= below)
            & (constraints.lower < constraints.upper)
        )
        return where(is_slack, if_inactive, where(above > if_inactive, above, below)), ~is_slack

    def value(self, gaps: Array) -> Array:
        return dot(gaps, self.multipliers + self.roots * (self.roots * gaps) / 2)

    def slopes(self, gaps: Array, is_active: Array) -> Array:
        """Give λ + ρz, which is also the first-order estimate of the true multipliers."""
        return where(is_active, self.multipliers + self.roots * (self.roots * gaps), 0)

    def term(self, constraints: ConstraintFunction, x: Array) -> tuple[Array, Array]:
        values, vjp = constraints.with_vjp(x)
        gaps, is_active = self.gaps(constraints, values)
        return self.value(gaps), vjp(self.slopes(gaps, is_active))


Addition = Callable[[Array], tuple[Array, Array]]
"""This maps x to a value and a gradient to add to an objective's."""


def with_addition(
    objective: Objective, addition: Addition | None, mask: Operator = lambda array: array
) -> Objective:
    """Give the objective whose value and gradient are the sums. It has no aux and no residuals."""

    def evaluate(x: Array) -> tuple[Array, Array, None]:
        value, grad, *_ = objective._plain(x)
        if addition is not None:
            added_value, added_grad = addition(x)
            value, grad = mask(value) + added_value, mask(grad) + added_grad
        return value, grad, None

    other: Any = copy.copy(objective)
    other._plain = other._evaluate = jax.jit(evaluate, inline=True)
    other._outputs = lambda x: Outputs._make((*other._plain(x), None))
    return other


def _with_residuals(
    objective: Objective, constraints: ConstraintFunction, penalty: Penalty, x: Array
) -> Outputs:
    """Append the residuals (λ + ρz)/√ρ, half of whose squares is the penalty plus a constant."""
    outputs = objective._outputs(x)
    terms: Any = outputs.terms

    def residuals(x: Array) -> Array:
        return penalty.slopes(*penalty.gaps(constraints, constraints.values(x))) / penalty.roots

    def longer(old: Array | None, new: Callable[[], Array]) -> Array | None:
        return None if old is None else jnp.concatenate([old, new().astype(old.dtype)])

    jacobian = None if terms.jacobian is None else penalty.unless_restoring(terms.jacobian)
    ones = partial(jnp.ones_like, penalty.roots)
    terms = terms._replace(
        residuals=longer(penalty.unless_restoring(terms.residuals), partial(residuals, x)),
        slopes=longer(terms.slopes, ones),
        weights=longer(terms.weights, ones),
        jacobian=longer(jacobian, partial(jax.jacrev(residuals), x)),
    )
    gaps = penalty.gaps(constraints, constraints.values(x))[0]
    return Outputs(penalty.unless_restoring(outputs.value) + penalty.value(gaps), None, None, terms)


class Subproblem(Round):
    """This is the same machine, with another objective and box."""

    def __init__(
        self, whole: Machine, so_far: Outcome, penalty: Penalty | None, orthant: Orthant | None
    ) -> None:
        super().__init__(whole, so_far)
        self.penalty, self.orthant = penalty, orthant
        objective = with_addition(whole.objective, orthant and orthant.term)
        if penalty is not None:
            term = partial(penalty.term, whole.constraints())
            objective = with_addition(objective, term, penalty.unless_restoring)
        if orthant is not None:
            self.box = objective.box = orthant.within(whole.box)
        elif penalty and jax.eval_shape(whole.objective.terms, so_far.point.x) is not None:
            constraints = whole.constraints()
            objective._outputs = partial(_with_residuals, whole.objective, constraints, penalty)
        self.objective = objective if penalty is None else self.method.prepare(objective)

    def own_outcome(self, state: State) -> Outcome:
        outcome, dual = Outcome.of(state), self._so_far.dual
        if self.penalty is not None and dual is not None:
            constraints = self.constraints()
            values = constraints.values(outcome.point.x)
            dual = dual._replace(
                multipliers=self.penalty.slopes(*self.penalty.gaps(constraints, values)),
                violation=jnp.max(constraints.violations(values)),
            )
        return outcome._replace(point=self.users_point(outcome.point.x), dual=dual)
