"""The interior point's line search: how far a step may go, and whether a trial is acceptable.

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


def search_along(model: Model, now: Iterate, direction: Direction, slopes: Array) -> Search:
    """Give the line along the `direction`, whose first trial goes as far as the barrier lets it."""
    problem, sides, size = model.problem, model.sides, model.problem.size
    (unknowns, multipliers, duals), (change, turn, energy, decrement, *_) = now.position, direction
    length, distances = largest(change[:size] / now.scales.lengths), sides.distances(unknowns)
    # The sign and the length of a direction of negative curvature are ours to choose.
    downhill = where(dot(slopes, change) > 0, -1 / length, 1 / length)
    factor, is_barred = where(now.wants_curvature, downhill, 1), now.barrier > 0
    # A first step that is all round-off would give a size to variables that have none yet.
    factor = where(model.is_fresh & (length <= model.eps**0.25), 0, factor)
    change, energy, length = factor * change, factor**2 * energy, abs(factor) * length
    gains = sides.inwards(change)

    def room(have: Array, gain: Array) -> Array:
        needed = where(sides.exist & is_barred, -gain / (thresholds.TO_THE_BOUNDARY * have), 0)
        return 1 / jnp.maximum(jnp.max(needed), 1)

    longest = jnp.minimum(thresholds.WIDENING * now.radius, thresholds.LONGEST)
    allowed = problem.objective.share_allowed(problem.x_of(change, is_point=False))
    step = jnp.minimum(jnp.minimum(room(distances, gains), ratio(longest, length, 1.0)), allowed)
    turn, push = (
        where(now.wants_curvature, 0, turn),
        (now.barrier - duals * gains) / distances - duals,
    )
    push = where(sides.exist & is_barred & ~now.wants_curvature, push, 0)
    target = Position(unknowns + change, multipliers + turn, duals + room(duals, push) * push)

    slope = dot(where(change[:size] == 0, 0, model.grad), change[:size])
    slope -= where(is_barred, now.barrier * jnp.sum(gains / distances), 0)
    slope = where(now.is_restoring, -decrement, slope)
    kind = where(now.wants_curvature, ESCAPE, jnp.int32(NEWTON))
    return Search(
        target,
        kind,
        step,
        jnp.int32(0),
        length,
        slope,
        energy,
        decrement,
        model.magnitude,
        direction.least_turn,
    )


def judge(
    problem: SlackProblem, now: Iterate, trial: Iterate, rise: Array
) -> tuple[Array, Iterate]:
    """Say whether the `trial` is acceptable, and note in it what the step has shown.

    `rise` is that of the merit, without the barrier.
    """
    target, kind, step, _, length, slope, energy, decrement, magnitude, _ = now.search
    old, new, height = now.infeasibility, trial.infeasibility, now.scales.height
    is_newton, is_escape, eps = kind == NEWTON, kind == ESCAPE, problem.objective.eps
    # Terms that cancel in the value can hide a fall that the slopes still show.
    is_unseen = (rise == 0) & (now.barrier == 0)
    barrier = problem.sides.barrier(trial.position.unknowns, now.position.unknowns)
    rise += where(now.barrier > 0, now.barrier * barrier, 0)
    priced = rise + where(now.is_restoring, 0, dot(target.multipliers, trial.gaps - now.gaps))

    # A slight change that so short a step cannot have made is noise.
    foreseen, is_short = step * decrement, is_newton & (step * length <= eps**0.25)
    is_noise = is_short & (CLEAR * foreseen < abs(priced)) & (abs(priced) <= eps**0.5 * magnitude)
    noise = jnp.maximum(now.noise / 2, where(is_noise, abs(priced), 0))
    rounding = ULPS * eps * magnitude + 2 * noise
    is_slight = jnp.maximum(foreseen, abs(priced)) <= rounding + eps * problem.size * height
    is_slight = (is_slight | is_unseen) & is_newton & (new <= jnp.maximum(old, eps**0.5))

    is_descent = (-slope > height * old**2) | now.is_restoring
    falls = is_descent & (rise <= rounding + thresholds.ARMIJO * step * slope)
    must_fall = now.is_restoring | (is_descent & (old < thresholds.NEARLY_FEASIBLE))
    closes = new <= (1 - thresholds.ARMIJO * step) * old
    closes |= rise <= -thresholds.ARMIJO * height * old
    # Along a curved constraint a good step can raise both. The Lagrangian then falls.
    bend = step * where(is_escape, -step * energy / 2, energy)
    follows = (bend > 0) & (priced <= -bend / 4 - rounding) & (is_escape | (new < thresholds.CLOSE))
    gains = follows | (is_newton & (falls | (closes & ~must_fall)))
    is_acceptable = (kind == JUMP) | is_slight | (gains & ((new <= now.ceiling) | now.is_restoring))

    is_traded = is_newton & ~falls & ~is_slight & ~now.is_restoring
    ceiling = where(is_traded, (now.ceiling + jnp.maximum(new, old)) / 2, now.ceiling)
    has_closed = (new < (1 - thresholds.PLAIN_GAIN) * old) & (old > eps**0.5)
    return is_acceptable, trial._replace(ceiling=ceiling, noise=noise).noting(
        has_gained=has_closed | ((is_descent | follows) & (priced < -rounding)),
        is_centred=now.progress.is_centred & (step >= thresholds.NEARLY_WHOLE),
        is_settled=now.progress.is_settled & (step == 1),
    )
