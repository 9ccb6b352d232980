"""Barriers stop XLA's CPU back end from computing a value more than once.

It fuses a chain of elementwise operations into each kernel that uses the result, and so
repeats it. A barrier makes the chain a kernel of its own, and changes no result.
"""

import math
from collections import Counter
from typing import Any

import jax
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxdescent.tracing.graph import ELEMENTWISE, RESHAPING, Graph, Step
from jaxdescent.tracing.skeleton import is_key

# A larger array is cheaper to recompute than to write to memory and read back.
LARGEST_KEPT = 2**17
_MOST_REPEATED = 2
"""A chain of up to this many cheap operations costs less to repeat than a kernel does."""
COSTLY = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma div erf erf_inv erfc exp exp2
    expm1 lgamma log log1p logistic pow rsqrt sin sinh sqrt tan tanh""".split()
)
_MARK = "jaxdescent_once"


def once(array: Array) -> Array:
    """Ask for a barrier on the CPU. Elsewhere this is nothing."""
    return checkpoint_name(array, _MARK)


def barrier(array: Array) -> Array:
    if is_key(array):
        return array
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    # Older XLA drops barriers before it fuses, but it never repeats a root or a division.
    if array.dtype == bool:
        return lax.sqrt(array.astype("float32")) > 0
    if array.dtype.kind != "f":
        return array
    return array / lax.select(array == array, lax.full_like(array, 1), lax.full_like(array, 2))


def find_barriers(graph: Graph) -> set[int]:
    """Find the values that are used more than once, and are costly to repeat."""
    uses = Counter(graph.outputs)
    for step in graph.steps:
        for value, atom in dict(zip(step.inputs, step.eqn.invars, strict=True)).items():
            # What is broadcast is computed again for each element.
            is_spread = step.name != "stack" and _size(atom) < max(
                map(_size, step.eqn.outvars), default=0
            )
            uses[value] += 2 if _is_fused(step) and is_spread else 1

    costs: Counter[int] = Counter()
    barriers: set[int] = set()
    for step in graph.steps:
        is_asked = step.name == "name" and step.eqn.params["name"] == _MARK
        if not (is_asked or _is_fused(step)):
            continue
        own = 0 if step.name in RESHAPING else _MOST_REPEATED + 1 if step.name in COSTLY else 1
        cost = own + sum(costs[value] for value in set(step.inputs))
        for value, var in zip(step.outputs, step.eqn.outvars, strict=True):
            is_costly = own > 0 and cost > _MOST_REPEATED and uses[value] > 1
            if (is_asked or is_costly) and _size(var) <= LARGEST_KEPT:
                barriers.add(value)
            else:
                costs[value] = cost
    return barriers


def _is_fused(step: Step) -> bool:
    return step.name in ELEMENTWISE or step.name in RESHAPING


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
