"""The linear least-squares problem min ‖Ap + b‖ is solved by triangular factors.

They are written in array operations, which vectorise across a batch where LAPACK would be
called once for each matrix. A is given by its columns, as the rows of an array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.linear.vectors import (
    combine,
    diagonal,
    outer,
    overlaps_of,
    power_of_two,
    project,
    ratio,
    where,
)
from jaxdescent.tracing.branches import rarely

_LARGEST_UNROLLED = 8


class Factor(NamedTuple):
    """A is factorised as QR. A column that depends on those before it has no row in R."""

    upper: Array
    """R is upper triangular."""
    inverse: Array
    """The inverse is R⁻ᵀ. A dependent column's row is a combination of columns that gives 0."""
    target: Array
    """The right-hand side is kept rotated, as Qᵀb."""
    norms: Array
    """Column j of A has the norm `norms[j]`."""

    @classmethod
    def blank(cls, size: int, dtype: Any) -> "Factor":
        square, row = jnp.zeros((size, size), dtype), jnp.zeros(size, dtype)
        return cls(square, square, row, row)

    @property
    def is_independent(self) -> Array:
        return diagonal(self.upper) != 0

    @property
    def whitener(self) -> Array:
        """Give the matrix W for which WᵀW is a generalised inverse of AᵀA."""
        return where(self.is_independent[:, None], self.inverse, 0)

    def solution(self) -> Array:
        return -combine(self.target, self.inverse)

    def restricted(self, free: Array, moved: Array | None = None) -> "Factor":
        """Give the factor of the `free` variables alone, once the others have `moved`."""
        target = self.target if moved is None else self.target + project(self.upper, moved)
        return factorise(
            where(free[:, None], self.upper.T, 0), target, free, is_wanted=jnp.any(self.norms > 0)
        )[0]


def factorise(
    columns: Array,
    target: Array,
    free: Array | None = None,
    again: Callable[[], Array] | None = None,
    is_wanted: Any = True,
) -> tuple[Factor, Array]:
    """Give the factor, and Aᵀb. A column that is not `free` is 0.

    AᵀA takes one pass over the data, but squares the condition number. So it is used only where
    half of the digits survive that. Otherwise `again` may give the columns with more care.
    """

    def carefully() -> tuple[Factor, Array]:
        better = columns if again is None else again()
        return orthogonalise(better, target), project(better, target)

    gram, overlaps = overlaps_of(columns, columns), project(columns, target)
    factor, info = from_products(gram, overlaps), jnp.finfo(gram.dtype)
    least = info.eps**0.5 * diagonal(gram) + info.tiny / info.eps
    keeps_digits = diagonal(factor.upper) ** 2 > least
    is_sound = jnp.all(keeps_digits if free is None else keeps_digits | ~free)
    return rarely(is_wanted & ~is_sound, carefully, (factor, overlaps))


def from_products(gram: Array, overlaps: Array) -> Factor:
    """Factorise AᵀA by Cholesky's method, as an elimination that also reaches Aᵀb and I."""
    size, norms = len(gram), jnp.sqrt(diagonal(gram))
    identity = jnp.eye(size, dtype=gram.dtype)
    if size > _LARGEST_UNROLLED:
        is_zero = identity * (norms == 0)[None, :]
        lower = lax.linalg.cholesky(gram + is_zero, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
        return Factor(lower.T - is_zero, inverse, project(inverse, overlaps), norms)
    finished: list[Array] = []
    table = jnp.concatenate([gram, identity, overlaps[:, None]], axis=1)
    for k, row in enumerate(jnp.unstack(table)):
        for earlier in finished:
            row -= earlier[k] * earlier
        finished.append(row * ratio(1.0, jnp.sqrt(row[k]), 1.0))
    table = jnp.stack(finished)
    return Factor(jnp.triu(table[:, :size]), table[:, size:-1], table[:, -1], norms)


def orthogonalise(columns: Array, target: Array, ulps: float = 4) -> Factor:
    """Factorise by modified Gram-Schmidt, which is as accurate here as Householder's method.

    The columns are taken to be right to within `ulps` of their last places.
    """
    size, eps = len(columns), jnp.finfo(columns.dtype).eps
    rows = jnp.concatenate([columns, target[None, :]])
    units = power_of_two(jnp.max(abs(rows), axis=1))
    rows = rows / units[:, None]
    if size > _LARGEST_UNROLLED and rows.shape[1] > 4 * size:
        rows = jnp.linalg.qr(rows.T, mode="r").T
    norms, index = jnp.sqrt(jnp.sum(rows**2, axis=1)), jnp.arange(size + 1, dtype="int32")

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, mixtures, upper = carry
        pick, is_here = (index == k).astype(rows.dtype), (index == k)[:, None]
        row, mixture = combine(pick, rows), combine(pick, mixtures)
        overlaps = project(rows, row)
        length = jnp.sqrt(jnp.sum(pick * overlaps))
        # What is left of a dependent column is the round-off of the terms that cancelled.
        scale = where(length > ulps * eps * jnp.sum(abs(mixture) * norms), ratio(1.0, length), 0)
        shares = where(index > k, overlaps * scale * scale, 0)
        finished = mixture * where(scale > 0, scale, 1)
        return (
            rows - outer(shares, row),
            where(is_here, finished[None, :], mixtures - outer(shares, mixture)),
            where(is_here, where(index >= k, overlaps * scale, 0)[None, :], upper),
        )

    zeros = outer(jnp.zeros_like(norms), jnp.zeros_like(norms))
    start = rows, zeros + jnp.eye(size + 1, dtype=rows.dtype), zeros
    _, mixtures, upper = lax.fori_loop(np.int32(0), np.int32(size), step, start)
    upper, inverse = (upper * units[None, :])[:size], (mixtures / units[None, :])[:size, :size]
    return Factor(upper[:, :size], inverse, upper[:, size], (units * norms)[:size])
