"""A function may allow differentiation in forward mode, in reverse mode, in both or in neither."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.tracing.computation import Computation, Traced, trace
from jaxdescent.tracing.jaxprs import bodies, equations, without_reverse_rules
from jaxdescent.tracing.skeleton import is_inexact, split

_REFUSALS = Exception
"""A derivative that a library's rules do not provide for can fail with an error of any kind."""
_OBSTACLES = frozenset(("custom_vjp_call", "while", "pure_callback", "io_callback"))


class Modes(NamedTuple):
    function: Callable[..., Any]
    forward: bool
    reverse: bool

    @classmethod
    def of(cls, function: Callable[..., Any], *inputs: Any) -> "Modes":
        """Find the modes of a function that computes a gradient.

        If that mixes loops with reverse rules, as Diffrax's does, it has neither mode. The rules
        have done their work by then, so forward mode may look inside them.
        """
        traced: Any = trace(function, *inputs)
        jaxpr, output = traced.computation.jaxpr, traced.computation.output
        if _is_plain(jaxpr):
            return cls(traced, True, True)
        modes = cls(traced, has_forward_mode(traced, *inputs), has_reverse_mode(traced, *inputs))
        if modes.forward or modes.reverse:
            return modes
        opened = traced._replace(computation=Computation(without_reverse_rules(jaxpr), output))
        if not has_forward_mode(opened, *inputs):
            raise TypeError(
                "This needs second derivatives, but JAX cannot differentiate the gradient of fun, "
                "as when it comes from a callback. Give the callback a jax.custom_jvp."
            )
        return cls(opened, True, False)


def _is_plain(jaxpr: Any) -> bool:
    return _OBSTACLES.isdisjoint(eqn.primitive.name for eqn in equations(jaxpr))


def has_only_forward_mode(traced: Traced, x: Any, arrays: Any) -> bool:
    """Say whether reverse mode fails in `x`, as at a `while_loop` that has no rule of its own."""
    if not _has_bare_loop(traced.computation.jaxpr):
        return False
    leaves, skeleton = split(x)
    places = [place for place, leaf in enumerate(leaves) if is_inexact(leaf)]

    def gradient(leaves: list[Any], arrays: Any) -> Any:
        def value(moved: list[Any]) -> Any:
            given = dict(zip(places, moved, strict=True))
            point = skeleton.fill(given.get(*pair) for pair in enumerate(leaves))
            return jnp.sum(jax.tree.leaves(traced(point, *arrays))[0])

        return jax.grad(value)([leaves[place] for place in places])

    try:
        jax.eval_shape(gradient, leaves, arrays)
    except Exception as error:  # Any other is raised again when the gradient is taken.
        return "Reverse-mode differentiation" in str(error)
    return False


def _has_bare_loop(jaxpr: Any) -> bool:
    """Say whether `jaxpr` holds a `while_loop` that no reverse rule encloses."""
    return any(
        eqn.primitive.name == "while" or any(map(_has_bare_loop, bodies(eqn)))
        for eqn in jaxpr.eqns
        if eqn.primitive.name != "custom_vjp_call"
    )


def forward_differentiable(function: Callable[..., Any], *inputs: Any) -> Any:
    """Give `function` as traced, or None if it cannot be traced or has no forward mode."""
    try:
        traced: Any = trace(function, *inputs)
    except _REFUSALS:
        return None
    return traced if has_forward_mode(traced, *inputs) else None


def has_forward_mode(function: Callable[..., Any], *inputs: Any) -> bool:
    """Say whether `jvp` works. A `custom_vjp` would otherwise refuse only at the lowering."""
    try:
        jaxpr = jax.make_jaxpr(lambda *a: jax.jvp(lambda *a: function(*a), a, a)[0])(*inputs)
    except _REFUSALS:
        return False
    return not any(eqn.primitive.name == "custom_lin" for eqn in equations(jaxpr))


def has_reverse_mode(function: Callable[..., Any], *inputs: Any) -> bool:
    def total(inputs: tuple[Any, ...]) -> Any:
        return sum(jnp.sum(leaf).real.astype(float) for leaf in jax.tree.leaves(function(*inputs)))

    try:
        jax.eval_shape(jax.grad(total), inputs)
    except _REFUSALS:
        return False
    return True
