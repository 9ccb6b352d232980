"""Objectives that several test files share, and their answers in plain NumPy.

Compiling a solve takes far longer than running it, so objectives live at module level
and take their data through `args`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies

import jaxdescent as jd
from jaxdescent import problems

rosenbrock = problems.rosenbrock().fun
ROSENBROCK_START = np.array([-1.2, 1.0])

seeds = strategies.integers(0, 2**32 - 1)


def rosenbrock_gradient(x):
    bend = x[1] - x[0] ** 2
    return [2 * (x[0] - 1) - 400 * x[0] * bend, 200 * bend]


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def bowl(x, matrix, vector, quartic):
    """Strictly convex, and quadratic when `quartic` is 0. NumPy in gives NumPy out."""
    return x @ matrix @ x / 2 - vector @ x + quartic * (x**4).sum() / 4


def bowl_gradient(x, matrix, vector, quartic):
    return matrix @ x - vector + quartic * x**3


def bowl_hessian(x, matrix, vector, quartic):
    return matrix + np.diag(3 * quartic * x**2)


def bowl_minimizer(*args):
    """By Newton's method."""
    x = np.zeros(len(args[1]))
    for _ in range(60):
        x = x - np.linalg.solve(bowl_hessian(x, *args), bowl_gradient(x, *args))
    return x


def random_bowl(seed, n=4, condition=10.0, quartic=0.5):
    """A start, and `args` for `bowl` whose matrix has eigenvalues from 1 to `condition`."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix = rotation @ np.diag(np.geomspace(1, condition, n)) @ rotation.T
    return rng.uniform(-1, 1, n), ((matrix + matrix.T) / 2, rng.normal(size=n), quartic)


def trace_bowl(method, x0, args, gtol=1e-8):
    """A solve of `bowl` with its history. One method and size is one compilation."""
    return jd.minimize(bowl, x0, args, method=method, gtol=gtol, maxiter=1000, history=True)


def path(result):
    """The accepted points, from the start on."""
    return np.asarray(result.history.x)[: int(result.nit) + 1]


def step_sizes(result):
    return np.asarray(result.history.step)[1 : int(result.nit) + 1]


def directions(result):
    return np.diff(path(result), axis=0) / step_sizes(result)[:, None]


def bowl_gradients(result, args):
    return np.array([bowl_gradient(x, *args) for x in path(result)])


def status(result):
    return jd.Status(int(result.status))


def solve_on_host(fun, x0, dtype=np.float64, *, value_and_grad=None, exact=True, **options):
    """Solve through callbacks, so that all objectives of one size share a compiled program.

    Unless it is `exact`, the solver gets no second derivative. Nor does it from `value_and_grad`.
    """
    x0 = np.asarray(x0, dtype)
    kind = jax.ShapeDtypeStruct(x0.shape, dtype)
    with jax.enable_x64(dtype == np.float64):
        evaluate, product = (value_and_grad, None) if value_and_grad else _compiled(fun, kind)
        _ON_HOST.update(evaluate=evaluate, product=product)
        objective = _host_objective(kind, exact and product is not None)
        return jax.device_get(jd.minimize(objective, x0, jac=True, **options))


_ON_HOST = {}


@functools.cache
def _host_objective(kind, has_products):
    def ask(name, types, *arrays):
        def answer(*arrays):
            with jax.enable_x64(kind.dtype == np.float64):
                found = _ON_HOST[name](*map(np.asarray, arrays))
                return jax.tree.map(lambda part: np.asarray(part, kind.dtype), found)

        return jax.pure_callback(answer, types, *arrays)

    def evaluate(x):
        return ask("evaluate", (jax.ShapeDtypeStruct((), kind.dtype), kind), x)

    def with_products(x, vector):
        value, grad = differentiable(*x)
        return (value, grad), (grad @ vector[0], ask("product", kind, *x, *vector))

    differentiable = jax.custom_jvp(evaluate)
    differentiable.defjvp(with_products)
    return jax.jit(differentiable if has_products else evaluate)


@functools.cache
def _compiled(fun, x):
    """One program for the value, the gradient and a product with the Hessian."""
    program = jax.jit(lambda x, v: jax.jvp(jax.value_and_grad(fun), (x,), (v,)))
    program = program.lower(x, x).compile()
    return lambda x: program(x, x)[0], lambda x, v: program(x, v)[1][1]
