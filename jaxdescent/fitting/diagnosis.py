"""When the data do not determine some parameters, a diagnosis names them and the likely cause."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdescent.common.checks import warn
from jaxdescent.fitting.columns import columns, on_host
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.result import Side
from jaxdescent.status import Status

MOST_NAMED = 8
_PERTURBATION = 0.01
"""A parameter that affects the model at all does so when it moves by this share of its size."""
_ROUNDING_ULPS = 16


def warn_of_errors(message: str) -> None:
    """Issue an `OptimizeWarning`, the class that SciPy's users know and filter."""
    from scipy.optimize import OptimizeWarning

    warn(message, OptimizeWarning)


@np.errstate(over="ignore", invalid="ignore")  # A failed fit can have any values.
def differs(now: Any, fitted: Any, size: Any) -> Any:
    """Say whether two values of half of χ² differ beyond the round-off of data of that `size`.

    An inner solver may make the second half of the digits differ from one compiler to the other.
    """
    eps = float(np.finfo(now.dtype).eps)
    rounding = _ROUNDING_ULPS * eps * size
    slack = eps**0.5 * abs(fitted) + rounding * (abs(fitted) ** 0.5 + rounding)
    return ~(abs(now - fitted) <= _ROUNDING_ULPS * slack)


def check_unchanged(has_changed: Any) -> None:
    if has_changed:
        raise ValueError(
            "The model has changed since it was fitted, as when a variable that it reads has a new "
            "value: it no longer gives this fit's χ². Restore that, or fit again."
        )


def listed(names: Sequence[str], count: int | None = None) -> str:
    more = (len(names) if count is None else count) - len(shown := names[:MOST_NAMED])
    return ", ".join(shown) + f" and {more:,} more" * (more > 0)


def diagnose(fit: Any, guess: Any = None) -> str | None:
    """Name the undetermined parameters, the likely cause and its cure. Give None if all is well."""
    fit, as_given = on_host(fit), fit.result.x
    values, errors = (columns(tree) for tree in (fit.result.x, fit.stderr))
    is_unknown, start = np.isinf(errors), values if guess is None else columns(guess)
    sizes = np.maximum(abs(values), abs(start))
    # An error that dwarfs its parameter is as suspect. But a value alone may be near 0 by chance.
    is_huge = (abs(errors) * np.finfo(errors.dtype).eps ** 0.5 > sizes) & (guess is not None)
    if fit.result.status == Status.PLATEAU:
        is_huge = True if fit.result._sides is None else columns(fit.result._sides) == Side.FREE
    elif not (is_unknown | is_huge).any() or not fit.result.success:
        return None
    elif fit.dof <= 0 and not fit._is_absolute:
        return (
            f"The errors of {_named(fit, is_unknown)} are infinite: with as many parameters as "
            "points, no scatter is left to set them. Add points, or pass absolute_sigma=True."
        )
    inert = partial(_inert, fit, is_unknown | is_huge, sizes, start == 0)
    is_inert = np.asarray(in_precision_of(as_given, inert))
    parts = []
    if is_inert.any():
        is_at_start = guess is not None and np.allclose(values[is_inert], start[is_inert], atol=0)
        parts.append(
            f"The data do not determine {_named(fit, is_inert)}: the model does not respond to "
            f"{'them' if is_inert.sum() > 1 else 'it'} {'at p0' if is_at_start else 'here'}. "
            "Give a p0 at which the model "
            "overlaps the data, and check that it uses every parameter."
        )
    if (is_tied := is_unknown & ~is_inert).any():
        parts.append(
            f"The data do not determine {_named(fit, is_tied)}: changes in those cancel each "
            "other. One may be redundant: fix or remove it. Or the model degenerates here: "
            "give a closer p0."
            + " Otherwise centre xdata, or use float64."
            * (np.finfo(errors.dtype).bits == 32)
        )
    return " ".join(parts) or None


def _named(fit: Any, is_meant: np.ndarray) -> str:
    return listed([fit._names[place] for place in np.flatnonzero(is_meant)])


def _inert(fit: Any, is_suspect: np.ndarray, sizes: np.ndarray, has_no_size: np.ndarray) -> Any:
    """Mark the suspects that can move either way without changing the model beyond rounding."""
    is_inert = np.zeros_like(is_suspect)
    if fit._curve is None:
        return is_inert
    values, unravel = ravel_pytree(fit.result.x)
    shifts = _PERTURBATION * np.where(has_no_size, np.maximum(sizes, 1), sizes)

    def model(shift: Any) -> np.ndarray:
        return np.asarray(fit._curve(fit._data.x, unravel(values + shift.astype(values.dtype))))

    level = model(0 * shifts)
    size = max(np.max(abs(level)), np.max(abs(fit._data.y)))
    rounding = _ROUNDING_ULPS * np.finfo(values.dtype).eps * size
    for place in np.flatnonzero(is_suspect):
        shift = np.where(np.arange(len(shifts)) == place, shifts, 0)
        is_inert[place] = any(np.max(abs(model(s) - level)) <= rounding for s in (shift, -shift))
    return is_inert
