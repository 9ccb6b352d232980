"""A complex array becomes two real ones, and each step on it becomes steps on those.

In memory, at a kernel's ports, it keeps NumPy's layout: a last axis holds the two parts.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.native.complex_maths import on_pairs
from jaxdescent.native.program import ABORT, Step, Value, constant, stored_type

_LINEAR = frozenset(
    """add_any broadcast_in_dim concatenate dynamic_slice dynamic_update_slice empty empty2 gather
    neg pad reduce_sum reshape rev scatter scatter-add scatter-sub select_n slice split squeeze
    stack transpose unstack""".split()
)
"""These primitives act on the real and the imaginary part separately."""


class Pair(NamedTuple):
    """A pair of real arrays stands for a complex `Value` while a jaxpr is read."""

    real: Value
    imag: Value

    @property
    def constant(self) -> None:
        """Give None, since only the parts can be known."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.real.dtype, np.complex64)

    def like(self) -> "Pair":
        return Pair(self.real.like(), self.imag.like())


def new_value(shape: Sequence[int], dtype: Any) -> Any:
    """Make a `Value`, or for a complex dtype a `Pair` of them."""
    if getattr(dtype, "kind", None) != "c":
        return Value(shape, dtype)
    return Pair(real := Value(shape, np.finfo(dtype).dtype), real.like())


def parts(values: Iterable[Any]) -> list[Value]:
    return [part for v in values for part in ((v.real, v.imag) if type(v) is Pair else (v,))]


def zeros(shape: Sequence[int], dtype: np.dtype) -> Any:
    if dtype.kind == "c":
        return Pair(zero := zeros(shape, np.finfo(dtype).dtype), zero)
    return constant(np.broadcast_to(dtype.type(0), shape), dtype)


class RealSteps:
    """Steps are collected here, and those on complex values rewritten as steps on real ones."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._stored: dict[Pair, Value] = {}

    def add(self, name: str, inputs: list[Any], outputs: list[Any], *rest: Any) -> list[Any]:
        """Add a step. Give its results, which are like `outputs` but may exist already."""
        if name in ("cond", "while", ABORT) or Pair not in map(type, (*inputs, *outputs)):
            self.steps.append(Step(name, parts(inputs), parts(outputs), *rest))
            return outputs
        (params,) = rest
        if name == "link":
            stored = [Value(*stored_type(value)) for value in outputs]
            self.add(name, list(map(self.stored, inputs)), stored, params)
            return list(map(self.loaded, stored, outputs))
        if name in _RULES:
            return [_RULES[name](self, params, *outputs, *inputs)]
        if name in _LINEAR:
            for part in ("real", "imag"):
                operands, results = ([_part(v, part) for v in each] for each in (inputs, outputs))
                self.add(name, operands, results, _with_part_of_fill(params, part))
        else:  # If it has no rule, it is refused by this name.
            dtype = next(value.dtype for value in (*outputs, *inputs) if type(value) is Pair)
            operands = [_convert(self, {}, new_value(v.shape, dtype), v) for v in inputs]
            self.add(on_pairs(name), parts(operands), parts(outputs), params)
        return outputs

    def apply(self, name: str, inputs: list[Any], shape: Any, dtype: Any, **params: Any) -> Any:
        return self.add(name, inputs, [new_value(shape, dtype)], params)[0]

    def stored(self, value: Any) -> Value:
        """Give `value` as it lies in memory."""
        if type(value) is not Pair:
            return value
        if value not in self._stored:
            axis = len(value.shape)
            self._stored[value] = self.apply(
                "stack", parts([value]), *stored_type(value), axis=axis
            )
        return self._stored[value]

    def loaded(self, stored: Value, like: Any) -> Any:
        """Undo `stored`."""
        if type(like) is not Pair:
            return stored
        self.add("unstack", [stored], parts([like]), {"axis": len(like.shape)})
        self._stored[like] = stored
        return like


def _part(value: Any, part: str) -> Value:
    """Give the real or imaginary part. What is not complex, such as an index, serves as both."""
    return getattr(value, part) if type(value) is Pair else value


def _with_part_of_fill(params: dict[str, Any], part: str) -> dict[str, Any]:
    if (fill := params.get("fill_value")) is None:
        return params
    return params | {"fill_value": getattr(complex(fill), part)}


def _convert(steps: RealSteps, params: Any, output: Any, x: Any) -> Any:
    def converted(part: Value, like: Value) -> Value:
        if part.dtype == like.dtype:
            return part
        return steps.apply("convert_element_type", [part], like.shape, like.dtype)

    real = converted(_part(x, "real"), _part(output, "real"))
    if type(output) is not Pair:
        return real
    return Pair(real, converted(x.imag, real) if type(x) is Pair else zeros(x.shape, real.dtype))


def _complex(steps: RealSteps, params: Any, output: Pair, real: Value, imag: Value) -> Pair:
    def whole(part: Value) -> Value:
        if part.shape == output.shape:
            return part
        axes = {"broadcast_dimensions": range(len(part.shape))}
        return steps.apply("broadcast_in_dim", [part], output.shape, part.dtype, **axes)

    return Pair(whole(real), whole(imag))


def _conjugate(steps: RealSteps, params: Any, output: Pair, x: Any) -> Pair:
    z = _convert(steps, params, output, x)
    return Pair(z.real, steps.apply("neg", [z.imag], z.shape, z.imag.dtype))


def _iota(steps: RealSteps, params: Any, output: Pair) -> Pair:
    return _convert(steps, {}, output, *steps.add("iota", [], [output.real], params))


def _product(steps: RealSteps, params: Any, output: Any, left: Any, right: Any) -> Any:
    dtype = np.promote_types(output.dtype, np.complex64)
    a, b = (_convert(steps, {}, new_value(v.shape, dtype), v) for v in (left, right))

    def combined(name: str, *terms: list[Value]) -> Value:
        kind = output.shape, a.real.dtype
        return steps.apply(
            name, [steps.apply("dot_general", t, *kind, **params) for t in terms], *kind
        )

    real = combined("sub", [a.real, b.real], [a.imag, b.imag])
    imag = combined("add", [a.real, b.imag], [a.imag, b.real])
    return _convert(steps, {}, output, Pair(real, imag))


_RULES: dict[str, Any] = {
    "real": lambda steps, params, output, z: z.real,
    "imag": lambda steps, params, output, z: z.imag,
    "complex": _complex,
    "conj": _conjugate,
    "convert_element_type": _convert,
    "dot_general": _product,
    "iota": _iota,
}
"""Each rule takes the `RealSteps`, the parameters, a value like the result, and the operands."""
