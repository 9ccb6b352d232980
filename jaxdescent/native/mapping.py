"""A map runs a function of arrays on each row of some tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdescent.native.image import Image
from jaxdescent.native.kernel import Kernel, Port
from jaxdescent.native.reading import read, stored_array, stored_dtype
from jaxdescent.native.records import STAGING, Record, lay_out, ports_of
from jaxdescent.native.scheduler import LEAVE
from jaxdescent.native.workers import WorkerPool


class SharedInputs:
    """All items share the first inputs of a jaxpr. Their slots are named after `owner`."""

    def __init__(self, owner: str, count: int) -> None:
        self.names = [(owner, number) for number in range(count)]
        self.ports = [Port(name, is_varying=False) for name in self.names]

    def slots(self, arrays: Sequence[Any], types: Sequence[Any]) -> dict[Any, np.ndarray]:
        triples = zip(self.names, arrays, types, strict=True)
        return {name: stored_array(array, kind.dtype) for name, array, kind in triples}


class Map:
    """The jaxpr is compiled to run on each row. Its first `shared` inputs serve all rows."""

    def __init__(self, jaxpr: Any, shared: int, width: int) -> None:
        block, self._types = read(jaxpr), [var.aval for var in jaxpr.invars]
        self._shared, record = SharedInputs("map", shared), Record(width, block.inputs[shared:])
        self._outputs = [var.aval for var in jaxpr.outvars]
        fields = lay_out(block.outputs, width)[0]
        inputs = [*self._shared.ports, *ports_of(record.rows)]
        kernel = Kernel(block, inputs, ports_of(fields, STAGING), width)
        moved = record.moved(range(len(record.rows)))
        self._image = Image(record, moved, fields, [*[None] * LEAVE, kernel], {})

    def __call__(self, shared: Sequence[Any], rows: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(rows, self._types[len(shared) :], strict=True)
        sources = [stored_array(table, kind.dtype) for table, kind in pairs]
        tables = [np.empty((len(rows[0]), *v.shape), stored_dtype(v.dtype)) for v in self._outputs]
        pool = WorkerPool(sources, tables)
        pool.connect(self._image, self._shared.slots(shared, self._types[: len(shared)]))
        pool.workers[0].run()
        return tables
