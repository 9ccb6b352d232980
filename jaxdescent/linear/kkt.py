"""The KKT matrix [[W, Jᵀ], [J, 0]] is measured here, dense or sparse, from products with it.

Its factor has a dual regularisation: −I in place of the 0, which is −I/ρ once the caller has scaled
the rows of J by √ρ. Eliminating that block leaves W + JᵀJ, so redundant rows of J do no harm, and
the factor shows whether W is positive definite along the constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxdescent.linear.colouring import Colouring
from jaxdescent.linear.costs import most_entries
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.loops import at, for_each, put
from jaxdescent.linear.ordering import Budget, Elimination, by_minimum_degree
from jaxdescent.linear.pattern import Pattern
from jaxdescent.linear.symmetric import Symmetric
from jaxdescent.linear.vectors import Operator, combine, diagonal, overlaps_of, project, where

PENALTY_POWER = -0.5
"""The penalty ρ on an equality is this power of ε, relative to the objective. That leaves half of
the digits to each. A smaller ρ would need more conjugate residuals to remove its error."""
LARGEST_DENSE = 2048
"""With more variables a dense step takes over a second, and a method with no factor is quicker."""
_DENSE_COPIES = 8
"""A step holds this many copies of W and J at once."""
_DENSE_SPEED = 16
"""A dense factor does about this many multiplications in the time that a sparse one does one."""
_MOST_AT_ONCE = 32
"""More columns than this are measured one by one, which bounds the memory of the products."""


def finite(array: Array) -> Array:
    """Put 0 for each derivative that does not exist, as that of a norm does not at 0."""
    return where(abs(array) < jnp.inf, array, 0)


@jax.tree_util.register_static
class Dense(NamedTuple):
    """A dense structure assumes no zeros."""

    variables: int

    def fits(self, constraints: int, max_bytes: float) -> bool:
        entries = self.variables * (self.variables + constraints)
        return self.variables <= LARGEST_DENSE and 8 * _DENSE_COPIES * entries <= max_bytes

    def measure(self, product: Operator, like: Array) -> tuple["DenseMatrix", Operator]:
        """Give the matrix, and the quickest way to exact products with it."""

        def column(number: Array) -> Array:
            return finite(product(jnp.zeros_like(like) + (lax.iota("int32", like.size) == number)))

        numbers = lax.iota("int32", self.variables)
        is_small = self.variables <= _MOST_AT_ONCE
        columns = jax.vmap(column)(numbers) if is_small else lax.map(column, numbers)
        matrix = DenseMatrix(columns[:, : self.variables], columns[:, self.variables :])
        return matrix, matrix.times


class DenseMatrix(NamedTuple):
    hessian: Array
    gradients: Array
    """The constraints' gradients are the columns of this matrix, Jᵀ."""

    def entrywise(self, function: Operator) -> "DenseMatrix":
        return DenseMatrix(*map(function, self))

    def curvatures(self) -> Array:
        """Give the diagonal of W."""
        return diagonal(self.hessian)

    def scaled(self, weights: Array) -> "DenseMatrix":
        own, of_rows = jnp.split(weights, [len(self.hessian)])
        hessian = own[:, None] * self.hessian * own[None, :]
        return DenseMatrix(hessian, own[:, None] * self.gradients * of_rows[None, :])

    def times(self, vector: Array) -> Array:
        x, y = jnp.split(vector, [len(self.hessian)])
        of_variables = combine(x, self.hessian) + project(self.gradients, y)
        return jnp.concatenate([of_variables, combine(x, self.gradients)])

    def factoriser(self) -> Callable[[Array], tuple[Operator, Array]]:
        """Give a function of a diagonal to add to W. It returns a solve, and whether W + JᵀJ is
        then positive definite.
        """
        condensed = self.hessian + overlaps_of(self.gradients, self.gradients)

        def factorise(shifts: Array) -> tuple[Operator, Array]:
            shifted = condensed + jnp.eye(len(shifts), dtype=shifts.dtype) * shifts[None, :]
            lower = lax.linalg.cholesky(shifted, symmetrize_input=False)

            def solve(b: Array) -> Array:
                dual, primal = jnp.split(b, [len(shifts)])
                condensed_b = dual + project(self.gradients, primal)
                x = jax.scipy.linalg.cho_solve((lower, True), condensed_b)
                return jnp.concatenate([x, combine(x, self.gradients) - primal])

            return solve, lower[-1, -1] > 0

        return factorise


