"""Buffers hold arrays in memory, where the lanes of a varying element lie side by side."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdescent.native.code import Code, Frame, Nest
from jaxdescent.native.llvm import register_bytes
from jaxdescent.native.registers import BOOL, INDEX, POINTER, TYPES, Ramp, Register, from_lanes

ALIGNMENT = 64
_BYTE = np.dtype("uint8")
_LARGEST_IN_REGISTERS = 16
_WIDEST_STRIDE = 2
"""One load covers strides up to this, as for the real parts of complex numbers."""
_SEVERAL: Any = object()
"""This marks a buffer that is used by several nests, or by one but not element by element."""


class Buffer:
    """A buffer with no `pointer` is a temporary of the current frame."""

    def __init__(
        self, code: Code, size: int, dtype: np.dtype, is_varying: bool, pointer: Any = None
    ) -> None:
        self.code, self.size, self.dtype, self.is_varying = code, size, dtype, is_varying
        self.frame = code.frame if pointer is None else None
        self.pointer: Register = (
            Register(code, code.name(), POINTER, False, 0) if pointer is None else pointer
        )
        self.alias_of: Buffer | None = None
        self.first_phase: float = np.inf
        self.is_addressed = False
        """A buffer must be in memory if it escapes, or an offset into it is not a constant."""
        self._last_uses: dict[Frame, tuple[int, Nest | None]] = {}
        self._stored = _BYTE if dtype == BOOL else dtype
        self.type = code.type(self._stored, is_varying)
        self.element_bytes = dtype.itemsize * (code.width if is_varying else 1)
        self._alignment = min(self.element_bytes, ALIGNMENT)

    def note_use(self, is_in_loop: bool = False, is_aligned: bool = False) -> None:
        """Note a use here. It `is_aligned` if each round of the nest uses only its elements."""
        frame: Frame | None = self.code.frame
        nest: Any = None if not is_in_loop else self.code.frame.nest if is_aligned else _SEVERAL
        while frame is not None:
            phase, last = self._last_uses.get(frame, (-1, None))
            if frame.phase > phase or (frame.phase == phase and last is None):
                self._last_uses[frame] = frame.phase, nest
            elif frame.phase == phase and nest is not None and nest is not last:
                self._last_uses[frame] = phase, _SEVERAL
            if frame is self.frame:
                self.first_phase = min(self.first_phase, frame.phase)
                return
            frame, nest = frame.outer, None

    def last_phase(self, frame: Frame) -> int:
        return self._last_uses.get(frame, (-1, None))[0]

    def free_phase(self, extents: tuple[int, ...] | None = None) -> int:
        """Give the first phase that may overwrite this; in an aligned nest, given `extents`."""
        phase, nest = self._last_uses.get(self.code.frame, (0, None))
        return phase + (nest is not None and (nest is _SEVERAL or nest.extents != extents))

    def escape(self) -> str:
        self.is_addressed = True
        self.note_use()
        return self.pointer.typed

    def address(self, offset: Any) -> Register:
        self.is_addressed |= type(offset) is not int
        return self.pointer.shifted(offset, self.type)

    def load(self, offset: Any, version: str | None = None) -> Register:
        """Load an element. With a `version` of the contents, it may be shared and hoisted."""
        if not is_varying_index(offset):
            value = self._load(self.address(offset), self.is_varying, version)
        elif offset.ramp and (whole := self._load_together(offset.ramp, version)) is not None:
            value = whole
        else:
            addresses = self.addresses_of_lanes(offset)
            value = from_lanes([self._load(address, False, version) for address in addresses])
        return value.astype(self.dtype)

    def store(self, offset: Any, value: Register) -> None:
        self.prepare_store(offset, value)()

    def prepare_store(self, offset: Any, value: Register) -> Callable[[], None]:
        """Give a function that stores, and makes nothing that other code could come to share."""
        code, value, is_new = self.code, self.as_stored(value), self.code.is_new
        alignment = self.dtype.itemsize if is_varying_index(offset) else self._alignment
        if not is_varying_index(offset):
            parts: list[Any] = [(self.address(offset), value, None)]
        elif offset.ramp and offset.ramp.stride == 1:
            parts = [(self.address(offset.ramp.first), value.spread(), is_new)]
        else:
            parts = [
                (address, value.lane(lane), None if is_new is None else is_new.lane(lane))
                for lane, address in enumerate(self.addresses_of_lanes(offset))
            ]

        def store() -> None:
            for address, new, is_wanted in parts:
                place, kind = f"{address.typed}, align {alignment}", (new.dtype, new.is_varying)
                if is_wanted is not None:
                    old = code.fresh(f"load {new.type}, {place}", *kind)
                    new = code.fresh(f"select {is_wanted.typed}, {new.typed}, {old.typed}", *kind)
                code.do(f"{self._store_verb(new)} {new.typed}, {place}")

        return store

    def store_at(self, address: Register, value: Register) -> None:
        value, place = self.as_stored(value), f"{address.typed}, align {self._alignment}"
        self.code.do(f"{self._store_verb(value)} {value.typed}, {place}")

    def _store_verb(self, value: Register) -> str:
        """Give the instruction. Unless volatile, a select of old contents becomes a masked store.

        Before AVX-512 those take tens of cycles on AMD's processors.
        """
        is_in_memory = self.frame is None or self.is_addressed or self.size > _LARGEST_IN_REGISTERS
        is_at_risk = value.is_varying and is_in_memory and register_bytes() == 32
        return "store volatile" if is_at_risk else "store"

    def as_stored(self, value: Register) -> Register:
        return value.astype(self._stored).spread(self.is_varying)

    def _load(self, address: Register, is_varying: bool, version: str | None) -> Register:
        alignment = self._alignment if is_varying else self.dtype.itemsize
        text = (
            f"load {self.code.type(self._stored, is_varying)}, {address.typed}, align {alignment}"
        )
        return self._read(text, is_varying, address.depth, version)

    def _load_together(self, ramp: Ramp, version: str | None) -> Register | None:
        """Load all lanes at once, or give None unless their elements are near each other."""
        (first, stride, guard), code, element = ramp, self.code, TYPES[self._stored]
        alignment, vector = self.dtype.itemsize, code.type(self._stored, True)
        if abs(stride) > _WIDEST_STRIDE or (guard is not None and stride != 1):
            return None
        if guard is not None:  # The other lanes may be outside the buffer.
            address, suffix = self.address(first), Register(code, "", self._stored, True, 0).suffix
            code.declare(
                name := f"llvm.masked.load.{suffix}.p0", vector, "ptr", "i32", guard.type, vector
            )
            operands = f"{address.typed}, i32 {alignment}, {guard.typed}, {vector} zeroinitializer"
            depth = max(address.depth, guard.depth)
            return self._read(f"call {vector} @{name}({operands})", True, depth, version)
        places = [stride * lane for lane in range(code.width)]
        address, span = self.address(first + min(places)), f"<{abs(places[-1]) + 1} x {element}>"
        text = f"load {span}, {address.typed}, align {alignment}"
        whole = self._read(text, True, address.depth, version)
        if stride == 1:
            return whole
        picks = ", ".join(f"i32 {place - min(places)}" for place in places)
        return whole.derive(
            f"shufflevector {span} {whole.text}, {span} poison, <{code.width} x i32> <{picks}>"
        )

    def _read(self, text: str, is_varying: bool, depth: int, version: str | None) -> Register:
        if version is None:
            return self.code.fresh(text, self._stored, is_varying)
        return self.code.pure(f"{text} ; {version}", self._stored, is_varying, depth)

    def addresses_of_lanes(self, offset: Register) -> list[Register]:
        self.is_addressed, width = True, self.code.width
        if offset.ramp and offset.ramp.guard is None:
            first = self.address(offset.ramp.first)
            return [first.shifted(offset.ramp.stride * lane, self.type) for lane in range(width)]
        places = [offset.lane(lane) for lane in range(width)]
        if self.is_varying:
            places = [place * width + lane for lane, place in enumerate(places)]
        return [self.pointer.shifted(place, TYPES[self._stored]) for place in places]


def is_varying_index(offset: Any) -> bool:
    return type(offset) is Register and offset.is_varying


def aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def allocate(code: Code, buffers: Sequence[Buffer], arena: Register) -> int:
    """Define the pointers of temporaries, and give the bytes that they need at `arena`.

    Only those that LLVM will keep in registers go on the stack. Two that are never in use at once
    share memory, which keeps a kernel within the fastest cache.
    """
    by_frame: dict[Any, list[Buffer]] = {}
    aliases = [buffer for buffer in buffers if buffer.alias_of is not None]
    for alias in aliases:
        _owner(alias).is_addressed |= alias.is_addressed
    for buffer in buffers:
        if buffer.alias_of is None and (buffer.is_addressed or buffer.size > _LARGEST_IN_REGISTERS):
            by_frame.setdefault(buffer.frame, []).append(buffer)
        elif buffer.alias_of is None:
            kind = f"[{buffer.size} x {buffer.type}]"
            code.entry.append(f"{buffer.pointer.text} = alloca {kind}, align {ALIGNMENT}")

    def point(buffer: Buffer, base: Register, offset: int) -> None:
        code.entry.append(f"{buffer.pointer.text} = getelementptr i8, {base.typed}, i64 {offset}")

    ends: dict[Any, int] = {}
    for frame in sorted(by_frame, key=lambda frame: frame.depth):
        outer = frame.outer
        while outer is not None and outer not in ends:
            outer = outer.outer
        ends[frame] = start = ends.get(outer, 0)
        live: list[tuple[int, int, int]] = []
        for buffer in sorted(by_frame[frame], key=lambda buffer: buffer.first_phase):
            live = sorted(taken for taken in live if taken[2] >= buffer.first_phase)
            offset, size = start, aligned(buffer.size * buffer.element_bytes)
            for first, end, _ in live:
                offset = offset if offset + size <= first else max(offset, end)
            live.append((offset, offset + size, buffer.last_phase(frame)))
            point(buffer, arena, offset)
            ends[frame] = max(ends[frame], offset + size)
    for alias in aliases:
        point(alias, _owner(alias).pointer, 0)
    return max(ends.values(), default=0)


def _owner(buffer: Buffer) -> Buffer:
    return buffer if buffer.alias_of is None else _owner(buffer.alias_of)


def offset_of(index: Sequence[Any], shape: Sequence[int]) -> Any:
    """Give the offset in C's order. The constant part comes last, for an address to absorb."""
    variable: Any = 0
    fixed, stride = 0, 1
    for place, size in zip(reversed(index), reversed(shape), strict=True):
        if type(place) is int:
            fixed += place * stride
        else:
            variable = place * stride + variable
        stride *= size
    return variable + fixed


def as_index(number: Register) -> Any:
    return number.astype(INDEX) if number.constant is None else int(number.constant)
