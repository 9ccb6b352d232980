"""The protocol between the code that runs a sweep and what happens when a solve ends.

Each start has a carry: a pytree of arrays that holds all it needs between two solves.

    carry = first(machine, x, number)
    while goes_on(carry):
        carry = after(machine, carry, the end of next_solve(machine, x, carry))
    return outcome(carry)

A new outer loop writes those five methods. The others run that loop in each of the ways that
a sweep is run, and have defaults.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

from jax import Array, lax

from jaxdescent.common.component import Component
from jaxdescent.common.vectors import select
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.options.options import Options


class OuterLoop(Component, abc.ABC):
    """Subclasses are dataclasses, whose fields are the loop's options."""

    saves_unfinished: ClassVar[bool] = True
    """Whether a start can go on from the record that it has in the middle of a solve."""

    @abc.abstractmethod
    def first(self, machine: Machine, x: Array, number: Array) -> Any:
        """The first carry of the start `x`, which has this `number` in the sweep."""

    @abc.abstractmethod
    def goes_on(self, carry: Any) -> Any:
        """Whether a solve is due. It also takes the carries of many starts, in NumPy too."""

    @abc.abstractmethod
    def next_solve(self, machine: Machine, x: Array, carry: Any) -> tuple[Machine, Array]:
        """What to minimise next, and from where."""

    @abc.abstractmethod
    def after(self, machine: Machine, carry: Any, state: State) -> Any:
        """The carry once a solve has ended in `state`."""

    @abc.abstractmethod
    def outcome(self, record: Any) -> Outcome:
        """The answer so far, from what `record` gave."""

    # One start.

    def record(self, carry: Any, state: State) -> Any:
        """What the start has come to."""
        return carry

    def run_alone(self, machine: Machine, x: Array, carry: Any, run: Callable[..., State]) -> Any:
        """The loop as written above. It gives the record."""

        def solve(carry: Any) -> Any:
            inner, start = self.next_solve(machine, x, carry)
            return self.after(machine, carry, run(inner, inner.init(start)))

        return lax.while_loop(self.goes_on, solve, carry)

    def restart(
        self, machine: Machine, x: Array, carry: Any, state: State, has_ended: Array
    ) -> tuple[Any, State]:
        """The loop in a lane, which begins the next solve if its last `has_ended`."""
        carry = select(has_ended, self.after(machine, carry, state), carry)
        inner, start = self.next_solve(machine, x, carry)
        return carry, select(has_ended & self.goes_on(carry), inner.init(start), state)

    # All the starts.

    def carries(self, map_first: Callable[[], Any]) -> Any:
        """The first carry of each."""
        return map_first()

    def run_compiled(self, carries: Any, solve: Callable[[Any], Any]) -> Any:
        """The last records. `solve` runs each start for as long as it `goes_on`."""
        return solve(carries)

    def run_eagerly(self, carries: Any, is_saved: Any, solve: Callable, show: Callable) -> None:
        """The same on the host, where `solve` takes a mask of starts and writes into `carries`.

        `show` is told how many solves a checkpoint has brought back, if that is known.
        """
        solve(self.goes_on(carries))

    def interrupt(self, carries: Any) -> None:
        """Write into `carries` that the starts with work left have not ended."""
        return None

    def to_table(self, records: Any, as_results: Callable[[], Any]) -> Any:
        """What the host and a checkpoint keep: the `records`, or results made from them."""
        return records

    def from_table(
        self, read_results: Callable[[], Any], convert_records: Callable[[], Any]
    ) -> Any:
        """The results, by whichever way suits what `to_table` kept."""
        return convert_records()

    def wave(self, lanes: int) -> int:
        """How many starts enter the lanes together: 1, or all of `lanes`."""
        return 1

    def sized_for(self, share: int, total: int) -> int:
        """How many starts to choose the lanes for, on a device with a `share` of the `total`."""
        return share

    # Its options.

    def traced(self, x: Any) -> Self:
        """With the user's functions as they are now, at points like `x`."""
        return self

    def settings(self) -> dict[str, Any]:
        """The options that a checkpoint must match, by the user's names for them."""
        return dict(vars(self))

    def with_history(self, options: Options) -> Options:
        """`options`, with the history that the results will have."""
        return options

    def progress_scale(self, starts: int) -> tuple[str, int | None]:
        """A progress bar counts solves. This is its word for one, and their number if known."""
        return "solve", None
