"""Waiting that is not solving: the first call, the cost of an eager call, and the import."""

import re
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks import peers, workloads
from benchmarks.command import make_parser
from benchmarks.fits import LINEAR_SOLVERS, by_optimistix
from benchmarks.models import MODELS, Model
from benchmarks.sweeps import PEER_MAXITER
from benchmarks.tables import MISSING, figure, print_heading, print_table, times
from benchmarks.timing import ROUNDS, best_seconds, in_fresh_process, repeated, seconds_for
from benchmarks.workloads import GTOL, Workload
from jaxdescent import problems
from jaxdescent.machine.machine import Machine
from jaxdescent.options.options import Options
from jaxdescent.run.xla.batching import map_lanes

_FRESH_ROUNDS = 2
_QUICKEST_TO_COMPILE = (peers.ZOOM, peers.BACKTRACKING, "optimistix BFGS")
_CALLS_IN_A_ROW = 500
_TIME_THE_IMPORT = """
import time, jax
began = time.perf_counter()
import jaxdescent
print(time.perf_counter() - began)
"""


def ours(work: Workload) -> Any:
    return (jd.minimize if work.x0.ndim == 1 else jd.multistart)(work.fun, work.x0)


def by_peer(jit_peer: Callable, name: str, work: Workload) -> Any:
    return jit_peer(peers.FREE_PEERS[name], work)(work.x0, work.args, PEER_MAXITER)


def time_solves(make: Callable[[], Workload], solve: Callable[[Workload], Any]) -> list[float]:
    """The first call, and the next with an objective that has been edited."""
    work = make()
    edited = work._replace(fun=lambda x: work.fun(x) + jnp.sum(jnp.log1p(x**2)))
    jax.jit(jnp.sin)(1.0).block_until_ready()  # Starting XLA is no entrant's cost.
    return [seconds_for(partial(solve, each)) for each in (work, edited)]


def our_fit(fit: Model, t: np.ndarray, y: np.ndarray) -> Any:
    return jd.curve_fit(fit.model(jnp), t, y, fit.p0)


def optimistix_fit(solver: str, fit: Model, t: np.ndarray, y: np.ndarray) -> Any:
    return peers.tuned_jit(partial(by_optimistix, fit, LINEAR_SOLVERS[solver]))(t, y, 1e-6)


def time_fits(solve: Callable[..., Any]) -> list[float]:
    """The first fit, the next with fewer points, and the next with another model."""
    fit = MODELS["peak"]
    t, (y,) = fit.data(1, 64)
    edited = fit._replace(model=lambda xp: lambda t, a, m, w, c: a / (1 + ((t - m) / w) ** 2) + c)
    jax.jit(jnp.sin)(1.0).block_until_ready()
    calls = (fit, t, y), (fit, t[:50], y[:50]), (edited, t[:50], y[:50])
    return [seconds_for(partial(solve, *call)) for call in calls]


def waiting_rows(
    titles: list[str], timer: Callable[..., list[float]], entrants: list[Any], quick: bool
) -> list[list[str]]:
    """The first of the `entrants` is jaxdescent. Each has a new process in every round."""
    rounds = range(1 if quick else _FRESH_ROUNDS)
    seconds = np.min([[in_fresh_process(timer, solve) for solve in entrants] for _ in rounds], 0)
    return [
        [title, f"{figure(1e3 * own)} ms", f"{figure(1e3 * peer)} ms", times(peer / own)]
        for title, own, peer in zip(titles, seconds[0], seconds[1:].min(0), strict=True)
    ]


def solve_rows(
    what: str, make: Callable[[], Workload], jits: list[Callable], quick: bool
) -> list[list[str]]:
    rivals = [partial(by_peer, jit, name) for jit in jits for name in _QUICKEST_TO_COMPILE]
    titles = [f"First {what}: {make().title}", "The same with the objective edited"]
    return waiting_rows(titles, partial(time_solves, make), [ours, *rivals], quick)


def fit_rows(quick: bool) -> list[list[str]]:
    titles = [
        "First fit: a peak",
        "The same with the data cropped",
        "The same with the model edited",
    ]
    rivals = [partial(optimistix_fit, solver) for solver in LINEAR_SOLVERS]
    return waiting_rows(titles, time_fits, [our_fit, *rivals], quick)


def time_first_guess(p0: Any) -> list[float]:
    """Time the first fit of a peak, and a warm one."""
    fit = MODELS["peak"]
    t, (y,) = fit.data(1, 64)
    call = partial(jd.curve_fit, fit.model(jnp), t, y, p0)
    jax.jit(jnp.sin)(1.0).block_until_ready()
    return [seconds_for(call), best_seconds({"warm": call}, ROUNDS)["warm"]]


