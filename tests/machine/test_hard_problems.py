"""Default settings on problems that tempt a solver into the wrong verdict."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxdescent as jd

TIMES = np.linspace(80, 760, 14)


def saturation_misfit(b):
    """The parameters differ by six orders of magnitude, and their effects nearly cancel."""
    times = TIMES.astype(b.dtype)
    observed = 240 * -np.expm1(-5.5e-4 * times)
    return jnp.sum((b[0] * -jnp.expm1(-b[1] * times) - observed) ** 2)


# Each has its objective, its start and its minimiser.
SOLVABLE = {
    "badly-scaled-fit": (saturation_misfit, [500, 1e-4], [240, 5.5e-4]),
    "stiff": (lambda x: (x[0] - 1.1) ** 2 + 1e8 * (x[1] - 1.1) ** 2 + 1, [0, 0], [1.1, 1.1]),
    "cancelling": (lambda x: jnp.sum(1 - jnp.cos(x - 0.3)), [1, -1], [0.3, 0.3]),
    "huge-first-gradient": (lambda x: jnp.exp(jnp.sum((x - 1) ** 2)), [6, -4], [1, 1]),
    "maximum-a-unit-step-away": (lambda x: (x[0] ** 2 - 0.25) ** 2 + x[1] ** 2, [1, 0], [0.5, 0]),
}
UNSOLVABLE = {
    "kink": (lambda x: 10 * abs(x[0] - x[1] ** 2) + abs(1 - x[1]), [-1.2, -1]),
    "endless-valley": (lambda x: (x[0] - x[1]) ** 2 - x[0], [-1.2, 1]),
}
OBJECTIVES = {name: case[0] for name, case in (SOLVABLE | UNSOLVABLE).items()}


def any_objective(x, index):
    return lax.switch(index, list(OBJECTIVES.values()), x)


def solve(name, start, dtype):
    return jd.minimize(any_objective, np.asarray(start, dtype), (list(OBJECTIVES).index(name),))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_minimum_is_reached_and_recognised(name, dtype):
    _, start, minimiser = SOLVABLE[name]
    result = solve(name, start, dtype)
    assert result.success
    tolerance = 10 * np.finfo(dtype).eps ** 0.5
    assert_allclose(abs(result.x), minimiser, rtol=tolerance, atol=1e-4 * tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kink_away_from_the_minimum_is_no_success(dtype):
    starts = np.random.default_rng(0).uniform(-2, 2, (64, 2)).astype(dtype)
    for start in (UNSOLVABLE["kink"][1], *starts):
        result = solve("kink", start, dtype)
        assert not result.success or result.fun < 1e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_endless_valley_is_unbounded(dtype):
    assert (
        solve("endless-valley", UNSOLVABLE["endless-valley"][1], dtype).status
        == jd.Status.UNBOUNDED
    )


def test_slow_starts_finish_alone_with_their_own_data():
    # These steps leave x = (1 − rate)ᵏ, so the smallest rates take thousands of passes.
    rates = np.full(64, 0.5)
    rates[[3, 40]] = 0.004, 0.005
    method = jd.SteepestDescent(line_search=jd.FixedStep(0.5))
    results = jd.multistart(
        lambda x, rate: rate * x**2,
        np.ones(64),
        (rates,),
        args_axes=0,
        method=method,
        gtol=1e-8,
        lanes=16,
    ).results
    steps = np.ceil(np.log(1e-8 / (2 * rates)) / np.log(1 - rates))
    assert steps.max() > 3000
    assert_allclose(results.nit, steps)
    assert_allclose(results.x, (1 - rates) ** steps, rtol=1e-9)
