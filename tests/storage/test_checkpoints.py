"""A sweep goes on from its checkpoint to the same answers, and from no other's."""

import errno
import os
import signal
import subprocess
import sys

import chex
import numpy as np
import pytest
import slow_sweep
from slow_sweep import STARTS, sweep

import jaxdescent as jd
from jaxdescent.storage import journal


def resumed(kind, path):
    """The results, and how many steps they took now."""
    steps = []
    return sweep(kind, path, steps.append).results, len(steps)


@pytest.mark.parametrize(("kind", "moment"), [("hop", "sweep"), ("multistart", "tear")])
@pytest.mark.thorough
def test_a_killed_process_loses_only_what_was_under_way(kind, moment, tmp_path):
    path = tmp_path / "checkpoint"
    child = subprocess.run([sys.executable, slow_sweep.__file__, kind, path, moment])
    assert child.returncode == -signal.SIGKILL

    (expected, all_steps), (found, steps) = resumed(kind, None), resumed(kind, path)
    # A walker keeps its lane. Any other start may get one that rounds differently.
    chex.assert_trees_all_close(found, expected, rtol=0, atol=0 if kind == "hop" else 1e-9)
    assert 0 < steps < all_steps
    again, steps = resumed(kind, path)
    chex.assert_trees_all_equal(again, found)
    assert steps == 0


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"starts": STARTS + 1e-12}, "other starts"),
        ({"gtol": 1e-3}, "gtol"),
        ({"method": "cg"}, "method"),
        ({"shift": 1.0}, "another objective"),
        ({"shift": 1e-13}, "another objective"),
        ({"shift": np.array([1e-13])[0]}, "data|objective"),
        ({"kind": "hop"}, "kind of call"),
    ],
)
def test_the_checkpoint_of_another_sweep_is_refused_and_untouched(change, named, tmp_path):
    path = tmp_path / "checkpoint"
    sweep("multistart", path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        sweep(**{"kind": "multistart", "checkpoint": path, **change})
    assert path.read_bytes() == before


def test_other_files_newer_versions_and_missing_folders(tmp_path, monkeypatch):
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="not a checkpoint"):
        sweep("multistart", tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "precious"
    with pytest.raises(OSError, match="checkpoint"):
        sweep("multistart", tmp_path / "absent" / "checkpoint")
    with monkeypatch.context() as patch:
        patch.setattr(journal, "_VERSION", 2)
        sweep("multistart", tmp_path / "newer")
    with pytest.raises(ValueError, match="version 2"):
        sweep("multistart", tmp_path / "newer")


def test_a_full_disk_is_an_error_and_what_was_saved_still_opens(tmp_path, monkeypatch):
    def write_until_full(file, payload, whole=journal._write_record):
        if file.tell() > 100:
            file.write(payload[:50])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        whole(file, payload)

    with monkeypatch.context() as patch:
        patch.setattr(journal, "_write_record", write_until_full)
        with pytest.raises(OSError, match=r"checkpoint.*No space"):
            sweep("multistart", tmp_path)
    chex.assert_trees_all_equal(resumed("multistart", tmp_path)[0], resumed("multistart", None)[0])


def test_a_batch_of_fits_keeps_its_covariances(tmp_path):
    rows = np.random.default_rng(0).normal(size=(5, 12))

    def fit(rows):
        return jd.curve_fit(
            lambda t, level: level, np.zeros(12), rows, batch=True, checkpoint=tmp_path
        )

    chex.assert_trees_all_equal(tuple(fit(rows)), tuple(fit(rows)))
    np.testing.assert_allclose(fit(rows).stderr[:, 0], rows.std(axis=1, ddof=1) / 12**0.5)
    with pytest.raises(ValueError, match="other data"):
        fit(rows[::-1])
