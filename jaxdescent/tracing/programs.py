"""Compiled programs are cached from one call to the next.

A program is keyed on what it computes: the fingerprint of the objective and its custom rules, the
types of the arrays, and the other options. Arrays are data, and so are host callbacks. An eager
call keeps only the executable, and its key refers to functions weakly, so the cache holds no
user's data but what a custom rule reads.
"""

import functools
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxdescent.tracing.backend import compiler_options
from jaxdescent.tracing.computation import Computation, trace
from jaxdescent.tracing.fingerprint import Key
from jaxdescent.tracing.room import share_of_mappings_in_use
from jaxdescent.tracing.rules import derivatives_taken, rules_key
from jaxdescent.tracing.settings import current_settings, is_eager, is_jit_disabled
from jaxdescent.tracing.sharding import mesh_of, spread_over
from jaxdescent.tracing.skeleton import NUMBERS, Skeleton, split

MOST_ENTRIES = 128
MOST_MAPPINGS = 0.6
"""The cache may fill this share of the system's memory mappings. The rest are for the user."""
FEWEST_ENTRIES = 4
"""This many entries stay even if mappings run short, or each call would compile afresh."""
_MOST_CONSTANT_BYTES = 2**16
_OWN_DERIVATIVES = 1
"""A program adds one derivative: it takes Hessian products of a gradient that is traced already."""
_PLAIN = frozenset((type(None), str, bool, *NUMBERS))

_entries: OrderedDict[Any, "_Entry"] = OrderedDict()
_lock = threading.RLock()


class HostFunction:
    """A program calls this Python function back. Passing a new one compiles nothing."""

    def __init__(self, function: Any = None) -> None:
        self.function = function

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)


class _Entry:
    def __init__(self, callbacks: int) -> None:
        self.programs: dict[Any, tuple[Any, Any]] = {}
        """Each program is kept with the key of the rules that it was built from."""
        self.notes: dict[Any, Any] = {}
        self.relays = [HostFunction() for _ in range(callbacks)]
        """The programs call these relays, which forward to the current caller's callbacks."""
        self.watchers: list[Any] = []
        self.lock = threading.RLock()


