"""A review's verdict, from a few numbers. docs/statuses.md says what each means to a user."""

from typing import Any, NamedTuple

from jaxdescent.curvature.hessian import CLEAR
from jaxdescent.curvature.quadratic import ULPS
from jaxdescent.machine.stopping import first_true
from jaxdescent.status import Status

_RESOLVED = 0.01
"""A valley is too thin if rounding hides more than this share of the distance along it."""
_LOUDEST = 0.05
"""Noise beyond this share of the value leaves the model itself in doubt."""


class Evidence(NamedTuple):
    """Numbers in the value's units, unless said."""

    value: Any
    decrement: Any
    """What Newton's step would gain."""
    rounded_away: Any = 0.0
    """The part of that which moves variables only within their last places."""
    rounding_cost: Any = 0.0
    """Of moving every variable within its last places."""
    unreached: Any = 0.0
    """What directions that were not measured could add to the decrement."""
    noise: Any = 0.0
    """As measured, or 0."""
    has_lower_point: Any = False
    """Whether a sample was lower beyond any noise."""
    is_concave: Any = False
    """Whether a curvature is plainly negative."""
    flatness: Any = 1.0
    thinness: Any = 1.0
    """The least curvature, and the least that is positive, as shares of their energies."""
    has_drifted: Any = False
    """Whether the run has itself made the rounding cost large, by going far from its start."""
    setbacks: Any = 0
    """How many reviews in a row have found no progress."""

    @property
    def is_zero(self) -> Any:
        """Whether the value is what rounding x leaves of an exact fit."""
        return (
            (self.value >= 0)
            & (self.value < CLEAR * self.rounding_cost)
            & (self.has_drifted ^ True)
        )

    def is_low(self, eps: float) -> Any:
        """Whether nothing is left to gain. Slopes can lead well below the noise in the value, so
        that excuses a decrement only once they have stopped making progress.
        """
        rounding = eps * abs(self.value)
        noise = (
            rounding + self.rounding_cost + self.noise * (self.noise <= _LOUDEST * abs(self.value))
        )
        is_in_noise = (self.setbacks > 0) & ((self.decrement <= ULPS * noise) | self.is_zero)
        return (self.decrement <= rounding + self.rounded_away) | is_in_noise

    def is_blurred(self, eps: float) -> Any:
        """Whether rounding x may hide a way down.

        It disturbs curvatures by ε of their energy. Over the size of x, that could hide the whole
        value if rounding x costs more than rounding the value does.
        """
        least, rounding = (eps / _RESOLVED) ** 2, eps * abs(self.value)
        is_open = (self.flatness < least) | (self.unreached > rounding)
        return (self.rounding_cost > rounding) & (
            (self.thinness < least) | (is_open & (self.is_zero ^ True))
        )


def verdict(evidence: Evidence, eps: float, concern: Any, may_converge: bool, is_stuck: Any) -> Any:
    """RUNNING to go on, unless the run `is_stuck`. `concern` is why it asked for the review."""
    is_blurred = evidence.is_blurred(eps)
    is_minimum = evidence.is_low(eps) & (evidence.has_lower_point ^ True) & (is_blurred ^ True)
    # On a plateau it stays concave, however often a search tries that way.
    is_minimum &= (evidence.is_concave ^ True) | (evidence.setbacks > 0)
    noise = eps * abs(evidence.value) + evidence.rounding_cost + evidence.noise
    is_near = (evidence.decrement <= noise / eps**0.5) | (evidence.thinness < eps)
    return first_true(
        (may_converge and is_minimum, Status.CONVERGED),
        (
            is_stuck & (is_blurred | (is_near & (evidence.has_lower_point ^ True))),
            Status.PRECISION_LIMIT,
        ),
        (is_stuck, concern),
    )
