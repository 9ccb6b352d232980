"""`uncertainty` gives error bars from the curvature at a minimum, and `interval` from profiles."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.checks import check_bytes, check_max_bytes, warn
from jaxdescent.common.printing import name_of
from jaxdescent.constrained.penalty.orthant import Orthant
from jaxdescent.fitting.columns import columns
from jaxdescent.fitting.constrained_errors import constrained_spread
from jaxdescent.fitting.covariance import Spread, Uncertainty, count_unfixed, scatter, sides_of
from jaxdescent.fitting.diagnosis import MOST_NAMED, listed, warn_of_errors
from jaxdescent.fitting.ends import read_level
from jaxdescent.fitting.interval import Interval
from jaxdescent.fitting.parameters import read_chosen
from jaxdescent.fitting.profile import profile
from jaxdescent.fitting.profile_penalty import Sweeps
from jaxdescent.fitting.sparse_errors import sparse_spread
from jaxdescent.linear.vectors import dot, where
from jaxdescent.options.options import DEFAULT_MAX_BYTES
from jaxdescent.problem.constraints import (
    read_constraints,
    read_weights,
    trace_constraints,
    with_fewer_args,
)
from jaxdescent.problem.function import Recipe, as_args
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.result import Result, Side
from jaxdescent.run.job import fill_marks, is_mark, part_inputs, types_of
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.skeleton import is_array, is_inexact, split

_BATCH = 256


def uncertainty(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    args_axes: Any = None,
    absolute_sigma: bool = False,
    constraints: Any = (),
    l1: Any = None,
    max_bytes: float = DEFAULT_MAX_BYTES,
) -> Uncertainty:
    """Give the covariance of `result.x`, where `result` is from minimising `fun(x, *args)`.

    For a `SumOfSquares` it is s²(JᵀJ)⁻¹, with s² = Σr²/(m − n). For any other objective it is
    H⁻¹, as for a negative log-likelihood.

    Args:
        args_axes: Which axis of each of `args` has one entry per result, as in `multistart`.
        absolute_sigma: Whether the residuals are already in units of their errors, so that s = 1.
        constraints: Those that the solve had. The errors are along the active ones.
        l1: The weights that the solve had. A variable that they hold at 0 has no error.
        max_bytes: The most memory for the covariances.

    Returns:
        An object with `covariance`, `correlation`, and `stderr` in the structure of `x`. A
        parameter that the data do not determine has an infinite error, and a fixed one 0. All
        are NaN if the run did not succeed.
    """
    _check_result(result)
    given = fun, result, args, args_axes, absolute_sigma, max_bytes, constraints, l1
    errors = in_precision_of(result.x, lambda: _errors(*given)[0])
    if errors._is_known and not result.status.ndim:
        _warn_of_infinities(errors)
    return errors


def interval(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    level: float | None = None,
    parameters: Any = None,
    args_axes: Any = None,
    absolute_sigma: bool = False,
    l1: Any = None,
    **options: Any,
) -> Interval:
    """Find profile-likelihood intervals for `result.x`, as Minuit's MINOS gives.

    An end is where `fun(x, *args)`, minimised over the other variables, has risen by z²/2, with z
    the `level` in standard deviations. So `fun` is a negative log-likelihood. For a `SumOfSquares`
    the rise is s²t²/2, with the s of `uncertainty`, and Student's t for its degrees of freedom.

    Args:
        level: The confidence, between 0 and 1. None is one standard deviation, 68.27%.
        parameters: Which variables to profile: keys of a dictionary `x`, places among all its
            elements, or booleans as in `fixed`. The ends of the others are NaN. None is all.
        args_axes: Which axis of each of `args` has one entry per result, as in `multistart`.
        absolute_sigma: Whether the residuals are already in units of their errors, so that s = 1.
        l1: The weights that the solve had. A variable that they hold at 0 stays there.
        **options: Those of `multistart`, except `checkpoint`. Pass the `bounds` and the
            `constraints` that the solve had.

    Returns:
        An object that unpacks as `lower, upper`, each with the structure of `x`.

    Warns:
        OptimizeWarning: If a profile finds a lower minimum, or cannot be followed to its end.
    """
    _check_result(result)
    result = dataclasses.replace(result, history=None, residuals=None)
    chosen = read_chosen(parameters, result.x, result.status.ndim)
    given = fun, result, as_args(args), read_level(level), chosen, args_axes, absolute_sigma
    return in_precision_of(result.x, lambda: _interval(*given, options | {"l1": l1}))


def _interval(
    fun: Any,
    result: Result,
    args: tuple[Any, ...],
    sigmas: float,
    chosen: np.ndarray,
    args_axes: Any,
    absolute_sigma: bool,
    options: dict[str, Any],
) -> Interval:
    recipe = Recipe.read(
        fun, options.pop("jac", None), options.pop("has_aux", result.aux is not None)
    )
    errors, scale, dof, constraints = None, None, None, options.get("constraints")
    _constraints_of(result, constraints)
    options["constraints"] = with_fewer_args(constraints, -1)  # The last is the penalty.
    if recipe.jac is None or isinstance(fun, SumOfSquares):
        max_bytes = options.get("max_bytes", DEFAULT_MAX_BYTES)
        errors, scale, dof = _errors(
            fun, result, args, args_axes, absolute_sigma, max_bytes, constraints, options["l1"]
        )
    marked, rows = _parted(args, args_axes, result.status.shape)
    axes = jax.tree.map(lambda leaf: 0 if is_mark(leaf) else None, marked)
    sweeps = Sweeps.of(recipe, fill_marks(marked, rows), axes, result, options)
    return profile(sweeps, result, errors and errors.stderr, scale, dof, sigmas, chosen)


def _check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be a Result, such as sweep.best; got a {type(result).__name__}."
        )


def _constraints_of(result: Result, constraints: Any) -> list[Any]:
    named = read_constraints(constraints) or []
    if len(named) != len(result.multipliers):
        raise ValueError(
            f"constraints must be the {len(result.multipliers)} that were used; got {len(named)}."
        )
    return named


def _errors(
    fun: Any,
    result: Result,
    args: Any,
    args_axes: Any,
    absolute_sigma: bool,
    max_bytes: float,
    constraints: Any,
    l1: Any,
) -> tuple[Uncertainty, Array, Array | None]:
    """Give the errors, s, and the degrees of freedom if the residuals' scatter has set s."""
    recipe, shape = Recipe.read(fun, None, result.aux is not None), result.status.shape
    x = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[len(shape) :], a.dtype) if is_array(a) else a,
        result.x,
    )
    check_max_bytes(max_bytes)
    is_plain = isinstance(fun, SumOfSquares) and not (shape or result.multipliers) and l1 is None
    if not (may_be_sparse := is_plain and is_eager()):
        _check_size(x, math.prod(shape), max_bytes)
    args, rows = _parted(as_args(args), args_axes, shape)
    types = types_of(args)
    function, taken = recipe.trace(x, types)
    named = _constraints_of(result, constraints)
    traced = trace_constraints(named, x, types, taken, function.axes) if named else None
    marks = dict(zip(map(id, jax.tree.leaves(types)), jax.tree.leaves(args), strict=True))
    taken = jax.tree.map(lambda leaf: marks.get(id(leaf), leaf), taken)
    result = dataclasses.replace(result, history=None, residuals=None)
    weights = None if l1 is None else read_weights(l1, x)
    spread = None
    if may_be_sparse:
        spread = sparse_spread(recipe.owner, function, result, taken, max_bytes)
        if spread is None:
            _check_size(x, 1, max_bytes)
    settings = function, traced, weights, result, bool(absolute_sigma), spread
    with Programs(recipe.owner, settings, taken) as programs:
        errors, scale, dof, differs, is_far = programs.run(_uncertainty, rows)
    if errors._is_known:
        _warn_of_mismatch(differs, is_far, shape, taken)
    return errors, scale, dof


