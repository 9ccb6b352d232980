"""BFGS keeps a dense estimate of the inverse Hessian, and updates it after each step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import as_matrix, clip, combine, diagonal, dot, outer, ratio, where
from jaxdescent.methods.base import Iterate
from jaxdescent.methods.quasi_newton import QuasiNewton, Secant
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.base import LineSearch
from jaxdescent.searches.wolfe import Wolfe
from jaxdescent.tracing.sharding import whole

_MOST_BOOST = 1e6
_MOST_MEASURED_BOOST = 2.0
"""A step scales up an H that a review has measured by at most this: one flat step says little."""


class _Memory(NamedTuple):
    inverse: Array
    """Under bounds, the inverse Hessian is that of the free variables, and is zero elsewhere."""
    is_guess: Array
    """This stays true until a step has set the scale of `inverse`."""
    scale: Any
    """Variables that a bound releases start from this latest sᵀy / yᵀPy. None means no bounds."""


class BFGS(QuasiNewton):
    """BFGS takes d = −Hg, with H₊ = (I − ρsyᵀ)H(I − ρysᵀ) + ρssᵀ and ρ = 1/sᵀy. It costs O(n²).

    H starts as the preconditioner, or without one as sᵀy/yᵀy times the identity. BFGS
    is slow to correct an H that is too small, so H is first scaled up whenever
    yᵀHy < sᵀy.
    """

    preconditioner: Any = None
    line_search: LineSearch = Wolfe()

    def init(self, x: Array, objective: Objective) -> _Memory:
        scale = jnp.ones((), x.dtype) if objective.is_bounded else None
        inverse = as_matrix(objective.precondition, x)
        return _Memory(inverse, jnp.array(not objective.is_preconditioned), scale)

    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        return super().direction(memory, whole(iterate), objective)  # As H is on every device.

    def learn(
        self, memory: _Memory, secant: Secant, iterate: Iterate, objective: Objective
    ) -> _Memory:
        s, image = secant.s, combine(secant.scaled_y, memory.inverse)
        fit = secant.curvature * dot(secant.scaled_y, image)
        is_sound = (fit > 0) & (fit < jnp.inf)
        sets_scale = memory.is_guess & secant.is_measured & is_sound
        learns = secant.is_convex & is_sound
        boost = ratio(1.0, fit)
        most = where(iterate.is_measured, _MOST_MEASURED_BOOST, jnp.full_like(fit, _MOST_BOOST))
        boost = where(sets_scale, boost, where(learns, clip(boost, 1, most), 1))
        # The update is suᵀ + usᵀ, which keeps H symmetric.
        u = where(learns, (1 + boost * fit) / (2 * secant.curvature) * s - boost * image, 0)
        inverse = boost * memory.inverse + (outer(s, u) + outer(u, s))
        is_guess = memory.is_guess & ~learns
        if iterate.free is None:
            return _Memory(inverse, is_guess, None)
        scale = secant.scale(objective, memory.scale)
        released = scale * diagonal(as_matrix(objective.precondition, s))
        return _Memory(_restrict(inverse, iterate.free, released), is_guess, scale)

    def solve(self, memory: _Memory, grad: Array, objective: Objective) -> Array:
        return combine(grad, memory.inverse)

    def footprint(self, size: int) -> int:
        return size * size


def _restrict(inverse: Array, free: Array, released: Array) -> Array:
    """Turn H into the inverse Hessian of the variables that are now free.

    Holding a variable leaves a Schur complement of H. That is applied for one variable
    a step, and any others are just cut out. A released variable starts uncoupled.
    """
    index = jnp.arange(free.size, dtype="int32")
    on_diagonal = index[:, None] == index[None, :]
    entries = diagonal(inverse)
    newly_held = where(free, 0, entries)
    pivot = jnp.max(newly_held)
    first = jnp.min(where((newly_held == pivot) & (pivot > 0), index, free.size))
    column = combine((index == first).astype(inverse.dtype), inverse)
    multipliers = ratio(column, pivot)
    inverse -= outer(column, multipliers)
    stays = free & (entries - column * multipliers > 0)
    fresh = where(on_diagonal & free[None, :], released[None, :], 0)
    return where(stays[:, None] & stays[None, :], inverse, fresh)
