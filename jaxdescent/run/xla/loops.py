"""XLA runs a batch of solves as a `lax.while_loop`, which defines what native kernels compute."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.run.job import Job
from jaxdescent.run.task import Run
from jaxdescent.run.xla.driver import Transitions, drive, run_alone
from jaxdescent.run.xla.lanes import Lanes
from jaxdescent.run.xla.queueing import Queues
from jaxdescent.run.xla.sizing import choose_lanes, rough_size
from jaxdescent.status import Status
from jaxdescent.tracing.sharding import is_split, may_be_spread, varying_axes

Report = Callable[[Array], None] | None
"""A report is told how many solves have just ended."""


def solve_in_loop(
    job: Job,
    args: Any,
    rows: list[Array],
    lanes: int | None = None,
    count: Any = None,
    report: Report = None,
) -> Any:
    """Give the record of each start. Only the first `count` need be solved."""
    size = rows[0].shape[0]
    if size == 1 and count is None and report is None:
        record = run_alone(job.task(args, [table[0] for table in rows]))
        return jax.tree.map(lambda array: array[None], record)
    if job.kind.may_pause or not isinstance(size, int) or size == 0:
        return jax.vmap(lambda row: run_alone(job.task(args, row)))(rows)
    if job.outer.has_carry and not job.carry.num_leaves:
        job, rows = job.carrying(rows, job.first_carries(args, rows))
    if _must_stay_in_place(job, rows):
        return _side_by_side(job, args, rows, report)
    lanes = lanes or choose_lanes(job, args, rows, job.outer.sized_for(size, rough_size(size)))
    machine = Lanes(job, args, lanes)
    count = size if count is None else count
    outcomes = machine.run_block(machine.idle_pool(rows), rows, count, report=report).outcomes
    return jax.tree.map(lambda table: table[:size], outcomes)


def _must_stay_in_place(job: Job, rows: list[Array]) -> bool:
    """Say whether to avoid lanes, which would pick their starts from every device's rows."""
    if varying_axes(rows) or any(map(is_split, rows)):
        return True
    return job.lanes is None and any(map(may_be_spread, rows))


def _side_by_side(job: Job, args: Any, rows: list[Array], report: Report) -> Any:
    """Run every start where it lies. They share one loop, in which one that has ended stays so."""

    def each(move: Callable[..., Any], *operands: Any) -> Any:
        return jax.vmap(lambda row, *own: move(job.task(args, row), *own))(rows, *operands)

    def transition(name: str, carries: Any) -> Callable[[Any], Any]:
        def move(task: Any, carry: Any, state: Any) -> Any:
            return getattr(Transitions.of(task.inner(carry)), name)(state)

        return partial(each, move, carries)

    def solve_each(runs: Run) -> Run:
        is_due, (carries, state) = job.outer.goes_on(runs.carry), runs
        moves = transition("advance", carries), transition("review", carries)
        transitions = Transitions(
            *moves, Queues(state.point.x.shape[1]), not job.options.calls_back
        )
        state = state._replace(status=jnp.where(is_due, state.status, int(Status.CONVERGED)))
        runs = Run(carries, drive(transitions, state))
        if report is not None:
            report(jnp.sum(is_due & ~runs.state.is_running, dtype="int32"))
        if not job.outer.has_carry:
            return runs
        return each(lambda task, *own: task.restart_in_lane(*own), runs, is_due)

    runs = each(lambda task: task.begin())
    if job.outer.has_carry:
        runs = lax.while_loop(lambda runs: jnp.any(job.outer.goes_on(runs.carry)), solve_each, runs)
    else:
        runs = solve_each(runs)
    return each(lambda task, run: task.record(run), runs)
