"""The pass's tests: the user's own, and the signs that a run may be over and needs a review."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import dot, norm, where
from jaxdescent.machine.state import Progress
from jaxdescent.methods.choice import LARGEST_DENSE
from jaxdescent.searches.base import Line, Trial
from jaxdescent.status import Status

# Even with no maxfev, a line search that never ends must not hang the run.
_EVALUATIONS_PER_ITERATION = 1000


class Limits(NamedTuple):
    """The user's tolerances and budgets. None is a test that is off."""

    gtol: Any
    gtol_norm: float
    fatol: Any
    frtol: Any
    xatol: Any
    maxiter: Any
    maxfev: Any

    def meets_gtol(self, grad_norm: Array) -> Any:
        return self.gtol is not None and grad_norm <= _cast(self.gtol, grad_norm)

    def meets_ftol(self, value: Array, last_value: Array) -> Any:
        if self.fatol is None and self.frtol is None:
            return False
        allowed = _cast(self.fatol, value) + _cast(self.frtol, value) * abs(value)
        return (abs(value - last_value) <= allowed) & (allowed > 0)

    def meets_xtol(self, s: Array) -> Any:
        return self.xatol is not None and (norm(s) <= _cast(self.xatol, s)) & (self.xatol > 0)

    @property
    def most_steps(self) -> Array:
        return jnp.asarray(self.maxiter).astype("int32")

    @property
    def most_evaluations(self) -> Array:
        if self.maxfev is None:
            return _EVALUATIONS_PER_ITERATION * (jnp.minimum(self.most_steps, 2**21) + 1)
        return jnp.asarray(self.maxfev).astype("int32")


def _cast(limit: Any, like: Array) -> Array:
    return jnp.asarray(0 if limit is None else limit).astype(like.dtype)


def first_true(*rules: tuple[Any, Any]) -> Array:
    """The status of the first rule whose condition holds, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for condition, code in reversed(rules):
        if condition is not False:
            status = where(condition, jnp.int32(code), status)
    return status


def noise_in(value: Array, progress: Progress, eps: float) -> Array:
    """How much of a change in `value` may be round-off."""
    rounding = 4 * eps * (abs(value) + progress.sensitivity) + jnp.finfo(value.dtype).tiny
    return jnp.maximum(rounding, 2 * progress.noise)


def surprise(line: Line, trial: Trial, eps: float) -> tuple[Array, Array]:
    """Noise that a trial has shown, or 0; and whether it is so odd that the search should end."""
    change = trial.value - line.value
    is_beyond = abs(change) > 4 * trial.step * jnp.maximum(abs(line.slope), abs(trial.slope))
    is_slight = is_beyond & (abs(change) <= eps**0.5 * abs(line.value))
    # A rise may be a hill between two falling slopes, but hardly if those are the same.
    is_straight = abs(trial.slope - line.slope) <= -line.slope / 4
    is_baffling = is_straight & (change > trial.noise) & ~is_slight & (trial.number > 1)
    noise = where(is_slight | (is_beyond & is_baffling), abs(change), 0)
    # A fall that the value does not show at all is noise too, as in 1 − cos x near 0.
    is_hidden = (change == 0) & (trial.slope < -line.slope / 2)
    noise = where(is_hidden, -trial.step * line.slope, noise)
    # Once a bound has bent the line, the slopes at its ends say little of the way between.
    return where(trial.bent, 0, noise), is_baffling & ~trial.bent


def note_step(progress: Progress, trial: Trial, grad_norm: Array | None, nit: Array) -> Progress:
    """Take in an accepted point. `grad_norm` is given if that is what the run must lower."""
    fall = progress.value - trial.value
    # A large rise is no stall either: methods with momentum climb for a while.
    is_moving = (fall > trial.noise) | (fall < -1e3 * trial.noise)
    if grad_norm is not None:
        is_moving |= grad_norm < 0.9 * progress.grad_norm
        progress = progress._replace(grad_norm=where(is_moving, grad_norm, progress.grad_norm))
    return progress._replace(
        # After a real fall the old noise may belong to much larger values.
        noise=where(fall > 1e3 * progress.noise, 0, progress.noise),
        value=where(is_moving, trial.value, progress.value),
        nit=where(is_moving, nit, progress.nit),
        first_value=where(nit == 0, trial.value, progress.first_value),
        longest_step=jnp.maximum(progress.longest_step, where(nit == 0, 0, trial.step)),
    )


def has_stalled(progress: Progress, nit: Array, patience: int) -> Array:
    return nit - progress.nit > patience + (progress.nit >> 2)


def has_run_away(line: Line, trial: Trial) -> Array:
    fall = line.value - trial.value
    has_levelled = -trial.step * trial.slope < fall / 1e4  # Not even a logarithm does.
    is_far = (trial.step > _horizon(trial.value)) & ~has_levelled
    return (is_far | _is_bottomless(trial.value)) & (fall > 0)


def falls_outwards(x: Array, value: Array, grad: Array, noise: Array) -> Array:
    """Whether the variables that ran away are what lowers the value, and not merely adrift."""
    is_far = abs(x) > _horizon(value) / 1000
    return (dot(where(is_far, grad, 0), x) < -noise) | _is_bottomless(value)


def _horizon(like: Array) -> float:
    return min(float(jnp.finfo(like.dtype).max) ** 0.5 / 16, 1e50)


def _is_bottomless(value: Array) -> Array:
    return value < -float(jnp.finfo(value.dtype).max) / 1024


def is_negligible(gain: Array, value: Array, progress: Progress, eps: float, size: int) -> Array:
    """Whether a step's gain is far below the noise in the value, or is lost in rounding x."""
    noise = jnp.maximum(eps * abs(value), progress.noise)
    share = min(LARGEST_DENSE / size, 1)  # The roundings of many variables mostly cancel.
    return gain <= 1e-3 * noise + share * eps * progress.sensitivity + jnp.finfo(value.dtype).tiny


def has_vanished(value: Array, step: Array, progress: Progress) -> Array:
    """At a minimum of 0 at the origin there is no round-off to stop at, so this stands for it."""
    first = jnp.minimum(abs(progress.first_value), 1)
    return (abs(value) <= 1e-32 * first) & (step <= 1e-4 * progress.longest_step)
