"""The implicit rule's linear solve, where the method had a sparse factor."""

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import Operator, ratio, where
from jaxdescent.derivatives.linear import solve_symmetric
from jaxdescent.linear import conjugate
from jaxdescent.linear.ldl import Matrix

_MOST_STEPS = 100
"""The Hessian's own factor needs two or three, and that of JᵀJ more as the residuals grow. One that
needs more than this is no guide."""
_TOLERANCE = 0.8
"""The residual is to fall by this power of ε, as in the solve that has no factor."""


def solve_by_factor(matrix: Matrix, free: Array, matvec: Operator, b: Array) -> Array:
    """`matvec` is about `matrix` in the `free` variables, and the identity in the others."""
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
