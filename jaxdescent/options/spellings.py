"""SciPy's names for options are translated into this library's."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxdescent.common.checks import check_tolerance
from jaxdescent.methods.bfgs import BFGS
from jaxdescent.methods.choice import read_method
from jaxdescent.methods.lbfgs import LBFGS
from jaxdescent.searches.wolfe import Wolfe

MEANT = "_meant"
"""Where SciPy's name means another test, this key holds tolerances to replace those given."""

_METHODS = {
    "trust-exact": "newton",
    "dogleg": "newton",
    "trust-ncg": "newton-cg",
    "trust-krylov": "newton-cg",
    "tnc": "newton-cg",
    "slsqp": None,
    "trust-constr": None,
}
_WITH_EUCLIDEAN_GTOL = ("trust-exact", "dogleg", "trust-ncg", "trust-krylov")
_WITHOUT_GRADIENTS = ("nelder-mead", "powell", "cobyla", "cobyqa")
_IN_OPTIONS = {
    "gtol": ("gtol",),
    "norm": ("gtol_norm",),
    "ftol": ("frtol", "fatol"),
    "fatol": ("fatol",),
    "xtol": ("xatol",),
    "xatol": ("xatol",),
    "maxiter": ("maxiter",),
    "maxfun": ("maxfev",),
    "maxfev": ("maxfev",),
    "return_all": ("history",),
    "disp": ("progress",),
    "verbose": ("progress",),
}
_OF_METHODS = ("maxcor", "c1", "c2")
_UNSET = {"gtol_norm": math.inf, "fatol": 0, "frtol": 0, "xatol": 0, "history": 0, "progress": 0}
_INSTEAD = {
    **dict.fromkeys(
        ("hess", "hessp", "eps", "epsfcn", "finite_diff_rel_step", "diff_step"),
        "leave it out, since autodiff gives the derivatives",
    ),
    "jac_sparsity": "leave it out, since the pattern is found. Only least_squares takes one",
    **dict.fromkeys(
        ("tr_solver", "tr_options", "factor", "diag", "initial_trust_radius", "maxls"),
        "leave it out, since the method chooses for itself",
    ),
    **dict.fromkeys(
        ("barrier_tol", "initial_constr_penalty", "initial_tr_radius", "sparse_jacobian"),
        "leave it out, since the method for constraints chooses for itself",
    ),
    "catol": "write ctol=",
    "max_trust_radius": "write max_step=",
    "xrtol": "write xatol=, or leave it out to go on to the limit of precision",
    "hess_inv0": "write method=BFGS(preconditioner=...)",
    "iprint": "write progress=True",
    "full_output": "read fit.result, fit.chisqr and fit.dof",
    "niter_success": "write niter=, or target= to stop at a value",
    "accept_test": "write bounds=, or a take_step that stays where it should",
    **dict.fromkeys(
        ("interval", "target_accept_rate", "stepwise_factor"),
        "the step size adapts by SciPy's defaults, so write take_step= for another rule",
    ),
}


def from_scipy(given: dict[str, Any]) -> dict[str, Any]:
    """Translate `tol`, `options` and SciPy's method names, and drop its keywords that are None."""
    ours = {
        name: value for name, value in given.items() if not (value is None and name in _INSTEAD)
    }
    tol, options = ours.pop("tol", None), ours.pop("options", None)
    name = method.lower() if isinstance(method := ours.get("method"), str) else None
    if name is not None:
        if name in _WITHOUT_GRADIENTS:
            raise ValueError(
                f"method={method!r} uses no gradient, and here autodiff gives one: leave method "
                "out, or name one such as 'bfgs' or 'lbfgs'."
            )
        ours["method"] = _METHODS.get(name, method)
    if options is not None:
        _take_options(ours, options)
    meant = _meant(name, ours, tol, options or {}) | ours.get(MEANT, {})
    if tol is not None and ours.get("gtol") is None:
        ours["gtol"] = tol
    return ours | {MEANT: meant}


def _meant(method: str | None, ours: dict[str, Any], tol: Any, options: Any) -> dict[str, Any]:
    """Give tolerances that hold only where those of that method of SciPy's would."""
    meant: dict[str, Any] = {}
    if tol is not None:
        check_tolerance("tol", tol)
        if method == "newton-cg":  # Its test is of the step.
            step = ours.get("xatol")
            is_unset = step is None or (type(step) in (int, float) and step == 0)
            meant = {"gtol": ours.get("gtol"), "xatol": tol if is_unset else step}
    if method in _WITH_EUCLIDEAN_GTOL and (tol is not None or options.get("gtol") is not None):
        meant["gtol_norm"] = 2
    if (ftol := options.get("ftol")) is not None:
        check_tolerance("options['ftol']", ftol)
        is_absolute = method in ("slsqp", "tnc") or ours.get("constraints")
        # L-BFGS-B divides the change by max(|f|, 1), which is at least half of |f| + 1.
        meant |= {"fatol": ftol / 2, "frtol": 0 if is_absolute else ftol / 2}
    return meant


def advice_for(name: str) -> str | None:
    """Say what to write in place of one of SciPy's keywords."""
    if name in _INSTEAD:
        return _INSTEAD[name]
    is_inner = name in _IN_OPTIONS or name in _OF_METHODS
    return f"write options={{{name!r}: ...}}" if is_inner else None


def put(ours: dict[str, Any], name: str, value: Any, spelling: str) -> None:
    """Set the option `name`, which the user gave as `spelling`. None leaves it as it is."""
    if value is None:
        return
    old = ours.get(name)
    is_unset = old is None or (type(old) in (bool, int, float) and old == _UNSET.get(name))
    if not (is_unset or old is value):
        raise TypeError(f"{spelling} and {name} are the same option: give only one.")
    ours[name] = value


def _take_options(ours: dict[str, Any], options: Any) -> None:
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary such as {{'maxiter': 99}}; got {options!r}.")
    given = {key: value for key, value in options.items() if value is not None}
    for key, value in given.items():
        if key not in _IN_OPTIONS and key not in _OF_METHODS:
            keys = ", ".join((*_IN_OPTIONS, *_OF_METHODS))
            advice = _INSTEAD.get(key, f"its keys are {keys}, and any other option is a keyword")
            raise TypeError(f"options cannot hold {key!r}: {advice}.")
        for name in _IN_OPTIONS.get(key, ()):
            is_flag = key in ("disp", "verbose", "return_all")
            put(ours, name, value > 0 if is_flag else value, f"options[{key!r}]")
    if "maxcor" in given:
        method = read_method(ours.get("method")) or LBFGS()
        if not isinstance(method, LBFGS):
            raise TypeError("options['maxcor'] is the memory of L-BFGS: write method='L-BFGS-B'.")
        ours["method"] = dataclasses.replace(method, memory=given["maxcor"])
    if conditions := {key: given[key] for key in ("c1", "c2") if key in given}:
        searcher: Any = read_method(ours.get("method")) or BFGS()
        if not isinstance(searcher.line_search, Wolfe):
            raise TypeError("options['c1'] and ['c2'] need a method with line_search=Wolfe().")
        search = dataclasses.replace(searcher.line_search, **conditions)
        ours["method"] = dataclasses.replace(searcher, line_search=search)
