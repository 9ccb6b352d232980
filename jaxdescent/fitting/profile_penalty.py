"""Solves in which a spring pulls one variable away from the minimum.

Wherever the variable comes to rest, the others are at their best. So the point is on the profile,
and the spring's force is the profile's slope. Which variable it pulls, how hard and where to are
data, so one sweep serves every side of every variable, within the solve's own bounds.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.fitting.columns import in_rows, namespace, on_host, real_columns
from jaxdescent.options.options import Options
from jaxdescent.problem.constraints import read_weights
from jaxdescent.problem.function import Recipe
from jaxdescent.problem.layout import Layout, is_inexact
from jaxdescent.problem.objective import Function
from jaxdescent.problem.squares import SumOfSquares, Terms, with_jacobian
from jaxdescent.result import Result, Side
from jaxdescent.run.dispatch import solve_many
from jaxdescent.run.job import fill_marks, is_mark, part_inputs
from jaxdescent.tracing.settings import is_eager, is_jit_disabled
from jaxdescent.tracing.skeleton import is_array

_OF_SWEEPS = ("mesh", "lanes", "workers")


class Spring(NamedTuple):
    """It adds half the square of its `strain` to the objective."""

    weights: Any
    """For each real variable. All but one are 0."""
    anchor: Any
    """Where it would hold that one. NaN ends the solve at its first evaluation."""
    zeros: Any = None
    """Which variables an ℓ₁ term has made 0, or None. The objective is shown 0 for them."""

    def shown(self, x: Any) -> Any:
        if self.zeros is None:
            return x
        return Layout.of(x).unravel(jnp.where(self.zeros, 0, Layout.of(x).ravel(x)))

    def without_zeros(self, grad: Array) -> Array:
        return grad if self.zeros is None else jnp.where(self.zeros, 0, grad)

    def strain(self, x: Any) -> Array:
        return jnp.sum(self.weights * (Layout.of(x).ravel(x) - self.anchor))

    def gradient(self, x: Any) -> Any:
        """Of the strain."""
        return Layout.of(x).unravel_gradient(self.weights)


class Sweeps(NamedTuple):
    """An objective with a spring as the last of its `args`, and the data of a batch of results."""

    options: Options
    of_sweep: dict[str, Any]
    marked: Any
    """The `args`, with marks for the `rows`."""
    rows: list[Any]
    """The arrays that each result has its own of."""

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        args: tuple[Any, ...],
        axes: Any,
        result: Result,
        options: dict[str, Any],
        read: Callable[..., Options] = lambda fun, options: Options.read(fun, **options),
    ) -> "Sweeps":
        """`axes` says which of `args` have a row for each of `result`."""
        options = dict(options)
        of_sweep = {name: options.pop(name) for name in _OF_SWEEPS if name in options}
        if "fixed" not in options:
            options["fixed"] = _fixed(result)
        fun, options["jac"] = _with_spring(recipe)
        checked = read(fun, options)
        # The solve has warned of these data, and nobody sees what these solves record.
        recipe = checked.function._replace(checks_args=False)
        recipe = _TracedOnce(*recipe) if is_eager() and not is_jit_disabled() else recipe
        checked = checked._replace(function=recipe, history_rows=0, history_has_x=False)
        _, marked, rows = part_inputs(np.empty(result.status.size, bool), args, axes)
        return cls(checked, of_sweep, marked, rows[1:])

    def for_results(self, places: np.ndarray) -> "Sweeps":
        """With the rows at `places`."""
        return self._replace(rows=[namespace(rows).asarray(rows)[places] for rows in self.rows])

    def zeros(self, x: Any, xp: Any) -> Any:
        """For rows of `x`, the real variables that an ℓ₁ term holds at 0; or None."""
        if self.options.l1 is None:
            return None
        leaves, structure = jax.tree.flatten(x)
        flags = [
            is_inexact(leaf) and (leaf == 0) & xp.broadcast_to(w is not None and w > 0, leaf.shape)
            for leaf, w in zip(leaves, read_weights(self.options.l1, x), strict=True)
        ]
        return real_columns(jax.tree.unflatten(structure, flags), x, 1, xp)

    def values_at(self, result: Result, profiles: int) -> np.ndarray:
        """The objective as it is now at each result, by the code that the profiles will run."""
        x = in_rows(on_host(result.x), result.status.ndim)
        table = real_columns(x, x, 1)
        # As many starts as the `profiles` have, or a sweep of one or two would have other lanes.
        places = np.arange(max(len(table), 2 * profiles)) % len(table)
        x, weights = jax.tree.map(lambda leaf: leaf[places], x), np.zeros_like(table[places])
        limits = self.options.limits._replace(maxiter=np.int32(0))
        sweeps = self.for_results(places)._replace(options=self.options._replace(limits=limits))
        found = sweeps.solve(x, Spring(weights, weights[:, 0], self.zeros(x, np)))
        return np.asarray(found.fun)[: len(table)]

    def solve(self, starts: Any, springs: Spring) -> Result:
        args = (*fill_marks(self.marked, self.rows), springs)
        axes = (*jax.tree.map(lambda leaf: 0 if is_mark(leaf) else None, self.marked), 0)
        return solve_many(self.options, starts, args, args_axes=axes, **self.of_sweep).results


class _TracedOnce(Recipe):
    """The rounds of one call differ only in their data, and tracing is much of a round's time."""

    def trace(self, x: Any, args: Any, *rest: Any) -> tuple[Function, tuple[Any, ...]]:
        leaves = jax.tree.leaves(args)
        if not vars(self):
            self.function, taken = super().trace(x, args, *rest)
            places = {id(leaf): place for place, leaf in enumerate(leaves)}
            self.places = [places[id(leaf)] for leaf in taken]
        return self.function, tuple(leaves[place] for place in self.places)


