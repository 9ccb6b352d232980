"""Starts stream through the lanes of workers: one for each core, or for each device of a mesh.

Worker w of W takes starts w, w + W, w + 2W and so on, so timing cannot move a start to
another lane, where it might round differently. The lanes live on from one block of
starts to the next, so a slow start holds up one lane and not a block.
"""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdescent.run.host import SlicedSweep, wait_for_workers
from jaxdescent.run.job import Job, part_inputs
from jaxdescent.run.tables import Tables, aligned_zeros
from jaxdescent.run.xla.blocks import BlockReport, Setup, idle_pool, run_block
from jaxdescent.run.xla.lanes import Pool
from jaxdescent.run.xla.pacing import SLICE_SECONDS, Pace
from jaxdescent.run.xla.sizing import block_size, rough_size
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.settings import with_callers_settings
from jaxdescent.tracing.sharding import spread_over
from jaxdescent.tracing.skeleton import split

_LONGEST_DRAIN = 1024
"""After this many passes, a nearly empty pool justifies compiling for a single lane."""


class XlaEngine:
    """An eager sweep runs on XLA, on a device or a mesh, unless `NativeEngine` takes it."""

    def __init__(self, owner: Any, job: Job, args: Any, size: int, place: Any) -> None:
        self._owner, self._args, self._size = owner, args, size
        self._mesh = place if isinstance(place, Mesh) else None

    def map_rows(self, function: Callable[..., Any], job: Job, rows: Any) -> Any:
        """Apply `function(job, args, row)` to each row. Give its marked result, and arrays."""
        with Programs(self._owner, job, self._args) as programs:
            marked, _, arrays = part_inputs(programs.run(_mapped, rows, each=function), (), None)
        return marked, arrays

    @contextlib.contextmanager
    def workers(self, job: Job, rows: Any, threads: int, tables: Tables) -> Iterator["Workers"]:
        mesh = self._mesh and Mesh(np.array(self._mesh.local_devices), ("jaxdescent_workers",))
        share = self._size if self._mesh is None else -(-self._size // self._mesh.size)
        setup = Setup(job, rough_size(job.outer.sized_for(share, self._size)), mesh)
        with Programs(self._owner, setup, self._args) as programs:
            programs.move_to_device(mesh)
            yield Workers(programs, setup, rows, threads, tables)


def _mapped(job: Job, args: Any, rows: list[Any], each: Callable[..., Any]) -> Any:
    arrays, skeleton = jax.vmap(lambda row: split(each(job, args, row)))(rows)
    return skeleton.fill(arrays)


class _Worker:
    def __init__(self, queue: deque[range], carried: np.ndarray, is_shared: bool = False) -> None:
        self.queue, self.is_shared = queue, is_shared
        self.carried = carried
        """Each lane has the number of the start that it is running, or -1 if it is idle."""

    @property
    def busy(self) -> np.ndarray:
        return np.nonzero(self.carried >= 0)[0]

    @property
    def drains(self) -> bool:
        """If true, the worker's runs are to end before it takes more starts."""
        return self.is_shared or not self.queue

    def take(self) -> range:
        # While it is busy, it leaves a shared queue to the other workers.
        if not (self.is_shared and len(self.busy)):
            with contextlib.suppress(IndexError):
                return self.queue.popleft()
        return range(0)


class Workers:
    """A sweep's workers solve its starts, and write their results into `tables`.

    A thread drives a group: one worker, or on a mesh all of them in one program.
    """

    def __init__(
        self,
        programs: Programs,
        setup: Setup,
        rows: list[np.ndarray],
        workers: int,
        tables: Tables,
    ) -> None:
        self._programs, self._mesh = programs, setup.mesh
        self._show: Callable[[int], None] = lambda count: None
        self._rows, self._tables = rows, tables
        self._group_size = 1 if setup.mesh is None else setup.mesh.size
        self._thread_count = min(workers, len(rows[0])) if setup.mesh is None else 1
        self._block = block_size(setup.job, rows, self._thread_count * self._group_size)
        self._usual_transition = None if setup.job.options.limits.has_default_test else "advance"
        self._outer = setup.job.outer
        self._places: np.ndarray | None = None
        self._stop = threading.Event()
        self._is_strict = setup.mesh is not None or tables.has_journal
        """If true, a slow run must stay in its pool: a lane of its own would round otherwise."""

    def allocate_tables(self) -> None:
        """Allocate by a slice with no starts, which shows the types of the results."""
        pool = self._idle_pool()
        group = [_Worker(deque(), np.full(pool.lanes, -1)) for _ in range(self._group_size)]
        self._run_slice(pool, group, [range(0)] * len(group))

    @contextlib.contextmanager
    def running(
        self, places: range, is_wanted: np.ndarray, show: Callable[[int], None]
    ) -> Iterator[SlicedSweep]:
        """Solve the wanted starts at `places`. After Ctrl-C or an error, slices finish."""
        self._stop.clear()
        self._show = show
        pools = [self._idle_pool() for _ in range(self._thread_count)]
        self._places, size, lanes = None, len(self._rows[0]), pools[0].lanes
        if np.count_nonzero(is_wanted) < size:
            wave = self._outer.wave(lanes)
            waves = np.logical_or.reduceat(is_wanted, np.arange(0, len(places), wave))
            chosen = np.flatnonzero(np.repeat(waves, wave)[: len(places)])
            self._places, size = places.start + places.step * chosen, len(chosen)
        workers = self._share_out(size, lanes)
        work, tasks = with_callers_settings(self._work), list[Any]()

        def advance() -> bool:
            # The timeout also lets Ctrl-C through on Windows.
            ended, busy = wait(tasks, SLICE_SECONDS, FIRST_EXCEPTION)
            return bool(busy) and not any(task.exception() for task in ended)

        with ThreadPoolExecutor(self._thread_count, "jaxdescent") as threads:
            try:
                for i, pool in enumerate(pools):
                    tasks.append(threads.submit(work, pool, workers[i :: self._thread_count]))
                yield SlicedSweep(advance)
            finally:
                self._stop.set()
                wait_for_workers(tasks)
        for task in tasks:
            task.result()

    def _idle_pool(self) -> Pool:
        return self._programs.run(
            idle_pool, self._for_group([self._padded(range(0))] * self._group_size)
        )

    def _share_out(self, size: int, lanes: int) -> list[_Worker]:
        count, is_shared = self._thread_count * self._group_size, self._outer.wave(lanes) == lanes
        if is_shared:
            self._block = max(self._block, lanes)
            # A slow start would hold up its worker's whole share, so they all use one queue.
            waves = math.ceil(size / count / lanes / 8)
            queues = [_blocks(range(size), min(self._block, lanes * max(waves, 1)))] * count
        else:
            queues = [_blocks(range(w, size, count), self._block) for w in range(count)]
        return [_Worker(queue, np.full(lanes, -1), is_shared) for queue in queues]

    def _work(self, pool: Pool, group: list[_Worker]) -> None:
        drained, may_split = 0, not (self._is_strict or group[0].is_shared)
        while not self._stop.is_set():
            blocks = [worker.take() for worker in group]
            if not any(blocks):
                busy = sum(len(worker.busy) for worker in group)
                if not busy:
                    return
                if may_split and drained >= _LONGEST_DRAIN and busy <= min(4, pool.lanes // 8):
                    return self._finish_one_by_one(pool, group[0])
            # A slice ends at each multiple of `_LONGEST_DRAIN`, so no timing decides the above.
            drain = _LONGEST_DRAIN - drained % _LONGEST_DRAIN if pool.lanes > 1 else 2**30
            pool, passes = self._run_slice(pool, group, blocks, drain)
            drained += passes

    def _finish_one_by_one(self, pool: Pool, worker: _Worker) -> None:
        pool = jax.device_get(pool)
        for lane in (slice(i, i + 1) for i in worker.busy):
            alone = jax.tree.map(lambda a, lane=lane: np.array(a[..., lane] if a.ndim else a), pool)
            self._work(jax.device_put(alone), [_Worker(deque(), worker.carried[lane])])

    def _run_slice(
        self,
        pool: Pool,
        group: list[_Worker],
        blocks: list[range],
        drain: int = 2**30,
        only: str | None = None,
    ) -> tuple[Pool, int]:
        """Make one compiled call, in which each worker takes its block. After its last block it
        drains its pool for `drain` passes at most. Also give how many such passes it made.
        """
        pace, only = Pace(self._programs.notes, pool.lanes), only or self._usual_transition
        budget = pace.begin()
        inputs = [
            (self._padded(starts), np.array([len(starts), worker.drains * drain, budget], np.int32))
            for worker, starts in zip(group, blocks, strict=True)
        ]
        pool, marked, *arrays = self._programs.run(
            run_block, pool, *self._for_group(inputs), donate=True, only=only
        )
        tables, vectors = jax.tree.map(lambda a: np.asarray(a)[... if self._mesh else None], arrays)
        reports = list(map(BlockReport.read, vectors))
        if only != "review":
            pace.end(max(report.passes for report in reports))
        self._tables.allocate(marked, [table[0] for table in tables])
        for i, (worker, starts) in enumerate(zip(group, blocks, strict=True)):
            self._store(worker, starts, [table[i] for table in tables], reports[i])
        if only == "advance" and any(report.is_review_due for report in reports):
            pool, _ = self._run_slice(pool, group, [range(0)] * len(group), only="review")
        return pool, max(report.drained for report in reports)

    def _store(
        self, worker: _Worker, starts: range, tables: list[np.ndarray], report: BlockReport
    ) -> None:
        taken, slots, lanes = report.taken, report.slots, worker.busy
        is_done = np.ones(self._block + len(slots), bool)
        is_done[slots[slots >= 0]] = self._outer.has_carry
        self._tables.write(
            self._where(starts[:taken]), [t[:taken] for t in tables], is_done[:taken]
        )
        if len(lanes) and (report.passes or report.ended):  # An idle call has written nothing.
            rows = self._block + lanes
            self._tables.write(
                self._where(worker.carried[lanes]), [t[rows] for t in tables], is_done[rows]
            )
        from_block = starts.start + slots * starts.step
        worker.carried = np.where(
            slots < 0, -1, np.where(slots < self._block, from_block, worker.carried)
        )
        if taken < len(starts):
            worker.queue.appendleft(starts[taken:])
        self._show(report.ended)

    def _where(self, starts: Any) -> Any:
        index = slice(starts.start, starts.stop, starts.step) if type(starts) is range else starts
        return index if self._places is None else self._places[index]

    def _padded(self, starts: range) -> list[np.ndarray]:
        """Pad the rows of `starts` to a block. Idle lanes hold its first row, a real start."""
        block = [aligned_zeros((self._block, *rows.shape[1:]), rows.dtype) for rows in self._rows]
        for padded, rows in zip(block, self._rows, strict=True):
            padded[: len(starts) or 1] = rows[self._where(starts) if starts else 0]
        return block

    def _for_group(self, each: list[Any]) -> Any:
        if self._mesh is None:
            return each[0]
        return jax.device_put(jax.tree.map(lambda *a: np.stack(a), *each), spread_over(self._mesh))


def _blocks(starts: range, size: int) -> deque[range]:
    return deque(starts[first : first + size] for first in range(0, len(starts), size))
