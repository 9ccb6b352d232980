"""A few products measure a sparse symmetric matrix, such as a Hessian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.linear.colouring import Colouring, colour
from jaxdescent.linear.costs import left_for_factor, most_entries
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.ordering import Budget, Elimination
from jaxdescent.linear.pattern import Pattern
from jaxdescent.linear.vectors import Operator, ratio, scattered, where


class Symmetric(NamedTuple):
    elimination: Elimination
    colouring: Colouring
    is_entry: Any
    """The mask marks the factor's entries that the matrix itself has. The others are fill-in."""

    @classmethod
    def of(
        cls, pattern: Pattern, max_bytes: float, order_of: Any = None, budget: Budget | None = None
    ) -> "Symmetric | None":
        """Analyse `pattern`, or give None if no factor pays. A dense row has its own colour."""
        from scipy.sparse import csr_array, eye_array  # Slow to import.

        entries, is_dense = pattern
        size, border = len(is_dense), csr_array(is_dense[:, None])
        lengths = np.diff(entries.indptr).astype(float)
        if lengths @ lengths + is_dense.sum() ** 2 > most_entries(max_bytes):
            return None
        entries = (entries + entries.T + border @ border.T + eye_array(size, dtype=bool)).tocsr()
        colours, inner = np.zeros(size, int), entries[~is_dense][:, ~is_dense]
        colours[~is_dense] = colour((inner @ inner).tocsr())
        colours[is_dense] = colours.max() + 1 + np.arange(is_dense.sum())
        budget = budget or left_for_factor(
            size, entries.nnz, int(colours.max()) + 1, size, max_bytes
        )
        if (elimination := Elimination.of(entries, budget, order_of)) is None:
            return None
        pairs = elimination.order[np.stack([elimination.rows, elimination.columns])]
        rows, columns = np.where(is_dense[pairs[0]], pairs[::-1], pairs)
        return cls(elimination, Colouring.of(colours, rows, columns, size), entries[rows, columns])

    def measure(self, product: Operator, like: Array) -> Matrix:
        """Give the matrix. A row that one more product shows wrong keeps only its rough size."""
        entries = where(self.is_entry, self.colouring.entries(product, like), 0)
        matrix = Matrix(self.elimination, entries)
        test = scattered(like, 0) * ratio(1.0, jnp.sqrt(abs(matrix.diagonal())), 1.0)
        exact, terms = product(test), matrix.largest_terms(test)
        is_right = abs(exact - matrix.times(test)) <= jnp.finfo(like.dtype).eps ** 0.5 * terms
        rough = where(is_right, 0, (abs(exact) + terms) / abs(test))
        return matrix.scaled(is_right.astype(like.dtype)).plus_diagonal(rough)
