"""One loop makes passes while a run steps, and a review when the run asks for one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.convergence.review import review
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import State
from jaxdescent.run.progress import Bar
from jaxdescent.run.task import Run, Task
from jaxdescent.run.xla.queueing import Queues, Waits
from jaxdescent.run.xla.tuning import in_strides, tuned
from jaxdescent.status import Status
from jaxdescent.tracing.sharding import fit_to_carry

Transition = Callable[[State], State]
PASSES_PER_TURN = 4
_LONGEST_KEEPING_MEMORY = 2**16
"""Above this many variables, the method's memory is freed during a review."""


class Transitions(NamedTuple):
    """A run, or a batch of runs side by side, moves on by either a pass or a review.

    With `gtol` few runs need a review, so an eager call compiles that apart, if it comes to it.
    Each of its programs then has None for one of the two.
    """

    advance: Transition | None
    review: Transition | None
    queues: Queues
    may_overrun: bool = False
    """If true, a few passes may follow the one after which the loop should end."""

    @classmethod
    def of(
        cls, machine: Machine, only: str | None = None, may_overrun: bool = False
    ) -> "Transitions":
        return cls(
            None if only == "review" else machine.advance,
            None if only == "advance" else partial(review, machine),
            Queues(machine.layout.size),
            may_overrun and not machine.options.calls_back,
        )


def _always(state: State) -> Any:
    return True


def take_turn(
    transitions: Transitions,
    state: State,
    waits: Waits,
    passes: Any,
    proceed: Callable[[State], Any] = _always,
) -> tuple[State, Waits]:
    """Make passes while any run steps, at most `passes` if given; then a review if due."""
    if (advance := transitions.advance) is not None:

        def one_pass(carry: tuple[State, Array]) -> tuple[State, Array]:
            return advance(carry[0]), carry[1] + 1

        state, count = lax.while_loop(
            lambda c: jnp.any(c[0].is_stepping & proceed(c[0])) & (passes is None or c[1] < passes),
            in_strides(one_pass) if transitions.may_overrun else one_pass,
            (state, jnp.zeros_like(waits.full)),
        )
        waits = transitions.queues.after_passes(waits, state, count)
    if (review := transitions.review) is None:
        return state, waits
    is_due, waits = transitions.queues.due(waits, state)

    def review_those_due() -> State:
        if state.status.size == 1:
            return review(state)
        after = review(state._replace(status=jnp.where(is_due, state.status, int(Status.RUNNING))))
        return after._replace(status=jnp.where(is_due, after.status, state.status))

    is_wanted = jnp.any(is_due) & jnp.any(proceed(state))
    return lax.cond(is_wanted, review_those_due, lambda: state), waits


def drive(
    transitions: Transitions, state: State, proceed: Callable[[State], Any] = _always
) -> State:
    """Go on until every run has ended or needs a missing transition, or `proceed` is false."""
    passes = None if state.status.size == 1 else PASSES_PER_TURN

    def loop() -> State:
        start = state, Waits.none(state)
        if transitions.advance is None or transitions.review is None:
            return take_turn(transitions, *start, None, proceed)[0]
        return lax.while_loop(
            lambda carry: jnp.any(carry[0].is_running & proceed(carry[0])),
            lambda carry: take_turn(transitions, *carry, passes, proceed),
            start,
        )[0]

    return tuned(loop, state.status.shape)


def go_on(
    task: Task,
    run: Run,
    proceed: Callable[[Run], Any],
    only: str | None = None,
    may_overrun: bool = False,
) -> Run:
    """Run the outer loop of one start, and pause in the middle of a solve unless `proceed`."""

    def solve(run: Run) -> Run:
        def keeps_on(state: State) -> Any:
            return proceed(Run(run.carry, state))

        transitions = Transitions.of(task.inner(run.carry), only, may_overrun)
        if task.machine.options.progress:
            transitions = _with_bar(transitions, keeps_on)
        return Run(run.carry, drive(transitions, run.state, keeps_on))

    def turn(run: Run) -> Run:
        run = solve(run)
        return lax.cond(run.state.is_running, lambda: run, partial(task.restart, run))

    if not task.outer.has_carry:
        return solve(run)
    return lax.while_loop(lambda run: task.outer.goes_on(run.carry) & proceed(run), turn, run)


def _with_bar(transitions: Transitions, proceed: Callable[[State], Any]) -> Transitions:
    bar = Bar("it")

    def shown(transition: Any, state: State) -> State:
        state = transition(state)
        goes_on = state.is_running & proceed(state)
        jax.debug.callback(bar.show_run, state.nit, state.point.value, goes_on)
        return state

    advance, review = (partial(shown, transition) for transition in transitions[:2])
    return Transitions(advance, review, transitions.queues)


def run_alone(task: Task) -> Any:
    """Take one start from its beginning to its record."""
    run = task.begin()
    if frees_memory(task) and not (task.may_pause or task.machine.options.progress):
        return task.record(Run(None, _drive_freeing_memory(task.machine, run.state)))
    return task.record(go_on(task, run, task.proceeds, may_overrun=not task.may_pause))


def frees_memory(task: Task) -> bool:
    """Say whether a review frees the method's memory. It would restart the method anyway."""
    machine = task.machine
    is_long = machine.layout.size > _LONGEST_KEEPING_MEMORY
    return is_long and machine.search.monotone and not task.outer.has_carry


def with_fresh_memory(machine: Machine, state: State) -> State:
    memory = machine.fresh_memory(state.point.x, state.scales)
    return state._replace(memory=fit_to_carry(memory, state.point.x))


def _drive_freeing_memory(machine: Machine, state: State) -> State:
    """Drive a new run, and hold none of the method's memory during a review."""
    passes = Transitions.of(machine, "advance", may_overrun=True)
    with_memory = partial(with_fresh_memory, machine)

    def reviewed(bare: State) -> State:
        return review(machine, with_memory(bare))._replace(memory=None)

    def turn(bare: State) -> State:
        state = take_turn(passes, with_memory(bare), Waits.none(bare), None)[0]
        return lax.cond(
            state.is_in_review, reviewed, lambda same: same, state._replace(memory=None)
        )

    start = state._replace(memory=None)
    return with_memory(tuned(lambda: lax.while_loop(lambda bare: bare.is_running, turn, start)))
