"""Values along a few rays show the noise, and any lower point that the model has missed."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.convergence.hessian import Hessian
from jaxdescent.convergence.quadratic import Quadratic, is_doubtful
from jaxdescent.linear.vectors import clip, combine, dot, largest, ratio, select, where
from jaxdescent.machine.thresholds import CLEAR, FLAT_SAMPLES, NEARBY, SLIGHT
from jaxdescent.tracing.branches import if_needed
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like, whole

TABLE = (np.arange(1, 11) + np.sin(np.arange(10) ** 2) / 8) / 8
"""Noise is sampled at these multiples of Newton's step, whose halves have four second differences
each. They are uneven, or a regular ripple could be aliased to a smooth curve."""


class Samples(NamedTuple):
    fall: Array
    step: Array
    """This leads to the lowest sample."""
    noise: Array
    mismatch: Array
    """The values along Newton's step differ from the model's by up to this."""
    is_level: Array
    """This is true if the values neither fall, as the model's valleys promise, nor rise."""
    nfev: Array
    is_done: Array

    @classmethod
    def none(cls, like: Array) -> "Samples":
        zero = jnp.zeros((), like.dtype)
        no, yes = jnp.array(False), jnp.array(True)
        return cls(zero, jnp.zeros_like(like), zero, zero, no, jnp.int32(0), yes)


def take_samples(
    hessian: Hessian,
    model: Quadratic,
    grad: Array,
    scales: Array,
    rounding: Array,
    budget: Array,
    wants_noise: Array,
    wants_checks: Array,
) -> Samples:
    """Measure the noise along Newton's step, and check other directions for a lower point.

    Curvature can be unbounded at x and slight beside it, so one check is down the gradient. Two
    are either way along a mixture of directions, where a wrong gradient shows. The rest follow
    each direction that is not surely convex.
    """
    objective, (x, value, *_), clear = hessian.objective, hessian.point, CLEAR * rounding
    slope, table, eps = dot(grad, model.step), TABLE.astype(x.dtype), hessian.eps
    # Noise shows over a step that changes the value, however little is left to gain.
    stretch = jnp.sqrt(jnp.maximum(ratio(rounding, -slope), 1))
    stretch *= objective.share_allowed(table[-1] * stretch * model.step)
    downhill = -hessian.lengths * (hessian.lengths * grad)
    downhill *= jnp.minimum(clear / (hessian.tiny - dot(grad, downhill)), hessian.nearby(downhill))
    # A slope shows best over a step whose curvature costs as much as the least fall that counts.
    mixture = model.mixture(model.directions, eps)
    mixture *= jnp.sqrt(4 * rounding + 2 * SLIGHT * abs(value))
    mixture *= jnp.minimum(hessian.nearby(mixture), 1)
    are_doubtful = is_doubtful(model.relative_curvatures, eps)
    rows = model.directions, model.images, model.relative_curvatures
    along_each = partial(jax.vmap(partial(_doubtful_ray, hessian, scales, clear)), *rows)
    doubtful, growths = if_needed(
        jnp.any(are_doubtful), along_each, lambda: (rows[0], jnp.ones_like(rows[2]))
    )
    rays = jnp.vstack([table[0] * stretch * model.step, downhill, mixture, doubtful])
    rays = where(abs(rays) < jnp.inf, rays, 0)
    growths = jnp.pad(whole(growths), (3, 0), constant_values=1)
    counts = np.r_[len(table), 1, 2, np.full(len(doubtful), FLAT_SAMPLES)].astype("int32")
    index, places = (np.arange(len(each), dtype="int32") for each in (rays, table))
    is_needed = jnp.pad(are_doubtful, (3, 0), constant_values=True)

    def sample(carry: Any) -> Any:
        waiting, multiple, taken, changes, least, lowest, nfev = carry
        number = jnp.min(where(waiting, index, index.size))
        pick = (index == number).astype(x.dtype)
        step = multiple * sharded_like(combine(pick, rays), x)
        end = objective.confine(x + step * objective.share_allowed(step))
        change = objective.plain_value(end).astype(x.dtype) - value
        change = where(abs(change) < jnp.inf, change, 1 / hessian.tiny / CLEAR)
        # A point far along a valley has round-off of its own.
        blur = where(number > 2, eps * jnp.sqrt(dot(step / scales, step)), 0)
        sure = change + blur * (jnp.sqrt(abs(value)) + blur)
        least, lowest = select(sure < least, (sure, end - x), (least, lowest))
        changes = where(places == nfev, change, changes)
        waiting &= (index != number) | (taken + 1 < counts)
        following = jnp.sum(where(places == taken + 1, jnp.asarray(table / table[0]), 0))
        multiple = where(number == 0, following, -multiple * dot(pick, growths))
        goes_on = jnp.any(waiting & (index == number))
        multiple, taken = where(goes_on, multiple, 1), where(goes_on, taken + 1, 0)
        return typed_like((waiting, multiple, taken, changes, least, lowest, nfev + 1), carry)

    zero, none = jnp.zeros_like(value), jnp.int32(0)
    waiting = where(index == 0, wants_noise, wants_checks & is_needed)
    start = waiting, zero + 1, none, jnp.zeros_like(table), zero, jnp.zeros_like(x), none
    waiting, _, _, changes, least, lowest, nfev = lax.while_loop(
        lambda carry: jnp.any(carry[0]) & (carry[-1] < budget), sample, fit_to_carry(start, x)
    )
    predicted = slope * stretch * table * (1 - stretch * (table / 2))
    # A real valley falls, or curves away from a straight line. One that does neither had only the
    # round-off of a long sum for a slope, so its missing fall is no noise in the value.
    is_level = wants_noise & (model.in_valleys > model.on_walls)
    is_level &= CLEAR * largest(changes) + clear < largest(predicted)
    found = read_table(changes, predicted)
    noise, mismatch = (where(wants_noise & ~is_level, size, 0) for size in found)
    return Samples(-least, lowest, noise, mismatch, is_level, nfev, ~jnp.any(waiting))


