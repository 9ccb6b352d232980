"""Each check of an argument raises an error that names it and says what is accepted."""

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from jax.core import Tracer

_LIBRARIES = ("jaxdescent", "jax", "contextlib")


class Hint(str):
    """A hint is a note on an exception, which tells the user what to change."""


class TooLarge(ValueError):
    """A call would need more memory than `max_bytes` allows."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the line of the user's code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def check_number(name: str, value: Any, accepted: str, holds: Callable[[Any], bool]) -> None:
    """Require a real scalar for which `holds` is true. A traced one is taken on trust."""
    if type(value) in (int, float) and holds(value):
        return
    is_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be {accepted}; got {value!r}.")
    if not isinstance(value, Tracer) and not holds(np.asarray(value) if is_array else value):
        raise ValueError(f"{name} must be {accepted}; got {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    check_number(name, value, "a number strictly between 0 and 1", lambda v: 0 < v < 1)


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, "a finite number above 0", lambda v: 0 < v < math.inf)


def check_tolerance(name: str, value: Any) -> None:
    check_number(name, value, "a number, 0 or more", lambda v: v >= 0)


def check_count(name: str, value: Any, least: int = 1) -> None:
    accepted = f"a whole number, {least} or more"
    check_number(name, value, accepted, lambda v: least <= v < math.inf and v == int(v))


def static_count(name: str, value: Any, least: int = 1) -> int:
    """Check a count that fixes a shape, and so cannot be traced."""
    if isinstance(value, Tracer):
        raise TypeError(f"{name} sets the size of an array: pass a Python int, not a traced value.")
    check_count(name, value, least)
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[Any], also: str = "") -> None:
    if getattr(value, "shape", ()) != () or value not in list(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{also}; got {value!r}.")


def check_function(name: str, value: Any, accepted: str = "a function") -> None:
    if not callable(value):
        raise TypeError(f"{name} must be {accepted}; got {value!r}.")


def check_max_bytes(max_bytes: Any) -> None:
    check_number("max_bytes", max_bytes, "a number above 0", lambda v: v > 0)


def check_bytes(subject: str, needed: float, max_bytes: float, remedy: str) -> None:
    if needed > max_bytes:
        raise TooLarge(
            f"{subject} needs {_in_words(needed)}, and max_bytes allows {_in_words(max_bytes)}. "
            f"{remedy}, or raise max_bytes."
        )


def _in_words(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
