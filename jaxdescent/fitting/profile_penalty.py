"""In these solves, a quadratic penalty moves one variable away from the minimum.

At the solution the other variables are optimal, so the point is on the profile, and the penalty's
slope is minus the profile's. The variable, the weight and the target are data, so one sweep serves
every side of every variable, within the solve's own bounds.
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
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Function
from jaxdescent.problem.squares import SumOfSquares, Terms, with_jacobian
from jaxdescent.result import Result, Side
from jaxdescent.run.dispatch import solve_many
from jaxdescent.run.job import fill_marks, is_mark, part_inputs
from jaxdescent.tracing.settings import is_eager, is_jit_disabled
from jaxdescent.tracing.skeleton import is_array, is_inexact

_OF_SWEEPS = ("mesh", "lanes", "workers")


class Penalty(NamedTuple):
    """The penalty adds half the square of its `residual` to the objective."""

    weights: Any
    """Each real variable has the square root of its weight here. All but one are 0."""
    target: Any
    """The penalty is 0 where that variable has this value. NaN ends the solve at once."""
    zeros: Any = None
    """The objective sees 0 at these variables, which an ℓ₁ term has made 0. None masks nothing."""

    def masked(self, x: Any) -> Any:
        if self.zeros is None:
            return x
        return Layout.of(x).unravel(jnp.where(self.zeros, 0, Layout.of(x).ravel(x)))

    def without_zeros(self, grad: Array) -> Array:
        return grad if self.zeros is None else jnp.where(self.zeros, 0, grad)

    def residual(self, x: Any) -> Array:
        return jnp.sum(self.weights * (Layout.of(x).ravel(x) - self.target))

    def gradient(self, x: Any) -> Any:
        """Give the gradient of the `residual`."""
        return Layout.of(x).unravel_gradient(self.weights)


class Sweeps(NamedTuple):
    """A sweep minimises the objective on each result's data. Its last argument is a `Penalty`."""

    options: Options
    of_sweep: dict[str, Any]
    marked: Any
    """Placeholders stand for the `rows` in this copy of the `args`."""
    rows: list[Any]
    """These arrays have a row for each result."""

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
        """Prepare the solves. `axes` says which of `args` have a row for each of `result`."""
        options = dict(options)
        of_sweep = {name: options.pop(name) for name in _OF_SWEEPS if name in options}
        if "fixed" not in options:
            options["fixed"] = _fixed(result)
        fun, options["jac"] = _with_penalty(recipe)
        checked = read(fun, options)
        # The solve has warned of these data, and nobody sees what these solves record.
        recipe = checked.function._replace(checks_args=False)
        recipe = _TracedOnce(*recipe) if is_eager() and not is_jit_disabled() else recipe
        checked = checked._replace(function=recipe, history_rows=0, history_has_x=False)
        _, marked, rows = part_inputs(np.empty(result.status.size, bool), args, axes)
        return cls(checked, of_sweep, marked, rows[1:])

    def for_results(self, places: np.ndarray) -> "Sweeps":
        """Keep the rows at `places`."""
        return self._replace(rows=[namespace(rows).asarray(rows)[places] for rows in self.rows])

    def zeros(self, x: Any, xp: Any) -> Any:
        """Mark the real variables that an ℓ₁ term holds at 0 in each row of `x`; or give None."""
        if self.options.l1 is None:
            return None
        leaves, structure = jax.tree.flatten(x)
        flags = [
            is_inexact(leaf) and (leaf == 0) & xp.broadcast_to(w is not None and w > 0, leaf.shape)
            for leaf, w in zip(leaves, read_weights(self.options.l1, x), strict=True)
        ]
        return real_columns(jax.tree.unflatten(structure, flags), x, 1, xp)

    def values_at(self, result: Result, profiles: int) -> np.ndarray:
        """Evaluate the objective anew at each result, by the code that the profiles will run."""
        x = in_rows(on_host(result.x), result.status.ndim)
        table = real_columns(x, x, 1)
        # As many starts as the `profiles` have, or a sweep of one or two would have other lanes.
        places = np.arange(max(len(table), 2 * profiles)) % len(table)
        x, weights = jax.tree.map(lambda leaf: leaf[places], x), np.zeros_like(table[places])
        limits = self.options.limits._replace(maxiter=np.int32(0))
        sweeps = self.for_results(places)._replace(options=self.options._replace(limits=limits))
        found = sweeps.solve(x, Penalty(weights, weights[:, 0], self.zeros(x, np)))
        return np.asarray(found.fun)[: len(table)]

    def solve(self, starts: Any, penalty: Penalty) -> Result:
        args = (*fill_marks(self.marked, self.rows), penalty)
        axes = (*jax.tree.map(lambda leaf: 0 if is_mark(leaf) else None, self.marked), 0)
        return solve_many(self.options, starts, args, args_axes=axes, **self.of_sweep).results


