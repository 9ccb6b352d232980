"""On the CPU, a traced batch of solves is lowered to a custom call of its native kernels."""

from typing import Any

import jax
import numpy as np

from jaxdescent.native import handler
from jaxdescent.native.program import Unsupported
from jaxdescent.run.job import Job
from jaxdescent.run.native import stages
from jaxdescent.run.native.choice import choose_width
from jaxdescent.run.native.kernels import Kernels
from jaxdescent.tracing.cores import usable_cores
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.sharding import is_partitioned, row_type


def lower_natively(
    context: Any,
    values: tuple[list[Any], list[Any]],
    owner: Any,
    job: Job,
    args: Any,
    rows: list[Any],
    workers: int | None,
    is_forced: bool,
) -> list[Any]:
    """Give the results of the call. `values` are those of the shared arrays and of the `rows`.

    The job, `args` and `rows` hold types in place of arrays.
    """
    _check_program(context.module_context)
    handler.check_interface()
    if job.options.calls_back:
        raise Unsupported(handler.CALLBACK_UNDER_JIT)
    size = rows[0].shape[0]
    # The kernels hold nothing of the program that is being lowered, so eager calls share them.
    with jax.core.eval_context(), Programs(owner, job, args) as programs:
        kernels = Kernels.of(
            programs, list(map(row_type, rows)), choose_width(job, size), is_forced, stages.record
        )
        # Nothing can be compiled in the middle of the call.
        image = kernels.image_with(programs, stages.REVIEW)
    shared, own = values
    places = [kernels.places[name] for name in image.slots]
    operands = [*(own[number] for number in kernels.order), *(shared[place] for place in places)]
    types = [*(rows[number] for number in kernels.order), *(programs.arrays[p] for p in places)]

    workers = max(1, min(workers or usable_cores(), -(-size // image.record.width)))
    # The kernels also write whether each start has ended, and need the workers' memory.
    unused = jax.core.ShapedArray((size,), np.uint8), handler.workspace_type(image, workers)
    context = context.replace(
        avals_in=list(map(jax.typeof, types)), avals_out=[*context.avals_out, *unused]
    )
    return list(jax.ffi.ffi_lowering(handler.register(image))(context, *operands))[: -len(unused)]


def _check_program(module: Any) -> None:
    if module.lowering_parameters.for_export:
        raise Unsupported("for jax.export, whose programs run without this library")
    axes = module.axis_context
    is_in_shard_map = hasattr(axes, "manual_axes")  # There each device has its own work.
    if is_partitioned(axes.mesh, axes.manual_axes) if is_in_shard_map else axes.num_devices > 1:
        raise Unsupported("a call on a mesh, outside shard_map")
