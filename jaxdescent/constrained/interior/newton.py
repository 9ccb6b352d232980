"""Newton's step on the optimality conditions, after Wächter and Biegler (2006).

With r the gradient of the barrier's Lagrangian, h = c − s and Σ the barrier's curvature, it solves

    (W + Σ + τ)dx + Jᵀdλ = −r,    Σds − dλ = −r,    Jdx − ds = −h.

The shift τ is the least that makes the step lead to a minimum. The factor treats the equalities as
stiff springs, and a few conjugate residuals then make them rigid. A restoration leaves them soft.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxdescent.constrained.interior import thresholds
from jaxdescent.constrained.interior.iterate import Iterate
from jaxdescent.constrained.interior.model import Model
from jaxdescent.linear import residuals
from jaxdescent.linear.kkt import STIFFNESS
from jaxdescent.linear.vectors import clip, dot, largest, ratio, scattered, where
from jaxdescent.machine.thresholds import ULPS
from jaxdescent.tracing.sharding import fit_to_carry, typed_like


class Direction(NamedTuple):
    change: Array
    turn: Array
    """The changes in the unknowns and in the multipliers."""
    energy: Array
    """The curvature along it, with the barrier's and without the shift."""
    decrement: Array
    """The same with the shift, which is about twice what the step will gain."""
    gains_alone: Array
    """What the unknowns would gain one by one, beyond round-off. No shift can hide that."""
    concavity: Array
    """The shift that the curvature needed."""
    gaps_left: Array
    """What it cannot close of the gaps, even if the constraints are linear."""
    least_turn: Array
    """The share of the `turn` that would best balance the forces if x stayed where it is."""


class _Attempt(NamedTuple):
    shift: Array
    concavity: Array
    solution: Array
    residual: Array
    may_curb: Array
    is_done: Array