class Programs:
    """Within this context, functions of `(settings, args, *operands)` run as cached programs.

    Python numbers are constants in `settings`, and data in `args`. Where a program cannot help
    holding something of `owner`'s, it is kept only while `owner` lives.
    """

    def __init__(self, owner: Any, settings: Any, args: Any = ()) -> None:
        self._arrays, self._skeleton = split(settings)
        arrays, rest = split(args, numbers_are_data=True)
        self._arrays += arrays
        structure = jax.tree_util.treedef_tuple([self._skeleton.structure, rest.structure])
        self._skeleton = Skeleton(structure, self._skeleton.leaves + rest.leaves)
        self._is_eager = is_eager()
        leaves = self._skeleton.leaves
        prints = [leaf.fingerprint for leaf in leaves if type(leaf) is Computation]
        self._with_rules = [
            leaf.jaxpr
            for leaf in leaves
            if type(leaf) is Computation and leaf.fingerprint.has_rules
        ]
        self._callbacks = [callback for leaf in leaves for callback in _callbacks_of(leaf)]
        # Inside a transformation the program is a jaxpr, which holds rules and constants.
        is_owned = any(p.constant_bytes > _MOST_CONSTANT_BYTES for p in prints) or (
            bool(prints) and not self._is_eager
        )
        self._marks = tuple(map(_key_part, (*leaves, owner if is_owned else None)))
        array_types = tuple(map(_type_of, self._arrays))
        self._key: Any = (structure, self._marks, array_types, self._is_eager, current_settings())

    def __enter__(self) -> "Programs":
        with _lock:
            try:
                self._key = Key(self._key)
                # With callbacks an entry serves one caller at a time, so it leaves the cache.
                entry = (_entries.pop if self._callbacks else _entries.get)(self._key, None)
                self._is_kept = self._is_eager or not self._callbacks
            except TypeError:  # An unhashable option may change between calls.
                entry, self._is_kept = None, False
        self._entry = entry or _Entry(len(self._callbacks))
        for relay, callback in zip(self._entry.relays, self._callbacks, strict=True):
            relay.function = callback
        return self

    def __exit__(self, *_: Any) -> None:
        if not (self._is_kept and self._entry.programs):
            return
        entry, key = self._entry, self._key
        for relay in entry.relays:
            relay.function = None
        if not entry.watchers:
            drop = functools.partial(_drop, key)
            entry.watchers = [mark.watch(drop) for mark in self._marks if type(mark) is _Identity]
        with _lock:
            _entries[key] = entry
            _entries.move_to_end(key)
            if len(_entries) > MOST_ENTRIES:
                _entries.popitem(last=False)

    @property
    def notes(self) -> dict[Any, Any]:
        """Give a dictionary in which to keep what is learnt about these programs."""
        return self._entry.notes

    def run(
        self, function: Callable[..., Any], *operands: Any, donate: bool = False, **constants: Any
    ) -> Any:
        """Call `function`, with `constants` as keywords. `donate` consumes its first operand."""
        if is_jit_disabled():
            return function(*self._skeleton.fill(self._arrays), *operands, **constants)
        leaves, structure = jax.tree.flatten(operands)
        order = self._derivatives(leaves)
        key = function, tuple(constants.items()), order, structure, *map(_type_of, leaves)
        program, output = self.keep(key, lambda: self._build(key, operands, donate), order)
        arrays = program(self._arrays, *operands)
        if self._callbacks and self._is_eager:
            jax.block_until_ready(arrays)  # They must not run after the entry is given back.
        return self.with_given(output).fill(arrays)

    def keep(self, key: Any, build: Callable[[], Any], order: int | None = _OWN_DERIVATIVES) -> Any:
        """Give what `build` gave for these settings, with custom rules equal to that `order`."""
        with self._entry.lock:
            rules = [rules_key(jaxpr, order) for jaxpr in self._with_rules]
            found = self._entry.programs.get(key)
            if found is None or found[1] != rules:
                _make_room()
                found = build(), rules
                if self._is_eager or self._is_kept:
                    self._entry.programs[key] = found
        return found[0]

    @property
    def arrays(self) -> list[Any]:
        """Give the arrays of the settings, and then those of `args`."""
        return self._arrays

    def inputs(self, arrays: list[Any]) -> tuple[Any, Any]:
        """Give the settings and `args`, with other `arrays`."""
        return self._skeleton.fill(arrays)

    def without_given(self, output: Skeleton, leaves: Any = None) -> Skeleton:
        """Replace the leaves of the settings in `output` by markers, so that it can be cached."""
        given = enumerate(leaves or self._skeleton.leaves)
        places = {id(leaf): _Given(i) for i, leaf in given if type(leaf) not in _PLAIN}
        return output._replace(leaves=tuple(places.get(id(leaf), leaf) for leaf in output.leaves))

    def with_given(self, output: Skeleton) -> Skeleton:
        given = self._skeleton.leaves
        rest = (given[leaf.index] if type(leaf) is _Given else leaf for leaf in output.leaves)
        return Skeleton(output.structure, tuple(rest))

    def _derivatives(self, operands: list[Any]) -> int | None:
        """Count the orders of custom rules that this call can reach, or give None for any."""
        if self._is_eager or not self._with_rules:
            return _OWN_DERIVATIVES
        taken = derivatives_taken([*self._arrays, *operands])
        return None if taken is None else taken + _OWN_DERIVATIVES

    def _build(self, key: Any, operands: tuple[Any, ...], donate: bool) -> Any:
        function, relays, outputs = key[0], iter(self._entry.relays), []
        leaves = tuple(_with_callbacks(leaf, relays) for leaf in self._skeleton.leaves)

        def flat(arrays: list[Any], *operands: Any) -> list[Array]:
            with mesh_of(arrays):
                inputs = self._skeleton._replace(leaves=leaves).fill(arrays)
                results, output = split(function(*inputs, *operands, **dict(key[1])))
            outputs.append(output)
            return _depending_on(results, arrays) if self._is_eager else results

        flat.__name__ = flat.__qualname__ = function.__name__.lstrip("_")
        if self._is_eager:
            jitted = jax.jit(flat, donate_argnums=(1,) if donate else ())
            program: Any = jitted.lower(self._arrays, *operands).compile(compiler_options())
        else:
            flat_inputs, inputs = jax.tree.flatten((self._arrays, *operands))
            traced = trace(lambda *a: flat(*jax.tree.unflatten(inputs, a)), data=flat_inputs)
            program = jax.jit(traced.__call__)
            self._is_kept &= not any(isinstance(array, Tracer) for array in traced.data)
        return program, self.without_given(outputs[0], leaves)

    def move_to_device(self, mesh: Any = None) -> None:
        """Copy data to the device, or to each of a mesh, now and not in each of several calls."""
        for i, array in enumerate(self._arrays):
            if mesh is not None and type(array) not in NUMBERS:
                self._arrays[i] = jax.device_put(array, spread_over(mesh, is_spread=False))
            elif isinstance(array, np.generic) and array:  # 0 and -0 would share a key.
                self._arrays[i] = device_constant(array.item(), array.dtype)
            elif isinstance(array, np.ndarray) and array.size > 4096:
                self._arrays[i] = jax.device_put(array)


