"""`minimize`, `Solver` and `multistart` share these options, and the code that checks them."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer

from jaxdescent.common import checks
from jaxdescent.methods.base import Method
from jaxdescent.methods.choice import is_named, method_for, method_without_residuals
from jaxdescent.options.limits import Limits
from jaxdescent.options.spellings import MEANT, advice_for, from_scipy
from jaxdescent.problem.bounds import read_bounds
from jaxdescent.problem.constraints import (
    read_constraints,
    read_multipliers,
    read_weights,
    trace_constraints,
)
from jaxdescent.problem.function import Recipe, as_args
from jaxdescent.problem.kkt_structure import find_kkt_structure
from jaxdescent.problem.layout import spread_prefix, working_dtype
from jaxdescent.problem.models import hold_model_state
from jaxdescent.problem.precision import as_users_code
from jaxdescent.problem.sparsity import find_sparsity
from jaxdescent.tracing.programs import HostFunction
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.sharding import varying_axes
from jaxdescent.tracing.skeleton import is_array, split

DEFAULT_MAXITER = 10_000
DEFAULT_MAX_BYTES = 2**31
_LARGEST_COUNT = 2**30


class Options(NamedTuple):
    """The options are a pytree whose arrays are data, and whose other leaves select the program."""

    function: Any
    """The objective is a `Recipe` until it is traced, and then a `Function`."""
    method: Method | None
    limits: Limits
    history_rows: int
    history_has_x: bool
    progress: bool
    callback: Callable[..., Any] | None
    linear_solver: Callable[..., Any] | None
    max_bytes: float
    bounds: Any
    fixed: Any
    max_step: Any
    postprocess: Callable[..., Any] | None = None
    """It takes the machine, the last point and the result, and its value replaces `aux`."""
    compiler: str | None = None
    constraints: Any = None
    """The constraints are a list of `Named` ones until they are traced, and then `Constraints`."""
    ctol: Any = None
    l1: Any = None
    stated_limits: Limits | None = None
    """A checkpoint records the user's own numbers, kept here if SciPy's meaning changed them."""
    pattern: Any = None
    """The user's `jac_sparsity` waits here until the function is traced."""
    sparsity: Any = None
    """Tracing finds this structure of the method's matrix, if that is to have a sparse factor."""
    kkt: Any = None
    """Tracing finds this structure of the KKT matrix, if the interior-point method is to run."""
    multipliers: Any = None
    """The multipliers start from this guess. Once traced, each constraint's leaf has an array."""

    @property
    def is_constrained(self) -> bool:
        """With constraints or an ℓ₁ term, one smooth solve within bounds is not enough."""
        return self.constraints is not None or self.l1 is not None

    @property
    def has_effects(self) -> bool:
        """Callbacks and progress bars are side effects, and an untraced function may have some."""
        traces = self.function.outputs, *([self.constraints.values] if self.constraints else ())
        computations = (getattr(traced, "computation", None) for traced in traces)
        is_watched = self.callback is not None or self.progress
        return is_watched or any(each is None or each.jaxpr.effects for each in computations)

    @property
    def calls_back(self) -> bool:
        """An iteration calls Python, or has any side effect other than a progress bar."""
        has_effects = self._replace(progress=False).has_effects
        return has_effects or bool(self.function.outputs.computation.fingerprint.callbacks)

    @classmethod
    def read(cls, fun: Any, **options: Any) -> "Options":
        """Check everything that does not depend on the start."""
        return cls._read(fun, **from_scipy(options))

    @classmethod
    def _read(
        cls,
        fun: Any,
        *,
        method: Any = None,
        bounds: Any = None,
        fixed: Any = None,
        constraints: Any = (),
        ctol: Any = None,
        multipliers: Any = None,
        l1: Any = None,
        has_aux: bool = False,
        jac: Any = None,
        gtol: Any = None,
        gtol_norm: float = math.inf,
        fatol: Any = 0,
        frtol: Any = 0,
        xatol: Any = 0,
        maxiter: Any = None,
        maxfev: Any = None,
        max_step: Any = None,
        history: bool | str = False,
        progress: bool = False,
        callback: Any = None,
        linear_solver: Any = None,
        max_bytes: float = DEFAULT_MAX_BYTES,
        compiler: str | None = None,
        **unknown: Any,
    ) -> "Options":
        meant = unknown.pop(MEANT)
        if unknown:
            raise _unknown_option(next(iter(unknown)))
        checks.check_choice("history", history, (False, True, "values"))
        checks.check_choice("progress", progress, (False, True))
        checks.check_choice("compiler", compiler, (None, "native", "xla"))
        checks.check_max_bytes(max_bytes)
        if callback is not None:
            checks.check_function("callback", callback, "a function of a Result")
        if linear_solver is not None:
            checks.check_function("linear_solver", linear_solver, "a function of (matvec, b)")
        if maxiter is None:
            # A user who sets only maxfev means that to be the budget.
            maxiter = DEFAULT_MAXITER if maxfev is None or history else maxfev
        given = gtol, gtol_norm, fatol, frtol, xatol, maxiter, maxfev
        limits = _read_limits(
            *(meant.get(*pair) for pair in zip(Limits._fields, given, strict=True))
        )
        rows = checks.static_count("With history, maxiter", maxiter, 0) + 1 if history else 0
        return cls(
            Recipe.read(fun, jac, has_aux),
            method_for(fun, method) if l1 is None else method_without_residuals(method),
            limits,
            rows,
            bool(history) and history != "values",
            bool(progress),
            None if callback is None else HostFunction(as_users_code(callback)),
            linear_solver,
            max_bytes,
            bounds,
            fixed,
            max_step,
            constraints=read_constraints(constraints),
            ctol=None if ctol is None else _tolerance("ctol", ctol),
            l1=l1,
            multipliers=multipliers,
            compiler=compiler,
            stated_limits=_read_limits(*given) if meant else None,
        )

    def for_start(self, x0: Any, batch_axes: int = 0) -> "Options":
        """Match the options with the leaves of `x0`."""
        return self._replace(
            limits=_in_dtype(self.limits, working_dtype(x0)),
            stated_limits=self.stated_limits and _in_dtype(self.stated_limits, working_dtype(x0)),
            bounds=None if self.bounds is None else read_bounds(self.bounds, x0, batch_axes),
            fixed=hold_model_state(None if self.fixed is None else read_fixed(self.fixed, x0), x0),
            max_step=None if self.max_step is None else read_lengths("max_step", self.max_step, x0),
            ctol=None if self.ctol is None else self.ctol.astype(working_dtype(x0)),
            l1=None if self.l1 is None else read_weights(self.l1, x0),
        )

    def traced(self, x: Any, args: Any) -> tuple["Options", tuple[Any, ...]]:
        """Trace the function at points like `x`. Give the new options, and its array arguments."""
        axes = frozenset() if is_eager() else varying_axes(split(self[1:])[0])
        return self._traced(x, args, axes)

    def _traced(self, x: Any, args: Any, axes: frozenset[str]) -> tuple["Options", tuple[Any, ...]]:
        function, taken = self.function.trace(x, args, self.fixed, axes)
        named = self.constraints
        constraints = named and trace_constraints(named, x, as_args(args), taken, function.axes)
        if constraints and not constraints.axes <= function.axes:
            return self._traced(x, args, function.axes | constraints.axes)
        kind, sparsity = self.method and self.method.sparse_matrix(), None
        if kind and not self.is_constrained:
            rest = self.fixed, self.max_bytes, self.pattern
            sparsity = find_sparsity(kind, self.function.owner, function, (x, taken), *rest)
        found: Any = {"constraints": constraints, "pattern": None, "sparsity": sparsity}
        if constraints and not is_named(self.method):
            rest = self.fixed, self.l1 is not None, self.max_bytes
            found["kkt"] = find_kkt_structure(
                self.function.owner, (function, constraints), (x, taken), *rest
            )
        if constraints or self.multipliers is not None:
            found["multipliers"] = read_multipliers(self.multipliers, constraints)
        return self._replace(function=function, **found), taken