class NewtonSystem:
    """The equations without the slacks, in units in which the objective's curvature is about 1."""

    def __init__(self, model: Model, now: Iterate) -> None:
        self._model, self._now, self._size = model, now, model.problem.size
        slopes, self._bends, self.is_held = model.barrier_terms(now)
        self.slopes = where(self.is_held, 0, slopes)
        size, eps, (lengths, _, height) = self._size, model.eps, model.scales
        is_held, bends = self.is_held, self._bends

        stiffness = where(now.is_restoring, 1, jnp.full_like(height, eps**STIFFNESS))
        self._spring = spring = jnp.sqrt(stiffness * height) / now.units
        # A row yields through its slack by the share `give`, which is 1 with no bound near.
        grip = bends[size:] / spring / spring
        self._give = give = where(is_held[size:], 0, 1 / (1 + grip))
        rows = spring * jnp.sqrt(where((grip < 1) & ~is_held[size:], grip * give, 1 - give))
        columns = where(is_held[:size], 0, lengths / jnp.sqrt(height))
        self._units, self._first_turn = jnp.concatenate([columns, rows]), give * self.slopes[size:]
        # An inequality stays a spring under a barrier, which it may leave no room for otherwise.
        self._is_soft = now.is_restoring | ((now.barrier > 0) & ~is_held[size:])
        self._rest = where(now.is_restoring, now.position.multipliers, 0)
        stretch = where(self._is_soft, -self._rest, self._first_turn)
        forces = columns * self.slopes[:size] + self._pull(self._first_turn)
        self._b = -jnp.concatenate([forces, rows * (now.gaps + stretch / spring / spring)])

        matrix, barrier = model.matrix.scaled(self._units), columns * bends[:size] * columns
        springs = matrix.entrywise(jnp.square).times(jnp.pad(jnp.ones_like(rows), (size, 0)))[:size]
        self._own = own = abs(matrix.curvatures()) + barrier + springs / stiffness + eps
        self._weights = jnp.concatenate([lax.rsqrt(own), jnp.ones_like(rows)])
        self._rounding = self._units * jnp.concatenate([eps * model.terms[:size], model.resolution])
        self._diagonal = where(is_held[:size], 1, barrier + eps * own)
        # A matrix that is singular but for round-off needs no shift.
        self._floor, self._factorise = ULPS * eps * (own + springs), matrix.factoriser()

    def direction(self) -> Direction:
        """Give the step, or a direction of negative curvature if the iterate wants one."""
        now, size, b, zero = self._now, self._size, self._b, 0 * self._now.shift
        start = _Attempt(zero, zero, b, b, ~now.wants_curvature, jnp.array(False))
        end = lax.while_loop(lambda last: ~last.is_done, self._attempt, fit_to_carry(start, b))

        # What cannot be closed of the gaps stretches the springs, with a force that means nothing.
        left = jnp.pad(end.residual[size:], (size, 0))
        allowed = self._model.eps**thresholds.ACCURACY * norm(self._weights * b)
        allowed += norm(self._weights * self._rounding)
        left = where((norm(left) <= allowed) | now.wants_curvature, 0, left)
        solution = end.solution - left * ratio(dot(left, end.solution), dot(left, left))
        change, turn, energy = self._with_slacks(*jnp.split(self._units * solution, [size]))
        decrement = abs(energy + end.shift * dot(solution[:size], solution[:size]))
        forces, pull = (self._units * self.slopes)[:size], self._pull(turn)
        least_turn = where(
            now.is_restoring, 0, clip(-ratio(dot(forces, pull), dot(pull, pull)), 0, 1)
        )
        gaps_left = ratio(left, self._units)[size:]
        return Direction(
            change,
            turn,
            energy,
            decrement,
            self._gains_alone(),
            end.concavity,
            gaps_left,
            least_turn,
        )

    def _pull(self, turn: Array) -> Array:
        return (self._units * self._model.product(jnp.pad(turn, (self._size, 0))))[: self._size]

    def _attempt(self, last: _Attempt) -> _Attempt:
        """Solve with a shift, and raise it if that gives no minimum or too long a step."""
        now, size, b = self._now, self._size, self._b
        inverse, is_definite = self._factorise(self._diagonal + last.shift + self._floor)
        solution, residual = self._solved(inverse, last.shift, is_definite)

        # Far from the constraints the way back to them may be long, and no shift shortens that.
        heeds_radius = now.is_restoring | (now.infeasibility < thresholds.NEARLY_FEASIBLE)
        radius = where(heeds_radius, now.radius, thresholds.LONGEST)
        excess = largest(solution[:size]) / jnp.sqrt(now.scales.height) / radius - 1
        is_long = is_definite & last.may_curb & (excess > 0)
        work = dot(solution[:size], b[:size])
        work += where(now.is_restoring, dot(solution[size:] + b[size:], b[size:]), 0)
        curb = excess * abs(work) / dot(solution[:size], solution[:size])

        first = where(now.shift > 0, now.shift / thresholds.SHIFT_DECAY, thresholds.FIRST_SHIFT)
        more = where(last.shift > 0, thresholds.SHIFT_GROWTH * last.shift, first)
        is_done = (is_definite & ~is_long) | ~(more < self._model.eps**-2)
        after = _Attempt(
            where(is_done, last.shift, where(is_long, last.shift + curb, more)),
            where(is_definite, last.concavity, more),
            where(is_definite, solution, jnp.nan),
            residual,
            last.may_curb & ~is_long,
            is_done,
        )
        return typed_like(after, last)

    def _solved(self, inverse: Any, shift: Array, is_wanted: Array) -> tuple[Array, Array]:
        """Give the solution and its weighted residual, or else the end of an inverse iteration."""
        now, size, units, weights = self._now, self._size, self._units, self._weights
        corner = where(self._is_soft, 1, self._give)
        diagonal = jnp.concatenate([self._diagonal + shift, -corner])
        floor = where(now.wants_curvature, 0, norm(weights * self._rounding) / ULPS)

        def solve(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = jnp.pad(last[0][:size] / largest(last[0][:size]), (0, len(corner)))
            target = weights * where(now.wants_curvature, vector, self._b)
            solved = residuals.solve(
                lambda u: weights * (units * self._model.product(units * u) + diagonal * u),
                lambda residual: inverse(residual / weights),
                target,
                self._model.eps**thresholds.ACCURACY * norm(target) + floor,
            )
            return typed_like(solved, last)

        count = is_wanted * where(now.wants_curvature, thresholds.INVERSE_ITERATIONS, jnp.int32(1))
        seed = fit_to_carry(where(units > 0, scattered(units, 0), 0), self._b)
        return lax.fori_loop(0 * count, count, solve, (seed, self._b))

    def _with_slacks(self, change: Array, turn: Array) -> tuple[Array, Array, Array]:
        """Give the change in all the unknowns, that in the multipliers, and the energy."""
        now, size, bends, spring = self._now, self._size, self._bends, self._spring
        is_step = (~now.wants_curvature).astype(change.dtype)
        turn += is_step * self._first_turn
        bent, pushed = jnp.split(self._model.product(jnp.pad(change, (0, len(turn)))), [size])
        stretch = where(self._is_soft, is_step * self._rest + turn, 0)
        slacks = pushed + is_step * now.gaps - stretch / spring / spring
        # Near its bound a slack is known far better from its own equation than from its constraint.
        by_itself = ratio(turn - is_step * self.slopes[size:], bends[size:])
        slacks = where(self.is_held[size:], 0, where(self._give > 0.5, slacks, by_itself))
        whole = jnp.concatenate([change, slacks])
        of_springs = where(now.is_restoring, jnp.sum(((pushed - slacks) * spring) ** 2), 0)
        return whole, turn, dot(change, bent) + dot(whole, bends * whole) + of_springs

    def _gains_alone(self) -> Array:
        """Add up what each unknown would gain alone, which no shift or guessed unit alters."""
        model, size, (_, sizes, height) = self._model, self._size, self._model.scales
        excess = jnp.maximum(abs(self.slopes) - ULPS * model.eps * model.terms, 0)
        gains = jnp.sum((self._units * excess)[:size] ** 2 / self._own)
        gains += jnp.sum(
            (sizes * excess[size:]) ** 2 / (height + sizes * self._bends[size:] * sizes)
        )
        unbalanced = jnp.maximum(abs(self._b) - self._rounding, 0)[size:]
        return gains + where(self._now.is_restoring, dot(unbalanced, unbalanced), 0)
