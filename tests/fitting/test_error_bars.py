"""Error bars are of each result's own data, and a fit that has none says why."""

import contextlib
import dataclasses
import io

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import jaxdescent as jd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

U, NOISE = np.linspace(0, 1, 40), np.random.default_rng(0).normal(size=40)
DATA = np.random.default_rng(0).normal(size=(100, 25))


def result_at(x, fun):
    counts = np.zeros(np.shape(fun), np.int32)
    return jd.Result(np.asarray(x), np.asarray(fun), 0 * x, None, counts + 1, counts + 1, counts)


def surprise(mean, y):
    return jnp.sum((y - mean) ** 2) / 2


MEANS = result_at(DATA.mean(1), DATA.var(1) * 25 / 2)


def test_each_result_gets_its_own_data_or_the_caller_is_told():
    assert_allclose(jd.uncertainty(surprise, MEANS, (DATA.T,), args_axes=(1,)).stderr, 0.2)
    with pytest.warns(UserWarning, match="args_axes"):
        jd.uncertainty(surprise, MEANS, (DATA,))
    with pytest.raises(ValueError, match="its own args"):
        jd.uncertainty(surprise, MEANS[0], (DATA,), args_axes=0)


def test_other_data_are_told_and_a_multiple_of_the_objective_is_not():
    def scaled(mean, y, factor):
        return factor * surprise(mean, y)

    assert_allclose(jd.uncertainty(scaled, MEANS[0], (DATA[0], 4.0)).stderr, 0.1)
    with pytest.warns(UserWarning, match="not from minimising"):
        jd.uncertainty(scaled, MEANS[0], (DATA[0] + 1, 1.0))
    with pytest.warns(OptimizeWarning, match="errors of x are infinite"):
        jd.uncertainty(scaled, MEANS[0], (DATA[0], 0.0))


def test_absolute_sigma_believes_the_residuals_units():
    squares = jd.SumOfSquares(lambda mean, y: (y - mean) / 3)
    errors = jd.uncertainty(squares, MEANS[0], DATA[0], absolute_sigma=True)
    assert_allclose(errors.stderr, 3 / 5)


def test_a_covariance_that_cannot_fit_is_refused_before_any_tracing():
    with pytest.raises(ValueError, match=r"100,000 variables needs 80 GB.*max_bytes"):
        jd.uncertainty(pytest.fail, result_at(np.zeros(10**5), 0.0))
    with pytest.raises(ValueError, match="100 results"):
        jd.uncertainty(pytest.fail, MEANS, max_bytes=799)


def test_a_large_fit_with_no_sparse_factor_keeps_to_max_bytes():
    def model(x, level):
        return level + jnp.mean(level)

    with pytest.raises(ValueError, match=r"300 parameters needs 720 kB.*max_bytes"):
        jd.curve_fit(model, None, np.ones(300), {"level": np.zeros(300)}, max_bytes=1e5)


def test_a_large_result_that_failed_has_no_errors_and_needs_no_matrix():
    failed = result_at(np.full(300, np.nan), np.nan)
    failed = dataclasses.replace(failed, status=np.int32(jd.Status.NON_FINITE))
    errors = jd.uncertainty(jd.SumOfSquares(lambda x: x + jnp.mean(x)), failed, max_bytes=1e5)
    assert errors.stderr.shape == (300,) and np.isnan(errors.stderr).all()


def bump(t, size, centre, level, xp=jnp):
    """A peak, or for negative times a line with a parameter too many: one program fits both."""
    shapes = xp.exp(-(((t - t.mean() - centre) / 4) ** 2) / 2), t * centre
    return size * xp.where(t[0] > 0, *shapes) + level


T = 1580 + 40 * U
Y = bump(T, 2, 1, 0.5, np) + 0.01 * NOISE


def test_one_fit_omits_points_as_scipy_does():
    t, y = np.r_[T[:9], np.nan, 1e4, T[9:]], np.r_[Y[:9], 0, np.nan, Y[9:]]
    fit = jd.curve_fit(bump, t, y, [1, 0, 0], nan_policy="omit")
    expected = scipy.optimize.curve_fit(lambda *a: bump(*a, np), t, y, [1, 0, 0], nan_policy="omit")
    assert_allclose(fit[0], expected[0], rtol=1e-5)
    assert_allclose(fit.stderr, np.diag(expected[1]) ** 0.5, rtol=1e-4)
    assert np.flatnonzero(np.asarray(fit.result.residuals) == 0).tolist() == [9, 10]


@pytest.mark.parametrize("centre", [-300, -70])
def test_a_model_that_does_not_respond_at_p0_is_told_so(centre):
    with pytest.raises(RuntimeError, match=r"size, centre: the model does not respond.*p0") as seen:
        jd.curve_fit(bump, T, Y, [1, centre, 0])
    assert "float64" not in str(seen.value)


def test_parameters_that_cancel_are_named():
    with pytest.warns(OptimizeWarning, match="determine size, centre: .*cancel.*redundant.*p0"):
        fit = jd.curve_fit(bump, -U, 3 * U + 0.1 * NOISE, [1, 1, 1])
    assert "cancel" in repr(fit)


@pytest.mark.parametrize(("encoding", "sign"), [("cp1252", "±"), ("ascii", "+/-")])
def test_a_fit_prints_in_any_encoding(encoding, sign):
    fit = jd.curve_fit(lambda t, size, τ, level: bump(t, size, τ, level), T, Y, [1, 0, 0])
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(fit, flush=True)
    assert sign in stream.buffer.getvalue().decode(encoding)
    assert str(jd.curve_fit(bump, T, Y, [1, 0, 0])).encode("cp1252")
