"""An index past the end of the variables is refused, since JAX would clamp it to the last one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxdescent.tracing.computation import Traced
from jaxdescent.tracing.graph import RESHAPING, Graph, Step
from jaxdescent.tracing.jaxprs import equations

_VARIABLES = object()
"""This marks an array of x, or a view of one. Known integers are arrays, and the rest None."""
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "lt": lambda _, a, b: a < b,
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda _, a: a,
    "concatenate": lambda eqn, *parts: np.concatenate(parts, eqn.params["dimension"]),
    "broadcast_in_dim": lambda eqn, a: _broadcast(a, **eqn.params),
}
"""`jax.numpy` applies these operations to an index before it uses it."""


def check_indices(traced: Traced, variables: int, arrays: Sequence[Any]) -> None:
    """Refuse a bad index in `traced`, which takes that many `variables` and then the `arrays`."""
    jaxpr = traced.computation.jaxpr
    if any(eqn.primitive.name in ("dynamic_slice", "gather") for eqn in equations(jaxpr)):
        inputs = *map(_known, traced.data), *[_VARIABLES] * variables, *map(_known, arrays)
        Graph(jaxpr).run(inputs, _follow, _known)


def check_new_indices(traced: Traced, variables: int, arrays: Sequence[Any]) -> None:
    """Check a trace that has passed before. Only integers in `arrays` can have changed that."""
    if any(_known(array) is not None for array in arrays):
        check_indices(traced, variables, arrays)


def _known(value: Any) -> np.ndarray | None:
    array = np.asarray(value) if isinstance(value, int | np.ndarray | np.generic) else None
    return array if array is not None and array.dtype.kind in "iub" else None


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


def _follow(step: Step, inputs: list[Any]) -> list[Any]:
    if inputs and inputs[0] is _VARIABLES:
        _check(step, inputs[1:])
        return [_VARIABLES if step.name in RESHAPING else None] * len(step.outputs)
    if step.name in _INDEX_ARITHMETIC and all(isinstance(value, np.ndarray) for value in inputs):
        found = np.asarray(_INDEX_ARITHMETIC[step.name](step.eqn, *inputs))
        return [found if step.eqn.outvars[0].aval.dtype.kind in "iub" else None]
    return [None] * len(step.outputs)


def _check(step: Step, indices: list[Any]) -> None:
    params, shape = step.eqn.params, step.eqn.invars[0].aval.shape
    if step.name == "dynamic_slice":
        starts = dict(enumerate(indices))
    elif step.name == "gather" and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = params["dimension_numbers"].start_index_map if indices[0] is not None else ()
        starts = {axis: indices[0][..., place] for place, axis in enumerate(axes)}
    else:
        return
    for axis, start in starts.items():
        size, last = shape[axis], shape[axis] - params["slice_sizes"][axis]
        if isinstance(start, np.ndarray) and (is_out := (start < 0) | (start > last)).any():
            index = int(start[is_out][0])
            index += -size if index < 0 else params["slice_sizes"][axis] - 1
            raise IndexError(
                f"The function reads index {index} along axis {axis} of an array of its variables "
                f"with shape {shape}. Give the start an entry for each variable."
            )
