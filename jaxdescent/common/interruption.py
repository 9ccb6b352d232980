"""Ctrl-C raises an exception that carries the results so far."""

from typing import Any


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped an eager call. `result` is the `Result` or `Sweep` so far."""

    def __init__(self, result: Any) -> None:
        super().__init__("the results so far are in this exception's `result`")
        self.result = result
