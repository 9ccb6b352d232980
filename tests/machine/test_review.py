"""With default options, success means a minimum, whatever the units and the origin."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import ROSENBROCK_START, rosenbrock, solve_on_host, status

import jaxdescent as jd

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
U = np.linspace(0, 1, 50)
WAVELENGTHS = np.linspace(646, 666, 200)
LIFETIMES = 1e7 * (-np.log((np.arange(50) + 0.5) / 50)) ** 0.4


def line_misfit(times):
    return lambda p: jnp.sum((p[0] + p[1] * times - (5 + 2 * U)) ** 2)


def peak_misfit(p):
    observed = np.exp(-0.5 * (WAVELENGTHS - 656) ** 2)
    return jnp.sum((p[0] * jnp.exp(-0.5 * ((WAVELENGTHS - p[1]) / p[2]) ** 2) - observed) ** 2)


def weibull(p):
    ratio = LIFETIMES / p[0]
    return -jnp.sum(jnp.log(p[1] / p[0]) + (p[1] - 1) * jnp.log(ratio) - ratio ** p[1])


def rastrigin(x):
    return 20 + jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x))


# Each has its objective, its start, and the sizes of its minimiser.
SOLVABLE = {
    "years": (line_misfit(2000 + 20 * U), [0, 0], [195, 0.1]),
    "milliseconds": (line_misfit(1.7e12 + 3e10 * U), [0, 0], [108.333, 6.6667e-11]),
    "tiny-unit": (lambda x: 1 + (1e12 * x[0] - 2) ** 2, [1], [2e-12]),
    "narrow-peak": (peak_misfit, [1, 658, 1], [1, 656, 1]),
    "far-origin": (lambda x: rosenbrock(x - 1e3), ROSENBROCK_START + 1e3, [1001, 1001]),
    "towards-a-saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], [0, 1]),
    "on-a-flat-saddle": (lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 4, [0, 0], [1, 1]),
    "on-a-maximum": (lambda x: jnp.sum((x**2 - 4) ** 2), [0, 0], [2, 2]),
    "singular": (lambda x: 1 + (x[0] - 1) ** 4 + (x[1] - 1) ** 4, [3, 2], [1, 1]),
    "singular-at-zero": (lambda x: x[0] ** 4 + x[1] ** 2, [1, 2], [0, 0]),
    "unused-variable": (lambda x: 1 + (x[0] - 3) ** 2, [1, 2], [3, 2]),
    "cancelling-terms": (rastrigin, [0.1, -0.15], [0, 0]),
}


@both_dtypes
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_minimum_is_found_and_a_restart_there_succeeds(name, dtype):
    fun, x0, sizes = SOLVABLE[name]
    result = solve_on_host(fun, x0, dtype)
    assert result.success, result.message
    assert result.nfev < 200
    assert_allclose(abs(result.x), sizes, rtol=0.01, atol=1e-4 * (0 in sizes))
    assert solve_on_host(fun, result.x, dtype).success


def test_a_saddle_in_a_corner_of_the_box_is_left():
    assert solve_on_host(lambda x: -x[0] * x[1], [0, 0], bounds=(0, 1)).x.tolist() == [1, 1]


def test_a_slope_without_curvature_is_followed_to_the_last_corner():
    top = np.arange(1.0, 6)
    result = solve_on_host(lambda x: 2 - jnp.prod(x) / 120, np.minimum(top, 2), bounds=(0, top))
    assert result.success
    assert_allclose(result.x, top)


def test_a_mixture_leaves_the_saddle_where_its_components_are_equal():
    """Straight probes from there fall, and then level off."""
    random = np.random.default_rng(0)
    incomes = np.c_[random.normal(300, 50, (128, 300)), random.normal(700, 100, (128, 200))]
    mean, log_width = incomes.mean(axis=1), np.log(incomes.std(axis=1))
    starts = np.stack([mean, mean, log_width, log_width, 0 * mean], axis=1)

    def misfit(p, incomes):
        means, log_widths = p[:2, None], p[2:4, None]
        logs = -(((incomes[None] - means) / jnp.exp(log_widths)) ** 2) / 2 - log_widths
        shares = jax.nn.log_sigmoid(jnp.array([p[4], -p[4]]))
        return -jnp.sum(jax.nn.logsumexp(logs + shares[:, None], axis=0))

    with jax.enable_x64(False):
        sweep = jd.multistart(misfit, np.float32(starts), (np.float32(incomes),), args_axes=0)
    assert np.all(sweep.results.success)
    assert_allclose(np.sort(np.array(sweep.results.x)[:, :2]), [[300, 700]] * 128, atol=40)


def test_a_mixture_that_has_collapsed_onto_one_reading_is_no_success():
    readings = np.float32(np.random.default_rng(0).normal(6e4, 1.5e4, 250))

    def misfit(p):
        logs = -p[2:, None] - ((readings[None] - p[:2, None]) * jnp.exp(-p[2:, None])) ** 2 / 2
        return -jnp.sum(jax.nn.logsumexp(logs, axis=0))

    # From the narrower starts it runs into the edge of the dtype's range.
    for width in (-20, -60, -80):
        for reading in readings[:4]:
            assert not solve_on_host(misfit, [reading, 6e4, width, 9.6], np.float32).success


def test_a_fall_that_levels_off_far_away_is_not_unbounded():
    result = solve_on_host(lambda x: 1e3 + jnp.exp(100 - x[0] / 1e49), [1e51], gtol=1e-60)
    assert result.success
    assert result.fun == 1e3


def test_a_variable_flung_along_a_plateau_while_another_descends_is_not_unbounded():
    method = jd.LBFGS(preconditioner=np.float32([0.1, 1e20]))
    start = np.zeros(2, np.float32)
    result = jd.minimize(lambda x: (x[0] - 3) ** 2 + jnp.exp(-x[1]), start, method=method)
    assert result.x[1] > 1e19 and result.status != jd.Status.UNBOUNDED
    assert_allclose(result.x[0], 3, rtol=1e-5)


def test_a_variance_eight_orders_below_its_start_in_float32():
    result = solve_on_host(
        lambda v: jnp.log(v[0]) + 1e-8 / v[0], [1], np.float32, bounds=(1e-12, None)
    )
    assert result.success
    assert_allclose(result.x, 1e-8, rtol=0.01)


def test_a_weibull_fit_from_far_away_stays_in_its_box():
    seen, evaluate = [], jax.jit(jax.value_and_grad(weibull))
    result = solve_on_host(
        None,
        [1000, 10],
        value_and_grad=lambda p: seen.append(p.copy()) or evaluate(p),
        bounds=(1e-15, None),
    )
    assert result.success
    assert_allclose(result.x, [0.99953e7, 2.5351], rtol=1e-4)
    assert len(seen) == result.nfev
    assert np.min(seen) >= 1e-15


@pytest.mark.parametrize("n", [33, 1000])
def test_many_variables_of_uneven_scale(n):
    scales = np.logspace(0, 4, n)
    result = solve_on_host(lambda x: jnp.sum((scales * x - 1) ** 2), np.zeros(n))
    assert result.success
    assert result.nfev <= 500
    assert_allclose(result.x, 1 / scales, rtol=1e-8)


@pytest.mark.parametrize("offset", [300, 3000])
def test_a_float32_regression_on_many_features_that_are_far_from_centred(offset):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(130, 32))
    observed = np.float32(features @ rng.normal(size=32) + rng.normal(size=130))
    design = np.float32(np.c_[features + offset, np.ones(130)])
    result = solve_on_host(
        lambda w: jnp.sum((design @ w - observed) ** 2), np.zeros(33), np.float32
    )
    lowest = np.linalg.lstsq(np.c_[features, np.ones(130)], observed)[1].item()
    assert result.success
    assert_allclose(result.fun, lowest, rtol=0.01)


def test_one_of_many_variables_leaves_its_ridge():
    result = solve_on_host(lambda x: jnp.sum((x**2 - 1) ** 2), np.r_[0, np.full(32, 0.5)])
    assert result.success
    assert_allclose(abs(result.x), 1)


@both_dtypes
@pytest.mark.parametrize(
    "slope", [lambda p: p[0] + 2.3 * p[1], lambda p: p[0] * p[1]], ids=["sum", "product"]
)
def test_redundant_parameters_are_a_success_near_their_start(slope, dtype):
    observed = 3 * U + np.sin(7 * U)
    result = solve_on_host(lambda p: jnp.sum((slope(p) * U - observed) ** 2), [1, 2], dtype)
    assert result.success
    assert_allclose(slope(result.x), U @ observed / (U @ U), rtol=1e-3)
    assert np.max(abs(result.x)) < 100


RANDOM = np.random.default_rng(0)
DESIGN, READINGS = RANDOM.normal(size=(90, 33)) + 0.5, RANDOM.normal(size=90)
DECAY = 2 * np.exp(-5.2 * U) + 0.5 + 0.02 * np.sin(150 * U)
IN_NATURAL_UNITS = {
    "rosenbrock": (rosenbrock, ROSENBROCK_START, None),
    "bounded": (rosenbrock, ROSENBROCK_START, 0.8),
    "decay": (
        lambda p: jnp.sum((p[0] * jnp.exp(-4 * p[1] * U) + p[2] - DECAY) ** 2),
        np.r_[1.0, 1, 0],
        None,
    ),
    "many": (
        lambda x: jnp.sum(jnp.logaddexp(0, DESIGN @ x - READINGS) ** 2) + x @ x,
        np.zeros(33),
        None,
    ),
}


@both_dtypes
@pytest.mark.parametrize("name", IN_NATURAL_UNITS)
def test_units_origins_and_scales_change_neither_the_answer_nor_much_the_cost(name, dtype):
    fun, x0, top = IN_NATURAL_UNITS[name]
    bounds = top and [(None, top)] * len(x0)
    expected = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(fun)), x0, jac=True, bounds=bounds, tol=1e-14
    ).x
    evaluate = jax.jit(
        jax.value_and_grad(lambda z, unit, origin, scale: scale * fun((z - origin) / unit))
    )

    def cost(unit, origin, scale):
        change = [np.asarray(part, dtype) for part in (unit, origin, scale)]
        box = top and (None, top * unit + origin)
        result = solve_on_host(
            None,
            x0 * unit + origin,
            dtype,
            value_and_grad=lambda z: evaluate(z, *change),
            bounds=box,
        )
        assert result.success, result.message
        assert_allclose(
            (result.x - origin) / unit, expected, atol=3e-3 if dtype == np.float32 else 1e-6
        )
        return result.nfev

    natural, rng = cost(np.ones(len(x0)), np.zeros(len(x0)), 1), np.random.default_rng(1)
    for _ in range(10):
        unit = 10 ** rng.uniform(-5, 5, len(x0))
        origin, scale = 10 * unit * rng.normal(size=len(x0)), 10 ** rng.uniform(-10, 10)
        assert cost(unit, origin, scale) < 2 * natural


@pytest.mark.parametrize("frequency", [1e4, 1e7, 1e11])
def test_noise_in_the_value_and_the_gradient_ends_the_run_promptly(frequency):
    def noisy(x):
        ripples = np.sin(frequency * np.array([[1, 1.7], [1.3, -1], [1, 2.1]]) @ x)
        value, grad = scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)
        return 1 + value + 1e-6 * ripples[0], grad + 3e-5 * ripples[1:]

    result = solve_on_host(None, ROSENBROCK_START, value_and_grad=noisy)
    assert result.success
    assert result.nfev <= 120
    assert_allclose(result.x, 1, rtol=0.01)


def test_an_adaptive_ode_solve_ends_at_its_noise():
    times = 10 * U
    observed = np.cos(1.3 * times) * np.exp(-0.2 * times) + 0.01 * np.sin(90 * times)

    def misfit(p):
        term = diffrax.ODETerm(lambda t, y, _: jnp.array([[-p[0], -p[1]], [p[1], -p[0]]]) @ y)
        options = {
            "saveat": diffrax.SaveAt(ts=times),
            "stepsize_controller": diffrax.PIDController(1e-4, 1e-6),
        }
        with jax.numpy_rank_promotion("allow"):
            path = diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0, 10, 0.1, jnp.array([1.0, 0]), **options
            ).ys
        return jnp.sum((path[:, 0] - observed) ** 2)

    evaluate = jax.jit(jax.value_and_grad(misfit))
    for x0 in ([0.3, 1.2], [0.1, 1.5], [0.5, 1.0]):
        result = solve_on_host(None, x0, value_and_grad=evaluate)
        assert result.success
        assert result.nfev < 80
        assert_allclose(result.x, [0.2, 1.3], rtol=0.01)


def test_a_float32_cholesky_factorisation_ends_at_its_noise():
    places = np.linspace(0, 10, 120)
    heights = np.sin(places) + 0.03 * np.random.default_rng(0).normal(size=120)

    def surprise(logs):
        size, length, noise = jnp.exp(logs)
        kernel = size * jnp.exp(-0.5 * (np.subtract.outer(places, places) / length) ** 2)
        factor = jnp.linalg.cholesky(kernel + noise * jnp.eye(120))
        white = jax.scipy.linalg.solve_triangular(factor, heights, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    rough, fine = (solve_on_host(surprise, [0, 0, -3], dtype) for dtype in (np.float32, np.float64))
    assert rough.success
    assert rough.nfev < 100
    assert surprise(np.float64(rough.x)) - fine.fun < 0.1


@pytest.mark.parametrize("span", [1e3, 3e3, 1e4])
def test_a_fit_that_float32_cannot_resolve_says_to_use_float64(span):
    fun = line_misfit(1.7e9 + span * U)
    result = solve_on_host(fun, [0, 0], np.float32)
    assert status(result) == jd.Status.PRECISION_LIMIT
    assert "use float64" in result.message
    assert_allclose(solve_on_host(fun, [0, 0]).x[1], 2 / span)


def test_a_narrow_line_at_gigahertz_blames_the_precision_for_any_failure():
    """In float32 its centre moves in steps of 256 Hz, a fortieth of its width."""
    random, offsets = np.random.default_rng(0), np.linspace(-1e5, 1e5, 201)
    readings = 1 / (1 + (offsets / 1e4) ** 2) + random.normal(0.1, 0.02, 201)
    starts = random.uniform([0.5, 2.87e9 - 1e4, 5e3, 0], [2, 2.87e9 + 1e4, 3e4, 0.2], (16, 4))

    def misfit(p):
        return jnp.sum(
            (p[0] / (1 + ((2.87e9 + offsets - p[1]) / p[2]) ** 2) + p[3] - readings) ** 2
        )

    with jax.enable_x64(False):
        results = jax.device_get(jd.multistart(misfit, np.float32(starts)).results)
    assert set(results.status) <= {jd.Status.CONVERGED, jd.Status.PRECISION_LIMIT}
    assert_allclose(results.x[:, 1], 2.87e9, rtol=0, atol=600)


def test_a_start_far_too_high_does_not_excuse_an_unresolved_fit():
    times, random = 1.7e9 + 14_400 * U, np.random.default_rng(0)
    readings = 20 + 3 * U + random.normal(0, 0.3, U.size)
    with jax.enable_x64(False):
        results = jd.multistart(
            lambda p: jnp.sum((p[0] + p[1] * times - readings) ** 2),
            np.float32(random.normal(size=(512, 2))),
            lanes=1,
        ).results
    least = np.polyfit(U, readings, 1, full=True)[1][0]
    assert np.all(np.asarray(results.fun)[np.asarray(results.success)] < 2 * least)
    assert np.mean(np.asarray(results.status) == jd.Status.PRECISION_LIMIT) > 0.5


def test_a_long_smoother_far_from_the_origin_claims_no_more_than_it_has_seen():
    readings = 101_325 + np.random.default_rng(0).normal(0, 50, 1000)

    def roughness(x):
        return jnp.sum((x - readings) ** 2) + 1e4 * jnp.sum(jnp.diff(x, 2) ** 2)

    with jax.enable_x64(False):
        assert status(jd.minimize(roughness, np.float32(readings))) == jd.Status.PRECISION_LIMIT


def test_a_stiff_cable_is_no_success_short_of_its_minimum():
    """Its valley curves, so a review loses conjugacy before it reaches the sag."""

    def energy(x):
        nodes = jnp.concatenate([jnp.zeros((1, 2)), x.reshape(-1, 2), jnp.array([[90.0, 0]])])
        lengths = jnp.linalg.norm(jnp.diff(nodes, axis=0), axis=1)
        return 5e5 * jnp.sum((lengths - 4) ** 2) + 30 * jnp.sum(nodes[:, 1])

    def negative_dual(pull):
        """The horizontal force is the same in each spring, and the weights give the vertical."""
        tensions = np.hypot(pull, 30 * np.arange(-12, 13))
        return np.sum(4 * tensions + tensions**2 / 2e6) - 90 * pull

    lowest = -scipy.optimize.minimize_scalar(negative_dual, (100, 1000)).fun
    level = np.c_[np.linspace(0, 90, 26)[1:-1], np.zeros(24)].ravel()
    starts = np.float32(level + np.random.default_rng(0).normal(0, 0.3, (8, 48)))
    with jax.enable_x64(False):
        results = jax.device_get(jd.multistart(energy, starts).results)
    assert_allclose(results.fun, lowest, rtol=1e-2)
    assert np.all(results.fun[results.success] < lowest + 0.1)


def test_advice_to_use_float64_is_not_given_in_float64():
    result = solve_on_host(line_misfit(1e16 + 100 * U), [0, 0])
    assert status(result) == jd.Status.PRECISION_LIMIT
    assert "float64" not in result.message
    assert "float64" not in repr(result)


@pytest.mark.parametrize(
    "value_and_grad",
    [
        lambda x: (np.sum((x - 1) ** 2), 2 * x),
        lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x) + 0.3),
        lambda x: (np.sum((x - 5) ** 2) + 100 * (x[0] > 4), 2 * (x - 5)),
    ],
    ids=["missing-term", "biased", "jump"],
)
def test_a_wrong_gradient_or_a_jump_is_not_taken_for_noise(value_and_grad):
    result = solve_on_host(None, [3, 3], value_and_grad=value_and_grad)
    assert not result.success
    assert "check_gradient" in result.message


@pytest.mark.parametrize("method", ["steepest", "cg", "lbfgs"])
def test_a_named_method_is_reviewed_too(method):
    for name in ("years", "towards-a-saddle"):
        fun, x0, sizes = SOLVABLE[name]
        result = solve_on_host(fun, x0, np.float32, method=method)
        assert result.success
        assert_allclose(abs(result.x), sizes, rtol=0.01, atol=1e-4)


def test_the_last_allowed_iteration_may_end_at_the_minimum():
    fun, x0, _ = SOLVABLE["unused-variable"]
    assert solve_on_host(fun, x0, maxiter=int(solve_on_host(fun, x0).nit)).success


@pytest.mark.parametrize("entry", ["vmap", "multistart"])
def test_a_batch_in_float32_finds_one_minimum_at_the_end_of_a_long_valley(entry):
    fun, starts = SOLVABLE["years"][0], np.random.default_rng(0).normal(size=(64, 2))
    with jax.enable_x64(False):
        if entry == "vmap":
            results = jax.vmap(lambda x0: jd.minimize(fun, x0))(starts)
        else:
            sweep = jd.multistart(fun, starts)
            results = sweep.results
            assert len(sweep.minima()) == len(sweep.minima("value")) == 1
    assert np.all(np.asarray(results.success))
    assert_allclose(results.x, np.tile([-195, 0.1], (64, 1)), rtol=0.01)


def test_ends_strewn_along_a_flat_valley_are_one_minimum_and_twin_valleys_are_two():
    def valleys(x):
        return 1 + (abs(x[0] - x[1]) - 3) ** 2 + 1e-3 * (x[2] - 1) ** 8 + 1e-10 * (x[0] + x[1]) ** 2

    with jax.enable_x64(False):
        sweep = jd.multistart(valleys, np.random.default_rng(0).uniform(-1, 1, (64, 3)))
    assert np.all(np.asarray(sweep.results.success))
    assert np.ptp(np.asarray(sweep.results.x[:, 2])) > 0.01
    assert len(sweep.minima()) == 2


@pytest.mark.parametrize("method", [None, "cg"])
def test_no_trial_moves_a_variable_further_than_max_step(method):
    seen, limit = [], np.array([0.05, 0.2])

    def evaluate(x):
        seen.append(x.copy())
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    result = solve_on_host(
        None,
        ROSENBROCK_START,
        value_and_grad=evaluate,
        method=method,
        max_step=limit,
        history=True,
        maxiter=200,
    )
    assert result.success
    assert_allclose(result.x, 1)
    assert np.all(abs(np.diff(result.history.x, axis=0)) <= limit + 1e-12)
    from_nearest = np.max(abs(np.array(seen)[:, None] - result.history.x) / limit, axis=2).min(
        axis=1
    )
    assert np.all(from_nearest <= 1 + 1e-9)


def test_three_close_decays_in_float32_succeed_only_at_the_bottom_of_their_valley():
    times, truth = np.linspace(0, 1.2, 25), np.array([0.2, 0.9, 1.4, 1.0, 2.8, 5.0])

    def model(p, exp):
        return exp(-times[:, None] * p[None, 3:]) @ p[:3]

    readings = np.round(model(truth, np.exp), 4)
    fit = scipy.optimize.least_squares(lambda p: model(p, np.exp) - readings, truth, gtol=1e-15)
    starts = truth * np.random.default_rng(0).uniform(0.6, 1.6, (64, 6))
    with jax.enable_x64(False):
        results = jd.multistart(
            lambda p: jnp.sum((model(p, jnp.exp) - readings) ** 2), np.float32(starts), lanes=1
        ).results
    is_least = results.fun < 1.05 * 2 * fit.cost
    assert np.mean(is_least) > 0.8
    assert np.mean(results.success & ~is_least) < 0.04
