"""Some primitives have no rule, and are written in plain JAX in terms of those that do."""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_prng_impl as threefry

from jaxdescent.native import linear_algebra, sorting
from jaxdescent.native.program import Unsupported
from jaxdescent.tracing.jaxprs import equations

_LONGEST_RUN = 16
"""A longer running sum goes in blocks, so that round-off grows only as log n."""
_MOST_KEPT = 256
"""This many traced expansions are cached. An ODE solve needs thousands, but of few kinds."""
_OWN_MODULES = ("jax.", "jaxdescent.")
OF_LAPACK = ("cholesky", "eigh", "lu", "qr", "triangular_solve")
_ONLY_REAL = frozenset("argmax argmin cumlogsumexp cummax cummin eigh qr sort".split())
_ONLY_COMPLEX = frozenset(("reduce_prod",))


def expansion_of(eqn: Any) -> Any:
    """Give a jaxpr that computes the same as `eqn`, or None."""
    if eqn.primitive.name == "call_hi_primitive":
        expand = _composite
    elif eqn.primitive.name in _EXPANSIONS:
        expand = _listed
    elif _is_foreign(eqn.primitive):
        expand = _implementation
    else:
        return None
    types = tuple(jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars)
    with eqn.ctx.manager:  # The settings that it was traced under, as XLA would have them.
        return expand(eqn, types)


def _composite(eqn: Any, types: Any) -> Any:
    """Trace a function that expands itself, as `einsum` and `searchsorted` do from JAX 0.12."""
    return jax.make_jaxpr(partial(eqn.primitive.to_lojax, **eqn.params))(*types)


def _is_foreign(primitive: Any) -> bool:
    """Say whether another library defines `primitive`, with a Python function for eager calls."""
    function = primitive.impl
    return inspect.isfunction(function) and not str(function.__module__).startswith(_OWN_MODULES)


def _implementation(eqn: Any, types: Any) -> Any:
    """Trace what an eager call would run. Equinox and Lineax write that in plain JAX."""
    is_plain = all(isinstance(param, str | int | None) for param in eqn.params.values())
    trace = _traced_eagerly if is_plain else _traced_eagerly.__wrapped__  # Others may hold data.
    jaxpr = trace(eqn.primitive, types, tuple(eqn.params.items()), _settings())
    return jaxpr if jaxpr is not None and _result_types(jaxpr) == _result_types(eqn) else None


def _result_types(source: Any) -> list[Any]:
    return [(var.aval.shape, var.aval.dtype) for var in source.outvars]


@functools.lru_cache(maxsize=_MOST_KEPT)
def _traced_eagerly(primitive: Any, types: Any, params: Any, settings: Any) -> Any:
    try:
        jaxpr = jax.make_jaxpr(partial(primitive.impl, **dict(params)))(*types)
        # One that compiles itself holds the same step again.
        is_circular = any(
            eqn.primitive is primitive and eqn.params == dict(params) for eqn in equations(jaxpr)
        )
    except Exception:  # Code that needs real arrays can fail in any way.
        return None
    return None if jaxpr.effects or is_circular else jaxpr


def _settings() -> Any:
    return jax.enable_x64.value, jax.threefry_partitionable.value


def _listed(eqn: Any, types: Any) -> Any:
    is_complex = any(jnp.issubdtype(kind.dtype, jnp.complexfloating) for kind in types)
    if eqn.primitive.name in (_ONLY_REAL if is_complex else _ONLY_COMPLEX):
        return None
    params = tuple((k, tuple(v) if type(v) is list else v) for k, v in eqn.params.items())
    return _traced(eqn.primitive.name, types, params, _settings())


@functools.lru_cache(maxsize=_MOST_KEPT)
def _traced(name: str, types: Any, params: Any, settings: Any) -> Any:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        try:
            return jax.make_jaxpr(partial(_EXPANSIONS[name], **dict(params)))(*types)
        except (Unsupported, TypeError, ValueError, IndexError):
            # A form that it is not written for. The step is refused by name, if anything needs it.
            return None


