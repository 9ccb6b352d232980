"""Each array that crosses a compiled call costs time, so many small ones are packed into a few."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.tracing.sharding import is_unsharded
from jaxdescent.tracing.skeleton import is_key

_LARGEST_GATHERED = 2**10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedTree:
    """Between two compiled calls, a pytree keeps its small arrays in one vector per dtype."""

    vectors: dict[str, Array]
    large: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    types: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    """Each small leaf has its dtype and shape here, and each of `large` has None."""

    @classmethod
    def of(cls, tree: Any) -> "PackedTree":
        leaves, structure = jax.tree.flatten(tree)
        types = tuple((a.dtype, a.shape) if _is_small(a) else None for a in leaves)
        groups: dict[str, list[Array]] = {}
        for leaf in itertools.compress(leaves, types):
            name = _packed_dtype(leaf.dtype)
            groups.setdefault(name, []).append(leaf.ravel().astype(name))
        vectors = {name: jnp.concatenate(group) for name, group in groups.items()}
        return cls(vectors, [a for a in leaves if not _is_small(a)], structure, types)

    def unpack(self) -> Any:
        rest, large = dict(self.vectors), iter(self.large)

        def take(dtype: Any, shape: tuple[int, ...]) -> Array:
            name = _packed_dtype(dtype)
            piece, rest[name] = jnp.split(rest[name], [math.prod(shape)])
            return piece.reshape(shape).astype(dtype)

        return self.structure.unflatten([take(*t) if t else next(large) for t in self.types])


def _is_small(array: Array) -> bool:
    return not is_key(array) and array.size <= _LARGEST_GATHERED and is_unsharded(array)


def _packed_dtype(dtype: Any) -> str:
    return "int32" if dtype.kind == "b" else str(dtype)
