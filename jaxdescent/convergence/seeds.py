"""Conjugate directions start from the axes of a few variables, or from the residuals of many."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.convergence.hessian import Hessian
from jaxdescent.convergence.quadratic import Direction, Quadratic
from jaxdescent.linear.vectors import diagonal, dot, largest, norm, ratio, scattered, where
from jaxdescent.machine.thresholds import (
    CLEAR,
    KEPT_NUMBERS,
    SCALING_PRODUCTS,
    UNSOLVED,
    plain_share,
)
from jaxdescent.tracing.rings import write_row
from jaxdescent.tracing.sharding import sharded_like, whole


def kept_directions(size: int) -> int:
    return min(max(KEPT_NUMBERS // size, 1), size)


class Axes(NamedTuple):
    """Each axis gives a direction, as in a Cholesky factorisation of H, which may be indefinite.

    It pivots. Later directions would take in a huge multiple of one whose curvature is slight, and
    a plainly negative curvature would be lost in that. So such an axis is put off once, and those
    that were are taken last, the largest column first.
    """

    lengths: Array
    ranks: Array
    """The highest axis is next. A rank is infinite if it may be put off, and −1 once it is done."""
    sizes: Array
    """This is |H|, with a row for each axis so far."""

    @classmethod
    def of(cls, lengths: Array, free: Array, pivots: Array) -> "Axes":
        ranks = where(free, where(pivots, jnp.inf, jnp.zeros_like(lengths)), -1)
        return cls(lengths, ranks, jnp.zeros((free.size, free.size), lengths.dtype))

    @property
    def diagonal(self) -> Array:
        return sharded_like(diagonal(self.sizes), self.lengths)

    @property
    def rows(self) -> int:
        return self.ranks.size

    @property
    def is_done(self) -> Array:
        return jnp.all(self.ranks < 0)

    @property
    def _index(self) -> Array:
        return sharded_like(jnp.arange(self.rows, dtype="int32"), self.lengths)

    @property
    def _next(self) -> Array:
        return jnp.min(where(self.ranks == jnp.max(self.ranks), self._index, self.rows))

    @property
    def _axis(self) -> Array:
        return self._index == self._next

    def seed(self, model: Quadratic) -> Array:
        return where(self._axis, self.lengths, 0)

    def inspect(self, model: Quadratic, vector: Array, image: Array) -> "Axes":
        """Record the axis's row of |H|, from the product and what earlier directions explain."""
        seed = self.seed(model)
        overlaps = model.overlaps(model.images, seed)
        row = abs(model.conjugate(-overlaps, image, model.images))
        # After a pivot near 0 the two cancel, and leave only round-off.
        row = where(row > CLEAR * jnp.finfo(row.dtype).eps * abs(image), row / jnp.sum(seed), 0)
        return self._replace(sizes=write_row(self.sizes, self._next, whole(row), True)[0])

    def keeps(self, found: Direction, hessian: Hessian) -> Array:
        """Return False to put off a pivot that is relatively small, or hardly shows nearby."""
        is_slight = found.energy * plain_share(hessian.eps) > 1
        is_slight |= hessian.nearby(found.vector) < CLEAR * jnp.sqrt(hessian.negligible)
        is_last = jnp.sum(self.ranks >= 0, dtype="int32") == 1
        return ~is_slight | is_last | (jnp.max(self.ranks) < jnp.inf)

    def after(self, model: Quadratic, found: Direction, is_kept: Array) -> "Axes":
        size = ratio(largest(found.image * self.lengths), largest(found.vector / self.lengths))
        rank = where(is_kept, -1, where(size < jnp.inf, size, 0))
        return self._replace(ranks=where(self._axis, rank, self.ranks))

    def unreached(self, model: Quadratic) -> float:
        return 0.0


