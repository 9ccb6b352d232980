"""`curve_fit`: a model fitted to one set of data or to many, with error bars."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.common.checks import check_function
from jaxdescent.common.printing import is_concrete
from jaxdescent.fitting.constraints import read_constraints
from jaxdescent.fitting.conventions import from_scipy
from jaxdescent.fitting.covariance import Spread, Uncertainty, count_unfixed, scatter
from jaxdescent.fitting.curve import Curve, parameter_names, predictors_for, read_guess
from jaxdescent.fitting.data import Data, check_same_rows, read_batch, read_data
from jaxdescent.fitting.diagnosis import diagnose, warn_of_errors
from jaxdescent.fitting.fit import Fit
from jaxdescent.fitting.omission import without_points
from jaxdescent.machine.machine import Machine
from jaxdescent.options.options import Options
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Point
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.result import Result
from jaxdescent.run.dispatch import solve_many, solve_one
from jaxdescent.run.pacing import Interrupted
from jaxdescent.status import is_success

_OF_BATCHES = ("mesh", "lanes", "workers", "checkpoint")


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    nan_policy: str | None = "raise",
    batch: bool | tuple[str, ...] = False,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    jac: Any = None,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *parameters)` to `ydata`, as SciPy's `curve_fit` does.

    Args:
        model: Written with `jax.numpy`.
        p0: The first guess. A dictionary is passed as keywords. None is 1 for each parameter in
            the model's signature, or a point within the `bounds`.
        sigma: The errors of `ydata`: a number, one for each point, or a covariance matrix. An
            infinite one leaves its point out.
        absolute_sigma: Whether to believe their size. If not, χ² sets it.
        nan_policy: "raise", or "omit" to leave out the points that hold NaN or are masked.
        batch: True if `ydata` has a row for each of many fits. A tuple names all of "xdata",
            "ydata", "sigma" and "p0" that have.
        jac: `jac(xdata, *parameters)`, the model's Jacobian. None is autodiff.
        **options: Those of `least_squares`; with `batch`, also those of `multistart`.

    Returns:
        A fit that unpacks as `popt, pcov`. It also has `result`, `stderr`, `correlation`,
        `chisqr` and `dof`. Print it for a summary.

    Raises:
        RuntimeError: If a single eager fit fails. Any other has its status in `result`, and NaN
            for its errors.

    Warns:
        OptimizeWarning: If the data of a single eager fit do not determine its parameters.
    """
    batched, (jac, options) = read_batch(batch), from_scipy(jac, options, not isinstance(p0, dict))
    if jac is not None:
        check_function("jac", jac, "None for autodiff, or a function of (xdata, *parameters)")
    if options.get("has_aux"):
        raise ValueError("has_aux is not an option of curve_fit: use least_squares.")
    of_batch = {name: options.pop(name) for name in _OF_BATCHES if name in options}
    if not batched and (given := [n for n, value in of_batch.items() if value is not None]):
        raise ValueError(f"{given[0]} applies to a batch of fits, but batch is False.")
    rows = int("p0" in batched)
    guess = read_guess(model, p0, options["bounds"], rows)
    x = predictors_for(model, xdata, guess, batched)
    data, axes, is_present = read_data(x, ydata, sigma, nan_policy, batched)
    names = _names(model, guess, rows)
    options["fixed"], options["bounds"], unknowns = read_constraints(
        options.get("fixed"), options["bounds"], guess, names, rows
    )
    _check_enough(data, axes, bool(batched), unknowns)

    curve = Curve(model, jac, unknowns)
    fewer = None if batched else without_points(data, is_present, curve, guess)
    data = data if fewer is None else fewer
    scaled, unit = data.in_safe_unit(axes)
    objective = SumOfSquares(curve.residuals, loss, f_scale, jac and curve.jacobian)
    if unit != 1:
        objective = dataclasses.replace(objective, f_scale=f_scale / unit)
        options |= {n: options[n] / unit / unit for n in ("gtol", "fatol") if options.get(n)}
    checked = Options.read(objective, **options)
    recipe = checked.function._replace(checks_args=False)
    checked = checked._replace(function=recipe, appendix=_spread)

    def as_fit(result: Result) -> Fit:
        errors, chisqr, dof = _figures(
            dataclasses.replace(result, history=None, residuals=None),
            data.count,
            unit,
            bool(absolute_sigma),
        )
        result = dataclasses.replace(result if unit == 1 else _in_unit(result, unit), aux=None)
        if fewer is not None:
            places = is_present if data.whitener is None else is_present.ravel()
            result = dataclasses.replace(result, residuals=_among(places, result.residuals))
        figures = errors.covariance, errors.correlation, errors.stderr, chisqr, dof
        return Fit(result, *figures, data, axes, curve, names, bool(absolute_sigma))

    try:
        if batched:
            named = {"p0": guess, "xdata": data.x, "ydata": data.y, "sigma": data[2:4]}
            count = check_same_rows({name: named[name] for name in batched})
            starts = guess if rows else jax.tree.map(partial(_repeat, count), guess)
            return as_fit(
                solve_many(checked, starts, (scaled,), args_axes=(axes,), **of_batch).results
            )
        result = solve_one(checked, guess, (scaled,))
    except Interrupted as interruption:
        so_far = getattr(interruption.result, "results", interruption.result)
        raise Interrupted(as_fit(so_far)) from None
    if is_concrete(result.status) and not is_success(np.asarray(result.status)):
        raise RuntimeError(f"Optimal parameters not found. {result.message.replace('x0', 'p0')}")
    fit = as_fit(result)
    if is_concrete(result.status) and is_concrete(fit.covariance) and (why := diagnose(fit, guess)):
        warn_of_errors(why)
    return fit


