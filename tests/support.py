"""Objectives that several test files share, and their answers in plain NumPy.

Compiling a solve takes far longer than running it, so objectives live at module level
and take their data through `args`.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies

import jaxdescent as jd
from jaxdescent import problems

rosenbrock = problems.rosenbrock().fun
ROSENBROCK_START = np.array([-1.2, 1.0])

# One such step is exact on `distance`, and this is the quickest solve to compile.
QUICK = {"method": jd.SteepestDescent(line_search=jd.FixedStep(0.5)), "gtol": 1e-9}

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


def solve_on_host(
    fun, x0, dtype=np.float64, *, args=(), value_and_grad=None, exact=True, seen=None, **options
):
    """Solve through callbacks, with fixed variables to make up one of a few sizes.

    Then most objectives share a compiled program. Unless it is `exact`, the second derivatives are
    NaN, as they are for a `value_and_grad`, so that the review takes differences. The list `seen`
    gets each point that is evaluated.
    """
    size, pad = len(x0), _padding(x0, dtype, options)

    def products(x, along):
        return _ON_HOST["program"](x[:size], along[:size], args)

    def evaluate(x):
        if seen is not None:
            seen.append(x[:size].copy())
        value, grad = value_and_grad(x[:size]) if value_and_grad else products(x, x)[0]
        return np.asarray(value, dtype), pad(grad)

    def product(x, vector, _):
        return pad(products(x, vector)[1][1] if exact and fun else np.nan)

    with jax.enable_x64(dtype == np.float64):
        if fun is not None:
            _compile_products(fun, np.zeros(size, dtype), args)
        _ON_HOST.update(evaluate=evaluate, product=product)
        return _solve_padded(_host_objective(len(pad(x0)), dtype), x0, pad, (), options)


def solve_natively(fun, x0, dtype=np.float64, *, args=(), exact=True, **options):
    """As `solve_on_host`, by the native compiler. Its machine is shared, and `fun` is linked in."""
    objective, pad = _padded_objective(fun, len(x0), exact), _padding(x0, dtype, options)
    with jax.enable_x64(dtype == np.float64):
        return _solve_padded(objective, x0, pad, args, options | {"compiler": "native"})


@functools.cache
def _padded_objective(fun, size, exact):
    @jax.custom_jvp
    def opaque(x):
        return x

    opaque.defjvps(lambda along, *_: np.nan * along)
    both = jax.value_and_grad(lambda x, *args: fun(x[:size], *args))
    return both if exact else lambda x, *args: both(opaque(x), *args)


def _padding(x0, dtype, options):
    size, sizes = len(x0), (4, 32, 128) if options.get("bounds") is None else (32, 128)
    padded = next((most for most in sizes if size <= most), size)
    return lambda part: np.pad(np.broadcast_to(np.asarray(part, dtype), size), (0, padded - size))


def _solve_padded(objective, x0, pad, args, options):
    options = {"maxfev": 10**9, "maxiter": 10_000} | options  # With none it is another program.
    if (bounds := options.pop("bounds", None)) is not None:
        options["bounds"] = pad(bounds[0]), pad(bounds[1])
    size, start = len(x0), pad(x0)
    fixed = np.arange(len(start)) >= size
    result = jax.device_get(jd.minimize(objective, start, args, jac=True, fixed=fixed, **options))
    return dataclasses.replace(result, x=result.x[:size], jac=result.jac[:size], _sides=None)


_ON_HOST = {}


@functools.cache
def _host_objective(size, dtype):
    vector = jax.ShapeDtypeStruct((size,), dtype)

    def ask(name, types, *arrays):
        def answer(*arrays):
            with jax.enable_x64(dtype == np.float64):
                return _ON_HOST[name](*map(np.asarray, arrays))

        return jax.pure_callback(answer, types, *arrays)

    @jax.custom_jvp
    def objective(x):
        return ask("evaluate", (jax.ShapeDtypeStruct((), dtype), vector), x)

    @objective.defjvp
    def with_products(x, along):
        value, grad = objective(*x)
        # As in a real product, the evaluation is needed, so the compiler does not drop it.
        return (value, grad), (grad @ along[0], ask("product", vector, *x, *along, grad))

    return jax.jit(objective)


def _compile_products(fun, x, args):
    """One program for the value, the gradient and a product with the Hessian."""

    def products(x, along, args):
        return jax.jvp(jax.value_and_grad(lambda x: fun(x, *args)), (x,), (along,))

    if _ON_HOST.get("key") != (fun, x.dtype):
        forget_objective()
        _ON_HOST.update(key=(fun, x.dtype), program=jax.jit(products).lower(x, x, args).compile())


def forget_objective():
    """While a program lives, JAX 0.10 gives any other trace its copies of NumPy's arrays."""
    _ON_HOST.clear()
