"""With default options, success means a minimum, whatever the units and the origin."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import ROSENBROCK_START, rosenbrock, solve_natively, solve_on_host, status

import jaxdescent as jd
from benchmarks.hard_cases import CASES, journey

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
U = np.linspace(0, 1, 50)
WAVELENGTHS = np.linspace(646, 666, 200)
LIFETIMES = 1e7 * (-np.log((np.arange(50) + 0.5) / 50)) ** 0.4


@pytest.fixture(params=["xla", pytest.param("native", marks=pytest.mark.thorough)])
def solve(request):
    return solve_on_host if request.param == "xla" else solve_natively


def line_misfit(times):
    return lambda p: jnp.sum((p[0] + p[1] * times - (5 + 2 * U)) ** 2)


def peak_misfit(p):
    observed = np.exp(-0.5 * (WAVELENGTHS - 656) ** 2)
    return jnp.sum((p[0] * jnp.exp(-0.5 * ((WAVELENGTHS - p[1]) / p[2]) ** 2) - observed) ** 2)


def peak_errors(p, places, observed):
    return p[0] * jnp.exp(-(((places - p[1]) / p[2]) ** 2) / 2) - observed


def weibull(p):
    ratio = LIFETIMES / p[0]
    return -jnp.sum(jnp.log(p[1] / p[0]) + (p[1] - 1) * jnp.log(ratio) - ratio ** p[1])


def width_misfit(p):
    """In float32 its second derivatives overflow, though its first do not."""
    offsets = 1e-7 * (U - 0.5)
    return jnp.sum((p[0] * jnp.exp(-(offsets**2) / p[1] ** 2) - np.exp(-(offsets**2) / 4e-16)) ** 2)


def saturation_misfit(b):
    """The parameters differ by six orders of magnitude, and their effects nearly cancel."""
    times = np.linspace(80, 760, 14, dtype=b.dtype)
    return jnp.sum((b[0] * -jnp.expm1(-b[1] * times) - 240 * -np.expm1(-5.5e-4 * times)) ** 2)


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
    "flat-maximum": (lambda x: x[0] ** 6 / 6 - x[0] ** 4 / 4, [0], [1]),
    "maximum-of-height-zero": (lambda x: (x[0] ** 2 - 1) ** 2 - 1, [0], [1]),
    "rounded-kink": (lambda x: jnp.hypot(x[0], 1e-18) + (x[0] - 2) ** 2, [0], [1.5]),
    "width-in-metres": (width_misfit, [1, 3e-8], [1, 2e-8]),
}
# Each has its objective, its start and its minimiser.
TO_FULL_PRECISION = {
    "badly-scaled-fit": (saturation_misfit, [500, 1e-4], [240, 5.5e-4]),
    "stiff": (lambda x: (x[0] - 1.1) ** 2 + 1e8 * (x[1] - 1.1) ** 2 + 1, [0, 0], [1.1, 1.1]),
    "cancelling": (lambda x: jnp.sum(1 - jnp.cos(x - 0.3)), [1, -1], [0.3, 0.3]),
    "huge-first-gradient": (lambda x: jnp.exp(jnp.sum((x - 1) ** 2)), [6, -4], [1, 1]),
    "maximum-a-unit-step-away": (lambda x: (x[0] ** 2 - 0.25) ** 2 + x[1] ** 2, [1, 0], [0.5, 0]),
}


@both_dtypes
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_minimum_is_found_and_a_restart_there_succeeds(solve, name, dtype):
    fun, x0, sizes = SOLVABLE[name]
    for exact in (True, False):
        result = solve(fun, x0, dtype, exact=exact)
        assert result.success, result.message
        assert result.nfev < 200
        assert_allclose(abs(result.x), sizes, rtol=0.01, atol=1e-4 * (0 in sizes))
        assert solve(fun, result.x, dtype, exact=exact).success


@both_dtypes
@pytest.mark.parametrize("name", TO_FULL_PRECISION)
def test_the_minimum_is_reached_to_the_precision_that_its_value_has(solve, name, dtype):
    fun, x0, minimiser = TO_FULL_PRECISION[name]
    result, tolerance = solve(fun, x0, dtype), 10 * np.finfo(dtype).eps ** 0.5
    assert result.success
    assert_allclose(abs(result.x), minimiser, rtol=tolerance, atol=1e-4 * tolerance)


@both_dtypes
def test_an_endless_valley_is_unbounded(solve, dtype):
    result = solve(lambda x: (x[0] - x[1]) ** 2 - x[0], [-1.2, 1], dtype)
    assert status(result) == jd.Status.UNBOUNDED


@pytest.mark.parametrize("size", [1e-20, 1e-40])
def test_a_minimum_far_below_the_start_is_not_taken_for_zero(size):
    places, noise = np.linspace(0, 1, 40), 0.05 * np.random.default_rng(0).normal(size=40)
    observed = size * (2 * np.exp(-(((places - 0.6) / 0.15) ** 2) / 2) + noise)
    fit = jd.least_squares(peak_errors, [1, 0.6, 0.15], (places, observed))
    assert fit.success
    assert_allclose(fit.x, [2.013145 * size, 0.5999833, 0.1475779], rtol=1e-6)
    line = solve_on_host(lambda p: jnp.sum((p[0] * places + p[1] - observed) ** 2), [1, 1])
    assert line.success
    assert_allclose(line.x, np.polyfit(places, observed, 1), rtol=1e-6)


def test_a_fall_that_levels_off_far_away_is_not_unbounded(solve):
    result = solve(lambda x: 1e3 + jnp.exp(100 - x[0] / 1e49), [1e51], gtol=1e-60)
    assert result.success
    assert result.fun == 1e3


def test_a_variable_flung_along_a_plateau_while_another_descends_is_not_unbounded():
    method = jd.LBFGS(preconditioner=np.float32([0.1, 1e20, 1, 1]))
    result = solve_on_host(
        lambda x: (x[0] - 3) ** 2 + jnp.exp(-x[1]), [0, 0], np.float32, method=method
    )
    assert result.x[1] > 1e19 and result.status != jd.Status.UNBOUNDED
    assert_allclose(result.x[0], 3, rtol=1e-5)


@pytest.mark.parametrize("n", [33, 1000])
@pytest.mark.thorough
def test_many_variables_of_uneven_scale(n):
    scales = np.logspace(0, 4, n)
    result = solve_on_host(lambda x: jnp.sum((scales * x - 1) ** 2), np.zeros(n))
    assert result.success
    assert result.nfev <= 500
    assert_allclose(result.x, 1 / scales, rtol=1e-8)


@pytest.mark.parametrize("start", [0, 1e-15, 1e-8])
@pytest.mark.parametrize("product", [1, 1e5, 1e8])
def test_a_saddle_at_the_origin_is_left_however_far_away_the_minimum_is(solve, product, start):
    def fun(x, product):
        return (x[0] * x[1] - product) ** 2

    result = solve(fun, [start, -start], np.float32, args=(np.float32(product),))
    assert result.success
    assert_allclose(np.prod(result.x), product, rtol=1e-5)


@both_dtypes
def test_a_steep_slope_without_curvature_is_no_minimum_though_a_kink_blocks_it(solve, dtype):
    result = solve(CASES["kinked-valley-float64"]().fun, [0, 0.05], dtype)
    assert not result.success or result.fun < 1e-5


def test_a_saddle_in_a_corner_of_the_box_is_left(solve):
    assert solve(lambda x: -x[0] * x[1], [0, 0], bounds=(0, 1)).x.tolist() == [1, 1]


def test_a_slope_without_curvature_is_followed_to_the_last_corner(solve):
    top = np.arange(1.0, 6)
    result = solve(lambda x: 2 - jnp.prod(x) / 120, np.minimum(top, 2), bounds=(0, top))
    assert result.success
    assert_allclose(result.x, top)


def test_a_variance_eight_orders_below_its_start_in_float32(solve):
    result = solve(lambda v: jnp.log(v[0]) + 1e-8 / v[0], [1], np.float32, bounds=(1e-12, np.inf))
    assert result.success
    assert_allclose(result.x, 1e-8, rtol=0.01)


def test_a_weibull_fit_from_far_away_stays_in_its_box():
    result = solve_on_host(weibull, [1000, 10], bounds=(1e-15, np.inf), seen=(seen := []))
    assert result.success
    assert_allclose(result.x, [0.99953e7, 2.5351], rtol=1e-4)
    assert len(seen) == result.nfev
    assert np.min(seen) >= 1e-15


@pytest.mark.parametrize("offset", [300, 3000])
def test_a_float32_regression_on_many_features_that_are_far_from_centred(solve, offset):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(130, 32))
    observed = np.float32(features @ rng.normal(size=32) + rng.normal(size=130))
    design = np.float32(np.c_[features + offset, np.ones(130)])
    result = solve(lambda w: jnp.sum((design @ w - observed) ** 2), np.zeros(33), np.float32)
    lowest = np.linalg.lstsq(np.c_[features, np.ones(130)], observed)[1].item()
    assert result.success
    assert_allclose(result.fun, lowest, rtol=0.01)


@pytest.mark.parametrize("rows", [600, 20_000])
def test_a_redundant_parameter_does_not_drift_on_the_round_off_of_a_long_sum(solve, rows):
    def logistic(weights, design, labels):
        return jnp.sum(jax.nn.softplus(design @ weights) - labels * (design @ weights))

    rng = np.random.default_rng(0)
    for _ in range(6):
        groups, labels = rng.integers(0, 5, rows), np.float32(rng.random(rows) < 0.3)
        design = np.float32(np.c_[np.ones(rows), np.eye(5)[groups]])
        result = solve(logistic, np.zeros(6), np.float32, args=(design, labels))
        shares = np.bincount(groups, labels) / np.bincount(groups)
        assert result.success and np.max(np.abs(result.x)) < 10
        assert_allclose(result.x[0] + result.x[1:], np.log(shares / (1 - shares)), atol=0.01)


@pytest.mark.parametrize("error", [0.005, 0.01])
def test_a_slope_along_a_valley_that_the_values_deny_is_not_followed(solve, error):
    def fun(x):
        round_off = error * (x[0] - x[1])  # In the gradient alone.
        return 1000 + (x[0] + x[1] - 1) ** 2 + (round_off - jax.lax.stop_gradient(round_off))

    result = solve(fun, [0.5, 0.5], np.float32)
    assert result.success
    assert np.max(abs(result.x)) < 10


def test_one_of_many_variables_leaves_its_ridge(solve):
    result = solve(lambda x: jnp.sum((x**2 - 1) ** 2), np.r_[0, np.full(32, 0.5)])
    assert result.success
    assert_allclose(abs(result.x), 1)


@both_dtypes
@pytest.mark.parametrize(
    "slope", [lambda p: p[0] + 2.3 * p[1], lambda p: p[0] * p[1]], ids=["sum", "product"]
)
def test_redundant_parameters_are_a_success_near_their_start(solve, slope, dtype):
    observed = 3 * U + np.sin(7 * U)
    result = solve(lambda p: jnp.sum((slope(p) * U - observed) ** 2), [1, 2], dtype)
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
def test_units_origins_and_scales_change_neither_the_answer_nor_much_the_cost(solve, name, dtype):
    fun, x0, top = IN_NATURAL_UNITS[name]
    bounds = top and [(None, top)] * len(x0)
    expected = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(fun)), x0, jac=True, bounds=bounds, tol=1e-14
    ).x

    def in_units(z, unit, origin, scale):
        return scale * fun((z - origin) / unit)

    def cost(unit, origin, scale):
        args = tuple(np.asarray(part, dtype) for part in (unit, origin, scale))
        box = top and (-np.inf, top * unit + origin)
        result = solve(in_units, x0 * unit + origin, dtype, args=args, bounds=box)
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
        assert result.nfev < 100
        assert_allclose(result.x, [0.2, 1.3], rtol=0.01)


def test_a_float32_cholesky_factorisation_ends_at_its_noise(solve):
    places = np.linspace(0, 10, 120)
    heights = np.sin(places) + 0.03 * np.random.default_rng(0).normal(size=120)

    def surprise(logs):
        size, length, noise = jnp.exp(logs)
        kernel = size * jnp.exp(-0.5 * (np.subtract.outer(places, places) / length) ** 2)
        factor = jnp.linalg.cholesky(kernel + noise * jnp.eye(120))
        white = jax.scipy.linalg.solve_triangular(factor, heights, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    rough, fine = (solve(surprise, [0, 0, -3], dtype) for dtype in (np.float32, np.float64))
    assert rough.success
    assert rough.nfev < 100
    assert surprise(np.float64(rough.x)) - fine.fun < 0.1


@pytest.mark.parametrize("span", [1e3, 3e3, 1e4])
def test_a_fit_that_float32_cannot_resolve_says_to_use_float64(solve, span):
    fun = line_misfit(1.7e9 + span * U)
    result = solve(fun, [0, 0], np.float32)
    assert status(result) == jd.Status.PRECISION_LIMIT
    assert "use float64" in result.message
    assert_allclose(solve(fun, [0, 0]).x[1], 2 / span)


def test_a_circle_that_fits_better_the_larger_it_grows_is_no_success(solve):
    def misfit(p):  # This is CUTEst's LSC2LS.
        across, up = np.array([[36, 36, 19, 18, 33, 26], [14, 10, 28, 31, 18, 26]])
        return jnp.sum((jnp.sqrt((across - p[0]) ** 2 + (up - p[1]) ** 2) - p[2]) ** 2)

    for x0 in np.random.default_rng(0).normal(1, 1e-3, (32, 3)) * [98, 36, 270]:
        assert status(solve(misfit, x0)) == jd.Status.PRECISION_LIMIT


def test_advice_to_use_float64_is_not_given_in_float64(solve):
    result = solve(line_misfit(1e16 + 100 * U), [0, 0])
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


def test_the_last_allowed_iteration_may_end_at_the_minimum(solve):
    fun, x0, _ = SOLVABLE["unused-variable"]
    assert solve(fun, x0, maxiter=int(solve(fun, x0).nit)).success


@pytest.mark.thorough
def test_a_long_smoother_far_from_the_origin_claims_no_more_than_it_has_seen():
    readings = np.float32(101_325 + np.random.default_rng(0).normal(0, 50, 1000))

    def roughness(x):
        return jnp.sum((x - readings) ** 2) + 1e4 * jnp.sum(jnp.diff(x, 2) ** 2)

    assert status(solve_on_host(roughness, readings, np.float32)) == jd.Status.PRECISION_LIMIT


@pytest.mark.parametrize("method", ["steepest", "cg", "lbfgs"])
def test_a_named_method_is_reviewed_too(solve, method):
    for name in ("years", "towards-a-saddle"):
        fun, x0, sizes = SOLVABLE[name]
        result = solve(fun, x0, np.float32, method=method)
        assert result.success
        assert_allclose(abs(result.x), sizes, rtol=0.01, atol=1e-4)


def test_a_named_method_and_search_take_the_textbooks_steps_with_the_default_test(solve):
    method = jd.SteepestDescent(line_search=jd.Armijo(c1=0.3, shrink=0.6, initial_step=1.0))
    x, points = ROSENBROCK_START, []
    for _ in range(60):
        step, g = 1.0, scipy.optimize.rosen_der(x)
        while scipy.optimize.rosen(x - step * g) > scipy.optimize.rosen(x) - 0.3 * step * g @ g:
            step *= 0.6
        points.append(x := x - step * g)
    assert_allclose(points[0], [-1.031046862, 1.068960464])
    for steps in (1, 2, 60):
        result = solve(rosenbrock, ROSENBROCK_START, method=method, maxiter=steps)
        assert_allclose(result.x, points[steps - 1], rtol=1e-9)


def swing(x):
    """A pendulum's angles, for a damping and a stiffness."""

    def step(state, _):
        speed = state[1] - (x[0] * state[1] + x[1] * jnp.sin(state[0])) / 20
        return (state[0] + speed / 20, speed), state[0]

    return jax.lax.scan(step, (jnp.ones_like(x[0]), jnp.zeros_like(x[0])), length=60)[1]


