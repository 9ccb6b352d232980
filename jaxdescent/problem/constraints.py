"""Constraints are read in this library's form or SciPy's, and traced into one vector."""

import contextlib
import dataclasses
import math
import reprlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxdescent.common.checks import Hint, check_function, warn
from jaxdescent.problem.constraint_function import ConstraintFunction
from jaxdescent.problem.indices import check_indices, check_new_indices
from jaxdescent.problem.layout import spread_prefix, working_dtype
from jaxdescent.problem.objective import describe
from jaxdescent.problem.ties import check_ties
from jaxdescent.tracing.computation import Traced, trace, traced_once
from jaxdescent.tracing.modes import has_only_forward_mode
from jaxdescent.tracing.settings import is_jit_disabled
from jaxdescent.tracing.sharding import mesh_of, strong, vary
from jaxdescent.tracing.skeleton import NUMBERS, is_array, split

_FORMS = "a Constraint, or SciPy's dictionary, LinearConstraint or NonlinearConstraint"

_OF_ARGS = (
    " A Constraint gets x and the same args as the objective. In curve_fit it gets only the "
    "parameters, together as popt holds them."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """A constraint requires `lower <= fun(x, *args) <= upper`. Equal sides make an equality.

    Args:
        fun: Gets the call's `args`, and returns a real array or any pytree of them.
        lower: A number, an array or a pytree prefix of what `fun` returns. None is no limit.
        upper: Likewise.
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


@jax.tree_util.register_static
class Shapes(NamedTuple):
    """The constraints return a list with this structure, whose leaves have these shapes."""

    structure: Any
    leaves: tuple[tuple[int, ...], ...]

    @property
    def entries(self) -> int:
        return len(self.structure.children())

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.leaves))

    def unravel(self, vector: Array) -> list[Any]:
        """Split `vector` into an entry for each constraint."""
        pieces = lax.split(vector, [math.prod(shape) for shape in self.leaves])
        return self.structure.unflatten(map(jnp.reshape, pieces, self.leaves))


class Constraints(NamedTuple):
    """Together, a call's constraints require `lower <= values(copies, *args) <= upper`.

    Each has its own copy of the arrays of x, so that its gradient can be told from the others'.
    """

    values: Any
    lower: Any
    upper: Any
    shapes: Shapes
    is_forward: bool
    """If true, they can be differentiated in forward mode only."""

    def function(self, *context: Any) -> ConstraintFunction:
        return ConstraintFunction(self, *context)

    @property
    def axes(self) -> frozenset[str]:
        """The constraints differ over these axes of an enclosing `shard_map`."""
        return self.values.computation.jaxpr.outvars[0].aval.manual_axis_type.varying


class Named(NamedTuple):
    """Until it is traced, a constraint goes with the name that messages call it by."""

    name: str
    constraint: Constraint


def read_constraints(given: Any) -> list[Named] | None:
    """Convert each of the user's constraints to a `Constraint`, or give None if there are none."""
    if given is None:
        return None
    is_many = isinstance(given, list | tuple)
    named = []
    for i, each in enumerate(given if is_many else [given]):
        fun = each.get("fun") if isinstance(each, Mapping) else getattr(each, "fun", None)
        name = f"constraints[{i}]" if is_many else "the constraint"
        if (title := getattr(fun, "__name__", "<lambda>")) != "<lambda>":
            name += f" ({title})"
        named.append(Named(name, _as_constraint(name, each)))
    return named or None


def with_fewer_args(given: Any, end: int) -> Any:
    """Give the same constraints, for a call where only `args[:end]` are the user's."""
    if isinstance(given, list | tuple):
        return [with_fewer_args(each, end) for each in given]
    if not (isinstance(given, Constraint) and callable(given.fun)):
        return given
    return dataclasses.replace(given, fun=_WithFewerArgs(given.fun, end))


@dataclasses.dataclass(frozen=True)
class _WithFewerArgs:
    fun: Callable[..., Any]
    end: int

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(x, *args[: self.end])

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", "<lambda>")


def _as_constraint(name: str, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        check_function(f"The fun of {name}", given.fun, "a function of (x, *args)")
        if given.lower is None and given.upper is None:
            raise ValueError(f"{name} limits nothing: give it lower, upper or both.")
        return given
    if isinstance(given, Mapping):
        return _from_dictionary(name, given)
    is_scipys = hasattr(given, "lb") and hasattr(given, "ub")
    if not (is_scipys and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(f"{name} must be {_FORMS}; got {reprlib.repr(given)}.")
    if np.any(getattr(given, "keep_feasible", False)):
        warn(f"keep_feasible has no effect in {name}: only bounds hold at every step.")
    if hasattr(given, "A"):
        fun: Any = partial(_product, given.A)
    else:
        check_function(f"The fun of {name}", given.fun, "a function of x")
        fun = partial(_as_scipy_calls, given.fun, ())
    # SciPy stores a scalar as an array of one element.
    return Constraint(fun, *(np.squeeze(s) if np.size(s) == 1 else s for s in (given.lb, given.ub)))


def _from_dictionary(name: str, given: Mapping[str, Any]) -> Constraint:
    kind = given.get("type")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        raise ValueError(f'The "type" of {name} must be "eq" or "ineq"; got {kind!r}.')
    if unknown := [key for key in given if key not in ("type", "fun", "jac", "args")]:
        raise ValueError(f"{name} has the key {unknown[0]!r}, not type, fun, jac or args.")
    check_function(f'The "fun" of {name}', given.get("fun"), "a function of x")
    args = given.get("args", ())
    fun = partial(_as_scipy_calls, given["fun"], args if isinstance(args, list | tuple) else [args])
    return Constraint(fun, 0, 0 if kind.lower() == "eq" else None)


def _as_scipy_calls(fun: Callable[..., Any], own_args: Any, x: Any, *_: Any) -> Any:
    values = fun(x, *own_args)
    return jnp.hstack(values) if isinstance(values, list | tuple) and values else values


def _product(matrix: Any, x: Any, *_: Any) -> Array:
    if not is_array(x) or x.size != matrix.shape[1]:
        raise ValueError(f"A has {matrix.shape[1]} columns, but x0 is {describe(x)}.")
    x = x.ravel()
    if not hasattr(matrix, "tocoo"):
        return jnp.dot(jnp.asarray(matrix, x.dtype), x, precision="highest")
    entries = matrix.tocoo()
    terms = jnp.asarray(entries.data, x.dtype) * x[entries.col]
    return jnp.zeros(matrix.shape[0], x.dtype).at[entries.row].add(terms)


def total_of(named: list[Named], x: Any, *args: Any) -> Array:
    """Add up all the constraints' values, which shows what they depend on."""
    values = jax.tree.leaves([_call(each, x, args) for each in named])
    return sum(map(jnp.sum, values), jnp.zeros(()))


def trace_constraints(
    named: list[Named], x: Any, args: tuple[Any, ...], taken: tuple[Any, ...], axes: frozenset[str]
) -> Constraints | None:
    """Trace at points like `x`, as a function of the arrays that the objective has `taken`."""
    x = jax.tree.map(strong, x)
    data = split(taken, numbers_are_data=not is_jit_disabled())[0]
    build = partial(_trace, named, x, args, data, axes)
    if len(data) == len(jax.tree.leaves(args)):  # Otherwise the trace has some `args` built in.
        functions = [each.constraint.fun for each in named]
        build = partial(traced_once, functions, (x, *args), Constraints, build)
    traced, returned, is_forward = build()
    check_new_indices(traced, len(split(x)[0]) * len(named), data)
    outputs, nesting = jax.tree.flatten(returned)
    if not sum(output.size for output in outputs):
        return None
    dtype = jax.dtypes.canonicalize_dtype(working_dtype(x))
    sides = [_sides(*pair, dtype) for pair in zip(named, returned, strict=True)]
    lower, upper = (_joined(side) for side in zip(*sides, strict=True))
    shapes = Shapes(nesting, tuple(output.shape for output in outputs))
    return Constraints(traced, lower, upper, shapes, is_forward)


def _trace(
    named: list[Named], x: Any, args: tuple[Any, ...], data: list[Any], axes: frozenset[str]
) -> tuple[Traced, list[Any], bool]:
    """Give the trace, the types that each constraint returns, and whether it needs forward mode."""
    leaves, structure = jax.tree.flatten(args)
    places = _places(leaves, len(data))
    arrays, skeleton = split(x)
    if axes:
        arrays = jax.eval_shape(partial(vary, axes=axes), arrays)
    returned: list[Any] = []

    def values(numbers_are_data: bool, copies: list[list[Array]], *data: Any) -> Array:
        given = list(leaves)
        for place, array in zip(places, data, strict=True):
            if numbers_are_data or type(leaves[place]) not in NUMBERS:
                given[place] = array
        pairs, given = zip(named, copies, strict=True), jax.tree.unflatten(structure, given)
        found = [_call(each, skeleton.fill(own), given) for each, own in pairs]
        returned[:] = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found)] or [np.zeros(0)])

    copies = [arrays] * len(named)
    with mesh_of(split((x, args))[0]):
        try:
            traced = trace(partial(values, True), copies, data=data)
        except (TypeError, IndexError):  # A Python number may set a shape or a branch.
            traced = trace(partial(values, False), copies, data=data)
    check_ties(traced, len(arrays) * len(named))
    check_indices(traced, len(arrays) * len(named), data)
    return traced, returned, has_only_forward_mode(traced, copies, data)


