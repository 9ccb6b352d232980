"""The verdict and the estimate of noise, on plain numbers."""

import numpy as np
import pytest
from hypothesis import given
from support import seeds

from jaxdescent import Status
from jaxdescent.convergence.samples import TABLE, read_table
from jaxdescent.convergence.verdict import Evidence, verdict

EPS, CONCERN = 1e-7, Status.LINE_SEARCH_FAILED
COARSE = {"rounding_cost": 1e-4}


def status_of(evidence, may_converge=True):
    return verdict(evidence, EPS, CONCERN, may_converge, evidence.setbacks > 1)


@pytest.mark.parametrize(
    ("decrement", "seen", "statuses"),
    [
        # Statuses after no setback, one, and two: converged, running, precision limit, or failed.
        (1e-8, {}, "ccc"),
        (3e-7, {}, "rcc"),
        (1e-5, {}, "rrp"),
        (0.1, {}, "rrf"),
        (1e-5, {"rounded_away": 1e-5}, "ccc"),
        (1e-5, COARSE, "rcc"),
        (1e-3, {"noise": 1e-3}, "rcc"),
        (1e-5, {"noise": 1e-3}, "ccc"),
        (0.1, {"noise": 0.2}, "rrp"),
        (0, {"has_lower_point": True}, "rrf"),
        (0, {"is_concave": True, "least_curvature": -1}, "rcc"),
        (0, {"least_curvature": 0}, "ccc"),
        (0, {"least_curvature": 0, **COARSE}, "rrp"),
        (0, {"unreached": 1e-3, **COARSE}, "rrp"),
        (0, {"least_curvature": 0, "rounding_cost": 1}, "ccc"),
        (0, {"least_curvature": 0, "rounding_cost": 1, "has_drifted": True}, "rrp"),
    ],
)
def test_each_kind_of_evidence_at_a_value_of_one(decrement, seen, statuses):
    names = {"c": Status.CONVERGED, "r": Status.RUNNING, "p": Status.PRECISION_LIMIT, "f": CONCERN}
    found = [status_of(Evidence(1.0, decrement, setbacks=count, **seen)) for count in range(3)]
    assert found == [names[letter] for letter in statuses]


def test_a_saddle_that_no_step_has_left_is_no_minimum():
    saddle = {"is_concave": True, "least_curvature": -1, "sure_fall": 32 * EPS}
    assert status_of(Evidence(1.0, 0.0, setbacks=2, **saddle)) == Status.PRECISION_LIMIT


def test_noise_excuses_nothing_where_the_values_plainly_deny_the_model():
    seen = Evidence(1.0, 1e-2, noise=1e-2, setbacks=1)
    assert status_of(seen) == Status.CONVERGED
    assert status_of(seen._replace(mismatch=0.5)) == Status.RUNNING


def test_a_pole_is_no_exact_fit():
    pole = Evidence(-1e7, 1e7, rounded_away=2e7, rounding_cost=1e7, least_curvature=-1, setbacks=2)
    assert status_of(pole) == Status.PRECISION_LIMIT


def test_with_gtol_a_minimum_is_only_the_limit_of_precision():
    found = [status_of(Evidence(1.0, 0.0, setbacks=count), False) for count in (0, 2)]
    assert found == [Status.RUNNING, Status.PRECISION_LIMIT]


@given(seed=seeds)
def test_no_unit_of_the_value_changes_a_verdict_and_more_to_gain_makes_no_success(seed):
    rng = np.random.default_rng(seed)
    sizes = np.r_[rng.choice([-1, 1]), 10 ** rng.uniform(-10, 0, 5)]
    rest = {"least_curvature": rng.choice([-1, 0, 1e-6, 1]), "setbacks": int(rng.integers(3))}
    status = status_of(evidence := Evidence(*sizes, **rest))
    assert status_of(Evidence(*sizes * 2.0 ** rng.integers(-60, 60), **rest)) == status
    if status != Status.CONVERGED:
        assert status_of(evidence._replace(decrement=10 * sizes[1])) != Status.CONVERGED


T = TABLE
PREDICTED = T * (T - 2)


@pytest.mark.parametrize(
    "error",
    [3 * T, 5 * T**2, np.exp(3 * T), 9 * abs(T - 0.55), *(7.0 * (at < T) for at in T[:-1])],
)
def test_a_wrong_slope_or_curvature_a_kink_and_a_jump_are_not_noise(error):
    assert read_table(PREDICTED + error, PREDICTED)[0] < 1e-12


def test_a_wrong_slope_and_a_jump_are_a_mismatch_and_a_wall_is_none():
    found = [read_table(PREDICTED + error, PREDICTED)[1] for error in (4 * T, 7 + 0 * T, T**4)]
    assert found == pytest.approx([4 * T[-1], 7, 0])


def test_noise_is_measured_to_within_a_small_factor():
    draws = 0.3 * np.random.default_rng(0).normal(size=(60, 10))
    found = [read_table(PREDICTED + 3 * T + draw, PREDICTED)[0] for draw in draws]
    assert 0.1 < np.median(found) < 0.6
    assert max(found) < 1.5


def test_a_fall_that_the_value_does_not_show_is_noise():
    assert read_table(0 * T, PREDICTED)[0] == pytest.approx(1, rel=1e-3)


def test_a_nan_among_noisy_values_is_no_wall():
    errors = np.array([4.9, 3.6, 3.4, 2.8, 5.2, 1e36, 2.8, 4.1, 2.6, 3.6])
    assert read_table(PREDICTED + errors, PREDICTED)[1] > 5


def test_a_valley_is_open_if_round_off_in_its_slope_could_move_the_minimum_far():
    def status(curvature):  # The slope's round-off moves it by ε²/√(2·cost) over this, of x.
        return status_of(Evidence(1.0, 0.0, setbacks=2, least_curvature=curvature, **COARSE))

    assert status(2 * EPS**2 / 2e-4**0.5) == Status.PRECISION_LIMIT
    assert status(100 * EPS**2 / 2e-4**0.5) == Status.CONVERGED
