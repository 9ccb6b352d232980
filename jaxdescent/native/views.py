"""These rules only move elements about. Each gives a function from an index to an element."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxdescent.native.arrays import Array, Getter, Index
from jaxdescent.native.buffers import as_index, offset_of
from jaxdescent.native.code import Code
from jaxdescent.native.program import Step
from jaxdescent.native.registers import BOOL, INDEX, Register, maximum, minimum, select

_WORD, _KEY = np.dtype("uint32"), np.dtype("uint64")


def broadcast(array: Array, index: Sequence[Any]) -> Register:
    """Give an element. A scalar, or an axis of length 1, serves every index."""
    return array.at(tuple(0 if n == 1 else i for i, n in zip(index, array.shape, strict=False)))


def _broadcast_in_dim(code: Code, step: Step, x: Array) -> Getter:
    return lambda index: broadcast(x, [index[axis] for axis in step.params["broadcast_dimensions"]])


def _iota(code: Code, step: Step) -> Getter:
    def at(index: Index) -> Register:
        place = index[step.params["dimension"]]
        place = code.constant(place, INDEX) if type(place) is int else place
        return place.astype(step.outputs[0].dtype)

    return at


def _empty(code: Code, step: Step) -> Getter:
    return lambda index: code.constant(0, step.outputs[0].dtype)


def _slice(code: Code, step: Step, x: Array) -> Getter:
    starts, strides = step.params["start_indices"], step.params["strides"] or [1] * len(x.shape)
    axes = [(int(start), int(stride)) for start, stride in zip(starts, strides, strict=True)]
    return lambda index: x.at(tuple(i * s + a for i, (a, s) in zip(index, axes, strict=True)))


def _transpose(code: Code, step: Step, x: Array) -> Getter:
    order = np.argsort(step.params["permutation"])
    return lambda index: x.at(tuple(index[axis] for axis in order))


def _rev(code: Code, step: Step, x: Array) -> Getter:
    axes = step.params["dimensions"]
    return lambda index: x.at(
        tuple(x.shape[a] - 1 - i if a in axes else i for a, i in enumerate(index))
    )


def needs_offsets(step: Step) -> bool:
    """Say whether a reshape merges axes. Its operand is then read as it lies in memory."""
    old, new = ([n for n in v.shape if n > 1] for v in (step.inputs[0], step.outputs[0]))
    return old != new and len(old) > 1


def _reshape(code: Code, step: Step, x: Array) -> Getter:
    shape = step.outputs[0].shape
    if needs_offsets(step):
        return lambda index: x.flat(offset_of(index, shape))
    is_vector = sum(n > 1 for n in x.shape) == 1

    def at(index: Index) -> Register:
        places = [i for i, n in zip(index, shape, strict=True) if n > 1]
        if is_vector and len(places) > 1:
            places = [offset_of(index, shape)]
        return x.at(tuple(places.pop(0) if n > 1 else 0 for n in x.shape))

    return at


def _unstack(code: Code, step: Step, x: Array) -> list[Getter]:
    def at(number: int, index: Index) -> Register:
        return x.at((*index[:axis], number, *index[axis:]))

    axis = step.params["axis"]
    return [partial(at, number) for number in range(len(step.outputs))]


def _split(code: Code, step: Step, x: Array) -> list[Getter]:
    def at(first: int, index: Index) -> Register:
        return x.at((*index[:axis], index[axis] + first, *index[axis + 1 :]))

    axis, firsts = step.params["axis"], itertools.accumulate(step.params["sizes"][:-1], initial=0)
    return [partial(at, int(first)) for first in firsts]


def joined_axis(step: Step) -> int:
    return step.params["axis" if step.name == "stack" else "dimension"]


def pieces(step: Step, parts: Sequence[Array]) -> list[tuple[int, int, Array]]:
    """Give where each part of a concatenation or a stack begins and ends."""
    sizes = [1 if step.name == "stack" else part.shape[joined_axis(step)] for part in parts]
    ends = itertools.accumulate(sizes)
    return [(end - n, end, part) for n, end, part in zip(sizes, ends, parts, strict=True) if n]


def _join(code: Code, step: Step, *parts: Array) -> Getter:
    axis, spans = joined_axis(step), pieces(step, parts)

    def at(index: Index) -> Register:
        found: Any = None
        for first, end, part in spans:
            is_inside, place = _within(index[axis] - first, end - first)
            if is_inside is not False:
                middle = (place,) * (step.name != "stack")
                element = part.at((*index[:axis], *middle, *index[axis + 1 :]))
                found = element if found is None else select(is_inside, element, found)
        return found

    return at


def _within(place: Any, size: int) -> tuple[Any, Any]:
    """Say whether 0 ≤ `place` < `size`. Also give `place` if so, or else one safe to read."""
    if type(place) is int:
        return 0 <= place < size, place
    is_inside = place.instruction("icmp ult", size, BOOL)
    if size <= 1:
        return is_inside, 0
    safe = select(is_inside, place, 0)
    if ramp := place.ramp:
        safe.ramp = ramp._replace(guard=is_inside if ramp.guard is None else is_inside & ramp.guard)
    return is_inside, safe


def _pad(code: Code, step: Step, x: Array, fill: Array) -> Getter:
    config = [tuple(map(int, each)) for each in step.params["padding_config"]]

    def at(index: Index) -> Register:
        is_inside, places = code.constant(x.size > 0, BOOL), []
        for place, size, (low, high, gap) in zip(index, x.shape, config, strict=True):
            if low or high or gap:
                fits, place = _within(place - low, max((size - 1) * (gap + 1) + 1, 0))
                if gap and type(place) is int:
                    fits, place = fits & (place % (gap + 1) == 0), place // (gap + 1)
                elif gap:
                    fits &= place.instruction("urem", gap + 1).equals(0)
                    place = place.instruction("udiv", gap + 1)
                if fits is False:
                    return fill.at(())
                is_inside &= fits
            places.append(place)
        return select(is_inside, x.at(tuple(places)), fill.at(())) if x.size else fill.at(())

    return at


def clamped(start: Register, last: int) -> tuple[Any, Register]:
    """Give the index from 0 to `last` nearest to `start`, and whether that is `start` itself."""
    if start.dtype.kind == "u":
        start = start.astype(_KEY)
        nearest = minimum(start, last)
    else:
        start = start.astype(INDEX)
        nearest = minimum(maximum(start, 0), last)
    nearest = nearest if last else start.like(0)
    return as_index(nearest), nearest.equals(start)


def window(
    whole: Sequence[int], part: Sequence[int], starts: Sequence[Array], index: Index
) -> Index:
    """Give where `index` of a `part` lies in the `whole`, if the part begins at `starts`."""
    axes = zip(starts, whole, part, index, strict=True)
    return tuple(clamped(start.at(()), n - m)[0] + i for start, n, m, i in axes)


def _dynamic_slice(code: Code, step: Step, x: Array, *starts: Array) -> Getter:
    return lambda index: x.at(window(x.shape, step.outputs[0].shape, starts, index))


def picked(numbers: Any, shape: Any, sizes: Any, starts: Array, index: Index) -> tuple[Index, Any]:
    """Give where an element of a gather comes from, or a scatter's goes; and if it is in bounds.

    `sizes` are those of the output or of the updates. The two have `numbers` in the same order.
    """
    windows, collapsed, indexed, batched, batched_in_starts = numbers
    batch = [i for axis, i in enumerate(index) if axis not in windows]
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    places, lengths = [0] * len(shape), [1] * len(shape)
    for axis, other in zip(spanned, windows, strict=True):
        places[axis], lengths[axis] = index[other], sizes[other]
    for axis, other in zip(batched, batched_in_starts, strict=True):
        places[axis] = batch[other]
    is_inside = starts.code.constant(True, BOOL)
    for number, axis in enumerate(indexed):
        start, fits = clamped(starts.at((*batch, number)), shape[axis] - lengths[axis])
        places[axis], is_inside = start + places[axis], is_inside & fits
    return tuple(places), is_inside


def _gather(code: Code, step: Step, x: Array, starts: Array) -> Getter:
    def at(index: Index) -> Register:
        numbers, sizes = step.params["dimension_numbers"], step.outputs[0].shape
        places, is_inside = picked(numbers, x.shape, sizes, starts, index)
        if step.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(places)
        return select(
            is_inside, x.at(places), np.asarray(step.params["fill_value"]).astype(x.dtype)
        )

    return at


def _random_wrap(code: Code, step: Step, words: Array) -> Getter:
    def at(index: Index) -> Register:
        low, high = (words.at((*index, word)).astype(_KEY) for word in (0, 1))
        return low | (high << 32)

    return at


def _random_unwrap(code: Code, step: Step, keys: Array) -> Getter:
    def at(index: Index) -> Register:
        bits = 32 * index[-1]
        return (keys.at(index[:-1]) >> (bits if type(bits) is int else bits.astype(_KEY))).astype(
            _WORD
        )

    return at


VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _join,
    **dict.fromkeys(("empty", "empty2"), _empty),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _join,
    "transpose": _transpose,
    "unstack": _unstack,
}
"""A view costs nothing, and so is seldom stored."""
PICKS: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "random_unwrap": _random_unwrap,
    "random_wrap": _random_wrap,
}
