"""An `Iterate` holds everything that changes as the interior point runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior.thresholds import LONGEST_STEP
from jaxdescent.linear.vectors import norm
from jaxdescent.machine.outcome import Scales

NEWTON, ESCAPE, JUMP = range(3)
"""These are the kinds of step. An escape follows negative curvature. A jump changes the phase, and
is taken wherever the problem is finite."""


class Position(NamedTuple):
    """This is a primal-dual point."""

    unknowns: Array
    multipliers: Array
    """These belong to the equalities c(x) = s."""
    duals: Array
    """These belong to the bounds, with a row for the lower ones and a row for the upper."""


class Search(NamedTuple):
    """This is the line being searched. Its measures are for a step of 1, to the `target`."""

    target: Position
    kind: Array
    step: Array
    trials: Array
    length: Array
    slope: Array
    """This is the slope of the merit with its barrier."""
    curvature: Array
    decrement: Array
    magnitude: Array
    """The terms that cancel in the Lagrangian are of this size, which sets its round-off."""
    least_multiplier_share: Array
    """The multipliers take this share of their step, however short that of x is."""


class Progress(NamedTuple):
    """These records tell a run that converges from one that is stuck."""

    error: Array
    """This is the least optimality error so far, in this phase and at this barrier."""
    setbacks: Array
    """So many steps in a row have neither halved that error nor clearly gained anything."""
    has_gained: Array
    """The last step clearly lowered the merit or the infeasibility."""
    value_change: Array
    x_change: Array
    """These are the last step's, for `ftol` and `xtol`. Only a whole Newton step has them."""
    is_centred: Array
    """The last step left little to gain at this barrier."""
    is_settled: Array
    """The last step began where nothing was left to gain at all."""
    is_flat: Array
    """A search for negative curvature has come to nothing at this barrier."""

    @classmethod
    def none(cls, like: Array) -> "Progress":
        never, no = jnp.full_like(like, jnp.inf), jnp.array(False)
        return cls(never, jnp.int32(0), no, never, never, no, no, no)


class Iterate(NamedTuple):
    position: Position
    values: Array
    constraint_grad: Array
    """These are c and Jᵀλ at the position."""
    barrier: Array
    """This is μ. At 0, the active bounds are held exactly and the others are ignored."""
    switch_barrier: Array
    """That active-set phase is next tried at this μ."""
    last_interior: tuple[Position, Array]
    """If that phase fails, the run returns to this position and μ. A μ of 0 means there is none."""
    is_restoring: Array
    """In a restoration the objective is left out, and the squared infeasibility is minimised."""
    restorations: Array
    failures: Array
    """So many restorations have begun, and so many searches have failed."""
    scales: Scales
    peaks: Array
    """Each is the largest size that its variable has had."""
    units: Array
    """These scale c − s. A restoration never lowers them, so that its merit only falls."""
    ceiling: Array
    """No step may lead to a larger infeasibility. It is infinite at a fresh start."""
    shift: Array
    """The last inertia correction added this to the Hessian's diagonal."""
    radius: Array
    """A longer step is shortened by a shift, as in a trust region."""
    noise: Array
    """So much noise has been seen in the merit."""
    wants_curvature: Array
    """The next direction is to be one of negative curvature."""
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
            constraint_grad=jnp.zeros_like(x),
            barrier=zero,
            switch_barrier=zero,
            last_interior=(position, zero),
            is_restoring=count > 0,
            restorations=count,
            failures=count,
            scales=Scales(lengths, sizes, zero + 1),
            peaks=abs(position.unknowns[:size]),
            units=sizes,
            ceiling=zero + jnp.inf,
            shift=zero,
            radius=zero + LONGEST_STEP,
            noise=zero,
            wants_curvature=count > 0,
            search=Search(position, count + JUMP, zero + 1, count, *[zero] * 6),
            progress=Progress.none(zero),
        )

    @property
    def is_fresh(self) -> Array:
        return self.ceiling == jnp.inf

    @property
    def primal_residual(self) -> Array:
        return self.values - self.position.unknowns[-len(self.values) :]

    @property
    def infeasibility(self) -> Array:
        return norm(self.primal_residual / self.units)

    def merit(self, value: Array) -> Array:
        """Give what the phase minimises, from the objective's `value`."""
        squared = self.scales.height * self.infeasibility**2 / 2
        return jnp.where(self.is_restoring, squared, value)

    @property
    def merit_scale(self) -> Array:
        """Give how much one variable changes the merit."""
        scale = self.merit(self.scales.height)
        return jnp.where(self.is_restoring, scale / len(self.peaks), scale)

    def with_progress(self, **changes: Array) -> "Iterate":
        return self._replace(progress=self.progress._replace(**changes))
