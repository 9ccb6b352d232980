"""Each command returns a report, which is printed as text or as JSON."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent import Interrupted, Result, Status

Panel = Callable[[Any, Any], Any]
"""A panel is called with `(jaxdescent.plot, ax)`, so that only `--plot` imports matplotlib."""


class Report(NamedTuple):
    text: str
    record: dict[str, Any]
    panels: list[Panel]
    failure: str | None
    is_interrupted: bool


def until_interrupted(run: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, bool]:
    """Give what `run` returns or had reached at Ctrl-C, and whether there was one."""
    try:
        return run(*args, **options), False
    except Interrupted as interruption:
        return interruption.result, True


def status_name(result: Result) -> str:
    return Status(int(result.status)).name


def result_record(result: Result) -> dict[str, Any]:
    fields = ("success", "message", "fun", "x", "jac", "nit", "nfev")
    return {"status": status_name(result), **{name: getattr(result, name) for name in fields}}


def to_json(record: dict[str, Any]) -> str:
    return json.dumps(_plain(record), allow_nan=False)


def _plain(value: Any) -> Any:
    """Convert to Python's own types, with None for the infinities and NaN that JSON lacks."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
