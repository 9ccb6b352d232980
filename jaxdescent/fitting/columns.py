"""Pytrees of parameters become columns of numbers, in NumPy wherever that spares a compilation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.problem.precision import in_numpy
from jaxdescent.tracing.skeleton import is_array, is_inexact


def namespace(*trees: Any) -> Any:
    """Give `numpy`, or `jax.numpy` if an array is traced or is sharded over devices."""

    def needs_jax(leaf: Any) -> bool:
        return isinstance(leaf, Tracer) or (
            isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1
        )

    return jnp if any(map(needs_jax, jax.tree.leaves(trees))) else np


def on_host(tree: Any) -> Any:
    """Replace JAX's arrays by NumPy's. On the CPU they share their memory."""

    def is_plain(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)

    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_plain(leaf) else leaf, tree)


def on_device(tree: Any, like: Any) -> Any:
    """Undo `on_host`, putting the arrays where the array `like` is."""
    if _is_numpy(like):
        return in_numpy(tree)
    is_placed = not isinstance(like, Tracer) and getattr(like, "committed", False)
    place = like.sharding if is_placed and len(like.sharding.device_set) == 1 else None
    return jax.tree.map(lambda leaf: jax.device_put(leaf, place) if _is_numpy(leaf) else leaf, tree)


def _is_numpy(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and is_array(leaf)


def in_rows(tree: Any, rank: int) -> Any:
    """Merge the first `rank` axes of each array into one. If `rank` is 0, that adds an axis."""

    def flatten(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        return leaf.reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])

    return jax.tree.map(flatten, tree)


def columns(tree: Any, rank: int = 0, xp: Any = np) -> Any:
    """Join the elements of all leaves along a last axis, after the `rank` axes that they share."""
    leaves = map(xp.asarray, jax.tree.leaves(tree))
    rows = [leaf.reshape(*leaf.shape[:rank], math.prod(leaf.shape[rank:])) for leaf in leaves]
    return xp.concatenate(rows, axis=-1)


def real_columns(tree: Any, like: Any, rank: int = 0, xp: Any = np) -> Any:
    """Give `columns` for the floating-point leaves of `like`, in a covariance matrix's order.

    Where `like` is complex and `tree` is not, as for a flag, its entry serves for both parts.
    """
    structure: Any = jax.tree.structure(like)
    parts: list[Any] = []
    for model, leaf in zip(jax.tree.leaves(like), structure.flatten_up_to(tree), strict=True):
        if is_inexact(model):
            leaf = xp.asarray(leaf)
            pair = (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf, leaf)
            parts += pair[: 1 + jnp.iscomplexobj(model)]
    return columns(parts, rank, xp)


def from_real_columns(table: Any, like: Any, rank: int = 0, xp: Any = np) -> Any:
    """Undo `real_columns`, with None at the other leaves. `like` has `rank` leading axes."""
    start = 0

    def take(shape: tuple[int, ...]) -> Any:
        nonlocal start
        first, start = start, start + math.prod(shape)
        return table[..., first:start].reshape((*table.shape[:-1], *shape))

    def rebuild(model: Any) -> Any:
        if not is_inexact(model):
            return None
        parts = [take(model.shape[rank:]) for _ in range(1 + jnp.iscomplexobj(model))]
        if table.dtype == bool:
            return parts[0] | parts[-1]
        return (_complex(xp, *parts) if len(parts) > 1 else parts[0]).astype(model.dtype)

    return jax.tree.map(rebuild, like)


def _complex(xp: Any, real: Any, imaginary: Any) -> Any:
    """Join two parts without a product by i, which would make NaN of an infinite one."""
    if xp is jnp:
        return jax.lax.complex(real, imaginary)
    joined = np.array(real, np.result_type(real, np.complex64))
    joined.imag = imaginary
    return joined
