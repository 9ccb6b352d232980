"""Native kernels are traced from a job, with the types of one start in place of its arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxdescent.native.kernel import Port
from jaxdescent.native.mapping import SharedInputs
from jaxdescent.native.program import Block
from jaxdescent.native.reading import read
from jaxdescent.run.job import Job
from jaxdescent.tracing.programs import Programs


class Source(NamedTuple):
    programs: Programs
    name: str
    """The slots that hold the shared arrays are named after this."""
    rows: Sequence[Any]
    """One start's own arrays have these types."""
    row_ports: list[Port]
    width: int
    is_forced: bool
    """The user has asked for `compiler="native"`, which lifts the limits on size."""

    @property
    def job(self) -> Job:
        return self.programs.inputs(self.programs.arrays)[0]

    @property
    def shared(self) -> SharedInputs:
        return SharedInputs(self.name, len(self.programs.arrays))

    def trace(self, function: Callable[..., Any], *operands: Any) -> tuple[Block, Any]:
        """Trace `function(job, args, row, *operands)`. Also give the types of its results."""

        def flat(arrays: list[Any], *rest: Any) -> Any:
            return function(*self.programs.inputs(arrays), *rest)

        traced = jax.make_jaxpr(flat, return_shape=True)
        jaxpr, types = traced(self.programs.arrays, list(self.rows), *operands)
        return read(jaxpr), types

    def ports(self, *of_operands: Port) -> list[Port]:
        return [*self.shared.ports, *self.row_ports, *of_operands]
