"""Levenberg-Marquardt minimises a sum of squares by damped Gauss-Newton steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.dense import Factor, factorise
from jaxdescent.linear.gram import Gram
from jaxdescent.linear.vectors import clip, dot, project, ratio, scattered, where
from jaxdescent.methods.base import Iterate
from jaxdescent.methods.shifted import Shifted
from jaxdescent.methods.truncated import Truncated
from jaxdescent.methods.trust_region import Model, Region, TrustRegion
from jaxdescent.problem.objective import Objective
from jaxdescent.tracing.branches import refine
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

_LARGEST_FACTORED = 128
_SCALING_PROBES = 4
_FARTHEST = 100
"""A step moves a variable by at most about this many times its length. That leaves room for a poor
start, and keeps enough digits of the data's own sizes that the model can still be judged there."""
_MOST_DAMPINGS, _USUAL_DAMPINGS = 12, 3
"""Newton's method finds λ in two or three tries. A step that is still too long is shortened."""


class LevenbergMarquardt(TrustRegion):
    """Each step solves (JᵀJ + λDᵀD)d = −Jᵀr, with the λ that keeps ‖Dd‖ within a trust region.

    D holds the largest norm that each column of J has had, so no unit affects a step that is
    not enormous. Up to 128 variables J is factorised. With more, JᵀJ is if it proves to be large
    and sparse, and otherwise conjugate gradients need only products with J.
    """

    def prepare(self, objective: Objective) -> Objective:
        return objective.factored() if objective.layout.size <= _LARGEST_FACTORED else objective

    def sparse_matrix(self) -> type:
        return Gram

    def model(self, region: Region, iterate: Iterate, objective: Objective) -> tuple[Model, Array]:
        if iterate.factor is not None:
            scales = jnp.maximum(region.scales, iterate.factor.norms)
            return _Damped(iterate.factor, _floored(scales, iterate)), scales
        if objective.sparsity is not None:
            matrix, product = objective.sparse_curvature(iterate.x)
            scales = jnp.maximum(region.scales, jnp.sqrt(matrix.diagonal()))
            model = Shifted.of(region, iterate, product, matrix, _floored(scales, iterate))
            return model, scales
        push, pull, count = objective.jacobian_products(iterate.x)
        like = jnp.zeros_like(push(iterate.x), shape=count)
        probes = (pull(scattered(like, draw)) for draw in range(_SCALING_PROBES))
        scales = jnp.maximum(region.scales, sum(map(abs, probes)) / _SCALING_PROBES)
        sizes = _floored(scales, iterate)
        return Truncated.of(
            region, iterate, lambda v: pull(push(v)), lambda v: ratio(ratio(v, sizes), sizes)
        ), scales

    def first_radius(self, scales: Array, iterate: Iterate) -> Array:
        """Give the start's own scaled size, kept within a range that the residuals set."""
        misfit = jnp.sqrt(2 * abs(iterate.value))
        return clip(jnp.sqrt(jnp.sum((scales * iterate.x) ** 2)), misfit / 100, 3 * misfit)


def _floored(scales: Array, iterate: Iterate) -> Array:
    """Raise tiny scales: a column that has all but vanished would allow an enormous step."""
    lengths = jnp.maximum(abs(iterate.x), 1)
    return jnp.maximum(scales, jnp.sqrt(2 * abs(iterate.value)) / _FARTHEST / lengths)


class _Damping(NamedTuple):
    step: Array
    length: Array
    damping: Array
    """This λ is the one to try next, not the one that gave `step`."""
    tries: Array


class _Damped(NamedTuple):
    factor: Factor
    scales: Array

    def curvature(self, step: Array) -> Array:
        return jnp.sum(project(self.factor.upper, step) ** 2)

    def solve(self, radius: Array, free: Array | None, moved: Array | None) -> tuple[Array, Array]:
        """Find λ by Newton's method on 1/‖Dd‖, which approaches from below, and give the step."""
        factor = self.factor if free is None else self.factor.restricted(free, moved)
        columns = ratio(factor.upper, self.scales[None, :]).T
        target = jnp.concatenate([factor.target, jnp.zeros_like(factor.target)])

        def assess(scaled: Array, whitener: Array, damping: Array, tries: Array) -> _Damping:
            length = jnp.sqrt(dot(scaled, scaled))
            rate = jnp.sum(ratio(project(whitener, scaled), length) ** 2)
            more = ratio(length / radius - 1, rate)
            # Below this λ, a direction that J barely sees would keep the step too long.
            more = where(more > 0, more, 10 * damping + jnp.finfo(length.dtype).eps ** 2)
            return _Damping(scaled, length, damping + more, tries + 1)

        def damp(last: _Damping) -> _Damping:
            penalty = jnp.sqrt(last.damping) * jnp.eye(len(columns), dtype=columns.dtype)
            damped, _ = factorise(jnp.concatenate([columns, penalty], axis=1), target)
            return typed_like(assess(damped.solution(), damped.whitener, *last[2:]), last)

        whitener = factor.whitener * self.scales[None, :]
        start = assess(
            self.scales * factor.solution(), whitener, jnp.zeros_like(radius), jnp.int32(0)
        )
        end = refine(
            lambda last: (last.length > 1.2 * radius) & (last.tries <= _MOST_DAMPINGS),
            damp,
            fit_to_carry(start, self.scales),
            _USUAL_DAMPINGS,
        )
        share = jnp.minimum(ratio(1.2 * radius, end.length), 1)
        return share * ratio(end.step, self.scales), share * end.length
