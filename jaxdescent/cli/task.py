"""The arguments name either a built-in problem or a function in the user's file."""

import argparse
import importlib.util
import inspect
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.problems import PROBLEMS, Problem


class Task(NamedTuple):
    name: str
    problem: Problem
    """A function from a file has an infinite box."""
    options: dict[str, Any]
    """The command passes these on to `minimize`, `multistart` or `basinhopping`."""

    @property
    def size(self) -> int:
        return self.problem.x0.size

    @property
    def title(self) -> str:
        return f"{self.name}, {self.size:,} variable{'s' * (self.size != 1)}"

    def history(self, is_plotted: bool) -> bool | str:
        """Give the `history` option. Only a path in the plane is drawn, so others need no `x`."""
        return is_plotted and (self.size == 2 or "values")


def read_task(arguments: argparse.Namespace) -> Task:
    name, size = arguments.problem, arguments.size
    x0 = arguments.x0 and [number for word in arguments.x0 for number in word]
    if ":" in name:
        problem = _from_file(name, size or _implied_size(x0, arguments))
    else:
        problem = _built_in(name, size, x0)
    if x0:
        problem = problem._replace(x0=to_vector("--x0", x0, problem.x0.size))
    if arguments.float32:
        problem = problem._replace(x0=problem.x0.astype(np.float32))
    names = "gtol", "gtol_norm", "frtol", "maxiter", "maxfev", "progress", "lanes"
    given = {key: getattr(arguments, key, None) for key in names}
    options = {key: value for key, value in given.items() if value is not None}
    if arguments.bounds:
        sides = (to_vector("--bounds", side, problem.x0.size) for side in arguments.bounds)
        options["bounds"] = tuple(sides)
        problem = problem._replace(best_value=None, minimizers=None)
    return Task(name, problem, options)


def to_vector(option: str, numbers: list[float], size: int) -> np.ndarray:
    if len(numbers) not in (1, size):
        raise ValueError(
            f"{option} needs one number, or one for each of {size} variables; got {len(numbers)}."
        )
    return np.resize(numbers, size)


def _built_in(name: str, size: int | None, x0: list[float] | None) -> Problem:
    make = PROBLEMS.get(name.lower().replace("_", "-"))
    if make is None:
        raise ValueError(
            f"PROBLEM must be file.py:function or one of {', '.join(PROBLEMS)}; got {name!r}."
        )
    if not inspect.signature(make).parameters:
        problem = make()
        if size not in (None, problem.x0.size):
            raise ValueError(f"--size cannot change {name}: it has {problem.x0.size} variables.")
        return problem
    if size is None and x0 and len(x0) > 1:
        variables_per_unit = make(2).x0.size // 2
        size = math.ceil(len(x0) / variables_per_unit)
    try:
        return make() if size is None else make(size)
    except ValueError as error:
        raise ValueError(f"--size does not suit {name}: {error}") from None


def _implied_size(x0: list[float] | None, arguments: argparse.Namespace) -> int | None:
    sides = [*(arguments.bounds or ()), *(getattr(arguments, "box", None) or ())]
    longest = max(map(len, [x0 or [], *sides]))
    return longest if x0 or longest > 1 else None


def _from_file(name: str, size: int | None) -> Problem:
    fun = _load_function(name)
    if size is None:
        raise ValueError(f"{name} needs --x0 or --size, to say how many variables it takes.")
    return Problem(fun, np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf), None, None)


def _load_function(name: str) -> Callable[..., Any]:
    file, _, attribute = name.rpartition(":")
    path = Path(file).expanduser().resolve()
    spec = importlib.util.spec_from_file_location("jaxdescent_objective", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"PROBLEM names {file!r}, but there is no such Python file.")
    # As for a script, so that the file can import its neighbours.
    sys.path.insert(0, str(path.parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except SystemExit:
        raise ValueError(f"{file} exits on import: guard its script with __name__.") from None
    fun = getattr(module, attribute, None)
    if not callable(fun):
        raise ValueError(f"{file} has no function named {attribute!r}.")
    return fun
