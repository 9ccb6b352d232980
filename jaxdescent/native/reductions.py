"""Sums, extremes and matrix products are all written as reductions."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdescent.native.arrays import LONGEST_BESIDE_A_LOOP, Array, Getter, Index, looped_axes
from jaxdescent.native.buffers import Buffer, is_varying_index, offset_of
from jaxdescent.native.code import Cell, Code, in_lanes
from jaxdescent.native.program import Step
from jaxdescent.native.registers import BOOL, Register, maximum, minimum, select


def _end_of_range(end: str, dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return np.inf if end == "max" else -np.inf
    return end == "max" if dtype == BOOL else getattr(np.iinfo(dtype), end)


REDUCTIONS: dict[str, tuple[Callable[..., Register], Callable[[np.dtype], Any]]] = {
    "dot_general": (operator.add, lambda dtype: 0),
    "reduce_sum": (operator.add, lambda dtype: 0),
    "reduce_prod": (operator.mul, lambda dtype: 1),
    "reduce_max": (maximum, lambda dtype: _end_of_range("min", dtype)),
    "reduce_min": (minimum, lambda dtype: _end_of_range("max", dtype)),
    "reduce_and": (operator.and_, lambda dtype: ~dtype.type(0)),
    "reduce_or": (operator.or_, lambda dtype: 0),
    "reduce_xor": (operator.xor, lambda dtype: 0),
}
"""Each reduction has a way to combine two terms, and a result for no terms."""


_SIDE_BY_SIDE = (4, 3)
"""A matrix product's sums share a loop in groups of these sizes, so that additions overlap."""
_TILE_ROWS, _TILE_SUMS = 4, 8
"""A tile's rows and sums, with their operands, fit the smallest processors' 16 registers."""
_FEWEST_REUSES = 16
"""An operand is copied only if reused this often. A copy costs one use, and may prevent fusion."""


