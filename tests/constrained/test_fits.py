"""Errors of fits with constraints, against the same fits with the constraints eliminated."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdescent as jd

X = np.linspace(0, 1, 20)
Y = 0.2 + 0.5 * X + 0.4 * X**2 + 0.01 * np.random.default_rng(0).normal(size=20)
TIED = np.array([[1.0, 0], [0, 1], [-1, -1]])
"""(a, b, c − 1) from (a, b), where a + b + c = 1."""


def parabola(x, a, b, c):
    return a + b * x + c * x**2


def eliminated(y):
    design = np.vander(X, 3, increasing=True) @ TIED
    best, (chisqr,), *_ = np.linalg.lstsq(design, y - X**2)
    covariance = chisqr / (len(X) - 2) * TIED @ np.linalg.inv(design.T @ design) @ TIED.T
    return TIED @ best + [0, 0, 1], covariance


CONSTRAINTS = [
    jd.Constraint(jnp.sum, 1, 1),
    jd.Constraint(lambda p: 3 * p.sum(), 3, 3),
    jd.Constraint(lambda p: p[0], upper=5),
]


def test_the_covariance_follows_the_active_constraints():
    fit = jd.curve_fit(parabola, X, Y, constraints=CONSTRAINTS)
    best, covariance = eliminated(Y)
    assert fit.dof == 18
    assert_allclose(fit[0], best, rtol=1e-8)
    assert_allclose(fit[1], covariance, rtol=1e-7)


@pytest.mark.thorough
def test_a_batch_with_intervals():
    fits = jd.curve_fit(parabola, X, np.stack([Y, Y[::-1]]), batch=True, constraints=CONSTRAINTS)
    best, covariance = eliminated(Y[::-1])
    assert fits.dof.tolist() == [18, 18]
    assert_allclose(fits[1][1], covariance, rtol=1e-7)
    reach = stats.t.ppf(stats.norm.cdf(1), 18) * np.diag(covariance) ** 0.5
    assert_allclose(fits.interval().upper[1] - best, reach, rtol=1e-3)


@pytest.mark.thorough
def test_a_constraint_can_determine_a_redundant_parameter():
    product = jd.Constraint(lambda p: p["a"] - 2 * p["b"], 0, 0)
    start = {"a": 1.0, "b": 1.0}
    fit = jd.curve_fit(lambda x, a, b: (a + b) * x, X, Y, start, 1.0, True, constraints=product)
    assert_allclose([fit.stderr["a"], fit.stderr["b"]], np.array([2, 1]) / 3 / np.linalg.norm(X))


@pytest.mark.thorough
def test_the_curvature_of_a_constraint_counts():
    """On the circle the objective is −4 cos θ, so θ has an error of ½."""

    def fun(x, force):
        return -force * x[0]

    circle = jd.Constraint(lambda x, force: x @ x, 1, 1)
    result = jd.minimize(fun, np.ones(2), 4.0, constraints=circle)
    assert_allclose(
        jd.uncertainty(fun, result, 4.0, constraints=circle).stderr, [0, 0.5], atol=1e-7
    )
    with pytest.raises(ValueError, match="constraints must be the 1 that"):
        jd.uncertainty(fun, result, 4.0)
