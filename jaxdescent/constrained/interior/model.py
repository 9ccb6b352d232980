"""A `Model` has the derivatives at an iterate, and the scales and the round-off that they show."""

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior.barrier import SlackProblem
from jaxdescent.constrained.interior.iterate import Iterate
from jaxdescent.constrained.interior.thresholds import LEAST_SHARE, SCALE_DECAY
from jaxdescent.linear.kkt import finite
from jaxdescent.linear.vectors import clip, dot, largest, ratio, where
from jaxdescent.machine.outcome import Scales
from jaxdescent.machine.thresholds import ULPS
from jaxdescent.problem.objective import Point


class Model:
    def __init__(self, problem: SlackProblem, now: Iterate, point: Point) -> None:
        self.problem, self.sides, self.eps = problem, problem.sides, problem.objective.eps
        self.is_fresh, size = now.is_fresh, problem.size
        unknowns, multipliers, _ = now.position
        product = problem.products(point.x, multipliers, ~now.is_restoring)
        self.matrix, self.product = problem.structure.measure(product, unknowns)
        self.value, grad = problem.smooth(unknowns, point.value, point.grad)
        self.grad = where(now.is_restoring, 0, grad)
        of_variables = self.grad + problem.for_variables(now.constraint_grad)
        self.lagrangian_grad = jnp.concatenate([of_variables, -multipliers])

        # A variable whose answer is 0 has no round-off to stop at, so it keeps a trace of its size.
        x_sizes = jnp.maximum(abs(unknowns[:size]), self.eps**0.5 * now.peaks)
        abs_matrix, abs_grad = self.matrix.entrywise(abs), finite(abs(self.grad))
        terms = abs_matrix.times(jnp.concatenate([x_sizes, abs(multipliers)]))
        grad_terms = abs_grad + terms[:size]  # |∇f| + |W||x| + |Jᵀ||λ|
        value_terms = terms[size:]  # |J||x|
        reciprocals = abs_matrix.entrywise(lambda entries: ratio(1.0, entries))
        row_sizes = jnp.pad(value_terms + abs(now.primal_residual), (size, 0))
        by_constraints = reciprocals.times(row_sizes)[:size]
        lengths, scale = self._lengths(now, x_sizes, grad_terms, by_constraints)
        # While every variable is 0 the last scale was only a guess, which is not worth keeping.
        is_first = now.is_fresh | (largest(now.peaks) == 0)
        decayed = where(is_first, 0, SCALE_DECAY * now.scales.height)
        scale = jnp.maximum(scale, jnp.maximum(decayed, now.barrier))
        sizes = abs_matrix.times(jnp.pad(lengths, (0, len(value_terms))))[size:]

        self.resolution = ULPS / 2 * self.eps * (abs(now.values) + sizes)
        """Round-off may move each constraint so far."""
        sizes += finite(abs(problem.constraints.excess(now.values)))
        scale = where(now.is_restoring | ~(scale > 0), now.scales.height, scale)
        self.scales = Scales(lengths, where(sizes == 0, now.scales.sizes, sizes), scale)
        self.lengths = jnp.concatenate([lengths, self.scales.sizes])
        self.grad_terms = jnp.concatenate([grad_terms, scale / self.scales.sizes])
        """The terms that cancel in each element of `lagrangian_grad` are of this size."""
        first_order = abs(now.merit(self.value)) + dot(abs_grad, x_sizes)
        self.merit_magnitude = first_order + self.eps * dot(grad_terms, x_sizes)
        self.magnitude = self.merit_magnitude + dot(abs(multipliers), value_terms)
        """The terms that cancel in the merit, and in the Lagrangian, are of these sizes."""

    def _lengths(
        self, now: Iterate, x_sizes: Array, grad_terms: Array, by_constraints: Array
    ) -> tuple[Array, Array]:
        """Give each variable's length, and the objective scale.

        One that the Lagrangian does not depend on goes `by_constraints`: by how far it must move to
        matter to them. One that has always been 0 is taken to have a unit of 1.
        """
        lower, upper = self.sides.bounds[:, : len(x_sizes)]
        longest = jnp.maximum(now.peaks, where(lower < upper, jnp.minimum(upper - lower, 1), 1))
        curvatures, effects = abs(self.matrix.curvatures()), grad_terms * x_sizes
        guessed = grad_terms * jnp.minimum(longest, ratio(grad_terms, curvatures, jnp.inf))
        guessed = where(largest(guessed) > 0, guessed, curvatures * longest**2)
        effects = where(largest(effects) > 0, effects, guessed)
        mean = ratio(jnp.sum(effects), jnp.sum(effects > 0, dtype=effects.dtype))
        least = LEAST_SHARE * where(now.is_restoring, jnp.minimum(mean, now.scales.height), mean)
        if_absent = jnp.maximum(now.peaks, LEAST_SHARE * by_constraints)
        if_absent = where(now.peaks > 0, if_absent, longest)
        # A move of about this length has the `least` effect, by its slope or by its curvature.
        lengths = ratio(least, grad_terms + jnp.sqrt(least) * jnp.sqrt(curvatures), if_absent)
        return clip(lengths, x_sizes, jnp.maximum(longest, x_sizes)), mean

    def barrier_terms(self, now: Iterate) -> tuple[Array, Array, Array]:
        """Give the gradient of the Lagrangian with its barrier, the barrier's curvature Σ, and
        which unknowns are held where they are: those that are fixed, or in the active set.
        """
        sides = self.sides
        unknowns, multipliers, duals = now.position
        distances, has_barrier = sides.distances(unknowns), now.barrier > 0
        grad = self.lagrangian_grad - where(has_barrier, sides.total(now.barrier / distances), 0)
        sigma = where(has_barrier, jnp.sum(where(sides.exist, duals / distances, 0), axis=0), 0)

        def of_slacks(vector: Array) -> Array:
            return jnp.pad(vector, (self.problem.size, 0))

        estimated_duals = sides.inwards(self.lagrangian_grad)
        is_violated = sides.inwards(of_slacks(now.primal_residual)) < 0
        is_binding = is_violated & (estimated_duals >= 0)
        is_binding |= estimated_duals > ULPS * self.eps * self.grad_terms[None, :]
        # Until the multipliers are known, any side that a start is on may be active.
        is_on = sides.are_touched(unknowns, where(self.is_fresh, of_slacks(self.resolution), 0))
        is_binding |= self.is_fresh & jnp.all(multipliers == 0)
        return grad, sigma, sides.is_fixed | (~has_barrier & jnp.any(is_on & is_binding, axis=0))
