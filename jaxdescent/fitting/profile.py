"""Profile-likelihood intervals follow both sides of every variable of every result in one sweep."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from jaxdescent.common.printing import is_concrete
from jaxdescent.fitting.columns import from_real_columns, in_rows, on_device, on_host, real_columns
from jaxdescent.fitting.covariance import sides_of
from jaxdescent.fitting.ends import MOST_ATTEMPTS, MOST_ROUNDS, End, Sample, Search, Setup
from jaxdescent.fitting.interval import Interval
from jaxdescent.fitting.profile_penalty import Penalty, Sweeps
from jaxdescent.fitting.student import widening
from jaxdescent.problem.bounds import read_bounds
from jaxdescent.result import Result, Side
from jaxdescent.status import Status, is_success
from jaxdescent.tracing.computation import without_derivatives
from jaxdescent.tracing.settings import is_eager
from jaxdescent.tracing.skeleton import is_array, is_inexact

_MOST_BYTES = 2**28
"""Each search has a copy of its result's data, so a larger batch goes in parts."""
_DIVERGED = 8
"""A variable that has changed by this many times its size is taken to be diverging."""
_MOST_NOISE = 0.25
"""With round-off of this share of the rise, the curvature is a better guide than the values."""


def profile(
    sweeps: Sweeps,
    result: Result,
    errors: Any,
    scale: Any,
    dof: Any,
    sigmas: float,
    chosen: np.ndarray,
    names: tuple[str, ...] | None = None,
    size: Any = None,
) -> Interval:
    """Find intervals of `sigmas` standard deviations, for the real variables that are `chosen`.

    `errors` are the standard errors, `scale` is s, `dof` the degrees of freedom if the scatter has
    set that, and `size` is that of the terms that cancel in the residuals. Each may be None.
    """
    xp, shape, place = np if is_eager() else jnp, result.status.shape, result.status
    given = result, errors, scale, dof
    rows, errors, scale, dof = in_rows(on_host(given) if xp is np else given, len(shape))
    with np.errstate(all="ignore"):
        minima = _Minima.of(rows, errors, scale, size, sweeps.options.bounds, xp)
        if dof is not None:
            minima = minima.widened(widening(sigmas, dof, xp).astype(minima.x.dtype))
        if sweeps.options.l1 is not None:
            minima = minima._replace(is_free=minima.is_free & ~sweeps.zeros(rows.x, xp))
        count, width = minima.x.shape
        places = np.flatnonzero(chosen)
        if xp is np and minima.is_free[:, places].any():
            places = places[np.any(minima.is_free[:, places], axis=0)]
        each = 2 * len(places) * (sum(a.nbytes for a in sweeps.rows) / count + minima.x[0].nbytes)
        parts = np.array_split(
            np.arange(count), min(math.ceil(each * count / _MOST_BYTES) or 1, count)
        )
        found = [_profile(sweeps, rows.x, minima, part, places, sigmas, xp) for part in parts]
        ends, kinds, better = (xp.concatenate(arrays) for arrays in zip(*found, strict=True))

    def whole(array: Any, blank: Any) -> Any:
        """Restore the variables that had no profile, and the batch's own axes."""
        if len(places) < width:
            has_profile = np.isin(np.arange(width), places)
            own = array[..., np.cumsum(has_profile) - 1]
            array = xp.where(has_profile[None, None], own, blank.astype(array.dtype))
        return array.reshape(*shape, 2, width)

    ends = whole(ends, xp.where(chosen[None, None], minima.x[:, None], np.nan))
    kinds = whole(kinds, np.where(chosen, End.FIXED, End.NOT_CHOSEN)[None, None])
    tables = ends[..., 0, :], ends[..., 1, :], *(a.reshape(*shape, -1) for a in (better, minima.x))
    trees = [from_real_columns(table, result.x, len(shape), xp) for table in tables]
    interval = Interval(*on_device((*trees, kinds), place), sigmas, names)  # type: ignore[call-arg]
    if is_concrete(interval._kinds):
        interval._warn()
    return interval


