"""The checkpoints and pickles of release 0.1.0 open, and an unfinished sweep goes on."""

import operator
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored_sweeps import CALLS, NITER, STARTS, TRUTHS, decay, wells

import jaxdescent as jd
from jaxdescent.run import eager

CHECKPOINTS = Path(__file__).parent / "stored" / "checkpoints-1"
PICKLES = Path(__file__).parent / "stored" / "pickles-2"


def stored(path, name):
    """The arrays in an archive that are kept under `name/`."""
    with np.load(path) as archive:
        arrays = {k.partition("/")[2]: v for k, v in archive.items() if k.startswith(f"{name}/")}
    assert arrays
    return arrays


def columns(found):
    """The arrays of a `Sweep` or a `Fit`, by name."""
    if isinstance(found, jd.Sweep):
        parts = {"results": found.results, "_blur": found._blur}
    else:
        parts = {"results": found.result, "covariance": found.covariance}
    return {
        path[0].key + jax.tree_util.keystr(path[1:]): np.asarray(array)
        for path, array in jax.tree.leaves_with_path(parts)
    }


def assert_same_rows(found, expected, rows):
    for column, array in expected.items():
        if column == "covariance":  # Worked out afresh from what the checkpoint holds.
            assert_allclose(found[column][rows], array[rows], rtol=1e-12)
        else:
            assert_array_equal(found[column][rows], array[rows], column, strict=True)


@pytest.fixture
def solved(monkeypatch):
    """The starts that the workers are asked to solve."""
    starts, solve = set(), eager._EagerSweep._solve

    def note(sweep, workers, show, is_wanted):
        starts.update(np.flatnonzero(is_wanted).tolist())
        solve(sweep, workers, show, is_wanted)

    monkeypatch.setattr(eager._EagerSweep, "_solve", note)
    return starts


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_checkpoint_gives_its_results_with_no_solving(name, tmp_path, solved):
    original = CHECKPOINTS / f"{name}.finished.checkpoint"
    path = shutil.copyfile(original, tmp_path / "checkpoint")
    found = columns(CALLS[name](checkpoint=path, workers=1, lanes=1))
    assert_same_rows(found, stored(CHECKPOINTS / f"{name}.results.npz", "finished"), ...)
    assert not solved
    assert path.read_bytes() == original.read_bytes()


@pytest.mark.parametrize("name", [name for name in CALLS if name != "hop-default"])
def test_an_unfinished_checkpoint_keeps_its_rows_and_solves_the_rest(name, tmp_path, solved):
    path = shutil.copyfile(CHECKPOINTS / f"{name}.unfinished.checkpoint", tmp_path / "checkpoint")
    before = stored(CHECKPOINTS / f"{name}.results.npz", "unfinished")
    is_walk, has_ended = name.startswith("hop"), before["results.status"] != jd.Status.RUNNING
    is_finished = has_ended & (before["results.nit"] == NITER) if is_walk else has_ended
    assert 0 < is_finished.sum() < len(STARTS)

    found = columns(CALLS[name](checkpoint=path, workers=1, lanes=1))
    assert_same_rows(found, before, is_finished)
    assert solved == set(np.flatnonzero(~is_finished))
    assert set(found["results.status"]) <= {jd.Status.CONVERGED, jd.Status.CONVERGED_GTOL}
    if name == "fits":
        assert_allclose(found["results.x"], TRUTHS, atol=0.003)
    else:
        lowest = [1, 0.75 if "bounds" in name else 0.5]
        assert_allclose(abs(found["results.x"]), np.tile(lowest, (len(STARTS), 1)), atol=1e-6)
    if is_walk:
        assert_array_equal(found["results.nit"], NITER)
        (walker,) = np.flatnonzero(has_ended & ~is_finished)
        assert found["results.nfev"][walker] > before["results.nfev"][walker]
        so_far = walker, slice(before["results.nit"][walker] + 1)
        assert_array_equal(*(each["results.history.x"][so_far] for each in (found, before)))

    solved.clear()
    assert_same_rows(columns(CALLS[name](checkpoint=path, workers=1, lanes=1)), found, ...)
    assert not solved


@pytest.mark.parametrize(
    ("change", "named"),
    [({"method": "cg"}, "method"), ({"fun": lambda *a: 2 * wells(*a)}, "another objective")],
)
def test_an_earlier_checkpoint_of_another_sweep_is_refused(change, named, tmp_path):
    path = shutil.copyfile(CHECKPOINTS / "hop-default.finished.checkpoint", tmp_path / "checkpoint")
    options = {"fun": wells, "key": jax.random.key(0), "niter": NITER, **change}
    with pytest.raises(ValueError, match=named):
        jd.basinhopping(starts=STARTS, args=np.float64(0.5), checkpoint=path, **options)


def unpickled(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("result", ["CONVERGED", "0.0625", "x['x'][1] (lower)"]),
        ("squares", ["CONVERGED", "1.000403"]),
        ("sweep", ["12 starts", "0.0625", "x[1] (lower)"]),
        ("minima", ["2 minima from 12 of 12"]),
        ("fit", ["height = 1.0004 ± 0.0074", "6 degrees of freedom"]),
        ("fits", ["12 fits", "0.9382 ± 0.0011"]),
    ],
)
def test_a_pickle_opens_prints_and_gives_its_values(name, shown):
    opened = unpickled(name)
    for each in (opened, pickle.loads(pickle.dumps(opened))):
        for attribute, array in stored(PICKLES / "values.npz", name).items():
            found = np.asarray(operator.attrgetter(attribute)(each))
            assert_array_equal(found, array, attribute, strict=True)
        assert [text for text in shown if text not in repr(each)] == []


def test_what_a_pickle_holds_can_still_be_used():
    assert_allclose(unpickled("result").x["x"], [1, 0.75])
    assert_array_equal(unpickled("sweep").minima().labels, unpickled("minima").labels)
    popt, pcov = fit = unpickled("fit")
    assert_allclose(np.diag(pcov), fit.stderr**2)
    assert_allclose(fit.predict(2.0)[0], decay(2.0, *popt))
    assert_allclose(fit.predict(0.0), [popt[0], fit.stderr[0]])
    assert_allclose(unpickled("fits").at(3).redchi, unpickled("fits").chisqr[3] / 6)
    with pytest.raises(ValueError, match="fit again"):
        fit.interval()
    assert_allclose(unpickled("fits").result[3].x, TRUTHS[3], atol=0.003)