def swing_misfit(x, observed):
    return jnp.mean((swing(x) - observed) ** 2)


@both_dtypes
def test_an_exact_fit_does_not_linger_among_neighbouring_points(solve, dtype):
    rng, answer, eps = np.random.default_rng(0), np.array([0.4, 2], dtype), np.finfo(dtype).eps
    exact = np.asarray(swing(answer))
    for x0 in rng.uniform([0.1, 1], [1, 3], (20, 2)):
        observed = exact * (1 + 2 * eps * rng.normal(size=exact.shape).astype(dtype))
        result = solve(swing_misfit, x0, dtype, args=(observed,))
        assert result.success and result.nfev <= 60
        assert_allclose(result.x, answer, rtol=100 * eps)


def test_a_fall_below_the_cost_of_rounding_x_does_not_deny_an_exact_fit(solve):
    wavelengths = np.linspace(1540e-9, 1560e-9, 300)
    answer = np.array([2e-3, 1547e-9, 1e-9, 5e-4, 1553e-9, 1.5e-9, 0])

    def spectrum(x):
        first, second = (x[i] / (1 + ((wavelengths - x[i + 1]) / x[i + 2]) ** 2) for i in (0, 3))
        return first + second + x[6]

    def misfit(x):
        return jnp.sum((spectrum(x) - spectrum(answer)) ** 2)

    box = np.array([[0, 1540e-9, 1e-10] * 2 + [0], [3e-3, 1560e-9, 4e-9] * 2 + [1e-4]])
    starts = np.random.default_rng(0).uniform(*box, (12, 7))
    results = [solve(misfit, x0, bounds=box) for x0 in starts]
    exact = [result.success for result in results if result.fun < 1e-28]
    assert len(exact) > 2 and all(exact)


