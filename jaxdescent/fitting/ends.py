"""The search along a profile for the distance at which it has risen by z²/2.

Each array has an entry for each search. Rises are in units of s², and `xp` is NumPy or JAX's.
"""

import enum
import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.common.checks import check_fraction

MOST_ROUNDS = 30
MOST_ATTEMPTS = 3
"""From the minimum, and then from each of two starts past an obstacle."""
_STIFFNESS = 16
"""A spring's, over that of a parabola that ends where it aims. So it rests near its aim, and still
stretches enough for its force to be read in float32."""
_LEAST_GIVE = _STIFFNESS * 1e-4
"""A spring that stiff rests well within the narrowest bracket."""
_LAST_STEP = 0.02
"""A Newton step of this share of the distance leaves an error of about its square."""
_NEAR = 0.1
"""That step is believed only from a point whose z is within this share of the end's, or
nearer if a stiffer spring blurs the slope."""
_NARROW = 1e-3
"""A bracket of this share of the distance is an end, unless the profile jumps there."""
_GROWTH = 8
"""Of the distance in a round. Up to that many first distances it only doubles, lest it step over
another valley."""
_BEYOND = 1.3
"""A retry starts this many times as far out, which is clear of what jammed the solves."""
_FAR = 100
"""A profile that is level at this many times a variable's size, or its error, stays so."""
_LEAST_FALL = 0.005
"""That of a tenth of a standard error. A minimum that is lower by less changes no conclusion."""
_SAFETY = 16
"""A fall must pass the estimate of round-off by this factor."""
_MOST_FAILURES = 6
"""Solves that fail are dear, and so many have shown that the way is barred."""


class End(enum.IntEnum):
    """In order: up to FIXED an end is a distance, up to OPEN a bound, and then NaN."""

    SOUGHT = 0
    FOUND = 1
    BY_CURVATURE = 2
    """Round-off hides the rise, so the end is z errors away."""
    FIXED = 3
    AT_BOUND = 4
    OPEN = 5
    LOWER_MINIMUM = 6
    LOST = 7
    NO_MINIMUM = 8
    NOT_CHOSEN = 9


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
    first: Any
    """The first distance to try, as a rule z standard errors."""
    size: Any
    """The larger of that and the variable."""
    noise: Any
    """Of the rise."""

    @property
    def goal(self) -> float:
        return self.sigmas**2 / 2


class Reading(NamedTuple):
    """Where a spring came to rest."""

    distance: Any
    rise: Any
    slope: Any
    """Of the rise, by the logarithm of the distance."""
    has_converged: Any
    """If not, the profile is at most that high."""

    def newton(self, sigmas: float, xp: Any) -> tuple[Any, Any]:
        """The end's distance if the rise is a power of the distance; and half that power."""
        power = self.slope / (2 * self.rise)
        return self.distance * xp.exp(xp.log(sigmas**2 / (2 * self.rise)) / (2 * power)), power


