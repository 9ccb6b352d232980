"""Optimal control with default options, against Ipopt through CasADi."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import jax
import numpy as np

import jaxdescent as jd
from benchmarks.command import run_rows
from benchmarks.tables import figure, print_table, times
from benchmarks.timing import ROUNDS, best_seconds, seconds_for
from benchmarks.trajectory_problems import SYSTEMS, System, Trajectory

_KNOTS, _MANY_KNOTS = (50, 200, 1000), 10_000
_BATCH, _SPREAD = 64, 0.1
"""So many first states are drawn with this standard deviation."""

Planner = Callable[[np.ndarray], np.ndarray]
"""From rows of first states to the least costs, with NaN for a failure."""


def with_jaxdescent(system: System, knots: int) -> Planner:
    path = Trajectory(system, knots)
    cost, options = jax.jit(path.cost), {"bounds": path.bounds}
    options["constraints"] = jd.Constraint(jax.jit(path.defects), 0, 0)

    def plan(firsts: np.ndarray) -> np.ndarray:
        if len(firsts) == 1:
            result = jd.minimize(cost, path.x0, (firsts[0],), **options)
        else:
            starts = np.tile(path.x0, (len(firsts), 1))
            result = jd.multistart(cost, starts, (firsts,), args_axes=0, **options).results
        return np.where(result.success, result.fun, np.nan).reshape(-1)

    return plan


def with_ipopt(system: System, knots: int) -> Planner:
    """CasADi compiles the problem into scalar operations, and gives Ipopt exact sparse Hessians."""
    path = Trajectory(system, knots, casadi)
    x, first = casadi.SX.sym("x", path.x0.size), casadi.SX.sym("first", len(system.goal))
    problem = {
        "x": x,
        "p": first,
        "f": path.cost(x, first),
        "g": casadi.vcat(path.defects(x, first)),
    }
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, quiet)

    def plan_one(state: np.ndarray) -> float:
        found = solver(x0=path.x0, p=state, lbx=path.bounds[0], ubx=path.bounds[1], lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return lambda firsts: np.array(list(map(plan_one, firsts)))


def _compare(name: str, knots: int, count: int, quick: bool) -> list[Any]:
    system = SYSTEMS[name]
    firsts = np.random.default_rng(0).normal(0, _SPREAD * (count > 1), (count, len(system.goal)))
    calls = {make: partial(make(system, knots), firsts) for make in (with_jaxdescent, with_ipopt)}
    wait = seconds_for(calls[with_jaxdescent])
    ours, theirs = (call() for call in calls.values())
    warm, peer = best_seconds(calls, 1 if quick else ROUNDS).values()
    solved = f"{np.isfinite(ours).sum()}, {np.isfinite(theirs).sum()}"
    costs = f"{np.nanmean(ours):.7g}, {np.nanmean(theirs):.7g}"
    return [name, knots, solved, costs, figure(wait), figure(1e3 * warm), times(peer / warm)]


def _table(title: str, sizes: tuple[int, ...], count: int, quick: bool) -> None:
    cases = [(name, knots) for name in SYSTEMS for knots in sizes]
    rows = [_compare(*case, count, quick) for case in ([(cases[0][0], 30)] if quick else cases)]
    header = ["System", "Knots", "Solved: ours, Ipopt", "Mean costs", "First call, s", "Warm, ms"]
    print_table([*header, "Against Ipopt"], rows, title)


def _growth(quick: bool) -> None:
    """Ipopt is left out, since it takes many minutes on the longest."""
    rows = []
    for name, system in SYSTEMS.items():
        for knots in (30,) if quick else (_KNOTS[-1], _MANY_KNOTS):
            plan = partial(with_jaxdescent(system, knots), np.zeros((1, len(system.goal))))
            wait = seconds_for(plan)
            (warm,) = best_seconds({name: plan}, 1 if quick else ROUNDS).values()
            rows.append([name, knots, f"{plan()[0]:.7g}", figure(wait), figure(1e3 * warm)])
    print_table(["System", "Knots", "Cost", "First call, s", "Warm, ms"], rows, "Ten times as long")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = {
        "single": partial(_table, "One trajectory", _KNOTS, 1),
        "batch": partial(_table, f"{_BATCH} trajectories in one call", _KNOTS[:1], _BATCH),
        "long": _growth,
    }
    run_rows(__doc__, "Trajectories", rows, ["casadi"])
