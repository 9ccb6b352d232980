"""The constraints as a function of the machine's vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, project, where
from jaxdescent.compiler.modes import has_forward_mode
from jaxdescent.compiler.sharding import vary, varying_axes
from jaxdescent.compiler.skeleton import split
from jaxdescent.machine.machine import Machine
from jaxdescent.problem.constraints import Constraints
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Operator


class Limited(NamedTuple):
    """lower ≤ c(x) ≤ upper."""

    values: Operator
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

        def values(x: Array) -> Array:
            arrays = vary(split(layout.unravel(x))[0], varying_axes(x))
            return given.values(arrays, *args).astype(x.dtype)

        lower, upper = (jnp.asarray(side, layout.dtype) for side in (given.lower, given.upper))
        return cls(values, lower, upper, is_forward)

    def with_pull(self, x: Array) -> tuple[Array, Operator]:
        """c, and u ↦ Jᵀu."""
        if self.is_forward:
            return self.values(x), lambda u: project(jax.jacfwd(self.values)(x).T, u)
        values, pull = jax.vjp(self.values, x)
        return values, lambda u: pull(u)[0]

    def weighted(self, multipliers: Array, x: Array) -> tuple[Array, Array]:
        """λᵀc, and its gradient."""
        values, pull = self.with_pull(x)
        return dot(multipliers, values), where(jnp.any(multipliers != 0), pull(multipliers), 0)

    def linearised(self, x: Array) -> tuple[Array, Operator, Operator]:
        """c, v ↦ Jv and u ↦ Jᵀu."""
        values, pull = self.with_pull(x)
        if has_forward_mode(self.values, x):
            return values, jax.linearize(self.values, x)[1], pull
        push: Callable[[Array], Any] = jax.linear_transpose(pull, values)
        return values, lambda v: push(v)[0], pull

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
