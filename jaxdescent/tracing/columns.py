"""A small Jacobian is traced column by column, to skip the products by zero that `vmap` makes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.graph import Graph, Step
from jaxdescent.tracing.jaxprs import bind, bodies
from jaxdescent.tracing.modes import has_forward_mode
from jaxdescent.tracing.sharding import is_unsharded

_MOST_COLUMNS, _MOST_STEPS = 8, 400
"""Columns are traced apart only within these limits, as each is one more copy to compile."""
_KEEPS_ZERO = frozenset(
    "broadcast_in_dim convert_element_type div dot_general mul neg reduce_sum transpose".split()
)
_PICKS: dict[str, Callable[..., Any]] = {
    "slice": lambda a, p: [
        a[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))]
    ],
    "squeeze": lambda a, p: [a.squeeze(tuple(p["dimensions"]))],
    "split": lambda a, p: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda a, p: list(np.moveaxis(a, p["axis"], 0)),
    "reshape": lambda a, p: [
        np.transpose(a, p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"])
    ],
}


class _Known(NamedTuple):
    """A tangent is known while tracing if it is part of a unit vector, or zeros."""

    array: Any


def jacobian(
    function: Callable[[Array], tuple[Array, Any]], x: Array
) -> tuple[Callable[..., Array], Any]:
    """Give `rows(saturates)`, with a row for each variable; and the aux of `function`.

    With `saturates` its products stay finite, and 0·∞ is 0. That is slower, but gives the true
    derivative of a logistic whose exponential overflows, or of (t/τ)ᵇ at t = 0.
    """
    if not has_forward_mode(lambda x: function(x)[0], x):
        matrix, aux = jax.jacrev(function, has_aux=True)(x)
        return lambda saturates: matrix.T, aux
    _, push, aux = jax.linearize(function, x, has_aux=True)
    return partial(_rows, push, x), aux


def _rows(linear: Callable[[Array], Array], x: Array, saturates: bool) -> Array:
    computation, data = trace(linear, x)
    graph = Graph(computation.jaxpr)

    def row(unit: Any) -> Array:
        return _plain(graph.run([*data, unit], partial(_apply, saturates))[0])

    is_plain = not any(bodies(step.eqn) or step.eqn.effects for step in graph.steps)
    is_small = x.size <= _MOST_COLUMNS and len(graph.steps) <= _MOST_STEPS
    if is_plain and is_small and is_unsharded(x) and not saturates:
        return jnp.stack([row(_Known(unit)) for unit in np.eye(x.size, dtype=x.dtype)])
    units = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None, :]
    return jax.vmap(row if is_plain else linear)(units)


def _apply(saturates: bool, step: Step, inputs: list[Any]) -> list[Any]:
    kind = step.eqn.outvars[0].aval
    zeros = [type(value) is _Known and not _may_be_nonzero(value.array) for value in inputs]
    if step.name in _PICKS and type(inputs[0]) is _Known:
        return [_Known(np.asarray(a)) for a in _PICKS[step.name](inputs[0].array, step.eqn.params)]
    is_sum = step.name in ("add", "add_any", "sub")
    if (step.name in _KEEPS_ZERO and any(zeros)) or (is_sum and all(zeros)):
        return [_Known(np.broadcast_to(np.zeros((), kind.dtype), kind.shape))]
    if is_sum and any(zeros):
        other = jnp.broadcast_to(_plain(inputs[zeros[0]]), kind.shape)
        return [lax.neg(other) if zeros[0] and step.name == "sub" else other]
    outputs = bind(step.eqn, [_plain(value) for value in inputs])
    return [jnp.nan_to_num(outputs[0])] if saturates and step.name in ("mul", "div") else outputs


def _may_be_nonzero(array: np.ndarray) -> bool:
    return array.size <= _MOST_COLUMNS and bool(array.any())


def _plain(value: Any) -> Any:
    if type(value) is not _Known:
        return value
    array = value.array
    return jnp.asarray(array) if _may_be_nonzero(array) else jnp.zeros(array.shape, array.dtype)
