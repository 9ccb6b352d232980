"""A fit's errors propagate, to first order, to its curve or any function of its parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.checks import check_function
from jaxdescent.fitting.columns import from_real_columns, in_rows, on_device, on_host, real_columns
from jaxdescent.fitting.correlation import SparseCorrelation
from jaxdescent.fitting.covariance import DOUBTFUL_ULPS, sides_of
from jaxdescent.fitting.curve import Curve, predictors_for
from jaxdescent.fitting.data import Data
from jaxdescent.fitting.diagnosis import check_unchanged, differs
from jaxdescent.linear.dense import orthogonalise
from jaxdescent.linear.vectors import Operator, norm, overlaps_of, project, scattered, where
from jaxdescent.problem.function import Recipe
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.result import Result, Side
from jaxdescent.run.job import fill_marks, part_inputs
from jaxdescent.tracing.computation import Traced, trace
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.skeleton import is_array, is_inexact, split

_FITS_AT_ONCE = 256
"""This many fits have their Jacobians in memory together."""


class Fitted(NamedTuple):
    """Error propagation needs these parts of one fit, or of a batch."""

    squares: SumOfSquares | None
    """The fit minimised this objective. It is None if pickling has lost the model."""
    data: Data
    axes: Data
    result: Result
    scale: Any
    """One residual has this standard error."""
    spread: Any
    """The pair holds the errors and their correlation. With None, the Jacobian gives them anew."""


class _Derived(NamedTuple):
    """A function of the parameters alone is wrapped so that it can be called as a `Curve` is."""

    model: Callable[[Any], Any]
    jac: None = None

    def __call__(self, _: Any, parameters: Any) -> Any:
        try:
            leaves, structure = jax.tree.flatten(self.model(parameters))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "function is traced by JAX, so write it with jax.numpy: jnp.log in place of "
                "np.log or math.log, and jnp.where in place of an `if`."
            ) from error
        if not leaves or not all(is_array(a) or type(a) in (int, float, complex) for a in leaves):
            raise TypeError("function must return a number, an array or a pytree of them.")
        return jax.tree.unflatten(structure, map(jnp.asarray, leaves))


def derive(function: Callable[[Any], Any], fitted: Fitted) -> tuple[Any, Any]:
    """Give the value of `function` at the parameters of each fit, and its error."""
    check_function("function", function, "a function of popt")
    return _propagate(_Derived(function), fitted, None, False)


def predict(curve: Curve, fitted: Fitted, x: Any) -> tuple[Array, Array]:
    """Give the curve of each fit at `x`, and its error."""
    shape = fitted.result.status.shape
    if x is None and fitted.data.x is not None:
        raise TypeError("predict needs the xdata at which to give the curve; got None.")
    has_rows = fitted.axes.x is not None and _has_rows(x, fitted.data.x, shape)
    x = in_rows(jax.tree.map(_as_array, x, is_leaf=_is_list), len(shape)) if has_rows else x
    rows = in_rows(on_host(fitted.result.x) if is_eager() else fitted.result.x, len(shape))
    x = predictors_for(curve.model, x, rows, frozenset({"p0", *["xdata"] * has_rows}))
    return _propagate(curve, fitted, x, has_rows)


def _propagate(curve: Any, fitted: Fitted, x: Any, has_rows: bool) -> Any:
    squares, data, axes, *own = fitted
    shape, place = fitted.result.status.shape, fitted.result.status
    result, *scale = in_rows(on_host(own) if is_eager() else own, len(shape))
    inputs = result, scale, data, x
    _, marked, rows = part_inputs(result.status, inputs, (0, 0, axes, 0 if has_rows else None))
    shared, skeleton = split(marked)

    def for_all(shared: list[Any], rows: list[Any]) -> tuple[Array, ...]:
        def for_one(row: list[Any]) -> tuple[Array, ...]:
            with jax.default_matmul_precision("highest"):  # A GPU would round to TF32.
                return _predict(curve, squares, *fill_marks(skeleton.fill(shared), row))

        if not shape:
            return for_one([array[0] for array in rows])
        found = lax.map(for_one, rows, batch_size=_FITS_AT_ONCE)
        return jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), found)

    if not is_eager():
        value, error, *_ = for_all(*jax.tree.map(jnp.asarray, (shared, rows[1:])))
        return value, error
    with Programs(curve.model, trace(for_all, shared, rows[1:]), (shared, rows[1:])) as programs:
        values, errors, has_changed = programs.run(_call)
    check_unchanged(np.any(has_changed))
    return on_device((values, errors), place)


def _call(traced: Traced, args: tuple[Any, ...]) -> Any:
    return traced(*args)


def _is_list(node: Any) -> bool:
    return type(node) is list


def _as_array(leaf: Any) -> Any:
    return np.asarray(leaf) if _is_list(leaf) else leaf


def _has_rows(new: Any, fitted: Any, shape: tuple[int, ...]) -> bool:
    """Say whether the `new` predictors have the batch's axes, as the `fitted` ones have rows."""
    news = jax.tree.leaves(new, is_leaf=_is_list)
    news = [leaf for leaf in map(_as_array, news) if is_array(leaf)]
    olds = list(filter(is_array, jax.tree.leaves(fitted)))
    return len(news) == len(olds) and all(
        a.shape[: len(shape)] == shape and a.ndim - len(shape) == b.ndim - 1
        for a, b in zip(news, olds, strict=True)
    )


