"""The options of a single solve."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    ROSENBROCK_START,
    bowl,
    bowl_gradient,
    bowl_gradients,
    bowl_minimizer,
    distance,
    path,
    random_bowl,
    rosenbrock,
    rosenbrock_gradient,
    seeds,
    status,
    trace_bowl,
)

import jaxdescent as jd


def opaque(x, *args):
    """Autodiff sees a constant, so a solve can only succeed by the gradient it is given."""
    return bowl(jax.lax.stop_gradient(x), *args)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x, *args: (bowl(x, *args), 2 * x), "forward"),
        (lambda x, *args: (opaque(x, *args), 2 * x), bowl_gradient),
        (lambda x, *args: ((opaque(x, *args), 2 * x), bowl_gradient(x, *args)), True),
    ],
    ids=["forward", "function", "returned"],
)
def test_forms_of_jac_with_aux(fun, jac):
    x0, args = random_bowl(0)
    result = jd.minimize(fun, x0, args, jac=jac, has_aux=True)
    assert result.success
    assert_allclose(result.x, bowl_minimizer(*args), atol=1e-8)
    assert_array_equal(result.aux, 2 * result.x)


def test_fun_may_return_its_gradient_as_a_list():
    def fun(x):
        return rosenbrock(x), rosenbrock_gradient(x)

    result = jd.minimize(fun, [-1.2, 1], jac=True, gtol=1e-9)
    assert result.aux is None
    assert_allclose(result.x, 1, atol=1e-7)


def test_forward_mode_goes_through_a_while_loop():
    def root(x):
        return jax.lax.while_loop(
            lambda s: abs(s * s - x) > 1e-14, lambda s: (s + x / s) / 2, x + 1
        )

    result = jd.minimize(lambda x: (root(x) - 2) ** 2, 1.0, jac="forward")
    assert result.success
    assert_allclose(result.x, 4, rtol=1e-7)


def test_aux_comes_from_the_accepted_point():
    def fun(x):
        return (x - 3) ** 2, {"double": 2 * x, "is_past": x > 2}

    result = jd.minimize(fun, 0.0, has_aux=True, gtol=1e-9, maxfev=100)
    assert_allclose(result.aux["double"], 6)
    assert result.aux["is_past"].dtype == bool
    # From here the first trial overshoots, and the budget ends the run on it.
    cut_short = jd.minimize(fun, 2.999, has_aux=True, gtol=1e-9, maxfev=2)
    assert cut_short.aux["double"] == 2 * cut_short.x


def test_history_records_each_accepted_point():
    x0, args = random_bowl(0)
    result = trace_bowl("bfgs", x0, args)
    history, rows = result.history, int(result.nit) + 1
    assert_array_equal(history.x[0], x0)
    assert_array_equal(history.x[rows - 1], result.x)
    assert_allclose(history.fun[:rows], [bowl(x, *args) for x in path(result)])
    norms = np.max(abs(bowl_gradients(result, args)), axis=1)
    assert_allclose(history.grad_norm[:rows], norms, atol=1e-13)
    assert history.step[0] == 0
    assert_array_equal(history.fun[rows:], result.fun)


def test_a_history_of_values_leaves_out_x():
    result = jd.minimize(rosenbrock, ROSENBROCK_START, history="values", gtol=0, maxiter=5)
    assert result.history.x is None
    assert_allclose(result.history.fun[np.array([0, 5])], [24.2, result.fun])


@pytest.mark.parametrize(
    ("option", "code"),
    [
        ("gtol", jd.Status.CONVERGED_GTOL),
        ("fatol", jd.Status.CONVERGED_FTOL),
        ("frtol", jd.Status.CONVERGED_FTOL),
        ("xatol", jd.Status.CONVERGED_XTOL),
    ],
)
@given(seed=seeds, digits=strategies.integers(2, 7))
def test_a_run_ends_at_the_first_point_where_the_claimed_test_holds(option, code, seed, digits):
    x0, args = random_bowl(seed)
    tolerances = dict.fromkeys(["gtol", "fatol", "frtol", "xatol"], 1e-300)
    tolerances[option] = 10.0**-digits
    result = jd.minimize(
        bowl, x0, args, method="steepest", gtol_norm=1, maxiter=2000, history=True, **tolerances
    )
    values = np.asarray(result.history.fun)[: int(result.nit) + 1]
    measures = {
        "gtol": np.sum(abs(bowl_gradients(result, args)), axis=1),
        "fatol": abs(np.diff(values)),
        "frtol": abs(np.diff(values) / values[1:]),
        "xatol": np.linalg.norm(np.diff(path(result), axis=0), axis=1),
    }
    assert result.success
    # A step that leaves the value unchanged meets any fatol, however small.
    if status(result) != jd.Status.CONVERGED_FTOL or values[-1] != values[-2]:
        assert status(result) == code
        assert measures[option][-1] <= tolerances[option]
    assert np.all(measures[option][:-1] > tolerances[option])


def test_uphill_fixed_steps_return_the_best_point():
    def fun(x):
        return (x[0] ** 2 + 5 * x[1] ** 2) / 2, x

    # x shrinks by half at each step while y grows by half, so the value dips and then climbs.
    method = jd.SteepestDescent(line_search=jd.FixedStep(0.5))
    result = jd.minimize(fun, [1, 1e-3], method=method, has_aux=True, maxiter=15, history=True)
    lowest = np.argmin(result.history.fun)
    assert status(result) == jd.Status.MAXITER
    assert 0 < lowest < 15
    assert result.fun == result.history.fun[lowest]
    assert_allclose(result.x, [0.5**lowest, 1e-3 * (-1.5) ** lowest])
    assert_allclose(result.jac, result.x * np.array([1, 5]))
    assert_array_equal(result.aux, result.x)


def test_fixed_holds_whole_leaves_and_single_elements():
    def fun(p):
        return distance(p["free"], p["held"]) + distance(p["part"], p["held"])

    x0 = {"free": np.zeros(2), "held": np.array([1.0, 2.0]), "part": np.array([7.0, 8.0])}
    fixed = {"free": False, "held": True, "part": np.array([True, False])}
    result = jd.minimize(fun, x0, fixed=fixed)
    assert result.success
    assert_array_equal(result.x["held"], [1, 2])
    assert_allclose(result.x["free"], [1, 2])
    assert result.x["part"][0] == 7
    assert_allclose(result.x["part"][1], 2)


def test_tolerances_budgets_and_search_options_may_be_traced():
    @jax.jit
    def solve(gtol, maxiter, step):
        method = jd.SteepestDescent(line_search=jd.FixedStep(step))
        return jd.minimize(lambda x: x**2 / 2, 1.0, method=method, gtol=gtol, maxiter=maxiter)

    assert solve(0.1, 100, 0.5).x == 2**-4
    assert solve(0.0, 3, 0.75).x == 4**-3


@pytest.mark.parametrize("method", ["cg", "bfgs", "lbfgs"])
@given(seed=seeds)
@pytest.mark.thorough
def test_a_batch_gives_what_single_solves_give(method, seed):
    cases = [random_bowl(seed + i) for i in range(3)]
    batch = solve_batch(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases), method)
    for i, (x0, args) in enumerate(cases):
        single = trace_bowl(method, x0, args, gtol=1e-5)
        assert_allclose(batch.x[i], single.x, atol=1e-9)
        assert (batch.nit[i], batch.nfev[i]) == (single.nit, single.nfev)
        assert batch.status[i] == single.status


@jax.jit(static_argnames="method")
def solve_batch(starts, args, method):
    return jax.vmap(lambda x0, args: jd.minimize(bowl, x0, args, method=method, gtol=1e-5))(
        starts, args
    )


def test_a_batch_that_does_not_divide_into_tiles_keeps_its_order():
    targets = np.random.default_rng(0).normal(size=(1003, 2))
    solve = jax.vmap(lambda target: jd.minimize(distance, np.zeros(2), (target,), gtol=1e-9))
    batch = jax.jit(solve)(targets)
    assert np.all(batch.success)
    assert_allclose(batch.x, targets, atol=1e-9)


def test_a_result_prints_a_short_summary():
    text = repr(jd.minimize(distance, np.zeros(1000), 1.0, method="steepest", gtol=1e-9))
    assert "CONVERGED" in text
    assert "(1000,)" in text
    assert len(text) < 400
