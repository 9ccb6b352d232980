"""Methods see the user's function as a function of one vector, with its derivatives."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.dense import Factor, factorise
from jaxdescent.linear.gram import Gram
from jaxdescent.linear.ldl import Matrix
from jaxdescent.linear.vectors import Operator, dot, largest, ratio
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.squares import Terms
from jaxdescent.tracing.columns import jacobian
from jaxdescent.tracing.modes import Modes, forward_differentiable, has_forward_mode
from jaxdescent.tracing.sharding import vary
from jaxdescent.tracing.skeleton import is_array, split


class Point(NamedTuple):
    x: Array
    value: Array
    grad: Array
    aux: Any
    factor: Factor | None = None
    """Only a method that steps by the residuals' Jacobian has its factor here."""


class Outputs(NamedTuple):
    value: Array
    grad: Any
    """It is None if the gradient is left to autodiff."""
    aux: Any
    terms: Terms | None
    """Only a sum of squares has these residuals and their weights."""


class Function(NamedTuple):
    outputs: Callable[..., Outputs]
    """It takes a pytree like `x0`, and then the `args`."""
    is_forward: bool
    """If true, the function is differentiated in forward mode only."""
    eps: float
    """The value's dtype has this machine epsilon."""
    axes: frozenset[str]
    """A solve differs over these axes of an enclosing `shard_map`."""
    is_given: bool
    """If true, the user has supplied the derivatives."""

    def objective(self, *context: Any) -> "Objective":
        return Objective(self, *context)


class Objective:
    """An objective evaluates the function to be minimised at the flat vector that methods use."""

    def __init__(
        self,
        function: Function,
        layout: Layout,
        args: tuple[Any, ...],
        box: Box | None = None,
        max_step: Array | None = None,
    ) -> None:
        self._max_step = max_step
        self._preconditioner: Callable[[Array], Array] | None = None
        self._has_own_jacobian = function.is_given
        self.layout = layout
        self.box = box
        self.sparsity: Any = None
        """The matrix that the method factorises has this structure, if one has been found."""
        self.eps = max(layout.eps, function.eps)
        self._outputs = partial(_outputs, function, layout, args)
        # Jitted, so that it is differentiated once however often it is used.
        evaluate = partial(_evaluate, self._outputs, function.is_forward)
        self._plain: Callable[[Array], Any] = jax.jit(evaluate, inline=True)
        self._evaluate: Callable[[Array], Any] = self._plain

    def factored(self) -> "Objective":
        """Give the same sum of squares, with its Jacobian's factor in every point."""
        other = copy.copy(self)
        other._evaluate = jax.jit(
            partial(_factored, self._outputs, self.layout.movable), inline=True
        )
        return other

    def unfactored(self) -> "Objective":
        other = copy.copy(self)
        other._evaluate = self._plain
        return other

    @property
    def is_bounded(self) -> bool:
        return self.box is not None

    @property
    def is_preconditioned(self) -> bool:
        return self._preconditioner is not None

    def preconditioned(self, function: Callable[[Array], Array] | None) -> "Objective":
        other = copy.copy(self)
        other._preconditioner = function
        return other

    def precondition(self, vector: Array) -> Array:
        """Multiply `vector` by the best guess at the inverse Hessian, the method's own aside."""
        return vector if self._preconditioner is None else self._preconditioner(vector)

    def longest_step(self, direction: Array) -> Array | None:
        """Give the largest multiple of `direction` that `max_step` allows, or None if unset."""
        if self._max_step is None:
            return None
        return ratio(1.0, largest(lax.stop_gradient(direction) / self._max_step), jnp.inf)

    def share_allowed(self, step: Array) -> Any:
        """Give the share of `step` that `max_step` allows."""
        return 1 if (longest := self.longest_step(step)) is None else jnp.minimum(longest, 1)

    def confine(self, x: Array) -> Array:
        """Give the nearest point to `x` within the bounds."""
        return x if self.box is None else self.box.clip(x)

    def evaluate(self, x: Array) -> Point:
        """Give the value, gradient and aux at `x`, the value in the dtype that `fun` gave it."""
        return Point(x, *self._evaluate(x))

    def blank_point(self, x: Array) -> Point:
        """Give a point at `x`, with zeros of the right types for all that is not evaluated."""
        aux = jax.eval_shape(self._outputs, x).aux
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype, device=a.sharding), aux)
        factor = None if self._evaluate is self._plain else Factor.blank(x.size, x.dtype)
        return Point(x, jnp.zeros((), x.dtype), jnp.zeros_like(x), aux, factor)

    def plain_value(self, x: Array) -> Array:
        """Give the value alone, with no derivative."""
        return self._outputs(x).value

    def terms(self, x: Array) -> Terms | None:
        return self._outputs(x).terms

    def factor(self, x: Array) -> Factor:
        """Factorise the residuals' Jacobian, with next to no weight for an outlier."""
        return _factored(self._outputs, self.layout.movable, x, self.layout.eps)[-1]

    def jacobian(self, x: Array) -> Array:
        """Give the residuals' Jacobian, with a row for each variable."""
        return _linearised(self._outputs, x)[0](True)

    def jacobian_products(self, x: Array, *least: float) -> tuple[Operator, Operator, int]:
        """Give v ↦ Av and u ↦ Aᵀu, where AᵀA approximates the Hessian; and the length of u.

        `least` is as in `Terms.roots`: the floor on an outlier's weight, which steps have higher.
        """
        terms: Any = self.terms(x)
        roots: Any = 1 if terms.weights is None else terms.roots(*least)

        def residuals(x: Array) -> Array:
            return self._outputs(x).terms.residuals.astype(x.dtype)  # type: ignore[union-attr]

        if terms.jacobian is None or (
            not self._has_own_jacobian and has_forward_mode(residuals, x)
        ):
            push = jax.linearize(residuals, x)[1]
        else:
            push = partial(jnp.dot, terms.jacobian, precision="highest")
        roots = jnp.asarray(roots).astype(x.dtype)
        pull = jax.linear_transpose(push, x)
        return lambda v: roots * push(v), lambda u: pull(roots * u)[0], terms.residuals.size

    def sparse_curvature(self, x: Array) -> tuple[Matrix, Operator]:
        """Give JᵀJ or the Hessian, as `sparsity` says: both measured and as exact products."""
        if not isinstance(self.sparsity, Gram):
            product = self.hessian_products(x)
            return self.sparsity.measure(product, x), product
        push, pull, _ = self.jacobian_products(x)
        return self.sparsity.measure(push, pull, x), lambda vector: pull(push(vector))

    def value(self, x: Array) -> Array:
        """Give the value at `x`, moved within the bounds, as a differentiable function."""

        def with_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
            point = self.evaluate(*primals)
            return point.value, dot(point.grad, *tangents).astype(point.value.dtype)

        value = jax.custom_jvp(lambda x: self._outputs(x).value)
        value.defjvp(with_slope)
        return value(self.confine(x))

    def hvp(self, x: Array, vector: Array) -> Array:
        """Give the Hessian at `x` times `vector`."""
        return self.hessian_products(x)(vector)

    def hessian_products(self, x: Array) -> Operator:
        """Give v ↦ Hv, by whichever mode of autodiff the gradient allows."""
        grad, has_forward, _ = Modes.of(lambda x: self.evaluate(x).grad, x)
        if has_forward:
            return jax.linearize(grad, x)[1]
        pull = jax.vjp(grad, x)[1]
        return lambda vector: pull(vector)[0]

    def exact_hessian(self, x: Array) -> Operator | None:
        """Give v ↦ Hv, or None unless forward mode can differentiate the gradient as it is."""
        grad = forward_differentiable(lambda x: self._plain(x)[1], x)
        return grad and jax.linearize(grad, x)[1]

    def ravel(self, tree: Any) -> Array:
        """Give the vector of a pytree that is shaped like `x0`."""
        return self.layout.ravel(tree)

    def unravel(self, vector: Array) -> Any:
        """Give the pytree of a direction or gradient, with None at leaves that are not floats."""
        return self.layout.unravel_direction(vector)


