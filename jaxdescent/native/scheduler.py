"""The scheduler takes items through stages, and keeps every lane busy.

A bank holds the records of as many items as there are lanes, and each item names the stage that it
wants next. The loop picks a stage that enough items want, swaps them into one bank, and runs the
stage's kernel on it. There are as many banks as stages, so either some stage can fill a bank, or
there is room for a bank of new items.

No lane's arithmetic depends on another's. So neither this order nor the worker changes a result.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdescent.native.buffers import Buffer
from jaxdescent.native.code import Cell, Code, Module
from jaxdescent.native.llvm import Library, processor
from jaxdescent.native.registers import INDEX, POINTER, Register, maximum, minimum, select

_FLUSH_ON_X86, _FLUSH_ON_ARM = 0x8040, 1 << 24
"""These bits of the control register make subnormal operands and results count as 0."""
STAGES = 5
"""Up to three stages lie between the first and the last."""
ENTER, LEAVE = 0, STAGES - 1
"""A lane at ENTER is empty. A record's header holds its next stage and its item's number."""
FINISHED, PAUSED = -1, -2
ENDLESS = 2**62
"""This budget is never used up."""
HEADER = np.dtype("int32")
SHARED_STRIDE = 16
"""The two shared counters lie this many words apart, in two cache lines, as one is mostly read."""


class Plan(enum.IntEnum):
    """A worker is run with a vector of int64, which has these places."""

    BANKS = 0
    STRIDE = enum.auto()
    COUNTERS = enum.auto()
    """It points to two int64 for all workers: how many items are taken, and whether to pause."""
    PLACES = enum.auto()
    """It points to the items' numbers, or is 0 if they count from 0."""
    TOTAL = enum.auto()
    MOST_LIVE = enum.auto()
    BUDGET = enum.auto()
    ABORTED = enum.auto()
    """This flag is set once a kernel has aborted. Nothing more is run or stored."""
    STAGING = enum.auto()
    """The last stage leaves its outputs at this address."""
    SWAPPED = enum.auto()
    LOADED = enum.auto()
    STORED = enum.auto()
    """These three point to lists of fields (itemsize, count, offset, table) that end with 0."""
    TABLES = enum.auto()
    """Each stage has the address of its table of slots here, or 0 if it has no kernel."""
    SERVED = TABLES + STAGES  # type: ignore[operator]
    """Each stage counts here the items that it has run on."""
    SIZE = SERVED + STAGES


def count_banks(width: int) -> int:
    """Count a worker's banks. A lone lane is always full, so its item never waits for others."""
    return STAGES if width > 1 else 1


@functools.cache
def scheduler(width: int) -> Library:
    """Compile the scheduler. `i64 run(plan)` gives FINISHED, PAUSED or a stage with no kernel.

    `i64 report(plan)` stores the outputs of all the items that are under way.
    """
    module = Module(width)
    for name in ("run", "report"):
        writer = _Writer(Code(module))
        with writer.subnormals_flushed():
            result = getattr(writer, name)()
        writer.code.define(name, f"i64 @{name}(ptr %plan)", result.typed)
    return Library(module.text, {}, ("run", "report"))