def _predict(
    curve: Any, squares: Any, result: Result, scales: Any, data: Data, x: Any
) -> tuple[Any, ...]:
    """Give the values, their errors, and whether the model has changed since it was fitted."""
    (scale, spread), has_changed = scales, jnp.array(False)
    if squares is not None:
        has_changed = result.success & differs(squares(result.x, data), result.fun, _size(data))
    values = jax.tree.map(
        lambda leaf: leaf if is_inexact(leaf) else leaf.astype(scale.dtype), curve(x, result.x)
    )
    if not any(leaf.size for leaf in jax.tree.leaves(values)):
        return values, values, has_changed
    free = (sides_of(result) != Side.FIXED)[:, None]
    jac = curve.jac and partial(_jacobian_at, curve)
    objective, point = _objective(SumOfSquares(partial(_at, curve), jac=jac), result.x, x)
    if spread is None:
        slopes = where(free, objective.jacobian(point), 0)
        errors, is_unknown = _by_jacobian(slopes, free, squares, result, data)
        errors = scale * errors
    elif isinstance(spread[1], SparseCorrelation):
        stderr = real_columns(spread[0], result.x, 0, jnp)
        errors, is_unknown = _by_factor(*objective.jacobian_products(point), stderr, spread[1])
    else:
        stderr = real_columns(spread[0], result.x, 0, jnp)
        slopes = where(free, objective.jacobian(point), 0).astype(stderr.dtype)
        errors, is_unknown = _by_covariance(slopes, stderr, spread[1])
    errors = from_real_columns(where(is_unknown, jnp.inf, errors), values, 0, jnp)

    def if_known(leaf: Array, value: Array) -> Array:
        return where(result.success & ~has_changed & ~jnp.isnan(value), leaf, jnp.nan)

    return *(jax.tree.map(if_known, tree, values) for tree in (values, errors)), has_changed


def _by_jacobian(
    slopes: Array, free: Array, squares: SumOfSquares, result: Result, data: Data
) -> tuple[Array, Array]:
    """Give ‖R⁻ᵀj‖ for each gradient j, with J = QR the fit's Jacobian; and which are undetermined.

    The covariance would give the same, but in float32 its entries may cancel to nothing. And a
    curve may be well known where its parameters are not.
    """
    objective, point = _objective(squares, result.x, data)
    terms: Any = objective.terms(point)
    design, roots = objective.jacobian(point), terms.roots(objective.layout.eps)
    design = design if roots is None else design * roots[None, :]
    # A parameter that is held gets a point of its own, and no part in the curve.
    design = jnp.hstack([where(free, design, 0), jnp.eye(len(free), dtype=design.dtype) * ~free])
    factor = orthogonalise(design, jnp.ones_like(design[0]), DOUBTFUL_ULPS)
    slopes = slopes.astype(design.dtype)
    errors = jax.vmap(_length)(overlaps_of(slopes.T, factor.whitener))
    # The curve is undetermined wherever it responds to a combination that the data do not.
    null = where(factor.is_independent[:, None], 0, factor.inverse)
    limit = jnp.finfo(slopes.dtype).eps ** 0.5 * overlaps_of(abs(slopes.T), abs(null))
    limit += jnp.finfo(slopes.dtype).eps ** 0.5 * _typical(null, factor.norms, slopes)
    return errors, jnp.any(abs(overlaps_of(slopes.T, null)) > limit, axis=1)


