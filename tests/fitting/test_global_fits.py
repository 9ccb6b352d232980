"""Functions of the parameters, intervals for some of them, and fits to many data sets at once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxdescent as jd
from jaxdescent import plot
from jaxdescent.fitting.drawing import drawing

X, Y = np.arange(5.0), np.array([0.1, 1.2, 1.9, 3.2, 3.9])
SETS, T = 30, np.linspace(-3, 3, 25)


def line(x, level, slope):
    return level + slope * x


def textbook_line(y):
    """The level and the slope, and their covariance."""
    parameters, covariance = np.polyfit(X, y, 1, cov=True)
    return parameters[::-1], covariance[::-1, ::-1]


def crossing(p):
    return -p[0] / p[1]


def crossing_error(p, covariance):
    gradient = np.array([-1 / p[1], p[0] / p[1] ** 2])
    return np.sqrt(gradient @ covariance @ gradient)


def peaks(t, centre, width, height, background):
    return height[:, None] * jnp.exp(-(((t - centre) / width) ** 2))[None] + background[:, None]


@pytest.fixture(scope="module")
def fit():
    return jd.curve_fit(line, X, Y, [0, 0])


@pytest.fixture(scope="module")
def spectra():
    random = np.random.default_rng(0)
    y = peaks(T, 0.3, 0.8, *random.uniform(1, 2, (2, SETS))) + random.normal(0, 0.05, (SETS, 25))
    start = {"centre": 0.0, "width": 1.0, "height": np.ones(SETS), "background": np.ones(SETS)}
    return jd.curve_fit(peaks, T, np.asarray(y), start)


def test_a_derived_pytree_has_the_errors_of_the_delta_method(fit):
    value, error = fit.derived(lambda p: {"root": crossing(p), "both": (p, p[0] + 1j * p[1], 2)})
    p, covariance = textbook_line(Y)
    stderr = np.sqrt(np.diag(covariance))
    assert isinstance(error["root"], np.float64)
    np.testing.assert_allclose(value["root"], crossing(p))
    np.testing.assert_allclose(error["root"], crossing_error(p, covariance))
    np.testing.assert_allclose(error["both"][0], stderr)
    np.testing.assert_allclose(error["both"][1], stderr[0] + 1j * stderr[1])
    assert (value["both"][2], error["both"][2]) == (2, 0)


def test_each_fit_of_a_batch_has_its_own_derived_value():
    rows = np.stack([Y, Y**2, Y * np.nan])
    fits = jd.curve_fit(line, X, rows, [0, 0], batch=True, nan_policy="omit")
    value, error = fits.derived(crossing)
    expected = [textbook_line(y) for y in rows[:2]]
    np.testing.assert_allclose(value, [*(crossing(p) for p, _ in expected), np.nan])
    np.testing.assert_allclose(error, [*(crossing_error(*each) for each in expected), np.nan])


def test_a_derived_value_is_in_the_precision_of_its_fit(fit):
    with jax.enable_x64(False):
        error = fit.derived(crossing)[1]
    np.testing.assert_allclose(error, crossing_error(*textbook_line(Y)), rtol=1e-10)


def test_a_product_is_known_where_its_factors_are_not():
    with pytest.warns(scipy.optimize.OptimizeWarning):
        fit = jd.curve_fit(lambda x, a, b: a * b * x, X, Y, [1, 2], 0.1, True)
    error = fit.derived(lambda p: (p[0] * p[1], p[0]))[1]
    np.testing.assert_allclose(error, [0.1 / np.linalg.norm(X), np.inf])


def test_a_fit_that_was_pickled_without_its_model_still_derives():
    fit = pickle.loads(pickle.dumps(jd.curve_fit(lambda x, a, b: a + b * x, X, Y, [0, 0])))
    np.testing.assert_allclose(fit.derived(crossing)[1], crossing_error(*textbook_line(Y)))


@pytest.mark.parametrize(
    ("function", "message"),
    [(3, "a function of popt"), (lambda p: np.log(p), "jax.numpy"), (lambda p: "a", "a number")],
)
def test_derived_says_what_is_wrong_with_a_function(fit, function, message):
    with pytest.raises(TypeError, match=message):
        fit.derived(function)


@pytest.mark.parametrize(
    "parameters", ["slope", ["slope"], 1, [-1], np.array([1]), [False, True], {"slope": True}]
)
def test_only_the_chosen_parameter_gets_an_interval(fit, parameters):
    interval, (p, covariance) = fit.interval(0.9, parameters), textbook_line(Y)
    low, high = scipy.stats.t.interval(0.9, 3, p[1], covariance[1, 1] ** 0.5)
    np.testing.assert_allclose(list(interval), [[np.nan, low], [np.nan, high]], rtol=1e-4)
    assert "slope" in repr(interval) and "level" not in repr(interval)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ("tilt", ValueError, "the names are level, slope"),
        (2, IndexError, "only 2"),
        ([], ValueError, "at least one"),
        (False, ValueError, "at least one"),
        ([True] * 3, ValueError, "a boolean for each"),
        (0.5, TypeError, "names, places, or booleans"),
    ],
)
def test_a_wrong_choice_is_explained(fit, parameters, error, message):
    with pytest.raises(error, match=message):
        fit.interval(parameters=parameters)


def test_variables_of_any_likelihood_can_be_chosen_under_jit():
    def surprise(p):
        return jnp.sum((p["means"] - 1) ** 2) / 2 + 2 * p["shift"] ** 2

    result = jd.minimize(surprise, {"means": np.zeros(2), "shift": 1.0})
    lower, upper = jax.jit(lambda r: jd.interval(surprise, r, parameters=["shift", 1]))(result)
    np.testing.assert_allclose(lower["means"], [np.nan, 0], atol=1e-4)
    np.testing.assert_allclose([lower["shift"], upper["shift"]], [-0.5, 0.5], rtol=1e-4)


def test_a_global_fit_prints_its_scalars_and_summarises_its_arrays(spectra):
    lines = repr(spectra).splitlines()
    names = [line.split()[0] for line in lines[1:5]]
    assert names == ["centre", "width", "background[:]", "height[:]"] and len(lines) < 12
    heights = spectra.result.x["height"]
    assert f"30 values from {heights.min():.4g} to {heights.max():.4g}" in lines[4]


def test_one_nan_among_derived_values_spoils_only_its_own_error(spectra):
    heights = np.asarray(spectra.result.x["height"])
    least = np.sort(heights)[:2].mean()
    values, errors = spectra.derived(lambda p: jnp.sqrt(p["height"] - least))
    assert np.isnan(values).sum() == 1
    np.testing.assert_allclose(errors, spectra.stderr["height"] / 2 / values, rtol=1e-6)


def test_shared_parameters_have_intervals_of_their_own(spectra):
    lower, upper = spectra.interval(parameters=["centre", "width"])
    for name in ("centre", "width"):
        np.testing.assert_allclose(upper[name] - lower[name], 2 * spectra.stderr[name], rtol=0.01)
    assert np.isnan(lower["height"]).all()


def test_a_global_fit_is_drawn_whole_or_one_set_at_a_time(spectra):
    means = np.asarray(peaks(T, **spectra.result.x))
    dots, curves = plot.fit(spectra, Figure().subplots()).collections
    assert len(dots.get_offsets()) == means.size
    np.testing.assert_allclose(np.array(curves.get_segments())[..., 1], means)

    points, curve = drawing(spectra, 7)
    np.testing.assert_allclose(points.y - points.model, -spectra.result.residuals[7], atol=1e-12)
    # Far from the peak, the curve is that set's background.
    np.testing.assert_allclose(curve.error[0], spectra.stderr["background"][7], rtol=0.01)
    assert len(plot.fit(spectra, Figure().subplots(), row=7).get_legend().get_texts()) == 3
