"""A sum of squares fails where its model ignores a free parameter, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import status

import jaxdescent as jd
from jaxdescent.fitting.poisson import Deviance

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
PLACES, LATE, U = np.linspace(500, 600, 200), np.linspace(36, 72, 200), np.linspace(-1, 1, 200)
NOISE = np.random.default_rng(0).normal(size=200)
EVEN_NOISE = 0.1 * (NOISE + NOISE[::-1])
WIDE = (-np.inf, np.inf)


def peak(p, x):
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


def cubic(p, x):
    return p[0] + p[1] * x + p[2] * x**2 + p[3] * x**3


MODELS = {
    "peak": peak,
    "cubic": cubic,
    "decay": lambda p, x: p[0] * jnp.exp(-p[1] * x) + p[2] + p[3] * (x - 54),
    "unused": lambda p, x: p[0] + p[1] * x + p[2] * x**2,
    "redundant": lambda p, x: p[0] * p[1] * x + p[2] + p[3],
    "squared": lambda p, x: p[0] + p[1] * x + p[2] ** 2 * x**2 + p[3] * x**3,
    "offset": lambda p, x: 1000 + jnp.log(1 + cubic(p, x)),
}


def residuals(p, choice, x, y, unit):
    """All of the models, so that they share a program."""
    return jax.lax.switch(choice, list(MODELS.values()), p / unit, x) - y


def fit(name, p0, x, y, dtype=np.float64, bounds=WIDE, unit=1, **options):
    p0, lower, upper, unit = (np.full(4, part, dtype) for part in (p0, *bounds, unit))
    args = np.int32(list(MODELS).index(name)), dtype(x), dtype(y), unit
    with jax.enable_x64(dtype == np.float64):
        result = jd.least_squares(residuals, p0 * unit, args, bounds=(lower, upper), **options)
        return jax.device_get(result)


PEAK = 5 * np.exp(-((PLACES - 560) ** 2) / 8) + 1 + 0.1 * NOISE
DECAY = 4.5 * np.exp(0.09 * LATE) - 231 + 100 * NOISE
BOXES = WIDE, (0, np.inf), ([0, 400, 0.1, -10], [100, 700, 5, 10])


@both_dtypes
@pytest.mark.parametrize("bounds", BOXES)
def test_a_peak_outside_the_data_is_found_or_is_a_plateau(bounds, dtype):
    for centre in (420, 450, 470, 650):
        result = fit("peak", [5, centre, 2, 1], PLACES, PEAK, dtype, bounds)
        assert status(result) == jd.Status.PLATEAU or abs(result.x[1] - 560) < 0.1
    assert not result.success and "does not respond" in result.message
    assert fit("peak", [5, 558, 2, 1], PLACES, PEAK, dtype, bounds).success


@both_dtypes
def test_a_faint_tail_does_not_fling_a_peak_so_far_that_it_passes_for_a_constant(dtype):
    for widths in range(6, 30):
        result = fit("peak", [5, 500 - 10 * widths, 10, 1], PLACES, PEAK, dtype)
        assert not result.success or result.fun < 0.999 * np.var(PEAK) * PEAK.size / 2


@both_dtypes
@pytest.mark.parametrize("bounds", [WIDE, ([0, 0.5, -1e4, -1e4], [10, 3, 1e4, 1e4])])
def test_an_exponential_that_has_died_away_is_a_plateau(bounds, dtype):
    result = fit("decay", [1, 1.5, 1, 1], LATE, DECAY, dtype, bounds)
    assert status(result) == jd.Status.PLATEAU or result.x[1] < 0.6


@both_dtypes
@pytest.mark.parametrize("noise", [0, 0.1])
def test_an_unused_parameter_is_a_plateau_unless_it_is_held(noise, dtype):
    y = 1 + 2 * U + noise * NOISE
    for start in (0, 1, -1e6):
        result = fit("unused", [1, 1, 1, start], U, y, dtype)
        assert status(result) == jd.Status.PLATEAU
        assert_allclose(result.x[:3], np.polyfit(U, y, 2)[::-1], atol=1e-3)
    assert fit("unused", 1, U, y, dtype, ([-9, -9, -9, 1], [9, 9, 9, 1])).success


@both_dtypes
def test_redundant_parameters_succeed(dtype):
    assert fit("redundant", [1, 2, 3, 4], U, 1 + 3 * U + 0.1 * NOISE, dtype).success


@both_dtypes
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("bounds", [WIDE, (0, np.inf)])
def test_a_best_value_of_zero_succeeds_in_any_unit(bounds, unit, dtype):
    for start in (1, [1, 0, 1, 0]):
        for y in (1 + U**2, 1 + U**2 + EVEN_NOISE):
            result = fit("cubic", start, U, y, dtype, bounds, [1, unit, 1, unit])
            assert result.success, result.message
            assert_allclose(result.x[1::2] / unit, 0, atol=1e-3)


@both_dtypes
def test_an_exact_fit_at_zero_succeeds_though_a_slight_move_is_rounded_away(dtype):
    assert fit("offset", 0, U, 1000 + 0 * U, dtype).success


@both_dtypes
@pytest.mark.parametrize("bounds", [WIDE, (0, np.inf)])
def test_a_response_of_second_order_succeeds(bounds, dtype):
    for start in (0, 1):
        for y in (1 + U + U**3, 1 + U - U**2 + U**3):
            result = fit("squared", [1, 1, start, 1], U, y, dtype, bounds)
            assert result.success, result.message
            assert abs(result.x[2]) < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"gtol": 1e-6},
        {"frtol": 1e-8, "xatol": 1e-8},
        {"method": "bfgs"},
        pytest.param({"method": "lbfgs", "gtol": 1e-6}, marks=pytest.mark.thorough),
        pytest.param({"method": "newton"}, marks=pytest.mark.thorough),
        pytest.param({"compiler": "xla"}, marks=pytest.mark.thorough),
        pytest.param({"loss": "soft_l1"}, marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_no_method_or_tolerance_succeeds_on_a_plateau(options):
    assert status(fit("peak", [5, 420, 2, 1], PLACES, PEAK, **options)) == jd.Status.PLATEAU
    assert status(fit("unused", 1, U, NOISE, **options)) == jd.Status.PLATEAU
    assert fit("cubic", [1, 0, 1, 0], U, EVEN_NOISE, **options).success
    assert fit("peak", [5, 559, 2, 1], PLACES, PEAK, **options).success


@pytest.mark.parametrize("size", [1e6, 1e12, 1e18])
def test_a_first_step_that_is_slight_beside_the_data_does_not_meet_a_tolerance(size):
    result = fit("cubic", 1, U, size * NOISE, frtol=1e-8, xatol=1e-8)
    assert_allclose(result.x, np.polyfit(U, size * NOISE, 3)[::-1], rtol=1e-6)


def test_the_search_keeps_to_the_budget():
    for maxfev in range(1, 20):
        result = fit("unused", 1, U, NOISE, gtol=1e-6, maxfev=maxfev)
        assert result.nfev <= maxfev and not result.success
    assert status(result) == jd.Status.PLATEAU


def test_each_start_of_a_batch_has_its_own_verdict():
    squares = jd.SumOfSquares(lambda p: peak(p, PLACES) - PEAK)
    starts = np.array([[5, centre, 2, 1.0] for centre in (450, 559, 650, 561)])
    results = jd.multistart(squares, starts).results
    assert results.status.tolist() == [jd.Status.PLATEAU, jd.Status.CONVERGED] * 2


@pytest.mark.thorough
def test_one_unused_parameter_among_many_zeros_is_found():
    def errors(x, last):
        return jnp.append(x[:-1] - np.eye(199)[0], last * x[-1])

    assert status(jd.least_squares(errors, np.zeros(200), 0.0)) == jd.Status.PLATEAU
    result = jd.least_squares(errors, np.zeros(200), 1.0)
    assert result.success and result.nfev < 200


@pytest.mark.thorough
def test_counts_have_plateaus_too():
    counts = np.random.default_rng(0).poisson(10 * PEAK)
    deviance = Deviance(lambda p: (peak(p, PLACES), counts))
    assert status(jd.minimize(deviance, np.array([50, 420, 2, 10.0]))) == jd.Status.PLATEAU
    assert jd.minimize(deviance, np.array([50, 559, 2, 10.0])).success


@pytest.mark.thorough
def test_a_parameter_that_only_a_constraint_determines_is_not_on_a_plateau():
    def solve(share):
        constraint = {
            "type": "eq",
            "fun": lambda p, share: p[0] + share * p[1] - 3,
            "args": (share,),
        }
        return jd.least_squares(lambda p: p[0] - 1 - NOISE, np.ones(2), constraints=constraint)

    tied, loose = solve(np.float64(1)), solve(np.float64(0))
    assert tied.success
    assert_allclose(tied.x, [1 + NOISE.mean(), 2 - NOISE.mean()])
    assert status(loose) == jd.Status.PLATEAU
    assert_allclose(loose.x[0], 3)
