"""Moré and Sorensen's method finds a trust region's step from sparse factors of H + λD²."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear import conjugate
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.vectors import Operator, dot, norm, ratio, select, where
from jaxdescent.methods.base import Iterate
from jaxdescent.methods.truncated import tolerance_of
from jaxdescent.methods.trust_region import Region
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

_MOST_SHIFTS = 12
"""At most this many λ are tried; two or three are usual. A step still too long is shortened."""
_LONGEST, _SHORTEST = 1.2, 0.5
"""A step of between these shares of the radius is as good as one that ends on the edge."""
_FIRST_SHIFT, _GROWTH = 1e-3, 16
"""If H is not positive definite, these give the first λ, beside a unit diagonal, and its growth."""
_FLOOR = 0.75
"""The factor alone is shifted by this power of ε, so that a singular H has one. That is above the
round-off of a long sum, and below the curvatures that the dtype resolves."""


class _Search(NamedTuple):
    step: Array
    length: Array
    """The length is that of the last step that could be solved for."""
    shift: Array
    """This λ is the one to try next, not the one that gave `step`."""
    low: Array
    high: Array
    """These bracket λ: `low` has proved too small, and `high` too large."""
    left: Array


class Shifted(NamedTuple):
    """This quadratic model has a sparse H. The norm is ‖Dp‖, with the `scales` in D."""

    grad: Array
    product: Operator
    """Products with H itself check each solve by the factor of the `matrix`."""
    matrix: Matrix
    scales: Array
    tolerance: Array

    @classmethod
    def of(
        cls, region: Region, iterate: Iterate, product: Operator, matrix: Matrix, scales: Array
    ) -> "Shifted":
        return cls(iterate.grad, product, matrix, scales, tolerance_of(region, iterate))

    def curvature(self, step: Array) -> Array:
        return dot(step, self.product(step))

    def solve(self, radius: Array, free: Array | None, moved: Array | None) -> tuple[Array, Array]:
        grad, product, tolerance = self.grad, self.product, self.tolerance
        weights = ratio(1.0, self.scales if free is None else where(free, self.scales, 0))
        target = -where(
            weights > 0, weights * (grad if moved is None else grad + product(moved)), 0
        )
        matrix = self.matrix.scaled(weights).plus_diagonal((weights == 0).astype(grad.dtype))
        floor = float(jnp.finfo(grad.dtype).eps) ** _FLOOR

        def attempt(last: _Search) -> _Search:
            def shifted(vector: Array) -> Array:
                image = where(weights > 0, weights * product(weights * vector), 0)
                return image + last.shift * vector

            factor = matrix.plus_diagonal(last.shift + floor).factor()
            step, is_definite, _ = conjugate.solve(
                shifted, factor, target, tolerance, target.size, _LONGEST * radius
            )
            length = norm(step)
            is_inside = is_definite & (length <= _LONGEST * radius)
            low, high = select(is_inside, (last.low, last.shift), (last.shift + floor, last.high))
            # Newton's method on 1/‖Dp‖ approaches from below. Bisection stands in where it cannot.
            rate = dot(whitened := factor.whiten(ratio(step, length)), whitened)
            shift = last.shift + floor + ratio(length / radius - 1, rate)
            middle = where(
                high < jnp.inf, jnp.sqrt(low * high), jnp.maximum(_GROWTH * low, _FIRST_SHIFT)
            )
            shift = where(is_definite & (low < shift) & (shift < high), shift, middle)
            is_long = (length >= _SHORTEST * radius) | (radius == jnp.inf) | (high <= 2 * low)
            left = where(is_inside & is_long, 0, last.left - 1)
            found = select(is_definite, (step, length), last[:2])
            return typed_like(_Search(*found, shift, low, high, left), last)

        zero = jnp.zeros_like(radius)
        start = _Search(0 * target, zero, zero, zero, zero + jnp.inf, jnp.int32(_MOST_SHIFTS))
        end = lax.while_loop(lambda now: now.left > 0, attempt, fit_to_carry(start, target))
        share = jnp.minimum(ratio(_LONGEST * radius, end.length), 1)
        return share * weights * end.step, share * end.length