def _doubtful_ray(
    hessian: Hessian, scales: Array, clear: Array, vector: Array, image: Array, share: Array
) -> tuple[Array, Array]:
    """Return the first step along `vector`, which would just show a fall, and the steps' ratio.

    The last is nearby, unless a flat direction's slope leads further, or a concave one needs more
    room to show its fall.

    A flat direction that changes the gradient lies between positive and negative curvature, so it
    is tilted against that change.
    """
    slope = where(share == 0, dot(where(vector == 0, 0, hessian.point.grad), vector), 0)
    farthest = where(abs(slope) > (nearby := hessian.nearby(vector)), slope, nearby)
    vector, image = farthest * vector, farthest * image
    # The curvature of the tilt is at most the square of this sum.
    slopes = jnp.sqrt(scales) * abs(image)
    tilt = scales * image * jnp.sum(ratio(slopes, jnp.sum(slopes)) ** 2)
    tilt = clip(tilt, -NEARBY / 4 * hessian.lengths, NEARBY / 4 * hessian.lengths)
    # Round-off grows with the energy, so a flat direction is stretched no more than that allows.
    size = (1 + ratio(hessian.eps, abs(share), 1 / hessian.eps)) * farthest**2 + dot(tilt, image)
    showing = jnp.sqrt(2 * clear / size)
    last = where(share < 0, jnp.maximum(showing, 1), 1)
    first = clip(showing / last, hessian.eps, NEARBY)
    return last * first * (vector - tilt), jnp.exp(jnp.log(first) / (1 - FLAT_SAMPLES))


def read_table(changes: Array, predicted: Array) -> tuple[Array, Array]:
    """Return the noise in the value's `changes` along `TABLE`, and their mismatch with the model.

    Noise makes second differences of both signs all along the table. A wrong slope makes none, a
    kink or a wrong curvature those of one sign, and a jump both signs in one place only. A fall
    that the value does not show at all is noise too, as in 1 − cos x near 0.
    """
    errors = changes - predicted
    rises = (errors[1:] - errors[:-1]) * (TABLE[0] / np.diff(TABLE)).astype(errors.dtype)
    halves = (rises[1:] - rises[:-1]).reshape(2, -1)
    scatter = jnp.min(jnp.minimum(jnp.max(halves, axis=1), -jnp.min(halves, axis=1)))
    is_frozen = (changes[1:] == 0) & (changes[:-1] == 0)
    # An error that grows faster than the step is the wall of a valley, as far as it only grows.
    is_wall = largest(errors) > 2 * len(errors) * abs(errors[0])
    drop = jnp.maximum(jnp.max(abs(errors[:-1]) - abs(errors[1:])), 0)
    mismatch = where(is_wall, drop, largest(errors))
    return jnp.maximum(scatter, jnp.max(where(is_frozen, errors[1:], 0))), mismatch
