"""Active constraints tie parameters together, and so change their covariance.

Each independent constraint makes one parameter a function of the others. The covariance is that
of those others, carried over to all.
"""

import copy
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.constrained.penalty.subproblem import with_addition
from jaxdescent.fitting.covariance import Spread
from jaxdescent.linear.vectors import clip, combine, dot, outer, overlaps_of, project, ratio, where
from jaxdescent.machine.machine import Machine
from jaxdescent.problem.constraint_function import ConstraintFunction
from jaxdescent.problem.objective import Objective, Outputs, Point
from jaxdescent.result import Result, Side

_DEPENDENT = 0.75
"""A constraint is redundant if elimination leaves less than this power of ε of its gradient."""


class _Tied(NamedTuple):
    """`ties` counts the variables that the constraints make dependent on others."""

    spread: Spread
    ties: Array


def spread_of_fit(machine: Machine, point: Point, result: Result, **options: Any) -> Any:
    """Give the errors that a fit's result carries as `aux`. Checkpoints hold a plain `Spread`."""
    problem = machine.objective, machine.constraints(), machine.l1_weights()
    spread, ties = constrained_spread(*problem, point, result, **options)
    return spread if ties is None else _Tied(spread, ties)


def with_plain_spread(result: Result) -> Result:
    """Leave only the `Spread` in `aux`, and move the count of dependent variables to `_ties`."""
    if not isinstance(result.aux, _Tied):
        return result
    return dataclasses.replace(result, aux=result.aux.spread, _ties=result.aux.ties)


def constrained_spread(
    objective: Objective,
    constraints: ConstraintFunction | None,
    weights: Array | None,
    point: Point,
    result: Result,
    **options: Any,
) -> tuple[Spread, Array | None]:
    """Give `Spread.at` along the active constraints, and how many variables they tie to others.

    A variable that they pin, or that an ℓ₁ term's `weights` hold at 0, has an error of 0.
    """
    layout, x = objective.layout, point.x
    if constraints is None and weights is None:
        return Spread.at(objective, point, result, **options), None
    sides = jnp.full_like(x, Side.FREE)
    if result._sides is not None:
        entries = layout.structure.flatten_up_to(result._sides)
        sides = layout.spread("result", entries, float(Side.FIXED))
    free = is_kept = sides != Side.FIXED
    if weights is not None:
        is_kept &= (x != 0) | (weights == 0)
    basis = jnp.diag(is_kept.astype(x.dtype))
    if constraints is not None:
        multipliers = jnp.concatenate(
            [leaf.ravel() for leaf in jax.tree.leaves(result.multipliers)]
        )
        is_active = (multipliers != 0) | (constraints.lower == constraints.upper)
        normals = jax.vmap(constraints.linearised(x)[1], out_axes=1)(jnp.eye(x.size, dtype=x.dtype))
        basis = _tangents(where(is_active[:, None] & is_kept[None, :], normals, 0), basis, point)
        is_kept = jnp.any(basis != 0, axis=0)
        if jax.eval_shape(objective.terms, x) is None:  # Then the constraints' curvature counts.
            objective = with_addition(objective, partial(constraints.weighted, multipliers))

    along = _along(objective, x, basis)
    reduced = (along if point.factor is None else along.factored()).evaluate(x)
    sides = layout.unravel_direction(where(free & ~is_kept, float(Side.FIXED), sides))
    sides = jax.tree.map(lambda leaf: leaf.real.astype("int8"), sides)
    spread = Spread.at(along, reduced, dataclasses.replace(result, _sides=sides), **options)
    return _carried_over(spread, basis), jnp.sum(free & ~is_kept, dtype="int32")


def _tangents(normals: Array, basis: Array, point: Point) -> Array:
    """Give a tangent basis. Column j moves parameter j by 1 and its dependents, whose own are 0."""
    eps, units = jnp.finfo(basis.dtype).eps, where(point.x != 0, abs(point.x), 1)
    if point.factor is not None:  # So that the worst determined are the ones to depend on others.
        units = where(point.factor.norms > 0, ratio(1.0, point.factor.norms), units)
    normals = normals * units[None, :]
    normals = ratio(normals, jnp.max(abs(normals), axis=1, keepdims=True))

    def first_largest(sizes: Array) -> Array:
        index = jnp.arange(sizes.size, dtype="int32")
        first = jnp.min(where(sizes == jnp.max(sizes), index, sizes.size))
        return (index == first).astype(sizes.dtype)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = combine(first_largest(jnp.max(abs(carry[0]), axis=1)), carry[0])
        pick = first_largest(abs(row))
        row = where(pick > 0, jnp.sign(dot(pick, abs(row))), ratio(row, dot(pick, row)))
        normals, basis = (matrix - outer(project(matrix, pick), row) for matrix in carry)
        return tuple(where(abs(m) > eps**_DEPENDENT, m, 0) for m in (normals, basis))  # type: ignore[return-value]

    steps = np.int32(min(normals.shape))
    basis = lax.fori_loop(np.int32(0), steps, eliminate, (normals, basis))[1]
    return units[:, None] * basis / units[None, :]


def _along(objective: Objective, origin: Array, basis: Array) -> Objective:
    """Give the objective at origin + basis·(x − origin)."""

    def moved(x: Array) -> Array:
        return origin + project(basis, x - origin)

    def evaluate(x: Array) -> tuple[Array, Array, None]:
        value, grad, _ = objective._plain(moved(x))
        return value, combine(grad, basis), None

    def outputs(x: Array) -> Outputs:
        value, _, _, terms = objective._outputs(moved(x))
        if terms is not None and terms.jacobian is not None:
            terms = terms._replace(jacobian=combine(terms.jacobian, basis))
        return Outputs(value, None, None, terms)

    other: Any = copy.copy(objective)
    other._outputs, other._plain, other._evaluate = outputs, evaluate, evaluate
    return other


def _carried_over(spread: Spread, basis: Array) -> Spread:
    is_unknown = jnp.any((basis != 0) & (spread.errors == jnp.inf)[None, :], axis=1)
    shares = basis * where(spread.errors == jnp.inf, 0, spread.errors)[None, :]
    units = jnp.max(abs(shares), axis=1)
    shares = where(is_unknown[:, None], 0, ratio(shares, units[:, None]))
    products = overlaps_of(combine(shares, spread.correlation), shares)
    roots = jnp.sqrt(jnp.maximum(jnp.sum(products * np.eye(len(units), dtype=units.dtype), 1), 0))
    correlation = clip(ratio(products, outer(roots, roots)), -1, 1)
    return Spread(where(is_unknown, jnp.inf, units * roots), correlation)
