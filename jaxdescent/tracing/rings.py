"""A row of a ring buffer is written in place, by a mask or by its index."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.tracing.branches import is_native

# Up to this size a masked write is as fast as an indexed one, and batches without a scatter.
_LARGEST_MASKED, _MOST_MASKED_ROWS = 64, 32
_MOST_MASKED_NATIVELY = 4
"""Native code masks no more rows than this, since it can store a row in place a lane at a time."""


def write_row(rows: Array, slot: Array, row: Array, is_wanted: Array | bool) -> tuple[Array, Array]:
    """Give the buffer with `row` written, and which of its rows were overwritten.

    A long row is written even if it is not wanted, or XLA would copy the whole buffer.
    """
    is_slot = jnp.arange(len(rows), dtype=slot.dtype) == slot
    most_rows = _MOST_MASKED_NATIVELY if is_native() else _MOST_MASKED_ROWS
    if row.size > _LARGEST_MASKED or (is_wanted is True and len(rows) > most_rows):
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0), is_slot
    is_written = is_slot if is_wanted is True else is_slot & is_wanted
    return jnp.where(is_written[:, None], row[None, :], rows), is_written
