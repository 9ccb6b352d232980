"""Each threshold lies between two things that go wrong. No test here compiles a solver."""

from types import SimpleNamespace as Stub

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdescent import Status
from jaxdescent.convergence.hessian import Hessian
from jaxdescent.convergence.plateau import find_plateau
from jaxdescent.convergence.quadratic import Quadratic, measure
from jaxdescent.convergence.review import _evidence, _record
from jaxdescent.convergence.samples import TABLE, read_table, take_samples
from jaxdescent.convergence.scales import are_worth_using, balanced, visibility
from jaxdescent.convergence.seeds import Axes, Residuals, kept_directions
from jaxdescent.convergence.verdict import Evidence, verdict
from jaxdescent.machine import stopping, thresholds
from jaxdescent.machine.state import IN_REVIEW, ROUTINE, Progress, Record, State
from jaxdescent.problem.objective import Point
from jaxdescent.searches.base import Line, Trial

EPS, EPS32, MANY = 2.0**-52, 2.0**-23, 64
YES, NO, BUDGET = np.True_, np.False_, np.int32(1000)
PROGRESS = Progress(*np.float64([0, 0, 1, 1]), np.int32(0), *np.float64([1, 1]))


@pytest.fixture(autouse=True)
def loops_in_python():
    with jax.disable_jit():
        yield


def operator(x, value=1.0, grad=0.0, *, times=None, fun=None, slopes=None):
    """Return a `Hessian` whose products are `times`, or else differences of `slopes`."""
    x = jnp.asarray(x, float)
    objective = Stub(
        eps=EPS,
        is_bounded=False,
        exact_hessian=lambda _: times and (lambda v: jnp.asarray(times(np.asarray(v)))),
        share_allowed=lambda _: 1.0,
        confine=lambda x: x,
        plain_value=lambda x: jnp.asarray(fun(np.asarray(x))),
        evaluate=lambda x: Point(x, fun(x), slopes(x), None),
    )
    return Hessian(objective, Point(x, jnp.asarray(value, float), grad + 0 * x, None), 0.0)


def model_of(hessian):
    free = jnp.ones(size := hessian.lengths.size, bool)
    seeds = Axes.of(hessian.lengths, free, YES)
    if size == MANY:
        seeds = Residuals.of(hessian, hessian.lengths, free, np.int32(size))
    return measure(hessian, seeds, hessian.point.grad, free, BUDGET)


def converges(seen, eps=EPS):
    return verdict(seen, eps, Status.STALLED, True, False) == Status.CONVERGED


def machine_of(size, is_monotone=True):
    return Stub(
        objective=Stub(eps=EPS),
        layout=Stub(size=size, eps=EPS),
        search=Stub(monotone=is_monotone),
        options=Stub(method=None),
        has_default_test=True,
        box=None,
    )


def state_of(x=1.0, value=1.0, **fields):
    blank = dict.fromkeys(State._fields) | {
        "progress": PROGRESS,
        "status": np.int32(Status.RUNNING),
    }
    point = Point(jnp.asarray(x), jnp.asarray(value), 0 * jnp.asarray(x), None)
    return State(**blank | {"point": point, "ray": Stub(step=1.0)} | fields)


# Round-off and noise.


def test_ulps_cover_the_round_off_of_a_short_sum_and_little_more():
    terms = np.float32(np.random.default_rng(0).random((1000, 30)))
    error = np.max(abs(np.cumsum(terms, axis=1)[:, -1] / terms.sum(axis=1, dtype=float) - 1))
    allowed = stopping.allowance(Stub(eps=EPS32), state_of().point, PROGRESS)
    assert error < allowed < 5 * error


def test_a_clear_change_is_beyond_chance_though_the_noise_is_underestimated():
    draws = np.random.default_rng(0).normal(size=(100, len(TABLE)))
    noises = np.array([read_table(draw, 0 * TABLE)[0] for draw in draws])
    assert np.mean(thresholds.CLEAR * noises > np.max(abs(draws), axis=1)) > 0.85
    assert converges(Evidence(1.0, 1e-8, noise=1e-6))


def noise_seen(change, slope, number):
    """Return the noise that a unit step shows, from a value of 1 with `slope` at both ends."""
    trial = Trial(1.0, np.float64(1 + change), slope, 0.0, np.int32(number), NO)
    return stopping.unexplained_change(Line(1.0, slope, 0.0), trial, EPS)


def test_an_ode_solvers_error_is_slight_and_a_jump_is_not():
    assert noise_seen(3e-4, -1e-9, 9) > 0
    assert noise_seen(1e-2, -1e-9, 9) == 0


def test_a_bump_is_noise_only_once_it_has_outlasted_the_usual_trials():
    assert noise_seen(1e-5, -1e-9, 2) == 0  # The first trial overshoots, and the second may too.
    assert noise_seen(1e-5, -1e-9, 4) > 0