class Residuals(NamedTuple):
    """Conjugate gradients give the directions, in scales from a few random products.

    They solve for the gradient plus a random vector, which reaches directions that the gradient
    has no share in, such as the way down from a symmetric saddle. Then they solve for what is
    left of the gradient, if that could matter.
    """

    roots: Array
    """These estimate 1/√|Hᵢᵢ|, and are 0 for a variable that is not free."""
    responds: Array
    """These variables have shown some curvature."""
    residual: Array
    softness: Array
    """This is the greatest 1/curvature so far, in those scales."""
    negligible: Array
    """A decrement below this is not worth looking for."""
    products: Array
    left: Array
    """This many more directions may be taken."""

    @classmethod
    def of(cls, hessian: Hessian, roots: Array, free: Array, most: Array) -> "Residuals":
        zeros, zero = jnp.zeros_like(roots), jnp.zeros_like(hessian.negligible)
        if kept_directions(roots.size) == roots.size:  # Then there are no more to be found.
            most = jnp.minimum(most, jnp.sum(free, dtype="int32"))
        roots = where(free, roots, 0)
        return cls(roots, zeros > 0, zeros, zero, hessian.negligible, jnp.int32(0), most)

    @property
    def rows(self) -> int:
        return kept_directions(self.roots.size)

    @property
    def diagonal(self) -> Array:
        return where(self.responds, ratio(1.0, self.roots) ** 2, 0)

    @property
    def is_done(self) -> Array:
        return (self.products >= SCALING_PRODUCTS) & (self.left <= 0)

    def seed(self, model: Quadratic) -> Array:
        scaled = self.roots * where(largest(self.residual) > 0, self.residual, model.grad)
        random = scattered(scaled, self.products)
        scaled = where(self.products < SCALING_PRODUCTS, random, ratio(scaled, largest(scaled)))
        return self.roots * scaled

    def inspect(self, model: Quadratic, vector: Array, image: Array) -> "Residuals":
        """Take a round of Ruiz's equilibration, with a random product for the size of each row."""
        is_scaling = self.products < SCALING_PRODUCTS
        is_seen = is_scaling & (image != 0) & (vector != 0)
        roots = ratio(jnp.sqrt(abs(vector)), jnp.sqrt(abs(image)))
        # By chance a row can nearly cancel, so the last product raises a scale only in part.
        cautious = jnp.minimum(roots, jnp.sqrt(roots) * jnp.sqrt(self.roots))
        roots = where(self.products == SCALING_PRODUCTS - 1, cautious, roots)
        return self._replace(
            roots=where(is_seen, roots, self.roots),
            responds=self.responds | is_seen,
            products=self.products + 1,
        )

    def keeps(self, found: Direction, hessian: Hessian) -> Array:
        return self.products > SCALING_PRODUCTS

    def after(self, model: Quadratic, found: Direction, is_kept: Array) -> "Residuals":
        size, scaled = self.roots.size, self.roots * model.grad
        takes_part = self.responds | ~jnp.any(self.responds)
        random = where(takes_part, scattered(scaled, self.products) / size**0.5, 0)
        first = ratio(random + ratio(scaled, norm(scaled)), self.roots)
        residual = self.residual - dot(found.vector, self.residual) * found.image
        is_solved = jnp.sum((self.roots * residual) ** 2) < UNSOLVED / size
        is_convex, was_solved = is_kept & (found.sign > 0), largest(self.residual) == 0
        softness = where(is_convex, jnp.sum(ratio(found.vector, self.roots) ** 2), 0)
        after = self._replace(
            residual=where(is_kept, where(is_convex & ~is_solved, residual, 0), first),
            softness=jnp.maximum(self.softness, softness),
        )
        is_reached = after.unreached(model) <= self.negligible + UNSOLVED * model.decrement
        is_over = (is_reached & (is_solved | ~is_convex)) | (was_solved & ~is_convex)
        return after._replace(left=where(is_kept, where(is_over, 0, self.left - 1), self.left))

    def unreached(self, model: Quadratic) -> Array:
        """Return what the rest of the gradient would gain at the least curvature so far."""
        return (norm(self.roots * model.grad) * jnp.sqrt(jnp.maximum(self.softness, 1))) ** 2 / 2
