"""A fit with no p0 finds one."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxdescent as jd

X = np.linspace(500, 600, 200)


def peak(x, height, centre, width, level, xp=jnp):
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + level


def growth(x, size, rate, level, xp=jnp):
    return size * xp.exp(-rate * x) + level


def wave(x, size, frequency, phase, level, xp=jnp):
    return size * xp.sin(frequency * x + phase) + level


def measure(model, x, truth, noise, seed=0):
    """Data, and the least χ² that SciPy finds from the truth."""
    y = model(x, *truth, xp=np) + np.random.default_rng(seed).normal(0, noise, len(x))
    ones = np.ones(len(truth))
    found = scipy.optimize.least_squares(lambda p: model(x, *p * truth, xp=np) - y, ones)
    return y, 2 * found.cost


def four(model):
    return lambda x, a, b, c, d: model(x, a, b, c, d)


@pytest.mark.parametrize(
    ("model", "x", "truth", "noise"),
    [
        (peak, X, (5, 560, 2, 1), 0.1),
        (peak, 1e-9 * X, (-3e7, 5.2e-7, 4e-9, 1e8), 1e6),
        (peak, np.linspace(500, 600, 5000), (5, 560, 2, 1), 0.5),
        (wave, np.linspace(0, 20, 200), (2, 2.3, 0.5, 10), 0.2),
    ],
)
def test_it_reaches_the_minimum_in_any_units(model, x, truth, noise):
    y, least = measure(model, x, truth, noise)
    fit = jd.curve_fit(four(model), x, y)
    assert fit.chisqr == pytest.approx(least, rel=1e-6)
    assert np.array_equal(fit[0], jd.curve_fit(four(model), x, y)[0])
    if model is peak:
        assert fit[0][2] > 0  # Of two mirror images, the plainer.


def test_growth_that_ones_leave_on_a_plateau():
    y, least = measure(growth, x := np.arange(36, 73.0), (4.5, -0.09, -231), 100)
    assert jd.curve_fit(lambda x, a, b, c: growth(x, a, b, c), x, y).chisqr == pytest.approx(least)


def test_the_answer_from_ones_stays_if_no_other_is_clearly_better():
    y, _ = measure(peak, x := X / 10 - 54, (1.2, 0.8, 1.1, 1), 0.1)
    np.testing.assert_allclose(*(jd.curve_fit(four(peak), x, y, p0)[0] for p0 in (None, [1] * 4)))


def test_it_keeps_to_bounds_and_fixed():
    y = peak(X, 5, 560, 2, 0.5, np) + peak(X, 3, 520, 2, 0.5, np)
    bounds = [0, 0, 0.1, -np.inf], [np.inf, 540, 10, np.inf]
    popt, _ = jd.curve_fit(four(peak), X, y, bounds=bounds, fixed=[False, False, False, True])
    np.testing.assert_allclose(popt, [3, 520, 2, 1], rtol=1e-5)


def test_rows_that_fail_from_ones_are_searched_and_a_given_guess_is_not():
    centres = np.array([510, 545, 560, 590])
    rows = np.stack([measure(peak, X, (5, centre, 2, 1), 0.1)[0] for centre in centres])
    is_wanted = np.array([True, True, False, True])
    fits = jd.curve_fit(four(peak), X, rows, batch=True, where=is_wanted)
    np.testing.assert_allclose(fits[0][:, 1], np.where(is_wanted, centres, np.nan), atol=0.1)
    assert np.isfinite(fits.stderr[is_wanted]).all()
    far = jd.curve_fit(four(peak), X, rows, [5, 450, 2, 1], batch=True)
    assert (far.result.status == jd.Status.PLATEAU).all() and np.isnan(far[0]).all()
    with pytest.raises(RuntimeError, match=r"PLATEAU.*do not determine a, b, c: .*Give a p0"):
        jd.curve_fit(four(peak), X, rows[0], [5, 450, 2, 1])


def test_the_search_shares_the_fits_compilation(compilations):
    def count(points, p0):
        compilations.clear()
        jd.curve_fit(four(peak), X[:points], peak(X[:points], 5, 520, 2, 1, np), p0)
        return len(compilations)

    counts = [count(points, p0) for points in (77, 78) for p0 in (None, [4, 521, 2, 1])]
    assert counts[2] <= counts[3]  # The first two have compiled the machines.
