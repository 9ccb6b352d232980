"""The order in which the variables are eliminated decides where the factor has entries."""

from typing import Any, NamedTuple

import numpy as np

_DENSE_ROW = 10
"""A row with this many times √n entries goes last: minimum degree would agree, but slowly."""


class Budget(NamedTuple):
    """A budget limits the memory and the work that a factor may take."""

    entries: float
    multiplications: float


class Elimination(NamedTuple):
    """A factor's lower triangle is stored by columns. Each column begins with its diagonal."""

    order: Any
    """Row and column k belong to the variable `order[k]`."""
    ranks: Any
    """Variable i has the row and column `ranks[i]`."""
    starts: Any
    """Column k has the entries from `starts[k]` up to `starts[k + 1]`."""
    rows: Any
    columns: Any
    row_starts: Any
    by_rows: Any
    """These indices list the entries one row after another."""

    @classmethod
    def of(cls, pattern: Any, budget: Budget, order_of: Any = None) -> "Elimination | None":
        """Analyse a symmetric CSR `pattern`. Give None if its factor would exceed `budget`."""
        order = (order_of or by_minimum_degree)(pattern)
        if (filled := _filled(pattern[order][:, order], budget)) is None:
            return None
        lengths, rows = np.array(list(map(len, filled))), np.concatenate(filled)
        starts, columns = np.r_[0, np.cumsum(lengths)], np.repeat(np.arange(len(order)), lengths)
        return cls(order, np.argsort(order), starts, rows, columns, *grouped(rows, len(order)))

    @classmethod
    def of_diagonal(cls, size: int) -> "Elimination":
        each = (starts := np.arange(size + 1, dtype=np.int32))[:-1]
        return cls(each, each, starts, each, each, starts, each)


def grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give where each of `count` keys starts once they are sorted, and the order that sorts."""
    return np.r_[0, np.cumsum(np.bincount(keys, minlength=count))], np.argsort(keys, kind="stable")


def by_minimum_degree(pattern: Any) -> np.ndarray:
    from scipy.sparse import diags_array  # Slow to import.
    from scipy.sparse.linalg import spilu

    degrees = np.diff(pattern.indptr)
    is_last = degrees > _DENSE_ROW * len(degrees) ** 0.5
    rest = np.flatnonzero(~is_last)
    if rest.size:
        # SciPy gives an order only with a factor. One that drops every entry costs next to nothing.
        dominant = (pattern[rest][:, rest] + diags_array(4.0 * degrees[rest] + 1)).tocsc()
        dominant.indices, dominant.indptr = (
            array.astype(np.intc) for array in (dominant.indices, dominant.indptr)
        )
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factor = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **options)
        rest = rest[np.argsort(factor.perm_c)]
    return np.r_[rest, np.flatnonzero(is_last)]


def _filled(pattern: Any, budget: Budget) -> list[np.ndarray] | None:
    """Give each column's rows. Eliminating a variable joins its neighbours to the first one."""
    from scipy.sparse import eye_array, triu

    size = pattern.shape[0]
    own = triu(pattern + eye_array(size, dtype=bool), format="csr")
    own.sort_indices()
    inherited: dict[int, list[np.ndarray]] = {}
    filled, entries, multiplications, starts = [], 0, 0, own.indptr.tolist()
    for column in range(size):
        rows = own.indices[starts[column] : starts[column + 1]]
        if column in inherited:
            rows = np.sort(np.concatenate([rows, *inherited.pop(column)]))
            rows = np.concatenate([rows[:1], rows[1:][rows[1:] != rows[:-1]]])
        if len(rows) > 1:
            inherited.setdefault(int(rows[1]), []).append(rows[1:])
        filled.append(rows)
        entries, multiplications = entries + len(rows), multiplications + len(rows) ** 2 // 2
        if entries > budget.entries or multiplications > budget.multiplications:
            return None
    return filled
