"""`curve_fit` fits a model to one set of data or to many, and gives error bars."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.common.checks import check_choice, check_function
from jaxdescent.common.interruption import Interrupted
from jaxdescent.common.printing import is_concrete
from jaxdescent.fitting import poisson
from jaxdescent.fitting.columns import columns, namespace, on_device, on_host
from jaxdescent.fitting.constrained_errors import spread_of_fit, with_plain_spread
from jaxdescent.fitting.conventions import from_scipy
from jaxdescent.fitting.covariance import Uncertainty, count_unfixed, scatter
from jaxdescent.fitting.criterion import Criterion
from jaxdescent.fitting.curve import Curve, parameter_names, predictors_for, read_guess
from jaxdescent.fitting.data import Data, check_same_rows, read_batch, read_data
from jaxdescent.fitting.diagnosis import diagnose, warn_of_errors
from jaxdescent.fitting.fit import Fit
from jaxdescent.fitting.omission import without_leaks, without_points
from jaxdescent.fitting.parameters import read_fixed_and_bounds
from jaxdescent.fitting.solves import Solves
from jaxdescent.fitting.sparse_errors import spread_of_large_fit
from jaxdescent.fitting.stacks import Stack
from jaxdescent.linear.search import SPARSE_SIZES
from jaxdescent.machine.machine import Machine
from jaxdescent.problem.constraints import read_weights, with_fewer_args
from jaxdescent.problem.objective import Point
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.result import Result
from jaxdescent.status import Status, is_success
from jaxdescent.tracing.settings import is_eager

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
    likelihood: str = "normal",
    batch: bool | tuple[str, ...] = False,
    where: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    jac: Any = None,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *parameters)` to `ydata`, as SciPy's `curve_fit` does.

    Args:
        model: Written with `jax.numpy`.
        p0: The first guess. A dictionary is passed as keywords. With None, an eager call
            searches for one. It computes in float64 unless `p0` is JAX's or float32.
        sigma: The errors of `ydata`: a number, one for each point, or a covariance matrix. An
            infinite one leaves its point out.
        absolute_sigma: Whether to believe their size. If not, χ² sets it.
        nan_policy: "raise", or "omit" to leave out the points that hold NaN or are masked.
        likelihood: "normal" is least squares. "poisson" is the likeliest fit to counts, with the
            deviance as `chisqr`.
        batch: True if `ydata` has axes in front of the model's, with a fit for each entry. A tuple
            names all of "xdata", "ydata", "sigma" and "p0" that have.
        where: A boolean for each fit of a batch. False skips it.
        jac: `jac(xdata, *parameters)`, the model's Jacobian. None is autodiff, and "forward"
            its forward mode.
        **options: Those of `least_squares`; with `batch`, also those of `multistart`.

    Returns:
        A fit that unpacks as `popt, pcov`. It also has `result`, `stderr`, `correlation`,
        `chisqr`, `dof`, `redchi`, `aic` and `bic`, and the methods `interval`, `predict` and `at`.
        Print it for a summary.

    Raises:
        RuntimeError: If a single eager fit fails. Any other has its status in `result`, and NaN
            for `popt` and its errors.

    Warns:
        OptimizeWarning: If the data of a single eager fit do not determine its parameters.
    """
    given = {"xdata": xdata, "ydata": ydata, "sigma": sigma, "p0": p0}
    errors = absolute_sigma, likelihood, loss, f_scale
    return in_precision_of(
        p0, partial(_fit, model, given, *errors, nan_policy, read_batch(batch), where, jac, options)
    )


