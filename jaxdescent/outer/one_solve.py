"""The plain outer loop: when its solve ends, a start is finished."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.outer.base import OuterLoop


class OneSolve(OuterLoop):
    """It cuts the loop short, so as to add nothing to a program. For a new loop, copy `Walk`."""

    saves_unfinished = False

    def first(self, machine: Machine, x: Array, number: Array) -> None:
        return None

    def goes_on(self, carry: None) -> bool:
        return True  # Its one solve is due, and `restart` begins no other.

    def next_solve(self, machine: Machine, x: Array, carry: None) -> tuple[Machine, Array]:
        return machine, x

    def after(self, machine: Machine, carry: None, state: State) -> None:
        return None

    def outcome(self, record: Outcome) -> Outcome:
        return record

    def record(self, carry: None, state: State) -> Outcome:
        return Outcome.of(state)

    def run_alone(self, machine: Machine, x: Array, carry: None, run: Callable[..., State]) -> Any:
        return Outcome.of(run(machine, machine.init(x)))

    def restart(
        self, machine: Machine, x: Array, carry: None, state: State, has_ended: Array
    ) -> tuple[None, State]:
        return carry, state

    def carries(self, map_first: Callable[[], Any]) -> None:
        return None

    def run_eagerly(self, carries: None, is_saved: Any, solve: Callable, show: Callable) -> None:
        show(is_saved.sum())
        solve(~is_saved)

    def to_table(self, records: Outcome, as_results: Callable[[], Any]) -> Any:
        return as_results()

    def from_table(
        self, read_results: Callable[[], Any], convert_records: Callable[[], Any]
    ) -> Any:
        return read_results()

    def progress_scale(self, starts: int) -> tuple[str, int]:
        return "start", starts
