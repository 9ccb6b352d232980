"""The pattern of an objective's JᵀJ or Hessian is found, where a sparse factor would pay."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdescent.linear.gram import Gram
from jaxdescent.linear.pattern import Pattern
from jaxdescent.linear.search import SPARSE_SIZES, find_structure, structure_of, suits_a_factor
from jaxdescent.linear.vectors import Operator
from jaxdescent.problem.layout import Layout, count_reals
from jaxdescent.problem.objective import Function, Objective
from jaxdescent.tracing.computation import Traced
from jaxdescent.tracing.skeleton import split


def find_sparsity(
    kind: Any,
    owner: Any,
    function: Function,
    inputs: tuple[Any, tuple[Any, ...]],
    fixed: list[Any] | None,
    max_bytes: float,
    given: Any = None,
) -> Any:
    """Give a `Gram` or `Symmetric`, as `kind` says, or None. `inputs` are a point and `args`.

    `given` is a pattern of J from the user, which takes the place of the search.
    """
    (x, args), traced = inputs, function.outputs
    counts, is_held = free_counts(x, fixed)
    size = sum(count for count, held in zip(counts, is_held, strict=True) if not held)
    if given is not None and isinstance(traced, Traced):
        given = _read_pattern(given, (_count_residuals(traced), sum(counts)))
    if size not in SPARSE_SIZES or function.axes or not isinstance(traced, Traced):
        return None
    if given is not None and kind is Gram and suits_a_factor(size, split((function, inputs))[0]):
        columns = np.flatnonzero(~np.repeat(is_held, counts))
        return structure_of(kind, Pattern.of(given[:, columns]), max_bytes)
    # A search would call the user's Python, or find only the dense matrix that `jac` gives.
    if calls_back(traced) or (kind is Gram and function.is_given):
        return None
    linearise, settings = _jacobian if kind is Gram else _hessian, (function, x, is_held)
    return find_structure(kind, owner, linearise, (settings, args), size, max_bytes)


def free_counts(x: Any, fixed: list[Any] | None) -> tuple[list[int], list[bool]]:
    """Give the number of variables in each leaf, and whether the whole leaf is held.

    An element that a mask holds keeps its column, so that a new mask compiles nothing.
    """
    counts = list(map(count_reals, jax.tree.leaves(x)))
    return counts, [entry is True for entry in fixed or [None] * len(counts)]


def calls_back(traced: Traced) -> bool:
    return bool(traced.computation.jaxpr.effects or traced.computation.fingerprint.callbacks)


def _count_residuals(traced: Traced) -> int:
    avals = (variable.aval for variable in traced.computation.jaxpr.outvars)
    return traced.computation.output.fill(avals).terms.residuals.size


def _read_pattern(given: Any, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array, issparse  # Slow to import.

    given = given if issparse(given) else np.atleast_2d(given)
    if given.shape != shape:
        raise ValueError(
            f"jac_sparsity must have a row for each residual and a column for each variable: "
            f"shape {shape}, not {given.shape}. Or leave it out, and the pattern is found."
        )
    return csr_array(given)


def _at_point(settings: Any, args: tuple[Any, ...]) -> tuple[Objective, Array]:
    function, x, is_held = settings
    layout = Layout.of(x, is_held)
    return Objective(function, layout, args), layout.ravel(x)


def _jacobian(settings: Any, args: tuple[Any, ...]) -> tuple[Operator, Array]:
    objective, x = _at_point(settings, args)
    return objective.jacobian_products(x)[0], x


def _hessian(settings: Any, args: tuple[Any, ...]) -> tuple[Operator, Array]:
    objective, x = _at_point(settings, args)
    return objective.hessian_products(x), x
