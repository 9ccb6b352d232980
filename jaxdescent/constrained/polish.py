"""Newton's method on the optimality conditions of the active constraints, from a solve's end.

Each step solves (H + JᵀΣJ)d = −(∇L + JᵀΣr) and adds Σ(r + Jd) to the multipliers. That is the
stabilised step of Wright (1998): it is Newton's as Σ grows, yet redundant constraints leave it
well defined. It reaches the limit of precision, which the penalty alone would need a huge ρ for.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import Operator, dot, largest, norm, ratio, scattered, select, where
from jaxdescent.compiler.sharding import fit_to_carry, typed_like
from jaxdescent.constrained.limited import Limited
from jaxdescent.constrained.steps import solve_convexified
from jaxdescent.constrained.subproblem import Penalty, with_addition
from jaxdescent.curvature.hessian import ULPS, Hessian
from jaxdescent.machine.outcome import Scales
from jaxdescent.problem.bounds import reduced_gradient
from jaxdescent.problem.objective import Objective

MOST_STEPS = 12
"""Enough to settle which constraints are active, and then to double the digits five times."""
_STEPS_PER_SETBACK = 6
"""A step that changes the active set may well lengthen the next. A sixth of all may, in a row."""
_STIFFNESS = -0.4
"""Σ/ρ is this power of ε. Each step gains that share of the digits, and the matrix loses it."""
_SHORTFALL, _MOST_BOOST = 0.05, -0.125
"""If a step leaves this share of the gaps, as along a long chain of constraints, the next has a
hundredfold Σ. √Σ may grow by this power of ε, which leaves the matrix a third of the digits."""
_VANISHED = 1.5
"""A constraint such as x = 0 has no round-off to stop at, so it stops at this power of ε."""
_CONTRACTION = 1e-3
"""Short of feasibility, steps are trusted only if their energy has fallen to this share."""


class Polished(NamedTuple):
    x: Array
    multipliers: Array
    values: Array
    """Of the constraints."""
    resolution: Array
    """How far round-off and noise may move each."""
    is_feasible: Array
    """Whether the active constraints are on their sides to within that, and the others inside."""
    compliance: Array
    """The least that any step has shown of 1/ρs, where a solve leaves 1/(1 + ρs) of the gaps."""


class _Newton(NamedTuple):
    x: Array
    multipliers: Array
    step: Array
    values: Array
    change: Array
    """The step that led here, the values before it, and what their slopes said it would add."""
    noise: Array
    best: Polished
    energy: Array
    """dᵀ(H + JᵀΣJ)d at the `best` point."""
    first: Polished
    first_energy: Array
    setbacks: Array
    is_consistent: Array
    """Whether the last step would have closed the gaps, if the constraints were linear."""
    boost: Array
    """Of √Σ."""
    compliance: Array
    steps: Array
    is_done: Array


def polish(
    objective: Objective,
    limited: Limited,
    penalty: Penalty,
    x: Array,
    scales: Scales,
    first_sizes: Array,
    metric: Array,
    most_steps: Array,
) -> tuple[Polished, Array]:
    """The better point, or `x` with its first-order multipliers; and the evaluations used.

    `objective` has no penalty in it. `metric` is a guess at the inverse Hessian's diagonal.
    """
    eps = objective.eps
    stiff_roots = penalty.roots * eps ** (_STIFFNESS / 2)

    def iterate(now: _Newton) -> _Newton:
        x, is_first = now.x, now.steps == 0
        values, push, pull = limited.linearised(x)
        # The first multipliers already hold the solve's ρz, which must not count twice.
        judge = penalty._replace(multipliers=where(is_first, penalty.multipliers, now.multipliers))
        gaps, is_active = judge.gaps(limited, values)
        gaps, multipliers = where(is_active, gaps, 0), where(is_active, now.multipliers, 0)
        roots = where(is_active, now.boost * stiff_roots, 0)

        terms = _terms(values, push, x)
        # What counts as small must not have been learnt at some point far away.
        sizes = jnp.minimum(scales.sizes, first_sizes + terms)
        noise = jnp.maximum(now.noise, _noise(now, values, push(now.step), sizes, eps))
        resolution = ULPS / 2 * eps * terms + eps**_VANISHED * sizes + 2 * noise
        # Where steps that should close the gaps do not, other constraints' round-off is in them.
        is_at_limit = (now.setbacks > 0) & now.is_consistent
        resolution = where(is_at_limit, shared(resolution, sizes), resolution)
        is_feasible = jnp.all(jnp.maximum(abs(gaps), limited.violations(values)) <= resolution)
        here = Polished(x, multipliers, values, resolution, is_feasible, now.compliance)

        def stiffness(vector: Array) -> Array:
            return pull(roots * (roots * push(vector)))

        lagrangian = with_addition(objective, partial(limited.weighted, multipliers))
        point = lagrangian.evaluate(x)
        grad = point.grad + pull(roots * (roots * gaps))
        free = _free(objective, x, point.grad) & ~is_feasible
        grad = where(free, grad, 0)
        curvature = _curvature(lagrangian, point, free)
        step = solve_convexified(curvature, stiffness, -grad, free, scales, metric)
        left = gaps + push(step)
        energy = abs(dot(step, grad)) + jnp.sum((roots * left) ** 2)
        energy, shortfall = energy / now.boost**2, ratio(norm(roots * left), norm(roots * gaps))
        boost = where(
            shortfall > _SHORTFALL, jnp.minimum(10 * now.boost, eps**_MOST_BOOST), now.boost
        )

        is_better = is_first | is_feasible | (energy < now.energy / 2)
        setbacks = where(is_better, 0, now.setbacks + 1)
        is_over = (
            (setbacks > most_steps // _STEPS_PER_SETBACK)
            | (now.steps + 1 >= most_steps)
            | ~(energy < jnp.inf)
        )
        onward = objective.confine(x + objective.share_allowed(step) * step)
        after = _Newton(
            onward,
            multipliers + roots * (roots * left),
            onward - x,
            values,
            push(onward - x),
            noise,
            *select(is_better, (here, energy), (now.best, now.energy)),
            *select(is_first, (here, energy), (now.first, now.first_energy)),
            setbacks,
            shortfall <= 0.5,
            boost,
            jnp.minimum(now.compliance, shortfall * now.boost**2 * eps**_STIFFNESS),
            now.steps + 1,
            is_feasible | is_over,
        )
        return typed_like(after, now)

    values, zero, count = limited.values(x), jnp.zeros_like(scales.height), jnp.int32(0)
    multipliers, zeros = penalty.slopes(*penalty.gaps(limited, values)), jnp.zeros_like(values)
    first = Polished(x, multipliers, values, zeros, zero > 0, zero + jnp.inf)
    unknown, no_steps = (jnp.zeros_like(x), values, zeros, zeros), (count, zero > 0, zero + 1)
    points = first, zero, first, zero
    start = _Newton(
        x, multipliers, *unknown, *points, *no_steps, first.compliance, count, most_steps < 1
    )
    end = lax.while_loop(lambda now: ~now.is_done, iterate, fit_to_carry(start, x))
    is_trusted = end.best.is_feasible | (end.energy < _CONTRACTION * end.first_energy)
    return select(is_trusted, end.best, end.first), end.steps


def shared(resolution: Array, sizes: Array) -> Array:
    """The resolution of each constraint, if it is as coarse for its size as any other's."""
    return ULPS * largest(resolution / sizes) * sizes


