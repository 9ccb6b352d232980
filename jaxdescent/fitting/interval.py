"""`interval` and `Fit.interval` return an `Interval`, which prints as a table of its ends."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.common.printing import abridge, is_concrete, name_of
from jaxdescent.fitting.columns import from_real_columns, namespace, on_device, real_columns
from jaxdescent.fitting.diagnosis import listed, warn_of_errors
from jaxdescent.fitting.ends import End
from jaxdescent.fitting.report import last_place, printable, scalars_first, table, wrapped

_MOST_DIGITS = 12
_NOTES = {End.AT_BOUND: " (its bound)", End.OPEN: " (open)", End.LOST: " (not found)"}
_IN_A_BATCH = {
    "found": (End.FOUND, End.BY_CURVATURE),
    "at a bound": (End.AT_BOUND,),
    "open": (End.OPEN,),
    "a lower minimum": (End.LOWER_MINIMUM,),
    "not found": (End.LOST,),
    "failed or skipped": (End.NO_MINIMUM,),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Interval:
    """Confidence intervals unpack as their ends, `lower, upper`, each shaped like `x`.

    An end that a bound stops is that bound, and one that the data leave open is infinite. It is
    NaN if the solve had failed, if a lower minimum turned up, or if the profile was lost; and
    for a parameter that was not chosen.
    """

    lower: Any
    upper: Any
    better_x: Any
    """If a profile met a point below the minimum, start again from here. Otherwise this is NaN."""
    _x: Any
    _kinds: Any
    """The last two axes hold an `End` for each side and each real variable."""
    _sigmas: float = dataclasses.field(metadata={"static": True})
    _names: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})

    @property
    def at_bound(self) -> tuple[Any, Any]:
        """Two masks, for `lower` and for `upper`, are true where a bound stopped the end."""
        xp = namespace(self._kinds)
        flags = xp.asarray(self._kinds) == int(End.AT_BOUND)
        sides = (from_real_columns(flags[..., i, :], self._x, flags.ndim - 2, xp) for i in (0, 1))
        return on_device(tuple(sides), self._kinds)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.lower, self.upper))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.lower, self.upper)[index]

    def __repr__(self) -> str:
        if any(not is_concrete(leaf) for leaf in jax.tree.leaves(self)):
            return "Interval(...)"
        kinds = np.asarray(self._kinds)
        outside = 100 * math.erfc(self._sigmas / 2**0.5)
        lines = [f"{round(100 - outside, max(2, -last_place(outside))):.12g}% intervals"]
        if kinds.ndim > 2:
            lines[0] += f" of {kinds[..., 0, 0].size:,} results. Their ends:"
            counts = {name: np.isin(kinds, ends).sum() for name, ends in _IN_A_BATCH.items()}
            lines += [f"  {name:<19}{count:>9,}" for name, count in counts.items() if count]
        else:
            numbers = (real_columns(tree, self._x) for tree in (self._x, self.lower, self.upper))
            rows = list(zip(*(array.tolist() for array in numbers), kinds.T, strict=True))
            names, places = self._real_names(), np.flatnonzero(kinds[0] != End.NOT_CHOSEN)
            sizes = real_columns(jax.tree.map(lambda a: np.full(a.shape, a.size), self._x), self._x)
            places = scalars_first(places, sizes)
            lines += table([names[i] for i in places], [_entry(*rows[i]) for i in places])
        lines += [line for trouble in self._troubles() for line in wrapped(trouble)]
        return printable("\n".join(lines))

    def _warn(self) -> None:
        for trouble in self._troubles():
            warn_of_errors(trouble)

    def _troubles(self) -> Iterator[str]:
        kinds = np.asarray(self._kinds)
        is_batch, total = kinds.ndim > 2, f"{kinds[..., 0, 0].size:,}"
        if count := np.sum(np.any(kinds == End.LOWER_MINIMUM, axis=(-2, -1))):
            yield (
                f"The profiles of {count:,} of {total} results found a lower minimum, so their "
                "intervals are NaN. Start those again from the intervals' better_x."
                if is_batch
                else "A profile found a lower minimum, so the intervals are NaN. Start again from "
                "the interval's better_x"
                + (f", {abridge(self.better_x)}." if _is_known(self.better_x) else ".")
            )
        if (is_lost := np.any(kinds == End.LOST, axis=-2)).any():
            names = self._real_names()
            places = np.flatnonzero(is_lost.reshape(-1, len(names)).any(axis=0))
            yield (
                f"The profile of {listed([names[place] for place in places])} could not be followed"
                + f" in {is_lost.any(axis=-1).sum():,} of {total} results" * is_batch
                + ", so an end is NaN. Give bounds that keep the model valid, or use float64."
            )

    def _real_names(self) -> tuple[str, ...]:
        """Name each real variable, in the order of a covariance's rows."""
        rank = self._kinds.ndim - 2
        one = jax.tree.map(lambda leaf: np.empty(leaf.shape[rank:], leaf.dtype), self._x)
        names: list[str] = []
        start = 0
        for leaf in jax.tree.leaves(one):
            places, start = range(start, start + leaf.size), start + leaf.size
            own = [self._names[i] if self._names else name_of(one, i) for i in places]
            parts = (".real", ".imag") if np.iscomplexobj(leaf) else ("",)
            names += [name + part for part in parts for name in own]
        return tuple(names)


def _is_known(tree: Any) -> bool:
    return all(map(is_concrete, jax.tree.leaves(tree)))


def _entry(value: float, lower: float, upper: float, kinds: np.ndarray) -> str:
    """Format an interval, to the second digit of the nearer end's distance."""
    if End.FIXED in kinds:
        return f"{value:.6g}, fixed"
    spans = [span for span in (value - lower, upper - value) if 0 < span < math.inf]

    def show(number: float) -> str:
        if not (spans and math.isfinite(number) and number):
            return f"{number:.6g}"
        place = last_place(min(spans))
        if -_MOST_DIGITS <= place <= 0 and (place >= -6 or abs(number) >= 0.1):
            return f"{number:.{-place}f}"
        digits = math.floor(math.log10(abs(number))) - place
        return f"{number:.{min(max(digits, 1), _MOST_DIGITS)}e}"

    low, high = (
        show(a) + _NOTES.get(End(k), "") for a, k in zip((lower, upper), kinds, strict=True)
    )
    return f"{show(value)}, from {low} to {high}"
