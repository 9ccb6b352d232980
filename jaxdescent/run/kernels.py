"""Compiling a job natively: the machine once for its method, size and dtype, and the objective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.compiler.programs import Programs
from jaxdescent.compiler.skeleton import Skeleton, split
from jaxdescent.native.kernel import Kernel, Port, check, operator_kernels
from jaxdescent.native.mapping import Shared
from jaxdescent.native.pipeline import STAGING, WISH, Field, Record, lay_out, ports_of
from jaxdescent.native.program import Block, Unsupported
from jaxdescent.native.reading import read
from jaxdescent.native.scheduler import ENTER, LEAVE, STAGES, scheduler
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective
from jaxdescent.run import linking, stages
from jaxdescent.run.choice import check_state, check_work
from jaxdescent.run.job import Job, fill_marks, is_mark
from jaxdescent.run.stages import ADVANCE, RESTART, REVIEW

HALT = Port("halt", is_varying=False)
"""Whether a callback has stopped the run."""


class _Source(NamedTuple):
    """A job to trace, and where its arrays and rows will be."""

    programs: Programs
    name: str
    rows: Sequence[Any]
    row_ports: list[Port]
    width: int

    @property
    def shared(self) -> Shared:
        return Shared(self.name, len(self.programs.arrays))

    def trace(self, function: Callable[..., Any], *operands: Any) -> tuple[Block, Any]:
        """Of `function(job, args, row, *operands)`. Also gives the types of its results."""

        def flat(arrays: list[Any], *rest: Any) -> Any:
            return function(*self.programs.inputs(arrays), *rest)

        traced = jax.make_jaxpr(flat, return_shape=True)
        jaxpr, types = traced(self.programs.arrays, list(self.rows), *operands)
        return read(jaxpr), types

    def ports(self, *others: Port) -> list[Port]:
        return [*self.shared.ports, *self.row_ports, *others]


class _Machine:
    """The kernels of the stages. It holds nothing of the job, which each method is given."""

    def __init__(self, source: _Source, is_forced: bool) -> None:
        block, (_, _, self._state) = source.trace(stages.TRANSITIONS[ENTER], None)
        self.types = jax.tree.leaves(self._state)
        if not is_forced:
            check_state(self.types, source.width)
        self.state = Record(source.width, (), self.types).state
        self._enter = self._transition(source, block, [])

    def kernel(self, source: _Source, stage: int, is_exact: bool) -> Kernel:
        """Unless it `is_exact`, a linked objective has no exact Hessian."""

        def transition(job: Job, *rest: Any) -> Any:
            if not is_exact:
                function = job.options.function.without_exact_hessian()
                job = job._replace(options=job.options._replace(function=function))
            return stages.TRANSITIONS[stage](job, *rest)

        if stage in (ENTER, LEAVE):
            return self._enter if stage == ENTER else self._leave(source)
        return self._transition(source, source.trace(transition, self._state)[0], self.state)

    def _transition(self, source: _Source, block: Block, state: list[Field]) -> Kernel:
        outputs = [WISH, *source.row_ports, *ports_of(self.state)]
        return Kernel(block, source.ports(*ports_of(state)), outputs, source.width)

    def _leave(self, source: _Source) -> Kernel:
        def arrays(*inputs: Any) -> Any:
            marked, arrays = stages.leave(*inputs)
            self.marked = source.programs.without_given(split(marked)[1])
            return arrays

        block, self.tables = source.trace(arrays, self._state, np.False_)
        self.outputs = lay_out(self.tables, source.width)[0]
        inputs = source.ports(*ports_of(self.state), HALT)
        return Kernel(block, inputs, ports_of(self.outputs, STAGING), source.width)


class Kernels:
    """All that one job runs. It is kept by the job's `programs`, which each method is given."""

    def __init__(
        self, programs: Programs, rows: Sequence[Any], width: int, is_forced: bool, is_linked: bool
    ) -> None:
        job = programs.inputs(programs.arrays)[0]
        self._rows, self._width, self._is_linked, self._is_forced = (
            rows,
            width,
            is_linked,
            is_forced,
        )
        # The machine reads the start and the carry, so they come before the rows of `args`.
        own, end = sum(map(is_mark, jax.tree.leaves(job.start))), len(rows) - job.carry.num_leaves
        self._known = [*range(own), *range(end, len(rows))]
        self.order = [*self._known, *range(own, end)]
        fields = Record(width, [rows[number] for number in self.order]).rows
        self._row_ports = ports_of([fields[self.order.index(n)] for n in range(len(rows))])
        self._types = [jax.typeof(array) for array in programs.arrays]
        self._shared = Shared("objective", len(self._types))
        self._links: dict[str, Kernel] = {}
        self.stages: list[Kernel | None] = [None] * STAGES

        scheduler(width)
        # With `gtol` few runs need a review, so that waits until one does.
        wanted = [ADVANCE, *[REVIEW] * job.options.limits.has_default_test, ENTER, LEAVE]
        for stage in [*wanted, *[RESTART] * stages.has_restarts(job)]:
            self.add(programs, stage)
        self.record = Record(width, [rows[number] for number in self.order], self._machine.types)
        later = (*self.stages[ENTER + 1 :], *self._links.values())
        read = {port for kernel in later if kernel for port in kernel.reads}
        kept = [
            place for place, n in enumerate(self.order) if n >= own or self._row_ports[n] in read
        ]
        self.moved, self.outputs = self.record.moved(kept), self._machine.outputs
        self.tables = self._machine.tables

    @classmethod
    def of(cls, programs: Programs, rows: Sequence[Any], width: int, is_forced: bool) -> "Kernels":
        """`rows` have a leading axis."""
        types = tuple((a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in rows)

        def build() -> Any:
            kinds = [jax.ShapeDtypeStruct(*kind) for kind in types]
            try:
                _check_objective(programs, is_forced)
                # A penalty is part of what the machine evaluates, and differs with the problem.
                if programs.inputs(programs.arrays)[0].options.is_constrained:
                    return cls(programs, kinds, width, is_forced, False)
                try:
                    return cls(programs, kinds, width, is_forced, True)
                except NotImplementedError:  # Something reads more of the objective than it links.
                    return cls(programs, kinds, width, is_forced, False)
            except Unsupported as refusal:
                return str(refusal)

        found = programs.keep((cls, types, width, is_forced), build)
        if isinstance(found, str):
            raise Unsupported(found)
        return found

    def add(self, programs: Programs, stage: int) -> None:
        """Compile a stage, and what it calls."""
        source = _Source(programs, "objective", self._rows, self._row_ports, self._width)
        if not self._is_linked:
            return self._add_stage(source, source, stage, True)
        is_exact = stage != REVIEW or self._link(source, "exact_hessian")
        job = programs.inputs(programs.arrays)[0]
        function = linking.LinkedFunction.of(job.options.function)
        self._first, self._last = (len(split(part)[0]) for part in (job.options.function, job))
        with Programs(None, job._replace(options=job.options._replace(function=function))) as bare:
            rows, ports = ([each[n] for n in self._known] for each in (self._rows, self._row_ports))
            self._add_stage(
                _Source(bare, "machine", rows, ports, self._width), source, stage, is_exact
            )

    def slots(self, programs: Programs) -> dict[Any, Any]:
        slots: dict[Any, Any] = self._shared.slots(programs.arrays, self._types)
        if self._is_linked:
            of_machine = list(slots.values())[self._first : self._last]
            slots |= {("machine", number): array for number, array in enumerate(of_machine)}
        return slots | self._links

    def marked(self, programs: Programs) -> Any:
        """The results, with marks for their arrays."""
        return programs.with_given(self._marked).fill(())

    def _add_stage(self, source: _Source, whole: _Source, stage: int, is_exact: bool) -> None:
        key = _Machine, self._width, self._is_forced, *source.rows
        self._machine = source.programs.keep(key, partial(_Machine, source, self._is_forced))
        build = partial(self._machine.kernel, source, stage, is_exact)
        kernel = source.programs.keep((self._machine, stage, is_exact), build)
        for name in sorted(kernel.links):
            self._link(whole, name.removesuffix(linking.times("")))
        if stage == LEAVE:
            marked: Skeleton = source.programs.with_given(self._machine.marked)
            self._marked = whole.programs.without_given(marked)
        self.stages[stage] = kernel

    def _link(self, source: _Source, name: str) -> bool:
        """Whether the objective has this."""
        if name in self._links:
            return True
        if name not in linking.CALLS and name not in linking.OPERATORS:
            raise NotImplementedError(name)

        def compute(job: Job, args: Any, row: list[Any], x: Any, *vector: Any) -> Any:
            x0, given = fill_marks((job.start, args), row)
            objective = Objective(job.options.function, Layout.of(x0, job.options.fixed), given)
            if name in linking.CALLS:
                return linking.CALLS[name](objective, x)
            operator = linking.OPERATORS[name](objective, x)
            return operator and operator(*vector)

        x = self._machine.types[0]
        block, results = source.trace(compute, *[x] * (1 + (name in linking.OPERATORS)))
        if not self._is_forced:
            check_work(block)
        if name in linking.CALLS:
            outputs = [Port(1 + number) for number in range(len(block.outputs))]
            self._links[name] = Kernel(block, source.ports(Port(0)), outputs, self._width)
        elif results is not None:
            pair = operator_kernels(block, source.ports(), self._width, name)
            self._links[linking.times(name)], self._links[name] = pair[::-1]
        return results is not None


def _check_objective(programs: Programs, is_forced: bool) -> None:
    """As it was first traced, which takes no time."""
    options = programs.inputs(programs.arrays)[0].options
    for traced in filter(
        None, (options.function.outputs, options.constraints and options.constraints.values)
    ):
        check(block := read(traced.computation.jaxpr))
        if not is_forced:
            check_work(block)