def _fit(
    model: Callable[..., Any],
    given: dict[str, Any],
    absolute_sigma: bool,
    likelihood: str,
    loss: Any,
    f_scale: Any,
    nan_policy: str | None,
    batched: frozenset[str],
    where: Any,
    jac: Any,
    options: dict[str, Any],
) -> Fit:
    jac, options = from_scipy(jac, options, not isinstance(given["p0"], dict), is_minpack=True)
    if jac is not None:
        check_function("jac", jac, "None for autodiff, or a function of (xdata, *parameters)")
    if options.get("has_aux"):
        raise ValueError("has_aux is not an option of curve_fit: use least_squares.")
    check_choice("likelihood", likelihood, ("normal", "poisson"))
    if is_poisson := likelihood == "poisson":
        poisson.check_unweighted(given["sigma"], loss)
    is_absolute = is_poisson or bool(absolute_sigma)
    of_batch = {name: options.pop(name) for name in _OF_BATCHES if name in options}
    if not batched and (unused := [n for n, value in of_batch.items() if value is not None]):
        raise ValueError(f"{unused[0]} applies to a batch of fits, but batch is False.")

    stack, given = Stack.read(model, given, batched, where)
    xdata, ydata, sigma, p0 = stack.with_sound_rows(given, batched, nan_policy == "omit").values()
    rows = int("p0" in batched)
    guess = read_guess(model, p0, options["bounds"], rows)
    x = predictors_for(model, xdata, guess, batched)
    data, axes, omission = read_data(x, ydata, sigma, nan_policy, batched)
    if is_poisson:
        poisson.check_counts(data.y)
    names = _names(model, guess, rows)
    options["fixed"], options["bounds"], unknowns = read_fixed_and_bounds(
        options.get("fixed"), options["bounds"], guess, names, rows
    )
    if options.get("constraints") or options.get("l1") is not None:
        unknowns = 1  # They may determine what the points do not.
    _check_enough(data, axes, bool(batched), unknowns)
    count = check_same_rows(batched, p0=guess, xdata=data.x, ydata=data.y, sigma=data[2:4])

    curve = Curve(model, jac, unknowns)
    is_present = omission and omission.is_present
    fewer = None if batched else without_points(data, is_present, curve, guess)
    data = data if fewer is None else fewer
    unit = 1.0 if is_poisson else data.safe_unit(axes)
    data, axes = stack.skipping(data, axes)
    options["constraints"] = with_fewer_args(options.get("constraints"), 0)
    criterion = Criterion.of(is_poisson, unit, loss, f_scale, options | of_batch)
    checked = criterion.read(criterion.objective(curve), options)
    scaled = data.in_unit(unit)
    is_on_host = is_eager() and namespace(scaled, checked, guess) is np
    is_large = is_on_host and not (batched or checked.is_constrained) and len(names) in SPARSE_SIZES
    if not is_large:
        checked = checked._replace(postprocess=_spread_of_counts if is_poisson else spread_of_fit)

    def as_fit(result: Result) -> Fit:
        xp, place = namespace(result), result.status
        if is_large:
            brief = dataclasses.replace(result, history=None, residuals=None)
            result = dataclasses.replace(result, aux=spread_of_large_fit(checked, brief, (scaled,)))
        result = with_plain_spread(result)
        result = stack.blanked(on_host(result) if xp is np else result)
        if omission is not None and fewer is None and (batched or xp is not np):
            result = without_leaks(result, curve, data, axes, omission)
        with np.errstate(all="ignore"):
            cost = _misfit(result, checked.l1, xp)
            brief = dataclasses.replace(result, fun=cost, history=None, residuals=None)
            compute = _figures if xp is np else _compiled_figures
            figures = compute(brief, data.count, unit, is_absolute, xp)
            result = dataclasses.replace(result if unit == 1 else _in_unit(result, unit), aux=None)
        if fewer is not None and is_present is not None:
            places = is_present if data.whitener is None else is_present.ravel()
            result = dataclasses.replace(result, residuals=_among(xp, places, result.residuals))
        *public, cost = on_device(stack.folded((result, *figures, cost)), place)
        wanted = stack.folded(stack.wanted)
        return Fit(*public, data, axes, curve, names, is_absolute, criterion, cost, wanted)  # type: ignore[call-arg]

    solves = Solves(checked, curve, scaled, axes, of_batch)
    has_search = p0 is None and is_on_host
    try:
        if batched:
            starts = guess if rows else jax.tree.map(partial(_repeat, count), guess)
            return as_fit(solves.batch(starts, stack.wanted, has_search))
        result = solves.with_search(guess) if has_search else solves.one(guess)
    except Interrupted as interruption:
        so_far = getattr(interruption.result, "results", interruption.result)
        raise Interrupted(as_fit(so_far)) from None
    fit = as_fit(result)
    if is_concrete(result.status) and not is_success(np.asarray(result.status)):
        advice = result.message.replace("x0", "p0")
        if result.status == Status.PLATEAU:
            advice = f"PLATEAU: {diagnose(fit, guess) or advice}"
        elif is_poisson:
            advice = f"{poisson.ADVICE} {advice}"
        raise RuntimeError(f"Optimal parameters not found. {advice}")
    if is_concrete(result.status) and fit._is_known and (why := diagnose(fit, guess)):
        warn_of_errors(why)
    return fit


def _misfit(result: Result, l1: Any, xp: Any) -> Any:
    """Give half of χ²: the value without its ℓ₁ term."""
    if l1 is None:
        return result.fun
    rank, leaves = result.status.ndim, jax.tree.leaves(result.x)
    pairs = zip(read_weights(l1, result.x), leaves, strict=True)
    terms = [xp.broadcast_to(w, x.shape) * abs(x) for w, x in pairs if w is not None]
    return xp.maximum(result.fun - sum(columns(t, rank, xp).sum(-1) for t in terms), 0)


def _among(xp: Any, is_present: np.ndarray, residuals: Any) -> Any:
    """Put the residuals back among all the points, with 0 at the omitted ones as a mask leaves."""
    places = np.cumsum(is_present).reshape(is_present.shape) - 1
    return xp.where(is_present, residuals[places], 0)


def _check_enough(data: Data, axes: Data, is_batch: bool, unknowns: int) -> None:
    """Require a point for each unknown. In a batch, a row that omits too many just fails."""
    whole = math.prod(data.y.shape[axes.y is not None :]) * (1 + jnp.iscomplexobj(data.y))
    points = whole if is_batch or isinstance(data.count, Tracer) else data.count
    if points < unknowns:
        raise ValueError(
            f"ydata must have at least {unknowns} points, one for each parameter; got {points}."
        )


def _in_unit(result: Result, unit: float) -> Result:
    def twice(array: Any) -> Any:
        return array * unit * unit

    history, found = result.history, result._feasibility
    return dataclasses.replace(
        result,
        fun=twice(result.fun),
        jac=jax.tree.map(twice, result.jac),
        _feasibility=found and found._replace(multipliers=jax.tree.map(twice, found.multipliers)),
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


def _spread_of_counts(machine: Machine, point: Point, result: Result) -> Any:
    return spread_of_fit(machine, point, result, is_robust=False)


def _figures(
    result: Result, count: Any, unit: float, is_absolute: bool, xp: Any
) -> tuple[Any, ...]:
    """Give the errors, χ² and the degrees of freedom, from a result with residuals in `unit`."""
    dof = count - count_unfixed(result, xp)
    scale = xp.full_like(result.fun, 1 / unit) if is_absolute else scatter(result.fun, dof, xp)
    errors = Uncertainty.of(result, result.aux, scale, xp)
    return errors._covariance, errors._correlation, errors.stderr, 2 * result.fun * unit * unit, dof


_compiled_figures = jax.jit(_figures, static_argnums=(2, 3, 4))
