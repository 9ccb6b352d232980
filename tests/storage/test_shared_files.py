"""Whatever becomes of a file, no sweep gets another's answers, and a save keeps what it should."""

import errno
import os
import shutil
import stat
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxdescent.run.job import part_inputs
from jaxdescent.run.tables import Tables
from jaxdescent.storage import journal
from jaxdescent.storage.archive import read_archive, write_archive
from jaxdescent.storage.journal import Identity, Journal

posix = pytest.mark.skipif(sys.platform == "win32", reason="Links and modes are POSIX's")


def begin(path, name="first"):
    """The tables of a sweep of four starts, with what its checkpoint holds."""
    identity = Identity({"starts": name}, [1.0], 1e-16, "program", "releases")
    tables = Tables(4, Journal(path, identity, 0, 1))
    marked, _, arrays = part_inputs({"x": np.zeros(4)}, (), None)
    tables.allocate(marked, arrays)
    tables.load()
    return tables


def finish(tables, place, answer):
    tables.write([place], [np.array([answer])], True)
    tables.save()


def stored(path, name="first"):
    return begin(path, name).arrays[0].tolist()


@pytest.mark.parametrize("saves", [1, 5], ids=["appends", "compacts"])
def test_a_sweep_never_writes_into_the_checkpoint_that_took_its_place(saves, tmp_path):
    path = tmp_path / "checkpoint"
    first = begin(path)
    for _ in range(saves):
        finish(first, 0, 1.0)
    path.unlink()
    finish(begin(path, "other"), 0, 7.0)
    before = path.read_bytes()
    with pytest.warns(RuntimeWarning, match="deleted or replaced.*path of its own") as seen:
        finish(first, 0, 2.0)
        finish(first, 1, 3.0)
    assert len(seen) == 1 and os.listdir(tmp_path) == ["checkpoint"]
    assert path.read_bytes() == before and first.arrays[0].tolist() == [2, 3, 0, 0]


def test_a_deleted_checkpoint_stays_deleted(tmp_path):
    tables = begin(tmp_path / "checkpoint")
    (tmp_path / "checkpoint").unlink()
    with pytest.warns(RuntimeWarning, match="deleted"):
        finish(tables, 0, 1.0)
    assert not os.listdir(tmp_path)


def test_two_runs_of_one_call_keep_each_others_work(tmp_path):
    one, two = begin(tmp_path), begin(tmp_path)
    for place, tables in enumerate([one, two, one, two]):
        finish(tables, place, place + 1.0)
    assert stored(tmp_path) == [1, 2, 3, 4]


def test_runs_that_begin_and_save_at_once_need_no_flock(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    def write_slowly(file, payload, write=journal._write_record):
        time.sleep(0.02)  # The others reach the same end of the file, unless they are kept out.
        write(file, payload)

    def run(place):
        together.wait()
        finish(begin(tmp_path), place, place + 1.0)

    if sys.platform != "win32":
        monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(journal, "_write_record", write_slowly)
    together = threading.Barrier(4)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(run, range(4)))
    assert stored(tmp_path) == [1, 2, 3, 4]
    assert os.listdir(tmp_path) == ["sweep.checkpoint"]


def test_a_run_that_shortens_the_file_keeps_the_others_latest_rows(tmp_path):
    one, two = begin(tmp_path), begin(tmp_path)
    for place, answer in [(3, 1.0), (2, 3.0), (3, 4.0)]:
        finish(two, place, answer)
    sizes = []
    for answer in range(6):
        finish(one, 0, answer)
        sizes.append((tmp_path / "sweep.checkpoint").stat().st_size)
    assert sizes[-1] < sizes[-2]
    assert stored(tmp_path) == [5, 0, 3, 4]


def test_a_deleted_folder_stays_deleted(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    tables = begin(folder)
    shutil.rmtree(folder)
    with pytest.warns(RuntimeWarning, match="deleted"):
        finish(tables, 0, 1.0)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("lost", [5, 100], ids=["torn", "older"])
def test_rows_that_the_file_has_lost_are_saved_again(lost, tmp_path):
    path = tmp_path / "checkpoint"
    tables = begin(path)
    empty = path.read_bytes()
    finish(tables, 0, 1.0)
    path.write_bytes(path.read_bytes()[:-lost] if lost == 5 else empty)
    finish(tables, 1, 2.0)
    assert stored(path) == [1, 2, 0, 0]


def test_a_checkpoint_stays_put_when_the_process_changes_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = begin("checkpoint")
    monkeypatch.chdir(tmp_path.parent)
    finish(tables, 2, 5.0)
    assert stored(tmp_path / "checkpoint") == [0, 0, 5, 0]


def test_a_call_that_is_refused_before_it_begins_leaves_no_checkpoint(tmp_path):
    Journal(tmp_path, Identity({}, [], 0.0, "", ""), 0, 1)
    assert not os.listdir(tmp_path)


@posix
def test_a_save_keeps_a_link_and_a_mode_and_syncs_the_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "elsewhere").mkdir()
    target, link, synced = folder / ("n" * 250), tmp_path / "link", []
    link.symlink_to(target)
    write_archive(link, {}, {})
    target.chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    write_archive(link, {"save": 2}, {})
    assert link.is_symlink() and read_archive(target)[0] == {"save": 2}
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert synced == [target.stat().st_ino, folder.stat().st_ino]


@posix
def test_a_save_replaces_nothing_but_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="regular file"):
        write_archive(tmp_path / "pipe", {}, {})
    assert (tmp_path / "pipe").is_fifo()
