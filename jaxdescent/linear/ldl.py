"""A sparse symmetric matrix is factorised as LDLᵀ, with no pivoting.

Under `vmap` the members of a batch take turns, since their loops would become scatters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxdescent.linear import loops
from jaxdescent.linear.loops import add_multiple, at, for_each, inner_product, put
from jaxdescent.linear.ordering import Elimination


class Matrix(NamedTuple):
    """The matrix is sparse and symmetric. It takes vectors in the variables' own order."""

    elimination: Elimination
    values: Array
    """The matrix has a value at each entry of its factor, fill-in included."""

    def diagonal(self) -> Array:
        return self.values[self.elimination.starts[self.elimination.ranks]]

    def plus_diagonal(self, diagonal: Any) -> "Matrix":
        """Add a vector, or a number, to the diagonal."""
        places = self.elimination.starts[self.elimination.ranks]
        return self._replace(values=self.values.at[places].add(diagonal, unique_indices=True))

    def scaled(self, weights: Array) -> "Matrix":
        """Give WAW, where W is diagonal with these `weights`. A weight of 0 removes even NaN."""
        rows, columns = self._at_entries(weights)
        values = jnp.where((rows == 0) | (columns == 0), 0, rows * self.values * columns)
        return self._replace(values=values)

    def times(self, vector: Array) -> Array:
        rows, columns = self._at_entries(vector)
        is_below = self.elimination.rows > self.elimination.columns
        product = jnp.zeros_like(vector).at[self.elimination.rows].add(self.values * columns)
        product = product.at[self.elimination.columns].add(is_below * self.values * rows)
        return product[self.elimination.ranks]

    def largest_terms(self, vector: Array) -> Array:
        """Give the size of the largest term in each row's product with `vector`."""
        rows, columns = (abs(self.values * entries) for entries in self._at_entries(vector))
        sizes = jnp.zeros_like(vector).at[self.elimination.rows].max(columns)
        return sizes.at[self.elimination.columns].max(rows)[self.elimination.ranks]

    def factor(self) -> "LDL":
        return LDL(self.elimination, _factor(*self))

    def _at_entries(self, vector: Array) -> tuple[Array, Array]:
        ordered = vector[self.elimination.order]
        return ordered[self.elimination.rows], ordered[self.elimination.columns]


class LDL(NamedTuple):
    elimination: Elimination
    values: Array
    """L and D are stored as their product LD."""

    @property
    def pivots(self) -> Array:
        """Give the diagonal D, which has a negative entry for each negative eigenvalue."""
        return self.values[self.elimination.starts[:-1]]

    @property
    def is_definite(self) -> Array:
        """Say whether the matrix is positive definite. Only then is the factor surely stable."""
        return jnp.all(self.pivots > 0)

    def solve(self, vector: Array) -> Array:
        halfway = _forward(*self, vector[self.elimination.order])
        return _backward(*self, halfway)[self.elimination.ranks]

    def whiten(self, vector: Array) -> Array:
        """Give W times `vector`, where WᵀW is the inverse."""
        return _forward(*self, vector[self.elimination.order]) / jnp.sqrt(self.pivots)

    def unwhiten(self, vector: Array) -> Array:
        """Give Wᵀ times `vector`."""
        return _backward(*self, vector * jnp.sqrt(self.pivots))[self.elimination.ranks]

    def selected_inverse(self) -> Matrix:
        """Give the inverse's entries where the factor has one, which include the diagonal."""
        return Matrix(self.elimination, _takahashi(*self))


@sequential_vmap
def _factor(elimination: Elimination, values: Array) -> Array:
    """Give LD: each column, less a multiple of each earlier one that has an entry in its row."""
    _, _, starts, rows, columns, row_starts, by_rows = elimination

    def finish(column: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (values, work, reciprocals), own = state, (at(starts, column), at(starts, column + 1))

        def take_off(entry: Array, work: Array) -> Array:
            earlier = at(columns, place := at(by_rows, entry))
            times = -at(values, place) * at(reciprocals, earlier)
            return add_multiple(work, times, (rows, values), place, at(starts, earlier + 1))

        work = loops.scatter(work, (rows, values), *own)
        work = for_each(at(row_starts, column), at(row_starts, column + 1) - 1, take_off, work)
        values = loops.gather(work, (rows, values), *own)
        return values, work, put(reciprocals, column, 1 / at(work, column))

    zeros = loops.zeros(len(elimination.order), values)
    return for_each(0, len(zeros), finish, (values, zeros, zeros))[0]


@sequential_vmap
def _forward(elimination: Elimination, values: Array, vector: Array) -> Array:
    """Give L⁻¹ times `vector`."""
    starts, entries = elimination.starts, (elimination.rows, values)

    def eliminate(column: Array, x: Array) -> Array:
        times = -at(x, column) / at(values, first := at(starts, column))
        return add_multiple(x, times, entries, first + 1, at(starts, column + 1))

    return for_each(0, len(vector), eliminate, vector)


@sequential_vmap
def _backward(elimination: Elimination, values: Array, vector: Array) -> Array:
    """Give (DLᵀ)⁻¹ times `vector`."""
    starts, entries = elimination.starts, (elimination.rows, values)

    def substitute(step: Array, x: Array) -> Array:
        first = at(starts, column := len(vector) - 1 - step)
        known = inner_product(x, entries, first + 1, at(starts, column + 1))
        return put(x, column, (at(x, column) - known) / at(values, first))

    return for_each(0, len(vector), substitute, vector)


@sequential_vmap
def _takahashi(elimination: Elimination, values: Array) -> Array:
    """Give Z = D⁻¹L⁻¹ + (I − Lᵀ)Z from the last column back, only where L has entries."""
    starts, rows, size = elimination.starts, elimination.rows, len(elimination.order)
    pivots, zero = values[starts[:-1]], jnp.zeros((), values.dtype)
    negated = -values / pivots[elimination.columns]

    def invert(step: Array, inverse: Array) -> Array:
        first, end = at(starts, size - 1 - step), at(starts, size - step)

        def add_column(entry: Array, inverse: Array) -> Array:
            # The later column of this entry's row has each row that this one has below it.

            def add_pair(other: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
                (inverse, total, place), row = state, at(rows, other)
                place = lax.while_loop(lambda p: at(rows, p) < row, lambda p: p + 1, place)
                known = at(inverse, place)
                inverse = put(inverse, other, at(inverse, other) + known * at(negated, entry))
                return inverse, total + known * at(negated, other), place

            top = at(starts, at(rows, entry))
            inverse, total, _ = for_each(entry + 1, end, add_pair, (inverse, zero, top))
            total += at(inverse, entry) + at(inverse, top) * at(negated, entry)
            return put(inverse, entry, total)

        def add_square(entry: Array, inverse: Array) -> Array:
            return put(inverse, first, at(inverse, first) + at(inverse, entry) * at(negated, entry))

        return for_each(first + 1, end, add_square, for_each(first + 1, end, add_column, inverse))

    return for_each(0, size, invert, jnp.zeros_like(values).at[starts[:-1]].set(1 / pivots))
