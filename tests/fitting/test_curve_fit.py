"""`curve_fit` agrees with SciPy's, and says when it cannot."""

import math
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent import plot
from jaxdescent.fitting.report import with_error

RANDOM = np.random.default_rng(0)
T, TRUTH, SIGMA = np.linspace(0, 4, 24), np.array([2.5, 1.3, 0.5]), RANDOM.uniform(0.03, 0.1, 24)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** abs(np.subtract.outer(T, T) * 6)


def decay(t, size, rate, offset, xp=jnp):
    return size * xp.exp(-rate * t) + offset


def in_numpy(t, size, rate, offset):
    return decay(t, size, rate, offset, np)


def by_scipy(*args, model=in_numpy, **options):
    tight = {"method": "trf", "jac": "cs", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.curve_fit(model, *args, **tight, **options)


def assert_agree(fit, expected, rtol=1e-6):
    for found, wanted in zip(fit, expected, strict=True):
        assert_allclose(found, wanted, rtol=rtol)


GUESS = np.ones(3)
Y = in_numpy(T, *TRUTH) + SIGMA * RANDOM.normal(size=24)
ROWS = in_numpy(T, *TRUTH) + SIGMA * RANDOM.normal(size=(2000, 24))


@pytest.mark.parametrize(
    ("sigma", "absolute"), [(SIGMA, False), (COVARIANCE, True)], ids=["vector", "absolute-matrix"]
)
def test_parameters_and_covariances_are_scipys(sigma, absolute):
    fit = jd.curve_fit(decay, T, Y, GUESS, sigma, absolute)
    assert_agree(fit, by_scipy(T, Y, GUESS, sigma, absolute))
    misfit = in_numpy(T, *np.asarray(fit[0])) - Y
    matrix = np.diag(sigma**2) if sigma.ndim == 1 else sigma
    assert_allclose(fit.chisqr, misfit @ np.linalg.solve(matrix, misfit))
    assert fit.dof == 21
    assert_allclose(fit.correlation * np.outer(fit.stderr, fit.stderr), fit.covariance)


def test_lists_and_pandas_columns_and_parameters_counted_from_the_signature():
    def model(t, size, rate, offset):
        return decay(t, size, rate, offset)

    frame = pd.DataFrame({"t": T, "y": Y}, index=np.arange(24)[::-1])
    for columns in ((list(T), list(Y)), (frame.t, frame.y)):
        assert_agree(jd.curve_fit(model, *columns, sigma=list(SIGMA)), by_scipy(T, Y, GUESS, SIGMA))


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE], ids=["vector", "matrix"])
def test_omitted_points_are_as_if_absent(sigma):
    t, y, kept = T.copy(), Y.copy(), ~np.isin(np.arange(24), [0, 9])
    t[0] = y[9] = np.nan
    fit = jd.curve_fit(decay, t, y, GUESS, sigma, nan_policy="omit")
    fewer = sigma[kept] if sigma.ndim == 1 else sigma[kept][:, kept]
    assert_agree(fit, by_scipy(T[kept], Y[kept], GUESS, fewer))
    assert fit.dof == 19


def test_a_parameter_on_a_bound_keeps_its_error_and_a_fixed_one_has_none():
    start, upper = (
        {"size": 1, "rate": 1, "offset": 0.4},
        {"size": 2.0, "rate": None, "offset": None},
    )
    fit = jd.curve_fit(
        decay, T, Y, start, SIGMA, True, bounds=(None, upper), fixed={"offset": True}
    )
    rate, _ = by_scipy(T, Y, [1], SIGMA, True, model=lambda t, k: in_numpy(t, 2, k, 0.4))
    assert_allclose(fit[0]["rate"], rate[0], rtol=1e-6)
    slopes = np.stack([-2 * T, 1 + 0 * T]) * np.exp(-rate[0] * T) / SIGMA
    assert_allclose(fit.covariance, np.pad(np.linalg.inv(slopes @ slopes.T), (1, 0)), rtol=1e-5)
    assert fit.dof == 22
    assert "on its upper bound" in repr(fit) and "offset = 0.4, fixed" in repr(fit)


