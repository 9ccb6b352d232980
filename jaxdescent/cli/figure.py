"""`--plot` saves a row of panels in one file."""

import importlib
from pathlib import Path
from typing import Any

from jaxdescent.cli.report import Panel
from jaxdescent.cli.task import Task

_PANEL_INCHES = 4.2


def check_can_save(file: str) -> None:
    """Check that the plot can be saved now, rather than fail after a long run."""
    importlib.import_module("jaxdescent.plot")
    from matplotlib.backend_bases import FigureCanvasBase

    path, formats = Path(file), FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot must end in one of .{', .'.join(formats)}; got {file!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot must be in a folder that exists; got {file!r}.")


def run_panels(task: Task, runs: Any) -> list[Panel]:
    """Give panels for the path if it lies in a plane, the value and the gradient norm."""
    problem = task.problem
    panels: list[Panel] = [
        lambda plot, ax: plot.paths(problem.fun, runs, ax),
        lambda plot, ax: plot.values(runs, ax, minimum=problem.best_value),
        lambda plot, ax: plot.gradient_norms(runs, ax),
    ]
    return panels if task.size == 2 else panels[1:]


def save(panels: list[Panel], file: str) -> None:
    from matplotlib.figure import Figure

    from jaxdescent import plot

    # Without pyplot, so no display is needed.
    width = _PANEL_INCHES * max(len(panels), 1.4)
    figure = Figure(figsize=(width, _PANEL_INCHES), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(plot, ax)
    # The panels share their curves, so one legend below them serves all, and hides none.
    legends = [legend for ax in figure.axes if (legend := ax.get_legend()) is not None]
    if len(legends) > 1:
        handles, labels = figure.axes[-1].get_legend_handles_labels()
        for legend in legends:
            legend.remove()
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 6))
    figure.savefig(file, dpi=110)
