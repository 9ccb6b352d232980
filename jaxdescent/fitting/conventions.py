"""SciPy's fitting functions have options of their own, which are translated to `minimize`'s."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.common.checks import check_tolerance
from jaxdescent.options import spellings
from jaxdescent.problem.layout import is_number_list

_DIFFERENCES = ("2-point", "3-point", "cs")


def from_scipy(
    jac: Any, options: dict[str, Any], is_vector: bool, is_minpack: bool
) -> tuple[Any, dict[str, Any]]:
    """Give the residuals' Jacobian or None, and the options for `Options` to read.

    `is_vector` says whether the parameters are one array, and `is_minpack` whether SciPy would
    use MINPACK. Its `gtol` is a cosine, which no unit affects, so the default test stands for it.
    """
    options = dict(options)
    if is_minpack and any(options.get(name) is not None for name in ("gtol", "tol")):
        options[spellings.MEANT] = {"gtol": None}
    if isinstance(jac, str) and jac == "forward":
        options["jac"], jac = jac, None
    if type(options.get("maxfev")) is int and options["maxfev"] == 0:  # MINPACK's default.
        options["maxfev"] = None
    if isinstance(method := options.get("method"), str) and method in ("trf", "dogbox"):
        options["method"] = "lm"
    for name in ("ftol", "xtol"):
        if options.get(name) is not None:
            check_tolerance(name, options[name])
    for spelling, name in (("max_nfev", "maxfev"), ("ftol", "frtol")):
        spellings.put(options, name, options.pop(spelling, None), spelling)
    spellings.put(options, "progress", bool(options.pop("verbose", 0)) or None, "verbose")
    _check_scale(options.pop("x_scale", None))
    # The default test meets any xtol that the dtype can, the data are always checked, and the
    # pattern is found.
    for name in ("xtol", "check_finite", "jac_sparsity"):
        options.pop(name, None)
    if not options.get("full_output"):
        options.pop("full_output", None)
    options["bounds"] = _as_sides(options.get("bounds"), is_vector)
    return None if isinstance(jac, str) and jac in _DIFFERENCES else jac, options


def _check_scale(scale: Any) -> None:
    """Check `x_scale`, which has no effect: steps are scaled by the Jacobian, as with "jac"."""
    for leaf in jax.tree.leaves(scale):
        if not isinstance(leaf, Tracer) and not (
            leaf == "jac" if isinstance(leaf, str) else np.all(np.asarray(leaf) > 0)
        ):
            raise ValueError(f'x_scale must be "jac" or numbers above 0; got {scale!r}.')


def _as_sides(bounds: Any, is_vector: bool) -> Any:
    """Read two sequences as `(lower, upper)`, unless they leave no room and so may be pairs."""
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        return bounds
    sides = bounds
    # With a None in it, a list of tuples is how SciPy's `minimize` writes pairs.
    if is_vector and not (type(bounds) is list and all(type(side) is tuple for side in bounds)):
        sides = [
            [far if entry is None else entry for entry in side]
            if isinstance(side, list | tuple)
            else side
            for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
        ]
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(sides)):
        return tuple(jnp.asarray(s) if isinstance(s, list | tuple) else s for s in sides)
    if not all(
        is_number_list(side) or isinstance(side, int | float | np.ndarray) for side in sides
    ):
        return bounds
    lower, upper = (
        np.where(np.equal(side, np.array(None)), far, side).astype(float)
        for side, far in zip(sides, (-np.inf, np.inf), strict=True)
    )
    if np.all(lower == -np.inf) and np.all(upper == np.inf):
        return None
    is_doubtful = lower.shape == upper.shape == (2,) and not np.all(lower < upper)
    return bounds if is_doubtful else (lower, upper)
