"""The problem's derivatives at an iterate, and the scales and the round-off that they show."""

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior.barrier import SlackProblem
from jaxdescent.constrained.interior.iterate import Iterate
from jaxdescent.constrained.interior.thresholds import FADING, LEAST_SHARE
from jaxdescent.linear.kkt import finite
from jaxdescent.linear.vectors import clip, dot, largest, ratio, where
from jaxdescent.machine.outcome import Scales
from jaxdescent.machine.thresholds import ULPS
from jaxdescent.problem.objective import Point


class Model:
    def __init__(self, problem: SlackProblem, now: Iterate, point: Point) -> None:
        self.problem, self.sides, self.eps = problem, problem.sides, problem.objective.eps
        (unknowns, multipliers, _), size, self.is_fresh = now.position, problem.size, now.is_fresh
        product = problem.products(point.x, multipliers, ~now.is_restoring)
        self.matrix, self.product = problem.structure.measure(product, unknowns)
        self.value, grad = problem.smooth(unknowns, point.value, point.grad)
        self.grad = where(now.is_restoring, 0, grad)
        self.forces = jnp.concatenate([self.grad + problem.for_variables(now.pull), -multipliers])
        """The gradient of the Lagrangian."""

        # A variable whose answer is 0 has no round-off to stop at, so it keeps a trace of its size.
        sizes = jnp.maximum(abs(unknowns[:size]), self.eps**0.5 * now.peaks)
        magnitudes, steepness = self.matrix.entrywise(abs), finite(abs(self.grad))
        terms = magnitudes.times(jnp.concatenate([sizes, abs(multipliers)]))
        slopes, spans = steepness + terms[:size], terms[size:]
        inverse = magnitudes.entrywise(lambda entries: ratio(1.0, entries))
        to_matter = inverse.times(jnp.pad(spans + abs(now.gaps), (size, 0)))[:size]
        lengths, height = self._lengths(now, sizes, slopes, to_matter)
        # While every variable is 0 the last height was only a guess, which is not worth keeping.
        is_first = now.is_fresh | (largest(now.peaks) == 0)
        faded = jnp.maximum(where(is_first, 0, FADING * now.scales.height), now.barrier)
        height = jnp.maximum(height, faded)
        spreads = magnitudes.times(jnp.pad(lengths, (0, len(spans))))[size:]

        self.resolution = ULPS / 2 * self.eps * (abs(now.values) + spreads)
        """How far round-off may move each constraint."""
        spreads += finite(abs(problem.constraints.excess(now.values)))
        height = where(now.is_restoring | ~(height > 0), now.scales.height, height)
        self.scales = Scales(lengths, where(spreads == 0, now.scales.sizes, spreads), height)
        self.lengths = jnp.concatenate(self.scales[:2])
        self.terms = jnp.concatenate([slopes, height / self.scales.sizes])
        """The size of what cancels in each of the `forces`."""
        self.own_magnitude = (
            abs(now.merit(self.value)) + dot(steepness, sizes) + self.eps * dot(slopes, sizes)
        )
        self.magnitude = self.own_magnitude + dot(abs(multipliers), spans)
        """The size of what cancels in the merit, and in the Lagrangian."""

    def _lengths(
        self, now: Iterate, sizes: Array, slopes: Array, to_matter: Array
    ) -> tuple[Array, Array]:
        """Give each variable's length, and the height.

        One that the Lagrangian does not feel goes by how far it must move `to_matter` to its
        constraints. One that has always been 0 is taken to have a unit of 1.
        """
        (lower, upper), peaks = self.sides.bounds[:, : len(sizes)], now.peaks
        longest = jnp.maximum(peaks, where(lower < upper, jnp.minimum(upper - lower, 1), 1))
        bends, heights = abs(self.matrix.curvatures()), slopes * sizes
        guessed = slopes * jnp.minimum(longest, ratio(slopes, bends, jnp.inf))
        guessed = where(largest(guessed) > 0, guessed, bends * longest**2)
        heights = where(largest(heights) > 0, heights, guessed)
        height = ratio(jnp.sum(heights), jnp.sum(heights > 0, dtype=heights.dtype))
        share = LEAST_SHARE * where(
            now.is_restoring, jnp.minimum(height, now.scales.height), height
        )
        unfelt = where(peaks > 0, jnp.maximum(peaks, LEAST_SHARE * to_matter), longest)
        reach = ratio(share, slopes + jnp.sqrt(share) * jnp.sqrt(bends), unfelt)
        return clip(reach, sizes, jnp.maximum(longest, sizes)), height

    def barrier_terms(self, now: Iterate) -> tuple[Array, Array, Array]:
        """Give the gradient of the Lagrangian with its barrier, the barrier's curvature, and which
        unknowns are held where they are.
        """
        sides, (unknowns, multipliers, duals) = self.sides, now.position
        distances, is_barred = sides.distances(unknowns), now.barrier > 0
        slopes = self.forces - where(is_barred, sides.total(now.barrier / distances), 0)
        bends = where(is_barred, jnp.sum(where(sides.exist, duals / distances, 0), axis=0), 0)

        def of_slacks(vector: Array) -> Array:
            return jnp.pad(vector, (self.problem.size, 0))

        pressure = sides.inwards(self.forces)
        is_violated = (sides.inwards(of_slacks(now.gaps)) < 0) & (pressure >= 0)
        is_pressed = is_violated | (pressure > ULPS * self.eps * self.terms[None, :])
        # Until the multipliers are known, any side that a start is on may bear a force.
        is_on = sides.are_touched(unknowns, where(self.is_fresh, of_slacks(self.resolution), 0))
        is_pressed |= self.is_fresh & jnp.all(multipliers == 0)
        return slopes, bends, sides.is_fixed | (~is_barred & jnp.any(is_on & is_pressed, axis=0))
