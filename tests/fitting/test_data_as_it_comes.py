"""Data reach the model as the user meant them. No test here runs a solver."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.fitting.arrays import as_numbers, read_predictors
from jaxdescent.fitting.conventions import from_scipy
from jaxdescent.fitting.curve import Curve, predictors_for
from jaxdescent.fitting.data import read_data
from jaxdescent.fitting.omission import without_points
from jaxdescent.problem.bounds import read_bounds

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

T, ONE = np.linspace(0, 1, 6), frozenset()
MASKED = np.ma.masked_array([1, 2, -999, 4, 5, 6], [0, 0, 1, 0, 0, 0])
WITH_NAN = np.array([1, 2, np.nan, 4, 5, 6])


def line(t, a, b):
    return a * t + b


def test_masks_survive_in_rows_and_in_containers():
    assert_array_equal(as_numbers("ydata", [MASKED, T]), [WITH_NAN, T])
    assert_array_equal(as_numbers("ydata", list(MASKED)), WITH_NAN)
    assert_array_equal(read_predictors((T, MASKED)), [T, WITH_NAN])
    assert_array_equal(read_predictors({"t": MASKED})["t"], WITH_NAN)
    assert type(read_predictors({"t": np.ma.masked_array(T)})["t"]) is np.ndarray


def test_big_endian_arrays_are_read_everywhere():
    def swapped(array):
        return np.asarray(array, ">f8")

    def fit():
        sides = swapped([0, 0]), swapped([9, 9])
        given = map(swapped, (T, [1, 1], 1 + T))
        return jd.curve_fit(
            lambda x, a, b: line(x["t"], a, b), {"t": swapped(T)}, *given, bounds=sides
        )

    def solve():
        return jd.minimize(
            lambda x, t: jnp.sum((x - t) ** 2), swapped(T), swapped(T), max_step=swapped(1 + T)
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdescent.run.dispatch.solve_eagerly", _stop)
        for call in (fit, solve):
            with pytest.raises(_Stopped) as stopped:
                call()
            arrays = [a for a in jax.tree.leaves(stopped.value.args) if isinstance(a, np.ndarray)]
            assert all(array.dtype.isnative for array in arrays)
            assert sum(np.array_equal(array, T) for array in arrays) == 2


class _Stopped(Exception):
    pass


def _stop(*inputs):
    raise _Stopped(*inputs)


@pytest.mark.parametrize("wrap", [np.array, list, pd.Series])
def test_integers_stay_indices_if_the_model_needs_that(wrap):
    def levels(x, a, b):
        return x[0] + jnp.array([a, b])[x[1]]

    groups, guess = wrap([0, 1, 0, 1, 1, 0]), np.array([10.0, 20.0])
    x = predictors_for(levels, (T, groups), guess, ONE)
    assert_allclose(Curve(levels)(x, guess), T + guess[np.array(groups)])
    stacked = predictors_for(lambda x, a, b: a * x.sum(0), (T, groups), guess, ONE)
    assert_array_equal(stacked, np.array([T, groups]))


ZONED = pd.date_range("2024-01-01", periods=6, tz="UTC")


@pytest.mark.parametrize(
    "dates",
    [
        ZONED,
        pd.Series(ZONED),
        pd.DataFrame({"when": ZONED, "t": T}),
        list(ZONED),
        (T, ZONED),
        {"when": pd.Series(ZONED)},
        [datetime.timedelta(days=day) for day in range(6)],
        ZONED.tz_localize(None).to_numpy(),
    ],
    ids=lambda dates: type(dates).__name__,
)
def test_dates_are_refused_with_the_way_to_count_them(dates):
    with pytest.raises(TypeError, match=r"xdata.*dates.*timedelta64"):
        jd.curve_fit(line, dates, T)


def test_a_ragged_batch_is_told_to_pad():
    with pytest.raises(ValueError, match=r"ydata has rows of 4 to 6.*NaN.*omit"):
        jd.curve_fit(line, [T, T[:4]], [T, T[:4]], batch=("xdata", "ydata"))


@pytest.mark.parametrize("outside", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_an_infinite_sigma_leaves_its_point_out(outside):
    def weighed(sigma):
        data = read_data(T, T, sigma, "raise", ONE)[0]
        return data.weigh(jnp.ones(6)), data.count

    misfits, count = outside(weighed)(np.array([2, 2, np.inf, 2, 2, 2]))
    assert_array_equal(misfits, [0.5, 0.5, 0, 0.5, 0.5, 0.5])
    assert count == 5


def test_a_traced_sigma_below_zero_is_no_weight_of_one():
    def weighed(sigma):
        return read_data(T, WITH_NAN, sigma, "omit", ONE)[0].weigh(jnp.ones(6))

    assert_array_equal(jax.jit(weighed)(np.array([-1.0, 2, 0, 2, 2, 2]))[:3], [np.nan, 0.5, 0])


@pytest.mark.parametrize(
    ("model", "sees_fewer"),
    [
        (lambda t, a, b: a * (t - t.mean()) + b, True),
        (lambda t, a, b: a * (t - t[0]) + b, True),
        (lambda t, a, b: a * t / len(t) + b, True),
        (lambda t, a, b: a * t + b * jnp.arange(t.size), True),
        (lambda t, a, b: a * jnp.exp(-t) + jnp.where(t > 2, b, 0), False),
        (lambda t, a, b: a * t + b * T, False),
    ],
    ids=["mean", "first", "length", "place", "pointwise", "tied"],
)
def test_omitted_points_are_masked_only_where_the_model_cannot_tell(model, sees_fewer):
    sigma = np.diag(1 + T) + 0.1
    data, _, omission = read_data(WITH_NAN, T, sigma, "omit", ONE)
    fewer = without_points(data, omission.is_present, Curve(model), np.ones(2))
    assert (fewer is not None) == sees_fewer
    if sees_fewer:
        assert_array_equal([fewer.x, fewer.y], [MASKED.compressed(), T[~MASKED.mask]])
        inverse = np.linalg.inv(sigma[~MASKED.mask][:, ~MASKED.mask])
        assert_allclose(fewer.whitener.T @ fewer.whitener, inverse)


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (([0, None], [5, None]), [0, -np.inf], [5, np.inf]),
        (((0, None), (5, None)), [0, -np.inf], [5, np.inf]),
        ([[None, 1], [5, None]], [-np.inf, 1], [5, np.inf]),
        ((np.array([0, None]), [5, None]), [0, -np.inf], [5, np.inf]),
        (([0, None], [0, None]), [0, 0], [np.inf, np.inf]),
        ([(0, None), (5, None)], [0, 5], [np.inf, np.inf]),
    ],
)
def test_two_sequences_are_the_sides_of_a_fits_bounds(bounds, lower, upper):
    sides = read_bounds(from_scipy(None, {"bounds": bounds}, True, False)[1]["bounds"], np.ones(2))
    assert_array_equal(sides, [[lower], [upper]])
