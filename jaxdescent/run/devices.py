"""A sweep as one compiled program, on one device or across a mesh."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxdescent.compiler.sharding import is_split, spread_over, varying_axes
from jaxdescent.compiler.tracing import without_derivatives
from jaxdescent.derivatives.optimality import attach_derivatives
from jaxdescent.run.driver import run_to_the_end
from jaxdescent.run.job import Job
from jaxdescent.run.lanes import Lanes
from jaxdescent.run.progress import Bar, progress_bar
from jaxdescent.run.results import check_results_fit, to_sweep
from jaxdescent.run.sizing import choose_lanes, rough_size
from jaxdescent.sweep.sweep import Sweep


def sweep_compiled(settings: tuple[Job, Mesh | None], args: Any, rows: list[Array]) -> Sweep:
    (job, mesh), size = settings, len(rows[0])
    check_results_fit(job, args, rows, size)
    bar = progress_bar(job, size)
    if mesh is not None:
        rows = _place(rows, mesh, stays_spread(size, mesh))

    def solve(carries: Any) -> Any:
        carrying = job._replace(carry=jax.tree.structure(carries))
        inputs = job.with_carry(rows, carries)
        if mesh is not None:
            return _across_mesh(carrying, args, inputs, bar, mesh)
        if varying_axes(inputs) or any(map(is_split, inputs)):
            return _in_place(carrying, args, inputs)
        lanes = _count_lanes(carrying, args, inputs, size)
        return _on_one_device(Lanes(carrying, args, lanes), inputs, bar, size)

    def records() -> Any:
        carries = job.outer.carries(partial(job.first_carries, args, rows))
        return job.outer.run_compiled(carries, solve)

    return to_sweep(job, args, rows, without_derivatives(records), attach_derivatives)


def _count_lanes(job: Job, args: Any, rows: list[Array], share: int) -> int:
    return choose_lanes(job, args, rows, job.outer.sized_for(share, rough_size(len(rows[0]))))


def _on_one_device(lanes: Lanes, rows: list[Array], bar: Bar | None, count: Any) -> Any:
    report = None if bar is None else partial(jax.debug.callback, bar.add)
    feeding = lanes.feed(lanes.idle_pool(rows), rows, count, report=report)
    return jax.tree.map(lambda table: table[: len(rows[0])], feeding.outcomes)


def _in_place(job: Job, args: Any, rows: list[Array]) -> Any:
    """For starts that the caller has sharded: every start runs where it is, under `vmap`."""

    def solve(row: list[Array]) -> Any:
        return job.outer.run_alone(*job.machine(args, row), job.carry_in(row), run_to_the_end)

    return jax.vmap(solve)(rows)


def _across_mesh(job: Job, args: Any, rows: list[Array], bar: Bar | None, mesh: Mesh) -> Any:
    size = len(rows[0])
    lanes = _count_lanes(job, args, rows, math.ceil(size / mesh.size))
    wave = job.outer.wave(lanes)
    share = wave * math.ceil(size / mesh.size / wave)

    def on_device(counts: Array, rows: list[Array]) -> Any:
        return _on_one_device(Lanes(job, args, lanes), rows, bar, counts[0])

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
    """Otherwise every device gets all the results: across hosts, so that each can read them."""
    return size % mesh.size == 0 and not mesh.is_multi_process


def _place(tree: Any, mesh: Mesh, is_spread: bool) -> Any:
    move = jax.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    return move(tree, spread_over(mesh, is_spread))
