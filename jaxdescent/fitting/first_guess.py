"""A fit that has no first guess finds one by a sweep of starts that suit the data's sizes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.fitting.columns import on_host
from jaxdescent.fitting.constrained_errors import with_plain_spread
from jaxdescent.fitting.data import Data
from jaxdescent.options.options import Options
from jaxdescent.result import Result
from jaxdescent.status import is_success
from jaxdescent.tracing.skeleton import is_array

ROUNDS = ((256, 20), (24, 200))
"""Each round keeps so many of the lowest starts, and gives each so many steps. Most of the
work would otherwise go on starts that lead nowhere."""
STARTS = ROUNDS[0][0]
MOST_POINTS = 1024
"""A single fit with more points is searched on an even sample of this many."""
_DECADES = (-1.5, 0.7)
"""A drawn size is one of the data's own, times ten to a power in this range. A feature is more
often a small part of the data's span than a large multiple of it."""
_NEGATIVE = 0.25
"""This share of the drawn sizes is negative. Models are mostly written for positive ones."""
_SIGNIFICANT = 16
"""A χ² lower by this many variances (4σ) is not lower by chance, even among so many starts."""
_DIGITS_OF_ALIAS = 1
"""The next alias of a wave with over ten points a period needs at least this many more digits."""
_MOST_PREDICTORS = 16
_MOST_BYTES = 2**26
"""Each start has a copy of its row's data, so a larger batch is searched in parts."""


