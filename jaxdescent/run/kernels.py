"""Compiling a job natively: the machine once for its method, size and dtype, and the objective."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.compiler.programs import Programs
from jaxdescent.compiler.skeleton import Skeleton, split
from jaxdescent.native.kernel import Kernel, Port, check
from jaxdescent.native.pipeline import STAGING, WISH, Field, Record, lay_out, ports_of
from jaxdescent.native.program import Block, Unsupported
from jaxdescent.native.reading import read
from jaxdescent.native.scheduler import ENTER, LEAVE, STAGES, scheduler
from jaxdescent.run import stages
from jaxdescent.run.choice import check_memory, check_state, check_work
from jaxdescent.run.job import Job, is_mark
from jaxdescent.run.linking import LinkedFunction, ObjectiveKernels
from jaxdescent.run.sources import Source
from jaxdescent.run.stages import ADVANCE, RESTART, REVIEW

HALT = Port("halt", is_varying=False)
"""Whether a callback has stopped the run."""


class Outputs(NamedTuple):
    """Of the last stage."""

    types: list[Any]
    fields: list[Field]
    marked: Skeleton
    """The results, with marks for their arrays, and fit for the cache."""


class _Machine(NamedTuple):
    """The first and the last stage, which settle the types. It holds nothing of the job."""

    state: Any
    state_ports: list[Port]
    enter: Kernel
    leave: Kernel
    outputs: Outputs

    @classmethod
    def of(cls, source: Source) -> "_Machine":
        block, (_, _, state) = source.trace(stages.TRANSITIONS[ENTER], None)
        if not source.is_forced:
            check_state(jax.tree.leaves(state), source.width)
        ports = ports_of(Record(source.width, (), jax.tree.leaves(state)).state)
        enter, marks = _transition(source, block, [], ports), []

        def arrays(*inputs: Any) -> Any:
            marked, arrays = stages.leave(*inputs)
            marks.append(source.programs.without_given(split(marked)[1]))
            return arrays

        block, types = source.trace(arrays, state, np.False_)
        fields = lay_out(types, source.width)[0]
        leave = Kernel(block, source.ports(*ports, HALT), ports_of(fields, STAGING), source.width)
        return cls(state, ports, enter, leave, Outputs(types, fields, marks[0]))

    def kernel(self, source: Source, stage: int, has_exact_hessian: bool) -> Kernel:
        def transition(job: Job, *rest: Any) -> Any:
            if not has_exact_hessian:
                job = _with_function(job, job.options.function.without_exact_hessian())
            return stages.TRANSITIONS[stage](job, *rest)

        block = source.trace(transition, self.state)[0]
        return _transition(source, block, self.state_ports, self.state_ports)


def _transition(source: Source, block: Block, before: list[Port], after: list[Port]) -> Kernel:
    return Kernel(block, source.ports(*before), [WISH, *source.row_ports, *after], source.width)


def _with_function(job: Job, function: Any) -> Job:
    return job._replace(options=job.options._replace(function=function))


class Kernels:
    """All that one job runs. It is kept by the job's `programs`, which each method is given.

    If it `is_linked` the machine is compiled without the objective, and shared with other jobs.
    """

    def __init__(
        self, programs: Programs, rows: Sequence[Any], width: int, is_forced: bool, is_linked: bool
    ) -> None:
        job = programs.inputs(programs.arrays)[0]
        # The machine reads the start and the carry, so they come before the rows of `args`.
        own, end = sum(map(is_mark, jax.tree.leaves(job.start))), len(rows) - job.carry.num_leaves
        self._machines_rows = [*range(own), *range(end, len(rows))]
        self.order = [*self._machines_rows, *range(own, end)]
        ordered = [rows[number] for number in self.order]
        fields = dict(zip(self.order, Record(width, ordered).rows, strict=True))
        ports = ports_of([fields[number] for number in range(len(rows))])
        self._source = partial(
            Source, name="job", rows=rows, row_ports=ports, width=width, is_forced=is_forced
        )
        self._shared, self._types = (
            self._source(programs).shared,
            list(map(jax.typeof, programs.arrays)),
        )
        self._is_linked = is_linked

        scheduler(width)
        with self._source_of_machine(programs) as source:
            key = _Machine, width, is_forced, *source.rows
            self._machine = source.programs.keep(key, partial(_Machine.of, source))
            marked = source.programs.with_given(self._machine.outputs.marked)
            self._machines_slots = dict(
                zip(source.shared.names, self._machines_arrays(programs), strict=False)
            )
        self.outputs = self._machine.outputs._replace(marked=programs.without_given(marked))
        self.record = Record(width, ordered, jax.tree.leaves(self._machine.state))
        self._objective = ObjectiveKernels(self._machine.state.point.x)
        self.stages: list[Kernel | None] = [None] * STAGES
        for stage, kernel in ((ENTER, self._machine.enter), (LEAVE, self._machine.leave)):
            self._install(programs, stage, kernel)
        # With `gtol` few runs need a review, so that waits until one does.
        wanted = {REVIEW: job.options.limits.has_default_test, RESTART: stages.has_restarts(job)}
        # LLVM is slowest on the review, and compiles it while the pass is traced.
        for stage in (*filter(wanted.get, wanted), ADVANCE):
            self._add(programs, stage)

        # Of the start, a review reads no more than a pass does: the values that are held.
        later = [*filter(None, self.stages[ENTER + 1 :]), *self._objective.kernels.values()]
        read = {port for kernel in later for port in kernel.reads}
        kept = [place for place, n in enumerate(self.order) if n >= own or ports[n] in read]
        self.moved = self.record.moved(kept)
        self.may_trip = any(kernel.may_trip for kernel in (self._machine.enter, *later))
        if not is_forced:
            check_memory(self.record, later)

    @classmethod
    def of(cls, programs: Programs, rows: Sequence[Any], width: int, is_forced: bool) -> "Kernels":
        """`rows` have a leading axis. A refusal is kept too, so that the next call is spared it."""
        types = tuple((a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in rows)

        def build() -> Any:
            make = partial(
                cls, programs, [jax.ShapeDtypeStruct(*t) for t in types], width, is_forced
            )
            options = programs.inputs(programs.arrays)[0].options
            try:
                _check_functions(options, is_forced)
                # A penalty is part of what the machine evaluates, so it cannot be linked. Nor can
                # an objective that a method differentiates, for which JAX raises this error.
                with contextlib.suppress(NotImplementedError):
                    if not options.is_constrained:
                        return make(is_linked=True)
                return make(is_linked=False)
            except Unsupported as refusal:
                return str(refusal)

        found = programs.keep((cls, types, width, is_forced), build)
        if isinstance(found, str):
            raise Unsupported(found)
        return found

    def add_late(self, programs: Programs, stage: int) -> None:
        """Compile a stage that a run is waiting for. It is too late to hand that run to XLA."""
        programs.keep((self, stage), partial(self._add, programs, stage, is_late=True))

    def slots(self, programs: Programs) -> dict[Any, Any]:
        slots: dict[Any, Any] = self._shared.slots(programs.arrays, self._types)
        of_machine = {
            name: slots[self._shared.names[n]] for name, n in self._machines_slots.items()
        }
        return slots | of_machine | self._objective.kernels

    def marked(self, programs: Programs) -> Any:
        return programs.with_given(self.outputs.marked).fill(())

    def _add(self, programs: Programs, stage: int, is_late: bool = False) -> None:
        is_exact = True
        if stage == REVIEW and self._is_linked:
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
        self.stages[stage] = kernel

    @contextlib.contextmanager
    def _source_of_machine(self, programs: Programs) -> Iterator[Source]:
        whole = self._source(programs)
        if not self._is_linked:
            yield whole
            return
        rows, ports = (
            [each[n] for n in self._machines_rows] for each in (whole.rows, whole.row_ports)
        )
        job = _with_function(whole.job, LinkedFunction.of(whole.job.options.function))
        with Programs(None, job) as bare:
            yield whole._replace(programs=bare, name="machine", rows=rows, row_ports=ports)

    def _machines_arrays(self, programs: Programs) -> list[int]:
        """Where those of a linked machine are among the job's."""
        job = programs.inputs(list(np.arange(len(programs.arrays))))[0]
        return split(_with_function(job, None))[0] if self._is_linked else []


def _check_functions(options: Any, is_forced: bool) -> None:
    """As they were first traced, which takes no time."""
    constraints = [options.constraints.values] if options.constraints else []
    for traced in (options.function.outputs, *constraints):
        check(block := read(traced.computation.jaxpr))
        if not is_forced:
            check_work(block)
