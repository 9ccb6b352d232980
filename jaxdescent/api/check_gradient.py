"""`check_gradient` compares a gradient with finite differences."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.checks import check_positive
from jaxdescent.linear.vectors import dot
from jaxdescent.problem.function import Recipe
from jaxdescent.problem.layout import Layout, prepare_start
from jaxdescent.problem.objective import Function, Objective
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.problem.starts import as_meant
from jaxdescent.tracing.programs import Programs

_MOST_VARIABLES = 200
_RANDOM_DIRECTIONS = 20
_STEPS = 4.0 ** -np.arange(1, 17)
"""Steps are relative to the size of x. The best depends on the function, so all are tried."""


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """`check_gradient` returns this verdict, which is truthy if the gradient passed."""

    ok: bool
    error: float
    """No slope differs by more than this share, beyond the finite differences' own error."""
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


def check_gradient(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Any = None,
    has_aux: bool = False,
    rtol: float | None = None,
) -> GradientCheck:
    """Compare the gradient that `minimize` would use at `x` with central differences.

    Up to 200 variables are checked one by one; more, along 20 random directions. `rtol`
    defaults to about 6e-6 in float64 and 5e-3 in float32. Choose an `x` that is not special:
    at a minimum or at 0, many wrong gradients are right.
    """
    if rtol is not None:
        check_positive("rtol", rtol)
    recipe = Recipe.read(fun, jac, has_aux)
    return in_precision_of(x, lambda: _check(recipe, prepare_start(x, "x"), args, rtol))


def _check(recipe: Recipe, x: Any, args: Any, rtol: float | None) -> GradientCheck:
    x, (function, args) = as_meant(recipe, None, x, args, lambda x: recipe.trace(x, args))
    with Programs(recipe.fun, (function, x), args) as programs:
        *arrays, eps = programs.run(_sample)
    value, claimed, steps, ahead, behind = (np.asarray(array, float) for array in arrays)
    if not (np.isfinite(value) and np.all(np.isfinite(claimed))):
        return GradientCheck(False, np.inf, "The value or the gradient at x is not finite.")

    measured, tolerance = _best_differences(steps, ahead, behind, eps)
    if not np.all(np.isfinite(measured)):
        return GradientCheck(False, np.inf, "The function is not finite on both sides of x.")
    size = np.maximum(abs(claimed), abs(measured))
    errors = np.maximum(abs(claimed - measured) - tolerance, 0) / np.where(size > 0, size, 1)
    worst = int(np.argmax(errors))
    error = float(errors[worst])
    if error > (eps ** (1 / 3) if rtol is None else rtol):
        message = (
            f"The gradient is wrong {_name(x, worst)}: it gives {claimed[worst]:.8g}, where "
            f"finite differences give {measured[worst]:.8g}."
        )
        return GradientCheck(False, error, message)
    return GradientCheck(True, error, "The gradient agrees with finite differences.")


def _sample(settings: tuple[Function, Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Give the claimed slope along each direction, and the values at each step to either side."""
    function, x0 = settings
    layout = Layout.of(x0)
    objective, x = Objective(function, layout, args), layout.ravel(x0)
    point = objective.evaluate(x)
    sizes = jnp.where(x == 0, 1, abs(x)) ** 0.5 * jnp.maximum(abs(x), 1) ** 0.5
    if x.size <= _MOST_VARIABLES:
        directions, lengths = jnp.eye(x.size, dtype=x.dtype), sizes
    else:
        signs = jax.random.rademacher(jax.random.key(0), (_RANDOM_DIRECTIONS, x.size), x.dtype)
        directions, lengths = signs * sizes[None, :], jnp.ones(_RANDOM_DIRECTIONS, x.dtype)
    # Powers of two, so that x ± step is exact where it can be.
    steps = jnp.outer(2 ** jnp.round(jnp.log2(lengths)), jnp.asarray(_STEPS, x.dtype))

    def along(direction: Array, steps: Array) -> tuple[Array, Array]:
        both_ways = jnp.concatenate([steps, -steps])
        values = lax.map(lambda step: objective.value(x + step * direction), both_ways)
        return dot(point.grad, direction), values

    claimed, values = lax.map(lambda pair: along(*pair), (directions, steps))
    eps = max(layout.eps, function.eps)
    return point.value, claimed, steps, *jnp.split(values, 2, axis=1), eps


def _best_differences(
    steps: np.ndarray, ahead: np.ndarray, behind: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give each direction's slope at its most accurate step, and an estimate of its error."""
    with np.errstate(all="ignore"):
        slopes = (ahead - behind) / (2 * steps)
        # Truncation shows as a difference from the neighbouring steps, and so does noise.
        gaps = abs(np.diff(slopes))
        rounding = eps * (abs(ahead) + abs(behind)) / steps
        errors = 2 * (gaps[:, 1:] + gaps[:, :-1] / 16) + 2 * rounding[:, 1:-1]
    # A step too short to change anything looks certain, but says nothing.
    is_tiny = (ahead == behind)[:, 2:] & np.any(ahead != behind, axis=1, keepdims=True)
    ranks = np.where(np.isfinite(errors), np.where(is_tiny, np.finfo(float).max, errors), np.inf)
    rows, best = np.arange(len(slopes)), np.argmin(ranks, axis=1)
    return np.where(np.isfinite(errors), slopes[:, 1:-1], np.nan)[rows, best], errors[rows, best]


def _name(x: Any, index: int) -> str:
    """Say where in the pytree `x` the variable at `index` of its vector is."""
    layout = Layout.of(x)
    if layout.size <= _MOST_VARIABLES:
        for (path, _), slot in zip(jax.tree.leaves_with_path(x), layout.slots, strict=True):
            if slot.free and index < slot.size:
                position = np.unravel_index(index % int(np.prod(slot.shape)), slot.shape)
                subscript = str(list(map(int, position))) if position else ""
                return f"at x{jax.tree_util.keystr(path)}{subscript}"
            index -= slot.size if slot.free else 0
    return "along a random direction"
