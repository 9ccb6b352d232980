"""Nonlinear conjugate gradient methods differ in their rule for β, and in when they restart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.checks import check_choice, static_count
from jaxdescent.linear.vectors import dot, largest, power_of_two, ratio, where
from jaxdescent.methods.base import Iterate, Preconditioned
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.base import LineSearch
from jaxdescent.searches.wolfe import Wolfe


class _Terms(NamedTuple):
    """A rule for β sees the new and old gradients g, the same preconditioned (z), and the old d."""

    g: Array
    z: Array
    g_old: Array
    z_old: Array
    d: Array
    hvp: Callable[[Array], Array]

    @property
    def y(self) -> Array:
        return self.g - self.g_old


def _polak_ribiere(t: _Terms) -> Array:
    return ratio(dot(t.z, t.y), dot(t.z_old, t.g_old))


def _hager_zhang(t: _Terms) -> Array:
    curvature = dot(t.d, t.y)
    correction = 2 * dot(t.y, t.z - t.z_old) * ratio(dot(t.d, t.g), curvature)
    return ratio(dot(t.z, t.y) - correction, curvature)


def _daniel(t: _Terms) -> Array:
    product = t.hvp(t.d)
    return ratio(dot(t.z, product), dot(t.d, product))


BETAS: dict[str, Callable[[_Terms], Array]] = {
    "fletcher-reeves": lambda t: ratio(dot(t.z, t.g), dot(t.z_old, t.g_old)),
    "polak-ribiere": _polak_ribiere,
    "polak-ribiere+": lambda t: jnp.maximum(_polak_ribiere(t), 0),
    "hestenes-stiefel": lambda t: ratio(dot(t.z, t.y), dot(t.d, t.y)),
    "dai-yuan": lambda t: ratio(dot(t.z, t.g), dot(t.d, t.y)),
    "hager-zhang": _hager_zhang,
    "daniel": _daniel,
}


class _Memory(NamedTuple):
    g: Array
    z: Array
    d: Array
    age: Array
    """The age counts the directions since the last restart."""
    free: Array | None


class ConjugateGradient(Preconditioned):
    """Nonlinear conjugate gradients search along d₊ = −g₊ + βd, starting from d = −g.

    `beta` names a rule, or is a function of the flat vectors `(g_new, g_old, d_old)`.
    `restart` sets β to 0 with a period, every `"n"` steps, when successive gradients
    are far from orthogonal (`"powell"`), or never (None). A direction that does not
    descend always restarts, and so does a change in the active bounds.
    """

    beta: str | Callable[[Array, Array, Array], Array] = "hager-zhang"
    restart: int | str | None = "powell"
    preconditioner: Any = None
    line_search: LineSearch = Wolfe(c2=0.1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.beta, str):
            self.beta = self.beta.lower()
        if not callable(self.beta):
            check_choice("beta", self.beta, BETAS, " or a function of (g_new, g_old, d_old)")
        if self.restart is None or isinstance(self.restart, str):
            check_choice("restart", self.restart, ("n", "powell", None), " or a period")
        else:
            self.restart = static_count("restart", self.restart)

    def init(self, x: Array, objective: Objective) -> _Memory:
        zero = jnp.zeros_like(x)
        free = jnp.ones_like(x, bool) if objective.is_bounded else None
        return _Memory(zero, zero, zero, jnp.int32(0), free)

    def direction(
        self, memory: _Memory, iterate: Iterate, objective: Objective
    ) -> tuple[Array, _Memory]:
        g, z = iterate.grad, objective.precondition(iterate.grad)
        restart = is_first = memory.age == 0
        if iterate.free is not None:
            z = where(iterate.free, z, 0)
            restart |= jnp.any(iterate.free != memory.free)

        # Every rule is a ratio, so a common scale cancels; it keeps the products in range.
        unit = power_of_two(jnp.maximum(largest(g), largest(memory.g)))
        vectors = (vector / unit for vector in (g, z, memory.g, memory.z, memory.d))
        terms = _Terms._make([*vectors, lambda d: objective.hvp(iterate.x, d)])
        if callable(self.beta):
            old = (where(is_first, *pair) for pair in ((g, memory.g), (-z, memory.d)))
            beta = jnp.asarray(self.beta(g, *old), g.dtype)
        else:
            beta = BETAS[self.beta](terms)
        beta = where(jnp.isfinite(beta), beta, 0)

        descends = beta * dot(terms.g, terms.d) < dot(terms.g, terms.z)
        restart |= ~descends | self._is_due(memory.age, terms)
        d = where(restart, 0, beta) * memory.d - z
        return d, _Memory(g, z, d, where(restart, 1, memory.age + 1), iterate.free)

    def _is_due(self, age: Array, terms: _Terms) -> Any:
        if self.restart is None:
            return False
        if self.restart == "powell":
            return abs(dot(terms.z, terms.g_old)) >= 0.2 * dot(terms.z, terms.g)
        return age >= (self.restart if isinstance(self.restart, int) else terms.g.size)
