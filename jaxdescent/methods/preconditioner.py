"""A preconditioner is a positive definite approximation of the inverse Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.linear.vectors import norm, project, ratio
from jaxdescent.problem.layout import Layout, is_number_list
from jaxdescent.tracing.sharding import whole
from jaxdescent.tracing.skeleton import is_array

_ADAPTATION_STEPS = 15
"""A measured scale takes about this many steps to change."""
_ACCEPTED = (
    "preconditioner must be a positive diagonal (shaped like x0, or flat), a positive definite "
    "matrix, or a function from one pytree like x0 to another"
)


def read_preconditioner(preconditioner: Any) -> Any:
    """Check what can be checked without `x0`, and make arrays of plain numbers."""
    if preconditioner is None or callable(preconditioner):
        return preconditioner
    if is_number_list(preconditioner) or (
        isinstance(preconditioner, list) and all(map(is_number_list, preconditioner))
    ):
        preconditioner = np.asarray(preconditioner, float)
    for leaf in jax.tree.leaves(preconditioner):
        if not (is_array(leaf) or isinstance(leaf, int | float)):
            raise TypeError(f"{_ACCEPTED}; got {leaf!r}.")
        if not isinstance(leaf, Tracer):
            values = np.asarray(leaf)
            is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
            if not np.all((np.diagonal(values) if is_square else values) > 0):
                raise ValueError(f"{_ACCEPTED}; got one whose diagonal is not all positive.")
    return preconditioner


def as_function(preconditioner: Any, layout: Layout) -> Callable[[Array], Array] | None:
    """Turn a preconditioner in any of its forms into a function of flat vectors."""
    if preconditioner is None:
        return None
    if callable(preconditioner):
        return lambda vector: _ravel(preconditioner(layout.unravel_direction(vector)), layout)
    if is_array(preconditioner) or isinstance(preconditioner, int | float):
        array = jnp.asarray(preconditioner, layout.dtype)
        if array.shape == (layout.size, layout.size):
            return lambda vector: project(array, whole(vector))
        if array.shape in ((), (layout.size,)):
            return lambda vector: array * vector
    if any(slot.is_complex for slot in layout.free_slots):
        # Real and imaginary parts share one weight.
        preconditioner = jax.tree.map(lambda weight: weight * (1 + 1j), preconditioner)
    return _ravel(preconditioner, layout).__mul__


def _ravel(tree: Any, layout: Layout) -> Array:
    try:
        return layout.ravel(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{_ACCEPTED}; with {layout.size} variables, {error}.") from None


def adapt_scales(scales: Array, s: Array, y: Array) -> Array:
    """Move a diagonal preconditioner a little towards |sᵢ/yᵢ|, most where the step was large."""
    roots = jnp.sqrt(scales)
    weights = [ratio(vector, norm(vector)) ** 2 * s.size for vector in (s / roots, y * roots)]
    return scales * jnp.sqrt((_ADAPTATION_STEPS + weights[0]) / (_ADAPTATION_STEPS + weights[1]))
