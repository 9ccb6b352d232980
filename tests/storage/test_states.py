"""Saving and loading a `Solver`'s state, and opening what earlier releases stored."""

import dataclasses
import json
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored_cases import CASES, LATER_CASES, chain
from support import QUICK

import jaxdescent as jd

VERSION_1 = Path(__file__).with_name("stored") / "version-1"
VERSION_2 = VERSION_1.with_name("version-2")
SOLVER, X0 = CASES["default"].solver(), CASES["default"].x0


def unpickled(name, folder=VERSION_1):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_a_state_of_the_first_release_opens_whole_and_takes_the_same_steps(name, tmp_path):
    case, (saved, three_steps_on) = CASES[name], unpickled("reports")[name]
    solver = case.solver()
    like = solver.init(case.x0)
    state = solver.load(VERSION_1 / f"{name}.npz", like)
    chex.assert_trees_all_equal(dataclasses.replace(solver.result(state), _sides=None), saved)

    solver.save(tmp_path / "state", state)
    state = solver.run(solver.load(tmp_path / "state", like), steps=3)
    # The same steps need the same curvature memory.
    chex.assert_trees_all_close(solver.result(state).x, three_steps_on.x, rtol=1e-4)
    assert solver.result(state).nit == three_steps_on.nit
    assert solver.result(solver.run(state)).success


@pytest.mark.parametrize("name", CASES | LATER_CASES)
def test_a_state_of_the_second_release_opens_whole_and_goes_on(name):
    case, (saved, three_steps_on) = (
        (CASES | LATER_CASES)[name],
        unpickled("reports", VERSION_2)[name],
    )
    solver = case.solver()
    state = solver.load(VERSION_2 / f"{name}.npz", like := solver.init(case.x0))
    chex.assert_trees_all_equal(solver.result(state), saved)
    if (leaves := VERSION_2 / f"{name}-leaves.npz").exists():
        chex.assert_trees_all_equal(solver.load(leaves, like), state)
    if not state.run.is_in_review:  # The review has changed, but no method has.
        onward = solver.result(solver.run(state, steps=3))
        chex.assert_trees_all_close(onward.x, three_steps_on.x, rtol=1e-4)
    assert solver.result(solver.run(state)).success


def test_pickles_of_the_first_release_open():
    result, sweep, minima = map(unpickled, ("result", "sweep", "minima"))
    assert result.success
    assert_allclose([result.x["x"], result.aux / 2, result.history.x["x"][-1]], [[3, 2]] * 3)
    assert sweep.best.success
    assert "NON_FINITE" in repr(sweep)
    assert_array_equal(sweep.minima().labels, minima.labels)
    assert sorted(minima.count) == [1, 1, 1, 2]
    assert len(pickle.loads(pickle.dumps(sweep)).minima()) == 4


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "state.npz"
    SOLVER.save(path, SOLVER.run(SOLVER.init(X0), steps=4))
    return path


def test_a_loaded_state_goes_on_exactly_as_if_it_had_not_stopped(saved):
    like = SOLVER.init(X0)
    resumed = SOLVER.run(SOLVER.load(str(saved), like))
    chex.assert_trees_all_equal(SOLVER.result(resumed), SOLVER.result(SOLVER.run(like)))
    with np.load(saved, allow_pickle=False) as file:
        assert file["run.nit"] == 4


def test_the_leaves_of_a_state_still_make_a_file_that_loads(tmp_path):
    state = SOLVER.run(SOLVER.init(X0), steps=4)
    np.savez(tmp_path / "leaves.npz", *jax.tree.leaves(state))
    chex.assert_trees_all_equal(SOLVER.load(tmp_path / "leaves.npz", state), state)
    with np.load(tmp_path / "leaves.npz") as file:
        rebuilt = jax.tree.unflatten(jax.tree.structure(SOLVER.init(X0)), list(file.values()))
    chex.assert_trees_all_equal(*(SOLVER.result(SOLVER.run(each)) for each in (rebuilt, state)))


def test_a_run_may_go_on_with_another_stopping_test(saved):
    solver = jd.Solver(chain, gtol=1e-3)
    result = solver.result(solver.run(solver.load(saved, solver.init(X0))))
    assert result.status == jd.Status.CONVERGED_GTOL


