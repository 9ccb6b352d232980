"""One probe of the curvature: a short step, and how the value and the gradient change over it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import clip, dot, select, where
from jaxdescent.compiler.sharding import fit_to_carry, typed_like
from jaxdescent.curvature.site import Site


class Probe(NamedTuple):
    """A step s, and what changed over it. All are 0 if the objective was not finite there."""

    s: Array
    y: Array
    change: Array
    """In the value."""
    slope: Array
    """gᵀs."""
    bend: Array
    """sᵀy, which is sᵀHs on a quadratic."""
    is_finite: Array
    is_cut: Array
    """Whether a bound or `max_step` shortened the step."""

    @property
    def mismatch(self) -> Array:
        """The change that the slopes do not explain: 0 on a quadratic, ½sᵀy beside a kink."""
        return self.change - self.slope - self.bend / 2


def take_probe(site: Site, step: Array, budget: Array) -> tuple[Probe, Probe, Array]:
    """Along `step` or its opposite, whichever the box has more room for.

    To clip a step would turn it from a valley's floor to its wall. So one that does not fit starts
    further inside, at the cost of a second evaluation. The other results are the probe from x
    itself to the same end, and the number of evaluations.
    """
    objective, step, is_cut = site.objective, where(site.free, step, 0), jnp.array(False)
    if objective.is_bounded:
        ahead, behind = (jnp.sum(site.share(way) - 1) for way in (step, -step))
        step = where(behind > ahead, -step, step)
    if (longest := objective.longest_step(step)) is not None:
        step, is_cut = step * jnp.minimum(longest, 1), longest < 1
    end = objective.confine(site.x + step)
    if not objective.is_bounded:
        probe = _to(site, end, is_cut)
        return probe, probe, jnp.int32(1)

    is_clipped, may_shift = end != site.x + step, ~site.only_needs_scales & (budget > 1)
    start = where(is_clipped & may_shift, objective.confine(end - step), site.x)
    is_cut |= jnp.any(is_clipped & (start != end - step))
    is_shifted = jnp.any(start != site.x)

    def evaluate_next(done: tuple[Array, Probe, Probe]) -> tuple[Array, Probe, Probe]:
        count, _, last = done
        return typed_like((count + 1, last, _to(site, where(count == 0, end, start), is_cut)), done)

    # As a loop, so that the objective is compiled once.
    zeros, zero = jnp.zeros_like(site.x), jnp.zeros_like(site.value)
    blank = Probe(zeros, zeros, zero, zero, zero, is_cut, is_cut)
    count, first, last = lax.while_loop(
        lambda done: done[0] < 1 + is_shifted.astype("int32"),
        evaluate_next,
        fit_to_carry((jnp.int32(0), blank, blank), site.x),
    )
    return *select(is_shifted, (_between(site, last, first), first), (last, last)), count


def _to(site: Site, x: Array, is_cut: Array) -> Probe:
    x, value, grad, *_ = site.objective.evaluate(x)
    s, y = x - site.x, grad - site.whole_grad
    if site.objective.is_bounded:  # A gradient can be infinite at a bound that holds its variable.
        y = where(site.free | jnp.isfinite(y), y, 0)
    change = value.astype(x.dtype) - site.value
    is_finite = abs(change) + dot(abs(s), abs(y)) < jnp.inf
    s, y, change = (where(is_finite, part, 0) for part in (s, y, change))
    return Probe(s, y, change, dot(site.grad, s), dot(s, y), is_finite, is_cut)


def _between(site: Site, start: Probe, end: Probe) -> Probe:
    """The step from the tip of one probe to that of the other, as if it were taken from x."""
    is_finite = start.is_finite & end.is_finite
    s, y = where(is_finite, end.s - start.s, 0), where(is_finite, end.y - start.y, 0)
    slope, bend, climb = dot(site.grad, s), dot(s, y), abs(start.bend)
    mismatch = where(is_finite, end.mismatch - start.mismatch, 0)
    # The climb to the start adds its own round-off. It also bends a smooth function's values,
    # which may call for a shorter probe, but is no sign of noise or a kink.
    mismatch -= _within(mismatch, 2 * site.eps**0.5 * climb)
    of_climb = _within(mismatch, climb / 4)
    mismatch += _within(of_climb, abs(bend) / 4) - of_climb
    return Probe(s, y, slope + bend / 2 + mismatch, slope, bend, is_finite, end.is_cut)


def _within(value: Array, limit: Array) -> Array:
    return clip(value, -limit, limit)
