"""A traced or multi-host sweep runs as one compiled program, on one device or across a mesh."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxdescent.derivatives.optimality import attach_derivatives
from jaxdescent.run.job import Job
from jaxdescent.run.primitive import solve_batch
from jaxdescent.run.progress import progress_bar
from jaxdescent.run.results import check_results_fit, to_sweep
from jaxdescent.run.xla.sizing import choose_lanes, rough_size
from jaxdescent.sweep.sweep import Sweep
from jaxdescent.tracing.computation import without_derivatives
from jaxdescent.tracing.cores import usable_cores
from jaxdescent.tracing.sharding import spread_over


def sweep_compiled(
    settings: tuple[Job, Mesh | None],
    args: Any,
    rows: list[Array],
    compiler: str | None,
    workers: int | None,
) -> Sweep:
    (job, mesh), size = settings, len(rows[0])
    check_results_fit(job, args, rows, size)
    bar = progress_bar(job, size)
    report = None if bar is None else partial(jax.debug.callback, bar.add)
    if mesh is not None:
        rows = _place(rows, mesh, stays_spread(size, mesh))

    def solve(carries: Any) -> Any:
        carrying, inputs = job.carrying(rows, carries)
        batch = partial(solve_batch, carrying, args, compiler=compiler, report=report)
        if mesh is None:
            return batch(inputs, workers=workers)
        share = carrying.outer.sized_for(math.ceil(size / mesh.size), rough_size(size))
        lanes = choose_lanes(carrying, args, inputs, share)
        # The devices of a CPU share its cores.
        on_device = partial(batch, lanes=lanes, workers=max(1, usable_cores() // mesh.size))
        return _across_mesh(on_device, inputs, job.outer.wave(lanes), mesh)

    records = partial(job.outer.run_compiled, partial(job.first_carries, args, rows), solve)
    return to_sweep(job, args, rows, without_derivatives(records), attach_derivatives)


def _across_mesh(batch: Callable[..., Any], rows: list[Array], wave: int, mesh: Mesh) -> Any:
    size = len(rows[0])
    share = wave * math.ceil(size / mesh.size / wave)

    def on_device(counts: Array, rows: list[Array]) -> Any:
        return batch(rows, count=counts[0])

    def pad(array: Array) -> Array:
        widths = [(0, share * mesh.size - size)] + [(0, 0)] * (array.ndim - 1)
        array = _place(array, mesh, is_spread=False)  # Waves may not divide it as the mesh does.
        # Whole first: left to choose, the partitioner warns that it has to do that itself.
        return _place(jnp.pad(array, widths, "edge"), mesh, is_spread=False)

    counts = jnp.clip(size - share * jnp.arange(mesh.size, dtype="int32"), 0, share)
    spread = PartitionSpec(mesh.axis_names)
    solve = jax.shard_map(on_device, mesh=mesh, in_specs=spread, out_specs=spread, check_vma=False)
    inputs = counts, rows if share * mesh.size == size else [pad(array) for array in rows]
    outcomes = _place(solve(*_place(inputs, mesh, is_spread=True)), mesh, stays_spread(size, mesh))
    return _place(
        jax.tree.map(lambda table: table[:size], outcomes), mesh, stays_spread(size, mesh)
    )


def stays_spread(size: int, mesh: Mesh) -> bool:
    """Say whether results stay sharded. Across hosts they do not, so that each can read all."""
    return size % mesh.size == 0 and not mesh.is_multi_process


def _place(tree: Any, mesh: Mesh, is_spread: bool) -> Any:
    move = jax.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    return move(tree, spread_over(mesh, is_spread))
