"""The constraints are presented here as one function of the machine's vector."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import Operator, dot, project, where
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective
from jaxdescent.tracing.modes import has_forward_mode, has_reverse_mode
from jaxdescent.tracing.sharding import vary, varying_axes
from jaxdescent.tracing.skeleton import split


class ConstraintFunction:
    """Constraints require lower ≤ c(x) ≤ upper. If c `is_forward`, it may have no reverse mode."""

    def __init__(self, given: Any, layout: Layout, args: tuple[Any, ...], is_forward: bool) -> None:
        self._given, self._layout, self._args = given, layout, args
        self._is_forward = is_forward or given.is_forward
        self.shapes = given.shapes
        self.lower, self.upper = (jnp.asarray(s, layout.dtype) for s in (given.lower, given.upper))

    def _of_copies(self, copies: list[Array]) -> Array:
        """Compute c from a copy of x for each of the user's constraints."""
        arrays = [vary(split(self._layout.unravel(x))[0], varying_axes(x)) for x in copies]
        return self._given.values(arrays, *self._args).astype(copies[0].dtype)

    def values(self, x: Array) -> Array:
        return self._of_copies([x] * self.shapes.entries)

    def with_vjp(self, x: Array) -> tuple[Array, Operator]:
        """Give c, and u ↦ Jᵀu. A constraint with no gradient, as a norm at 0, adds nothing."""
        copies = [x] * self.shapes.entries
        if self._is_forward:
            values, blocks = self.values(x), jax.jacfwd(self._of_copies)(copies)
            vjp_each: Any = lambda u: ([project(block.T, u) for block in blocks],)  # noqa: E731
        else:
            values, vjp_each = jax.vjp(self._of_copies, copies)

        def vjp(u: Array) -> Array:
            return sum((where(jnp.isnan(g), 0, g) for g in vjp_each(u)[0]), jnp.zeros_like(x))

        return values, vjp

    def evaluate(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """Give c and Jᵀλ."""
        values, vjp = self.with_vjp(x)
        return values, vjp(multipliers)

    def weighted(self, multipliers: Array, x: Array) -> tuple[Array, Array]:
        """Give λᵀc, and its gradient."""
        values, grad = self.evaluate(x, multipliers)
        return dot(multipliers, values), grad

    def linearised(self, x: Array) -> tuple[Array, Operator, Operator]:
        """Give c, v ↦ Jv and u ↦ Jᵀu."""
        values, vjp = self.with_vjp(x)
        if has_forward_mode(self.values, x):
            return values, jax.linearize(self.values, x)[1], vjp
        # Jᵀu is linear in u, so its reverse mode gives Jv. Without one, J is found row by row.
        if has_reverse_mode(vjp, values):
            transposed = jax.vjp(vjp, values)[1]
            return values, lambda v: transposed(v)[0], vjp
        rows = lax.map(vjp, jnp.eye(values.size, dtype=values.dtype))
        return values, partial(project, rows), vjp

    def kkt_products(self, objective: Objective, point: Array) -> Operator:
        """Give products with the Hessian of f + λᵀc in x and λ together.

        `point` joins x, λ, and a last number that is 0 if f is to be left out.
        """
        return jax.linearize(self.optimality(objective, point[-1] != 0), point[:-1])[1]

    def optimality(self, objective: Objective, has_objective: Any) -> Operator:
        """Give the gradient of f + λᵀc, as a function of x and λ joined."""

        def gradient(unknowns: Array) -> Array:
            x, multipliers = jnp.split(unknowns, [self._layout.size])
            values, vjp = self.evaluate(x, multipliers)
            grad = where(has_objective, objective.unfactored().evaluate(x).grad, 0)
            return jnp.concatenate([grad + vjp, values])

        return gradient

    def excess(self, values: Array) -> Array:
        """Give how far each is beyond a side, or minus its distance from the nearer one."""
        return jnp.maximum(self.lower - values, values - self.upper)

    def violations(self, values: Array) -> Array:
        return jnp.maximum(self.excess(values), 0)
