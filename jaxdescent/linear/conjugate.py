"""Conjugate gradients use exact products, so an inaccurate factor costs only more steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.ldl import LDL
from jaxdescent.linear.vectors import Operator, dot, largest, norm, power_of_two, ratio, where
from jaxdescent.tracing.sharding import fit_to_carry, typed_like


class Solution(NamedTuple):
    x: Array
    is_definite: Array
    """The factor is positive definite, and no product has shown that the matrix is not."""
    is_converged: Array


class _Step(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array
    """The energy is rᵀF⁻¹r, where r is the residual and F the factor."""
    is_definite: Array
    taken: Array


def solve(
    product: Operator, factor: LDL, b: Array, tolerance: Any, most_steps: int, reach: Any = jnp.inf
) -> Solution:
    """Solve until the residual has fallen by `tolerance`, or x is longer than `reach`.

    With the matrix's own factor that takes one product.
    """
    unit = power_of_two(largest(b))
    direction = factor.solve(residual := b / unit)
    first = dot(residual, direction)

    def is_converged(now: _Step) -> Array:
        return now.energy <= tolerance**2 * first

    def goes_on(now: _Step) -> Array:
        is_within = (now.taken < most_steps) & (unit * norm(now.x) <= reach)
        return now.is_definite & ~is_converged(now) & is_within

    def step(now: _Step) -> _Step:
        curvature = dot(now.direction, image := product(now.direction))
        length = where(curvature > 0, ratio(now.energy, curvature), 0)
        turned = factor.solve(residual := now.residual - length * image)
        energy = dot(residual, turned)
        direction = turned + ratio(energy, now.energy) * now.direction
        x = now.x + length * now.direction
        return typed_like(_Step(x, residual, direction, energy, curvature > 0, now.taken + 1), now)

    start = _Step(jnp.zeros_like(b), residual, direction, first, factor.is_definite, jnp.int32(0))
    end = lax.while_loop(goes_on, step, fit_to_carry(start, b))
    return Solution(unit * end.x, end.is_definite, end.is_definite & is_converged(end))
