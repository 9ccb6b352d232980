"""Omitted points are removed from a fit, so that they have no part in the model.

A mask gives the same if the model treats each point alone, and then compiles nothing new.
"""

import dataclasses
import enum
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxdescent.fitting.curve import Curve, first_row
from jaxdescent.fitting.data import Data, Omission
from jaxdescent.result import Result
from jaxdescent.status import Status
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.graph import ELEMENTWISE, Graph
from jaxdescent.tracing.jaxprs import equations
from jaxdescent.tracing.skeleton import is_array, is_inexact, split

_POINTWISE = ELEMENTWISE | {"broadcast_in_dim"}
_ROUNDING_ULPS = 16


def without_points(data: Data, is_present: Any, curve: Curve, guess: Any) -> Data | None:
    """Give `data` at the points that are present, or None if its mask must or may serve."""
    if is_present is None or isinstance(is_present, Tracer) or is_present.all():
        return None
    x = jax.tree.map(lambda leaf: _at(is_present, leaf), data.x)
    kind = _kind_of(curve, guess, data.x, x, int(is_present.sum()))
    if kind in (_Kind.POINTWISE, _Kind.FIXED_SIZE):
        return None
    return _at_points(data, is_present)


def sample_of_points(data: Data, curve: Curve, guess: Any, most: int) -> Data:
    """Sample at most `most` points, if the model treats each point alone. Otherwise keep all."""
    if data.y.size <= most or data.whitener is not None:
        return data
    kept = np.flatnonzero(np.ones(data.y.shape) if data.kept is None else data.kept)
    # One at random from each of so many stretches, since a fixed stride could alias a period.
    places = (np.arange(most) + np.random.default_rng(0).random(most)) * len(kept) / most
    is_chosen = np.zeros(data.y.shape, bool)
    is_chosen.flat[kept[places.astype(int)]] = True
    few = _at_points(data, is_chosen)
    if _kind_of(curve, guess, data.x, few.x, few.y.size) is _Kind.FIXED_SIZE:
        return data
    whole, part = (np.asarray(jax.jit(curve.__call__)(each.x, guess)) for each in (data, few))
    is_same = np.allclose(whole[is_chosen], part, equal_nan=True, atol=0)
    count = np.int32(few.y.size * (1 + np.iscomplexobj(few.y)))
    return few._replace(count=count) if is_same else data


def _at_points(data: Data, is_present: np.ndarray) -> Data:
    x = jax.tree.map(lambda leaf: _at(is_present, leaf), data.x)
    weights, flat = data.weights, is_present.ravel()
    if weights is not None:
        weights = weights[is_present] if weights.shape == is_present.shape else weights.ravel()
    whitener = None if data.whitener is None else data.whitener[flat][:, flat]
    kept = None if data.kept is None or data.kept[is_present].all() else data.kept[is_present]
    return Data(x, data.y[is_present], weights, whitener, kept, data.count)


def without_leaks(
    result: Result, curve: Curve, data: Data, axes: Data, omission: Omission
) -> Result:
    """Refuse fits whose masked points have still affected the model's values at the others.

    Traced fits cannot raise, so those end NON_FINITE.
    """
    rank, shape = result.status.ndim, data.y.shape[axes.y is not None :]
    x, guess = first_row(data.x, result.x, frozenset(["xdata"] * (axes.x == 0) + ["p0"] * rank))
    but_one = np.arange(math.prod(shape)).reshape(shape) > 0
    fewer = jax.eval_shape(partial(jax.tree.map, partial(_at, but_one)), split(x)[0])
    kind = _kind_of(curve, guess, x, split(x)[1].fill(fewer), but_one.size - 1)
    # In a single fit, a model of fixed size would have seen the omitted points too.
    is_present = omission.has_predictors if kind is _Kind.FIXED_SIZE else omission.is_present
    if kind is _Kind.POINTWISE or is_present is None:
        return result
    arrays, skeleton = split(data.x)

    def leaks(parameters: Any, arrays: list[Any], is_present: Any) -> Array:
        values = curve(skeleton.fill(arrays), parameters)
        others = curve(skeleton.fill(map(partial(_refilled, is_present), arrays)), parameters)
        values, others = (
            jnp.where(is_present, each.squeeze() if each.size == 1 else each, 0)
            for each in (values, others)
        )
        rounding = _ROUNDING_ULPS * jnp.finfo(values.dtype).eps * jnp.max(abs(values))
        is_counted = (kind is _Kind.COUNTS_POINTS) & ~jnp.all(is_present)
        return is_counted | (jnp.max(abs(others - values)) > rounding)

    if rank:
        leaks = jax.vmap(leaks, (0, axes.x, 0 if is_present.ndim > len(shape) else None))
    has_leaked = jax.jit(leaks)(lax.stop_gradient(result.x), arrays, is_present)
    if isinstance(has_leaked, Tracer):
        status = jnp.where(has_leaked, np.int32(Status.NON_FINITE), result.status)
        return dataclasses.replace(result, status=status)
    if np.any(has_leaked):
        raise ValueError(
            f"Row {np.argmax(has_leaked)} has points to omit, but the model does not treat each "
            "point alone: it uses a term such as t[0], t.mean() or len(t), in which they would "
            "count. Compute that term for each row beforehand and pass it in xdata, or fit the "
            "rows one by one. To keep points in the model but out of χ², give them sigma=inf."
        )
    return result


