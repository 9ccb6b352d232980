"""The interface between the solver's loop and a line search."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxdescent.common.component import Component


class Line(NamedTuple):
    """The start of φ(t), the objective along a direction d.

    The step t is measured along d scaled to a largest element between 1 and 2, which
    keeps slopes from overflowing.
    """

    value: Array
    """The value φ(0)."""
    slope: Array
    """The slope φ′(0), which is negative."""
    resolution: Array
    """A change of step that moves a typical variable by one unit in its last place."""

    @property
    def floor(self) -> Array:
        """The shortest step worth trying. Small variables still move well below `resolution`."""
        return self.resolution / 1000


class Trial(NamedTuple):
    """One evaluation of φ."""

    step: Array
    value: Array
    """The value φ(step), or infinity if it or the gradient there is not finite."""
    slope: Array
    """The slope φ′(step), or 0 if the value is infinity."""
    noise: Array
    """Differences in value up to this size may be round-off."""
    number: Array
    """The count of trials on this line, from 1."""
    bent: Any
    """Whether a bound has bent the line before this step, so that φ has a kink."""

    def decreases(self, line: Line, c1: Any) -> Array:
        """Apply Armijo's test, or its equivalent in slopes once the values are lost in noise.

        The second is the approximate condition of Hager and Zhang (2005).
        """
        change = self.value - line.value
        in_noise = (abs(change) <= self.noise) & (-self.step * line.slope <= 2 * self.noise)
        by_slope = self.slope <= (2 * c1 - 1) * line.slope
        return (in_noise & by_slope) | (~in_noise & (change <= c1 * self.step * line.slope))


class Verdict(NamedTuple):
    """A search's answer to a trial: accept it, give up, or try `step` next."""

    accept: Any
    fail: Any
    step: Array
    state: Any = ()


class LineSearch(Component, abc.ABC):
    """A rule for step lengths. Subclasses are dataclasses: declare options as annotated fields."""

    monotone: ClassVar[bool] = True
    """Whether it insists on descent. If not, it accepts its first trial, uphill or not."""

    def start(self, line: Line, guess: Array, unit: Array) -> tuple[Array, Any]:
        """Give the first step to try, and any state to carry: a pytree of scalars.

        `guess` is a good first step, and `unit` is the step that the textbooks call α = 1.
        """
        return guess, ()

    @abc.abstractmethod
    def judge(self, state: Any, line: Line, trial: Trial) -> Verdict:
        """Answer one trial."""