def test_keys_and_narrow_floats_are_kept(tmp_path):
    solver = jd.Solver(lambda p: (p["x"] ** 2, jnp.bfloat16(p["x"])), has_aux=True)
    state = solver.init({"x": 1.5, "key": jax.random.key(3)})
    solver.save(tmp_path / "state", state)
    result = solver.result(
        solver.load(tmp_path / "state", solver.init({"x": 0.0, "key": jax.random.key(0)}))
    )
    assert (result.aux.dtype, result.aux, result.x["key"]) == (jnp.bfloat16, 1.5, jax.random.key(3))


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*state\.npz"):
        SOLVER.save(saved, SOLVER.init(X0))
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        SOLVER.load(saved, SOLVER.init(X0))


def test_a_newer_version_and_a_file_of_something_else(saved):
    with np.load(saved) as file:
        arrays = dict(file)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": 5})
    np.savez(saved, **arrays)
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        SOLVER.load(saved, SOLVER.init(X0))
    np.savez(saved, weights=np.ones(3))
    with pytest.raises(ValueError, match="does not hold a Solver's state"):
        SOLVER.load(saved, SOLVER.init(X0))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("options", "x0", "cause"),
    [
        ({"method": "lbfgs"}, X0, "method"),
        ({}, np.zeros(4), "shape"),
        ({}, np.float32(X0), "dtype"),
        ({"history": True, "maxiter": 9}, X0, "options"),
    ],
    ids=["method", "shape", "dtype", "history"],
)
def test_the_state_of_another_solver(saved, version, options, x0, cause):
    solver = jd.Solver(chain, **options)
    with pytest.raises(ValueError, match=cause):
        paths = VERSION_1 / "default.npz", VERSION_2 / "default.npz", saved
        solver.load(paths[version - 1], jax.eval_shape(solver.init, x0))


def test_a_state_with_other_names_is_refused(tmp_path):
    solver = jd.Solver(lambda p: sum(leaf**2 for leaf in p.values()), **QUICK)
    solver.save(tmp_path / "state", solver.init({"amp": 1.0, "width": 2.0}))
    like = jax.eval_shape(solver.init, {"amp": 1.0, "Width": 2.0})
    with pytest.raises(ValueError, match=r"names.*width.*Width"):
        solver.load(tmp_path / "state", like)


def halving(gtol=1e-30, maxiter=20, maxfev=99, fatol=1e-30, xatol=1e-30):
    """Each step halves x. All these solvers share their programs."""
    limits = {"gtol": gtol, "maxiter": maxiter, "maxfev": maxfev, "fatol": fatol, "xatol": xatol}
    method = jd.SteepestDescent(line_search=jd.FixedStep(0.25))
    return jd.Solver(jnp.square, method=method, **limits)


@pytest.mark.parametrize(
    "limit", [{"gtol": 0.5}, {"maxiter": 3}, {"maxfev": 3}, {"fatol": 0.1}, {"xatol": 0.2}], ids=str
)
def test_a_run_that_a_limit_has_ended_goes_on_under_other_limits_only(limit, tmp_path):
    first, second = halving(**limit), halving()
    ended = first.run(like := first.init(1.0))
    first.save(tmp_path / "state", ended)
    assert not ended.is_running and first.result(ended).nit < 4
    chex.assert_trees_all_equal(first.run(first.load(tmp_path / "state", like)), ended)

    loaded = second.load(tmp_path / "state", like)
    assert second.result(loaded).status == jd.Status.RUNNING
    assert second.result(second.step(loaded)).x == first.result(ended).x / 2
    for state in (loaded, ended):
        result = second.result(second.run(state))
        assert (result.status, result.nit, result.x) == (jd.Status.MAXITER, 20, 2.0**-20)


def test_a_batch_of_states_loads_and_each_goes_on_by_its_own_status(tmp_path):
    first, second = halving(gtol=0.5), halving(gtol=0.3)
    states = jax.vmap(first.init)(np.array([0.1, 0.2, 0.9]))
    first.save(tmp_path / "states", states)
    loaded = second.load(tmp_path / "states", states)
    assert (states.is_running.tolist(), loaded.is_running.tolist()) == ([0, 0, 1], [0, 1, 1])


def test_a_run_paused_before_its_last_review_goes_on_under_a_larger_budget():
    short, long = (jd.Solver(chain, maxiter=count) for count in (3, 10_000))
    assert long.result(long.run(short.run(short.init(X0), steps=3))).success


def test_a_history_grows_with_maxiter(tmp_path):
    short, long = (jd.Solver(jnp.square, history=True, maxiter=n, **QUICK) for n in (0, 2))
    short.save(tmp_path / "state", short.init(3.0))
    result = long.result(long.step(long.load(tmp_path / "state", long.init(1.0))))
    assert_array_equal(result.history.x, [3, 0, 0])
