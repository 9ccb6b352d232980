"""As a rule the machine is compiled once per method, size and dtype, apart from the objective."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.linear.kkt import Dense
from jaxdescent.native.image import Image
from jaxdescent.native.kernel import Kernel, Port, check
from jaxdescent.native.program import Unsupported
from jaxdescent.native.reading import read, stored_array
from jaxdescent.native.records import NEXT_STAGE, STAGING, Field, Record, lay_out, ports_of
from jaxdescent.native.scheduler import ENTER, LEAVE, STAGES, scheduler
from jaxdescent.run.job import Job, count_marks, is_mark
from jaxdescent.run.native import stages
from jaxdescent.run.native.choice import TooWide, check_memory, check_state, check_work
from jaxdescent.run.native.linking import ObjectiveKernels, linked
from jaxdescent.run.native.sources import Source
from jaxdescent.run.native.stages import ADVANCE, RESTART, REVIEW
from jaxdescent.run.task import Run
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.skeleton import Skeleton, split

_LARGEST_DENSE_KKT = 512
"""For a dense KKT factor of more variables, LAPACK's speed repays the wait for XLA."""
HALT = Port("halt", is_varying=False)
"""This input says whether a callback has stopped the run."""


class _Exit(NamedTuple):
    """The last stage stores a start's results, which have these types and lie in these fields."""

    kernel: Kernel
    types: list[Any]
    fields: list[Field]
    marked: Skeleton
    """The results have marks for their arrays, and are in a form that can be cached."""


class _Machine(NamedTuple):
    """The first stage settles the types for all the others. It holds nothing of the job."""

    run: Run
    ports: list[Port]
    enter: Kernel

    @classmethod
    def of(cls, source: Source) -> "_Machine":
        block, (_, run) = source.trace(partial(_transition, ENTER), None)
        if not source.is_forced:
            check_state(jax.tree.leaves(run.state), source.width)
        ports = ports_of(Record(source.width, (), jax.tree.leaves(run)).state)
        return cls(run, ports, Kernel(block, source.ports(), [NEXT_STAGE, *ports], source.width))

    def kernel(self, source: Source, stage: int, has_exact_hessian: bool) -> Kernel:
        def transition(job: Job, *rest: Any) -> Any:
            if not has_exact_hessian:
                job = _with_function(job, job.options.function.without_exact_hessian())
            return _transition(stage, job, *rest)

        block = source.trace(transition, self.run)[0]
        return Kernel(block, source.ports(*self.ports), [NEXT_STAGE, *self.ports], source.width)

    def exit(self, source: Source, keep: stages.Keep) -> _Exit:
        marks = []

        def arrays(job: Job, args: Any, row: list[Any], *rest: Any) -> Any:
            marked, arrays = stages.leave(keep, job.task(args, row), *rest)
            marks.append(source.programs.without_given(split(marked)[1]))
            return arrays

        block, types = source.trace(arrays, self.run, np.False_)
        fields, inputs = lay_out(types, source.width)[0], source.ports(*self.ports, HALT)
        kernel = Kernel(block, inputs, ports_of(fields, STAGING), source.width)
        return _Exit(kernel, types, fields, marks[0])


def _transition(stage: int, job: Job, args: Any, row: list[Any], run: Any) -> tuple[Any, Run]:
    run = stages.TRANSITIONS[stage](task := job.task(args, row), run)
    return stages.next_stage(task, run), run


def _with_function(job: Job, function: Any) -> Job:
    return job._replace(options=job.options._replace(function=function))


def _without_functions(job: Job) -> Job:
    constraints = job.options.constraints and job.options.constraints._replace(values=None)
    return job._replace(options=job.options._replace(function=None, constraints=constraints))


