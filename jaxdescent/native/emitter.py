"""The emitter decides where each step of a block is written, and where its results are kept."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdescent.native.arrays import (
    Array,
    Constant,
    Getter,
    Index,
    Lazy,
    Placed,
    Stored,
    TooEarly,
    extents_of,
    indices,
    looped_axes,
    readiness,
)
from jaxdescent.native.buffers import Buffer, offset_of
from jaxdescent.native.code import Code
from jaxdescent.native.elementwise import ELEMENTWISE
from jaxdescent.native.fusion import Fusion
from jaxdescent.native.program import Block, Step, Unsupported, Value
from jaxdescent.native.reductions import (
    REDUCTIONS,
    Reduction,
    TiledProduct,
    axis_for_lanes,
    strided_axis,
)
from jaxdescent.native.registers import Register, select
from jaxdescent.native.views import PICKS, VIEWS, broadcast, joined_axis, needs_offsets, pieces

_FIRST_PHASE = 1
"""Computing begins in phase 1. Phase 0 fills buffers with constants, for loops to add to."""


class Emitter:
    """An emitter writes one block. `carried` has its results' buffers, which it may overwrite.

    With each are the lanes that may be changed, or None for all.
    """

    def __init__(self, function: Any, block: Block, carried: Any = None) -> None:
        self.function, self._block = function, block
        self._carried: dict[Buffer, Register | None] = carried or {}
        self.code: Code = function.code
        self._fusion, self._last_statement = Fusion(block), 0

    def run(self, inputs: Sequence[Any]) -> list[Array]:
        arrays = self.function.arrays
        arrays.update(zip(self._block.inputs, inputs, strict=True))
        for step in self._fusion.steps:
            results = self._step(step, [self.array(value) for value in step.inputs])
            arrays.update(zip(step.outputs, results, strict=True))
        return [self.array(value) for value in self._block.outputs]

    def array(self, value: Value) -> Array:
        arrays = self.function.arrays
        if value not in arrays:
            arrays[value] = Constant(self.code, value, value.constant)
        return arrays[value]

    def _step(self, step: Step, operands: list[Array]) -> Sequence[Array]:
        code, name, first = self.code, step.name, step.outputs[0]
        if name in self.function.statements:
            return self.function.statements[name](self, step, *operands)
        if not any(value.size for value in step.outputs):
            return [Constant(code, v, np.zeros(v.shape, v.dtype)) for v in step.outputs]
        if name in ELEMENTWISE:
            getters: Any = _elementwise(step, operands)
        elif name in REDUCTIONS:
            if (reduction := Reduction(code, step, operands)).needs_loop:
                return [self._reduce(reduction, step, operands)]
            getters = reduction.unrolled()
        elif name == "broadcast_in_dim" and not operands[0].shape and type(operands[0]) is Constant:
            return [Constant(code, first, np.broadcast_to(operands[0].numbers, first.shape))]
        elif name in ("concatenate", "stack") and joined_axis(step) in looped_axes(first.shape):
            return [self._join(step, operands)]
        else:
            if name == "reshape" and needs_offsets(step) and type(operands[0]) is Lazy:
                operands = [self.place(operands[0])]
            getters = (VIEWS.get(name) or PICKS[name])(code, step, *operands)
        getters = getters if type(getters) is list else [getters]
        lazies = [Lazy(code, v, g, operands) for v, g in zip(step.outputs, getters, strict=True)]
        return lazies if first in self._fusion.lazy else [self.place(lazy) for lazy in lazies]

    def in_nest(
        self,
        shape: Any,
        operands: Sequence[Array],
        read: Callable[[Any], Any],
        earliest: int = _FIRST_PHASE,
    ) -> Any:
        """Go to the first nest over `shape` that can read `operands`, and `read` its indices."""
        (phase, joins), extents = readiness(self.code, operands), extents_of(shape)
        if phase > earliest and joins == extents:
            self.code.move_to(phase - 1, extents)
            try:
                return read(indices(self.code, shape))
            except TooEarly:  # It wants elements of other rounds. What it has written is dead.
                pass
        self.code.move_to(max(phase, earliest), extents)
        return read(indices(self.code, shape))

    def elements(self, array: Array, earliest: int = _FIRST_PHASE) -> dict[Index, Register]:
        return self.in_nest(
            array.shape, [array], lambda each: {i: array.at(i) for i in each}, earliest
        )

    def place(self, array: Array, earliest: int = _FIRST_PHASE) -> Placed:
        return Placed(self.code, array, self.elements(array, earliest), self.function.new_buffer)

    def _reduce(self, reduction: Reduction, step: Step, operands: list[Array]) -> Array:
        code, (output,) = self.code, step.outputs
        if (axis := axis_for_lanes(code, step)) is None:
            axes = [strided_axis(code, step, side) for side in range(len(operands))]
            operands = list(map(self._with_axis_last, operands, axes))
            reduction = Reduction(code, step, operands)
            terms = self.in_nest(reduction.shape, operands, reduction.round)
        else:
            reduction = tiled = TiledProduct(code, step, operands, axis)
            phase = max(readiness(code, operands)[0], _FIRST_PHASE)
            code.move_to(phase, tiled.extents, is_plain=True)
            terms = tiled.terms()
        reduction.accumulate(terms, buffer := self.function.new_buffer(output))
        return self.contents(buffer, output)

    def _with_axis_last(self, array: Array, axis: int | None) -> Array:
        """Give the same array, from a copy in which the elements along `axis` lie together."""
        if axis is None:
            return array

        def moved(index: Index) -> Index:
            return (*index[:axis], *index[axis + 1 :], index[axis])

        buffer = self.function.new_buffer(array)
        for index, element in self.elements(array).items():
            buffer.store(offset_of(moved(index), moved(array.shape)), element)
        buffer.note_use(self.code.frame.nest is not None)
        copy = self.contents(buffer, Value(moved(array.shape), array.dtype))
        return Lazy(self.code, array, lambda index: copy.at(moved(index)), [copy])

    def _join(self, step: Step, operands: list[Array]) -> Array:
        """Concatenate or stack, with a nest for each part."""
        (output,), axis = step.outputs, joined_axis(step)
        buffer = self.function.new_buffer(output)
        for first, _, part in pieces(step, operands):
            for index, element in self.elements(part).items():
                index = (*index[:axis], 0, *index[axis:]) if step.name == "stack" else index
                index = (*index[:axis], index[axis] + first, *index[axis + 1 :])
                buffer.store(offset_of(index, output.shape), element)
            buffer.note_use(self.code.frame.nest is not None)
        return self.contents(buffer, output)

    def contents(self, buffer: Buffer, like: Any) -> Stored:
        """Give the array in a buffer, once all that has been written to it is there."""
        return Stored(buffer, like, buffer.free_phase())

    def copy(self, array: Array, buffer: Buffer, mask: Register | None = None) -> None:
        if not array.size:
            return
        first = 0 if type(array) is Constant else _FIRST_PHASE
        earliest = max(buffer.free_phase(extents_of(array.shape)), first)
        for index, element in self.elements(array, earliest).items():
            offset = offset_of(index, array.shape)
            buffer.store(
                offset, element if mask is None else select(mask, element, buffer.load(offset))
            )
        buffer.note_use(self.code.frame.nest is not None, True)

    def may_overwrite(self, step: Step, value: Value, like: Value) -> bool:
        array = self.array(value)
        if type(array) is not Stored or array.buffer.is_varying != like.is_varying:
            return False
        is_own = array.buffer in self._carried or array.buffer.frame is self.code.frame
        return is_own and self._fusion.is_last_use(step, value)

    def to_overwrite(self, step: Step, value: Value, like: Value) -> tuple[Buffer, Register | None]:
        """Give a buffer that holds this input of `step`, and the lanes to change or None."""
        array: Any = self.array(value)
        if self.may_overwrite(step, value, like):
            return array.buffer, self._carried.get(array.buffer)
        self.copy(array, buffer := self.function.new_buffer(like))
        return buffer, None

    def begin_statement(
        self, step: Step, reads: Sequence[Array], changes: Sequence[Buffer]
    ) -> None:
        """Go to straight code after `reads` are ready, `changes` are free, and all statements."""
        reads = [*reads, *(self.array(value) for block in step.blocks for value in block.free)]
        phases = [readiness(self.code, reads)[0], *(buffer.free_phase() for buffer in changes)]
        self._last_statement = max(self._last_statement, _FIRST_PHASE, *phases)
        self.code.move_to(self._last_statement)
        for buffer in changes:
            buffer.note_use()

    def write(self, results: Sequence[tuple[Array, Buffer]]) -> None:
        """Put results in their buffers, whose old contents any of them may read."""
        frame, pending = self.code.frame, []
        for array, buffer in results:
            held = array.buffer if type(array) is Stored else None
            is_safe = type(array) in (Constant, Placed) or (
                held is not None and held.frame is frame
            )
            if held is not buffer and array.size:
                earliest = max(buffer.free_phase(extents_of(array.shape)), _FIRST_PHASE)
                pending.append((array if is_safe else self.place(array, earliest), buffer))
        for array, buffer in pending:
            mask = self._carried[buffer]
            if mask is None and (temporary := self._could_be_made_in(buffer, array)):
                temporary.alias_of = buffer
                self.code.move_to(temporary.last_phase(frame))
                buffer.note_use()
            else:
                self.copy(array, buffer, mask)

    def _could_be_made_in(self, buffer: Buffer, array: Array) -> Buffer | None:
        """Give the temporary that holds `array`, if `buffer` is free when that is written."""
        frame = self.code.frame
        stored = array.stored if type(array) is Placed else array
        if type(stored) is not Stored or (held := stored.buffer).frame is not frame:
            return None
        if type(array) is Placed and array.nest is not None:
            is_free = buffer.free_phase(array.nest.extents) <= array.made_in
        else:
            is_free = buffer.last_phase(frame) < held.first_phase
        can_alias = held.alias_of is None and held.is_varying == buffer.is_varying
        return held if is_free and can_alias else None


def _elementwise(step: Step, operands: list[Array]) -> list[Getter]:
    rule, distinct = ELEMENTWISE[step.name], list(dict.fromkeys(operands))

    def results(index: Index) -> Any:
        elements = {array: broadcast(array, index) for array in distinct}
        return rule(step, *(elements[array] for array in operands))

    def only(index: Index) -> Register:
        if (result := results(index)).dtype != step.outputs[0].dtype:
            raise Unsupported(f"{step.name} with a result of another dtype")
        return result

    if len(step.outputs) == 1:
        return [only]
    return [lambda index, k=k: results(index)[k] for k in range(len(step.outputs))]  # type: ignore[misc]
