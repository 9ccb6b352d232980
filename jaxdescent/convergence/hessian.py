"""Products with the Hessian come from autodiff, or from differences where that has no answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import clip, combine, dot, largest, project, select, where
from jaxdescent.machine.thresholds import MOST_RESIZINGS, NEARBY, ULPS
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like


class Product(NamedTuple):
    vector: Array
    """After a difference, this is the vector as rounding and the bounds have left it."""
    image: Array
    nfev: Array


class Hessian:
    """This is the operator v ↦ Hv at `point`. The run has already seen `noise` in the value."""

    def __init__(self, objective: Objective, point: Point, noise: Array) -> None:
        self.objective, self.point, self.eps = objective, point, objective.eps
        self.tiny = float(jnp.finfo(point.x.dtype).tiny)
        self.negligible = self.eps * abs(point.value) / ULPS
        """A decrement below this is not worth looking for."""
        self.lengths = jnp.maximum(abs(point.x), 1)
        """These guess each variable's size without a measurement."""
        self._exact, self._noise = objective.exact_hessian(point.x), noise
        self.nfev = int(self._exact is not None)
        """Exact products share one evaluation."""

    def nearby(self, vector: Array) -> Array:
        """Return the multiple of `vector` that moves no variable by over `NEARBY` of its size."""
        return NEARBY / jnp.maximum(largest(vector / self.lengths), self.tiny)

    def times(self, vector: Array, free: Array, budget: Array) -> Product:
        """Return H·`vector`, of which only the `free` elements are sure to be right."""
        image = jnp.zeros_like(vector) if self._exact is None else self._exact(vector)
        is_finite = abs(image) < jnp.inf
        is_known = jnp.all(is_finite | ~free) & (self._exact is not None)
        product = Product(vector, where(is_finite, image, 0), jnp.int32(0))
        if (factor := self.point.factor) is None:
            return self._difference(product, where(is_known, 0, budget))
        gauss_newton = sharded_like(combine(project(factor.upper, vector), factor.upper), vector)
        return product._replace(image=where(is_known, product.image, gauss_newton))

    def _difference(self, product: Product, budget: Array) -> Product:
        """Difference the gradient over a step s with sᵀy ≈ ε^(2/3)(|f| + Σ|xᵢyᵢ|), above the noise.

        That balances the errors of round-off and of truncation. Beside a wall of NaN it tries the
        other side. If no try shows anything the image stays 0, so that the slope still counts.
        """
        objective, (x, value, grad, *_), vector = self.objective, self.point, product.vector
        if objective.is_bounded:
            ahead, behind = (self._share_in_box(way) for way in (vector, -vector))
            vector = where(behind > ahead, -vector, vector)
        longest = self.nearby(vector)
        longest, root = longest * objective.share_allowed(longest * vector), self.eps ** (1 / 3)

        def resize(carry: tuple[Product, Array, Array]) -> tuple[Product, Array, Array]:
            last, length, left = carry
            end = objective.evaluate(objective.confine(x + length * vector))
            s, y = end.x - x, end.grad - grad
            is_finite = (abs(end.value) < jnp.inf) & jnp.all((abs(y) < jnp.inf) | (s == 0))
            y = where(abs(y) < jnp.inf, y, 0)
            wanted = root**2 * (abs(value) + dot(abs(y), abs(x))) + self._noise * root**-0.5
            excess = where(is_finite, abs(dot(s, y)) / (wanted + self.tiny), jnp.inf)
            better = length * lax.rsqrt(clip(excess, root**2, root**-4))
            better = where(is_finite, better, -where(length > 0, length, better))
            is_right = (excess < root**-0.5) & ((excess > root**0.5) | (abs(length) >= longest))
            found = select(is_finite & jnp.any(s != 0), (s / length, y / length), last[:2])
            onward = clip(better, -longest, longest), where(is_right, 0, left - 1)
            after = Product(*found, last.nfev + 1), *onward
            return typed_like(after, carry)

        tries = jnp.minimum(budget, MOST_RESIZINGS)
        start = fit_to_carry((product, longest * (root / NEARBY), tries), x)
        return lax.while_loop(lambda carry: carry[2] > 0, resize, start)[0]

    def _share_in_box(self, vector: Array) -> Array:
        x = self.point.x
        end = x + vector * (self.eps**0.5 * self.nearby(vector))
        return jnp.sum(where(self.objective.confine(end) == end, abs(vector) / self.lengths, 0))
