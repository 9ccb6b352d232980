"""A `Solver`'s state is saved to a file and loaded again. docs/saving.md describes the formats."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxdescent.machine.state import SolverState
from jaxdescent.methods.base import Method
from jaxdescent.result import Blur
from jaxdescent.storage.archive import FilePath, read_archive, write_archive
from jaxdescent.storage.version1 import from_version1, version1_template
from jaxdescent.storage.version2 import from_version2, version2_template
from jaxdescent.storage.version3 import from_version3, is_of_rounds, version3_template
from jaxdescent.tracing.skeleton import is_key

_FORMAT, _VERSION = "jaxdescent solver state", 4


def save_state(path: FilePath, state: SolverState, method: Method) -> None:
    fields = _fields(state)
    if any(isinstance(leaf, Tracer) for leaf in fields.values()):
        raise TypeError("save needs a concrete state: call it outside jit, vmap and scan.")
    header = {"format": _FORMAT, "version": _VERSION, **_description(state, method)}
    header["dtypes"] = {name: str(leaf.dtype) for name, leaf in fields.items()}
    write_archive(path, header, {name: _stored(leaf) for name, leaf in fields.items()})


def load_state(path: FilePath, like: SolverState, method: Method) -> SolverState:
    header, arrays = read_archive(path)
    if header is None and list(arrays) == [f"arr_{i}" for i in range(len(arrays))]:
        return _from_leaves(path, list(arrays.values()), like)
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError(f"{path} does not hold a Solver's state.")
    if header["version"] > _VERSION:
        raise ValueError(
            f"{path} has version {header['version']} of the format, and this jaxdescent reads up "
            f"to version {_VERSION}. Upgrade jaxdescent."
        )
    for subject, wanted in _description(like, method).items():
        if header.get(subject, wanted) != wanted:
            raise ValueError(
                f"{path} was saved with the {subject} {header[subject]}, but this solver has "
                f"{wanted}."
            )
    template, migrate = _template(like := _with_the_test_of(arrays, like), header["version"])
    if migrate is from_version3:
        arrays = {name: array for name, array in arrays.items() if not is_of_rounds(name)}
    wanted = _fields(template)
    if differences := sorted(wanted.keys() ^ arrays.keys()):
        raise ValueError(
            f"{path} and this solver differ in their method or options: only one has "
            f"{', '.join(differences[:4])}. Build the solver as it was when it saved this."
        )
    dtypes = [header["dtypes"][name] for name in wanted]
    for name, model in wanted.items():
        # A history has a row for each step that `maxiter` allows, and that may have changed.
        nit = arrays["so_far.nit" if "so_far.nit" in arrays else "run.nit"]
        if ".history." in name and model.shape[axis := nit.ndim] > nit.max() + 1:
            arrays[name] = np.take(arrays[name], range(model.shape[axis]), axis, mode="clip")
    state = _restored(path, template, [arrays[name] for name in wanted], dtypes)
    return migrate(state, like)


def _template(like: SolverState, version: int) -> tuple[Any, Callable[[Any, SolverState], Any]]:
    """Give `like` as that version held it, and the function that makes such a state current."""
    if version < 3:
        return version2_template(like), from_version2
    if version == 3 and like.stage is not None:
        return version3_template(like), from_version3
    return like, lambda state, like: state


def _with_the_test_of(arrays: dict[str, np.ndarray], like: SolverState) -> SolverState:
    """Match `like` to the saved stopping test: only the default one has `scales` and `blur`."""
    if like.stage is not None:
        return like
    x, value, *_ = like.run.point
    has_blur = "run.blur.x" in arrays or "run.reach" in arrays
    scales, blur = x if "run.scales" in arrays else None, Blur(x, value, x) if has_blur else None
    return like._replace(run=like.run._replace(scales=scales, blur=blur))


def _from_leaves(path: FilePath, arrays: list[np.ndarray], like: SolverState) -> SolverState:
    """Read what `np.savez(path, *jax.tree.leaves(state))` wrote, in any release."""

    def fits(template: Any) -> bool:
        kinds = [(a.shape, getattr(a.dtype, "kind", None)) for a in jax.tree.leaves(template)]
        return kinds == [(array.shape, array.dtype.kind) for array in arrays]

    if like.stage is not None and not fits(like):
        # The outcome came last, and the rest is as in a fresh state.
        outcome = arrays[-len(jax.tree.leaves(like.so_far)) :]
        so_far = _restored(path, like.so_far, outcome, [str(array.dtype) for array in outcome])
        return from_version3(like._replace(so_far=so_far), like)
    second: Any = like if fits(like) else version2_template(like)
    template: Any = second if fits(second) else version1_template(second)
    if len(arrays) != (count := len(jax.tree.leaves(template))):
        raise ValueError(
            f"{path} holds {len(arrays)} arrays, where this solver would have saved {count}: it "
            "is of another method, or has other options or another structure of x0."
        )
    state = _restored(path, template, arrays, [str(array.dtype) for array in arrays])
    if template is like:
        return state
    return from_version2(state if template is second else from_version1(state, second), like)


def _description(state: SolverState, method: Method) -> dict[str, Any]:
    slots = (slot for slot in state.layout.slots if slot.dtype is not None)
    return {
        "method": f"{type(method).__name__} and {type(method.line_search).__name__}",
        "dtype and shape": [f"{s.dtype}{list(s.shape)}{'' if s.free else ' fixed'}" for s in slots],
        "names": list(_fields(state.layout.structure.unflatten(range(len(state.layout.slots))))),
    }


def _fields(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path).removeprefix("."): leaf for path, leaf in pairs}


def _stored(leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    # NumPy's format has no name for bfloat16 and its like.
    return array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")


def _restored(path: FilePath, like: Any, arrays: list[np.ndarray], dtypes: list[str]) -> Any:
    leaves = []
    for (name, model), array, dtype in zip(_fields(like).items(), arrays, dtypes, strict=True):
        if dtype not in (str(model.dtype), f"|V{model.dtype.itemsize}"):
            raise ValueError(f"{path} has {name} of dtype {dtype}, where {model.dtype} is needed.")
        if is_key(model):
            leaf: Any = jax.random.wrap_key_data(
                jnp.asarray(array), impl=jax.random.key_impl(model)
            )
        else:
            leaf = array.view(model.dtype)
        if leaf.shape != model.shape:
            raise ValueError(
                f"{path} has {name} of shape {leaf.shape}, where {model.shape} is needed."
            )
        leaves.append(
            jax.device_put(leaf, model.sharding if getattr(model, "committed", False) else None)
        )
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
