"""Lanes are batched as by `vmap`, but with the batch axis last.

`jax.vmap` moves the batch axis to the front, which leaves the innermost loop of a
small problem two or three elements long. With the axis last, every operation is a
SIMD loop across the starts. This module evaluates a jaxpr that way. Like `jax.vmap`
it leaves alone what does not differ between lanes, and it hands to `jax.vmap`
whatever it has no rule for.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn

from jaxdescent.run.xla.barriers import once
from jaxdescent.run.xla.reductions import COMBINERS, fold
from jaxdescent.run.xla.tuning import split_while_inputs
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.graph import ELEMENTWISE, Graph, Step
from jaxdescent.tracing.jaxprs import bind, bodies, equations, is_counted_loop, repeat_like

# Their parameters count axes from the front, so a trailing axis passes through.
_AXIS_BLIND = frozenset(
    """concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_or
    reduce_prod rev split squeeze stack unstack""".split()
)
_MOST_TERMS = 16
# Up to this many products, a contraction is not worth a matrix-multiplication kernel.
_SMALL_PRODUCT = 4096
_SMALL_OUTPUT = 256
"""Two batched matrices need no such kernel either, if their product has at most so many entries."""


class _Value(NamedTuple):
    array: Any
    batched: bool


def map_lanes(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """Map `function` over the last axis, of length `lanes`, of all its arguments."""

    def alone(*args: Any) -> Any:
        output = function(*jax.tree.map(lambda a: a[..., 0], args))
        return jax.tree.map(lambda a: a[..., None], output)

    def mapped(*args: Any) -> Any:
        one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        traced = trace(function, *one_lane)
        computation, data = traced
        if not _holds_only_arrays(computation.jaxpr):
            return jax.vmap(traced.__call__, -1, -1)(*args)
        inputs = [_Value(a, False) for a in data] + [_Value(a, True) for a in jax.tree.leaves(args)]
        outputs = _evaluate(computation.jaxpr, inputs, lanes)
        return computation.output.fill(_spread(value, lanes) for value in outputs)

    return mapped if lanes > 1 else alone


def _holds_only_arrays(jaxpr: Any) -> bool:
    """Say whether every value is an array. `jax.vmap` cannot take a reference piecemeal."""
    atoms = (atom for eqn in equations(jaxpr) for atom in (*eqn.invars, *eqn.outvars))
    return all(isinstance(atom.aval, jax.core.ShapedArray) for atom in atoms)


def _evaluate(jaxpr: Any, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    def apply(step: Step, inputs: list[_Value]) -> list[Any]:
        if not any(value.batched for value in inputs):
            return [_Value(a, False) for a in bind(step.eqn, [value.array for value in inputs])]
        if step.name in _IN_STEP and (values := _in_step(step.eqn, inputs, lanes)) is not None:
            return values
        rule = None if step.eqn.effects else _RULES.get(step.name)
        outputs = rule(step.eqn, inputs, lanes) if rule else None
        return _by_vmap(step.eqn, inputs) if outputs is None else [_Value(a, True) for a in outputs]

    return Graph(jaxpr).run(inputs, apply, lambda constant: _Value(constant, False))


def _by_vmap(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    is_batched = [False] * len(eqn.outvars)

    def note(size: int, flags: Any, arrays: list[Array]) -> Any:
        is_batched[:] = flags[0]
        return arrays, flags[0]

    witness = custom_vmap(lambda arrays: arrays)
    witness.def_vmap(note)
    axes = [-1 if value.batched else None for value in inputs]
    mapped = jax.vmap(lambda *arrays: witness(list(bind(eqn, arrays))), axes, out_axes=-1)
    outputs = mapped(*(value.array for value in inputs))
    return [_Value(a if b else a[..., 0], b) for a, b in zip(outputs, is_batched, strict=True)]


def _spread(value: _Value, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """Broadcast a value to `shape`, by default its own, with a lane axis behind."""
    rank = jnp.ndim(value.array) - value.batched
    full = (*(jnp.shape(value.array)[:rank] if shape is None else shape), lanes)
    if value.batched and value.array.shape == full:
        return value.array
    lane_axis = (len(full) - 1,) if value.batched else ()
    return lax.broadcast_in_dim(value.array, full, (*range(rank), *lane_axis))


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _dtype(atom: Any) -> Any:
    return atom.aval.dtype


# A rule returns its batched outputs, or None to leave the equation to `jax.vmap`.
_Outputs = list[Array] | None


def _elementwise(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    shape = _shape(eqn.outvars[0])
    scalars_broadcast = eqn.primitive.name not in ("select_n", "add_any")
    arrays = [
        value.array
        if scalars_broadcast and not value.batched and jnp.ndim(value.array) == 0
        else _spread(value, lanes, shape)
        for value in inputs
    ]
    return bind(eqn, arrays)


def _axis_blind(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    return bind(eqn, [_spread(value, lanes) for value in inputs])


def _reduce(array: Array, axes: Sequence[int], name: str) -> Array:
    """Reduce by adding slices, since XLA does not vectorise its own reductions across lanes."""
    for axis in axes:
        while (length := array.shape[axis]) > 1:
            parts = min(length, _MOST_TERMS)
            parts = next((k for k in range(parts, parts // 2 - 1, -1) if length % k == 0), parts)
            array = once(fold(array, axis, parts, name))
    return lax.squeeze(array, axes)


def _reduction(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    array, axes = inputs[0].array, eqn.params["axes"]
    return [_reduce(array, axes, eqn.primitive.name)] if _folds(array) else bind(eqn, [array])


def _folds(array: Any) -> bool:
    """Say whether to reduce by slices. XLA sums narrower floats in float32; slices would not."""
    return array.size > 0 and array.dtype in (jnp.float32, jnp.float64)


def _broadcast(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(inputs[0].array, (*shape, lanes), (*axes, len(shape)))]


def _reshape(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    if eqn.params["dimensions"] is not None:
        return None
    return [lax.reshape(inputs[0].array, (*eqn.params["new_sizes"], lanes))]


def _transpose(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    order = eqn.params["permutation"]
    return [lax.transpose(inputs[0].array, (*order, len(order)))]


def _slice(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    start, limit, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return [lax.slice(inputs[0].array, (*start, 0), (*limit, lanes), strides and (*strides, 1))]


def _pad(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    operand, padding = inputs
    if padding.batched:
        return None
    return [lax.pad(operand.array, padding.array, (*eqn.params["padding_config"], (0, 0, 0)))]


def _gather(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    operand, indices = inputs
    if indices.batched:
        return None
    numbers = eqn.params["dimension_numbers"]
    lane_axis = len(_shape(eqn.outvars[0]))
    return bind(
        eqn,
        [operand.array, indices.array],
        dimension_numbers=numbers._replace(offset_dims=(*numbers.offset_dims, lane_axis)),
        slice_sizes=(*eqn.params["slice_sizes"], lanes),
    )


def _scatter(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    operand, indices, updates = inputs
    if indices.batched:
        return None
    numbers = eqn.params["dimension_numbers"]
    window = (*numbers.update_window_dims, len(_shape(eqn.invars[2])))
    arrays = [_spread(operand, lanes), indices.array, _spread(updates, lanes)]
    return bind(eqn, arrays, dimension_numbers=numbers._replace(update_window_dims=window))


def _product(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    """Batch a small product, or a lane's own matrix times a vector, as products and a sum."""
    contracted, (batch_axes, _) = eqn.params["dimension_numbers"]
    shapes, output = [_shape(atom) for atom in eqn.invars], _shape(eqn.outvars[0])
    if batch_axes or len(contracted[0]) != 1 or not _folds(inputs[0].array):
        return None
    full = (shapes[0][contracted[0][0]], *output)
    is_own = any(
        v.batched and math.prod(full) == math.prod(s) for v, s in zip(inputs, shapes, strict=True)
    )
    if len(set(map(_dtype, (*eqn.invars, *eqn.outvars)))) > 1 or not (
        is_own
        or math.prod(output) <= _SMALL_OUTPUT * all(v.batched for v in inputs)
        or math.prod(full) <= _SMALL_PRODUCT
    ):
        return None
    # Cut before they are multiplied, or XLA would write all the products to memory.
    parts = next(k for k in range(min(full[0], _MOST_TERMS), 0, -1) if full[0] % k == 0)
    length, factors = full[0] // parts, []
    place = len(output) * all(
        axis == len(s) - 1 for s, (axis,) in zip(shapes, contracted, strict=True)
    )
    wide = (*output[:place], length, *output[place:], lanes)
    remaining = iter(axis for axis in range(len(full)) if axis != place)
    for value, shape, (axis,) in zip(inputs, shapes, contracted, strict=True):
        own = len(shape) - 1 if place else 0
        pieces = lax.split(jnp.moveaxis(_spread(value, lanes), axis, own), [length] * parts, own)
        axes = sorted([place, len(full), *(next(remaining) for _ in shape[1:])])
        factors.append([lax.broadcast_in_dim(piece, wide, axes) for piece in pieces])
    total = functools.reduce(lax.add, map(lax.mul, *factors))
    return [_reduce(once(total), [place], "reduce_sum")]


