"""These products take a table whose first rows are filled, and whose other rows are 0.

Native code skips the empty rows. Under XLA a loop would cost more than skipping them saves.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.loops import for_each
from jaxdescent.linear.vectors import combine, project, where
from jaxdescent.tracing.branches import is_native

_BLOCK = 4
"""A block has this many rows, so that their sums do not wait for each other."""
_FEWEST_ROWS = 4 * _BLOCK
"""A shorter table has too few empty blocks to repay a loop."""


def project_filled(rows: Array, filled: Array, vector: Array) -> Array:
    """Give `rows @ vector`."""
    if not is_native() or len(rows) < _FEWEST_ROWS:
        return project(rows, vector)

    def extend(number: Array, overlaps: Array) -> Array:
        some = project(_block(rows, number), vector)
        return lax.dynamic_update_slice_in_dim(overlaps, some, number * _BLOCK, 0)

    return for_each(0, _count_blocks(rows, filled), extend, jnp.zeros(len(rows), rows.dtype))


def combine_filled(weights: Array, rows: Array, filled: Array) -> Array:
    """Give `weights @ rows`."""
    if not is_native() or len(rows) < _FEWEST_ROWS:
        return combine(weights, rows)
    places = jnp.arange(len(rows), dtype="int32")

    def add(number: Array, total: Array) -> Array:
        is_new = _block(places, number) >= number * _BLOCK
        return total + combine(where(is_new, _block(weights, number), 0), _block(rows, number))

    return for_each(0, _count_blocks(rows, filled), add, jnp.zeros_like(rows[0]))


def _count_blocks(rows: Array, filled: Array) -> Array:
    return lax.div(jnp.minimum(filled, len(rows)) + (_BLOCK - 1), jnp.int32(_BLOCK))


def _block(rows: Array, number: Array) -> Array:
    """Give a block. A last one that would be short begins early, and repeats some rows."""
    return lax.dynamic_slice_in_dim(rows, number * _BLOCK, _BLOCK)
