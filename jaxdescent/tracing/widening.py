"""One call can compute in 64 bits, in a program that is otherwise in 32.

JAX keeps one converted copy of a NumPy array for as long as any cached trace holds that copy, in
whichever width came first. A trace in the other width then gets the wrong copy. So each cached
trace that a wide call meets is given a copy of its own.
"""

import contextlib
import gc
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxdescent.tracing.jaxprs import bodies, constants, equations

Copies = list[weakref.ref[np.ndarray]]

_still_shared: ContextVar[Copies | None] = ContextVar("still_shared", default=None)
"""A widened call lists here the 64-bit copies that could not be taken from their holders."""
_private: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


class TiedTo32Bits(Exception):
    """The call cannot be widened. The message says what ties it."""


@contextlib.contextmanager
def widened() -> Iterator[None]:
    """Turn on 64-bit types for this thread, and leave nothing of them behind."""
    token = _still_shared.set(shared := Copies())
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _still_shared.reset(token)
        if any(copy() is not None for copy in shared):
            jax.clear_caches()


def is_widened() -> bool:
    return _still_shared.get() is not None


@contextlib.contextmanager
def as_outside() -> Iterator[None]:
    """Give the user's own Python the setting that it has outside the call."""
    if not is_widened():
        yield
        return
    token = _still_shared.set(None)
    try:
        with jax.enable_x64(False):
            yield
    finally:
        _still_shared.reset(token)


def trace_apart(
    function: Callable[..., list[Any]], args: Any, capture: Callable[[Any], Any]
) -> Any:
    """Give `capture` of the function's jaxpr, and leave no array shared between the two widths."""
    failures: list[Exception] = []

    def to_the_end(*args: Any) -> list[Any]:
        try:
            return function(*args)
        except Exception as error:  # What it has traced so far may be cached too.
            failures.append(error)
            return []

    def once() -> tuple[Any, Copies]:
        failures.clear()
        jaxpr = jax.make_jaxpr(lambda *args: to_the_end(*args))(*args)
        return None if failures else capture(jaxpr), _copies_in(jaxpr)

    captured, copies = once()
    if _unshare(copies):  # This trace got its copy from a float32 trace of the user's.
        captured, copies = once()
        _unshare(copies)
    if failures:
        raise failures.pop()
    return captured


def _copies_in(jaxpr: Any) -> Copies:
    """Give JAX's copies of the NumPy arrays that `jaxpr` holds, at any depth."""
    jaxprs = jaxpr, *(body for eqn in equations(jaxpr) for body in bodies(eqn))
    arrays = (array for each in jaxprs for array in constants(each))
    return [weakref.ref(a) for a in arrays if isinstance(a, np.ndarray) and id(a) not in _private]


def _unshare(copies: Copies) -> bool:
    """Replace the copies that a cached trace still holds. Say whether one may have been narrow."""
    held = {id(array): array for copy in copies if (array := copy()) is not None}
    if not held:
        return False
    own = {key: array.copy() for key, array in held.items()}
    _private.update({id(array): array for array in own.values()})
    for holder in gc.get_referrers(*held.values()):
        if type(holder) is list:
            holder[:] = [own.get(id(item), item) for item in holder]
    shared: Any = _still_shared.get()
    shared += [weakref.ref(array) for array in held.values() if _is_wide(array.dtype)]
    return not all(_is_wide(array.dtype) or array.dtype == bool for array in held.values())


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == (16 if dtype.kind == "c" else 8)
