"""The interior point is a machine whose `advance` tries a point and whose review finds a line."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior.barrier import SlackProblem
from jaxdescent.constrained.interior.findings import examine, last_multipliers, verdict
from jaxdescent.constrained.interior.iterate import NEWTON, Iterate, Position
from jaxdescent.constrained.interior.line import judge
from jaxdescent.constrained.interior.model import Model
from jaxdescent.constrained.interior.newton import NewtonSystem
from jaxdescent.constrained.interior.phases import brought_up_to_date, plan
from jaxdescent.constrained.interior.thresholds import MOST_TRIALS
from jaxdescent.constrained.round import Round
from jaxdescent.convergence.review import review
from jaxdescent.linear.vectors import largest, norm, select, where
from jaxdescent.machine.history import blank_history
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Dual, Outcome, publish
from jaxdescent.machine.state import IN_REVIEW, ROUTINE, State
from jaxdescent.machine.stopping import first_true
from jaxdescent.machine.thresholds import CLEAR, ULPS
from jaxdescent.problem.bounds import reduced_gradient
from jaxdescent.problem.objective import Point
from jaxdescent.result import Blur
from jaxdescent.status import Status
from jaxdescent.tracing.sharding import fit_to_carry, typed_like


class InteriorPoint(Round):
    """Its `Iterate` is the state's `memory`. It has no use for the fields of an ordinary method."""

    def __init__(self, whole: Machine, so_far: Outcome) -> None:
        super().__init__(whole, so_far)
        self.problem = SlackProblem(whole)

    def init_with(self, x: Array, multipliers: Array) -> State:
        problem, rows, count = self.problem, self.options.history_rows, jnp.int32(0)
        x = self.objective.confine(x)
        point = problem.objective.blank_point(x)
        duals = jnp.zeros_like(problem.sides.bounds)
        fields: Any = dict.fromkeys(State._fields) | {
            "point": point,
            "memory": Iterate.first(Position(problem.unknowns_of(x), multipliers, duals), x),
            "blur": Blur(point.grad, point.value, point.grad) if self.has_default_test else None,
            "nit": count,
            "nfev": count,
            "status": first_true((self.has_invalid_bounds(), Status.INVALID_BOUNDS)),
            "history": blank_history(rows, x, self.options.history_has_x) if rows else None,
        }
        return fit_to_carry(State(**fields), x)

    def own_outcome(self, state: State) -> Outcome:
        now, outcome, constraints = state.memory, Outcome.of(state), self.problem.constraints
        lengths = jnp.max(now.scales.lengths.reshape(-1, self.layout.size), axis=0)
        scales = now.scales._replace(lengths=lengths)
        violation = jnp.max(constraints.violations(now.values))
        dual = Dual(now.position.multipliers, violation, scales, constraints.shapes)
        return outcome._replace(point=self.with_l1(outcome.point), dual=dual)

    def advance(self, state: State) -> State:
        """Evaluate the next trial point, and go there if it is acceptable."""
        now, problem, is_first = state.memory, self.problem, state.nfev == 0
        search = now.search
        point, trial = self._trial(now, is_first)
        # A gradient can be infinite on a bound, as that of √x is.
        may_be_infinite = (now.barrier == 0) & jnp.isinf(point.grad)
        is_finite = jnp.all((abs(point.grad) < jnp.inf) | may_be_infinite)
        is_finite &= (abs(point.value) < jnp.inf) & jnp.all(abs(trial.values) < jnp.inf)
        before, after = self._merit(now, state.point), self._merit(trial, point)
        is_acceptable, trial = judge(problem, now, trial, after - before)
        is_whole = (search.step == 1) & (search.kind == NEWTON)
        trial = trial.with_progress(
            value_change=where(is_whole, abs(after - before), jnp.inf),
            x_change=where(is_whole, norm(point.x - state.point.x), jnp.inf),
        )

        moves = state.is_stepping & ((is_finite & is_acceptable) | is_first)
        # A step of the active-set phase is meant to work at once, so it gets a single trial.
        is_active_set = (now.barrier == 0) & (problem.sides.number > 0) & (search.kind == NEWTON)
        has_failed = (search.trials + 1 >= MOST_TRIALS) | is_active_set
        nfev = state.nfev + state.is_stepping
        status = first_true(
            (~state.is_stepping, state.status),
            (is_first & ~is_finite, Status.NON_FINITE),
            (moves, ROUTINE),
            (nfev >= self.limits.most_evaluations, Status.MAXFEV),
            (has_failed & ~is_finite, IN_REVIEW + Status.NON_FINITE),
            (has_failed, IN_REVIEW + Status.LINE_SEARCH_FAILED),
        )
        halved = search._replace(step=search.step / 2, trials=search.trials + 1)
        waiting = now._replace(search=select(state.is_stepping, halved, search))
        point, memory = select(moves, (point, trial), (state.point, waiting))
        stepped = moves & ~is_first
        new = state._replace(
            point=point, memory=memory, nit=state.nit + stepped, nfev=nfev, status=status
        )
        lagrangian_grad = reduced_gradient(self.box, point.x, point.grad + memory.constraint_grad)[
            0
        ]
        grad_norm = norm(lagrangian_grad, self.limits.gtol_norm)
        return typed_like(publish(self, new, search.step, grad_norm, moves, stepped), state)

    def _merit(self, iterate: Iterate, point: Point) -> Array:
        value, _ = self.problem.smooth(iterate.position.unknowns, point.value, point.grad)
        return iterate.merit(value)

    def _trial(self, now: Iterate, is_first: Array) -> tuple[Point, Iterate]:
        """Evaluate the problem at the search's current step."""
        problem, sides, search = self.problem, self.problem.sides, now.search
        start, target = now.position, search.target
        unknowns = sides.clip(_between(start.unknowns, target.unknowns, search.step))
        share = jnp.maximum(search.step, search.least_multiplier_share)
        multipliers = _between(start.multipliers, target.multipliers, share)
        x = problem.x_of(unknowns)
        point = problem.objective.evaluate(x)
        values, grad = problem.constraints.evaluate(x, multipliers)
        # A slack is reset to its constraint's value if that is further inside, or with no barrier
        # if its multiplier is 0.
        exact = sides.clip(jnp.concatenate([unknowns[: problem.size], values]))
        is_inactive = is_first | jnp.pad(multipliers == 0, (problem.size, 0))
        is_inside = sides.clearance(exact) >= sides.clearance(unknowns)
        unknowns = where(where(now.barrier > 0, is_inside, is_inactive), exact, unknowns)
        peaks = jnp.maximum(now.peaks, abs(unknowns[: problem.size]))
        position = Position(unknowns, multipliers, target.duals)
        trial = now._replace(position=position, values=values, constraint_grad=grad, peaks=peaks)
        return point._replace(value=point.value.astype(x.dtype)), trial


