"""An eager sweep shares its starts among hosts, keeps a checkpoint, and gives results so far."""

import contextlib
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdescent.common.interruption import Interrupted
from jaxdescent.problem.precision import delivered, returns_numpy
from jaxdescent.run.devices import stays_spread
from jaxdescent.run.host import follow_sweep
from jaxdescent.run.identity import identify
from jaxdescent.run.job import Job, count_marks, fill_marks
from jaxdescent.run.progress import Bar, progress_bar
from jaxdescent.run.results import check_results_fit, row_of_sweep
from jaxdescent.run.tables import Tables
from jaxdescent.status import Status
from jaxdescent.storage.journal import Journal
from jaxdescent.sweep.sweep import Sweep
from jaxdescent.tracing.sharding import outside_any_mesh, spread_over


def sweep_eagerly(
    engine: Any,
    owner: Any,
    job: Job,
    args: Any,
    rows: list[Any],
    workers: int,
    place: Any,
    checkpoint: Any,
) -> Sweep:
    """Run a sweep with the class `engine`. `place` is a mesh, a device or None."""
    with outside_any_mesh() if isinstance(place, Mesh) else contextlib.nullcontext():
        sweep = _EagerSweep(engine, owner, job, args, rows, place, checkpoint)
        try:
            sweep.run(workers)
        except KeyboardInterrupt:
            if not sweep.tables.has_begun.any():
                raise
            sweep.interrupt()
            raise Interrupted(sweep.results()) from None
        return sweep.results()


class _EagerSweep:
    def __init__(
        self,
        engine: Any,
        owner: Any,
        job: Job,
        args: Any,
        rows: list[Any],
        place: Any,
        checkpoint: Any,
    ) -> None:
        self._engine, self._place = engine(owner, job, args, len(rows[0]), place), place
        self._rows, self._size = [np.asarray(array) for array in rows], len(rows[0])
        self._mesh = place if isinstance(place, Mesh) else None
        self._hosts = (
            sorted({d.process_index for d in self._mesh.devices.flat}) if self._mesh else [0]
        )
        self._host = self._hosts.index(jax.process_index()) if len(self._hosts) > 1 else 0
        check_results_fit(job, args, self._rows, self._size)
        self._new_bar = partial(
            progress_bar, job, len(range(self._host, self._size, len(self._hosts)))
        )
        self._job = job._replace(options=job.options._replace(progress=False))
        self._journal = None
        if checkpoint is not None:
            identity = identify(owner, self._job, args, self._rows)
            self._journal = Journal(checkpoint, identity, self._host, len(self._hosts))
        self.tables = Tables(self._size, self._journal)

    def run(self, threads: int) -> None:
        outer = self._job.outer
        carries = self._add_carries() if outer.has_carry else None
        with contextlib.ExitStack() as exits:
            workers = exits.enter_context(
                self._engine.workers(self._job, self._rows, threads, self.tables)
            )
            if (bar := self._new_bar()) is not None:
                exits.callback(bar.close)
            show = partial(_show, bar)
            if self._journal is not None:
                if not self.tables.arrays:
                    workers.allocate_tables()
                self.tables.load()
                exits.callback(self.tables.save)
            outer.run_eagerly(
                carries, self.tables.is_saved, partial(self._solve, workers, show), show
            )

    def _add_carries(self) -> Any:
        """Make the first carries. They are both inputs and results, which share their arrays."""
        numbers = np.arange(self._size, dtype="int32")
        marked, arrays = self._engine.map_rows(_first_carry, self._job, [*self._rows, numbers])
        self.tables.allocate(marked, arrays)
        for table, array in zip(self.tables.arrays, arrays, strict=True):
            table[...] = array
        self._job = self._job._replace(carry=jax.tree.structure(marked))
        self._rows += self.tables.arrays
        return self._job.carry_in(self._rows)

    def _solve(self, workers: Any, show: Any, is_wanted: np.ndarray) -> None:
        """Solve this host's share of the starts, dealt in turn, and then exchange results."""
        hosts = len(self._hosts)
        places, is_wanted = range(self._host, self._size, hosts), is_wanted[self._host :: hosts]
        if is_wanted.any():
            with workers.running(places, is_wanted, show) as sweep:
                follow_sweep(sweep, self.tables)
        if hosts > 1:
            from jax.experimental.multihost_utils import process_allgather

            self.tables.save()
            mine = np.resize(np.array(places, int), -(-self._size // hosts))
            for table in self.tables.arrays:
                shares = process_allgather(table[mine])[self._hosts]
                table[...] = shares.swapaxes(0, 1).reshape(len(mine) * hosts, *table.shape[1:])[
                    : self._size
                ]
            self.tables.has_begun[:] = True

    def interrupt(self) -> None:
        self._job.outer.interrupt(self._job.carry_in(self._rows))

    def results(self) -> Sweep:
        """Give the results so far. A start that never began is RUNNING, with infinite value."""
        if self._job.outer.has_carry:
            marked, arrays = self._engine.map_rows(_conclude, self._job, self._rows)
        else:
            marked, arrays = self._read_results()
        if self._mesh is None or returns_numpy():
            return fill_marks(marked, delivered(arrays, self._place))
        sharding = spread_over(self._mesh, stays_spread(self._size, self._mesh))
        arrays = [np.asarray(array) for array in arrays]
        return fill_marks(
            marked, [jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in arrays]
        )

    def _read_results(self) -> tuple[Any, list[Any]]:
        marked, arrays, waiting = self.tables.marked, self.tables.arrays, ~self.tables.has_begun
        if waiting.any():
            x_count = count_marks(marked.results.x)
            for table, starts in zip(arrays[:x_count], self._rows, strict=False):
                table[waiting] = starts[waiting]
            host = fill_marks(marked, arrays).results
            host.fun[waiting], host.status[waiting] = np.inf, Status.RUNNING
        return marked, arrays


def _show(bar: Bar | None, count: Any) -> None:
    if bar is not None and count:
        bar.add(count)


def _first_carry(job: Job, args: Any, row: list[Any]) -> Any:
    """Give a start's first carry. The last of `row` is the start's number."""
    return job.first_carry(args, row[:-1], row[-1])


def _conclude(job: Job, args: Any, row: list[Any]) -> Sweep:
    return row_of_sweep(job.machine(args, row)[0], job.outer.outcome(job.carry_in(row)))
