"""The interior point needs the Lagrangian's Hessian, and a dense or sparse factor that fits."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.linear.kkt import Dense, Sparse, SparseKind
from jaxdescent.linear.search import find_structure
from jaxdescent.linear.vectors import Operator, scattered, where
from jaxdescent.problem.constraints import Constraints
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Function, Objective
from jaxdescent.problem.sparsity import calls_back, free_counts
from jaxdescent.tracing.computation import Traced
from jaxdescent.tracing.modes import forward_differentiable
from jaxdescent.tracing.sharding import is_split
from jaxdescent.tracing.skeleton import split

_FEWEST_SPARSE = 33
"""With fewer variables no pattern can save many products, however many constraints there are."""


def find_kkt_structure(
    owner: Any,
    functions: tuple[Function, Constraints],
    inputs: tuple[Any, tuple[Any, ...]],
    fixed: list[Any] | None,
    has_l1: bool,
    max_bytes: float,
) -> Dense | Sparse | None:
    """Give the structure for an interior point, or None if that method cannot take the problem.

    `inputs` are a point and the `args`.
    """
    function, constraints = functions
    x, args = inputs
    counts, is_held = free_counts(x, fixed)
    size = sum(count for count, held in zip(counts, is_held, strict=True) if not held)
    traces: Any = function.outputs, constraints.values
    if not all(isinstance(traced, Traced) for traced in traces) or type(size) is not int:
        return None
    settings = function, constraints, x, is_held, has_l1
    if any(map(is_split, split(inputs)[0])) or not _has_hessian(settings, args):
        return None
    dense, rows = Dense(size * (1 + has_l1)), constraints.shapes.size
    if dense.variables >= _FEWEST_SPARSE and not function.axes and not any(map(calls_back, traces)):
        kind, unknowns = SparseKind(dense.variables), dense.variables + rows
        data = settings, args
        found = find_structure(kind, owner, _pattern_products, data, unknowns, max_bytes)
        if found:
            return found
    return dense if dense.fits(rows, max_bytes) else None


def in_halves(product: Operator, size: int) -> Operator:
    """Give the same products where x is p − q, which is how an ℓ₁ term is made smooth."""

    def doubled(vector: Array) -> Array:
        p, q, multipliers = jnp.split(vector, [size, 2 * size])
        image = product(jnp.concatenate([p - q, multipliers]))
        return jnp.concatenate([image[:size], -image[:size], image[size:]])

    return doubled


def _has_hessian(settings: Any, args: tuple[Any, ...]) -> bool:
    """Say whether the Lagrangian has a Hessian. That costs two traces, so the answer is cached."""
    function, constraints = settings[:2]
    keys = (each.computation.fingerprint.key for each in (function.outputs, constraints.values))
    answers = _answers(*keys, function.is_forward)
    arrays, skeleton = split(settings)
    data, rest = split(args, numbers_are_data=True)

    def try_it(arrays: list[Array], data: list[Array]) -> None:
        objective, constraints, x = _at_point(skeleton.fill(arrays), rest.fill(data))
        unknowns = jnp.concatenate([x, jnp.zeros_like(constraints.lower)])
        gradient = constraints.optimality(objective, True)
        answers.append(bool(forward_differentiable(gradient, unknowns)))

    if not answers:
        jax.eval_shape(try_it, arrays, data)
    return answers[0]


@functools.lru_cache(maxsize=256)
def _answers(*key: Any) -> list[bool]:
    return []


def _at_point(settings: Any, args: tuple[Any, ...]) -> tuple[Objective, Any, Array]:
    function, constraints, x, is_held, _ = settings
    layout = Layout.of(x, is_held)
    bound = constraints.function(layout, args, function.is_forward)
    return Objective(function, layout, args), bound, layout.ravel(x)


def _pattern_products(settings: Any, args: tuple[Any, ...]) -> tuple[Operator, Array]:
    """Give the sum of the matrices at the start and to each side of it, for its pattern alone.

    A `where` on the variables shows only one of its branches at each point.
    """
    objective, constraints, x = _at_point(settings, args)
    away, rest = (abs(x) + 1) * scattered(x, 0), jnp.ones(constraints.shapes.size + 1, x.dtype)
    points = jnp.stack([jnp.concatenate([each, rest]) for each in (x, x + away, x - away)])

    def linearise(point: Array) -> tuple[Operator, Array]:
        # A row that is NaN for any vector is outside its function's domain.
        operator = constraints.kkt_products(objective, point)
        return operator, jnp.isnan(operator(jnp.zeros_like(point[:-1])))

    # JAX's linearised functions are pytrees, so the three can be stacked.
    operators = lax.map(linearise, points)

    def product(vector: Array) -> Array:
        images = lax.map(lambda each: where(each[1], 0, each[0](vector)), operators)
        return jnp.sum(images, axis=0)

    like, has_l1 = points[0, :-1], settings[-1]
    if has_l1:
        return in_halves(product, x.size), jnp.concatenate([x, like])
    return product, like
