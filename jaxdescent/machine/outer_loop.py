"""An outer loop tells the code that runs a start what happens when a solve ends.

Each start has a carry: a pytree of arrays that holds all it needs between two solves.

    carry = first(machine, x, number)
    while goes_on(carry):
        carry = after(machine, carry, the end of next_solve(machine, x, carry))
    return outcome(carry)

A new outer loop writes those five methods. The others have defaults.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

from jax import Array

from jaxdescent.common.component import Component
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import State
from jaxdescent.options.options import Options


class OuterLoop(Component, abc.ABC):
    """Subclasses are dataclasses, whose fields are the loop's options."""

    has_carry: ClassVar[bool] = True
    """If true, a checkpoint keeps carries, and a start can go on from its own. Otherwise there
    is a single solve, and a checkpoint keeps the results of those that have ended."""

    @abc.abstractmethod
    def first(self, machine: Machine, x: Array, number: Array) -> Any:
        """Return the first carry of the start `x`, which has this `number` in the sweep."""

    @abc.abstractmethod
    def goes_on(self, carry: Any) -> Any:
        """Return whether a solve is due. It also takes the carries of many starts, in NumPy too."""

    @abc.abstractmethod
    def next_solve(self, machine: Machine, x: Array, carry: Any) -> tuple[Machine, Array]:
        """Return what to minimise next, and from where."""

    @abc.abstractmethod
    def after(self, machine: Machine, carry: Any, state: State) -> Any:
        """Return the carry once a solve has ended in `state`."""

    @abc.abstractmethod
    def outcome(self, record: Any) -> Outcome:
        """Return the answer so far, from what `record` gave."""

    # One start.

    def begin(self, machine: Machine, x: Array, carry: Any) -> State:
        """Return the first state of the next solve."""
        inner, start = self.next_solve(machine, x, carry)
        return inner.init(start)

    def record(self, carry: Any, state: State) -> Any:
        """Return what `outcome` needs of a start."""
        return carry

    def midway(self, machine: Machine, carry: Any, state: State) -> Outcome:
        """Return the answer so far, with the solve that is under way."""
        return self.outcome(self.record(carry, state))

    def counts(self, carry: Any, state: State) -> tuple[Array, Array]:
        """Return the `nit` and `nfev` of the answer so far."""
        outcome = self.outcome(self.record(carry, state))
        return outcome.nit, outcome.nfev

    # All the starts.

    def run_compiled(self, first_carries: Callable[[], Any], solve: Callable[[Any], Any]) -> Any:
        """Return the last records. `solve` runs each start from its carry while it `goes_on`."""
        return solve(first_carries())

    def run_eagerly(self, carries: Any, is_saved: Any, solve: Callable, show: Callable) -> None:
        """Run the starts from the host. `solve` takes a mask of them and writes into `carries`.

        `show` is told how many solves a checkpoint has brought back, if that is known.
        """
        solve(self.goes_on(carries))

    def interrupt(self, carries: Any) -> None:
        """Write into `carries` that the starts with work left have not ended."""
        return None

    def wave(self, lanes: int) -> int:
        """Return how many starts enter the lanes together: 1, or all of `lanes`."""
        return 1

    def sized_for(self, share: int, total: int) -> int:
        """Return how many starts to size the lanes for, given a device's `share` of the `total`."""
        return share

    # Its options.

    def traced(self, x: Any) -> Self:
        """Return the loop with the user's functions as they are now, at points like `x`."""
        return self

    def settings(self) -> dict[str, Any]:
        """Return the options that a checkpoint must match, by the user's names for them."""
        return dict(vars(self))

    def with_history(self, options: Options) -> Options:
        """Return `options`, with the history that the results will have."""
        return options

    def progress_scale(self, starts: int) -> tuple[str, int | None]:
        """Return a progress bar's word for one solve, and the number of solves if it is known."""
        return "solve", None
