"""The covariance of the parameters is the inverse of the curvature at a minimum."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.common.printing import abridge
from jaxdescent.fitting.columns import from_real_columns, real_columns
from jaxdescent.fitting.correlation import SparseCorrelation, WithMatrices, as_matrices
from jaxdescent.linear.dense import Factor, orthogonalise
from jaxdescent.linear.vectors import (
    as_matrix,
    clip,
    combine,
    diagonal,
    largest,
    outer,
    project,
    ratio,
    where,
)
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.result import Result, Side
from jaxdescent.tracing.branches import rarely

DOUBTFUL_ULPS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty(WithMatrices):
    """The errors of `x` are in `stderr`. The matrices cover its floating-point leaves, in order."""

    _covariance: Any
    _correlation: Any
    stderr: Any
    """The standard errors have the structure of `x`."""

    @classmethod
    def of(cls, result: Result, spread: "Spread", scale: Any, xp: Any = jnp) -> "Uncertainty":
        """Give the errors of a result or a batch. `scale` is s, with the shape of the batch."""
        errors, correlation = spread
        is_usual = (errors > 0) & (errors < np.inf)
        errors = xp.where(is_usual, scale[..., None] * xp.where(is_usual, errors, 1), errors)
        # Errors describe a minimum, so a run that found none has none.
        success = xp.asarray(result.success)
        errors = xp.where(success[..., None], errors, np.nan)
        is_held = (sides_of(result, xp) >= Side.LOWER) & (spread.errors == 0)
        errors = xp.where(is_held, np.nan, errors)
        stderr = from_real_columns(errors, result.x, success.ndim, xp)
        if isinstance(correlation, SparseCorrelation):
            weights = xp.where(success, correlation.weights, np.nan)
            return cls(None, correlation._replace(weights=weights), stderr)
        correlation = xp.where(success[..., None, None], correlation, np.nan)
        return cls(*as_matrices(errors, correlation, xp), stderr)

    def __repr__(self) -> str:
        label = "Uncertainty(stderr="
        shown = abridge(self.stderr, len(label)) if self._is_known else "..."
        return f"{label}{shown})"


def sides_of(result: Result, xp: Any = jnp) -> Any:
    """Give a `Side` for each row of the covariance."""
    rank = result.status.ndim
    if result._sides is None:
        shape = real_columns(result.x, result.x, rank, xp).shape
        return xp.full(shape, int(Side.FREE), "int8")
    return real_columns(result._sides, result.x, rank, xp)


def count_unfixed(result: Result, xp: Any = jnp) -> Any:
    count = xp.sum(sides_of(result, xp) != Side.FIXED, axis=-1, dtype="int32")
    return count if result._ties is None else count - xp.asarray(result._ties)


def scatter(value: Any, dof: Any, xp: Any = jnp) -> Any:
    """Give s, the residuals' standard deviation, from half of Σr². It is infinite if `dof` ≤ 0."""
    return xp.where(dof > 0, xp.sqrt(2 * value / xp.maximum(dof, 1).astype(value.dtype)), np.inf)


