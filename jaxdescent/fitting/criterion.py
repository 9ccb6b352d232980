"""A fit keeps its objective and options, since its profile intervals need them again."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdescent.fitting.curve import Curve
from jaxdescent.fitting.poisson import Deviance
from jaxdescent.options.options import Options
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.tracing.skeleton import Skeleton, split

_OF_ONE_CALL = ("history", "progress", "callback", "checkpoint", "mesh")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Criterion:
    is_poisson: bool = dataclasses.field(metadata={"static": True})
    unit: float = dataclasses.field(metadata={"static": True})
    """The solver sees the residuals divided by this unit."""
    arrays: list[Any]
    skeleton: Skeleton
    """The loss, its scale and the options are kept apart from `arrays`, which alone are traced."""

    @classmethod
    def of(
        cls, is_poisson: bool, unit: float, loss: Any, f_scale: Any, options: Any = None
    ) -> "Criterion":
        """Make a criterion. `options` is None for a fit that has not kept them."""
        lasting = options and {n: value for n, value in options.items() if n not in _OF_ONE_CALL}
        return cls(is_poisson, unit, *split((loss, f_scale, lasting)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the skeleton, whose tree structure might not open under another JAX."""
        return Criterion.of, (self.is_poisson, self.unit, *self.skeleton.fill(self.arrays))

    @property
    def options(self) -> dict[str, Any] | None:
        return self.skeleton.fill(self.arrays)[2]

    def objective(self, curve: Curve) -> SumOfSquares:
        """Give the objective as a function of the parameters and of data that are in `unit`."""
        loss, f_scale, _ = self.skeleton.fill(self.arrays)
        jac = curve.jac and curve.jacobian
        if self.is_poisson:
            return Deviance(curve.means_and_counts, jac=jac)
        squares = SumOfSquares(curve.residuals, loss, f_scale, jac)
        return (
            squares if self.unit == 1 else dataclasses.replace(squares, f_scale=f_scale / self.unit)
        )

    def read(self, objective: SumOfSquares, options: dict[str, Any]) -> Options:
        """Give the checked options, with tolerances that suit `unit`."""
        checked = Options.read(objective, **options)
        checked = checked._replace(function=checked.function._replace(checks_args=False))
        if self.unit == 1:
            return checked
        return checked._replace(
            limits=self._in_unit(checked.limits),
            stated_limits=checked.stated_limits and self._in_unit(checked.stated_limits),
            l1=jax.tree.map(lambda weight: weight / self.unit / self.unit, checked.l1),
        )

    def _in_unit(self, limits: Any) -> Any:
        for name in ("gtol", "fatol"):
            if (tolerance := getattr(limits, name)) is not None:
                limits = limits._replace(**{name: np.float64(tolerance) / self.unit / self.unit})
        return limits
