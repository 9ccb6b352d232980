"""These functions turn the machine's vectors into the scalars that a line search works on."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.vectors import clip, dot, largest, power_of_two, ratio, where
from jaxdescent.machine.state import Move, Progress, Ray, State
from jaxdescent.machine.stopping import allowance, unexplained_change
from jaxdescent.searches.base import Line, Trial, Verdict
from jaxdescent.tracing.sharding import typed_like

if TYPE_CHECKING:
    from jaxdescent.machine.machine import Machine


def ray_along(machine: "Machine", state: State, direction: Array) -> tuple[Ray, Array, Array]:
    """Return a ray along what the box allows of `direction`, with its size and its unit."""
    x, grad = state.point.x, state.point.grad
    if machine.box is not None:
        direction = where(machine.box.blocks(x, direction), 0, direction)
        grad = where(direction == 0, 0, grad)
    size = lax.stop_gradient(largest(direction))
    unit = power_of_two(size)
    scaled = where(size < jnp.inf, direction, 0) * (1 / unit)
    # A whole step's slope is in the value's units, so it can share a pass with `size`.
    slope = dot(grad, direction) * (1 / unit) if machine.method.is_scaled else dot(grad, scaled)
    ray = state.ray._replace(
        direction=scaled,
        slope=lax.stop_gradient(slope),
        unit=None if state.ray.unit is None else unit,
    )
    return ray, size, unit


def begin_search(machine: "Machine", state: State, ray: Ray, guess: Array, unit: Array) -> State:
    if machine.search.monotone:  # A search may count on this, though it will not be used.
        ray = ray._replace(slope=where(ray.slope < 0, ray.slope, -1))
    step, search = machine.search.start(line_of(machine, state, ray.slope), guess, unit)
    step = jnp.asarray(step).astype(unit.dtype)
    if (longest := machine.objective.longest_step(ray.direction)) is not None:
        step = jnp.minimum(step, longest)
    ray = ray._replace(search=search, step=step, trials=jnp.int32(0))
    return state._replace(ray=typed_like(ray, state.ray))


def line_of(machine: "Machine", state: State, slope: Array) -> Line:
    resolution = machine.layout.eps * ratio(state.progress.sensitivity, abs(slope))
    return Line(lax.stop_gradient(state.point.value), slope, resolution)


def trial_at(
    machine: "Machine", state: State, line: Line, found: tuple[Array, ...], sensitivity: Array
) -> tuple[Trial, Progress]:
    """Return the trial for the point, value and gradient `found`, and note any noise it shows."""
    (x, value, grad), progress, bent = found, state.progress, jnp.array(False)
    direction, step = lax.stop_gradient((state.ray.direction, state.ray.step))
    if machine.box is not None:
        still = machine.box.blocks(x, direction) | (direction == 0)
        bent = jnp.any(still & (direction != 0))
        grad = where(still, 0, grad)
    slope = dot(grad, direction)
    # The sensitivity is finite only if all of x and its gradient are.
    is_finite = abs(value) + sensitivity + abs(slope) < jnp.inf
    value, slope = where(is_finite, value, jnp.inf), where(is_finite, slope, 0)
    trial = Trial(step, value, slope, progress.noise, state.ray.trials + 1, bent)
    shown = unexplained_change(line, trial, machine.objective.eps)
    shown = where(state.is_stepping & (trial.number > 0), shown, 0)
    progress = progress._replace(noise=jnp.maximum(progress.noise, shown))
    return trial._replace(noise=allowance(machine.objective, state.point, progress)), progress


def judge(machine: "Machine", ray: Ray, line: Line, trial: Trial) -> Verdict:
    """Return the search's verdict, within `max_step`."""
    accept, fail, step, search = machine.search.judge(ray.search, line, trial)
    if (longest := machine.objective.longest_step(ray.direction)) is not None:
        accept |= (step >= longest) & (trial.step >= 0.999 * longest) & trial.decreases(line, 1e-4)
        step = jnp.minimum(step, longest)
    return Verdict(accept & (trial.value < jnp.inf), fail | ~(step > 0), step, search)


def blind_step(x: Array) -> Array:
    """Return a step of about the variables' size, or about 1, for when nothing else is known.

    An exact size could, from a round start, land on a maximum, where the gradient is 0.
    """
    return jnp.maximum(1.03, 0.83 * lax.stop_gradient(largest(x)))


def first_step(
    machine: "Machine", state: State, move: Move, slope: Array, size: Array, unit: Array
) -> tuple[Array, Array]:
    """Return the step to try first on a new line, and whether nothing is known of its scale."""
    if machine.method.is_scaled:
        # A search that cannot expand relies on this to get across flat or concave ground.
        fell_short = move.last_slope < 0.95 * move.first_slope
        guess = jnp.maximum(unit, where(fell_short, 4 * move.step, 0))
    else:  # Expect the fall that the last line had to offer, by the slopes at its ends.
        rise = jnp.maximum(move.last_slope - move.first_slope, -move.first_slope / 4)
        stretch = ratio(move.first_slope, -rise) * ratio(move.first_slope, slope)
        guess = move.step * clip(stretch, 1e-3, 10)
    # Only a preconditioner, given or measured, gives the first direction a length.
    first, is_blind = unit, move.restart & (state.scales is None or state.nit == 0)
    if machine.preconditioner is None:
        first = ratio(state.ray.step * unit, size)
        if machine.has_default_test:  # No further than the slope needs to use up the value.
            used_up = ratio(2 * abs(lax.stop_gradient(state.point.value)), abs(slope))
            first = clip(used_up, first / 1000, first)
    return where(is_blind, first, where(move.restart, unit, guess)), is_blind
