"""Small matrices are factorised by loops in which all lanes take the same path.

Each has the arguments and the results of JAX's primitive of the same name.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.native.program import Unsupported

_LARGEST_JACOBI = 16
"""Beyond this size LAPACK's eigenvalues, one matrix at a time, are the faster."""
_MOST_SWEEPS = 30
"""Jacobi's method converges in under ten sweeps unless there is a NaN."""


def _of_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def batched(*matrices: Array, **params: Any) -> Any:
        if matrices[0].ndim > 2:
            return lax.map(lambda each: batched(*each, **params), matrices)
        return function(*matrices, **params)

    return batched


def _loop(count: int, body: Callable[[Array, Any], Any], start: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(count), body, start)


def _row(matrix: Array, number: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, number, keepdims=False, allow_negative_indices=False)


def _with_row(matrix: Array, number: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, number, 0, allow_negative_indices=False)


@_of_each_matrix
def cholesky(matrix: Array) -> Array:
    index = lax.iota("int32", len(matrix))

    def add_column(k: Array, upper: Array) -> Array:
        rest = _row(matrix.T, k) - _row(upper.T, k).conj() @ upper
        return _with_row(upper, k, jnp.where(index >= k, rest / jnp.sqrt(_row(rest, k).real), 0))

    upper = _loop(len(matrix), add_column, jnp.zeros_like(matrix))
    return jnp.tril(jnp.where(upper[-1, -1].real > 0, upper.T, jnp.nan * upper))


@_of_each_matrix
def triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    a = a.conj() if conjugate_a else a
    if transpose_a == left_side:
        a, lower = a.T, not lower
    b, index = b if left_side else b.T, lax.iota("int32", len(a))

    def substitute(count: Array, x: Array) -> Array:
        k = count if lower else len(a) - 1 - count
        row = _row(a, k)
        rest = _row(b, k) - jnp.where(index < k if lower else index > k, row, 0) @ x
        return _with_row(x, k, rest if unit_diagonal else rest / _row(row, k))

    x = _loop(len(a), substitute, jnp.zeros_like(b))
    return x if left_side else x.T


@_of_each_matrix
def lu(matrix: Array) -> tuple[Array, Array, Array]:
    rows, columns = (lax.iota("int32", size) for size in matrix.shape)

    def eliminate(k: Array, carry: Any) -> Any:
        table, pivots, order = carry
        column = _row(table.T, k)
        sizes = abs(column.real) + abs(column.imag)  # As LAPACK measures a complex number.
        pivot = lax.argmax(jnp.where(rows >= k, sizes, -1), 0, "int32")
        table, order = (
            _with_row(_with_row(a, pivot, _row(a, k)), k, _row(a, pivot)) for a in (table, order)
        )
        top, below = _row(table, k), (rows > k)[:, None]
        shares = (_row(table.T, k) / jnp.where(_row(top, k) == 0, 1, _row(top, k)))[:, None]
        table = jnp.where(below & (columns > k), table - shares * top, table)
        return jnp.where(below & (columns == k), shares, table), _with_row(pivots, k, pivot), order

    count = min(matrix.shape)
    return _loop(count, eliminate, (matrix, jnp.zeros(count, "int32"), rows))


def lu_pivots_to_permutation(pivots: Array, permutation_size: int) -> Array:
    if pivots.ndim > 1:
        return lax.map(lambda each: lu_pivots_to_permutation(each, permutation_size), pivots)

    def swap(k: Array, order: Array) -> Array:
        pivot = _row(pivots, k)
        return _with_row(_with_row(order, pivot, _row(order, k)), k, _row(order, pivot))

    return _loop(len(pivots), swap, lax.iota("int32", permutation_size))


@_of_each_matrix
def qr(matrix: Array, full_matrices: bool, pivoting: bool, **_: Any) -> tuple[Array, Array]:
    """Factorise by Householder's reflections, with LAPACK's signs."""
    if pivoting:
        raise Unsupported
    count, index = min(matrix.shape), lax.iota("int32", len(matrix))

    def reflected(columns: Array, normal: Array) -> Array:
        return columns - (columns @ normal)[:, None] * normal

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        column = jnp.where(index >= k, _row(carry[0], k), 0)
        column /= jnp.max(abs(column))
        head, length = _row(column, k), jnp.linalg.norm(column)
        normal = jnp.where(index == k, head + jnp.copysign(length, head), column)
        normal /= jnp.sqrt(length * (length + abs(head)))
        normal = jnp.where(jnp.any((index > k) & (_row(carry[0], k) != 0)), normal, 0)
        return reflected(carry[0], normal), _with_row(carry[1], k, normal)

    columns, normals = _loop(count, reflect, (matrix.T, jnp.zeros_like(matrix.T[:count])))
    kept = len(matrix) if full_matrices else count
    identity = jnp.eye(kept, len(matrix), dtype=matrix.dtype)
    q = _loop(count, lambda k, q: reflected(q, _row(normals, count - 1 - k)), identity)
    return q.T, jnp.triu(columns.T[:kept])


@_of_each_matrix
def eigh(matrix: Array, lower: bool, subset_by_index: Any, **_: Any) -> tuple[Array, Array]:
    """Diagonalise by Jacobi's rotations."""
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    if size > _LARGEST_JACOBI or subset_by_index not in (None, (0, size)):
        raise Unsupported
    half = jnp.tril(matrix if lower else matrix.T)
    pairs, identity = (
        np.array(np.triu_indices(size, 1), "int32").T,
        jnp.eye(size, dtype=matrix.dtype),
    )

    def rotate(carry: Any, pair: Any) -> Any:
        (table, vectors, has_turned), (p, q) = carry, pair
        first, second, across = (_row(_row(table, i), j) for i, j in ((p, p), (q, q), (p, q)))
        turns = abs(across) > eps * jnp.sqrt(abs(first)) * jnp.sqrt(abs(second))
        gap = (second - first) / 2
        tangent = across / (gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, across))
        tangent = jnp.where(turns, tangent, 0)
        cosine = lax.rsqrt(1 + tangent**2)

        def turned(rows: Array) -> tuple[Array, Array]:
            u, v = _row(rows, p), _row(rows, q)
            return cosine * (u - tangent * v), cosine * (v + tangent * u)

        u, v = turned(table)
        u = _with_row(_with_row(u, p, first - tangent * across), q, 0 * across)
        v = _with_row(_with_row(v, q, second + tangent * across), p, 0 * across)
        for number, row in ((p, u), (q, v)):
            table = _with_row(table, number, row)
            table = lax.dynamic_update_index_in_dim(table, row, number, 1)
        u, v = turned(vectors)
        return (table, _with_row(_with_row(vectors, p, u), q, v), has_turned | turns), None

    def sweep(carry: Any) -> Any:
        return *lax.scan(rotate, (*carry[:2], np.False_), pairs)[0], carry[3] + 1

    start = half + jnp.tril(half, -1).T, identity, np.True_, np.int32(0)
    table, vectors = lax.while_loop(lambda c: c[2] & (c[3] < _MOST_SWEEPS), sweep, start)[:2]
    values, order = lax.sort((jnp.sum(table * identity, axis=1), lax.iota("int32", size)))
    return jax.vmap(functools.partial(_row, vectors))(order).T, values
