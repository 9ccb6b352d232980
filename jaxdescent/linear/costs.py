"""A sparse factor beats conjugate gradients only within these limits on work and memory."""

from jaxdescent.linear.ordering import Budget

_BYTES_PER_ENTRY = 48
"""An entry takes three or four indices, and a value in each of a few copies."""
_MOST_ENTRIES = 2**30
"""Indices have 32 bits, so a factor may have no more entries."""
_MOST_PRODUCTS = 8
"""A factor may cost as much as this many times √n products. Conjugate gradients take about √n on
the mesh of a surface, whose factor is within this. That of a solid or of a random graph is not."""


def most_entries(max_bytes: float) -> float:
    return min(max_bytes / _BYTES_PER_ENTRY, _MOST_ENTRIES)


def left_for_factor(size: int, entries: int, colours: int, height: int, max_bytes: float) -> Budget:
    """Give the budget left once `colours` products of `height` rows have measured `entries`."""
    products = _MOST_PRODUCTS * size**0.5 - colours
    room = most_entries(max_bytes - 8 * colours * height) - entries
    return Budget(room if colours * height < _MOST_ENTRIES else 0, products * (entries + size))
