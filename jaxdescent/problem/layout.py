"""The user's pytree is flattened into the real vector that the machine works on, and rebuilt."""

import copy
import dataclasses
import math
import numbers
from collections import OrderedDict, defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.linear.vectors import where
from jaxdescent.tracing.sharding import strong
from jaxdescent.tracing.skeleton import is_array, is_inexact

_DOUBLE = {np.dtype(np.float64), np.dtype(np.complex128)}


def is_number_list(value: Any) -> bool:
    """Say whether `value` is a flat list or tuple of plain numbers, which stands for a vector."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) for item in value)
    )


def is_pandas(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "pandas"


def count_reals(leaf: Any) -> int:
    return math.prod(leaf.shape) * (1 + (leaf.dtype.kind == "c")) if is_inexact(leaf) else 0


def in_native_order(tree: Any) -> Any:
    """Put NumPy's arrays in the processor's byte order, which those of a FITS file are not in."""

    def is_foreign(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) and not leaf.dtype.isnative

    if not any(map(is_foreign, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda a: a.astype(a.dtype.newbyteorder()) if is_foreign(a) else a, tree)


def prepare_start(x0: Any, name: str = "x0") -> Any:
    """Make a floating-point array of every leaf that the user means as a parameter."""
    if is_number_list(x0) or is_pandas(x0):
        x0 = np.asarray(x0)
    x0 = in_native_order(x0)
    if all(map(is_array, leaves := jax.tree.leaves(x0))) and any(map(is_inexact, leaves)):
        return x0
    x0 = jax.tree.map(lambda leaf: np.asarray(leaf) if is_pandas(leaf) else leaf, x0)
    x0 = jax.tree.map(_unify_numbers, x0, is_leaf=lambda node: _is_table(node) or callable(node))
    leaves = jax.tree.leaves(x0)
    if any(map(is_inexact, leaves)):
        # A Python number inside a model, such as a dropout rate, is a setting.
        return jax.tree.map(_float_to_array, x0, is_leaf=callable)
    if any(isinstance(leaf, float | complex) for leaf in leaves):
        return jax.tree.map(_float_to_array, x0)
    if not any(map(_is_integer, leaves)):
        raise TypeError(f"{name} must be a number, an array or a pytree with some; got {x0!r}.")
    return jax.tree.map(lambda leaf: _to_float(leaf) if _is_integer(leaf) else leaf, x0)


def _is_table(node: Any) -> bool:
    """Say whether `node` is nothing but numbers, in lists to any depth."""
    return type(node) is list and all(type(i) in (int, float) or _is_table(i) for i in node)


def _unify_numbers(node: Any) -> Any:
    """Make floats of the integers in a list that has a float, as NumPy does."""
    if _is_table(node) and any(type(item) is float for item in jax.tree.leaves(node)):
        return jax.tree.map(float, node)
    return node


def _float_to_array(leaf: Any) -> Any:
    return np.asarray(leaf) if type(leaf) in (float, complex) else leaf


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer))


def _to_float(leaf: Any) -> Any:
    return leaf.astype(float) if is_array(leaf) else np.asarray(leaf, float)


def working_dtype(x0: Any) -> type:
    """Give float64 if any leaf of `x0` is that precise, and otherwise float32."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(x0) if is_array(leaf)]
    return np.float32 if _DOUBLE.isdisjoint(dtypes) else np.float64


