"""Values of the objective along a few rays: a lower point that the model missed, and the noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.vectors import dot, largest, ratio, select, where
from jaxdescent.compiler.sharding import fit_to_carry, typed_like
from jaxdescent.curvature.hessian import CLEAR, NEARBY, Hessian
from jaxdescent.curvature.quadratic import Quadratic

SLIGHT = 1e-3
"""The share of the value by which it may disagree with its gradient, as an ODE solver's does."""
_TABLE = np.arange(1, 11) / 8
"""Multiples of Newton's step: two halves with four second differences each."""
_LEVELS = np.linspace(0, 1, 6)
"""Of a geometric series of steps along a doubtful direction."""
_RAY_ENDS = np.cumsum([1, 2, len(_LEVELS), len(_TABLE)]).tolist()


class Samples(NamedTuple):
    fall: Array
    step: Array
    """To the lowest of them."""
    noise: Array
    mismatch: Array
    """The most by which the values along Newton's step differ from the model's."""
    nfev: Array
    is_done: Array


def take_samples(
    hessian: Hessian,
    model: Quadratic,
    grad: Array,
    rounding: Array,
    rays: tuple[Array, Array, Array],
    budget: Array,
) -> Samples:
    """`rays` says whether to check the model, to try its softest direction, and to measure noise.

    Curvature can be boundless at x and slight beside it, so one sample is down the gradient. Two
    are either way along a mixture of directions, where a wrong gradient shows.
    """
    objective, (x, value, *_) = hessian.objective, hessian.point
    clear, span = CLEAR * rounding, largest(model.softest / hessian.lengths)
    downhill = hessian.lengths * ratio(grad * hessian.lengths, largest(grad * hessian.lengths))
    rise = jnp.sqrt(2 * (clear + SLIGHT * abs(value)))
    shortest, longest = jnp.sqrt(2 * clear), ratio(NEARBY, span, 1.0)
    slope = dot(grad, model.step)
    # Noise shows over a step that changes the value, however little is left to gain.
    stretch = jnp.sqrt(jnp.maximum(ratio(rounding, -slope), 1))
    stretch *= objective.share_allowed(float(_TABLE[-1]) * stretch * model.step)
    levels, table = _LEVELS.astype(x.dtype), stretch * _TABLE.astype(x.dtype)
    sides = np.resize(np.array([1, -1], x.dtype), len(levels))
    multiples = jnp.concatenate(
        [
            -jnp.minimum(ratio(clear, dot(grad, downhill)), NEARBY)[None],
            sides[:2] * ratio(rise, jnp.sqrt(abs(dot(model.mixture, model.across)))),
            sides * shortest ** (1 - levels) * longest**levels,
            table,
        ]
    )
    index = np.arange(_RAY_ENDS[-1], dtype="int32")
    wanted = where(index < _RAY_ENDS[1], rays[0], where(index < _RAY_ENDS[2], *rays[1:]))

    def sample(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        waiting, changes, least, lowest, nfev = carry
        number, ray = jnp.min(where(waiting, index, index.size)), model.step
        for end, other in zip(_RAY_ENDS[2::-1], (model.softest, model.mixture, downhill), strict=True):
            ray = where(number < end, other, ray)
        step = ray * jnp.sum(where(index == number, multiples, 0))
        step = objective.confine(x + step * objective.share_allowed(step)) - x
        change = objective.plain_value(objective.confine(x + step)).astype(x.dtype) - value
        change = where(abs(change) < jnp.inf, change, jnp.finfo(x.dtype).max / CLEAR)
        least, lowest = select(change < least, (change, step), (least, lowest))
        changes = where(index == number, change, changes)
        return typed_like((waiting & (index != number), changes, least, lowest, nfev + 1), carry)

    start = wanted, jnp.zeros_like(multiples), 0 * value, jnp.zeros_like(x), jnp.int32(0)
    waiting, changes, least, lowest, nfev = lax.while_loop(
        lambda carry: jnp.any(carry[0]) & (carry[4] < budget), sample, fit_to_carry(start, x)
    )
    found = read_table(changes[_RAY_ENDS[2] :], slope * table * (1 - table / 2))
    noise, mismatch = (where(rays[2], size, 0) for size in found)
    return Samples(-least, lowest, noise, mismatch, nfev, ~jnp.any(waiting))


def read_table(changes: Array, predicted: Array) -> tuple[Array, Array]:
    """The noise in evenly spaced `changes` of the value, and their largest error.

    Noise makes second differences of both signs all along the table. A wrong slope makes none, a
    kink or a wrong curvature those of one sign, and a jump both signs in one place only. A fall
    that the value does not show at all is noise too, as in 1 − cos x near 0.
    """
    errors = changes - predicted
    halves = (errors[2:] - 2 * errors[1:-1] + errors[:-2]).reshape(2, -1)
    scatter = jnp.min(jnp.minimum(jnp.max(halves, axis=1), -jnp.min(halves, axis=1)))
    is_frozen = (changes[1:] == 0) & (changes[:-1] == 0)
    return jnp.maximum(scatter, jnp.max(where(is_frozen, errors[1:], 0))), largest(errors)
