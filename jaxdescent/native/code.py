"""Functions are written here in LLVM's assembly language, one at a time.

The code of a block is a `Frame`. Each of its phases is some straight code and then some nests of
loops, and all of these stay open to more instructions until the frame ends. So an operation joins
the first loop that has its inputs ready, and that is how loops fuse.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdescent.native import llvm
from jaxdescent.native.registers import INDEX, TYPES, Ramp, Register, literal

_LONGEST_SUM = 64
"""A longer loop runs in about √n chunks, so that round-off does not grow with n."""
_FEWEST_ROUNDS = 2
"""A loop must fill this many registers to be quicker than an element at a time."""


class Module:
    """The functions of one compilation share a module's definitions and settings."""

    def __init__(self, width: int, is_one_item: bool = False) -> None:
        self.width, self.is_one_item = width, is_one_item
        """The `width` lanes either share one item's loops, or have an item each."""
        self.definitions: dict[str, str] = {}
        self.symbols: dict[str, int] = {}
        """The module calls external functions by these names, at these addresses."""

    @property
    def text(self) -> str:
        return "\n".join(self.definitions.values())


class Loop:
    def __init__(self, counter: Register, first: str, end: str, stride: int) -> None:
        self.counter, self._first, self._end, self._stride = counter, first, end, stride
        self.body: list[str] = []
        """The body comes before the next loop inwards."""
        self.tail: list[str] = []
        """The tail ends each round."""
        self.closing: list[str] = []
        """The closing code follows the last round."""

    def around(self, inner: list[str]) -> list[str]:
        i, label = self.counter.text, self.counter.text[1:]
        return [
            f"br label {i}.before\n{label}.before:\nbr label {i}.round\n{label}.round:",
            f"{i} = phi i64 [{self._first}, {i}.before], [{i}.next, {i}.test]",
            *self.body,
            *inner,
            *self.tail,
            f"br label {i}.test\n{label}.test:\n{i}.next = add nuw nsw i64 {i}, {self._stride}",
            f"{i}.more = icmp slt i64 {i}.next, {self._end}",
            f"br i1 {i}.more, label {i}.round, label {i}.after\n{label}.after:",
            *self.closing,
        ]


