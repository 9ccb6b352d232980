"""Products with a symmetric H suffice to solve Hx = b, even where H is singular."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.dense import from_products
from jaxdescent.linear.vectors import (
    Operator,
    as_matrix,
    combine,
    diagonal,
    dot,
    largest,
    power_of_two,
    project,
    ratio,
    where,
)
from jaxdescent.tracing.branches import rarely

_LARGEST_DENSE = 128


def solve_symmetric(matvec: Operator, b: Array, solver: Any = None) -> Array:
    """Solve differentiably. `solver(matvec, b)` always gets a `b` of about unit size."""
    if solver is None:
        solver = _by_factoring if b.size <= _LARGEST_DENSE else conjugate_residuals

    def solve(matvec: Operator, b: Array) -> Array:
        unit = power_of_two(largest(b))
        return unit * solver(matvec, b / unit)

    return lax.custom_linear_solve(matvec, b, solve, symmetric=True)


def _by_factoring(matvec: Operator, b: Array) -> Array:
    """Solve by Cholesky's method, or by the pseudo-inverse unless H is safely definite."""
    eps = jnp.finfo(b.dtype).eps
    matrix = as_matrix(matvec, b)
    # A unit diagonal tells a badly scaled H from a singular one.
    weights = ratio(1.0, jnp.sqrt(abs(diagonal(matrix))), 1.0)
    matrix, b = weights[:, None] * matrix * weights[None, :], weights * b
    factor = from_products(matrix, -b)

    def by_eigenvalues() -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        kept = where(abs(values) > 4 * eps * largest(values), values, 0)
        return project(vectors, ratio(combine(b, vectors), kept))

    is_definite = jnp.all(diagonal(factor.upper) > eps**0.25)
    return weights * rarely(~is_definite, by_eigenvalues, factor.solution())


class _Krylov(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    image: Array
    """H maps the direction to this image."""
    energy: Array
    """The energy is rᵀHr at the last residual."""
    gain: Array
    """The largest ‖Hr‖/‖r‖ so far stands in for ‖H‖."""
    steps: Array
    is_done: Array


def conjugate_residuals(matvec: Operator, b: Array) -> Array:
    """Solve by conjugate residuals, which converge even when b is outside the range of H."""
    eps = float(jnp.finfo(b.dtype).eps)
    unit = power_of_two(largest(matvec(b)))
    target = eps**1.6 * dot(b, b)

    def step(k: _Krylov) -> _Krylov:
        product = matvec(k.residual) / unit
        energy, square = dot(k.residual, product), dot(k.residual, k.residual)
        gain = jnp.sqrt(ratio(dot(product, product), square))
        # A residual in the null space is as small as it can get. NaN ends the loop too.
        goes_on = (square > target) & (gain > eps**0.85 * k.gain)
        beta = ratio(energy, k.energy)
        direction, image = k.residual + beta * k.direction, product + beta * k.image
        alpha = where(goes_on, ratio(energy, dot(image, image)), 0)
        x, residual = k.x + alpha * direction, k.residual - alpha * image
        gain = jnp.maximum(gain, k.gain)
        return _Krylov(x, residual, direction, image, energy, gain, k.steps + 1, ~goes_on)

    zeros, zero = jnp.zeros_like(b), jnp.zeros_like(unit)
    start = _Krylov(zeros, b, zeros, zeros, zero, zero, jnp.int32(0), zero != 0)
    most_steps = min(20 * b.size, 2**30)
    return lax.while_loop(lambda k: ~k.is_done & (k.steps < most_steps), step, start).x / unit