class _Minima(NamedTuple):
    """Each row is a minimum to profile. Matrices have a column for each real variable."""

    x: Any
    errors: Any
    is_free: Any
    """A variable counts as free unless it is fixed, even if it is on a bound."""
    lower: Any
    upper: Any
    steepness: Any
    value: Any
    scale: Any
    noise: Any
    """The value's round-off is measured in units of s²."""
    success: Any

    @classmethod
    def of(cls, rows: Result, errors: Any, scale: Any, size: Any, bounds: Any, xp: Any) -> Any:
        x, sides = real_columns(rows.x, rows.x, 1, xp), sides_of(rows, xp)
        if bounds is None and not isinstance(sides, Tracer) and np.any(sides >= Side.LOWER):
            raise ValueError("result is on a bound, so pass the bounds that its solve had.")
        success, value = is_success(rows.status), rows.fun.astype(x.dtype)
        errors = x * np.nan if errors is None else real_columns(errors, rows.x, 1, xp)
        scale = xp.ones_like(value) if scale is None else scale.astype(x.dtype)
        # Rounding each variable, or each term of a residual, disturbs the value too.
        reach = xp.sum(xp.where(errors > 0, abs(x) / errors, 0), axis=1)
        reach = reach if size is None else xp.maximum(reach, (size / scale).astype(x.dtype))
        noise = float(np.finfo(x.dtype).eps) * (abs(value) / scale / scale + reach)
        lower, upper = (
            xp.broadcast_to(a, x.shape).astype(x.dtype) for a in _box(bounds, rows.x, xp)
        )
        steepness = abs(real_columns(rows.jac, rows.x, 1, xp))
        return cls(
            x, errors, sides != Side.FIXED, lower, upper, steepness, value, scale, noise, success
        )

    def widened(self, factor: Any) -> "_Minima":
        """Enlarge s by the `factor` that Student's t asks for."""
        errors, noise = self.errors * factor[:, None], self.noise / factor**2
        return self._replace(errors=errors, scale=self.scale * factor, noise=noise)


