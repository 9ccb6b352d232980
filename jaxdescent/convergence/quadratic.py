"""The quadratic model at a point is measured one conjugate direction at a time.

Each direction is measured along its own length, so the curvature along a thin valley keeps its
digits, where a Hessian formed column by column would lose them to the curvature across it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.convergence.hessian import Hessian
from jaxdescent.linear.filled import combine_filled, project_filled
from jaxdescent.linear.vectors import combine, dot, largest, ratio, select, where
from jaxdescent.machine.thresholds import CLEAR, RESOLVED, SLIGHT, ULPS, plain_share
from jaxdescent.tracing.rings import write_row
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like


class Direction(NamedTuple):
    """A direction p is scaled so that the greater of |pᵀHp| and its error bar is 1."""

    vector: Array
    image: Array
    sign: Array
    """This is the sign of pᵀHp, or 0 if that is within its error bar."""
    energy: Array
    """This is Σ|Hᵢᵢ|pᵢ², which pᵀHp would be if the variables did not offset each other."""


class Quadratic(NamedTuple):
    directions: Array
    images: Array
    """These are the products Hp of the directions p."""
    signs: Array
    """Each direction has a row in these arrays. Once they are full, the last holds the newest."""
    relative_curvatures: Array
    """Each is pᵀHp over Σ|Hᵢᵢ|pᵢ²: near 0 along a valley, and 1 for an unused row."""
    weights: Array
    """This share of Newton's step is taken along each direction."""
    step: Array
    """This is Newton's step, with each curvature replaced by its absolute value."""
    on_walls: Array
    """The step gains this along surely convex directions, as far as slopes exceed round-off."""
    in_valleys: Array
    """It gains this along the other directions."""
    concavity: Array
    """It gains this by negative curvature alone."""
    grad: Array
    """This is the part of the gradient that the directions have not accounted for."""
    taken: Array
    """This counts the directions."""
    nfev: Array

    @classmethod
    def blank(cls, grad: Array, rows: int) -> "Quadratic":
        zeros, row, none = jnp.zeros_like(grad), jnp.zeros(rows, grad.dtype), jnp.int32(0)
        table, zero = lax.broadcast(zeros, (rows,)), jnp.zeros((), grad.dtype)
        return cls(table, table, row, row + 1, row, zeros, zero, zero, zero, grad, none, none)

    @property
    def decrement(self) -> Array:
        return self.on_walls + self.in_valleys

    def mixture(self, rows: Array, eps: float) -> Array:
        """Return a mean of the surely convex `rows`, with uneven weights so that none cancel."""
        weights = self.signs * np.linspace(1, 1.5, len(rows), dtype=rows.dtype)
        weights = where(is_doubtful(self.relative_curvatures, eps), 0, weights)
        weights *= lax.rsqrt(jnp.maximum(dot(weights, weights), 1))
        return sharded_like(combine(weights, rows), self.step)

    def overlaps(self, rows: Array, vector: Array) -> Array:
        return project_filled(rows, self.taken, vector)

    def conjugate(self, overlaps: Array, vector: Array, rows: Array) -> Array:
        explained = combine_filled(self.signs * overlaps, rows, self.taken)
        return vector - sharded_like(explained, vector)


def is_doubtful(share: Array, eps: float) -> Array:
    """Return whether a relative curvature is negative, or within a few ε of 0."""
    return share < CLEAR * eps


def measure(
    hessian: Hessian, seeds: Any, grad: Array, free: Array, budget: Array
) -> tuple[Quadratic, Any]:
    """Measure the model in the `free` variables, along the directions that `seeds` proposes."""

    def masked(vector: Array) -> Array:  # Hp is kept whole, for the bounds' multipliers.
        return where(free, vector, 0) if hessian.objective.is_bounded else vector

    def add_direction(carry: tuple[Quadratic, Any]) -> tuple[Quadratic, Any]:
        model, seeds = carry
        seed = seeds.seed(model)
        seed = model.conjugate(model.overlaps(model.images, seed), seed, model.directions)
        vector, image, nfev = hessian.times(seed, free, budget - model.nfev)
        seeds = seeds.inspect(model, vector, masked(image))
        # Once more, since the first overlaps had the errors of the earlier images.
        overlaps = model.overlaps(model.directions, image)
        vector = model.conjugate(overlaps, vector, model.directions)
        image = model.conjugate(overlaps, image, model.images)
        # A pivot that stands in for no curvature leaves a true overlap, and not round-off.
        errors = where(model.relative_curvatures == hessian.eps, 0, model.signs * overlaps)
        found = _normalised(hessian, seeds.diagonal, vector, image, dot(errors, errors))
        is_kept = seeds.keeps(within := found._replace(image=masked(found.image)), hessian)
        kept = Direction(*(where(is_kept, part, 0) for part in found))
        model = _extended(hessian, model, kept, grad, is_kept)
        model = model._replace(grad=masked(model.grad), nfev=model.nfev + nfev)
        seeds = seeds.after(model, within, is_kept)
        return typed_like((model, seeds), carry)

    start = fit_to_carry((Quadratic.blank(grad := masked(grad), seeds.rows), seeds), grad)
    return lax.while_loop(lambda c: ~c[1].is_done & (c[0].nfev < budget), add_direction, start)