class _TracedOnce(Recipe):
    """This recipe reuses its first trace: rounds differ only in data, and tracing is slow."""

    def trace(self, x: Any, args: Any, *rest: Any) -> tuple[Function, tuple[Any, ...]]:
        leaves = jax.tree.leaves(args)
        if not vars(self):
            self.function, taken = super().trace(x, args, *rest)
            places = {id(leaf): place for place, leaf in enumerate(leaves)}
            self.places = [places[id(leaf)] for leaf in taken]
        return self.function, tuple(leaves[place] for place in self.places)


def _fixed(result: Result) -> Any:
    """Give the `fixed` option that the solve had, which is the same throughout a batch."""
    if result._sides is None:
        return None

    def mask(sides: Any) -> Any:
        xp = namespace(sides)
        is_fixed = xp.asarray(sides)[(0,) * result.status.ndim] == Side.FIXED
        return bool(is_fixed.all()) if xp is np and is_fixed.all() == is_fixed.any() else is_fixed

    return jax.tree.map(mask, result._sides)


def _with_penalty(recipe: Recipe) -> tuple[Callable[..., Any], Any]:
    """Give the penalised objective, which has no aux, and its `jac`."""
    if isinstance(squares := recipe.fun, SumOfSquares):
        jac = squares.jac and partial(_jacobian, recipe)
        return _Squares(partial(_residuals, recipe), jac=jac, inner=squares), recipe.jac
    if recipe.differentiates:
        return partial(_value, recipe), recipe.jac
    return partial(_value_and_gradient, recipe), True


@dataclasses.dataclass(frozen=True, eq=False)
class _Squares(SumOfSquares):
    """The penalty joins the residuals of `inner` as one more, to which no loss applies."""

    inner: Any = None

    def weigh(self, given: Any) -> tuple[Array, Terms]:
        (value, terms), residual = self.inner.weigh(given[0]), given[1]

        def extend(vector: Any, last: Any) -> Any:
            return None if vector is None else jnp.append(vector, jnp.asarray(last, vector.dtype))

        residuals = extend(terms.residuals, residual)
        terms = Terms(residuals, residuals, extend(terms.slopes, 1), extend(terms.weights, 1))
        return value + residual**2 / 2, terms


def _plain(recipe: Recipe, output: Any) -> Any:
    return output[0] if recipe.has_aux else output


def _residuals(recipe: Any, x: Any, *args: Any) -> tuple[Any, Array]:
    *own, penalty = args
    return _plain(recipe, recipe.fun.residuals(penalty.masked(x), *own)), penalty.residual(x)


def _jacobian(recipe: Any, x: Any, *args: Any) -> list[Array]:
    """Give the Jacobian with the penalty's row, as a block of columns for each leaf of `x`."""
    terms = recipe.fun.weigh(_residuals(recipe, x, *args)[0])[1]
    blocks = with_jacobian(terms, recipe.fun.jac(args[-1].masked(x), *args[:-1]), x)[0].jacobian
    layout = Layout.of(x)
    rows = jax.vmap(lambda row: args[-1].without_zeros(layout.ravel_gradient(row)))(blocks)
    blocks = jax.vmap(layout.unravel_gradient)(rows)
    pairs = zip(*map(jax.tree.leaves, (blocks, args[-1].gradient(x))), strict=True)
    joined = [jnp.concatenate([block, row[None]]) for block, row in pairs]
    return [block.reshape(len(block), -1) for block in joined]


def _value(recipe: Recipe, x: Any, *args: Any) -> Array:
    *own, penalty = args
    return _plain(recipe, recipe.fun(penalty.masked(x), *own)) + penalty.residual(x) ** 2 / 2


def _value_and_gradient(recipe: Recipe, x: Any, *args: Any) -> tuple[Array, Any]:
    x, residual = args[-1].masked(x), args[-1].residual(x)
    output = recipe.fun(x, *args[:-1])
    output, grad = output if recipe.jac is True else (output, recipe.jac(x, *args[:-1]))
    layout = Layout.of(x)
    vector = layout.ravel_gradient(jnp.asarray(grad) if is_array(x) else grad)
    total = layout.unravel_gradient(args[-1].without_zeros(vector) + residual * args[-1].weights)
    return _plain(recipe, output) + residual**2 / 2, total