def _size(data: Data) -> Array:
    """Give the norm of the weighted data, the size of the terms that cancel in the residuals."""
    return jnp.linalg.norm(data.weigh(jnp.asarray(data.y)).ravel())


def _by_covariance(slopes: Array, stderr: Array, correlation: Array) -> tuple[Array, Array]:
    """Give √(jᵀCj) at each point, and which are undetermined. Unlike J, C reflects constraints."""
    shares = slopes.T * where(jnp.isfinite(stderr), stderr, 0)[None, :]
    variances = jnp.sum(overlaps_of(shares, jnp.nan_to_num(correlation)) * shares, axis=1)
    errors = where(variances > 0, jnp.sqrt(where(variances > 0, variances, 1)), 0)
    return errors, jnp.any((slopes.T != 0) & jnp.isinf(stderr)[None, :], axis=1)


def _by_factor(
    push: Operator, pull: Operator, count: int, stderr: Array, correlation: SparseCorrelation
) -> tuple[Array, Array]:
    """Do as `_by_covariance` with no matrix: by a product for each point, or for each parameter."""
    factor, weights = correlation.factor, correlation.weights * where(stderr < jnp.inf, stderr, 0)
    null = push(where(jnp.isinf(stderr), scattered(stderr, 0), 0))

    def unit(like: Array, place: Array) -> Array:
        return jnp.zeros_like(like).at[place].set(1)

    def of_point(place: Array) -> Array:
        return _length(factor.whiten(where(weights != 0, weights * pull(unit(null, place)), 0)))

    def add_parameter(place: Array, variances: Array) -> Array:
        return variances + push(weights * factor.unwhiten(unit(stderr, place))) ** 2

    def by_parameters() -> Array:
        places = np.int32(0), np.int32(stderr.size)
        return jnp.sqrt(lax.fori_loop(*places, add_parameter, jnp.zeros_like(null)))

    if count > stderr.size:
        return by_parameters(), abs(null) > 0
    # In reverse mode one point's infinite slope spoils those of all.
    errors = lax.map(of_point, np.arange(count, dtype=np.int32))
    return lax.cond(jnp.all(errors < jnp.inf), lambda: errors, by_parameters), abs(null) > 0


def _typical(null: Array, norms: Array, slopes: Array) -> Array:
    """Estimate each null vector's effect on each point, if round-off mixed every column into it."""
    sizes = jnp.sum(abs(slopes) / where(norms > 0, norms, jnp.inf)[:, None], axis=0)
    return sizes[:, None] * project(abs(null), norms)[None, :]


def _length(vector: Array) -> Array:
    """Give the 2-norm, with a finite derivative at 0 too."""
    is_zero = jnp.all(vector == 0)
    return where(is_zero, 0, norm(where(is_zero, 1, vector)))


def _at(curve: Any, parameters: Any, x: Any) -> Any:
    return curve(x, parameters)


def _jacobian_at(curve: Curve, parameters: Any, x: Any) -> Array:
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(x)):  # jac may expect a row of points.
        x = jnp.atleast_1d(x)
    shape = curve(x, parameters).shape
    blank = Data(x, np.zeros(shape), None, None, None, math.prod(shape))
    return curve.jacobian(parameters, blank)


def _objective(squares: SumOfSquares, parameters: Any, data: Any) -> tuple[Objective, Array]:
    """Give the objective of those `data`, and the `parameters` as its vector."""
    function, args = Recipe(squares, None, False, checks_args=False).trace(parameters, (data,))
    layout = Layout.of(parameters)
    return Objective(function, layout, tuple(map(jnp.asarray, args))), layout.ravel(parameters)
