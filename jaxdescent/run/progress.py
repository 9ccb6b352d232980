"""A progress bar shows the steps of one solve, or how far a sweep has come."""

import threading
from typing import Any


class Bar:
    """The tqdm bar opens on its first update, so that compiled code can drive it too."""

    def __init__(self, unit: str, total: int | None = None) -> None:
        from tqdm.auto import tqdm  # Slow to import.

        self._open = lambda: tqdm(total=total, unit=unit, desc="jaxdescent")
        self._bar: Any = None
        self._lock = threading.RLock()

    def show_run(self, nit: Any, value: Any, is_running: Any) -> None:
        """Show where a single solve is."""
        with self._lock:
            self.add(0)
            self._bar.set_postfix_str(f"fun={float(value):.8g}", refresh=False)
            self.add(int(nit) - self._bar.n)
            if not is_running:
                self.close()

    def add(self, count: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = self._open()
            self._bar.update(int(count))
            if self._bar.n == self._bar.total:
                self.close()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


def progress_bar(job: Any, starts: int) -> Bar | None:
    """Make a sweep's bar, or give None if it asks for none."""
    return Bar(*job.outer.progress_scale(starts)) if job.options.progress else None