def test_undetermined_parameters_have_infinite_errors_and_the_others_keep_theirs():
    fit = jd.curve_fit(lambda t, a, b, c: a * b * t + c, T, Y, None, SIGMA, True)
    _, covariance = np.polyfit(T, Y, 1, w=1 / SIGMA, cov="unscaled")
    assert_allclose(fit.stderr, [np.inf, np.inf, covariance[1, 1] ** 0.5])
    assert "do not determine" in repr(fit)


def test_a_robust_loss_and_a_jacobian_from_the_user():
    def jacobian(t, size, rate, offset):
        return jnp.stack([jnp.exp(-rate * t), -size * t * jnp.exp(-rate * t), 1 + 0 * t], axis=1)

    y, options = Y + 3 * (np.arange(24) % 9 == 4), {"loss": "soft_l1", "f_scale": 1.5}
    fit = jd.curve_fit(decay, T, y, GUESS, SIGMA, jac=jacobian, **options)
    assert_agree(fit, by_scipy(T, y, GUESS, SIGMA, **options), 1e-5)


@pytest.mark.thorough
def test_a_batch_is_its_rows_and_one_sigma_covers_the_truth_68_percent_of_the_time():
    rows = ROWS.copy()
    rows[3, 5], rows[4, 2:], rows[5] = np.nan, np.nan, 1e300
    fits = jd.curve_fit(decay, T, rows, GUESS, SIGMA, True, batch=True, nan_policy="omit")
    assert np.nonzero(~np.asarray(fits.result.success))[0].tolist() == [4, 5]
    assert np.isnan(fits.stderr[4]).all()
    assert fits.dof[:4].tolist() == [21, 21, 21, 20]
    for i in (0, 3, 1999):
        kept = ~np.isnan(rows[i])
        expected = by_scipy(T[kept], rows[i, kept], GUESS, SIGMA[kept], True)
        assert_agree((part[i] for part in fits), expected)
    covered = np.mean(abs(np.asarray(fits[0]) - TRUTH[None]) < np.asarray(fits.stderr), axis=0)
    assert_allclose(covered, 0.683, atol=0.035)
    assert "2,000 fits" in repr(fits)
    assert len(plot.fit(fits, row=3).lines[0].get_xdata()) == 23
    plt.close("all")


def test_every_argument_may_have_rows_and_a_batch_may_be_jitted():
    times, sigmas = T * np.array([[1], [1.1], [0.9]]), SIGMA * np.array([[1], [2], [3]])
    names = ("xdata", "ydata", "sigma", "p0")
    fit = jax.jit(lambda *data: jd.curve_fit(decay, *data, True, batch=names, gtol=1e-6))
    fits = fit(times, ROWS[:3], np.ones((3, 3)), sigmas)
    for i in range(3):
        assert_agree(
            (part[i] for part in fits), by_scipy(times[i], ROWS[i], GUESS, sigmas[i], True)
        )


def test_a_fit_is_differentiable_in_its_data():
    def slope(y):
        return jd.curve_fit(lambda t, a, b: a * t + b, T, y, gtol=1e-9)[0][0]

    assert_allclose(jax.jit(jax.grad(slope))(Y), (T - T.mean()) / np.sum((T - T.mean()) ** 2))


@pytest.mark.parametrize(("of_t", "of_y"), [(1e-9, 1e-12), (1e-6, 1e-15), (1, 1e-21), (1e5, 1e22)])
def test_float32_in_units_whose_squares_are_out_of_its_range(of_t, of_y):
    units = np.array([of_y, 1 / of_t, of_y])
    with jax.enable_x64(False):
        fit = jd.curve_fit(decay, T * of_t, Y * of_y, GUESS * units)
    popt, pcov = by_scipy(T, Y, GUESS)
    assert_allclose(np.asarray(fit[0]) / units, popt, rtol=1e-4)
    assert_allclose(np.asarray(fit.stderr) / units, np.diag(pcov) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda t, size, life, power: size * jnp.exp(-((t / life) ** power)), [2, 1.5, 0.7]),
        (lambda t, size, rate, mid: size / (1 + jnp.exp(-rate * (200 * t - mid))), [1, 0.08, 500]),
        (lambda t, *p: sum((t * p[i]) ** 0.5 * jnp.cos(i * t) for i in range(9)), np.ones(9)),
    ],
    ids=["power-of-zero", "overflow", "many"],
)
@pytest.mark.thorough
def test_a_model_that_saturates_has_a_jacobian(model, truth):
    t = np.linspace(-4, 4, 24) if truth[-1] == 500 else 2 * T
    with jax.enable_x64(False):
        fit = jd.curve_fit(model, t, model(t, *truth), 1.02 * np.array(truth))
    assert_allclose(fit[0], truth, rtol=1e-2)


