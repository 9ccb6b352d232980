"""`fixed` and `bounds`, as `curve_fit` takes them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.options.options import read_fixed
from jaxdescent.problem.bounds import read_bounds


def read_fixed_and_bounds(
    fixed: Any, bounds: Any, guess: Any, names: tuple[str, ...], rows: int
) -> Any:
    """Both in full, and how many real unknowns there are. `guess` has `rows` leading axes.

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


def _in_range(side: Any) -> Any:
    """A bound beyond the range that JAX computes in is none."""
    if not isinstance(side, np.ndarray):
        return side
    largest = np.finfo(jax.dtypes.canonicalize_dtype(side.dtype)).max
    return np.where(abs(side) > largest, np.copysign(np.inf, side), side)


def _share(mask: Any) -> float:
    return 0 if isinstance(mask, Tracer) else float(np.mean(mask))


def _by_name(option: str, given: Any, guess: Any, names: tuple[str, ...], default: Any) -> Any:
    """A dictionary may leave parameters out."""
    if not isinstance(given, dict):
        return given
    known = list(guess if isinstance(guess, dict) else names)
    if strangers := [name for name in given if name not in known]:
        raise ValueError(f"{option} names {strangers[0]!r}, but the parameters are {known}.")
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
