"""Sums and extremes of vectors are put in the forms that XLA's CPU back end runs best."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.run.xla.barriers import COSTLY, LARGEST_KEPT
from jaxdescent.tracing.graph import ELEMENTWISE, Graph, Step
from jaxdescent.tracing.jaxprs import bind
from jaxdescent.tracing.sharding import is_unsharded_type

_ROW = 500
"""A long vector is reduced in rows, which bounds the round-off and lets threads share the work."""
_SLOW_ALONE = COSTLY - {"div", "sqrt"}
"""These functions take more than one instruction."""
COMBINERS: dict[str, tuple[Callable[[Array, Array], Array], float]] = {
    "reduce_sum": (lax.add, 0.0),
    "reduce_max": (lax.max, -jnp.inf),
    "reduce_min": (lax.min, jnp.inf),
}


def _reduces_a_vector(eqn: Any) -> bool:
    """Say whether `eqn` makes one number of a vector. A batched scalar's norm reduces no axis."""
    kind = eqn.invars[0].aval
    is_whole = kind.ndim == len(eqn.params["axes"]) == 1
    return is_whole and kind.dtype in (jnp.float32, jnp.float64) and is_unsharded_type(kind)


def fold(array: Array, axis: int, parts: int, reduction: str) -> Array:
    """Cut `array` along `axis` into `parts`, and combine them."""
    combine, identity = COMBINERS[reduction]
    if missing := -array.shape[axis] % parts:
        widths = [(0, missing * (i == axis), 0) for i in range(array.ndim)]
        array = lax.pad(array, lax.full_like(array, identity, shape=()), widths)
    return reduce(combine, lax.split(array, [array.shape[axis] // parts] * parts, axis))


def gather_long_reductions(graph: Graph) -> dict[int, list[Any]]:
    """Merge the reductions that can share a pass over memory, and reorder the graph to suit.

    Returns the equations of each such step, by its first output.
    """
    if not (wanted := _long_reductions(graph)):
        return {}
    # A step's round is how many long reductions must come before it, one after another.
    rounds: Counter[int] = Counter()
    batches: dict[tuple[int, int], list[Step]] = defaultdict(list)
    last_effect = 0
    for step in graph.steps:
        turn = max((rounds[value] for value in step.inputs), default=0)
        if step.eqn.effects:
            turn = last_effect = max(turn, last_effect)
        length = step.eqn.invars[0].aval.size if wanted.intersection(step.outputs) else 0
        batches[turn, length].append(step)
        rounds.update(dict.fromkeys(step.outputs, turn + (length > 0)))

    graph.steps, gathered = [], {}
    for (_, length), steps in sorted(batches.items()):
        if length:
            inputs, outputs = [s.inputs[0] for s in steps], [s.outputs[0] for s in steps]
            gathered[outputs[0]] = [step.eqn for step in steps]
            steps = [Step(steps[0].eqn, inputs, outputs)]
        graph.steps += steps
    return gathered


def _long_reductions(graph: Graph) -> set[int]:
    """Find long reductions' outputs. A shared pass is scalar, so it takes no costly function."""
    uses = Counter([*graph.outputs, *(value for step in graph.steps for value in step.inputs)])
    costly, found = set[int](), set[int]()
    for step in graph.steps:
        is_costly = any(value in costly and uses[value] == 1 for value in step.inputs)
        if step.name in _SLOW_ALONE or (is_costly and step.name in ELEMENTWISE):
            costly.update(step.outputs if step.eqn.outvars[0].aval.size > LARGEST_KEPT else ())
        elif step.name in COMBINERS and not is_costly and _reduces_a_vector(step.eqn):
            found.update(step.outputs if step.eqn.invars[0].aval.size > LARGEST_KEPT else ())
    return found


def reduce_together(eqns: list[Any], vectors: list[Array]) -> list[Array]:
    if len(eqns) == 1:
        # Alone it goes to a library kernel. There a maximum is far slower if `abs` is fused.
        is_sum = eqns[0].primitive.name == "reduce_sum"
        return bind(eqns[0], vectors if is_sum else lax.optimization_barrier(vectors))
    combiners, identities = zip(*(COMBINERS[eqn.primitive.name] for eqn in eqns), strict=True)
    starts = [v.dtype.type(identity) for v, identity in zip(vectors, identities, strict=True)]

    def combine_each(left: Any, right: Any) -> list[Array]:
        return [each(a, b) for each, a, b in zip(combiners, left, right, strict=True)]

    def reduce_each(parts: list[Array]) -> list[Array]:
        return [bind(eqn, [part])[0] for eqn, part in zip(eqns, parts, strict=True)]

    end = vectors[0].size // _ROW * _ROW
    rows = [vector[:end].reshape(-1, _ROW) for vector in vectors]
    totals = reduce_each(lax.reduce(rows, starts, combine_each, (1,)))
    if end == vectors[0].size:
        return totals
    return combine_each(totals, reduce_each([vector[end:] for vector in vectors]))