def test_a_single_fit_that_fails_raises():
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*maxfev"):
        jd.curve_fit(decay, T, Y, GUESS, SIGMA, maxfev=2)


@pytest.mark.parametrize("module", [np, math])
def test_a_model_that_is_not_in_jax_is_told_so(module):
    with pytest.raises(TypeError, match=r"jnp\.exp in place of"):
        jd.curve_fit(lambda t, rate: t * module.exp(rate), T, Y)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"xdata": T[1:]}, "xdata and ydata"),
        ({"xdata": [], "ydata": []}, "ydata"),
        ({"xdata": T[:2], "ydata": Y[:2]}, "ydata must have at least 3"),
        ({"sigma": SIGMA[1:]}, "sigma"),
        ({"sigma": 0}, "sigma"),
        ({"sigma": -COVARIANCE}, "sigma.*positive definite"),
        ({"sigma": np.tril(COVARIANCE)}, "sigma.*symmetric"),
        ({"ydata": np.r_[np.inf, Y[1:]], "nan_policy": "omit"}, "ydata.*infinity"),
        ({"xdata": np.r_[np.nan, T[1:]]}, "xdata holds NaN"),
        ({"nan_policy": "ignore"}, "nan_policy"),
        ({"p0": [1, 1]}, "p0"),
        ({"p0": {"sise": 1}}, "p0"),
        ({"batch": True}, "ydata"),
        ({"batch": ("y",)}, "batch"),
        ({"ydata": ROWS[:3], "sigma": np.ones((3, 24)), "batch": True}, "sigma.*batch="),
        ({"ydata": ROWS[:3], "p0": np.ones((2, 3)), "batch": ("ydata", "p0")}, "2 in p0"),
        ({"checkpoint": "file"}, "checkpoint"),
        ({"loss": "l1"}, "loss"),
        ({"bounds": (2, 3)}, "p0 must be within"),
        ({"fixed": {"sise": True}}, "fixed names 'sise'"),
        ({"ydata": ROWS[:3]}, "batch=True"),
    ],
)
def test_bad_input_names_the_argument(change, named):
    with pytest.raises(ValueError, match=named):
        jd.curve_fit(decay, **{"xdata": T, "ydata": Y, "p0": GUESS, **change})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.50987, 0.0621, "2.510 ± 0.062"),
        (-0.001, 0.0996, "0.00 ± 0.10"),
        (12345.6, 234, "12350 ± 230"),
        (6.6667e-11, 1.2e-13, "(6.667 ± 0.012)e-11"),
    ],
)
def test_a_value_has_the_digits_that_its_error_warrants(value, error, text):
    assert with_error(value, error) == text


def test_a_fit_prints_draws_and_pickles():
    fit = jd.curve_fit(
        lambda t, size, rate, offset: decay(t, size, rate, offset), T, Y, sigma=SIGMA
    )
    assert f"rate   = {with_error(float(fit[0][1]), float(fit.stderr[1]))}" in repr(fit)
    assert "21 degrees of freedom" in repr(fit)
    above, below = plot.fit(fit).figure.axes
    assert_allclose(below.lines[0].get_ydata(), Y - in_numpy(T, *np.asarray(fit[0])), atol=1e-12)
    band = above.collections[-1].get_paths()[0].vertices
    at_zero = np.array([1, 0, 1])
    reach = scipy.stats.t.ppf(scipy.stats.norm.cdf(1), 21) * (at_zero @ fit[1] @ at_zero) ** 0.5
    assert_allclose(np.ptp(band[band[:, 0] == 0, 1]) / 2, reach)
    plt.close("all")
    assert_array_equal(pickle.loads(pickle.dumps(fit)).stderr, fit.stderr)
