"""A run stops when it meets one of the user's tolerances, or uses up a budget."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import norm

_EVALUATIONS_PER_ITERATION = 1000
"""Even with no maxfev, a line search that never ends must not hang the run."""


class Limits(NamedTuple):
    """The user sets these tolerances and budgets. None turns a test off."""

    gtol: Any
    gtol_norm: float
    fatol: Any
    frtol: Any
    xatol: Any
    maxiter: Any
    maxfev: Any

    @property
    def has_default_test(self) -> bool:
        return self.gtol is None

    def meets_gtol(self, grad_norm: Array) -> Any:
        return self.gtol is not None and grad_norm <= _cast(self.gtol, grad_norm)

    def meets_ftol(self, value: Array, last_value: Array) -> Any:
        if self.fatol is None and self.frtol is None:
            return False
        allowed = _cast(self.fatol, value) + _cast(self.frtol, value) * abs(value)
        return (abs(value - last_value) <= allowed) & (allowed > 0)

    def meets_xtol(self, s: Array) -> Any:
        return self.xatol is not None and (norm(s) <= _cast(self.xatol, s)) & (self.xatol > 0)

    def tolerances(self, like: Array) -> Array:
        return jnp.stack([_cast(limit, like) for limit in (self.fatol, self.frtol, self.xatol)])

    @property
    def most_steps(self) -> Array:
        return jnp.asarray(self.maxiter).astype("int32")

    @property
    def most_evaluations(self) -> Array:
        if self.maxfev is None:
            return _EVALUATIONS_PER_ITERATION * (jnp.minimum(self.most_steps, 2**21) + 1)
        return jnp.asarray(self.maxfev).astype("int32")


def _cast(limit: Any, like: Array) -> Array:
    return jnp.asarray(0 if limit is None else limit).astype(like.dtype)
