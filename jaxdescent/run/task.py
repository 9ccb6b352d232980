"""A task is the work of one start. The native stages and XLA's loops both make its transitions."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import select, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.machine.state import SolverState, State
from jaxdescent.options.options import Options
from jaxdescent.status import Status
from jaxdescent.tracing.sharding import typed_like


class Run(NamedTuple):
    """A run holds all that changes as a start goes on."""

    carry: Any
    """The outer loop keeps its state here."""
    state: State
    """This solve is under way or, once the outer loop has ended, would be the next."""


class Task:
    """A task solves from `start` until the outer loop ends. That begins from `carry`, if given."""

    may_pause: ClassVar[bool] = False

    def __init__(self, options: Options, start: Any, outer: OuterLoop, args: Any, carry: Any):
        self.outer, self._carry = outer, carry
        self.machine, self.x = Machine.for_start(options, start, args)

    @staticmethod
    def point_of(start: Any) -> Any:
        """Pick the variables out of a job's start."""
        return start

    def begin(self) -> Run:
        if self._carry is not None:
            return self._at(self._carry)
        return self._at(self.outer.first(self.machine, self.x, jnp.int32(0)))

    def inner(self, carry: Any) -> Machine:
        """Give the machine of the solve that is under way."""
        return self.outer.next_solve(self.machine, self.x, carry)[0]

    def restart(self, run: Run) -> Run:
        """Take in the solve that has ended, and begin the next."""
        return self._at(self.outer.after(self.machine, *run))

    def restart_in_lane(self, run: Run, has_ended: Array) -> Run:
        """Restart if the solve `has_ended`. A lane with no more to do keeps its ended state."""
        new = self.restart(run)
        goes_on = has_ended & self.outer.goes_on(new.carry)
        return Run(select(has_ended, new.carry, run.carry), select(goes_on, new.state, run.state))

    def proceeds(self, run: Run) -> Any:
        """Say whether the run may go on now, if it has not ended."""
        return True

    def budget(self, first: Run, steps: Array, evaluations: Array) -> Callable[[Run], Array]:
        """Give a test of whether a run has yet to use up either allowance since `first`."""
        first_nit, first_nfev = self.outer.counts(*first)

        def is_within(run: Run) -> Array:
            nit, nfev = self.outer.counts(*run)
            return (nit - first_nit < steps) & (nfev - first_nfev < evaluations)

        return is_within

    def record(self, run: Run) -> Any:
        """Give what the run has come to, in the form that the caller keeps."""
        return self.outer.record(*run)

    def outcome(self, run: Run, is_halted: Any = False) -> Outcome:
        """Give the answer so far. A run `is_halted` if its callback has stopped it."""

        def halted(subject: Any) -> Any:
            if is_halted is False:
                return subject
            return subject._replace(status=where(is_halted, int(Status.CALLBACK), subject.status))

        return halted(self.outer.midway(self.machine, run.carry, halted(run.state)))

    def _at(self, carry: Any) -> Run:
        return Run(carry, self.outer.begin(self.machine, self.x, carry))


class Resume(NamedTuple):
    """A `Resumption` takes this in place of a starting point."""

    state: SolverState
    steps: Array
    evaluations: Array
    """The run pauses once it has used up either this many evaluations or that many `steps`."""


class Resumption(Task):
    """This task goes on from a `Solver`'s state, within a budget."""

    may_pause = True

    def __init__(self, options: Options, start: Resume, outer: OuterLoop, args: Any, carry: None):
        self.outer, self._start = outer, start
        self.machine = Machine(options, start.state.layout, start.state.box, args)
        self.x = start.state.run.point.x

    @staticmethod
    def point_of(start: Resume) -> Any:
        return start.state.run.point.x

    def begin(self) -> Run:
        carry, state = self._start.state.stage, self._start.state.run
        if self.outer.has_carry:  # A solve that has yet to begin is made from its carry alone.
            state = select(state.nfev == 0, typed_like(self._at(carry).state, state), state)
        return Run(carry, state)

    def proceeds(self, run: Run) -> Array:
        return self.budget(self.begin(), self._start.steps, self._start.evaluations)(run)

    def record(self, run: Run) -> tuple[Run, Outcome | None]:
        return run, self.outcome(run) if self.outer.has_carry else None
