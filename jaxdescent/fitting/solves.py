"""`curve_fit` solves from its first guess, and again from any better start that a search finds."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.common.checks import warn
from jaxdescent.common.interruption import Interrupted
from jaxdescent.fitting.columns import on_device, on_host
from jaxdescent.fitting.curve import Curve
from jaxdescent.fitting.data import Data
from jaxdescent.fitting.first_guess import MOST_POINTS, STARTS, Search
from jaxdescent.fitting.omission import sample_of_points
from jaxdescent.options.options import Options
from jaxdescent.result import Result
from jaxdescent.run.dispatch import solve_many, solve_one
from jaxdescent.status import Status, is_success


class Solves(NamedTuple):
    options: Options
    curve: Curve
    data: Data
    axes: Data
    of_batch: dict[str, Any]
    """`multistart` takes these options, and `minimize` does not."""

    def one(self, guess: Any, shared_with: int = 1) -> Result:
        return solve_one(self.options, guess, (self.data,), shared_with)

    def with_search(self, guess: np.ndarray) -> Result:
        """Make one fit from `guess`, unless a search finds a start that leads clearly lower."""
        sample = sample_of_points(self.data, self.curve, guess, MOST_POINTS)
        # In the search's lanes, so that both share one compilation, unless its arrays are long.
        is_small = self.data.y.size <= MOST_POINTS and not self.options.history_rows
        first = self.one(guess, shared_with := STARTS if is_small else 1)
        if first.status == Status.CALLBACK:
            return first
        search = Search(self._sweep, self.options, on_host(sample), self.axes, guess)
        with _keeping(first):
            ((_, x, is_first),) = search.ends(np.zeros(1, int), _usable(first, guess)[None])
            if not (first.success and is_first[0]):
                second = self.one(x[0], shared_with)
                # An alias is as low as the wave that the search has chosen in its place.
                slack = float(np.finfo(first.fun.dtype).eps) ** 0.5
                return second if _is_better(on_host(second), on_host(first), slack) else first
        return first

    def batch(self, starts: Any, wanted: Any, has_search: bool) -> Result:
        """Fit each row from `starts`. With `has_search`, seek other starts for rows that fail."""
        first = solve_many(
            self.options, starts, (self.data,), args_axes=(self.axes,), **self.of_batch
        ).results
        if not has_search:
            return first
        status = np.asarray(first.status)
        has_failed = ~is_success(status) & (status != Status.CALLBACK)
        has_failed &= np.asarray(self.data.count) >= self.curve.least_points
        (rows,) = np.nonzero(has_failed if wanted is None else has_failed & wanted)
        if not rows.size:
            return first
        found, options = jax.tree.map(np.array, first), self.options._replace(progress=False)
        search = Search(self._sweep, options, on_host(self.data), self.axes, starts[0])
        with _keeping(found):
            for part, x, _ in search.ends(rows, _usable(found[rows], starts[0])):
                second = on_host(self._sweep(options, x, self.data.take(self.axes, part)))
                is_better = _is_better(second, found[part])
                for table, new in zip(*map(jax.tree.leaves, (found, second)), strict=True):
                    table[part[is_better]] = new[is_better]
        return on_device(found, first.status)

    def _sweep(self, options: Options, starts: np.ndarray, data: Data) -> Result:
        of_sweep = {name: self.of_batch.get(name) for name in ("mesh", "lanes", "workers")}
        return solve_many(options, starts, (data,), args_axes=(self.axes,), **of_sweep).results


@contextlib.contextmanager
def _keeping(result: Result) -> Any:
    """Keep the fit so far if Ctrl-C ends a search, or the model raises at an extreme start."""
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    except jax.errors.JaxRuntimeError as error:
        warn(f"The search for a first guess stopped early. Give p0 to skip it. {error}")


def _usable(result: Result, guess: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(result.x), result.x, guess)


def _is_better(new: Result, old: Result, slack: float = 0) -> Any:
    """Say where `new` is better: a success beats a failure, and otherwise the lower wins."""
    return np.where(
        new.success == old.success,
        (new.fun < old.fun * (1 + slack)) | np.isnan(old.fun),
        new.success,
    )
