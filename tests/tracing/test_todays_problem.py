"""A call solves the problem as it is now, and compiles only for a new computation."""

import dataclasses
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

# On Σ(x − t)² one such step is exact, and this is the quickest solve to compile.
OPTIONS = {"method": jd.SteepestDescent(line_search=jd.FixedStep(0.5)), "gtol": 1e-4}


def by_minimize(fun):
    return jd.minimize(fun, np.zeros(1), **OPTIONS).x


def by_multistart(fun):
    return jd.multistart(fun, np.zeros((2, 1)), **OPTIONS).results.x


def by_solver(fun):
    solver = jd.Solver(fun, **OPTIONS)
    return solver.result(solver.step(solver.init(np.zeros(1)))).x


def by_optax(fun):
    # The incoming gradient is only a direction, so the answer comes from `value_fn`.
    optimizer, x = jd.as_optax(jd.SteepestDescent(line_search=jd.Exact())), np.zeros(1)
    value, grad = np.float64(1e9), -np.ones(1)
    return optimizer.update(grad, optimizer.init(x), x, value=value, grad=grad, value_fn=fun)[0]


every_entry = pytest.mark.parametrize("solve", [by_minimize, by_multistart, by_solver, by_optax])


@every_entry
def test_an_edit_deep_in_a_closed_over_array(solve, compilations):
    data = np.full(100_000, 0.5)

    def fun(x):
        return jnp.mean((x - data) ** 2)

    assert_allclose(solve(fun), 0.5)
    data[77_777] += 1e5
    compilations.clear()
    assert_allclose(solve(fun), 1.5)
    assert not compilations


def test_an_edit_of_an_array_that_jax_narrows_to_float32():
    data = np.zeros(100_000)

    def fun(x):
        return jnp.mean((x - data) ** 2)

    with jax.enable_x64(False):
        before = by_minimize(fun)
        data[77_777] = 1e5
        assert_allclose([before, by_minimize(fun)], [[0], [1]], rtol=1e-3)


@every_entry
def test_a_setting_in_a_module(solve):
    config = types.ModuleType("config")

    def fun(x):
        return jnp.sum((x - config.target) ** 2)

    for config.target in (1, 2):
        assert_allclose(solve(fun), config.target)


@every_entry
def test_a_new_lambda_over_a_new_array_compiles_nothing(solve, compilations):
    first, second = jnp.full(100_000, 3, float), jnp.full(100_000, 4, float)
    assert_allclose(solve(lambda x: jnp.mean((x - first) ** 2)), 3)
    compilations.clear()
    assert_allclose(solve(lambda x: jnp.mean((x - second) ** 2)), 4)
    assert not compilations


def test_an_object_in_args_and_a_solve_inside_a_new_jit():
    model = dataclasses.make_dataclass("Model", ["target"])(None)

    def solve():
        return jd.minimize(lambda x, model: (x - model.target) ** 2, 0.0, (model,), **OPTIONS).x

    for model.target in (np.array(1.0), np.array(2.0)):
        assert_allclose([solve(), jax.jit(lambda: solve())()], model.target)


def test_a_rule_that_differs_where_the_value_does_not():
    def with_gradient_towards(target):
        fun = jax.custom_vjp(lambda x: jnp.sum(x))
        fun.defvjp(lambda x: (jnp.sum(x), x), lambda x, weight: (2 * weight * (x - target),))
        return fun

    for target in (np.array([1.0]), np.array([2.0]), 3.0, 4.0):
        assert_allclose(by_minimize(with_gradient_towards(target)), target)


def asking(target):
    """Make an objective that gets its target from the host, deep inside a branch."""

    def ask():
        return jax.pure_callback(lambda: np.array([target]), np.zeros(1))

    return lambda x: jnp.sum((x - jax.lax.cond(jnp.isnan(x[0]), lambda: jnp.zeros(1), ask)) ** 2)


def test_a_new_host_callback_is_called_and_compiles_nothing(compilations):
    assert_allclose(by_minimize(asking(1.0)), 1)
    compilations.clear()
    assert_allclose(by_minimize(asking(2.0)), 2)
    assert not compilations


def test_threads_that_share_a_computation_keep_their_own_callbacks():
    found = {}

    def work(target):
        found[target] = [by_minimize(asking(target)).item() for _ in range(20)]

    threads = [threading.Thread(target=work, args=(target,)) for target in (1.0, 2.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {1.0: [1.0] * 20, 2.0: [2.0] * 20}


def test_a_new_lambda_with_a_library_rule_compiles_nothing(compilations):
    def solve(target):
        return by_minimize(lambda x: jnp.sum((jax.nn.relu(x + 9) - 9 - target) ** 2))

    assert_allclose(solve(np.array([1.0])), 1)
    compilations.clear()
    assert_allclose(solve(np.array([2.0])), 2)
    assert not compilations
