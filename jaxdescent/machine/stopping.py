"""Each pass applies the user's tolerances, and looks for signs that the run needs a review."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import dot, where
from jaxdescent.machine.state import IN_REVIEW, ROUTINE, Progress, State
from jaxdescent.machine.thresholds import (
    FAR,
    FEW_ROUNDINGS,
    FIRST_RESCALING,
    GRADIENT_PROGRESS,
    HUGE_POWER,
    MOST_PATIENCE,
    OVERFLOW_MARGIN,
    SLIGHT,
    SLOPE_MARGIN,
    ULPS,
    UNBOUNDED_FALL,
    USUAL_TRIALS,
    VANISHED,
    horizon,
)
from jaxdescent.methods.choice import LARGEST_DENSE
from jaxdescent.problem.objective import Objective, Point
from jaxdescent.searches.base import Line, Trial
from jaxdescent.status import Status, is_success

if TYPE_CHECKING:
    from jaxdescent.machine.machine import Machine

_ROUTINE_STEPS = sum(2**k for k in range(FIRST_RESCALING.bit_length() - 1, 31, 2))
"""This has a bit set for each step at which a routine review is due."""


def first_true(*rules: tuple[Any, Any]) -> Array:
    """Return the status of the first rule whose condition holds, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for condition, code in reversed(rules):
        if condition is not False:
            status = where(condition, jnp.int32(code), status)
    return status


class Events(NamedTuple):
    """These say what a pass has done."""

    is_first: Array
    stepped: Array
    failed: Array
    ran_away: Array
    is_bottomless: Array
    is_foreseen: Any
    """This is true if the fall bore out the method's model."""


def status_after(
    machine: "Machine", state: State, did: Events, line: Line, trial: Trial, s: Array, norm: Array
) -> Array:
    """Return the status after a trial with the step `s` and the gradient's `norm`."""
    limits, nit, progress = machine.limits, state.nit, state.progress
    moved, is_finite = did.stepped | did.is_first, trial.value < jnp.inf
    may_hurry = machine.has_default_test and machine.search.monotone
    patience = min(s.size, MOST_PATIENCE) if may_hurry else MOST_PATIENCE
    idle, is_out_of_steps = nit - progress.nit, nit >= limits.most_steps
    # A slow method may use up `maxiter` at a minimum, without noticing that it is there.
    may_be_done = machine.has_default_test and (nit > 0 if may_hurry else idle > patience)
    is_slow = did.stepped & limits.meets_ftol(trial.value, line.value)
    met = first_true(
        (moved & limits.meets_gtol(norm), Status.CONVERGED_GTOL),
        (is_slow & did.is_foreseen, Status.CONVERGED_FTOL),
        (did.stepped & limits.meets_xtol(lax.stop_gradient(s)), Status.CONVERGED_XTOL),
    )
    is_met, is_spent = is_success(met), state.nfev >= limits.most_evaluations
    if any(test is not None for test in (limits.gtol, limits.fatol, limits.frtol, limits.xatol)):
        in_review = where(is_spent, int(Status.MAXFEV), IN_REVIEW + met)
        met = where(_may_be_on_plateau(machine, state), in_review, met)
    return first_true(
        (~state.is_stepping, state.status),
        (did.is_first & ~is_finite, Status.NON_FINITE),
        (did.ran_away | (did.failed & did.is_bottomless), IN_REVIEW + Status.UNBOUNDED),
        (is_met, met),
        (is_out_of_steps & may_be_done, IN_REVIEW + Status.MAXITER),
        (is_out_of_steps, Status.MAXITER),
        (is_spent, Status.MAXFEV),
        (did.failed & ~is_finite, IN_REVIEW + Status.NON_FINITE),
        (did.failed, IN_REVIEW + Status.LINE_SEARCH_FAILED),
        (did.stepped & (idle > patience + (progress.nit >> 2)), IN_REVIEW + Status.STALLED),
        (moved & _is_routine(machine, state), ROUTINE),
    )


def is_sum_of_squares(objective: Objective, point: Point) -> bool:
    return point.factor is not None or jax.eval_shape(objective.terms, point.x) is not None


def suspects_by(roots: Array, x: Array, rounding: Array) -> Array:
    """Say which variables change the value by only `rounding` over their size, by √curvature."""
    return roots * abs(x) <= jnp.sqrt(2 * rounding)


def _may_be_on_plateau(machine: "Machine", state: State) -> Any:
    """Return whether a review must rule out a plateau, which would meet any tolerance."""
    point, movable = lax.stop_gradient(state.point._replace(aux=None)), machine.layout.movable
    if point.factor is None:
        return is_sum_of_squares(machine.objective, point)
    rounding = allowance(machine.objective, point, state.progress)
    suspects = suspects_by(point.factor.norms, point.x, rounding)
    if machine.box is not None:
        suspects &= ~machine.box.blocks(point.x, -point.grad)
    return jnp.any(suspects if movable is None else suspects & movable)


def _is_routine(machine: "Machine", state: State) -> Any:
    """Return whether scales are due: by default at the start, past a saddle, and in a long run."""
    if machine.options.method is not None or state.scales is None:
        return False
    nit = state.nit
    is_due = (nit & (nit - 1) == 0) & (nit & _ROUTINE_STEPS != 0)
    if state.scales.size <= LARGEST_DENSE:  # At the first of those, BFGS has hardly settled.
        has_escaped = (state.record.value < jnp.inf) & ~state.record.uses_scales
        is_due = (is_due & (nit > FIRST_RESCALING)) | has_escaped
    return (nit == 0) | is_due


