"""ℓ₁ terms, against soft thresholds and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso
from support import distance

import jaxdescent as jd

POINTS, SIZE = 12, 8


def misfit(x, features, targets):
    return jnp.sum((features @ x - targets) ** 2) / 2


def lasso(features, targets, weight, x0=0.0):
    """With zeros to make up one size."""
    rows, size = np.shape(features)
    features = np.pad(np.array(features, float), ((0, POINTS - rows), (0, SIZE - size)))
    args = features, np.pad(np.array(targets, float), (0, POINTS - rows))
    result = jd.minimize(misfit, np.pad(x0 + np.zeros(size), (0, SIZE - size)), args, l1=weight)
    assert result.success
    return np.asarray(result.x)[:size], result.fun


@pytest.mark.parametrize("x0", [0.0, -3.0, 50.0])
def test_a_tiny_weight_beside_a_tiny_gradient(x0):
    assert_allclose(lasso([[0.001]], [0.002], 1e-6, x0)[0], 1, rtol=1e-7)


@pytest.mark.parametrize("x0", [[0, 0], [2, 0], [1, 1], [5, -3], [-4, 3]])
def test_an_exact_fit_is_not_the_end(x0):
    x, _ = lasso([[1, 2]], [2], 1e-8, np.array(x0))
    assert x[0] == 0
    assert_allclose(x[1], 1 - 2.5e-9, rtol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_scikit_learns_lasso(seed):
    rng = np.random.default_rng(seed)
    rows, weight = (6, POINTS)[seed % 2], 10 ** rng.uniform(-2, 0.7)
    features, targets = (
        rng.normal(size=(rows, SIZE)) + rng.normal(size=(rows, 1)),
        rng.normal(size=rows),
    )
    peer = Lasso(weight / rows, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(
        features, targets
    )
    x, value = lasso(features, targets, weight, (seed % 3) * rng.normal(size=SIZE))
    assert_array_equal(x == 0, peer.coef_ == 0)
    assert_allclose(x, peer.coef_, atol=1e-6)
    assert_allclose(value, misfit(x, features, targets) + weight * abs(x).sum(), rtol=1e-13)


@pytest.mark.thorough
def test_a_path_over_the_weight_and_its_slopes():
    target, weights = np.array([3.0, -1.0, 0.2]), np.array([0.1, 1.0, 3.0, 7.0])

    def solve(weight):
        result = jd.minimize(distance, np.ones(3), target, l1=weight)
        return result.x, result.fun

    (x, _), (dx, dfun) = jax.jit(jax.vmap(lambda w: jax.jvp(solve, (w,), (1.0,))))(weights)
    shrunk = np.sign(target) * np.maximum(abs(target) - weights[:, None] / 2, 0)
    assert_allclose(x, shrunk, rtol=1e-9)
    assert_allclose(dx, -np.sign(shrunk) / 2, rtol=1e-9)
    assert_allclose(dfun, abs(shrunk).sum(axis=1), rtol=1e-9)


@pytest.mark.thorough
def test_with_residuals_bounds_and_a_constraint():
    """The multiplier is 1, so each free weight is its target less 1, shrunk by 1."""
    target = np.array([5.0, 1.5, -2.0, -9.0])
    result = jd.least_squares(
        lambda p: (p["weights"] - target, p["offset"] - 1.5),
        {"weights": np.array([-1.0, -1.0, 1.0, 1.0]), "offset": 0.0},
        l1={"weights": 1.0},
        bounds=(-4, None),
        constraints=jd.Constraint(lambda p: p["weights"].sum() + p["offset"], -2.5, -2.5),
    )
    assert result.success
    assert_allclose(result.x["weights"], [3, 0, -2, -4], rtol=1e-8)
    assert_allclose([result.x["offset"], result.multipliers[0]], [0.5, 1], rtol=1e-8)


def test_a_failure_at_a_kink_points_to_l1():
    failures = jd.Status.STALLED, jd.Status.LINE_SEARCH_FAILED, jd.Status.PRECISION_LIMIT
    assert all("l1=" in each.message and "kink" in each.message.lower() for each in failures)
