"""Any optax transformation can serve as a method."""

from typing import Any

from jax import Array

from jaxdescent.methods.base import Iterate, Method
from jaxdescent.problem.objective import Objective
from jaxdescent.searches.base import LineSearch
from jaxdescent.searches.fixed import FixedStep


class Transformation(Method):
    """Each update of an optax `GradientTransformation` is taken as a whole step."""

    transformation: Any
    line_search: LineSearch = FixedStep(1.0)

    @classmethod
    def of(cls, optimizer: Any) -> "Transformation":
        """Wrap anything with `init` and `update`. `optax.MultiSteps`, for one, is no tuple."""
        import optax

        if not isinstance(optimizer, tuple):
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        return cls(optimizer)

    def init(self, x: Array, objective: Objective) -> Any:
        return self.transformation.init(objective.layout.unravel_floats(x))

    def direction(self, memory: Any, iterate: Iterate, objective: Objective) -> tuple[Array, Any]:
        import optax  # Slow to import, and already loaded by whoever made the transformation.

        grad = objective.unravel(iterate.grad)
        updates, memory = optax.with_extra_args_support(self.transformation).update(
            grad,
            memory,
            objective.layout.unravel_floats(iterate.x),
            value=iterate.value,
            grad=grad,
            value_fn=lambda tree: objective.value(objective.ravel(tree)).astype(iterate.x.dtype),
        )
        return objective.ravel(updates), memory
