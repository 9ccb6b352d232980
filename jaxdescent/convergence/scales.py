"""Measured curvature gives a method a preconditioner that does not depend on units."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.convergence.hessian import Hessian
from jaxdescent.linear.vectors import clip, combine, dot, norm, ratio, where
from jaxdescent.machine.thresholds import (
    BALANCING_ROUNDS,
    RANGE_IN_DEVIATIONS,
    RELUCTANCE,
    RELUCTANCE_HALF_LIFE,
    UNEVEN,
    VISIBLE,
)
from jaxdescent.tracing.sharding import sharded_like, whole


def scales_of(hessian: Hessian, diagonal: Array) -> Array:
    """Return 1/|Hᵢᵢ|, or with no curvature a scale whose step is within the variable's size."""
    (_, value, grad, *_), lengths = hessian.point, hessian.lengths
    tiny = float(jnp.finfo(diagonal.dtype).tiny)
    guess = (abs(value) / lengths + where(abs(grad) < jnp.inf, abs(grad), 0)) / lengths
    return 1 / clip(where(diagonal > 0, diagonal, guess), tiny, 1 / tiny)


def dense_inverse(directions: Array, weights: Array, scales: Array) -> Array:
    """Return |H|⁻¹, made positive definite by `scales` if the directions do not span the space."""
    directions, scales = whole((directions, scales))
    padding = where(jnp.all(weights > 0), 0, scales / scales.size)
    return (
        combine(directions.T * weights[None, :], directions)
        + np.eye(scales.size, dtype=scales.dtype) * padding[None, :]
    )


def balanced(sizes: Array, lengths: Array, scales: Array) -> Array:
    """Return scales in which each row of H has length 1, or `scales` for a row of 0.

    This is Ruiz's iteration. The diagonal will not do: if H is indefinite, it can be 0 by chance.
    """
    sizes = jnp.maximum(sizes, sizes.T)

    def even_out(_: Array, roots: Array) -> Array:
        rows, sums = sizes * roots[None, :], combine(roots, sizes)
        # Dividing by the sums first keeps the squares from overflowing.
        lengths = sums * jnp.linalg.norm(rows * ratio(1.0, sums)[:, None], axis=1)
        return ratio(jnp.sqrt(roots), jnp.sqrt(lengths))

    roots = lax.fori_loop(0, BALANCING_ROUNDS, even_out, whole(lengths))
    roots = sharded_like(roots, scales)
    return where((roots > 0) & (roots < jnp.inf), roots**2, scales)


def visibility(grad: Array, scales: Array) -> Array:
    """Return a damping factor for each variable: 1, or less if it has little to gain.

    While a few variables descend steeply their curvature falls, and the method lengthens the steps
    of all. No search would notice if that flung the others far away.
    """
    slopes = jnp.sqrt(scales) * abs(grad)
    share = jnp.minimum(ratio(slopes, VISIBLE * jnp.max(slopes)), 1) ** 2
    return where(share > 0, share, 1)


def are_worth_using(
    scales: Array, responds: Array, grad: Array, were_used: Array, nit: Array
) -> Array:
    """Return whether estimated scales of many variables are likely to beat the user's units.

    They spoil what structure the units have. So they take over when they are wildly uneven, or as
    a run that is slow without them goes on.
    """
    softest = jnp.max(where(were_used | (visibility(grad, scales) == 1), scales, 0))
    count, logs = jnp.sum(responds, dtype=scales.dtype), jnp.log10(jnp.minimum(scales, softest))
    logs = where(responds, logs - ratio(jnp.sum(where(responds, logs, 0)), count), 0)
    deviation = jnp.sqrt(ratio(dot(logs, logs), count))
    # A few odd variables hardly raise the deviation, yet they can hold up a run.
    deviation = jnp.maximum(deviation, where(nit > 0, jnp.ptp(logs) / RANGE_IN_DEVIATIONS, 0))
    reluctance = where(
        were_used, 0, RELUCTANCE / (1 + nit.astype(scales.dtype) / RELUCTANCE_HALF_LIFE)
    )
    return deviation > UNEVEN + reluctance


def common_scale(grad: Array, scales: Array) -> Array:
    """Return one scale for all variables, from the curvature along the gradient."""
    return ratio(1.0, dot(ratio(grad, norm(grad)) ** 2, 1 / scales), 1)
