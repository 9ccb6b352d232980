"""Errors and intervals mean what they say, and a fit that is not known has no numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxdescent as jd
from jaxdescent.fitting.drawing import drawing
from jaxdescent.fitting.student import widening

X, Y = np.arange(5.0), np.array([0.1, 1.2, 1.9, 3.2, 3.9])
T = np.linspace(0, 3, 40)


def line(x, level, slope):
    return level + slope * x


def decay(t, size, life, level):
    return size * jnp.exp(-t / life) + level


def noise(seed, shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("sigmas", [0.5, 1, 1.96, 5])
def test_the_widening_is_students(sigmas, xp):
    dof = np.array([1, 2, 3, 50, 127, 130, 1000, 10**6])
    expected = scipy.stats.t.isf(scipy.stats.norm.sf(sigmas), dof) / sigmas
    np.testing.assert_allclose(widening(sigmas, dof, xp), expected, rtol=1e-5)


def test_a_lines_interval_and_band_are_the_textbooks():
    fit = jd.curve_fit(line, X, Y, [0, 0])
    lower, upper = fit.interval(0.95)
    np.testing.assert_allclose([lower[1], upper[1]], [0.800, 1.120], atol=5e-4)
    curve, factor = drawing(fit)[1], scipy.stats.t.isf(scipy.stats.norm.sf(1), 3)
    assert curve.error[0] == pytest.approx(factor * fit.stderr[0])
    known = jd.curve_fit(line, X, Y, [0, 0], 0.1, absolute_sigma=True)
    np.testing.assert_allclose(known.interval(0.95).upper, known[0] + 1.96 * known.stderr, 1e-3)


@pytest.mark.parametrize("level", [0.6827, 0.95])
def test_intervals_from_few_points_cover_the_truth_as_often_as_they_claim(level):
    rows = line(X, 1, 2) + noise(0, (4000, 5))
    rows[::2, 2] = np.nan  # So the rows differ in their degrees of freedom.
    lower, upper = jd.curve_fit(line, X, rows, [0, 0], batch=True, nan_policy="omit").interval(
        level
    )
    covered = np.mean((lower[:, 1] < 2) & (upper[:, 1] > 2))
    assert abs(covered - level) < 3 * np.sqrt(level * (1 - level) / 4000)


@pytest.mark.parametrize(("seed", "dtype"), [(17, np.float64), (3, np.float64), (3, np.float32)])
def test_a_finite_end_is_at_the_right_height_even_where_two_terms_can_swap(seed, dtype):
    x = np.linspace(0.3, 10, 100)
    y = 3 * np.exp(-x / 2) - 5 * np.exp(-x / 10) + 0.2 * noise(seed, 100)

    def two_decays(x, a, b, first, second):
        return a * jnp.exp(-x / first) + b * jnp.exp(-x / second)

    def profile(life):
        def chisqr(other):
            return np.linalg.lstsq(np.exp(-x[:, None] / np.array([life, other])), y)[1][0]

        others = np.geomspace(0.51, 50, 200)
        best = np.argmin([chisqr(other) for other in others])
        return scipy.optimize.minimize_scalar(chisqr, tuple(others[best - 1 : best + 2])).fun

    with jax.enable_x64(dtype == np.float64):
        fit = jd.curve_fit(two_decays, x, y, np.array([5, -5, 2, 5], dtype))
        ends = np.array(fit.interval()[:])[:, 2:]
    rise = scipy.stats.t.isf(scipy.stats.norm.sf(1), 96) ** 2 * float(fit.redchi)
    heights = np.array([profile(end) - float(fit.chisqr) for end in ends[np.isfinite(ends)]])
    np.testing.assert_allclose(heights, rise, rtol=0.02)
    assert len(heights) == 4 or dtype == np.float32


def test_a_bound_does_not_make_a_parameter_known():
    y = np.asarray(decay(T, 5, 2, -0.25)) + 0.1 * noise(0, 40)
    fit = jd.curve_fit(decay, T, y, [4, 1, 1], bounds=(0, np.inf))
    _, pcov = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-t / b) + c, T, y, [4, 1, 1], bounds=(0, np.inf)
    )
    assert fit[0][2] == 0
    np.testing.assert_allclose(fit.covariance, pcov, rtol=1e-3)


def test_a_bound_holds_where_the_objective_curves_down_beside_it():
    def surprise(p):
        return (p[0] - 1) ** 2 / 8 + p[1] - p[1] ** 2

    result = jd.minimize(surprise, [0, 0.1], bounds=(np.array([-9, 0]), np.array([9, 0.2])))
    np.testing.assert_allclose(jd.uncertainty(surprise, result).stderr, [2, np.nan])


def test_with_l1_chi_squared_is_the_misfit_and_the_zeros_are_held():
    design = noise(0, (3, 40))
    y = 2 * design[0] - design[2] + 0.3 * noise(1, 40)

    def linear(design, *weights):
        return jnp.array(weights) @ design

    fit = jd.curve_fit(linear, design, y, [0, 0, 0], l1=5.0)
    chisqr, used = np.sum((fit[0] @ design - y) ** 2), design[[0, 2]]
    first, last = np.sqrt(np.diag(np.linalg.inv(used @ used.T)) * chisqr / 38)
    assert fit[0][1] == 0 and fit.chisqr == pytest.approx(chisqr) and fit.dof == 38
    squares = jd.SumOfSquares(lambda p: p @ design - y)
    result, reach = jd.minimize(squares, [0, 0, 0], l1=5.0), scipy.stats.t.isf(0.025, 38)
    for errors in fit, jd.uncertainty(squares, result, l1=5.0):
        np.testing.assert_allclose(errors.stderr, [first, 0, last])
    for interval in fit.interval(0.95), jd.interval(squares, result, level=0.95, l1=5.0):
        np.testing.assert_allclose(interval.upper - fit[0], reach * fit.stderr, rtol=2e-3)


def padded():
    times = np.tile(T + 1, (3, 1))
    rows = np.asarray(decay(times, 5, 2, 1)) + 0.01 * noise(0, times.shape)
    times[1, 30:] = rows[1, 30:] = np.nan
    return times, rows


IN_A_BATCH = {"p0": [4, 1, 1], "batch": ("xdata", "ydata"), "nan_policy": "omit"}
LEAKS = {
    "mean": lambda t: t.mean(),
    "last": lambda t: t[-1],
    "count": lambda t: len(t) / 40,
    "sum": lambda t: jnp.exp(-t).sum(),
}


@pytest.mark.parametrize("name", LEAKS)
def test_padding_that_would_count_in_the_model_is_refused(name):
    with pytest.raises(ValueError, match=r"Row 1 .* each point alone"):
        jd.curve_fit(lambda t, *p: decay(t - LEAKS[name](t), *p), *padded(), **IN_A_BATCH)


def test_padding_that_the_model_does_not_read_gives_the_fit_of_the_row_alone():
    def delayed(t, *parameters):
        return decay(t - t[0], *parameters)

    times, rows = padded()
    alone = jd.curve_fit(delayed, times[1, :30], rows[1, :30], [4, 1, 1])
    np.testing.assert_allclose(jd.curve_fit(delayed, times, rows, **IN_A_BATCH)[0][1], alone[0])


@pytest.mark.thorough
def test_under_jit_such_padding_fails_its_row():
    def fit(times, rows):
        return jd.curve_fit(lambda t, *p: decay(t - t.mean(), *p), times, rows, **IN_A_BATCH)[0]

    assert np.isnan(jax.jit(fit)(*padded())).all(axis=1).tolist() == [False, True, False]


def test_a_row_that_fails_has_no_parameters():
    times, rows = padded()
    rows[2] = np.nan
    fits = jd.curve_fit(decay, times, rows, **IN_A_BATCH)
    for x in fits[0], fits.result.x, fits.predict([1.0, 2.0])[0]:
        assert np.isnan(x).all(axis=1).tolist() == [False, False, True]
    cut_short = jd.curve_fit(decay, times, rows, **IN_A_BATCH, maxiter=1)
    assert np.isnan(cut_short[0]).all() and np.isfinite(cut_short.result.x[:2]).all()


def test_a_complex_model_of_real_data_is_refused():
    with pytest.raises(ValueError, match="complex numbers, but ydata is real"):
        jd.curve_fit(lambda t, size: size * jnp.exp(1j * t), T, T, [1])


def test_a_model_that_has_changed_since_its_fit_says_so():
    shift = [0.0]
    fit = jd.curve_fit(lambda x, *p: line(x - shift[0], *p), X, Y, [0, 0])
    before, shift[0] = fit.predict(X), 0.5
    for call in lambda: fit.predict(X), fit.interval:
        with pytest.raises(ValueError, match="has changed since it was fitted"):
            call()
    shift[0] = 0.0
    np.testing.assert_array_equal(fit.predict(X), before)


def test_a_prediction_at_no_point_or_at_nan():
    fit = jd.curve_fit(line, X, Y, [0, 0])
    assert [array.shape for array in fit.predict([])] == [(0,), (0,)]
    assert np.isnan(fit.predict([1, np.nan])).tolist() == [[False, True]] * 2
    with pytest.raises(TypeError, match="predict needs the xdata"):
        fit.predict(None)


def test_one_guess_where_batch_asks_for_rows_says_so():
    with pytest.raises(ValueError, match='leave "p0" out of batch'):
        jd.curve_fit(decay, T, np.ones((5, 40)), [1, 1, 1], batch=("ydata", "p0"))
