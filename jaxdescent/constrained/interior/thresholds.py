"""These numbers steer the interior point, and each says what it trades.

None has a unit. A step is relative to its variable's length, a residual c − s to its constraint's
size, and a value to the objective scale, which is how much the mean variable changes the
Lagrangian. `Model` measures all three.
`tests/constrained/test_interior_thresholds.py` shows each at work.
"""

# Scales.

LEAST_SHARE = 0.3
"""A variable whose effect is below this share of the mean is merely near 0, and gets a length above
its size. With less, a shift would freeze it. With more, its constraints would seem too easy."""
SCALE_DECAY = 0.01
"""The objective scale falls by at most this factor in a step. With no objective it would fall as
fast as what is left to gain, which could then never become negligible."""

# The step.

ACCURACY = 0.4
"""The linear solve is right to this power of ε. With less, a slack beside its bound would be sent
the wrong way. The next step mends what is left, so more would buy little."""
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_DECAY = 1e-3, 8, 4
"""The inertia correction first tries this shift, or the last one over the decay, and then grows it.
Each try costs a factor. As a rule two or three come within 8 times the least that would do."""
INVERSE_ITERATIONS = 24
"""So many find negative curvature. Given such a shift, each favours it over none by 8/7 or more."""
LONGEST_STEP = 10.0
"""A step of more lengths comes of a curvature that is next to 0, and is shortened by a shift."""
RADIUS_GROWTH = 4
"""After backtracking, steps are shortened to a radius, which then grows by this at each step."""
FRACTION_TO_BOUNDARY = 0.99
"""A step goes at most this share of the way to a bound. Any nearer, and the next would jam."""

# The line search.

ARMIJO = 1e-4
"""A step must deliver this share of what the model promises."""
MOST_TRIALS = 12
"""A step that is halved so often has no more to do with the model, which must then change."""
NEARLY_FEASIBLE = 1e-3
"""Below this infeasibility a step that promises to lower the merit must do so. A step that only
lowers the infeasibility will no longer do."""
LAGRANGIAN_TEST = 0.1
"""Below this infeasibility the multipliers are good enough for the Lagrangian to judge a step."""
FIRST_CEILING = 1.0
"""A step may raise the infeasibility to this. Far more lets an objective that is unbounded off the
constraints run away. Far less makes a run crawl along curved ones."""
CLEAR_PROGRESS = 0.01
"""A step that removes this share of the infeasibility is progress, however far there is to go."""

# The barrier.

FIRST_BARRIER = 0.3
"""This μ keeps a cold start off its bounds while it is far from the answer, where it would jam."""
BOUND_PUSH = 0.03
"""A barrier that begins at one objective scale moves an unknown this many lengths off a bound."""
CENTRED = 10.0
"""The barrier is lowered once the Newton decrement is below this many times μ for each bound."""
NEARLY_WHOLE = 0.9
"""The step must also have been this long, since one that a bound cuts short is not yet centred."""
FASTEST_DECAY, SLOWEST_DECAY = 0.02, 0.2
"""Between these factors μ falls as its own power 1.5. Any faster, and bounds that are barely active
would cut step after step."""
BARRIER_RAISE = 0.1
"""After a step of less than half, μ is raised to this share of the decrement for each bound."""
AT_SADDLE = 1e-3
"""With a decrement below this share of μ for each bound, shifted steps are not leaving a saddle."""
FIRST_SWITCH, NEXT_SWITCH = 1e-3, 0.01
"""The active-set phase is tried once μ is down to the first, which as a rule shows the active set.
If that fails, the next try is when μ has fallen by the second factor."""
AMBIGUOUS = 0.2
"""As μ falls, the distance to an active bound loses nearly all of itself, and to another nearly
none. While any is within this of losing half, the barrier goes on, down to √ε."""
LOCAL_STEP = 0.1
"""A step of more than this mean length may change the active set, and so needs a barrier."""

# Giving up on a phase.

PATIENCE = 3
"""So many steps with no progress end the active-set phase, or begin a restoration if infeasible.
A step that changes the active set may well lengthen the next, but a few should settle it."""
MOST_SETBACKS = 5
"""After so many steps with no progress the barrier is lowered, or in the end the run is stuck."""
INCONSISTENT = 0.5
"""If a step would leave this share of the infeasibility, the linearised constraints conflict."""
RESTORED = 0.1
"""A restoration ends when this share of the infeasibility is left. Its first barrier is this share
of the usual one, so as not to hold it above that."""
MOST_FAILURES = 50
"""A run ends after so many failed searches. Noise causes a few at each barrier, a kink no end."""
MOST_RESTORATIONS = 8
"""A run that keeps losing feasibility has no multipliers to find, as at a cusp."""
