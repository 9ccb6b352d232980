"""A call's size decides whether it is compiled natively, and in how many lanes. No timing does."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, get_abstract_mesh

from jaxdescent.native.kernel import Kernel
from jaxdescent.native.llvm import register_bytes
from jaxdescent.native.program import Block, Unsupported
from jaxdescent.native.records import Record
from jaxdescent.problem.layout import working_dtype
from jaxdescent.run.job import Job
from jaxdescent.tracing.backend import platform
from jaxdescent.tracing.jaxprs import equations, size_in_bytes
from jaxdescent.tracing.settings import is_jit_disabled
from jaxdescent.tracing.sharding import device_of
from jaxdescent.tracing.skeleton import is_inexact

_MOST_VARIABLES = 2**22
"""XLA takes a call with more variables: the wait for it is then little, and it uses more cores."""
_MOST_WORK = 2**30
"""XLA takes an evaluation of more operations too, and repays the wait with its cores."""
_MOST_DENSE_WORK = 2**24
"""With more dense algebra, BLAS and LAPACK use the cache so well as to repay the wait for XLA."""
_MOST_VARIABLES_IN_LANES = 256
"""A start with more variables gets no lanes: it fills the registers, and would crowd the cache."""
_MOST_STEPS = 60_000
"""XLA takes code with more steps, such as an unrolled loop. LLVM's time grows as their square."""
_MOST_MOVED_BYTES = 2**16
"""A state moves from lane to lane, so a larger one, as with a long history, gets a single lane."""
_MOST_BYTES = 2**27
"""A worker holds each array once for each lane. If that needs more memory, it gets one lane."""
_MOST_LANES = 32
_FEWEST_STARTS = 3
"""With fewer starts, scalar code is as fast as mostly empty lanes."""
_MOST_VARIABLES_DOUBLED, _MOST_NUMBERS_DOUBLED = 12, 200
"""Lanes fill two registers up to this many variables, and numbers that the objective computes.
A short pass mostly waits for its own results, and a second register fills that wait. A longer one
is busy already, and would only crowd the cache."""
_FEWEST_STARTS_DOUBLED = 1024
"""With fewer starts, two registers would end half empty, and not repay their longer compilation."""


class TooWide(Unsupported):
    """A start is too large to share the lanes with others."""


def refuse_if_forced(compiler: str | None, subject: Any) -> None:
    if compiler == "native":
        advice = "Leave compiler out, and XLA takes the call."
        raise ValueError(f'compiler="native" cannot compile {subject}. {advice}') from None


def try_natively(run: Callable[[bool], Any], compiler: str | None, job: Job) -> Any:
    """Give `run(is_forced)`, or None if XLA is to take the call."""
    if compiler == "xla" or (compiler is None and _count_variables(job.point) > _MOST_VARIABLES):
        return None
    try:
        return run(compiler == "native")
    except Unsupported as reason:
        refuse_if_forced(compiler, reason)
        return None


def device_of_call(inputs: Any) -> Any:
    """Give where an eager call's results belong, or None. Its `inputs` must be on one CPU."""
    if is_jit_disabled():
        raise Unsupported("a call under disable_jit")
    leaves = jax.tree.leaves(inputs)
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    has_mesh = any(isinstance(leaf, Mesh) for leaf in leaves) or not get_abstract_mesh().empty
    if has_mesh or any(len(array.devices()) > 1 for array in arrays):
        raise Unsupported("a call on a mesh")
    device = device_of(arrays)
    if (platform() if device is None else device.platform) != "cpu":
        raise Unsupported("for an accelerator")
    return device


def _types(start: Any) -> list[Any]:
    return [getattr(leaf, "type", leaf) for leaf in jax.tree.leaves(start)]


def _count_variables(start: Any) -> int:
    return sum(math.prod(kind.shape) for kind in _types(start) if is_inexact(kind))


def check_work(block: Block) -> None:
    is_heavy = block.work > _MOST_WORK or block.dense_work > _MOST_DENSE_WORK
    if is_heavy or sum(1 for _ in block.all_steps()) > _MOST_STEPS:
        raise Unsupported


def check_state(types: Sequence[Any], width: int) -> None:
    if width > 1 and size_in_bytes(types) > _MOST_MOVED_BYTES:
        raise TooWide


def check_memory(record: Record, kernels: Iterable[Kernel]) -> None:
    scratch = sum(sum(kernel.scratch.values()) for kernel in kernels)
    if record.width > 1 and record.bank_bytes + scratch > _MOST_BYTES:
        raise TooWide


def choose_width(job: Job, starts: int) -> int:
    if (lanes := job.lanes) is not None:
        if lanes > _MOST_LANES or lanes.bit_count() > 1:
            raise Unsupported(f"lanes={lanes}, but only a power of two up to {_MOST_LANES}")
        return lanes
    variables = _count_variables(job.point)
    if starts < _FEWEST_STARTS or variables > _MOST_VARIABLES_IN_LANES:
        return 1
    in_a_register = register_bytes() // np.dtype(working_dtype(_types(job.point))).itemsize
    if variables > _MOST_VARIABLES_DOUBLED or starts < _FEWEST_STARTS_DOUBLED:
        return in_a_register
    return 2 * in_a_register if _is_short(job.options.function.outputs) else in_a_register


def _is_short(objective: Any) -> bool:
    steps = equations(objective.computation.jaxpr)
    sizes = (math.prod(var.aval.shape) for eqn in steps for var in eqn.outvars)
    return all(total <= _MOST_NUMBERS_DOUBLED for total in itertools.accumulate(sizes))
