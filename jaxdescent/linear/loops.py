"""These scalar loops over index arrays have the form that XLA compiles into one CPU kernel."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.tracing.sharding import fit_to_carry


def at(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(
        array, _unsigned(index), keepdims=False, allow_negative_indices=False
    )


def put(array: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, value, _unsigned(index), 0, allow_negative_indices=False
    )


def _unsigned(index: Any) -> Array:
    """Make an index unsigned, so that it needs clamping at only one end of the array."""
    return lax.convert_element_type(index, np.uint32)


def for_each(first: Any, end: Any, body: Callable[[Array, Any], Any], state: Any) -> Any:
    first, end = (np.int32(bound) if type(bound) is int else bound for bound in (first, end))
    return lax.fori_loop(first, end, body, state)


def zeros(size: int, like: Array) -> Array:
    return fit_to_carry(jnp.zeros(size, like.dtype), like)


def add_multiple(
    dense: Array, times: Array, entries: tuple[Array, Array], first: Any, end: Any
) -> Array:
    """Add `times` a stretch of `entries`, which are places in `dense` and values."""
    places, values = entries

    def add(entry: Array, dense: Array) -> Array:
        place = at(places, entry)
        return put(dense, place, at(dense, place) + times * at(values, entry))

    return for_each(first, end, add, dense)


def inner_product(dense: Array, entries: tuple[Array, Array], first: Any, end: Any) -> Array:
    places, values = entries

    def add(entry: Array, total: Array) -> Array:
        return total + at(values, entry) * at(dense, at(places, entry))

    return for_each(first, end, add, fit_to_carry(jnp.zeros((), dense.dtype), dense))


def scatter(dense: Array, entries: tuple[Array, Array], first: Any, end: Any) -> Array:
    places, values = entries
    return for_each(first, end, lambda i, dense: put(dense, at(places, i), at(values, i)), dense)


def clear(dense: Array, places: Array, first: Any, end: Any) -> Array:
    zero = fit_to_carry(jnp.zeros((), dense.dtype), dense)
    return for_each(first, end, lambda i, dense: put(dense, at(places, i), zero), dense)


def gather(dense: Array, entries: tuple[Array, Array], first: Any, end: Any) -> Array:
    """Give the values of `entries`, with those from `first` to `end` taken from `dense`."""
    places, values = entries
    return for_each(first, end, lambda i, values: put(values, i, at(dense, at(places, i))), values)
