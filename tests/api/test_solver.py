"""`Solver`: stepping, pausing and resuming."""

import pickle

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROSENBROCK_START, distance, path, rosenbrock, status

import jaxdescent as jd

SOLVER = jd.Solver(rosenbrock, method="lbfgs")


def test_a_state_survives_a_trip_through_numpy():
    start = SOLVER.init(ROSENBROCK_START)
    leaves, structure = jax.tree.flatten(SOLVER.run(start, steps=10))
    saved = pickle.dumps([np.asarray(leaf) for leaf in leaves])
    resumed = SOLVER.result(SOLVER.run(structure.unflatten(pickle.loads(saved)), steps=10))
    assert resumed.nit == 20
    assert status(resumed) == jd.Status.RUNNING
    chex.assert_trees_all_equal(resumed, SOLVER.result(SOLVER.run(start, steps=20)))


def test_each_step_is_one_accepted_iteration_of_minimize():
    expected = path(jd.minimize(rosenbrock, ROSENBROCK_START, method="lbfgs", history=True))
    state = SOLVER.init(ROSENBROCK_START)
    for nit, x in enumerate(expected[:15]):
        result = SOLVER.result(state)
        assert result.nit == nit
        assert not result.success
        assert_allclose(result.x, x, atol=1e-9)
        assert_allclose(result.fun, rosenbrock(x), rtol=1e-8)
        state = SOLVER.step(state)


def test_a_run_that_has_ended_stays_as_it_is():
    state = SOLVER.run(SOLVER.init(ROSENBROCK_START))
    result = SOLVER.result(state)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)
    chex.assert_trees_all_equal(SOLVER.result(SOLVER.run(SOLVER.step(state))), result)


@pytest.mark.parametrize(
    ("method", "x0"),
    [
        ("steepest", 0.0),
        ("cg", np.zeros(2, np.float32)),
        ("bfgs", 0.0),
        ("bfgs", np.zeros(2, np.float32)),
        ("lbfgs", np.zeros(2, np.float32)),
    ],
)
def test_a_step_never_changes_the_types_of_the_state(method, x0):
    solver = jd.Solver(distance, method=method, history=True, maxiter=5)

    def compare_types(x0):
        state = solver.init(x0, np.float64(1))
        after = solver.step(state, np.float64(1))
        assert jax.tree.structure(after) == jax.tree.structure(state)
        assert [*map(jax.typeof, jax.tree.leaves(after))] == [
            *map(jax.typeof, jax.tree.leaves(state))
        ]

    jax.eval_shape(compare_types, x0)


def test_bounded_steps_inside_scan():
    solver = jd.Solver(rosenbrock, bounds=(None, np.array([0.5, np.inf])))

    def step(state, _):
        state = solver.step(state)
        return state, solver.result(state).fun

    state, values = jax.lax.scan(step, solver.init(ROSENBROCK_START), length=100)
    assert np.all(np.diff(values) <= 1e-15)
    assert solver.result(state).success
    assert_allclose(solver.result(state).x, [0.5, 0.25])