class _Writer:
    def __init__(self, code: Code) -> None:
        self.code, self._width, self._banks = code, code.width, count_banks(code.width)
        self._plan = Buffer(
            code, Plan.SIZE, INDEX, False, Register(code, "%plan", POINTER, False, 0)
        )

    def run(self) -> Register:
        code, result = self.code, Cell(self._number(PAUSED))
        with code.repeated() as only_while:
            only_while(self._may_go_on())
            requests = [self._requests(self._bank(number)) for number in range(self._banks)]
            stage, room = self._choose(requests)
            result.set(select(stage < 0, FINISHED, stage))
            only_while(stage >= 0)
            table = self._plan.load(stage + int(Plan.TABLES))
            only_while(table.differs(0) | stage.equals(ENTER))
            result.set(self._number(PAUSED))
            home = _best([_count(self._wanting(each, stage)) for each in requests])[0]
            bank = self._bank(home)
            self._fill(home, stage, ~self._wanting(self._requests(bank), stage))
            lanes = Cell(self._wanting(self._requests(bank), stage))
            others = ~lanes.get() & ~self._wanting(self._requests(bank), ENTER)
            self._fill(home, self._number(ENTER), others)
            with code.when(stage.equals(ENTER)):
                lanes.set(self._admit(bank, room))
            self._serve(stage, table, bank, lanes.get())
        return result.get()

    def report(self) -> Register:
        with self._counting(self._number(self._banks)) as number:
            bank = self._bank(number)
            lanes = ~self._wanting(self._requests(bank), ENTER) & (2**self._width - 1)
            with self.code.when(lanes.differs(0) & self._get(Plan.ABORTED).equals(0)):
                self._call(self._get(Plan.TABLES + LEAVE), bank, lanes)
                self._transfer(Plan.STORED, self._pointer(self._get(Plan.STAGING)), bank, lanes)
        return self._number(PAUSED)

    def _choose(self, requests: list[Register]) -> tuple[Register, Register]:
        """Choose a stage that fills a bank, or else new items, or the most wanted; or −1."""
        counts: Any = [
            sum(_count(self._wanting(each, s)) for each in requests) for s in range(1, STAGES)
        ]
        waiting = self._get(Plan.TOTAL) - self._shared(0)
        room = minimum(minimum(self._get(Plan.MOST_LIVE) - sum(counts), waiting), self._width)
        scores = [2 * minimum(count, self._width) for count in counts]
        stage, score = _best([select(room > 0, 2 * self._width - 1, room.like(0)), *scores])
        return select(score > 0, stage, -1), room

    def _fill(self, home: Register, stage: Register, holes: Register) -> None:
        """Swap items that want `stage` from other banks into the `holes` of the bank `home`."""
        if self._banks == 1:
            return
        code, left = self.code, Cell(holes & (2**self._width - 1))
        with code.when(left.get().differs(0)), self._counting(self._number(self._banks)) as number:
            other = self._bank(number)
            wanting = self._wanting(self._requests(other), stage)
            donors = Cell(select(number.equals(home), 0, wanting))
            with code.repeated() as only_while:
                only_while(left.get().differs(0) & donors.get().differs(0))
                self._swap(self._bank(home), _pop(left), other, _pop(donors))

    def _swap(self, bank: Register, lane: Register, other: Register, its_lane: Register) -> None:
        def swap_field(dtype: np.dtype, count: Register, offset: Register, _: Register) -> None:
            first, second = (self._at(each.shifted(offset), dtype) for each in (bank, other))
            with self._counting(count) as element:
                here, there = element * self._width + lane, element * self._width + its_lane
                mine, theirs = first.load(here), second.load(there)
                first.store(here, theirs)
                second.store(there, mine)

        self._for_each_field(Plan.SWAPPED, swap_field)

    def _admit(self, bank: Register, room: Register) -> Register:
        """Take new items, and give their lanes. Unless a kernel says otherwise, they leave next."""
        code, shared = self.code, self._pointer(self._get(Plan.COUNTERS))
        first = code.fresh(f"atomicrmw add {shared.typed}, {room.typed} monotonic", INDEX, False)
        count = maximum(minimum(room, self._get(Plan.TOTAL) - first), 0)
        header, places = self._at(bank, HEADER), self._get(Plan.PLACES)
        with self._counting(count) as lane:
            header.store(lane, code.constant(LEAVE, HEADER))
            header.store(lane + self._width, (first + lane).astype(HEADER))
            with code.when(places.differs(0)):
                number = self._at(self._pointer(places), INDEX).load(first + lane)
                header.store(lane + self._width, number.astype(HEADER))
        lanes = (self._number(1) << count) - 1
        self._transfer(Plan.LOADED, bank, bank, lanes)
        return lanes

    def _serve(self, stage: Register, table: Register, bank: Register, lanes: Register) -> None:
        """Run a stage for as long as all its items want it. It may spoil the other lanes."""
        code, requests = self.code, self._at(bank, HEADER, is_varying=True)
        with code.when(lanes.differs(0) & table.differs(0)), code.repeated() as only_while:
            self._call(table, bank, lanes)
            served = stage + int(Plan.SERVED)
            self._plan.store(served, self._plan.load(served) + _count(lanes))
            self._plan.store(int(Plan.BUDGET), self._get(Plan.BUDGET) - 1)
            is_wanted = (self._wanting(requests.load(0), stage) & lanes).equals(lanes)
            only_while(is_wanted & stage.differs(LEAVE) & self._may_go_on())
        with code.when(stage.equals(LEAVE)):
            self._transfer(Plan.STORED, self._pointer(self._get(Plan.STAGING)), bank, lanes)
        stays = select(stage.equals(LEAVE), 0, lanes).as_mask()
        requests.store(0, select(stays, requests.load(0), ENTER))

    def _transfer(self, fields: Plan, base: Register, bank: Register, lanes: Register) -> None:
        """Copy between fields at `base` and their tables, which have a row for each item."""

        def copy_field(dtype: np.dtype, count: Register, offset: Register, table: Register) -> None:
            field, rows = (
                self._at(base.shifted(offset), dtype),
                self._at(self._pointer(table), dtype),
            )
            left = Cell(select(self._get(Plan.ABORTED).equals(0), lanes, 0))
            with self.code.repeated() as only_while:
                only_while(left.get().differs(0))
                lane = _pop(left)
                row = self._at(bank, HEADER).load(lane + self._width).astype(INDEX) * count
                with self._counting(count) as element:
                    if fields == Plan.LOADED:
                        field.store(element * self._width + lane, rows.load(row + element))
                    else:
                        rows.store(row + element, field.load(element * self._width + lane))

        self._for_each_field(fields, copy_field)

    def _for_each_field(self, fields: Plan, write: Callable[..., None]) -> None:
        entries, place = self._at(self._pointer(self._get(fields)), INDEX), Cell(self._number(0))
        with self.code.repeated() as only_while:
            first = place.get()
            only_while((size := entries.load(first)).differs(0))
            rest = [entries.load(first + k) for k in (1, 2, 3)]
            for bytes_each in (8, 4, 2, 1):
                with self.code.when(size.equals(bytes_each)):
                    write(np.dtype(f"u{bytes_each}"), *rest)
            place.set(first + 4)

    @contextlib.contextmanager
    def subnormals_flushed(self) -> Iterator[None]:
        """Flush subnormals to 0, as XLA does. They can also be a hundred times as slow."""
        code, triple = self.code, processor()[0]
        if triple.startswith("x86_64"):
            for verb in ("st", "ld"):
                code.declare(f"llvm.x86.sse.{verb}mxcsr", "void", "ptr")
            code.entry.append("%modes = alloca i32")
            code.do("call void @llvm.x86.sse.stmxcsr(ptr %modes)")
            modes, bits = code.fresh("load i32, ptr %modes", HEADER, False), _FLUSH_ON_X86
            setting = "store {}, ptr %modes\ncall void @llvm.x86.sse.ldmxcsr(ptr %modes)"
        elif triple.startswith(("aarch64", "arm64")):
            code.declare("llvm.aarch64.get.fpcr", "i64")
            code.declare("llvm.aarch64.set.fpcr", "void", "i64")
            modes, bits = (
                code.fresh("call i64 @llvm.aarch64.get.fpcr()", INDEX, False),
                _FLUSH_ON_ARM,
            )
            setting = "call void @llvm.aarch64.set.fpcr({})"
        else:
            yield
            return
        code.do(setting.format((modes | bits).typed))
        yield
        code.do(setting.format(modes.typed))

    @contextlib.contextmanager
    def _counting(self, count: Register) -> Iterator[Register]:
        counter = Cell(self._number(0))
        with self.code.repeated() as only_while:
            only_while((number := counter.get()) < count)
            yield number
            counter.set(number + 1)

    def _call(self, table: Register, bank: Register, lanes: Register) -> None:
        table = self._pointer(table)
        address = self.code.fresh(f"load ptr, {table.typed}", POINTER, False)
        text = f"call i64 {address.text}({table.typed}, {bank.typed}, {lanes.typed})"
        self._plan.store(int(Plan.ABORTED), self.code.fresh(text, INDEX, False))

    def _may_go_on(self) -> Register:
        return (self._shared(1) | self._get(Plan.ABORTED)).equals(0) & (self._get(Plan.BUDGET) > 0)

    def _shared(self, place: int) -> Register:
        address = self._pointer(self._get(Plan.COUNTERS)).shifted(place * SHARED_STRIDE, "i64")
        return self.code.fresh(f"load atomic i64, {address.typed} monotonic, align 8", INDEX, False)

    def _get(self, place: int) -> Register:
        return self._plan.load(int(place))

    def _bank(self, number: Any) -> Register:
        return self._pointer(self._get(Plan.BANKS) + self._get(Plan.STRIDE) * number)

    def _requests(self, bank: Register) -> Register:
        return self._at(bank, HEADER, is_varying=True).load(0)

    def _wanting(self, requests: Register, stage: Any) -> Register:
        return requests.equals(stage.astype(HEADER) if type(stage) is Register else stage).lanes()

    def _at(self, pointer: Register, dtype: np.dtype, is_varying: bool = False) -> Buffer:
        return Buffer(self.code, 0, dtype, is_varying and self._width > 1, pointer)

    def _pointer(self, number: Register) -> Register:
        return number.derive(f"inttoptr {number.typed} to ptr", POINTER)

    def _number(self, number: int) -> Register:
        return self.code.constant(number, INDEX)


def _count(lanes: Register) -> Register:
    return lanes.intrinsic("ctpop")


def _pop(lanes: Cell) -> Register:
    """Take the first lane out."""
    bits = lanes.get()
    lanes.set(bits & (bits - 1))
    return _count(~bits & (bits - 1))


def _best(scores: list[Register]) -> tuple[Register, Register]:
    """Give the index of the highest score, the last if there are several; and that score."""
    place, highest = scores[0].like(0), scores[0]
    for number, score in enumerate(scores[1:], 1):
        place, highest = select(score >= highest, number, place), maximum(score, highest)
    return place, highest
