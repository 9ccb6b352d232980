"""The objective has kernels of its own, so that one compiled machine serves every objective."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxdescent.linear.dense import Factor
from jaxdescent.linear.vectors import Operator
from jaxdescent.native.kernel import Kernel, Port, link, operator_kernels
from jaxdescent.problem.constraint_function import ConstraintFunction
from jaxdescent.problem.constraints import Constraints
from jaxdescent.problem.objective import Function, Objective, Outputs
from jaxdescent.problem.squares import Terms
from jaxdescent.run.job import Job
from jaxdescent.run.native.choice import check_work
from jaxdescent.run.native.sources import Source

_CALLS: dict[str, Callable[..., Any]] = {
    "evaluate": lambda objective, _, x: objective.evaluate(x)[1:],
    "factored": lambda objective, _, x: objective.factored().evaluate(x)[1:],
    "value": lambda objective, _, x: objective.plain_value(x),
    "factor": lambda objective, _, x: objective.factor(x),
    "constraints": lambda objective, constraints, unknowns: constraints.evaluate(
        *jnp.split(unknowns, [objective.layout.size])
    ),
}
"""Each named kernel computes a function of the objective, the constraints and a vector."""
_OPERATORS: dict[str, Callable[..., Operator | None]] = {
    "exact_hessian": lambda objective, _, x: objective.exact_hessian(x),
    "hessian_products": lambda objective, _, x: objective.hessian_products(x),
    "kkt_products": lambda objective, constraints, at: constraints.kkt_products(objective, at),
}
"""Each linear operator is two kernels: one prepares at a point, and one takes a vector."""
_PRODUCTS = {name: f"{name} times" for name in _OPERATORS}


class ObjectiveKernels:
    """The objective's kernels are compiled as a machine asks for them. `x` is a point's type."""

    def __init__(self, x: Any) -> None:
        self.kernels: dict[str, Kernel] = {}
        self._x = x

    def add(self, source: Source, name: str) -> bool:
        """Compile the kernel `name` if need be, and say whether the objective has it."""
        if name in self.kernels or name in _PRODUCTS.values():  # A product comes with its operator.
            return True
        if name not in _CALLS and name not in _OPERATORS:
            raise NotImplementedError(f"A linked objective has no {name}.")

        def compute(job: Job, args: Any, row: list[Any], x: Any, *vector: Any) -> Any:
            machine = job.machine(args, row)[0]
            objective = Objective(machine.options.function, machine.layout, machine.args)
            if name in _CALLS:
                return _CALLS[name](objective, machine.constraints(), x)
            operator = _OPERATORS[name](objective, machine.constraints(), x)
            return operator and operator(*vector)

        block, results = source.trace(compute, *self._operands(source.job, name))
        if not source.is_forced:
            check_work(block)
        if name in _CALLS:
            outputs = [Port(1 + number) for number in range(len(block.outputs))]
            self.kernels[name] = Kernel(block, source.ports(Port(0)), outputs, source.width)
        elif results is not None:
            at_point, product = operator_kernels(block, source.ports(), source.width, name)
            self.kernels = self.kernels | {name: at_point, _PRODUCTS[name]: product}
        return results is not None

    def _operands(self, job: Job, name: str) -> list[Any]:
        if name not in ("constraints", "kkt_products"):
            return [self._x] * (1 + (name in _OPERATORS))
        size = self._x.size + job.options.constraints.shapes.size
        sizes = [size] if name in _CALLS else [size + 1, size]
        return [jax.ShapeDtypeStruct((each,), self._x.dtype) for each in sizes]


def linked(job: Job) -> Job:
    """Give the job with links in place of the user's functions."""
    options, given = job.options, job.options.constraints
    constraints = given and _LinkedConstraints(*given._replace(values=None))
    function = LinkedFunction.of(options.function)
    return job._replace(options=options._replace(function=function, constraints=constraints))


@dataclasses.dataclass(frozen=True)
class Signature:
    """The machine knows only this of an objective. It stands in for the function's outputs."""

    value: Any
    aux: tuple[Any, ...]
    aux_structure: Any
    is_sum_of_squares: bool
    has_weights: bool
    has_exact_hessian: bool = True

    @property
    def aux_types(self) -> Any:
        return self.aux_structure.unflatten(self.aux)


class LinkedFunction(Function):
    @classmethod
    def of(cls, function: Any) -> "LinkedFunction":
        computation = function.outputs.computation
        avals = (var.aval for var in computation.jaxpr.outvars)
        value, _, aux, terms = computation.output.fill(
            jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals
        )
        leaves, structure = jax.tree.flatten(aux)
        kinds = terms is not None, terms is not None and terms.weights is not None
        signature: Any = Signature(value, tuple(leaves), structure, *kinds)
        return cls(signature, False, function.eps, function.axes, False)

    def without_exact_hessian(self) -> "LinkedFunction":
        signature: Any = self.outputs
        return self._replace(outputs=dataclasses.replace(signature, has_exact_hessian=False))

    def objective(self, *context: Any) -> Objective:
        return _LinkedObjective(self, *context)


class _LinkedObjective(Objective):
    def __init__(self, function: Any, *context: Any) -> None:
        super().__init__(function, *context)
        self._signature: Signature = function.outputs
        self._outputs = partial(_linked_outputs, self._signature)
        self._plain = self._evaluate = partial(_evaluation, self._signature, "evaluate")

    def factored(self) -> Objective:
        other = copy.copy(self)
        other._evaluate = partial(_evaluation, self._signature, "factored")
        return other

    def factor(self, x: Array) -> Factor:
        return link("factor", _factor_types(x), x)

    def hessian_products(self, x: Array) -> Operator:
        return _operator("hessian_products", x)

    def exact_hessian(self, x: Array) -> Operator | None:
        return _operator("exact_hessian", x) if self._signature.has_exact_hessian else None


class _LinkedConstraints(Constraints):
    def function(self, *context: Any) -> ConstraintFunction:
        return _LinkedConstraintFunction(self, *context)


class _LinkedConstraintFunction(ConstraintFunction):
    def _of_copies(self, copies: list[Array]) -> Array:
        raise NotImplementedError("Linked constraints offer only what the interior point needs.")

    def evaluate(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        return link("constraints", (multipliers, x), jnp.concatenate([x, multipliers]))

    def kkt_products(self, objective: Objective, point: Array) -> Operator:
        return _operator("kkt_products", point)


def _linked_outputs(signature: Signature, x: Array) -> Outputs:
    """Link the value, which alone has a kernel. Of the other outputs a machine may read the types.

    One that uses more still holds this link once its dead code is gone, and so cannot be linked.
    """
    aux, numbers = link("outputs", (signature.aux_types, x), x)
    weights = numbers if signature.has_weights else None
    terms = Terms(numbers, numbers, weights, weights) if signature.is_sum_of_squares else None
    return Outputs(link("value", signature.value, x), None, aux, terms)


def _evaluation(signature: Signature, name: str, x: Array) -> Any:
    factor = _factor_types(x) if name == "factored" else None
    return link(name, (signature.value, x, signature.aux_types, factor), x)


def _factor_types(x: Array) -> Factor:
    square = jax.ShapeDtypeStruct((x.size, x.size), x.dtype)
    return Factor(square, square, x, x)  # type: ignore[arg-type]


def _operator(name: str, x: Array) -> Operator:
    # The token holds nothing. It keeps the first call alive, and before the others.
    token = link(name, jax.ShapeDtypeStruct((0,), jnp.int32), x)
    product = sequential_vmap(lambda vector, token: link(_PRODUCTS[name], vector, vector, token))
    return lambda vector: product(vector, token)
