"""Models with more parameters than the data can tell apart have a flat valley of minima."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd


def softmax_regression(random, features, classes):
    inputs = np.c_[np.ones(400), random.normal(size=(400, features - 1))]
    scores = inputs @ random.normal(0, 0.6, (features, classes))
    labels = np.eye(classes)[np.argmax(scores + random.gumbel(size=scores.shape), axis=1)]

    def misfit(p):
        return -jnp.sum(labels * jax.nn.log_softmax(inputs @ p.reshape(features, classes)))

    return misfit, features * classes


def all_dummies_and_an_intercept(random):
    design = np.c_[np.ones(100), np.eye(4)[random.integers(0, 4, 100)], random.normal(50, 10, 100)]
    readings = design @ random.normal(size=6) + random.normal(size=100)
    return lambda p: jnp.sum((design @ p - readings) ** 2), 6


def ratings_from_games(random):
    (home, away), skill = random.integers(0, 10, (2, 300)), random.normal(size=10)
    signs = np.sign(skill[home] - skill[away] + random.logistic(size=300))
    return lambda p: jnp.sum(jax.nn.softplus(signs * (p[away] - p[home]))), 10


def rayleigh_quotient(random):
    matrix = random.normal(size=(8, 8))
    return lambda x: x @ (matrix + matrix.T) @ x / (x @ x), 8


MODELS = {
    "softmax": lambda random: softmax_regression(random, 3, 4),
    "large-softmax": lambda random: softmax_regression(random, 10, 5),
    "dummies": all_dummies_and_an_intercept,
    "ratings": ratings_from_games,
    "rayleigh": rayleigh_quotient,
}


@pytest.mark.parametrize("name", MODELS)
def test_float32_succeeds_without_drifting_along_the_valley(name):
    random = np.random.default_rng(0)
    fun, size = MODELS[name](random)
    starts = random.uniform(-1, 1, (32, size))
    least = scipy.optimize.minimize(jax.jit(jax.value_and_grad(fun)), starts[0], jac=True).fun
    with jax.enable_x64(False):
        results = jd.multistart(fun, np.float32(starts), lanes=1).results
    assert np.all(results.success)
    assert_allclose(results.fun, least, rtol=1e-4)
    assert np.median(np.max(np.abs(results.x), axis=1)) < 30


def product_misfit(p, matrix):
    rows, columns = matrix.shape
    rank = p.size // (rows + columns)
    left, right = p[: rank * rows].reshape(rows, rank), p[rank * rows :].reshape(rank, columns)
    return jnp.sum((left @ right - matrix) ** 2)


@pytest.mark.parametrize("shape", [(8, 6), (10, 8)])
def test_a_factorisation_leaves_the_saddle_at_zero(shape):
    rows, columns = shape
    matrices = np.random.default_rng(0).normal(size=(16, *shape)) * np.logspace(0, 3, columns)

    with jax.enable_x64(False):
        starts, args = np.zeros((16, 2 * (rows + columns)), np.float32), (np.float32(matrices),)
        results = jd.multistart(product_misfit, starts, args, args_axes=0, lanes=1).results
    assert np.all(results.success)
    assert_allclose(results.fun, np.sum(np.linalg.svd(matrices)[1][:, 2:] ** 2, axis=1), rtol=1e-3)


def test_curvature_measured_beside_a_saddle_sends_no_factor_towards_infinity():
    matrices = np.random.default_rng(0).normal(size=(512, 8, 6)) * np.logspace(0, 3, 6)
    with jax.enable_x64(False):
        starts, args = np.zeros((512, 28), np.float32), (np.float32(matrices),)
        results = jd.multistart(product_misfit, starts, args, args_axes=0, lanes=1).results
    assert np.mean(results.success) > 0.99
    assert np.max(np.abs(results.x)) < 1e8


def charges_on_a_sphere(x):
    points = x.reshape(8, 3) / jnp.linalg.norm(x.reshape(8, 3), axis=1, keepdims=True)
    first, second = np.triu_indices(8, 1)
    return jnp.sum(1 / jnp.linalg.norm(points[first] - points[second], axis=1))


def test_many_curved_symmetries_do_not_hide_a_minimum():
    starts = np.random.default_rng(0).normal(size=(1024, 24))
    with jax.enable_x64(False):
        results = jd.multistart(charges_on_a_sphere, np.float32(starts), lanes=1).results
    # The square antiprism. One run in thousands stops on a saddle too shallow for float32.
    assert np.mean(results.success & (abs(results.fun - 19.675287861) < 2e-4)) > 0.997


def test_a_large_factorisation_succeeds_though_its_hessian_is_singular():
    random = np.random.default_rng(0)
    matrix = 10 * random.normal(size=(40, 4)) @ random.normal(size=(4, 30))
    matrix += random.normal(0, 0.1, matrix.shape)
    misfit = partial(product_misfit, matrix=matrix)

    with jax.enable_x64(False):
        results = jd.multistart(misfit, np.float32(random.normal(size=(8, 280)))).results
    assert np.all(results.success)
    assert_allclose(results.fun, np.sum(np.linalg.svd(matrix)[1][4:] ** 2), rtol=1e-3)


@pytest.mark.parametrize(("rows", "columns", "scale"), [(4, 3, 1e-3), (6, 4, 1e-2)])
def test_factors_far_larger_than_their_product_claim_no_saddle_as_a_minimum(rows, columns, scale):
    random = np.random.default_rng(1)
    matrix = random.random((rows, 2)) @ random.random((2, columns))
    matrix = scale * (matrix + random.normal(0, 0.02, matrix.shape))
    misfit = partial(product_misfit, matrix=matrix)

    with jax.enable_x64(False):
        starts = np.float32(random.normal(size=(1024, 2 * (rows + columns))))
        results = jd.multistart(misfit, starts, lanes=1).results
    is_least = np.asarray(results.fun) < 1.05 * np.sum(np.linalg.svd(matrix)[1][2:] ** 2)
    assert is_least.any() and not is_least.all()
    assert np.mean(np.asarray(results.success) & ~is_least) < 0.03
