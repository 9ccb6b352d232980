"""The numbers behind a picture of a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdescent.compiler.columns import jacobian
from jaxdescent.fitting.data import Data
from jaxdescent.fitting.fit import Fit

_CURVE_POINTS = 400


class Series(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    model: Any = None


def drawing(fit: Fit, row: int | None) -> tuple[Series, Series]:
    """The points that were fitted, and the curve."""
    if fit.dof.ndim != (row is not None):
        raise ValueError("row must pick one fit of a batch, and be None for a single fit.")
    if (curve := fit._curve) is None:
        raise ValueError("This fit has no model: it could not be pickled with the fit.")
    data, figures = fit._data, (fit.result.x, fit.stderr, fit.chisqr, fit.dof, fit.result.success)
    if row is not None:
        figures = jax.tree.map(lambda a: np.asarray(a)[row], figures)
        pairs = zip(data, fit._axes, strict=True)
        data = Data(
            *(f if axis is None else jax.tree.map(lambda a: a[row], f) for f, axis in pairs)
        )
    parameters, stderr, chisqr, dof, success = figures
    if not success:
        raise ValueError("This fit failed, so it has no curve to draw. Its result says why.")
    if np.shape(data.x) != data.y.shape or data.y.ndim != 1 or np.iscomplexobj(data.y):
        raise ValueError("plot.fit needs a fit of real numbers to one predictor.")

    with np.errstate(divide="ignore"):
        errors = np.ones(len(data.y)) if data.weights is None else 1 / np.asarray(data.weights)
    if data.whitener is not None:
        errors = np.linalg.norm(np.linalg.inv(data.whitener), axis=1)
    kept = np.ones(len(data.y), bool) if data.kept is None else np.asarray(data.kept)
    columns = np.broadcast_arrays(data.x, data.y, errors, curve(data.x, parameters))
    misfits = np.asarray(columns[3] - columns[1], float)[kept]
    has_sigma = data.weights is not None or data.whitener is not None
    variance = (float(chisqr) if has_sigma else misfits @ misfits) / max(int(dof), 1)
    scatter = 1 if fit._is_absolute else variance**0.5
    points = Series(*(column[kept] for column in columns))
    points = points if has_sigma else points._replace(error=points.error * scatter)

    flat, unravel = ravel_pytree(parameters)
    x = np.linspace(points.x.min(), points.x.max(), _CURVE_POINTS)
    try:
        y = np.broadcast_to(curve(x, parameters), x.shape)
    except (TypeError, ValueError):  # A model that is tied to its own points.
        x, y = np.asarray(data.x), columns[-1]

    def slopes(x: Any) -> np.ndarray:
        def heights(flat: Any) -> Any:
            return curve(x, unravel(flat)) + np.zeros_like(x)

        return (
            np.asarray(jacobian(lambda flat: (heights(flat), None), flat)[0](True).T, float)
            * is_free
        )

    # From the Jacobian again, in float64: the covariance's entries may cancel to nothing here.
    is_free = np.nan_to_num(ravel_pytree(stderr)[0]) != 0
    design = slopes(data.x) * kept[:, None]
    design = (
        design / errors[:, None] if data.whitener is None else np.asarray(data.whitener) @ design
    )
    norms = np.linalg.norm(design, axis=0) + ~design.any(axis=0)
    inverse = np.linalg.pinv(design / norms, rcond=16 * np.finfo(flat.dtype).eps)
    widths = np.linalg.norm(slopes(x) / norms @ inverse, axis=1) * scatter
    order = np.argsort(x)
    return points, Series(x[order], y[order], widths[order])
