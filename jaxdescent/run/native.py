"""Running a job's native kernels: a sweep on all cores, or one solve in the caller's thread."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxdescent.common.interruption import Interrupted
from jaxdescent.compiler.fingerprint import plain_array
from jaxdescent.compiler.programs import Programs
from jaxdescent.compiler.skeleton import is_array, split
from jaxdescent.native.mapping import Map
from jaxdescent.native.pipeline import Stream, Worker
from jaxdescent.native.program import Unsupported
from jaxdescent.native.scheduler import FINISHED, LEAVE, PAUSED
from jaxdescent.options.options import Options
from jaxdescent.outer.lagrangian import Lagrangian
from jaxdescent.outer.one_solve import OneSolve
from jaxdescent.problem.precision import delivered
from jaxdescent.result import Result
from jaxdescent.run import stages
from jaxdescent.run.choice import choose_width
from jaxdescent.run.job import Job, fill_marks, part_inputs
from jaxdescent.run.kernels import HALT, Kernels
from jaxdescent.run.pacing import SLICE_SECONDS, Pace
from jaxdescent.run.progress import Bar
from jaxdescent.run.results import residuals_at
from jaxdescent.run.tables import SECONDS_BETWEEN_SAVES, Tables
from jaxdescent.watching.callback import wants_stop


class _Run:
    """Some starts on their way through the kernels, and into `tables`."""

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
        outputs = kernels.outputs.fields, [*tables, self.progress]
        self.stream = Stream(kernels.record, kernels.moved, sources, *outputs, places)
        count = min(workers, self.stream.size)
        self.team = [Worker(self.stream, -(-self.stream.size // count)) for _ in range(count)]
        self._connect()

    def take_turn(self) -> int:
        """Run the first worker in this thread, for a slice of time."""
        budget = self._pace.begin()
        if (answer := self.team[0].run(budget)) == PAUSED:
            self._pace.end(budget)
        return answer

    def has_finished(self, answers: list[int]) -> bool:
        """By what each worker's `run` gave. Any stage that they miss is compiled."""
        for stage in set(answers) - {FINISHED, PAUSED}:
            self._kernels.add_late(self._programs, stage)
            self._connect()
        return set(answers) == {FINISHED}

    def report(self) -> None:
        for worker in self.team:
            worker.report()

    def _connect(self) -> None:
        # The stages first: another thread may be adding one, and it adds the links before that.
        kernels = list(self._kernels.stages)
        slots = self._kernels.slots(self._programs) | {HALT.base: self.is_halted}
        for worker in self.team:
            worker.connect(kernels, slots)


def _as_table(rows: np.ndarray) -> np.ndarray:
    return np.require(rows, jax.dtypes.canonicalize_dtype(rows.dtype), ("C", "A"))


def map_rows(programs: Programs, function: Callable[..., Any], rows: Any, width: int) -> Any:
    """`function(settings, args, row)` for each row: its result with marks, and their arrays."""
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
    """How an eager sweep computes. `XlaEngine` is the other way."""

    def __init__(
        self, owner: Any, job: Job, args: Any, size: int, place: Any, is_forced: bool
    ) -> None:
        if job.options.callback is not None:
            raise Unsupported("a sweep with a callback")
        self._owner, self._args, self._is_forced = owner, args, is_forced
        self._width = choose_width(job.start, size, job.lanes)

    def map_rows(self, function: Callable[..., Any], job: Job, rows: Any) -> Any:
        with Programs(self._owner, job, self._args) as programs:
            return map_rows(programs, function, rows, self._width)

    @contextlib.contextmanager
    def workers(self, job: Job, rows: Any, threads: int, tables: Tables) -> Iterator["_Workers"]:
        with Programs(self._owner, job, self._args) as programs:
            kernels = Kernels.of(programs, rows, self._width, self._is_forced)
            yield _Workers(programs, kernels, job, rows, threads, tables)


@dataclasses.dataclass
class _Workers:
    programs: Programs
    kernels: Kernels
    job: Job
    rows: list[np.ndarray]
    threads: int
    tables: Tables

    def lay_tables(self) -> None:
        like = [np.empty((0, *kind.shape), kind.dtype) for kind in self.kernels.outputs.types[:-1]]
        self.tables.allocate(self.kernels.marked(self.programs), like)

    def run(self, places: range, is_wanted: np.ndarray, show: Callable[[int], None]) -> None:
        """Solve the wanted starts. Between slices of time no worker is writing."""
        self.lay_tables()
        chosen = None if is_wanted.all() else np.flatnonzero(is_wanted)
        run = _Run(self.programs, self.kernels, self.rows, self.tables.arrays, chosen, self.threads)
        last = stages.RESTART if stages.has_restarts(self.job) else LEAVE
        shown, saved, is_finished = 0, time.monotonic(), False
        try:
            with ThreadPoolExecutor(len(run.team), "jaxdescent") as threads:
                while not is_finished:
                    is_finished = run.has_finished(_slice(run, threads))
                    show((ended := sum(worker.served(last) for worker in run.team)) - shown)
                    shown = ended
                    if self.tables.has_journal and time.monotonic() - saved > SECONDS_BETWEEN_SAVES:
                        self._note_progress(run)
                        self.tables.save()
                        saved = time.monotonic()
        finally:
            self._note_progress(run)

    def _note_progress(self, run: _Run) -> None:
        run.report()
        places = slice(None) if run.progress.all() else np.flatnonzero(run.progress)
        is_finished = run.progress[places] == stages.ENDED
        self.tables.note_written(places, is_finished | self.job.outer.saves_unfinished)
        run.progress[:] = 0


