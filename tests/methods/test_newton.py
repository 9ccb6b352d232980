"""Newton's method, with the whole Hessian and without."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from numpy.testing import assert_allclose
from support import ROSENBROCK_START, bowl, bowl_minimizer, random_bowl, rosenbrock, seeds

import jaxdescent as jd
from jaxdescent import problems

both_forms = pytest.mark.parametrize("method", ["newton", "newton-cg"])


@both_forms
@given(seed=seeds)
def test_a_stiff_bowl_takes_a_few_steps(method, seed):
    x0, args = random_bowl(seed, condition=1e6)
    result = jd.minimize(bowl, x0, args, method=method, gtol=1e-8)
    assert result.success and result.nit <= 15
    assert_allclose(result.x, bowl_minimizer(*args), atol=1e-7)


@both_forms
@given(seed=seeds)
def test_bounds_give_the_constrained_minimum(method, seed):
    x0, (matrix, vector, _) = random_bowl(seed, condition=30)
    result = jd.minimize(
        bowl, x0, (matrix, 5 * vector, 0.0), method=method, bounds=(-0.3, 0.3), gtol=1e-9
    )
    root = np.linalg.cholesky(matrix)
    expected = scipy.optimize.lsq_linear(
        root.T, np.linalg.solve(root, 5 * vector), (-0.3, 0.3), "bvls"
    )
    assert result.success and result.nit <= 10
    assert_allclose(result.x, expected.x, atol=1e-8)


def test_it_leaves_a_saddle_that_the_gradient_leads_to():
    result = jd.minimize(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0], method="newton", gtol=1e-9
    )
    assert_allclose(abs(result.x), [0, 1], atol=1e-9)


def test_a_steep_start_does_not_scatter_a_cluster():
    cluster = problems.lennard_jones(7)
    starts = np.random.default_rng(0).uniform(cluster.lower, cluster.upper, (12, 21))
    results = jd.multistart(cluster.fun, starts, method="newton", gtol=1e-6).results
    assert np.all(results.success)
    assert np.max(results.fun) < -15.53  # The highest of its four minima is at −15.533.


@pytest.mark.parametrize("n", [200, 2000])
def test_the_iterations_of_a_boundary_value_problem_do_not_grow_with_its_mesh(n):
    def energy(u):  # Of u″ = −eᵘ, with u = 0 at both ends.
        return (n + 1) * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - jnp.sum(jnp.exp(u)) / (n + 1)

    result = jd.minimize(energy, np.zeros(n), method="newton", gtol=1e-7 / n)
    theta = scipy.optimize.brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 3)
    assert result.success and result.nit <= 6
    assert_allclose(result.x.max(), 2 * np.log(np.cosh(theta / 4)), rtol=1e-4)


def test_a_preconditioner_rescues_conjugate_gradients():
    curvatures = np.geomspace(1, 1e12, 300)
    method = jd.Newton(preconditioner=1 / curvatures)
    result = jd.minimize(
        lambda x: curvatures @ (x - 1) ** 2, np.zeros(300), method=method, gtol=1e-2
    )
    assert result.nit == 1
    assert_allclose(result.x, 1)


def test_a_float32_sweep_with_the_default_test():
    starts = np.random.default_rng(0).uniform(-2, 2, (32, 2)).astype("float32")
    results = jd.multistart(lambda x: rosenbrock(x), starts, method="newton").results
    assert results.success.all()
    assert_allclose(results.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "fun"),
    [
        ("newton", rosenbrock),
        ("lm", jd.SumOfSquares(lambda x: [1 - x[0], 10 * (x[1] - x[0] ** 2)])),
    ],
)
def test_a_trust_region_as_an_optax_transformation(method, fun):
    optimizer = jd.as_optax(method)

    def step(_, carry):
        value, grad = jax.value_and_grad(fun)(carry[0])
        updates, state = optimizer.update(
            grad, carry[1], carry[0], value=value, grad=grad, value_fn=fun
        )
        return optax.apply_updates(carry[0], updates), state

    x, _ = jax.lax.fori_loop(0, 40, step, (ROSENBROCK_START, optimizer.init(ROSENBROCK_START)))
    assert_allclose(x, 1, atol=1e-6)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_trough_that_falls_for_ever_is_unbounded(matrix_free):
    method = jd.Newton(matrix_free=matrix_free)
    result = jd.minimize(lambda x: x[1] ** 2 - x[0], np.array([0.0, 1.0]), method=method)
    assert result.status == jd.Status.UNBOUNDED
