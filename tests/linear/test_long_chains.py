"""Errors along chains of differences, which are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd


def misfits(x, ends, origins):
    return jnp.concatenate([x[:1], x[ends] - x[origins] - (ends - origins)])


def errors_of(size, ends, origins, **options):
    result = jd.least_squares(misfits, np.arange(size) + 0.5, (ends, origins))
    squares, args = jd.SumOfSquares(misfits), (ends, origins)
    return jd.uncertainty(squares, result, args, absolute_sigma=True, **options).stderr


@pytest.mark.thorough
def test_a_long_chain_is_determined_though_its_least_eigenvalue_is_tiny():
    places = np.arange(40_000)
    assert_allclose(errors_of(len(places), places[1:], places[:-1]), (places + 1) ** 0.5, rtol=1e-4)


@pytest.mark.thorough
def test_a_pattern_is_found_again_when_one_index_moves():
    for far in (100, 151):  # A sample of the products cannot tell these two apart.
        errors = errors_of(300, np.r_[1:300, 10], np.r_[0:299, far], max_bytes=3e5)
        loop = far - 10
        assert errors[-1] ** 2 == pytest.approx(300 - loop + loop / (loop + 1))
