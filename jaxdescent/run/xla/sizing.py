"""A sweep's lanes and blocks are sized to suit its device, its objective and its starts."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.job import Job
from jaxdescent.tracing.backend import best_lanes, longest_block, platform
from jaxdescent.tracing.jaxprs import size_in_bytes


def rough_size(starts: int) -> int:
    """Round down to a power of two, so that sweeps of similar sizes share one program."""
    return min(2 ** (starts.bit_length() - 1), 2**20)


def block_size(job: Job, rows: list[Any], workers: int) -> int:
    """Count the starts that a worker sends at a time: a power of two, to limit recompiling."""
    share = math.ceil(len(rows[0]) / workers)
    per_start = sum(array[0].nbytes for array in rows) * (1 + 2 * job.options.history_rows)
    most = longest_block(per_start)
    return 2 ** math.ceil(math.log2(max(1, min(share, most))))


def choose_lanes(job: Job, args: tuple[Any, ...], rows: list[Array], starts: int) -> int:
    """Choose each worker's lanes, for about `starts` starts. Refuse what cannot fit."""
    row = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in rows]

    def prepare(row: list[Array]) -> Any:
        machine, x = job.machine(args, row)
        check_capacity(machine, at_once=min(job.lanes or 1, starts))
        return machine.init(x), row, machine.objective.evaluate(x)

    traced, shapes = jax.make_jaxpr(prepare, return_shape=True)(row)
    variables, state_bytes = shapes[0].point.x.size, size_in_bytes(shapes)
    lanes = job.lanes or best_lanes(platform(), traced, variables, state_bytes, starts)
    return min(lanes, starts) if lanes > 1 and _can_be_batched(prepare, rows) else 1


def _can_be_batched(function: Callable[..., Any], rows: list[Array]) -> bool:
    as_on_one_device = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in rows]
    try:
        jax.eval_shape(jax.vmap(function), as_on_one_device)
    except NotImplementedError:  # As for a callback with no `vmap_method`.
        return False
    return True
