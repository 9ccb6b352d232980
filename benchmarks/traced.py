"""Solves inside the caller's own `jit`: scans of warm starts, a gradient, and the first calls."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array, lax

import jaxdescent as jd
from benchmarks import peers, workloads
from benchmarks.command import run_rows
from benchmarks.contest import fastest, hold_contest, speedup
from benchmarks.latency import waiting_rows
from benchmarks.sweeps import PEER_MAXITER
from benchmarks.tables import figure, mean_ratio, print_table, times
from benchmarks.timing import ROUNDS, best_seconds, seconds_for
from benchmarks.workloads import GTOL, Workload
from jaxdescent import problems

OURS = "jaxdescent"
LINKS = (2, 4, 8, 16)
_GRADIENT_TOLERANCE = 1e-4

Solve = Callable[[Callable[..., Array], Array, tuple[Array, ...]], Array]
"""It takes an objective, a start and `args`, and gives the minimiser."""


class Found(NamedTuple):
    x: Array


def ours(fun: Callable[..., Array], x0: Array, args: Any) -> Array:
    return jd.minimize(fun, x0, args).x


def by_peer(peer: peers.Peer, fun: Any, x0: Array, args: Any, **settings: Any) -> Array:
    return peer(fun, x0, args, None, PEER_MAXITER, **settings).x


def by_optimistix(linear_solver: Any, *problem: Any) -> Array:
    adjoint, tags = optimistix.ImplicitAdjoint(linear_solver), {lineax.positive_semidefinite_tag}
    return by_peer(peers.optimistix_bfgs, *problem, adjoint=adjoint, tags=frozenset(tags))


SOLVERS: dict[str, Solve] = {OURS: ours} | {
    name: partial(by_peer, peer) for name, peer in peers.FREE_PEERS.items()
}
DIFFERENTIABLE: dict[str, Solve] = {
    OURS: ours,
    "optimistix BFGS, Cholesky": partial(by_optimistix, lineax.Cholesky()),
    "optimistix BFGS, CG": partial(by_optimistix, lineax.CG(GTOL, 0)),
}


def arm(links: int, targets: int) -> Workload:
    """A planar arm of length 4 that follows a circle, and prefers a slight bend at each joint."""

    def misfit(angles: Array, target: Array) -> Array:
        turns = jnp.cumsum(angles)
        hand = 4 / links * jnp.stack([jnp.cos(turns).sum(), jnp.sin(turns).sum()])
        return jnp.sum((hand - target) ** 2) + 0.01 * jnp.sum((angles - 2 / links) ** 2)

    phases = np.linspace(0, 6, targets)
    path = jnp.asarray(np.c_[1 + 0.5 * np.cos(phases), 2 + 0.5 * np.sin(phases)])
    return Workload(
        f"An arm of {links} links", misfit, jnp.full((targets, links), 2 / links), (path,)
    )


def in_scan(solve: Solve, work: Workload) -> Callable[[], Found]:
    def track(x0: Array, args: Any) -> Found:
        return Found(lax.scan(lambda x, row: (solve(work.fun, x, row),) * 2, x0, args)[1])

    return partial(peers.tuned_jit(track), work.x0[0], work.args)


def in_batch(solve: Solve, work: Workload, is_mapped: bool = False) -> Callable[[], Found]:
    return partial(peers.tuned_jit(partial(_each, solve, work.fun, is_mapped)), work.x0, work.args)


def gradient(solve: Solve, work: Workload, is_mapped: bool = False) -> Callable[[], Any]:
    def total(x0: Array, args: Any) -> Array:
        return jnp.sum(_each(solve, work.fun, is_mapped, x0, args).x ** 2)

    return partial(peers.tuned_jit(jax.grad(total, 1)), work.x0, work.args)


def _each(solve: Solve, fun: Any, is_mapped: bool, x0: Array, args: Any) -> Found:
    if is_mapped:
        return Found(lax.map(lambda row: solve(fun, *row), (x0, args)))
    return Found(jax.vmap(partial(solve, fun))(x0, args))


def scans(quick: bool) -> None:
    rows, ratios = [], []
    for links in LINKS[:1] if quick else LINKS:
        work = arm(links, 10 if quick else 1_000)
        entrants = {name: in_scan(solve, work) for name, solve in SOLVERS.items()}
        standings = hold_contest(work, entrants, 1 if quick else ROUNDS)
        own = standings.pop(OURS)
        ratios.append(speedup(own, fastest(standings.values())))
        rows.append([work.title, figure(1e3 * own.seconds), times(ratios[-1])])
    rows.append(["Geometric mean", "", times(mean_ratio(ratios))])
    print_table(["Work", "Time (ms)", "Against the best peer"], rows, "Scans of 1,000 warm starts")


def gradients(quick: bool) -> None:
    work = arm(4, 16 if quick else 4_096)
    calls = {OURS: gradient(ours, work)} | {
        f"{name}, {way}": gradient(solve, work, way == "`lax.map`")
        for name, solve in DIFFERENTIABLE.items()
        for way in ("`vmap`", "`lax.map`")
        if name != OURS
    }
    (exact,), found = calls[OURS](), {name: call()[0] for name, call in calls.items()}
    errors = {name: np.median(abs(each / exact - 1)) for name, each in found.items()}
    if max(errors.values()) > _GRADIENT_TOLERANCE:
        raise RuntimeError(f"The gradients differ, so their times would mean nothing: {errors}")
    seconds = best_seconds(calls, 1 if quick else ROUNDS)
    best = min(time for name, time in seconds.items() if name != OURS)
    rows = [[name, figure(1e3 * time), times(best / time)] for name, time in seconds.items()]
    title = f"The gradient through {len(work.x0):,} solves of 4 variables"
    print_table(["Entrant", "Time (ms)", "Against the best peer"], rows, title)


def time_first_calls(make: Callable[[], Workload], prepare: Any, name: str) -> list[float]:
    """Time an entrant's first call, and the next with an objective that has been edited."""
    solve = (SOLVERS | DIFFERENTIABLE)[name]
    work = make()
    edited = work._replace(
        fun=lambda x, *args: work.fun(x, *args) + 1e-3 * jnp.sum(jnp.log1p(x**2))
    )
    jax.jit(jnp.sin)(1.0).block_until_ready()  # Starting XLA is no entrant's cost.
    return [seconds_for(prepare(solve, each)) for each in (work, edited)]


def first_calls(quick: bool) -> None:
    sweep = partial(workloads.sweep_of, "Rosenbrock n=10", problems.rosenbrock(10), 2_048)
    quickest = [OURS, peers.BACKTRACKING, "optimistix BFGS"]
    rows = []
    for title, make, prepare, names in (
        ("`vmap` over 2,048 solves", sweep, in_batch, quickest),
        ("A `scan` of warm starts", partial(arm, 4, 1_000), in_scan, quickest),
        ("A gradient through 4,096 solves", partial(arm, 4, 4_096), gradient, [*DIFFERENTIABLE]),
    ):
        titles = [title, "The same with the objective edited"]
        rows += waiting_rows(titles, partial(time_first_calls, make, prepare), names, quick)
    print_table(["Work", OURS, "The quickest peer", "Speed against it"], rows, "First calls")


ROWS = {"scans": scans, "gradient": gradients, "first-calls": first_calls}

if __name__ == "__main__":
    run_rows(__doc__, "Under jit", ROWS, ["optax", "optimistix"])
