"""The search for an operator's structure runs at once, even while JAX is tracing.

A probe puts NaN in some columns, and sees which rows it reaches. So an entry shows even where its
value is 0, and the pattern seldom depends on the point or on the data.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxdescent.linear.costs import most_entries
from jaxdescent.linear.pattern import Pattern, find_pattern, sample
from jaxdescent.linear.vectors import Operator, where
from jaxdescent.tracing.backend import platform
from jaxdescent.tracing.computation import Computation
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.sharding import device_of, is_unsharded
from jaxdescent.tracing.skeleton import is_array, split

SPARSE_SIZES = range(257, 2**19)
"""A search suits these numbers of variables. With fewer, products are too quick to repay it.
With more, ordering them in Python takes longer than most solves by conjugate gradients."""
_REMEMBERED = 4
"""A structure is as large as its factor, so only the latest few are kept."""

Linearisation = Callable[[Any, Any], tuple[Operator, Array]]
"""A linearisation takes settings and args, and gives the operator and a vector like its inputs."""

_found: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()


def find_structure(
    kind: Any,
    owner: Any,
    linearise: Linearisation,
    inputs: tuple[Any, Any],
    size: int,
    max_bytes: float,
) -> Any:
    """Find a structure of this `kind`, such as `Gram`, or give None if no factor would pay.

    `inputs` are for `linearise`, which is to be the same function from call to call. They may
    hold tracers, or only the types of arrays. `owner` is as in `Programs`.
    """
    arrays, skeleton = split(inputs)
    if not suits_a_factor(size, arrays) or not all(map(_can_stand_in, arrays)):
        return None
    random = np.random.default_rng(0)
    settings, args = skeleton.fill(_stand_in(array, size, random) for array in arrays)
    with jax.core.eval_context(), Programs(owner, (linearise, settings), args) as programs:
        programs.move_to_device()

        def probe(groups: np.ndarray, count: int) -> np.ndarray:
            return np.asarray(programs.run(_probe, groups.astype(np.int32), np.int32(count)))

        def search() -> Any:
            return _structure(kind, find_pattern(probe, size, most_entries(max_bytes)), max_bytes)

        try:
            words = sample(probe, size)
        except jax.errors.UnexpectedTracerError:  # A custom rule reads the caller's own trace.
            return None
        if words is None:
            return None
        return _remembered((kind, size, max_bytes, _digest(words), *_origins(inputs)), search)


def structure_of(kind: Any, pattern: Pattern, max_bytes: float) -> Any:
    """Give the structure of this `kind` for a known `pattern`, or None if no factor would pay."""
    entries = pattern.entries
    key = kind, entries.shape, max_bytes, _digest(entries.indptr), _digest(entries.indices)
    with jax.core.eval_context():
        return _remembered(key, lambda: _structure(kind, pattern, max_bytes))


def suits_a_factor(size: int, arrays: list[Any]) -> bool:
    """Say whether a sparse factor suits this `size` and these arrays: it needs a single CPU."""
    if (
        size not in SPARSE_SIZES
        or not is_unsharded(arrays)
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return False
    device = device_of([array for array in arrays if not isinstance(array, Tracer)])
    return (platform() if device is None else device.platform) == "cpu"


def _structure(kind: Any, pattern: Pattern | None, max_bytes: float) -> Any:
    # Where most columns are empty, the point or the stand-ins have hidden the true pattern.
    if pattern is None or 2 * len(np.unique(pattern.entries.indices)) < pattern.entries.shape[1]:
        return None

    def on_device(array: np.ndarray) -> Array:
        return jax.device_put(array if array.dtype == bool else array.astype(np.int32))

    return jax.tree.map(on_device, kind.of(pattern, max_bytes))


def _remembered(key: Any, build: Callable[[], Any]) -> Any:
    with _lock:
        _found[key] = _found.pop(key) if key in _found else build()
        if len(_found) > _REMEMBERED:
            _found.popitem(last=False)
        return _found[key]


def _origins(inputs: Any) -> Iterator[Any]:
    """Yield what a pattern mostly comes from. A sample alone can miss one index that has moved."""
    for leaf in jax.tree.leaves(inputs):
        if type(leaf) is Computation:
            yield leaf.fingerprint.key
        elif is_array(leaf) and leaf.ndim and leaf.dtype.kind in "iu":
            yield _digest(np.asarray(leaf))


def _digest(array: np.ndarray) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(array).data).digest()


def _is_unknown(array: Any) -> bool:
    return isinstance(array, Tracer | jax.ShapeDtypeStruct)


def _can_stand_in(array: Any) -> bool:
    """Say whether made-up values can replace `array`. Integers may index, and so cannot."""
    if not _is_unknown(array):
        return True
    if not all(type(length) is int for length in array.shape):  # As `jax.export` allows.
        return False
    return isinstance(array.dtype, np.dtype) and (array.dtype.kind not in "iu" or not array.ndim)


def _stand_in(array: Any, size: int, random: np.random.Generator) -> Any:
    """Make up values that suit most models: positive and distinct numbers, and nothing masked."""
    if not _is_unknown(array):
        return array
    if array.dtype.kind in "iu":  # As a rule a count, which is to be enough for the variables.
        return np.asarray(min(size, np.iinfo(array.dtype).max), array.dtype)
    return np.asarray(random.uniform(0.25, 0.75, array.shape)).astype(array.dtype)


def _probe(settings: tuple[Linearisation, Any], args: Any, groups: Array, count: Array) -> Array:
    operator, like = settings[0](settings[1], args)

    def mark(group: Array, words: Array) -> Array:
        is_reached = jnp.isnan(operator(where(groups == group, jnp.nan, jnp.zeros_like(like))))
        return words | is_reached.astype("uint32") << group.astype("uint32")

    blank = jnp.zeros(jax.eval_shape(operator, like).shape, "uint32")
    return lax.fori_loop(np.int32(0), count, mark, blank)
