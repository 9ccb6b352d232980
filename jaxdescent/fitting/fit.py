"""What `curve_fit` returns."""

import dataclasses
import pickle
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jaxdescent.common.printing import is_concrete
from jaxdescent.fitting.curve import Curve
from jaxdescent.fitting.data import Data
from jaxdescent.fitting.report import report
from jaxdescent.result import Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """One fit, or many along a leading axis. It unpacks as SciPy's `popt, pcov`."""

    result: Result
    covariance: Array
    correlation: Array
    stderr: Any
    chisqr: Array
    dof: Array
    _data: Data
    _axes: Data = dataclasses.field(metadata={"static": True})
    _curve: Curve | None = dataclasses.field(metadata={"static": True})
    _names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _is_absolute: bool = dataclasses.field(metadata={"static": True})

    def __iter__(self) -> Iterator[Any]:
        return iter((self.result.x, self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.result.x, self.covariance)[index]

    def __getstate__(self) -> dict[str, Any]:
        """Only a plot needs the model, so one that cannot be pickled is left behind."""
        try:
            pickle.dumps(self._curve)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {**vars(self), "_curve": None}
        return vars(self)

    def __repr__(self) -> str:
        return report(self) if is_concrete(self.dof) else f"Fit(result={self.result!r}, ...)"
