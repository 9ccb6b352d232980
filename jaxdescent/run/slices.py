"""An eager solve, in slices. Between them Python has control: for Ctrl-C, bar and callback."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.common.interruption import Interrupted
from jaxdescent.compiler.packing import Parcel
from jaxdescent.compiler.programs import Programs, device_constant
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import IN_REVIEW, State
from jaxdescent.options.options import Options
from jaxdescent.result import Result
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.driver import Transitions, drive, lends_memory, with_fresh_memory
from jaxdescent.run.pacing import Pace
from jaxdescent.run.progress import Bar
from jaxdescent.run.results import to_result
from jaxdescent.run.sequence import solve_in_stages
from jaxdescent.status import Status
from jaxdescent.watching.callback import wants_stop


class _Carried(NamedTuple):
    """The state between slices."""

    parcel: Parcel
    memory: Any
    """The method's, if it is kept apart so that it can be freed during a review."""

    @classmethod
    def of(cls, machine: Machine, state: State) -> "_Carried":
        if not lends_memory(machine):
            return cls(Parcel.of(state), None)
        return cls(Parcel.of(state._replace(memory=None)), state.memory)


def solve_in_slices(owner: Any, options: Options, x0: Any, args: tuple[Any, ...]) -> Result:
    callback, bar = options.callback, Bar("it") if options.progress else None
    if callback is not None or bar is not None:
        options = options._replace(callback=None, progress=False)
    with Programs(owner, (options, x0), args) as programs:
        programs.move_to_device()
        try:
            if options.is_constrained:
                return solve_in_stages(programs, callback, bar)
            return _solve(programs, options.limits.has_default_test, callback, bar)
        finally:
            if bar is not None:
                bar.close()


def _solve(programs: Programs, has_default_test: bool, callback: Any, bar: Bar | None) -> Result:
    carried = programs.run(_begin)
    lends = carried.memory is not None
    only = None if has_default_test and not lends else "advance"
    pace, most_steps = Pace(programs.notes), 2**30 if callback is None else 1
    result, last_nit, last_nfev = None, 0, 0
    try:
        while True:
            orders = device_constant((pace.begin(), most_steps), np.int32)
            carried, result, counts = programs.run(
                _resume, carried, orders, donate=True, only=only, is_watched=callback is not None
            )
            status, nit, nfev = np.asarray(counts).tolist()
            is_running = status == Status.RUNNING or status >= IN_REVIEW
            if is_running:
                pace.end(nfev - last_nfev)
            if bar is not None:
                bar.show_run(nit, result.fun, is_running)
            stops = callback is not None and nit > last_nit and wants_stop(callback, result)
            if stops or not is_running:
                return programs.run(_halt, carried) if is_running else result
            if only is not None:
                only = "review" if status >= IN_REVIEW else "advance"
            if lends and only == "review":
                carried = carried._replace(memory=None)
            elif lends and carried.memory is None:
                carried = carried._replace(memory=programs.run(_fresh_memory, carried.parcel))
            last_nit, last_nfev = nit, nfev
    except KeyboardInterrupt:
        if result is None:
            raise
        raise Interrupted(result) from None


def _begin(settings: tuple[Options, Any], args: tuple[Any, ...]) -> _Carried:
    machine, x = Machine.for_start(*settings, args)
    check_capacity(machine)
    return _Carried.of(machine, machine.init(x, has_blur=False))


def _fresh_memory(settings: tuple[Options, Any], args: tuple[Any, ...], parcel: Parcel) -> Any:
    return with_fresh_memory(Machine.for_start(*settings, args)[0], parcel.open()).memory


def _resume(
    settings: tuple[Options, Any],
    args: Any,
    carried: _Carried,
    orders: Array,
    only: str | None,
    is_watched: bool,
) -> tuple[_Carried, Result, Array]:
    """`orders` holds the most evaluations and the most accepted steps."""
    machine, first = Machine.for_start(*settings, args)[0], carried.parcel.open()
    is_lent = lends_memory(machine) and carried.memory is None
    if lends_memory(machine):
        first = first._replace(memory=carried.memory)
        first = with_fresh_memory(machine, first) if is_lent else first

    def proceed(now: State) -> Array:
        return (now.nfev - first.nfev < orders[0]) & (now.nit - first.nit < orders[1])

    state = drive(Transitions.of(machine, only, may_overrun=not is_watched), first, proceed)
    counts = jnp.stack([state.status, state.nit, state.nfev])
    after = _Carried.of(machine, state._replace(memory=None) if is_lent else state)
    return after, to_result(machine, Outcome.of(state)), counts


def _halt(settings: tuple[Options, Any], args: tuple[Any, ...], carried: _Carried) -> Result:
    machine, _ = Machine.for_start(*settings, args)
    state = carried.parcel.open()._replace(status=jnp.int32(Status.CALLBACK))
    return to_result(machine, Outcome.of(state))
