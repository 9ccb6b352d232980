"""Branches and short loops inside a pass are written here in the forms that suit a batch."""

import contextlib
import enum
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxdescent.tracing.sharding import vary, varying_axes

Tree = TypeVar("Tree")


class Style(enum.Enum):
    """The style says what a branch costs in the code that is being traced."""

    USUAL = enum.auto()
    """XLA copies the results of a branch, so only much work is worth skipping."""
    STRAIGHT = enum.auto()
    """A GPU returns to the host for each decision. And a batch of thousands nearly always has some
    member that needs the branch."""
    BRANCHING = enum.auto()
    """Native code branches for next to nothing."""


_style = ContextVar("style", default=Style.USUAL)


@contextlib.contextmanager
def styled(style: Style) -> Iterator[None]:
    token = _style.set(style)
    try:
        yield
    finally:
        _style.reset(token)


def is_native() -> bool:
    return _style.get() is Style.BRANCHING


def if_needed(is_needed: Array, compute: Callable[[], Tree], stand_in: Callable[[], Tree]) -> Tree:
    """Give `compute()`. Unless it `is_needed`, `stand_in()` does as well, and may be given."""
    if _style.get() is not Style.BRANCHING:
        return compute()
    axes = varying_axes(is_needed)
    return lax.cond(is_needed, lambda: vary(compute(), axes), lambda: vary(stand_in(), axes))


def rarely(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Give `compute()` if `condition` holds. A batch pays for it only if some member must."""

    def chosen() -> Tree:
        return _select(condition, compute(), otherwise)

    return (
        chosen()
        if _style.get() is Style.STRAIGHT
        else lax.cond(_anywhere(condition), chosen, lambda: otherwise)
    )


def refine(
    goes_on: Callable[[Tree], Array], improve: Callable[[Tree], Tree], start: Tree, rounds: int
) -> Tree:
    """Run a `while_loop` whose every iterate is usable. Straight code makes just `rounds`."""
    if _style.get() is not Style.STRAIGHT:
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
