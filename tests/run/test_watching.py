"""Watching and stopping a run: callbacks, progress bars and Ctrl-C."""

import contextlib
import gc
import io
import signal
import threading
from concurrent import futures

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROSENBROCK_START, distance, path, rosenbrock, status

import jaxdescent as jd

eager_and_jit = pytest.mark.parametrize(
    "wrap", [lambda function: function, jax.jit], ids=["eager", "jit"]
)
STARTS = np.random.default_rng(0).uniform(-2, 0, (6, 2))


@eager_and_jit
def test_a_callback_sees_each_accepted_step_and_can_stop_the_run(wrap):
    seen = []

    def callback(result):
        seen.append((int(result.nit), np.array(result.x), float(result.fun)))
        return result.nit == 7

    def solve(x0):
        return jd.minimize(rosenbrock, x0, callback=callback, history=True, gtol=0, maxiter=20)

    result = wrap(solve)(ROSENBROCK_START)
    assert status(result) == jd.Status.CALLBACK
    assert not result.success
    counts, points, values = zip(*seen, strict=True)
    assert counts == (1, 2, 3, 4, 5, 6, 7)
    assert_array_equal(points, path(result)[1:])
    assert values[-1] == result.fun


def test_stop_iteration_stops_a_run_and_other_errors_reach_the_caller():
    def raising(error):
        def callback(result):
            raise error

        return callback

    result = jd.minimize(rosenbrock, ROSENBROCK_START, callback=raising(StopIteration))
    assert (status(result), result.nit) == (jd.Status.CALLBACK, 1)
    with pytest.raises(ZeroDivisionError):
        jd.minimize(rosenbrock, ROSENBROCK_START, callback=raising(ZeroDivisionError))


@eager_and_jit
def test_a_callback_stops_each_start_of_a_sweep_on_its_own(wrap):
    values = []

    def callback(result):
        values.append(float(result.fun))
        return result.fun < 0.5

    sweep = wrap(
        lambda starts: jd.multistart(rosenbrock, starts, callback=callback, lanes=2, gtol=0)
    )(STARTS)
    assert_array_equal(sweep.results.status, jd.Status.CALLBACK)
    assert len(values) == np.sum(sweep.results.nit)
    assert_array_equal(sorted(v for v in values if v < 0.5), np.sort(sweep.results.fun))


@eager_and_jit
def test_a_progress_bar_counts_the_steps_of_a_solve(wrap, capsys):
    result = wrap(lambda x0: jd.minimize(rosenbrock, x0, progress=True, gtol=1e-9))(
        ROSENBROCK_START
    )
    jax.effects_barrier()
    assert_allclose(result.x, 1, atol=1e-7)
    assert f" {result.nit}it " in capsys.readouterr().err


@eager_and_jit
def test_a_progress_bar_counts_the_starts_of_a_sweep(wrap, capsys):
    sweep = wrap(lambda starts: jd.multistart(rosenbrock, starts, progress=True, gtol=1e-9))(STARTS)
    jax.effects_barrier()
    assert_allclose(sweep.results.x, 1, atol=1e-7)
    assert "6/6" in capsys.readouterr().err.split("\r")[-1]


@contextlib.contextmanager
def ctrl_c_soon():
    """Interrupt after a little CPU time, so that a busy machine makes no difference."""
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    gc.disable()  # A collection could use that time up.
    signal.setitimer(signal.ITIMER_PROF, 0.3)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        gc.enable()
        signal.signal(signal.SIGPROF, previous)


# Steps so short that a run from 1 goes on until it is interrupted.
CRAWL = {"method": jd.SteepestDescent(line_search=jd.FixedStep(1e-10)), "gtol": 1e-9}


def test_ctrl_c_keeps_the_progress_of_a_solve():
    def solve(maxiter):
        return jd.minimize(distance, 1.0, 0.0, **CRAWL, maxiter=maxiter)

    solve(3)  # Compiles.
    with pytest.raises(KeyboardInterrupt) as caught, ctrl_c_soon():
        solve(10**9)
    assert isinstance(caught.value, jd.Interrupted)
    result = caught.value.result
    assert status(result) == jd.Status.RUNNING
    assert result.nit > 3
    assert_allclose(result.x, (1 - 2e-10) ** int(result.nit), rtol=1e-6)
    assert_allclose(result.fun, result.x**2)


def test_ctrl_c_keeps_the_finished_starts_of_a_sweep_even_if_pressed_again(monkeypatch):
    presses = [KeyboardInterrupt]

    def wait_for_workers(tasks, *limits):
        if not limits and presses:
            raise presses.pop()
        return futures.wait(tasks, *limits)

    def sweep(maxiter):
        starts = np.array([0.0, 0.0, 1.0, 1.0, 2.0, 2.0])
        return jd.multistart(distance, starts, 0.0, **CRAWL, maxiter=maxiter, lanes=1, workers=2)

    sweep(3)  # Compiles.
    monkeypatch.setattr("jaxdescent.run.host.wait", wait_for_workers)
    with pytest.raises(KeyboardInterrupt) as caught, ctrl_c_soon():
        sweep(10**9)
    assert isinstance(caught.value, jd.Interrupted)
    results = caught.value.result.results
    assert_array_equal(results.success[:2], True)
    assert_array_equal(results.status[2:], jd.Status.RUNNING)
    assert np.all(results.x[2:4] < 1)
    assert_array_equal(results.x[4:], 2)
    assert caught.value.result.best.x == 0
    assert not [thread for thread in threading.enumerate() if "jaxdescent" in thread.name]


def test_ctrl_c_keeps_the_progress_of_a_sweep_on_a_mesh():
    def sweep(maxiter):
        mesh = jax.make_mesh((4,), ("starts",))
        return jd.multistart(distance, np.arange(3.0), 0.0, **CRAWL, maxiter=maxiter, mesh=mesh)

    sweep(3)  # Compiles.
    with pytest.raises(jd.Interrupted) as caught, ctrl_c_soon():
        sweep(10**9)
    results = jax.device_get(caught.value.result.results)
    assert results.success.tolist() == [True, False, False]
    assert np.all(results.x[1:] < [1, 2])


def test_only_a_boolean_from_the_callback_stops_the_run():
    log = io.StringIO()
    result = jd.minimize(rosenbrock, ROSENBROCK_START, callback=lambda result: log.write("."))
    assert result.success
    assert len(log.getvalue()) == result.nit
