"""A `SumOfSquares` is an objective that remembers its residuals, so that a method can use them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.common.checks import check_choice, check_function, check_positive
from jaxdescent.linear.vectors import combine, where
from jaxdescent.tracing.skeleton import is_inexact

LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: where(z <= 1, z, 2 * jnp.sqrt(where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Terms(NamedTuple):
    """A sum of squares has the gradient Jᵀ(slopes·r), and a Hessian of about JᵀWJ."""

    given: Any
    """The user's function returned the residuals in this form."""
    residuals: Array
    """The residuals are joined into one real vector, r."""
    slopes: Array | None
    weights: Array | None
    """`slopes` holds the loss's derivatives ρ′, and this the diagonal of W. None stands for 1."""
    jacobian: Any = None
    """A J from the user is like `x0` with a leading axis, in `jax.grad`'s convention."""

    @property
    def scaled_residuals(self) -> Array:
        return self.residuals if self.slopes is None else self.slopes * self.residuals

    def roots(self, least: float = 0.1) -> Array | None:
        """Give √W, with W at least that share of ρ′. An outlier's own weight is 0 or less."""
        if self.slopes is None or self.weights is None:
            return None
        return jnp.sqrt(jnp.maximum(self.weights, least * abs(self.slopes)))


@dataclasses.dataclass(frozen=True, eq=False)
class SumOfSquares:
    """The objective is ½ΣC²ρ(r²/C²), where r = `residuals(x, *args)` and C = `f_scale`.

    With `method=None`, any entry point minimises it by `LevenbergMarquardt`.

    Args:
        residuals: Returns an array or any pytree, real or complex.
        loss: ρ: "linear", "soft_l1", "huber", "cauchy", "arctan", or an elementwise function.
        f_scale: The size at which a robust loss starts to discount a residual.
        jac: Gives the residuals' Jacobian, as an m × n matrix or as `jax.jacfwd` would.
    """

    residuals: Callable[..., Any]
    loss: Any = "linear"
    f_scale: Any = 1.0
    jac: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_function("residuals", self.residuals, "a function of (x, *args)")
        if not callable(self.loss):
            check_choice("loss", self.loss, LOSSES, ", or a function")
        check_positive("f_scale", self.f_scale)
        if self.jac is not None:
            check_function("jac", self.jac, "None for autodiff, or a function of (x, *args)")

    def __call__(self, x: Any, *args: Any) -> Array:
        return self.weigh(self.residuals(x, *args))[0]

    def weigh(self, given: Any) -> tuple[Array, Terms]:
        """Give the value and its terms, from what `residuals` returned."""
        leaves = _leaves(given)
        residuals = jnp.concatenate([part for leaf in leaves for part in _real_parts(leaf)])
        if not callable(self.loss) and LOSSES[self.loss] is None:
            return jnp.sum(residuals**2) / 2, Terms(given, residuals, None, None)
        scale = jnp.asarray(self.f_scale).astype(residuals.dtype)
        squares = [sum((part / scale) ** 2 for part in _real_parts(leaf)) for leaf in leaves]
        value = scale**2 * jnp.sum(self._rho(jnp.concatenate(squares))) / 2
        # Both parts of a complex residual get its weight.
        z = jnp.concatenate(
            [jnp.tile(s, len(_real_parts(a))) for s, a in zip(squares, leaves, strict=True)]
        )
        slopes, second = jax.jvp(jax.grad(lambda z: self._rho(z).sum()), (z,), (jnp.ones_like(z),))
        return value, Terms(given, residuals, slopes, slopes + 2 * z * second)

    def _rho(self, z: Array) -> Array:
        values = jnp.asarray((self.loss if callable(self.loss) else LOSSES[self.loss])(z))  # type: ignore[misc]
        if values.shape == (3, *z.shape):  # SciPy's form, with two derivatives below.
            return values[0]
        if values.shape != z.shape:
            raise ValueError(f"loss must act on each element, but it gave shape {values.shape}.")
        return values


def with_jacobian(terms: Terms, jacobian: Any, x: Any) -> tuple[Terms, Any]:
    """Give `terms` with the user's `jacobian`, and the gradient that follows from it."""
    residuals, (leaves, structure) = _leaves(terms.given), jax.tree.flatten(x)
    variables = [leaf for leaf in leaves if is_inexact(leaf)]
    blocks = _blocks(jacobian, [r.size for r in residuals], [v.size for v in variables])
    stacked = []
    for column, variable in enumerate(variables):
        # In `jax.grad`'s convention, a holomorphic residual's parts have the gradients J and −iJ.
        parts = [
            part
            for row, residual in zip(blocks, residuals, strict=True)
            for part in (
                (row[column], -1j * row[column])
                if jnp.iscomplexobj(residual)
                else row[column : column + 1]
            )
        ]
        rows = jnp.concatenate(parts)
        rows = rows if jnp.iscomplexobj(variable) else rows.real
        stacked.append(rows.reshape(len(rows), *variable.shape).astype(variable.dtype))
    remaining = iter(stacked)
    rows = jax.tree.unflatten(
        structure, [next(remaining) if is_inexact(leaf) else None for leaf in leaves]
    )
    grad = jax.tree.map(
        lambda a: combine(terms.scaled_residuals, a.reshape(len(a), -1)).reshape(a.shape[1:]), rows
    )
    return terms._replace(jacobian=rows), grad


def _blocks(jacobian: Any, heights: list[int], widths: list[int]) -> list[list[Array]]:
    """Split J into a matrix for each pair of a leaf of the residuals and a leaf of `x0`."""
    shape = sum(heights), sum(widths)
    parts = [jnp.asarray(part) for part in jax.tree.leaves(jacobian)]
    sizes = [(height, width) for height in heights for width in widths]
    is_nested = len(parts) > 1 and [p.size for p in parts] == [h * w for h, w in sizes]
    if is_nested:
        flat = [part.reshape(size) for part, size in zip(parts, sizes, strict=True)]
        return [flat[i : i + len(widths)] for i in range(0, len(flat), len(widths))]
    matrix = (
        jnp.asarray(jacobian) if isinstance(jacobian, list | tuple) or len(parts) != 1 else parts[0]
    )
    is_transposed = matrix.shape == shape[::-1] != shape and min(shape) > 1
    if matrix.size != shape[0] * shape[1] or is_transposed:
        raise ValueError(
            f"jac must give the residuals' Jacobian, with a row for each residual: shape {shape}. "
            f"It gave shape {matrix.shape}."
        )
    bands = jnp.split(matrix.reshape(shape), np.cumsum(heights)[:-1])
    return [jnp.split(band, np.cumsum(widths)[:-1], axis=1) for band in bands]


def _leaves(given: Any) -> list[Array]:
    try:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(given)]
    except TypeError:
        raise TypeError("residuals must return an array, or a pytree of arrays.") from None
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("residuals must return at least one number, but it returned none.")
    return [leaf.astype(jnp.promote_types(leaf.dtype, "float32")) for leaf in leaves]


def _real_parts(leaf: Array) -> tuple[Array, ...]:
    return (leaf.real.ravel(), leaf.imag.ravel()) if jnp.iscomplexobj(leaf) else (leaf.ravel(),)
