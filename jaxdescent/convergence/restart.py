"""A run that goes on takes the review's step, with its curvature as the preconditioner."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdescent.convergence import scales as scaling
from jaxdescent.convergence.quadratic import Quadratic
from jaxdescent.convergence.samples import Samples
from jaxdescent.convergence.seeds import Axes
from jaxdescent.linear.vectors import clip, dot, largest, ratio, select, where
from jaxdescent.machine import lines
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import State
from jaxdescent.machine.stopping import has_vanished, is_next_to_origin
from jaxdescent.machine.thresholds import FIRST_STEP, SLIGHT
from jaxdescent.tracing.branches import if_needed


def send_on(
    machine: Machine,
    state: State,
    is_routine: Array,
    model: Quadratic,
    seeds: Any,
    scales: Array,
    grad: Array,
    escape: Samples,
) -> State:
    """Restart the method in measured `scales`, on a line to the `escape` or by the `model`."""
    (x, value, *_), progress = state.point, state.progress
    escapes, newton = escape.fall > 0, where(is_routine, FIRST_STEP * model.step, model.step)
    if isinstance(seeds, Axes):
        # Far from a minimum, an indefinite H only gives scales. It is at most n times those.
        is_far = is_routine & jnp.any(model.signs < 0)
        own, balance = scales, partial(scaling.balanced, seeds.sizes, seeds.lengths, scales)
        scales = where(is_far, if_needed(is_far, balance, lambda: own), own)
        damped = where(is_far, scales * scaling.visibility(grad, scales), scales)
        rows, weights = where(is_far, 0, model.directions), where(is_far, 0, model.weights)
        newton = where(is_far, 0, newton)
        metric, cautious = scaling.dense_inverse(rows, weights, damped), damped / x.size
        uses_scales = ~escapes  # The curvature on a saddle is no guide to that below it.
    else:
        known = seeds.responds, grad, state.record.uses_scales, state.nit
        uses_scales = ~is_routine | scaling.are_worth_using(scales, *known)
        metric = scales = where(uses_scales, scales, scaling.common_scale(grad, scales))
        cautious = where(is_routine, FIRST_STEP * scales, scales)

    # Only what survives rounding counts, or the slope would promise what no step can give.
    newton, concavity = (x + newton) - x, where(is_routine, 0, model.concavity)
    is_downhill = dot(where(newton == 0, 0, state.point.grad), newton) < concavity
    steepest = -cautious * grad
    steepest *= clip(ratio(2 * abs(value), -dot(grad, steepest), 1), SLIGHT, 1)
    # After a review without progress the gradient is tried, except on a saddle.
    is_trusted = (state.record.setbacks == 0) | (concavity > model.decrement)
    step = where(is_downhill & is_trusted, newton, steepest)

    # A minimum of 0 at the origin has no round-off to stop at, so the origin itself is tried, once.
    is_vanishing = has_vanished(value, progress)
    is_unsettled = is_next_to_origin(x, progress) | (abs(model.step) > SLIGHT * abs(x))
    to_origin = where(is_vanishing & is_unsettled, -x, 0)
    leaps = (escape.step, escape.fall), (to_origin, abs(value)), (step, concavity)
    step, promise = select(escapes, leaps[0], select(largest(to_origin) > 0, *leaps[1:]))
    afresh = progress._replace(first_value=value, longest_step=jnp.zeros_like(value))

    state = state._replace(
        progress=select(is_vanishing, afresh, progress),
        record=state.record._replace(uses_scales=uses_scales & (state.scales is not None)),
        scales=None if state.scales is None else scales,
        memory=machine.fresh_memory(x, metric),
        is_restarting=None if state.is_restarting is None else jnp.array(True),
    )
    ray, _, unit = lines.ray_along(machine, state, step)
    # On a saddle the slope is 0, so the promised fall stands in for it.
    ray = ray._replace(slope=jnp.minimum(ray.slope, -promise / unit))
    return lines.begin_search(machine, state, ray, unit, unit)
