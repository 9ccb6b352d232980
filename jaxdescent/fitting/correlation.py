"""A large fit keeps a sparse factor, and forms its covariance and correlation only when asked."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.checks import check_bytes
from jaxdescent.common.printing import is_concrete
from jaxdescent.fitting.columns import namespace, on_device, on_host, real_columns
from jaxdescent.linear.ldl import LDL
from jaxdescent.linear.ordering import Elimination
from jaxdescent.problem.precision import in_precision_of


class SparseCorrelation(NamedTuple):
    """The correlation matrix is WF⁻¹W, with F held as a sparse factor, and W = diag(`weights`)."""

    elimination: Elimination
    values: Any
    weights: Any
    """The weight is 0 for a parameter that is held, or is not determined."""
    max_bytes: Any

    @classmethod
    def unknown(cls, like: np.ndarray, max_bytes: float) -> "SparseCorrelation":
        """Give a correlation that is NaN throughout."""
        diagonal = Elimination.of_diagonal(like.size)
        return cls(diagonal, np.ones_like(like), np.full_like(like, np.nan), np.float32(max_bytes))

    @property
    def factor(self) -> LDL:
        return LDL(self.elimination, self.values)

    def times(self, vector: Array) -> Array:
        return self.weights * self.factor.solve(self.weights * vector)

    def among(self, places: np.ndarray) -> Any:
        """Give the rows and columns at `places`."""
        return in_precision_of(self.weights, lambda: _among(self, places.astype(np.int32)))


@jax.jit
def _among(correlation: SparseCorrelation, places: Array) -> Array:
    def row(place: Array) -> Array:
        return correlation.times(jnp.zeros_like(correlation.weights).at[place].set(1))[places]

    return jnp.clip(lax.map(row, places), -1, 1)


def as_matrices(errors: Any, correlation: Any, xp: Any) -> tuple[Any, Any]:
    """Give the covariance, and the correlation with NaN for 0 where a parameter has none."""

    def pairs(rows: Any) -> Any:
        return rows[..., :, None] * rows[..., None, :]

    covariance = xp.where(correlation == 0, 0, correlation * pairs(errors))
    is_diagonal = np.eye(errors.shape[-1], dtype=bool)[(None,) * (errors.ndim - 1)]
    covariance = xp.where(is_diagonal, errors[..., None] ** 2, covariance)
    is_known = xp.diagonal(correlation, 0, -2, -1) > 0
    return covariance, xp.where(pairs(is_known), correlation, np.nan)


class WithMatrices:
    """A class with this mixin holds both matrices, or else None and a `SparseCorrelation`."""

    _covariance: Any
    _correlation: Any
    stderr: Any

    @property
    def covariance(self) -> Array:
        return self._formed[0] if self._is_sparse else self._covariance

    @property
    def correlation(self) -> Array:
        return self._formed[1] if self._is_sparse else self._correlation

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self._correlation, SparseCorrelation)

    @property
    def _is_known(self) -> bool:
        return all(map(is_concrete, jax.tree.leaves(self.stderr)))

    def _correlation_among(self, places: np.ndarray) -> np.ndarray:
        if self._is_sparse:
            return np.asarray(self._correlation.among(places))
        return np.asarray(self._correlation)[np.ix_(places, places)]

    @functools.cached_property
    def _formed(self) -> tuple[Array, Array]:
        weights, xp = self._correlation.weights, namespace(self._correlation)
        if xp is np:
            check_bytes(
                f"The covariance of {weights.size:,} parameters",
                weights.size * weights.nbytes,
                float(self._correlation.max_bytes),
                "Read result.x and stderr in place of popt and pcov",
            )
        # What is kept must not belong to a trace that happens to be under way.
        outside = jax.core.eval_context() if xp is np else contextlib.nullcontext()
        with outside, np.errstate(all="ignore"):
            whole = self._correlation.among(np.arange(weights.size))
            whole = on_host(whole) if xp is np else whole
            errors = real_columns(self.stderr, self.stderr, 0, xp)
            return on_device(as_matrices(errors, (whole + whole.T) / 2, xp), weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_formed"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Up to release 0.2, the matrices were fields without the underscore."""
        renamed = {"covariance": "_covariance", "correlation": "_correlation"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})
