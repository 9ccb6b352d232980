"""While a function is being written, an array is anything that can give an element by its index.

An index is a tuple of Python's ints, for axes that are unrolled, and of registers.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxdescent.native.buffers import Buffer, offset_of
from jaxdescent.native.code import Code
from jaxdescent.native.registers import POINTER, Register

Index = tuple[Any, ...]
Getter = Callable[[Index], Register]

_LONGEST_UNROLLED = 4
LONGEST_BESIDE_A_LOOP, _LONG_LOOP = 12, 24
"""Beside a long loop, longer axes than usual are unrolled, such as that of a fit's parameters."""
_MOST_UNROLLED = 64


class TooEarly(Exception):
    """An element was wanted in the very phase whose loops compute it."""


@functools.cache
def looped_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    longest = LONGEST_BESIDE_A_LOOP if max(shape, default=0) >= _LONG_LOOP else _LONGEST_UNROLLED
    looped, unrolled = [], 1
    for axis in reversed(range(len(shape))):
        if shape[axis] > longest or unrolled * shape[axis] > _MOST_UNROLLED:
            looped.append(axis)
        else:
            unrolled *= shape[axis]
    return tuple(reversed(looped))


def extents_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(shape[axis] for axis in looped_axes(shape))


def indices(code: Code, shape: tuple[int, ...]) -> Iterator[Index]:
    """Give the indices that one round of the current nest covers."""
    counters = code.frame.nest.counters if code.frame.nest else ()
    looped = dict(zip(looped_axes(shape), counters, strict=True))
    return itertools.product(
        *([looped[a]] if a in looped else range(n) for a, n in enumerate(shape))
    )


def is_aligned(code: Code, index: Index, shape: tuple[int, ...]) -> bool:
    """Say whether `index` is one of those that `indices` gives."""
    nest, looped = code.frame.nest, looped_axes(shape)
    if nest is None or nest.extents != extents_of(shape):
        return False
    counters = iter(nest.counters)
    return all(i is next(counters) if a in looped else type(i) is int for a, i in enumerate(index))


class Array:
    def __init__(self, code: Code, like: Any, phase: int = 0, joins: Any = None) -> None:
        self.code, self.frame = code, code.frame
        self.shape: tuple[int, ...] = like.shape
        self.dtype: np.dtype = like.dtype
        self.is_varying: bool = like.is_varying
        self.phase, self.joins = phase, joins
        """The frame can read the array from `phase` on. In the phase before, a nest whose extents
        equal `joins` may be able to."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, index: Index) -> Register:
        raise NotImplementedError

    def flat(self, offset: Any) -> Register:
        raise NotImplementedError

    def _check_ready(self) -> None:
        if self.frame.phase < self.phase:
            raise TooEarly


def readiness(code: Code, arrays: Sequence[Array]) -> tuple[int, Any]:
    """Give the `phase` and the `joins` of what is computed from `arrays`."""
    phase, joins = 0, None
    for array in arrays:
        if array.frame is code.frame and array.phase >= phase:
            joins = array.joins if array.phase > phase or joins == array.joins else None
            phase = array.phase
    return phase, joins


class Lazy(Array):
    """A lazy array computes its elements where they are read."""

    def __init__(self, code: Code, like: Any, getter: Getter, operands: Sequence[Array]) -> None:
        super().__init__(code, like, *readiness(code, operands))
        self.at = getter  # type: ignore[method-assign, assignment]


class Constant(Array):
    def __init__(self, code: Code, like: Any, numbers: np.ndarray) -> None:
        super().__init__(code, like)
        self.numbers = numbers

    def at(self, index: Index) -> Register:
        if all(type(i) is int for i in index):
            return self.code.constant(self.numbers[index], self.dtype)
        return self.flat(offset_of(index, self.shape))

    def flat(self, offset: Any) -> Register:
        if type(offset) is int or not any(self.numbers.strides):
            return self.code.constant(
                self.numbers.flat[offset if type(offset) is int else 0], self.dtype
            )
        return self._table.load(offset, "constant")

    @functools.cached_property
    def _table(self) -> Buffer:
        definitions, data = self.code.module.definitions, self.numbers.tobytes()
        name, text = f"@table{len(definitions)}", data.hex("\\")
        definitions[name] = f'{name} = private constant [{len(data)} x i8] c"\\{text}", align 8'
        pointer = Register(self.code, name, POINTER, False, 0)
        return Buffer(self.code, self.size, self.dtype, False, pointer)


class Stored(Array):
    """A buffer holds the array, until something overwrites it."""

    def __init__(self, buffer: Buffer, like: Any, phase: int = 0) -> None:
        super().__init__(buffer.code, like, phase)
        self.buffer, self._version = buffer, buffer.code.name()

    def at(self, index: Index) -> Register:
        return self.flat(offset_of(index, self.shape), is_aligned(self.code, index, self.shape))

    def flat(self, offset: Any, is_aligned: bool = False) -> Register:
        self._check_ready()
        value = self.buffer.load(offset, self._version)
        self.buffer.note_use(value.depth > 0, is_aligned)
        return value


class Placed(Array):
    """The array is computed once, in the current nest, and stored only if another nest reads it."""

    def __init__(
        self, code: Code, like: Any, elements: dict[Index, Register], new_buffer: Any
    ) -> None:
        self.nest, self.made_in = code.frame.nest, code.frame.phase
        super().__init__(
            code, like, self.made_in + bool(self.nest), self.nest and self.nest.extents
        )
        self._elements, self._new_buffer = elements, new_buffer
        self.stored: Stored | None = None

    def at(self, index: Index) -> Register:
        element = self._elements.get(index)
        if element is not None and self.nest is None:
            self._check_ready()
        return element if element is not None else self._in_memory().at(index)

    def flat(self, offset: Any) -> Register:
        if type(offset) is int and self.nest is None:
            return self.at(tuple(map(int, np.unravel_index(offset, self.shape))))
        return self._in_memory().flat(offset)

    def _in_memory(self) -> Stored:
        self._check_ready()
        if self.stored is None:
            code, nest = self.code, self.nest
            with code.back_at(self.frame, self.made_in, extents_of(self.shape)):
                buffer = self._new_buffer(self)
                buffer.note_use(nest is not None, True)
                for index, element in self._elements.items():
                    store = buffer.prepare_store(offset_of(index, self.shape), element)
                    # Last, so that the buffer may turn out to be one that this nest also reads.
                    with code.within(len(code.sections) - 1, nest.loops[-1].tail if nest else None):
                        store()
                self.stored = Stored(buffer, self, self.phase)
        return self.stored
