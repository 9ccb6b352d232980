"""Many variables under a few stiff penalties, where round-off outweighs the force on each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd

MOST_THRUST = 3000


def journey(size):
    """Thrusts that move a cart 500 m and stop it, cheaply, as a linear least-squares problem."""
    tick = 30 / size
    speeds = np.full(size, tick / 1200)
    places = speeds * tick * np.arange(size, 0, -1)
    rows = np.vstack([30 * places, 100 * speeds, 1e-3 * np.eye(size)]).astype(np.float32)
    return rows, np.float32(15_000) * (np.arange(size + 2) == 0)


def squares(x, rows, target):
    return jnp.sum((rows @ x - target) ** 2)


def starts(count, size):
    return np.random.default_rng(0).uniform(-1, 1, (count, size)).astype(np.float32) * MOST_THRUST


def lowest(rows, target, bounds):
    wide = rows.astype(float), target.astype(float)
    return scipy.optimize.lsq_linear(*wide, bounds, method="bvls", tol=1e-15)


def assert_all_at_minimum(results, rows, target, bounds):
    assert np.all(results.success)
    values = np.sum((np.asarray(results.x, float) @ rows.T - target) ** 2, axis=1)
    assert_allclose(values, 2 * lowest(rows, target, bounds).cost, rtol=4e-6)


@pytest.mark.parametrize("size", [16, 40])
def test_conjugate_directions_survive_the_round_off_of_stiff_ones(size):
    problem = journey(size)
    results = jd.multistart(squares, starts(1024, size), problem).results
    assert_all_at_minimum(results, *problem, (-np.inf, np.inf))


@pytest.mark.parametrize("size", [24, 40])
def test_saturated_thrusts_reach_their_minimum_and_a_restart_stays_there(size):
    problem, bounds = journey(size), (-MOST_THRUST, MOST_THRUST)
    assert np.sum(lowest(*problem, bounds).active_mask != 0) > size / 3
    ends = starts(32, size)
    for _ in range(2):
        results = jd.multistart(squares, ends, problem, bounds=bounds).results
        assert_all_at_minimum(results, *problem, bounds)
        ends = results.x


def test_a_tour_of_faces_counts_its_evaluations_and_keeps_to_the_box_and_the_budget():
    problem, bounds, seen = journey(12), (-MOST_THRUST, MOST_THRUST), []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return squares(x, *problem)

    solve = jax.jit(lambda x0, maxfev: jd.minimize(watched, x0, bounds=bounds, maxfev=maxfev))
    near = solve(starts(1, 12)[0], 10_000).x
    for maxfev in range(1, 150):
        jax.effects_barrier()
        seen.clear()
        result = jax.block_until_ready(solve(near, maxfev))
        jax.effects_barrier()
        assert len(seen) == result.nfev <= maxfev
        assert np.max(np.abs(seen)) <= MOST_THRUST
    assert result.success


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_ill_conditioned_non_negative_fit_is_solved_within_the_default_budget(dtype):
    rng, offsets = np.random.default_rng(1), np.linspace(0, 1, 200)[:, None]
    blur = np.exp(-0.5 * ((offsets - np.linspace(0, 1, 100)) / 0.04) ** 2).astype(dtype)
    seen = (blur[:, [9, 30, 36, 71]] @ [1, 4, 2, 3] + rng.normal(0, 0.01, 200)).astype(dtype)
    guesses = rng.uniform(size=(8, 100)).astype(dtype)
    results = jd.multistart(squares, guesses, (blur, seen), bounds=(0, None)).results
    assert np.all(results.success)
    assert np.median(results.nfev) < 1500
    exact = scipy.optimize.nnls(blur.astype(float), seen.astype(float))[1] ** 2
    assert_allclose(results.fun, exact, rtol=2000 * np.finfo(dtype).eps)
