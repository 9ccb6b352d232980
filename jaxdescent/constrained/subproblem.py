"""The smooth problem that the machine is given: an augmented Lagrangian, in one orthant."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import Operator, dot, where
from jaxdescent.constrained.limited import Limited
from jaxdescent.constrained.orthant import Orthant
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.problem.objective import Objective, Outputs, Point


class Penalty(NamedTuple):
    """λᵀz + ½Σρᵢzᵢ²."""

    multipliers: Array
    roots: Array
    """√ρ, which stays in range where ρ would not."""
    is_alone: Array
    """Whether the objective is left out."""

    def heeded(self, of_objective: Array) -> Array:
        return where(self.is_alone, 0, of_objective)

    def gaps(self, limited: Limited, values: Array) -> tuple[Array, Array]:
        return limited.gaps(values, self.multipliers / self.roots / self.roots)

    def value(self, gaps: Array) -> Array:
        return dot(gaps, self.multipliers + self.roots * (self.roots * gaps) / 2)

    def slopes(self, gaps: Array, is_active: Array) -> Array:
        """λ + ρz, which is also the first-order estimate of the true multipliers."""
        return where(is_active, self.multipliers + self.roots * (self.roots * gaps), 0)


Addition = Callable[[Array], tuple[Array, Array]]
"""From x, a value and a gradient to add to an objective's."""


def penalised(limited: Limited, penalty: Penalty, x: Array) -> tuple[Array, Array]:
    values, pull = limited.with_pull(x)
    gaps, is_active = penalty.gaps(limited, values)
    return penalty.value(gaps), pull(penalty.slopes(gaps, is_active))


def with_addition(
    objective: Objective, addition: Addition | None, heeded: Operator = lambda array: array
) -> Objective:
    """Its value and gradient are the sums. It has no aux and no residuals."""

    def evaluate(x: Array) -> tuple[Array, Array, None]:
        value, grad, _ = objective._plain(x)
        if addition is not None:
            more, steeper = addition(x)
            value, grad = heeded(value) + more, heeded(grad) + steeper
        return value, grad, None

    other = copy.copy(objective)
    other._plain = other._evaluate = jax.jit(evaluate, inline=True)
    other._outputs = partial(_as_outputs, other._plain)
    return other


def _as_outputs(evaluate: Callable[[Array], Any], x: Array) -> Outputs:
    value, grad, _ = evaluate(x)
    return Outputs(value, grad, None, None)


def _with_residuals(objective: Objective, limited: Limited, penalty: Penalty, x: Array) -> Outputs:
    """Up to a constant, the penalty is half the sum of the squares of (λ + ρz)/√ρ."""
    outputs = objective._outputs(x)
    terms: Any = outputs.terms

    def residuals(x: Array) -> Array:
        return penalty.slopes(*penalty.gaps(limited, limited.values(x))) / penalty.roots

    def longer(old: Array | None, new: Callable[[], Array]) -> Array | None:
        return None if old is None else jnp.concatenate([old, new().astype(old.dtype)])

    jacobian = None if terms.jacobian is None else penalty.heeded(terms.jacobian)
    ones = partial(jnp.ones_like, penalty.roots)
    terms = terms._replace(
        residuals=longer(penalty.heeded(terms.residuals), partial(residuals, x)),
        slopes=longer(terms.slopes, ones),
        weights=longer(terms.weights, ones),
        jacobian=longer(jacobian, partial(jax.jacrev(residuals), x)),
    )
    value = penalty.heeded(outputs.value) + penalty.value(
        penalty.gaps(limited, limited.values(x))[0]
    )
    return Outputs(value, None, None, terms)


class Subproblem(Machine):
    """The same machine with another objective and box. It shows the user's own to the user."""

    def __init__(
        self, whole: Machine, penalty: Penalty | None, orthant: Orthant | None, so_far: Outcome
    ) -> None:
        vars(self).update(vars(whole))
        self._whole, self._so_far = whole, so_far
        self.limited, self.penalty, self.orthant = Limited.of(whole), penalty, orthant
        objective = with_addition(whole.objective, orthant and orthant.term)
        if self.limited is not None and penalty is not None:
            objective = with_addition(
                objective, partial(penalised, self.limited, penalty), penalty.heeded
            )
        if orthant is not None:
            self.box = objective.box = orthant.within(whole.box)
        elif penalty and jax.eval_shape(whole.objective.terms, so_far.point.x) is not None:
            objective._outputs = partial(_with_residuals, whole.objective, self.limited, penalty)  # type: ignore[arg-type]
        self.objective = objective if penalty is None else self.method.prepare(objective)

    def within_budget(self, most_steps: Array) -> "Subproblem":
        """With what is left of the call's budgets, and at most this many steps."""
        limits, so_far = self._whole.limits, self._so_far
        self.limits = limits._replace(
            maxiter=jnp.minimum(limits.most_steps - so_far.nit, most_steps),
            maxfev=limits.most_evaluations - so_far.nfev,
        )
        return self

    def users_point(self, x: Array) -> Point:
        """Of the user's objective, with its ℓ₁ term."""
        point = self._whole.objective.evaluate(x)
        value, grad = point.value.astype(x.dtype), point.grad
        if self.orthant is not None:
            slopes = self.orthant.weights * jnp.sign(x)
            value, grad = value + dot(slopes, x), grad + slopes
        return point._replace(value=value, grad=grad)

    def shown(self, outcome: Outcome) -> Outcome:
        x, dual = outcome.point.x, self._so_far.dual
        if self.limited is not None and self.penalty is not None and dual is not None:
            values = self.limited.values(x)
            dual = dual._replace(
                multipliers=self.penalty.slopes(*self.penalty.gaps(self.limited, values)),
                violation=jnp.max(self.limited.violations(values)),
            )
        nit, nfev = self._so_far.nit + outcome.nit, self._so_far.nfev + outcome.nfev
        return outcome._replace(point=self.users_point(x), nit=nit, nfev=nfev, dual=dual)

    def result_so_far(self, outcome: Outcome) -> Any:
        # A solve's end is not the run's.
        shown = self.shown(outcome)._replace(status=self._so_far.status)
        return shown.result(self.layout, self._whole.box)
