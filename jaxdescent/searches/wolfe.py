"""The Wolfe conditions ask a step for enough decrease, and for a slope that has flattened."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from jaxdescent.common.checks import check_fraction
from jaxdescent.linear.vectors import where
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict
from jaxdescent.searches.bracket import Bracket

_MOST_TRIALS = 40


class Wolfe(LineSearch):
    """The search accepts an α with φ(α) ≤ φ(0) + c1·α·φ′(0) and |φ′(α)| ≤ c2·|φ′(0)|.

    With `strong=False` the second condition is φ′(α) ≥ c2·φ′(0). That weak form also
    applies where a bound has bent the line, since a kink may have no flat step.
    """

    c1: Any = 1e-4
    c2: Any = 0.9
    strong: bool = True

    def __post_init__(self) -> None:
        check_fraction("c1", self.c1)
        check_fraction("c2", self.c2)
        is_traced = isinstance(self.c1, Tracer) or isinstance(self.c2, Tracer)
        if not is_traced and float(self.c1) >= float(self.c2):
            raise ValueError(f"c1 and c2 must have 0 < c1 < c2 < 1; got {self.c1} and {self.c2}.")

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        return guess, Bracket.open(line)

    def judge(self, state: Bracket, line: Line, trial: Trial) -> Verdict:
        is_low = trial.decreases(line, self.c1)
        is_flat = trial.slope >= self.c2 * line.slope
        if self.strong:
            is_flat &= jnp.logical_or(trial.slope <= -self.c2 * line.slope, trial.bent)
        bracket, step = state.take(trial, is_low)
        # Between neighbouring points every step is rounded to one of the two.
        narrowest = where(state.has_end_at(trial), line.resolution, line.floor)
        collapsed = bracket.is_closed & (bracket.width <= narrowest)
        return bracket.conclude(
            line, trial, is_low & is_flat, step, collapsed | (trial.number >= _MOST_TRIALS)
        )
