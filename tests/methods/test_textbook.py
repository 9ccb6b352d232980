"""Results that the textbooks prove."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from by_hand import descend
from hypothesis import given
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    bowl,
    bowl_gradient,
    bowl_gradients,
    bowl_minimizer,
    directions,
    path,
    random_bowl,
    seeds,
    step_sizes,
    trace_bowl,
)

import jaxdescent as jd
from jaxdescent import problems

EXACT_DESCENT = jd.SteepestDescent(line_search=jd.Exact())
BETAS = [
    "fletcher-reeves",
    "polak-ribiere",
    "polak-ribiere+",
    "hestenes-stiefel",
    "dai-yuan",
    "hager-zhang",
    "daniel",
]


def test_exact_steepest_descent_zigzags_at_right_angles():
    args = (np.diag([1.0, 9.0]), np.zeros(2), 0.0)
    result = trace_bowl(EXACT_DESCENT, np.array([9.0, 1.0]), args)
    k = np.arange(30)
    assert_allclose(path(result)[:30], np.stack([9 * 0.8**k, (-0.8) ** k], axis=1), rtol=1e-9)
    d = directions(result)[:30]
    d /= np.linalg.norm(d, axis=1, keepdims=True)
    assert_allclose(np.sum(d[1:] * d[:-1], axis=1), 0, atol=1e-9)


@given(seeds)
def test_exact_steepest_descent_keeps_to_the_kantorovich_rate(seed):
    condition = 2.0 + seed % 30
    x0, args = random_bowl(seed, condition=condition, quartic=0.0)
    errors = path(trace_bowl(EXACT_DESCENT, x0, args, gtol=1e-5)) - bowl_minimizer(*args)
    gaps = np.einsum("ki,ij,kj->k", errors, args[0], errors)
    assert len(gaps) > 3
    assert np.max(gaps[1:] / gaps[:-1]) <= ((condition - 1) / (condition + 1)) ** 2 + 1e-7


@given(seeds)
def test_exact_search_finds_the_step_of_a_quadratic_in_a_few_evaluations(seed):
    x0, args = random_bowl(seed, quartic=0.0)
    result = trace_bowl(EXACT_DESCENT, x0, args, gtol=1e-4)
    g = bowl_gradients(result, args)[:-1]
    expected = np.sum(g * g, axis=1) / np.einsum("ki,ij,kj->k", g, args[0], g)
    assert_allclose(step_sizes(result), expected, rtol=1e-9)
    assert result.nfev <= 1 + 5 * result.nit


@pytest.mark.parametrize("beta", BETAS)
def test_every_beta_is_linear_conjugate_gradients_on_a_quadratic(beta):
    x, args = random_bowl(0, quartic=0.0)
    matrix = args[0]
    points, found = descend(jd.ConjugateGradient(beta, line_search=jd.Exact()), x, args, 1e-8)

    expected, residual = [x], -bowl_gradient(x, *args)
    d = residual
    for _ in x:
        step = residual @ residual / (d @ matrix @ d)
        expected.append(expected[-1] + step * d)
        old, residual = residual, residual - step * matrix @ d
        d = residual + (residual @ residual) / (old @ old) * d

    assert len(found) == len(x)
    assert_allclose(points, expected, atol=1e-9)
    products = found @ matrix @ found.T
    assert_allclose(products, np.diag(np.diag(products)), atol=1e-8)


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (jd.SteepestDescent(norm=1, line_search=jd.Exact()), {133}),
        (jd.SteepestDescent(norm=2, line_search=jd.Exact()), {133}),
        # The first searches zero a component of g. Its rounded sign sets the path: by 40-digit
        # arithmetic with each sign forced, between 96 and 101 steps.
        (jd.SteepestDescent(norm=np.inf, line_search=jd.Exact()), range(96, 102)),
        (jd.ConjugateGradient("fletcher-reeves", line_search=jd.Exact()), {2}),
        (jd.ConjugateGradient("polak-ribiere", line_search=jd.Exact()), {2}),
    ],
    ids=["l1", "l2", "linf", "fletcher-reeves", "polak-ribiere"],
)
def test_steps_along_a_curved_valley(method, steps):
    valley = problems.valley()
    result = jd.minimize(valley.fun, valley.x0, method=method, gtol=1e-4, gtol_norm=2)
    assert result.success
    assert int(result.nit) in steps
    assert (1e-9 if result.nit > 2 else 0) <= result.fun < 2e-8


@given(seeds)
def test_armijo_with_an_initial_step_is_the_plain_rule(seed):
    x, args = random_bowl(seed)
    search = jd.Armijo(c1=0.3, shrink=0.7, initial_step=1.0)
    result = trace_bowl(jd.SteepestDescent(line_search=search), x, args, gtol=1e-4)

    expected = [x]
    while np.max(abs(g := bowl_gradient(x, *args))) > 1e-4:
        step = 1.0
        while bowl(x - step * g, *args) > bowl(x, *args) - 0.3 * step * g @ g:
            step *= 0.7
        x = x - step * g
        expected.append(x)
    assert_allclose(path(result), expected, atol=1e-10)


def test_a_fixed_step_of_a_half_halves_x():
    method = jd.SteepestDescent(line_search=jd.FixedStep(0.5))
    result = jd.minimize(lambda x: x**2 / 2, 1.0, method=method, gtol=0, maxiter=20, history=True)
    assert_array_equal(result.history.x, 0.5 ** np.arange(21))


@pytest.mark.thorough
def test_softmax_regression_on_digits_reaches_the_loss_that_scipy_does():
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    features, targets = np.c_[pixels / 16, np.ones(len(pixels))], np.eye(10)[labels]

    def loss(weights, features, targets):
        logits = features @ weights
        misfit = logsumexp(logits, axis=1) - (logits * targets).sum(axis=1)
        return misfit.mean() + 1e-3 * (weights**2).sum() / 2

    def loss_and_gradient(flat):
        weights = flat.reshape(65, 10)
        logs = scipy.special.log_softmax(features @ weights, axis=1)
        gradient = features.T @ (np.exp(logs) - targets) / len(features) + 1e-3 * weights
        return -np.sum(logs * targets) / len(features) + 1e-3 * flat @ flat / 2, gradient.ravel()

    reference = scipy.optimize.minimize(
        loss_and_gradient,
        np.zeros(650),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-8},
    )
    result = jd.minimize(loss, np.zeros((65, 10)), (features, targets))
    assert result.success
    assert_allclose(result.fun, reference.fun, rtol=0, atol=1e-8)
