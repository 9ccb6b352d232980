"""The types of arrays must stay consistent under meshes and `shard_map`."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdescent.tracing.skeleton import is_array, split

Tree = TypeVar("Tree")


def is_unsharded(tree: Any) -> bool:
    """Say whether no leaf belongs to a mesh, so that it can be sliced and stacked at no cost."""
    return all(is_unsharded_type(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree))


def is_unsharded_type(kind: Any) -> bool:
    return kind.sharding.mesh.empty


def is_split(array: Any) -> bool:
    """Say whether the type of `array` says that it is spread over devices."""
    return any(jax.typeof(array).sharding.spec)


def strong(leaf: Any) -> Any:
    """Remove the weak type of a Python number, which a loop would not keep."""
    return lax.convert_element_type(leaf, leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def may_be_spread(array: Any) -> bool:
    """Say whether `array` is on a mesh over which XLA, not a `shard_map`, shares out work."""
    mesh = jax.typeof(array).sharding.mesh
    return is_partitioned(mesh, mesh.manual_axes)


def is_partitioned(mesh: Any, manual_axes: Any) -> bool:
    """Say whether `mesh` has several devices along an axis that no `shard_map` has taken."""
    return any(size > 1 for name, size in mesh.shape.items() if name not in manual_axes)


def type_of(kind: Any) -> jax.ShapeDtypeStruct:
    """Give an abstract value in the form that can stand for an array."""
    sharding = None if kind.sharding.mesh.empty else kind.sharding
    details = {"weak_type": kind.weak_type, "manual_axis_type": kind.manual_axis_type}
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, **details)


def row_type(array: Any) -> Any:
    """Give the type of one row, as `vmap` would show it."""
    return _row_of(jax.typeof(array))


@functools.lru_cache(maxsize=256)
def _row_of(kind: Any) -> Any:
    """Make the type of a row. It is cached, since that takes a tenth of a tiny solve's time."""
    sharding = kind.sharding.update(spec=PartitionSpec(*kind.sharding.spec[1:]))
    return type_of(kind.update(shape=kind.shape[1:], sharding=sharding, weak_type=False))


def stack_type(kind: Any, count: Any) -> Any:
    """Give the abstract value of `count` rows of this `kind`."""
    sharding = kind.sharding.update(spec=PartitionSpec(None, *kind.sharding.spec))
    return kind.update(shape=(count, *kind.shape), sharding=sharding)


def mesh_of(arrays: list[Array]) -> contextlib.AbstractContextManager[Any]:
    """Enter the mesh of any explicitly sharded array, since only there can new arrays match it."""
    spread = next(filter(is_split, arrays), None)
    if spread is not None and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(jax.typeof(spread).sharding.mesh)
    return contextlib.nullcontext()


@contextlib.contextmanager
def on_one_device(tree: Any) -> Iterator[Any]:
    """Leave any mesh, and give `tree` with the types that its arrays then have.

    What is traced so can be used both inside and outside a `shard_map`.
    """
    arrays, skeleton = split(tree)
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) if is_array(a) else a for a in arrays]
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield skeleton.fill(types)


def outside_any_mesh() -> contextlib.AbstractContextManager[Any]:
    """Leave any mesh, as a new thread does. This is for eager calls only."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


def whole_sharding(array: Array) -> Any:
    """Give the sharding of a sum over `array`: replicated if that is split, or else None."""
    return jax.typeof(array).sharding.update(spec=PartitionSpec()) if is_split(array) else None


def whole(tree: Tree) -> Tree:
    """Make every leaf complete on each device."""
    return jax.tree.map(lambda a: jax.reshard(a, whole_sharding(a)) if is_split(a) else a, tree)


def sharded_like(array: Array, model: Array) -> Array:
    return jax.reshard(array, jax.typeof(model).sharding) if is_split(model) else array


def sharded_like_rows(vector: Array, model: Array) -> Array:
    if not is_split(model):
        return vector
    sharding = jax.typeof(model).sharding
    return jax.reshard(vector, sharding.update(spec=PartitionSpec(sharding.spec[0])))


def varying_axes(tree: Any) -> frozenset[str]:
    """Give the axes of an enclosing `shard_map` over which any leaf differs."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def vary(tree: Tree, axes: frozenset[str]) -> Tree:
    """Mark every leaf as differing over `axes`, as a loop inside `shard_map` requires."""

    def mark(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def fit_to_carry(tree: Tree, model: Array) -> Tree:
    """Give a loop's first state the types that it will have once `model` has touched it."""

    def fit(leaf: Any) -> Array:
        leaf = strong(jnp.asarray(leaf))
        # `vmap` over a sharded axis needs every leaf to belong to the mesh.
        is_outside = is_unsharded(leaf) and jax.sharding.get_abstract_mesh().explicit_axes
        return jax.reshard(leaf, PartitionSpec()) if is_outside else leaf

    return vary(jax.tree.map(fit, tree), varying_axes(model))


def typed_like(tree: Tree, model: Tree) -> Tree:
    """Give each leaf the type of its counterpart, so that a loop's state keeps its type."""

    def convert(leaf: Array, target: Array) -> Array:
        if jax.typeof(leaf) == jax.typeof(target):
            return leaf
        leaf = sharded_like(lax.convert_element_type(leaf, target.dtype), target)
        return vary(leaf, varying_axes(target))

    return jax.tree.map(convert, tree, model)


def device_of(tree: Any) -> Any:
    """Give the one device that the caller has put arrays of `tree` on, or None."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False))
    devices = set().union(*(array.devices() for array in arrays))
    return devices.pop() if len(devices) == 1 else None


def spread_over(mesh: Mesh, is_spread: bool = True) -> NamedSharding:
    """Give the sharding of the leading axis over all of `mesh`, or else the replicated one."""
    axes = mesh.explicit_axes or mesh.axis_names
    return NamedSharding(mesh, PartitionSpec(axes) if is_spread else PartitionSpec())
