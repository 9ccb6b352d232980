"""Many starts: `multistart` beside the peers under `vmap` and `lax.map`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdescent as jd
from benchmarks import peers, workloads
from benchmarks.command import make_parser
from benchmarks.contest import COUNTING_SHARE, Standing, fastest, hold_contest, speedup
from benchmarks.peers import BACKTRACKING, ZOOM
from benchmarks.tables import figure, mean_ratio, print_heading, print_table, times
from benchmarks.timing import ROUNDS
from benchmarks.workloads import GTOL, Workload, sweep_of
from jaxdescent import problems

SWEEPS: dict[str, tuple[Callable[[int], Workload], int]] = {
    "rosenbrock-2": (partial(sweep_of, "Rosenbrock n=2", problems.rosenbrock(2)), 16_384),
    "rosenbrock-10": (partial(sweep_of, "Rosenbrock n=10", problems.rosenbrock(10)), 2_048),
    "lennard-jones": (partial(sweep_of, "13-atom Lennard-Jones", problems.lennard_jones()), 256),
    "curve-fits": (workloads.curve_fits, 10_000),
    "damped-cosine": (workloads.damped_cosines, 2_048),
    "polynomial": (workloads.polynomial, 4_096),
    "ode": (workloads.ode_fits, 128),
    "bounded": (workloads.bounded_rosenbrock, 1_024),
}
"""Each sweep's maker and its number of starts."""

ALL_CORES = "`multistart`"
DEFAULT_ON_ONE = "`multistart`, `gtol=None`, `workers=1`"
PLAIN_VMAP = "`jit(vmap(minimize))`, `gtol=None`"
DEFAULT_TEST = "`multistart`, `gtol=None`"

PEER_MAXITER = 1_000
_KEPT_UNDER_VMAP = 0.995
"""Under `vmap` every start waits for the slowest, so a peer may give up on its stragglers."""
_QUICK_STARTS = 32


class Outcome(NamedTuple):
    title: str
    is_in_mean: bool
    ours: dict[str, Standing]
    best_peer: Standing | None


def our_entrants(work: Workload) -> dict[str, Callable[[], jd.Result]]:
    options = {"gtol": GTOL, "bounds": work.bounds}
    # Jitted, as the peers' is, so that a warm call does not trace it again.
    fun = jax.jit(work.fun)
    args_axes = 0 if work.args else None

    def sweep(workers: int | None, **changes: Any) -> jd.Result:
        return jd.multistart(
            fun, work.x0, work.args, args_axes=args_axes, workers=workers, **options | changes
        ).results

    plain = peers.tuned_jit(jax.vmap(partial(jd.minimize, work.fun, bounds=work.bounds)))
    return {
        ALL_CORES: partial(sweep, None),
        DEFAULT_ON_ONE: partial(sweep, 1, gtol=None),
        DEFAULT_TEST: partial(sweep, None, gtol=None),
        PLAIN_VMAP: partial(plain, work.x0, work.args),
    }


def peer_entrants(work: Workload) -> tuple[dict[str, Any], dict[str, Any]]:
    """The peers under `vmap`, and under `lax.map`, tuned to this sweep by a trial run."""
    rivals = peers.BOUNDED_PEERS if work.bounds else peers.FREE_PEERS
    in_turn = {n: partial(peers.jit_map(p, work), work.x0, work.args) for n, p in rivals.items()}
    trials = {name: jax.device_get(solve(PEER_MAXITER)) for name, solve in in_turn.items()}
    # Where optax's backtracking flounders it loses to zoom, and takes minutes under `vmap`.
    if not work.bounds and trials[BACKTRACKING].nfev.sum() > 2 * trials[ZOOM].nfev.sum():
        del trials[BACKTRACKING]

    under_vmap, under_map = {}, {}
    for name, trial in trials.items():
        together = partial(peers.jit_vmap(rivals[name], work), work.x0, work.args)
        under_vmap[f"{name}, `vmap`"] = partial(together, least_budget(trial, _KEPT_UNDER_VMAP))
        under_map[f"{name}, `lax.map`"] = partial(in_turn[name], least_budget(trial, 1))
    return under_vmap, under_map


def least_budget(trial: peers.Answer, share: float) -> int:
    """The `maxiter` that keeps `share` of the solved starts, and enough for the peer to count."""
    needed = np.sort(trial.nit[trial.success])
    kept = math.ceil(max(share * len(needed), COUNTING_SHARE * len(trial.nit)))
    return int(needed[:kept].max(initial=1))


def run_sweep(work: Workload, rounds: int) -> Outcome:
    ours, (under_vmap, under_map) = our_entrants(work), peer_entrants(work)
    standings = hold_contest(work, ours | under_vmap | under_map, rounds)
    best_peer = fastest(standings[name] for name in under_vmap | under_map)
    print_table(
        ["Entrant", "Time (ms)", "Solved", "Speed against the best peer"],
        [
            [
                name,
                figure(1e3 * standing.seconds),
                f"{standing.solved:,}",
                times(speedup(standing, best_peer)) if standing.counts else "solves too few",
            ]
            for name, standing in standings.items()
        ],
        work.title,
    )
    return Outcome(
        work.title,
        work.bounds is None and not work.is_costly,
        {name: standings[name] for name in ours},
        best_peer,
    )


def print_summary(outcomes: list[Outcome]) -> None:
    def ratios(outcome: Outcome) -> list[float | None]:
        names = DEFAULT_TEST, PLAIN_VMAP, DEFAULT_ON_ONE, ALL_CORES
        return [speedup(outcome.ours[name], outcome.best_peer) for name in names]

    rows = [
        [o.title, figure(1e3 * o.ours[DEFAULT_TEST].seconds), *map(times, ratios(o))]
        for o in outcomes
    ]
    if counted := [ratios(outcome) for outcome in outcomes if outcome.is_in_mean]:
        means = map(mean_ratio, zip(*counted, strict=True))
        rows.append(["Geometric mean, without bounds or the ODE", "", *map(times, means)])
    header = ["Sweep", "Time (ms)", "Eager", "Under `jit`", "Eager, one core", "Eager, `gtol`"]
    print_table(header, rows, "Speed against the best peer")


def main() -> None:
    options = make_parser(__doc__, SWEEPS).parse_args()
    print_heading("Sweeps", options.quick, ["optax", "optimistix", "jaxopt"])
    print(
        f"Best warm time of interleaved rounds. A start is solved if its recomputed, projected "
        f"gradient has ‖g‖∞ ≤ {GTOL:g}. A peer counts if it solves {COUNTING_SHARE:.0%} of the "
        f"starts. Each "
        f"peer has the least `maxiter` that keeps the starts that it can solve: all of them under "
        f"`lax.map`, and {_KEPT_UNDER_VMAP:.1%} under `vmap`.\n"
    )
    outcomes = []
    for name in options.names:
        make, starts = SWEEPS[name]
        work = make(_QUICK_STARTS if options.quick else starts)
        outcomes.append(run_sweep(work, 1 if options.quick else ROUNDS))
    print_summary(outcomes)


if __name__ == "__main__":
    main()
