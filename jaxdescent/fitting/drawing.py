"""The numbers behind a picture of a fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxdescent.fitting.columns import on_host
from jaxdescent.fitting.fit import Fit
from jaxdescent.fitting.student import widening

_CURVE_POINTS = 400
_GAP, _NEIGHBOURS = 5, 3
"""A step of that many times the longest of so many on either side parts two runs. Among random
points, 1 step in 500 is."""
_SHORTEST_RUN = 3


class Series(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    model: Any = None


def drawing(fit: Fit) -> tuple[Series, Series]:
    """The points that were fitted; and the curve and its 68% band, with NaN between their runs."""
    data = on_host(fit._data)
    if not fit.result.success:
        raise ValueError("This fit failed or was skipped, so it has no curve. Print it to see why.")
    if np.shape(data.x) != data.y.shape or data.y.ndim != 1 or np.iscomplexobj(data.y):
        raise ValueError("plot.fit needs a fit of real numbers to one predictor.")
    own = Series(data.x, *map(np.asarray, fit.predict(data.x)))
    own = Series(*np.broadcast_arrays(*own[:3]))
    kept = np.ones(len(data.y), bool) if data.kept is None else data.kept
    columns = np.broadcast_arrays(data.x, data.y, _errors(fit, own.y), own.y)
    points = Series(*(column[kept] for column in columns))
    curve = _between_points(fit, own) or _at_points(own)
    factor = 1 if fit._is_absolute else widening(1.0, np.asarray(fit.dof), np)
    return points, curve._replace(error=factor * curve.error)


def _errors(fit: Fit, means: np.ndarray) -> Any:
    data = on_host(fit._data)
    if fit._is_poisson:
        return np.sqrt(means)
    if data.whitener is not None:
        return np.linalg.norm(np.linalg.inv(data.whitener), axis=1)
    if data.weights is None:
        return float(fit._scale()) * fit._criterion.unit
    with np.errstate(divide="ignore"):
        return 1 / data.weights


def _between_points(fit: Fit, own: Series) -> Series | None:
    """None if the model is tied to its own points, as one for several data sets in a row is."""
    given = np.unique(own.x).astype(float)
    # Evenly in x, and also as the data are spaced, which suits a logarithmic axis.
    by_rank = np.interp(np.linspace(0, len(given) - 1, _CURVE_POINTS), range(len(given)), given)
    x = np.unique(np.r_[given, by_rank, np.linspace(given[0], given[-1], _CURVE_POINTS)])
    try:
        y, error = (np.array(np.broadcast_to(a, x.shape), float) for a in fit.predict(x))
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
    """The places of the stretches over which `x` only rises, or only falls."""
    starts, direction = [], 0
    for place, step in enumerate(np.sign(np.diff(x.astype(float))), 1):
        if step * direction < 0:
            starts.append(place)
            direction = 0
        else:
            direction = direction or step
    return np.split(np.arange(len(x)), starts)


def _gaps(x: np.ndarray) -> np.ndarray:
    """After which points of a monotonic `x` there is a gap. A lone point stays joined."""
    steps = abs(np.diff(x.astype(float)))
    if len(steps) < _SHORTEST_RUN:
        return np.zeros(0, int)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(steps, _NEIGHBOURS), 2 * _NEIGHBOURS + 1
    )
    around = np.delete(windows, _NEIGHBOURS, axis=1).max(axis=1)
    return 1 + np.flatnonzero(((steps > _GAP * around) & (around > 0))[1:-1])
