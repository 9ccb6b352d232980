"""`jaxdescent sweep`, the default command, and `jaxdescent hop` list the minima of many starts."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdescent import Interrupted, Minima, Status, Sweep, basinhopping, multistart, sample_starts
from jaxdescent.cli.methods import make_method
from jaxdescent.cli.report import Panel, Report, result_record, until_interrupted
from jaxdescent.cli.task import Task, to_vector
from jaxdescent.common.printing import abridge
from jaxdescent.problems import lennard_jones
from jaxdescent.result import status_counts

_MINIMA_IN_JSON = 100


def sweep(task: Task, arguments: argparse.Namespace) -> Report:
    key = jax.random.key(arguments.seed)
    lower, upper = _box(task, arguments.box)
    starts = sample_starts(key, arguments.starts, lower, upper, arguments.sampler)
    options = {"method": make_method(arguments.method, arguments.line_search), **task.options}

    run: Callable[..., Sweep] = partial(multistart, task.problem.fun, starts, **options)
    no_work = {"maxiter": 0}
    if arguments.command == "hop":
        walk = {name: getattr(arguments, name) for name in ("niter", "stepsize", "target")}
        walk |= {"key": jax.random.fold_in(key, 1), "T": arguments.temperature}
        run = partial(basinhopping, task.problem.fun, starts, **options, **walk)
        no_work["niter"] = 0

    began = time.perf_counter()
    _compile(run, no_work)
    compiled = time.perf_counter()
    outcome, is_interrupted = until_interrupted(run, checkpoint=arguments.checkpoint)
    jax.block_until_ready(outcome)
    seconds = {"compile": compiled - began, "run": time.perf_counter() - compiled}

    # A cluster can turn and its atoms can swap, so no two starts end at the same x.
    is_cluster = task.problem.fun is lennard_jones().fun
    by = arguments.by or ("value" if is_cluster else "position")
    minima = outcome.minima(by)
    panels: list[Panel] = [lambda plot, ax: plot.final_values(outcome, ax)]
    if task.size == 2:
        panels.append(lambda plot, ax: plot.basins(outcome, starts, ax, minima=minima))
    return Report(
        text=_text(task, outcome, minima, by, seconds, "energy" if is_cluster else "value"),
        record={
            "problem": task.name,
            "interrupted": is_interrupted,
            **_record(outcome, minima),
            **{f"{stage}_seconds": spent for stage, spent in seconds.items()},
        },
        panels=panels,
        failure=None if len(minima) else f"no start converged. {outcome.best.message}",
        is_interrupted=is_interrupted,
    )


def _box(task: Task, given: list[list[float]] | None) -> list[np.ndarray]:
    if given:
        return [to_vector("--box", side, task.size) for side in given]
    box = [task.problem.lower, task.problem.upper]
    if bounds := task.options.get("bounds"):
        width = box[1] - box[0]
        lower, upper = (np.where(np.isinf(b), s, b) for b, s in zip(bounds, box, strict=True))
        # A bound beyond the problem's box carries the open side along with it.
        box = [
            np.where((lower >= upper) & np.isinf(bounds[0]), upper - np.nan_to_num(width), lower),
            np.where((lower >= upper) & np.isinf(bounds[1]), lower + np.nan_to_num(width), upper),
        ]
    if np.isinf(box).any():
        raise ValueError(f"{task.name} needs --box LOWER UPPER, to say where to draw the starts.")
    return box


def _compile(run: Callable[..., Sweep], no_work: dict[str, int]) -> None:
    """Sweep with no iterations. Budgets are data, so the real sweep reuses this program."""
    try:
        run(**no_work, progress=False)
    except Interrupted:
        raise KeyboardInterrupt from None


def _text(
    task: Task, outcome: Sweep, minima: Minima, by: str, seconds: dict[str, float], noun: str
) -> str:
    best, known, total = outcome.best, task.problem.best_value, len(minima.labels)
    note = "" if known is None else f"  (lowest known: {known:.9g})"
    rows = {
        f"best {noun}": abridge(best.fun) + (note if best.success else "  (not converged)"),
        "converged": f"{minima.count.sum():,} of {total:,} starts",
        **{f"{stage} time": f"{spent:.2f} s" for stage, spent in seconds.items()},
    }
    lines = [task.title, *(f"  {label:<14}{text}" for label, text in rows.items())]
    if minima.count.sum() < total:
        lines += ["", "By status:", *status_counts(outcome.results)]
    if len(minima):
        lines += ["", f"By {by}: {minima!r}"]
    return "\n".join(lines)


def _record(outcome: Sweep, minima: Minima) -> dict[str, Any]:
    codes, counts = np.unique(np.asarray(outcome.results.status), return_counts=True)
    return {
        "starts": len(minima.labels),
        "converged": minima.count.sum(),
        "statuses": {Status(code).name: count for code, count in zip(codes, counts, strict=True)},
        "best": result_record(outcome.best),
        "distinct_minima": len(minima),
        "minima": [
            {"fun": minima.fun[row], "count": minima.count[row], "x": minima.x[row]}
            for row in range(min(len(minima), _MINIMA_IN_JSON))
        ],
    }
