"""The quadratic model at a point, one conjugate direction at a time.

Each direction is measured along its own length, so the curvature along a thin valley keeps its
digits, where a Hessian formed column by column would lose them among those of the walls.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import combine, dot, largest, project, ratio, select, where
from jaxdescent.compiler.rings import write_row
from jaxdescent.compiler.sharding import fit_to_carry, sharded_like, typed_like
from jaxdescent.curvature.hessian import NEARBY, Hessian

ULPS = 4
"""A short computation is right to within this many units in its last place."""


class Direction(NamedTuple):
    """A direction p, scaled so that |pᵀHp| is 1, or so that its error bar is if that is more."""

    vector: Array
    image: Array
    sign: Array
    """Of pᵀHp, or 0 if that is within its error bar."""
    energy: Array
    """Σ|Hᵢᵢ|pᵢ²: what pᵀHp would be if the variables did not offset each other."""


class Quadratic(NamedTuple):
    directions: Array
    images: Array
    signs: Array
    """A row for each direction. Once they are full, the last row holds the newest."""
    weights: Array
    """The share of Newton's step that is taken along each."""
    step: Array
    """Newton's, with each curvature replaced by its size."""
    decrement: Array
    """What that gains, as far as the slopes exceed their own round-off."""
    grad: Array
    """What is left of the gradient."""
    variances: Array
    """The diagonal of |H|⁻¹, as far as the directions span it."""
    mixture: Array
    across: Array
    """A sum of the convex directions, and H times that."""
    softest: Array
    flatness: Array
    """The direction whose curvature is the least share of its energy, and that share."""
    thinness: Array
    """The same share, among convex directions."""
    count: Array
    nfev: Array

    @classmethod
    def blank(cls, grad: Array, rows: int) -> "Quadratic":
        zeros, row, none = jnp.zeros_like(grad), jnp.zeros(rows, grad.dtype), jnp.int32(0)
        table, zero, one = lax.broadcast(zeros, (rows,)), row[0], row[0] + 1
        vectors = zeros, zeros, zeros, zeros
        return cls(table, table, row, row, zeros, zero, grad, *vectors, one, one, none, none)

    def conjugate(self, shares: Array, vector: Array, rows: Array) -> Array:
        return vector - sharded_like(combine(self.signs * shares, rows), vector)


def measure(
    hessian: Hessian, seeds: Any, grad: Array, free: Array, budget: Array
) -> tuple[Quadratic, Any]:
    """The model in the `free` variables, along the directions that `seeds` proposes."""

    def add_direction(carry: tuple[Quadratic, Any]) -> tuple[Quadratic, Any]:
        model, seeds = carry
        seed = seeds.seed(model)
        seed = model.conjugate(project(model.images, seed), seed, model.directions)
        vector, image, nfev = hessian.times(seed, free, budget - model.nfev)
        # Once more, since the first shares had the errors of the earlier images.
        shares = project(model.directions, image)
        vector = model.conjugate(shares, vector, model.directions)
        image = model.conjugate(shares, image, model.images)
        seeds, is_kept = seeds.inspect(vector, where(free, image, 0))
        found = _normalised(hessian.eps, seeds.diagonal, vector, image, is_kept)
        model = _extended(hessian, model._replace(nfev=model.nfev + nfev), found, is_kept)
        model = model._replace(grad=where(free, model.grad, 0))
        found = found._replace(image=where(free, found.image, 0))
        return typed_like((model, seeds.after(model, found, is_kept)), carry)

    start = fit_to_carry((Quadratic.blank(where(free, grad, 0), seeds.rows), seeds), grad)
    return lax.while_loop(lambda c: ~c[1].is_done & (c[0].nfev < budget), add_direction, start)


def _normalised(
    eps: float, diagonal: Array, vector: Array, image: Array, is_kept: Array
) -> Direction:
    curvature = dot(vector, image)
    energy = dot(diagonal * vector, vector) + abs(curvature)
    # The second term is what rounding the direction itself adds.
    error = ULPS * eps * dot(abs(vector), abs(image)) + (ULPS * eps) ** 2 * energy
    size = jnp.maximum(jnp.maximum(abs(curvature), error), jnp.finfo(vector.dtype).tiny)
    unit = where(is_kept, lax.rsqrt(size), 0)
    sign = where(is_kept & (abs(curvature) == size), jnp.sign(curvature), 0)
    return Direction(unit * vector, unit * image, sign, energy / size)


def _extended(hessian: Hessian, model: Quadratic, found: Direction, is_kept: Array) -> Quadratic:
    (vector, image, sign, energy), value = found, abs(hessian.point.value)
    slope, span = dot(vector, model.grad), largest(vector / hessian.lengths)
    # Terms of the size of the value cancel in a slope, and leave their round-off.
    sure_slope = jnp.maximum(abs(slope) - hessian.eps * jnp.sqrt(value) * jnp.sqrt(energy), 0)
    # Only a convex direction says how far to go. Another may promise about the value's size.
    most = 2 * (ratio(value, abs(slope)) + ratio(NEARBY, span))
    weight = where(sure_slope > 0, jnp.minimum(ratio(most, abs(slope)), 1), abs(sign))
    weight = where(sign > 0, 1, weight)

    slot = jnp.minimum(model.count, len(model.signs) - 1)
    directions, is_new = write_row(model.directions, slot, vector, jnp.array(True))
    share, blend = sign / jnp.maximum(energy, 1), where(sign > 0, _uneven(model.count, slope), 0)
    # Variables with no curvature at all are tried together, for the sake of terms such as xyz.
    is_blank = is_kept & (energy == 0) & (model.flatness >= hessian.eps)
    share = where(energy == 0, hessian.eps, share)
    softest = where(is_blank & (model.flatness == hessian.eps), model.softest, 0)
    softest += vector * where(is_blank, ratio(1.0, span), lax.rsqrt(1 + hessian.eps * energy))
    is_softest = is_blank | (is_kept & (share < model.flatness))
    softest, flatness = select(is_softest, (softest, share), (model.softest, model.flatness))
    return Quadratic(
        directions,
        write_row(model.images, slot, image, jnp.array(True))[0],
        where(is_new, sign, model.signs),
        where(is_new, weight, model.weights),
        step=model.step - weight * slope * vector,
        decrement=model.decrement + weight * sure_slope * sure_slope / 2,
        grad=model.grad - sign * slope * image,
        variances=model.variances + vector * vector,
        mixture=model.mixture + blend * vector,
        across=model.across + blend * image,
        softest=softest,
        flatness=flatness,
        thinness=where(sign > 0, jnp.minimum(model.thinness, share), model.thinness),
        count=model.count + is_kept.astype("int32"),
        nfev=model.nfev,
    )


def _uneven(count: Array, like: Array) -> Array:
    """Weights near 1 that differ, so that no symmetry cancels them."""
    return 1 + 1 / (2 + count.astype(like.dtype))
