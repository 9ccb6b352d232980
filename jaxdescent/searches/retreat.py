"""Trust-region methods use this search to accept a step, or to say how far to shrink the radius."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import clip, ratio
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict

_MOST_TRIALS = 40


class Retreat(LineSearch):
    """The search accepts any real decrease, or else backtracks to the minimum of a parabola."""

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        return unit, ()

    def judge(self, state: Any, line: Line, trial: Trial) -> Verdict:
        fall = -line.slope * trial.step
        parabolic = ratio(fall, 2 * (trial.value - line.value + fall))
        # Each failure on one line shows that the model is further off than it seemed.
        least = 0.25 / jnp.maximum(trial.number - 1, 1).astype(fall.dtype) ** 2
        is_spent = (trial.step <= line.floor) | (trial.number >= _MOST_TRIALS)
        step = trial.step * clip(parabolic, least, 0.5)
        return Verdict(trial.decreases(line, 1e-4), is_spent, step)
