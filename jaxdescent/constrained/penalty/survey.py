"""A survey measures how much the objective and each constraint vary, so that no unit matters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import clip, largest, ratio, scattered, where
from jaxdescent.machine.outcome import Scales
from jaxdescent.methods.choice import LARGEST_DENSE
from jaxdescent.problem.constraint_function import ConstraintFunction
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Objective
from jaxdescent.tracing.sharding import fit_to_carry, sharded_like, typed_like, whole

PROBES = 4
"""A survey takes so many random steps. Terms may cancel along one, but hardly along all."""
_STEP = 1 / 64
"""This share of a variable's length is short enough for an exponential, and far above round-off."""
_LEAST_SHARE = 0.1
"""A variable that does less than this share of the mean to the objective is merely near 0."""


class _Seen(NamedTuple):
    lengths: Array
    slopes: Array
    """Each element of the gradient may become this large within those lengths."""
    sizes: Array


def survey(
    objective: Objective,
    constraints: ConstraintFunction,
    x: Array,
    typical: Array,
    may_guess: bool,
    last: Scales,
    probes: Array,
) -> Scales:
    """Give the scales near `x`, or the `last` ones if there are no `probes`.

    `typical` is the size of each variable, or 0 if unknown. Unless it `may_guess`, a variable of
    unknown size stays at 0. It takes differences, and so sees curvature without second derivatives.
    """
    grad, values, box = objective.evaluate(x).grad, constraints.values(x), objective.box
    unit = jnp.ones_like(x) if box is None else jnp.minimum(box.upper - box.lower, 1)
    lengths = where(typical > 0, jnp.maximum(typical, abs(x)), unit if may_guess else 0)
    lengths = jnp.maximum(lengths, _LEAST_SHARE * _of_neighbours(objective.layout, lengths))
    longest = jnp.maximum(lengths, unit)

    def probe(draw: Array, seen: _Seen) -> _Seen:
        step = seen.lengths * scattered(x, draw)
        share = _STEP * objective.share_allowed(_STEP * step)
        step *= share
        end = objective.confine(x + step)
        end = where(end == x, objective.confine(x - step), end)
        steepest = _finite(abs(grad)) + _finite(abs(objective.evaluate(end).grad - grad)) / share
        slopes = jnp.maximum(seen.slopes, steepest)
        sizes = jnp.maximum(seen.sizes, _finite(abs(constraints.values(end) - values)) / share)
        # As in Ruiz's equilibration, the root is exact for a parabola and too little for a line.
        effects = slopes * seen.lengths
        growth = jnp.sqrt(ratio(_LEAST_SHARE * mean_of_positive(effects), effects, 1.0))
        grown = clip(growth * seen.lengths, seen.lengths, longest)
        return typed_like(_Seen(grown, slopes, sizes), seen)

    first = fit_to_carry(_Seen(lengths, jnp.zeros_like(x), jnp.zeros_like(values)), x)
    seen = lax.fori_loop(jnp.zeros_like(probes), probes, probe, first)
    sizes = seen.sizes + _finite(abs(constraints.excess(values)))
    has_size = (seen.sizes > 0) | (sizes > last.sizes) | (may_guess & (sizes > 0))
    scale = mean_of_positive(seen.slopes * seen.lengths)
    return Scales(
        where((probes > 0) & (seen.lengths > 0), seen.lengths, last.lengths),
        where(has_size, sizes, last.sizes),
        where((scale > 0) & (scale < jnp.inf), scale, last.height),
    )


def sizes_of(x: Array) -> Array:
    """Give |x|, but 0 for each element that is below ε²·max|x|."""
    return where(abs(x) > jnp.finfo(x.dtype).eps ** 2 * largest(x), abs(x), 0)


def _of_neighbours(layout: Layout, lengths: Array) -> Array:
    """Give the mean of each long array, whose elements tend to share a unit, or 0 if short."""
    pieces = lax.split(whole(lengths), [slot.size for slot in layout.free_slots])
    means = [jnp.full_like(p, jnp.mean(p) if p.size > LARGEST_DENSE else 0) for p in pieces]
    return sharded_like(jnp.concatenate(means), lengths)


def mean_of_positive(effects: Array) -> Array:
    return ratio(jnp.sum(effects), jnp.sum(effects > 0, dtype=effects.dtype))


def _finite(sizes: Array) -> Array:
    return where(sizes < jnp.inf, sizes, 0)