def _check_size(x: Any, count: int, max_bytes: float) -> None:
    leaves = list(filter(is_inexact, jax.tree.leaves(x)))
    size = sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves)
    width = max(jnp.finfo(leaf.dtype).bits for leaf in leaves) // 8
    check_bytes(
        f"The covariance of {size:,} variables" + f", for {count:,} results," * (count > 1),
        count * size**2 * width,
        max_bytes,
        "Pass fewer results at a time" if count > 1 else "Fit fewer variables",
    )


def _parted(args: tuple[Any, ...], args_axes: Any, shape: tuple[int, ...]) -> tuple[Any, list[Any]]:
    """Give `args` with placeholders for the arrays that have a row for each result; and those."""
    if not jax.tree.leaves(args_axes):
        return args, []
    if len(shape) != 1:
        raise ValueError(
            f"args_axes needs results along one axis, such as sweep.results; got shape {shape}. "
            "For one result, pass its own args."
        )
    _, args, rows = part_inputs(np.empty(shape, bool), args, args_axes)
    return args, rows[1:]


def _uncertainty(settings: tuple[Any, ...], args: Any, rows: list[Array]) -> Any:
    function, constraints, l1, result, is_absolute, spread = settings
    if result.status.ndim:
        arrays, skeleton = split(result)

        def each(own: tuple[list[Array], list[Array]]) -> Any:
            return _uncertainty(
                (function, constraints, l1, skeleton.fill(own[0]), is_absolute, None), args, own[1]
            )

        return lax.map(each, (arrays, rows), batch_size=_BATCH)
    layout = Layout.of(result.x)
    objective = Objective(function, layout, args := fill_marks(args, rows))
    point = objective.evaluate(layout.ravel(result.x))
    bound = constraints and constraints.function(layout, args, False)
    weights = None if l1 is None else layout.spread("l1", l1, 0.0)
    if spread is None:
        spread, ties = constrained_spread(objective, bound, weights, point, result)
        result = dataclasses.replace(result, _ties=ties)
    scale, dof = jnp.ones((), layout.dtype), None
    if (terms := objective.terms(point.x)) is not None and not is_absolute:
        dof = terms.residuals.size - count_unfixed(result)
        scale = scatter(point.value.astype(layout.dtype), dof)
    if weights is not None:
        term, slopes = Orthant(weights, jnp.sign(point.x)).term(point.x)
        point = point._replace(value=point.value + term, grad=point.grad + slopes)
    signs = _signs_of_mismatch(point, result, spread, scale, max(layout.eps, function.eps))
    return Uncertainty.of(result, spread, scale), scale, dof, *signs


