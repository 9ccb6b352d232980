"""Box bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    QUICK,
    ROSENBROCK_START,
    bowl,
    bowl_gradient,
    distance,
    random_bowl,
    rosenbrock,
    seeds,
    status,
)

import jaxdescent as jd

quasi_newton = pytest.mark.parametrize("method", ["bfgs", "lbfgs"])


def test_an_unused_variable_and_a_start_on_its_bound():
    result = jd.minimize(lambda x: -x[0], [1.0, 0.0], bounds=(-1, 1))
    assert result.success
    assert_array_equal(result.x, [1, 0])
    assert_array_equal(result.jac, [-1, 0])


@pytest.mark.parametrize(("method", "gtol"), [("bfgs", None), ("lbfgs", 1e-7)])
def test_the_objective_is_never_evaluated_outside_the_box(method, gtol):
    seen = []

    def entropy(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(x * jnp.log(x) + np.array([-3, 0, 5]) * x)

    result = jd.minimize(entropy, [0.5, 2.0, 0.5], bounds=(1e-12, 1), method=method, gtol=gtol)
    jax.effects_barrier()
    assert result.success
    assert result.x[0] == 1
    assert_allclose(result.x, np.exp([0, -1, -6]), rtol=1e-6)
    assert len(seen) == result.nfev
    assert 1e-12 <= np.min(seen) <= np.max(seen) <= 1


def solve_rosenbrock(lower, upper, method, x0=ROSENBROCK_START, **options):
    bounds = np.array(lower, float), np.array(upper, float)
    return jd.minimize(rosenbrock, x0, bounds=bounds, method=method, **options)


@quasi_newton
def test_an_active_bound_is_met_exactly(method):
    result = solve_rosenbrock([-np.inf, -np.inf], [0.5, np.inf], method)
    assert result.success
    assert result.x[0] == 0.5
    assert_allclose(result.x[1], 0.25)
    assert_allclose(result.jac, [-1, 0], atol=1e-6)


@quasi_newton
def test_a_start_outside_the_box_is_moved_onto_it(method):
    result = solve_rosenbrock([0, 0], [2, 2], method, x0=np.array([-5.0, 7.0]), maxiter=0)
    assert_array_equal(result.x, [0, 2])
    assert result.fun == 401


@quasi_newton
def test_equal_bounds_hold_a_variable(method):
    result = solve_rosenbrock([0.3, -5], [0.3, 5], method)
    assert result.success
    assert result.x[0] == 0.3
    assert_allclose(result.x[1], 0.09)


def test_traced_bounds_that_cross_are_a_status():
    def solve(upper):
        return jd.minimize(distance, 0.0, 3.0, bounds=(0.0, upper))

    results = jax.vmap(solve)(np.array([1.0, -1.0, np.inf, np.nan]))
    assert_array_equal(results.success, [True, False, True, False])
    assert_array_equal(results.status[1::2], jd.Status.INVALID_BOUNDS)
    assert_allclose(results.x[::2], [1, 3])


LOWER, UPPER = np.array([-1.0, -np.inf, 0.0]), np.array([1.0, 2.0, np.inf])


@pytest.mark.parametrize(
    "bounds",
    [
        (LOWER, UPPER),
        (LOWER.tolist(), UPPER.tolist()),
        scipy.optimize.Bounds(LOWER, UPPER),
        [(-1, 1), (None, 2), (0, None)],
        np.stack([LOWER, UPPER], axis=1),
    ],
    ids=["arrays", "lists", "scipy", "pairs", "table"],
)
def test_ways_to_write_bounds(bounds):
    for target in (-5.0, 5.0):
        result = jd.minimize(distance, np.zeros(3), target, bounds=bounds, **QUICK)
        assert_allclose(result.x, np.clip(target, LOWER, UPPER))


@pytest.mark.thorough
def test_bounds_may_be_a_prefix_of_a_pytree():
    x0 = {"layer": {"w": np.zeros(2), "b": np.zeros((), np.float32)}, "scale": np.zeros(2)}
    result = jd.minimize(
        lambda x: sum(distance(leaf, 3) for leaf in jax.tree.leaves(x)),
        x0,
        bounds=(None, {"layer": 0.1, "scale": np.array([1.0, np.inf])}),
    )
    assert result.success
    assert_array_equal(result.x["layer"]["w"], 0.1)
    assert result.x["layer"]["b"] == np.float32(0.1)
    assert_allclose(result.x["scale"], [1, 3], rtol=1e-5)


@pytest.mark.parametrize(
    "method",
    ["steepest", "cg", "bfgs", "lbfgs", optax.sgd(0.05)],
    ids=["steepest", "cg", "bfgs", "lbfgs", "sgd"],
)
@given(seed=seeds)
def test_a_random_box_constrained_quadratic_ends_optimal(method, seed):
    x0, args = random_bowl(seed, n=8, condition=30, quartic=0.0)
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-0.5, 0.1, 8)
    upper = lower + rng.choice([0, 0.2, 0.6, np.inf], 8)
    lower[rng.random(8) < 0.2] = -np.inf

    result = jd.minimize(bowl, x0, args, bounds=(lower, upper), method=method, gtol=1e-7)
    x = np.asarray(result.x)
    gradient = bowl_gradient(x, *args)
    assert status(result) == jd.Status.CONVERGED_GTOL
    assert np.all((lower <= x) & (x <= upper))
    assert np.all(gradient[x > lower] <= 1.001e-7)
    assert np.all(gradient[x < upper] >= -1.001e-7)


@pytest.mark.thorough
def test_a_sweep_keeps_to_its_bounds():
    starts = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    sweep = jd.multistart(rosenbrock, starts, bounds=(-2, np.array([0.5, 2])), lanes=4)
    assert np.all(sweep.results.success)
    assert_array_equal(sweep.results.x[:, 0], 0.5)
    assert_allclose(sweep.results.x[:, 1], 0.25, atol=1e-7)


def test_none_in_a_list_is_no_bound():
    result = jd.minimize(distance, np.ones(3), -5.0, bounds=([0, None, 0], 2), **QUICK)
    assert_allclose(result.x, [0, -5, 0])
