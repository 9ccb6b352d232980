"""Loops, branches, calls and updates have rules that need more than an element at a time."""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxdescent.native.arrays import Array, Constant, Index, Stored
from jaxdescent.native.buffers import is_varying_index, offset_of
from jaxdescent.native.code import Cell, Code
from jaxdescent.native.emitter import Emitter
from jaxdescent.native.program import ABORT, Step
from jaxdescent.native.registers import BOOL, Register, maximum, minimum, select
from jaxdescent.native.views import picked, window


def _while(emitter: Emitter, step: Step, *_: Array) -> list[Array]:
    """Write a loop that goes on while any lane does. A lane that has left keeps its carry."""
    code, (test, body) = emitter.code, step.blocks
    pairs = zip(step.inputs, step.outputs, strict=True)
    outer = dict(emitter.to_overwrite(step, value, output) for value, output in pairs)
    buffers = list(outer)
    emitter.begin_statement(step, [], buffers)
    within = code.constant(True, BOOL) if code.frame.mask is None else code.frame.mask
    staying = Cell(within, is_varying=True) if test.outputs[0].is_varying else None
    with code.repeated() as only_while:
        carried = list(map(Stored, buffers, step.outputs))
        (answer,) = Emitter(emitter.function, test).run(carried)
        code.move_to_end()
        goes_on, mask, lanes = answer.at(()), None, outer
        if staying is not None:
            goes_on = mask = staying.get() & goes_on
            staying.set(mask)
            lanes = {buffer: mask if buffer.is_varying else None for buffer in buffers}
        only_while(goes_on.anywhere())
        with code.nested(mask=mask):
            inner = Emitter(emitter.function, body, lanes)
            inner.write(list(zip(inner.run(carried), buffers, strict=True)))
    return list(map(emitter.contents, buffers, step.outputs))


def _cond(emitter: Emitter, step: Step, index: Array) -> list[Array]:
    """Run each branch that any lane takes for all lanes. Only its own lanes keep the results."""
    code, last = emitter.code, len(step.blocks) - 1
    buffers, olds = [], []
    for number, (output, value) in enumerate(zip(step.outputs, step.bases, strict=True)):
        is_left = any(block.outputs[number] is value for block in step.blocks)
        if value is not None and (is_left or emitter.may_overwrite(step, value, output)):
            buffer, mask = emitter.to_overwrite(step, value, output)
        else:
            buffer, mask, value = emitter.function.new_buffer(output), None, None
        buffers.append(buffer)
        olds.append((value, mask))
    emitter.begin_statement(step, [index], buffers)
    chosen = minimum(maximum(index.at(()), 0), last)
    for number, block in enumerate(step.blocks):
        is_taken = chosen.equals(number)
        mask = _among(code.frame.mask, is_taken) if index.is_varying else None
        with code.when((is_taken if mask is None else mask).anywhere(), mask):
            # The first branch may fill every lane of a new buffer, since the others follow it.
            lanes = {
                buffer: (outer if mask is None else mask) if value or number else None
                for buffer, (value, outer) in zip(buffers, olds, strict=True)
            }
            inner = Emitter(emitter.function, block, lanes)
            results = zip(inner.run([]), block.outputs, buffers, olds, strict=True)
            inner.write([(a, buffer) for a, v, buffer, (value, _) in results if v is not value])
    return list(map(emitter.contents, buffers, step.outputs))


def _among(mask: Register | None, condition: Register) -> Register:
    return condition.spread() if mask is None else mask & condition


def _link(emitter: Emitter, step: Step, *operands: Array) -> list[Array]:
    """Write a call to another kernel, whose operands and results are all varying."""
    function, given = emitter.function, []
    for array in operands:
        if not (type(array) is Stored and array.buffer.is_varying == function.has_items_in_lanes):
            emitter.copy(array, buffer := function.new_buffer(array, is_varying=True))
            array = emitter.contents(buffer, array)
        given.append(array)
    buffers = [function.new_buffer(value) for value in step.outputs]
    emitter.begin_statement(step, given, buffers)
    function.call(step.params["name"], [*(array.buffer for array in given), *buffers])
    return list(map(emitter.contents, buffers, step.outputs))


def _abort(emitter: Emitter, step: Step) -> list[Array]:
    code = emitter.code
    code.move_to(0)
    emitter.function.abort()
    return [Constant(code, v, np.broadcast_to(v.dtype.type(0), v.shape)) for v in step.outputs]


def _update(
    emitter: Emitter, step: Step, news: Array, target: Callable[[Index], Any], combine: Any
) -> list[Array]:
    """Write an update. `target` gives each new element's index, and if it is wanted or None."""
    (output,), operands = step.outputs, [emitter.array(value) for value in step.inputs[1:]]
    buffer, mask = emitter.to_overwrite(step, step.inputs[0], output)

    def read(indices: Any) -> list[Any]:
        found: Any = ((news.at(index), *target(index)) for index in indices)
        return [
            (new, offset_of(place, output.shape), [t for t in (mask, is_wanted) if t is not None])
            for new, place, is_wanted in found
        ]

    if news.size and output.size:
        changes = emitter.in_nest(news.shape, operands, read, max(buffer.free_phase(), 1))
        for new, offset, tests in _in_turn(emitter.code, changes):
            if tests or combine:
                old = buffer.load(offset)
                new = combine(old, new) if combine else new
                new = select(tests[0] & tests[-1], new, old) if tests else new
            buffer.store(offset, new)
        buffer.note_use(emitter.code.frame.nest is not None)
    return [emitter.contents(buffer, output)]


def _in_turn(code: Code, changes: list[Any]) -> Iterator[Any]:
    """Yield changes to a shared array a lane at a time, unless their elements surely differ."""
    nest = code.frame.nest
    for new, offset, tests in changes:
        if nest is None or not nest.is_in_lanes or (is_varying_index(offset) and offset.ramp):
            yield new, offset, tests
            continue
        tests = tests if nest.is_new is None else [*tests, nest.is_new]
        for lane in range(code.width):
            own = offset if type(offset) is int else offset.lane(lane)
            yield new.lane(lane), own, [test.lane(lane) for test in tests]


def _dynamic_update_slice(
    emitter: Emitter, step: Step, x: Array, news: Array, *starts: Array
) -> Any:
    return _update(
        emitter, step, news, lambda i: (window(x.shape, news.shape, starts, i), None), None
    )


def _scatter(
    combine: Any, emitter: Emitter, step: Step, x: Array, starts: Array, news: Array
) -> Any:
    def target(index: Index) -> tuple[Index, Register | None]:
        place, fits = picked(step.params["dimension_numbers"], x.shape, news.shape, starts, index)
        return place, None if step.params["mode"] == lax.GatherScatterMode.CLIP else fits

    return _update(emitter, step, news, target, combine)


STATEMENTS: dict[str, Callable[..., list[Array]]] = {
    "while": _while,
    "cond": _cond,
    "link": _link,
    ABORT: _abort,
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, operator.add),
    "scatter-sub": partial(_scatter, operator.sub),
    "scatter-mul": partial(_scatter, operator.mul),
    "scatter-max": partial(_scatter, maximum),
    "scatter-min": partial(_scatter, minimum),
}