class Nest:
    """A nest has a loop over each axis that is not unrolled, or two over a long axis."""

    def __init__(self, code: "Code", extents: tuple[int, ...], is_plain: bool) -> None:
        self.extents, self.has_effect = extents, False
        self.loops: list[Loop] = []
        self.counters: list[Register] = []
        self.depths = [0]
        """The first k axes take `depths[k]` loops."""
        is_long = extents[-1] >= _FEWEST_ROUNDS * code.width
        self.is_in_lanes = code.module.is_one_item and is_long and not is_plain
        """If so, each round of the innermost loop takes an index in each lane."""
        self.is_new: Register | None = None
        """It marks the lanes whose index no earlier round had. None means all."""
        for axis, extent in enumerate(extents, 1):
            first, end = "0", str(extent)
            stride = code.width if self.is_in_lanes and axis == len(extents) else 1
            if extent > _LONGEST_SUM * stride:
                chunk = (math.isqrt(extent // stride) + 1) * stride
                first, end = self._add(code, first, end, chunk).text, code.name()
                self.loops[-1].body += [
                    f"{end}.full = add nuw nsw i64 {first}, {chunk}",
                    f"{end}.fits = icmp slt i64 {end}.full, {extent}",
                    f"{end} = select i1 {end}.fits, i64 {end}.full, i64 {extent}",
                ]
            counter = self._add(code, first, end, stride)
            self.counters.append(counter if stride == 1 else self._in_lanes(counter, extent))
            self.depths.append(len(self.loops))

    def _in_lanes(self, counter: Register, extent: int) -> Register:
        """Give each lane's index. A short last round begins early, to stay within range."""
        code, width, sections = counter.code, counter.code.width, counter.code.sections
        code.sections = [self.loops[-1].body] * (counter.depth + 1)
        first = counter.intrinsic("smin", extent - width) if extent % width else counter
        indices = in_lanes(first)
        self.is_new = indices >= counter if extent % width else None
        code.sections = sections
        return indices

    def _add(self, code: "Code", first: str, end: str, stride: int) -> Register:
        counter = Register(code, code.name(), INDEX, False, len(self.loops) + 1)
        self.loops.append(Loop(counter, first, end, stride))
        return counter

    def lines(self) -> list[str]:
        lines: list[str] = []
        for loop in reversed(self.loops if self.has_effect else []):
            lines = loop.around(lines)
        return lines


def in_lanes(first: Register) -> Register:
    """Give `first` in the first lane, and the indices that follow it in the others."""
    steps = ", ".join(f"i64 {lane}" for lane in range(first.code.width))
    indices = first + Register(first.code, f"<{steps}>", INDEX, True, 0)
    indices.ramp = Ramp(first, 1)
    return indices


class Frame:
    def __init__(self, outer: "Frame | None", mask: Register | None) -> None:
        self.outer, self.mask = outer, mask
        """The mask marks the lanes whose results matter. None means all."""
        self.depth: int = 0 if outer is None else outer.depth + 1
        self.phases: list[tuple[list[str], dict[Any, Nest]]] = []
        self.phase, self.is_open = 0, True
        self.nest: Nest | None = None
        """Code goes into this nest of the current phase, or with None into its straight code."""

    def lines(self) -> list[str]:
        return [
            line
            for straight, nests in self.phases
            for part in (straight, *(nest.lines() for nest in nests.values()))
            for line in part
        ]


class Code:
    def __init__(self, module: Module) -> None:
        self.module, self.width = module, module.width
        self.entry: list[str] = []
        self.frame = Frame(None, None)
        self.sections: list[list[str]] = []
        """The first section is this phase's straight code. The rest are the open loops' bodies."""
        self._numbers = itertools.count()
        self._known: dict[Any, tuple[Register, Frame, int]] = {}
        self.move_to(0)

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def type(self, dtype: np.dtype, is_varying: bool) -> str:
        return f"<{self.width} x {TYPES[dtype]}>" if is_varying else TYPES[dtype]

    @property
    def is_new(self) -> Register | None:
        """Give the lanes in which what is being written may take effect, or None for all."""
        return None if self.frame.nest is None else self.frame.nest.is_new

    def constant(self, number: Any, dtype: np.dtype) -> Register:
        number = dtype.type(number)
        return Register(self, literal(number), dtype, False, 0, number)

    def pure(self, text: str, dtype: np.dtype, is_varying: bool, depth: int) -> Register:
        """Write an instruction with no effect, `depth` loops deep, unless it is there already."""
        key = text, dtype.kind  # LLVM's integers have no sign.
        if found := self._known.get(key):
            register, frame, phase = found
            if frame.is_open and frame.depth <= self.frame.depth and phase <= frame.phase:
                return register
        register = Register(self, self.name(), dtype, is_varying, depth)
        self.sections[depth].append(f"{register.text} = {text}")
        self._known[key] = register, self.frame, self.frame.phase
        return register

    def fresh(self, text: str, dtype: np.dtype, is_varying: bool) -> Register:
        """Write an instruction that must run just here."""
        register = Register(self, self.name(), dtype, is_varying, len(self.sections) - 1)
        self.sections[-1].append(f"{register.text} = {text}")
        return register

    def do(self, text: str) -> None:
        self.sections[-1].append(text)
        if self.frame.nest is not None:
            self.frame.nest.has_effect = True

    def declare(self, name: str, result: str, *operands: str) -> None:
        self.module.definitions[name] = f"declare {result} @{name}({', '.join(operands)})"

    def move_to(self, phase: int, extents: tuple[int, ...] = (), is_plain: bool = False) -> None:
        """Go to a phase, and to its nest over `extents`. A plain one leaves lanes to the caller."""
        frame, key = self.frame, (extents, is_plain)
        while len(frame.phases) <= phase:
            frame.phases.append(([], {}))
        straight, nests = frame.phases[phase]
        if extents and key not in nests:
            nests[key] = Nest(self, extents, is_plain)
        frame.phase, frame.nest = phase, nests.get(key)
        self.sections = [
            straight,
            *(loop.body for loop in (frame.nest.loops if frame.nest else ())),
        ]

    def move_to_end(self) -> None:
        phases = self.frame.phases
        self.move_to(len(phases) - (not phases[-1][1]))

    @contextlib.contextmanager
    def within(self, depth: int, section: list[str] | None = None) -> Iterator[None]:
        """Write only that many loops deep, and in `section` if it is given."""
        sections = self.sections
        self.sections = [*sections[:depth], sections[depth] if section is None else section]
        yield
        self.sections = sections

    @contextlib.contextmanager
    def back_at(self, frame: Frame, phase: int, extents: tuple[int, ...]) -> Iterator[None]:
        now = self.frame, self.sections, frame.phase, frame.nest
        self.frame = frame
        self.move_to(phase, extents)
        yield
        self.frame, self.sections, frame.phase, frame.nest = now

    @contextlib.contextmanager
    def nested(self, before: str = "", after: str = "", mask: Any = None) -> Iterator[None]:
        """Open a frame within the straight code of this one."""
        outer, sections = self.frame, self.sections
        self.frame = inner = Frame(outer, outer.mask if mask is None else mask)
        self.move_to(0)
        yield
        inner.is_open, self.frame, self.sections = False, outer, sections
        sections[0] += [before, *inner.lines(), after]

    def when(
        self, condition: Register, mask: Any = None
    ) -> contextlib.AbstractContextManager[None]:
        label = self.name()
        before = f"br i1 {condition.text}, label {label}, label {label}.end\n{label[1:]}:"
        return self.nested(before, f"br label {label}.end\n{label[1:]}.end:", mask)

    @contextlib.contextmanager
    def repeated(self) -> Iterator[Callable[[Register], None]]:
        """Open an endless loop, and give a function that leaves it unless a condition holds."""
        label = self.name()

        def only_while(condition: Register) -> None:
            onward = self.name()
            self.do(f"br i1 {condition.text}, label {onward}, label {label}.end\n{onward[1:]}:")

        with self.nested(f"br label {label}\n{label[1:]}:", f"br label {label}\n{label[1:]}.end:"):
            yield only_while

    def define(self, name: str, header: str, result: str = "void") -> None:
        """End the function. `header` is all that stands between `define` and its body."""
        # A large frame must be touched page by page. For Windows LLVM calls the system to do so,
        # and would take this attribute for the name of another function to call.
        header += " nounwind" + ' "probe-stack"="inline-asm"' * (
            "windows" not in llvm.processor()[0]
        )
        lines = [f"define {header} {{", *self.entry, *self.frame.lines(), f"ret {result}\n}}"]
        self.module.definitions[name] = "\n".join(lines)


class Cell:
    """A cell is a variable that the compiled function can assign to."""

    def __init__(self, first: Register, is_varying: bool = False) -> None:
        self._code, self._dtype = first.code, first.dtype
        self._is_varying, self._name = is_varying or first.is_varying, first.code.name()
        self._type = self._code.type(self._dtype, self._is_varying)
        self._code.entry.append(f"{self._name} = alloca {self._type}")
        self.set(first)

    def get(self) -> Register:
        return self._code.fresh(
            f"load {self._type}, ptr {self._name}", self._dtype, self._is_varying
        )

    def set(self, value: Register) -> None:
        self._code.do(f"store {value.spread(self._is_varying).typed}, ptr {self._name}")
