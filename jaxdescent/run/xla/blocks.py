"""An eager sweep runs its starts a block at a time. On a mesh, each array has a row per device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxdescent.run.job import Job, part_inputs
from jaxdescent.run.results import to_sweep
from jaxdescent.run.xla.batching import map_lanes
from jaxdescent.run.xla.lanes import Lanes, Pool
from jaxdescent.run.xla.sizing import choose_lanes
from jaxdescent.run.xla.tuning import tuned
from jaxdescent.tracing.skeleton import split


class Setup(NamedTuple):
    job: Job
    size: int
    """The number of starts is rounded, so that sweeps of similar sizes share one program."""
    mesh: Mesh | None


class BlockReport(NamedTuple):
    """A call of `run_block` reports these counts, which cross from the device as one vector."""

    passes: int
    drained: int
    taken: int
    ended: int
    is_review_due: int
    slots: np.ndarray
    """Each lane has the row of the results that it is running, or -1 if it is idle."""

    @classmethod
    def read(cls, vector: np.ndarray) -> "BlockReport":
        return cls._make((*vector[:5].tolist(), vector[5:]))


def idle_pool(setup: Setup, args: Any, block: list[Array]) -> Pool:
    def make(job: Job, args: Any, block: list[Array]) -> Pool:
        return Lanes(job, args, choose_lanes(job, args, block, setup.size)).idle_pool(block)

    return _on_each_device(setup, args, make, block)


def run_block(
    setup: Setup, args: Any, pool: Pool, block: list[Array], limits: Array, only: Any
) -> Any:
    """Call `Lanes.run_block`, with its `count`, `drain` and `budget` in `limits`.

    It gives the pool, the results with marks for their arrays, those arrays, and a `BlockReport`.
    """
    return _on_each_device(setup, args, partial(_run, only), pool, block, limits)


def _run(only: Any, job: Job, args: Any, pool: Pool, block: list[Array], limits: Array) -> Any:
    lanes = Lanes(job, args, pool.lanes, only)
    progress = lanes.run_block(pool, block, *limits)

    kept = progress.outcomes
    if not job.outer.has_carry:
        pairs = zip(block, pool.inputs, strict=True)
        rows = [jnp.concatenate([new, jnp.moveaxis(old, -1, 0)]) for new, old in pairs]
        mapped = jax.vmap if job.options.postprocess is None else _in_lanes
        kept = to_sweep(job, args, rows, kept, mapped=mapped)
    marked, _, tables = part_inputs(kept, (), None)
    slots = jnp.where(progress.pool.state.is_running, progress.slots, -1)
    is_due = lanes.is_review_due(progress.pool).astype("int32")
    counts = jnp.stack([progress.passes, progress.drained, progress.taken, progress.ended, is_due])
    return progress.pool, marked, tables, jnp.concatenate([counts, slots])


def _in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map as `jax.vmap` does, but with the batch axis last, which suits small arrays."""

    def mapped(*args: Any) -> Any:
        lanes = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), args)
        found = tuned(partial(map_lanes(function, len(jax.tree.leaves(args)[0])), *lanes))
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), found)

    return mapped


def _on_each_device(setup: Setup, args: Any, function: Callable[..., Any], *operands: Any) -> Any:
    if (mesh := setup.mesh) is None:
        return function(setup.job, args, *operands)
    # An array that is only closed over would keep the type that it has outside the map.
    shared, rest = split((setup.job, args))

    def on_device(shared: list[Array], operands: Any) -> Any:
        own = jax.tree.map(lambda a: a[0], operands)
        arrays, skeleton = split(function(*rest.fill(shared), *own))
        return [array[None] for array in arrays], skeleton

    spec = PartitionSpec(mesh.axis_names)
    specs: Any = {"in_specs": (PartitionSpec(), spec), "out_specs": spec}
    arrays, skeleton = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(
        shared, operands
    )
    return skeleton.fill(arrays)
