"""The line searches, on functions φ of one number whose minima are known."""

import numpy as np
import pytest
from by_hand import search_line
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.searches.retreat import Retreat

C1, C2 = 0.1, 0.4
ARMIJO, EXACT, RETREAT = jd.Armijo(C1), jd.Exact(), Retreat()
STRONG, WEAK = jd.Wolfe(C1, C2), jd.Wolfe(C1, C2, strong=False)
SEARCHES = {"armijo": ARMIJO, "strong": STRONG, "weak": WEAK, "exact": EXACT, "retreat": RETREAT}
every_search = pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def parabola(t):
    return (t - 1) ** 2, 2 * (t - 1)


# Each has its only minimum at 1.
SHAPES = {
    "parabola": parabola,
    "quartic": lambda t: (t**4 / 4 - t, t**3 - 1),
    "wall": lambda t: (np.exp(20 * (t - 1)) / 20 - t, np.exp(20 * (t - 1)) - 1),
    "hyperbola": lambda t: (np.hypot(t - 1, 0.01), (t - 1) / np.hypot(t - 1, 0.01)),
    "levelling-off": lambda t: (-t / (t * t + 1), (t * t - 1) / (t * t + 1) ** 2),
    "concave-at-first": lambda t: (t**4 - 1.9 * t * t - 0.2 * t, 4 * t**3 - 3.8 * t - 0.2),
    "barrier": lambda t: (-t - np.log(2 - t), 1 / (2 - t) - 1),
}
every_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def random_lines(shape):
    """`shape` in random units: φ, its minimiser, and a guess from 1/1000 to 1000 times that."""
    rng = np.random.default_rng(0)
    for length, height, error in 10 ** rng.uniform([-2, -12, -3], [4, 12, 3], (12, 3)):

        def phi(t, length=length, height=height):
            value, slope = shape(t / length)
            return height * value, height * slope / length

        yield phi, length, length * error


def falls_enough(phi, step, c1):
    return phi(step)[0] <= phi(0)[0] + c1 * step * phi(0)[1]


@every_shape
def test_armijo_takes_the_first_step_of_its_sequence_that_falls_enough(shape):
    for phi, _, guess in random_lines(shape):
        searched = search_line(ARMIJO, phi, guess)
        assert searched.is_accepted
        assert_allclose(searched.steps, guess * 0.5 ** np.arange(len(searched.steps)))
        with np.errstate(all="ignore"):
            verdicts = [falls_enough(phi, step, C1) for step in searched.steps]
        assert verdicts[-1] and not any(verdicts[:-1])


def test_an_initial_step_is_in_textbook_units_and_replaces_the_guess():
    search = jd.Armijo(shrink=0.25, initial_step=8.0)
    assert search_line(search, parabola, guess=0.1, unit=2.0) == (True, [16, 4, 1])


@both_precisions
@every_shape
@pytest.mark.parametrize("search", [STRONG, WEAK], ids=["strong", "weak"])
def test_wolfe_meets_both_conditions_in_a_few_trials(search, shape, dtype):
    for phi, _, guess in random_lines(shape):
        searched = search_line(search, phi, guess, dtype=dtype)
        assert searched.is_accepted and len(searched.steps) <= 20
        assert falls_enough(phi, searched.step, C1)
        slope = phi(searched.step)[1]
        assert (abs(slope) if search.strong else -slope) <= -C2 * phi(0)[1]


def test_only_the_strong_form_refuses_a_step_that_ends_climbing():
    assert search_line(WEAK, parabola, 1.7) == (True, [1.7])
    assert_allclose(search_line(STRONG, parabola, 1.7).steps, [1.7, 1])


def kink(t):
    return abs(t - 1), np.where(t < 1, -1.0, 1.0)


def test_past_a_bend_the_weak_form_applies():
    assert search_line(STRONG, kink, 1.5, bend=1.0) == (True, [1.5])


@pytest.mark.parametrize("search", [STRONG, EXACT], ids=["strong", "exact"])
def test_a_kink_with_no_flat_step_is_closed_in_on(search):
    searched = search_line(search, kink, 1.7)
    assert searched.is_accepted
    assert_allclose(searched.step, 1, rtol=1e-6)


def assert_exact(lines, dtype):
    eps = np.finfo(dtype).eps
    for phi, minimiser, guess in lines:
        noise = 4 * eps * abs(phi(minimiser)[0])
        searched = search_line(EXACT, phi, guess, noise=noise, dtype=dtype)
        assert searched.is_accepted
        assert_allclose(searched.step, minimiser, rtol=16 * eps, atol=2 * eps)


@both_precisions
def test_exact_finds_the_minimiser_to_round_off_even_after_trials_far_up_a_wall(dtype):
    for shape in SHAPES.values():
        assert_exact(random_lines(shape), dtype)


@pytest.mark.parametrize("guess", [0.6, 1.3, 50.0])
def test_exact_needs_three_trials_at_most_on_a_parabola(guess):
    searched = search_line(EXACT, parabola, guess)
    assert len(searched.steps) <= 3
    assert_allclose(searched.step, 1, rtol=1e-14)


def test_a_tolerance_ends_an_exact_search_sooner():
    phi = SHAPES["quartic"]
    loose, tight = search_line(jd.Exact(tol=0.01), phi, 3.0), search_line(EXACT, phi, 3.0)
    assert loose.is_accepted and abs(phi(loose.step)[1]) <= 0.01
    assert len(loose.steps) < len(tight.steps)


@every_shape
def test_retreat_at_least_halves_its_step_until_the_value_falls(shape):
    for phi, _, guess in random_lines(shape):
        searched = search_line(RETREAT, phi, unit=guess)
        assert searched.is_accepted and falls_enough(phi, searched.step, 1e-4)
        assert np.all(np.diff(np.log2(searched.steps)) <= -1 + 1e-12)


def test_retreat_goes_to_the_minimum_of_a_parabola():
    assert_allclose(search_line(RETREAT, parabola, unit=3.0).steps, [3, 1])


def test_a_fixed_step_is_taken_even_uphill_but_not_to_where_there_is_no_value():
    search = jd.FixedStep(1.5)
    assert search_line(search, parabola, guess=0.1, unit=2.0) == (True, [3])
    assert search_line(search, SHAPES["barrier"], guess=0.1, unit=2.0) == (False, [3])


@every_search
def test_a_search_gives_up_on_a_line_that_rises_against_its_slope(search):
    assert not search_line(search, lambda t: (t, -1.0)).is_accepted


@every_search
def test_a_search_gives_up_on_a_line_with_no_finite_value(search):
    assert not search_line(search, lambda t: (np.nan if t else 0.0, -1.0)).is_accepted


@every_search
def test_slopes_decide_where_values_are_lost_in_noise(search):
    def phi(t):
        return 1 + 1e-15 * (t > 0), 1e-20 * parabola(t)[1]

    searched = search_line(search, phi, 5.0, noise=2e-15)
    assert searched.is_accepted and 0 < searched.step < 2
    assert not search_line(search, phi, 5.0).is_accepted


@pytest.mark.parametrize("search", [STRONG, EXACT], ids=["strong", "exact"])
def test_a_line_that_falls_for_ever_is_followed_ever_faster(search):
    steps = np.array(search_line(search, lambda t: (-t, -1.0)).steps[:10])
    assert np.all(steps[1:] >= 3 * steps[:-1])