def _signs_of_mismatch(point: Point, result: Result, spread: Spread, scale: Any, eps: float) -> Any:
    """Say whether the value is not the result's, and whether x is over 1σ from the minimum."""
    errors = where(spread.errors < jnp.inf, spread.errors, 0)
    # Values may differ in the second half of their digits, or by what that half of x's changes.
    reach = where(errors > 0, point.x / errors, 0)
    slack = eps**0.5 * abs(point.value) + eps * dot(reach, reach)
    slopes = where(sides_of(result) == Side.FREE, errors * point.grad, 0)
    decrement = dot(slopes, spread.correlated(slopes))
    return result.success & (abs(point.value - result.fun) > slack), decrement > scale**2


def _warn_of_mismatch(differs: Any, is_far: Any, shape: Any, args: Any) -> None:
    """Warn if the result is of other data. A mere multiple of the objective is no reason to."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(args) if is_array(leaf)]
    may_have_rows = bool(shape) and any(shape[-1] in each for each in shapes)
    if np.any(np.asarray(differs) & (may_have_rows | np.asarray(is_far))):
        warn(
            "result is not from minimising fun with these args, so these are not its errors. If "
            "each start had data of its own, pass the sweep's args_axes, or one result with its "
            "own data."
        )


def _warn_of_infinities(errors: Uncertainty) -> None:
    if (places := np.flatnonzero(np.isinf(columns(errors.stderr)))).size:
        names = [name_of(errors.stderr, place) for place in places[:MOST_NAMED]]
        warn_of_errors(
            f"The errors of {listed(names, places.size)} are infinite. Either fun does not "
            "respond to them, or they cancel each other, so fix or remove one; or there are "
            "no more residuals than parameters."
        )
