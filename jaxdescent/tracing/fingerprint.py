"""A jaxpr's fingerprint is a key that is equal for equal computations and keeps nothing alive."""

import abc
import hashlib
import re
import weakref
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal

from jaxdescent.tracing.jaxprs import bind, constants, is_jaxpr
from jaxdescent.tracing.skeleton import is_array, is_key

CALLBACKS = frozenset(("pure_callback", "io_callback", "debug_callback"))
# Their functions say how to differentiate or batch a body, and not what the body computes.
_WITH_RULES = frozenset(("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"))
_PLAIN = frozenset((type(None), bool, int, str, bytes, frozenset, type))

_known: weakref.WeakKeyDictionary[Any, "Fingerprint"] = weakref.WeakKeyDictionary()


class _Opaque(Exception):
    """A parameter has no key, since only its own primitive knows what it means."""


class Keyed(abc.ABC):
    """A parameter of this library's own primitive gives a key for what it computes."""

    @property
    @abc.abstractmethod
    def key(self) -> Any: ...


class Fingerprint:
    """A fingerprint leaves host callbacks out of its key, so that a program can take new ones."""

    def __init__(self, jaxpr: Any) -> None:
        self.places_of_rules: list[int] = []
        """The derivatives or batches of these equations depend on more than the key shows."""
        self.callbacks: list[Any] = []
        self.constant_bytes = 0
        """A compiled program would have this much data built into it."""
        places = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        parts = [*(var.aval for var in places), *map(self._array, constants(jaxpr))]

        def read(atom: Any) -> Any:
            return (atom.aval, self._array(atom.val)) if type(atom) is Literal else places[atom]

        for place, eqn in enumerate(jaxpr.eqns):
            self._has_rule = False
            parts.append((eqn.primitive, eqn.ctx, self._params(eqn), *map(read, eqn.invars)))
            self.places_of_rules += [place] * self._has_rule
            for var in eqn.outvars:
                places[var] = len(places)
        self.key = Key((*parts, *map(read, jaxpr.outvars)))

    @property
    def has_rules(self) -> bool:
        return bool(self.places_of_rules)

    @property
    def text(self) -> str:
        """Give the key in a form that another process would give too."""
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(self.key))

    def _params(self, eqn: Any) -> Any:
        name, params = eqn.primitive.name, dict(eqn.params)
        if name == "jit":
            del params["name"]
        elif name in CALLBACKS:
            self.callbacks.append(params.pop("callback"))
        elif name in _WITH_RULES:
            self._has_rule = True
            params = {key: value for key, value in params.items() if is_jaxpr(value)}
        try:
            return tuple(map(self._value, params.values()))
        except _Opaque:
            self._has_rule = True
            return self._lowered(eqn)

    def _value(self, value: Any) -> Any:
        if type(value) in _PLAIN or isinstance(value, np.dtype | jax.sharding.Mesh):
            return value
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if isinstance(value, Keyed):
            return value.key
        if is_jaxpr(value):
            return self._inner(value)
        if isinstance(value, float | complex) or is_array(value):
            return self._array(value)
        if _is_part_of_jax(value):
            return value
        raise _Opaque

    def _inner(self, jaxpr: Any) -> Any:
        inner = fingerprint_of(jaxpr)
        self._has_rule |= inner.has_rules
        self.callbacks += inner.callbacks
        self.constant_bytes += inner.constant_bytes
        return inner.key

    def _array(self, array: Any) -> Any:
        if isinstance(array, Tracer | jax.Ref):
            return object()
        array = plain_array(array)
        self.constant_bytes += array.nbytes
        data = array.tobytes()
        return array.dtype, array.shape, hashlib.blake2b(data).digest() if array.ndim else data

    def _lowered(self, eqn: Any) -> Any:
        """Give a key for an equation of another library, from the code that it lowers to."""
        types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
        try:
            text = jax.jit(lambda *inputs: bind(eqn, inputs)).lower(*types).as_text()
        except Exception:  # It needs its surroundings, so it can equal nothing else.
            return object()
        return object() if "callback" in text else self._array(np.frombuffer(text.encode(), "u1"))


def fingerprint_of(jaxpr: Any) -> Fingerprint:
    """Give the fingerprint, cached: JAX gives one jaxpr for each call of a jitted function."""
    return _known.get(jaxpr) or _known.setdefault(jaxpr, Fingerprint(jaxpr))


def plain_array(array: Any) -> np.ndarray:
    """Convert to NumPy, with a PRNG key as its bits."""
    has_keys = isinstance(array, jax.Array) and is_key(array)
    return np.asarray(jax.random.key_data(array) if has_keys else array)


def _is_part_of_jax(value: Any) -> bool:
    """Say whether `value` is a setting or function of JAX's, which holds nothing of a user's."""
    owner = value if hasattr(value, "__qualname__") else type(value)
    return (
        str(getattr(owner, "__module__", "")).partition(".")[0] in ("jax", "jaxlib")
        and (owner is value or not callable(value))
        and "<locals>" not in owner.__qualname__
        and type(value).__hash__ is not None
    )


class Key:
    """A key wraps a long tuple, so that it is hashed only once."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self._parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._parts == other._parts