def test_the_slope_margin_allows_for_a_steeper_stretch_between_the_ends():
    mean_over_end = np.tanh(1.5) / 1.5 * np.cosh(1.5) ** 2  # Of tanh's slope, from −1.5 to 1.5.
    assert noise_seen(-1e-10 * mean_over_end, -1e-10, 1) == 0
    assert noise_seen(1e-9, -1e-10, 1) > 0


def test_the_loudest_noise_that_excuses_a_decrement_leaves_most_of_the_value_settled():
    assert converges(Evidence(1.0, 0.02, noise=0.02, setbacks=1))
    assert not converges(Evidence(1.0, 0.5, noise=0.15, setbacks=1))


@pytest.mark.parametrize(("size", "is_round_off"), [(16, True), (10**6, False)])
def test_the_errors_of_few_roundings_add_up_and_those_of_many_cancel(size, is_round_off):
    # Each variable adds 1/n to Σ|gᵢxᵢ|. Few can all round one way, and many add as at random.
    gain = EPS / 2 if is_round_off else EPS / np.sqrt(12 * size)
    state = state_of(value=1e-9, progress=PROGRESS._replace(sensitivity=1.0))
    status = stopping.status_of_line(
        machine_of(size), state, -np.float64(1), np.float64(1), gain, 1
    )
    assert (status == IN_REVIEW + Status.STALLED) == is_round_off


def evidence_at(x, machine, diagonal, value, **model):
    model = Quadratic.blank(jnp.zeros(2), 2)._replace(**model)
    seeds = Stub(diagonal=jnp.full(2, diagonal), unreached=lambda _: 0.0)
    return _evidence(machine, state_of(np.full(2, x), value), model, seeds)


def test_a_fixed_step_succeeds_where_it_is_rounded_away_unless_that_is_far_off():
    def succeeds(share):
        distance = EPS / 2 / share  # Here a step of that share of Newton's no longer moves x = 1.
        model = {"step": jnp.full(2, distance), "on_walls": distance**2}
        return evidence_at(1.0, machine_of(2, False), 1.0, 0.0, **model).is_below_rounding(EPS)

    assert succeeds(1e-3)
    assert not succeeds(1e-4)


def test_a_value_has_vanished_before_float32_underflows_but_not_in_a_close_fit():
    assert stopping.has_vanished(1e3 * float(np.finfo(np.float32).tiny), PROGRESS)
    assert not stopping.has_vanished((100 * EPS) ** 2, PROGRESS)


# Progress.


def test_patience_outlasts_the_memory_of_lbfgs_but_not_a_short_run():
    def status(idle):
        machine = machine_of(1000)
        tolerances = dict.fromkeys(["gtol", "fatol", "frtol", "xatol"])
        tests = dict.fromkeys(["meets_gtol", "meets_ftol", "meets_xtol"], lambda *_: NO)
        machine.limits = Stub(most_steps=10**6, most_evaluations=10**6, **tolerances, **tests)
        did, trial = stopping.Events(NO, YES, NO, NO, NO, YES), Stub(value=np.float64(1))
        state = state_of(nit=np.int32(idle), nfev=np.int32(idle))
        return stopping.status_after(machine, state, did, trial, trial, np.ones(1000), 1.0)

    assert status(12) == Status.RUNNING
    assert status(50) == IN_REVIEW + Status.STALLED


def test_a_slowly_falling_gradient_is_progress_and_a_wavering_one_is_not():
    def is_progress(norm):
        trial = Trial(*np.float64([1, 1, 0, EPS]), 1, NO)
        return stopping.note_step(PROGRESS, trial, np.float64(norm), np.int32(5)).nit == 5

    assert is_progress(0.99**thresholds.MOST_PATIENCE)
    assert not is_progress(0.97)


def test_newtons_steps_on_a_quartic_are_progress_and_a_halved_decrement_is_not():
    def setbacks(share):
        last = Record(1.0, np.float64(1e-20), np.int32(0), NO)
        return _record(last, Evidence(1.0, share * last.decrement), EPS).setbacks

    assert setbacks((2 / 3) ** 4) == 0
    assert setbacks(1 / 2) == 1


# Unbounded objectives.


def runs_away(step, fall, slope, dtype=np.float64):
    trial = Trial(dtype(step), dtype(-fall), dtype(slope), 0.0, 1, NO)
    return stopping.has_run_away(Stub(factor=None), Line(dtype(0), -1.0, 0.0), trial)


def test_far_out_a_logarithm_still_falls_and_a_slow_power_has_levelled_off():
    assert runs_away(1e60, np.log(1e60), -1e-60)
    assert not runs_away(1e60, 1.0, -0.04 * 1e60**-1.04)  # This is x^−0.04, from x = 1.


