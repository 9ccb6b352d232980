"""With JAX in 32 bits, a call says when that damages its data, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.fitting.arrays import as_numbers
from jaxdescent.problem.narrowing import check_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

U, RANDOM = np.linspace(0, 1, 40), np.random.default_rng(0)
UNIX = 1.7e9 + 600 * U


class Stopped(Exception):
    pass


@pytest.fixture(autouse=True)
def narrow_and_without_solving(monkeypatch):
    def stop(*inputs):
        raise Stopped

    for name in ("solve_eagerly", "sweep_eagerly"):
        monkeypatch.setattr(f"jaxdescent.run.dispatch.{name}", stop)
    with jax.enable_x64(False):
        yield


DAMAGED = {
    "unix-times": UNIX,
    "all-within-one-place": 1.7e9 + 10 * U,
    "julian-dates": 2459000.5 + 365 * RANDOM.random(10**5),
    "with-a-gap": np.r_[np.nan, UNIX],
    "a-row": np.stack([U, UNIX]),
    "a-column": np.stack([U, UNIX, U], axis=1),
    "an-epoch-for-each-row": UNIX + 1e7 * np.arange(500)[:, None],
    "complex": UNIX + 0j,
    "huge": 1e40 * U,
    "tiny": 1e-50 * U,
    "a-tiny-number": np.float64(1e-60),
    "milliseconds": 1_700_000_000_000 + np.arange(40),
    "unsigned": np.array([1, 2**32], np.uint64),
}
UNHARMED = {
    "years": 2000 + 20 * U,
    "wavelengths": 6550 + 25 * U,
    "unix-times-over-a-year": 1.7e9 + 3e7 * U,
    "exact": 2459000.5 + np.arange(40),
    "dense": RANDOM.random(10**6),
    "constant": np.full(40, 0.1),
    "constant-to-round-off": np.sin(U) ** 2 + np.cos(U) ** 2,
    "tails-that-underflow": np.exp(-1e3 * (U[:, None] - U[None, ::4]) ** 2),
    "rows-that-level-off": 500 - RANDOM.uniform(1, 7, (99, 1)) * np.exp(-24 * U),
    "pairs": RANDOM.normal(size=(10**5, 2)),
    "infinite": np.array([-np.inf, 0.1, np.inf]),
    "one-number": np.array(1.7e9 + 0.3),
    "integers": np.arange(-5, 2**31, 2**27),
    "empty": np.zeros((0, 3)),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_told_with_its_cure(name):
    with pytest.warns(UserWarning, match=r"data\['t'\] .*(Subtract|Rescale).*jax_enable_x64"):
        check_data("data", {"t": DAMAGED[name]})
    with jax.enable_x64(True):
        check_data("data", DAMAGED[name])


@pytest.mark.parametrize("name", UNHARMED)
def test_harmless_narrowing_is_silent(name, recwarn):
    check_data("data", UNHARMED[name])
    with pytest.raises(Stopped):
        jd.minimize(lambda x, data: jnp.sum(abs(x * data)), ONE, UNHARMED[name])
    assert not recwarn


def decay(t, size, life):
    return size * jnp.exp(-(t - t[0]) / life)


def cost(x, t):
    return jnp.sum(decay(jnp.asarray(t), x, x) ** 2)


ONE, ONES = np.float32(1), np.ones(2, np.float32)
CALLS = {
    "xdata": lambda t: jd.curve_fit(decay, t, U, ONES),
    "ydata": lambda t: jd.curve_fit(decay, U, t, ONES),
    r"args\[0\]": lambda t: jd.minimize(cost, ONE, t),
    r"args\[1\]": lambda t: jd.minimize(jax.jit(lambda x, _, t: cost(x, t)), ONE, (U, t)),
    r"args\[0\] ": lambda t: jd.multistart(cost, ONES, np.stack([t, t]), args_axes=0),
}


@pytest.mark.parametrize("named", CALLS)
@pytest.mark.parametrize("times", [UNIX, 1.7e9 + 10 * U, 1_700_000_000_000 + np.arange(40)])
def test_every_way_in_is_checked_once_and_the_warning_points_at_the_caller(named, times):
    with pytest.warns(UserWarning, match=named) as seen, pytest.raises(Stopped):
        CALLS[named](times)
    assert [warning.filename for warning in seen] == [__file__]


def test_data_that_the_function_does_not_use_or_has_centred_are_not_its_concern(recwarn):
    with pytest.raises(Stopped):
        jd.minimize(lambda x, table: cost(x, table["u"]), ONE, {"u": U, "when": UNIX})
    with pytest.raises(Stopped):
        jd.minimize(cost, ONE, UNIX - UNIX[0])
    assert not recwarn


def test_float64_cannot_hold_nanoseconds_either():
    start = 1_700_000_000 * 10**9
    with pytest.warns(UserWarning, match="too long for float64"):
        as_numbers("xdata", start - 7 * np.arange(40))
    assert as_numbers("xdata", start + 10**9 * np.arange(40))[1] == start + 10**9
