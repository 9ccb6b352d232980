"""The covariance of the parameters at a minimum."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.common.factors import Factor, orthogonalise
from jaxdescent.common.printing import abridge, is_concrete
from jaxdescent.common.vectors import (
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
from jaxdescent.compiler.branches import rarely
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.result import Result, Side

_DOUBTFUL_ULPS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """Matrices are over the floating-point leaves of `x`, flattened in order."""

    covariance: Array
    correlation: Array
    stderr: Any
    """With the structure of `x`."""

    @classmethod
    def of(cls, layout: Layout, result: Result, spread: "Spread", scale: Any) -> "Uncertainty":
        errors = where(
            (spread.errors > 0) & (spread.errors < jnp.inf), scale * spread.errors, spread.errors
        )
        # Errors describe a minimum, so a run that found none has none.
        errors, correlation = (
            where(result.success, a, jnp.nan) for a in (errors, spread.correlation)
        )
        covariance = where(correlation == 0, 0, correlation * outer(errors, errors))
        errors = where(_sides(layout, result) >= Side.LOWER, jnp.nan, errors)
        covariance = where(jnp.eye(errors.size, dtype=bool), errors[None, :] ** 2, covariance)
        is_known = diagonal(correlation) > 0
        correlation = where(is_known[:, None] & is_known[None, :], correlation, jnp.nan)
        return cls(covariance, correlation, layout.unravel_direction(errors))

    def __repr__(self) -> str:
        shown = abridge(self.stderr) if is_concrete(self.covariance) else "..."
        return f"Uncertainty(stderr={shown})"


def count_unfixed(layout: Layout, result: Result) -> Array:
    return jnp.sum(_sides(layout, result) != Side.FIXED, dtype="int32")


def scatter(value: Array, dof: Array) -> Array:
    """s, from half the sum of squares. With no points to spare, nothing is known of it."""
    return where(dof > 0, jnp.sqrt(2 * value / jnp.maximum(dof, 1).astype(value.dtype)), jnp.inf)


class Spread(NamedTuple):
    """(JᵀJ)⁻¹ or H⁻¹, in two parts that stay in range where it would not."""

    errors: Array
    """The roots of its diagonal: 0 for what is held, and infinite for what is undetermined."""
    correlation: Array
    """0 for both of those."""

    @classmethod
    def at(cls, objective: Objective, point: Point, result: Result) -> "Spread":
        free = _sides(objective.layout, result) == Side.FREE
        terms = jax.eval_shape(objective.terms, point.x)
        if terms is None:
            inverse, units, is_open = _of_hessian(objective, point, free)
        else:
            is_known = point.factor is not None and terms.weights is None
            factor: Any = point.factor if is_known else objective.factor(point.x)
            inverse, units, is_open = _of_factor(factor, free, result.success & (result.nfev > 0))
        is_settled = free & ~is_open
        roots = jnp.sqrt(where(is_settled, diagonal(inverse), 1))
        correlation = where(
            is_settled[:, None] & is_settled[None, :], inverse / outer(roots, roots), 0
        )
        errors = where(is_settled, roots * units, where(free, jnp.inf, 0 * roots))
        return cls(errors, clip(correlation, -1, 1))


def _sides(layout: Layout, result: Result) -> Array:
    if result._sides is None:
        return jnp.full(layout.size, int(Side.FREE), layout.dtype)
    entries = layout.structure.flatten_up_to(result._sides)
    return layout.spread("result", entries, float(Side.FIXED))


def _of_factor(factor: Factor, free: Array, is_wanted: Array) -> tuple[Array, Array, Array]:
    """The inverse in units that suit each variable, those units, and which are undetermined."""
    norms, eps = factor.norms, jnp.finfo(factor.upper.dtype).eps
    is_plain = jnp.all(free & (diagonal(factor.upper) > eps**0.25 * norms))
    columns = where(free[:, None], factor.upper.T, 0)
    factor = rarely(
        is_wanted & ~is_plain,
        partial(orthogonalise, columns, factor.target, _DOUBTFUL_ULPS),
        factor,
    )
    # Each combination of columns that gives 0 leaves open all that it involves.
    shares = where(factor.is_independent[:, None], 0, abs(factor.inverse) * norms[None, :])
    is_involved = shares > eps**0.5 * jnp.max(shares, 1, keepdims=True)
    scaled = factor.whitener * norms[None, :]
    inverse = jnp.sum(scaled[:, :, None] * scaled[:, None, :], axis=0)
    return inverse, ratio(1.0, norms), jnp.any(is_involved, axis=0) | ~factor.is_independent


def _of_hessian(objective: Objective, point: Point, free: Array) -> tuple[Array, Array, Array]:
    identity, eps = jnp.eye(free.size, dtype=point.x.dtype), objective.layout.eps

    def hessian(x: Array) -> Array:
        matrix = as_matrix(objective.hessian_products(x), x)
        return where(free[:, None] & free[None, :], matrix, identity)

    first = hessian(point.x)
    weights = ratio(1.0, jnp.sqrt(abs(diagonal(first))), 1.0)
    values, vectors = jnp.linalg.eigh(outer(weights, weights) * first)
    vectors, slopes = vectors.T, weights * where(free, point.grad, 0)
    # x is not exactly at the minimum. A curvature that is owed to that changes on the way there.
    clear = where(values > eps**0.5 * largest(values), values, 0)
    step = -weights * combine(ratio(project(vectors, slopes), clear), vectors)
    change = outer(weights, weights) * (hessian(objective.confine(point.x + step)) - first)
    doubt = 4 * abs(jnp.sum(combine(vectors, change) * vectors, axis=1))
    is_flat = abs(values) <= doubt + _DOUBTFUL_ULPS * eps * largest(values)

    inverse = combine(vectors.T * ratio(1.0, where(is_flat, 0, values))[None, :], vectors)
    inverse = where(jnp.any(~is_flat & (values < 0)), jnp.nan, inverse)
    return inverse, weights, jnp.sum(where(is_flat[:, None], vectors**2, 0), axis=0) > eps**0.5
