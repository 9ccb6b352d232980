"""Running kernels from Python: the layout of an item's record, and the memory of a worker."""

import ctypes
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.native.buffers import ALIGNMENT, aligned
from jaxdescent.native.kernel import BANK, Kernel, Port, Scratch
from jaxdescent.native.program import Tripped, stored_type
from jaxdescent.native.scheduler import HEADER, SHARED_STRIDE, STAGES, Plan, scheduler

WISH = Port(BANK)
"""The output in which a kernel names the next stage."""
STAGING = Scratch("staging")
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


class Field(NamedTuple):
    """An array with a copy for each lane."""

    offset: int
    itemsize: int
    size: int


def _elements(kind: Any) -> tuple[int, int]:
    """Gives the bytes of each, and their number. A complex number is two."""
    shape, dtype = stored_type(kind)
    return dtype.itemsize, math.prod(shape)


def lay_out(types: Sequence[Any], width: int, first: int = 0) -> tuple[list[Field], int]:
    """Fields from the offset `first` on, and their end. Those of one itemsize lie together."""
    fields, end = [Field(0, 0, 0)] * len(types), aligned(first)
    sizes = list(map(_elements, types))
    for place in sorted(range(len(types)), key=lambda place: -sizes[place][0]):
        fields[place] = Field(end, *sizes[place])
        end += fields[place].itemsize * fields[place].size * width
    return fields, aligned(end)


def ports_of(fields: Sequence[Field], base: Hashable = BANK) -> list[Port]:
    """An empty field shares its offset with another, so it is told apart by lying just before."""
    return [Port(base, field.offset - (field.size == 0)) for field in fields]


class Record:
    """What an item has in a bank: its `rows` of some tables, a header, and its state.

    The rows lie backwards from the header. So a kernel that reads only the state and the first
    few rows serves whatever the others are.
    """

    def __init__(self, width: int, rows: Sequence[Any], state: Sequence[Any] = ()) -> None:
        self.width, self.first, self.rows = width, 0, list[Field]()
        for kind in rows:
            itemsize, size = _elements(kind)
            self.first -= aligned(itemsize * size * width)
            self.rows.append(Field(self.first, itemsize, size))
        self.header = Field(0, HEADER.itemsize, 2)
        self.state, self.end = lay_out(state, width, 2 * HEADER.itemsize * width)

    def moved(self, rows: Sequence[int]) -> np.ndarray:
        """What goes with an item to another lane, if later stages read these `rows`."""
        merged: list[Field] = []
        for field in sorted([self.header, *self.state, *(self.rows[number] for number in rows)]):
            last = merged[-1] if merged else Field(0, 0, 0)
            is_next = last.offset + last.itemsize * last.size * self.width == field.offset
            if is_next and last.itemsize == field.itemsize:
                merged[-1] = last._replace(size=last.size + field.size)
            else:
                merged.append(field)
        return _listed(merged, [0] * len(merged))


def _listed(fields: Sequence[Field], tables: Sequence[int]) -> np.ndarray:
    pairs = zip(fields, tables, strict=True)
    numbers = [n for f, table in pairs for n in (f.itemsize, f.size, f.offset, table)]
    return np.array([*numbers, 0], np.int64)


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


