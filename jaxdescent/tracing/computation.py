"""Tracing captures a function as it is now, with its computation apart from the data it reads."""

import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.core import Tracer, eval_jaxpr

from jaxdescent.tracing.fingerprint import CALLBACKS, Fingerprint, fingerprint_of
from jaxdescent.tracing.jaxprs import equations, rewrite, without_constants
from jaxdescent.tracing.settings import is_eager, is_jit_disabled
from jaxdescent.tracing.skeleton import Skeleton, split
from jaxdescent.tracing.widening import is_widened, trace_apart

_JITTED: Any = type(jax.jit(abs))
_known: weakref.WeakKeyDictionary[Any, tuple[Any, dict[Any, Any]]] = weakref.WeakKeyDictionary()


class Computation:
    """A computation pairs a jaxpr that has no constants with the pytree that its outputs make."""

    def __init__(self, jaxpr: Any, output: Skeleton) -> None:
        self.jaxpr, self.output = jaxpr, output

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint_of(self.jaxpr)

    def with_callbacks(self, callbacks: Iterator[Any]) -> "Computation":
        """Replace the host callbacks, in the order in which the fingerprint lists them."""

        def replace(eqn: Any) -> dict[str, Any]:
            return {"callback": next(callbacks)} if eqn.primitive.name in CALLBACKS else {}

        if not self.fingerprint.callbacks:
            return self
        return Computation(rewrite(self.jaxpr, replace), self.output)

    def with_exact_products(self) -> "Computation":
        """Ask for full precision. A GPU would round convolutions and batched vector products."""
        if not any(map(_exact_precision, equations(self.jaxpr))):
            return self
        return Computation(rewrite(self.jaxpr, _exact_precision), self.output)


def _exact_precision(eqn: Any) -> dict[str, Any]:
    name = eqn.primitive.name
    is_product = name == "conv_general_dilated" or (name == "dot_general" and _has_vector(eqn))
    if not is_product or eqn.params["precision"] is not None:
        return {}
    is_single = any(atom.aval.dtype in (np.float32, np.complex64) for atom in eqn.invars)
    return {"precision": (lax.Precision.HIGHEST,) * 2} if is_single else {}


def _has_vector(product: Any) -> bool:
    contracted, batched = product.params["dimension_numbers"]
    return any(
        all(size == 1 for axis, size in enumerate(atom.aval.shape) if axis not in (*inner, *outer))
        for atom, inner, outer in zip(product.invars, contracted, batched, strict=True)
    )


class Traced(NamedTuple):
    """A call repeats the function as it was traced. Only the arrays among the arguments count."""

    computation: Computation
    data: list[Any]
    """The function closes over these arrays, which may be tracers."""

    def __call__(self, *args: Any) -> Any:
        arrays = eval_jaxpr(self.computation.jaxpr, (), *self.data, *split(args)[0])
        # A constant result comes back as a Python number, which the next call would not count.
        arrays = [jax.numpy.asarray(a) if type(a) in (bool, int, float) else a for a in arrays]
        return self.computation.output.fill(arrays)


def trace(function: Callable[..., Any], *args: Any, data: Sequence[Any] = ()) -> Traced:
    """Run `function(*args, *data)` now, with abstract arrays for `data` and those in `args`."""
    arrays, skeleton = split(args)
    count, outputs = len(arrays), []

    # A new function each time, because JAX would answer for an old one from its cache.
    def flat(*arrays: Any) -> list[Any]:
        results, output = split(function(*skeleton.fill(arrays[:count]), *arrays[count:]))
        outputs.append(output)
        return results

    def capture(jaxpr: Any) -> Traced:
        # While JAX's own copy of a NumPy array is alive, it hides later edits of the original.
        captured = [np.array(c) if isinstance(c, np.ndarray) else c for c in jaxpr.consts]
        return Traced(Computation(without_constants(jaxpr), outputs[-1]), captured)

    if is_widened() and is_eager():
        return trace_apart(flat, (*arrays, *data), capture)
    return capture(jax.make_jaxpr(flat)(*arrays, *data))


def traced_once(functions: Sequence[Any], args: Any, key: Any, build: Callable[[], Any]) -> Any:
    """Give `build()`, which must depend only on the traces of the `functions` at `args`.

    If all are jitted, the answer is kept under `key` for as long as JAX reuses those traces.
    """
    caches: list[Any] = [known_trace(function, *args) for function in functions]
    if None in caches:
        return build()
    first, tokens = caches[0], [cache.setdefault("token", object()) for cache in caches]
    if key not in first or first[key][0] != tokens:
        first[key] = tokens, build()
    return first[key][1]


def known_trace(function: Any, *args: Any) -> dict[Any, Any] | None:
    """Give a cache for what follows from a jitted function's trace, for as long as JAX reuses it.

    It is None unless the call is eager, and every leaf of `args` is data to the function.
    """
    if not (isinstance(function, _JITTED) and is_eager()) or is_jit_disabled():
        return None
    try:
        jaxpr = function.trace(*args).jaxpr
    except Exception:  # The usual way will report it, with advice.
        return None
    if len(jaxpr.invars) != len(jax.tree.leaves(args)):
        return None
    if (last := _known.get(function)) is None or last[0] is not jaxpr:
        last = _known[function] = jaxpr, {}
    return last[1]


def without_derivatives(function: Callable[[], Any]) -> Any:
    """Call `function` as a constant, whatever it closes over."""
    traced = trace(function)
    is_live = (isinstance(array, Tracer) and isinstance(array, jax.Array) for array in traced.data)
    data = [
        lax.stop_gradient(a) if live else a for a, live in zip(traced.data, is_live, strict=True)
    ]
    return traced._replace(data=data)()