class Sparse(NamedTuple):
    """A sparse structure eliminates the constraints first, except those with many variables."""

    elimination: Elimination
    colouring: Colouring
    rows: Any
    columns: Any
    """Rows and columns locate the entries of one triangle. The diagonal comes first, in order."""
    places: Any
    """Entry i lies at `places[i]` among the factor's entries, which are several times as many."""
    dense: Dense

    def measure(self, product: Operator, like: Array) -> tuple["SparseMatrix", Operator]:
        """Give the matrix, which a wrong pattern would spoil, and exact products with it."""
        matrix = SparseMatrix(self, finite(self.colouring.entries(product, like)))
        return matrix, lambda vector: finite(product(vector))


class SparseKind(NamedTuple):
    """Given this kind, `find_structure` makes a `Sparse` structure of the pattern."""

    variables: int

    def of(self, pattern: Pattern, max_bytes: float) -> Sparse | None:
        size, is_dense = self.variables, pattern.is_dense
        is_condensed = ~is_dense & (np.arange(len(is_dense)) >= size)

        def order(entries: Any) -> np.ndarray:
            rows = entries[is_condensed][:, :size]
            variables = by_minimum_degree((entries[:size][:, :size] + rows.T @ rows).tocsr())
            border = size + np.flatnonzero(is_dense[size:])
            return np.r_[np.flatnonzero(is_condensed), variables, border]

        dense_work = min(size, LARGEST_DENSE) ** 2 * len(is_dense) / 2
        budget = Budget(most_entries(max_bytes), dense_work / _DENSE_SPEED)
        if (found := Symmetric.of(pattern, max_bytes, order, budget)) is None:
            return None
        elimination, colouring, is_entry = found
        is_below = is_entry & (elimination.rows > elimination.columns)
        places = np.r_[elimination.starts[elimination.ranks], np.flatnonzero(is_below)]
        rows = elimination.order[elimination.rows[places]]
        columns = elimination.order[elimination.columns[places]]
        colouring = colouring._replace(sources=colouring.sources[places])
        return Sparse(elimination, colouring, rows, columns, places, Dense(size))


class SparseMatrix(NamedTuple):
    """A sparse KKT matrix has the same methods as a `DenseMatrix`."""

    structure: Sparse
    values: Array

    def entrywise(self, function: Operator) -> "SparseMatrix":
        return self._replace(values=function(self.values))

    def diagonal(self) -> Array:
        return self.values[: len(self.structure.elimination.order)]

    def curvatures(self) -> Array:
        return self.values[: self.structure.dense.variables]

    def scaled(self, weights: Array) -> "SparseMatrix":
        rows, columns = self.structure.rows, self.structure.columns
        return self._replace(values=weights[rows] * self.values * weights[columns])

    def times(self, vector: Array) -> Array:
        return _times(self.structure.rows, self.structure.columns, self.values, vector)

    def factoriser(self) -> Callable[[Array], tuple[Operator, Array]]:
        elimination, places = self.structure.elimination, self.structure.places
        zeros = jnp.zeros(len(elimination.rows), self.values.dtype)
        values = zeros.at[places].set(self.values, unique_indices=True)

        def factorise(shifts: Array) -> tuple[Operator, Array]:
            constraints = len(elimination.order) - len(shifts)
            diagonal = jnp.pad(shifts, (0, constraints), constant_values=-1)
            factor = Matrix(elimination, values).plus_diagonal(diagonal).factor()
            return factor.solve, jnp.sum(factor.pivots > 0, dtype="int32") == len(shifts)

        return factorise


@sequential_vmap
def _times(rows: Array, columns: Array, values: Array, vector: Array) -> Array:
    def add(entry: Array, total: Array) -> Array:
        row, column, value = at(rows, entry), at(columns, entry), at(values, entry)
        total = put(total, row, at(total, row) + value * at(vector, column))
        return put(total, column, at(total, column) + value * at(vector, row))

    return for_each(len(vector), len(values), add, values[: len(vector)] * vector)
