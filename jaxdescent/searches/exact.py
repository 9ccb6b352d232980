"""An exact search minimises φ along the line, by default to round-off."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.checks import check_fraction
from jaxdescent.linear.vectors import ratio
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict
from jaxdescent.searches.bracket import Bracket, End

_MOST_TRIALS = 100


class Exact(LineSearch):
    """The search expands until it brackets a minimiser of φ, and finds that as a root of φ′.

    It accepts when |φ′(α)| ≤ `tol`·|φ′(0)|, or when round-off hides any better α, which
    is the only test with `tol=None`. Steps come from the secant through the last two
    slopes, which is exact on a quadratic.
    """

    tol: Any = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_fraction("tol", self.tol)

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        bracket = Bracket.open(line)
        return guess, (bracket, bracket.near)

    def judge(self, state: tuple[Bracket, End], line: Line, trial: Trial) -> Verdict:
        bracket, last = state
        eps = float(jnp.finfo(trial.step.dtype).eps)
        tol = eps if self.tol is None else self.tol
        is_low = trial.decreases(line, 0.0)
        # Close to the root values are all alike, and only the sign of the slope tells the side.
        is_close = is_low & (abs(trial.slope) <= -(eps**0.25) * line.slope) & bracket.is_closed
        relaxed = trial._replace(noise=jnp.where(is_close, jnp.inf, trial.noise))
        bracket, safe_step = bracket.take(relaxed, is_low)

        stride = trial.step - last.step
        correction = -stride * ratio(trial.slope, trial.slope - last.slope, 1.0)
        secant = trial.step + correction
        in_bracket = (bracket.near.step < secant) & (secant < bracket.far.step)
        # Trust the secant only while it is closing in, as in Brent's method.
        closing = is_low & (abs(trial.slope) <= 0.5 * abs(last.slope))
        step = jnp.where(closing & (in_bracket | ~bracket.is_closed), secant, safe_step)

        resolution = jnp.maximum(line.resolution, 4 * eps * trial.step)
        collapsed = bracket.is_closed & (bracket.width <= resolution)
        is_root = (abs(trial.slope) <= -tol * line.slope) | (
            closing & (abs(correction) <= resolution) & (last.value <= line.value + trial.noise)
        )
        exhausted = collapsed | (trial.number >= _MOST_TRIALS)
        verdict = bracket.conclude(line, trial, is_low & (is_root | collapsed), step, exhausted)
        return verdict._replace(state=(bracket, End(trial.step, trial.value, trial.slope)))
