"""A variable can be next to 0 by chance, or on a tiny bound. That says nothing of its unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd


@pytest.mark.parametrize("lower", [1e-10, 1e-30])
def test_a_non_negative_factorisation_leaves_no_slope_unfollowed(lower):
    rng = np.random.default_rng(1)
    counts = np.float32(rng.poisson(rng.gamma(0.4, 10, (20, 3)) @ rng.gamma(0.4, 10, (3, 15))))

    def misfit(x):
        return jnp.sum((x[:60].reshape(20, 3) @ x[60:].reshape(3, 15) - counts) ** 2)

    starts = np.float32(rng.uniform(0.1, 5, (128, 105)))
    results = jd.multistart(misfit, starts, bounds=(lower, None), lanes=1).results
    assert np.all(results.success)
    # The misfit is quadratic in each variable alone, so what that could gain has a closed form.
    ends = np.asarray(results.x, float)
    slopes = jax.vmap(jax.grad(misfit))(ends)
    curvatures = jax.vmap(lambda x: jnp.diag(jax.hessian(misfit)(x)))(ends)
    steps = np.maximum(-slopes / curvatures, lower - ends)
    assert np.max(-steps * (slopes + curvatures * steps / 2)) < 1e-5 * np.min(results.fun)


@pytest.mark.parametrize("size", [6, 60])
def test_a_start_next_to_zero_does_not_freeze_its_variable(size):
    rng = np.random.default_rng(0)
    design = np.float32(rng.normal(size=(4 * size, size)))
    readings = np.float32(design @ np.full(size, 1e3) + rng.normal(0, 1e3, 4 * size))
    starts = rng.uniform(500, 1500, (32, size))
    starts[:, ::3] = np.logspace(-30, -8, 32)[:, None]

    results = jd.multistart(
        lambda x: jnp.sum((design @ x - readings) ** 2), np.float32(starts), lanes=1
    ).results
    assert np.all(results.success)
    assert_allclose(results.fun, np.linalg.lstsq(np.float64(design), readings)[1][0], rtol=1e-5)