def _free(objective: Objective, x: Array, grad: Array) -> Array:
    free, movable = reduced_gradient(objective.box, x, grad)[1], objective.layout.movable
    free = jnp.ones_like(x, bool) if free is None else free
    return free if movable is None else free & movable


def _curvature(lagrangian: Objective, point: Any, free: Array) -> Operator:
    if (exact := lagrangian.exact_hessian(point.x)) is not None:
        return exact
    point = point._replace(value=point.value.astype(point.x.dtype))
    hessian = Hessian(lagrangian, point, jnp.zeros_like(point.value))

    def by_difference(vector: Array) -> Array:
        taken, image, _ = hessian.times(vector, free, jnp.int32(MOST_STEPS))
        return where(dot(taken, vector) < 0, -image, image)

    return by_difference


def _terms(values: Array, push: Operator, x: Array) -> Array:
    """About Σ|Jᵢⱼxⱼ|, from three products. Terms of one sign add up along x itself."""
    directions = x, x * scattered(x, 0), x * scattered(x, 1)
    terms = abs(values) + sum(abs(push(direction)) for direction in directions)
    return where(terms < jnp.inf, terms, 0)


def _noise(last: _Newton, values: Array, change: Array, sizes: Array, eps: float) -> Array:
    """A slight change that the slopes at a step's ends cannot have made, as when terms cancel."""
    unexplained = abs(values - last.values - (change + last.change) / 2)
    is_noise = (unexplained > ULPS * abs(change - last.change)) & (last.steps > 0)
    return where(is_noise & (unexplained <= eps**0.5 * sizes), unexplained, 0)
