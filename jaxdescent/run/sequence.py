"""One run with constraints, as a single flat loop that can pause in the middle of any solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.interruption import Interrupted
from jaxdescent.common.vectors import where
from jaxdescent.compiler.packing import Parcel
from jaxdescent.compiler.programs import Programs, device_constant
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.options.limits import Limits
from jaxdescent.options.options import Options
from jaxdescent.outer.lagrangian import Lagrangian, Stage
from jaxdescent.result import Result
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.driver import Transitions, drive
from jaxdescent.run.pacing import Pace
from jaxdescent.run.progress import Bar
from jaxdescent.run.results import to_result
from jaxdescent.status import Status
from jaxdescent.watching.callback import wants_stop

_LOOP = Lagrangian()


class Staged(NamedTuple):
    stage: Stage
    run: State
    """The solve that is under way. Once the run has ended, the one that would go on with it."""

    @classmethod
    def begin(cls, machine: Machine, x: Array) -> "Staged":
        return cls.at(machine, _LOOP.first(machine, x, jnp.int32(0)))

    @classmethod
    def at(cls, machine: Machine, stage: Stage) -> "Staged":
        inner, start = _LOOP.next_solve(machine, stage.start, stage)
        return cls(stage, inner.init(start))

    @property
    def is_running(self) -> Array:
        return _LOOP.goes_on(self.stage)

    @property
    def counts(self) -> tuple[Array, Array]:
        """`nit` and `nfev`, over all solves."""
        so_far, run = self.stage.so_far, self.run
        nit, nfev = (where(self.is_running, count, 0) for count in (run.nit, run.nfev))
        return so_far.nit + nit, so_far.nfev + nfev

    def outcome(self, machine: Machine) -> Outcome:
        return _LOOP.midway(machine, *self)

    def go_on(self, machine: Machine, proceed: Callable[[Array, Array], Any]) -> "Staged":
        """Until the run ends, or `proceed(nit, nfev)` is false."""

        def turn(now: Staged) -> Staged:
            inner = _LOOP.next_solve(machine, now.stage.start, now.stage)[0]
            run = drive(
                Transitions.of(inner), now.run, lambda run: proceed(*Staged(now.stage, run).counts)
            )
            return lax.cond(
                run.is_running,
                lambda: Staged(now.stage, run),
                lambda: Staged.at(machine, _LOOP.after(machine, now.stage, run)),
            )

        return lax.while_loop(lambda now: now.is_running & proceed(*now.counts), turn, self)


def reopened(limits: Limits, so_far: Outcome) -> Outcome:
    """A run that has used up a budget goes on, if these `limits` allow more."""
    is_spent = (so_far.status == int(Status.MAXITER)) | (so_far.status == int(Status.MAXFEV))
    has_more = (so_far.nit < limits.most_steps) & (so_far.nfev < limits.most_evaluations)
    return so_far._replace(status=where(is_spent & has_more, int(Status.RUNNING), so_far.status))


def begin(settings: tuple[Options, Any], args: tuple[Any, ...]) -> Parcel:
    machine, x = Machine.for_start(*settings, args)
    check_capacity(machine)
    return Parcel.of(Staged.begin(machine, x))


def resume(
    settings: tuple[Options, Any], args: tuple[Any, ...], parcel: Parcel, orders: Array
) -> tuple[Parcel, Result, Array]:
    """`orders` holds the most evaluations and the most accepted steps."""
    machine, first = Machine.for_start(*settings, args)[0], parcel.open()
    steps, evaluations = first.counts
    now = first.go_on(
        machine, lambda nit, nfev: (nfev - evaluations < orders[0]) & (nit - steps < orders[1])
    )
    outcome = now.outcome(machine)
    counts = jnp.stack([outcome.status, outcome.nit, outcome.nfev])
    return Parcel.of(now), to_result(machine, outcome), counts


def solve_in_stages(programs: Programs, callback: Any, bar: Bar | None) -> Result:
    """An eager run. Between its slices Python has control: for Ctrl-C, bar and callback."""
    parcel, pace = programs.run(begin), Pace(programs.notes)
    result, last_nit, last_nfev = None, 0, 0
    try:
        while True:
            orders = device_constant((pace.begin(), 2**30 if callback is None else 1), np.int32)
            parcel, result, counts = programs.run(resume, parcel, orders, donate=True)
            status, nit, nfev = np.asarray(counts).tolist()
            if is_running := status == Status.RUNNING:
                pace.end(nfev - last_nfev)
            if bar is not None:
                bar.show_run(nit, result.fun, is_running)
            stops = callback is not None and nit > last_nit and wants_stop(callback, result)
            if not is_running:
                return result
            if stops:
                return dataclasses.replace(result, status=jnp.asarray(np.int32(Status.CALLBACK)))
            last_nit, last_nfev = nit, nfev
    except KeyboardInterrupt:
        if result is None:
            raise
        raise Interrupted(result) from None
