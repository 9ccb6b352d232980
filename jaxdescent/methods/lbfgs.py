"""Limited-memory BFGS stores the last few steps and changes of gradient, in place of H."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.checks import static_count
from jaxdescent.linear.vectors import combine, project, where
from jaxdescent.methods.base import Iterate
from jaxdescent.methods.preconditioner import adapt_scales
from jaxdescent.methods.quasi_newton import QuasiNewton, Secant
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.base import LineSearch
from jaxdescent.searches.wolfe import Wolfe
from jaxdescent.tracing.rings import write_row


class _Memory(NamedTuple):
    """Ring buffers hold the pairs (s, y). Nothing here depends on the order of the rows."""

    steps: Array
    changes: Array
    inverse: Array
    """This inverts R, where Rᵢⱼ = sᵢᵀyⱼ unless pair i is newer than j. Unused rows are zero."""
    curvatures: Array
    overlaps: Array
    """The product Sg is kept from the last point, so that a subtraction gives Sy."""
    scale: Array
    pairs: Array
    """This many pairs have been stored since the last restart, overwritten ones included."""


class LBFGS(QuasiNewton):
    """L-BFGS takes the BFGS direction of the last `memory` steps, in O(memory·n) time and space.

    It is the compact form of Byrd, Nocedal and Schnabel (1994), arranged as

        u = R⁻¹Sg,   r = γP(g − Yᵀu),   d = −r − SᵀR⁻ᵀ(Du − Yr),

    with the pairs as rows of S and Y, D = diag(sᵢᵀyᵢ), and P the preconditioner. That
    is the two-loop recursion with each loop as two matrix-vector products.
    """

    memory: int = 10
    preconditioner: Any = None
    line_search: LineSearch = Wolfe()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.memory = static_count("memory", self.memory)

    def init(self, x: Array, objective: Objective) -> _Memory:
        rows = lax.broadcast(jnp.zeros_like(x), (self.memory,))
        row, square = jnp.zeros(self.memory, x.dtype), jnp.zeros((self.memory,) * 2, x.dtype)
        return _Memory(rows, rows, square, row, row, jnp.ones((), x.dtype), jnp.int32(0))

    def learn(
        self, memory: _Memory, secant: Secant, iterate: Iterate, objective: Objective
    ) -> _Memory:
        slot = lax.rem(memory.pairs, jnp.int32(self.memory))
        steps, is_lost = write_row(memory.steps, slot, secant.s, secant.is_convex)
        changes, _ = write_row(memory.changes, slot, secant.y, secant.is_convex)
        is_new = is_lost & secant.is_convex
        overlaps = project(steps, iterate.grad)
        column = overlaps - memory.overlaps if iterate.free is None else project(steps, secant.y)
        # Dropping the oldest pair clears its row and column; the newest adds a column.
        added = -project(memory.inverse, where(is_new, 0, column))
        added = where(is_new, 1, added) * (1 / secant.curvature)
        kept = where(is_lost[:, None], 0, memory.inverse)
        return _Memory(
            steps,
            changes,
            inverse=where(is_new[None, :], added[:, None], kept),
            curvatures=where(is_new, secant.curvature, memory.curvatures),
            overlaps=overlaps,
            scale=where(
                secant.is_convex | (memory.pairs == 0),
                secant.scale(objective, memory.scale),
                memory.scale,
            ),
            pairs=memory.pairs + secant.is_convex.astype(slot.dtype),
        )

    def adapt(self, scales: Array, s: Array, y: Array) -> Array:
        return adapt_scales(scales, s, y)

    def solve(self, memory: _Memory, grad: Array, objective: Objective) -> Array:
        first = project(memory.inverse, memory.overlaps)
        residual = memory.scale * objective.precondition(grad - combine(first, memory.changes))
        mismatch = memory.curvatures * first - project(memory.changes, residual)
        return residual + combine(combine(mismatch, memory.inverse), memory.steps)
