"""These functions read and rewrite jaxprs alike in every supported version of JAX."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

_JAXPRS = core.Jaxpr, core.ClosedJaxpr
_IS_MERGED = core.Jaxpr is core.ClosedJaxpr
"""From JAX 0.12 a jaxpr holds its own constants."""


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _JAXPRS)


def _body(jaxpr: Any) -> Any:
    return jaxpr if _IS_MERGED else getattr(jaxpr, "jaxpr", jaxpr)


def constants(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def without_constants(jaxpr: Any) -> Any:
    """Give the same jaxpr, taking its constants as its first arguments."""
    return _body(jaxpr).replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def bind(eqn: Any, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """Apply the primitive of `eqn` to new inputs, with some of its parameters changed."""
    params = eqn.primitive.get_bind_params({**eqn.params, **changes})
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **params)
    return outputs if eqn.primitive.multiple_results else [outputs]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in bodies(eqn):
            yield from equations(inner)


def bodies(eqn: Any) -> list[Any]:
    groups = (value if isinstance(value, tuple) else (value,) for value in eqn.params.values())
    return [value for group in groups for value in group if isinstance(value, _JAXPRS)]


def is_counted_loop(scan: Any) -> bool:
    """Say whether a `scan` only carries values, and runs over no axis."""
    body = scan.params["jaxpr"]
    pairs = zip((*scan.invars, *scan.outvars), (*body.invars, *body.outvars), strict=True)
    return all(outer.aval.shape == inner.aval.shape for outer, inner in pairs)


def repeat_like(scan: Any, body: Callable[[list[Any]], list[Any]], start: list[Any]) -> list[Any]:
    """Repeat a new `body` as the counted loop `scan` repeats its own."""
    options = {name: scan.params[name] for name in ("length", "unroll")}
    return jax.lax.scan(lambda carried, _: (body(carried), None), start, **options)[0]


def rewrite(jaxpr: Any, new_params: Callable[[Any], dict[str, Any]]) -> Any:
    """Set `new_params(eqn)` in each equation of `jaxpr`, in the order of `equations`."""
    return _replace(jaxpr, lambda eqn: eqn.replace(params={**eqn.params, **new_params(eqn)}))


def without_reverse_rules(jaxpr: Any) -> Any:
    """Put a plain call in place of each `custom_vjp`."""

    def opened(eqn: Any) -> Any:
        if eqn.primitive.name != "custom_vjp_call":
            return eqn
        params = {"call_jaxpr": eqn.params["call_jaxpr"]}
        return eqn.replace(primitive=core.primitives.closed_call_p, params=params)

    return _replace(jaxpr, opened)


def _replace(jaxpr: Any, new_eqn: Callable[[Any], Any]) -> Any:
    def within(value: Any) -> Any:
        if not any(map(is_jaxpr, jax.tree.leaves(value))):
            return value
        return jax.tree.map(lambda v: _replace(v, new_eqn) if is_jaxpr(v) else v, value)

    eqns = [
        eqn.replace(params={name: within(value) for name, value in eqn.params.items()})
        for eqn in map(new_eqn, jaxpr.eqns)
    ]
    body = _body(jaxpr).replace(eqns=eqns)
    return body if _body(jaxpr) is jaxpr else jaxpr.replace(jaxpr=body)


def size_in_bytes(tree: Any) -> int:
    """Give the size of a pytree of arrays, or of their types."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def largest_temporary(jaxpr: Any) -> int:
    types = (var.aval for eqn in equations(jaxpr) for var in eqn.outvars)
    return max((size_in_bytes(aval) for aval in types if hasattr(aval, "shape")), default=0)