def _places(leaves: list[Any], count: int) -> list[int]:
    """Find the `args` that the objective takes: arrays and numbers, arrays, or each start's."""
    for is_taken in (
        lambda leaf: bool(split([leaf], numbers_are_data=True)[0]),
        lambda leaf: bool(split([leaf])[0]),
    ):
        if len(places := [i for i, leaf in enumerate(leaves) if is_taken(leaf)]) == count:
            return places
    return [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]


def _call(named: Named, x: Any, args: tuple[Any, ...]) -> Any:
    name, constraint = named
    try:
        found = constraint.fun(x, *args)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is traced by JAX: write it with jax.numpy, not NumPy or math, and with "
            "jnp.where in place of an `if` on x."
        ) from error
    except Exception as error:
        if type(error) in (TypeError, ValueError, IndexError):
            is_of_args = "positional argument" in str(error)
            advice = _OF_ARGS * is_of_args
            raise type(error)(f"In {name}: {str(error).rstrip('.')}.{advice}") from error
        error.add_note(Hint(f"This arose in {name}."))
        raise
    for leaf in [None] if found is None else jax.tree.leaves(found):
        is_number = is_array(leaf) or type(leaf) in (int, float)
        if not is_number or jnp.iscomplexobj(leaf) or jnp.result_type(leaf) == np.bool_:
            raise TypeError(
                f"{name} must return real numbers, to lie between its sides; got {describe(leaf)}."
            )
    return jax.tree.map(jnp.asarray, found)