def test_a_review_counts_its_evaluations_and_keeps_to_the_box_and_the_budget():
    case, seen = journey(12, 3000), []
    options = {"bounds": case.bounds, "seen": seen}
    near = solve_on_host(case.fun, case.starts[0], np.float32, **options).x
    for maxfev in (*range(1, 40, 3), 400):
        seen.clear()
        result = solve_on_host(case.fun, near, np.float32, maxfev=maxfev, **options)
        assert len(seen) == result.nfev <= maxfev
        assert np.max(np.abs(seen)) <= 3000
    assert result.success


def test_no_trial_moves_a_variable_further_than_max_step():
    seen, limit = [], np.array([0.05, 0.2])

    def evaluate(x):
        seen.append(np.array(x))
        return scipy.optimize.rosen(seen[-1]), scipy.optimize.rosen_der(seen[-1])

    def without_second_derivatives(x):
        return jax.pure_callback(evaluate, (np.float64(0), np.zeros(2)), x)

    options = {"jac": True, "max_step": limit, "history": True, "maxiter": 200}
    result = jd.minimize(without_second_derivatives, ROSENBROCK_START, **options)
    assert result.success and len(seen) == result.nfev
    assert_allclose(result.x, 1)
    assert np.all(abs(np.diff(result.history.x, axis=0)) <= limit + 1e-12)
    distances = np.max(abs(np.array(seen)[:, None] - np.asarray(result.history.x)) / limit, axis=2)
    assert np.all(distances.min(axis=1) <= 1 + 1e-9)


