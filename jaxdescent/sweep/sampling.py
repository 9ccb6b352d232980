"""`sample_starts` draws starting points that fill a box."""

import functools
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.common.checks import check_choice, static_count
from jaxdescent.problem.layout import is_number_list
from jaxdescent.tracing.skeleton import is_array

KINDS = ("sobol", "latin", "uniform")
_MOST_SOBOL_VARIABLES = 21201


def sample_starts(key: Array, n: int, lower: Any, upper: Any, kind: str = "sobol") -> Any:
    """Draw `n` starts for `multistart` from the box between `lower` and `upper`.

    The key and the bounds may be traced. A traced key is sent to the host, where SciPy
    draws the same points as it would eagerly.

    Args:
        key: A PRNG key. The same key gives the same starts.
        n: How many starts. Sobol points are most even when this is a power of two.
        lower: A number, an array, a list of numbers or a pytree of those.
        upper: The same. The two broadcast, and either may be a pytree prefix of the other.
        kind: "sobol" (scrambled), "latin" (a Latin hypercube) or "uniform" (independent).

    Returns:
        One start with a leading axis of length `n` on every array. Each has the dtype of
        its bounds if they are floating-point arrays, and JAX's default otherwise.
    """
    n = static_count("n", n)
    check_choice("kind", kind, KINDS)
    seed = _key_bits(key)
    intervals, structure = jax.tree.flatten(_pair_up(lower, upper))
    edges = [0, *itertools.accumulate(math.prod(interval.shape) for interval in intervals)]
    size = edges[-1]
    if size == 0:
        raise ValueError("lower and upper must describe at least one variable, but are empty.")
    if kind == "sobol" and size > _MOST_SOBOL_VARIABLES:
        raise ValueError(
            f'kind="sobol" takes at most {_MOST_SOBOL_VARIABLES:,} variables; got {size:,}. '
            'Use kind="latin" or "uniform".'
        )
    draw = functools.partial(_draw, kind, n, size)
    if isinstance(seed, Tracer):
        shape = jax.ShapeDtypeStruct((n, size), np.uint32)
        fractions = jax.pure_callback(draw, shape, seed, vmap_method="sequential")
    else:
        fractions = draw(seed)
    starts = [
        interval.place(fractions[:, first:last].reshape(n, *interval.shape))
        for interval, (first, last) in zip(intervals, itertools.pairwise(edges), strict=True)
    ]
    return jax.tree.unflatten(structure, starts)


def _key_bits(key: Any) -> Array:
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.ndim == 0:
            return jax.random.key_data(key)
    elif is_array(key) and key.dtype == np.uint32 and key.ndim == 1:
        return key
    raise TypeError(f"key must be one PRNG key, such as jax.random.key(0); got {key!r}.")


def _draw(kind: str, n: int, size: int, seed: Any) -> np.ndarray:
    """Draw points of the unit cube in 32-bit fixed point, which a callback passes without x64."""
    from scipy.stats import qmc

    rng = np.random.default_rng(np.asarray(seed).tolist())
    if kind == "sobol":
        # SciPy warns unless it is asked for a power of two.
        points = qmc.Sobol(size, rng=rng).random_base2((n - 1).bit_length())[:n]
    elif kind == "latin":
        points = qmc.LatinHypercube(size, rng=rng).random(n)
    else:
        points = rng.random((n, size))
    return np.minimum(points * 2.0**32, 2.0**32 - 1).astype(np.uint32)


class _Interval:
    """An interval checks the two bounds of one leaf, and places points between them."""

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = _read_side("lower", lower), _read_side("upper", upper)
        try:
            self.shape = np.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                "lower and upper must broadcast together; "
                f"got shapes {np.shape(lower)} and {np.shape(upper)}."
            ) from None
        self.dtype = _float_dtype(lower, upper)
        self.is_traced = isinstance(lower, Tracer) or isinstance(upper, Tracer)
        if not self.is_traced:
            lower, upper = _round_inwards(lower, upper, self.dtype)
        self.lower, self.upper = lower, upper

    def place(self, fractions: Any) -> Array:
        # NumPy where possible: each new shape would cost JAX a compilation.
        xp: Any = jnp if self.is_traced or isinstance(fractions, Tracer) else np
        lower, upper = (
            xp.broadcast_to(xp.asarray(side, float), fractions.shape)
            for side in (self.lower, self.upper)
        )
        weight = (xp.asarray(fractions, float) + 0.5) / 2.0**32
        points = lower * (1 - weight) + upper * weight  # upper − lower could overflow.
        return jnp.asarray(xp.clip(points, lower, upper).astype(self.dtype))


def _pair_up(lower: Any, upper: Any) -> Any:
    """Pair the bounds into a pytree of intervals, as deep as the deeper side."""
    if _is_entry(lower) and _is_entry(upper):
        return _Interval(lower, upper)
    if _is_entry(lower) and not _lines_up(lower, upper):
        return jax.tree.map(lambda high: _pair_up(lower, high), upper, is_leaf=_is_entry)
    if _is_entry(upper) and not _lines_up(upper, lower):
        return jax.tree.map(lambda low: _pair_up(low, upper), lower, is_leaf=_is_entry)
    lows, structure = jax.tree.flatten(lower, lambda node: node is not lower)
    highs, other_structure = jax.tree.flatten(upper, lambda node: node is not upper)
    if len({structure, other_structure}) > 1:
        raise ValueError(
            "lower and upper must have the same structure, or one must be a prefix of the "
            f"other; got {jax.tree.structure(lower)} and {jax.tree.structure(upper)}."
        )
    return jax.tree.unflatten(structure, map(_pair_up, lows, highs))


def _is_entry(node: Any) -> bool:
    return node is None or is_number_list(node) or jax.tree_util.all_leaves([node])


def _lines_up(entry: Any, tree: Any) -> bool:
    """Say whether a list of numbers gives one bound to each item of `tree`."""
    return type(entry) is type(tree) and len(entry) == len(tree)


def _read_side(name: str, side: Any) -> Any:
    if is_number_list(side):
        is_real = all(isinstance(item, numbers.Real) for item in side)
    elif is_array(side):
        is_real = any(jnp.issubdtype(side.dtype, kind) for kind in (jnp.floating, jnp.integer))
    else:
        is_real = isinstance(side, numbers.Real)
    if not is_real:
        raise TypeError(f"{name} must hold real, finite numbers; got {side!r}.")
    return side


def _float_dtype(lower: Any, upper: Any) -> np.dtype:
    own = [
        side.dtype
        for side in (lower, upper)
        if is_array(side)
        and jnp.issubdtype(side.dtype, jnp.floating)
        and not getattr(side, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(max(own, key=lambda dtype: dtype.itemsize, default=float))


def _round_inwards(lower: Any, upper: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Check the bounds, and give the widest box of `dtype` that lies within them."""
    lower, upper = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    for name, side in (("lower", lower), ("upper", upper)):
        is_finite = abs(side) <= float(jnp.finfo(dtype).max)
        if not is_finite.all():
            raise ValueError(
                f"{name} must be finite in {dtype}; got {side[~is_finite][0]}. "
                "Choose a finite box for the starts, even if the problem has no bounds."
            )
    if (is_reversed := lower > upper).any():
        raise ValueError(
            f"lower must not be above upper; got {lower[is_reversed][0]} > {upper[is_reversed][0]}."
        )
    low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, high), low)
    return inner_low, np.where(high > upper, np.nextafter(high, inner_low), high)