def _refilled(is_present: Array, leaf: Array) -> Array:
    """Fill a predictor at each omitted point with its last value that is present."""
    shape, rank = is_present.shape, is_present.ndim
    last = is_present.size - 1 - jnp.argmax(is_present.ravel()[::-1])
    if leaf.shape[-rank:] == shape:
        rows = leaf.reshape(-1, is_present.size)
        return jnp.where(is_present.reshape(1, -1), rows, rows[:, last, None]).reshape(leaf.shape)
    if leaf.shape[:rank] == shape:
        rows = leaf.reshape(is_present.size, -1)
        return jnp.where(is_present.reshape(-1, 1), rows, rows[None, last]).reshape(leaf.shape)
    return leaf


class _Kind(enum.Enum):
    """A trace with fewer points shows how a model depends on its set of points."""

    POINTWISE = enum.auto()
    FIXED_SIZE = enum.auto()
    """The model takes no other number of points, as when it holds arrays or needs a grid."""
    COUNTS_POINTS = enum.auto()
    """The number of points enters its arithmetic."""
    UNKNOWN = enum.auto()


def _kind_of(curve: Curve, guess: Any, x: Any, fewer: Any, count: int) -> _Kind:
    try:
        whole, part = (trace(curve, each, guess).computation.jaxpr for each in (x, fewer))
    except (TypeError, ValueError, IndexError):
        return _Kind.FIXED_SIZE
    if part.outvars[0].aval.shape != (count,):
        return _Kind.FIXED_SIZE
    if _numbers(whole) != _numbers(part):
        return _Kind.COUNTS_POINTS
    inputs = len(jax.tree.leaves(guess)), sum(map(is_array, jax.tree.leaves(fewer)))
    return _Kind.POINTWISE if _is_pointwise(part, *inputs) else _Kind.UNKNOWN


def _at(is_present: np.ndarray, leaf: Any) -> Any:
    """Take the present points of a predictor, along its last axes or failing that its first."""
    shape, rank = is_present.shape, is_present.ndim
    if is_array(leaf) and leaf.shape[-rank:] == shape:
        return leaf[..., is_present]
    return leaf[is_present] if is_array(leaf) and leaf.shape[:rank] == shape else leaf


def _is_pointwise(jaxpr: Any, parameters: int, predictors: int) -> bool:
    """Say whether each output depends on its own point's predictors alone, and not on its index."""
    steps: set[str] = set()

    def note(step: Any, marks: list[bool]) -> list[bool]:
        if any(marks) or step.name == "iota":
            steps.add(step.name)
        return [any(marks)] * len(step.outputs)

    before = len(jaxpr.invars) - predictors - parameters
    marks = [False] * before + [True] * predictors + [False] * parameters
    Graph(jaxpr).run(marks, note, lambda _: False)
    return not before and steps <= _POINTWISE


def _numbers(jaxpr: Any) -> list[Any]:
    """Give the floating-point literals of `jaxpr`. Among them may be the number of points."""
    atoms = (atom for eqn in equations(jaxpr) for atom in eqn.invars if hasattr(atom, "val"))
    return [np.asarray(atom.val).tobytes() for atom in atoms if is_inexact(np.asarray(atom.val))]