def spread_prefix(name: str, prefix: Any, tree: Any, default: Any = None) -> list[Any]:
    """Give an entry of `prefix` for each leaf of `tree`. None and lists of numbers are entries.

    What a dictionary does not name gets `default`.
    """
    prefix, is_vector = _completed(name, in_native_order(prefix), tree, default), is_array(tree)
    entries: list[Any] = []

    def repeat(entry: Any, subtree: Any) -> None:
        entries.extend([entry] * len(jax.tree.leaves(subtree)))

    for is_entry in (
        lambda node: node is None or (is_vector and type(node) in (list, tuple)),
        lambda node: node is None or (node is not prefix and is_number_list(node)),
    ):
        try:
            jax.tree.map(repeat, prefix, tree, is_leaf=is_entry)
        except ValueError:
            continue
        return [np.asarray(entry) if type(entry) in (list, tuple) else entry for entry in entries]
    raise ValueError(
        f"{name} must be a single entry or a pytree prefix of {jax.tree.structure(tree)}, with "
        f"None for a part that it does not apply to; got {jax.tree.structure(prefix)}."
    )


def _completed(name: str, prefix: Any, tree: Any, default: Any) -> Any:
    if type(tree) in (dict, OrderedDict, defaultdict) and isinstance(prefix, dict):
        if unknown := [key for key in prefix if key not in tree]:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not among {list(tree)}.")
        whole = copy.copy(tree)
        for key, branch in tree.items():
            whole[key] = _completed(name, prefix.get(key, default), branch, default)
        return whole
    is_sequence = type(tree) in (list, tuple) or (
        isinstance(tree, tuple) and hasattr(tree, "_make")
    )
    if is_sequence and type(prefix) is type(tree) and len(prefix) == len(tree):
        parts = [_completed(name, *pair, default) for pair in zip(prefix, tree, strict=True)]
        return getattr(tree, "_make", type(tree))(parts)
    return prefix


