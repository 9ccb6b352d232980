"""`jaxdescent solve` minimises from one start."""

import argparse

from jaxdescent import minimize
from jaxdescent.cli.figure import run_panels
from jaxdescent.cli.methods import make_method
from jaxdescent.cli.report import Report, result_record, status_name, until_interrupted
from jaxdescent.cli.task import Task


def solve(task: Task, arguments: argparse.Namespace) -> Report:
    result, is_interrupted = until_interrupted(
        minimize,
        task.problem.fun,
        task.problem.x0,
        method=make_method(arguments.method, arguments.line_search),
        history=task.history(bool(arguments.plot)),
        **task.options,
    )
    return Report(
        text=f"{task.title}\n{result!r}",
        record={"problem": task.name, "interrupted": is_interrupted, **result_record(result)},
        panels=run_panels(task, result),
        failure=None if result.success else f"did not converge: {status_name(result)}",
        is_interrupted=is_interrupted,
    )