def _slice(run: _Run, threads: ThreadPoolExecutor) -> list[int]:
    """This thread is the first worker. A third on two cores would leave one idle for a while."""
    tasks = []
    try:
        run.stream.pause(False)
        for worker in run.team[1:]:
            tasks.append(threads.submit(worker.run))
        if (own := run.take_turn()) == FINISHED:
            wait(tasks, SLICE_SECONDS)
    finally:
        run.stream.pause()
        # A second Ctrl-C must not leave them writing to the results.
        while not all(task.done() for task in tasks):
            with contextlib.suppress(KeyboardInterrupt):
                wait(tasks)
    return [own, *(task.result() for task in tasks)]


def solve_natively(
    owner: Any, options: Options, x0: Any, args: Any, shared_with: int, is_forced: bool, device: Any
) -> Result:
    """As a sweep of one start, in the lanes of one that has `shared_with` starts."""
    callback, shows = options.callback, options.progress
    if not all(isinstance(a.dtype, np.dtype) for a in split(x0)[0]):
        raise Unsupported("a PRNG key in x0")
    starts = jax.tree.map(lambda leaf: plain_array(leaf)[None] if is_array(leaf) else leaf, x0)
    start, _, rows = part_inputs(starts, (), None)
    job = Job(options._replace(callback=None, progress=False), start, None, OneSolve())
    if options.is_constrained:
        if callback is not None or shows:
            raise Unsupported("a callback or a progress bar with constraints or l1")
        job, rows = _with_first_stage(owner, job._replace(outer=_LoneLagrangian()), args, rows)
    with Programs(owner, job, args) as programs, contextlib.ExitStack() as exits:
        kernels = Kernels.of(programs, rows, choose_width(start, shared_with, None), is_forced)
        if callback is not None and kernels.may_trip:  # XLA would show it the same steps again.
            raise Unsupported("a callback option with an objective that may call back too")
        tables = [np.zeros((1, *kind.shape), kind.dtype) for kind in kernels.outputs.types[:-1]]
        run = _Run(programs, kernels, rows, tables, None, 1)
        found = fill_marks(kernels.marked(programs), [table[0, ...] for table in tables]).results
        bar = exits.enter_context(contextlib.closing(Bar("it"))) if shows else None

        def result() -> Result:
            run.report()
            arrays, skeleton = split(_with_residuals(programs, options, found))
            return skeleton.fill(delivered([np.array(array) for array in arrays], device))

        try:
            _follow(run, found, result, callback, bar)
        except KeyboardInterrupt:
            if not run.team[0].served(stages.ADVANCE):
                raise
            raise Interrupted(result()) from None
        return result()


class _LoneLagrangian(Lagrangian):
    """With no checkpoint to keep its carry, the kernel gives the result itself."""

    def to_table(self, records: Any, as_results: Callable[[], Any]) -> Any:
        return as_results()


def _with_first_stage(owner: Any, job: Job, args: Any, rows: list[Any]) -> tuple[Job, list[Any]]:
    with Programs(owner, job, args) as programs:
        marked, arrays = map_rows(programs, _first_stage, rows, 1)
    return job._replace(carry=jax.tree.structure(marked)), [*rows, *arrays]


def _first_stage(job: Job, args: Any, row: list[Any]) -> Any:
    return job.outer.first(*job.machine(args, row), jax.numpy.int32(0))


def _follow(run: _Run, found: Result, result: Any, callback: Any, bar: Bar | None) -> None:
    """Run to the end, in slices. `found` holds the outputs that were last stored."""
    (worker,), last_nit, is_finished = run.team, 0, False
    while not (is_finished or run.is_halted):
        # A call of a kernel takes one step at most, and a callback must see each.
        is_finished = run.has_finished([run.take_turn() if callback is None else worker.run(1)])
        if callback is not None or bar is not None:
            run.report()
        if bar is not None:
            bar.show_run(int(found.nit), found.fun, not is_finished)
        if callback is not None and found.nit > last_nit:
            last_nit, is_running = int(found.nit), run.progress[0] == stages.UNDER_WAY
            run.is_halted[...] = wants_stop(callback, result()) and is_running


def _with_residuals(programs: Programs, options: Options, result: Result) -> Result:
    """They are as long as the data, so the machine knows nothing of them."""
    function = options.function.outputs.computation.output
    if function.fill([0] * len(function.leaves)).terms is None:
        return result
    marked, arrays = map_rows(programs, _residuals, [a[None] for a in split(result.x)[0]], 1)
    return dataclasses.replace(result, residuals=fill_marks(marked, [a[0] for a in arrays]))


def _residuals(job: Job, args: Any, row: list[Any]) -> Any:
    return residuals_at(*job.machine(args, row))
