"""The interior point sees the constraints as c(x) = s, with bounds on x and on the slacks s."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.linear.vectors import Operator, clip, dot, where
from jaxdescent.machine.machine import Machine
from jaxdescent.problem.kkt_structure import in_halves

_INWARDS = np.array([[1], [-1]], np.int8)


class Sides(NamedTuple):
    """These are the unknowns' bounds. An array with two rows is for the lower and the upper."""

    bounds: Array
    is_fixed: Array
    """An equality has a slack that is fixed."""

    @property
    def exist(self) -> Array:
        return (abs(self.bounds) < jnp.inf) & ~self.is_fixed[None, :]

    @property
    def number(self) -> Array:
        return jnp.sum(self.exist, dtype=self.bounds.dtype)

    def inwards(self, change: Array) -> Array:
        """Give what a `change` of the unknowns adds to their distance from each side."""
        return where(self.exist, _INWARDS.astype(change.dtype) * change[None, :], 0)

    def total(self, duals: Array) -> Array:
        """Give z_lower − z_upper for each unknown, from the `duals` z of its sides."""
        duals = where(self.exist, duals, 0)
        return duals[0] - duals[1]

    def distances(self, unknowns: Array) -> Array:
        """Give the distance from each side, which rounding cannot make 0; or 1 for no side."""
        info = jnp.finfo(unknowns.dtype)
        least = info.eps / 2 * abs(self.bounds) + info.tiny**0.5
        distances = _INWARDS.astype(unknowns.dtype) * (unknowns[None, :] - self.bounds)
        return where(self.exist, jnp.maximum(distances, least), 1)

    def clearance(self, unknowns: Array) -> Array:
        return jnp.min(where(self.exist, self.distances(unknowns), jnp.inf), axis=0)

    def are_touched(self, unknowns: Array, within: Array) -> Array:
        return self.exist & (abs(unknowns[None, :] - self.bounds) <= within[None, :])

    def clip(self, unknowns: Array, margins: Array | None = None) -> Array:
        lower, upper = self.bounds
        if margins is not None:
            lower, upper = lower + margins[0], upper - margins[1]
        return clip(unknowns, lower, upper)

    def snap(self, unknowns: Array, is_active: Array) -> Array:
        """Put the unknowns on each side that `is_active`."""
        return where(is_active[0], self.bounds[0], where(is_active[1], self.bounds[1], unknowns))

    def barrier(self, unknowns: Array, start: Array) -> Array:
        """Give how much −Σ log(distance) has risen since the `start`."""
        return -jnp.sum(jnp.log(self.distances(unknowns) / self.distances(start)))


class SlackProblem:
    """Its unknowns are the variables and then the slacks.

    With an ℓ₁ term the variables are p and q, where x = p − q and both are at least 0.
    """

    def __init__(self, machine: Machine) -> None:
        self.objective, self.weights = machine.objective.unfactored(), machine.l1_weights()
        self.constraints = constraints = machine.constraints()
        self.structure, layout = machine.options.kkt, machine.layout
        far = jnp.full(layout.size, jnp.inf, layout.dtype)
        lower, upper = machine.box or (-far, far)
        is_masked = far < 0 if layout.movable is None else ~layout.movable
        if self.weights is not None:
            lower, upper = self._halves(lower, upper), self._halves(upper, lower)
            is_masked = jnp.tile(is_masked, 2)
        self.size = len(lower)
        lower, upper = jnp.append(lower, constraints.lower), jnp.append(upper, constraints.upper)
        is_masked = jnp.pad(is_masked, (0, len(constraints.lower)))
        self.sides = Sides(jnp.stack([lower, upper]), is_masked | (lower == upper))

    def _halves(self, for_p: Array, for_q: Array) -> Array:
        """Give p = max(for_p, 0) and q = max(−for_q, 0). A variable with no weight is p alone."""
        is_split = self.weights > 0  # type: ignore[operator]
        p = where(is_split, jnp.maximum(for_p, 0), for_p)
        q = where(is_split, -for_q, 0)
        return jnp.concatenate([p, jnp.maximum(q, 0)])

    def unknowns_of(self, x: Array) -> Array:
        variables = x if self.weights is None else self._halves(x, x)
        return self.sides.clip(jnp.pad(variables, (0, len(self.constraints.lower))))

    def x_of(self, unknowns: Array, is_point: bool = True) -> Array:
        """Give x, or a change in x if the `unknowns` are a step and not a point."""
        if self.weights is None:
            return unknowns[: self.size]
        p, q = jnp.split(unknowns[: self.size], 2)
        return self.objective.confine(p - q) if is_point else p - q

    def for_variables(self, of_x: Array, sign: int = -1) -> Array:
        """Carry a gradient over from x to the variables. With `sign=1`, carry a size."""
        return of_x if self.weights is None else jnp.concatenate([of_x, sign * of_x])

    def smooth(self, unknowns: Array, value: Array, grad: Array) -> tuple[Array, Array]:
        """Give the value and the gradient of the objective with its ℓ₁ term, from those without."""
        if self.weights is None:
            return value, grad
        weights = self.for_variables(self.weights, 1)
        return value + dot(weights, unknowns[: self.size]), self.for_variables(grad) + weights

    def products(self, x: Array, multipliers: Array, has_objective: Array) -> Operator:
        """Give products with the KKT matrix [[W, Jᵀ], [J, 0]]."""
        point = jnp.concatenate([x, multipliers, has_objective.astype(x.dtype)[None]])
        product = self.constraints.kkt_products(self.objective, point)
        return product if self.weights is None else in_halves(product, x.size)