def status_of_line(
    machine: "Machine", state: State, slope: Array, size: Array, expected: Array, steepest: Array
) -> Array:
    """Return the status of a run whose new direction is `expected` to gain so much."""
    value, progress = lax.stop_gradient(state.point.value), state.progress
    eps = machine.objective.eps
    rounding = min(FEW_ROUNDINGS / machine.layout.size, 1) * eps * progress.sensitivity
    negligible = jnp.maximum(eps * abs(value), progress.noise) / FAR + rounding
    negligible += jnp.finfo(value.dtype).tiny
    # Steps that can go uphill say little about what is left to gain.
    is_settled = expected <= negligible if machine.search.monotone else steepest == 0
    is_settled |= has_vanished(value, progress) & is_next_to_origin(state.ray.step, progress)
    return first_true(
        (~state.is_stepping & (state.status != ROUTINE), state.status),
        (~(size < jnp.inf), IN_REVIEW + Status.NON_FINITE),
        (machine.has_default_test and is_settled, IN_REVIEW + Status.STALLED),
        (machine.search.monotone and ~(slope < 0), IN_REVIEW + Status.LINE_SEARCH_FAILED),
        (True, state.status),
    )


def allowance(objective: Objective, point: Point, progress: Progress) -> Array:
    """Return how much of a change in the value a search should put down to noise."""
    value = abs(lax.stop_gradient(point.value))
    rounding = ULPS * objective.eps * (value + progress.sensitivity) + jnp.finfo(value.dtype).tiny
    if point.factor is not None:  # Each residual is a difference of terms of size Σ‖Jᵢ‖|xᵢ|.
        rounding += objective.eps * jnp.sqrt(value) * dot(point.factor.norms, abs(point.x))
    return jnp.maximum(rounding, 2 * progress.noise)


def unexplained_change(line: Line, trial: Trial, eps: float) -> Array:
    """Return a change that the slopes cannot have made, or a fall that the value does not show."""
    change = abs(trial.value - line.value)
    is_beyond = change > SLOPE_MARGIN * trial.step * jnp.maximum(abs(line.slope), abs(trial.slope))
    size = where(is_beyond, change, 0)
    size = where((change == 0) & (trial.slope < -line.slope / 2), -trial.step * line.slope, size)
    # A larger one may as well be a real bump, unless it persists as the search shrinks its step.
    has_persisted = is_beyond & (trial.number > USUAL_TRIALS) & (size <= SLIGHT * abs(line.value))
    is_slight = (size <= eps**0.5 * abs(line.value)) | has_persisted
    # Once a bound has bent the line, the slopes at its ends say little of the way between.
    return where(is_slight & ~trial.bent, size, 0)


def note_step(progress: Progress, trial: Trial, grad_norm: Array | None, nit: Array) -> Progress:
    """Take in an accepted point. `grad_norm` is given if that is what the run must lower."""
    fall = progress.value - trial.value
    # A large rise is no stall either: methods with momentum climb for a while.
    is_moving = (fall > trial.noise) | (fall < -FAR * trial.noise)
    if grad_norm is not None:
        is_moving |= grad_norm < GRADIENT_PROGRESS * progress.grad_norm
        progress = progress._replace(grad_norm=where(is_moving, grad_norm, progress.grad_norm))
    return progress._replace(
        # After a real fall the old noise may belong to much larger values.
        noise=where(fall > FAR * progress.noise, 0, progress.noise),
        value=where(is_moving, trial.value, progress.value),
        nit=where(is_moving, nit, progress.nit),
        first_value=where(nit == 0, trial.value, progress.first_value),
        longest_step=jnp.maximum(progress.longest_step, where(nit == 0, 0, trial.step)),
    )


def has_vanished(value: Array, progress: Progress) -> Array:
    return abs(value) < VANISHED * abs(progress.first_value)


def is_next_to_origin(x: Array, progress: Progress) -> Array:
    """Return whether |x| is so small a share of the longest step that x⁸ would have vanished."""
    return abs(x) <= VANISHED ** (1 / 8) * progress.longest_step


def has_run_away(point: Point, line: Line, trial: Trial) -> Any:
    if point.factor is not None:  # A sum of squares is bounded below, however large its variables.
        return False
    fall = line.value - trial.value
    has_levelled = -trial.step * trial.slope < fall / FAR  # Not even a logarithm's slope does.
    is_far = (trial.step > horizon(fall)) & ~has_levelled
    return (is_far | _is_bottomless(trial.value)) & (fall > 0)


def is_unbounded(state: State, rounding_cost: Array, is_stuck: Array, eps: float) -> Array:
    """Return whether huge variables lower the value, or it fell until rounding x swamped it."""
    (x, value, grad, *_), first = state.point, abs(state.progress.first_value)
    outwards = dot(where(abs(x) > horizon(value) / FAR, grad, 0), x)
    falls = ((value < 0) & (outwards < eps * value)) | _is_bottomless(value)
    is_swamped = (jnp.max(abs(x)) > eps**-HUGE_POWER) & (value < -UNBOUNDED_FALL * first)
    is_swamped &= is_stuck | (rounding_cost > -value / FAR)
    return (falls & (state.status == IN_REVIEW + Status.UNBOUNDED)) | is_swamped


def _is_bottomless(value: Array) -> Array:
    return value < -float(jnp.finfo(value.dtype).max) / OVERFLOW_MARGIN