def _fixed(result: Result) -> Any:
    """What the solve held, which is the same throughout a batch."""
    if result._sides is None:
        return None

    def mask(sides: Any) -> Any:
        xp = namespace(sides)
        is_fixed = xp.asarray(sides)[(0,) * result.status.ndim] == Side.FIXED
        return bool(is_fixed.all()) if xp is np and is_fixed.all() == is_fixed.any() else is_fixed

    return jax.tree.map(mask, result._sides)


def _with_spring(recipe: Recipe) -> tuple[Callable[..., Any], Any]:
    """The objective, which gives no aux, and its `jac`."""
    if isinstance(squares := recipe.fun, SumOfSquares):
        jac = squares.jac and partial(_jacobian, recipe)
        return _Squares(partial(_residuals, recipe), jac=jac, inner=squares), recipe.jac
    if recipe.differentiates:
        return partial(_value, recipe), recipe.jac
    return partial(_value_and_gradient, recipe), True


@dataclasses.dataclass(frozen=True, eq=False)
class _Squares(SumOfSquares):
    """Those of `inner`, and one more that no loss discounts."""

    inner: Any = None

    def weigh(self, given: Any) -> tuple[Array, Terms]:
        (value, terms), strain = self.inner.weigh(given[0]), given[1]

        def extend(vector: Any, last: Any) -> Any:
            return None if vector is None else jnp.append(vector, jnp.asarray(last, vector.dtype))

        residuals = extend(terms.residuals, strain)
        terms = Terms(residuals, residuals, extend(terms.slopes, 1), extend(terms.weights, 1))
        return value + strain**2 / 2, terms


def _plain(recipe: Recipe, output: Any) -> Any:
    return output[0] if recipe.has_aux else output


def _residuals(recipe: Any, x: Any, *args: Any) -> tuple[Any, Array]:
    return _plain(recipe, recipe.fun.residuals(args[-1].shown(x), *args[:-1])), args[-1].strain(x)


def _jacobian(recipe: Any, x: Any, *args: Any) -> list[Array]:
    """A block of columns for each leaf of `x`."""
    terms = recipe.fun.weigh(_residuals(recipe, x, *args)[0])[1]
    blocks = with_jacobian(terms, recipe.fun.jac(args[-1].shown(x), *args[:-1]), x)[0].jacobian
    layout = Layout.of(x)
    rows = jax.vmap(lambda row: args[-1].without_zeros(layout.ravel_gradient(row)))(blocks)
    blocks = jax.vmap(layout.unravel_gradient)(rows)
    pairs = zip(*map(jax.tree.leaves, (blocks, args[-1].gradient(x))), strict=True)
    joined = [jnp.concatenate([block, row[None]]) for block, row in pairs]
    return [block.reshape(len(block), -1) for block in joined]


def _value(recipe: Recipe, x: Any, *args: Any) -> Array:
    return _plain(recipe, recipe.fun(args[-1].shown(x), *args[:-1])) + args[-1].strain(x) ** 2 / 2


def _value_and_gradient(recipe: Recipe, x: Any, *args: Any) -> tuple[Array, Any]:
    x, strain = args[-1].shown(x), args[-1].strain(x)
    output = recipe.fun(x, *args[:-1])
    output, grad = output if recipe.jac is True else (output, recipe.jac(x, *args[:-1]))
    layout = Layout.of(x)
    vector = layout.ravel_gradient(jnp.asarray(grad) if is_array(x) else grad)
    total = layout.unravel_gradient(args[-1].without_zeros(vector) + strain * args[-1].weights)
    return _plain(recipe, output) + strain**2 / 2, total
