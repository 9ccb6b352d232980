"""The line search decides how far a step may go, and whether a trial is acceptable.

As in a filter, a step must lower the merit or the infeasibility. A ceiling on the second, which
falls whenever the first is not lowered as promised, takes the place of the filter's list.
"""

import jax.numpy as jnp
from jax import Array

from jaxdescent.constrained.interior import thresholds
from jaxdescent.constrained.interior.barrier import SlackProblem
from jaxdescent.constrained.interior.iterate import ESCAPE, JUMP, NEWTON, Iterate, Position, Search
from jaxdescent.constrained.interior.model import Model
from jaxdescent.constrained.interior.newton import Direction
from jaxdescent.linear.vectors import dot, largest, ratio, where
from jaxdescent.machine.thresholds import CLEAR, ULPS


def search_along(model: Model, now: Iterate, direction: Direction, barrier_grad: Array) -> Search:
    """Give the line along the `direction`, whose first trial goes as far as the barrier lets it."""
    problem, sides, size = model.problem, model.sides, model.problem.size
    unknowns, multipliers, duals = now.position
    distances, has_barrier = sides.distances(unknowns), now.barrier > 0
    length = largest(direction.change[:size] / now.scales.lengths)
    # The sign and the length of a direction of negative curvature are ours to choose.
    downhill = where(dot(barrier_grad, direction.change) > 0, -1 / length, 1 / length)
    factor = where(now.wants_curvature, downhill, 1)
    # A first step that is all round-off would give a size to variables that have none yet.
    factor = where(model.is_fresh & (length <= model.eps**0.25), 0, factor)
    change, length = factor * direction.change, abs(factor) * length
    distance_step = sides.inwards(change)

    def fraction_to_boundary(positive: Array, step: Array) -> Array:
        needed = -step / (thresholds.FRACTION_TO_BOUNDARY * positive)
        return 1 / jnp.maximum(jnp.max(where(sides.exist & has_barrier, needed, 0)), 1)

    longest = jnp.minimum(thresholds.RADIUS_GROWTH * now.radius, thresholds.LONGEST_STEP)
    step = jnp.minimum(fraction_to_boundary(distances, distance_step), ratio(longest, length, 1.0))
    step = jnp.minimum(step, problem.objective.share_allowed(problem.x_of(change, is_point=False)))
    multiplier_step = where(now.wants_curvature, 0, direction.multiplier_step)
    dual_step = (now.barrier - duals * distance_step) / distances - duals
    dual_step = where(sides.exist & has_barrier & ~now.wants_curvature, dual_step, 0)
    new_duals = duals + fraction_to_boundary(duals, dual_step) * dual_step

    slope = dot(where(change[:size] == 0, 0, model.grad), change[:size])
    slope -= where(has_barrier, now.barrier * jnp.sum(distance_step / distances), 0)
    return Search(
        target=Position(unknowns + change, multipliers + multiplier_step, new_duals),
        kind=where(now.wants_curvature, ESCAPE, jnp.int32(NEWTON)),
        step=step,
        trials=jnp.int32(0),
        length=length,
        slope=where(now.is_restoring, -direction.decrement, slope),
        curvature=factor**2 * direction.curvature,
        decrement=direction.decrement,
        magnitude=model.magnitude,
        least_multiplier_share=direction.least_multiplier_share,
    )


def judge(
    problem: SlackProblem, now: Iterate, trial: Iterate, rise: Array
) -> tuple[Array, Iterate]:
    """Say whether the `trial` is acceptable, and record in it what the step has shown.

    `rise` is that of the merit, without the barrier.
    """
    target, kind, step, _, length, slope, curvature, decrement, magnitude, _ = now.search
    old, new, scale = now.infeasibility, trial.infeasibility, now.scales.height
    is_newton, is_escape, eps = kind == NEWTON, kind == ESCAPE, problem.objective.eps
    # Terms that cancel in the value can hide a fall that the gradient still shows.
    is_unseen = (rise == 0) & (now.barrier == 0)
    barrier = problem.sides.barrier(trial.position.unknowns, now.position.unknowns)
    rise += where(now.barrier > 0, now.barrier * barrier, 0)
    of_constraints = dot(target.multipliers, trial.primal_residual - now.primal_residual)
    lagrangian_rise = rise + where(now.is_restoring, 0, of_constraints)

    # A slight change that so short a step cannot have made is noise.
    predicted, observed = step * decrement, abs(lagrangian_rise)
    is_short = is_newton & (step * length <= eps**0.25)
    is_noise = is_short & (CLEAR * predicted < observed) & (observed <= eps**0.5 * magnitude)
    noise = jnp.maximum(now.noise / 2, where(is_noise, observed, 0))
    rounding = ULPS * eps * magnitude + 2 * noise
    is_slight = jnp.maximum(predicted, observed) <= rounding + eps * problem.size * scale
    is_slight = (is_slight | is_unseen) & is_newton & (new <= jnp.maximum(old, eps**0.5))

    # These are a filter's switching condition, Armijo condition and sufficient decrease.
    is_descent = (-slope > scale * old**2) | now.is_restoring
    meets_armijo = is_descent & (rise <= rounding + thresholds.ARMIJO * step * slope)
    needs_armijo = now.is_restoring | (is_descent & (old < thresholds.NEARLY_FEASIBLE))
    lowers_either = new <= (1 - thresholds.ARMIJO * step) * old
    lowers_either |= rise <= -thresholds.ARMIJO * scale * old
    # Along a curved constraint a good step can raise both, which is the Maratos effect. The
    # Lagrangian then still falls.
    promised = step * where(is_escape, -step * curvature / 2, curvature)
    lowers_lagrangian = (promised > 0) & (lagrangian_rise <= -promised / 4 - rounding)
    lowers_lagrangian &= is_escape | (new < thresholds.LAGRANGIAN_TEST)
    gains = lowers_lagrangian | (is_newton & (meets_armijo | (lowers_either & ~needs_armijo)))
    is_acceptable = (kind == JUMP) | is_slight | (gains & ((new <= now.ceiling) | now.is_restoring))

    # This is where a filter would gain an entry.
    lowers_ceiling = is_newton & ~meets_armijo & ~is_slight & ~now.is_restoring
    ceiling = where(lowers_ceiling, (now.ceiling + jnp.maximum(new, old)) / 2, now.ceiling)
    is_more_feasible = (new < (1 - thresholds.CLEAR_PROGRESS) * old) & (old > eps**0.5)
    is_lower = (is_descent | lowers_lagrangian) & (lagrangian_rise < -rounding)
    return is_acceptable, trial._replace(ceiling=ceiling, noise=noise).with_progress(
        has_gained=is_more_feasible | is_lower,
        is_centred=now.progress.is_centred & (step >= thresholds.NEARLY_WHOLE),
        is_settled=now.progress.is_settled & (step == 1),
    )
