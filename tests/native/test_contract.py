"""What both compilers promise. Each test runs on each, against answers that neither gave."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import bowl, bowl_minimizer, random_bowl, rosenbrock, status

import jaxdescent as jd

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 2))


@pytest.fixture(params=["native", pytest.param("xla", marks=pytest.mark.thorough)])
def compiler(request):
    return request.param


def valley(x, place):
    """Give a valley whose minimum is at (place, place²)."""
    return (place - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def sweep(compiler, starts=STARTS, **options):
    places = np.linspace(-1, 1, len(starts))
    options |= {"args_axes": 0, "compiler": compiler}
    return jd.multistart(valley, starts, (places,), **options).results, np.c_[places, places**2]


def test_each_start_finds_the_minimum_of_its_own_data_or_fails_alone(compiler):
    starts = STARTS.copy()
    starts[5] = np.nan
    results, minima = sweep(compiler, starts)
    assert results.status[5] == jd.Status.NON_FINITE
    assert np.delete(results.success, 5).all()
    assert_allclose(np.delete(results.x, 5, 0), np.delete(minima, 5, 0), atol=1e-7)


def test_a_sweep_repeats_to_the_bit_from_any_thread(compiler):
    first = sweep(compiler)[0]
    with ThreadPoolExecutor(3) as threads:
        for again in threads.map(lambda _: sweep(compiler)[0], range(6)):
            assert_array_equal(again.x, first.x)
            assert_array_equal(again.nfev, first.nfev)


def test_budgets_hold_and_new_ones_compile_nothing(compiler, compilations):
    sweep(compiler)
    compilations.clear()
    results, _ = sweep(compiler, maxiter=3)
    assert not compilations
    assert np.max(results.nit) == 3


def test_a_checkpoint_gives_back_what_was_found(compiler, tmp_path):
    first = sweep(compiler, checkpoint=tmp_path / "sweep")[0]
    assert_array_equal(sweep(compiler, checkpoint=tmp_path / "sweep")[0].x, first.x)
    assert_array_equal(sweep(compiler)[0].x, first.x)


def test_one_solve_with_a_bound_a_fixed_variable_and_aux_in_float32(compiler):
    def loss(p):
        misses = p["w"] - jnp.array([1.0, -2.0, 3.0])
        return jnp.sum(jnp.cosh(misses)) + (p["b"] - p["w"][2]) ** 2, misses

    with jax.enable_x64(False):
        x0, fixed = {"w": jnp.zeros(3), "b": 0.5}, {"w": np.array([False, False, True])}
        options = {"bounds": (-1, 5), "fixed": fixed, "has_aux": True, "compiler": compiler}
        result = jd.minimize(loss, x0, **options)
    assert result.success and result.x["w"].dtype == np.float32
    assert_allclose([*result.x["w"], result.x["b"]], [1, -1, 0, 0], atol=2e-3)
    assert_allclose(result.aux, [0, 1, -3], atol=2e-3)


def test_a_callback_sees_each_step_and_can_stop_the_run(compiler):
    x0, args = random_bowl(0)
    seen = []
    solve = lambda callback: jd.minimize(bowl, x0, args, callback=callback, compiler=compiler)  # noqa: E731
    result = solve(seen.append)
    assert_allclose(result.x, bowl_minimizer(*args), atol=1e-7)
    assert [int(r.nit) for r in seen] == list(range(1, result.nit + 1))
    stopped = solve(lambda so_far: so_far.nit == 2)
    assert status(stopped) == jd.Status.CALLBACK
    assert_array_equal(stopped.x, seen[1].x)


def test_fits_of_a_line_match_the_normal_equations(compiler):
    t = np.linspace(0, 1, 30)
    rows = np.random.default_rng(0).normal(size=(21, 30))
    fits = jd.curve_fit(lambda t, a, b: a * t + b, t, rows, batch=True, compiler=compiler)
    expected, covariances = np.polyfit(t, rows.T, 1, cov=True)
    assert_allclose(fits[0], expected.T, rtol=1e-9)
    assert_allclose(fits[1], np.moveaxis(covariances, -1, 0), rtol=1e-8)


def test_walkers_find_the_lowest_of_many_minima(compiler):
    def ripples(x):
        return jnp.sum(x**2 / 4 - jnp.cos(2 * np.pi * x))

    options = {"key": jax.random.key(0), "niter": 60, "stepsize": 1.0, "T": 0.1, "gtol": 1e-6}
    results = jd.basinhopping(ripples, 2 * STARTS[:5], compiler=compiler, **options).results
    assert_allclose(results.fun, -2)
    assert_array_equal(results.nit, 60)


@pytest.mark.skipif(os.name == "nt", reason="It has no such signal.")
@pytest.mark.parametrize("solve", [jd.minimize, jd.multistart])
def test_ctrl_c_stops_a_run_that_would_go_on_for_hours(compiler, solve):
    method = jd.SteepestDescent(line_search=jd.FixedStep(1e-12))
    x0 = STARTS[0] if solve is jd.minimize else STARTS
    options = {"method": method, "gtol": 0, "compiler": compiler}
    solve(rosenbrock, x0, maxiter=1, **options)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(jd.Interrupted) as caught:
        solve(rosenbrock, x0, maxiter=10**9, **options)
    so_far = getattr(caught.value.result, "results", caught.value.result)
    assert np.all(so_far.status == jd.Status.RUNNING) and np.max(so_far.nit) > 0
