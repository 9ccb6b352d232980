"""Arrays and pytrees are abridged, so that a printed result stays short."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

_MOST_ARRAYS = 40
_WIDTH = 100


def is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic) and not isinstance(leaf, Tracer)


def name_of(tree: Any, place: int) -> str:
    """Name the element at `place`, counting through the leaves of `tree` in order."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if place < leaf.size:
            index = ", ".join(map(str, np.unravel_index(place, leaf.shape)))
            return "x" + jax.tree_util.keystr(path) + (index and f"[{index}]")
        place -= leaf.size
    raise IndexError(place)


def abridge(tree: Any, indent: int = 8) -> str:
    """Format an array on one short line, or a pytree with the name and value of each array.

    What is too long for a line gets one for each array, indented to follow a label.
    """
    if is_concrete(tree):
        if tree.ndim == 0:
            return f"{tree.item():.9g}"
        text = np.array2string(np.ravel(tree), precision=6, threshold=6, max_line_width=200)
        return text if tree.ndim == 1 and tree.size <= 6 else f"{text} shape {tree.shape}"
    named = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if is_concrete(leaf)]
    if not named:
        return repr(tree)
    names = [_name(path) for path, _ in named[:_MOST_ARRAYS]]
    values = [abridge(leaf) for _, leaf in named[:_MOST_ARRAYS]]
    pairs, more = list(zip(names, values, strict=True)), len(named) - len(names)
    line = "{" + ", ".join(f"{name!r}: {value}" for name, value in pairs) + "}"
    if indent + len(line) <= _WIDTH and not more:
        return line
    lines = [f"{name:<{max(map(len, names))}} = {value}" for name, value in pairs]
    return f"\n{' ' * indent}".join(lines + [f"and {more:,} more arrays"] * (more > 0))


def _name(path: tuple[Any, ...]) -> str:
    """Format a path, as in layers[0].weight."""
    parts = (f".{key.key}" if isinstance(key, jax.tree_util.DictKey) else str(key) for key in path)
    return "".join(parts).removeprefix(".")