class Reduction:
    """The terms of a reduction have the output's axes, and then the reduced ones."""

    def __init__(self, code: Code, step: Step, operands: Sequence[Array]) -> None:
        self._code, self._step, self._operands = code, step, operands
        (output,), (combine, identity) = step.outputs, REDUCTIONS[step.name]
        if step.name == "dot_general" and output.dtype == BOOL:
            combine = operator.or_
        self._combine, self._identity = combine, code.constant(identity(output.dtype), output.dtype)
        self._rank, self.shape = len(output.shape), (*output.shape, *step.reduced_shape)
        self._grouped: int | None = None
        """If set, the output has this length, and `shape` splits it into groups and members."""
        if step.name == "dot_general" and self._rank == 1 and self._is_matrix_product:
            group = min(_SIDE_BY_SIDE, key=lambda group: -output.size % group)
            self._grouped, self._rank = output.size, 2
            self.shape = -(-output.size // group), group, *step.reduced_shape

    @property
    def _is_matrix_product(self) -> bool:
        return len(self.shape) == 2 and looped_axes(self.shape) == (0, 1)

    @property
    def needs_loop(self) -> bool:
        return 0 not in self.shape and any(axis >= self._rank for axis in looped_axes(self.shape))

    @property
    def _outer_loops(self) -> int:
        """Count the nest's axes that run over the output."""
        return sum(axis < self._rank for axis in looped_axes(self.shape))

    def unrolled(self) -> Getter:
        places = list(itertools.product(*map(range, self._step.reduced_shape)))
        return lambda index: self._total([self._term(index, place) for place in places])

    def round(self, indices: Any) -> dict[Index, Register]:
        """Give what one round of the nest adds to each element of the output."""
        terms: dict[Index, list[Register]] = {}
        for index in indices:
            place, reduced = self._place(index[: self._rank]), index[self._rank :]
            terms.setdefault(index[: self._rank], []).append(self._term(place, reduced))
        return {self._place(index): self._total(each) for index, each in terms.items()}

    def _place(self, index: Index) -> Index:
        """Give the index in the output. A last group that is short repeats an element."""
        if self._grouped is None:
            return index
        place, last = index[0] * self.shape[1] + index[1], self._grouped - 1
        if index[1] <= last % self.shape[1]:
            return (place,)
        return (min(place, last) if type(place) is int else minimum(place, last),)

    def accumulate(self, terms: dict[Index, Register], buffer: Buffer) -> None:
        """Sum into `buffer`, with a total for each loop. Equal terms, as in AᵀA, sum once."""
        code, shape = self._code, self._step.outputs[0].shape
        nest: Any = code.frame.nest
        first = nest.depths[self._outer_loops]
        addresses: dict[Register, list[tuple[int | None, Register]]] = {}
        for index, term in terms.items():
            places = addresses.setdefault(term, [])
            if is_varying_index(offset := offset_of(index, shape)):
                places += enumerate(buffer.addresses_of_lanes(offset))
            else:
                places.append((None, buffer.address(offset)))
        buffer.note_use(True)
        for term, places in addresses.items():
            cells, term = [], term.spread(nest.is_in_lanes)
            for depth in range(first, len(nest.loops)):
                with code.within(depth):
                    cells.append(Cell(self._identity, term.is_varying))
            is_new = nest.is_new
            self._add(cells[-1], term if is_new is None else select(is_new, term, self._identity))
            for depth in range(first + 1, len(nest.loops)):
                with code.within(depth, nest.loops[depth].closing):
                    self._add(cells[depth - first - 1], cells[depth - first].get())
            with code.within(first, nest.loops[first].closing):
                total = cells[0].get()
                if nest.is_in_lanes:
                    total = self._across_lanes(total)
                for lane, address in places:
                    buffer.store_at(address, total if lane is None else total.lane(lane))

    def _across_lanes(self, total: Register) -> Register:
        """Combine the two halves of the lanes, and so on until one is left."""
        half = self._code.width
        while half := half // 2:
            total = self._combine(total, total.rotated(half))
        return total.lane(0)

    def _add(self, cell: Cell, term: Register) -> None:
        cell.set(self._combine(term, cell.get()))

    def _total(self, terms: list[Register]) -> Register:
        """Combine in pairs, so that the additions need not wait for each other."""
        if len(terms) < 2:
            return terms[0] if terms else self._identity
        return self._combine(
            self._total(terms[: len(terms) // 2]), self._total(terms[len(terms) // 2 :])
        )

    def _term(self, index: Index, reduced: Index) -> Register:
        kept = iter(index)

        def element(array: Array, axes: Sequence[int], places: Sequence[Any]) -> Register:
            named = dict(zip(axes, places, strict=True))
            return array.at(
                tuple(named[a] if a in named else next(kept) for a in range(len(array.shape)))
            )

        if self._step.name != "dot_general":
            return element(self._operands[0], self._step.params["axes"], reduced)
        contracted, batched = self._step.params["dimension_numbers"]
        places = [*reduced, *(next(kept) for _ in batched[0])]
        left, right = (
            element(array, [*inner, *outer], places).astype(self._identity.dtype)
            for array, inner, outer in zip(self._operands, contracted, batched, strict=True)
        )
        return left * right


class TiledProduct(Reduction):
    """In this product of one item, the lanes lie along the output's `axis` and not along the sum.

    A tile of the output stays in registers. A last tile that is short begins early.
    """

    def __init__(self, code: Code, step: Step, operands: Sequence[Array], axis: int) -> None:
        super().__init__(code, step, operands)
        shape, self._axis = step.outputs[0].shape, axis
        self._tile = [1] * len(shape)
        if others := [other for other in range(len(shape)) if other != axis]:
            self._tile[others[-1]] = min(_TILE_ROWS, shape[others[-1]])
        registers = min(_TILE_SUMS // max(self._tile), shape[axis] // code.width)
        self._tile[axis] = registers * code.width
        counts = (-(-size // side) for size, side in zip(shape, self._tile, strict=True))
        self.extents = *counts, *step.reduced_shape

    @property
    def _outer_loops(self) -> int:
        return len(self._tile)

    def terms(self) -> dict[Index, Register]:
        """Give what one round of a plain nest over the `extents` adds to each element."""
        nest: Any = self._code.frame.nest
        sides = []
        for axis, (size, side) in enumerate(
            zip(self._step.outputs[0].shape, self._tile, strict=True)
        ):
            first = minimum(nest.counters[axis] * side, size - side)
            if axis == self._axis:
                sides.append([in_lanes(first + k) for k in range(0, side, self._code.width)])
            else:
                sides.append([first + k for k in range(side)])
        reduced = tuple(nest.counters[len(sides) :])
        return {index: self._term(index, reduced) for index in itertools.product(*sides)}


def axis_for_lanes(code: Code, step: Step) -> int | None:
    """Find an axis of a product's output that is long, and is the last of its operand.

    The elements along it lie together in memory, where those along the sum lie far apart.
    """
    if step.name != "dot_general" or not code.module.is_one_item:
        return None
    (contracted, batched), shape = step.params["dimension_numbers"], step.outputs[0].shape
    places = len(step.inputs[0].shape) - len(contracted[0]) - 1, len(shape) - 1
    for side in (1, 0):
        operand = step.inputs[side].shape
        is_kept = len(operand) - 1 not in (*contracted[side], *batched[side])
        # A short axis is unrolled, and its sums share the loop that computes their terms.
        if is_kept and operand[-1] > max(LONGEST_BESIDE_A_LOOP, code.width):
            return places[side]
    return None


def strided_axis(code: Code, step: Step, side: int) -> int | None:
    """Find the summed axis of a product's operand, if a copy with that axis last would pay.

    Lanes along the sum would otherwise gather its elements one by one, each time that it is reused.
    """
    if step.name != "dot_general" or not code.module.is_one_item:
        return None
    operand, summed = step.inputs[side], step.params["dimension_numbers"][0][side]
    is_reused = step.work >= _FEWEST_REUSES * operand.size
    is_strided = len(summed) == 1 and summed[0] != len(operand.shape) - 1
    return summed[0] if is_reused and is_strided else None
