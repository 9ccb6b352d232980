"""A function of arrays, run on each row of some tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdescent.native.kernel import Kernel, Port
from jaxdescent.native.pipeline import STAGING, Record, Stream, Worker, lay_out, ports_of
from jaxdescent.native.reading import read, stored_array, stored_dtype
from jaxdescent.native.scheduler import LEAVE


class SharedInputs:
    """The first inputs of a jaxpr, which all items share. Their slots are named after `owner`."""

    def __init__(self, owner: str, count: int) -> None:
        self.names = [(owner, number) for number in range(count)]
        self.ports = [Port(name, is_varying=False) for name in self.names]

    def slots(self, arrays: Sequence[Any], types: Sequence[Any]) -> dict[Any, np.ndarray]:
        triples = zip(self.names, arrays, types, strict=True)
        return {name: stored_array(array, kind.dtype) for name, array, kind in triples}


class Map:
    """The first `shared` inputs of `jaxpr` are the same for all rows."""

    def __init__(self, jaxpr: Any, shared: int, width: int) -> None:
        block, self._types = read(jaxpr), [var.aval for var in jaxpr.invars]
        self._shared, self._record = (
            SharedInputs("map", shared),
            Record(width, block.inputs[shared:]),
        )
        self._outputs = [var.aval for var in jaxpr.outvars]
        self._fields = lay_out(block.outputs, width)[0]
        inputs = [*self._shared.ports, *ports_of(self._record.rows)]
        self._kernel = Kernel(block, inputs, ports_of(self._fields, STAGING), width)
        self._moved = self._record.moved(range(len(self._record.rows)))

    def __call__(self, shared: Sequence[Any], rows: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(rows, self._types[len(shared) :], strict=True)
        sources = [stored_array(table, kind.dtype) for table, kind in pairs]
        tables = [np.empty((len(rows[0]), *v.shape), stored_dtype(v.dtype)) for v in self._outputs]
        stream = Stream(self._record, self._moved, sources, self._fields, tables)
        worker = Worker(stream, self._record.width)
        worker.connect(
            [*[None] * LEAVE, self._kernel], self._shared.slots(shared, self._types[: len(shared)])
        )
        worker.run()
        return tables