def _unknown_option(name: str) -> TypeError:
    if advice := advice_for(name):
        return TypeError(f"{name} is not an option here: {advice}.")
    parameters = inspect.signature(Options._read).parameters.values()
    known = [*(p.name for p in parameters if p.kind == p.KEYWORD_ONLY), "tol", "options"]
    return TypeError(f"{name} is not an option. The solver's options are {', '.join(known)}.")


def _cached(function: Callable[..., Limits]) -> Callable[..., Limits]:
    """Reuse the answer for plain numbers: making NumPy scalars is much of a tiny solve's time."""
    cached = functools.lru_cache(maxsize=64, typed=True)(function)

    def call(*args: Any) -> Limits:
        try:
            hash(args)
        except TypeError:
            return function(*args)
        return cached(*args)

    return call


@_cached
def _in_dtype(limits: Limits, dtype: Any) -> Limits:
    """Cast the tolerances to `dtype`, so that a float32 program holds no float64."""
    names = ("gtol", "fatol", "frtol", "xatol")
    given = {name: getattr(limits, name) for name in names if getattr(limits, name) is not None}
    return limits._replace(**{name: value.astype(dtype) for name, value in given.items()})


@_cached
def _read_limits(
    gtol: Any, gtol_norm: Any, fatol: Any, frtol: Any, xatol: Any, maxiter: Any, maxfev: Any
) -> Limits:
    checks.check_number("gtol_norm", gtol_norm, "1, 2, inf or another p >= 1", lambda p: p >= 1)
    if maxfev is not None:
        maxfev = read_count("maxfev", maxfev, least=1)
    return Limits(
        gtol=None if gtol is None else _tolerance("gtol", gtol),
        gtol_norm=float(gtol_norm),
        fatol=_optional_tolerance("fatol", fatol),
        frtol=_optional_tolerance("frtol", frtol),
        xatol=_optional_tolerance("xatol", xatol),
        maxiter=read_count("maxiter", maxiter, least=0),
        maxfev=maxfev,
    )


