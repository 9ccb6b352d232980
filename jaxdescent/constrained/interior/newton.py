"""This is Newton's step on the optimality conditions, after Wächter and Biegler (2006).

With r the gradient of the barrier's Lagrangian, h = c − s and Σ the barrier's curvature, it solves

    (W + Σ + τ)dx + Jᵀdλ = −r,    Σds − dλ = −r,    Jdx − ds = −h.

The shift τ is the inertia correction: about the least that makes the step lead to a minimum. The
factor has a dual regularisation, which adds −dλ/ρ to the last equation for a large penalty ρ. A few
conjugate residuals then remove it, except from inequalities under a barrier. A restoration keeps it
in every row, as −(λ + dλ)/ρ with a moderate ρ, which gives Newton's step for ½ρ‖h‖².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxdescent.constrained.interior import thresholds
from jaxdescent.constrained.interior.iterate import Iterate
from jaxdescent.constrained.interior.model import Model
from jaxdescent.linear import residuals
from jaxdescent.linear.kkt import PENALTY_POWER
from jaxdescent.linear.vectors import Operator, clip, dot, largest, ratio, scattered, where
from jaxdescent.machine.thresholds import ULPS
from jaxdescent.tracing.sharding import fit_to_carry, typed_like


class Direction(NamedTuple):
    change: Array
    multiplier_step: Array
    """These are the changes in the unknowns and in the multipliers."""
    curvature: Array
    """This is dᵀ(W + Σ)d for the change d."""
    decrement: Array
    """This is the same with the shift, which is about twice what the step will gain."""
    coordinate_gains: Array
    """The unknowns would gain this one by one, beyond round-off. No shift can hide that."""
    inertia_shift: Array
    """This is the shift that the inertia needed, without any that shortened the step."""
    residual_left: Array
    """The step would leave this much of h even if the constraints were linear."""
    least_multiplier_share: Array
    """This share of their step would make the Lagrangian's gradient least, if x did not move."""


class _Attempt(NamedTuple):
    shift: Array
    inertia_shift: Array
    solution: Array
    residual: Array
    may_shorten: Array
    is_done: Array


