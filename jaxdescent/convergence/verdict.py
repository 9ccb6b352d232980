"""A review's verdict follows from a few numbers. docs/statuses.md says what each status means."""

from typing import Any, NamedTuple

from jax.numpy import logical_not, maximum, sqrt

from jaxdescent.linear.vectors import ratio
from jaxdescent.machine.stopping import first_true
from jaxdescent.machine.thresholds import CLEAR, LOUDEST, NEARBY, ULPS
from jaxdescent.status import Status


class Evidence(NamedTuple):
    """A review has measured these. They are in the value's units, unless they are relative."""

    value: Any
    decrement: Any
    """Newton's step would gain this."""
    rounded_away: Any = 0.0
    """This part of the decrement moves variables only within their last places."""
    rounding_cost: Any = 0.0
    """Moving every variable by its last place costs this: ½Σ|Hᵢᵢ|(εxᵢ)²."""
    terms: Any = 0.0
    """Terms of this size cancel in the value. It stands in for the value of an exact fit."""
    unreached: Any = 0.0
    """Directions that were not measured could add this to the decrement."""
    noise: Any = 0.0
    """This is 0 unless it was measured."""
    mismatch: Any = 0.0
    """The sampled values differ from the model's by up to this."""
    least_curvature: Any = 1.0
    """This is the least relative curvature, which is 0 along a valley too thin to resolve."""
    least_convexity: Any = 1.0
    """This is the least positive relative curvature."""
    is_concave: Any = False
    sure_fall: Any = 0.0
    """A clearly negative curvature promises this fall, unless a bound may be in its way."""
    has_lower_point: Any = False
    has_drifted: Any = False
    """This is true if the run has made the rounding cost large by going far from its start."""
    setbacks: Any = 0
    """This many reviews in a row have found no progress."""

    def is_below_rounding(self, eps: float) -> Any:
        return self.decrement <= eps * abs(self.value) + self.rounded_away


def verdict(seen: Evidence, eps: float, concern: Any, may_converge: bool, is_stuck: Any) -> Any:
    """Return the status, or RUNNING to go on. `concern` is why the run asked for the review."""
    value, cost, rounding = seen.value, seen.rounding_cost, eps * abs(seen.value)
    noise = rounding + cost + seen.noise
    is_exact_fit = (value >= 0) & (value < CLEAR * cost) & logical_not(seen.has_drifted)
    is_quiet = maximum(seen.noise, seen.mismatch) <= LOUDEST * abs(value) + eps * seen.terms
    is_below_noise = is_quiet & (seen.decrement <= seen.noise / CLEAR)
    is_below_noise |= seen.is_below_rounding(eps) | (is_exact_fit & (seen.decrement <= cost))
    is_in_noise = is_quiet & (seen.decrement <= ULPS * noise)
    # Slopes can lead well below the noise, and down from a saddle, so those are tried first.
    is_low = is_below_noise & logical_not(seen.is_concave)
    is_low |= (seen.setbacks > 0) & (is_below_noise | is_in_noise | is_exact_fit)

    # Round-off in the slope moves a valley's minimum by this share of x, over its relative
    # curvature: the κ² term in the error of least squares. A large move can hide an endless fall.
    shift = eps**2 * sqrt(ratio(abs(value), maximum(2 * cost, rounding)))
    is_open = (NEARBY * seen.least_curvature <= shift) | (seen.unreached > rounding)
    # Rounding x disturbs curvatures by ε of Σ|Hᵢᵢ|pᵢ². Over the size of x, that could hide the
    # whole value if rounding x costs more than rounding the value does.
    is_blurred = (cost > rounding) & is_open & logical_not(is_exact_fit)
    is_saddle = seen.sure_fall > ULPS * (cost + seen.noise)  # Though no step has left it.
    is_minimum = is_low & logical_not(seen.has_lower_point | is_blurred | is_saddle)
    # A failure within half of the digits of the noise is more likely round-off than a kink.
    is_near = (seen.decrement <= noise / eps**0.5) | (seen.least_convexity < eps)
    is_limited = is_blurred | (is_saddle & is_low) | (is_near & logical_not(seen.has_lower_point))
    return first_true(
        (may_converge and is_minimum, Status.CONVERGED),
        (is_stuck & is_limited, Status.PRECISION_LIMIT),
        (is_stuck, concern),
    )
