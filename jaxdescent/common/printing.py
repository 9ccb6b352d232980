"""Arrays and pytrees in a few words."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer


def is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic) and not isinstance(leaf, Tracer)


def name_of(tree: Any, place: int, root: str = "x") -> str:
    """How to write the element at `place`, counting through the leaves of `tree` in order."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if place < leaf.size:
            index = ", ".join(map(str, np.unravel_index(place, leaf.shape)))
            return root + jax.tree_util.keystr(path) + (index and f"[{index}]")
        place -= leaf.size
    raise IndexError(place)


def abridge(tree: Any) -> str:
    """An array or a pytree on one short line."""
    if is_concrete(tree):
        if tree.ndim == 0:
            return f"{tree.item():.9g}"
        text = np.array2string(np.ravel(tree), precision=6, threshold=6, max_line_width=200)
        return text if tree.ndim == 1 and tree.size <= 6 else f"{text} shape {tree.shape}"
    sizes = [leaf.size for leaf in jax.tree.leaves(tree) if is_concrete(leaf)]
    if isinstance(tree, dict) and sum(sizes) <= 6:
        return "{" + ", ".join(f"{key!r}: {abridge(tree[key])}" for key in tree) + "}"
    if not sizes:
        return repr(tree)
    return f"{type(tree).__name__} of {len(sizes)} arrays, {sum(sizes):,} numbers"