class Search(NamedTuple):
    """One search finds the first guesses of a whole batch. A single fit is a batch of one."""

    sweep: Callable[[Options, np.ndarray, Data], Result]
    """This function solves from each row of the starts, with the same row of the data."""
    options: Options
    data: Data
    axes: Data
    guess: np.ndarray
    """This start has already been tried. It supplies the fixed parameters."""

    def ends(self, rows: np.ndarray, first: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield parts of `rows`, with the best point for each row and whether it is the `first`.

        `first` has an earlier end for each row, which stays unless another is clearly lower.
        """
        own = [part for part, axis in zip(self.data, self.axes, strict=True) if axis is not None]
        each = sum(leaf[0].nbytes for leaf in filter(is_array, jax.tree.leaves(own)))
        count = max(_MOST_BYTES // (STARTS * (each + self.guess.nbytes * (self.guess.size + 8))), 1)
        for part in np.array_split(np.arange(len(rows)), -(-len(rows) // count)):
            yield rows[part], *self._best(rows[part], first[part])

    def _best(self, rows: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, ...]:
        x = np.stack([self._draw(self.data.take(self.axes, row)) for row in rows])
        x[:, 0], ranks = first, np.zeros(x.shape[:2])
        for kept, steps in ROUNDS:
            ranks[:, 0] = -np.inf
            order = np.argsort(ranks, axis=1, kind="stable")[:, :kept]
            x, values, success, errors = self._go_on(
                rows, np.take_along_axis(x, order[..., None], 1), steps
            )
            ranks = values.copy()
        chosen = self._choose(rows, x, values, success, errors)
        return x[np.arange(len(rows)), chosen], chosen == 0

    def _go_on(self, rows: np.ndarray, x: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
        limits = self.options.limits
        options = self.options._replace(
            limits=limits._replace(maxiter=np.minimum(limits.maxiter, np.int32(steps))),
            callback=None,
            progress=False,
            history_rows=0,
            history_has_x=False,
        )
        data = self.data.take(self.axes, np.repeat(rows, x.shape[1]))
        found = on_host(self.sweep(options, x.reshape(-1, x.shape[2]), data))
        success = is_success(found.status)
        # With constraints, a run that has not ended may be low for having missed them.
        is_usable = np.isfinite(found.fun) & (success | (found.violation == 0))
        values = np.where(is_usable, found.fun, np.inf).reshape(x.shape[:2])
        ends, errors = (
            each.reshape(x.shape) for each in (found.x, with_plain_spread(found).aux.errors)
        )
        return ends.astype(x.dtype), values, success.reshape(values.shape), errors

    def _choose(
        self, rows: np.ndarray, x: np.ndarray, values: Any, success: Any, errors: Any
    ) -> np.ndarray:
        """Choose among the ends that noise cannot tell from the lowest: the first, or the simplest.

        Mirror images and aliases fit equally well. An alias turns many times between two points, so
        it takes more digits to state. Of the rest, the simplest has the fewest negative parameters.
        """
        least = values.min(axis=1, keepdims=True)
        data = self.data.take(self.axes, rows)
        count, size = (np.reshape(each, (-1, 1)) for each in (data.count, data.largest(self.axes)))
        rounding = count * (_SIGNIFICANT * np.finfo(values.dtype).eps * size) ** 2
        variance = 2 * least / np.maximum(count - x.shape[2], 1) + rounding
        with np.errstate(invalid="ignore", divide="ignore"):
            is_close = success & (2 * (values - least) <= _SIGNIFICANT * variance)
            lowest = np.min(values, axis=1, keepdims=True, where=is_close, initial=np.inf)
            is_tied = is_close & (2 * (values - lowest) <= variance / _SIGNIFICANT + rounding)
            t_values = abs(x) / errors / np.sqrt(variance)[..., None]
            digits = np.log10(1 + np.where(errors > 0, t_values, 0)).sum(axis=2)
            fewest = np.min(digits, axis=1, keepdims=True, where=is_tied, initial=np.inf)
        is_alias = is_tied & (digits > fewest + _DIGITS_OF_ALIAS)
        keys = (np.where(is_tied & ~is_alias, key, np.inf) for key in (digits, (x < 0).sum(axis=2)))
        return np.where(is_close[:, 0] & ~is_alias[:, 0], 0, np.lexsort((values, *keys))[:, 0])

    def _draw(self, data: Data) -> np.ndarray:
        """Draw starts. Each parameter is a value of x or y, or a size that their spans suggest."""
        random, shape = np.random.default_rng(0), (STARTS, self.guess.size)
        y = np.asarray(data.y if data.kept is None else data.y[data.kept])
        weights = _prominence(y.ravel())
        y = np.concatenate([y.real.ravel(), y.imag.ravel()] if np.iscomplexobj(y) else [y.ravel()])
        series = _predictors(data)
        which, places = random.integers(len(series), size=shape), random.random((2, *shape))
        x = np.choose(which, [_quantiles(each, places[0], weights) for each in series])
        width, height = np.array([np.ptp(each) or 1 for each in series])[which], np.ptp(y) or 1
        spans = np.broadcast_arrays(1.0, width, 3 / width, height, height / width)
        sizes = np.choose(random.integers(len(spans), size=shape), spans)
        sizes *= 10 ** random.uniform(*_DECADES, shape)
        sizes *= np.where(random.random(shape) < _NEGATIVE, -1, 1)
        kinds = random.choice(3, shape, p=(0.25, 0.15, 0.6))
        drawn = np.choose(kinds, [x, _quantiles(y, places[1]), sizes])
        if self.options.bounds is not None:
            lower, upper = self.options.bounds
            drawn = _within(drawn, lower, upper, random.random(shape))
        fixed = False if self.options.fixed is None else self.options.fixed
        return np.where(fixed, self.guess, drawn)


def _predictors(data: Data) -> list[np.ndarray]:
    """Give the first few series of `xdata` that have a value for each point."""
    shape, found = data.y.shape, list[np.ndarray]()
    for leaf in map(np.asarray, filter(is_array, jax.tree.leaves(data.x))):
        if leaf.shape[-len(shape) :] == shape:
            found += list(leaf.reshape(-1, data.y.size))
        elif leaf.shape[: len(shape)] == shape:
            found += list(leaf.reshape(data.y.size, -1).T)
        elif leaf.size:
            found.append(leaf.ravel())
    kept = np.ravel(True if data.kept is None else data.kept)
    found = [each[kept] if each.size == kept.size > 1 else each for each in found]
    return [np.real(each).astype(float) for each in found[:_MOST_PREDICTORS]] or [np.ones(1)]


def _prominence(y: np.ndarray) -> np.ndarray:
    """Give half of the weight to the points that stand out, since a peak's place is among those."""
    squares = abs((y - np.median(y)) / (np.max(abs(y)) or 1)) ** 2
    return 1 + squares / (squares.mean() or 1)


def _quantiles(series: np.ndarray, places: np.ndarray, weights: Any = ()) -> np.ndarray:
    """Pick by rank, so that the order of the points does not matter."""
    order = np.argsort(series)
    totals = np.cumsum(weights[order] if len(weights) == len(series) else np.ones(len(series)))
    ranks = np.searchsorted(totals[:-1], places * totals[-1])
    return series[order[ranks]].astype(float)


def _within(drawn: np.ndarray, lower: Any, upper: Any, shares: np.ndarray) -> np.ndarray:
    """Move an outside draw to anywhere between two bounds, or its own size inside a single one."""
    lower = np.asarray(-np.inf if lower is None else lower, float)
    upper = np.asarray(np.inf if upper is None else upper, float)
    with np.errstate(invalid="ignore", over="ignore"):
        inside = np.where(drawn < lower, lower + abs(drawn), upper - abs(drawn))
        anywhere = lower + shares * (upper - lower)
    inside = np.where((lower <= inside) & (inside <= upper), inside, anywhere)
    return np.where((lower <= drawn) & (drawn <= upper), drawn, inside)
