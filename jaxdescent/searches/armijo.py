"""Backtracking shortens the step until Armijo's condition holds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.checks import check_fraction, check_positive
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict


class Armijo(LineSearch):
    """Backtracking takes the first α = s·shrinkᵐ, m = 0, 1, …, with φ(α) ≤ φ(0) + c1·α·φ′(0).

    With a number for `initial_step`, s is that number in every iteration. With None,
    s is predicted from the last iteration, and can grow.
    """

    c1: Any = 1e-4
    shrink: Any = 0.5
    initial_step: Any = None

    def __post_init__(self) -> None:
        check_fraction("c1", self.c1)
        check_fraction("shrink", self.shrink)
        if self.initial_step is not None:
            check_positive("initial_step", self.initial_step)

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        # At x = 0 the line's floor is 0 too, so the guess supplies one.
        shortest = jnp.maximum(line.floor, guess * jnp.finfo(guess.dtype).eps ** 2)
        return guess if self.initial_step is None else self.initial_step * unit, shortest

    def judge(self, state: Array, line: Line, trial: Trial) -> Verdict:
        accept = trial.decreases(line, self.c1)
        return Verdict(accept, trial.step <= state, trial.step * self.shrink, state)
