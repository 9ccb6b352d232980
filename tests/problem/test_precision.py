"""With JAX in 32 bits, a start of plain numbers gets float64, and leaves no trace of it."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxdescent as jd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")

CYCLES = np.arange(0, 1004, 17.0)
ECLIPSES = 2458000.1234 + 3.5247486 * CYCLES + 0.0003 * np.random.default_rng(0).normal(size=60)
BEST = np.polyfit(CYCLES, ECLIPSES, 1)[::-1]


@pytest.fixture(autouse=True)
def in_32_bits():
    """Turn off 64-bit types for all threads, as in a user's process."""
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.enable_x64.value
    jax.config.update("jax_enable_x64", True)


def ephemeris(n, epoch, period):
    return epoch + period * n


def timing():
    """Make a new function with arrays of its own, since JAX remembers both."""
    cycles, eclipses = CYCLES.copy(), ECLIPSES.copy()
    return lambda p: jnp.sum((p[0] + p[1] * cycles - eclipses) ** 2)


def is_numpy(tree):
    return all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(tree))


def assert_as_scipy(model, x, y, p0):
    popt, pcov = scipy.optimize.curve_fit(lambda *a: model(np, *a), x, y, p0)
    fit = jd.curve_fit(lambda *a: model(jnp, *a), x, y, p0)
    assert np.all(abs(fit[0] - popt) < np.sqrt(np.diag(pcov)) / 20)


def test_a_fit_to_julian_dates_and_all_that_follows_from_it_are_in_float64():
    fit = pickle.loads(pickle.dumps(jd.curve_fit(ephemeris, CYCLES, ECLIPSES, [2458000, 3.5])))
    assert np.all(abs(fit[0] - BEST) < fit.stderr / 100)
    interval, (value, error) = fit.interval(), fit.predict([2000.0])
    assert is_numpy((fit, fit.redchi, fit.aic, interval, interval.at_bound, value, error))
    assert abs(value[0] - ephemeris(2000, *BEST)) < error[0] / 100
    np.testing.assert_allclose(interval.upper - fit[0], fit.stderr, rtol=0.02)
    fit[0][0] = round(fit.chisqr, 2)  # As with SciPy's, a result can be rounded and written to.


def test_a_period_over_thousands_of_days():
    def light(xp, t, size, period, phase, level):
        return size * xp.sin(2 * np.pi * (t - 2459500) / period + phase) + level

    random = np.random.default_rng(0)
    t = 2458000 + 3000 * random.random(400)
    y = light(np, t, 0.5, 0.5668, 1, 12) + random.normal(0, 0.05, 400)
    assert_as_scipy(light, t, y, [0.4, 0.5668, 0.8, 12])


def test_constants_in_si_units_do_not_underflow():
    def gap(xp, length, bulk, mass):
        return bulk + (1.054571817e-34 * np.pi / length) ** 2 / (2 * mass * 9.109e-31 * 1.602e-19)

    lengths = np.linspace(2e-9, 8e-9, 60)
    y = gap(np, lengths, 1.74, 0.1) + np.random.default_rng(0).normal(0, 0.005, 60)
    assert_as_scipy(gap, lengths, y, [1.5, 0.2])


def test_integers_in_args_do_not_wrap_round():
    k = np.arange(0, 4033, 64)
    y = 3 + 0.5 * k - 2e-8 * k**3.0
    result = jd.least_squares(lambda p, k: p[0] + p[1] * k + p[2] * k**3 - y, [0, 0, 0], (k,))
    np.testing.assert_allclose(result.x, [3, 0.5, -2e-8], rtol=1e-8)


@pytest.mark.thorough
def test_the_interval_of_a_likelihood_of_many_events():
    shape = np.r_[np.zeros(299_998), 3e4, 3e4]

    def surprise(p):
        return p[0] + p[1] - jnp.sum(jnp.log(p[0] * shape + p[1]))

    def profile(signal):
        def cost(rest):
            return signal + rest - np.sum(np.log(signal * shape + rest))

        return scipy.optimize.minimize_scalar(cost, (2.9e5, 3e5, 3.1e5)).fun

    result = jd.minimize(surprise, [1, 2.9e5], bounds=(0, np.inf))
    upper = jd.interval(surprise, result, level=0.95, bounds=(0, np.inf)).upper[0]
    assert profile(upper) - result.fun == pytest.approx(1.96**2 / 2, rel=2e-3)


def in_a_scan(fun):
    def step(p, _):
        return p, fun(p)

    return lambda p: lax.scan(step, p, length=1)[1][0]


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit, jax.checkpoint, in_a_scan])
def test_the_users_own_32_bit_code_works_afterwards(wrap):
    fun, point = wrap(timing()), jnp.array([2458000.0, 3.5])
    for _ in range(2):
        np.testing.assert_allclose(jd.minimize(fun, [2458000, 3.5]).x, BEST, rtol=1e-9)
        value = jax.jit(fun)(point)
        assert value.dtype == np.float32 and value == jax.jit(timing())(point)


def test_float32_copies_of_the_data_that_a_users_jit_holds_are_not_used():
    compiled = jax.jit(fun := timing())
    before = compiled(jnp.ones(2))
    np.testing.assert_allclose(jd.minimize(fun, [2458000, 3.5]).x, BEST, rtol=1e-9)
    assert compiled(jnp.ones(2)) == before


