"""A jaxpr is flattened into one list of steps, for code that evaluates it in its own way."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array, typeof
from jax.extend.core import Literal

from jaxdescent.tracing.jaxprs import constants

# The parameter that holds each call's body. Derivative rules no longer matter here.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    cbrt ceil clamp complex conj convert_element_type copy cos cosh digamma div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le lgamma log
    log1p logistic lt max min mul ne neg not one_minus_square or pow real rem round
    rsqrt select_n shift_left sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)
RESHAPING = frozenset(
    """broadcast_in_dim bitcast_convert_type concatenate convert_element_type iota pad reshape
    slice split squeeze stack stop_gradient transpose unstack""".split()
)
_REDUCING = frozenset(
    "dot_general name reduce_and reduce_max reduce_min reduce_or reduce_sum".split()
)
_PURE = ELEMENTWISE | RESHAPING | _REDUCING


class Step(NamedTuple):
    """A step is an equation on numbered values, since an inlined body can appear more than once."""

    eqn: Any
    inputs: list[int]
    outputs: Sequence[int]

    @property
    def name(self) -> str:
        return self.eqn.primitive.name


class Graph:
    """A graph inlines a jaxpr's calls, and drops its dead and repeated steps."""

    def __init__(self, jaxpr: Any) -> None:
        self._count = len(jaxpr.invars)
        self._constants: dict[int, Any] = {}
        self._seen: dict[Any, Any] = {}
        self.steps: list[Step] = []
        self.outputs = self._inline(jaxpr, range(self._count))
        needed, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if step.eqn.effects or not needed.isdisjoint(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]

    def run(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Step, list[Any]], Sequence[Any]],
        wrap_constant: Callable[[Any], Any] = lambda constant: constant,
    ) -> list[Any]:
        values = dict(enumerate(inputs))
        values.update((i, wrap_constant(constant)) for i, constant in self._constants.items())
        for step in self.steps:
            outputs = apply(step, [values[i] for i in step.inputs])
            values.update(zip(step.outputs, outputs, strict=True))
        return [values[i] for i in self.outputs]

    def reached(self, inputs: Sequence[bool]) -> list[bool]:
        """Say which outputs depend on the marked inputs."""
        return self.run(
            inputs, lambda step, marks: [any(marks)] * len(step.outputs), lambda _: False
        )

    def _inline(self, jaxpr: Any, inputs: Sequence[int]) -> list[int]:
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        numbers.update(zip(jaxpr.constvars, map(self._constant, constants(jaxpr)), strict=True))

        def read(atom: Any) -> int:
            return self._constant(atom.val) if type(atom) is Literal else numbers[atom]

        for eqn in jaxpr.eqns:
            operands = [read(atom) for atom in eqn.invars]
            if _can_inline(eqn):
                outputs: Any = self._inline(eqn.params[_CALLS[eqn.primitive.name]], operands)
            elif (outputs := self._seen.get(key := _key(eqn, operands))) is None:
                outputs = self._seen[key] = self._fresh(len(eqn.outvars))
                self.steps.append(Step(eqn, operands, outputs))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _fresh(self, count: int) -> range:
        self._count += count
        return range(self._count - count, self._count)

    def _constant(self, value: Any) -> int:
        is_number = not isinstance(value, Array) and np.ndim(value) == 0
        key = (typeof(value), np.asarray(value).tobytes()) if is_number else object()
        if key not in self._seen:
            (self._seen[key],) = self._fresh(1)
            self._constants[self._seen[key]] = value
        return self._seen[key]


def _key(eqn: Any, operands: list[int]) -> Any:
    """Give a key that is equal for equations with equal results. A barrier hides that from XLA."""
    if eqn.primitive.name not in _PURE:
        return object()
    params = (tuple(p) if isinstance(p, list) else p for p in eqn.params.values())
    return eqn.primitive, eqn.ctx, *operands, *params


def _can_inline(eqn: Any) -> bool:
    """Say whether `eqn` is a call to inline. A `jit` that places arrays on a mesh must stay."""
    shardings = (*eqn.params.get("in_shardings", ()), *eqn.params.get("out_shardings", ()))
    return eqn.primitive.name in _CALLS and not any(hasattr(s, "mesh") for s in shardings)
