"""An eager call runs native kernels: a sweep on all cores, and one solve in the caller's thread."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdescent.native.image import Image
from jaxdescent.native.mapping import Map
from jaxdescent.native.program import Unsupported
from jaxdescent.native.scheduler import FINISHED, LEAVE, PAUSED
from jaxdescent.native.workers import WorkerPool
from jaxdescent.problem.precision import delivered
from jaxdescent.result import Result
from jaxdescent.run.host import SlicedSweep, wait_for_workers
from jaxdescent.run.job import Job, fill_marks
from jaxdescent.run.native import stages
from jaxdescent.run.native.choice import choose_width
from jaxdescent.run.native.kernels import HALT, Kernels
from jaxdescent.run.results import residuals_at
from jaxdescent.run.tables import Tables
from jaxdescent.run.xla.pacing import SLICE_SECONDS, Pace
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.sharding import row_type
from jaxdescent.tracing.skeleton import split


class _Execution:
    """A pool of workers takes the starts at `places` through the kernels, and into `tables`."""

    def __init__(
        self,
        programs: Programs,
        kernels: Kernels,
        rows: Any,
        tables: Any,
        places: Any,
        workers: int,
    ) -> None:
        self._programs, self._kernels, self._pace = programs, kernels, Pace(programs.notes, kernels)
        self.is_halted, self.progress = np.zeros((), bool), np.zeros(len(rows[0]), np.uint8)
        sources = [_as_table(rows[number]) for number in kernels.order]
        self.pool = WorkerPool(sources, [*tables, self.progress], places, workers)
        self._connect(kernels.image)

    def take_turn(self) -> int:
        """Run the first worker in this thread, for a slice of time."""
        budget = self._pace.begin()
        if (answer := self.pool.workers[0].run(budget)) == PAUSED:
            self._pace.end(budget)
        return answer

    def has_finished(self, answers: list[int]) -> bool:
        """Say whether all workers' `answers` are FINISHED. Compile any stage that they miss."""
        for stage in set(answers) - {FINISHED, PAUSED}:
            self._connect(self._kernels.image_with(self._programs, stage))
        return set(answers) == {FINISHED}

    def _connect(self, image: Image) -> None:
        slots = self._kernels.slots(self._programs, image)
        self.pool.connect(image, slots | {HALT.base: self.is_halted})


