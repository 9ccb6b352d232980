"""`curve_fit` checks the user's model and first guess here, and turns the model into residuals."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.common.checks import check_function
from jaxdescent.fitting.arrays import as_numbers, read_predictors
from jaxdescent.fitting.data import Data
from jaxdescent.linear.vectors import where
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.skeleton import is_array, is_inexact
from jaxdescent.tracing.widening import is_widened

_HUGE = float(np.finfo(np.float32).max) ** 0.5
"""In float32, the square of a larger number overflows."""


@dataclasses.dataclass(frozen=True)
class Curve:
    model: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    least_points: int = 0

    def __call__(self, x: Any, parameters: Any) -> Array:
        return jnp.asarray(_call("model", self.model, x, parameters))

    def residuals(self, parameters: Any, data: Data) -> Array:
        return self._failing_if_few(data.weigh(self._at(parameters, data) - data.y), data)

    def means_and_counts(self, parameters: Any, data: Data) -> tuple[Array, Array]:
        """Give the model's values and the data, both 0 at an omitted point."""
        means = jnp.broadcast_to(self._at(parameters, data), data.y.shape)
        return data.weigh(means), self._failing_if_few(data.weigh(data.y), data)

    def _at(self, parameters: Any, data: Data) -> Array:
        values = self(data.x, parameters)
        if values.shape != data.y.shape and values.size != 1:
            is_stack = data.y.shape[-values.ndim :] == values.shape
            raise ValueError(
                f"xdata and ydata must have the same points, but the model gave shape "
                f"{values.shape} where ydata has {data.y.shape}."
                + " For a fit to each row, pass batch=True."
                * is_stack
            )
        if jnp.iscomplexobj(values) and not jnp.iscomplexobj(data.y):
            raise ValueError(
                "The model gives complex numbers, but ydata is real. Return the part that was "
                "measured, such as .real or abs(), or pass ydata as complex numbers."
            )
        return values.reshape(()) if values.size == 1 else values

    def _failing_if_few(self, array: Array, data: Data) -> Array:
        """Give NaN if too few points are left, which fails only that fit of a batch."""
        return array if data.kept is None else where(data.count < self.least_points, jnp.nan, array)

    def jacobian(self, parameters: Any, data: Data) -> Array:
        matrix = jnp.asarray(_call("jac", self.jac, data.x, parameters))
        shape = data.y.size, sum(leaf.size for leaf in jax.tree.leaves(parameters))
        if matrix.shape not in (shape, (*data.y.shape, shape[1])):
            raise ValueError(
                f"jac must give shape {shape}, a row for each point; got {matrix.shape}."
            )
        return jax.vmap(data.weigh, -1, -1)(matrix.reshape(*data.y.shape, -1)).reshape(shape)


def _call(name: str, function: Any, x: Any, parameters: Any) -> Any:
    try:
        if isinstance(parameters, dict):
            return function(x, **parameters)
        return function(x, *jnp.unstack(parameters))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is traced by JAX, so write it with jax.numpy: jnp.exp in place of np.exp or "
            "math.exp, jax.scipy in place of scipy, and jnp.where in place of an `if`."
        ) from error


def predictors_for(model: Callable[..., Any], xdata: Any, guess: Any, batch: frozenset[str]) -> Any:
    """Give `xdata` in floats, as SciPy does; or with its integers, if only those suit the model."""

    def suits(x: Any) -> bool:
        try:
            trace(Curve(model), *first_row(x, guess, batch))
        except (TypeError, ValueError, IndexError):
            return False
        return True

    floats = read_predictors(xdata)
    if is_widened():  # What the model computes from its predictors alone is to be in float64 too.
        floats = jax.tree.map(_in_64_bits, floats)
    kinds = (getattr(getattr(a, "dtype", None), "kind", "O") for a in jax.tree.leaves(xdata))
    if all(kind in "fc" for kind in kinds) or suits(floats):
        return floats
    mixed = read_predictors(xdata, keeps_integers=True)
    return mixed if suits(mixed) else floats


