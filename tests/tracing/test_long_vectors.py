"""Very long vectors take paths of their own, which must give the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.run.xla.tuning import tuned

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("size", [140_000, 140_123])
def test_reductions_that_share_a_pass_agree_with_numpy(size):
    def statistics(xp, a, b):
        mean = xp.sum(a) / size
        return mean, xp.max(abs(b)), xp.min(a * b), xp.sum((a - mean) ** 2), xp.sum(xp.exp(b))

    a, b = np.random.default_rng(size).normal(size=(2, size))
    b[-1] = 9
    found = jax.jit(lambda a, b: tuned(lambda: statistics(jnp, a, b)))(a, b)
    assert_allclose(found, statistics(np, a, b), rtol=1e-10)


def test_a_review_that_borrows_the_methods_memory_takes_the_same_path_under_jit():
    weights = 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, 70_000)

    def solve(x0, **options):
        return jd.minimize(
            lambda x: jnp.sum(weights * jnp.cosh(x - 1)),
            x0,
            history="values",
            compiler="xla",
            **options,
        )

    x0 = np.zeros(weights.size)
    eager, jitted = solve(x0, maxiter=201), jax.jit(solve)(x0)
    assert jitted.success
    assert_allclose(jitted.x, 1, atol=1e-4)
    # Past the reviews at 32 and 128 steps. Rounding decides how many follow at the noise floor.
    assert_allclose(jitted.history.fun[:200], eager.history.fun[:200], rtol=1e-10)
