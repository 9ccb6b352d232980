"""The protocol between the machine and a method."""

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
    """In the value."""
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
    """True at the start and after a review: the method should forget its past."""
    scale: Array
    """A multiple of the gradient that makes a sensible step when nothing else is known."""
    scales: Array
    """The same for each variable. They differ once a review has measured their units."""
    free: Array | None
    """Which variables no bound holds, or None without bounds."""
    factor: Factor | None = None
    attempt: Attempt | None = None
    """These two are for trust regions."""
    is_measured: Any = False
    """Whether the method last restarted from curvature that a review had measured."""


class Method(Component, abc.ABC):
    """Chooses directions. Subclasses are dataclasses, and need a `line_search` field."""

    is_scaled: ClassVar[bool] = False
    """Whether a direction is a whole step, so that a search should try α = 1 first."""

    needs_restart: ClassVar[bool] = True
    """False if fresh memory can learn from a review's step, and needs no word of the restart."""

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
        """The memory to start from: a pytree of arrays whose shapes never change."""
        return ()

    @abc.abstractmethod
    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        """The direction to search along, and the new memory."""

    def ignores_null_steps(self, size: int) -> bool:
        """True to be called after rejected trials too, with s = y = 0, and keep the memory as is.

        For a small problem that costs less than a branch, which a batch pays for with a copy.
        """
        return False

    def prepare(self, objective: Objective) -> Objective:
        """The objective as each pass is to evaluate it."""
        return objective

    def sparse_matrix(self) -> type | None:
        """`Gram` or `Symmetric`, if it would factorise that where it is sparse."""
        return None

    def own_preconditioner(self) -> Any:
        """What the user gave it, which then takes the place of any that a review measures."""
        return None

    def adapt(self, scales: Array, s: Array, y: Array) -> Array:
        """The scales that a review has measured, after one more step."""
        return scales

    def turns_when_rejected(self, memory: Any) -> Any:
        """Whether to be asked for a new direction after a rejected trial too."""
        return False

    def has_foreseen(self, memory: Any, attempt: Attempt) -> Any:
        """Whether the fall bore out the method's model. If not, its smallness is no success."""
        return True

    def footprint(self, size: int) -> int:
        """How many numbers the memory holds, if that grows faster than `size`."""
        return 0


class Preconditioned(Method):
    """A method with a `preconditioner` field, which the machine applies for it."""

    if TYPE_CHECKING:
        preconditioner: Any = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.preconditioner = read_preconditioner(self.preconditioner)

    def own_preconditioner(self) -> Any:
        return self.preconditioner
