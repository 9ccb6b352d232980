"""Newton's method uses the exact Hessian, and a trust region copes with negative curvature."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.checks import check_choice
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.symmetric import Symmetric
from jaxdescent.linear.vectors import (
    as_matrix,
    clip,
    combine,
    diagonal,
    dot,
    largest,
    norm,
    project,
    ratio,
    where,
)
from jaxdescent.methods.base import Iterate, Preconditioned
from jaxdescent.methods.shifted import Shifted
from jaxdescent.methods.truncated import Truncated
from jaxdescent.methods.trust_region import Model, Region, TrustRegion
from jaxdescent.problem.objective import Objective
from jaxdescent.tracing.sharding import whole

_LARGEST_DENSE = 128
_MOST_SHIFTS = 30
_MOST_EXCESS = 100


class Newton(TrustRegion, Preconditioned):
    """Each step minimises gᵀd + ½dᵀHd within a trust region, with H from autodiff.

    Up to 128 variables it forms H. With more it factorises H if that proves to be large and sparse.
    Otherwise, or with `matrix_free`, it uses truncated conjugate gradients on Hessian-vector
    products. The preconditioner shapes the region.
    """

    preconditioner: Any = None
    matrix_free: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("matrix_free", self.matrix_free, (None, False, True))

    def sparse_matrix(self) -> type | None:
        return Symmetric if self.matrix_free is None and self.preconditioner is None else None

    def model(self, region: Region, iterate: Iterate, objective: Objective) -> tuple[Model, Array]:
        if objective.sparsity is not None:
            matrix, product = objective.sparse_curvature(iterate.x)
            scales = _running_scales(_sparse_scales(matrix), region.scales)
            return Shifted.of(
                region, iterate, product, matrix, where(scales > 0, scales, 1)
            ), scales
        x, product = iterate.x, objective.hessian_products(iterate.x)
        if not self.footprint(x.size):
            return Truncated.of(region, iterate, product, objective.precondition), region.scales
        hessian = as_matrix(product, x)
        scales = _running_scales(_scales(hessian), whole(region.scales))
        if self.preconditioner is None:
            shape = jnp.diag(ratio(1.0, scales, 1.0) ** 2)
        else:
            shape = as_matrix(objective.precondition, x)
        return _Eigen(whole(iterate.grad), hessian, shape), scales

    def footprint(self, size: int) -> int:
        is_free = size > _LARGEST_DENSE if self.matrix_free is None else self.matrix_free
        return 0 if is_free else size * size


def _running_scales(now: Array, before: Array) -> Array:
    """Keep earlier, larger scales, lest a vanishing curvature sink into eigenvalue round-off."""
    return where(now > 0, clip(before, now, _MOST_EXCESS * now), before)


def _sparse_scales(hessian: Matrix) -> Array:
    """Do as `_scales`, for a sparse Hessian."""
    roots = jnp.sqrt(abs(hessian.diagonal()))
    roots = where(roots > 0, roots, jnp.sqrt(hessian.largest_terms(jnp.ones_like(roots))))
    return jnp.sqrt(roots) * jnp.sqrt(hessian.largest_terms(ratio(1.0, roots)))


def _scales(hessian: Array) -> Array:
    """Give √|Hᵢᵢ|, raised where that would leave an entry of the scaled H far above 1."""
    roots = jnp.sqrt(abs(diagonal(hessian)))
    roots = where(roots > 0, roots, jnp.sqrt(jnp.max(abs(hessian), axis=1)))
    coupled = jnp.max(ratio(abs(hessian), roots[None, :]), axis=1)
    return jnp.sqrt(roots) * jnp.sqrt(coupled)


class _Eigen(NamedTuple):
    """This model solves (H + λP⁻¹)d = −g in the eigenvectors of the scaled H."""

    grad: Array
    hessian: Array
    shape: Array
    """This matrix P shapes the region, whose norm is that of P⁻¹."""

    def curvature(self, step: Array) -> Array:
        return dot(whole(step), project(self.hessian, whole(step)))

    def solve(self, radius: Array, free: Array | None, moved: Array | None) -> tuple[Array, Array]:
        grad, root = self.grad, self.shape
        if free is not None and moved is not None:
            free, grad = whole(free), grad + project(self.hessian, whole(moved))
            root = where(free[:, None] & free[None, :], root, jnp.diag(diagonal(root)))
        root = jnp.linalg.cholesky(root)
        root = root if free is None else where(free[:, None], root, 0)
        values, vectors = jnp.linalg.eigh(combine(root.T, combine(self.hessian, root)))
        weights = _minimiser(values, combine(combine(grad, root), vectors), radius)
        return project(root, project(vectors, weights)), norm(weights)


def _minimiser(values: Array, slopes: Array, radius: Array) -> Array:
    """Minimise Σ slopesᵢ·wᵢ + ½valuesᵢ·wᵢ² with ‖w‖ ≤ `radius`, for `values` in rising order."""
    eps, top, lowest = jnp.finfo(values.dtype).eps, largest(values), jnp.minimum(values[0], 0)
    floor = eps * top + jnp.finfo(values.dtype).tiny ** 0.5
    # A symmetry, such as a cluster's rotations, curves down slightly near a minimum.
    is_saddle = (lowest < -(eps**0.25) * top) & (abs(slopes[0]) <= 4 * eps * largest(slopes))
    by_sizes = norm(slopes / jnp.maximum(abs(values), eps**0.5 * top + floor))
    radius = where(
        (radius < jnp.inf) | (values[0] > floor),
        radius,
        jnp.minimum(by_sizes, 1e3 * norm(slopes) / (top + floor)),
    )
    # If all the slope lies along flat directions, only the radius can limit the step.
    is_flat = largest(where(abs(values) > floor, slopes, 0)) < eps**0.5 * largest(slopes)
    floor = where(
        is_flat & (radius < jnp.inf), jnp.minimum(floor, ratio(norm(slopes), radius, floor)), floor
    )
    # A slight slope must not get the whole radius, which grew for larger gains elsewhere.
    gaps = values - where(is_saddle, lowest, 2 * lowest) + floor

    def shifted(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = slopes / (gaps + carry[0])
        rate = jnp.sum(ratio(weights, norm(weights)) ** 2 / (gaps + carry[0]))
        return carry[0] + (norm(weights) / radius - 1) / rate, carry[1] + 1

    shift, _ = lax.while_loop(
        lambda c: (norm(slopes / (gaps + c[0])) > 1.05 * radius) & (c[1] < _MOST_SHIFTS),
        shifted,
        (jnp.maximum(jnp.max(ratio(abs(slopes), radius) - gaps), 0), jnp.zeros_like(top)),
    )
    weights = -slopes / (gaps + shift)
    is_lowest = jnp.arange(values.size, dtype="int32") == 0
    # The hard case: the gradient is orthogonal to the lowest eigenvector, which takes the rest.
    spare = radius * jnp.sqrt(
        jnp.maximum(1 - ratio(norm(where(is_lowest, 0, weights)), radius) ** 2, 0)
    )
    onward = where(slopes[0] > 0, -spare, spare)
    is_hard = is_saddle & (shift == 0) & is_lowest
    return where(is_hard, onward, weights)
