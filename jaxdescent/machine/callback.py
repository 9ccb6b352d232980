"""The user's callback is ordinary Python, and runs on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdescent.result import Result
from jaxdescent.tracing.skeleton import is_array, split


def wants_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:  # SciPy's way to stop.
        return True
    # Only a boolean counts: a lambda returns whatever its last call did, such as a byte count.
    return (answer is True) or (is_array(answer) and answer.dtype == bool and bool(answer))


def ask_callback(callback: Callable[[Result], Any], result: Result, is_due: Array) -> Array:
    """From inside compiled code, show `result` to the callback if `is_due`."""
    arrays, skeleton = split(result)
    types = [(array.shape, array.dtype) for array in arrays]

    def on_host(is_due: Any, words: list[Any]) -> np.bool_:
        # NumPy, because running JAX operations from a host callback can deadlock.
        pairs = zip(words, types, strict=True)
        arrays = (np.array(a).ravel().view(dtype).reshape(shape) for a, (shape, dtype) in pairs)
        return np.bool_(bool(is_due) and wants_stop(callback, skeleton.fill(arrays)))

    words = [_in_words(array) for array in lax.stop_gradient(arrays)]
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(on_host, answer, is_due, words, vmap_method="sequential")


def _in_words(array: Array) -> Array:
    """Split 64-bit numbers into 32-bit words, since JAX's callback thread may narrow them."""
    if array.dtype == np.complex128:
        array = jax.numpy.stack([array.real, array.imag], -1)
    return lax.bitcast_convert_type(array, "uint32") if array.dtype.itemsize == 8 else array
