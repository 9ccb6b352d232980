"""A user's data may come in any container, and are converted here to arrays of numbers."""

import datetime
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.problem.layout import in_native_order, is_number_list
from jaxdescent.problem.narrowing import check_conversion
from jaxdescent.tracing.skeleton import is_array

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


class _Ragged(ValueError):
    """The rows of the data differ in length."""


class _Dates(TypeError):
    """The data are dates or durations, which would convert to counts of an arbitrary unit."""


def as_numbers(name: str, value: Any, keeps_integers: bool = False) -> Any:
    """Give a floating-point array. A masked or missing entry becomes NaN."""
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, Tracer) for leaf in leaves):
        array: Any = jnp.asarray(value)
        is_ready = keeps_integers or jnp.issubdtype(array.dtype, jnp.inexact)
        return array if is_ready else array.astype(float)
    if any(map(np.ma.is_masked, leaves)):  # NumPy drops the masks of rows that it stacks.
        value = jax.tree.map(lambda leaf: _unmasked(name, leaf), value)
    try:
        array = in_native_order(np.asarray(value))
        if _holds_times(array):
            raise _Dates
        if array.dtype.kind in "SU" or value is None:
            raise TypeError
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = value.to_numpy(float, na_value=np.nan)
        if array.dtype.kind in "fc" or (keeps_integers and array.dtype.kind in "iub"):
            # A fit keeps its data for its intervals, and the caller may refill the array.
            return array.copy() if array.flags.writeable else array
        if array.dtype.kind in "iu":
            check_conversion(name, array)
        return array.astype(float)
    except _Dates:
        raise _Dates(
            f"{name} must be an array of numbers, but it holds dates or durations. Count them in a "
            'unit of your choice, as in (t - t.min()) / np.timedelta64(1, "s").'
        ) from None
    except (TypeError, ValueError):
        if len(lengths := _lengths_of_rows(value)) > 1:
            raise _Ragged(
                f"{name} has rows of {min(lengths)} to {max(lengths)} points. Pad them with NaN to "
                'one length, and pass nan_policy="omit".'
            ) from None
        raise TypeError(f"{name} must be an array of numbers; got {reprlib.repr(value)}.") from None


def _unmasked(name: str, leaf: Any) -> Any:
    return (
        np.where(leaf.mask, np.nan, as_numbers(name, leaf.data)) if np.ma.is_masked(leaf) else leaf
    )


def _holds_times(array: np.ndarray) -> bool:
    """Say whether it holds dates or durations. Dates with a time zone come as objects."""
    if array.dtype == object:
        return any(isinstance(item, _TIMES) for item in array.flat)
    return array.dtype.kind in "Mm"


def _lengths_of_rows(value: Any) -> set[int]:
    rows = value if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else ()
    return {
        len(row) for row in rows if isinstance(row, list | tuple) or getattr(row, "shape", None)
    }


def read_predictors(xdata: Any, keeps_integers: bool = False) -> Any:
    """Convert `xdata`. As in SciPy, a list or a tuple is one array if it can be. Pytrees stay.

    With `keeps_integers`, integers stay apart from floats, so that they can be indices.
    """
    if isinstance(xdata, list | tuple) and not hasattr(xdata, "_fields"):
        try:
            if is_number_list(xdata) or not keeps_integers:
                return as_numbers("xdata", xdata, keeps_integers)
        except _Dates:
            raise
        except (TypeError, _Ragged):
            if all(isinstance(item, str) for item in xdata):
                raise
        return type(xdata)(read_predictors(item, keeps_integers) for item in xdata)

    def convert(leaf: Any, keeps_integers: bool) -> Any:
        is_data = is_number_list(leaf) or isinstance(leaf, range) or hasattr(leaf, "__array__")
        return as_numbers("xdata", leaf, keeps_integers) if is_data else leaf

    def convert_member(leaf: Any) -> Any:
        """Convert one leaf of a container, where an array's integers may be indices."""
        if is_array(leaf) and not np.ma.isMaskedArray(leaf):
            return in_native_order(leaf)
        return convert(leaf, keeps_integers or is_array(leaf))

    if jax.tree_util.treedef_is_leaf(jax.tree.structure(xdata)):
        return convert(xdata, keeps_integers)
    return jax.tree.map(convert_member, xdata, is_leaf=is_number_list)