class Spread(NamedTuple):
    """Errors and correlations stand for (JᵀJ)⁻¹ or H⁻¹, and do not overflow where it would."""

    errors: Array
    """An error is a diagonal entry's root: 0 for a held parameter, infinite if undetermined."""
    correlation: Any
    """This matrix or `SparseCorrelation` has 0 for held and for undetermined parameters."""

    def correlated(self, vector: Array) -> Array:
        """Multiply `vector` by the correlation matrix."""
        is_sparse = isinstance(self.correlation, SparseCorrelation)
        return self.correlation.times(vector) if is_sparse else project(self.correlation, vector)

    @classmethod
    def at(
        cls, objective: Objective, point: Point, result: Result, is_robust: bool = True
    ) -> "Spread":
        """Invert the curvature at `point`. A parameter on a bound is not known, so counts as free.

        If a loss `is_robust`, the steps' factor gave outliers too much weight, and is not reused.
        """
        free = sides_of(result) != Side.FIXED
        terms = jax.eval_shape(objective.terms, point.x)
        if terms is None:
            inside = sides_of(result) == Side.FREE
            found = _of_hessian(objective, point, free, inside)
            if result._sides is not None:
                # Beside a bound, H need not be finite or convex. The bound must then hold.
                is_sound = jnp.all(jnp.isfinite(found[0]))
                held = partial(_of_hessian, objective, point, inside, inside)
                found, free = rarely(~is_sound, held, found), where(is_sound, free, inside)
            inverse, units, is_unknown = found
        else:
            has_factor = point.factor is not None and (terms.weights is None or not is_robust)
            factor: Any = point.factor if has_factor else objective.factor(point.x)
            is_wanted = result.success & (result.nfev > 0)
            inverse, units, is_unknown = _of_factor(factor, free, is_wanted)
        is_determined = free & ~is_unknown
        roots = jnp.sqrt(where(is_determined, diagonal(inverse), 1))
        correlation = where(
            is_determined[:, None] & is_determined[None, :], inverse / outer(roots, roots), 0
        )
        errors = where(is_determined, roots * units, where(free, jnp.inf, 0 * roots))
        return cls(errors, clip(correlation, -1, 1))


def _of_factor(factor: Factor, free: Array, is_wanted: Array) -> tuple[Array, Array, Array]:
    """Give (JᵀJ)⁻¹ in units that suit each variable, those units, and which are undetermined."""
    norms, eps = factor.norms, jnp.finfo(factor.upper.dtype).eps
    is_plain = jnp.all(free & (diagonal(factor.upper) > eps**0.25 * norms))
    columns = where(free[:, None], factor.upper.T, 0)
    factor = rarely(
        is_wanted & ~is_plain,
        partial(orthogonalise, columns, factor.target, DOUBTFUL_ULPS),
        factor,
    )
    # Each combination of columns that gives 0 leaves all that it involves undetermined.
    shares = where(factor.is_independent[:, None], 0, abs(factor.inverse) * norms[None, :])
    is_involved = shares > eps**0.5 * jnp.max(shares, 1, keepdims=True)
    scaled = factor.whitener * norms[None, :]
    inverse = jnp.sum(scaled[:, :, None] * scaled[:, None, :], axis=0)
    return inverse, ratio(1.0, norms), jnp.any(is_involved, axis=0) | ~factor.is_independent


def _of_hessian(
    objective: Objective, point: Point, free: Array, inside: Array
) -> tuple[Array, Array, Array]:
    """Do as `_of_factor`, for H⁻¹. The gradient should be 0 where x is `inside` its bounds."""
    identity, eps = jnp.eye(free.size, dtype=point.x.dtype), objective.layout.eps

    def hessian(x: Array) -> Array:
        matrix = as_matrix(objective.hessian_products(x), x)
        return where(free[:, None] & free[None, :], matrix, identity)

    first = hessian(point.x)
    weights = ratio(1.0, jnp.sqrt(abs(diagonal(first))), 1.0)
    values, vectors = jnp.linalg.eigh(outer(weights, weights) * first)
    vectors, slopes = vectors.T, weights * where(inside, point.grad, 0)
    # x is not exactly at the minimum. A curvature that is owed to that changes on the way there.
    clear = where(values > eps**0.5 * largest(values), values, 0)
    step = where(inside, -weights * combine(ratio(project(vectors, slopes), clear), vectors), 0)
    change = outer(weights, weights) * (hessian(objective.confine(point.x + step)) - first)
    error = 4 * abs(jnp.sum(combine(vectors, change) * vectors, axis=1))
    is_flat = abs(values) <= error + DOUBTFUL_ULPS * eps * largest(values)

    inverse = combine(vectors.T * ratio(1.0, where(is_flat, 0, values))[None, :], vectors)
    inverse = where(jnp.any(~is_flat & (values < 0)), jnp.nan, inverse)
    return inverse, weights, jnp.sum(where(is_flat[:, None], vectors**2, 0), axis=0) > eps**0.5