def _tolerance(name: str, value: Any) -> Any:
    checks.check_tolerance(name, value)
    return value if isinstance(value, Tracer) else np.float64(value)


def _optional_tolerance(name: str, value: Any) -> Any:
    """Check a tolerance. Give None if it is off, so that its test is left out of the program."""
    if type(value) is int and value == 0:
        return None
    value = _tolerance(name, value)
    return value if isinstance(value, Tracer) or value > 0 else None


def read_count(name: str, value: Any, least: int) -> Any:
    if type(value) is float and value == math.inf:
        value = _LARGEST_COUNT
    checks.check_count(name, value, least)
    return value if isinstance(value, Tracer) else np.int32(min(value, _LARGEST_COUNT))


def read_fixed(fixed: Any, x0: Any) -> list[Any]:
    entries = spread_prefix("fixed", fixed, x0)
    for entry in entries:
        if not (entry is None or type(entry) is bool or (is_array(entry) and entry.dtype == bool)):
            raise TypeError(
                f"fixed must be a pytree prefix of x0 with True, False or boolean arrays; "
                f"got {entry!r}."
            )
    return entries


def read_lengths(name: str, lengths: Any, x0: Any, default: Any = None) -> list[Any]:
    accepted = f"{name} must be a number above 0, or a pytree prefix of x0 with such numbers"
    entries = spread_prefix(name, lengths, x0, default)
    for i, entry in enumerate(entries):
        if entry is None or isinstance(entry, Tracer):
            continue
        if not (is_array(entry) or type(entry) in (int, float)) or np.iscomplexobj(entry):
            raise TypeError(f"{accepted}; got {entry!r}.")
        if not np.all(np.asarray(entry) > 0):
            raise ValueError(f"{accepted}; got {entry!r}.")
        entries[i] = np.asarray(entry, working_dtype(x0))
    return entries
