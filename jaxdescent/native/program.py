"""A program is compiled from blocks of steps on arrays of fixed shapes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

EIGENVECTORS = "eigenvectors"
"""This step changes nothing. It stays in a program only if `eigh`'s vectors are used."""
ABORT = "abort"
"""This step ends the kernel. It replaces a callback in a branch, as error checks are written."""
_UPDATES = frozenset(
    ("dynamic_update_slice", "scatter", *(f"scatter-{n}" for n in "add sub mul max min".split()))
)
_MOST_COLUMNS = 4
"""With no more columns, a product is bound by memory in any library, as it is with a vector."""
_ROUNDS_OF_A_LOOP = 8
"""A loop whose count is not known until it runs is guessed to take this many rounds."""


class Unsupported(Exception):
    """The native compiler refuses a program. The message names what it cannot compile."""


class Aborted(Unsupported):
    """A kernel has reached an `ABORT`. Only XLA can call back, and so raise a check's error."""

    def __init__(self) -> None:
        super().__init__("a callback that is reached, as when an error check of Equinox fails")


class Value:
    """A value is an array. It is varying if lanes can differ in it, or else they share one copy."""

    __slots__ = ("constant", "dtype", "is_varying", "shape", "size")

    def __init__(self, shape: Sequence[int], dtype: Any, constant: Any = None) -> None:
        self.shape, self.dtype, self.constant = tuple(shape), dtype, constant
        self.size, self.is_varying = math.prod(shape), False

    def like(self) -> "Value":
        return Value(self.shape, self.dtype)


class Step:
    """A step applies a primitive of JAX's. A loop's or branch's `blocks` can read outer values."""

    __slots__ = ("bases", "blocks", "inputs", "is_dense_algebra", "name", "outputs", "params")

    def __init__(
        self,
        name: str,
        inputs: list[Value],
        outputs: list[Value],
        params: dict[str, Any],
        blocks: Sequence["Block"] = (),
    ) -> None:
        self.name, self.inputs, self.outputs = name, inputs, outputs
        self.params, self.blocks = params, blocks
        self.bases = self._bases()
        """Each output is a changed copy of its base, unless that is None."""
        self.is_dense_algebra = name == "dot_general" and self._reuses_both_operands()
        """Dense algebra is a product of two matrices, or any part of a factorisation."""

    def _reuses_both_operands(self) -> bool:
        terms = self.outputs[0].size * math.prod(self.reduced_shape)
        return terms > _MOST_COLUMNS * max(value.size for value in self.inputs)

    def _bases(self) -> Sequence[Value | None]:
        if self.name == "while" or self.is_update:
            return self.inputs[: len(self.outputs)]
        bases: list[Value | None] = [None] * len(self.outputs)
        for number in range(len(bases) if self.name == "cond" else 0):
            # Best is what one branch leaves as it is.
            found = [(b, b.outputs[number]) for b in self.blocks]
            found += [(b, b.bases.get(value, value)) for b, value in found]
            bases[number] = next((v for b, v in found if v in b.free and v not in bases), None)
        return bases

    @property
    def rounds(self) -> int:
        return self.params.get("length", _ROUNDS_OF_A_LOOP) if self.name == "while" else 1

    @property
    def work(self) -> int:
        """Estimate how many operations on numbers the step takes."""
        if self.blocks:
            return self.rounds * sum(block.work for block in self.blocks)
        if self.is_update:
            return self.inputs[1 if self.name == "dynamic_update_slice" else 2].size
        return self.outputs[0].size * math.prod(self.reduced_shape)

    @property
    def is_update(self) -> bool:
        return self.name in _UPDATES

    @property
    def reads(self) -> list[Value]:
        return [*self.inputs, *(value for block in self.blocks for value in block.free)]

    @property
    def reduced_shape(self) -> tuple[int, ...]:
        """Give the shape of the terms that make up each element of the output."""
        if self.name == "dot_general":
            axes = self.params["dimension_numbers"][0][0]
        else:
            axes = self.params.get("axes", ()) if self.name.startswith("reduce_") else ()
        return tuple(self.inputs[0].shape[axis] for axis in axes)


