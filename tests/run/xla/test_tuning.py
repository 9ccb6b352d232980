"""Tuning a batch for the CPU changes neither shapes nor values."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.run.xla.tuning import tuned


@pytest.mark.parametrize("reduce", [lax.reduce_sum, lax.reduce_max, lax.reduce_min])
def test_a_reduction_over_no_axis_keeps_its_vector(reduce):
    vector = np.arange(64.0)
    assert_allclose(jax.jit(lambda v: tuned(lambda: reduce(v, ()), (64,)))(vector), vector)


def test_vmap_takes_an_objective_with_an_inner_root_find():
    def miss(c):
        newton = optimistix.Newton(1e-12, 1e-12)
        return (optimistix.root_find(lambda y, c: y**3 + y - c, newton, 1.0, c).value - 1) ** 2

    method = jd.SteepestDescent(line_search=jd.FixedStep(6.0))
    solve = jax.vmap(lambda c: jd.minimize(miss, c, method=method, gtol=1e-9).x)
    assert_allclose(jax.jit(solve)(jnp.linspace(1, 3, 64)), 2, rtol=1e-6)
