"""What release 0.2.0 stored with constraints and counts opens, and goes on."""

import pickle
import shutil
from pathlib import Path

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored_sweeps import BELOW_A_LINE, CENTRE, COUNTS, LATER_CALLS, STARTS, TIMES, decay, wells

import jaxdescent as jd

FOLDER = Path(__file__).parent / "stored" / "release-0.2"


def results_of(found):
    return found.results if isinstance(found, jd.Sweep) else found.result


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", LATER_CALLS)
def test_a_checkpoint_keeps_its_rows_and_solves_the_rest(name, tmp_path):
    before = results_of(unpickled(name))
    for kind, rows in (("finished", slice(None)), ("unfinished", slice(5))):
        path = shutil.copyfile(FOLDER / f"{name}.{kind}.checkpoint", tmp_path / kind)
        found = results_of(LATER_CALLS[name](checkpoint=path))
        chex.assert_trees_all_equal(*((r.x[rows], r.nfev[rows]) for r in (found, before)))
        assert found.success.all()
        assert_allclose(abs(found.x), abs(before.x), atol=1e-6)


def test_pickles_print_and_can_be_used():
    sweep, fits = unpickled("sweep-constrained"), unpickled("counts")
    assert_allclose(abs(sweep.minima().x), [[1, 0.25]] * 2, atol=1e-7)
    assert_allclose(sweep.best.multipliers, 0.5, rtol=1e-6)
    assert "12 starts" in repr(sweep) and "deviance" in repr(fits)
    assert_allclose(np.diagonal(fits[1], 0, 1, 2), fits.stderr**2)
    assert_allclose(fits.predict(TIMES)[0], COUNTS, atol=1)
    assert_allclose(fits.predict(0.0)[0], decay(0.0, *fits[0].T))
    assert_allclose(fits.interval().upper - fits[0], fits.stderr, rtol=0.3)


@pytest.mark.parametrize(
    ("name", "constraints", "lowest"), [("plain", (), 0.5), ("constrained", BELOW_A_LINE, 0.25)]
)
def test_a_state_goes_on(name, constraints, lowest):
    solver = jd.Solver(wells, constraints=constraints)
    state = solver.load(FOLDER / f"{name}.state", solver.init(STARTS[0], CENTRE))
    assert solver.result(state).nit == 3
    result = solver.result(solver.run(state, CENTRE))
    assert result.success
    assert_allclose(abs(result.x), [1, lowest], atol=1e-7)
