"""In basin hopping, a walker accepts or rejects each local minimum, and draws the next start."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxdescent.common.checks import Hint
from jaxdescent.linear.vectors import largest, select, where
from jaxdescent.machine.history import blank_history, write_row
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.machine.state import State
from jaxdescent.options.options import Options
from jaxdescent.result import History
from jaxdescent.status import Status, is_success
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

# SciPy's rule: every 50 hops, move the step size a tenth towards accepting half of them.
_INTERVAL, _FACTOR = 50, 0.9


class Walker(NamedTuple):
    """A walker keeps this state between solves. A checkpoint names its columns after the fields."""

    number: Array
    solves: Array
    """This many solves have ended. The first is from the start, and the rest are hops."""
    until: Array
    """The walker pauses after this hop."""
    accepted: Array
    nfev: Array
    stretch: Array
    """The step size has adapted by this factor."""
    x: Array
    value: Array
    """The objective has this value at `x`, the last minimum that was accepted."""
    start: Array
    """The next solve starts here."""
    has_arrived: Array
    """If true, the walker has reached the target."""
    best: Outcome
    history: History | None
    local: Any = None
    """A constrained solve keeps its own state here. Without constraints it is None."""


class Walk(OuterLoop):
    """`basinhopping` runs this outer loop, whose fields are its options."""

    key: Array
    niter: Any
    temperature: Any
    stepsize: list[Any]
    take_step: Any
    target: Any
    history_rows: int
    history_has_x: bool

    def first(self, machine: Machine, x: Array, number: Array) -> Walker:
        state, count = machine.init(x), jnp.int32(0)
        x, one, rows = state.point.x, jnp.ones((), x.dtype), self.history_rows
        history = blank_history(rows, x, self.history_has_x) if rows else None
        counts = number, count, jnp.int32(self._next_pause(0)), count, count
        walker = Walker(*counts, one, x, one * jnp.inf, x, count > 0, Outcome.of(state), history)
        return fit_to_carry(walker, x)

    def goes_on(self, walker: Walker) -> Any:
        return (walker.solves <= walker.until) & ~walker.has_arrived

    def next_solve(self, machine: Machine, x: Array, walker: Walker) -> tuple[Machine, Array]:
        return machine, walker.start

    def after(self, machine: Machine, walker: Walker, state: State) -> Walker:
        return self.hop(machine, walker, Outcome.of(state))

    def hop(self, machine: Machine, walker: Walker, found: Outcome) -> Walker:
        """Judge what a solve has `found`, by Metropolis's rule, and draw the next start."""
        best, solves = walker.best, walker.solves + 1
        value, is_found = found.point.value, is_success(found.status)
        key = jax.random.fold_in(jax.random.fold_in(self.key, walker.number), solves)
        chance, onward = jax.random.split(key)
        allowed = jnp.asarray(self.temperature).astype(value.dtype) * jax.random.exponential(
            chance, (), value.dtype
        )
        is_accepted = is_found & (value <= walker.value + allowed)
        x, kept_value = select(is_accepted, (found.point.x, value), (walker.x, walker.value))

        is_lower = (value < best.point.value) | ~jnp.isfinite(best.point.value)
        is_best = where(is_found == is_success(best.status), is_lower, is_found)
        accepted = walker.accepted + (is_accepted & (solves > 1)).astype("int32")
        change = where(2 * accepted > solves, walker.stretch / _FACTOR, walker.stretch * _FACTOR)
        stretch = where(solves % _INTERVAL == 0, change, walker.stretch)
        history = walker.history
        if history is not None:
            row = History(found.point.x, value, largest(found.point.grad), walker.stretch)
            history = write_row(history, walker.solves, solves > 0, row)
        hopped = walker._replace(
            solves=solves,
            accepted=accepted,
            nfev=jnp.minimum(walker.nfev, 2**31 - 1 - found.nfev) + found.nfev,
            stretch=stretch,
            x=x,
            value=kept_value,
            start=self._perturbed(machine, onward, x, stretch),
            has_arrived=is_found & (self.target is not None and value <= self.target),
            best=select(is_best, found, best),
            history=history,
        )
        return typed_like(hopped, walker)

    def outcome(self, walker: Walker) -> Outcome:
        hops = jnp.maximum(walker.solves - 1, 0)
        return walker.best._replace(nit=hops, nfev=walker.nfev, history=walker.history)

    def run_compiled(self, first_carries: Callable[[], Any], solve: Callable[[Any], Any]) -> Any:
        def stage(walkers: Walker) -> Walker:
            after = typed_like(solve(walkers), walkers)
            return after._replace(until=self._next_pause(after.until) + 0 * after.until)

        return lax.while_loop(lambda now: jnp.all(self.goes_on(now)), stage, first_carries())

    def run_eagerly(self, walkers: Any, is_saved: Any, solve: Callable, show: Callable) -> None:
        show(walkers.solves.sum())
        # From the first pause, since a checkpoint may hold walkers that are at different pauses.
        pause = self._next_pause(0)
        while True:
            walkers.until[...] = pause
            solve(self.goes_on(walkers))
            if pause == self.niter or np.any(walkers.has_arrived & (walkers.solves <= pause + 1)):
                return
            pause = self._next_pause(pause)

    def interrupt(self, walkers: Any) -> None:
        walkers.best.status[(walkers.solves <= self.niter) & ~walkers.has_arrived] = Status.RUNNING

    # A walk amplifies round-off, and XLA may round one lane differently. So each walker has the
    # same lane of equally many, however the sweep is shared out.

    def wave(self, lanes: int) -> int:
        return lanes

    def sized_for(self, share: int, total: int) -> int:
        return total

    def traced(self, x: Any) -> Self:
        if self.take_step is None:
            return self
        try:
            return dataclasses.replace(self, take_step=trace(self.take_step, self.key, x))
        except TypeError as error:
            error.add_note(Hint("jaxdescent traces take_step(key, x): draw with jax.random."))
            raise

    def settings(self) -> dict[str, Any]:
        names = {"temperature": "T", "history_rows": "history"}
        return {names.get(name, name): value for name, value in vars(self).items()}

    def with_history(self, options: Options) -> Options:
        return options._replace(history_rows=self.history_rows, history_has_x=self.history_has_x)

    def progress_scale(self, starts: int) -> tuple[str, int | None]:
        """Give the progress bar's unit and total. A walker's first solve counts as a hop."""
        return "hop", None if isinstance(self.niter, Tracer) else starts * (int(self.niter) + 1)

    def _next_pause(self, last: Any) -> Any:
        """Give the hop at which all walkers next check the target, so timing decides nothing."""
        if self.target is None:
            return self.niter
        return self.niter - (gap := self.niter - (last + 10 + last // 8)) * (gap > 0)

    def _perturbed(self, machine: Machine, key: Array, x: Array, stretch: Array) -> Array:
        layout, box = machine.layout, machine.box
        if self.take_step is not None:
            try:
                return layout.ravel(self.take_step(key, layout.unravel(x)))
            except (ValueError, TypeError) as error:
                raise ValueError("take_step must keep the structure and shapes of x.") from error
        reach = stretch * layout.spread("stepsize", self.stepsize, 0.0)
        lower, upper = x - reach, x + reach
        if box is not None:  # Clipping the step would pile starts up on the bounds.
            lower, upper = box.clip(lower), box.clip(upper)
        return lower + (upper - lower) * jax.random.uniform(key, x.shape, x.dtype)
