"""An interval ends where the profile has risen by z²/2, and these searches find that point.

Each round is a solve with a quadratic penalty: see `profile_penalty`. Each array has an entry for
each search. Distances are from the minimum, rises are in units of s², and `xp` is NumPy or JAX's.
"""

import enum
import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.common.checks import check_fraction

MOST_ROUNDS = 30
MOST_ATTEMPTS = 3
"""One attempt starts from the minimum, and two more from beyond where the solves stalled."""
_WEIGHT = 16
"""The penalty curves this many times as much as a parabolic profile that ends at the aim. So a
solve ends near its aim, yet far enough from the penalty's target to give the slope in float32."""
_LEAST_SOFTNESS = _WEIGHT * 1e-4
"""With a penalty this strong, a solve ends well within the narrowest bracket."""
_LAST_STEP = 0.02
"""A Newton step of this share of the distance leaves an error of about its square."""
_NEAR = 0.1
"""That Newton step is trusted only from a point whose z is within this share of the end's, or
nearer if a stronger penalty makes the slope less accurate."""
_NARROW = 1e-3
"""A bracket of this share of the distance is an end, unless the profile jumps there."""
_GROWTH = 8
"""A round multiplies the distance by at most this. Up to that many first distances it only
doubles, lest it step over another valley."""
_BEYOND = 1.3
"""A retry starts this many times as far out, which is clear of where the solves stalled."""
_FAR = 100
"""A profile that is level at this many times a variable's size, or its error, stays so."""
_LEAST_FALL = 0.005
"""A minimum lower by less than this, the fall over 0.1 standard errors, changes no conclusion."""
_SAFETY = 16
"""A fall must pass the estimate of round-off by this factor."""
_MOST_FAILURES = 6
"""A search gives up after this many failed solves, since they are costly."""


class End(enum.IntEnum):
    """The code says how a search ended: to FIXED at a distance, to OPEN at a bound, then in NaN."""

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
    """Convert a confidence level to z, the number of standard deviations."""
    if level is None:
        return 1.0
    check_fraction("level", level)
    return -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)


class Setup(NamedTuple):
    """These constants of each search are known before its first solve."""

    sigmas: float
    room: Any
    """The bound is this far away."""
    first: Any
    """The search tries this distance first, as a rule z standard errors."""
    size: Any
    """The size is the larger of `first` and the variable's magnitude."""
    noise: Any
    """Round-off may change the rise by this much."""

    @property
    def goal(self) -> float:
        return self.sigmas**2 / 2


class Sample(NamedTuple):
    """Each penalised solve ends at one point of the profile."""

    distance: Any
    rise: Any
    slope: Any
    """The slope is the derivative of the rise by the logarithm of the distance."""
    has_converged: Any
    """If the solve did not converge, `rise` is only an upper bound on the profile."""

    def newton(self, sigmas: float, xp: Any) -> tuple[Any, Any]:
        """Give the end's distance if the rise is a power of the distance; and half that power."""
        power = self.slope / (2 * self.rise)
        return self.distance * xp.exp(xp.log(sigmas**2 / (2 * self.rise)) / (2 * power)), power


