"""Truncated conjugate gradients find a trust region's step from products with H, in O(n) memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import Operator, clip, dot, largest, power_of_two, ratio, where
from jaxdescent.methods.base import Iterate
from jaxdescent.methods.trust_region import Region
from jaxdescent.tracing.sharding import fit_to_carry, typed_like


class _Path(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    rho: Array
    """With r the residual and P the preconditioner, ρ is rᵀPr."""
    square: Array
    overlap: Array
    reach: Array
    """The last three are pᵀP⁻¹p, pᵀP⁻¹d and dᵀP⁻¹d, which recurrences give without P⁻¹."""
    left: Array


def tolerance_of(region: Region, iterate: Iterate) -> Array:
    """Give the CG tolerance, which tightens as steps gain less, for superlinear convergence."""
    so_far = abs(region.first_value - iterate.value)
    tolerance = ratio(abs(region.slope), so_far, 1.0) ** 0.25 / 10
    return clip(tolerance, jnp.finfo(so_far.dtype).eps ** 0.5, 0.03)


class Truncated(NamedTuple):
    """Steihaug's conjugate gradients stop at the region's edge, or run to it if H curves down."""

    grad: Array
    product: Operator
    precondition: Operator
    """This multiplies by P. The region's norm is that of P⁻¹."""
    tolerance: Array

    @classmethod
    def of(
        cls, region: Region, iterate: Iterate, product: Operator, precondition: Operator
    ) -> "Truncated":
        return cls(iterate.grad, product, precondition, tolerance_of(region, iterate))

    def curvature(self, step: Array) -> Array:
        return dot(step, self.product(step))

    def solve(self, radius: Array, free: Array | None, moved: Array | None) -> tuple[Array, Array]:
        def masked(vector: Array) -> Array:
            return vector if free is None else where(free, vector, 0)

        grad = masked(self.grad if moved is None else self.grad + self.product(moved))
        unit = power_of_two(largest(grad))
        residual, radius = -grad / unit, radius / unit
        direction = masked(self.precondition(residual))
        first = dot(residual, direction)

        def go_on(path: _Path) -> _Path:
            image = masked(self.product(path.direction))
            curvature = dot(path.direction, image)
            room = jnp.maximum(radius**2 - path.square, 0)
            to_edge = ratio(room, path.overlap + jnp.sqrt(path.overlap**2 + path.reach * room))
            by_curvature = ratio(path.rho, abs(curvature), 1 / unit)
            is_inside = (curvature > 0) & ~(by_curvature >= to_edge)
            length = where(is_inside | ~(room < jnp.inf), by_curvature, to_edge)
            residual = path.residual - length * image
            z = masked(self.precondition(residual))
            rho = dot(residual, z)
            beta = ratio(rho, path.rho)
            after = _Path(
                path.step + length * path.direction,
                residual,
                z + beta * path.direction,
                rho,
                path.square + length * (2 * path.overlap + length * path.reach),
                beta * (path.overlap + length * path.reach),
                rho + beta**2 * path.reach,
                where(is_inside & (rho > self.tolerance**2 * first), path.left - 1, 0),
            )
            return typed_like(after, path)

        zero, most = jnp.zeros_like(first), jnp.int32(min(4 * grad.size + 20, 2**30))
        start = _Path(
            0 * grad, residual, direction, first, zero, zero, first, where(first > 0, most, 0)
        )
        end = lax.while_loop(lambda path: path.left > 0, go_on, fit_to_carry(start, grad))
        return unit * end.step, unit * jnp.sqrt(end.square)
