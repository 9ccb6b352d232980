"""JᵀJ is assembled from a sparse J, which is measured by products with it.

A few products measure J even where JᵀJ has long rows, as those of shared parameters are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxdescent.linear import loops
from jaxdescent.linear.colouring import Colouring, colour
from jaxdescent.linear.costs import left_for_factor
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.loops import add_multiple, at, for_each, inner_product, put
from jaxdescent.linear.ordering import Elimination, grouped
from jaxdescent.linear.pattern import Pattern
from jaxdescent.linear.vectors import Operator, ratio, scattered, where
from jaxdescent.tracing.branches import rarely

_DRAWS = 8
"""A diagonal is estimated from this many random products. With one or two, an entry may cancel."""


class Gram(NamedTuple):
    """J's pattern is stored row by row, and within a row in the order of elimination."""

    elimination: Elimination
    colouring: Colouring
    starts: Any
    """Row i has the entries from `starts[i]` up to `starts[i + 1]`."""
    rows: Any
    columns: Any
    column_starts: Any
    by_columns: Any
    """These indices list the entries one column after another."""

    @classmethod
    def of(cls, pattern: Pattern, max_bytes: float) -> "Gram | None":
        """Analyse J, less the dense rows that would fill a factor. Give None if none pays."""
        entries, (height, size) = pattern.entries, pattern.entries.shape
        products = (entries.T @ entries).tocsr()
        colours = colour(products)
        budget = left_for_factor(size, entries.nnz, int(colours.max()) + 1, height, max_bytes)
        if (elimination := Elimination.of(products, budget)) is None:
            return None
        entries = entries[:, elimination.order].sorted_indices()
        rows, columns = entries.nonzero()
        colouring = Colouring.of(colours, rows, elimination.order[columns], height)
        return cls(elimination, colouring, entries.indptr, rows, columns, *grouped(columns, size))

    def measure(self, push: Operator, pull: Operator, like: Array) -> Matrix:
        """Give JᵀJ from v ↦ Jv and u ↦ Jᵀu. A row with a wrong pattern adds only a diagonal."""
        entries, is_wrong = self.entries(push, like)

        def diagonal() -> Array:
            # A few such rows are best left to conjugate gradients, which take a step for each.
            share = jnp.minimum(jnp.sum(is_wrong, dtype=like.dtype) / like.size, 1)
            rows, draws = is_wrong.astype(like.dtype), jnp.arange(_DRAWS, dtype="uint32")
            sizes = lax.map(lambda draw: pull(rows * scattered(rows, draw)), draws)
            return jnp.mean((share * sizes) ** 2, axis=0)

        rest = rarely(jnp.any(is_wrong), diagonal, jnp.zeros_like(like))
        return self.assemble(entries).plus_diagonal(rest)

    def entries(self, push: Operator, like: Array) -> tuple[Array, Array]:
        """Give J's entries, and the rows that one more product shows to be wrong, left as 0."""
        entries = self.colouring.entries(push, like)
        # In these units no term is much above 1, whatever the units of the variables.
        test = scattered(like, 0) * ratio(1.0, _largest_in_columns(self, entries), 1.0)
        misfit = push(test[self.elimination.ranks]) - _times(self, entries, test)
        is_wrong = ~(abs(misfit) <= float(jnp.finfo(like.dtype).eps) ** 0.5)
        kept = rarely(jnp.any(is_wrong), lambda: where(is_wrong[self.rows], 0, entries), entries)
        return kept, is_wrong

    def assemble(self, entries: Array) -> Matrix:
        return Matrix(self.elimination, _products(self, entries))


@sequential_vmap
def _largest_in_columns(gram: Gram, entries: Array) -> Array:
    """Give each column's largest size. A NaN is skipped, so that it spoils only its own row."""

    def include(entry: Array, sizes: Array) -> Array:
        column, size = at(gram.columns, entry), abs(at(entries, entry))
        return put(sizes, column, where(size > at(sizes, column), size, at(sizes, column)))

    return for_each(0, len(entries), include, loops.zeros(len(gram.column_starts) - 1, entries))


@sequential_vmap
def _times(gram: Gram, entries: Array, vector: Array) -> Array:
    def multiply(row: Array, product: Array) -> Array:
        own = at(gram.starts, row), at(gram.starts, row + 1)
        return put(product, row, inner_product(vector, (gram.columns, entries), *own))

    return for_each(0, height := len(gram.starts) - 1, multiply, loops.zeros(height, entries))


@sequential_vmap
def _products(gram: Gram, entries: Array) -> Array:
    """Give the lower triangle of JᵀJ. A column sums the tails of the rows of J that reach it."""
    starts, rows, size = gram.elimination.starts, gram.elimination.rows, len(gram.column_starts) - 1

    def add_row(entry: Array, work: Array) -> Array:
        end = at(gram.starts, at(gram.rows, place := at(gram.by_columns, entry)) + 1)
        return add_multiple(work, at(entries, place), (gram.columns, entries), place, end)

    def fill(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (values, work), own = state, (at(starts, column), at(starts, column + 1))
        reaching = at(gram.column_starts, column), at(gram.column_starts, column + 1)
        work = for_each(*reaching, add_row, loops.clear(work, rows, *own))
        return loops.gather(work, (rows, values), *own), work

    return for_each(0, size, fill, (loops.zeros(len(rows), entries), loops.zeros(size, entries)))[0]
