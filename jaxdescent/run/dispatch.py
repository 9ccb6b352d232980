"""A call runs either as part of the caller's program, or eagerly by one of the two compilers."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdescent.common.checks import static_count
from jaxdescent.derivatives.optimality import attach_derivatives
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.native.program import Unsupported
from jaxdescent.options.options import Options
from jaxdescent.problem.function import as_args
from jaxdescent.problem.layout import prepare_start
from jaxdescent.problem.starts import as_meant, integer_variables, with_variables
from jaxdescent.result import Result
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.devices import sweep_compiled
from jaxdescent.run.eager import sweep_eagerly
from jaxdescent.run.host import follow
from jaxdescent.run.job import (
    Job,
    count_marks,
    is_mark,
    part_inputs,
    part_multipliers,
    prepare_starts,
    types_of,
)
from jaxdescent.run.native.choice import choose_width, device_of_call, try_natively
from jaxdescent.run.native.engine import NativeEngine, NativeSolve
from jaxdescent.run.outer_loops import loop_for
from jaxdescent.run.primitive import solve_alone
from jaxdescent.run.results import to_result
from jaxdescent.run.xla.slices import XlaSolve
from jaxdescent.run.xla.workers import XlaEngine
from jaxdescent.storage.journal import OtherStarts
from jaxdescent.sweep.sweep import Sweep
from jaxdescent.tracing.backend import default_workers
from jaxdescent.tracing.computation import without_derivatives
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.sharding import device_of
from jaxdescent.tracing.skeleton import is_array, is_key


def solve_one(options: Options, x0: Any, args: Any, shared_with: int = 1) -> Result:
    """Solve from one start, with the native code of a sweep of `shared_with` starts."""
    owner, compiler = options.function.owner, options.compiler

    def trace(x0: Any) -> tuple[Options, tuple[Any, ...]]:
        return options._replace(compiler=None).for_start(x0).traced(x0, args)

    x0, (options, args) = as_meant(
        options.function, options.constraints, prepare_start(x0), args, trace
    )
    job = Job(options, x0, None, loop_for(options, has_blur=shared_with > 1))
    if is_eager():
        return solve_eagerly(owner, job, args, compiler, shared_with)
    with Programs(owner, job, args) as programs:
        return programs.run(_solve, compiler=compiler)


def solve_eagerly(
    owner: Any, job: Job, args: Any, compiler: str | None, shared_with: int
) -> Result:
    options = job.options
    callback, shows = options.callback, options.progress
    job = job._replace(options=options._replace(callback=None, progress=False))

    def natively(is_forced: bool) -> Result:
        device, (marked, rows) = device_of_call((job, args)), job.as_batch(_on_host)
        with Programs(owner, marked, args) as programs:
            width = choose_width(job, shared_with)
            return follow(NativeSolve(programs, rows, width, is_forced, device), callback, shows)

    if (result := try_natively(natively, compiler, job)) is not None:
        return result
    with Programs(owner, job, args) as programs:
        return follow(XlaSolve(programs, job), callback, shows)


def _on_host(array: Any) -> np.ndarray:
    if is_key(array):
        raise Unsupported("a PRNG key in x0")
    return np.asarray(array)


def _solve(job: Job, args: tuple[Any, ...], compiler: str | None) -> Result:
    machine = job.machine(args, [])[0]
    check_capacity(machine)
    record = without_derivatives(partial(solve_alone, job, args, compiler))
    return to_result(machine, attach_derivatives(machine, job.outer.outcome(record)))


def solve_many(
    options: Options,
    starts: Any,
    args: Any,
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    lanes: int | None = None,
    workers: int | None = None,
    checkpoint: Any = None,
    outer: Callable[[Any], OuterLoop] | None = None,
    otherwise: Any = None,
) -> Sweep:
    """Solve from each start. `outer` makes the outer loop for the starts, if there is one.

    If a checkpoint is of other starts, it may be of these as an earlier release read them, which
    is `otherwise`.
    """
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be None or a jax.sharding.Mesh; got {mesh!r}.")
    if checkpoint is not None and not is_eager():
        raise ValueError("checkpoint needs an eager call: this one is inside jit, vmap or grad.")
    lanes = None if lanes is None else static_count("lanes", lanes)
    workers = None if workers is None else static_count("workers", workers)
    starts, args = prepare_starts(starts), as_args(args)
    if not is_array(starts):  # Only a container can hold integers beside its floats.
        *marked, rows = part_inputs(starts, args, args_axes)
        functions = options.function, options.constraints
        if places := integer_variables(*functions, starts, *types_of(marked)):
            starts, otherwise = with_variables(starts, places, (len(rows[0]),)), starts
    solve = partial(_sweep, options, args, args_axes, mesh, lanes, workers, checkpoint, outer)
    try:
        return solve(starts)
    except OtherStarts:
        if otherwise is None:
            raise
    return solve(otherwise)


def _sweep(
    options: Options,
    given: tuple[Any, ...],
    args_axes: Any,
    mesh: Mesh | None,
    lanes: int | None,
    workers: int | None,
    checkpoint: Any,
    outer: Callable[[Any], OuterLoop] | None,
    starts: Any,
) -> Sweep:
    owner, (start, args, rows) = options.function.owner, part_inputs(starts, given, args_axes)
    compiler, options = options.compiler, options._replace(compiler=None)
    options = options.for_start(starts, batch_axes=1)
    guesses: list[Any] = []
    if options.multipliers is not None:
        multipliers, guesses = part_multipliers(options.multipliers, len(rows[0]))
        options = options._replace(multipliers=multipliers)
    loop_of = partial(loop_for, walk=outer and outer(starts))
    job, args = Job.of(options, start, args, lanes, mesh is not None, loop_of)
    if args_axes is not None:
        options.function.check_narrowing(
            job.options.function, _own_arrays(start, args, rows), given
        )
    rows = [*guesses, *rows]

    if not is_eager() or (mesh is not None and mesh.is_multi_process and checkpoint is None):
        with Programs(owner, (job, mesh), args) as programs:
            return programs.run(sweep_compiled, rows, compiler=compiler, workers=workers)
    workers = workers or default_workers()

    def natively(is_forced: bool) -> Sweep:
        engine = partial(NativeEngine, is_forced=is_forced)
        device = device_of_call((job, args, rows, mesh))
        return sweep_eagerly(engine, owner, job, args, rows, workers, device, checkpoint)

    if (sweep := try_natively(natively, compiler, job)) is not None:
        return sweep
    device = None if mesh is not None else device_of((rows, args, job))
    with contextlib.nullcontext() if device is None else jax.default_device(device):
        place = device if mesh is None else mesh
        return sweep_eagerly(XlaEngine, owner, job, args, rows, workers, place, checkpoint)


def _own_arrays(start: Any, args: tuple[Any, ...], rows: list[Any]) -> list[Any]:
    """Give the rows of each of `args`, or None for one that all starts share."""
    own = iter(rows[count_marks(start) :])
    return [next(own) if is_mark(leaf) else None for leaf in args]