class Search(NamedTuple):
    end: Any
    aim: Any
    """The distance to try next, or the one that was found."""
    power: Any
    """Half the power of the distance that the rise is expected to be there: 1 for a parabola."""
    give: Any
    """The spring's, as a share of what it is at first."""
    inner: Any
    """The furthest distance at which the profile is known to be low enough."""
    inner_rise: Any
    outer: Any
    is_bracket: Any
    """Whether the profile is known to be too high at `outer`, rather than out of reach."""
    failures: Any

    @classmethod
    def first(cls, end: Any, course: Course, xp: Any) -> "Search":
        aim = xp.minimum(course.first, course.room)
        zeros, ones = xp.zeros_like(aim), xp.ones_like(aim)
        return cls(end, aim, ones, ones, zeros, zeros, ones * np.inf, zeros > 0, xp.zeros_like(end))

    def spring(self, course: Course, xp: Any) -> tuple[Any, Any]:
        """The root of the stiffness, and the anchor's distance, for a rest at `aim`."""
        force = xp.where(self.aim >= course.room, 2 * self.power + 1, self.power)
        root = xp.sqrt(_STIFFNESS / self.give) * course.sigmas / self.aim
        return root, self.aim * (1 + xp.minimum(force * self.give / _STIFFNESS, 1))

    def after(self, seen: Reading, course: Course, xp: Any) -> "Search":
        """The next round's. One that has ended stays as it is."""
        new = self._bracketed(seen, course, xp)
        distance, rise, slope, has_converged = seen
        is_inside = rise < course.goal
        is_on_bound = distance >= course.room * xp.where(has_converged, 1, 1 - _NARROW)
        # On a bound, the spring's force is not the profile's.
        is_telling = has_converged & ~is_on_bound & (rise > course.noise) & (slope > 0)
        guess, power = seen.newton(course.sigmas, xp)
        is_close = is_telling & (abs(guess - distance) <= _LAST_STEP * distance)
        is_close &= abs(rise - course.goal) <= 2 * _NEAR * course.goal * xp.sqrt(self.give)
        is_in_noise = has_converged & (abs(rise - course.goal) <= course.noise)
        is_narrow = new.outer - new.inner <= _NARROW * new.inner
        is_high = course.goal - new.inner_rise <= _LAST_STEP * course.goal + course.noise
        is_found = is_close | is_in_noise | (is_narrow & new.is_bracket & is_high)
        found = xp.where(is_close, guess, xp.where(is_in_noise, distance, new.inner))
        is_level = is_inside & self._is_level(seen, course, xp)

        end = self.end
        for condition, outcome in (
            (is_narrow | (new.failures >= _MOST_FAILURES), End.LOST),
            (is_level, End.OPEN),
            (is_found, End.FOUND),
            ((is_found & (found >= course.room)) | (is_inside & is_on_bound), End.AT_BOUND),
            (rise < -xp.maximum(_LEAST_FALL, _SAFETY * course.noise), End.LOWER_MINIMUM),
        ):
            end = xp.where(condition, int(outcome), end)

        # With no rise to go by, a spring that hardly moved was too soft, and any other too near.
        is_soft = has_converged & is_inside & self._is_short(seen)
        guess = xp.where(is_telling, guess, xp.where(is_soft, self.aim / _STIFFNESS, np.inf))
        # One that misses by much of its step could do so for ever, as across a concave stretch.
        step = xp.minimum(new.outer - new.inner, self.aim - self.inner)
        has_missed = abs(distance - self.aim) > step / 4
        new = new._replace(
            end=end,
            aim=xp.where(is_found, found, new._safe(guess, course, xp)),
            power=xp.where(is_telling, power, 0),
            give=xp.where(has_missed, xp.maximum(self.give / 4, _LEAST_GIVE), self.give),
        )
        is_sought = self.end == int(End.SOUGHT)
        return Search(*(xp.where(is_sought, a, b) for a, b in zip(new, self, strict=True)))

    def reach(self, xp: Any) -> Any:
        """How far the interval is known to go."""
        return xp.where(self.end == int(End.FOUND), self.aim, self.inner)

    def outreaches(self, other: "Search", xp: Any) -> Any:
        """Whether it has found a further end than the `other`, or shown that end to be false."""
        margin = xp.where(self.end == int(End.LOST), 1 + _LAST_STEP, 1)
        return self.reach(xp) > margin * other.reach(xp)

    @property
    def was_hard(self) -> Any:
        """Whether a spring has missed its aim, or a solve has failed."""
        return (self.give < 1) | (self.failures > 0)

    def past_the_end(self, course: Course, xp: Any) -> "Search":
        """New searches from beyond these, for those that met something in their way."""
        is_doubtful = ((self.end == int(End.FOUND)) & self.was_hard) | (self.end == int(End.LOST))
        is_doubtful &= self.reach(xp) > 0
        first = xp.where(is_doubtful, _BEYOND * self.reach(xp), 1)
        end = xp.where(is_doubtful, int(End.SOUGHT), xp.full_like(self.end, int(End.LOST)))
        return Search.first(end, course._replace(first=first), xp)

    def _is_short(self, seen: Reading) -> Any:
        return seen.distance < (1 - _NEAR) * self.aim

    def _bracketed(self, seen: Reading, course: Course, xp: Any) -> "Search":
        is_inside = seen.rise < course.goal
        is_outside = seen.has_converged & ~is_inside
        is_blocked = ~seen.has_converged & (~is_inside | self._is_short(seen))
        limit = xp.where(is_outside, seen.distance, xp.where(is_blocked, self.aim, np.inf))
        is_further = is_inside & (seen.distance > self.inner)
        inner, outer = (
            xp.where(is_further, seen.distance, self.inner),
            xp.minimum(self.outer, limit),
        )
        # A point inside shows that a solve no further out had missed the profile, or that what
        # blocked one has been passed.
        is_stale = (inner > outer * (1 + _NARROW)) | (seen.has_converged & ~self.is_bracket)
        is_stale &= is_further
        return self._replace(
            inner=inner,
            inner_rise=xp.where(is_further, seen.rise, self.inner_rise),
            outer=xp.where(is_stale, np.inf, outer),
            is_bracket=xp.where(limit < self.outer, is_outside, self.is_bracket) & ~is_stale,
            failures=self.failures + (~seen.has_converged & (outer < np.inf)),
        )

    def _is_level(self, seen: Reading, course: Course, xp: Any) -> Any:
        """Far out, it rises too gently for a power of the distance, or to arrive within reach."""
        eps = float(np.finfo(seen.distance.dtype).eps)
        # By values, since the force is in doubt along a valley this flat.
        span = xp.log(seen.distance / self.inner)
        slope = xp.where((span > 0) & (span < np.inf), (seen.rise - self.inner_rise) / span, np.inf)
        gentle = xp.minimum((course.goal - seen.rise) / -math.log(eps), seen.rise / _GROWTH)
        return (seen.distance >= _FAR * course.size) & (slope <= xp.maximum(gentle, eps**0.5))

    def _safe(self, guess: Any, course: Course, xp: Any) -> Any:
        """The next aim: `guess`, unless that is too far or outside the bracket."""
        is_near = self.aim < _GROWTH * course.first / 2
        aim = xp.minimum(guess, xp.where(is_near, 2 * self.aim, _GROWTH * self.aim))
        middle = xp.where(self.outer < np.inf, (self.inner + self.outer) / 2, 2 * self.inner)
        is_within = (self.inner < aim) & (aim < self.outer)
        return xp.minimum(xp.where(is_within, aim, middle), course.room)
