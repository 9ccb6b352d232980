"""Sometimes only the function can tell what a start means, as when it holds integers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.common.checks import warn
from jaxdescent.problem.constraints import total_of
from jaxdescent.problem.function import Recipe
from jaxdescent.problem.layout import working_dtype
from jaxdescent.tracing.graph import Graph, Step
from jaxdescent.tracing.skeleton import is_array, split


def as_meant(
    recipe: Recipe, constraints: Any, x0: Any, args: Any, trace: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """Give a prepared start as the function takes it, and `trace` of that.

    Its integers may be variables. And as in SciPy, one number may be read as x[0].
    """
    if not is_array(x0):
        x0 = with_variables(x0, integer_variables(recipe, constraints, x0, x0, args))
    try:
        return x0, trace(x0)
    except (IndexError, TypeError, ValueError):
        if not (is_array(x0) and not x0.ndim and recipe.accepts(x0[None], args)):
            raise
    return x0[None], trace(x0[None])


def integer_variables(
    recipe: Recipe, constraints: Any, given: Any, point: Any, args: Any
) -> list[int]:
    """Find the integers in `given` along which the objective or a constraint has a slope.

    Any other is an index, a count, a label, or unused. `point` is `given`, or one of its rows.
    """
    candidates = _plain_integers(given)
    if any(type(a) is int and i not in candidates for i, a in enumerate(jax.tree.leaves(given))):
        warn_of_integers(given)
    recipes = [recipe]
    if constraints:
        recipes.append(Recipe(partial(total_of, constraints), None, False))
    slopes = {place: [_has_slope(r, point, place, args) for r in recipes] for place in candidates}
    return [place for place, found in slopes.items() if any(found) and None not in found]


def with_variables(x0: Any, places: list[int], rows: tuple[int, ...] = ()) -> Any:
    """Put floats for the integers at `places`. A Python integer is repeated for all `rows`."""
    if not places:
        return x0
    (leaves, structure), dtype = jax.tree.flatten(x0), working_dtype(x0)
    for place in places:
        leaves[place] = np.full(np.shape(leaves[place]) or rows, leaves[place], dtype)
    return jax.tree.unflatten(structure, leaves)


def warn_of_integers(x0: Any) -> None:
    """Warn where a start of single numbers has a Python integer that will not move."""
    leaves = jax.tree.leaves(x0)
    if int in map(type, leaves) and all(
        type(leaf) is int or (isinstance(leaf, np.ndarray) and not leaf.ndim) for leaf in leaves
    ):
        warn("The integers in x0 stay fixed. Write 1.0 to optimise one, or use fixed=.")


def _plain_integers(tree: Any) -> list[int]:
    """Find Python's and NumPy's integers in plain containers. In a model they are settings."""
    places, count = [], 0
    for node in jax.tree.leaves(tree, lambda node: not isinstance(node, dict | list | tuple)):
        is_numpy = isinstance(node, np.ndarray | np.generic)
        if type(node) is int or (is_numpy and node.dtype.kind in "iu"):
            places.append(count)
        count += len(jax.tree.leaves(node))
    return places


def _has_slope(recipe: Recipe, point: Any, place: int, args: Any) -> bool | None:
    """Give None if the function needs an integer there."""
    leaves, structure = jax.tree.flatten(point)
    dtype = jax.dtypes.canonicalize_dtype(working_dtype(point))
    leaves[place] = number = jax.ShapeDtypeStruct(np.shape(leaves[place]), dtype)
    if (traced := recipe.try_trace(jax.tree.unflatten(structure, leaves), args)) is None:
        return None
    jaxpr = traced.computation.jaxpr
    inputs = [*traced.data, *split(leaves)[0]]
    inputs += [None] * (len(jaxpr.invars) - len(inputs))
    return Graph(jaxpr).run([each is number for each in inputs], _carry_slope, lambda _: False)[0]


def _carry_slope(step: Step, marks: list[bool]) -> list[bool]:
    return [any(marks) and jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in step.eqn.outvars]
