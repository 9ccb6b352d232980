"""Between the slices of an eager call, Python sees to Ctrl-C, callbacks and checkpoints."""

import contextlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, Protocol

from jaxdescent.common.interruption import Interrupted
from jaxdescent.machine.callback import wants_stop
from jaxdescent.result import Result
from jaxdescent.run.progress import Bar
from jaxdescent.run.tables import Tables

SECONDS_BETWEEN_SAVES = 2.0


class SlicedSolve(Protocol):
    """Either compiler takes a single run forward through this interface, a slice at a time."""

    @property
    def has_begun(self) -> bool: ...

    def advance(self, is_stepwise: bool) -> bool:
        """Go on for a slice of time, or by at most one step. Say whether there is more to do."""

    def steps(self) -> int:
        """Count the accepted steps so far."""

    def result(self, is_halted: bool = False) -> Result:
        """Give the result so far. The run `is_halted` if its callback has stopped it."""


def follow(solve: SlicedSolve, callback: Any, shows_progress: bool) -> Result:
    last_step, is_running = 0, True
    with contextlib.closing(Bar("it")) if shows_progress else contextlib.nullcontext() as bar:
        try:
            while is_running:
                is_running = solve.advance(is_stepwise=callback is not None)
                if bar is not None:
                    bar.show_run(solve.steps(), solve.result().fun, is_running)
                if callback is not None and (step := solve.steps()) > last_step:
                    last_step = step
                    if wants_stop(callback, solve.result()) and is_running:
                        return solve.result(is_halted=True)
        except KeyboardInterrupt:
            if not solve.has_begun:
                raise
            raise Interrupted(solve.result()) from None
    return solve.result()


class SlicedSweep(NamedTuple):
    """The host drives either compiler's workers through these two functions."""

    advance: Callable[[], bool]
    """It goes on for a slice of time, and says whether there is more to do."""
    write_tables: Callable[[], None] = lambda: None
    """It brings the tables up to date, unless the workers keep them so."""


def follow_sweep(sweep: SlicedSweep, tables: Tables) -> None:
    saved = time.monotonic()
    try:
        while sweep.advance():
            if tables.has_journal and time.monotonic() - saved > SECONDS_BETWEEN_SAVES:
                sweep.write_tables()
                tables.save()
                saved = time.monotonic()
    finally:
        sweep.write_tables()


def wait_for_workers(tasks: Sequence[Future[Any]]) -> None:
    """Wait even through a second Ctrl-C, which must not leave workers writing to the results."""
    while not all(task.done() for task in tasks):
        with contextlib.suppress(KeyboardInterrupt):
            wait(tasks)
