"""Bounds are read in any form that the user may write, and become a box around the flat vector."""

import math
import numbers
import reprlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.problem.layout import Layout, spread_prefix
from jaxdescent.tracing.sharding import sharded_like
from jaxdescent.tracing.skeleton import is_array, is_inexact

_ACCEPTED = "(lower, upper), a scipy.optimize.Bounds, or one (low, high) pair per variable"


class Box(NamedTuple):
    lower: Array
    upper: Array

    @classmethod
    def of(cls, sides: tuple[list[Any], list[Any]], layout: Layout, x: Array) -> "Box":
        """Make the box of what `read_bounds` returned, around vectors like `x`."""
        if any(slot.is_complex for slot in layout.free_slots):
            raise ValueError(
                "bounds need real parameters, but x0 is complex. Optimise the real and "
                "imaginary parts (or modulus and phase) as separate real leaves."
            )

        lower, upper = (
            sharded_like(layout.spread("bounds", entries, no_bound), x)
            for entries, no_bound in zip(sides, (-np.inf, np.inf), strict=True)
        )
        return cls(lower, upper)

    def is_valid(self) -> Array:
        return jnp.all(_has_room(self.lower, self.upper))

    def clip(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def blocks(self, x: Array, direction: Array) -> Array:
        """Say which variables sit on a bound that `direction` would cross."""
        on_lower, on_upper = x <= self.lower, x >= self.upper
        return (on_lower & ((direction < 0) | on_upper)) | (on_upper & (direction > 0))


def reduced_gradient(box: Box | None, x: Array, grad: Array) -> tuple[Array, Any]:
    """Give the gradient without what pushes against a bound, and which variables are free."""
    if box is None:
        return grad, None
    free = ~box.blocks(x, -grad)
    return jnp.where(free, grad, grad.dtype.type(0)), free


def _has_room(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def read_bounds(bounds: Any, x0: Any, batch_axes: int = 0) -> tuple[list[Any], list[Any]]:
    """Give the lower and the upper bound, or None, of each leaf of `x0`."""
    shape = x0.shape[batch_axes:] if is_array(x0) else None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a scalar as an array of one element.
        bounds = tuple(np.squeeze(b) if np.size(b) == 1 else b for b in (bounds.lb, bounds.ub))
    elif isinstance(bounds, list | tuple) and len(bounds) == 1 and _is_pair(bounds[0]):
        bounds = tuple(bounds[0])  # As in SciPy, one pair serves all variables.
    elif shape is not None and _means_pairs(bounds, shape):
        bounds = tuple(side.reshape(shape) for side in _from_pairs(bounds))
    if not (_is_sequence(bounds) and len(bounds) == 2):
        size = "" if shape is None else f", of which there are {math.prod(shape)}"
        raise ValueError(f"bounds must be {_ACCEPTED}{size}; got {reprlib.repr(bounds)}.")
    leaves = jax.tree.leaves(x0)
    lower, upper = (
        [
            _as_bound(entry, leaf, batch_axes, no_bound) if is_inexact(leaf) else None
            for entry, leaf in zip(
                spread_prefix("each side of bounds", side, x0), leaves, strict=True
            )
        ]
        for side, no_bound in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for low, high in zip(lower, upper, strict=True):
        _check_order(-np.inf if low is None else low, np.inf if high is None else high)
    return lower, upper


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (is_array(value) and value.ndim > 0)


def _as_bound(entry: Any, leaf: Any, batch_axes: int, no_bound: float) -> Any:
    if batch_axes and np.ndim(entry) == leaf.ndim:
        raise ValueError(
            f"bounds must fit one start, since all starts share them; got shape {np.shape(entry)}. "
            "For a box per start, use jax.vmap over minimize."
        )
    if entry is None or isinstance(entry, Array):
        return entry
    if isinstance(entry, np.ndarray) and entry.dtype == object:
        entry = np.where(np.equal(entry, np.array(None)), no_bound, entry).astype(float)
    if not (is_array(entry) or isinstance(entry, numbers.Real)):
        raise TypeError(
            f"each side of bounds must be a number, an array, None or a pytree prefix of x0; "
            f"got {entry!r}."
        )
    with np.errstate(over="ignore"):
        return np.asarray(entry, jnp.finfo(leaf.dtype).dtype)


def _check_order(lower: Any, upper: Any) -> None:
    if isinstance(lower, Tracer) or isinstance(upper, Tracer):
        return
    try:
        has_room = _has_room(np.asarray(lower), np.asarray(upper))
    except ValueError:  # `Box.of` reports shapes that do not fit.
        return
    if not np.all(has_room):
        raise ValueError(
            f"bounds must have lower <= upper everywhere, and no NaN; got {lower} and {upper}."
        )


def _means_pairs(bounds: Any, shape: tuple[int, ...]) -> bool:
    """Say whether `bounds` is SciPy's list of pairs. Raise where it could be either form."""
    if not (
        _is_sequence(bounds)
        and len(bounds) == math.prod(shape)
        and (bounds.shape[1:] == (2,) if is_array(bounds) else all(map(_is_pair, bounds)))
    ):
        return False
    if len(bounds) != 2:
        return True
    if isinstance(bounds, tuple) and any(map(is_array, bounds)):
        return False
    if any(item is None for pair in bounds for item in pair):
        return True
    is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(bounds))
    if not is_traced:
        table = np.asarray(bounds, float)
        if isinstance(bounds, list) and not np.all(table[0] <= table[1]):
            return True
        is_tuple_of_lists = isinstance(bounds, tuple) and isinstance(bounds[0], list)
        if is_tuple_of_lists and not np.all(table[:, 0] < table[:, 1]):
            return False
    (a, b), (c, d) = ("ab", "cd") if is_traced else np.asarray(bounds, float).tolist()
    raise ValueError(
        f"bounds={bounds!r} could be (lower, upper) or one (low, high) pair for each of the two "
        f"variables. For (lower, upper), write (jnp.array([{a}, {b}]), jnp.array([{c}, {d}])). "
        f"For pairs, write (jnp.array([{a}, {c}]), jnp.array([{b}, {d}]))."
    )


def _is_pair(value: Any) -> bool:
    return _is_sequence(value) and len(value) == 2 and not any(map(_is_sequence, value))


def _from_pairs(pairs: Any) -> tuple[Any, Any]:
    if is_array(pairs):
        return pairs[:, 0], pairs[:, 1]
    is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(pairs))
    to_array: Any = jnp.array if is_traced else np.array
    return (
        to_array([-np.inf if low is None else low for low, _ in pairs], float),
        to_array([np.inf if high is None else high for _, high in pairs], float),
    )
