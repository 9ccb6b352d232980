"""An image describes a worker's memory, so that it can be laid down at any address."""

import enum
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdescent.native.buffers import aligned
from jaxdescent.native.kernel import Kernel, Scratch
from jaxdescent.native.records import STAGING, Field, Record
from jaxdescent.native.scheduler import ENDLESS, Plan, scheduler

WORD = 8
PLAN_BYTES = aligned(WORD * Plan.SIZE)


class Base(enum.IntEnum):
    """Each word of the image is relative to one of these addresses."""

    NOTHING = 0
    WORKER = enum.auto()
    COUNTERS = enum.auto()
    """The workers of one pool share these counters."""
    ARRAYS = enum.auto()
    """The caller's arrays count from here: the sources, then the `slots`, then the tables."""


class Image:
    """A worker's memory holds its plan, its banks, lists of fields, and what the kernels need.

    The plan and the banks begin as zeros. Then each of the `patches` sets one word. No kernel may
    count on zeros anywhere else.

    Each item is loaded from a row of the sources, and its `outputs` are stored in a row of the
    tables. `moved` is what goes with it to another lane, and `links` has the kernels that the
    `stages` call.
    """

    def __init__(
        self,
        record: Record,
        moved: Sequence[Field],
        outputs: Sequence[Field],
        stages: Sequence[Kernel | None],
        links: Mapping[Any, Kernel],
    ) -> None:
        self.record, self.outputs, self.scheduler = record, outputs, scheduler(record.width)
        called = sorted({name for kernel in stages if kernel for name in kernel.links})
        self._kernels = [kernel for kernel in (*stages, *map(links.get, called)) if kernel]
        names = (name for kernel in self._kernels for name in kernel.slots)
        self.slots: list[Any] = [
            n for n in dict.fromkeys(names) if type(n) is not Scratch and n not in links
        ]
        """The slots name the arrays that all items share."""
        self._first_slot = Base.ARRAYS + len(record.rows)
        self._first_table = self._first_slot + len(self.slots)
        self.base_count = self._first_table + len(outputs)
        self.may_abort = any(kernel.may_abort for kernel in self._kernels)
        self.size = self.blank_bytes = PLAN_BYTES + record.bank_bytes
        self._words: dict[int, tuple[int, int]] = {}

        places = self._place_kernels()
        for kernel in self._kernels:
            pointers = (self._slot(kernel, name, places, links) for name in kernel.slots)
            self._write(places[kernel] + WORD, *pointers)
        for stage, kernel_of_stage in enumerate(stages):
            if kernel_of_stage is not None:
                self._point(Plan.TABLES + stage, places[kernel_of_stage])
        self._write_plan(moved, places.get(STAGING, 0))

        code = [self.scheduler.digest, *(kernel.digest for kernel in self._kernels)]
        described = repr((code, self._words, self.size)).encode()
        self.digest = hashlib.blake2b(described, digest_size=16).hexdigest()
        """The digest identifies what the image computes, and is the same in every process."""
        for kernel in self._kernels:
            self._write(places[kernel], (kernel.address, Base.NOTHING))
        self.patches = np.array([(place, *word) for place, word in self._words.items()], np.int64)
        """Each row has a word's place, a number, and the base to add to that."""

    def _place_kernels(self) -> dict[Any, int]:
        """Reserve each kernel's table and scratch memory, and give their offsets."""
        sizes: dict[Any, int] = {}
        for kernel in self._kernels:
            sizes[kernel] = WORD * (1 + len(kernel.slots))
            for scratch, size in kernel.scratch.items():
                key = _key_of(scratch, kernel)
                sizes[key] = max(sizes.get(key, 0), size)
        return {key: self._reserve(size) for key, size in sizes.items()}

    def _slot(self, kernel: Kernel, name: Any, places: Any, links: Any) -> tuple[int, int]:
        if type(name) is Scratch:
            return places[_key_of(name, kernel)], Base.WORKER
        if name in links:
            return places[links[name]], Base.WORKER
        return 0, self._first_slot + self.slots.index(name)

    def _write_plan(self, moved: Sequence[Field], staging: int) -> None:
        record = self.record
        self._point(Plan.BANKS, PLAN_BYTES - record.first)
        self._point(Plan.STAGING, staging)
        self._write(WORD * Plan.STRIDE, (record.end - record.first, Base.NOTHING))
        self._write(WORD * Plan.BUDGET, (ENDLESS, Base.NOTHING))
        self._write(WORD * Plan.COUNTERS, (0, Base.COUNTERS))
        self._point(Plan.SWAPPED, self._list(moved, None))
        self._point(Plan.LOADED, self._list(record.rows, Base.ARRAYS))
        self._point(Plan.STORED, self._list(self.outputs, self._first_table))

    def _list(self, fields: Sequence[Field], first_array: int | None) -> int:
        """Write a list of fields as the scheduler reads it, and give its offset."""
        words: list[tuple[int, int]] = []
        for number, field in enumerate(fields):
            words += [(n, Base.NOTHING) for n in (field.itemsize, field.size, field.offset)]
            words.append((0, Base.NOTHING if first_array is None else first_array + number))
        offset = self._reserve(WORD * (len(words) + 1))
        self._write(offset, *words, (0, Base.NOTHING))
        return offset

    def _reserve(self, size: int) -> int:
        offset, self.size = self.size, self.size + aligned(size)
        return offset

    def _point(self, place_in_plan: int, offset: int) -> None:
        self._write(WORD * place_in_plan, (offset, Base.WORKER))

    def _write(self, offset: int, *words: tuple[int, int]) -> None:
        for place, (number, base) in enumerate(words, offset // WORD):
            self._words[place] = int(number), int(base)


def _key_of(scratch: Scratch, kernel: Kernel) -> Any:
    return (scratch, kernel) if scratch.name is None else scratch