def test_the_horizon_is_beyond_physical_sizes_and_short_of_overflow():
    assert not runs_away(2e30, 1.0, -1.0)  # The sun's mass in kilograms.
    assert not runs_away(1e17, 1.0, -1.0, np.float32)
    assert np.sum(np.full(100, thresholds.horizon(np.float32(0))) ** 2) < np.finfo(np.float32).max


def test_the_overflow_margin_catches_a_growing_fall_and_spares_a_large_value():
    assert runs_away(1.0, np.finfo(np.float32).max / 100, -1.0, np.float32)
    assert not runs_away(1.0, 1e35, -1.0, np.float32)


def test_a_stuck_run_is_unbounded_only_after_a_great_fall_to_a_huge_x():
    def is_unbounded(x, value):
        return stopping.is_unbounded(state_of(x, value), 0.0, YES, EPS32)

    assert is_unbounded(1e6, -500.0)  # In float32, −√x / 2 has two digits left of a unit step.
    assert not is_unbounded(1e6, -20.0)
    assert not is_unbounded(1e4, -1e8)


# Measuring curvature.


def test_nearby_a_quadratic_model_of_a_logarithm_holds_and_float32_shows_a_quartic():
    step = float(operator([1.0, 1.0]).nearby(jnp.ones(2)))
    assert np.log1p(-step) + step == pytest.approx(-(step**2) / 2, rel=0.1)
    assert step**4 > thresholds.CLEAR * thresholds.ULPS * EPS32


def test_resizings_find_a_tiny_unit_and_give_up_soon_on_nan():
    def product(slopes):
        hessian = operator([0.0, 0.0], fun=lambda x: 1.0, slopes=slopes)
        return hessian.times(jnp.array([1.0, 0.0]), jnp.ones(2, bool), BUDGET)

    found = product(lambda x: 1e30 * (1e30 * x + (1e30 * x) ** 3))
    assert found.image[0] / found.vector[0] == pytest.approx(1e60, rel=1e-3)
    assert product(lambda x: x * np.nan).nfev <= 10


@pytest.mark.parametrize(("ulps", "sign"), [(2000, 1), (30, 0)])
def test_a_valley_is_resolved_if_its_columns_differ_well_beyond_their_rounding(ulps, sign):
    jacobian = np.array([[1, 1], [0, ulps * EPS]])
    model, _ = model_of(operator([1.0, 1.0], times=lambda v: jacobian.T @ (jacobian @ v)))
    assert model.signs.tolist() == [1, sign]


@pytest.mark.parametrize(("depth", "is_saddle"), [(1e-2, True), (10 * EPS**0.5, False)])
def test_a_shallow_saddle_is_plain_and_a_symmetry_near_its_minimum_is_not(depth, is_saddle):
    model, _ = model_of(operator([1.0, 1.0], times=np.array([[1, 1], [1, 1 - depth]]).dot))
    assert (model.concavity > 0) == is_saddle


def test_a_curved_valleys_decrement_needs_a_margin_only_where_rounding_x_matters():
    def is_settled(x, decrement):
        return converges(evidence_at(x, machine_of(2), 1.0, 1.0, in_valleys=np.float64(decrement)))

    assert is_settled(1.0, EPS / 20)
    assert not is_settled(1e9, EPS / 20)
    assert is_settled(1e9, EPS / 300)


def chain(coupling):
    return np.eye(MANY) + coupling * (np.eye(MANY, k=1) + np.eye(MANY, k=-1))


def test_a_few_scaling_products_even_out_units_of_twelve_orders():
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, MANY)
    matrix = units[:, None] * chain(0.3) * units
    model, seeds = model_of(operator(np.ones(MANY), times=matrix.dot))
    assert np.std(np.log10(seeds.diagonal / np.diag(matrix))) < thresholds.UNEVEN
    assert seeds.products - model.taken <= 8


def test_what_is_left_unsolved_hides_no_saddle_and_saves_most_products():
    values, vectors = np.linalg.eigh(chain(0.3))
    for index in (10, 30, 50):
        saddle = (vectors * np.where(np.arange(MANY) == index, -0.02, values)) @ vectors.T
        assert np.min(model_of(operator(np.ones(MANY), times=saddle.dot))[0].signs) < 0
    assert model_of(operator(np.ones(MANY), times=chain(0.3).dot))[0].taken <= MANY / 4


def test_a_few_hundred_directions_are_all_kept_in_a_few_megabytes():
    assert kept_directions(300) == 300
    assert max(16 * size * kept_directions(size) for size in (300, 1000, 10**5)) < 4e6


def test_the_effort_of_a_review_resolves_mild_coupling_and_is_a_small_share_of_a_run():
    def left(condition, nit):  # This is Chebyshev's bound on the decrement that is not found.
        root = np.sqrt(condition)
        return 4 * ((root - 1) / (root + 1)) ** (2 * effort(nit))

    def effort(nit):
        return thresholds.LEAST_EFFORT + (nit >> thresholds.EFFORT_SHIFT)

    assert max(left(30, 0), left(1000, 1000)) < thresholds.UNSOLVED
    assert effort(100) <= 25 and effort(1000) <= 100


