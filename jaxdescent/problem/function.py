"""The user's function is traced as it is at this call, and what it returns is checked."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from jaxdescent.common.checks import Hint, check_function
from jaxdescent.problem.indices import check_indices, check_new_indices
from jaxdescent.problem.layout import Layout, in_native_order, is_pandas
from jaxdescent.problem.narrowing import check_arguments
from jaxdescent.problem.objective import Function, Objective, Outputs, describe
from jaxdescent.problem.precision import refuse_damage
from jaxdescent.problem.squares import SumOfSquares, with_jacobian
from jaxdescent.problem.ties import check_ties
from jaxdescent.tracing.computation import Traced, known_trace, trace
from jaxdescent.tracing.modes import has_only_forward_mode
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.settings import is_eager, is_jit_disabled
from jaxdescent.tracing.sharding import mesh_of, strong, vary, varying_axes
from jaxdescent.tracing.skeleton import NUMBERS, is_array, split


class Recipe(NamedTuple):
    """A recipe says how to get a value and a gradient, by `minimize`'s arguments of these names."""

    fun: Callable[..., Any]
    jac: Any
    has_aux: bool
    checks_args: bool = True
    """If false, the caller answers for checking what 32-bit types do to the `args`."""

    @classmethod
    def read(cls, fun: Any, jac: Any, has_aux: bool) -> "Recipe":
        check_function("fun", fun, "a function of (x, *args)")
        if jac is False:
            jac = None
        if not (jac is None or jac is True or (isinstance(jac, str) and jac == "forward")):
            check_function("jac", jac, 'None, "forward", True or a function')
        if isinstance(fun, SumOfSquares) and not (jac is None or isinstance(jac, str)):
            raise ValueError("With a SumOfSquares, give jac to it: the residuals' Jacobian.")
        return cls(fun, jac, bool(has_aux))

    @property
    def owner(self) -> Any:
        """The user's own function owns the programs. A `SumOfSquares` may be new in each call."""
        return self.fun.residuals if isinstance(self.fun, SumOfSquares) else self.fun

    @property
    def differentiates(self) -> bool:
        """Autodiff gives the gradient, unless the user has supplied it or the Jacobian."""
        given = self.fun.jac if isinstance(self.fun, SumOfSquares) else self.jac
        return given is None or isinstance(given, str)

    def trace(
        self, x: Any, args: Any, fixed: list[Any] | None = None, axes: frozenset[str] = frozenset()
    ) -> tuple[Function, tuple[Any, ...]]:
        """Trace the function at points like `x`. Also give the arrays of `args` it takes.

        `axes` are those of an enclosing `shard_map` over which the options differ.
        """
        x, args = jax.tree.map(strong, x), as_args(args)
        if self.jac is None and (known := known_trace(self.fun, x, *args)) is not None:
            key = self.has_aux, fixed and tuple(entry is True for entry in fixed)
            if key not in known:
                known[key] = self._trace(x, args, fixed, axes)[0]
            function, arrays = known[key], tuple(jax.tree.leaves(args))
            check_new_indices(function.outputs, len(split(x)[0]), arrays)
        else:
            function, arrays = self._trace(x, args, fixed, axes)
        self.check_narrowing(function, arrays, args)
        return function, arrays

    def check_narrowing(self, function: Function, arrays: Sequence[Any], args: Any) -> None:
        """Report damage to the `arrays` that `trace` took from `args`."""
        if self.checks_args and isinstance(function.outputs, Traced):
            check_arguments(function.outputs, arrays, args)
        refuse_damage()

    def accepts(self, x: Any, args: Any) -> bool:
        """Say whether the function can be traced with these inputs, and gives what it should."""
        return self.try_trace(x, args) is not None

    def try_trace(self, x: Any, args: Any) -> Traced | None:
        try:
            traced, arrays = self._trace_with_numbers(x, as_args(args))
            check_indices(traced, len(split(x)[0]), arrays)
        except Exception:  # If nothing else suits it either, `trace` will say why.
            return None
        return traced

    def _trace(
        self, x: Any, args: tuple[Any, ...], fixed: list[Any] | None, axes: frozenset[str]
    ) -> tuple[Function, tuple[Any, ...]]:
        is_forward = isinstance(self.jac, str)
        with mesh_of(split((x, args))[0]):
            traced, arrays = self._trace_with_numbers(x, args)
            variables = len(split(x)[0])
            check_ties(traced, variables)
            check_indices(traced, variables, arrays)
            value = traced.computation.jaxpr.outvars[0].aval
            of_value = value.manual_axis_type.varying
            if of_value or axes or varying_axes(split(x)[0]):
                x, axes = _across_shards(x, of_value, axes)
                traced, arrays = self._trace_with_numbers(x, args)
            if self.differentiates and not is_forward:
                is_forward = has_only_forward_mode(traced, x, arrays)
            function = Function(
                traced, is_forward, float(jnp.finfo(value.dtype).eps), axes, not self.differentiates
            )
            if is_jit_disabled():  # So that a debugger sees numbers.
                return function._replace(outputs=partial(_outputs, self)), args
            if traced.computation.fingerprint.has_rules and self.differentiates:
                # Custom derivative rules do not show in a trace until they are applied.
                held = fixed and [entry is True for entry in fixed]
                found = _differentiate_trace(self.owner, function, held, x, arrays)
                traced, arrays = found or _differentiate_call(self, function, held, x, args)
        return function._replace(outputs=traced), arrays

    def _trace_with_numbers(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """Trace with Python's numbers in `args` as data, unless they set a shape or a branch."""
        arrays, skeleton = split(args, numbers_are_data=True)
        try:
            call = partial(_outputs_of_arrays, self, skeleton)
            return trace(call, x, data=arrays), tuple(arrays)
        except (TypeError, IndexError, OverflowError):
            if not any(type(leaf) in NUMBERS for leaf in arrays):
                raise
        return trace(partial(_outputs, self), x, *args), tuple(split(args)[0])


def as_args(args: Any) -> tuple[Any, ...]:
    """Give `args` as a tuple. As in SciPy, anything but a tuple is the only argument."""
    return in_native_order(args if isinstance(args, tuple) else (args,))


def _across_shards(x: Any, of_value: frozenset[str], axes: frozenset[str]) -> tuple[Any, Any]:
    """Make `x` vary over each axis of `shard_map` that the value or an option varies over."""
    arrays, skeleton = split(x)
    if varying_axes(arrays) - of_value:
        raise ValueError(
            "x0 is split over a shard_map axis that fun reduces over. Give each shard all of "
            "x0, or call minimize under jit with a sharded x0 instead."
        )
    axes |= of_value
    return skeleton.fill(jax.eval_shape(lambda arrays: vary(arrays, axes), arrays)), axes


def _outputs(recipe: Recipe, x: Any, *args: Any) -> Outputs:
    if isinstance(recipe.fun, SumOfSquares):
        return _squares(recipe.fun, recipe.has_aux, x, args)
    value, grad, aux = _unpack(recipe, _call(recipe.fun, x, args))
    if callable(recipe.jac):
        grad = _call(recipe.jac, x, args)
    if grad is None and (recipe.jac is True or callable(recipe.jac)):
        raise ValueError("jac must give a gradient with the structure of x0, but it gave None.")
    return Outputs(value, grad, aux, None)


def _squares(squares: SumOfSquares, has_aux: bool, x: Any, args: tuple[Any, ...]) -> Outputs:
    given, aux, grad = _call(squares.residuals, x, args), None, None
    if has_aux:
        given, aux = _with_aux(given)
    value, terms = squares.weigh(given)
    if squares.jac is not None:
        terms, grad = with_jacobian(terms, _call(squares.jac, x, args), x)
    return Outputs(value, grad, aux, terms)


def _outputs_of_arrays(recipe: Recipe, skeleton: Any, x: Any, *arrays: Any) -> Any:
    return _outputs(recipe, x, *skeleton.fill(arrays))


def _differentiate_trace(
    owner: Any, function: Any, held: Any, x: Any, arrays: tuple[Any, ...]
) -> Any:
    """Give the trace with its gradient, and `arrays`; or None if a rule closes over a tracer."""
    traced = function.outputs

    # What the function closes over comes as `data`, or an inner `jit` would make it constant.
    def gradient(data: Any, x: Any, *arrays: Any) -> Outputs:
        return _with_gradient(
            function._replace(outputs=traced._replace(data=data)), held, x, arrays
        )

    differentiate = partial(trace, gradient, traced.data, x, data=arrays)
    try:
        if is_eager() and _has_only_jitted_rules(traced.computation):
            # The rules that are left in the gradient serve for the Hessian.
            with Programs(owner, (function, held, x), arrays) as programs:
                again = programs.keep(_differentiate_trace, differentiate, order=2)
        else:
            again = differentiate()
    except jax.errors.UnexpectedTracerError:
        return None
    if any(isinstance(array, Tracer) for array in again.data):
        return None
    return again._replace(data=[*again.data, *traced.data]), arrays


def _has_only_jitted_rules(computation: Any) -> bool:
    """Say whether JAX keeps all the rules anyway, as for `softplus`. No other may be cached."""
    eqns, fingerprint = computation.jaxpr.eqns, computation.fingerprint
    names = {eqns[place].primitive.name for place in fingerprint.places_of_rules}
    return names == {"jit"} and not fingerprint.callbacks


def _differentiate_call(recipe: Recipe, function: Function, held: Any, x: Any, args: Any) -> Any:
    """Trace the gradient by running the function again, so that its rules can read `args`."""
    arrays, skeleton = split(args)
    types = tuple(array for array in arrays if isinstance(array, jax.ShapeDtypeStruct))
    known = [None if isinstance(a, jax.ShapeDtypeStruct) else jnp.asarray(a) for a in arrays]

    def outputs(x: Any, *own: Any) -> Outputs:
        rest = iter(own)
        return _outputs(recipe, x, *skeleton.fill(next(rest) if a is None else a for a in known))

    live = function._replace(outputs=outputs)
    return trace(lambda x, *own: _with_gradient(live, held, x, own), x, data=types), types


def _with_gradient(function: Function, held: Any, x: Any, arrays: tuple[Any, ...]) -> Outputs:
    layout = Layout.of(x, held)
    objective, vector = Objective(function, layout, arrays), layout.ravel(x)
    point, terms = objective.evaluate(vector), None
    if jax.eval_shape(objective.terms, vector) is not None:
        rows = jax.vmap(layout.unravel_gradient)(objective.jacobian(vector).T.astype(vector.dtype))
        terms = objective.terms(vector)._replace(jacobian=rows)  # type: ignore[union-attr]
    return Outputs(point.value, layout.unravel_gradient(point.grad), point.aux, terms)


def _call(function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Any:
    try:
        return function(x, *args)
    except Exception as error:
        if any(map(is_pandas, jax.tree.leaves(args))) and isinstance(error, TypeError | ValueError):
            raise TypeError(
                "args holds a pandas object, which JAX cannot compute with. Pass its .to_numpy(), "
                "or a dictionary of such columns."
            ) from error
        if hint := _hint(error, len(args)):
            error.add_note(Hint(hint))
        raise


def _hint(error: Exception, count: int) -> str | None:
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            "jaxdescent traces fun and jac: write them with jax.numpy, not NumPy or math, and "
            "with jnp.where in place of an `if` on x."
        )
    if isinstance(error, TypeError) and "positional argument" in str(error):
        return (
            f"jaxdescent calls fun(x, *args), here with {count} of args. Anything but a tuple "
            "counts as one argument."
        )
    return None


def _unpack(recipe: Recipe, output: Any) -> tuple[Array, Any, Any]:
    """Give the value, the gradient if `fun` gives one, and the aux."""
    grad = aux = None
    if recipe.jac is True:
        form = "((value, aux), gradient)" if recipe.has_aux else "(value, gradient)"
        output, grad = _pair(output, f"With jac=True, fun must return {form}")
    if recipe.has_aux:
        output, aux = _with_aux(output)
    return _scalar(output), grad, aux


def _with_aux(output: Any) -> tuple[Any, Any]:
    output, aux = _pair(output, "With has_aux=True, fun must return (value, aux)")
    try:
        return output, jax.tree.map(jnp.asarray, aux)
    except TypeError:
        raise TypeError(f"fun's aux must be a pytree of arrays; got {describe(aux)}.") from None


def _pair(output: Any, requirement: str) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"{requirement}, but it returned {describe(output)}.")
    return output


def _scalar(output: Any) -> Array:
    if isinstance(output, tuple | list):
        advice = "Pass has_aux=True for (value, aux), or jac=True for (value, gradient)."
    elif not (is_array(output) or isinstance(output, int | float | complex)):
        advice = "Return a number."
    elif jnp.iscomplexobj(output):
        advice = "Return its real part or its squared modulus."
    elif jnp.size(output) != 1:
        advice = "Reduce it to one number, as with jnp.sum, or wrap residuals in SumOfSquares."
    else:
        value = jnp.asarray(output)
        value = value.reshape(()) if value.ndim else value
        return value.astype(value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else float)
    raise TypeError(f"fun must return a real scalar, but it returned {describe(output)}. {advice}")
