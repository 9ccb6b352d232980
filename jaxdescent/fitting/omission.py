"""Leaving points out of one fit, so that the model never sees them.

A mask gives the same if the model treats each point alone, and then compiles nothing new.
"""

from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxdescent.compiler.graph import ELEMENTWISE, Graph
from jaxdescent.compiler.jaxprs import equations
from jaxdescent.compiler.skeleton import is_array
from jaxdescent.compiler.tracing import trace
from jaxdescent.fitting.curve import Curve
from jaxdescent.fitting.data import Data

_POINTWISE = ELEMENTWISE | {"broadcast_in_dim"}


def without_points(data: Data, is_present: Any, curve: Curve, guess: Any) -> Data | None:
    """`data` at the points that are present, or None if its mask must or may serve."""
    if is_present is None or isinstance(is_present, Tracer) or is_present.all():
        return None
    x = jax.tree.map(lambda leaf: _at(is_present, leaf), data.x)
    try:
        whole, part = (trace(curve, each, guess).computation.jaxpr for each in (data.x, x))
    except (TypeError, ValueError, IndexError):  # It is tied to arrays of its own, or to a grid.
        return None
    inputs = len(jax.tree.leaves(guess)), sum(map(is_array, jax.tree.leaves(x)))
    if part.outvars[0].aval.shape != (is_present.sum(),) or (
        _is_pointwise(part, *inputs) and _numbers(whole) == _numbers(part)
    ):
        return None
    weights, kept, flat = data.weights, data.kept[is_present], is_present.ravel()
    if weights is not None:
        weights = weights[is_present] if weights.shape == is_present.shape else weights.ravel()
    whitener = None if data.whitener is None else data.whitener[flat][:, flat]
    return Data(x, data.y[is_present], weights, whitener, None if kept.all() else kept, data.count)


def _at(is_present: np.ndarray, leaf: Any) -> Any:
    """A predictor has the points along its last axes, or failing that its first."""
    shape, rank = is_present.shape, is_present.ndim
    if is_array(leaf) and leaf.shape[-rank:] == shape:
        return leaf[..., is_present]
    return leaf[is_present] if is_array(leaf) and leaf.shape[:rank] == shape else leaf


def _is_pointwise(jaxpr: Any, parameters: int, predictors: int) -> bool:
    """Whether each output depends on its own point's predictors alone, and not on its place."""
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
    """Those written into it, among which may be the number of points."""
    atoms = (atom for eqn in equations(jaxpr) for atom in eqn.invars)
    return [np.asarray(atom.val).tobytes() for atom in atoms if hasattr(atom, "val")]