def _sides(named: Named, returned: Any, dtype: Any) -> tuple[Any, Any]:
    name, constraint = named
    lower = _side(f"The lower side of {name}", constraint.lower, returned, -np.inf, dtype)
    upper = _side(f"The upper side of {name}", constraint.upper, returned, np.inf, dtype)
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        (crossed,) = np.nonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
        if crossed.size:
            first = crossed[0]
            raise ValueError(
                f"{name} must have lower <= upper, and no NaN; got {lower[first]} and "
                f"{upper[first]}" + f" at element {first}" * (lower.size > 1) + "."
            )
    return lower, upper


def _side(name: str, side: Any, returned: Any, no_limit: float, dtype: Any) -> Any:
    if type(returned) in (list, tuple):  # Of scalars, it may stand for a vector.
        is_vector = all(getattr(leaf, "shape", None) == () for leaf in returned)
        is_listed = isinstance(side, list | tuple) or getattr(side, "shape", ()) == (len(returned),)
        side = type(returned)(side) if is_vector and is_listed else side
    if is_array(returned) and isinstance(side, list | tuple):
        side = [no_limit if entry is None else entry for entry in side]
        side = _library(side).asarray(side)
    pieces = []
    entries, leaves = spread_prefix(name, side, returned), jax.tree.leaves(returned)
    for entry, leaf in zip(entries, leaves, strict=True):
        entry = no_limit if entry is None else entry
        if not (is_array(entry) or type(entry) in (int, float)) or np.iscomplexobj(entry):
            raise TypeError(f"{name} must be real numbers or None; got {reprlib.repr(entry)}.")
        library = _library(entry)
        try:
            with np.errstate(over="ignore"):
                pieces.append(library.full(leaf.shape, entry, dtype))
        except ValueError:
            raise ValueError(
                f"{name} must broadcast to the shape {leaf.shape} that its function returns; got "
                f"shape {np.shape(entry)}."
            ) from None
    return _joined(pieces or [np.zeros(0, dtype)])


def _joined(pieces: Any) -> Any:
    return _library(pieces).concatenate([piece.ravel() for piece in pieces])


def _library(tree: Any) -> Any:
    """Choose NumPy where possible, so that the numbers can be checked and nothing is compiled."""
    return jnp if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree)) else np


def read_multipliers(given: Any, constraints: Constraints | None) -> list[Any] | None:
    """Give an array for each leaf of the constraints' values, or the marks that a sweep gave.

    No guess is one of zeros, so that a later call with a guess compiles nothing.
    """
    shapes = constraints.shapes if constraints else Shapes(jax.tree.structure([]), ())
    dtype = constraints and constraints.lower.dtype
    if given is None:
        return [np.zeros(shape, dtype) for shape in shapes.leaves]
    for guess in (list(given) if type(given) is tuple else given, [given]):
        with contextlib.suppress(ValueError, TypeError):
            leaves = [
                leaf if hasattr(leaf, "type") else _library(leaf).asarray(leaf, dtype)
                for leaf in shapes.structure.flatten_up_to(guess)
            ]
            if tuple(getattr(leaf, "type", leaf).shape for leaf in leaves) == shapes.leaves:
                return leaves or None
    raise ValueError(
        f"multipliers must be like result.multipliers: a list with an entry for each constraint, "
        f"here with the shapes {list(shapes.leaves)}. A sweep takes a row of each for each start."
    )


def read_weights(l1: Any, x0: Any) -> list[Any]:
    """Give the weight of the ℓ₁ term, or None, for each leaf of `x0`."""
    accepted = "l1 must be a finite weight, 0 or more, or a pytree prefix of x0 with such weights"
    entries = spread_prefix("l1", l1, x0)
    for i, (entry, leaf) in enumerate(zip(entries, jax.tree.leaves(x0), strict=True)):
        if entry is None:
            continue
        if not (is_array(entry) or type(entry) in (int, float)) or np.iscomplexobj(entry):
            raise TypeError(f"{accepted}; got {entry!r}.")
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise ValueError("l1 needs real parameters: give it None for each complex leaf of x0.")
        if not isinstance(entry, Tracer):
            entries[i] = np.asarray(entry, working_dtype(x0))
            if not np.all((entries[i] >= 0) & (entries[i] < np.inf)):
                raise ValueError(f"{accepted}; got {entry!r}.")
    return entries