class Kernels:
    """A job's `programs` cache all of its kernels together, and are passed to each method.

    If it `is_linked` the machine is compiled without the objective, and shared with other jobs.
    """

    def __init__(
        self, programs: Programs, whole: Source, keep: stages.Keep, is_linked: bool
    ) -> None:
        job, rows, width = whole.job, whole.rows, whole.width
        # The rows that the machine reads come first, so that they lie alike for every objective.
        end, carried = count_marks(job), range(len(rows) - job.carry.num_leaves, len(rows))
        numbers = iter(np.arange(end))
        numbered = jax.tree.map(lambda leaf: next(numbers) if is_mark(leaf) else None, job)
        self._machines_rows = [*map(int, jax.tree.leaves(_without_functions(numbered))), *carried]
        self.order = list(dict.fromkeys([*self._machines_rows, *range(len(rows))]))
        ordered = [rows[number] for number in self.order]
        fields = dict(zip(self.order, Record(width, ordered).rows, strict=True))
        ports = ports_of([fields[number] for number in range(len(rows))])
        self._whole = whole._replace(programs=None, row_ports=ports)  # type: ignore[arg-type]
        first = count_marks(job.options)
        self._entry_rows = {*range(first, first + count_marks(job.start)), *carried}
        self._is_linked, self._types = is_linked, list(map(jax.typeof, programs.arrays))

        scheduler(width)
        with self._source_of_machine(programs) as source:
            key = _Machine, width, source.is_forced, *source.rows
            self._machine = machine = source.programs.keep(key, partial(_Machine.of, source))
            last = source.programs.keep((machine.enter, keep), partial(machine.exit, source, keep))
            self.exit = last._replace(
                marked=programs.without_given(source.programs.with_given(last.marked))
            )
            self.places = {name: place for place, name in enumerate(whole.shared.names)}
            """Each slot's name maps to the index of its array among the job's shared arrays."""
            self.places |= zip(source.shared.names, self._machines_arrays(programs), strict=False)
        self._record = Record(width, ordered, jax.tree.leaves(machine.run))
        self._objective = ObjectiveKernels(machine.run.state.point.x)
        self._stages: list[Kernel | None] = [None] * STAGES
        for stage, kernel in ((ENTER, machine.enter), (LEAVE, last.kernel)):
            self._install(programs, stage, kernel)
        # With `gtol` few runs need a review, so that waits until one does.
        needs_review = job.options.limits.has_default_test or job.options.kkt is not None
        wanted = {REVIEW: needs_review, RESTART: job.outer.has_carry}
        # LLVM is slowest on the review, and compiles it while the pass is traced.
        for stage in (*filter(wanted.get, wanted), ADVANCE):
            self._add(programs, stage)
        if not whole.is_forced:
            check_memory(self._record, self._after_entry())
        self.image = self._image()

    @classmethod
    def of(
        cls, programs: Programs, row: Sequence[Any], width: int, is_forced: bool, keep: stages.Keep
    ) -> "Kernels":
        """Give the kernels for a start whose own arrays have the types `row`. Cache refusals."""

        def build() -> Any:
            whole = Source(programs, "job", row, [], width, is_forced)
            try:
                _check_functions(whole.job.options, is_forced)
                # A penalty is part of what the machine evaluates, so it cannot be linked. Nor can
                # an objective that a method differentiates, for which JAX raises this error.
                with contextlib.suppress(NotImplementedError):
                    if whole.job.options.kkt or not whole.job.options.is_constrained:
                        return cls(programs, whole, keep, is_linked=True)
                return cls(programs, whole, keep, is_linked=False)
            except TooWide:
                return cls.of(programs, row, 1, is_forced, keep)
            except Unsupported as refusal:
                return str(refusal)

        found = programs.keep((cls, width, is_forced, keep, *row), build)
        if isinstance(found, str):
            raise Unsupported(found)
        return found

    def image_with(self, programs: Programs, stage: int) -> Image:
        """Compile a stage that was left out. It is too late to hand a waiting run to XLA."""

        def add() -> None:
            if self._stages[stage] is None:
                self._add(programs, stage, is_late=True)
                self.image = self._image()

        programs.keep((self, stage), add)
        return self.image

    def slots(self, programs: Programs, image: Image) -> dict[Any, np.ndarray]:
        places = ((name, self.places[name]) for name in image.slots if name != HALT.base)
        return {name: stored_array(programs.arrays[n], self._types[n].dtype) for name, n in places}

    def marked(self, programs: Programs) -> Any:
        return programs.with_given(self.exit.marked).fill(())

    def _image(self) -> Image:
        # Of the start, a review reads no more than a pass does: the values that are held.
        in_use = {port for kernel in self._after_entry() for port in kernel.reads}
        ports = self._whole.row_ports
        is_moved = (n not in self._entry_rows or ports[n] in in_use for n in self.order)
        moved = self._record.moved([place for place, flag in enumerate(is_moved) if flag])
        return Image(self._record, moved, self.exit.fields, self._stages, self._objective.kernels)

    def _after_entry(self) -> list[Kernel]:
        return [*filter(None, self._stages[ENTER + 1 :]), *self._objective.kernels.values()]

    def _source(self, programs: Programs, **changes: Any) -> Source:
        return self._whole._replace(programs=programs, **changes)

    def _add(self, programs: Programs, stage: int, is_late: bool = False) -> None:
        is_exact = True
        if (
            stage == REVIEW
            and self._is_linked
            and programs.inputs(programs.arrays)[0].options.kkt is None
        ):
            whole = self._source(programs, is_forced=True) if is_late else self._source(programs)
            try:
                is_exact = self._objective.add(whole, "exact_hessian")
            except Unsupported:
                if not is_late:
                    raise
                is_exact = False  # Differences of gradients will serve.
        with self._source_of_machine(programs) as source:
            build = partial(self._machine.kernel, source, stage, is_exact)
            kernel = source.programs.keep((self._machine.enter, stage, is_exact), build)
        self._install(programs, stage, kernel)

    def _install(self, programs: Programs, stage: int, kernel: Kernel) -> None:
        for name in sorted(kernel.links):
            self._objective.add(self._source(programs), name)
        self._stages[stage] = kernel

    @contextlib.contextmanager
    def _source_of_machine(self, programs: Programs) -> Iterator[Source]:
        whole = self._source(programs)
        if not self._is_linked:
            yield whole
            return
        rows, ports = (
            [each[n] for n in self._machines_rows] for each in (whole.rows, whole.row_ports)
        )
        job = linked(whole.job)
        with Programs(None, job) as bare:
            yield whole._replace(programs=bare, name="machine", rows=rows, row_ports=ports)

    def _machines_arrays(self, programs: Programs) -> list[int]:
        """Give the indices of a linked machine's arrays among the job's."""
        job = programs.inputs(list(np.arange(len(programs.arrays))))[0]
        return split(_without_functions(job))[0] if self._is_linked else []


def _check_functions(options: Any, is_forced: bool) -> None:
    """Refuse the user's functions early, from their first traces, which takes no time."""
    if (
        isinstance(options.kkt, Dense)
        and options.kkt.variables > _LARGEST_DENSE_KKT
        and not is_forced
    ):
        raise Unsupported
    constraints = [options.constraints.values] if options.constraints else []
    for traced in (options.function.outputs, *constraints):
        check(block := read(traced.computation.jaxpr))
        if not is_forced:
            check_work(block)