def _among(is_present: np.ndarray, residuals: Array) -> Array:
    """With 0 at the omitted points, as a mask leaves it."""
    return jnp.zeros(is_present.shape, residuals.dtype).at[is_present].set(residuals)


def _check_enough(data: Data, axes: Data, is_batch: bool, unknowns: int) -> None:
    """In a batch, a row that omits too many points just fails."""
    whole = math.prod(data.y.shape[axes.y is not None :]) * (1 + jnp.iscomplexobj(data.y))
    points = whole if is_batch or isinstance(data.count, Tracer) else data.count
    if points < unknowns:
        raise ValueError(
            f"ydata must have at least {unknowns} points, one for each parameter; got {points}."
        )


def _in_unit(result: Result, unit: float) -> Result:
    def twice(array: Array) -> Array:
        return array * unit * unit

    history = result.history
    return dataclasses.replace(
        result,
        fun=twice(result.fun),
        jac=jax.tree.map(twice, result.jac),
        residuals=None if result.residuals is None else result.residuals * unit,
        history=history
        and history._replace(fun=twice(history.fun), grad_norm=twice(history.grad_norm)),
    )


def _repeat(count: int, array: Any) -> Any:
    return (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, (count, *array.shape))


def _names(model: Callable[..., Any], guess: Any, rows: int) -> tuple[str, ...]:
    if not isinstance(guess, dict):
        size = guess.shape[-1]
        return tuple((parameter_names(model) or [f"p[{i}]" for i in range(size)])[:size])
    return tuple(
        f"{name}{list(index) or ''}"
        for name in sorted(guess)
        for index in np.ndindex(guess[name].shape[rows:])
    )


def _spread(machine: Machine, point: Point, result: Result) -> Spread:
    return Spread.at(machine.objective, point, result)


@partial(jax.jit, static_argnums=(2, 3))
def _figures(
    result: Result, count: Array, unit: float, is_absolute: bool
) -> tuple[Uncertainty, Array, Array]:
    """The errors, χ² and the degrees of freedom, from a result with its residuals in `unit`."""
    if result.status.ndim:
        axes = 0, 0 if count.ndim else None
        return jax.vmap(lambda *each: _figures(*each, unit, is_absolute), axes)(result, count)
    layout = Layout.of(result.x)
    dof = count - count_unfixed(layout, result)
    scale = 1 / unit if is_absolute else scatter(result.fun, dof)
    return Uncertainty.of(layout, result, result.aux, scale), 2 * result.fun * unit * unit, dof
