"""A run with general constraints or ℓ₁ terms takes one solve after another, as it needs them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.constrained.round import Round
from jaxdescent.linear.kkt import finite
from jaxdescent.linear.vectors import scattered, select, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Dual, Outcome, Scales
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import first_true
from jaxdescent.result import History
from jaxdescent.status import Status
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

MOST_RESTARTS = 4
"""Nonlinear constraints can have a least violation that is only local. A run that ends there tries
this many other points around its start, which an infeasible problem pays for in full."""


class Stage(NamedTuple):
    """This is carried between rounds. A checkpoint names its columns after these fields."""

    start: Array
    """The next solve starts here."""
    origin: Array
    """The whole run started here."""
    restarts: Array
    own: Any
    """Each kind of round keeps what it likes here."""
    so_far: Outcome


class Rounds(OuterLoop):
    """This loop takes its constraints and ℓ₁ weights from the machine's options."""

    @abc.abstractmethod
    def first_own(self, machine: Machine, so_far: Outcome) -> tuple[Any, Outcome]:
        """Give the first `Stage.own`, and `so_far` with what that has cost."""

    @abc.abstractmethod
    def next_solve(self, machine: Machine, x: Array, stage: Stage) -> tuple[Round, Array]: ...

    @abc.abstractmethod
    def judge(self, inner: Any, stage: Stage, state: State) -> tuple[Outcome, Stage]:
        """Give the round's outcome, which is RUNNING if it needs another; and that one's stage."""

    def restarted(self, machine: Machine, stage: Stage, start: Array) -> Stage:
        return stage._replace(start=start)

    def first(self, machine: Machine, x: Array, number: Array) -> Stage:
        so_far = Outcome.of(machine.init(x))._replace(status=jnp.int32(Status.RUNNING))
        x = so_far.point.x
        if machine.options.constraints is not None:
            constraints, zero = machine.constraints(), jnp.zeros((), x.dtype)
            given = [jnp.ravel(leaf).astype(x.dtype) for leaf in machine.options.multipliers]
            multipliers = finite(jnp.concatenate(given))
            scales = Scales(jnp.ones_like(x), jnp.ones_like(multipliers), zero + 1)
            dual = Dual(multipliers, zero + jnp.inf, scales, constraints.shapes)
            so_far = so_far._replace(dual=dual)
        return fit_to_carry(Stage(x, x, jnp.int32(0), *self.first_own(machine, so_far)), x)

    def goes_on(self, stage: Stage) -> Any:
        return stage.so_far.status == int(Status.RUNNING)

    def after(self, machine: Machine, stage: Stage, state: State) -> Stage:
        inner, _ = self.next_solve(machine, stage.start, stage)
        so_far, limits = stage.so_far, machine.limits
        ended, onward = self.judge(inner, stage, state)
        nit, nfev, status = so_far.nit + ended.nit, so_far.nfev + ended.nfev, ended.status
        if ended.dual is not None and so_far.dual is not None:
            is_restart = stage.restarts > 0
            is_infeasible = status == int(Status.INFEASIBLE)
            is_infeasible |= is_restart & (status == int(Status.NON_FINITE))
            offset = ended.dual.scales.lengths * scattered(stage.origin, stage.restarts)
            start = machine.objective.confine(stage.origin + offset)
            again = self.restarted(machine, onward._replace(restarts=stage.restarts + 1), start)
            tries_again = is_infeasible & (stage.restarts < MOST_RESTARTS)
            onward = select(tries_again, again, onward)
            status = where(is_infeasible, int(Status.INFEASIBLE), status)
            status = where(tries_again, int(Status.RUNNING), status)
            is_worse = is_infeasible & is_restart & ~(ended.dual.violation < so_far.dual.violation)
            point, dual = select(is_worse, (so_far.point, so_far.dual), (ended.point, ended.dual))
            ended = ended._replace(point=point, dual=dual)
        status = first_true(
            (status != int(Status.RUNNING), status),
            (nit >= limits.most_steps, Status.MAXITER),
            (nfev >= limits.most_evaluations, Status.MAXFEV),
        )
        history = so_far.history and _joined(so_far, ended)
        so_far = ended._replace(nit=nit, nfev=nfev, status=status, history=history)
        return typed_like(onward._replace(so_far=so_far), stage)

    def outcome(self, stage: Stage) -> Outcome:
        return stage.so_far

    def midway(self, machine: Machine, stage: Stage, state: State) -> Outcome:
        inner = self.next_solve(machine, stage.start, stage)[0]
        shown = inner.shown(state)
        history = shown.history and _joined(stage.so_far, shown._replace(nit=state.nit))
        point = shown.point._replace(factor=stage.so_far.point.factor)
        shown = typed_like(shown._replace(point=point, history=history), stage.so_far)
        return select(self.goes_on(stage) & (state.nfev > 0), shown, stage.so_far)

    def counts(self, stage: Stage, state: State) -> tuple[Array, Array]:
        nit, nfev = (where(self.goes_on(stage), count, 0) for count in (state.nit, state.nfev))
        return stage.so_far.nit + nit, stage.so_far.nfev + nfev

    def run_compiled(self, first_carries: Callable[[], Any], solve: Callable[[Any], Any]) -> Any:
        return solve(None)  # No first carry depends on its number, so each start makes its own.

    def settings(self) -> dict[str, Any]:
        return {}


def _joined(so_far: Outcome, ended: Outcome) -> History:
    """Give the history so far and then a round's, with its last row at the point that it led to."""
    old, new = so_far.history, ended.history
    rows = jnp.arange(len(new.fun), dtype="int32")  # type: ignore[union-attr]

    def join(earlier: Array, later: Array, final: Array | None = None) -> Array:
        index = lax.broadcast_in_dim(rows, earlier.shape, (0,))
        is_earlier = (index <= so_far.nit) & (so_far.nit > 0)
        column = jnp.where(is_earlier, earlier, jnp.roll(later, so_far.nit, axis=0))
        if final is None:
            return column
        is_last = (index == so_far.nit + ended.nit) & (index > 0)
        return jnp.where(is_last, final[None], column)

    finals = ended.point.x, ended.point.value, None, None
    columns = zip(old, new, finals, strict=True)  # type: ignore[arg-type]
    return History._make(None if column[0] is None else join(*column) for column in columns)
