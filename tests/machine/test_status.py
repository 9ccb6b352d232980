"""Each run says truly why it ended, on inputs that have fooled other optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from support import ROSENBROCK_START, rosenbrock, rosenbrock_gradient, solve_on_host, status

import jaxdescent as jd

every_method = pytest.mark.parametrize("method", [None, "lbfgs", "bfgs", "cg"])
in_float32 = pytest.mark.parametrize("method", [None, "lbfgs", "cg"])
with_gtol = pytest.mark.parametrize("method", [None, "cg"])


def log_loss(b):
    p = jnp.exp(b) / (1 + jnp.exp(b))
    return -750 * jnp.log(p) - 250 * jnp.log(1 - p)


OBJECTIVES = {
    "square": lambda x: jnp.sum(x**2),
    "square less two": lambda x: jnp.sum(x**2) - 2,
    "infinity": lambda x: jnp.full((), jnp.inf, x.dtype),
    "nan": lambda x: jnp.full((), jnp.nan, x.dtype),
    "slope": lambda x: -jnp.sum(x),
    "dome": lambda x: -jnp.sum(x**2),
    "quartic": lambda x: jnp.sum((x - 0.1) ** 4),
    "log loss": lambda x: log_loss(x[0]),
    "rosenbrock": rosenbrock,
    "tiny rosenbrock": lambda x: 1e-12 * rosenbrock(x),
    "huge rosenbrock": lambda x: 1e12 * rosenbrock(x),
    "raised rosenbrock": lambda x: 1000 + rosenbrock(x),
}


def solve(name, x0, method, dtype=np.float64, **options):
    return solve_on_host(OBJECTIVES[name], x0, dtype, method=method, **options)


@every_method
def test_a_value_of_zero_at_the_start_is_not_convergence(method):
    result = solve("square less two", [1, 1], method)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-8)


@every_method
def test_a_start_at_the_minimum_succeeds_in_no_steps(method):
    result = solve("square", [0], method)
    assert result.success
    assert (result.nit, result.x[0]) == (0, 0)
    assert result.nfev <= 5  # The others show that it is no maximum.


@every_method
@pytest.mark.parametrize("name", ["rosenbrock", "raised rosenbrock", "square less two"])
def test_a_solve_restarted_from_its_result_stays_there(name, method):
    first = solve(name, ROSENBROCK_START, method)
    second = solve(name, first.x, method)
    assert first.success
    assert second.success, second.message
    assert_allclose(second.x, first.x, atol=1e-7)


@every_method
@pytest.mark.parametrize(
    ("name", "x0"), [("infinity", [1, 1]), ("nan", [1, 1]), ("square", [np.nan, 1])]
)
def test_a_non_finite_start_fails_and_says_so(name, x0, method):
    result = solve(name, x0, method)
    assert not result.success
    assert status(result) == jd.Status.NON_FINITE
    assert "non-finite" in result.message


@every_method
@pytest.mark.parametrize(("name", "x0"), [("slope", [0]), ("slope", [1, 1]), ("dome", [1, 1])])
def test_an_unbounded_objective_fails_promptly(name, x0, method):
    result = solve(name, x0, method)
    assert not result.success
    assert "unbounded" in result.message
    assert result.nfev < 200


def backwards(x):
    return scipy.optimize.rosen(x), -scipy.optimize.rosen_der(x)


@every_method
def test_a_gradient_of_the_wrong_sign_is_suspected(method):
    result = solve_on_host(None, ROSENBROCK_START, value_and_grad=backwards, method=method)
    assert not result.success
    assert "check_gradient" in result.message
    assert_allclose(result.x, ROSENBROCK_START, atol=1e-6)


@with_gtol
def test_a_flat_minimum_is_followed_down_to_gtol(method):
    result = solve("quartic", [1], method, gtol=1e-12)
    assert status(result) == jd.Status.CONVERGED_GTOL
    assert abs(result.x[0] - 0.1) <= 6.3e-5


@every_method
@pytest.mark.parametrize("name", ["tiny rosenbrock", "huge rosenbrock"])
def test_defaults_do_not_depend_on_the_units_of_the_objective(name, method):
    result = solve(name, ROSENBROCK_START, method)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize("kind", [jd.BFGS, jd.LBFGS])
def test_quasi_newton_with_armijo_crosses_negative_curvature(kind):
    result = jd.minimize(
        lambda x: x**4 / 4 - x**2 / 2, 0.1, method=kind(line_search=jd.Armijo()), gtol=1e-8
    )
    assert result.success
    assert_allclose(abs(result.x), 1, atol=1e-7)


@in_float32
def test_a_step_into_nan_is_shortened(method):
    result = solve("log loss", [0], method, np.float32)
    assert result.success
    assert_allclose(result.x, np.log(3), atol=1e-3)


@in_float32
def test_the_limit_of_float32_is_a_success_by_default(method):
    result = solve("raised rosenbrock", [3, 3], method, np.float32)
    assert result.success
    assert_allclose(result.x, 1, atol=0.02)
    assert result.nfev < 500


@with_gtol
def test_a_gtol_beyond_float32_is_blamed_on_precision(method):
    result = solve("raised rosenbrock", [3, 3], method, np.float32, gtol=1e-30)
    assert_allclose(result.x, 1, atol=0.02)
    if np.any(result.jac):
        assert not result.success
        assert status(result) == jd.Status.PRECISION_LIMIT
        assert "precision" in result.message
    else:
        assert result.success


@every_method
@pytest.mark.parametrize(("budget", "count"), [("maxiter", "nit"), ("maxfev", "nfev")])
def test_a_spent_budget_returns_a_point_with_its_own_value_and_gradient(budget, count, method):
    last_value = np.inf
    for limit in range(budget == "maxfev", 15):
        result = solve("rosenbrock", ROSENBROCK_START, method, **{budget: limit})
        assert status(result).name == budget.upper()
        assert not result.success
        assert budget in result.message
        assert getattr(result, count) == limit
        assert_allclose(result.fun, rosenbrock(result.x), rtol=1e-12)
        assert_allclose(result.jac, rosenbrock_gradient(np.asarray(result.x)), rtol=1e-9)
        assert result.fun <= last_value
        last_value = result.fun


def test_one_failure_in_a_batch_is_silent_and_spoils_nothing(capfd):
    def solve_for(a):
        return jd.minimize(lambda x: a * x**2 - x, 0.0)

    results = jax.vmap(solve_for)(np.array([1.0, 0.0]))
    assert_array_equal(results.success, [True, False])
    assert_allclose(results.x[0], 0.5)
    assert "unbounded" in results.message[1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [jd.SteepestDescent, jd.ConjugateGradient, jd.BFGS, jd.LBFGS])
def test_a_perfect_preconditioner_solves_a_quadratic_at_once(kind):
    method = kind(preconditioner=np.array([1, 1e-6]))
    result = jd.minimize(
        lambda x: (x[0] ** 2 + 1e6 * x[1] ** 2) / 2, np.ones(2), method=method, gtol=1e-12
    )
    assert result.success
    assert result.nit <= 2
    assert_allclose(result.x, 0, atol=1e-12)


def test_every_status_has_a_message_of_its_own():
    assert len({code.message for code in jd.Status}) == len(jd.Status)


def test_slow_starts_finish_alone_with_their_own_data():
    # These steps leave x = (1 − rate)ᵏ, so the smallest rates take thousands of passes.
    rates = np.full(64, 0.5)
    rates[[3, 40]] = 0.004, 0.005
    method = jd.SteepestDescent(line_search=jd.FixedStep(0.5))
    results = jd.multistart(
        lambda x, rate: rate * x**2,
        np.ones(64),
        (rates,),
        args_axes=0,
        method=method,
        gtol=1e-8,
        lanes=16,
    ).results
    steps = np.ceil(np.log(1e-8 / (2 * rates)) / np.log(1 - rates))
    assert steps.max() > 3000
    assert_allclose(results.nit, steps)
    assert_allclose(results.x, (1 - rates) ** steps, rtol=1e-9)


def test_a_network_that_is_solved_to_round_off_is_told_to_use_x():
    def misfit(p, x):
        return p[2] @ jnp.tanh(p[0][:, None] * x[None] + p[1][:, None]) - jnp.sin(2 * x)

    with jax.enable_x64(False):
        start = np.random.default_rng(0).normal(size=(3, 16)).astype(np.float32)
        result = jd.least_squares(misfit, start, np.linspace(-2, 2, 32))
    assert result.fun < 1e-6
    assert "far from" not in result.message and (result.success or "use x" in result.message)


@pytest.mark.thorough
def test_a_traced_l1_weight_that_is_negative_or_nan_fails():
    solve_for = jax.jit(lambda l1: jd.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), l1=l1))
    assert_allclose(solve_for(1.0).x, 0.5)
    for weight in (-1.0, np.nan):
        result = solve_for(weight)
        assert status(result) == jd.Status.INVALID_BOUNDS and "l1" in result.message


def test_a_slight_fall_that_a_trust_region_did_not_foresee_is_no_success():
    # Newton's step for √(1 + x²) is to −x³, so from next to 1 it lands at nearly the same height.
    result = jd.minimize(lambda x: jnp.sqrt(1 + x**2), 0.999, method="newton", frtol=0.01)
    assert result.success
    assert abs(result.x) < 0.1
