"""The state machine behind every entry point. One pass evaluates the objective once.

A pass is `probe`, which evaluates a trial point and lets the line search judge it,
and then, if the line is finished, `aim`, which asks the method for the next one.
It does not decide that the default test holds, but asks for a review. The one exception is in
`confirmation`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.factors import Factor
from jaxdescent.common.vectors import dot, largest, norm, power_of_two, ratio, select, where
from jaxdescent.compiler.sharding import fit_to_carry, sharded_like, typed_like, vary
from jaxdescent.machine import guesses, stopping
from jaxdescent.machine.callback import ask_callback
from jaxdescent.machine.confirmation import aim_in_region, round_off
from jaxdescent.machine.history import blank_history, write_row
from jaxdescent.machine.options import Options
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import IN_REVIEW, ROUTINE, Move, Progress, Ray, Record, State
from jaxdescent.machine.stopping import first_true
from jaxdescent.methods.base import Attempt, Iterate, Preconditioned
from jaxdescent.methods.choice import LARGEST_DENSE, default_method
from jaxdescent.methods.lbfgs import LBFGS
from jaxdescent.methods.levenberg_marquardt import LARGEST_FACTORED, LevenbergMarquardt
from jaxdescent.methods.preconditioner import adapt_scales, as_function
from jaxdescent.methods.trust_region import TrustRegion
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.result import History
from jaxdescent.searches.base import Line, Trial
from jaxdescent.status import Status

_LARGEST_APART = 2**16
_MOST_PATIENCE = 20


class Machine:
    """Binds the options to one problem. All that changes during a run is in `State`."""

    def __init__(self, options: Options, layout: Layout, box: Box | None, args: Any) -> None:
        self.options, self.limits, self.layout, self.box = options, options.limits, layout, box
        max_step = options.max_step and layout.spread("max_step", options.max_step, jnp.inf)
        self.method = options.method or default_method(layout.size)
        self.has_region = isinstance(self.method, TrustRegion)
        self.is_factored = (
            isinstance(self.method, LevenbergMarquardt) and layout.size <= LARGEST_FACTORED
        )
        self.objective = Objective(options.function, layout, args, box, max_step, self.is_factored)
        self.search = self.method.line_search
        self.preconditioner = (
            self.method.preconditioner if isinstance(self.method, Preconditioned) else None
        )
        self.eps = max(layout.eps, options.function.eps)
        self.has_default_test = self.limits.gtol is None
        self.is_small = layout.size <= LARGEST_DENSE
        may_hurry = self.has_default_test and self.search.monotone
        self.patience = min(layout.size, _MOST_PATIENCE) if may_hurry else _MOST_PATIENCE
        """Steps without progress before a review. To wait longer than one takes would not pay."""
        self.lends_memory = (
            type(self.method) is LBFGS and self.search.monotone and layout.size > _LARGEST_APART
        )
        """Whether each review starts the method afresh, so that the two can share their space."""

    @classmethod
    def for_start(cls, options: Options, x0: Any, args: Any) -> tuple["Machine", Array]:
        """The machine, and `x0` as its vector."""
        layout = Layout.of(x0, options.fixed)
        x = vary(layout.ravel(x0), options.function.axes)
        box = None if options.bounds is None else Box.of(options.bounds, layout, x)
        return cls(options, layout, box, args), x

    def init(self, x: Array) -> State:
        """The state before the first evaluation, which the first pass makes."""
        x = self.objective.confine(x)
        aux = self.objective.aux_types(x)
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype, device=a.sharding), aux)
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        factor = Factor.blank(x.size, x.dtype) if self.is_factored else None
        point, one, never = Point(x, zero, jnp.zeros_like(x), aux, factor), zero + 1, zero + jnp.inf
        rows = self.options.history_rows
        _, search = self.search.start(Line(zero, -one, zero), one, one)
        may_scale = self.has_default_test and self.search.monotone and self.preconditioner is None
        scales = jnp.ones_like(x) if may_scale else None
        state = State(
            point=point,
            best=None if self.search.monotone else point,
            ray=Ray(point.grad, -one, one if rows else None, search, guesses.reach(x), count),
            memory=self.method.init(x, self.as_seen(None)),
            scales=scales,
            progress=Progress(zero, zero, never, never, count, zero, zero),
            record=Record.blank(zero),
            reach=point.grad if self.has_default_test else None,
            across=point.grad if self.has_default_test else None,
            nit=count,
            nfev=count,
            status=first_true(
                (self.box is not None and ~self.box.is_valid(), Status.INVALID_BOUNDS)
            ),
            history=blank_history(rows, x, self.options.history_has_x) if rows else None,
        )
        return fit_to_carry(state, x)

    def as_seen(self, measured: Array | None) -> Objective:
        """The objective with the user's preconditioner, or else a `measured` one."""
        chosen = measured if self.preconditioner is None else self.preconditioner
        return self.objective.preconditioned(as_function(chosen, self.layout))

    def advance(self, state: State) -> State:
        """One pass. A run that is not stepping keeps all but its line search."""
        state, move, has_moved = self.probe(state)
        if self.has_region:
            # A line that a review began stays straight.
            is_due = state.is_stepping & (has_moved | (state.memory.radius > 0))
            return select(is_due, aim_in_region(self, state, move), state)
        if self.method.ignores_null_steps(self.layout.size):
            aimed = self.aim(state, move)
            kept = select(has_moved, (aimed.ray, aimed.status), (state.ray, state.status))
            return aimed._replace(ray=kept[0], status=kept[1])

        def changed(state: State) -> tuple[Any, ...]:
            return state.ray, state.memory, state.scales, state.status

        ray, memory, scales, status = lax.cond(
            has_moved & state.is_running,
            lambda: changed(self.aim(state, move)),
            lambda: changed(state),
        )
        return state._replace(ray=ray, memory=memory, scales=scales, status=status)

    def probe(self, state: State) -> tuple[State, Move, Array]:
        """Evaluate the next trial point, and go there if the search accepts it."""
        point, ray, progress = state.point, state.ray, state.progress
        new = self.objective.evaluate(self.objective.confine(point.x + ray.step * ray.direction))
        new = new._replace(value=new.value.astype(new.x.dtype))
        is_first = state.is_stepping & (state.nfev == 0)
        is_searching = state.is_stepping & ~is_first

        # Tests and searches only compare, so no derivative flows through them.
        x, value, grad = lax.stop_gradient((new.x, new.value, new.grad))
        free_grad = self.project(x, grad)[0]
        sensitivity, grad_norm = dot(abs(free_grad), abs(x)), norm(free_grad, self.limits.gtol_norm)
        line, trial = self._line(state, ray.slope), self._trial(state, x, value, grad, sensitivity)
        surprise, is_baffled = stopping.surprise(line, trial, self.eps)
        noise = jnp.maximum(progress.noise, where(is_searching, surprise, 0))
        progress = progress._replace(noise=noise)
        noise = stopping.noise_in(line.value, progress, self.eps)
        trial = trial._replace(
            noise=noise + round_off(point, self.eps) if self.is_factored else noise
        )
        verdict = self.search.judge(ray.search, line, trial)

        is_finite, is_baffled = trial.value < jnp.inf, is_baffled & self.search.monotone
        is_good, step = verdict.accept & ~is_baffled, verdict.step
        if (longest := self.objective.longest_step(ray.direction)) is not None:
            is_good |= (
                (step >= longest) & (trial.step >= 0.999 * longest) & trial.decreases(line, 1e-4)
            )
            step = jnp.minimum(step, longest)
        # Squares are bounded below, however large the variables.
        ran_away = is_searching & (not self.is_factored and stopping.has_run_away(line, trial))
        stepped = is_searching & is_finite & is_good | ran_away
        failed = is_searching & ~stepped & (verdict.fail | is_baffled | ~(step > 0))
        moved = stepped | is_first

        nit = state.nit + stepped.astype("int32")
        nfev = state.nfev + state.is_stepping.astype("int32")
        noted = stopping.note_step(
            progress._replace(sensitivity=sensitivity),
            trial,
            None if self.has_default_test else grad_norm,
            nit,
        )
        progress = select(moved & is_finite, noted, progress)
        s, y = where(stepped, new.x - point.x, 0), where(stepped, new.grad - point.grad, 0)
        if self.box is not None:
            # A gradient can be infinite at a bound that holds its variable, as √x is at 0.
            y = where(jnp.isfinite(y), y, 0)
        is_spent, has_last_look = nit >= self.limits.most_steps, self._has_last_look(progress, nit)
        status = first_true(
            (~state.is_stepping, state.status),
            (is_first & ~is_finite, Status.NON_FINITE),
            (ran_away, IN_REVIEW + Status.UNBOUNDED),
            (moved & self.limits.meets_gtol(grad_norm), Status.CONVERGED_GTOL),
            (stepped & self.limits.meets_ftol(trial.value, line.value), Status.CONVERGED_FTOL),
            (stepped & self.limits.meets_xtol(lax.stop_gradient(s)), Status.CONVERGED_XTOL),
            (is_spent & has_last_look, IN_REVIEW + Status.MAXITER),
            (is_spent, Status.MAXITER),
            (nfev >= self.limits.most_evaluations, Status.MAXFEV),
            (failed & (value == -jnp.inf), IN_REVIEW + Status.UNBOUNDED),
            (failed & ~is_finite, IN_REVIEW + Status.NON_FINITE),
            (failed, IN_REVIEW + Status.LINE_SEARCH_FAILED),
            (
                stepped & stopping.has_stalled(progress, nit, self.patience),
                IN_REVIEW + Status.STALLED,
            ),
            (moved & self._is_routine(state, nit), ROUTINE),
        )
        attempt = None
        if self.has_region:
            tried, turn = where(is_finite, x - point.x, 0), where(is_finite, grad - point.grad, 0)
            change, retreat = trial.value - line.value, ratio(step, trial.step)
            attempt = Attempt(tried, turn, change, moved, retreat, trial.noise)
        step = where(is_searching & ~stepped, step, ray.step)
        after = state._replace(
            point=select(moved, new, point),
            ray=ray._replace(search=verdict.state, step=step, trials=trial.number),
            progress=progress,
            nit=nit,
            nfev=nfev,
            status=status,
        )
        after = self._publish(after, trial, grad_norm, moved)
        move = Move(s, y, trial.step, line.slope, trial.slope, is_first, attempt)
        return typed_like(after, state), move, moved

    def _has_last_look(self, progress: Progress, nit: Array) -> Any:
        """A slow method may use up `maxiter` at a minimum, without noticing that it is there."""
        is_plausible = nit > 0 if self.search.monotone else nit - progress.nit > self.patience
        return self.has_default_test and is_plausible

    def _is_routine(self, state: State, nit: Array) -> Any:
        """By default, units are measured at the start, past a saddle, and in a long run."""
        if self.options.method is not None or state.scales is None:
            return False
        is_due = (nit & (nit - 1) == 0) & (nit & 0x2AAAAAA0 != 0)  # At 32, 128, 512 and so on.
        if self.is_small:  # BFGS has hardly settled by step 32, and would lose what it has learnt.
            has_been_reviewed = state.record.value < jnp.inf
            is_due = (is_due & (nit > 32)) | (has_been_reviewed & ~state.record.is_scaled)
        return (nit == 0) | is_due

    def _publish(self, state: State, trial: Trial, grad_norm: Array, moved: Array) -> State:
        """If the run has moved, tell the best point, the history and the callback."""
        point, best, history, status = state.point, state.best, state.history, state.status
        if best is not None:
            is_best = (state.nit == 0) | (point.value <= best.value + trial.noise)
            best = select(moved & is_best, point, best)
        if history is not None:
            step = where(state.nit > 0, trial.step / state.ray.unit, 0)
            history = write_row(history, state.nit, moved, History(*point[:2], grad_norm, step))
        if self.options.callback is not None:
            so_far = Outcome.of(state._replace(best=None, history=None)).result(
                self.layout, self.box
            )
            stop = ask_callback(self.options.callback, so_far, moved & (state.nit > 0))
            status = where(stop & state.is_running, int(Status.CALLBACK), status)
        return state._replace(best=best, history=history, status=status)

    def aim(self, state: State, move: Move, shown_grad: Array | None = None) -> State:
        """Ask the method for a direction from the current point, and start a search along it.

        `shown_grad` is what the method sees in place of the gradient.
        """
        if state.scales is not None and self.method.is_scaled and not self.is_small:
            scales = adapt_scales(state.scales, move.s, move.y)
            state = state._replace(scales=where(state.record.is_scaled, scales, state.scales))
        direction, state = self.ask_method(state, move, shown_grad)
        ray, size, unit = self.normalise(state, direction)
        guess = guesses.step_after(move, ray.slope, unit if self.method.is_scaled else None)
        # Only a preconditioner gives the first direction a length.
        first, value = unit, lax.stop_gradient(state.point.value)
        if self.preconditioner is None:
            first = ratio(state.ray.step * unit, size)
            first = guesses.cautious(first, value, ray.slope) if self.has_default_test else first
        guess = unit if self.has_region else where(move.restart, first, guess)
        state = self.launch(state, ray, guess, unit)

        is_settled = jnp.array(False)
        if self.has_default_test:
            is_settled = stopping.has_vanished(value, state.ray.step, state.progress)
            if self.search.monotone:
                gain = abs(ray.slope) * guess
                is_small = stopping.is_negligible(
                    gain, value, state.progress, self.eps, self.layout.size
                )
                is_settled |= is_small & (~move.restart | (ray.slope == 0))
            else:  # Its steps say little about what is left to gain.
                is_settled |= largest(self.project(state.point.x, state.point.grad)[0]) == 0
        is_usable = ray.slope < 0 if self.search.monotone else size < jnp.inf
        status = first_true(
            (~state.is_stepping & (state.status != ROUTINE), state.status),
            (~(size < jnp.inf), IN_REVIEW + Status.NON_FINITE),
            (is_settled, IN_REVIEW + Status.STALLED),
            (~is_usable, IN_REVIEW + Status.LINE_SEARCH_FAILED),
            (True, state.status),
        )
        return state._replace(status=typed_like(status, state.status))

    def ask_method(
        self, state: State, move: Move, shown_grad: Array | None = None
    ) -> tuple[Array, State]:
        x, value, grad, _, factor = state.point
        grad, free = self.project(x, grad)
        reach = guesses.reach(x)
        scale = reach / jnp.maximum(
            lax.stop_gradient(largest(grad)), reach * jnp.finfo(x.dtype).tiny
        )
        scales, is_measured = jnp.full_like(x, scale), state.record.is_scaled
        if state.scales is not None:
            scales = where(is_measured, state.scales, scales)
        shown_grad = grad if shown_grad is None else shown_grad
        known = move.s, move.y, move.restart, scale, scales, free, factor, move.attempt
        iterate = Iterate(x, value, shown_grad, *known, is_measured)
        direction, memory = self.method.direction(state.memory, iterate, self.as_seen(state.scales))
        direction = sharded_like(direction.astype(x.dtype), x)
        direction = direction if free is None else where(free, direction, 0)
        return direction, state._replace(memory=typed_like(memory, state.memory))

    def normalise(self, state: State, direction: Array) -> tuple[Ray, Array, Array]:
        """A ray along what the box allows of `direction`; also its size, and its unit."""
        x, grad = state.point.x, state.point.grad
        if self.box is not None:
            direction = where(self.box.blocks(x, direction), 0, direction)
            grad = where(direction == 0, 0, grad)
        size = lax.stop_gradient(largest(direction))
        unit = power_of_two(size)
        scaled = where(size < jnp.inf, direction, 0) * (1 / unit)
        # A whole step's slope is in the value's units, so it can share a pass with `size`.
        slope = dot(grad, direction) * (1 / unit) if self.method.is_scaled else dot(grad, scaled)
        ray = state.ray._replace(
            direction=scaled,
            slope=lax.stop_gradient(slope),
            unit=None if state.ray.unit is None else unit,
        )
        return ray, size, unit

    def launch(self, state: State, ray: Ray, guess: Array, unit: Array) -> State:
        """Start a search along `ray`."""
        if self.search.monotone:  # A search may count on this, though it will not be used.
            ray = ray._replace(slope=where(ray.slope < 0, ray.slope, -1))
        step, search = self.search.start(self._line(state, ray.slope), guess, unit)
        step = jnp.asarray(step).astype(unit.dtype)
        if (longest := self.objective.longest_step(ray.direction)) is not None:
            step = jnp.minimum(step, longest)
        ray = ray._replace(search=search, step=step, trials=jnp.int32(0))
        return state._replace(ray=typed_like(ray, state.ray))

    def _line(self, state: State, slope: Array) -> Line:
        resolution = self.layout.eps * ratio(state.progress.sensitivity, abs(slope))
        return Line(lax.stop_gradient(state.point.value), slope, resolution)

    def project(self, x: Array, grad: Array) -> tuple[Array, Any]:
        """The gradient without what pushes against a bound, and which variables are free."""
        if self.box is None:
            return grad, None
        free = ~self.box.blocks(x, -grad)
        return where(free, grad, 0), free

    def _trial(
        self, state: State, x: Array, value: Array, grad: Array, sensitivity: Array
    ) -> Trial:
        direction, bent = lax.stop_gradient(state.ray.direction), jnp.array(False)
        if self.box is not None:
            still = self.box.blocks(x, direction) | (direction == 0)
            bent = jnp.any(still & (direction != 0))
            grad = where(still, 0, grad)
        slope = dot(grad, direction)
        # The sensitivity is finite only if all of x and its gradient are.
        is_finite = abs(value) + sensitivity + abs(slope) < jnp.inf
        return Trial(
            step=lax.stop_gradient(state.ray.step),
            value=where(is_finite, value, jnp.inf),
            slope=where(is_finite, slope, 0),
            noise=stopping.noise_in(lax.stop_gradient(state.point.value), state.progress, self.eps),
            number=state.ray.trials + 1,
            bent=bent,
        )