class Search(NamedTuple):
    end: Any
    aim: Any
    """The search tries this distance next, or has found the end there."""
    power: Any
    """Near `aim`, the rise grows as the distance to twice this power. A parabola has 1."""
    softness: Any
    """The penalty's first weight is divided by this, which falls when a solve misses its aim."""
    inner: Any
    """The profile is known to be low enough as far out as this distance."""
    inner_rise: Any
    outer: Any
    is_bracket: Any
    """If true, the profile is known to be too high at `outer`, rather than out of reach."""
    failures: Any

    @classmethod
    def first(cls, end: Any, setup: Setup, xp: Any) -> "Search":
        aim = xp.minimum(setup.first, setup.room)
        zeros, ones = xp.zeros_like(aim), xp.ones_like(aim)
        return cls(end, aim, ones, ones, zeros, zeros, ones * np.inf, zeros > 0, xp.zeros_like(end))

    def penalty(self, setup: Setup, xp: Any) -> tuple[Any, Any]:
        """Give the penalty's root weight and its target's distance, for a solve to end at `aim`."""
        slope = xp.where(self.aim >= setup.room, 2 * self.power + 1, self.power)
        root = xp.sqrt(_WEIGHT / self.softness) * setup.sigmas / self.aim
        return root, self.aim * (1 + xp.minimum(slope * self.softness / _WEIGHT, 1))

    def after(self, seen: Sample, setup: Setup, xp: Any) -> "Search":
        """Update the searches with one round's points. One that has ended stays as it is."""
        new = self._bracketed(seen, setup, xp)
        distance, rise, slope, has_converged = seen
        is_inside = rise < setup.goal
        is_on_bound = distance >= setup.room * xp.where(has_converged, 1, 1 - _NARROW)
        # On a bound, the penalty's slope is not the profile's.
        is_reliable = has_converged & ~is_on_bound & (rise > setup.noise) & (slope > 0)
        guess, power = seen.newton(setup.sigmas, xp)
        is_close = is_reliable & (abs(guess - distance) <= _LAST_STEP * distance)
        is_close &= abs(rise - setup.goal) <= 2 * _NEAR * setup.goal * xp.sqrt(self.softness)
        is_in_noise = has_converged & (abs(rise - setup.goal) <= setup.noise)
        is_narrow = new.outer - new.inner <= _NARROW * new.inner
        is_high = setup.goal - new.inner_rise <= _LAST_STEP * setup.goal + setup.noise
        is_found = is_close | is_in_noise | (is_narrow & new.is_bracket & is_high)
        found = xp.where(is_close, guess, xp.where(is_in_noise, distance, new.inner))
        is_level = is_inside & self._is_level(seen, setup, xp)

        end = self.end
        for condition, outcome in (
            (is_narrow | (new.failures >= _MOST_FAILURES), End.LOST),
            (is_level, End.OPEN),
            (is_found, End.FOUND),
            ((is_found & (found >= setup.room)) | (is_inside & is_on_bound), End.AT_BOUND),
            (rise < -xp.maximum(_LEAST_FALL, _SAFETY * setup.noise), End.LOWER_MINIMUM),
        ):
            end = xp.where(condition, int(outcome), end)

        # With no rise to go by, a solve that hardly moved had too weak a penalty, and any other
        # was aimed too near.
        is_weak = has_converged & is_inside & self._is_short(seen)
        guess = xp.where(is_reliable, guess, xp.where(is_weak, self.aim / _WEIGHT, np.inf))
        # One that misses by much of its step could do so for ever, as across a concave stretch.
        step = xp.minimum(new.outer - new.inner, self.aim - self.inner)
        has_missed = abs(distance - self.aim) > step / 4
        less_soft = xp.maximum(self.softness / 4, _LEAST_SOFTNESS)
        new = new._replace(
            end=end,
            aim=xp.where(is_found, found, new._safe(guess, setup, xp)),
            power=xp.where(is_reliable, power, 0),
            softness=xp.where(has_missed, less_soft, self.softness),
        )
        is_sought = self.end == int(End.SOUGHT)
        return Search(*(xp.where(is_sought, a, b) for a, b in zip(new, self, strict=True)))

    def reach(self, xp: Any) -> Any:
        """Say how far the interval is known to go."""
        return xp.where(self.end == int(End.FOUND), self.aim, self.inner)

    def outreaches(self, other: "Search", xp: Any) -> Any:
        """Say whether it has found a further end than the `other`, or has disproved that end."""
        margin = xp.where(self.end == int(End.LOST), 1 + _LAST_STEP, 1)
        return self.reach(xp) > margin * other.reach(xp)

    @property
    def was_hard(self) -> Any:
        """A search was hard if a solve has missed its aim, or has failed."""
        return (self.softness < 1) | (self.failures > 0)

    def past_the_end(self, setup: Setup, xp: Any) -> "Search":
        """Begin new searches beyond the ends of those whose solves had trouble."""
        is_doubtful = ((self.end == int(End.FOUND)) & self.was_hard) | (self.end == int(End.LOST))
        is_doubtful &= self.reach(xp) > 0
        first = xp.where(is_doubtful, _BEYOND * self.reach(xp), 1)
        end = xp.where(is_doubtful, int(End.SOUGHT), xp.full_like(self.end, int(End.LOST)))
        return Search.first(end, setup._replace(first=first), xp)

    def _is_short(self, seen: Sample) -> Any:
        return seen.distance < (1 - _NEAR) * self.aim

    def _bracketed(self, seen: Sample, setup: Setup, xp: Any) -> "Search":
        is_inside = seen.rise < setup.goal
        is_outside = seen.has_converged & ~is_inside
        is_blocked = ~seen.has_converged & (~is_inside | self._is_short(seen))
        limit = xp.where(is_outside, seen.distance, xp.where(is_blocked, self.aim, np.inf))
        is_further = is_inside & (seen.distance > self.inner)
        inner = xp.where(is_further, seen.distance, self.inner)
        outer = xp.minimum(self.outer, limit)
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

    def _is_level(self, seen: Sample, setup: Setup, xp: Any) -> Any:
        """Say whether, far out, it rises too gently for a power law, or to arrive within reach."""
        eps = float(np.finfo(seen.distance.dtype).eps)
        # By values, since the penalty's slope is unreliable along a valley this flat.
        span = xp.log(seen.distance / self.inner)
        slope = xp.where((span > 0) & (span < np.inf), (seen.rise - self.inner_rise) / span, np.inf)
        gentle = xp.minimum((setup.goal - seen.rise) / -math.log(eps), seen.rise / _GROWTH)
        return (seen.distance >= _FAR * setup.size) & (slope <= xp.maximum(gentle, eps**0.5))

    def _safe(self, guess: Any, setup: Setup, xp: Any) -> Any:
        """Give the next aim: `guess`, unless that is too far or outside the bracket."""
        is_near = self.aim < _GROWTH * setup.first / 2
        aim = xp.minimum(guess, xp.where(is_near, 2 * self.aim, _GROWTH * self.aim))
        middle = xp.where(self.outer < np.inf, (self.inner + self.outer) / 2, 2 * self.inner)
        is_within = (self.inner < aim) & (aim < self.outer)
        return xp.minimum(xp.where(is_within, aim, middle), setup.room)