class NewtonSystem:
    """These are the equations with ds eliminated, in units in which W is about 1."""

    def __init__(self, model: Model, now: Iterate) -> None:
        self._model, self._now, self._size = model, now, model.problem.size
        grad, sigma, is_held = model.barrier_terms(now)
        self.barrier_grad, self._sigma, self.is_held = where(is_held, 0, grad), sigma, is_held
        size, eps = self._size, model.eps
        lengths, _, scale = model.scales
        is_free_slack = ~is_held[size:]

        penalty = where(now.is_restoring, 1, jnp.full_like(scale, eps**PENALTY_POWER))
        # ρ itself could overflow in the user's units.
        self._root_rho = root_rho = jnp.sqrt(penalty * scale) / now.units
        # Eliminating a slack leaves its row the penalty ρΣ/(ρ + Σ), whose root scales the row. The
        # slack absorbs the share ρ/(ρ + Σ) of a change in its constraint: all, with no bound near.
        sigma_by_rho = sigma[size:] / root_rho / root_rho
        self._absorbed = absorbed = where(is_held[size:], 0, 1 / (1 + sigma_by_rho))
        rest = where((sigma_by_rho < 1) & is_free_slack, sigma_by_rho * absorbed, 1 - absorbed)
        rows = root_rho * jnp.sqrt(rest)
        columns = where(is_held[:size], 0, lengths / jnp.sqrt(scale))
        self._units = jnp.concatenate([columns, rows])

        # The slacks' equations give this part of dλ, and the system is solved for the remainder.
        self._known_step = known_step = absorbed * self.barrier_grad[size:]
        # Inequalities may have no strict interior, so under a barrier they stay regularised.
        self._is_regularised = now.is_restoring | ((now.barrier > 0) & is_free_slack)
        self._offset = where(now.is_restoring, now.position.multipliers, 0)
        correction = where(self._is_regularised, -self._offset, known_step) / root_rho / root_rho
        dual_side = columns * self.barrier_grad[:size] + self._transposed_jacobian(known_step)
        self._b = -jnp.concatenate([dual_side, rows * (now.primal_residual + correction)])

        matrix, barrier = model.matrix.scaled(self._units), columns * sigma[:size] * columns
        every_row = jnp.pad(jnp.ones_like(rows), (size, 0))
        of_penalty = matrix.entrywise(jnp.square).times(every_row)[:size]  # The diagonal of ρJᵀJ.
        curvatures = abs(matrix.curvatures()) + barrier + of_penalty / penalty + eps
        self._curvatures = curvatures
        self._weights = jnp.concatenate([lax.rsqrt(curvatures), jnp.ones_like(rows)])
        rounding = jnp.concatenate([eps * model.grad_terms[:size], model.resolution])
        self._rounding = self._units * rounding
        self._diagonal = where(is_held[:size], 1, barrier + eps * curvatures)
        # A matrix that is singular but for round-off needs no shift.
        self._floor = ULPS * eps * (curvatures + of_penalty)
        self._factorise = matrix.factoriser()

    def direction(self) -> Direction:
        """Give the step, or a direction of negative curvature if the iterate wants one."""
        now, size, b, zero = self._now, self._size, self._b, 0 * self._now.shift
        start = _Attempt(zero, zero, b, b, ~now.wants_curvature, jnp.array(False))
        end = lax.while_loop(lambda last: ~last.is_done, self._attempt, fit_to_carry(start, b))

        # Conflicting constraints leave a residual, along which dλ grows with ρ and means nothing.
        left = jnp.pad(end.residual[size:], (size, 0))
        allowed = self._model.eps**thresholds.ACCURACY * norm(self._weights * b)
        allowed += norm(self._weights * self._rounding)
        left = where((norm(left) <= allowed) | now.wants_curvature, 0, left)
        solution = end.solution - left * ratio(dot(left, end.solution), dot(left, left))
        dx, remainder = jnp.split(self._units * solution, [size])
        change, multiplier_step, curvature = self._with_slacks(dx, remainder)

        grad = (self._units * self.barrier_grad)[:size]
        grad_change = self._transposed_jacobian(multiplier_step)
        best_share = -ratio(dot(grad, grad_change), dot(grad_change, grad_change))
        return Direction(
            change=change,
            multiplier_step=multiplier_step,
            curvature=curvature,
            decrement=abs(curvature + end.shift * dot(solution[:size], solution[:size])),
            coordinate_gains=self._coordinate_gains(),
            inertia_shift=end.inertia_shift,
            residual_left=ratio(left, self._units)[size:],
            least_multiplier_share=where(now.is_restoring, 0, clip(best_share, 0, 1)),
        )

    def _transposed_jacobian(self, multipliers: Array) -> Array:
        """Give Jᵀλ in the system's units."""
        product = self._model.product(jnp.pad(multipliers, (self._size, 0)))
        return (self._units * product)[: self._size]

    def _attempt(self, last: _Attempt) -> _Attempt:
        """Solve with a shift, and raise it if that gives no minimum or too long a step."""
        now, size, b = self._now, self._size, self._b
        inverse, is_definite = self._factorise(self._diagonal + last.shift + self._floor)
        solution, residual = self._solved(inverse, last.shift, is_definite)
        dx = solution[:size]

        # Far from the constraints the way back to them may be long, and no shift shortens that.
        heeds_radius = now.is_restoring | (now.infeasibility < thresholds.NEARLY_FEASIBLE)
        radius = where(heeds_radius, now.radius, thresholds.LONGEST_STEP)
        excess = largest(dx) / jnp.sqrt(now.scales.height) / radius - 1
        is_long = is_definite & last.may_shorten & (excess > 0)
        # If the curvature were the same in all directions, this would just remove the excess.
        descent = dot(dx, b[:size])
        descent += where(now.is_restoring, dot(solution[size:] + b[size:], b[size:]), 0)
        damping = excess * abs(descent) / dot(dx, dx)

        first = where(now.shift > 0, now.shift / thresholds.SHIFT_DECAY, thresholds.FIRST_SHIFT)
        larger = where(last.shift > 0, thresholds.SHIFT_GROWTH * last.shift, first)
        is_done = (is_definite & ~is_long) | ~(larger < self._model.eps**-2)
        after = _Attempt(
            shift=where(is_done, last.shift, where(is_long, last.shift + damping, larger)),
            inertia_shift=where(is_definite, last.inertia_shift, larger),
            solution=where(is_definite, solution, jnp.nan),
            residual=residual,
            may_shorten=last.may_shorten & ~is_long,
            is_done=is_done,
        )
        return typed_like(after, last)

    def _solved(self, inverse: Operator, shift: Array, is_wanted: Array) -> tuple[Array, Array]:
        """Give the solution and its weighted residual, or else the end of an inverse iteration."""
        now, size, units, weights = self._now, self._size, self._units, self._weights
        dual_diagonal = where(self._is_regularised, 1, self._absorbed)
        diagonal = jnp.concatenate([self._diagonal + shift, -dual_diagonal])
        floor = where(now.wants_curvature, 0, norm(weights * self._rounding) / ULPS)

        def solve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            dx = last[0][:size]
            normalised = jnp.pad(dx / largest(dx), (0, len(dual_diagonal)))
            target = weights * where(now.wants_curvature, normalised, self._b)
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

    def _with_slacks(self, dx: Array, remainder: Array) -> tuple[Array, Array, Array]:
        """Recover ds, and give the change in the unknowns, the whole dλ, and the curvature."""
        now, size, sigma, root_rho = self._now, self._size, self._sigma, self._root_rho
        is_newton = (~now.wants_curvature).astype(dx.dtype)
        multiplier_step = remainder + is_newton * self._known_step
        product = self._model.product(jnp.pad(dx, (0, len(remainder))))
        hessian_dx, jacobian_dx = jnp.split(product, [size])
        penalised = where(self._is_regularised, is_newton * self._offset + multiplier_step, 0)
        by_row = jacobian_dx + is_newton * now.primal_residual - penalised / root_rho / root_rho
        # Near its bound a slack is known far better from its own equation than from its constraint.
        by_itself = ratio(multiplier_step - is_newton * self.barrier_grad[size:], sigma[size:])
        ds = where(self.is_held[size:], 0, where(self._absorbed > 0.5, by_row, by_itself))
        change = jnp.concatenate([dx, ds])
        of_penalty = where(now.is_restoring, jnp.sum(((jacobian_dx - ds) * root_rho) ** 2), 0)
        curvature = dot(dx, hessian_dx) + dot(change, sigma * change) + of_penalty
        return change, multiplier_step, curvature

    def _coordinate_gains(self) -> Array:
        """Add up what each unknown would gain alone, which no shift or guessed unit alters."""
        model, size = self._model, self._size
        _, sizes, scale = model.scales
        excess = jnp.maximum(abs(self.barrier_grad) - ULPS * model.eps * model.grad_terms, 0)
        gains = jnp.sum((self._units * excess)[:size] ** 2 / self._curvatures)
        slack_curvatures = scale + sizes * self._sigma[size:] * sizes
        gains += jnp.sum((sizes * excess[size:]) ** 2 / slack_curvatures)
        of_rows = jnp.maximum(abs(self._b) - self._rounding, 0)[size:]
        return gains + where(self._now.is_restoring, dot(of_rows, of_rows), 0)
