"""`plot.fit` gets its points, its curve and its error band from here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.fitting.columns import on_host
from jaxdescent.fitting.fit import Fit
from jaxdescent.fitting.student import widening
from jaxdescent.problem.precision import in_precision_of

_CURVE_POINTS = 400
_GAP, _NEIGHBOURS = 5, 3
"""A step in x is a gap if it is `_GAP` times the longest of `_NEIGHBOURS` steps on either side.
Among random points, 1 step in 500 is."""
_SHORTEST_RUN = 3


class Series(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    model: Any = None


def is_global(fit: Fit) -> bool:
    """Say whether one fit is to several data sets, each a row of `ydata`."""
    return fit._data.y.ndim == 2


def points_of(fit: Fit) -> Series:
    """Give the data, their errors and the model, shaped like `ydata`, with NaN where omitted."""
    data = on_host(fit._data)
    if not fit.result.success:
        raise ValueError("This fit failed or was skipped, so it has no curve. Print it to see why.")
    shapes = data.y.shape, data.y.shape[-1:], (1, *data.y.shape[-1:])
    is_plain = isinstance(data.x, np.ndarray) and data.x.shape in shapes and data.y.ndim in (1, 2)
    if not is_plain or np.iscomplexobj(data.y):
        raise ValueError("plot.fit needs a fit of real numbers to one predictor.")
    means = np.asarray(in_precision_of(fit.result.x, lambda: fit._model()(data.x, fit.result.x)))
    y = data.y if data.kept is None else np.where(data.kept, data.y, np.nan)
    return Series(*np.broadcast_arrays(data.x, y, _errors(fit, means), means))


def drawing(fit: Fit, row: int | None = None) -> tuple[Series, Series]:
    """Give the fitted points; and the curve and its 68% band, with NaN at each break.

    `row` picks one data set of a global fit.
    """
    points, xdata = points_of(fit), on_host(fit._data.x)

    def predict(x: np.ndarray) -> Any:
        if row is None:
            return fit.predict(x)
        x = np.broadcast_to(x, (*xdata.shape[:-1], len(x))) if x is not xdata else x
        return fit.derived(lambda parameters: fit._model()(x, parameters)[row])

    points = points if row is None else Series(*(column[row] for column in points))
    own = Series(*np.broadcast_arrays(points.x, *map(np.asarray, predict(xdata))))
    curve = _between_points(predict, own) or _at_points(own)
    factor = 1 if fit._is_absolute else widening(1.0, np.asarray(fit.dof), np)
    kept = ~np.isnan(points.y)
    return Series(*(column[kept] for column in points)), curve._replace(error=factor * curve.error)


def _errors(fit: Fit, means: np.ndarray) -> Any:
    data = on_host(fit._data)
    if fit._is_poisson:
        return np.sqrt(means)
    if data.whitener is not None:
        return np.linalg.norm(np.linalg.inv(data.whitener), axis=1).reshape(data.y.shape)
    if data.weights is None:
        return float(fit._scale()) * fit._criterion.unit
    with np.errstate(divide="ignore"):
        return 1 / data.weights


def _between_points(predict: Callable[[np.ndarray], Any], own: Series) -> Series | None:
    """Give the curve on a fine grid, or None if the model, as for joined data sets, refuses it."""
    given = np.unique(own.x).astype(float)
    # Evenly in x, and also as the data are spaced, which suits a logarithmic axis.
    by_rank = np.interp(np.linspace(0, len(given) - 1, _CURVE_POINTS), range(len(given)), given)
    x = np.unique(np.r_[given, by_rank, np.linspace(given[0], given[-1], _CURVE_POINTS)])
    try:
        y, error = (np.array(np.broadcast_to(a, x.shape), float) for a in predict(x))
    except (TypeError, ValueError, IndexError):
        return None
    rounding = np.finfo(own.y.dtype).eps ** 0.5 * np.max(abs(own.y))
    if not np.all(abs(y[np.searchsorted(x, own.x)] - own.y) <= rounding):
        return None
    for start in _gaps(given):
        is_in_gap = (given[start] < x) & (x < given[start + 1])
        y[is_in_gap] = error[is_in_gap] = np.nan
    return Series(x, y, error)


def _at_points(own: Series) -> Series:
    runs = _runs(own.x)
    if min(map(len, runs)) < _SHORTEST_RUN:  # They are in no order.
        runs = [np.argsort(own.x)]
    runs = [part for run in runs for part in np.split(run, _gaps(own.x[run]) + 1)]
    return Series(*(np.concatenate([np.r_[a[run], np.nan] for run in runs])[:-1] for a in own[:3]))


def _runs(x: np.ndarray) -> list[np.ndarray]:
    """Give the indices of each stretch over which `x` only rises, or only falls."""
    starts, direction = [], 0
    for place, step in enumerate(np.sign(np.diff(x.astype(float))), 1):
        if step * direction < 0:
            starts.append(place)
            direction = 0
        else:
            direction = direction or step
    return np.split(np.arange(len(x)), starts)


def _gaps(x: np.ndarray) -> np.ndarray:
    """Give the indices in a monotonic `x` that a gap follows. A lone point stays joined."""
    steps = abs(np.diff(x.astype(float)))
    if len(steps) < _SHORTEST_RUN:
        return np.zeros(0, int)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(steps, _NEIGHBOURS), 2 * _NEIGHBOURS + 1
    )
    around = np.delete(windows, _NEIGHBOURS, axis=1).max(axis=1)
    return 1 + np.flatnonzero(((steps > _GAP * around) & (around > 0))[1:-1])
