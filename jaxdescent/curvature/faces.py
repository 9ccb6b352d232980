"""A survey within a box, on one face of it after another.

The gradient alone cannot say which variables a bound holds: where they are stiffly coupled, its
round-off outweighs the forces on them. What is left of it after Newton's step can. So this is an
active-set method on the measured quadratic, in which each face takes a survey from the same x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdescent.common.vectors import combine, dot, norm, outer, project, ratio, where
from jaxdescent.compiler.sharding import fit_to_carry, sharded_like, typed_like
from jaxdescent.curvature.site import Site
from jaxdescent.curvature.survey import Findings, beyond, survey
from jaxdescent.problem.bounds import Box

_FEWEST_FACES = 4


class _Place(NamedTuple):
    """A point on the measured quadratic."""

    step: Array
    grad: Array
    free: Array


class _Tour(NamedTuple):
    place: _Place
    gain: Array
    sure_gain: Array
    """On the way there."""
    plan: Any
    found: Findings
    faces: Array
    goes_on: Array


def survey_faces(
    site: Site, box: Box, begin: Callable[[Site], Any], noise: Array, budget: Array, spare: Array
) -> tuple[Any, Findings]:
    """As `survey`, of a plan that `begin` makes for each face.

    After a few faces it starts another only while it has made under `spare` evaluations.
    """
    room = Box(box.lower - site.x, box.upper - site.x)

    def visit(tour: _Tour) -> _Tour:
        start = tour.place
        face = site.on_face(start.free, start.grad)
        plan, found = survey(face, begin(face), noise, budget - tour.found.nfev)
        is_modelled = plan.is_done & plan.keeps_all & found.is_smooth & ~site.only_needs_scales
        # A face that has nothing to gain without its edges has nothing with them.
        minds_edges = is_modelled & (found.gain > found.doubt(site) / 4)
        end, gain = _descend(face, room, start, plan.rows(), is_modelled, minds_edges)

        is_pinned = jnp.any(end.free != start.free)
        is_lower = end.step - room.lower < room.upper - end.step
        is_pulled_in = where(is_lower, end.grad < 0, end.grad > 0) & (box.lower < box.upper)
        free = end.free | (is_pulled_in & ~is_pinned)
        total = _in_all(tour, found, end, is_pinned)
        goes_on = is_modelled & jnp.any(free != start.free) & ~found.curves_down
        goes_on &= (tour.faces < _FEWEST_FACES) | (total.nfev < spare)
        goes_on &= ~found.is_exact_fit(site)  # There, round-off is all that pulls.
        after = _Tour(
            end._replace(free=free),
            tour.gain + jnp.minimum(found.gain, beyond(gain, found.floor)),
            tour.sure_gain + jnp.minimum(found.sure_gain, beyond(gain, 8 * found.floor)),
            plan,
            total,
            tour.faces + 1,
            goes_on,
        )
        return typed_like(after, tour)

    place, zero = _Place(jnp.zeros_like(site.x), site.whole_grad, site.free), jnp.zeros_like(noise)
    nothing = begin(site), Findings.none(site, noise)
    # A loop that began with a constant test would miss the fast form that lanes have.
    first = _Tour(place, zero, zero, *nothing, jnp.int32(1), budget > 0)
    last = lax.while_loop(lambda tour: tour.goes_on, visit, fit_to_carry(first, site.x))
    return last.plan, last.found


def _in_all(tour: _Tour, found: Findings, end: _Place, is_pinned: Array) -> Findings:
    """What a face has shown, with those before it. Its own gain ignores its edges."""
    before = tour.found
    found = found.with_escape(before.escape, where(before.has_escape, before.fall, 0))
    return found._replace(
        step=where(is_pinned, end.step, tour.place.step + found.step),
        gain=tour.gain + found.gain,
        sure_gain=tour.sure_gain + found.sure_gain,
        overshoots=is_pinned,
        nfev=before.nfev + found.nfev,
    )


class _Path(NamedTuple):
    shares: Array
    """Of each direction in the step."""
    allowed: Array
    """Projects shares onto those that move no pinned variable."""
    step: Array
    free: Array
    goes_on: Array


def _descend(
    site: Site,
    room: Box,
    start: _Place,
    rows: tuple[Array, Array],
    is_modelled: Array,
    minds_edges: Array,
) -> tuple[_Place, Array]:
    """Where Newton's step ends, if it turns along each bound that it meets, and what it gains."""
    directions, images = rows
    slopes = project(directions, site.pull)
    index = sharded_like(jnp.arange(site.x.size, dtype="int32"), site.x)

    def to_next_bound(path: _Path) -> _Path:
        shares = -_allowed_part(path.allowed, slopes + path.shares)
        wanted = where(path.free, sharded_like(combine(shares, directions), site.x), 0)
        edge = where(wanted < 0, room.lower, room.upper)
        reaches = jnp.maximum(ratio(edge - path.step, wanted, jnp.inf), 0)
        length = where(minds_edges, jnp.minimum(jnp.min(reaches), 1), 1)
        is_met = index == jnp.max(where(minds_edges & (reaches == length), index, -1))
        normal = _allowed_part(path.allowed, project(directions, is_met.astype(slopes.dtype)))
        normal = ratio(normal, norm(normal))
        after = _Path(
            path.shares + length * shares,
            path.allowed - outer(normal, normal),
            where(is_met, edge, path.step + length * wanted),
            path.free & ~is_met,
            jnp.any(is_met),
        )
        return typed_like(after, path)

    identity = jnp.eye(slopes.size, dtype=slopes.dtype)
    first = _Path(jnp.zeros_like(slopes), identity, start.step, start.free, is_modelled)
    end = lax.while_loop(lambda path: path.goes_on, to_next_bound, fit_to_carry(first, site.x))
    grad = start.grad + sharded_like(combine(end.shares, images), site.x)
    return _Place(end.step, grad, end.free), -dot(end.shares, slopes + end.shares / 2)


def _allowed_part(allowed: Array, shares: Array) -> Array:
    """What a second projection shrinks much further was only the round-off of the first."""
    once = project(allowed, shares)
    twice = project(allowed, once)
    return where(2 * norm(twice) > norm(once), twice, 0)
