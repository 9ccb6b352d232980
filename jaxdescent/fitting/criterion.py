"""What a fit minimises, and how. A fit keeps it, to be profiled later."""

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
    """Of the residuals that the solver sees."""
    arrays: list[Any]
    skeleton: Skeleton
    """With `arrays`, the loss, its scale and the options. A traced fit can hold only arrays."""

    @classmethod
    def of(
        cls, is_poisson: bool, unit: float, loss: Any, f_scale: Any, options: Any = None
    ) -> "Criterion":
        """`options` is None for a fit that has not kept them."""
        lasting = options and {n: value for n, value in options.items() if n not in _OF_ONE_CALL}
        return cls(is_poisson, unit, *split((loss, f_scale, lasting)))

    def __reduce__(self) -> tuple[Any, ...]:
        """A skeleton is JAX's, and might not open under another release."""
        return Criterion.of, (self.is_poisson, self.unit, *self.skeleton.fill(self.arrays))

    @property
    def options(self) -> dict[str, Any] | None:
        return self.skeleton.fill(self.arrays)[2]

    def objective(self, curve: Curve) -> SumOfSquares:
        """Of the parameters and of the data, which are to be in `unit`."""
        loss, f_scale, _ = self.skeleton.fill(self.arrays)
        jac = curve.jac and curve.jacobian
        if self.is_poisson:
            return Deviance(curve.means_and_counts, jac=jac)
        squares = SumOfSquares(curve.residuals, loss, f_scale, jac)
        return (
            squares if self.unit == 1 else dataclasses.replace(squares, f_scale=f_scale / self.unit)
        )

    def read(self, objective: SumOfSquares, options: dict[str, Any]) -> Options:
        """The checked options, with tolerances that suit `unit`."""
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