def test_a_sweep_and_its_callback_get_float64():
    seen, starts = [], np.array([[2458000, 3.5], [2458001, 3.6]])
    sweep = jd.multistart(timing(), starts, callback=lambda result: seen.append(result.x))
    assert is_numpy((sweep, sweep.best))
    np.testing.assert_allclose(sweep.best.x, BEST, rtol=1e-9)
    assert any(np.array_equal(x, sweep.best.x) for x in seen)


def test_a_callback_runs_once_for_each_step_and_in_the_users_own_setting():
    seen = []

    def watch(result):
        seen.append((result.x.dtype, jnp.zeros(1).dtype))
        raise ValueError("the user's own")

    with pytest.raises(ValueError, match="the user's own"):
        jd.minimize(timing(), [2458000, 3.5], callback=watch)
    assert seen == [(np.float64, np.float32)]


TARGET = np.array([1.0, 2.0])


def by_a_float32_carry(x):
    return lax.scan(lambda total, a: (total + a**2, None), jnp.float32(0), x - TARGET)[0]


def by_a_float32_constant(x):
    return jnp.sum(lax.sub(x, np.float32(TARGET)) ** 2)


def by_a_cast(x):
    return jnp.sum((x.astype("float32") - TARGET) ** 2)


def by_random_numbers(x):
    draws = jax.random.normal(jax.random.key(0), (2,))
    return jnp.sum((x - TARGET + draws - jax.random.normal(jax.random.key(0), 2, "float32")) ** 2)


def by_a_callback(x):
    rounded = jax.pure_callback(np.zeros_like, x, lax.stop_gradient(x))
    return jnp.sum((x - TARGET + rounded) ** 2)


def by_an_earlier_run():
    target = TARGET.copy()
    compiled = jax.jit(lambda x: jnp.sum((x - target) ** 2))
    compiled(jnp.zeros(2))
    return compiled


@pytest.mark.parametrize(
    "fun",
    [by_a_float32_carry, by_a_float32_constant, by_a_cast, by_random_numbers, by_a_callback, None],
)
def test_a_function_that_is_tied_to_32_bits_runs_in_them(fun):
    result = jd.minimize(fun or by_an_earlier_run(), [0, 0])
    assert isinstance(result.x, jax.Array) and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, TARGET, rtol=1e-5)


def test_an_error_check_is_no_tie_and_still_raises():
    def checked(p):
        return timing()(eqx.error_if(p, p[1] < 0, "a negative period"))

    np.testing.assert_allclose(jd.minimize(checked, [2458000, 3.5]).x, BEST, rtol=1e-9)
    with pytest.raises(RuntimeError, match="a negative period"):
        jd.minimize(checked, [2458000, -3.5])


def test_a_callback_in_a_branch_that_is_taken_gives_the_answer():
    def guarded(x):
        return lax.cond(x[0] < 9, by_a_callback, jnp.sum, x)

    np.testing.assert_allclose(jd.minimize(guarded, [0, 0]).x, TARGET, rtol=1e-5)
    np.testing.assert_allclose(jd.multistart(guarded, np.zeros((9, 2))).best.x, TARGET, rtol=1e-5)


def test_data_that_such_a_function_would_ruin_are_refused():
    with pytest.raises(ValueError, match=r"args\[0\].*Subtract.*because the function converts"):
        jd.minimize(lambda x, t: by_a_cast(x) + t[0], [0, 0], (1.7e9 + np.linspace(0, 9, 40),))


def test_a_mistake_in_a_model_is_not_blamed_on_its_data():
    with pytest.raises(TypeError, match=r"jnp\.exp in place of np\.exp"):
        jd.curve_fit(lambda t, a: np.exp(a * t), 1.7e9 + CYCLES, ECLIPSES)


@pytest.mark.parametrize("start", [jnp.zeros(2, "float32"), np.zeros(2, np.float32)])
def test_a_jax_or_float32_start_stays_in_float32(start):
    result = jd.minimize(lambda x: jnp.sum((x - TARGET) ** 2), start)
    assert isinstance(result.x, jax.Array) and result.x.dtype == np.float32


def test_a_checkpoint_in_float32_goes_on_in_float32(tmp_path):
    # A function that is tied to 32 bits writes its checkpoint in float32.
    starts, path = np.linspace(0, 1, 8).reshape(4, 2), tmp_path / "sweep"

    def plain(x):
        return jnp.sum((x - TARGET) ** 2)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdescent.problem.precision._WITH_FLOAT64", ())
        first = jd.multistart(plain, starts, checkpoint=path)
    again = jd.multistart(plain, starts, checkpoint=path)
    assert again.results.x.dtype == np.float32 and (again.results.x == first.results.x).all()


def test_a_mistake_is_not_put_down_to_float32():
    ragged = jd.Constraint(lambda x, times: x + jnp.ones(3), upper=0)
    with pytest.raises(TypeError, match="shapes"):
        jd.minimize(lambda x, times: x[0] * times.sum(), [1, 2], 1.7e9 + CYCLES, constraints=ragged)
