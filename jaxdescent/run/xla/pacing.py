"""Compiled code cannot be interrupted, so an eager run is cut into slices of time."""

import time
from typing import Any

SLICE_SECONDS = 0.3
_MOST_PASSES = 2**30


class Pace:
    """A pace learns how many passes fit in a slice, and keeps that number in `notes[key]`."""

    def __init__(self, notes: dict[Any, Any], key: Any = "pace") -> None:
        self._notes, self._key = notes, key
        self._passes = notes.get(key, 1)
        self._began = 0.0

    def begin(self) -> int:
        """Start the clock, and give the budget of the slice."""
        self._began = time.perf_counter()
        return self._passes

    def end(self, passes: int) -> None:
        seconds = time.perf_counter() - self._began + 1e-9
        fitting = max(passes, 1) * SLICE_SECONDS / seconds
        # The time of a short slice is mostly that of the call, and says little.
        if seconds < SLICE_SECONDS:
            fitting = max(fitting, self._passes)
        # A power of two, so that budgets repeat and their device copies can be reused.
        self._passes = 1 << int(min(max(fitting, 1), _MOST_PASSES)).bit_length() - 1
        self._notes[self._key] = self._passes
