"""Only a model's parameters are optimised. Its other arrays are held fixed."""

import sys
from typing import Any

import jax


def hold_model_state(fixed: list[Any] | None, x0: Any) -> list[Any] | None:
    """Give `fixed`, with True for the variables of a Flax NNX model that are not parameters."""
    nnx = sys.modules.get("flax.nnx")  # If it is not loaded, `x0` holds no such model.
    if nnx is None:
        return fixed
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, nnx.Variable))
    if not any(isinstance(node, nnx.Param) for node in nodes):
        return fixed
    is_state = [
        isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
        for node in nodes
        for _ in jax.tree.leaves(node)
    ]
    entries = fixed or [None] * len(is_state)
    return [True if holds else entry for holds, entry in zip(is_state, entries, strict=True)]
