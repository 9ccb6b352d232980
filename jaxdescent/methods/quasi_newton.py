"""BFGS and L-BFGS both learn from secant pairs (s, y), in the variables that no bound holds."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import dot, ratio, where
from jaxdescent.methods.base import Iterate, Preconditioned
from jaxdescent.problem.objective import Objective

_LARGEST_UNBRANCHED = 64


class Secant(NamedTuple):
    s: Array
    y: Array
    curvature: Array
    """The curvature is |sᵀy|, or 1 if that is within its own round-off."""
    is_measured: Array
    """A pair is measured if |sᵀy| is larger than its own round-off."""
    is_convex: Array
    """A pair can be used only if sᵀy is also positive."""

    @classmethod
    def of(cls, s: Array, y: Array) -> "Secant":
        info, curvature = jnp.finfo(s.dtype), dot(s, y)
        is_measured = abs(curvature) > info.eps * dot(abs(s), abs(y)) + 1e3 * info.tiny
        size = where(is_measured, abs(curvature), 1)
        return cls(s, y, size, is_measured, is_measured & (curvature > 0))

    @property
    def scaled_y(self) -> Array:
        """The vector y/|sᵀy| has none of the objective's units, whose square could overflow."""
        return self.y * (1 / self.curvature)

    def scale(self, objective: Objective, otherwise: Array) -> Array:
        """Give |sᵀy| / yᵀPy: the multiple of the preconditioner P that best maps y to s."""
        y = self.scaled_y
        scale = ratio(1.0, self.curvature * dot(y, objective.precondition(y)))
        return where(self.is_measured & (scale > 0) & (scale < jnp.inf), scale, otherwise)


class QuasiNewton(Preconditioned):
    """The direction is d = −Hg, and each step improves H, an estimate of the inverse Hessian."""

    is_scaled: ClassVar[bool] = True
    needs_restart: ClassVar[bool] = False

    @abc.abstractmethod
    def learn(self, memory: Any, secant: Secant, iterate: Iterate, objective: Objective) -> Any:
        """Give the memory after one more step."""

    @abc.abstractmethod
    def solve(self, memory: Any, grad: Array, objective: Objective) -> Array:
        """Give the product Hg."""

    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        s, y = iterate.s, iterate.y
        if iterate.free is not None:
            y = where(iterate.free | (s != 0), y, 0)
        memory = self.learn(memory, Secant.of(s, y), iterate, objective)
        return -self.solve(memory, iterate.grad, objective), memory

    def ignores_null_steps(self, size: int) -> bool:
        return size <= _LARGEST_UNBRANCHED
