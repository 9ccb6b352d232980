"""To read a jaxpr as a program, calls are inlined and what has no rule is put in other terms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jaxdescent.native.expansions import OF_LAPACK, expansion_of
from jaxdescent.native.pairs import Pair, RealSteps, new_value, parts, zeros
from jaxdescent.native.program import (
    ABORT,
    EIGENVECTORS,
    Block,
    Unsupported,
    Value,
    constant,
    stored_type,
)
from jaxdescent.tracing.fingerprint import plain_array
from jaxdescent.tracing.jaxprs import bodies, constants

_CALLS = frozenset(
    "closed_call custom_jvp_call custom_vjp_call custom_vmap_call eval_jaxpr jit remat2".split()
)
_IDENTITIES = frozenset(
    "copy device_put name optimization_barrier pvary reshard stop_gradient".split()
)
_INDEX, _BOOL = np.dtype("int32"), np.dtype(bool)
_BASES = range(2, 17)
"""Numbers are written in these bases, so a logarithm's whole part must count their digits."""


def read(jaxpr: Any) -> Block:
    if jaxpr.effects:
        raise Unsupported("a side effect, such as a callback or a print")
    return _Reader().whole(jaxpr)


def stored_dtype(dtype: Any) -> Any:
    """Give the dtype in memory. A key of JAX's default generator is two words, so one uint64."""
    return np.dtype("uint64") if str(dtype) == "key<fry>" else dtype


def stored_array(array: Any, dtype: Any) -> np.ndarray:
    """Give an array of JAX's `dtype` in NumPy, as a kernel reads it."""
    if isinstance(dtype, np.dtype):
        return np.require(array, dtype, ("C", "A"))
    return np.ascontiguousarray(plain_array(array)).view("uint64")[..., 0]


def _value_of(var: Any) -> Any:
    aval = var.aval
    if not hasattr(aval, "shape"):
        raise Unsupported(f"a value of type {aval}")
    return new_value(
        aval.shape, aval.dtype if isinstance(aval.dtype, np.dtype) else stored_dtype(aval.dtype)
    )


