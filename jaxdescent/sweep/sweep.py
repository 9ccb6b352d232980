"""`multistart` and `basinhopping` return a `Sweep`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.common.printing import is_concrete
from jaxdescent.result import Blur, Result, describe, status_counts
from jaxdescent.sweep.minima import Minima, find_minima
from jaxdescent.tracing.sharding import whole
from jaxdescent.tracing.skeleton import split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """A sweep holds the results of many starts. It is a pytree of arrays."""

    results: Result
    """Each array of this `Result` has a leading axis, in the order of the starts."""
    _blur: Blur | None = None

    @property
    def best(self) -> Result:
        """The best is the lowest success; failing that, the lowest finite or least infeasible."""
        arrays, skeleton = split(self.results)
        results, values = self.results, self.results.fun
        xp = np if isinstance(values, np.ndarray) else jnp
        if results.multipliers:  # A failed run is lower for having missed its constraints.
            values = xp.where(xp.any(results.success, -1, keepdims=True), values, results.violation)
        if xp is np and values.ndim == 1:
            return results[int(_place_of_best(np, values, results.success))]
        return skeleton.fill(_pick_best(values, results.success, arrays))

    def minima(self, by: str = "position", tol: Any = None, include: Any = None) -> Minima:
        """Find the distinct minima among the successful starts, lowest first.

        Args:
            by: "position" groups starts that ended at the same `x`. "value" groups those
                that ended equally low, for objectives with symmetries.
            tol: Ends this close count as one, and so do chains of them. By position it
                applies to each variable, and may be an array or a pytree prefix of `x0`.
                None suits the dtype and each variable's size, and also joins nearby ends
                whose values and gradients show that they stopped short of one minimum.
            include: A boolean mask of the starts to group. None means the successes.
        """
        return find_minima(self.results, self._blur, by, tol, include)

    def __repr__(self) -> str:
        if not is_concrete(self.results.status) or self.results.status.ndim != 1:
            return f"Sweep(results={self.results!r})"
        best = self.best
        return "\n".join(
            [
                f"Sweep of {len(self.results.status):,} starts",
                *status_counts(self.results),
                "Best:" if best.success else "Best, though no start succeeded:",
                *describe(best),
            ]
        )


def _place_of_best(xp: Any, values: Any, success: Any) -> Any:
    eligible = xp.where(xp.any(success, -1, keepdims=True), success, xp.isfinite(values))
    return xp.argmin(xp.where(eligible, values, xp.inf), -1)


@jax.jit
def _pick_best(values: Array, success: Array, arrays: list[Array]) -> list[Array]:
    index = _place_of_best(jnp, values, success)

    def pick(array: Array, index: Array) -> Array:
        if index.ndim:  # A sweep that came out of `vmap` has more axes in front.
            return jax.vmap(pick)(array, index)
        return whole(array)[index]

    return [pick(array, index) for array in arrays]
