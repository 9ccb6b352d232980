"""Solving (H + S)d = b, where S is stiff and semidefinite, and H may be singular or indefinite."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.vectors import Operator, as_matrix, diagonal, dot, outer, ratio, where
from jaxdescent.compiler.sharding import fit_to_carry, sharded_like, typed_like, whole
from jaxdescent.curvature.hessian import ULPS
from jaxdescent.machine.outcome import Scales

_LARGEST_DENSE = 128
_PRODUCTS_PER_VARIABLE = 10
"""One would do in exact arithmetic."""


def solve_convexified(
    curvature: Operator, stiffness: Operator, b: Array, free: Array, scales: Scales, metric: Array
) -> Array:
    """In the `free` variables. Negative curvature counts by its size, so d leads to no maximum."""
    if b.size > _LARGEST_DENSE:
        return _by_conjugate_gradients(curvature, stiffness, b, free, metric)
    lengths, height = scales.lengths, scales.height

    def scaled(operator: Operator) -> Array:
        matrix = as_matrix(lambda v: lengths * operator(lengths * v) / height, b)
        return where(whole(free)[:, None] & whole(free)[None, :], matrix, 0)

    hessian, identity = scaled(curvature), np.eye(b.size, dtype=b.dtype)
    # Without a Hessian, the step is still the shortest that meets the constraints.
    hessian = where(jnp.all(abs(hessian) < jnp.inf), hessian, identity)
    step = _by_elimination(hessian + scaled(stiffness), whole(lengths * b / height))
    return lengths * sharded_like(step, b)


def _by_elimination(matrix: Array, b: Array) -> Array:
    """Gauss and Jordan's, in array operations, with each pivot made positive."""
    size, eps = b.size, jnp.finfo(b.dtype).eps
    floors, index = ULPS * eps * (abs(diagonal(matrix)) + eps), jnp.arange(size, dtype="int32")

    def eliminate(k: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, k, 0, keepdims=False)
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        pivot = jnp.sum(where(index == k, jnp.maximum(abs(column), floors), 0))
        row = row / pivot
        return where((index == k)[:, None], row[None, :], table - outer(column, row))

    table = jnp.concatenate([matrix, b[:, None]], axis=1)
    return lax.fori_loop(np.int32(0), np.int32(size), eliminate, table)[:, size]


class _Krylov(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array
    left: Array


def _by_conjugate_gradients(
    curvature: Operator, stiffness: Operator, b: Array, free: Array, metric: Array
) -> Array:
    metric, eps = where(free, metric, 0), float(jnp.finfo(b.dtype).eps)
    first = dot(b, metric * b)

    def go_on(k: _Krylov) -> _Krylov:
        bent = curvature(k.direction)
        image = where(free, where(abs(bent) < jnp.inf, bent, 0) + stiffness(k.direction), 0)
        along = dot(k.direction, image)
        length = where(along > 0, ratio(k.energy, along), 0)
        residual = k.residual - length * image
        energy = dot(residual, metric * residual)
        direction = metric * residual + ratio(energy, k.energy) * k.direction
        # The stiff part swells b, so the rest of it is solved only at a tight tolerance.
        left = where((along > 0) & (energy > eps * first), k.left - 1, 0)
        return typed_like(
            _Krylov(k.step + length * k.direction, residual, direction, energy, left), k
        )

    most = jnp.int32(min(_PRODUCTS_PER_VARIABLE * b.size, 2**30))
    start = _Krylov(jnp.zeros_like(b), b, metric * b, first, where(first > 0, most, 0))
    return lax.while_loop(lambda k: k.left > 0, go_on, fit_to_carry(start, b)).step