class _Slot(NamedTuple):
    """A leaf lies in the vector, among the held arrays, or in its slot as a constant."""

    shape: tuple[int, ...] = ()
    dtype: Any = None
    free: bool = False
    constant: Any = None

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.complexfloating)

    @property
    def is_inexact(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """A layout maps pytrees like `x0` to vectors, and back. A complex leaf takes two reals."""

    held: list[Any]
    """An array leaf that is not wholly in the vector is kept here. Any other has None."""
    masks: list[Array | None]
    """A leaf that is fixed in part has a mask of its fixed elements. Any other has None."""
    slots: tuple[_Slot, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, x0: Any, fixed: list[Any] | None = None) -> "Layout":
        leaves, structure = jax.tree.flatten(x0)
        held, masks, slots = [], [], []
        for leaf, mask in zip(leaves, fixed or [None] * len(leaves), strict=True):
            free = is_inexact(leaf) and mask is not True
            partly = free and is_array(mask)
            held.append(strong(leaf) if is_array(leaf) and (partly or not free) else None)
            masks.append(fit("fixed", mask, leaf.shape) if partly else None)
            slots.append(
                _Slot(leaf.shape, leaf.dtype, free) if is_array(leaf) else _Slot(constant=leaf)
            )
        layout = cls(held, masks, tuple(slots), structure)
        layout._check()
        return layout

    def _check(self) -> None:
        if self.size == 0:
            raise ValueError("x0 must have something to optimise, but it is empty or all fixed.")
        for slot in self.free_slots:
            if jnp.finfo(slot.dtype).bits < 32:
                raise TypeError(
                    f"x0 must be float32 or wider: {slot.dtype} has too few digits for a line "
                    "search. Convert it with x0.astype('float32'), and cast inside fun if needed."
                )

    @property
    def free_slots(self) -> list[_Slot]:
        return [slot for slot in self.slots if slot.free]

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.free_slots)

    @property
    def dtype(self) -> Any:
        """The vector has the real dtype of the widest free leaf."""
        return min((jnp.finfo(slot.dtype) for slot in self.free_slots), key=lambda i: i.eps).dtype

    @property
    def eps(self) -> float:
        """The coarsest free leaf sets the precision."""
        return max(float(jnp.finfo(slot.dtype).eps) for slot in self.free_slots if slot.size)

    @property
    def movable(self) -> Array | None:
        """The mask is True where the vector is free. It is None if no leaf is partly fixed."""
        if all(mask is None for mask in self.masks):
            return None
        return self.spread("fixed", [1.0] * len(self.slots), 0.0) > 0

    def ravel(self, tree: Any) -> Array:
        """Give the vector of a pytree like `x0`, ignoring the leaves that are not optimised."""
        return self.join(self.structure.flatten_up_to(tree))

    def join(self, leaves: list[Any]) -> Array:
        pieces = []
        for slot, leaf in zip(self.slots, leaves, strict=True):
            if not slot.free:
                continue
            if jnp.shape(leaf) != slot.shape:
                raise ValueError(f"expected a leaf of shape {slot.shape}, not {jnp.shape(leaf)}")
            parts = (jnp.real(leaf), jnp.imag(leaf)) if slot.is_complex else (leaf,)
            pieces += [lax.convert_element_type(jnp.ravel(part), self.dtype) for part in parts]
        return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)

    def spread(self, name: str, entries: list[Any], default: float) -> Array:
        """Make a vector from an entry for each leaf, with `default` for None and the fixed."""
        leaves = []
        for slot, entry, mask in zip(self.slots, entries, self.masks, strict=True):
            if slot.free:
                # In the leaf's own precision, so that it can meet a bound exactly.
                real = jnp.finfo(slot.dtype).dtype
                entry = fit(name, real.type(default) if entry is None else entry, slot.shape)
                entry = (
                    entry.astype(real) if mask is None else where(mask, default, entry.astype(real))
                )
                entry = lax.complex(entry, entry) if slot.is_complex else entry
            leaves.append(entry)
        return self.join(leaves)

    def ravel_gradient(self, tree: Any) -> Array:
        """Give the vector of a gradient in `jax.grad`'s convention, which conjugates."""
        pieces = zip(self.slots, self.structure.flatten_up_to(tree), self.masks, strict=True)
        return self.join(
            [
                jnp.conj(leaf if mask is None else jnp.where(mask, 0, leaf)) if slot.free else None
                for slot, leaf, mask in pieces
            ]
        )

    def unravel(self, vector: Array) -> Any:
        """Give the pytree like `x0` at `vector`."""
        leaves = []
        for slot, piece, held, mask in zip(
            self.slots, self._pieces(vector), self.held, self.masks, strict=True
        ):
            if not slot.free:
                piece = slot.constant if held is None else held
            leaves.append(piece if mask is None else jnp.where(mask, held, piece))
        return self.structure.unflatten(leaves)

    def unravel_floats(self, vector: Array) -> Any:
        """Do as `unravel`, with None at leaves that are not floats."""
        return jax.tree.map(lambda leaf: leaf if is_inexact(leaf) else None, self.unravel(vector))

    def unravel_direction(self, vector: Array) -> Any:
        """Do as `unravel`, with zeros at fixed leaves and None at those that are not floats."""
        return self.structure.unflatten(
            jnp.zeros(slot.shape, slot.dtype) if slot.is_inexact and not slot.free else piece
            for slot, piece in zip(self.slots, self._pieces(vector), strict=True)
        )

    def unravel_gradient(self, vector: Array) -> Any:
        return jax.tree.map(jnp.conj, self.unravel_direction(vector))

    def _pieces(self, vector: Array) -> list[Any]:
        sizes = [slot.size for slot in self.free_slots]
        chunks = iter([vector] if len(sizes) == 1 else lax.split(vector, sizes))

        def shape(slot: _Slot) -> Array:
            chunk = next(chunks)
            if slot.is_complex:
                chunk = lax.complex(*jnp.split(chunk, 2))
            return chunk.reshape(slot.shape).astype(slot.dtype)

        return [shape(slot) if slot.free else None for slot in self.slots]


def fit(name: str, entry: Any, shape: tuple[int, ...]) -> Array:
    """Broadcast what the user gave for a leaf of `x0` to that leaf's shape."""
    try:
        return jnp.broadcast_to(entry, shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must broadcast to the shape {shape} of x0; got shape {jnp.shape(entry)}."
        ) from None
