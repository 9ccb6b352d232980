"""Precision follows the start: Python's and NumPy's numbers get float64, and NumPy results."""

import dataclasses
import functools
import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdescent.common.checks import TooLarge, warn
from jaxdescent.common.interruption import Interrupted
from jaxdescent.tracing.backend import platform
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.skeleton import is_key
from jaxdescent.tracing.widening import TiedTo32Bits, as_outside, widened

Returned = TypeVar("Returned")

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
_NARROWED_CALLBACK = re.compile("Incorrect output dtype|64-bit")
_NARROW_TYPE = re.compile(r"(float|int|\b[fisu])32|complex64")


@dataclasses.dataclass
class _Call:
    """A public call whose start asks for float64 notes here what stands in the way."""

    tie: str | None = None
    """If the call computes in float32 all the same, this says why."""
    damage: str | None = None
    """If float32 harms the call's data, this says how."""
    has_called_back: bool = False
    mistake: Exception | None = None
    """This error ended the try in 64 bits, and seems to have nothing to do with widths."""


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def in_precision_of(start: Any, compute: Callable[[], Returned]) -> Returned:
    """Run a public call in the precision that its `start` asks for."""
    if not (is_eager() and _asks_for_float64(start)):
        return _within(None, compute)
    if jax.enable_x64.value:
        return _within(_Call(), compute)
    if platform().lower() not in _WITH_FLOAT64:
        return _within(_Call("this device has no float64"), compute)
    with widened():
        try:
            return _within(call := _Call(), compute)
        except TiedTo32Bits as reason:
            retry = _Call(str(reason))
        except jax.errors.JaxRuntimeError as error:
            if call.has_called_back or not _NARROWED_CALLBACK.search(str(error)):
                raise
            retry = _Call("the function has a callback, which JAX runs in 32 bits")
        except (TypeError, ValueError) as error:
            # JAX raises these where float32 meets float64. Any other mistake is met again below.
            if call.has_called_back or isinstance(error, TooLarge):
                raise
            mistake = None if _NARROW_TYPE.search(str(error)) else error
            retry = _Call("the function cannot be traced in 64 bits", mistake=mistake)
    return _within(retry, compute)


def _asks_for_float64(start: Any) -> bool:
    for leaf in jax.tree.leaves(start):
        if isinstance(leaf, jax.Array):
            return False
        if hasattr(leaf, "__array__"):
            dtype = np.asarray(leaf).dtype
            if jax.dtypes.issubdtype(dtype, np.inexact) and jax.dtypes.finfo(dtype).bits < 64:
                return False
    return True


def _within(call: _Call | None, compute: Callable[[], Returned]) -> Returned:
    token = _call.set(call)
    try:
        return _as_returned(compute())
    except Interrupted as interruption:
        interruption.result = _as_returned(interruption.result)
        raise
    finally:
        _call.reset(token)


def returns_numpy() -> bool:
    """Say whether results go back in NumPy. Outside the call JAX would narrow its own again."""
    return (call := _call.get()) is not None and call.tie is None


def _as_returned(tree: Any) -> Any:
    return in_numpy(tree) if returns_numpy() else tree


def in_numpy(tree: Any) -> Any:
    """Convert to NumPy: to arrays that can be written to, and to scalars that `round` takes."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not is_key(leaf):
            leaf = np.array(leaf)
        return leaf[()] if isinstance(leaf, np.ndarray) and not leaf.ndim else leaf

    return jax.tree.map(convert, tree)


def delivered(arrays: list[np.ndarray], device: Any) -> list[Any]:
    """Put results that were computed on the host in the place where the call returns them."""
    return arrays if returns_numpy() else jax.device_put(arrays, device)


def as_users_code(callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a callback to see what the call will return, and to run under the user's settings."""
    if (call := _call.get()) is None or call.tie is not None:
        return callback

    @functools.wraps(callback)
    def wrapped(result: Any) -> Any:
        call.has_called_back, result = True, in_numpy(result)
        with as_outside():
            return callback(result)

    return wrapped


def report_damage(message: str) -> None:
    """Warn a user who has chosen float32. For any other, `refuse_damage` is to raise."""
    if (call := _call.get()) is None or call.tie is None:
        warn(message)
    else:
        call.damage = call.damage or f"{message} This call is in float32 because {call.tie}."


def refuse_damage() -> None:
    """Raise any damage that was reported. Call it after tracing, so that mistakes come first."""
    if (call := _call.get()) is not None and call.damage is not None:
        raise call.mistake or ValueError(call.damage)