def _box(bounds: Any, x: Any, xp: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(x)
    sides = [[None] * len(leaves)] * 2 if bounds is None else read_bounds(bounds, x, 1)

    def fill(entry: Any, leaf: Any, far: float) -> Any:
        if not is_inexact(leaf):
            return None
        return xp.broadcast_to(far if entry is None else entry, leaf.shape[1:])

    trees = (
        jax.tree.unflatten(structure, [fill(*pair, far) for pair in zip(side, leaves, strict=True)])
        for side, far in zip(sides, (-np.inf, np.inf), strict=True)
    )
    return [real_columns(tree, x, 0, xp) for tree in trees]


class _Found(NamedTuple):
    search: Search
    points: Any
    """Each search keeps the last point that was inside its interval."""
    rise: Any


def _while_sought(step: Any, state: tuple[Any, ...], most: int, xp: Any) -> tuple[Any, ...]:
    """Repeat `step` until all searches end. `state` begins with them, and ends with a counter."""

    def goes_on(state: tuple[Any, ...]) -> Any:
        return xp.any(state[0].end == int(End.SOUGHT)) & (state[-1] < most)

    while xp is np and goes_on(state):
        state = step(state)
    return state if xp is np else lax.while_loop(goes_on, step, state)


def _where(xp: Any, is_new: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: xp.where(is_new[(..., *[None] * (a.ndim - 1))], a, b), new, old
    )


def _retry_start(minimum: Any, last: Any, goes_on: Any, xp: Any) -> Any:
    """Give a start beyond where a search stalled, with each variable as far again if it `goes_on`.

    Otherwise it is back at the minimum, as is any that has diverged.
    """
    return xp.where(goes_on & ~_has_diverged(minimum, last), 2 * last - minimum, minimum)


def _has_diverged(minimum: Any, last: Any) -> Any:
    return abs(last - minimum) > _DIVERGED * abs(minimum)


class _Profiles(NamedTuple):
    """Each row is one search, which follows a profile to one side."""

    sweeps: Sweeps
    like: Any
    """The result's `x` supplies the structure, and the leaves that are not floats."""
    picks: np.ndarray
    """The mask is true at the variable that is penalised."""
    sign: np.ndarray
    centre: Any
    value: Any
    scale: Any
    setup: Setup

    def read(self, search: Search, starts: Any, is_wanted: Any, xp: Any) -> tuple[Sample, Any]:
        """Run one sweep of penalised solves. Give their points on the profiles, and their `x`."""
        root, reach = search.penalty(self.setup, xp)
        target = self.centre + self.sign * reach
        penalty = Penalty(
            xp.where(self.picks, (self.scale * root)[:, None], 0),
            xp.where(is_wanted, target, np.nan),
            self.sweeps.zeros(self.like, xp),
        )
        floats = from_real_columns(starts, self.like, 1, xp)
        starts = jax.tree.map(lambda old, new: old if new is None else new, self.like, floats)
        results = self.sweeps.solve(starts, penalty)
        ends = results.x, results.fun, results.status
        x, fun, status = on_host(ends) if xp is np else ends
        x = real_columns(x, x, 1, xp)
        reached = xp.sum(xp.where(self.picks, x, 0), axis=1)
        distance = self.sign * (reached - self.centre)
        residual = self.sign * root * (target - reached)
        fun = xp.where(is_wanted, fun, self.value).astype(x.dtype)
        rise = (fun - self.value) / self.scale / self.scale - residual**2 / 2
        # Where another parameter has stopped affecting the model, the solve is on the profile.
        has_converged = is_success(status) | (status == int(Status.PLATEAU))
        return Sample(distance, rise, root * distance * residual, has_converged), x

    def search(self, first: Search, starts: Any, xp: Any) -> _Found:
        """Follow each profile from its minimum, and try again past the end where that was hard.

        A solve gives only an upper bound on the profile. Where the model degenerates, as when two
        of its terms merge, the solves stall, though the profile goes on smoothly beyond. So of two
        ends the further is the true one.
        """

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            search, points, best, number = state
            new = self._follow(search, points, number > 0, xp)
            is_further = (search.end == int(End.SOUGHT)) & new.search.outreaches(best.search, xp)
            best = _where(xp, (number == 0) | is_further, new, best)
            onward = best.search.past_the_end(self.setup, xp)
            points = _retry_start(starts, best.points, number % 2 == 0, xp)
            aimed = (self.centre + self.sign * onward.aim)[:, None]
            return onward, xp.where(self.picks, aimed, points), best, number + 1

        state = first, starts, _Found(first, starts, xp.zeros_like(first.aim)), 0
        best = _while_sought(attempt, state, MOST_ATTEMPTS, xp)[2]
        # If they stalled at every attempt, nothing says that the profile is as high as they were.
        has_diverged = xp.any(~self.picks & _has_diverged(starts, best.points), axis=1)
        is_stalled = (best.search.end == int(End.FOUND)) & best.search.was_hard & has_diverged
        end = xp.where(is_stalled, int(End.LOST), best.search.end)
        return best._replace(search=best.search._replace(end=end))

    def _follow(self, first: Search, starts: Any, is_retry: Any, xp: Any) -> _Found:
        def go_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
            search, starts, rise, rounds = state
            is_sought = search.end == int(End.SOUGHT)
            # After a miss, a solve starts at its aim, in case a barrier lies between.
            aimed = xp.where(self.picks, (self.centre + self.sign * search.aim)[:, None], starts)
            jumps = is_sought & (search.softness < 1)
            seen, x = self.read(search, xp.where(jumps[:, None], aimed, starts), is_sought, xp)
            # A solve from outside the interval may be in another valley, and stay there. A retry
            # is after just that, so it comes in from outside.
            moves = is_sought & (seen.rise < self.setup.goal)
            moves |= is_sought & is_retry & seen.has_converged & (search.inner == 0)
            starts, rise = xp.where(moves[:, None], x, starts), xp.where(moves, seen.rise, rise)
            return search.after(seen, self.setup, xp), starts, rise, rounds + 1

        state = first, starts, xp.zeros_like(first.aim), 0
        return _Found(*_while_sought(go_round, state, MOST_ROUNDS, xp)[:3])

    def with_derivatives(self, search: Search, starts: Any) -> Any:
        """Make the found distances differentiable, each as the fixed point of its Newton step."""
        is_found = search.end == int(End.FOUND)
        ones = jnp.ones_like(search.aim)
        setup = self.setup._replace(room=ones * np.inf)
        profiles = self._replace(setup=setup)
        search = search._replace(inner=0 * ones, outer=setup.room)

        def step(aim: Any) -> Any:
            seen = profiles.read(search._replace(aim=aim), starts, is_found, jnp)[0]
            is_sound = is_found & (seen.rise > 0) & (seen.slope > 0)
            seen = Sample._make(jnp.where(is_sound, array, 1) for array in seen)
            return seen.newton(setup.sigmas, jnp)[0] - aim

        aim = jnp.where(is_found, search.aim, 1)
        return lax.custom_root(step, aim, lambda _, aim: aim, lambda slope, y: y / slope(ones))


def _profile(
    sweeps: Sweeps,
    x: Any,
    minima: _Minima,
    part: np.ndarray,
    places: np.ndarray,
    sigmas: float,
    xp: Any,
) -> tuple[Any, Any, Any]:
    """Give the ends, their kinds and any lower point, for a `part` of the results."""
    shape, goal = (len(part), 2, len(places)), sigmas**2 / 2
    owners, sides, variables = np.indices(shape).reshape(3, -1)
    owners, variables, is_upper = part[owners], places[variables], sides == 1
    sign = (2 * sides - 1).astype(minima.x.dtype)
    centre, error, is_free, lower, upper, steepness = (a[owners, variables] for a in minima[:6])
    value, scale, noise, success = (a[owners] for a in minima[6:])
    bound = xp.where(is_upper, upper, lower)
    room, has_error = sign * (bound - centre), (error > 0) & (error < np.inf)

    end = xp.full(len(owners), int(End.SOUGHT), "int8")
    for condition, outcome in (
        (scale == np.inf, End.OPEN),
        ((scale == 0) | (has_error & (noise > _MOST_NOISE * goal)), End.BY_CURVATURE),
        (room <= 0, End.AT_BOUND),
        (~is_free, End.FIXED),
        (~success, End.NO_MINIMUM),
    ):
        end = xp.where(condition, int(outcome), end)
    is_sought = end == int(End.SOUGHT)
    # Off a bound the rise begins as a line. With no error or slope, only the value suggests a size.
    by_slope = xp.where((centre == lower) | (centre == upper), goal * scale**2 / steepness, np.inf)
    aim = xp.minimum(by_slope, xp.where(has_error, sigmas * error, np.inf))
    aim = xp.where(aim < np.inf, aim, xp.where(centre == 0, 1, abs(centre)))
    aim = xp.where(is_sought, aim, 1)
    setup = Setup(sigmas, xp.where(is_sought, room, 1), aim, xp.maximum(aim, abs(centre)), noise)

    # A model may not cope with the NaN of a failed result, even for one evaluation.
    sources = xp.where(success, owners, xp.argmax(minima.success))
    profiles = _Profiles(
        sweeps.for_results(owners),
        jax.tree.map(lambda leaf: leaf[owners] if is_array(leaf) else leaf, x),
        variables[:, None] == np.arange(minima.x.shape[1]),
        sign,
        xp.where(is_sought, centre, 1),
        xp.where(is_sought, value, 1),
        xp.where(is_sought, scale, 1),
        setup,
    )

    def run() -> _Found:
        return profiles.search(Search.first(end, setup, xp), minima.x[sources], xp)

    search, points, rise = run() if xp is np else without_derivatives(run)
    distance = search.aim if xp is np else profiles.with_derivatives(search, points)
    end = xp.where(search.end == int(End.SOUGHT), int(End.LOST), search.end)
    is_curved = end == int(End.BY_CURVATURE)
    distance = xp.where(is_curved, sigmas * xp.where(has_error, error, 0), distance)
    distance = xp.where(is_free, distance, 0)
    is_stopped = (is_curved & (distance >= room)) | ((end == int(End.OPEN)) & (room < np.inf))
    end = xp.where(is_stopped, int(End.AT_BOUND), end).reshape(len(part), -1)

    # A lower minimum makes every interval of its result void.
    is_lower = end == int(End.LOWER_MINIMUM)
    has_lower = xp.any(is_lower, axis=1, keepdims=True)
    lowest = xp.argmin(xp.where(is_lower, rise.reshape(end.shape), np.inf), axis=1)
    better = xp.where(
        has_lower, points.reshape(*end.shape, -1)[np.arange(len(part)), lowest], np.nan
    )
    end = xp.where(has_lower, int(End.LOWER_MINIMUM), end).ravel()
    ends = xp.where(end <= int(End.FIXED), centre + sign * distance, bound)
    ends = xp.where(end <= int(End.OPEN), ends, np.nan)
    return ends.reshape(shape), end.reshape(shape), better