def search_rows(quick: bool) -> list[list[str]]:
    rounds, guesses = range(1 if quick else _FRESH_ROUNDS), (None, MODELS["peak"].p0)
    seconds = np.min(
        [[in_fresh_process(time_first_guess, p0) for p0 in guesses] for _ in rounds], 0
    )
    titles = "What leaving out `p0` adds to a first fit", "The same for a warm fit"
    added = zip(titles, 1e3 * (seconds[0] - seconds[1]), strict=True)
    return [row for title, time in added for row in _lone_row(title, time, "ms")]


def operations_row(quick: bool) -> list[list[str]]:
    work = workloads.rosenbrock_from_zero(10)
    text = jax.jit(lambda x0: jd.minimize(work.fun, x0, compiler="xla").x).lower(work.x0).as_text()
    return _lone_row(
        f"A solve lowered for XLA: {work.title}", text.count("stablehlo."), "operations"
    )


def eager_call_row(wrap: Callable, quick: bool) -> list[list[str]]:
    def bowl(x: jax.Array) -> jax.Array:
        return jnp.sum((x - 1) ** 2)

    call = partial(jd.minimize, wrap(bowl), jnp.zeros(2), gtol=GTOL)
    if not call().success:
        raise RuntimeError("The tiny problem was not solved, so its time would mean nothing.")
    seconds = best_seconds({"calls": repeated(call, _CALLS_IN_A_ROW)}, 1 if quick else ROUNDS)
    title = f"Warm eager `minimize` of a {'jitted ' * (wrap is jax.jit)}quadratic, n=2"
    return _lone_row(title, 1e6 * seconds["calls"] / _CALLS_IN_A_ROW, "µs")


def import_row(quick: bool) -> list[list[str]]:
    seconds = min(
        float(subprocess.check_output([sys.executable, "-c", _TIME_THE_IMPORT]))
        for _ in range(1 if quick else _FRESH_ROUNDS)
    )
    return _lone_row("`import jaxdescent` after `import jax`", 1e3 * seconds, "ms")


def kernels_row(quick: bool) -> list[list[str]]:
    """A pass as it is written for a GPU. With none at hand, the CPU's compiler fuses it."""
    work = workloads.rosenbrock_from_zero(10)
    options, args = Options.read(work.fun).for_start(work.x0).traced(work.x0, ())
    machine, x = Machine.for_start(options, work.x0, args)
    one_pass = jax.jit(map_lanes(machine.advance, 1024), donate_argnums=0)
    states = jax.eval_shape(map_lanes(machine.init, 1024), jnp.zeros((x.size, 1024)))
    entry = one_pass.lower(states).compile().as_text().partition("ENTRY")[2]
    kernels = len(re.findall(r" (?:fusion|copy|dot|reduce|custom-call)\(", entry))
    return _lone_row(
        f"A pass of a sweep without the CPU's tuning: {work.title}", kernels, "kernels"
    )


def _lone_row(title: str, value: float, unit: str) -> list[list[str]]:
    return [[title, f"{figure(value)} {unit}", MISSING, MISSING]]


ROWS = {
    "first-fit": fit_rows,
    "first-guess": search_rows,
    "first-solve": partial(
        solve_rows, "solve", partial(workloads.rosenbrock_from_zero, 10), [peers.jit_single]
    ),
    "first-sweep": partial(
        solve_rows,
        "sweep",
        partial(workloads.sweep_of, "Rosenbrock n=10", problems.rosenbrock(10), 2_048),
        [peers.jit_vmap, peers.jit_map],
    ),
    "operations": operations_row,
    "eager-call": partial(eager_call_row, lambda fun: fun),
    "jitted-call": partial(eager_call_row, jax.jit),
    "kernels": kernels_row,
    "import": import_row,
}


def main() -> None:
    options = make_parser(__doc__, ROWS).parse_args()
    print_heading("Latency", options.quick, ["optax", "optimistix"])
    print(
        "Best of several rounds. A first call is timed in a new process, and includes compiling. "
        "jaxdescent has its default options, and the peer is whichever is the quickest.\n"
    )
    print_table(
        ["Work", "jaxdescent", "The quickest peer", "Speed against it"],
        [row for name in options.names for row in ROWS[name](options.quick)],
    )


if __name__ == "__main__":
    main()
