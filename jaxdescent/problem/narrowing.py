"""The user is told when JAX's 32-bit types damage data that came in 64."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.common.checks import warn
from jaxdescent.problem.precision import report_damage
from jaxdescent.tracing.computation import Traced

_SINGLE = np.finfo(np.float32)
_LEAST, _GREATEST = float(_SINGLE.tiny), float(_SINGLE.max)
HALF_THE_DIGITS = float(_SINGLE.eps) ** 0.5
"""Rounding by this share of a variable's spread leaves half of float32's digits to work with."""
_PLAINLY_SPREAD = 0.01
"""A few points that span this share of their size show that a series has no large offset."""
_ROUND_OFF = 64 * float(np.finfo(float).eps)
"""A series that varies by no more than this share of its size is a constant."""
_MOST_COLUMNS = 16
"""Up to this many columns are read as variables, of which one may be a time. More are points."""
_SAMPLE = 256
"""At most this many points, and series, are sampled. Means of so many are good to a few percent."""
_TURN_ON = 'turn on 64-bit types with jax.config.update("jax_enable_x64", True).'


def check_data(name: str, data: Any, share: float = HALF_THE_DIGITS, columns: bool = True) -> None:
    """Report each NumPy array in the pytree `data` that JAX would damage."""
    if not jax.enable_x64.value:
        for path, leaf in jax.tree.leaves_with_path(data):
            if damage := _damage(leaf, share, columns):
                report_damage(f"{name}{jax.tree_util.keystr(path)} {damage}")


def check_arguments(traced: Traced, arrays: Sequence[Any], args: Any) -> None:
    """Report damage to those of `arrays`, the last inputs of `traced`, that it uses."""
    if jax.enable_x64.value:
        return
    jaxpr = traced.computation.jaxpr
    for var, array in zip(reversed(jaxpr.invars), reversed(arrays), strict=False):
        if (damage := _damage(array)) and _is_used(var, jaxpr):
            paths = (path for path, leaf in jax.tree.leaves_with_path(args) if leaf is array)
            report_damage(f"args{jax.tree_util.keystr(next(paths, ()))} {damage}")


def check_conversion(name: str, integers: np.ndarray) -> None:
    """Warn of integers that even float64 rounds, such as times in nanoseconds."""
    if integers.itemsize == 8 and integers.size and abs(float(integers.flat[0])) > 2**53:
        first, rounded = integers.flat[0], integers.astype(float)
        exact = np.where(integers < first, -1.0 * (first - integers), integers - first)
        if _loses_digits(exact, rounded - rounded.flat[0] - exact, HALF_THE_DIGITS, True):
            warn(f"{name} has integers too long for float64. Subtract an origin from them first.")


def _damage(array: Any, share: float = HALF_THE_DIGITS, columns: bool = True) -> str | None:
    """Describe what narrowing does to `array`, and the cure; or give None if it is harmless."""
    if not (isinstance(array, np.ndarray | np.generic) and array.size):
        return None
    kind, width = array.dtype.kind, array.itemsize
    if kind in "iu" and width == 8:
        limits = np.iinfo(f"{kind}4")
        if limits.min <= array.min() and array.max() <= limits.max:
            return None
        return (
            f"holds 64-bit integers that JAX wraps around to fit {limits.dtype}. Subtract an "
            f"origin in NumPy first, or {_TURN_ON}"
        )
    if kind not in "fc" or width <= (8 if kind == "c" else 4) or _is_plainly_safe(array):
        return None
    sample = _sample(np.asarray(array))
    size = np.max(abs(sample), where=np.isfinite(sample), initial=0)
    if size > _GREATEST or 0 < size < _LEAST:
        return f"is out of the range of float32, which JAX computes in. Rescale it, or {_TURN_ON}"
    lost = sample - sample.astype(np.complex64 if kind == "c" else np.float32)
    if not _loses_digits(sample, lost, share, columns):
        return None
    return (
        f"varies too little beside its size for float32, which JAX computes in: rounding moves "
        f"its values by up to {np.nanmax(abs(lost)):.2g}. Subtract an origin in NumPy first, as "
        f"in t - t[0], or {_TURN_ON}"
    )


def _is_plainly_safe(array: Any) -> bool:
    """Say quickly whether the usual vector is safe, since every call pays for this check."""
    if array.ndim != 1:
        return False
    first, middle, last = (array.item(i) for i in (0, len(array) // 2, -1))
    span = abs(middle - first) + abs(last - first)
    is_spread = _LEAST < span < _GREATEST and span > _PLAINLY_SPREAD * abs(first)
    return is_spread and bool(abs(array[:: -(-len(array) // _SAMPLE)]).max() < _GREATEST)


def _sample(array: np.ndarray) -> np.ndarray:
    most = max(round(_SAMPLE ** (2 / max(array.ndim, 2))), 2)
    sample = np.array(array[tuple(slice(None, None, -(-n // most)) for n in array.shape)], ndmin=1)
    sample[np.isinf(sample)] = np.nan
    return sample


def _loses_digits(values: np.ndarray, lost: np.ndarray, share: float, columns: bool) -> bool:
    """Say whether what is `lost` passes that `share` of the spread, in rows or a few columns."""
    values, lost = (np.atleast_1d(np.squeeze(array)) for array in (values, lost))
    counts = abs(values) >= _LEAST  # Not NaN, nor a tail that underflows beside the rest.
    counts |= values == 0
    has_columns = columns and values.ndim > 1 and values.shape[-1] <= _MOST_COLUMNS
    for axis in (-1, 0)[: 1 + has_columns]:
        total = np.sum(values, axis, where=counts, keepdims=True)
        mean = total / np.maximum(counts.sum(axis, keepdims=True), 1)
        spread, error = (np.sum(abs(a), axis, where=counts) for a in (values - mean, lost))
        varies = spread > _ROUND_OFF * abs(total.squeeze(axis))
        if np.mean(varies & (error > share * spread)) >= 1 / _MOST_COLUMNS:
            return True
    return False


def _is_used(var: Any, jaxpr: Any) -> bool:
    return any(atom is var for eqn in jaxpr.eqns for atom in eqn.invars)
