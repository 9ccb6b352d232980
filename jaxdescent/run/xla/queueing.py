"""Runs in a batch wait in queues, to be reviewed together.

A review holds up the runs that step, and passes hold up those that wait. So one is due once
runs have waited, between them, as long as it will cost the others. It lasts as long as its
longest member needs, so runs that need only a few products have a queue of their own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.machine.state import State
from jaxdescent.machine.thresholds import SCALING_PRODUCTS
from jaxdescent.methods.choice import LARGEST_DENSE

_PASSES_PER_PRODUCT = 6
"""Each product of a review costs about this many passes, with its samples and slowest member."""


class Waits(NamedTuple):
    """Each queue adds up the passes for which its runs have waited."""

    brief: Array
    full: Array

    @classmethod
    def none(cls, state: State) -> "Waits":
        zero = jnp.zeros_like(_count(state.is_running))
        return cls(zero, zero)


class Queues(NamedTuple):
    size: int
    overhead: int = 0
    """Each review costs this many passes on top of its own work."""

    def after_passes(self, waits: Waits, state: State, passes: Array) -> Waits:
        brief, full = self._members(state)
        return Waits(waits.brief + passes * _count(brief), waits.full + passes * _count(full))

    def due(self, waits: Waits, state: State) -> tuple[Array, Waits]:
        """Give the runs to review, and the waits once that is done."""
        if state.status.size == 1:
            return state.is_in_review, waits
        (brief, full), stepping = self._members(state), _count(state.is_stepping)
        held_up = stepping + _count(brief)
        takes_all = jnp.any(full) & (waits.full >= self._cost(self._products) * held_up)
        takes_brief = takes_all | (waits.brief >= self._cost(SCALING_PRODUCTS) * stepping)
        after = Waits(jnp.where(takes_brief, 0, waits.brief), jnp.where(takes_all, 0, waits.full))
        return (full & takes_all) | (brief & takes_brief), after

    def _members(self, state: State) -> tuple[Array, Array]:
        is_brief = state.only_needs_scales & (self.size > LARGEST_DENSE)
        return is_brief, state.is_in_review & ~is_brief

    @property
    def _products(self) -> int:
        """A full review takes about this many Hessian products."""
        most = 2 * LARGEST_DENSE
        return self.size if self.size <= LARGEST_DENSE else SCALING_PRODUCTS + min(self.size, most)

    def _cost(self, products: int) -> int:
        return _PASSES_PER_PRODUCT * (products + 1) + self.overhead


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype="int32")
