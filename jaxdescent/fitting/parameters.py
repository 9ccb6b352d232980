"""A fit's `fixed` and `bounds`, and an interval's `parameters`, can pick parameters by name."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.fitting.columns import real_columns
from jaxdescent.fitting.diagnosis import listed
from jaxdescent.options.options import read_fixed
from jaxdescent.problem.bounds import read_bounds
from jaxdescent.problem.layout import spread_prefix
from jaxdescent.tracing.skeleton import is_array, is_inexact


def read_fixed_and_bounds(
    fixed: Any, bounds: Any, guess: Any, names: tuple[str, ...], rows: int
) -> Any:
    """Give both in full, and the number of real unknowns. `guess` has `rows` leading axes.

    `fixed` becomes masks, so that a fixed parameter keeps its row of the covariance.
    """
    leaves, structure = jax.tree.flatten(guess)
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        sides = zip(bounds, (-np.inf, np.inf), strict=True)
        if any(isinstance(side, dict) for side in bounds):
            bounds = tuple(_by_name("bounds", side, guess, names, far) for side, far in sides)
    if bounds is not None:
        lower, upper = read_bounds(bounds, guess, rows)
        _check_inside(leaves, lower, upper)
        bounds = tuple(
            jax.tree.unflatten(structure, map(_in_range, side)) for side in (lower, upper)
        )
    entries = read_fixed(_by_name("fixed", fixed, guess, names, False), guess)
    masks = [
        np.array(bool(entry)) if entry is None or type(entry) is bool else entry
        for entry in entries
    ]
    unknowns = sum(
        math.prod(leaf.shape[rows:]) * (1 + jnp.iscomplexobj(leaf)) * (1 - _share(mask))
        for leaf, mask in zip(leaves, masks, strict=True)
    )
    return None if fixed is None else jax.tree.unflatten(structure, masks), bounds, round(unknowns)


def read_chosen(parameters: Any, x: Any, rows: int, names: tuple[str, ...] = ()) -> np.ndarray:
    """Mark the real variables of `x` that `parameters` chooses. `x` has `rows` leading axes."""
    places, count = [], 0
    for leaf in jax.tree.leaves(x):
        shape = leaf.shape[rows:] if is_inexact(leaf) else (0,)
        places.append(count + np.arange(math.prod(shape)).reshape(shape))
        count += math.prod(shape)
    numbered, is_chosen = jax.tree.unflatten(jax.tree.structure(x), places), np.zeros(count, bool)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(parameters)):
        raise TypeError("parameters sets how many profiles there are, so it cannot be traced.")
    flags = [np.asarray(leaf).dtype == bool for leaf in jax.tree.leaves(parameters)]
    if parameters is None:
        is_chosen[:] = True
    elif flags and all(flags):
        masks = _by_name("parameters", parameters, x, names, False) if names else parameters
        for mask, own in zip(spread_prefix("parameters", masks, numbered), places, strict=True):
            if mask is not None and own.size:
                is_chosen[own] = _as_mask(mask, own.shape)
    else:
        entries = np.asarray(parameters).tolist() if is_array(parameters) else parameters
        for entry in entries if isinstance(entries, list | tuple | range | set) else [entries]:
            is_chosen[_places_of(entry, numbered, names, count)] = True
    if not is_chosen.any():
        raise ValueError(f"parameters must choose at least one; got {parameters!r}.")
    return is_chosen[real_columns(numbered, x)]


def _as_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(mask, shape)
    except ValueError:
        raise ValueError(
            f"parameters must have a boolean for each, of shape {shape}; got {np.shape(mask)}."
        ) from None


def _places_of(entry: Any, numbered: Any, names: tuple[str, ...], count: int) -> list[int]:
    """Give the places that one name or index means. `numbered` is `x` with each element's place."""
    if isinstance(entry, str):
        keys = list(numbered) if isinstance(numbered, dict) else []
        if entry in keys:
            return [place for leaf in jax.tree.leaves(numbered[entry]) for place in leaf.flat]
        if entry in names:
            return [names.index(entry)]
        known = listed(list(map(str, keys or names))) or "none: give places or booleans"
        raise ValueError(f"parameters names {entry!r}, but the names are {known}.")
    if isinstance(entry, bool) or not isinstance(entry, numbers.Integral):
        raise TypeError(
            f"parameters must be names, places, or booleans as in fixed; got {entry!r}."
        )
    if not -count <= int(entry) < count:
        raise IndexError(f"parameters has the place {entry}, but there are only {count}.")
    return [int(entry)]


def _in_range(side: Any) -> Any:
    """Make a bound infinite if it is beyond the range that JAX computes in."""
    if not isinstance(side, np.ndarray):
        return side
    largest = np.finfo(jax.dtypes.canonicalize_dtype(side.dtype)).max
    return np.where(abs(side) > largest, np.copysign(np.inf, side), side)


def _share(mask: Any) -> float:
    return 0 if isinstance(mask, Tracer) else float(np.mean(mask))


def _by_name(option: str, given: Any, guess: Any, names: tuple[str, ...], default: Any) -> Any:
    """Complete a dictionary by name, with `default` for the parameters that it leaves out."""
    if not isinstance(given, dict):
        return given
    known = list(guess if isinstance(guess, dict) else names)
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{option} names {unknown[0]!r}, but the parameters are {known}.")
    entries = {name: default if given.get(name) is None else given[name] for name in known}
    return entries if isinstance(guess, dict) else np.array(list(entries.values()))


def _check_inside(leaves: list[Any], lower: list[Any], upper: list[Any]) -> None:
    for leaf, low, high in zip(leaves, lower, upper, strict=True):
        sides = -np.inf if low is None else low, np.inf if high is None else high
        if np.iscomplexobj(leaf) or any(isinstance(a, Tracer) for a in (leaf, *sides)):
            continue
        if all(np.shape(side) in ((), leaf.shape[leaf.ndim - np.ndim(side) :]) for side in sides):
            leaf = np.asarray(leaf)
            if np.any((leaf < np.asarray(sides[0])) | (leaf > np.asarray(sides[1]))):
                raise ValueError("p0 must be within the bounds.")
