"""`check_gradient`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROSENBROCK_START, distance, rosenbrock, rosenbrock_gradient

import jaxdescent as jd


def scaled(x, scale, error):
    return scale * rosenbrock(x)


def scaled_gradient(x, scale, error):
    return scale * jax.grad(rosenbrock)(x) * (1 + error)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [2, 1000])
def test_a_right_gradient_passes_and_a_wrong_one_fails_at_any_scale(n, dtype):
    x = np.random.default_rng(0).uniform(-1, 1, n).astype(dtype)
    for scale in (1e-12, 1.0, 1e12):
        right, wrong = (
            jd.check_gradient(scaled, x, (scale, error), jac=scaled_gradient)
            for error in (0.0, 0.3)
        )
        assert right, right.message
        assert right.ok
        assert not wrong
        assert not wrong.ok
        assert right.error < 0.01 < wrong.error
        assert right.message != wrong.message


def test_a_wrong_custom_rule_in_one_leaf_is_found():
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(x)

    sine.defjvps(lambda tangent, value, x: -jnp.cos(x) * tangent)

    def fun(p, wave):
        return distance(p["a"], 1) + wave(p["b"]), p["a"]

    x = {"a": np.array([0.3, 2.0]), "b": 0.7}
    assert jd.check_gradient(fun, x, (jnp.sin,), has_aux=True)
    assert not jd.check_gradient(fun, x, (sine,), has_aux=True)


def test_a_gradient_that_fun_returns_is_the_one_checked():
    def fun(x, sign):
        return rosenbrock(x), sign * jnp.array(rosenbrock_gradient(x))

    assert jd.check_gradient(fun, ROSENBROCK_START, 1.0, jac=True)
    assert not jd.check_gradient(fun, ROSENBROCK_START, -1.0, jac=True)


def test_a_non_finite_gradient_fails_and_says_so():
    check = jd.check_gradient(jnp.sqrt, 0.0)
    assert not check
    assert "not finite" in check.message
