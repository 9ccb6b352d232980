"""The machine as stages of a native pipeline. Each is a function of one start."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import where
from jaxdescent.compiler.skeleton import is_array
from jaxdescent.machine.review import review
from jaxdescent.machine.state import State
from jaxdescent.native.scheduler import ENTER, LEAVE
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.job import Job, part_inputs
from jaxdescent.run.results import row_of_sweep
from jaxdescent.status import Status

ADVANCE, REVIEW, RESTART = range(ENTER + 1, LEAVE)
UNDER_WAY, ENDED = 1, 2
"""The last output of a start. Its table begins as 0."""

Onward = tuple[Array, list[Array], State]
"""The stage that a start wants next, its row, and its state."""


def _enter(job: Job, args: Any, row: list[Array], state: None) -> Onward:
    check_capacity(job.machine(args, row)[0])
    return _onward(job, row, job.begin(args, row))


def _advance(job: Job, args: Any, row: list[Array], state: State) -> Onward:
    # Only a run that steps comes here. As a constant, that spares the pass its guards.
    state = state._replace(status=jnp.int32(Status.RUNNING))
    return _onward(job, row, job.next_solve(args, row)[0].advance(state))


def _review(job: Job, args: Any, row: list[Array], state: State) -> Onward:
    return _onward(job, row, review(job.next_solve(args, row)[0], state))


def _restart(job: Job, args: Any, row: list[Array], state: State) -> Onward:
    machine, x = job.machine(args, row)
    carry, state = job.outer.restart(machine, x, job.carry_in(row), state, jnp.array(True))
    return _onward(job, job.with_carry(row, carry), state)


def _onward(job: Job, row: list[Array], state: State) -> Onward:
    ended = jnp.int32(RESTART if has_restarts(job) else LEAVE)
    wish = where(state.is_stepping, ADVANCE, where(state.is_in_review, REVIEW, ended))
    return where(job.outer.goes_on(job.carry_in(row)), wish, LEAVE), row, state


def has_restarts(job: Job) -> bool:
    return job.carry.num_leaves > 0


TRANSITIONS: dict[int, Callable[..., Onward]] = {
    ENTER: _enter,
    ADVANCE: _advance,
    REVIEW: _review,
    RESTART: _restart,
}


def leave(job: Job, args: Any, row: list[Array], state: State, is_halted: Array) -> Any:
    """What the host keeps of a start, with marks for its arrays; and those arrays."""
    progress = where(state.is_running, UNDER_WAY, jnp.uint8(ENDED))
    state = state._replace(status=where(is_halted, int(Status.CALLBACK), state.status))
    record = job.record(row, state)
    marked, arrays = marked_row(
        job.outer.to_table(record, lambda: row_of_sweep(job, args, row, record))
    )
    return marked, [*arrays, progress]


def marked_row(tree: Any) -> tuple[Any, Sequence[Array]]:
    """`part_inputs`, of one row."""
    table = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None] if is_array(leaf) else leaf, tree)
    marked, _, arrays = part_inputs(table, (), None)
    return marked, [array[0] for array in arrays]
