"""The interface between the solver's loop and a method."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array

from jaxdescent.common.component import Component
from jaxdescent.linear.dense import Factor
from jaxdescent.methods.preconditioner import read_preconditioner
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.base import LineSearch


class Attempt(NamedTuple):
    """The last trial, for a method that chooses anew after a rejection too."""

    s: Array
    y: Array
    change: Array
    """The change in the value."""
    is_taken: Array
    retreat: Array
    """The share of `s` that the search would try next."""
    noise: Array


class Iterate(NamedTuple):
    """An accepted point, as flat real vectors."""

    x: Array
    value: Array
    grad: Array
    """The gradient, with zeros at variables that a bound holds."""
    s: Array
    """The step from the last point. Zero on a restart."""
    y: Array
    """The change in the whole gradient since the last point. Zero on a restart."""
    restart: Array
    """True at the start and after a convergence review: the method should forget its past."""
    scale: Array
    """A multiple of the gradient that makes a sensible step when nothing else is known."""
    scales: Array
    """The `scale` of each variable. They differ once a convergence review has measured units."""
    free: Array | None
    """Which variables no bound holds, or None without bounds."""
    factor: Factor | None = None
    attempt: Attempt | None = None
    """The last trial. It and `factor`, the Jacobian's QR factor, are for trust regions."""
    is_measured: Any = False
    """Whether the method last restarted from curvature that a convergence review had measured."""


class Method(Component, abc.ABC):
    """A rule for search directions. Subclasses are dataclasses, and need a `line_search` field."""

    is_scaled: ClassVar[bool] = False
    """Whether a direction is a whole step, so that a search should try α = 1 first."""

    needs_restart: ClassVar[bool] = True
    """Whether to signal a restart after a review. If not, fresh memory learns from its step."""

    if TYPE_CHECKING:
        # Hidden from the dataclass machinery, so that subclasses order their own fields.
        @property
        def line_search(self) -> LineSearch: ...

    def __post_init__(self) -> None:
        search = getattr(self, "line_search", None)
        if not isinstance(search, LineSearch):
            raise TypeError(
                "line_search must be Armijo(), Wolfe(), Exact(), FixedStep(step) or another "
                f"LineSearch instance; got {search!r}."
            )

    def init(self, x: Array, objective: Objective) -> Any:
        """Give the memory to start from: a pytree of arrays whose shapes never change."""
        return ()

    @abc.abstractmethod
    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        """Give the direction to search along, and the new memory."""

    def ignores_null_steps(self, size: int) -> bool:
        """Say whether `direction` may be called with s = y = 0, and then keeps its memory.

        Rejected trials then need no branch, which costs a batch more than a small update does.
        """
        return False

    def prepare(self, objective: Objective) -> Objective:
        """Give the objective as each iteration is to evaluate it."""
        return objective

    def sparse_matrix(self) -> type | None:
        """Give `Gram` or `Symmetric`, if the method would factorise that matrix where sparse."""
        return None

    def own_preconditioner(self) -> Any:
        """Give the user's preconditioner, which replaces any that a review measures."""
        return None

    def adapt(self, scales: Array, s: Array, y: Array) -> Array:
        """Update the scales that a convergence review has measured, after one more step."""
        return scales

    def turns_when_rejected(self, memory: Any) -> Any:
        """Say whether to ask for a new direction after a rejected trial too."""
        return False

    def has_foreseen(self, memory: Any, attempt: Attempt) -> Any:
        """Say whether the model predicted the decrease. If not, a small one is not convergence."""
        return True

    def footprint(self, size: int) -> int:
        """Say how many numbers the memory holds, if that grows faster than `size`."""
        return 0


class Preconditioned(Method):
    """A method with a `preconditioner` field, which the solver applies for it."""

    if TYPE_CHECKING:
        preconditioner: Any = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.preconditioner = read_preconditioner(self.preconditioner)

    def own_preconditioner(self) -> Any:
        return self.preconditioner
