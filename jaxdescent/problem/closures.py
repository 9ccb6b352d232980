"""Finding the NumPy arrays that a function can read without being given them."""

import functools
import itertools
import types
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxdescent.problem.layout import is_pandas

_MOST_OBJECTS = 1000
"""The nearest ones. A user's data are seldom more than a few references away."""


def arrays_in_reach(function: Any) -> Iterator[np.ndarray]:
    queue, seen = deque([function]), {id(function): function}
    while queue:
        node = queue.popleft()
        if isinstance(node, np.ndarray):
            yield node
            continue
        for other in itertools.islice(_references(node), _MOST_OBJECTS - len(seen)):
            if id(other) not in seen:
                seen[id(other)] = other
                queue.append(other)


def _references(node: Any) -> Iterable[Any]:
    if isinstance(node, types.FunctionType):
        names = _names(node.__code__)
        return (
            *(node.__closure__ or ()),
            node.__defaults__,
            node.__kwdefaults__,
            *(node.__globals__[name] for name in names if name in node.__globals__),
        )
    if isinstance(node, types.CellType):
        return () if node == types.CellType() else (node.cell_contents,)
    if isinstance(node, types.MethodType):
        return node.__self__, node.__func__
    if isinstance(node, functools.partial):
        return node.func, node.args, node.keywords
    if isinstance(node, dict | list | tuple):
        return node.values() if isinstance(node, dict) else node
    if is_pandas(node) and hasattr(node, "to_numpy"):
        return [column for _, column in node.items()] if node.ndim == 2 else [node.to_numpy()]
    return (
        () if isinstance(node, types.ModuleType | type) else getattr(node, "__dict__", {}).values()
    )


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]
