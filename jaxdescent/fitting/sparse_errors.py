"""One large fit gets its errors from a sparse factor of JᵀJ, with no matrix of n² numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.checks import check_bytes
from jaxdescent.fitting.columns import on_host, real_columns
from jaxdescent.fitting.correlation import SparseCorrelation
from jaxdescent.fitting.covariance import Spread, sides_of
from jaxdescent.linear.gram import Gram
from jaxdescent.linear.search import SPARSE_SIZES
from jaxdescent.linear.vectors import ratio, where
from jaxdescent.options.options import Options
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Function, Objective
from jaxdescent.problem.sparsity import find_sparsity
from jaxdescent.result import Result, Side
from jaxdescent.tracing.programs import Programs

_RIDGE = 2e-12
"""Adding this ridge to a unit diagonal gives a singular JᵀJ a factor. It is above float64's
round-off in long sums, and the square of float32's in J's own entries."""
_LEAST_RIDGE = 2.0**-50
"""This ridge is tried first: a long chain is well determined, yet has far smaller eigenvalues."""
_SETTLED = 1e-3
"""A variance that changes by more than this share when the ridge doubles is owed to the ridge."""


def spread_of_large_fit(options: Options, result: Result, args: tuple[Any, ...]) -> Spread:
    """Give the errors from a sparse factor if that serves, or else from the whole Jacobian."""
    owner = options.function.owner
    function, taken = options.function.trace(result.x, args)
    if (spread := sparse_spread(owner, function, result, taken, options.max_bytes)) is not None:
        return spread
    x = real_columns(result.x, result.x)
    subject = f"The covariance of {x.size:,} parameters"
    check_bytes(subject, x.size * x.nbytes, options.max_bytes, "Fit fewer parameters")
    with Programs(owner, (function, result), taken) as programs:
        return programs.run(_dense_spread)


def sparse_spread(
    owner: Any, function: Function, result: Result, args: tuple[Any, ...], max_bytes: float
) -> Spread | None:
    """Give the errors of one eager sum of squares, or None where a dense factor is better."""
    if not result.success:  # It has no errors, and a NaN in its point would hide the pattern.
        blank = np.nan * real_columns(result.x, result.x)
        unknown = Spread(blank, SparseCorrelation.unknown(blank, max_bytes))
        return unknown if blank.size >= SPARSE_SIZES.start else None
    gram = find_sparsity(Gram, owner, function, (result.x, args), None, max_bytes)
    if gram is None:
        return None
    with Programs(owner, (function, result.x, gram), args) as programs:
        entries, is_wrong = on_host(programs.run(_measure))
    if is_wrong.any():
        return None
    free, dtype = sides_of(on_host(result), np) != Side.FIXED, entries.dtype
    # JᵀJ squares the condition number, which float32 has no digits for.
    with jax.enable_x64(True), Programs(None, (gram, entries.astype(float), free)) as programs:
        for ridge in np.array([_LEAST_RIDGE, _RIDGE]):
            errors, weights, values, is_definite = on_host(programs.run(_invert, ridge))
            # Round-off can pass for curvature beside the least ridge, but leaves a huge variance.
            if is_definite and np.all(weights[free] ** 2 * _SETTLED > _RIDGE):
                break
    # The Jacobian's own factor tells poorly determined from undetermined, if there is room for it.
    has_room = is_wrong.size * free.size * dtype.itemsize <= max_bytes
    if not is_definite or (np.isinf(errors).any() and has_room):
        return None
    known = values.astype(dtype), weights.astype(dtype)
    correlation = SparseCorrelation(on_host(gram.elimination), *known, np.float32(max_bytes))
    return Spread(errors.astype(dtype), correlation)


def _dense_spread(settings: tuple[Function, Result], args: tuple[Any, ...]) -> Spread:
    function, result = settings
    objective = Objective(function, layout := Layout.of(result.x), args)
    return Spread.at(objective, objective.evaluate(layout.ravel(result.x)), result)


def _measure(settings: tuple[Function, Any, Gram], args: tuple[Any, ...]) -> tuple[Array, Array]:
    function, point, gram = settings
    objective = Objective(function, layout := Layout.of(point), args)
    push = objective.jacobian_products(x := layout.ravel(point), layout.eps)[0]
    return gram.entries(push, x)


def _invert(settings: tuple[Gram, Array, Array], _: Any, ridge: Array) -> tuple[Array, ...]:
    """Give the errors, their correlation's weights and factor, and whether that is definite."""
    gram, entries, free = settings
    matrix = gram.assemble(entries)
    units = where(free, ratio(1.0, jnp.sqrt(matrix.diagonal())), 0)
    matrix = matrix.scaled(units).plus_diagonal((units == 0).astype(units.dtype))

    def with_ridge(ridge: Array) -> tuple[Array, Array, Array]:
        factor = matrix.plus_diagonal(ridge).factor()
        return factor.selected_inverse().diagonal(), factor.values, factor.is_definite

    (variances, doubled), values, is_definite = lax.map(with_ridge, ridge * np.array([1.0, 2]))
    is_settled = (units > 0) & (variances - doubled <= _SETTLED * variances)
    roots = where(is_settled, jnp.sqrt(variances), 0)
    errors = where(is_settled | ~free, roots * units, jnp.inf)
    return errors, ratio(1.0, roots), values[0], is_definite[0]
