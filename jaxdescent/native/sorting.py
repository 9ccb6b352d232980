"""This `sort` does as JAX's, by comparisons that are fixed in advance, so that no lane branches."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_RANKED = 100
"""Up to this n a sort makes n² comparisons. Beyond it a network's ½n·log₂²n exchanges cost less."""


def sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    rows = [jnp.moveaxis(operand, dimension, -1) for operand in operands]
    if rows[0].shape[-1] <= _LONGEST_RANKED:
        ranks = _ranks(rows[:num_keys])
        moved = [jnp.put_along_axis(row, ranks, row, -1, inplace=False) for row in rows]
    else:
        order = _order(rows[:num_keys])
        moved = [jnp.take_along_axis(row, order, -1, mode="clip") for row in rows]
    return [jnp.moveaxis(row, -1, dimension) for row in moved]


def _precedes(others: Sequence[Array], owns: Sequence[Array]) -> Array:
    """Compare by each key in turn, with NaN last. The last keys are places, and never tie."""
    precedes = others[-1] < owns[-1]
    for other, own in zip(others[-2::-1], owns[-2::-1], strict=True):
        is_less = (other < own) | ((own != own) & (other == other))
        precedes = is_less | (((other == own) | ((own != own) & (other != other))) & precedes)
    return precedes


def _ranks(keys: list[Array]) -> Array:
    keys = [*keys, lax.iota("int32", keys[0].shape[-1])]
    precedes = _precedes([key[..., None, :] for key in keys], [key[..., :, None] for key in keys])
    return jnp.sum(precedes, axis=-1, dtype="int32")


def _order(keys: list[Array]) -> Array:
    """Sort by Batcher's bitonic network, in the form where each exchange puts the lesser first.

    That form needs no padding to a power of two: an element with no partner stays.
    """
    shape, masks = keys[0].shape, []
    for level in range((shape[-1] - 1).bit_length()):
        masks += [2 ** (level + 1) - 1, *(2**bit for bit in reversed(range(level)))]

    def exchange(owns: list[Array], mask: Any) -> tuple[list[Array], None]:
        places = lax.iota("int32", shape[-1])
        partners = jnp.where(places ^ mask < shape[-1], places ^ mask, places)
        others = [jnp.take(own, partners, -1, mode="clip") for own in owns]
        moves = _precedes(others, owns) == (places < partners)
        return [jnp.where(moves, other, own) for other, own in zip(others, owns, strict=True)], None

    start = [*keys, lax.broadcasted_iota("int32", shape, len(shape) - 1)]
    return lax.scan(exchange, start, np.array(masks, "int32"))[0][-1]