def _row_types(rows: Sequence[Any]) -> list[Any]:
    return [_row_type(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in rows]


@functools.lru_cache(maxsize=256)
def _row_type(shape: tuple[int, ...], dtype: Any) -> Any:
    """Give a row's type as a traced call would. It is cached, since it is slow to make."""
    return row_type(jax.ShapeDtypeStruct((1, *shape), dtype))


def _as_table(rows: np.ndarray) -> np.ndarray:
    return np.require(rows, jax.dtypes.canonicalize_dtype(rows.dtype), ("C", "A"))


def map_rows(programs: Programs, function: Callable[..., Any], rows: Any, width: int) -> Any:
    """Apply `function(settings, args, row)` to each row. Give its marked result, and the arrays."""
    rows = [_as_table(np.asarray(table)) for table in rows]
    types = [jax.ShapeDtypeStruct(table.shape[1:], table.dtype) for table in rows]

    def build() -> Any:
        marks = []

        def flat(arrays: list[Any], row: list[Any]) -> Any:
            marked, results = stages.marked_row(function(*programs.inputs(arrays), row))
            marks.append(programs.without_given(split(marked)[1]))
            return results

        jaxpr = jax.make_jaxpr(flat)(programs.arrays, types)
        return Map(jaxpr, len(programs.arrays), width), marks[0]

    program, marked = programs.keep((Map, function, width, *types), build)
    return programs.with_given(marked).fill(()), program(programs.arrays, rows)


class NativeEngine:
    """An eager sweep runs on native kernels through this class, and on XLA through `XlaEngine`."""

    def __init__(
        self, owner: Any, job: Job, args: Any, size: int, place: Any, is_forced: bool
    ) -> None:
        if job.options.callback is not None:
            raise Unsupported("a sweep with a callback")
        self._owner, self._args, self._is_forced = owner, args, is_forced
        self._width = choose_width(job, size)

    def map_rows(self, function: Callable[..., Any], job: Job, rows: Any) -> Any:
        with Programs(self._owner, job, self._args) as programs:
            return map_rows(programs, function, rows, self._width)

    @contextlib.contextmanager
    def workers(self, job: Job, rows: Any, threads: int, tables: Tables) -> Iterator["_Workers"]:
        with Programs(self._owner, job, self._args) as programs:
            keep = stages.record if job.outer.has_carry else stages.results
            kernels = Kernels.of(programs, _row_types(rows), self._width, self._is_forced, keep)
            yield _Workers(programs, kernels, job, rows, threads, tables)


@dataclasses.dataclass
class _Workers:
    programs: Programs
    kernels: Kernels
    job: Job
    rows: list[np.ndarray]
    threads: int
    tables: Tables

    def allocate_tables(self) -> None:
        like = [np.empty((0, *kind.shape), kind.dtype) for kind in self.kernels.exit.types[:-1]]
        self.tables.allocate(self.kernels.marked(self.programs), like)

    @contextlib.contextmanager
    def running(
        self, places: range, is_wanted: np.ndarray, show: Callable[[int], None]
    ) -> Iterator[SlicedSweep]:
        """Solve the wanted starts. Between slices of time no worker is writing."""
        self.allocate_tables()
        chosen = None if is_wanted.all() else np.flatnonzero(is_wanted)
        run = _Execution(
            self.programs, self.kernels, self.rows, self.tables.arrays, chosen, self.threads
        )
        last = stages.RESTART if self.job.outer.has_carry else LEAVE

        def advance(threads: ThreadPoolExecutor) -> bool:
            ended = run.pool.served(last)
            is_finished = run.has_finished(_slice(run, threads))
            show(run.pool.served(last) - ended)
            return not is_finished

        with ThreadPoolExecutor(len(run.pool.workers), "jaxdescent") as threads:
            yield SlicedSweep(partial(advance, threads), partial(self._note_progress, run))

    def _note_progress(self, run: _Execution) -> None:
        run.pool.report()
        places = slice(None) if run.progress.all() else np.flatnonzero(run.progress)
        is_finished = run.progress[places] == stages.ENDED
        self.tables.note_written(places, is_finished | self.job.outer.has_carry)
        run.progress[:] = 0


def _slice(run: _Execution, threads: ThreadPoolExecutor) -> list[int]:
    """Run a slice, with this thread as first worker. If it only waited it would take up a core."""
    tasks = []
    try:
        run.pool.pause(False)
        for worker in run.pool.workers[1:]:
            tasks.append(threads.submit(worker.run))
        if (own := run.take_turn()) == FINISHED:
            wait(tasks, SLICE_SECONDS)
    finally:
        run.pool.pause()
        wait_for_workers(tasks)
    return [own, *(task.result() for task in tasks)]


class NativeSolve:
    """This `SlicedSolve` runs the one start in `rows`, in code that is `width` lanes wide."""

    def __init__(
        self, programs: Programs, rows: list[Any], width: int, is_forced: bool, device: Any
    ) -> None:
        kernels = Kernels.of(programs, _row_types(rows), width, is_forced, stages.results)
        tables = [np.zeros((1, *kind.shape), kind.dtype) for kind in kernels.exit.types[:-1]]
        self._programs, self._device, self._may_abort = programs, device, kernels.image.may_abort
        self._run = _Execution(programs, kernels, rows, tables, None, 1)
        self._found = fill_marks(kernels.marked(programs), [t[0, ...] for t in tables]).results
        """Its arrays are views, so they show the outputs that were last stored."""

    @property
    def has_begun(self) -> bool:
        return self._run.pool.served(stages.ADVANCE) > 0

    def advance(self, is_stepwise: bool) -> bool:
        run = self._run
        if not is_stepwise:
            return not run.has_finished([run.take_turn()])
        if self._may_abort:  # XLA would show the callback the same steps again.
            raise Unsupported("a callback option with an objective that may call back too")
        # A call of a kernel takes one step at most. A solve that has ended is taken in at once.
        while not run.has_finished([run.pool.workers[0].run(1)]):
            run.pool.report()
            if run.progress[0] == stages.UNDER_WAY:
                return True
        return False

    def steps(self) -> int:
        self._run.pool.report()
        return int(self._found.nit)

    def result(self, is_halted: bool = False) -> Result:
        self._run.is_halted[...] = is_halted
        self._run.pool.report()
        arrays, skeleton = split(_with_residuals(self._programs, self._found))
        return skeleton.fill(delivered([np.array(array) for array in arrays], self._device))


def _with_residuals(programs: Programs, result: Result) -> Result:
    """Add the residuals. They are as long as the data, so the machine does not carry them."""
    function = programs.inputs(programs.arrays)[0].options.function.outputs.computation.output
    if function.fill([0] * len(function.leaves)).terms is None:
        return result
    marked, arrays = map_rows(programs, _residuals, [a[None] for a in split(result.x)[0]], 1)
    return dataclasses.replace(result, residuals=fill_marks(marked, [a[0] for a in arrays]))


def _residuals(job: Job, args: Any, row: list[Any]) -> Any:
    return residuals_at(*job.machine(args, row))