class _Given:
    """This marker stands in an output for a leaf of the inputs, which the cache must not hold."""

    def __init__(self, index: int) -> None:
        self.index = index


class _Identity:
    """These weak references compare their objects by identity, whatever `==` does for those."""

    def __init__(self, leaf: Any) -> None:
        is_method = isinstance(leaf, types.MethodType)
        self._get = (weakref.WeakMethod if is_method else weakref.ref)(leaf)
        self._ids = (id(leaf.__self__), id(leaf.__func__)) if is_method else (id(leaf),)

    def watch(self, on_death: Callable[[Any], None]) -> Any:
        return None if (leaf := self._get()) is None else type(self._get)(leaf, on_death)

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, _Identity) and self._ids == other._ids):
            return False
        return self._get() is not None and other._get() is not None  # Dead ids are reused.


def key_of(skeleton: Skeleton) -> Any:
    """Give a key for what a pytree computes. If it calls back, that equals no other."""
    if any(map(_callbacks_of, skeleton.leaves)):
        return object()
    return skeleton.structure, *map(_key_part, skeleton.leaves)


def _key_part(leaf: Any) -> Any:
    kind = type(leaf)
    if kind is Computation:
        return leaf.fingerprint.key, leaf.output
    if kind is HostFunction:
        return kind
    if callable(leaf) or kind.__eq__ is object.__eq__:
        try:
            return _Identity(leaf)
        except TypeError:  # It cannot be referred to weakly.
            pass
    return kind, leaf  # The type tells 1 from 1.0 and True.


def _callbacks_of(leaf: Any) -> list[Any]:
    if type(leaf) is Computation:
        return leaf.fingerprint.callbacks
    return [leaf.function] if type(leaf) is HostFunction else []


def _with_callbacks(leaf: Any, relays: Any) -> Any:
    if type(leaf) is Computation:
        return leaf.with_callbacks(relays).with_exact_products()
    return next(relays) if type(leaf) is HostFunction else leaf


def _depending_on(results: list[Array], arrays: list[Any]) -> list[Array]:
    """Make unused `arrays` choose the devices too. With `keep_unused` JAX 0.12 frees no code."""
    return [lax.optimization_barrier((first, arrays))[0] for first in results[:1]] + results[1:]


def _make_room() -> None:
    with _lock:
        while len(_entries) > FEWEST_ENTRIES and share_of_mappings_in_use() > MOST_MAPPINGS:
            _entries.popitem(last=False)


def _drop(key: Any, _: Any, entries: Any = _entries) -> None:
    entries.pop(key, None)


def _type_of(array: Any) -> Any:
    is_placed = not isinstance(array, Tracer) and getattr(array, "committed", False)
    return jax.typeof(array), array.sharding if is_placed else None


def device_constant(value: Any, dtype: Any) -> Array:
    """Give a number or a tuple as an array. It is cached, as a transfer takes microseconds."""
    return _device_constant(value, dtype, jax.enable_x64.value, jax.sharding.get_abstract_mesh())


@functools.lru_cache(maxsize=256)
def _device_constant(value: Any, dtype: Any, *_: Any) -> Array:
    return jax.device_put(np.array(value, dtype))
