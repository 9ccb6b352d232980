"""Compiler options and numbers of lanes depend on the back end and on the version of XLA."""

import math
import os
from typing import Any

import jax

from jaxdescent.tracing.cores import usable_cores
from jaxdescent.tracing.jaxprs import equations, largest_temporary

# From JAX 0.12 a narrow loop becomes one kernel. Before, width has to pay for each operation's
# dispatch. Lanes idle once the last start is taken, so each should get several.
_HAS_ONE_KERNEL = jax.__version_info__ >= (0, 12)
_CPU_LANES, _STARTS_PER_LANE = (32, 16) if _HAS_ONE_KERNEL else (256, 4)
_MOST_VARIABLES = 64 if _HAS_ONE_KERNEL else 256
"""Longer vectors seldom gain from lanes: they vectorise alone, and one lane can skip work."""
_CPU_BYTES = 2**21
"""A core's own cache is about this large."""
_SHARED_BYTES = 2**24
"""A core gets about this much of the cache that it shares with others."""
_FEWEST_LANES = 16
"""XLA does not vectorise across fewer lanes, and then one lane is faster."""
_ACCELERATOR_LANES = 2**14
_ACCELERATOR_BYTES = 2**30
_METHOD_WORK = 40
"""A pass makes about this many operations on each variable."""
_CPU_OPTIONS = {
    # XLA keeps to 256 bits unless asked. On a processor with no more, asking changes nothing.
    "xla_cpu_prefer_vector_width": 512,
    # At level 3 LLVM unrolls a loop across lanes before it would vectorise it, and takes longer.
    "xla_backend_optimization_level": 2,
}


def platform() -> str:
    """Give the platform of the device that a program would run on now."""
    device = jax.default_device.value
    return (
        device if isinstance(device, str) else device.platform if device else jax.default_backend()
    )


def compiler_options() -> dict[str, Any]:
    """Give the options for the library's own programs. What XLA_FLAGS sets stands."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = _CPU_OPTIONS if platform() == "cpu" else {}
    return {name: value for name, value in options.items() if name not in flags}


def default_workers() -> int:
    """Count every core that the process may use, or one thread to drive an accelerator."""
    return usable_cores() if platform() == "cpu" else 1


def longest_block(bytes_per_start: int) -> int:
    """Give the most starts to send in one compiled call."""
    each = max(bytes_per_start, 1)
    if platform() != "cpu":
        return min(8 * _ACCELERATOR_LANES, 2**26 // each)
    return min(2**14, max(_CPU_BYTES // each, 4 * _CPU_LANES), _SHARED_BYTES // each)


def best_lanes(platform: str, jaxpr: Any, variables: int, state_bytes: int, starts: int) -> int:
    """Choose lanes for runs that evaluate `jaxpr`. No timing enters, so that results repeat."""
    each = max(state_bytes + largest_temporary(jaxpr), 1)
    if platform != "cpu":
        return max(1, min(starts, _ACCELERATOR_LANES, _ACCELERATOR_BYTES // each))
    lanes = min(_CPU_LANES, max(starts // _STARTS_PER_LANE, _FEWEST_LANES), _CPU_BYTES // each)
    if lanes < _FEWEST_LANES or variables > _MOST_VARIABLES:
        is_worth_it = _SHARED_BYTES // each >= _FEWEST_LANES and _is_mostly_narrow(jaxpr, variables)
        lanes = _FEWEST_LANES if is_worth_it else 1
    lanes = min(lanes, starts)
    return 1 if lanes < _FEWEST_LANES else 2 ** int(math.log2(lanes))


def _is_mostly_narrow(jaxpr: Any, variables: int) -> bool:
    """Say whether most work is on short rows or picked elements, which only lanes vectorise."""
    balance = -_METHOD_WORK * variables
    for eqn in equations(jaxpr):
        shapes = (getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars))
        shape = max(shapes, key=math.prod, default=())
        row = next((length for length in reversed(shape) if length > 1), 1)
        is_narrow = row < 8 or eqn.primitive.name.startswith(("gather", "scatter"))
        balance += math.prod(shape) * (4 if is_narrow else -1)
    return balance > 0
