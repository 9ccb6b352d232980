"""A fixed step needs no search, so each iteration costs one evaluation."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.checks import check_positive
from jaxdescent.searches.base import Line, LineSearch, Trial, Verdict


class FixedStep(LineSearch):
    """Every iteration takes α = `step`, even uphill. A non-finite value ends the run."""

    step: Any

    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_positive("step", self.step)

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        return self.step * unit, ()

    def judge(self, state: Any, line: Line, trial: Trial) -> Verdict:
        finite = trial.value < jnp.inf
        return Verdict(accept=finite, fail=~finite, step=trial.step)
