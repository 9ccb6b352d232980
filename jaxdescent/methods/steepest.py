"""Steepest descent follows the gradient alone, in the ℓ₁, ℓ₂, ℓ∞ or a quadratic norm."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.checks import check_choice
from jaxdescent.linear.vectors import dot, largest, power_of_two, where
from jaxdescent.methods.base import Iterate, Preconditioned
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.armijo import Armijo
from jaxdescent.searches.base import LineSearch


class SteepestDescent(Preconditioned):
    """Each step follows the direction of unit `norm` along which the objective falls fastest.

    ℓ₂ gives −g/‖g‖₂, ℓ₁ moves the one variable with the largest |gᵢ|, and ℓ∞ gives
    −sign(g). Unless `normalize` is set, that is multiplied by the dual norm of g, so
    that ℓ₂ gives −g. A preconditioner P turns ℓ₂ into the quadratic norm: d = −Pg.
    """

    norm: float = 2
    normalize: bool = False
    preconditioner: Any = None
    line_search: LineSearch = Armijo()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("norm", self.norm, (1, 2, math.inf))
        self.norm = float(self.norm)
        if self.preconditioner is not None and self.norm != 2:
            raise ValueError(f"A preconditioner sets the norm: it needs norm=2, not {self.norm}.")

    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        return -self._ascent(iterate.grad, objective), memory

    def _ascent(self, grad: Array, objective: Objective) -> Array:
        if self.norm == 1:
            steepest = jnp.arange(grad.size) == jnp.argmax(abs(grad))
            return where(steepest, jnp.sign(grad) if self.normalize else grad, 0)
        if self.norm == math.inf:
            return jnp.sign(grad) * (1 if self.normalize else jnp.sum(abs(grad)))
        if not self.normalize:
            return objective.precondition(grad)
        grad = grad / power_of_two(largest(grad))
        scaled = objective.precondition(grad)
        square = dot(grad, scaled)
        return scaled / jnp.sqrt(where(square > 0, square, 1))