def _between(start: Array, end: Array, share: Array) -> Array:
    """Interpolate, so that a whole step meets a bound exactly."""
    return where(share == 1, end, start + share * (end - start))


@review.register
def _review(machine: InteriorPoint, state: State) -> State:
    """End the run, change its phase, or give it a line to search."""
    limits, has_failed = machine.limits, ~state.is_routine
    model = Model(machine.problem, state.memory, state.point)
    now = brought_up_to_date(model, state.memory, has_failed)
    system = NewtonSystem(model, now)
    direction = system.direction()
    barrier_grad = system.barrier_grad
    now, seen = examine(model, now, direction, barrier_grad, has_failed, machine.options.ctol)
    onward = plan(model, now, direction, barrier_grad, seen, has_failed)

    conclusion = verdict(model, now, seen, barrier_grad, limits)
    slight = model.eps**0.5 * model.magnitude
    is_at_precision = (now.progress.error <= slight) & ~seen.is_infeasible
    is_falling = ~is_at_precision | ~(direction.coordinate_gains + direction.decrement <= slight)
    is_diverging = (model.value < 0) & (largest(state.point.x) > model.eps**-0.75) & is_falling
    failure = where(has_failed, state.status - IN_REVIEW, int(Status.STALLED))
    status = first_true(
        (onward.may_end & (conclusion != int(Status.RUNNING)), conclusion),
        (onward.has_given_up & is_diverging & ~seen.is_infeasible, Status.UNBOUNDED),
        (onward.has_given_up, where(is_at_precision, int(Status.PRECISION_LIMIT), failure)),
        (onward.stays, ROUTINE),
        (state.nit >= limits.most_steps, Status.MAXITER),
        (state.nfev >= limits.most_evaluations, Status.MAXFEV),
    )
    multipliers = last_multipliers(model, now, seen, direction, system.is_held)
    last = now._replace(position=now.position._replace(multipliers=multipliers))
    goes_on = (status == int(Status.RUNNING)) | (status == ROUTINE)
    blur = state.blur and state.blur._replace(fun=CLEAR * ULPS * seen.rounding)
    after = state._replace(memory=select(goes_on, onward.iterate, last), status=status, blur=blur)
    return select(state.is_in_review, typed_like(after, state), state)
