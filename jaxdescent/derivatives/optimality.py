"""The optimality conditions give the derivatives of a constrained solution and its multipliers.

With the active constraints and the signs of the variables held as they are, (x, λ) is a
stationary point of the Lagrangian. So the rule for a minimum serves for it too.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxdescent.derivatives import implicit
from jaxdescent.derivatives.sparse import solve_by_kkt_factor
from jaxdescent.linear.kkt import Sparse
from jaxdescent.linear.vectors import dot, power_of_two, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.objective import Point
from jaxdescent.status import is_sound


def attach_derivatives(machine: Machine, outcome: Outcome) -> Outcome:
    """Give the outcome as a function of `args`, closed-over values, sides, bounds and weights."""
    if not machine.options.is_constrained:
        return implicit.attach_derivatives(machine, outcome)
    (x, value, *_), dual, constraints = outcome.point, outcome.dual, machine.constraints()
    weights, size, solver = machine.l1_weights(), x.size, machine.options.linear_solver
    is_factored = isinstance(machine.options.kkt, Sparse) and weights is None and solver is None
    # The unknowns are scaled by powers of two, which changes no digit of them.
    lengths, height, unknowns = jnp.ones_like(x), jnp.ones_like(value), x
    if dual is not None and constraints is not None:
        lengths, sizes, height = jax.tree.map(power_of_two, dual.scales)
        is_active = (dual.multipliers != 0) | (constraints.lower == constraints.upper)
        unknowns = jnp.concatenate([x / lengths, dual.multipliers / height * sizes])

    def evaluate(unknowns: Array) -> Point:
        at, scaled = lengths * unknowns[:size], unknowns[size:]
        point = machine.objective.evaluate(at)
        point = point._replace(value=point.value.astype(x.dtype))
        if weights is not None:
            slopes = weights * jnp.sign(x)
            point = point._replace(value=point.value + dot(slopes, at), grad=point.grad + slopes)
        value, grad = point.value / height, point.grad / height * lengths
        if dual is not None and constraints is not None:
            values, pull = constraints.with_vjp(at)
            sides = where(dual.multipliers > 0, constraints.upper, constraints.lower)
            if_equal = (constraints.lower + constraints.upper) / 2
            sides = where(dual.multipliers == 0, if_equal, sides)
            gaps = where(is_active, values - sides, 0) / sizes
            # ½‖gaps‖² moves no derivative, and gives a plain solver a diagonal to scale by.
            shifted = where(is_active, scaled if is_factored else scaled + gaps, 0) / sizes
            grad += lengths * pull(shifted)
            grad = jnp.concatenate([grad, where(is_active, gaps, -scaled)])
            value += dot(scaled if is_factored else scaled + gaps / 2, gaps)
        return Point(unknowns, value, grad, point[2:])

    grad = lax.stop_gradient(evaluate(unknowns).grad)
    stationary = Point(unknowns, value / height, grad, outcome.point[2:])
    box = _box(machine, x, weights, lengths, unknowns.size - size)
    factored = Partial(solve_by_kkt_factor, machine.options.kkt) if is_factored else None
    found = implicit.stationary_point(
        evaluate, box, stationary, is_sound(outcome.status), solver, factored
    )
    if dual is not None:
        dual = dual._replace(multipliers=found.x[size:] / sizes * height)
    point = Point(lengths * found.x[:size], height * found.value, *found.aux)
    return outcome._replace(point=point, dual=dual)


def _box(
    machine: Machine, x: Array, weights: Array | None, lengths: Array, more: int
) -> Box | None:
    """Give the scaled unknowns' bounds. An ℓ₁ term holds a variable at 0 as two bounds would."""
    if machine.box is None and weights is None:
        return None
    far = jnp.full_like(x, jnp.inf)
    sides = machine.box or Box(-far, far)
    if weights is not None:
        is_zero = (x == 0) & (weights > 0)
        sides = Box(*(where(is_zero, 0, side) for side in sides))
    return Box(
        jnp.pad(sides.lower / lengths, (0, more), constant_values=-jnp.inf),
        jnp.pad(sides.upper / lengths, (0, more), constant_values=jnp.inf),
    )
