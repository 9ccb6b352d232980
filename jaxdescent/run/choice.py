"""Which calls the native compiler takes, and with how many lanes. No timing enters."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.compiler.backend import platform
from jaxdescent.compiler.jaxprs import size_in_bytes
from jaxdescent.compiler.settings import is_eager, is_jit_disabled
from jaxdescent.compiler.sharding import device_of
from jaxdescent.native.llvm import register_bytes
from jaxdescent.native.program import Block, Unsupported
from jaxdescent.options.options import Options
from jaxdescent.problem.layout import is_inexact, working_dtype

_MOST_VARIABLES = 256
_MOST_WORK = 2**21
"""Operations in an evaluation. Beyond these, XLA's matrix products repay the wait for it."""
_MOST_STEPS = 20_000
"""LLVM is slow on one huge function, such as a long loop that Python has unrolled."""
_MOST_MOVED_BYTES = 2**16
"""Of a run's state, which moves from lane to lane. A long history is more."""
_MOST_LANES = 32
_FEWEST_STARTS = 3
"""With fewer, scalar code is as fast as lanes that are mostly empty."""


def refusal(subject: Any) -> ValueError:
    return ValueError(
        f'compiler="native" cannot compile {subject}. Leave compiler out, and XLA takes the call.'
    )


@contextlib.contextmanager
def natively(
    compiler: str | None, options: Options, start: Any, data: Any, mesh: Any = None
) -> Iterator[Callable[[], Any]]:
    """The block is left in silence if XLA is to take the call.

    It is given a function that checks the call, and returns the device for the results or None.
    """

    def place() -> Any:
        if compiler == "xla":
            raise Unsupported
        if not is_eager() or is_jit_disabled():
            raise Unsupported("a call under jit, vmap, grad or disable_jit")
        if compiler is None and _count_variables(start) > _MOST_VARIABLES:
            raise Unsupported
        arrays = [
            leaf for leaf in jax.tree.leaves((options, start, data)) if isinstance(leaf, jax.Array)
        ]
        is_spread = any(len(array.devices()) > 1 for array in arrays)
        if mesh is not None or is_spread or not jax.sharding.get_abstract_mesh().empty:
            raise Unsupported("a call on a mesh")
        device = device_of(arrays)
        if (platform() if device is None else device.platform) != "cpu":
            raise Unsupported("for an accelerator")
        return device

    try:
        yield place
    except Unsupported as reason:
        if compiler == "native":
            raise refusal(reason) from None


def _types(start: Any) -> list[Any]:
    return [getattr(leaf, "type", leaf) for leaf in jax.tree.leaves(start)]


def _count_variables(start: Any) -> int:
    return sum(math.prod(kind.shape) for kind in _types(start) if is_inexact(kind))


def check_work(block: Block) -> None:
    if block.work > _MOST_WORK or sum(1 for _ in block.all_steps()) > _MOST_STEPS:
        raise Unsupported


def check_state(types: Sequence[Any], width: int) -> None:
    if width > 1 and size_in_bytes(types) > _MOST_MOVED_BYTES:
        raise Unsupported


def choose_width(start: Any, starts: int, lanes: int | None) -> int:
    if lanes is not None:
        if lanes > _MOST_LANES or lanes.bit_count() > 1:
            raise Unsupported(f"lanes={lanes}, but only a power of two up to {_MOST_LANES}")
        return lanes
    if starts < _FEWEST_STARTS:
        return 1
    return register_bytes() // np.dtype(working_dtype(_types(start))).itemsize
