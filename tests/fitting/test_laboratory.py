"""Counts, intervals, bands and image stacks, against closed forms, SciPy and Minuit."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from iminuit import Minuit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning
from scipy.special import xlogy
from scipy.stats import norm
from scipy.stats import t as student

import jaxdescent as jd
from jaxdescent import plot
from jaxdescent.fitting.curve import read_guess
from jaxdescent.fitting.drawing import Series, _at_points
from jaxdescent.fitting.ends import MOST_ROUNDS, End, Sample, Search, Setup
from jaxdescent.fitting.poisson import Deviance

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

T, TRUTH, LOWER = np.arange(32.0), np.array([40, 5, 1.0]), np.array([0, 0.1, 0])
RANDOM = np.random.default_rng(0)


def decay(t, size, life, level, xp=jnp):
    return size * xp.exp(-t / life) + level


STACK = RANDOM.poisson(decay(T, *TRUTH, np), (20, 30, 32)).astype(float)
STACK[0, 0] = RANDOM.poisson(decay(T, 40, 2, 0, np))  # Its background is on the bound.
STACK[0, 1] = decay(T, *TRUTH, np)
STACK[0, 2, -1] = 1e300  # It fails.
WANTED = np.ones((20, 30), bool)
WANTED[-1, :4] = False


def fit_stack(stack=STACK, where=WANTED):
    options = {"likelihood": "poisson", "bounds": (LOWER, np.inf), "maxiter": 50, "workers": 1}
    return jd.curve_fit(decay, T, stack, [20, 3, 2], batch=True, where=where, **options)


@pytest.fixture(scope="module")
def fits():
    return fit_stack()


@pytest.fixture(scope="module")
def intervals(fits):
    return fits.interval()


@pytest.fixture(autouse=True)
def no_figure_left():
    yield
    plt.close("all")


def by_minuit(counts):
    def deviance(p):
        means = decay(T, *p, np)
        return 2 * np.sum(means - counts + xlogy(counts, counts) - xlogy(counts, means))

    minuit = Minuit(deviance, TRUTH)
    minuit.limits, minuit.tol = [(low, None) for low in LOWER], 1e-5
    return minuit.migrad()


def slopes(t, size, life, level):
    return np.stack([np.exp(-t / life), size * t / life**2 * np.exp(-t / life), 1 + 0 * t], axis=1)


@pytest.mark.parametrize("pixel", [(0, 0), (0, 1), (3, 4), (-1, -1)])
def test_a_poisson_fit_is_minuits_with_fishers_errors(fits, pixel):
    fit, minuit = fits.at(pixel), by_minuit(STACK[pixel])
    popt, is_free = np.asarray(fit[0]), np.asarray(fit[0]) > LOWER
    assert is_free.tolist() == [True, True, pixel != (0, 0)]
    assert_allclose(popt, minuit.values, rtol=1e-3, atol=1e-6)
    assert_allclose(fit.chisqr, minuit.fval, atol=1e-6)
    design = slopes(T, *popt) / decay(T, *popt, np)[:, None] ** 0.5
    covariance = np.linalg.inv(design.T @ design)
    free = np.ix_(is_free, is_free)
    assert_allclose(fit.covariance[free], covariance[free], rtol=1e-4)
    assert_allclose([fit.aic, fit.bic], minuit.fval + 3 * np.array([2, np.log(32)]), atol=1e-6)
    assert_allclose(fit.redchi, minuit.fval / 29, atol=1e-6)
    assert "deviance = " in repr(fit)


@pytest.mark.parametrize("pixel", [(0, 0), (0, 1), (3, 4), (-1, -1)])
def test_intervals_are_those_of_minos(intervals, pixel):
    minuit = by_minuit(STACK[pixel]).minos()
    for i, error in enumerate(minuit.merrors.values()):
        ends = [np.asarray(side)[pixel][i] - minuit.values[i] for side in intervals]
        assert_allclose(ends, [error.lower, error.upper], atol=0.01 * (error.upper - error.lower))
    assert np.asarray(intervals.at_bound[0])[pixel].tolist() == [False, False, pixel == (0, 0)]


def test_68_percent_intervals_cover_the_truth_68_percent_of_the_time(intervals):
    lower, upper = (np.asarray(side)[1:-1] for side in intervals)
    covers = (lower <= TRUTH) & (upper >= TRUTH)
    assert_allclose(covers.mean((0, 1)), 0.683, atol=2.5 * (0.683 * 0.317 / 540) ** 0.5)


def test_skipped_and_failed_pixels_are_told_apart(fits, intervals):
    assert fits[0].shape == (20, 30, 3) and fits.covariance.shape == (20, 30, 3, 3)
    has_no_fit = ~WANTED
    has_no_fit[0, 2] = True
    assert_array_equal(np.asarray(fits.result.status) > jd.Status.CONVERGED, has_no_fit)
    for maps in (fits.stderr, intervals.upper):
        assert_array_equal(np.isnan(np.asarray(maps)[..., 0]), has_no_fit)
    assert np.isnan(np.asarray(fits[0])[~WANTED]).all()
    assert ["skipped", "4"] in [line.split() for line in repr(fits).splitlines()]
    assert "skipped" in repr(fits.at((-1, 0))) and "failed or skipped" in repr(intervals)

    axes = plot.maps(fits, errors=True)
    assert [ax.get_title() for ax in axes[:, 1]] == ["life", "error of life"]
    image = axes[0, 1].images[0].get_array()
    assert_array_equal(image.mask, has_no_fit)
    assert_array_equal(image.compressed(), np.asarray(fits[0])[~has_no_fit, 1])
    assert axes[0, 1].collections[0].get_offsets().tolist() == [[2, 0]]


def test_a_new_mask_or_shape_compiles_nothing_and_skipped_pixels_hold_anything(fits, compilations):
    where = RANDOM.random((19, 30)) < 0.5
    where[0] = False
    again = fit_stack(np.where(where[..., None], STACK[:19], [np.nan, -1, np.inf, 0] * 8), where)
    texts = [repr(each) for each in (again, again.at((3, 4)), again.aic, again.redchi)]
    assert compilations == [] and "570 fits" in texts[0]
    assert_allclose(np.asarray(again[0])[where], np.asarray(fits[0])[:19][where], rtol=1e-6)
    assert np.isnan(fit_stack(STACK * np.nan, WANTED & False).chisqr).all()


def test_a_band_is_the_covariance_carried_to_the_curve(fits):
    t = np.array([-1, 0.5, 40])
    values, errors = map(np.asarray, fits.predict(t))
    popt, pcov = map(np.asarray, fits.at((3, 4)))
    assert_allclose(values[3, 4], decay(t, *popt, np))
    assert_allclose(errors[3, 4] ** 2, np.diag(slopes(t, *popt) @ pcov @ slopes(t, *popt).T))
    assert errors.shape == (20, 30, 3) and np.isnan(errors[0, 2]).all()


def test_a_pickle_keeps_what_its_intervals_need(fits, intervals):
    opened = pickle.loads(pickle.dumps(fits))
    assert_array_equal(opened.interval().lower, intervals.lower)
    assert_array_equal(pickle.loads(pickle.dumps(intervals)).upper, intervals.upper)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_deviance_is_exact_at_no_counts_and_keeps_its_digits_at_many(dtype):
    def half(means, counts):
        return Deviance(lambda means: (means, counts))(means)

    means, counts = np.array([[0, 0.3, 2, 1e-20, 1e6], [0, 0, 2.5, 1, 1e6 + 1000]], dtype)
    values, pulls = jax.jit(jax.vmap(jax.value_and_grad(half)))(means, counts)
    wanted = [0, 0.3, 2.5 * np.log(1.25) - 0.5, np.log(1e20) - 1, 1001000 * np.log1p(1e-3) - 1000]
    assert_allclose(values, wanted, rtol=3e-4)
    assert_allclose(pulls, [1, 1, -0.25, -1e20, -1e-3], rtol=3e-4)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"ydata": STACK[1, 1] - 2}, "counts of 0 or more; got -"),
        ({"sigma": 1.0}, "sigma does not go"),
        ({"loss": "huber"}, "loss does not go"),
        ({"likelihood": "gauss"}, "likelihood must be"),
        ({"where": True}, "batch is False"),
        ({"ydata": STACK}, "batch=True"),
        ({"ydata": STACK, "batch": True, "where": WANTED[0]}, r"where.*\(20, 30\)"),
        ({"ydata": STACK, "batch": True, "where": 1 * WANTED}, "where must be a boolean"),
    ],
)
def test_bad_input_names_the_argument(change, named):
    given = {"xdata": T, "ydata": STACK[1, 1], "p0": TRUTH, "likelihood": "poisson"}
    with pytest.raises(ValueError, match=named):
        jd.curve_fit(decay, **given | change)


def test_a_wrong_index_or_level_is_refused(fits):
    for index in (3, (20, 0), (0, 0, 0)):
        with pytest.raises(IndexError, match=r"\(20, 30\)"):
            fits.at(index)
    with pytest.raises(ValueError, match="level must be"):
        fits.interval(95)
    with pytest.raises(ValueError, match="rows, columns"):
        plot.maps(fits.at((1, 1)))


def test_a_huge_bound_is_no_guide_to_the_first_guess():
    bounds = [0, -1e100, 1e20], [1e100, 5, 3e20]
    assert_array_equal(read_guess(lambda t, a, b, c: t, None, bounds, 0), [1, 4, 2e20])


GRID = np.unique(np.r_[np.geomspace(1e-9, 1e9, 400_001), 0, 0.9, 3])


@pytest.mark.parametrize("first", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    ("rise", "room", "end", "distance"),
    [
        (lambda d: d**2 / 2, np.inf, End.FOUND, 1),
        (lambda d: d / 8, np.inf, End.FOUND, 4),
        (lambda d: np.expm1(np.minimum(5 * d, 99)) ** 2 / 2, np.inf, End.FOUND, np.log(2) / 5),
        (lambda d: 0.52 * (d / 3) ** 0.3, 3, End.FOUND, 3 * (0.5 / 0.52) ** (1 / 0.3)),
        (lambda d: d**2 / 2, 0.9, End.AT_BOUND, None),
        (lambda d: 0.4 * d**2 / (1 + d**2), np.inf, End.OPEN, None),
        (lambda d: d**2 * (1 - d) / (1 + d**3), np.inf, End.LOWER_MINIMUM, None),
    ],
    ids=["parabola", "line", "wall", "concave", "bound", "plateau", "lower"],
)
def test_a_search_ends_rightly_from_any_first_step(rise, room, end, distance, first):
    grid = GRID[room >= GRID]
    heights = rise(grid)
    setup = Setup(1.0, *np.array([[room], [first], [max(first, 1)], [1e-12]]))
    search = Search.first(np.zeros(1, np.int8), setup, np)
    for _ in range(MOST_ROUNDS):
        if search.end != End.SOUGHT:
            break
        root, target = search.penalty(setup, np)
        rest = np.argmin(heights + (root * (grid - target)) ** 2 / 2, keepdims=True)
        slope = grid[rest] * root**2 * (target - grid[rest])
        with np.errstate(all="ignore"):
            search = search.after(Sample(grid[rest], heights[rest], slope, rest >= 0), setup, np)
    assert search.end == end
    assert distance is None or search.aim == pytest.approx(distance, rel=2e-3)


def test_data_sets_in_a_row_are_not_joined():
    x = np.r_[T[:4], T[:3], 20, 21, 22.0]
    curve = _at_points(Series(x, x, x))
    assert_array_equal(curve.x, np.r_[T[:4], np.nan, T[:3], np.nan, 20, 21, 22])


def test_named_parameters_are_printed_by_name():
    x = {
        "size": np.float64(2.5),
        "phase": np.float64(0.125),
        "life": np.arange(6.0),
        "layer": {"w": np.ones((3, 9))},
    }
    result = jd.Result(x, np.float64(0), x, None, *np.zeros(3, np.int32))
    lines = [" ".join(line.split()) for line in repr(result).splitlines()]
    assert "size = 2.5" in lines and "life = [0. 1. 2. 3. 4. 5.]" in lines
    assert any(line.startswith("x layer.w = [1.") for line in lines)


def test_a_peak_among_empty_bins_in_float32():
    def peak(x, size, centre, width, level):
        return size * jnp.exp(-(((x - centre) / width) ** 2) / 2) + level

    x, counts = np.arange(40.0), np.r_[np.zeros(16), 2, 15, 26, 21, 4, np.zeros(19)]
    with jax.enable_x64(False):
        bounds = [0, 0, 0.1, 0], [1e100, 40, 20, 1e100]
        fit = jd.curve_fit(peak, x, counts, [20, 17, 3, 1], likelihood="poisson", bounds=bounds)
    centre = np.average(x, weights=counts)
    width = np.average((x - centre) ** 2, weights=counts) ** 0.5
    assert_allclose(fit[0], [68 / width / (2 * np.pi) ** 0.5, centre, width, 0], rtol=1e-4)
    assert_allclose(fit.stderr[1:3], width / np.sqrt([68, 136]), rtol=1e-3)


X = np.r_[np.linspace(0, 1, 10), np.linspace(4, 5, 10)]
Y = 2 * X + 1 + 0.1 * np.random.default_rng(1).normal(size=20)


@pytest.mark.thorough
def test_every_argument_may_be_a_stack_and_the_model_may_bring_its_jacobian():
    units, where = np.array([[1.0, 2], [3, 4]])[..., None], np.array([[True, False], [True, True]])
    x, sigma = X * units, np.where(where[..., None], 0.1, 0) + 0 * X[None, None]
    fits = jd.curve_fit(
        lambda x, slope: slope * x,
        x,
        Y[None, None] + 0 * x,
        {"slope": np.ones((2, 2))},
        sigma,
        True,
        jac=lambda x, slope: x[:, None],
        batch=("xdata", "ydata", "sigma", "p0"),
        where=where,
    )
    slope, error = X @ Y / (X @ X), 0.1 / (X @ X) ** 0.5
    assert_allclose((fits.interval().upper["slope"] * units[..., 0])[where], slope + error)
    assert_allclose(fits.predict(x)[1][where], [error * X] * 3)
    assert_allclose(fits.at((1, 0)).predict(6.0), [2 * slope, 2 * error])


@pytest.mark.thorough
def test_a_line_in_tiny_units_with_a_redundant_and_a_fixed_parameter():
    def line(x, a, b, c, d):
        return (a + b) * x + c + d

    tiny = 1e-24
    (slope, level), covariance = np.polyfit(X, Y, 1, cov=True)
    errors, chisqr = np.diag(covariance) ** 0.5, np.sum((slope * X + level - Y) ** 2)
    with jax.enable_x64(False):
        with pytest.warns(OptimizeWarning, match="cancel"):
            fit = jd.curve_fit(line, X, Y * tiny, np.r_[1, 1, 1, 0] * tiny, fixed={"d": True})
        lower, upper = interval = fit.interval(0.95)
        at_two = np.asarray(fit.predict(2.0), float) / tiny
        drawn = plot.fit(fit).get_legend_handles_labels()[0][0].get_xydata()
    reach = student.ppf(0.975, 17) * errors[1] * (18 / 17) ** 0.5
    assert_allclose(np.asarray(lower) / tiny, [-np.inf, -np.inf, level - reach, 0], rtol=1e-4)
    assert_allclose(np.asarray(upper) / tiny, [np.inf, np.inf, level + reach, 0], rtol=1e-4)
    assert "-inf (open) to inf (open)" in repr(interval) and "d = 0, fixed" in repr(interval)
    variance = np.array([2, 1]) @ covariance @ np.array([2, 1]) * 18 / 17
    assert_allclose(at_two, [2 * slope + level, variance**0.5], rtol=1e-4)
    assert_allclose(fit.aic, 20 * np.log(chisqr * tiny**2 / 20) + 6, rtol=1e-6)
    assert_array_equal(np.isnan(drawn[:, 1]), (drawn[:, 0] > 1) & (drawn[:, 0] < 4))


@pytest.mark.thorough
def test_the_intervals_of_any_likelihood_and_a_lower_minimum():
    def wells(p, tilt):
        return 0.2 * (p["x"] ** 2 - 1) ** 2 + tilt * p["x"] + (p["y"] - p["x"]) ** 2

    starts, tilts = {"x": np.array([-1.0, 1.0]), "y": np.zeros(2)}, np.array([0.1, 0.1])
    starts["y"] = starts["x"]
    options = {"args_axes": 0, "gtol": 1e-9, "workers": 1}
    results = jd.multistart(wells, starts, (tilts,), **options).results
    with pytest.warns(OptimizeWarning, match="1 of 2 results found a lower minimum"):
        interval = jd.interval(wells, results, (tilts,), **options)

    def excess(x):
        return wells({"x": x, "y": x}, 0.1) - float(results.fun[0]) - 0.5

    ends = [scipy.optimize.brentq(excess, *bracket) for bracket in ((-3, -1), (1, 3))]
    assert_allclose([side["x"][0] for side in interval], ends, atol=2e-3)
    assert np.isnan([interval.lower["y"][1], interval.better_x["x"][0]]).all()
    assert wells(jax.tree.map(lambda a: a[1], interval.better_x), 0.1) < results.fun[1]


@pytest.mark.thorough
def test_counts_intervals_and_bands_are_differentiable():
    def figures(counts):
        fit = jd.curve_fit(
            lambda t, rate: rate * t, T[1:5], counts, likelihood="poisson", gtol=1e-9
        )
        return jnp.stack([fit[0][0], fit.predict(2.0)[1], fit.interval().upper[0]]).sum(), fit

    (_, fit), gradient = jax.jit(jax.value_and_grad(figures, has_aux=True))(
        np.array([1.0, 3, 1, 4])
    )
    # With N counts, the rate is N/10, and its upper end is N·u/10, where N·(u − 1 − ln u) = ½.
    u = scipy.optimize.brentq(lambda u: 9 * (u - 1 - np.log(u)) - 0.5, 1, 2)
    assert_allclose(gradient, 0.1 + 0.1 / 3 + u * np.log(u) / (u - 1) / 10, rtol=1e-4)
    assert_allclose(np.sum(np.square(fit.result.residuals)), fit.chisqr)


def test_a_fit_keeps_its_data_when_the_callers_array_is_refilled():
    t = np.linspace(0, 1, 20)
    y = 2 * t + np.random.default_rng(0).normal(0, 0.1, 20)
    fit = jd.curve_fit(lambda t, a, b: a * t + b, t, y)
    y *= 2
    reach = student.ppf(norm.cdf(1), 18) * fit.stderr
    assert_allclose(fit.interval().upper, fit[0] + reach, rtol=1e-3)
