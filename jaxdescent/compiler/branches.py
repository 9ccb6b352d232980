"""Branches and short loops inside a pass, in the forms that suit a batch."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")


_is_straight = ContextVar("is_straight", default=False)


@contextlib.contextmanager
def straight(is_wanted: bool) -> Iterator[None]:
    """What is traced in here makes no decision, for which a GPU would return to the host.

    A batch of thousands would nearly always have some member that needs the branch anyway.
    """
    token = _is_straight.set(is_wanted)
    try:
        yield
    finally:
        _is_straight.reset(token)


def rarely(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition` holds. A batch pays for it only if one of its members must."""

    def chosen() -> Tree:
        return _select(condition, compute(), otherwise)

    return (
        chosen()
        if _is_straight.get()
        else lax.cond(_anywhere(condition), chosen, lambda: otherwise)
    )


def refine(
    goes_on: Callable[[Tree], Array], improve: Callable[[Tree], Tree], start: Tree, rounds: int
) -> Tree:
    """A `while_loop` whose every iterate is usable. Straight code has just that many `rounds`."""
    if not _is_straight.get():
        return lax.while_loop(goes_on, improve, start)
    return lax.scan(
        lambda now, _: (_select(goes_on(now), improve(now), now), None), start, length=rounds
    )[0]


def _select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@custom_vmap
def _anywhere(condition: Array) -> Array:
    return jnp.any(condition)


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _anywhere(condition), False
