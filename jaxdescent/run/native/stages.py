"""The native scheduler runs the machine in stages. Each is a function of one start's task."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.convergence.review import review
from jaxdescent.linear.vectors import where
from jaxdescent.native.scheduler import ENTER, LEAVE
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.job import part_inputs
from jaxdescent.run.results import row_of_sweep
from jaxdescent.run.task import Run, Task
from jaxdescent.status import Status
from jaxdescent.tracing.branches import Style, styled
from jaxdescent.tracing.skeleton import is_array

ADVANCE, REVIEW, RESTART = range(ENTER + 1, LEAVE)
UNDER_WAY, ENDED = 1, 2
"""A start's last output is 0 until it is stored, and then one of these."""

Keep = Callable[[Task, Run, Array], Any]
"""It gives what the last stage stores of a run, and is told whether a callback stopped that run."""


def _enter(task: Task, _: None) -> Run:
    check_capacity(task.machine)
    return task.begin()


def _advance(task: Task, run: Run) -> Run:
    # Only a run that steps comes here. As a constant, that spares the pass its guards.
    state = run.state._replace(status=jnp.int32(Status.RUNNING))
    return Run(run.carry, task.inner(run.carry).advance(state))


def _review(task: Task, run: Run) -> Run:
    with styled(Style.BRANCHING):
        return Run(run.carry, review(task.inner(run.carry), run.state))


TRANSITIONS: dict[int, Callable[[Task, Any], Run]] = {
    ENTER: _enter,
    ADVANCE: _advance,
    REVIEW: _review,
    RESTART: Task.restart,
}


def next_stage(task: Task, run: Run) -> Array:
    state, ended = run.state, jnp.int32(RESTART if task.outer.has_carry else LEAVE)
    stage = where(state.is_stepping, ADVANCE, where(state.is_in_review, REVIEW, ended))
    goes_on = task.outer.goes_on(run.carry) & (task.proceeds(run) | ~state.is_running)
    return where(goes_on, stage, LEAVE)


def results(task: Task, run: Run, is_halted: Array) -> Any:
    return row_of_sweep(task.machine, task.outcome(run, is_halted))


def record(task: Task, run: Run, is_halted: Array) -> Any:
    return task.record(run)


def leave(keep: Keep, task: Task, run: Run, is_halted: Array) -> Any:
    """Give what is kept of a start, with marks for its arrays; and those arrays."""
    marked, arrays = marked_row(keep(task, run, is_halted))
    return marked, [*arrays, where(run.state.is_running, UNDER_WAY, jnp.uint8(ENDED))]


def marked_row(tree: Any) -> tuple[Any, Sequence[Array]]:
    """Give one start's `tree` with marks for its arrays, and those arrays."""
    table = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None] if is_array(leaf) else leaf, tree)
    marked, _, arrays = part_inputs(table, (), None)
    return marked, [array[0] for array in arrays]
