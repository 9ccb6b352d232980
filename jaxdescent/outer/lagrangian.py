"""General constraints and ℓ₁ terms: one smooth solve after another, until none is needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import select, where
from jaxdescent.compiler.sharding import fit_to_carry, typed_like
from jaxdescent.constrained.course import Course
from jaxdescent.constrained.dual import Solve, conclusion, examine, next_course
from jaxdescent.constrained.limited import Limited
from jaxdescent.constrained.orthant import Orthant, weights_of
from jaxdescent.constrained.subproblem import Subproblem
from jaxdescent.constrained.survey import PROBES
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Dual, Outcome
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import first_true
from jaxdescent.outer.base import OuterLoop
from jaxdescent.result import History
from jaxdescent.status import Status

_FIRST_LEG = 250
"""Steps after which a solve is cut short, since it may be labouring at the wrong problem. It
grows by a quarter each time, so that a long solve loses little."""


class Stage(NamedTuple):
    """The carry. A checkpoint names its columns after these fields."""

    start: Array
    """Of the next solve."""
    course: Course | None
    signs: Array | None
    """Of its orthant."""
    has_crossed: Array
    """Whether that is a new one."""
    most_steps: Array
    so_far: Outcome


class Lagrangian(OuterLoop):
    """The augmented Lagrangian method. Its constraints and weights are the machine's options."""

    def first(self, machine: Machine, x: Array, number: Array) -> Stage:
        so_far = Outcome.of(machine.init(x))
        x, limited, weights = so_far.point.x, Limited.of(machine), weights_of(machine)
        so_far, course, signs = so_far._replace(status=jnp.int32(Status.RUNNING)), None, None
        objective = Subproblem(machine, None, None, so_far).objective
        if weights is not None:
            signs = Orthant.around(x, weights, objective.evaluate(x).grad, machine.box).signs
        if limited is not None:
            smooth = Subproblem(machine, None, _orthant(machine, signs), so_far).objective
            smooth.box = machine.box
            course = Course.first(smooth, limited, x)
            violation, shapes = (
                jnp.max(limited.violations(course.refuge.values)),
                machine.options.constraints.shapes,
            )
            dual = Dual(course.multipliers, violation, course.scales, shapes)
            nfev = jnp.minimum(PROBES + 1, machine.limits.most_evaluations - 1)
            so_far = so_far._replace(dual=dual, nfev=nfev)
        return fit_to_carry(Stage(x, course, signs, False, jnp.int32(_FIRST_LEG), so_far), x)  # type: ignore[arg-type]

    def goes_on(self, stage: Stage) -> Any:
        return stage.so_far.status == int(Status.RUNNING)

    def next_solve(self, machine: Machine, x: Array, stage: Stage) -> tuple[Subproblem, Array]:
        penalty, orthant = stage.course and stage.course.penalty, _orthant(machine, stage.signs)
        inner = Subproblem(machine, penalty, orthant, stage.so_far)
        return inner.within_budget(stage.most_steps), stage.start

    def after(self, machine: Machine, stage: Stage, state: State) -> Stage:
        inner, ended = self.next_solve(machine, stage.start, stage)[0], Outcome.of(state)
        so_far, course, orthant, limits = stage.so_far, stage.course, inner.orthant, machine.limits
        nit, nfev, x = so_far.nit + ended.nit, so_far.nfev + ended.nfev, ended.point.x
        is_cut_short = (ended.status == int(Status.MAXITER)) & (nit < limits.most_steps)
        is_final, crosses = _is_final(ended) & ~is_cut_short, jnp.array(False)
        verdict, start, dual = (
            where(is_cut_short, int(Status.RUNNING), ended.status),
            x,
            so_far.dual,
        )
        if orthant is not None:
            grad, crosses = _at_the_walls(machine, inner, stage, state)
        if course is not None and dual is not None and (limited := inner.limited) is not None:
            smooth, solve = (
                Subproblem(machine, None, orthant, so_far),
                Solve(stage.start, state, crosses),
            )
            # In a batch this is also called for runs that have not ended.
            budget = where(is_final | state.is_running, 0, limits.most_evaluations - nfev)
            seen = examine(smooth.objective, limited, course, solve, budget)
            case = limited, course, solve, seen, machine.options.ctol, machine.objective.eps
            verdict, (course, start) = conclusion(*case), next_course(*case)
            x, multipliers, values, *_ = seen.polished
            dual = Dual(
                multipliers, jnp.max(limited.violations(values)), course.scales, dual.shapes
            )
            nfev += seen.nfev
        signs = None if orthant is None else _facing(machine, orthant, start, grad).signs
        status = first_true(
            (is_final, ended.status),
            (~crosses & (verdict != int(Status.RUNNING)), verdict),
            (nit >= limits.most_steps, Status.MAXITER),
            (nfev >= limits.most_evaluations, Status.MAXFEV),
        )
        point = inner.users_point(x)
        history = so_far.history and _joined(so_far, ended, point)
        so_far = Outcome(point, nit, nfev, status, history, ended.blur, dual)
        most_steps = stage.most_steps + where(is_cut_short, stage.most_steps // 4, 0)
        return typed_like(Stage(start, course, signs, crosses, most_steps, so_far), stage)

    def outcome(self, stage: Stage) -> Outcome:
        return stage.so_far

    def midway(self, machine: Machine, stage: Stage, state: State) -> Outcome:
        inner, ended = self.next_solve(machine, stage.start, stage)[0], Outcome.of(state)
        shown = inner.shown(ended)._replace(status=stage.so_far.status)
        history = ended.history and _joined(stage.so_far, ended, shown.point)
        shown = typed_like(shown._replace(history=history), stage.so_far)
        return select(self.goes_on(stage) & (state.nfev > 0), shown, stage.so_far)

    def counts(self, stage: Stage, state: State) -> tuple[Array, Array]:
        nit, nfev = (where(self.goes_on(stage), count, 0) for count in (state.nit, state.nfev))
        return stage.so_far.nit + nit, stage.so_far.nfev + nfev

    def run_compiled(self, first_carries: Callable[[], Any], solve: Callable[[Any], Any]) -> Any:
        return solve(None)  # No first carry depends on its number, so each start makes its own.

    def settings(self) -> dict[str, Any]:
        return {}


def _orthant(machine: Machine, signs: Array | None) -> Orthant | None:
    return None if signs is None else Orthant(weights_of(machine), signs)  # type: ignore[arg-type]


def _facing(machine: Machine, orthant: Orthant, x: Array, grad: Array) -> Orthant:
    return Orthant.around(x, orthant.weights, grad, machine.box)


def _at_the_walls(machine: Machine, inner: Any, stage: Stage, state: State) -> tuple[Array, Array]:
    """The gradient of a solve's smooth part, and whether any variable is to change its sign."""
    (x, value, grad, *_), orthant = Outcome.of(state).point, inner.orthant
    heeded = orthant
    if inner.penalty is not None:
        heeded = orthant._replace(weights=inner.penalty.heeded(orthant.weights))
    grad -= heeded.slopes
    crosses = jnp.any(heeded.crossings(_facing(machine, orthant, x, grad), grad))
    # A crossing that gained nothing was called for by round-off.
    has_gained = ~stage.has_crossed | (value < state.progress.first_value)
    return grad, crosses & has_gained & (state.status != int(Status.UNBOUNDED))


def _is_final(ended: Outcome) -> Array:
    """Whether a solve ended for a reason that another would not mend."""
    reasons = Status.MAXITER, Status.MAXFEV, Status.CALLBACK, Status.INVALID_BOUNDS
    never_began = (ended.status == int(Status.NON_FINITE)) & (ended.nfev == 1)
    return never_began | jnp.any(jnp.stack([ended.status == int(reason) for reason in reasons]))


def _joined(so_far: Outcome, ended: Outcome, last: Any) -> History:
    """The history so far, and then a solve's, with its `last` row at the point that it led to."""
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

    finals = last.x, last.value, None, None
    columns = zip(old, new, finals, strict=True)  # type: ignore[arg-type]
    return History._make(None if column[0] is None else join(*column) for column in columns)