def _in_64_bits(leaf: Any) -> Any:
    is_narrow = is_inexact(leaf) and jnp.finfo(leaf.dtype).bits < 64
    return np.asarray(leaf, complex if jnp.iscomplexobj(leaf) else float) if is_narrow else leaf


def first_row(x: Any, guess: Any, batch: frozenset[str]) -> tuple[Any, ...]:
    """Give the types of one fit's predictors and parameters."""

    def row(leaf: Any) -> Any:
        if not (is_array(leaf) and leaf.ndim):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype))

    named = ("xdata", x), ("p0", guess)
    return tuple(jax.tree.map(row, tree) if name in batch else tree for name, tree in named)


def parameter_names(model: Callable[..., Any]) -> list[str] | None:
    """Name the positional parameters after the first. Give None if there can be any number."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return None
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[1:]


def read_guess(model: Callable[..., Any], p0: Any, bounds: Any, rows: int) -> Any:
    """Give `p0` as one vector or a dictionary of arrays, after `rows` leading axes."""
    check_function("model", model, "a function of (xdata, *parameters)")
    if p0 is None:
        if rows:
            raise ValueError("batch names p0, but p0 is None.")
        if not (names := parameter_names(model)):
            raise ValueError("p0 is needed: the model's signature does not list its parameters.")
        return _inside(len(names), bounds)
    if isinstance(p0, dict):
        guess: Any = {name: as_numbers(f"p0[{name!r}]", value) for name, value in p0.items()}
    else:
        guess = as_numbers("p0", p0)
        if rows and guess.ndim == 1 and len(parameter_names(model) or ()) == len(guess) > 1:
            raise ValueError(
                f"batch names p0, so it must have a row for each fit; got shape {guess.shape}. "
                'For one guess that all fits share, leave "p0" out of batch.'
            )
        guess = guess[..., None] if guess.ndim == rows else guess
        if guess.ndim != rows + 1:
            hint = ' For a row for each fit, name "p0" in batch.' * (not rows)
            raise ValueError(
                f"p0 must have a number for each parameter{' of each fit' * rows}; got shape "
                f"{guess.shape}.{hint}"
            )
    if (
        not all(isinstance(a, jax.Array) or np.isfinite(a).all() for a in jax.tree.leaves(guess))
        and not rows
    ):
        raise ValueError(f"p0 must be finite; got {p0!r}.")
    _check_signature(model, guess)
    return guess


def _check_signature(model: Callable[..., Any], guess: Any) -> None:
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return
    try:
        if isinstance(guess, dict):
            signature.bind(0, **guess)
        else:
            signature.bind(0, *range(guess.shape[-1]))
    except TypeError as error:
        given = list(guess) if isinstance(guess, dict) else f"shape {guess.shape}"
        raise ValueError(f"p0 does not suit model{signature}: {error}. It has {given}.") from None


def _inside(size: int, bounds: Any) -> np.ndarray:
    """Give SciPy's guess: 1, or the middle of two bounds, or 1 within a single bound."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds or (None, None)
    try:
        lower, upper = (np.broadcast_to(np.array(side, float), size) for side in sides)
    except (TypeError, ValueError):  # Another form, or a wrong one, which is reported later.
        return np.ones(size)
    has_lower, has_upper = (_is_meant(*pair) for pair in ((lower, upper), (upper, lower)))
    lower, upper = np.where(has_lower, lower, 0), np.where(has_upper, upper, 0)
    return np.select(
        [has_lower & has_upper, has_upper], [(lower + upper) / 2, upper - 1], lower + 1
    )


def _is_meant(side: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Say where `side` is a real bound. Beside an ordinary number, 1e100 or so stands for none."""
    return np.isfinite(side) & ((abs(side) < _HUGE) | (abs(other) >= _HUGE))
