"""These thresholds decide when a run has converged, and each says what it trades.

None has a unit. Below, ε is the dtype's precision, f the value and H the Hessian. The decrement is
what Newton's step would gain. The relative curvature of a direction p is pᵀHp / Σ|Hᵢᵢ|pᵢ².
`tests/convergence/test_thresholds.py` shows what goes wrong on either side of each.
"""

import jax.numpy as jnp
from jax import Array

# Round-off and noise.

ULPS = 4
"""A short computation is right to within this many units in its last place. With fewer, round-off
would pass for a change in f. With more, runs would stop short of the digits that they can reach."""
CLEAR = 16
"""A change of this many times the noise is surely real. With less, a low estimate of the noise
would make chance look real. With more, shallow saddles would go unseen."""
SLIGHT = 1e-3
"""A value may disagree with its gradient by this share, as an adaptive ODE solver's does. With
less, such objectives would fail. With more, a jump or a wrong gradient would pass for noise."""
FAR = 1000
"""Neither chance nor round-off explains a ratio of this size. With less, the fall of −log x would
seem to level off. With more, a fall that has levelled off would seem unbounded."""
LOUDEST = 0.05
"""Noise above this share of |f| excuses no decrement. With less, noisy objectives would fail at
their minimum. With more, a success could leave most of |f| to gain."""
SLOPE_MARGIN = 4
"""A change is noise if it exceeds this many times what the slopes at a step's ends would give. With
less, a smooth but steep stretch would pass for noise. With more, real noise would fail searches."""
USUAL_TRIALS = 2
"""A larger unexplained change is noise only after this many trials of a search. With fewer, a bump
that the first trial overshot would count. With more, noisy searches would waste evaluations."""
FEW_ROUNDINGS = 32
"""The errors of rounding more variables than this mostly cancel. With fewer, small problems would
chase round-off. With more, large ones would ask for reviews while their steps still gain."""
FIXED_STEP_ULPS = 1024
"""Steps of a fixed size succeed within this many last places of the minimum. With fewer, a small
step would be rounded away before it got there. With more, float32 would keep under four digits."""
VANISHED = 1e-32
"""A value below this share of the first, about float64's ε², may be on its way to 0. With more,
close fits would try the origin in vain. With less, float32 would underflow first."""

# Progress.

MOST_PATIENCE = 20
"""A review follows this many steps without progress, or n if that is fewer. With fewer, reviews
would interrupt a method that is still learning. With more, a finished run would idle for longer."""
GRADIENT_PROGRESS = 0.9
"""With `gtol`, a fall of the gradient's norm to this share is progress. With less, slow convergence
would seem a stall. With more, noise in the gradient would keep a stalled run going."""
DECREMENT_PROGRESS = 4
"""A fall of the decrement by this factor between reviews is progress. With less, noise would count.
With more, Newton's steps on x⁴ would not, since each divides it by about 5."""

# Unbounded objectives.

UNBOUNDED_FALL = 100
"""A run with a huge x is unbounded once f is below −|f₀| times this. With less, a distant minimum
would seem unbounded. With more, rounding x would stall an endless fall first."""
HUGE_POWER = 0.75
"""An x above 1/ε to this power is huge: a unit step keeps a quarter of its digits. With less,
ordinary sizes would count. With more, an endless valley would stall before x got there."""
OVERFLOW_MARGIN = 1024
"""A value within this factor of overflowing to −∞ is unbounded. With less, a search could step over
that range. With more, it would take in values that are merely large."""


def horizon(like: Array) -> float:
    """Return the longest step that a bounded problem is taken to need.

    Sums of squares of longer steps overflow in float32. A shorter one would rule out large units.
    """
    return min(float(jnp.finfo(like.dtype).max) ** 0.5 / 16, 1e50)


# Measuring curvature.

NEARBY = 1 / 16
"""A move by this share of a variable's size is local. With more, samples would leave the region
where a quadratic model holds. With less, a flat saddle's fall would be lost in round-off."""
MOST_RESIZINGS = 6
"""A difference of gradients tries at most this many lengths. With fewer, it would miss the scale of
a variable in tiny units. With more, each product beside a wall of NaN would cost more."""
RESOLVED = 0.01
"""A valley is flat if rounding x hides more than this share of the distance along it. With less,
float32 would refuse fits that it can solve. With more, round-off would pass for curvature."""
CURVED_VALLEY = 64
"""Rounding x off a curved valley's floor can inflate a relative curvature of a few ε, so the
decrement along it counts this many times. With less, runs would stop part of the way along. With
more, they would fail at the minimum."""
SCALING_PRODUCTS = 4
"""This many random products estimate the diagonal of a large H. With fewer, very uneven units would
stay uneven. More would add to the cost of every review, and chance limits what they gain."""
KEPT_NUMBERS = 2**17
"""A review keeps as many directions as fit in this many numbers. With fewer, problems of a few
hundred variables would lose conjugacy. With more, each start of a sweep would need more memory."""
UNSOLVED = 0.01
"""Conjugate gradients may leave this share of one direction's part of a random vector, and of the
decrement. With more, they would miss saddles. With less, each review would take more products."""
LEAST_EFFORT, EFFORT_SHIFT = 12, 4
"""Any review may take 12 directions or faces of a box, and one more for every 2⁴ steps. With fewer,
it could not resolve a mildly coupled problem. With more, it would cost as much as the run."""
FLAT_SAMPLES = 4
"""A flat or concave direction is sampled this often, on alternate sides at growing distances. With
fewer, one side would be seen at one distance only. More cost evaluations on each such direction."""
MOST_SUSPECTS = 32
"""At most this many variables are tested for a plateau, the flattest first. With fewer, zeros in
the answer could crowd out a real one. With more, a large sparse answer would cost more to check."""


def plain_share(eps: float) -> float:
    """Return the relative curvature beyond which its sign is beyond doubt.

    Near a minimum, a symmetry has about √ε, so with less it would seem a saddle. With more, shallow
    saddles would not be followed.
    """
    return eps**0.25


# Rescaling.

FIRST_RESCALING = 32
"""Scales are measured again at this step, a power of 2, and then at 4 times each earlier one.
Sooner, short runs would pay for it. Later, a run in bad units would waste more steps."""
LONG_RUN = 512
"""From this step on, a routine review of many variables also takes Newton's step. Sooner, that
could cost more than the run so far. Later, ill-conditioned runs would crawl for longer."""
FIRST_STEP = 0.3
"""A routine review takes this share of Newton's step. With more, it would overshoot where the
curvature grows towards the minimum. With less, it would gain little on a quadratic."""
BALANCING_ROUNDS = 8
"""Ruiz's iteration takes this many rounds, each of which halves the error in a log scale. With
fewer, extreme units would stay uneven. More cost n² each and change the scales little."""
VISIBLE = 0.2
"""A variable is damped if its scaled slope is under this share of the steepest. With less, a line
search could fling it away unnoticed. With more, ordinary variables would be slowed."""
UNEVEN = 0.8
"""Estimated scales are used only if their log10 has a standard deviation above this. With less, the
estimates' own scatter would spoil good units. With more, long runs would keep bad ones."""
RELUCTANCE, RELUCTANCE_HALF_LIFE = 3.4, 7
"""An early rescaling needs this much extra log10 spread of scales, which has halved by step 7. With
less of either, a short run would lose its units' structure. With more, bad units would linger."""
RANGE_IN_DEVIATIONS = 8
"""The range of a large normal sample is about this many standard deviations. With less, chance
would trigger a rescaling. With more, a few badly scaled variables would go unnoticed."""