class _Reader(RealSteps):
    """A reader collects the steps of one block, and adds each only once."""

    def __init__(self, is_branch: bool = False) -> None:
        super().__init__()
        self._is_branch = is_branch
        self._seen: dict[Any, Any] = {}
        self._logarithms: dict[Value, Value] = {}
        """Each logarithm that has been taken maps to its argument."""

    def whole(self, jaxpr: Any) -> Block:
        """Read a whole program, whose inputs and outputs are as they lie in memory."""
        likes = list(map(_value_of, jaxpr.invars))
        inputs = [Value(*stored_type(like)) for like in likes]
        results = self._inline(jaxpr, list(map(self.loaded, inputs, likes)))
        outputs = list(map(self.stored, results))
        return Block(inputs, self.steps, outputs)

    def block(self, jaxpr: Any, given: Sequence[Value] = ()) -> Block:
        """Read an inner block. `given` are outer values for its first inputs."""
        inputs = [_value_of(var) for var in jaxpr.invars[len(given) :]]
        return self._ended(inputs, self._inline(jaxpr, [*given, *inputs]))

    def _ended(self, inputs: list[Value], outputs: list[Value]) -> Block:
        return Block(parts(inputs), self.steps, parts(outputs))

    def _inline(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, array in zip(jaxpr.constvars, constants(jaxpr), strict=True):
            values[var] = self._constant(array, var.aval.dtype)

        def value(atom: Any) -> Value:
            dtype = getattr(atom.aval, "dtype", None)
            return self._constant(atom.val, dtype) if type(atom) is Literal else values[atom]

        for eqn in jaxpr.eqns:
            outputs = self._equation(eqn, [value(atom) for atom in eqn.invars])
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [value(atom) for atom in jaxpr.outvars]

    def _constant(self, array: Any, dtype: Any) -> Any:
        array = stored_array(array, dtype)
        if array.dtype.kind == "c":
            return Pair(*(self._constant(part, part.dtype) for part in (array.real, array.imag)))
        key = (array.dtype, array.tobytes()) if array.ndim == 0 else object()
        return self._seen.setdefault(key, Value(array.shape, array.dtype, array))

    def _equation(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self._inline(params["jaxpr"] if name == "jit" else bodies(eqn)[0], inputs)
        if name in _IDENTITIES:
            return inputs
        if name in _STRUCTURES:
            return _STRUCTURES[name](self, eqn, inputs)
        outputs = [_value_of(var) for var in eqn.outvars]
        if name == "convert_element_type" and inputs[0].dtype == outputs[0].dtype:
            return inputs
        if name == "pure_callback" and self._is_branch:
            return self.add(ABORT, [], outputs, {})
        if name == "link":  # It may keep something for a later call.
            return self.add(name, inputs, outputs, params)
        if name in ("div", "mul") and (base := self._base(name, *inputs, *outputs)):
            name, inputs, params = "log_to_base", [self._logarithms[inputs[0]]], {"base": base}
        hashable = (tuple(p) if type(p) is list else p for p in params.values())
        key = name, eqn.ctx, *inputs, *hashable
        try:
            found = self._seen.get(key)
        except TypeError:
            key, found = (object(),), None
        if found is None:
            if (expansion := expansion_of(eqn)) is not None:
                first, found = len(self.steps), self._inline(expansion, inputs)
                for step in self.steps[first:] if name in OF_LAPACK else ():
                    step.is_dense_algebra = True
                if name == "eigh":
                    found[:1] = self.add(EIGENVECTORS, found[:1], outputs[:1], {})
            self._seen[key] = found = found or self.add(name, inputs, outputs, params)
        if name == "log":
            self._logarithms[found[0]] = inputs[0]
        return found

    def _base(self, name: str, first: Value, second: Value, output: Value) -> int | None:
        """Find the base that a step takes a logarithm to. JAX writes `log10` and `log2` so."""
        number = self._logarithms.get(second, second).constant
        if first not in self._logarithms or number is None or second.shape:
            return None
        if first.dtype != output.dtype or output.dtype.kind != "f" or not number > 0:
            return None
        factor = math.log(number) if second in self._logarithms else float(number)
        for base in _BASES:
            wanted = math.log(base) if name == "div" else 1 / math.log(base)
            if math.isclose(factor, wanted, rel_tol=np.finfo(output.dtype).eps):
                return base
        return None

    def _cond(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        (index, *operands), branches = inputs, eqn.params["branches"]
        if index.constant is not None:
            return self._inline(branches[np.clip(index.constant, 0, len(branches) - 1)], operands)
        blocks = [_Reader(is_branch=True).block(branch, operands) for branch in branches]
        return self.add("cond", [index], [_value_of(var) for var in eqn.outvars], {}, blocks)

    def _while(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        test = _Reader().block(eqn.params["cond_jaxpr"], inputs[:first])
        body = _Reader().block(eqn.params["body_jaxpr"], inputs[first:second])
        if test.outputs[0].shape:
            test, body = _for_whole_batch(eqn.params, inputs[:first], inputs[first:second])
        carried = inputs[second:]
        return self.add("while", carried, [value.like() for value in carried], {}, [test, body])

    def _scan(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        """Read a scan as a counted loop, which takes a row of the `xs` and writes the `ys`."""
        jaxpr, length = eqn.params["jaxpr"], eqn.params["length"]
        xs = [v for v, var in zip(inputs, jaxpr.invars, strict=True) if v.shape != var.aval.shape]
        pairs = zip(map(_value_of, eqn.outvars), jaxpr.outvars, strict=True)
        ys = [value for value, var in pairs if value.shape != var.aval.shape]
        if not all(isinstance(y.dtype, np.dtype) for y in ys):
            raise Unsupported("a scan that stacks keys of another generator")
        end = len(inputs) - len(xs)
        shared = end - (len(eqn.outvars) - len(ys))
        zero, one, last = (constant(number, _INDEX) for number in (0, 1, length - 1))
        blanks = [zeros(y.shape, y.dtype) for y in ys]
        start = [zero, *inputs[shared:end], *blanks]
        if length == 0:
            return start[1:]

        test, tested = _Reader(), [value.like() for value in start]
        goes_on = test.apply("le", [tested[0], last], (), _BOOL)
        body, carried = _Reader(), [value.like() for value in start]
        count, tables = carried[0], carried[len(carried) - len(ys) :]
        row = body.apply("sub", [last, count], (), _INDEX) if eqn.params["reverse"] else count

        def corner(table: Value) -> list[Value]:
            return [row, *[zero] * (len(table.shape) - 1)]

        def take(table: Value) -> Value:
            part = body.apply(
                "dynamic_slice", [table, *corner(table)], (1, *table.shape[1:]), table.dtype
            )
            return body.apply("reshape", [part], table.shape[1:], table.dtype)

        def put(table: Value, new: Value) -> Value:
            part = body.apply("reshape", [new], (1, *new.shape), new.dtype)
            return body.apply(
                "dynamic_update_slice", [table, part, *corner(table)], table.shape, new.dtype
            )

        kept = len(carried) - len(ys) - 1
        new = body._inline(jaxpr, [*inputs[:shared], *carried[1 : kept + 1], *map(take, xs)])
        after = [
            body.apply("add", [count, one], (), _INDEX),
            *new[:kept],
            *map(put, tables, new[kept:]),
        ]
        blocks = [test._ended(tested, [goes_on]), body._ended(carried, after)]
        return self.add("while", start, [v.like() for v in start], {"length": length}, blocks)[1:]

    def _platform_index(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        suits = [names is None or "cpu" in names for names in eqn.params["platforms"]]
        return [constant(suits.index(True), _INDEX)]

    def _linear_solve(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        lengths = eqn.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        operands = [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
        return self._inline(eqn.params["jaxprs"].solve, operands)


def _for_whole_batch(params: Any, tested: list[Value], shared: list[Value]) -> tuple[Block, Block]:
    """Read a loop from `vmap`. It goes on while any member does; the others keep their state."""
    test, body = _Reader(), _Reader()
    given, old = ([_value_of(var) for var in params["body_jaxpr"].outvars] for _ in "12")
    (goes_on,) = test._inline(params["cond_jaxpr"], [*tested, *given])
    axes = tuple(range(len(goes_on.shape)))
    anywhere = test.apply("reduce_or", [goes_on], (), _BOOL, axes=axes)
    (goes_on,), kept = body._inline(params["cond_jaxpr"], [*tested, *old]), []
    for before, after in zip(old, body._inline(params["body_jaxpr"], [*shared, *old]), strict=True):
        which = body.apply(
            "broadcast_in_dim", [goes_on], before.shape, _BOOL, broadcast_dimensions=axes
        )
        kept.append(body.apply("select_n", [which, before, after], before.shape, before.dtype))
    return test._ended(given, [anywhere]), body._ended(old, kept)


_STRUCTURES = {
    "cond": _Reader._cond,
    "while": _Reader._while,
    "scan": _Reader._scan,
    "platform_index": _Reader._platform_index,
    "custom_linear_solve": _Reader._linear_solve,
}