def valleys(x, choice):
    """A long valley with one minimum, or twin valleys that are flat along their floors."""
    twins = 1 + (abs(x[0] - x[1]) - 3) ** 2 + 1e-3 * (x[2] - 1) ** 8 + 1e-10 * (x[0] + x[1]) ** 2
    return jnp.where(choice == 0, SOLVABLE["years"][0](x) + (x[2] - 1) ** 2, twins)


@pytest.mark.thorough
def test_ends_strewn_along_a_valley_in_float32_are_one_minimum_and_twin_valleys_are_two():
    random = np.random.default_rng(0)
    with jax.enable_x64(False):
        twins = jd.multistart(valleys, random.uniform(-1, 1, (64, 3)), 1)
        long = jd.multistart(valleys, random.normal(size=(64, 3)), 0)
    assert np.all(np.asarray(twins.results.success)) and np.all(np.asarray(long.results.success))
    assert np.ptp(np.asarray(twins.results.x[:, 2])) > 0.01
    assert len(twins.minima()) == 2
    assert_allclose(long.results.x, np.tile([-195, 0.1, 1], (64, 1)), rtol=0.01)
    assert len(long.minima()) == len(long.minima("value")) == 1


@pytest.mark.parametrize("name", ["7-atoms-in-metres", "13-atoms-off-centre"])
def test_a_cluster_is_not_blown_apart(solve, name):
    case = CASES[name]()
    unit = np.ptp(case.starts) / 2.6
    ends = np.array([solve(case.fun, x0, case.dtype).x for x0 in case.starts[:6]])
    assert np.all(np.ptp(ends.reshape(6, -1, 3), axis=1) < 5 * unit)
