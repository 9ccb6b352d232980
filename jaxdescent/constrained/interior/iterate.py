"""Everything that changes as the interior point runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior.thresholds import LONGEST
from jaxdescent.linear.vectors import norm
from jaxdescent.machine.outcome import Scales

NEWTON, ESCAPE, JUMP = range(3)
"""The kinds of step. An escape follows negative curvature. A jump changes the phase, and is taken
wherever the problem is finite."""


class Position(NamedTuple):
    """A point of the primal-dual method."""

    unknowns: Array
    multipliers: Array
    """Those of the equalities c(x) = s."""
    duals: Array
    """Those of the bounds, with a row for the lower ones and a row for the upper."""


class Search(NamedTuple):
    """The line being searched. Its numbers are for a step of 1, which leads to the `target`."""

    target: Position
    kind: Array
    step: Array
    trials: Array
    length: Array
    slope: Array
    """That of the merit with its barrier."""
    energy: Array
    decrement: Array
    magnitude: Array
    """The size of what cancels in the Lagrangian."""
    least_turn: Array
    """The multipliers take this share of their step, however short that of x is."""


class Progress(NamedTuple):
    """What tells a run that converges from one that is stuck."""

    error: Array
    """The least so far in this phase, at this barrier."""
    setbacks: Array
    """How many steps in a row have not halved that, nor plainly gained anything."""
    has_gained: Array
    """Whether the last step plainly lowered the merit or the gaps."""
    fall: Array
    reach: Array
    """How much it changed the value, and x; or infinity unless it was a whole Newton step."""
    is_centred: Array
    """Whether it left little to gain at this barrier."""
    is_settled: Array
    """Whether it began where nothing was left to gain at all."""
    is_flat: Array
    """Whether a search for negative curvature has come to nothing at this barrier."""

    @classmethod
    def none(cls, like: Array) -> "Progress":
        never, no = jnp.full_like(like, jnp.inf), jnp.array(False)
        return cls(never, jnp.int32(0), no, never, never, no, no, no)


class Iterate(NamedTuple):
    position: Position
    values: Array
    pull: Array
    """c and Jᵀλ there."""
    barrier: Array
    """μ. It is 0 while the active bounds are held exactly and the others are ignored."""
    decisive: Array
    """The μ at which that is next tried."""
    retreat: tuple[Position, Array]
    """Where the barrier was last given up, and its μ; or 0 if it has not been."""
    is_restoring: Array
    """Whether the objective is left out, and the squared gaps are minimised."""
    restorations: Array
    failures: Array
    """How many restorations it has begun, and how many searches have failed."""
    scales: Scales
    peaks: Array
    """The largest size that each variable has had."""
    units: Array
    """Those of the gaps. A restoration never lowers them, so that its merit only falls."""
    ceiling: Array
    """The largest infeasibility that a step may lead to, or infinity at a fresh start."""
    shift: Array
    """What the Hessian's diagonal last needed to have added."""
    radius: Array
    """The length beyond which a step is curbed."""
    noise: Array
    """What has been seen in the merit."""
    wants_curvature: Array
    """Whether the next direction is to be one of negative curvature."""
    search: Search
    progress: Progress

    @classmethod
    def first(cls, position: Position, x: Array) -> "Iterate":
        """Give the iterate whose first jump evaluates the problem at `position`."""
        size = len(position.unknowns) - len(position.multipliers)
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        lengths, sizes = jnp.split(jnp.ones_like(position.unknowns), [size])
        return cls(
            position=position,
            values=0 * sizes,
            pull=jnp.zeros_like(x),
            barrier=zero,
            decisive=zero,
            retreat=(position, zero),
            is_restoring=count > 0,
            restorations=count,
            failures=count,
            scales=Scales(lengths, sizes, zero + 1),
            peaks=abs(position.unknowns[:size]),
            units=sizes,
            ceiling=zero + jnp.inf,
            shift=zero,
            radius=zero + LONGEST,
            noise=zero,
            wants_curvature=count > 0,
            search=Search(position, count + JUMP, zero + 1, count, *[zero] * 6),
            progress=Progress.none(zero),
        )

    @property
    def is_fresh(self) -> Array:
        return self.ceiling == jnp.inf

    @property
    def gaps(self) -> Array:
        return self.values - self.position.unknowns[-len(self.values) :]

    @property
    def infeasibility(self) -> Array:
        return norm(self.gaps / self.units)

    def merit(self, value: Array) -> Array:
        """Give what the phase minimises, from the objective's `value`."""
        return jnp.where(self.is_restoring, self.scales.height * self.infeasibility**2 / 2, value)

    @property
    def height(self) -> Array:
        """Give how much one variable changes that."""
        own = self.merit(self.scales.height)
        return jnp.where(self.is_restoring, own / len(self.peaks), own)

    def noting(self, **changes: Array) -> "Iterate":
        return self._replace(progress=self.progress._replace(**changes))