def _outputs(function: Function, layout: Layout, args: tuple[Any, ...], x: Array) -> Outputs:
    arrays, skeleton = split(layout.unravel(x))
    value, grad, aux, terms = function.outputs(skeleton.fill(vary(arrays, function.axes)), *args)
    if terms is not None and terms.jacobian is not None:
        terms = terms._replace(jacobian=jax.vmap(layout.ravel_gradient)(terms.jacobian))
    grad = None if grad is None else _read_gradient(grad, layout)
    return Outputs(jnp.asarray(value), grad, aux, terms)


def _evaluate(outputs: Callable[[Array], Outputs], is_forward: bool, x: Array) -> Any:
    def call(x: Array) -> tuple[Array, Any]:
        value, _, aux, _ = outputs(x)
        return value, (value, aux)

    if jax.eval_shape(outputs, x).grad is not None:
        return outputs(x)[:3]
    grad, (value, aux) = (jax.jacfwd if is_forward else jax.grad)(call, has_aux=True)(x)
    return value, grad.astype(x.dtype), aux


def _linearised(outputs: Callable[[Array], Any], x: Array) -> tuple[Callable[..., Array], Any]:
    def residuals(x: Array) -> tuple[Array, Outputs]:
        found = outputs(x)
        return found.terms.residuals, found

    if jax.eval_shape(outputs, x).terms.jacobian is None:
        return jacobian(residuals, x)
    found = outputs(x)
    return lambda saturates: found.terms.jacobian.T, found


def _factored(outputs: Callable[[Array], Outputs], free: Any, x: Array, *least: float) -> Any:
    rows, (value, _, aux, terms) = _linearised(outputs, x)
    roots, dtype = terms.roots(*least), jnp.promote_types(terms.residuals.dtype, x.dtype)

    def columns(saturates: bool) -> Array:
        found = rows(saturates)
        return (found if roots is None else found * roots[None, :]).astype(dtype)

    scaled = terms.scaled_residuals
    target = (scaled if roots is None else ratio(scaled, roots)).astype(dtype)
    found = factorise(columns(False), target, free, partial(columns, True), jnp.isfinite(value))
    factor, grad = jax.tree.map(lambda array: array.astype(x.dtype), found)
    return value, grad, aux, factor


def _read_gradient(grad: Any, layout: Layout) -> Array:
    if jax.tree_util.treedef_is_leaf(layout.structure) and isinstance(grad, list | tuple):
        grad = jnp.asarray(grad)
    try:
        return layout.ravel_gradient(grad)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"jac must give a gradient with the structure and shapes of x0, but it gave "
            f"{describe(grad)}: {error}."
        ) from None


def describe(output: Any) -> str:
    if is_array(output):
        return f"a {output.dtype} array of shape {output.shape}"
    if isinstance(output, tuple | list):
        return f"a {type(output).__name__} of {len(output)} items"
    return "None" if output is None else f"a {type(output).__name__}"