def _normalised(
    hessian: Hessian, sizes: Array, vector: Array, image: Array, drift: Array
) -> Direction:
    """Scale a direction. `drift`, the curvature that round-off had added, samples its error."""
    curvature, eps = dot(vector, image), hessian.eps
    energy = dot(sizes * vector, vector) + abs(curvature)
    error = jnp.maximum(ULPS * drift, (eps / RESOLVED) ** 2 * energy)
    error += ULPS * eps * dot(abs(vector), abs(image))
    size = jnp.maximum(abs(curvature), error + hessian.tiny)
    sign = where(abs(curvature) == size, jnp.sign(curvature), 0)
    # No curvature, and yet a change in the gradient, means a saddle. With a pivot of that change's
    # size, a later direction will show it.
    step, change = largest(vector / hessian.lengths), largest(image * hessian.lengths)
    is_saddle = size / step < hessian.tiny**0.5 * change  # Their product can overflow.
    size, sign = select(is_saddle, (step * change, 1 + 0 * sign), (size, sign))
    unit = lax.rsqrt(size)
    return Direction(unit * vector, unit * image, sign, energy / size)


def _extended(
    hessian: Hessian, model: Quadratic, found: Direction, grad: Array, is_kept: Array
) -> Quadratic:
    (vector, image, sign, energy), eps, value = found, hessian.eps, abs(hessian.point.value)
    slope, nearby = dot(vector, model.grad), hessian.nearby(vector)
    # Terms of the size of the value cancel in a slope, and leave their round-off.
    error = eps * (jnp.sqrt(value) * jnp.sqrt(energy) + ULPS * dot(abs(vector), abs(grad)))
    # A long sum leaves far more, so along a flat direction the samples judge a slight slope.
    # Noisy products can widen the error bar to the whole energy, and that excuses no steep slope.
    slight = jnp.sqrt(value) * jnp.minimum(SLIGHT * jnp.sqrt(jnp.maximum(energy, 1)), ULPS)
    excess = where((sign == 0) & (abs(slope) < slight), 0, jnp.maximum(abs(slope) - error, 0))
    # Only a convex direction says how far to go. Another may promise about the value's size.
    most = 2 * (value / jnp.maximum(abs(slope), hessian.tiny) + nearby)
    trust = where(sign > 0, 1, most / jnp.maximum(abs(slope), most))
    reach = where(sign > 0, abs(slope), jnp.minimum(abs(slope), most))  # `trust` can underflow.
    decrement = reach * ratio(excess, abs(slope)) * excess / 2
    # An error bar bounds the curvature only from above, so it sets no limit to the gain.
    decrement = where(excess > 0, jnp.maximum(decrement, where(sign == 0, value, 0)), 0)
    # Round-off must not send the run far along a valley, hidden behind what other directions gain.
    is_followed = excess > where(model.decrement > value / CLEAR**2, CLEAR * error, 0)
    weight = where(is_followed, trust, abs(sign) / (1 + eps**0.5 * energy))
    # A variable with no curvature at all is flat, but it is no valley.
    share = where(is_kept, where(energy > 0, sign / jnp.maximum(energy, 1), eps), 1)

    # A plainly negative curvature is worth a step that clearly shows, whatever the slope.
    least = where(share < -plain_share(eps), jnp.sqrt(CLEAR * ULPS * eps * value), 0)
    length = jnp.maximum(where(is_followed, reach, weight * abs(slope)), least)
    # One way down is enough. Those that follow it are slighter, and may be only round-off.
    length = where(model.concavity > 0, jnp.minimum(length, nearby), length)

    slot = jnp.minimum(model.taken, len(model.signs) - 1)
    directions, is_new = write_row(model.directions, slot, vector, True)
    rows = model.signs, model.relative_curvatures, model.weights
    return Quadratic(
        directions,
        write_row(model.images, slot, image, True)[0],
        *select(is_new, (sign, share, weight), rows),
        step=model.step - where(slope < 0, -length, length) * vector,
        on_walls=model.on_walls + where(is_doubtful(share, eps), 0, decrement),
        in_valleys=model.in_valleys + where(is_doubtful(share, eps), decrement, 0),
        concavity=jnp.maximum(model.concavity, least * least / 2),
        grad=model.grad - sign * slope * image,
        taken=model.taken + jnp.int32(is_kept),
        nfev=model.nfev,
    )
