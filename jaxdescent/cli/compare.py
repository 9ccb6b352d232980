"""`jaxdescent compare` runs several methods from one start, and tabulates them."""

import argparse
import math

from jaxdescent import Result, minimize
from jaxdescent.cli.figure import run_panels
from jaxdescent.cli.methods import make_method
from jaxdescent.cli.report import Report, result_record, status_name, until_interrupted
from jaxdescent.cli.task import Task

_USUAL_METHODS = ("steepest", "cg", "bfgs", "lbfgs")
_VALLEY_METHODS = (
    "steepest-l1",
    "steepest-l2",
    "steepest-linf",
    "fletcher-reeves",
    "polak-ribiere",
)


def compare(task: Task, arguments: argparse.Namespace) -> Report:
    line_search, options = arguments.line_search, task.options
    is_textbook = task.name.lower() == "valley"
    if is_textbook:
        line_search, options = line_search or "exact", {"gtol": 1e-4, "gtol_norm": 2, **options}
    names = arguments.methods or (_VALLEY_METHODS if is_textbook else _USUAL_METHODS)

    runs: dict[str, Result] = {}
    is_interrupted = False
    for name in dict.fromkeys(names):
        try:
            runs[name], is_interrupted = until_interrupted(
                minimize,
                task.problem.fun,
                task.problem.x0,
                method=make_method(name, line_search),
                history=task.history(bool(arguments.plot)),
                **options,
            )
        except KeyboardInterrupt:  # While compiling: the earlier methods still count.
            is_interrupted = True
        if is_interrupted:
            break

    title = task.title + (f", {line_search} line search" if line_search else "")
    if "gtol" in options:
        title += f", gtol {options['gtol']:g} in the {options.get('gtol_norm', math.inf):g}-norm"
    failed = [name for name, result in runs.items() if not result.success]
    records = [{"method": name, **result_record(result)} for name, result in runs.items()]
    return Report(
        text="\n".join([title, *_table(runs)]),
        record={"problem": task.name, "interrupted": is_interrupted, "runs": records},
        panels=run_panels(task, runs),
        failure=f"did not converge: {', '.join(failed)}" if failed else None,
        is_interrupted=is_interrupted,
    )


def _table(runs: dict[str, Result]) -> list[str]:
    rows = [("method", "iterations", "evaluations", "final value", "status")] + [
        (name, f"{int(run.nit):,}", f"{int(run.nfev):,}", f"{float(run.fun):.9g}", status_name(run))
        for name, run in runs.items()
    ]
    return ["{:<17}{:>11}{:>13}{:>17}  {}".format(*row) for row in rows]
