"""The solvers share this arithmetic, whose products keep full precision on any device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdescent.tracing.sharding import sharded_like, whole, whole_sharding

Tree = TypeVar("Tree")
Operator = Callable[[Array], Array]


def dot(a: Array, b: Array) -> Array:
    """Give the inner product, as a sum: a GPU would round a matrix product to TF32."""
    return jnp.sum(a * b)


def project(rows: Array, vector: Array) -> Array:
    """Give `rows @ vector` in full precision, also where the vector is sharded."""
    return jnp.dot(rows, vector, precision="highest", out_sharding=whole_sharding(vector))


def overlaps_of(rows: Array, others: Array) -> Array:
    """Give `rows @ others.T` in full precision, also where they are sharded."""
    axes = ((1,), (1,)), ((), ())
    return lax.dot(
        rows, others, dimension_numbers=axes, precision="highest", out_sharding=whole_sharding(rows)
    )


def combine(weights: Array, rows: Array) -> Array:
    """Give `weights @ rows` in full precision."""
    return jnp.dot(weights, rows, precision="highest")


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def as_matrix(operator: Operator, like: Array) -> Array:
    """Give a symmetric `operator`'s matrix, whole on each device. `like` is like its vectors."""
    units = jnp.eye(like.size, dtype=like.dtype) + jnp.zeros_like(whole(like))[None, :]
    return whole(jax.vmap(lambda unit: operator(sharded_like(unit, like)))(units))


def diagonal(matrix: Array) -> Array:
    """Give the diagonal by a slice, since `jnp.diagonal` gathers."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def largest(vector: Array) -> Array:
    """Give the infinity norm."""
    return jnp.max(abs(vector))


def norm(vector: Array, order: float = 2) -> Array:
    """Give the p-norm, without the overflow or underflow of the plain formula."""
    if order == jnp.inf:
        return largest(vector)
    unit = power_of_two(largest(vector))
    # As a product, since XLA would merge a division with one in `vector`, and that can give 0/0.
    return unit * jnp.linalg.norm(vector * (1 / unit), order)


def power_of_two(size: Array) -> Array:
    """Give the power of two at or below `size`. Dividing by it rescales without rounding."""
    info = jnp.finfo(size.dtype)
    # The upper limit keeps the reciprocal a normal number.
    size = lax.clamp(info.tiny, lax.stop_gradient(size), 1 / info.tiny)
    bits = lax.bitcast_convert_type(size, f"int{info.bits}")
    return lax.bitcast_convert_type(bits & -(1 << info.nmant), size.dtype)


def where(condition: Any, chosen: Any, other: Any) -> Array:
    """Do as `jnp.where`, but a plain number takes the other arm's dtype, and never float64."""
    if type(chosen) in (int, float):
        chosen = other.dtype.type(chosen)
    elif type(other) in (int, float):
        other = chosen.dtype.type(other)
    return jnp.where(condition, chosen, other)


def clip(value: Array, low: Any, high: Any) -> Array:
    return jnp.minimum(jnp.maximum(value, low), high)


def ratio(top: ArrayLike, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """Give `top / bottom`, or `otherwise` where `bottom` is zero. Neither arm makes a NaN."""
    usable = bottom != 0
    return where(usable, top / where(usable, bottom, 1), otherwise)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """Apply `where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def scattered(like: Array, draw: Any) -> Array:
    """Give repeatable numbers of size ½ to 1½ and either sign, by a quick hash of the index."""
    bits = lax.iota("uint32", like.size) + jnp.uint32(draw) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    size = 0.5 + (((bits >> 15) + 0x9E37) & 0xFFFF).astype(like.dtype) / 2**16
    return sharded_like(where(bits >> 31 == 0, size, -size), like)
