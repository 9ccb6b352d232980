"""A pytree splits into its arrays, which JAX can carry, and the rest."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NUMBERS = (int, float, complex)
_NUMPY = (np.ndarray, np.generic)
_JAX = (jax.ShapeDtypeStruct, jax.Array)
_COMMON = set(map(np.dtype, ("float32", "float64", "complex128")))  # Quicker than classifying.


def is_array(leaf: Any) -> bool:
    """Say whether `leaf` is an array of numbers, or the type of one."""
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, _JAX)


def is_key(array: Any) -> bool:
    """Say whether an array, or the type of one, holds PRNG keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


@jax.tree_util.register_static
class Skeleton(NamedTuple):
    """A skeleton is a pytree without its arrays, which `fill` puts back."""

    structure: Any
    leaves: tuple[Any, ...]
    """None stands in the place of each array."""

    def fill(self, arrays: Iterable[Any]) -> Any:
        arrays = iter(arrays)
        return self.structure.unflatten(
            [next(arrays) if leaf is None else leaf for leaf in self.leaves]
        )


def split(tree: Any, numbers_are_data: bool = False) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, rest = [], []
    for leaf in leaves:
        if type(leaf) in NUMBERS:
            is_data = numbers_are_data
        else:
            is_data = is_array(leaf) or isinstance(leaf, jax.Ref)
        if is_data:
            arrays.append(leaf)
        rest.append(None if is_data else leaf)
    return arrays, Skeleton(structure, tuple(rest))


def is_inexact(leaf: Any) -> bool:
    return is_array(leaf) and (leaf.dtype in _COMMON or jnp.issubdtype(leaf.dtype, jnp.inexact))
