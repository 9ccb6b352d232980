"""`curve_fit` checks its data here. `sigma` becomes weights, and omitted points become a mask."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.common.checks import check_choice
from jaxdescent.fitting.arrays import as_numbers
from jaxdescent.fitting.columns import namespace
from jaxdescent.linear.vectors import project, where
from jaxdescent.problem.narrowing import check_data
from jaxdescent.tracing.skeleton import is_array

_ROUNDING_AS_NOISE = 0.01
"""Rounding `ydata` only adds to its noise, so it may reach this share of its variation."""


class Data(NamedTuple):
    """In a batch, the fields that differ from fit to fit have a leading axis."""

    x: Any
    y: Any
    weights: Any
    """Each point has the weight 1/sigma. The field is None if sigma is absent or is a matrix."""
    whitener: Any
    """If sigma is a covariance matrix LLᵀ, the residuals are multiplied by this L⁻¹."""
    kept: Any
    """The mask is false at omitted points. None keeps them all."""
    count: Any
    """The kept points hold this many real values, so a complex point counts twice."""

    def weigh(self, misfits: Array) -> Array:
        if self.kept is not None:
            misfits = where(self.kept, misfits, 0)
        if self.whitener is not None:
            return project(self.whitener, misfits.ravel())
        return misfits if self.weights is None else misfits * self.weights

    def safe_unit(self, axes: "Data") -> float:
        """Give a unit for the residuals that keeps their squares within the dtype's range."""
        scaled = self.weights if self.whitener is None else self.whitener
        if any(isinstance(array, Tracer) for array in (self.y, scaled)):
            return 1.0
        info = np.finfo(jax.dtypes.canonicalize_dtype(self.y.dtype))
        sizes = _largest(self.y, axes.y)
        if sizes.max() > info.max:
            raise ValueError(f"ydata is too large for {info.dtype}. Rescale it, or use float64.")
        # The median, so that no one row of a batch can spoil the others.
        size = float(np.median(sizes * (1 if scaled is None else _largest(scaled, axes.weights))))
        power = math.frexp(size)[1]
        return 2.0 ** (power - min(max(power, -info.maxexp // 6), info.maxexp // 6))

    def in_unit(self, unit: float) -> "Data":
        if unit == 1:
            return self
        if self.whitener is not None:
            return self._replace(whitener=self.whitener / unit)
        dtype = np.finfo(jax.dtypes.canonicalize_dtype(self.y.dtype)).dtype
        weights = np.ones((), dtype) if self.weights is None else self.weights.astype(dtype)
        return self._replace(weights=weights / unit)

    def largest(self, axes: "Data") -> Any:
        """Give the size of each fit's largest weighted `y`, to within the range of its weights."""
        weights = self.weights if self.whitener is None else self.whitener
        sizes = _largest(self.y, axes.y)
        if weights is None:
            return sizes
        return sizes * _largest(weights, axes.weights if weights.ndim else None)

    def take(self, axes: "Data", rows: Any) -> "Data":
        """Take some `rows` of a batch, along with the fields that all fits share."""

        def pick(leaf: Any) -> Any:
            return namespace(leaf, rows).asarray(leaf)[rows] if is_array(leaf) else leaf

        pairs = zip(self, axes, strict=True)
        return Data(*(part if axis is None else jax.tree.map(pick, part) for part, axis in pairs))


class Omission(NamedTuple):
    is_present: Any
    """The mask is true at the points that hold no NaN."""
    has_predictors: Any
    """The mask is false where a dummy value replaces NaN in `xdata`. It is None if none does."""


def _largest(array: Any, axis: int | None) -> Any:
    """Give the largest magnitude in each row, without a copy of a large real array."""
    xp = namespace(array)
    array = xp.asarray(array)
    array = abs(array) if np.iscomplexobj(array) else array
    within = tuple(range(axis is not None, array.ndim))
    return xp.maximum(array.max(within), -array.min(within)).astype(float)


SHARED = Data(None, None, None, None, None, None)
"""A single fit uses these as its `axes`, since no field of its data has a batch axis."""


def read_batch(batch: Any) -> frozenset[str]:
    """Give the names of the arguments that have a row for each fit."""
    names = ("ydata",) * batch if isinstance(batch, bool) else batch
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, tuple | list | set | frozenset):
        raise TypeError(f"batch must be True, False or a tuple of names; got {batch!r}.")
    for name in names:
        check_choice("Each name in batch", name, ("xdata", "ydata", "sigma", "p0"))
    return frozenset(names)


def read_data(
    x: Any, ydata: Any, sigma: Any, nan_policy: Any, batch: frozenset[str]
) -> tuple[Data, Data, "Omission | None"]:
    """Give the data, each field's batch axis (0 or None), and the points that hold NaN."""
    check_choice("nan_policy", nan_policy, ("raise", "omit", None))
    y = as_numbers("ydata", ydata)
    x_rows, y_rows, sigma_rows = (int(name in batch) for name in ("xdata", "ydata", "sigma"))
    if y.size == 0 or y.ndim <= y_rows:
        wanted = "a row of points for each fit" if y_rows else "at least one point"
        raise ValueError(f"ydata must hold {wanted}; got shape {y.shape}.")
    if sigma is None and sigma_rows:
        raise ValueError("batch names sigma, but sigma is None.")
    shape, omits = y.shape[y_rows:], nan_policy == "omit"
    sigma = None if sigma is None else _read_sigma(as_numbers("sigma", sigma), shape, sigma_rows)
    is_matrix = sigma is not None and sigma.shape[sigma_rows:] not in (shape, (1,) * len(shape))
    xp = jnp if any(isinstance(a, Tracer) for a in jax.tree.leaves((x, y, sigma))) else np

    check_data("xdata", x, columns=not x_rows)
    check_data("ydata", y, _ROUNDING_AS_NOISE, columns=False)

    gaps = []
    if _has_gaps("ydata", y, omits):
        gaps.append(xp.isnan(y))
        y = xp.where(gaps[-1], 0, y)
    leaves, structure = jax.tree.flatten(x)
    gaps_of_y = len(gaps)
    for i, leaf in enumerate(leaves):
        if is_array(leaf) and _has_gaps("xdata", leaf, omits):
            leaves[i] = _fill_gaps(xp, leaf, shape, x_rows, gaps)
    has_predictors = _outside(xp, gaps[gaps_of_y:], shape)
    has_errors, is_traced = sigma is not None and not is_matrix, isinstance(sigma, Tracer)
    if omits and has_errors and (is_traced or np.isnan(sigma).any()):
        gaps.append(xp.isnan(sigma))
    check_same_rows(batch, xdata=leaves, ydata=y, sigma=sigma)
    kept = is_present = _outside(xp, gaps, shape)
    if has_errors and (is_traced or np.any(sigma == np.inf)):
        kept = _outside(xp, [*gaps, sigma == np.inf], shape)
    kept_rows = int(kept is not None and kept.ndim > len(shape))
    count = math.prod(shape) if kept is None else kept.sum(tuple(range(-len(shape), 0)))
    count = xp.asarray(count * (2 if jnp.iscomplexobj(y) else 1), "int32")

    weights = whitener = None
    if is_matrix:
        whitener = _whitener(
            xp, sigma, None if kept is None else kept.reshape(*kept.shape[:kept_rows], -1)
        )
        sigma_rows = whitener.ndim - 2
    elif sigma is not None:
        _check_positive(sigma, kept)
        if is_traced:  # It could not be checked, so a bad one must fail the fit.
            sigma, sigma_rows = jnp.where(kept, jnp.broadcast_to(sigma, kept.shape), 1), kept_rows
        weights = 1 / xp.where(sigma > 0, sigma, xp.nan if is_traced or kept is None else 1)
    axes = (
        0 if rows else None
        for rows in (x_rows, y_rows, sigma_rows, sigma_rows, kept_rows, kept_rows)
    )
    data = Data(jax.tree.unflatten(structure, leaves), y, weights, whitener, kept, count)
    return data, Data(*axes), None if is_present is None else Omission(is_present, has_predictors)


def _outside(xp: Any, gaps: list[Any], shape: tuple[int, ...]) -> Any:
    """Mark the points that are in none of `gaps`, any of which may have a row for each fit."""
    if not gaps:
        return None
    return ~functools.reduce(xp.logical_or, xp.broadcast_arrays(xp.zeros(shape, bool), *gaps))


def _read_sigma(sigma: Any, shape: tuple[int, ...], rows: int) -> Any:
    own, size = sigma.shape[rows:], math.prod(shape)
    if sigma.ndim < rows or not (math.prod(own) == 1 or own in (shape, (size, size))):
        hint = ' For a row for each fit, pass batch=("ydata", "sigma").' * (
            not rows and own[1:] == shape
        )
        raise ValueError(
            f"sigma must be a number, an array of shape {shape} like the points of ydata, or a "
            f"{size} × {size} covariance matrix; got shape {sigma.shape}.{hint}"
        )
    return sigma.reshape(sigma.shape[:rows] + (1,) * len(shape)) if math.prod(own) == 1 else sigma


def _has_gaps(name: str, array: Any, omits: bool) -> bool:
    """Say whether there may be NaN to omit. Traced data are taken on trust."""
    if isinstance(array, Tracer):
        return omits
    if array.dtype.kind not in "fc" or np.isfinite(np.sum(array)):
        return False
    if np.isinf(array).any():
        raise ValueError(f"{name} must be finite, but it holds an infinity.")
    if not omits and np.isnan(array).any():
        raise ValueError(
            f'{name} holds NaN or masked points. To leave them out, pass nan_policy="omit".'
        )
    return omits


def _fill_gaps(xp: Any, array: Any, shape: tuple[int, ...], rows: int, gaps: list[Any]) -> Any:
    """Note the points at which a predictor is NaN, and give them a harmless value."""
    is_missing, own = xp.isnan(array), array.shape[rows:]
    if own[-len(shape) :] == shape:
        gaps.append(is_missing.any(tuple(range(rows, array.ndim - len(shape)))))
    elif own[: len(shape)] == shape:
        gaps.append(is_missing.any(tuple(range(rows + len(shape), array.ndim))))
    elif xp is np:
        raise ValueError(
            f"xdata must have the points of ydata, {shape}, for NaN to be omitted; got {own}."
        )
    else:
        return array
    return xp.where(is_missing, array.ravel()[xp.argmin(is_missing)], array)


def check_same_rows(batch: frozenset[str], **arguments: Any) -> int:
    """Check that the arguments in `batch` have equally many rows, and give that number of fits."""
    rows = {
        (name, len(leaf) if leaf.ndim else 0)
        for name in batch
        for leaf in filter(is_array, jax.tree.leaves(arguments.get(name)))
    }
    if len({count for _, count in rows}) > 1 or any(count == 0 for _, count in rows):
        listed = ", ".join(f"{count} in {name}" for name, count in sorted(rows))
        raise ValueError(
            f"The arguments that batch names must have a row for each fit; got {listed}."
        )
    return rows.pop()[1] if rows else 0


def _check_positive(sigma: Any, kept: Any) -> None:
    if isinstance(sigma, Tracer) or isinstance(kept, Tracer):
        return
    is_bad = ~((sigma > 0) & (sigma < np.inf))
    if np.iscomplexobj(sigma) or (
        is_bad.any() and np.any(is_bad if kept is None else is_bad & kept)
    ):
        raise ValueError("sigma must be real and above 0 at every point.")


def _whitener(xp: Any, sigma: Any, kept: Any) -> Any:
    if kept is not None:
        is_pair = kept[..., :, None] & kept[..., None, :]
        sigma = xp.where(is_pair, sigma, xp.broadcast_to(xp.eye(sigma.shape[-1]), is_pair.shape))
    refusal = ValueError("sigma is a matrix, so it must be symmetric and positive definite.")
    if xp is np and not np.all(abs(sigma - sigma.mT.conj()) <= 1e-5 * np.max(abs(sigma))):
        raise refusal
    try:
        return xp.linalg.inv(xp.linalg.cholesky(sigma))
    except np.linalg.LinAlgError:
        raise refusal from None
