"""Python runs an image through these workers. `handler.py` does the same for XLA."""

import ctypes
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxdescent.native.buffers import ALIGNMENT
from jaxdescent.native.image import WORD, Base, Image
from jaxdescent.native.program import Aborted
from jaxdescent.native.records import elements_of
from jaxdescent.native.scheduler import ENDLESS, SHARED_STRIDE, Plan

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


class WorkerPool:
    """The workers take items in turn, each on a thread that the caller provides.

    The `sources` and `tables` are in C's order. `places` are the rows to take, or None for all.
    """

    def __init__(
        self,
        sources: Sequence[np.ndarray],
        tables: Sequence[np.ndarray],
        places: np.ndarray | None = None,
        workers: int = 1,
    ) -> None:
        self._sources, self._tables = sources, tables
        self._places = None if places is None else np.require(places, np.int64, "C")
        self._counters = np.zeros(2 * SHARED_STRIDE, np.int64)
        self._in_use: list[object] = []
        self._total = len(tables[0] if places is None else places)
        self.workers = [Worker() for _ in range(max(1, min(workers, self._total)))]

    def connect(self, image: Image, slots: Mapping[Hashable, np.ndarray]) -> None:
        """Lay the image down. Called again with more stages, it keeps the items under way."""
        fields, rows = (*image.record.rows, *image.outputs), (*self._sources, *self._tables)
        for field, table in zip(fields, rows, strict=True):
            # The kernels write through raw pointers, so a mistake here would crash the process.
            assert table.flags.c_contiguous
            assert elements_of(table) == (field.itemsize, len(self._tables[0]) * field.size)
        arrays = [
            self._counters,
            *self._sources,
            *(slots[name] for name in image.slots),
            *self._tables,
        ]
        self._in_use.append((image, arrays))  # The workers have only their addresses.
        addresses = np.array([*[0] * Base.COUNTERS, *map(address_of, arrays)], np.int64)
        for worker in self.workers:
            plan = worker.lay(image, addresses)
            plan[Plan.TOTAL] = self._total
            plan[Plan.MOST_LIVE] = -(-self._total // len(self.workers))
            plan[Plan.PLACES] = 0 if self._places is None else address_of(self._places)

    def pause(self, is_paused: bool = True) -> None:
        """Make every worker return once its kernel does."""
        self._counters[SHARED_STRIDE] = is_paused

    def report(self) -> None:
        """Store the outputs of the items under way, as if they left now."""
        for worker in self.workers:
            worker.report()

    def served(self, stage: int) -> int:
        """Count how many items the stage has run on."""
        return sum(int(worker.words[Plan.SERVED + stage]) for worker in self.workers)


class Worker:
    def __init__(self) -> None:
        self.words = np.zeros(0, np.int64)

    def lay(self, image: Image, addresses: np.ndarray) -> np.ndarray:
        """Make new memory from the image and from the address of each base, and give its words."""
        whole = np.zeros((image.size + ALIGNMENT) // WORD, np.int64)
        skipped = -(first := address_of(whole)) % ALIGNMENT
        words, kept = whole[skipped // WORD :], self.words[: image.blank_bytes // WORD]
        words[: len(kept)] = kept
        addresses[Base.WORKER] = self._address = first + skipped
        places, numbers, bases = image.patches.T
        words[places] = numbers + addresses[bases]
        self.words, self._scheduler = words, image.scheduler
        return words

    def run(self, budget: int = ENDLESS) -> int:
        """Make at most `budget` calls of a kernel. Give FINISHED, PAUSED or a missing stage."""
        self.words[Plan.BUDGET] = budget
        answer = _ENTRY(self._scheduler.address("run"))(self._address)
        if self.words[Plan.ABORTED]:
            raise Aborted
        return answer

    def report(self) -> None:
        _ENTRY(self._scheduler.address("report"))(self._address)


def address_of(array: np.ndarray) -> int:
    return array.ctypes.data
