"""The constraints as a function of the machine's vector."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import Operator, dot, project, where
from jaxdescent.compiler.modes import has_forward_mode
from jaxdescent.compiler.sharding import vary, varying_axes
from jaxdescent.compiler.skeleton import split
from jaxdescent.machine.machine import Machine
from jaxdescent.problem.constraints import Constraints, Shapes
from jaxdescent.problem.layout import Layout


class Limited(NamedTuple):
    """lower ≤ c(x) ≤ upper."""

    of_copies: Callable[[list[Array]], Array]
    """c, from a copy of x for each of the user's constraints."""
    shapes: Shapes
    lower: Array
    upper: Array
    is_forward: bool
    """Whether they may have no reverse mode."""

    @classmethod
    def of(cls, machine: Machine) -> "Limited | None":
        options = machine.options
        is_forward = options.function.is_forward
        return cls.read(options.constraints, machine.layout, machine.args, is_forward)

    @classmethod
    def read(
        cls, given: Constraints | None, layout: Layout, args: tuple[Any, ...], is_forward: bool
    ) -> "Limited | None":
        if given is None:
            return None

        def of_copies(copies: list[Array]) -> Array:
            arrays = [vary(split(layout.unravel(x))[0], varying_axes(x)) for x in copies]
            return given.values(arrays, *args).astype(copies[0].dtype)

        lower, upper = (jnp.asarray(side, layout.dtype) for side in (given.lower, given.upper))
        return cls(of_copies, given.shapes, lower, upper, is_forward)

    def values(self, x: Array) -> Array:
        return self.of_copies([x] * self.shapes.entries)

    def with_pull(self, x: Array) -> tuple[Array, Operator]:
        """c, and u ↦ Jᵀu. A constraint with u = 0 may have no gradient, as a norm has none at 0."""
        copies = [x] * self.shapes.entries
        if self.is_forward:
            values, blocks = self.values(x), jax.jacfwd(self.of_copies)(copies)
            pull_each: Any = lambda u: ([project(block.T, u) for block in blocks],)  # noqa: E731
        else:
            values, pull_each = jax.vjp(self.of_copies, copies)

        def pull(u: Array) -> Array:
            total = jnp.zeros_like(x)
            for grad, own in zip(pull_each(u)[0], self.shapes.unravel(u), strict=True):
                is_pulled = reduce(
                    or_, (jnp.any(part != 0) for part in jax.tree.leaves(own)), False
                )
                total += where(is_pulled | jnp.isfinite(grad), grad, 0)
            return total

        return values, pull

    def weighted(self, multipliers: Array, x: Array) -> tuple[Array, Array]:
        """λᵀc, and its gradient."""
        values, pull = self.with_pull(x)
        return dot(multipliers, values), pull(multipliers)

    def linearised(self, x: Array) -> tuple[Array, Operator, Operator]:
        """c, v ↦ Jv and u ↦ Jᵀu."""
        values, pull = self.with_pull(x)
        if has_forward_mode(self.values, x):
            return values, jax.linearize(self.values, x)[1], pull
        push: Callable[[Any], Any] = jax.linear_transpose(jax.vjp(self.values, x)[1], values)
        return values, lambda v: push((v,))[0], pull

    def excess(self, values: Array) -> Array:
        """How far each is beyond a side, or minus its distance from the nearer one."""
        return jnp.maximum(self.lower - values, values - self.upper)

    def violations(self, values: Array) -> Array:
        return jnp.maximum(self.excess(values), 0)

    def gaps(self, values: Array, shifts: Array) -> tuple[Array, Array]:
        """z, and which are active, once their multipliers have shifted the sides by λ/ρ.

        z is c minus the side for an active constraint, and −λ/ρ for any other. So it is 0 only
        where a constraint holds and its multiplier has the right to be what it is.
        """
        above, below = values - self.upper, values - self.lower
        is_slack = (above <= -shifts) & (-shifts <= below) & (self.lower < self.upper)
        return where(is_slack, -shifts, where(above > -shifts, above, below)), ~is_slack