@pytest.mark.parametrize("side", [1, -1])
def test_the_samples_of_a_flat_direction_find_a_narrow_dip_on_either_side(side):
    def fun(x):
        return 1 + x[0] ** 2 / 2 + side * x[1] ** 3 + 50 * x[1] ** 4

    hessian = operator([0.0, 0.0], times=np.diag([1.0, 0]).dot, fun=fun)
    known = hessian.point.grad, jnp.ones(2), jnp.asarray(4 * EPS), BUDGET
    samples = take_samples(hessian, model_of(hessian)[0], *known, NO, YES)
    assert samples.fall > 1e-8 and samples.nfev <= 10


def test_the_suspects_reach_past_a_few_zeros_but_not_through_a_whole_sparse_answer():
    def search(unused):
        hessian = operator(np.zeros(MANY), fun=lambda x: 1 + np.sum(np.delete(x, unused) ** 4))
        return find_plateau(hessian, jnp.ones(MANY, bool), jnp.zeros(MANY), 4 * EPS, BUDGET)

    assert search([16]).is_plateau
    assert search([]).nfev < 2 * MANY


# Rescaling.


def test_routine_reviews_spare_short_runs_and_never_cost_more_than_the_steps_before():
    steps = np.arange(1, 4000, dtype=np.int32)
    state = state_of(nit=steps, scales=np.ones(MANY), status=np.int32(ROUTINE))
    is_due = stopping._is_routine(machine_of(MANY), state)
    assert 2 * 10 <= steps[is_due][0] <= 100  # L-BFGS fills its memory twice first.
    first_newton = steps[is_due & ~state.only_needs_scales][0]
    assert max(map(kept_directions, range(1, 1000))) <= first_newton <= 1000


def test_the_first_step_gains_much_on_a_quadratic_and_does_not_overshoot_a_hyperbola():
    assert 1 - (1 - thresholds.FIRST_STEP) ** 2 > 1 / 3
    assert abs(2 - thresholds.FIRST_STEP * 2 * (1 + 2**2)) < 2  # On √(1 + x²), from x = 2.


def test_the_balancing_rounds_even_out_rows_of_forty_orders():
    units = 10 ** np.random.default_rng(0).uniform(-10, 10, MANY)
    sizes = units[:, None] * chain(0.5) * units
    roots = np.sqrt(balanced(jnp.asarray(sizes), jnp.ones(MANY), jnp.ones(MANY)))
    assert np.linalg.norm(roots[:, None] * sizes * roots, axis=1) == pytest.approx(1, rel=0.3)


def test_a_variable_is_visible_with_a_tenth_of_the_gain_and_damped_with_a_thousandth():
    assert visibility(jnp.array([1, 0.1**0.5]), jnp.ones(2))[1] == 1
    assert visibility(jnp.array([1, 0.001**0.5]), jnp.ones(2))[1] < 0.1


def rescales(spread, nit, outlier=0.0):
    """Say whether scales take over, given the spread of their log10 and its estimate's error."""
    rng = np.random.default_rng(0)
    logs = spread * rng.normal(size=1000) + np.log10(abs(rng.normal(size=1000)))
    scales = jnp.asarray(10 ** (logs + outlier * (np.arange(1000) == 0)))
    return are_worth_using(scales, scales > 0, scales**-0.5, NO, jnp.int32(nit))


def test_a_long_run_rescales_uneven_units_but_not_the_scatter_of_the_estimates():
    assert not rescales(0, 10**4)
    assert rescales(1, 10**4)


def test_reluctance_gives_moderate_units_a_short_run_and_wild_ones_none():
    assert rescales(5, 0) and not rescales(3, 0)
    assert rescales(2, 32) and not rescales(1, 32)


def test_one_variable_far_beyond_the_range_of_chance_triggers_a_rescaling():
    assert rescales(0, 10**4, outlier=-10)
    assert not rescales(0, 10**4, outlier=-4)


# What noise and round-off must not excuse.


@pytest.mark.parametrize(("slope", "is_excused"), [(1e-5, True), (0.5, False)])
def test_a_curvature_lost_in_noisy_products_excuses_only_a_slight_slope(slope, is_excused):
    lopsided = np.array([[1, 2], [0, 1.0]])  # Its errors are as large as its entries.
    model, _ = model_of(operator([1.0, 1.0], 10.0, np.array([0, slope]), times=lopsided.dot))
    assert model.signs.tolist() == [1, 0]
    assert converges(Evidence(10.0, model.decrement, noise=0.4, setbacks=1)) == is_excused
