"""The Wolfe and exact searches both narrow an interval around a minimiser of φ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import clip, ratio, select, where
from jaxdescent.searches.base import Line, Trial, Verdict

# Interpolation squares its inputs, so they are capped well inside float32's range.
_CAP = 1e15


class End(NamedTuple):
    step: Array
    value: Array
    slope: Array


class Bracket(NamedTuple):
    """The function φ is low and falling at `near`, and high or rising at `far` unless that is 0."""

    near: End
    far: End

    @classmethod
    def open(cls, line: Line) -> "Bracket":
        origin = End(jnp.zeros_like(line.value), line.value, line.slope)
        return cls(origin, origin)

    @property
    def is_closed(self) -> Array:
        return self.far.step > 0

    @property
    def width(self) -> Array:
        return self.far.step - self.near.step

    def has_end_at(self, trial: Trial) -> Array:
        """Say whether the trial has only found what one of the ends did."""
        near, far = ((end.value == trial.value) & (end.slope == trial.slope) for end in self)
        return near | far

    def take(self, trial: Trial, is_low: Array) -> tuple["Bracket", Array]:
        """Move one end to the trial, and choose the next step."""
        end = End(trial.step, trial.value, trial.slope)
        short = is_low & (trial.slope < 0) & (trial.value <= self.near.value + trial.noise)
        bracket = Bracket(select(short, end, self.near), select(short, self.far, end))
        # After a step that fell short, the model has just erred: keep away from that end.
        # After many trials it is no use at all, as at a kink, so this nearly bisects.
        margin = where(trial.number > 6, trial.step.dtype.type(0.4), 0.1)
        fraction = clip(bracket._minimiser(trial), where(short, margin, 1e-3), 1 - margin)
        inside = bracket.near.step + fraction * bracket.width
        return bracket, where(bracket.is_closed, inside, self._beyond(trial))

    def conclude(
        self, line: Line, trial: Trial, accept: Array, step: Array, exhausted: Array
    ) -> Verdict:
        """Give the verdict. An exhausted search goes back for its best step, if it has one."""
        # Without a real fall or a turn in the slope, the best step is only noise.
        has_turned = (self.far.slope > 0) & (self.near.slope != line.slope)
        is_real = (self.near.value < line.value - trial.noise) | has_turned
        has_best = (self.near.step > 0) & is_real
        return Verdict(
            accept=accept | (exhausted & has_best & (trial.step == self.near.step)),
            fail=exhausted & ~has_best,
            step=where(exhausted, self.near.step, step),
            state=self,
        )

    def _beyond(self, trial: Trial) -> Array:
        """Extrapolate to the root of the secant of the last two slopes, within a growing limit."""
        limit = (3 << clip(trial.number - 2, 0, 12)).astype(trial.step.dtype)
        rise = jnp.maximum(trial.slope - self.near.slope, 0)
        stretch = clip(ratio(-trial.slope, rise, limit), 0.1, limit)
        return trial.step + stretch * (trial.step - self.near.step)

    def _minimiser(self, trial: Trial) -> Array:
        """Give the minimiser of a model of φ, as a fraction of the way from `near` to `far`."""
        near, far = self
        # In units of the fall that the near slope predicts, the model starts with slope -1.
        fall = -near.slope * self.width
        change = clip(ratio(far.value - near.value, fall), -_CAP, _CAP)
        slope = clip(ratio(far.slope, -near.slope), -_CAP, _CAP)
        # Where values are noise, slopes alone say what the change must be.
        change = where(abs(far.value - near.value) <= 8 * trial.noise, (slope - 1) / 2, change)

        square, cube = 3 * change + 2 - slope, slope - 1 - 2 * change
        root = jnp.sqrt(jnp.maximum(square * square + 3 * cube, 0))
        cubic = ratio(
            where(square > 0, 1, root - square),
            where(square > 0, root + square, 3 * cube),
            0.5,
        )
        # A cubic retreats too slowly from a steep wall, and a parabola too fast.
        parabolic = 0.5 / (jnp.maximum(change, 0) + 1)
        blend = jnp.sqrt(jnp.maximum(cubic, 0) * jnp.minimum(jnp.maximum(cubic, 0), parabolic))
        fraction = where(change > 0, blend, cubic)
        retreat = where(near.step > 0, 0.5, 0.25 / trial.number.astype(fall.dtype))
        return where(far.value < jnp.inf, fraction, retreat)
