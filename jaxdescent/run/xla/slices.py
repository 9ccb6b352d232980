"""XLA runs an eager solve as a series of compiled calls, each for a slice of time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.machine.state import IN_REVIEW
from jaxdescent.result import Result
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.job import Job
from jaxdescent.run.results import to_result
from jaxdescent.run.task import Run, Task
from jaxdescent.run.xla.driver import frees_memory, go_on, with_fresh_memory
from jaxdescent.run.xla.pacing import Pace
from jaxdescent.run.xla.packing import PackedTree
from jaxdescent.status import Status
from jaxdescent.tracing.programs import Programs, device_constant


class _Carried(NamedTuple):
    packed: PackedTree
    memory: Any
    """With many variables the method's memory is kept apart, so that a review can free it."""

    @classmethod
    def of(cls, task: Task, run: Run) -> "_Carried":
        if not frees_memory(task):
            return cls(PackedTree.of(run), None)
        return cls(PackedTree.of(_with_memory(run, None)), run.state.memory)


class XlaSolve:
    """This `SlicedSolve` runs the job in `programs`, whose start has no marks."""

    def __init__(self, programs: Programs, job: Job) -> None:
        programs.move_to_device()
        self._programs, self._pace = programs, Pace(programs.notes)
        self._carried = programs.run(_begin)
        self._frees = self._carried.memory is not None
        # With `gtol` few runs need a review, so that is a program of its own.
        is_whole = job.outer.has_carry or (job.options.limits.has_default_test and not self._frees)
        self._only = None if is_whole else "advance"
        self._result: Any = None
        self._nit = self._nfev = 0

    @property
    def has_begun(self) -> bool:
        return self._result is not None

    def advance(self, is_stepwise: bool) -> bool:
        run, carried, last_nfev = self._programs.run, self._carried, self._nfev
        if self._frees and self._only == "review":
            carried = self._carried = carried._replace(memory=None)
        elif self._frees and carried.memory is None:
            carried = carried._replace(memory=run(_fresh_memory, carried.packed))
        limits = device_constant((self._pace.begin(), 1 if is_stepwise else 2**30), np.int32)
        self._carried, self._result, counts = run(
            _resume, carried, limits, donate=True, only=self._only, is_stepwise=is_stepwise
        )
        status, self._nit, self._nfev, inner_status = np.asarray(counts).tolist()
        if self._only is not None:
            self._only = "review" if inner_status >= IN_REVIEW else "advance"
        if is_running := status == Status.RUNNING:
            self._pace.end(self._nfev - last_nfev)
        return is_running

    def steps(self) -> int:
        return self._nit

    def result(self, is_halted: bool = False) -> Result:
        return self._programs.run(_halt, self._carried.packed) if is_halted else self._result


def _with_memory(run: Run, memory: Any) -> Run:
    return Run(run.carry, run.state._replace(memory=memory))


def _begin(job: Job, args: tuple[Any, ...]) -> _Carried:
    task = job.task(args, [])
    check_capacity(task.machine)
    return _Carried.of(task, task.begin())


def _fresh_memory(job: Job, args: tuple[Any, ...], packed: PackedTree) -> Any:
    return with_fresh_memory(job.machine(args, [])[0], packed.unpack().state).memory


def _resume(
    job: Job, args: Any, carried: _Carried, limits: Array, only: str | None, is_stepwise: bool
) -> tuple[_Carried, Result, Array]:
    """Run one slice. `limits` holds the most evaluations and the most accepted steps."""
    task, first = job.task(args, []), carried.packed.unpack()
    is_freed = frees_memory(task) and carried.memory is None
    if is_freed:
        first = Run(None, with_fresh_memory(task.machine, first.state))
    elif frees_memory(task):
        first = _with_memory(first, carried.memory)
    proceed = task.budget(first, steps=limits[1], evaluations=limits[0])
    run = go_on(task, first, proceed, only, may_overrun=not is_stepwise)
    outcome = task.outcome(run)
    counts = jnp.stack([outcome.status, outcome.nit, outcome.nfev, run.state.status])
    after = _Carried.of(task, _with_memory(run, None) if is_freed else run)
    return after, to_result(task.machine, outcome), counts


def _halt(job: Job, args: tuple[Any, ...], packed: PackedTree) -> Result:
    task = job.task(args, [])
    return to_result(task.machine, task.outcome(packed.unpack(), jnp.array(True)))
