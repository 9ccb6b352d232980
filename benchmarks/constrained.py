"""General constraints and ℓ₁ terms, with default options."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path

import jaxdescent as jd
from benchmarks import arms
from benchmarks.command import run_rows
from benchmarks.constrained_problems import SOLVERS, load_problem, read_best_values, score
from benchmarks.tables import figure, print_table, times
from benchmarks.timing import ROUNDS, best_seconds

_ARMS = 10_000
_ARMS_OF_PEERS = 512
"""They take one problem or one tile after another, so a share of the batch gives their rate."""
_TILES = 4, 16
"""Under `vmap` each of slsqp-jax's nested loops waits for the slowest, so 512 take many minutes."""


def cutest(quick: bool) -> None:
    best = dict(list(read_best_values().items())[: 3 if quick else None])
    scores: dict[str, dict] = {solver: {} for solver in SOLVERS}
    for name, value in best.items():
        problem = load_problem(name)
        for solver, solve in SOLVERS.items():
            scores[solver][name] = score(problem, value, solve(problem))
    rows = [
        [
            solver,
            sum(s.is_solved for s in each.values()),
            ", ".join(name for name, s in each.items() if s.is_false_success) or "None",
            figure(np.median([s.nfev for s in each.values()])),
            ", ".join(name for name, s in each.items() if not s.is_solved) or "None",
        ]
        for solver, each in scores.items()
    ]
    header = ["Solver", "Solved", "False successes", "Median evaluations", "Missed"]
    print_table(header, rows, f"{len(best)} small CUTEst problems")


def batch(quick: bool) -> None:
    targets = arms.draw_targets(256 if quick else _ARMS)
    fewer = targets[: 64 if quick else _ARMS_OF_PEERS]
    entrants = {
        "jaxdescent": (arms.with_jaxdescent, targets),
        "SciPy's SLSQP in a loop": (arms.with_scipy, fewer),
        "slsqp-jax in a loop": (arms.with_slsqp_jax(None), fewer),
    }
    for tile in () if quick else _TILES:
        entrants[f"slsqp-jax under vmap, {tile} at a time"] = arms.with_slsqp_jax(tile), fewer
    calls = {name: partial(*pair) for name, pair in entrants.items()}
    shares = {
        name: arms.are_solved(np.asarray(call()), entrants[name][1]).mean()
        for name, call in calls.items()
    }
    seconds = best_seconds(calls, 1 if quick else ROUNDS)
    each = {name: seconds[name] / len(entrants[name][1]) for name in entrants}
    print_table(
        ["Entrant", "Time a problem (µs)", "Solved", "Time against jaxdescent's"],
        [
            [name, figure(1e6 * time), f"{shares[name]:.1%}", times(time / each["jaxdescent"])]
            for name, time in each.items()
        ],
        f"Inverse kinematics of {arms.LINKS} links by an obstacle, for {len(targets):,} targets",
    )


def lasso(quick: bool) -> None:
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(80, 200)) + rng.normal(size=(80, 1))
    sets = {
        "Diabetes, 442 × 10": load_diabetes(return_X_y=True),
        "Correlated, 80 × 200": (wide, wide[:, :8] @ rng.normal(size=8) + rng.normal(size=80)),
    }
    rows = [[name, *_compare_paths(*data)] for name, data in list(sets.items())[: 2 - quick]]
    header = ["Data", "Successes", "With the same zeros", "Largest relative difference"]
    print_table(header, rows, "Lasso paths against scikit-learn's")


def _compare_paths(features: np.ndarray, targets: np.ndarray) -> list[str]:
    weights = np.max(abs(features.T @ targets)) / len(targets) * np.geomspace(0.9, 1e-3, 20)
    theirs = lasso_path(features, targets, alphas=weights, tol=1e-14, max_iter=10**6)[1].T

    def loss_over_weight(x: jnp.ndarray, weight: jnp.ndarray) -> jnp.ndarray:
        return jnp.mean((features @ x - targets) ** 2) / 2 / weight

    ours = jd.multistart(loss_over_weight, 0 * theirs, (weights,), args_axes=0, l1=1.0).results
    same = np.all((ours.x == 0) == (theirs == 0), axis=1).sum()
    difference = np.max(abs(ours.x - theirs) / np.max(abs(theirs), axis=1, keepdims=True))
    return [f"{ours.success.sum()} of 20", f"{same} of 20", f"{difference:.1e}"]


if __name__ == "__main__":
    peers = ["scipy", "casadi", "slsqp-jax", "scikit-learn"]
    run_rows(__doc__, "Constraints", {"cutest": cutest, "batch": batch, "lasso": lasso}, peers)
