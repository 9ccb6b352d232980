"""Curve fits with covariances, many small or one large, beside SciPy and optimistix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxdescent as jd
from benchmarks.command import run_rows
from benchmarks.models import MODELS, Model
from benchmarks.peers import tuned_jit
from benchmarks.tables import figure, print_table, times
from benchmarks.timing import ROUNDS, best_seconds

_SAME_CHISQR, _COUNTING_SHARE = 1e-8, 0.999
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
"""Each optimistix entrant gets the loosest of these that reaches the same χ²."""
LINEAR_SOLVERS = {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}
OURS, ONE_CORE = "`curve_fit`", "`curve_fit`, `workers=1`"


def by_optimistix(fit: Model, solver: Any, t: Any, y: Any, tolerance: Any) -> tuple[Any, Any]:
    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return fit.model(jnp)(t, *p) - y

    method = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=solver)
    p = optimistix.least_squares(residuals, method, jnp.asarray(fit.p0), y, throw=False).value
    jacobian, scatter = (
        jax.jacfwd(residuals)(p, y),
        jnp.sum(residuals(p, y) ** 2) / (y.size - p.size),
    )
    return p, scatter * jnp.linalg.inv(jacobian.T @ jacobian)


def optimistix_entrants(fit: Model, t: Any, rows: Any) -> dict[str, Callable[..., Any]]:
    """Functions of the tolerance."""
    entrants = {}
    for name, solver in LINEAR_SOLVERS.items():
        one = partial(by_optimistix, fit, solver)
        forms = {
            "`lax.map`": lambda t, rows, tol, one=one: jax.lax.map(lambda y: one(t, y, tol), rows)
        }
        if len(rows) > 1:
            forms["`vmap`"] = jax.vmap(one, (None, 0, None))
        for form, solve in forms.items():
            entrants[f"optimistix, {name}, {form}"] = partial(
                tuned_jit(solve), *jax.device_put((t, rows))
            )
    return entrants


def run(fit: Model, count: int, points: int, quick: bool) -> None:
    t, rows = fit.data(
        32 if quick and count > 1 else count, points // 100 if quick and count == 1 else points
    )
    ours = partial(jd.curve_fit, fit.model(jnp), t, p0=fit.p0)
    entrants: dict[str, Callable[[], Any]] = {OURS: partial(ours, rows[0])}
    if count > 1:
        entrants = {
            name: partial(ours, rows, batch=True, workers=w)
            for name, w in ((OURS, None), (ONE_CORE, 1))
        }
    entrants["SciPy"] = lambda: list(
        zip(*(scipy.optimize.curve_fit(fit.model(np), t, y, fit.p0) for y in rows), strict=True)
    )

    def chisqr(call: Callable[[], Any]) -> np.ndarray:
        parameters = np.reshape(call()[0], (len(rows), -1))
        return np.sum((fit.model(np)(t, *parameters.T[..., None]) - rows) ** 2, axis=1)

    found = {name: chisqr(call) for name, call in entrants.items()}
    lowest = np.min(list(found.values()), axis=0) * (1 + _SAME_CHISQR)
    for name, solve in optimistix_entrants(fit, t, rows).items():
        for tolerance in _TOLERANCES:
            entrants[name] = partial(solve, tolerance)
            found[name] = chisqr(entrants[name])
            if np.mean(found[name] <= lowest) >= _COUNTING_SHARE:
                break
    seconds = best_seconds(entrants, 1 if quick else ROUNDS)
    shares = {name: np.mean(values <= lowest) for name, values in found.items()}
    peers = [n for n in entrants if n not in (OURS, ONE_CORE) and shares[n] >= _COUNTING_SHARE]
    best = min((seconds[name] for name in peers), default=None)
    print_table(
        ["Entrant", "Time (ms)", "At the lowest χ²", "Speed against the best peer"],
        [
            [n, figure(1e3 * s), f"{shares[n]:.2%}", times(best and best / s)]
            for n, s in seconds.items()
        ],
        f"{fit.title}: {len(rows):,} × {len(t):,} points",
    )
    if count == 1:
        solve = jax.jit(lambda t, y: tuple(jd.curve_fit(fit.model(jnp), t, y, fit.p0)))
        memory = solve.lower(t, rows[0]).compile().memory_analysis().temp_size_in_bytes
        print(f"Working memory: {memory / (t.nbytes * len(fit.p0)):.1f} times the Jacobian's.\n")


ROWS = {name: partial(run, fit, 10_000, 64) for name, fit in MODELS.items()}
ROWS["large"] = partial(run, MODELS["peak"], 1, 10**6)


if __name__ == "__main__":
    run_rows(__doc__, "Fits", ROWS, ["scipy", "optimistix"])
