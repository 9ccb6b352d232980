"""`curve_fit` returns a `Fit`, which keeps its data and model for predictions and intervals."""

import dataclasses
import math
import operator
import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.common.printing import is_concrete
from jaxdescent.fitting.columns import namespace, on_device, on_host
from jaxdescent.fitting.correlation import WithMatrices
from jaxdescent.fitting.covariance import count_unfixed, scatter
from jaxdescent.fitting.criterion import Criterion
from jaxdescent.fitting.curve import Curve
from jaxdescent.fitting.data import SHARED, Data
from jaxdescent.fitting.diagnosis import check_unchanged, differs
from jaxdescent.fitting.ends import read_level
from jaxdescent.fitting.interval import Interval
from jaxdescent.fitting.parameters import read_chosen
from jaxdescent.fitting.prediction import Fitted, derive, predict
from jaxdescent.fitting.profile import profile
from jaxdescent.fitting.profile_penalty import Sweeps
from jaxdescent.fitting.report import report
from jaxdescent.problem.function import Recipe
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.result import Result
from jaxdescent.tracing.settings import is_eager

_OF_EACH_FIT = "result _covariance _correlation stderr chisqr dof _cost _wanted".split()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(WithMatrices):
    """A `Fit` holds one fit, or many along leading axes. It unpacks as SciPy's `popt, pcov`."""

    result: Result
    _covariance: Any
    _correlation: Any
    stderr: Any
    chisqr: Array
    dof: Array
    _data: Data
    """The data have one axis for the batch, whatever the batch's shape."""
    _axes: Data = dataclasses.field(metadata={"static": True})
    _curve: Curve | None = dataclasses.field(metadata={"static": True})
    _names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _is_absolute: bool = dataclasses.field(metadata={"static": True})
    # The pickles of release 0.1.0 lack the rest, and so take these defaults.
    _criterion: Criterion = Criterion.of(False, 1.0, "linear", 1.0)
    _cost: Any = None
    """Half of χ² is kept in the criterion's unit, where it does not underflow."""
    _wanted: Any = None
    """The caller gave this mask as `where`."""

    @property
    def redchi(self) -> Array:
        """The reduced χ² is `chisqr / dof`, or NaN if no degree of freedom is left."""
        xp, (chisqr, dof) = _for_arithmetic(self.chisqr, self.dof)
        each = xp.where(dof > 0, chisqr / xp.maximum(dof, 1).astype(chisqr.dtype), np.nan)
        return on_device(each, self.dof)

    @property
    def aic(self) -> Array:
        """Of several models for the same data, the best has the lowest Akaike criterion."""
        return self._information(is_bayesian=False)

    @property
    def bic(self) -> Array:
        """The Bayesian criterion charges ln(points) for each parameter, where `aic` charges 2."""
        return self._information(is_bayesian=True)

    def _information(self, is_bayesian: bool) -> Array:
        xp, (result, chisqr, dof) = _for_arithmetic(self._in_unit(), self.chisqr, self.dof)
        unknowns = count_unfixed(result, xp).astype(chisqr.dtype)
        points = dof.astype(chisqr.dtype) + unknowns
        with np.errstate(all="ignore"):
            # Where the scatter sets the errors, it is at its likeliest too, as in lmfit.
            log_variance = xp.log(2 * result.fun / points) + 2 * math.log(self._criterion.unit)
            misfit = chisqr if self._is_absolute else points * log_variance
            return on_device(misfit + unknowns * (xp.log(points) if is_bayesian else 2), self.dof)

    def at(self, index: Any) -> "Fit":
        """Pick one fit of a batch: `fits.at(i)`, or `fits.at((row, column))` in an image."""
        index, outer = _read_index(index, self.dof.shape), self._mapped_axes
        if outer:
            fit = _pick(self, index[:outer])
            return fit.at(index[outer:]) if index[outer:] else fit
        row = sum(i * math.prod(self.dof.shape[axis + 1 :]) for axis, i in enumerate(index))
        own = _pick({name: getattr(self, name) for name in _OF_EACH_FIT}, index)
        return dataclasses.replace(
            self, **own, _data=self._data.take(self._axes, row), _axes=SHARED
        )

    def predict(self, xdata: Any) -> tuple[Array, Array]:
        """Give the fitted curve at `xdata`, and one standard error of it.

        In a batch both have its axes in front. If each fit had its own `xdata`, so may this.
        """
        if self._mapped_axes:
            return jax.vmap(lambda fit: fit.predict(xdata))(self)
        return in_precision_of(self.result.x, lambda: predict(self._model(), self._fitted(), xdata))

    def derived(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Give `function(popt)`, which may be any pytree, and its error to first order.

        In a batch `function` sees one fit, and both results have the batch's axes in front.
        """
        if self._mapped_axes:
            return jax.vmap(lambda fit: fit.derived(function))(self)
        return in_precision_of(self.result.x, lambda: derive(function, self._fitted()))

    def _fitted(self) -> Fitted:
        squares = None if self._curve is None else self._criterion.objective(self._curve)
        has_jacobian = squares is not None and self.result._ties is None and not self._is_sparse
        spread = None if has_jacobian else (self.stderr, self._correlation)
        data = self._data.in_unit(self._criterion.unit)
        return Fitted(squares, data, self._axes, self._in_unit(), self._scale(), spread)

    def interval(self, level: float | None = None, parameters: Any = None) -> Interval:
        """Find profile-likelihood intervals, as MINOS does. They unpack as `lower, upper`.

        Args:
            level: The confidence, between 0 and 1. None is one standard deviation, 68.27%.
            parameters: Which to profile: names, places, or booleans as in `fixed`. The ends of
                the others are NaN. None is all.

        Warns:
            OptimizeWarning: If a profile finds a lower minimum, or cannot be followed to its end.
        """
        if self._mapped_axes:
            return jax.vmap(lambda fit: fit.interval(level, parameters))(self)
        chosen = read_chosen(parameters, self.result.x, self.dof.ndim, self._names)
        return in_precision_of(self.result.x, partial(self._interval, read_level(level), chosen))

    def _interval(self, sigmas: float, chosen: np.ndarray) -> Interval:
        criterion, result = self._criterion, self._in_unit()
        recipe = Recipe.read(criterion.objective(self._model()), None, False)
        if (options := criterion.options) is None:
            raise ValueError("This fit was pickled without its bounds and options: fit again.")
        data = self._data.in_unit(criterion.unit)
        sweeps = Sweeps.of(recipe, (data,), (self._axes,), result, options, criterion.read)
        size = data.largest(self._axes)
        if sweeps.options.l1 is not None:  # The profiles are of what was minimised.
            value = self.result.fun / criterion.unit / criterion.unit
            result = dataclasses.replace(result, fun=value)
        if is_eager():
            now = sweeps.values_at(result, int(chosen.sum()))
            fitted, success = on_host((result.fun, result.success))
            points = np.sqrt(np.asarray(data.count))
            check_unchanged(np.any(success.ravel() & differs(now, fitted.ravel(), size * points)))
        dof, size = None if self._is_absolute else self.dof, None if self._is_poisson else size
        known = self.stderr, self._scale(), dof
        return profile(sweeps, result, *known, sigmas, chosen, self._names, size)

    @property
    def _is_poisson(self) -> bool:
        return self._criterion.is_poisson

    @property
    def _mapped_axes(self) -> int:
        """A `vmap` around `curve_fit` has put this many axes in front of every array."""
        return self._data.count.ndim - (self._axes.count is not None)

    def _model(self) -> Curve:
        if self._curve is None:
            raise ValueError("This fit has no model: it could not be pickled with the fit.")
        return self._curve

    def _in_unit(self) -> Result:
        """Give the result in the solver's unit, without its ℓ₁ term, history and residuals."""
        cost = self.result.fun if self._cost is None else self._cost
        result = dataclasses.replace(self.result, fun=cost, history=None, residuals=None)
        if (unit := self._criterion.unit) == 1:
            return result
        jac = jax.tree.map(lambda a: a / unit / unit, _for_arithmetic(result.jac)[1][0])
        return dataclasses.replace(result, jac=jac)

    def _scale(self) -> Any:
        """Give the error of one residual, in the criterion's unit."""
        xp, (cost, dof) = _for_arithmetic(self._in_unit().fun, self.dof)
        if self._is_absolute:
            return xp.full_like(cost, 1 / self._criterion.unit)
        return scatter(xp.where(xp.isfinite(cost), cost, 1), dof, xp)

    def _parameters(self) -> Any:
        """Give `popt`, which is NaN for a fit that failed."""
        xp, (x, success) = _for_arithmetic(self.result.x, self.result.success)
        if xp is np and success.all():
            return self.result.x

        def blank(leaf: Any) -> Any:
            return xp.where(
                xp.expand_dims(success, tuple(range(success.ndim, leaf.ndim))), leaf, np.nan
            )

        return on_device(jax.tree.map(blank, x), self.dof)

    def __iter__(self) -> Iterator[Any]:
        return iter((self._parameters(), self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        """Index as `(popt, pcov)`. `fit[0]` does not form the covariance."""
        is_first = isinstance(index, int) and index in (0, -2)
        return self._parameters() if is_first else tuple(self)[index]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a model or options that cannot be pickled, since the figures need neither."""
        whole = self._criterion
        loss, f_scale, _ = whole.skeleton.fill(whole.arrays)
        has_model = _pickles((self._curve, loss))
        bare = Criterion.of(whole.is_poisson, whole.unit, loss if has_model else "linear", f_scale)
        return super().__getstate__() | {
            "_curve": self._curve if has_model else None,
            "_criterion": whole if _pickles(whole) else bare,
        }

    def __repr__(self) -> str:
        is_known = is_concrete(self.dof) and is_concrete(self.chisqr)
        return report(self) if is_known else "Fit(...)"


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _for_arithmetic(*trees: Any) -> tuple[Any, tuple[Any, ...]]:
    xp = namespace(trees)
    return xp, on_host(trees) if xp is np else trees


def _read_index(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Check an index into a batch, and give it as a tuple with no negative entry."""
    if not shape:
        raise TypeError("at picks one fit of a batch, but this is a single fit.")
    entries = index if isinstance(index, tuple) else (index,)
    try:
        entries = tuple(i if isinstance(i, Tracer) else operator.index(i) for i in entries)
    except TypeError:
        raise TypeError(f"index must be an integer or a tuple of them; got {index!r}.") from None
    if len(entries) != len(shape) or not all(
        isinstance(i, Tracer) or -size <= i < size for i, size in zip(entries, shape, strict=True)
    ):
        raise IndexError(f"index must pick one fit of a batch of shape {shape}; got {index!r}.")
    return tuple(i % size for i, size in zip(entries, shape, strict=True))


def _pick(tree: Any, index: tuple[Any, ...]) -> Any:
    is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((tree, index)))
    xp = jax.numpy if is_traced else np
    picked = jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)
    return on_device(picked, jax.tree.leaves(tree)[0])
