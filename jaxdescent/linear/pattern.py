"""A linear operator's sparsity pattern is found from the rows that each group of columns reaches.

A column's number is written in digits. One product for each value of a digit shows which values
occur in each row. Their combinations include every entry, and random groups rule out the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Probe = Callable[[np.ndarray, int], np.ndarray]
"""A probe takes each column's group and a count of groups, and gives a word for each row. Its bit i
says whether group i reaches the row. A column whose group is not below the count takes no part."""

WORD = 32
_BASE = 127
"""The digits have a prime base, so that few strides put all of a row's entries in one group."""
_DENSE = 96
"""A row is dense if it has more entries than this, or one digit of its columns has more values."""
_GROUPS_PER_ENTRY = 4
"""With this many random groups for each entry of a row, a false entry seldom survives a round."""
_SAMPLED = 8
"""A sparse row is all but sure to miss one of this many values of a digit."""


class Pattern(NamedTuple):
    entries: Any
    """The entries are a SciPy CSR array of booleans, with nothing in the dense rows."""
    is_dense: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """Give the pattern of an array, or of any of SciPy's sparse types."""
        rows, columns = matrix.nonzero()
        entries = _csr(rows, columns, matrix.shape)
        return cls._without(entries, np.diff(entries.indptr) > _DENSE)

    @classmethod
    def _without(cls, entries: Any, is_dense: np.ndarray) -> "Pattern":
        rows, columns = entries.nonzero()
        is_kept = ~is_dense[rows]
        return cls(_csr(rows[is_kept], columns[is_kept], entries.shape), is_dense)


def sample(probe: Probe, size: int) -> np.ndarray | None:
    """Give a few products that tell one pattern from another, or None if most rows are dense."""
    digits = np.arange(size) % _BASE
    rest = _SAMPLED + np.random.default_rng(0).integers(_SAMPLED, size=size)
    words, first = probe(np.where(digits < _SAMPLED, digits, rest), 2 * _SAMPLED), 2**_SAMPLED - 1
    return None if np.mean(words & first == first) > 0.5 else words


def find_pattern(probe: Probe, size: int, most_entries: float) -> Pattern | None:
    """Find the pattern of `size` columns, or give None if over `most_entries` must be tried."""
    numbers, random, place = np.arange(size), np.random.default_rng(0), _BASE
    first = _reached(probe, numbers % _BASE)
    known = Pattern._without(first, np.diff(first.indptr) > _DENSE)
    while place < size:
        digits = _reached(probe, numbers // place % _BASE)
        known = Pattern._without(known.entries, known.is_dense | (np.diff(digits.indptr) > _DENSE))
        lengths = np.diff(known.entries.indptr), np.diff(digits.indptr)
        if np.dot(lengths[0].astype(float), lengths[1]) > most_entries:
            return None
        rows, columns = _combined(known.entries, digits, place)
        place = min(place * _BASE, size)
        rows, columns = rows[columns < place], columns[columns < place]
        longest = np.max(np.maximum(*lengths), where=~known.is_dense, initial=1)
        count, last = -(-_GROUPS_PER_ENTRY * int(longest) // WORD) * WORD, None
        while len(rows) != last:
            groups, last = random.integers(count, size=place, dtype=np.int32), len(rows)
            words, own = _words(probe, groups[numbers % place]), groups[columns].astype(np.uint32)
            is_real = ((words[own // WORD, rows] >> (own % WORD)) & 1) == 1
            rows, columns = rows[is_real], columns[is_real]
        known = known._replace(entries=_csr(rows, columns, (len(known.is_dense), place)))
    return known


def _words(probe: Probe, groups: np.ndarray) -> np.ndarray:
    count = int(groups.max()) + 1
    firsts = range(0, count, WORD)
    return np.stack([probe(groups - first, min(WORD, count - first)) for first in firsts])


def _reached(probe: Probe, groups: np.ndarray) -> Any:
    """Give the rows that each group reaches, as a matrix with a column for each group."""
    words = _words(probe, groups)
    numbers, rows = np.nonzero(words)
    left, found = words[numbers, rows], [(rows[:0], numbers[:0])]
    while left.size:
        rest = left & (left - 1)
        found.append((rows, numbers * WORD + np.frexp(left - rest)[1] - 1))
        left, rows, numbers = (array[rest > 0] for array in (rest, rows, numbers))
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    return _csr(rows, columns, (words.shape[1], int(groups.max()) + 1))


def _combined(known: Any, digits: Any, place: int) -> tuple[np.ndarray, np.ndarray]:
    """Combine each of a row's `known` remainders with each of its `digits` at `place`."""
    rows, remainders = known.nonzero()
    repeated = digits[rows]
    counts = np.diff(repeated.indptr)
    return np.repeat(rows, counts), np.repeat(remainders, counts) + place * repeated.indices


def _csr(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array  # Slow to import.

    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