def _dynamic_slice(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    operand, *starts = inputs
    if any(start.batched for start in starts) or not starts:
        return None
    places = [*(start.array for start in starts), jnp.zeros_like(starts[0].array)]
    sizes = (*eqn.params["slice_sizes"], lanes)
    # XLA does not vectorise a kernel that has such a slice fused into it.
    return [once(bind(eqn, [operand.array, *places], slice_sizes=sizes)[0])]


def _update_row(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    """Update one of a few rows, which each lane picks. `vmap` would transpose and scatter."""
    shape = _shape(eqn.invars[0])
    if not shape or shape[0] > _MOST_TERMS * 2 or _shape(eqn.invars[1]) != (1, *shape[1:]):
        return None
    rows, row, place = inputs[:3]
    index = jnp.clip(_spread(place, lanes), 0, shape[0] - 1)
    index = lax.broadcast(index, shape)
    is_here = index == lax.broadcasted_iota(index.dtype, index.shape, 0)
    return [lax.select(is_here, _spread(row, lanes, shape), _spread(rows, lanes))]


def _bitcast(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    same_width = _shape(eqn.invars[0]) == _shape(eqn.outvars[0])
    return bind(eqn, [inputs[0].array]) if same_width else None


def _cond(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    index, *operands = inputs
    if not index.batched:
        return None
    branches = [_evaluate(branch, operands, lanes) for branch in eqn.params["branches"]]
    if len(branches) == 2:
        index = _Value(index.array != 0, True)
    return [
        lax.select_n(*(_spread(value, lanes, _shape(output)) for value in (index, *cases)))
        for output, *cases in zip(eqn.outvars, *branches, strict=True)
    ]


def _while(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> _Outputs:
    """Batch a loop that each lane leaves in its own time."""
    tested, shared, carried = split_while_inputs(eqn, inputs)

    def test(carried: list[_Value]) -> _Value:
        return _evaluate(eqn.params["cond_jaxpr"], [*tested, *carried], lanes)[0]

    def body(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        goes_on, old = _Value(carry[0], True), [_Value(array, True) for array in carry[1]]
        new = _evaluate(eqn.params["body_jaxpr"], [*shared, *old], lanes)
        kept = [
            lax.select_n(*(_spread(value, lanes, _shape(var)) for value in (goes_on, *pair)))
            for var, *pair in zip(eqn.outvars, old, new, strict=True)
        ]
        return test([_Value(array, True) for array in kept]).array, kept

    if eqn.params["cond_jaxpr"].out_avals[0].shape or not (first := test(carried)).batched:
        return None
    start = first.array, [_spread(value, lanes) for value in carried]
    return lax.while_loop(lambda carry: carry[0].any(), body, start)[1]


def _in_step(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[_Value] | None:
    """Batch a branch or counted loop that all lanes take together, if all inside has a rule."""
    inner = (each for jaxpr in bodies(eqn) for each in equations(jaxpr))
    if eqn.effects or not all(each.primitive.name in _UNDERSTOOD for each in inner):
        return None
    flags = [value.batched for value in inputs]

    def run(jaxpr: Any, values: list[_Value], wanted: list[bool]) -> list[Array]:
        pairs = zip(_evaluate(jaxpr, values, lanes), wanted, strict=True)
        return [_spread(value, lanes) if batched else value.array for value, batched in pairs]

    if eqn.primitive.name == "cond":
        if flags[0] or eqn.params.get("branches_platforms"):
            return None
        wanted = list(
            map(any, zip(*(Graph(b).reached(flags[1:]) for b in bodies(eqn)), strict=True))
        )
        branches = [functools.partial(run, b, inputs[1:], wanted) for b in bodies(eqn)]
        return list(map(_Value, lax.switch(inputs[0].array, branches), wanted))

    if not is_counted_loop(eqn):
        return None
    (body,), shared = bodies(eqn), len(inputs) - len(eqn.outvars)
    graph, wanted = Graph(body), flags[shared:]
    while (more := list(map(max, wanted, graph.reached(flags[:shared] + wanted)))) != wanted:
        wanted = more

    def step(carried: list[Array]) -> list[Array]:
        return run(body, [*inputs[:shared], *map(_Value, carried, wanted)], wanted)

    start = [
        _spread(v, lanes) if b else v.array for v, b in zip(inputs[shared:], wanted, strict=True)
    ]
    return list(map(_Value, repeat_like(eqn, step, start), wanted))


_IN_STEP = ("cond", "scan")
_RULES: dict[str, Callable[[JaxprEqn, list[_Value], int], _Outputs]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_AXIS_BLIND, _axis_blind),
    **dict.fromkeys(COMBINERS, _reduction),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "cond": _cond,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_row,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
    "transpose": _transpose,
    "while": _while,
}
_UNDERSTOOD = frozenset((*_RULES, *_IN_STEP, "iota", "jit", "name", "custom_jvp_call"))
