"""An eager sweep gathers its results on the host, and copies them to its checkpoint."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.run.job import is_mark
from jaxdescent.storage.journal import Journal


class Tables:
    """Each leaf of the results has an array, with a row for each start."""

    def __init__(self, size: int, journal: Journal | None) -> None:
        self.marked: Any = None
        """The results have this structure, in which marks stand for `arrays`."""
        self.arrays: list[np.ndarray] = []
        self.has_begun = np.zeros(size, bool)
        self.is_saved = np.zeros(size, bool)
        self._is_unsaved = np.zeros(size, bool)
        self.has_journal = journal is not None
        self._journal, self._lock = journal, threading.Lock()

    def allocate(self, marked: Any, like: Sequence[Any]) -> None:
        with self._lock:
            if not self.arrays:
                size, self.marked = len(self.has_begun), marked
                self.arrays = [aligned_zeros((size, *a.shape[1:]), a.dtype) for a in like]

    def write(self, places: Any, parts: Sequence[np.ndarray], is_worth_saving: Any) -> None:
        with self._lock:
            for whole, part in zip(self.arrays, parts, strict=True):
                whole[places] = part
            self.note_written(places, is_worth_saving)

    def note_written(self, places: Any, is_worth_saving: Any) -> None:
        self.has_begun[places] = True
        self._is_unsaved[places] = is_worth_saving

    def load(self) -> None:
        """Take in what the checkpoint holds."""
        for places, columns in self._journal.records() if self._journal else ():
            for name, whole in self._columns().items():
                # Rows that were solved to a `gtol` have no record of a review. And a carry from
                # an earlier release goes on with the first values of the fields that it lacks.
                if name in columns:
                    whole[places] = columns[name].view(whole.dtype)
            self.has_begun[places] = self.is_saved[places] = True

    def save(self) -> None:
        """Add what is new to the checkpoint."""
        if self._journal is None or not self._is_unsaved.any():
            return
        with self._lock:
            self.is_saved |= self._is_unsaved
            # A walker is saved again as it goes on, so most of the file can be out of date.
            replaces = self._journal.rows > 4 * int(np.count_nonzero(self.is_saved))
            (places,) = np.nonzero(self.is_saved if replaces else self._is_unsaved)
            columns = {name: whole[places] for name, whole in self._columns().items()}
            self._is_unsaved[:] = False
        if self._journal.write(places, columns, replaces):
            with self._lock:
                self._is_unsaved |= self.is_saved
            self.save()

    def _columns(self) -> dict[str, np.ndarray]:
        paths = (path for path, leaf in jax.tree.leaves_with_path(self.marked) if is_mark(leaf))
        names = (jax.tree_util.keystr(path).removeprefix(".") for path in paths)
        return dict(zip(names, self.arrays, strict=True))


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Give zeros aligned to 64 bytes, which JAX on the CPU adopts without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)
