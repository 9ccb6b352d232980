"""How a sweep copes with a million starts, a few very slow ones, large ones, and a checkpoint."""

import resource
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdescent as jd
from benchmarks.command import run_rows
from benchmarks.models import MODELS
from benchmarks.tables import figure, print_table, times
from benchmarks.timing import ROUNDS, best_seconds, in_fresh_process, seconds_for
from benchmarks.workloads import GTOL, uniform_starts
from jaxdescent import problems

_MILLION, _QUICK_STARTS = 1_000_000, 10_000
_SLOW_STARTS = 8


class Usage(NamedTuple):
    seconds: float
    solved: int
    data_bytes: int
    """Inputs and results."""
    other_bytes: int
    """The rest of the process at its peak, JAX and its compiler included."""


def rosenbrock_sweep(count: int) -> tuple[Callable[[], Any], np.ndarray]:
    problem = problems.rosenbrock(2)
    starts = uniform_starts(problem, count)
    return lambda: jd.multistart(problem.fun, starts).results, starts


def batch_of_fits(count: int) -> tuple[Callable[[], Any], np.ndarray]:
    fit = MODELS["peak"]
    t, rows = fit.data(count, 32)
    return partial(jd.curve_fit, fit.model(jnp), t, rows, fit.p0, batch=True), np.empty(0)


def measure_sweep(make: Callable[[int], Any], count: int) -> Usage:
    """For a fresh process, because the peak of memory cannot be reset."""
    sweep, inputs = make(count)
    results = jax.block_until_ready(sweep())
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_bytes *= 1 if sys.platform == "darwin" else 1024
    data_bytes = inputs.nbytes + sum(leaf.nbytes for leaf in jax.tree.leaves(results))
    seconds = best_seconds({"sweep": sweep}, ROUNDS)["sweep"]
    solved = getattr(results, "result", results).success.sum()
    return Usage(seconds, int(solved), data_bytes, peak_bytes - data_bytes)


def run_growth(title: str, make: Callable[[int], Any], quick: bool) -> None:
    most = _QUICK_STARTS if quick else _MILLION
    usages = {count: in_fresh_process(measure_sweep, make, count) for count in (most // 10, most)}
    print_table(
        ["Starts", "Converged", "Time (ms)", "Inputs and results (MB)", "Other host memory (MB)"],
        [
            [f"{count:,}", f"{solved:,}", figure(1e3 * seconds), *(figure(b / 1e6) for b in sizes)]
            for count, (seconds, solved, *sizes) in usages.items()
        ],
        f"Ten times the work: {title}",
    )


def run_checkpoint(quick: bool) -> None:
    problem = problems.lennard_jones()
    starts = uniform_starts(problem, 256 if quick else 2**18)
    sweep = partial(jd.multistart, problem.fun, starts, gtol=GTOL)
    sweep(maxiter=0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sweep")
        plain, saved = seconds_for(sweep), seconds_for(partial(sweep, checkpoint=path))
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(sweep(checkpoint=path)))
        row = [
            figure(plain),
            figure(saved),
            figure(results / 1e6),
            figure(path.stat().st_size / 1e6),
        ]
    header = ["Without (s)", "With (s)", "Results (MB)", "File (MB)"]
    print_table(header, [row], f"A checkpoint: {len(starts):,} starts of 13 atoms")


def run_clusters(quick: bool) -> None:
    rows, choices = [], (None, 1, 4, 16)
    for atoms in (38, 55):
        problem = problems.lennard_jones(atoms)
        sweep = partial(
            jd.multistart, problem.fun, uniform_starts(problem, 32 if quick else 256), gtol=GTOL
        )
        calls = {lanes: partial(sweep, lanes=lanes) for lanes in choices}
        for call in calls.values():
            call()
        rows.append(
            [atoms, *(figure(1e3 * s) for s in best_seconds(calls, 1 if quick else 5).values())]
        )
    print_table(["Atoms", *(f"`lanes={lanes}`" for lanes in choices)], rows, "Clusters, in ms")


def run_minima(quick: bool) -> None:
    count = _QUICK_STARTS if quick else _MILLION
    rows = []
    for name, problem in {
        "Himmelblau": problems.himmelblau(),
        "Rastrigin n=5": problems.rastrigin(5),  # Very many groups, where Himmelblau has four.
    }.items():
        sweep = jd.multistart(problem.fun, uniform_starts(problem, count), gtol=GTOL)
        seconds = seconds_for(jax.block_until_ready(sweep).minima)
        rows.append([name, f"{len(sweep.minima().fun):,}", figure(seconds)])
    header = ["Problem", "Minima found", "Time of the first call (s)"]
    print_table(header, rows, f"`sweep.minima()` on {count:,} starts")


def run_slow_starts(quick: bool) -> None:
    def valley(x: Array, steepness: Array) -> Array:
        return (1 - x[0]) ** 2 + steepness * (x[1] - x[0] ** 2) ** 2

    count = _QUICK_STARTS if quick else 65_536
    starts = uniform_starts(problems.rosenbrock(2), count)
    slow = np.random.default_rng(0).choice(count, _SLOW_STARTS, replace=False)
    even = np.full(count, 100.0)
    uneven = even.copy()
    uneven[slow] = 1e9
    solve = partial(jd.multistart, valley, args_axes=0, gtol=GTOL)
    sweeps = {
        "All alike": partial(solve, starts, (even,)),
        f"{_SLOW_STARTS} of them much steeper": partial(solve, starts, (uneven,)),
        f"Those {_SLOW_STARTS} alone": partial(solve, starts[slow], (uneven[slow],)),
    }
    nfev = {name: sweep().results.nfev for name, sweep in sweeps.items()}
    seconds = best_seconds(sweeps, 1 if quick else ROUNDS)
    print_table(
        ["Starts", "Mean evaluations", "Most evaluations", "Time (ms)"],
        [
            [name, figure(float(jnp.mean(n))), f"{int(n.max()):,}", figure(1e3 * seconds[name])]
            for name, n in nfev.items()
        ],
        f"A few very slow starts: Rosenbrock n=2, {count:,} starts",
    )
    alike, mixed, slow_alone = seconds.values()
    # The slow starts' own work is unavoidable; only time beyond it is a hold-up.
    slowdown = mixed / (alike + slow_alone)
    print_table(
        ["Against all alike", "Against all alike plus the slow ones alone"],
        [[times(mixed / alike), times(slowdown)]],
    )


# A new process inherits its parent's peak of memory, so the first two run while that is low.
ROWS = {
    "growth": partial(run_growth, "Rosenbrock n=2", rosenbrock_sweep),
    "fits": partial(run_growth, "peaks of 32 points", batch_of_fits),
    "minima": run_minima,
    "slow-starts": run_slow_starts,
    "clusters": run_clusters,
    "checkpoint": run_checkpoint,
}


if __name__ == "__main__":
    run_rows(__doc__, "Scaling", ROWS)
