"""The solver's loop evaluates each trial step, and a line search answers with a verdict."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxdescent.common.component import Component


class Line(NamedTuple):
    """A line describes the start of φ(t), the objective along a direction d.

    The step t is measured along d scaled to a largest element between 1 and 2, which
    keeps slopes from overflowing.
    """

    value: Array
    """The line starts at this value, φ(0)."""
    slope: Array
    """The slope φ′(0) is negative, at least for a monotone search."""
    resolution: Array
    """This change of step moves a typical variable by one unit in its last place."""

    @property
    def floor(self) -> Array:
        """No shorter step is worth trying. Small variables still move well below `resolution`."""
        return self.resolution / 1000


class Trial(NamedTuple):
    """A trial evaluates φ and its slope at one step."""

    step: Array
    value: Array
    """The value is φ(step), or infinity if it or the gradient there is not finite."""
    slope: Array
    """The slope is φ′(step), or 0 if the value is infinity."""
    noise: Array
    """Differences in value up to this size may be round-off."""
    number: Array
    """The trials on each line are numbered from 1."""
    bent: Any
    """If true, a bound has bent the line before this step, so φ has a kink."""

    def decreases(self, line: Line, c1: Any) -> Array:
        """Apply Armijo's test, or its equivalent in slopes once the values are lost in noise.

        The second is the approximate condition of Hager and Zhang (2005).
        """
        change = self.value - line.value
        in_noise = (abs(change) <= self.noise) & (-self.step * line.slope <= 2 * self.noise)
        by_slope = self.slope <= (2 * c1 - 1) * line.slope
        return (in_noise & by_slope) | (~in_noise & (change <= c1 * self.step * line.slope))


class Verdict(NamedTuple):
    """A search answers a trial in one of three ways: accept it, give up, or try `step` next."""

    accept: Any
    fail: Any
    step: Array
    state: Any = ()


class LineSearch(Component, abc.ABC):
    """A search chooses steps. Subclasses are dataclasses: declare options as annotated fields."""

    monotone: ClassVar[bool] = True
    """A monotone search insists on descent. Any other accepts its first trial, uphill or not."""

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        """Give the first step to try, and any state to carry: a pytree of scalars.

        `guess` is a good first step, and `unit` is the step that the textbooks call α = 1.
        """
        return guess, ()

    @abc.abstractmethod
    def judge(self, state: Any, line: Line, trial: Trial) -> Verdict:
        """Answer one trial."""
