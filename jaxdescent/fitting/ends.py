"""The search along a profile for the distance at which it has risen by z²/2.

Each array has an entry for each search. Rises are in units of s², and `xp` is NumPy or JAX's.
"""

import enum
import statistics
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.common.checks import check_fraction

MOST_ROUNDS = 30
_STIFFNESS = 16
"""A spring's, over that of a parabola that ends where it aims. So it rests near its aim, and still
stretches enough for its force to be read in float32."""
_LAST_STEP = 0.02
"""A Newton step of this share of the distance leaves an error of about its square."""
_NEAR = 0.1
"""That step is believed only from a point whose z is within this share of the end's."""
_NARROW = 1e-3
"""A bracket of this share of the distance is an end, even if the profile jumps there."""
_GROWTH = 8
_FAR = 100
"""A profile that is level at this many times a variable's size, or its error, stays so."""
_LEAST_FALL = 0.005
"""That of a tenth of a standard error. A minimum that is lower by less changes no conclusion."""
_SAFETY = 16
"""A fall must pass the estimate of round-off by this factor."""
_MOST_FAILURES = 4


class End(enum.IntEnum):
    SOUGHT = 0
    FOUND = 1
    BY_CURVATURE = 2
    """Round-off hides the rise, or there is nothing to vary: the end is z errors away."""
    AT_BOUND = 3
    OPEN = 4
    LOWER_MINIMUM = 5
    LOST = 6
    NO_MINIMUM = 7


def read_level(level: Any) -> float:
    """z, the number of standard deviations."""
    if level is None:
        return 1.0
    check_fraction("level", level)
    return -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)


class Course(NamedTuple):
    """What is known beforehand."""

    sigmas: float
    room: Any
    """The distance to the bound."""
    size: Any
    noise: Any
    """Of the rise."""


class Reading(NamedTuple):
    """Where a spring came to rest."""

    distance: Any
    rise: Any
    slope: Any
    """Of the rise, by the logarithm of the distance."""
    has_converged: Any
    """If not, the profile is at most that high."""

    def newton(self, sigmas: float, xp: Any) -> tuple[Any, Any]:
        """The end's distance if the rise is a power of the distance; and half of that power."""
        power = self.slope / (2 * self.rise)
        return self.distance * xp.exp(xp.log(sigmas**2 / (2 * self.rise)) / (2 * power)), power


class Search(NamedTuple):
    end: Any
    aim: Any
    """The distance to try next, or the one that was found."""
    power: Any
    """Half the power of the distance that the rise is expected to be there: 1 for a parabola."""
    inner: Any
    outer: Any
    is_bracket: Any
    """Whether the profile is known to be too high at `outer`, rather than out of reach."""
    failures: Any

    @classmethod
    def first(cls, end: Any, aim: Any, course: Course, xp: Any) -> "Search":
        zeros, aim = xp.zeros_like(aim), xp.minimum(aim, course.room)
        return cls(end, aim, zeros + 1, zeros, zeros + np.inf, zeros > 0, xp.zeros_like(end))

    def spring(self, course: Course, xp: Any) -> tuple[Any, Any]:
        """The root of the stiffness, and the anchor's distance, for a rest at `aim`."""
        # In a narrow bracket it is stiffer, or it could jump across a concave stretch for ever.
        share = xp.clip(_GROWTH * (self.outer - self.inner) / self.aim, _NEAR, 1)
        force = xp.where(self.aim >= course.room, 2 * self.power + 1, self.power)
        root = _STIFFNESS**0.5 * course.sigmas / (share * self.aim)
        return root, self.aim * (1 + force * share**2 / _STIFFNESS)

    def after(self, seen: Reading, course: Course, xp: Any) -> "Search":
        distance, rise, slope, has_converged = seen
        goal, eps = course.sigmas**2 / 2, float(np.finfo(distance.dtype).eps)
        is_inside, is_short = rise < goal, distance < (1 - _NEAR) * self.aim
        is_on_bound = distance >= course.room * xp.where(has_converged, 1, 1 - _NARROW)

        is_outside = has_converged & ~is_inside
        is_blocked = ~has_converged & (~is_inside | is_short)
        limit = xp.where(is_outside, distance, xp.where(is_blocked, self.aim, np.inf))
        outer = xp.minimum(self.outer, limit)
        inner = xp.where(is_inside, xp.maximum(self.inner, distance), self.inner)
        is_bracket = xp.where(limit < self.outer, is_outside, self.is_bracket)
        # A point inside shows that an earlier solve, no further out, had missed the profile.
        is_stale = is_inside & (inner > outer * (1 + _NARROW))
        outer, is_bracket = xp.where(is_stale, np.inf, outer), is_bracket & ~is_stale

        # On a bound, the spring's force is not the profile's.
        slope = xp.where(is_on_bound, 2 * rise, slope)
        is_telling = has_converged & (rise > course.noise) & (slope > 0) & (distance > 0)
        guess, power = seen._replace(slope=slope).newton(course.sigmas, xp)
        is_close = is_telling & ~is_on_bound & (abs(guess - distance) <= _LAST_STEP * distance)
        is_close &= abs(rise - goal) <= 2 * _NEAR * goal
        is_in_noise = has_converged & (abs(rise - goal) <= course.noise)
        is_narrow = outer - inner <= _NARROW * inner
        found = xp.where(is_close, guess, xp.where(is_in_noise, distance, (inner + outer) / 2))

        # With no rise to go by: a spring that hardly moved was too soft, and any other too near.
        blind = xp.where(has_converged & is_short, self.aim / _STIFFNESS, np.inf)
        aim = xp.minimum(xp.where(is_telling, guess, blind), _GROWTH * self.aim)
        middle = xp.where(outer < np.inf, (inner + outer) / 2, (1 + _NEAR) * inner)
        aim = xp.minimum(xp.where((inner < aim) & (aim < outer), aim, middle), course.room)

        # At this slope it would not get there within the dtype's digits, and it is no power law.
        gentle = xp.maximum(xp.minimum((goal - rise) / -np.log(eps).item(), rise / 2), eps**0.5)
        is_level = is_inside & (distance >= _FAR * course.size) & (slope <= gentle)
        failures = self.failures + is_blocked
        is_found = is_close | is_in_noise | (is_narrow & is_bracket)
        end = self.end
        for condition, outcome in (
            (is_narrow | (failures >= _MOST_FAILURES), End.LOST),
            (is_level, End.OPEN),
            (is_found, End.FOUND),
            (is_found & (found >= course.room), End.AT_BOUND),
            ((is_inside & is_on_bound) | (is_level & (course.room < np.inf)), End.AT_BOUND),
            (rise < -xp.maximum(_LEAST_FALL, _SAFETY * course.noise), End.LOWER_MINIMUM),
        ):
            end = xp.where(condition, int(outcome), end)
        power = xp.where(is_telling, xp.minimum(power, _STIFFNESS), 0)
        new = end, xp.where(is_found, found, aim), power, inner, outer, is_bracket, failures
        is_sought = self.end == int(End.SOUGHT)
        return Search(*(xp.where(is_sought, a, b) for a, b in zip(new, self, strict=True)))
