"""The history has one row for each accepted point."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.result import History


def blank_history(rows: int, x: Array, has_x: bool) -> History:
    # The spare row takes rejected trials, so that writing needs no branch.
    column = jnp.zeros(rows + 1, x.dtype)
    points = lax.broadcast(jnp.zeros_like(x), (rows + 1,)) if has_x else None
    return History(points, column, column, column)


def write_row(history: History, nit: Array, accepted: Array, row: History) -> History:
    index = jnp.where(accepted, nit, len(history.fun) - 1)
    if history.x is None:
        row = row._replace(x=None)
    return jax.tree.map(
        lambda column, entry: lax.dynamic_update_index_in_dim(column, entry, index, 0), history, row
    )


def pad_history(history: History, nit: Array) -> History:
    """Drop the spare row, and repeat the last valid one to the end."""

    def pad(column: Array) -> Array:
        rows = column[:-1]
        is_valid = lax.broadcasted_iota(nit.dtype, rows.shape, 0) <= nit
        return jnp.where(is_valid, rows, lax.dynamic_index_in_dim(rows, nit))

    return jax.tree.map(pad, history)
