"""Where the method had a sparse factor, the linear solve for derivatives uses one too."""

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear import conjugate, residuals
from jaxdescent.linear.kkt import PENALTY_POWER, Sparse
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.singular import solve_symmetric
from jaxdescent.linear.vectors import Operator, ratio, where

_MOST_STEPS = 100
"""Conjugate gradients take at most this many steps. The Hessian's own factor needs two or three,
and that of JᵀJ more as the residuals grow. One that needs more is a poor preconditioner."""
_TOLERANCE = 0.8
"""The residual is to fall by this power of ε, as in the solve that has no factor."""


def solve_by_factor(matrix: Matrix, free: Array, matvec: Operator, b: Array) -> Array:
    """Solve `matvec(x) = b`, which is about `matrix` where `free` and the identity elsewhere."""
    eps = float(jnp.finfo(b.dtype).eps)
    is_used = free & (matrix.diagonal() != 0)
    units = where(is_used, ratio(1.0, jnp.sqrt(abs(matrix.diagonal()))), 1)
    factor = matrix.scaled(units * is_used).plus_diagonal((~is_used).astype(b.dtype)).factor()
    # A matrix that may be singular is left to the solver that copes with that.
    is_regular = jnp.all(factor.pivots > eps**0.5)
    target = where(is_regular, units * b, 0)
    found = conjugate.solve(
        lambda v: units * matvec(units * v), factor, target, eps**_TOLERANCE, _MOST_STEPS
    )
    is_solved = is_regular & found.is_converged
    return where(is_solved, units * found.x, solve_symmetric(matvec, where(is_solved, 0, b)))


def solve_by_kkt_factor(structure: Sparse, free: Array, matvec: Operator, b: Array) -> Array:
    """Solve `matvec(x) = b`, for a KKT matrix whose entries are about 1 in size."""
    eps, size = float(jnp.finfo(b.dtype).eps), structure.dense.variables
    units = jnp.pad(
        jnp.ones_like(b[:size]), (0, b.size - size), constant_values=eps ** (PENALTY_POWER / 2)
    )
    matrix, product = structure.measure(matvec, b)
    # The row of a constraint that is not active has only its diagonal, and needs no regularisation.
    units = where(matrix.diagonal() * (units != 1) != 0, 1, units)
    shifts = jnp.full_like(b[:size], eps ** (1 + PENALTY_POWER))
    inverse, _ = matrix.scaled(units).factoriser()(shifts)
    goal = eps**_TOLERANCE * jnp.linalg.norm(b)
    x, residual = residuals.solve(product, lambda r: units * inverse(units * r), b, goal)
    is_solved = jnp.linalg.norm(residual) <= goal
    return where(is_solved, x, solve_symmetric(matvec, where(is_solved, 0, b)))
