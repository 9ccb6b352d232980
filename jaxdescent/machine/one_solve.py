"""In the plain outer loop, a start is finished when its one solve ends."""

from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.machine.state import State


class OneSolve(OuterLoop):
    """This skips the loop, so as to add nothing to a program. For a new loop, copy `Walk`."""

    has_carry: ClassVar[bool] = False
    has_blur: bool = True
    """If true, the outcome says how sharply its minimum is known, so that a sweep can group it."""

    def first(self, machine: Machine, x: Array, number: Array) -> None:
        return None

    def goes_on(self, carry: None) -> bool:
        return True  # Its one solve is due.

    def next_solve(self, machine: Machine, x: Array, carry: None) -> tuple[Machine, Array]:
        return machine, x

    def after(self, machine: Machine, carry: None, state: State) -> None:
        return None

    def outcome(self, record: Outcome) -> Outcome:
        return record

    def record(self, carry: None, state: State) -> Outcome:
        return Outcome.of(state)

    def begin(self, machine: Machine, x: Array, carry: None) -> State:
        return machine.init(x, self.has_blur)

    def counts(self, carry: None, state: State) -> tuple[Array, Array]:
        return state.nit, state.nfev

    def run_compiled(self, first_carries: Callable[[], Any], solve: Callable[[Any], Any]) -> Any:
        return solve(None)

    def run_eagerly(self, carries: None, is_saved: Any, solve: Callable, show: Callable) -> None:
        show(is_saved.sum())
        solve(~is_saved)

    def settings(self) -> dict[str, Any]:
        return {}

    def progress_scale(self, starts: int) -> tuple[str, int]:
        return "start", starts
