"""The numbers that steer the interior point, each with what it trades.

None has a unit. A length is relative to its variable's size, a gap c − s to how much its constraint
varies, and an energy to the height: how much the mean variable changes the Lagrangian.
"""

# Scales.

LEAST_SHARE = 0.3
"""A variable that does less than this share of the mean is merely near 0, and gets a longer length.
With less, a shift would freeze it. With more, its constraints would seem too easy to meet."""
FADING = 0.01
"""The height falls by at most this in a step. With no objective it would fall as fast as what is
left to gain, which could then never become negligible."""

# The step.

ACCURACY = 0.4
"""The linear solve is right to this power of ε. With less, a slack beside its bound would be sent
the wrong way. The next step mends what is left, so more would buy little."""
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_DECAY = 1e-3, 8, 4
"""Each try at a shift costs a factor. These come within 8 times the least, in two or three."""
INVERSE_ITERATIONS = 24
"""For negative curvature. Given such a shift, each favours it over none by 8/7 or more."""
LONGEST = 10.0
"""A step of more lengths comes of a curvature that is next to 0, and is curbed by a shift."""
WIDENING = 4
"""After a long search steps are curbed sooner, and that radius then grows by this at each step."""
TO_THE_BOUNDARY = 0.99
"""A step goes at most this share of the way to a bound. Any nearer, and the next would jam."""

# The line search.

ARMIJO = 1e-4
"""A step must deliver this share of what the model promises."""
MOST_TRIALS = 12
"""A step that is halved so often has no more to do with the model, which must then change."""
NEARLY_FEASIBLE = 1e-3
"""Below this infeasibility a step that promises a fall must deliver it, whatever the gaps do."""
CLOSE = 0.1
"""Below this infeasibility the multipliers are good enough to put a price on the gaps."""
HEADROOM = 1.0
"""A step may raise the infeasibility to this. Far more lets an objective that is unbounded off the
constraints run away. Far less makes a run crawl along curved ones."""
PLAIN_GAIN = 0.01
"""A step that closes this share of the gaps has made progress, however far there is to go."""

# The barrier.

FIRST_BARRIER = 0.3
"""It keeps a cold start off its bounds while it is far from the answer, where it would jam."""
MARGIN = 0.03
"""A barrier of one height moves an unknown this share of its length off a bound."""
CENTRED = 10.0
"""The barrier is lowered once each bound has less than this many times μ left to gain."""
NEARLY_WHOLE = 0.9
"""The step must also have been this long, since one that a bound cuts short is not yet centred."""
FASTEST_DECAY, SLOWEST_DECAY = 0.02, 0.2
"""Between these factors μ falls as its own power 1.5. Any faster, and bounds that are barely active
would cut step after step."""
UNJAMMING = 0.1
"""After a step of less than half, μ is raised to this share of what each bound has left to gain."""
SYMMETRIC = 1e-3
"""With less than this share of μ left, steps that need a shift are not leaving their saddle."""
DECISIVE, RETRY = 1e-3, 0.01
"""A barrier of the first size as a rule shows which bounds are active. If it did not, the next try
is at the second share of it."""
UNCLEAR = 0.2
"""As μ falls, the distance to an active bound loses nearly all of itself, and to another nearly
none. While any is within this of losing half, the barrier goes on, down to √ε."""
NEAR = 0.1
"""A step of more than this mean length may change the active set, and so needs a barrier."""

# Giving up on a phase.

PATIENCE = 3
"""Steps with no progress that end a hasty phase: one with no barrier, or one that is infeasible.
A step that changes the active set may well lengthen the next, but a few should settle it."""
MOST_SETBACKS = 5
"""So many leave a run stuck."""
INCONSISTENT = 0.5
"""If a step would leave this share of the gaps, the linearised constraints conflict."""
RESTORED = 0.1
"""A restoration ends when this share of the infeasibility is left."""
MOST_FAILURES = 50
"""Failed searches in all. Noise causes a few at each barrier, and a kink causes no end of them."""
MOST_RESTORATIONS = 8
"""A run that keeps losing feasibility has no multipliers to find, as at a cusp."""
