"""Derivatives of solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import bowl, bowl_minimizer, distance, random_bowl

import jaxdescent as jd

TOLERANCES = {np.float32: 2e-3, np.float64: 1e-7}


def shrunk(x, theta):
    """Lowest at x = 1/(1 + θ)."""
    return (x - 1) ** 2 / 2 + theta * x**2 / 2


def shrunk_minimizer(theta):
    return jd.minimize(shrunk, jnp.zeros_like(theta), theta).x


@pytest.mark.thorough
def test_a_closed_over_value_has_a_derivative_and_the_start_has_none():
    def solution(theta, x0):
        return jd.minimize(lambda x: (6 - theta * x) ** 2 / 2, x0).x

    x, (by_theta, by_start) = jax.value_and_grad(solution, (0, 1))(np.float32(2), np.float32(0))
    assert by_theta.dtype == np.float32
    assert_allclose([x, by_theta], [3, -1.5], rtol=TOLERANCES[np.float32])
    assert by_start == 0


@pytest.mark.thorough
def test_second_derivatives_in_every_order_of_modes():
    modes = jax.jacfwd, jax.jacrev

    def derivatives(theta):
        return [
            outer(lambda theta, inner=inner: (inner(shrunk_minimizer)(theta),) * 2, has_aux=True)(
                theta
            )
            for outer in modes
            for inner in modes
        ]

    assert_allclose(jax.jit(derivatives)(1.0), [[0.25, -0.25]] * 4)


def test_vmap_and_grad_in_either_order():
    thetas = np.array([0.5, 1.0, 3.0])
    inside = jax.vmap(jax.grad(shrunk_minimizer))
    outside = jax.grad(lambda thetas: jax.vmap(shrunk_minimizer)(thetas).sum())
    found = jax.jit(lambda thetas: [inside(thetas), outside(thetas)])(thetas)
    assert_allclose(found, [-1 / (1 + thetas) ** 2] * 2)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_x_fun_and_aux_against_finite_differences(dtype):
    x0, (matrix, vector, quartic) = random_bowl(0)

    def outputs(theta):
        def fun(x, vector):
            return bowl(x, dtype(matrix), vector, theta[4]), jnp.sin(x) * vector

        result = jd.minimize(fun, dtype(x0), theta[:4], has_aux=True)
        return jnp.concatenate([result.x, result.fun[None], result.aux])

    def reference(theta):
        args = matrix, theta[:4], theta[4]
        x = bowl_minimizer(*args)
        return np.r_[x, bowl(x, *args), np.sin(x) * theta[:4]]

    theta = np.r_[vector, quartic]
    expected = [(reference(theta + h) - reference(theta - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    found = jax.jit(jax.jacrev(outputs))(dtype(theta))
    assert_allclose(np.transpose(found), expected, atol=TOLERANCES[dtype])


@pytest.mark.thorough
def test_active_bounds_hold_their_variables_and_move_them():
    def solution(theta):
        def fun(x):
            return (x[0] - theta[0]) ** 2 + (x[1] - theta[0] * x[0]) ** 2

        upper = jnp.stack([theta[1], theta[2]])
        result = jd.minimize(fun, np.zeros(2), bounds=(None, upper))
        return jnp.append(result.x, result.fun)

    # At θ = (3, 1, 9) the solution is (θ₁, θ₀θ₁), and the value is (θ₁ − θ₀)².
    jacobian = jax.jit(jax.jacrev(solution))(np.array([3.0, 1, 9]))
    assert_allclose(jacobian, [[0, 1, 0], [1, 3, 0], [4, -4, 0]], atol=1e-6)


@pytest.mark.parametrize("n", [2, 300])
@pytest.mark.thorough
def test_a_singular_hessian(n):
    def total(theta):
        return jd.minimize(lambda x: (x.sum() - theta) ** 2, np.zeros(n)).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(2.0), 1)


@pytest.mark.parametrize(
    ("n", "dtype"), [(3, np.float32), (50_000, np.float32), (50_000, np.float64)]
)
@pytest.mark.thorough
def test_cotangents_of_any_size_and_problems_too_large_for_a_matrix(n, dtype):
    curvatures = np.linspace(1, 10, n, dtype=dtype)

    def solution(pull):
        return jd.minimize(lambda x: jnp.sum(curvatures * x**2 / 2 - pull * x), 0 * pull).x

    pull_back = jax.jit(lambda pull, cotangent: jax.vjp(solution, pull)[1](cotangent)[0])
    for size in (0.0, 1e-30, 1.0, 1e30):
        gradient = pull_back(np.ones(n, dtype), np.full(n, size, dtype))
        assert_allclose(gradient, size / curvatures, rtol=TOLERANCES[dtype])


def test_the_linear_solver_can_be_replaced_and_fun_does_not_need_it():
    def doubled(matvec, b):
        # The cube root marks this solver in a lowered program.
        return jnp.cbrt(8 * b**3) / matvec(jnp.ones_like(b))

    def derivative_of(field):
        def output(theta):
            return getattr(jd.minimize(shrunk, 0.0, theta, linear_solver=doubled), field)

        return jax.jit(jax.grad(output)).lower(1.0)

    of_x, of_fun = derivative_of("x"), derivative_of("fun")
    assert "cbrt" in of_x.as_text()
    assert "cbrt" not in of_fun.as_text()
    assert_allclose(of_x.compile()(1.0), 2 * -0.25)


def test_a_forward_only_objective_has_a_reverse_derivative():
    def root(x):
        return jax.lax.while_loop(
            lambda s: abs(s * s - x) > 1e-14, lambda s: (s + x / s) / 2, x + 1
        )

    def square(theta):
        return jd.minimize(lambda x: (root(x) - theta) ** 2, 1.0, jac="forward").x

    assert_allclose(jax.jit(jax.grad(square))(2.0), 4, rtol=1e-6)


def test_a_complex_solution_has_a_derivative():
    def modulus_squared(theta):
        z = jd.minimize(lambda z: jnp.real((w := z - theta * (1 + 2j)) * w.conj()), 0j).x
        return z.real**2 + z.imag**2

    assert_allclose(jax.jit(jax.grad(modulus_squared))(2.0), 20)


def test_the_results_and_the_best_of_a_sweep():
    thetas, tolerance = np.array([2.0, 0.5, 1.0]), TOLERANCES[np.float64]

    def outputs(thetas):
        sweep = jd.multistart(shrunk, np.zeros(3), thetas, args_axes=0)
        return sweep.results.x, sweep.best.x, sweep.best.fun

    each, best_x, best_fun = jax.jit(jax.jacrev(outputs))(thetas)
    assert_allclose(each, np.diag(-1 / (1 + thetas) ** 2), atol=tolerance)
    assert_allclose(best_x, [0, -4 / 9, 0], atol=tolerance)
    assert_allclose(best_fun, [0, 2 / 9, 0], atol=tolerance)


def test_a_failed_start_does_not_spoil_the_gradient_of_the_others():
    def best(theta):
        # Lowest at θ², and NaN in value and gradient where x is negative.
        sweep = jd.multistart(lambda x: x - 2 * theta * jnp.sqrt(x), np.array([-1.0, 1.0, np.nan]))
        return sweep.best.x, sweep.results.success

    gradient, success = jax.jit(jax.grad(best, has_aux=True))(3.0)
    assert_array_equal(success, [False, True, False])
    assert_allclose(gradient, 6, rtol=1e-6)


def test_memory_for_a_gradient_does_not_grow_with_the_iterations():
    def saved_numbers(maxiter):
        def solution(target):
            return jd.minimize(distance, np.zeros(3), target, maxiter=maxiter).x

        pull_back = jax.eval_shape(lambda target: jax.vjp(solution, target)[1], np.ones(3))
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert saved_numbers(10) == saved_numbers(10_000) < 100


def test_fixed_steps_in_a_scan_are_reverse_differentiable():
    def after_five_steps(step, x0, target):
        solver = jd.Solver(distance, method=jd.SteepestDescent(line_search=jd.FixedStep(step)))
        state = solver.init(x0, target)
        state, _ = jax.lax.scan(
            lambda state, _: (solver.step(state, target), None), state, length=5
        )
        return solver.result(state).x

    # x₅ = target + (1 − 2·step)⁵(x₀ − target).
    x, gradients = jax.jit(jax.value_and_grad(after_five_steps, (0, 1, 2)))(0.1, 3.0, 1.0)
    assert_allclose(x, 1 + 2 * 0.8**5)
    assert_allclose(gradients, [-20 * 0.8**4, 0.8**5, 1 - 0.8**5])