class Stream:
    """Items that any number of workers take in turn.

    Each is loaded from a row of the `sources`, and its `outputs` are stored in a row of the
    `tables`. All of those are in C's order. `places` are the rows to take, or None for all.
    """

    def __init__(
        self,
        record: Record,
        moved: np.ndarray,
        sources: Sequence[np.ndarray],
        outputs: Sequence[Field],
        tables: Sequence[np.ndarray],
        places: np.ndarray | None = None,
    ) -> None:
        self.record, self._shared = record, np.zeros(2 * SHARED_STRIDE, np.int64)
        for field, table in zip((*record.rows, *outputs), (*sources, *tables), strict=True):
            # The kernels write through raw pointers, so a mistake here would crash the process.
            assert table.flags.c_contiguous
            assert _elements(table) == (field.itemsize, len(tables[0]) * field.size)
        self.size = len(tables[0] if places is None else places)
        places = None if places is None else np.require(places, np.int64, "C")
        loaded = _listed(record.rows, list(map(_address, sources)))
        stored = _listed(outputs, list(map(_address, tables)))
        # The plan has only their addresses, so this keeps them alive.
        self._arrays = sources, tables, places, moved, loaded, stored
        self.plan = plan = np.zeros(Plan.SIZE, np.int64)
        plan[Plan.STRIDE], plan[Plan.TOTAL] = record.end - record.first, self.size
        plan[Plan.COUNTERS], plan[Plan.PLACES] = (
            _address(self._shared),
            0 if places is None else _address(places),
        )
        plan[Plan.SWAPPED : Plan.STORED + 1] = _address(moved), _address(loaded), _address(stored)

    def pause(self, is_paused: bool = True) -> None:
        """Every worker returns once its kernel does."""
        self._shared[SHARED_STRIDE] = is_paused


class Worker:
    """It has at most `most_live` items under way."""

    def __init__(self, stream: Stream, most_live: int) -> None:
        record, self._stream, self._plan = stream.record, stream, stream.plan.copy()
        self._banks, first = _memory(STAGES * (record.end - record.first), np.zeros)
        self._plan[Plan.BANKS], self._plan[Plan.MOST_LIVE] = first - record.first, most_live
        self._library, self._address = scheduler(record.width), _address(self._plan)

    def connect(self, stages: Sequence[Kernel | None], slots: Mapping[Hashable, Any]) -> None:
        """`slots` has the arrays that all lanes share, and the kernels that are linked to."""
        links = {name for kernel in stages if kernel for name in kernel.links}
        kernels = [kernel for kernel in (*stages, *(slots[name] for name in links)) if kernel]
        sizes: dict[Any, int] = {}
        for kernel in kernels:
            sizes[kernel] = 8 * (1 + len(kernel.slots))
            for scratch, size in kernel.scratch.items():
                key = (scratch, kernel) if scratch.name is None else scratch
                sizes[key] = max(sizes.get(key, 0), size)
        memory, first = _memory(sum(map(aligned, sizes.values())), np.empty)
        addresses, end = {}, first
        for key, size in sizes.items():
            addresses[key], end = end, end + aligned(size)

        def address(kernel: Kernel, name: Any) -> int:
            if type(name) is Scratch:
                return addresses[(name, kernel) if name.name is None else name]
            return addresses[slots[name]] if name in links else _address(slots[name])

        words = memory.view(np.int64)
        for kernel in kernels:
            table = [kernel.address, *(address(kernel, name) for name in kernel.slots)]
            words[(addresses[kernel] - first) // 8 :][: len(table)] = table
        self._plan[Plan.TABLES : Plan.SERVED] = [addresses.get(kernel, 0) for kernel in stages]
        self._plan[Plan.STAGING] = addresses.get(STAGING, 0)
        # The plan has only their addresses, so this keeps them alive.
        self._in_use = memory, kernels, dict(slots)

    def run(self, budget: int = 2**62) -> int:
        """For at most `budget` calls of a kernel. Gives FINISHED, PAUSED or a missing stage."""
        self._plan[Plan.BUDGET] = budget
        answer = _ENTRY(self._library.address("run"))(self._address)
        if self._plan[Plan.TRIPPED]:
            raise Tripped
        return answer

    def report(self) -> None:
        """Store the outputs of the items under way, as if they left now."""
        _ENTRY(self._library.address("report"))(self._address)

    def served(self, stage: int) -> int:
        return int(self._plan[Plan.SERVED + stage])


def _memory(size: int, make: Any) -> tuple[np.ndarray, int]:
    whole = make(size + ALIGNMENT, np.uint8)
    skipped = -_address(whole) % ALIGNMENT
    return whole[skipped : skipped + size], _address(whole) + skipped