def _place_of_extreme(
    extreme: Callable[..., Array], x: Array, axes: Any, index_dtype: Any
) -> Array:
    (axis,) = axes
    is_it = (x == extreme(x, axis, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota("int32", x.shape, axis)
    return jnp.min(jnp.where(is_it, places, x.shape[axis]), axis).astype(index_dtype)


def _cumulative(combine: Callable[..., Array], x: Array, axis: int, reverse: bool) -> Array:
    def step(carry: Any, row: Array) -> tuple[Any, Array]:
        total = jnp.where(carry[1], combine(carry[0], row), row)
        return (total, np.True_), total

    def running(rows: Array) -> Array:
        count, *shape = rows.shape
        if count <= _LONGEST_RUN:
            return lax.scan(step, (jnp.zeros(shape, x.dtype), np.False_), rows)[1]
        blocks = -(-count // _LONGEST_RUN)
        rows = jnp.pad(rows, [(0, -count % _LONGEST_RUN)] + [(0, 0)] * len(shape))
        within = running(rows.reshape(blocks, _LONGEST_RUN, *shape).swapaxes(0, 1)).swapaxes(0, 1)
        later = combine(running(within[:-1, -1])[:, None], within[1:])
        return jnp.concatenate([within[:1], later]).reshape(rows.shape)[:count]

    order = slice(None, None, -1 if reverse else 1)
    return jnp.moveaxis(running(jnp.moveaxis(x, axis, 0)[order])[order], 0, axis)


def _product(x: Array, axes: Any, **_: Any) -> Array:
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *kept)
    return lax.scan(lambda total, row: (total * row, None), jnp.ones(kept, x.dtype), rows)[0]


def _convolution(lhs: Array, rhs: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    if params["feature_group_count"] * params["batch_group_count"] > 1:
        raise Unsupported
    lhs, rhs = lhs.transpose(dimension_numbers.lhs_spec), rhs.transpose(dimension_numbers.rhs_spec)
    pads = [
        (*ends, d - 1) for ends, d in zip(params["padding"], params["lhs_dilation"], strict=True)
    ]
    windows = lax.pad(lhs, lhs.dtype.type(0), [(0, 0, 0)] * 2 + pads)
    sizes = zip(rhs.shape[2:], params["window_strides"], params["rhs_dilation"], strict=True)
    for number, (size, stride, dilation) in enumerate(sizes):
        axis = 2 + 2 * number
        count = max((windows.shape[axis] - (size - 1) * dilation - 1) // stride + 1, 0)
        places = stride * lax.iota("int32", count)[:, None] + dilation * lax.iota("int32", size)
        windows = jnp.take(windows, places, axis, mode="clip")
    axes = [1, *range(3, windows.ndim, 2)], list(range(1, rhs.ndim))
    sums = jnp.tensordot(
        windows, rhs, axes, preferred_element_type=params["preferred_element_type"]
    )
    return jnp.moveaxis(sums, -1, 1).transpose(np.argsort(dimension_numbers.out_spec))


def _tile(x: Array, reps: tuple[int, ...]) -> Array:
    shape = [size for pair in zip(reps, x.shape, strict=True) for size in pair]
    copies = lax.broadcast_in_dim(x, shape, range(1, len(shape), 2))
    return copies.reshape([times * size for times, size in zip(reps, x.shape, strict=True)])


def _on_each_key(function: Callable[..., Array], keys: Array, *others: Array) -> Array:
    """Map `function`, which takes the two words of one key and one element of each of `others`."""
    if str(keys.dtype) != "key<fry>":
        raise Unsupported
    shape = jnp.broadcast_shapes(keys.shape, *(other.shape for other in others))
    for _ in shape:
        function = jax.vmap(function)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return function(words, *(jnp.broadcast_to(other, shape) for other in others))


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _random_bits(keys: Array, bit_width: int, shape: Any, num_streams: int = 1, **_: Any) -> Array:
    if num_streams != 1:
        raise Unsupported
    return _on_each_key(lambda key: threefry.random_bits(key, bit_width, shape), keys)


def _random_seed(seeds: Array, impl: Any, **_: Any) -> Array:
    if impl is not threefry:
        raise Unsupported
    return _as_keys(jnp.vectorize(threefry.seed, signature="()->(2)")(seeds))


def _counters(shape: tuple[int, ...], **_: Any) -> tuple[Array, Array]:
    """Give the high and the low word of each element's place."""
    return jnp.zeros(shape, "uint32"), lax.iota("uint32", int(np.prod(shape))).reshape(shape)


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "argmax": partial(_place_of_extreme, jnp.max),
    "argmin": partial(_place_of_extreme, jnp.min),
    "cumsum": partial(_cumulative, lax.add),
    "cumprod": partial(_cumulative, lax.mul),
    "cummax": partial(_cumulative, lax.max),
    "cummin": partial(_cumulative, lax.min),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    "reduce_prod": _product,
    "sort": sorting.sort,
    "conv_general_dilated": _convolution,
    "tile": _tile,
    "random_seed": _random_seed,
    "random_bits": _random_bits,
    "random_split": lambda keys, shape, **_: _as_keys(
        _on_each_key(lambda key: threefry.split(key, shape), keys)
    ),
    "random_fold_in": lambda keys, data: _as_keys(_on_each_key(threefry.fold_in, keys, data)),
    "iota_2x32_shape": _counters,
    **{name: getattr(linear_algebra, name) for name in OF_LAPACK},
    "lu_pivots_to_permutation": linear_algebra.lu_pivots_to_permutation,
}
