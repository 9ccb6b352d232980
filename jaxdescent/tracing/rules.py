"""A cached program must also be keyed on what its jaxpr's custom rules compute.

A rule for derivatives or for batches is Python that JAX runs only when it needs to, so a
fingerprint cannot see it, and a compiled program has whatever it read built in. Here each rule is
traced. Where the order that will be needed is unknown, it gets a key that equals nothing else.
"""

import types
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer

from jaxdescent.tracing.fingerprint import Key, fingerprint_of
from jaxdescent.tracing.jaxprs import bind, bodies

_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_BATCHINGS = 3
"""A program is batched this often: over a matrix's columns, over lanes, and by the caller."""
_MOST_TRIED = 8
"""More inputs are not tried one by one: they mean a library's solver, a second's tracing each."""

_known: weakref.WeakKeyDictionary[Any, dict[Any, Key]] = weakref.WeakKeyDictionary()


def rules_key(jaxpr: Any, derivatives: int | None, batchings: int = _BATCHINGS) -> Key:
    """Give the key of the rules that so many more `derivatives` apply. None is any number.

    JAX reuses the jaxpr of a jitted function together with its rules, so the key is reused too.
    """
    known = _known.setdefault(jaxpr, {})
    if (derivatives, batchings) not in known:
        eqns = (jaxpr.eqns[place] for place in fingerprint_of(jaxpr).places_of_rules)
        parts = (part for eqn in eqns for part in _parts(eqn, derivatives, batchings))
        known[derivatives, batchings] = Key(tuple(parts))
    return known[derivatives, batchings]


def derivatives_taken(arrays: Sequence[Any]) -> int | None:
    """Count how often the caller differentiates `arrays`, or give None under `jit`."""
    if isinstance(lax.stop_gradient(jnp.zeros(())), Tracer):
        return None
    witness, depths = jax.custom_jvp(lambda depth, arrays: arrays, nondiff_argnums=(0,)), [0]

    @witness.defjvp
    def note(depth: int, primals: Any, tangents: Any) -> Any:
        depths.append(depth + 1)
        return witness(depth + 1, *primals), tangents[0]

    witness(0, [a for a in arrays if isinstance(a, Tracer) and _is_inexact(jax.typeof(a))])
    return max(depths)


def _parts(eqn: Any, derivatives: int | None, batchings: int) -> Iterator[Any]:
    name = eqn.primitive.name
    for body in bodies(eqn):
        yield rules_key(body, 0 if name == "custom_jvp_call" else derivatives, batchings)
    if name == "custom_vmap_call":
        # This library's own rules follow from their bodies.
        if batchings and not eqn.params["rule"].__module__.startswith("jaxdescent."):
            for axes in _batch_axes(eqn)[: None if batchings == _BATCHINGS else 1]:
                yield _traced(_batched(eqn, axes), eqn, derivatives, batchings - 1)
    elif derivatives != 0 and (name in _DERIVATIVE_RULES or not bodies(eqn)):
        yield object() if derivatives is None else _derivative(eqn, derivatives - 1, batchings)


def _derivative(eqn: Any, derivatives: int, batchings: int) -> Any:
    """Give the key of the derivative of `eqn`, with as many inputs moving as its rule allows."""

    def moving(places: list[int]) -> Any:
        return _traced(_differentiated(eqn, places), eqn, derivatives, batchings)

    places = [place for place, atom in enumerate(eqn.invars) if _is_inexact(atom.aval)]
    # What a `custom_vjp` closes over comes first, and only this error tells where that ends.
    while getattr(key := moving(places), "__name__", "") == "CustomVJPException" and places:
        places = places[1:]
    if isinstance(key, type) and eqn.params.get("symbolic_zeros") and len(places) <= _MOST_TRIED:
        return tuple(moving([place]) for place in places)
    return key


def _traced(function: Callable[..., Any], eqn: Any, derivatives: int | None, batchings: int) -> Any:
    """Give the key of `function` of the inputs of `eqn`, or the class of error that it raises."""
    try:
        jaxpr = jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars))
    except Exception as error:  # A program that needs this rule would raise it too.
        return type(error)
    fingerprint = fingerprint_of(jaxpr)
    callbacks = tuple(map(_callback_key, fingerprint.callbacks))
    return fingerprint.key, callbacks, rules_key(jaxpr, derivatives, batchings)


def _is_inexact(kind: Any) -> bool:
    return isinstance(kind, jax.core.ShapedArray) and jnp.issubdtype(kind.dtype, jnp.inexact)


def _differentiated(eqn: Any, places: list[int]) -> Callable[..., Any]:
    def derivative(*inputs: Any) -> Any:
        def apply(*moved: Any) -> list[Any]:
            given = dict(zip(places, moved, strict=True))
            outputs = bind(eqn, [given.get(place, a) for place, a in enumerate(inputs)])
            return [output for output in outputs if _is_inexact(jax.typeof(output))]

        moving = tuple(inputs[place] for place in places)
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(apply, moving, moving)
        outputs, pull = jax.vjp(apply, *moving)
        return outputs, pull(outputs)

    return derivative


def _batch_axes(eqn: Any) -> list[tuple[int | None, ...]]:
    """Give axes that batch every argument, and then each alone. A tangent follows its argument."""
    tree = eqn.params["in_tree"]
    while tree.children()[0].node_data()[0] is tuple:  # Primals and tangents.
        tree = tree.children()[0]
    arguments = range(tree.children()[0].num_leaves, tree.num_leaves)
    choices = dict.fromkeys([tuple(arguments), *((place,) for place in arguments)])
    places = [place % tree.num_leaves for place in range(len(eqn.invars))]
    return [tuple(0 if place in chosen else None for place in places) for chosen in choices]


def _batched(eqn: Any, axes: tuple[int | None, ...]) -> Callable[..., Any]:
    def batch(*inputs: Any) -> Any:
        pairs = zip(inputs, axes, strict=True)
        stacks = (a if axis is None else lax.broadcast(a, (2,)) for a, axis in pairs)
        return jax.vmap(lambda *each: bind(eqn, each), axes)(*stacks)

    return batch


def _callback_key(callback: Any) -> Any:
    """Give a key that is equal for functions that run the same code on the very same variables."""
    function = getattr(callback, "callback_func", callback)
    if not isinstance(function, types.FunctionType):
        return _Itself(function)
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    variables = function.__globals__, *(function.__closure__ or ()), *defaults
    return function.__code__, *map(_Itself, variables)


class _Itself:
    """This key compares by identity. It holds its object, whose address could else be reused."""

    def __init__(self, held: Any) -> None:
        self._held = held

    def __hash__(self) -> int:
        return id(self._held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self._held is other._held
