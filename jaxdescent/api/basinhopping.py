"""`basinhopping` runs many walkers, each hopping from one local minimum to the next."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import Mesh

from jaxdescent.common import checks
from jaxdescent.fitting.columns import namespace
from jaxdescent.options.options import Options, read_count, read_lengths
from jaxdescent.options.spellings import put
from jaxdescent.problem.function import Recipe
from jaxdescent.problem.layout import working_dtype
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.run.dispatch import solve_many
from jaxdescent.run.job import part_inputs, prepare_starts, types_of
from jaxdescent.storage.archive import FilePath
from jaxdescent.sweep.sweep import Sweep
from jaxdescent.sweep.walk import Walk
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.skeleton import is_array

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
        starts: A row for each walker, or a list of starts. A vector that `fun` takes is one.
        key: A JAX random key. The same key gives the same answers. An eager call needs none.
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
    if key is None and is_eager():
        key = jax.random.key(0)

    def walk_from(starts: Any) -> Walk:
        def as_data(number: Any) -> Any:
            is_ready = number is None or isinstance(number, Tracer)
            return number if is_ready else working_dtype(starts)(number)

        lengths = read_lengths("stepsize", stepsize, starts, _STEPSIZE)
        if not all(isinstance(s, Tracer) or s is None or np.all(np.isfinite(s)) for s in lengths):
            raise ValueError(f"stepsize must be finite; got {stepsize!r}.")
        return Walk(
            _read_key(key),
            read_count("niter", niter, least=0),
            as_data(T),
            lengths,
            take_step,
            as_data(target),
            checks.static_count("With history, niter", niter, 0) + 1 if history else 0,
            history != "values",
        )

    def solve() -> Sweep:
        checked, given = Options.read(fun, **options), prepare_starts(starts)
        walkers = None if args_axes is not None else _as_walkers(checked.function, given, args)
        return solve_many(
            checked,
            given if walkers is None else walkers,
            args,
            args_axes=args_axes,
            mesh=mesh,
            workers=workers,
            checkpoint=checkpoint,
            outer=walk_from,
            otherwise=None if walkers is None else given,
        )

    return in_precision_of(starts, solve)


def _as_walkers(recipe: Recipe, given: Any, args: Any) -> Any:
    """Give rows for a list of whole starts or SciPy's bare vector, or None if `given` has rows."""
    if is_array(given):
        is_whole = given.ndim == 1 and len(given) > 1 and recipe.accepts(given, args)
        return given[None] if is_whole else None
    if type(given) not in (list, tuple) or len({str(_shapes(each)) for each in given}) > 1:
        return None
    is_lone = len(given) == 1 and all(np.ndim(leaf) <= 1 for leaf in jax.tree.leaves(given))
    if (not is_lone and _has_rows(recipe, given, args)) or not recipe.accepts(given[0], args):
        return None
    xp = namespace(given)
    return jax.tree.map(lambda *each: xp.stack(each) if is_array(each[0]) else each[0], *given)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _has_rows(recipe: Recipe, starts: Any, args: Any) -> bool:
    """Say whether `starts` could be one pytree, with a row of each leaf for each walker."""
    try:
        return recipe.accepts(types_of(part_inputs(starts, (), None)[0]), args)
    except ValueError:
        return False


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