class Block:
    def __init__(self, inputs: list[Value], steps: list[Step], outputs: list[Value]) -> None:
        """Make a block, without the steps that no output needs."""
        needed, kept = dict.fromkeys(outputs), []
        for step in reversed(steps):
            is_needed = [value in needed for value in step.outputs]
            if any(is_needed):
                kept.append(step if all(is_needed) else _with_fewer_outputs(step, is_needed))
                for value in step.outputs:
                    needed.pop(value, None)
                needed.update(dict.fromkeys(kept[-1].reads))
        self.inputs, self.steps, self.outputs = inputs, kept[::-1], outputs
        self.used = set(needed)
        self.free = [v for v in needed if v.constant is None and v not in inputs]
        """The block reads these values from the blocks around it."""
        self.bases: dict[Value, Value] = {}
        """Each updated value maps to the one that it began as, before any step changed it."""
        for step in self.steps:
            for value, base in zip(step.outputs, step.bases, strict=True):
                if base is not None:
                    self.bases[value] = self.bases.get(base, base)

    def all_steps(self) -> Iterator[Step]:
        for step in self.steps:
            yield step
            for block in step.blocks:
                yield from block.all_steps()

    @property
    def work(self) -> int:
        return sum(step.work for step in self.steps)

    @property
    def dense_work(self) -> int:
        """Give the part of the work that XLA would hand to BLAS or LAPACK."""
        return sum(
            step.work
            if step.is_dense_algebra
            else step.rounds * sum(b.dense_work for b in step.blocks)
            for step in self.steps
        )

    def spread_variation(self) -> None:
        """Mark all that depends on a varying value."""
        read = {*self.outputs, *(value for step in self.steps for value in step.reads)}
        for step in self.steps:
            if step.name == "while":
                _spread_through_loop(step, [value in read for value in step.outputs])
                continue
            is_varying = step.name == "link" or any(value.is_varying for value in step.inputs)
            for block in step.blocks:
                block.spread_variation()
            for i, value in enumerate(step.outputs):
                value.is_varying = is_varying or any(b.outputs[i].is_varying for b in step.blocks)

    def split(self, given: list[Value], late: Value, is_free: Any) -> tuple["Block", "Block"]:
        """Split into a block that does not depend on the input `late`, and a block of the rest.

        The second takes `given`, `late` and the outputs of the first. It repeats the steps for
        which `is_free` holds.
        """
        dependent, early, rest = {late}, [], []
        for step in self.steps:
            is_late = not dependent.isdisjoint(step.reads)
            dependent.update(step.outputs if is_late else ())
            early += [step] * (not is_late)
            rest += [step] * (is_late or is_free(step))
        kept = Block([*given, late], rest, self.outputs).free
        return Block(self.inputs, early, kept), Block([*given, late, *kept], rest, self.outputs)


def _with_fewer_outputs(step: Step, is_needed: list[bool]) -> Step:
    if step.name != "cond":
        return step

    def needed(values: list[Value]) -> list[Value]:
        return [value for value, keeps in zip(values, is_needed, strict=True) if keeps]

    blocks = [Block([], block.steps, needed(block.outputs)) for block in step.blocks]
    return Step(step.name, step.inputs, needed(step.outputs), step.params, blocks)


def _spread_through_loop(step: Step, is_read: list[bool]) -> None:
    """Mark what varies in a loop.

    If lanes can leave at different rounds, each result that `is_read` afterwards varies. An unread
    counter is the same in all the lanes that remain, so what it indexes needs no gather.
    """
    test, body = step.blocks
    marks = [value.is_varying for value in step.inputs]
    while True:
        for mark, *values in zip(marks, step.outputs, test.inputs, body.inputs, strict=True):
            for value in values:
                value.is_varying = mark
        test.spread_variation()
        body.spread_variation()
        leaves_apart = test.outputs[0].is_varying
        after = [
            mark or (leaves_apart and is_wanted) or value.is_varying
            for mark, is_wanted, value in zip(marks, is_read, body.outputs, strict=True)
        ]
        if after == marks:
            return
        marks = after


def stored_type(kind: Any) -> tuple[tuple[int, ...], Any]:
    """Give the shape and dtype in memory. A complex array has a last axis for its two parts."""
    if getattr(kind.dtype, "kind", None) == "c":
        return (*kind.shape, 2), np.finfo(kind.dtype).dtype
    return tuple(kind.shape), kind.dtype


def constant(array: Any, dtype: Any) -> Value:
    array = np.asarray(array, dtype)
    return Value(array.shape, array.dtype, array)
