"""The number of lanes is fixed, and each is refilled with the next start when its run ends.

Plain `vmap` runs every start for as long as the slowest, on arrays that outgrow the
cache. Here the machine advances a few passes on all lanes, then the lanes that have
finished write out their outcomes and take new starts. The scatters and gathers stay
out of the inner loop, so that XLA can compile it into one kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.machine.state import State
from jaxdescent.run.job import Job
from jaxdescent.run.task import Run
from jaxdescent.run.xla.batching import map_lanes
from jaxdescent.run.xla.driver import PASSES_PER_TURN, Transitions, take_turn
from jaxdescent.run.xla.queueing import Queues, Waits
from jaxdescent.run.xla.tuning import tuned
from jaxdescent.status import Status
from jaxdescent.tracing.backend import platform
from jaxdescent.tracing.branches import Style, styled

_RETURN_IN_PASSES = 100
"""Leaving one program for another costs about this many passes."""


class Pool(NamedTuple):
    """A pool holds the runs in progress and their inputs, each with the lanes as its last axis."""

    state: State
    inputs: list[Array]
    waits: Waits

    @property
    def lanes(self) -> int:
        return self.state.status.shape[-1]


class Progress(NamedTuple):
    pool: Pool
    outcomes: Any
    """Each start in the block has a row, and then so does each run that the pool came with."""
    slots: Array
    """Each lane writes to this row of `outcomes`."""
    taken: Array
    passes: Array
    ended: Array
    """This many solves have ended."""
    drained: Array
    """This many passes came after the last start was taken."""


class Lanes:
    """A job's machine runs on `count` lanes at once."""

    def __init__(
        self, job: Job, args: tuple[Any, ...], count: int, only: str | None = None
    ) -> None:
        """Set up the lanes. With `only` one transition, `run_block` returns for the other."""
        self._only = only
        self._job, self._args, self._count = job, args, count
        # Jitted so that each is traced once.
        self._init = jax.jit(map_lanes(lambda row: job.task(args, row).begin().state, count))
        self._outcome = jax.jit(
            map_lanes(lambda row, state: job.outer.record(job.carry_in(row), state), count)
        )

    def idle_pool(self, block: list[Array]) -> Pool:
        inputs = [jnp.zeros((*rows.shape[1:], self._count), rows.dtype) for rows in block]
        shapes = self._init.eval_shape(inputs)
        state = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return Pool(state, inputs, Waits.none(state))

    def run_block(
        self,
        pool: Pool,
        block: list[Array],
        count: Any,
        drain: Any = None,
        budget: Any = None,
        report: Callable[[Array], None] | None = None,
    ) -> Progress:
        """Run the first `count` starts of `block`, for about `budget` passes at most.

        Once they have all been taken, it goes on for about `drain` passes at most. None is no
        limit. `report` is told how many runs end in each round.
        """
        rows = len(block[0]) + self._count
        outcomes = jax.tree.map(
            lambda a: jnp.zeros((rows, *a.shape[:-1]), a.dtype),
            self._outcome.eval_shape(pool.inputs, pool.state),
        )

        def goes_on(progress: Progress) -> Array:
            pool = progress.pool
            drains = drain is None or progress.drained < drain
            has_work = (progress.taken < count) | (drains & jnp.any(pool.state.is_running))
            if self._only is not None:
                is_due = self.is_review_due(pool)
                has_work = is_due if self._only == "review" else has_work & ~is_due
            return has_work if budget is None else has_work & (progress.passes < budget)

        def go_round(progress: Progress) -> Progress:
            pool, slots, taken = self._refill(progress, block, count)
            # A lone lane has no one to keep waiting, so it runs on.
            most = (
                PASSES_PER_TURN
                if self._count > 1
                else None
                if budget is None
                else budget - progress.passes
            )
            state, waits = take_turn(self._transitions(pool), pool.state, pool.waits, most)
            passes = jnp.max(state.nfev - pool.state.nfev)
            has_ended = self._if_due((slots < rows) & ~state.is_running, pool.inputs)
            pool, ended = Pool(state, pool.inputs, waits), jnp.sum(has_ended, dtype="int32")
            if self._job.outer.has_carry:
                pool = lax.cond(ended > 0, partial(self._restart, pool, has_ended), lambda: pool)
            if report is not None:
                report(ended)
            outcomes = jax.tree.map(
                lambda table, new: table.at[slots].set(jnp.moveaxis(new, -1, 0), mode="drop"),
                progress.outcomes,
                self._outcome(pool.inputs, pool.state),
            )
            drained = progress.drained + jnp.where(taken < count, 0, passes)
            counts = taken, progress.passes + passes, progress.ended + ended, drained
            return Progress(pool, outcomes, slots, *counts)

        slots = jnp.arange(len(block[0]), rows, dtype="int32")
        slots = jnp.where(pool.state.is_running, slots, rows)
        start = Progress(pool, outcomes, slots, *[jnp.int32(0)] * 4)
        return tuned(lambda: lax.while_loop(goes_on, go_round, start), (self._count,))

    def is_review_due(self, pool: Pool) -> Array:
        return jnp.any(self._transitions(pool).queues.due(pool.waits, pool.state)[0])

    def _refill(
        self, progress: Progress, block: list[Array], count: Any
    ) -> tuple[Pool, Array, Array]:
        is_idle = ~progress.pool.state.is_running
        if self._job.outer.wave(self._count) > 1:
            is_idle &= jnp.all(is_idle)
        index = progress.taken + jnp.cumsum(is_idle, dtype="int32") - 1
        # A lane with nothing left to take holds the last start, so that it stays harmless.
        source = jnp.clip(index, 0, jnp.maximum(count - 1, 0))
        inputs = [
            jnp.moveaxis(rows.at[source].get(mode="promise_in_bounds"), 0, -1) for rows in block
        ]
        fresh = self._init(inputs)
        has_work = self._if_due(index < count, inputs)
        fresh = fresh._replace(status=jnp.where(has_work, fresh.status, int(Status.CONVERGED)))
        state, inputs = jax.tree.map(
            lambda new, old: lax.select(lax.broadcast(is_idle, new.shape[:-1]), new, old),
            (fresh, inputs),
            progress.pool[:2],
        )
        nowhere = len(block[0]) + self._count
        slots = jnp.where(is_idle, jnp.where(index < count, index, nowhere), progress.slots)
        return Pool(state, inputs, progress.pool.waits), slots, jnp.minimum(index[-1] + 1, count)

    def _transitions(self, pool: Pool) -> Transitions:
        def each(name: str) -> Callable[[State], State] | None:
            def one(row: list[Array], state: State) -> State:
                machine = self._job.task(self._args, row).inner(self._job.carry_in(row))
                is_straight = name == "advance" and self._count > 1 and platform() != "cpu"
                with styled(Style.STRAIGHT if is_straight else Style.USUAL):
                    return getattr(Transitions.of(machine), name)(state)

            return (
                partial(map_lanes(one, self._count), pool.inputs)
                if self._only in (name, None)
                else None
            )

        return Transitions(
            each("advance"),
            each("review"),
            Queues(len(pool.state.point.x), _RETURN_IN_PASSES * (self._only is not None)),
            not self._job.options.calls_back,
        )

    def _if_due(self, mask: Array, inputs: list[Array]) -> Array:
        return mask & self._job.outer.goes_on(self._job.carry_in(inputs))

    def _restart(self, pool: Pool, has_ended: Array) -> Pool:
        """Begin the next solve of each start that has one, in the same lane."""
        job = self._job

        def one(row: list[Array], state: State, has_ended: Array) -> tuple[State, list[Array]]:
            run = Run(job.carry_in(row), state)
            carry, state = job.task(self._args, row).restart_in_lane(run, has_ended)
            return state, job.with_carry(row, carry)

        state, inputs = map_lanes(one, self._count)(pool.inputs, pool.state, has_ended)
        return Pool(state, inputs, pool.waits)
