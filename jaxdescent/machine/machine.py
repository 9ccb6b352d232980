"""One state machine is behind every entry point. Each pass evaluates the objective once.

A pass is `try_step`, which evaluates a trial point and lets the line search judge it, and then,
if the line is finished, `aim`, which asks the method for the next one. It never decides that the
default test holds: it asks for a review, which is the convergence check in `convergence.review`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import dot, largest, norm, ratio, select, where
from jaxdescent.machine import lines, stopping
from jaxdescent.machine.history import blank_history
from jaxdescent.machine.outcome import Outcome, publish
from jaxdescent.machine.state import NO_LINE, Move, Progress, Ray, Record, State
from jaxdescent.methods.base import Attempt, Iterate
from jaxdescent.methods.choice import default_method
from jaxdescent.methods.preconditioner import as_function
from jaxdescent.options.options import Options
from jaxdescent.problem.bounds import Box, reduced_gradient
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective
from jaxdescent.result import Blur
from jaxdescent.searches.base import Line
from jaxdescent.status import Status
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like, vary


class Machine:
    """A machine binds the options to one problem. All that changes during a run is in `State`."""

    def __init__(self, options: Options, layout: Layout, box: Box | None, args: Any) -> None:
        self.options, self.limits, self.layout, self.box = options, options.limits, layout, box
        self.args, self.users_box = args, box
        max_step = options.max_step and layout.spread("max_step", options.max_step, jnp.inf)
        self.method = options.method or default_method(layout.size)
        objective = options.function.objective(layout, args, box, max_step)
        objective.sparsity = options.sparsity
        self.objective = self.method.prepare(objective)
        self.search, self.preconditioner = self.method.line_search, self.method.own_preconditioner()
        self.has_default_test = self.limits.has_default_test

    @classmethod
    def for_start(cls, options: Options, x0: Any, args: Any) -> tuple["Machine", Array]:
        """Return the machine, and `x0` as its vector."""
        layout = Layout.of(x0, options.fixed)
        x = vary(layout.ravel(x0), options.function.axes)
        box = None if options.bounds is None else Box.of(options.bounds, layout, x)
        return cls(options, layout, box, args), x

    def constraints(self) -> Any:
        """Return the `ConstraintFunction`, or None."""
        given, is_forward = self.options.constraints, self.options.function.is_forward
        return given and given.function(self.layout, self.args, is_forward)

    def l1_weights(self) -> Array | None:
        return None if self.options.l1 is None else self.layout.spread("l1", self.options.l1, 0.0)

    def has_invalid_bounds(self) -> Any:
        is_invalid, weights = self.box is not None and ~self.box.is_valid(), self.l1_weights()
        return is_invalid if weights is None else is_invalid | ~jnp.all(weights >= 0)

    def init(self, x: Array, has_blur: bool = True) -> State:
        """Return the state before the first evaluation, which the first pass makes."""
        point = self.objective.blank_point(x := self.objective.confine(x))
        zero, count, rows = point.value, jnp.int32(0), self.options.history_rows
        one, never = zero + 1, zero + jnp.inf
        _, search = self.search.start(Line(zero, -one, zero), one, one)
        may_scale = self.has_default_test and self.search.monotone and self.preconditioner is None
        state = State(
            point=point,
            best=None if self.search.monotone else point,
            ray=Ray(point.grad, -one, one if rows else None, search, lines.blind_step(x), NO_LINE),
            memory=self.fresh_memory(x, None),
            is_restarting=jnp.array(True) if self.method.needs_restart else None,
            scales=jnp.ones_like(x) if may_scale else None,
            progress=Progress(zero, zero, never, never, count, zero, zero),
            record=Record(never, never, count, jnp.array(False)),
            blur=Blur(point.grad, zero, point.grad) if self.has_default_test and has_blur else None,
            nit=count,
            nfev=count,
            status=stopping.first_true((self.has_invalid_bounds(), Status.INVALID_BOUNDS)),
            history=blank_history(rows, x, self.options.history_has_x) if rows else None,
        )
        return fit_to_carry(state, x)

    def fresh_memory(self, x: Array, metric: Array | None) -> Any:
        return self.method.init(x, self.preconditioned(metric))

    def preconditioned(self, metric: Array | None) -> Objective:
        """Return the objective with the user's preconditioner, or else the measured `metric`."""
        chosen = metric if self.preconditioner is None else self.preconditioner
        return self.objective.preconditioned(as_function(chosen, self.layout))

    def shown(self, state: State) -> Outcome:
        """Return the outcome in terms of the user's problem, which a subproblem's are not."""
        return Outcome.of(state)

    def advance(self, state: State) -> State:
        """Make one pass. A run that is not stepping keeps all but its line search."""
        state, move = self.try_step(state)
        is_due = move.attempt.is_taken & state.is_running
        if (turns := self.method.turns_when_rejected(state.memory)) is not False:
            return select(is_due | (state.is_stepping & turns), self.aim(state, move), state)
        if self.method.ignores_null_steps(self.layout.size):
            aimed = self.aim(state, move)
            waiting = state._replace(memory=aimed.memory, scales=aimed.scales)
            return select(is_due, aimed, waiting)

        def changed(state: State) -> dict[str, Any]:
            names = "ray", "memory", "is_restarting", "scales", "status"
            return {name: getattr(state, name) for name in names}

        new = lax.cond(is_due, lambda: changed(self.aim(state, move)), lambda: changed(state))
        return state._replace(**new)

    def try_step(self, state: State) -> tuple[State, Move]:
        """Evaluate the next trial point, and go there if the search accepts it."""
        point, ray = state.point, state.ray
        new = self.objective.evaluate(self.objective.confine(point.x + ray.step * ray.direction))
        new = new._replace(value=new.value.astype(new.x.dtype))
        is_first = state.is_stepping & (ray.trials == NO_LINE)
        is_searching = state.is_stepping & ~is_first

        # Tests and searches only compare, so no derivative flows through them.
        x, value, grad = lax.stop_gradient((new.x, new.value, new.grad))
        reduced = reduced_gradient(self.box, x, grad)[0]
        sensitivity, grad_norm = dot(abs(reduced), abs(x)), norm(reduced, self.limits.gtol_norm)
        line = lines.line_of(self, state, ray.slope)
        trial, progress = lines.trial_at(self, state, line, (x, value, grad), sensitivity)
        judgement = lines.judge(self, ray, line, trial)
        ran_away = is_searching & stopping.has_run_away(point, line, trial)
        stepped = (is_searching & judgement.accept) | ran_away
        moved, failed = stepped | is_first, is_searching & ~stepped & judgement.fail

        nit = state.nit + stepped.astype("int32")
        to_lower = None if self.has_default_test else grad_norm
        noted = stopping.note_step(progress._replace(sensitivity=sensitivity), trial, to_lower, nit)
        step = where(is_searching & ~stepped, judgement.step, ray.step)
        after = state._replace(
            point=select(moved, new, point),
            ray=ray._replace(search=judgement.state, step=step, trials=trial.number),
            progress=select(moved & (trial.value < jnp.inf), noted, progress),
            nit=nit,
            nfev=state.nfev + state.is_stepping.astype("int32"),
        )
        s, y = new.x - point.x, new.grad - point.grad
        if self.box is not None:  # A gradient can be infinite at a bound, as that of √x is.
            y = where(jnp.isfinite(y), y, 0)
        s, y = (where(is_searching & (trial.value < jnp.inf), change, 0) for change in (s, y))
        retreat = ratio(judgement.step, trial.step)
        attempt = Attempt(s, y, trial.value - line.value, moved, retreat, trial.noise)
        is_foreseen = self.method.has_foreseen(state.memory, attempt)
        events = stopping.Events(
            is_first, stepped, failed, ran_away, value == -jnp.inf, is_foreseen
        )
        status = stopping.status_after(self, after, events, line, trial, s, grad_norm)
        if (best := state.best) is not None:
            is_best = (nit == 0) | (new.value <= best.value + trial.noise)
            after = after._replace(best=select(moved & is_best, new, best))
        alpha = None if ray.unit is None else trial.step / ray.unit
        after = publish(self, after._replace(status=status), alpha, grad_norm, moved, stepped)

        restart = is_first
        if state.is_restarting is not None:
            restart |= state.is_restarting & moved
        s, y = (where(stepped & ~restart, change, 0) for change in (s, y))
        move = Move(s, y, trial.step, line.slope, trial.slope, restart, attempt)
        return typed_like(after, state), move

    def aim(self, state: State, move: Move, shown_grad: Array | None = None) -> State:
        """Ask the method for a direction from the current point, and start a search along it.

        `shown_grad` is what the method sees in place of the gradient.
        """
        (x, value, grad, _, factor), uses_scales = state.point, state.record.uses_scales
        grad, free = reduced_gradient(self.box, x, grad)
        length, steepest = lines.blind_step(x), lax.stop_gradient(largest(grad))
        scale = length / jnp.maximum(steepest, length * jnp.finfo(x.dtype).tiny)
        scales = jnp.full_like(x, scale)
        if state.scales is not None:
            adapted = self.method.adapt(state.scales, move.s, move.y)
            state = state._replace(scales=where(uses_scales, adapted, state.scales))
            scales = where(uses_scales, adapted, scales)
        known = move.s, move.y, move.restart, scale, scales, free, factor, move.attempt, uses_scales
        iterate = Iterate(x, value, grad if shown_grad is None else shown_grad, *known)
        objective = self.preconditioned(state.scales)
        direction, memory = self.method.direction(state.memory, iterate, objective)
        direction = sharded_like(direction.astype(x.dtype), x)
        direction = direction if free is None else where(free, direction, 0)

        ray, size, unit = lines.ray_along(self, state, direction)
        guess, is_blind = lines.first_step(self, state, move, ray.slope, size, unit)
        after = lines.begin_search(self, state, ray, guess, unit)
        if move.attempt is not None:  # A rejected step's successor is on the same search.
            trials = where(move.attempt.is_taken, 0, state.ray.trials)
            after = after._replace(ray=after.ray._replace(trials=trials))
        expected = where(is_blind & (ray.slope != 0), jnp.inf, abs(ray.slope) * guess)
        after = after._replace(
            memory=memory,
            is_restarting=None if state.is_restarting is None else jnp.array(False),
            status=stopping.status_of_line(self, after, ray.slope, size, expected, steepest),
        )
        return typed_like(after, state)
