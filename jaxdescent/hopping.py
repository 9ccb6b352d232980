"""`basinhopping`: many walkers, each hopping from one local minimum to the next."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import Mesh

from jaxdescent.common import checks
from jaxdescent.compiler.skeleton import is_array
from jaxdescent.options.options import Options, read_count, read_lengths
from jaxdescent.options.spellings import put
from jaxdescent.outer.walk import Walk
from jaxdescent.problem.layout import working_dtype
from jaxdescent.run.dispatch import solve_many
from jaxdescent.run.job import prepare_starts
from jaxdescent.storage.archive import FilePath
from jaxdescent.sweep.sweep import Sweep

_STEPSIZE = 0.5


def basinhopping(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    key: Array | None = None,
    niter: Any = 100,
    T: Any = 1.0,
    stepsize: Any = _STEPSIZE,
    take_step: Callable[[Array, Any], Any] | None = None,
    target: Any = None,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    lanes: int | None = None,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    history: bool | str = False,
    **options: Any,
) -> Sweep:
    """Look for the lowest minimum of `fun`, with one walker from each of `starts`.

    A hop perturbs the walker's minimum, minimises from there, and accepts the new minimum by
    Metropolis's rule. The other arguments are those of `multistart`, and its options apply to
    each local solve.

    Args:
        key: A JAX random key. The same key gives the same answers.
        niter: The most hops of each walker.
        T: A minimum that is higher by ΔE is accepted with the chance exp(−ΔE/T).
        stepsize: The most that a hop moves each variable, at first. It then adapts. A number or
            a pytree prefix of one start.
        take_step: `take_step(key, x)` gives the next start, in place of that uniform step.
        target: Stop soon after any walker finds a minimum this low.
        lanes: Has no effect: another number would round differently, which a walk amplifies.
        history: Records the end of each hop.
        **options: Those of `minimize`; and SciPy's `minimizer_kwargs`, `disp`, and `rng` or
            `seed` in place of `key`.

    Returns:
        The `Sweep` of each walker's lowest minimum. `nit` counts its hops, and `nfev` all of
        its evaluations.
    """
    checks.check_number("T", T, "a number, 0 or more", lambda v: v >= 0)
    checks.check_choice("history", history, (False, True, "values"))
    if lanes is not None:
        checks.static_count("lanes", lanes)
    if target is not None:
        checks.check_number("target", target, "a number", lambda v: not math.isnan(v))
    if take_step is not None:
        checks.check_function("take_step", take_step, "a function of (key, x)")
    args, key, options = _from_scipy(args, key, options)
    starts, checked = prepare_starts(starts), Options.read(fun, **options)
    is_vector = is_array(starts) and starts.ndim == 1 and len(starts) > 1
    if is_vector and args_axes is None and checked.function.accepts(starts, args):
        checks.warn(
            f"starts is a vector, so it means {len(starts)} walkers of one variable each, though "
            "fun also takes it whole. For one walker, as in SciPy, write [x0]. For walkers of one "
            "variable without this warning, give starts the shape (n, 1)."
        )

    def as_data(number: Any) -> Any:
        is_ready = number is None or isinstance(number, Tracer)
        return number if is_ready else working_dtype(starts)(number)

    walk = Walk(
        _read_key(key),
        read_count("niter", niter, least=0),
        as_data(T),
        read_lengths("stepsize", stepsize, starts, _STEPSIZE),
        take_step,
        as_data(target),
        checks.static_count("With history, niter", niter, 0) + 1 if history else 0,
        history != "values",
    )
    if not all(isinstance(s, Tracer) or s is None or np.all(np.isfinite(s)) for s in walk.stepsize):
        raise ValueError(f"stepsize must be finite; got {stepsize!r}.")
    return solve_many(
        checked,
        starts,
        args,
        args_axes=args_axes,
        mesh=mesh,
        workers=workers,
        checkpoint=checkpoint,
        outer=walk,
    )


def _from_scipy(args: Any, key: Any, options: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    ours = {**options, "key": key, "args": None if type(args) is tuple and not args else args}
    for name, value in dict(ours.pop("minimizer_kwargs", None) or {}).items():
        put(ours, name, value, f"minimizer_kwargs[{name!r}]")
    put(ours, "progress", bool(ours.pop("disp", False)) or None, "disp")
    for name in ("rng", "seed"):
        if (source := ours.pop(name, None)) is not None:
            is_legacy = isinstance(source, np.random.RandomState)
            draw = source.randint if is_legacy else np.random.default_rng(source).integers
            put(ours, "key", jax.random.key(int(draw(np.iinfo(np.int32).max))), name)
    args, key = ours.pop("args"), ours.pop("key")
    return () if args is None else args, key, ours


def _read_key(key: Any) -> Array:
    if is_array(key) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not (
        is_array(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim
    ):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    return key
