"""The solver's loop shows a method each accepted point, and gets a direction back."""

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
    """A method that chooses anew after a rejection too is shown how the last trial went."""

    s: Array
    y: Array
    change: Array
    """The value changed by this much over the step `s`."""
    is_taken: Array
    retreat: Array
    """The search would try this share of `s` next."""
    noise: Array


class Iterate(NamedTuple):
    """A method sees each accepted point in this form, as flat real vectors."""

    x: Array
    value: Array
    grad: Array
    """The gradient has zeros at the variables that a bound holds."""
    s: Array
    """This step led here from the last point. It is zero on a restart."""
    y: Array
    """The whole gradient has changed by this since the last point. It is zero on a restart."""
    restart: Array
    """If true, at the start or after a convergence review, the method should forget its past."""
    scale: Array
    """This multiple of the gradient makes a sensible step when nothing else is known."""
    scales: Array
    """Each variable has a `scale`. They differ once a convergence review has measured units."""
    free: Array | None
    """The mask is true where no bound holds a variable. Without bounds it is None."""
    factor: Factor | None = None
    attempt: Attempt | None = None
    """Trust regions use the last trial, and also `factor`, the Jacobian's QR factor."""
    is_measured: Any = False
    """If true, the method last restarted from curvature that a convergence review had measured."""


class Method(Component, abc.ABC):
    """A method chooses directions. Subclasses are dataclasses, and need a `line_search` field."""

    is_scaled: ClassVar[bool] = False
    """If true, a direction is a whole step, so a search should try α = 1 first."""

    needs_restart: ClassVar[bool] = True
    """If true, a review signals a restart. If not, fresh memory learns from the review's step."""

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
    """Subclasses have a `preconditioner` field, which the solver applies for them."""

    if TYPE_CHECKING:
        preconditioner: Any = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.preconditioner = read_preconditioner(self.preconditioner)

    def own_preconditioner(self) -> Any:
        return self.preconditioner
