"""An ℓ₁ term is linear in an orthant, whose faces are bounds at 0 that a variable may cross."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import dot, where
from jaxdescent.problem.bounds import Box


class Orthant(NamedTuple):
    weights: Array
    signs: Array
    """Each is 1 or −1, or 0 for a variable that has no weight."""

    @classmethod
    def around(cls, x: Array, weights: Array, grad: Array, box: Box | None) -> "Orthant":
        """Give the orthant of `x`. A variable at 0 goes down `grad`, if the `box` has room."""
        goes_up = grad < 0
        if box is not None:
            goes_up = (goes_up & (box.upper > 0)) | (box.lower >= 0)
        signs = where(where(x == 0, goes_up, x > 0), jnp.ones_like(x), -1)
        return cls(weights, where(weights > 0, signs, 0))

    @property
    def slopes(self) -> Array:
        return self.weights * self.signs

    def term(self, x: Array) -> tuple[Array, Array]:
        return dot(self.slopes, x), self.slopes

    def within(self, box: Box | None) -> Box:
        far = jnp.full_like(self.weights, jnp.inf)
        lower, upper = box or (-far, far)
        return Box(
            where(self.signs > 0, jnp.maximum(lower, 0), lower),
            where(self.signs < 0, jnp.minimum(upper, 0), upper),
        )

    def crossings(self, other: "Orthant", grad: Array) -> Array:
        """Say which variables would gain from leaving this orthant for the `other`."""
        return (other.signs != self.signs) & (-other.signs * grad > self.weights)
