"""Fusion decides which values are computed where they are read, and which overwritten in place."""

import math
from collections import defaultdict

from jaxdescent.native.arrays import extents_of
from jaxdescent.native.elementwise import ELEMENTWISE
from jaxdescent.native.program import Block, Step, Value
from jaxdescent.native.reductions import REDUCTIONS
from jaxdescent.native.views import PICKS, VIEWS

_LONGEST_CHAIN = 24
"""A chain of lazy values ends at this length, since each takes a few levels of Python's stack."""


class Fusion:
    def __init__(self, block: Block) -> None:
        self.steps = _with_updates_after_reads(block.steps)
        self.lazy: set[Value] = set()
        """Views are lazy, and so are arrays whose elements would each be computed once at most."""
        self._last_reads: dict[Value, float] = dict.fromkeys(block.outputs, math.inf)
        self._places = {step: place for place, step in enumerate(self.steps)}
        deadlines = _deadlines(self.steps)
        reads: dict[Value, float] = defaultdict(float)
        chains: dict[Value, int] = defaultdict(int)
        for value in block.outputs:
            reads[value] += 1
        for place, step in reversed(list(enumerate(self.steps))):
            last = max(self._last_reads.get(value, place) for value in step.outputs)
            is_late = step in deadlines and last >= deadlines[step]
            is_lazy = not is_late and self._is_lazy(step, reads, chains)
            self.lazy.update(step.outputs if is_lazy else ())
            last = last if is_lazy else place
            chain = 1 + max(chains[value] for value in step.outputs) if is_lazy else 0
            elements = sum(v.size * (reads[v] if is_lazy else 1) for v in step.outputs)
            for value in set(step.reads):
                reads[value] += _times_read(step, value, elements)
                chains[value] = max(chains[value], chain)
                # A lazy value reads while its user runs, so that step must not overwrite this.
                self._last_reads[value] = max(self._last_reads.get(value, 0), last + is_lazy / 2)

    def is_last_use(self, step: Step, value: Value) -> bool:
        """Say whether `step` reads `value` last. All its branches may, as no lane takes two."""
        is_once = step.name == "cond" or step.reads.count(value) == 1
        return is_once and self._last_reads[value] == self._places[step]

    @staticmethod
    def _is_lazy(step: Step, reads: dict[Value, float], chains: dict[Value, int]) -> bool:
        first = step.outputs[0]
        if any(chains[value] >= _LONGEST_CHAIN for value in step.outputs):
            return False
        if step.name in VIEWS:
            return True
        is_computed = step.name in ELEMENTWISE or step.name in PICKS or step.name in REDUCTIONS
        is_long = is_computed and len(step.outputs) == 1 and bool(extents_of(first.shape))
        return is_long and reads[first] <= 1


def _with_updates_after_reads(steps: list[Step]) -> list[Step]:
    """Delay an update of what is read later until its result is wanted, as in a swap."""
    last_readers = {value: step for step in steps for value in step.reads}
    ordered: list[Step] = []
    waiting: dict[Value, Step] = {}
    for step in steps:
        for value in step.reads if waiting else ():
            if value in waiting:
                ordered.append(waiting.pop(value))
        if step.is_update and last_readers[step.inputs[0]] is not step:
            waiting[step.outputs[0]] = step
        else:
            ordered.append(step)
    return [*ordered, *waiting.values()]


def _deadlines(steps: list[Step]) -> dict[Step, int]:
    """Give, for each step that takes a small part of an array, where that array is overwritten.

    If the part were still lazy by then, the whole would have to be copied.
    """
    ends: dict[Value, int] = {}
    for place, step in enumerate(steps):
        for value in step.reads:
            ends.pop(value, None)
        ends.update((base, place) for base in step.bases if base is not None)
    deadlines: dict[Step, int] = {}
    for step in steps:
        for value in step.inputs:
            if value not in ends or step.blocks or step.is_update:
                continue
            if sum(output.size for output in step.outputs) < value.size:
                deadlines[step] = min(ends[value], deadlines.get(step, ends[value]))
            elif step.name in VIEWS:
                ends.update((v, min(ends[value], ends.get(v, ends[value]))) for v in step.outputs)
    return deadlines


def _times_read(step: Step, value: Value, elements: float) -> float:
    """Count the reads of each element of `value`, if `step` computes that many `elements`."""
    if value not in step.inputs or (step.name in PICKS and value is step.inputs[0]):
        return math.inf
    if step.name in ("concatenate", "stack"):
        return elements / max(step.outputs[0].size, 1) * step.inputs.count(value)
    if step.name in REDUCTIONS:
        elements *= math.prod(step.reduced_shape)
    elif step.name not in VIEWS and step.name not in ELEMENTWISE:
        return 1
    return elements / max(value.size, 1)
