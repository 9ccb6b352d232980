"""A sweep's end points are grouped by the minimum that they belong to.

The ends are sorted by value first. A grouping is an array of *leaders*: for each end,
the index of the first, and so the lowest, end of its group.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.result import Blur

_ENDS_SAMPLED = 512
_NEIGHBOURS = 3
_TREE_DIMENSIONS = 3
_WIDEST_BASIN = 0.25


class Ends(NamedTuple):
    """Each end point of a sweep is a real float64 row, and the lowest comes first."""

    x: np.ndarray
    fun: np.ndarray
    grad: np.ndarray
    eps: float
    blur: Blur | None


def group_by_value(ends: Ends, tol: Any) -> np.ndarray:
    if tol is None:
        # A value that the remaining gradient could explain may be 0, and sets no scale.
        value_error = np.einsum("ij,ij->i", abs(ends.grad), abs(ends.x))
        sizes = abs(ends.fun)[abs(ends.fun) > 10 * value_error]
        unit = np.median(sizes) if len(sizes) else max(1, value_error.max())
        tol = max(64 * ends.eps, 1e-7) * np.maximum(abs(ends.fun[1:]), unit)
        if ends.blur is not None:
            tol = np.maximum(tol, ends.blur.fun[1:])
    is_first = np.append(True, np.diff(ends.fun) > np.asarray(tol))
    return np.flatnonzero(is_first)[np.cumsum(is_first) - 1]


def group_by_position(ends: Ends, tol: np.ndarray | None) -> np.ndarray:
    if tol is not None:
        # Any finer, and cells could not be numbered with 64-bit integers.
        finest = abs(ends.x).max(axis=0) * 2.0**-56 + np.finfo(float).tiny
        return _link(ends.x / np.maximum(tol, finest))
    # In these coordinates distance is relative far from 0, and absolute near it.
    units = _units(ends)
    scaled = np.arcsinh(ends.x / units)
    resolution = ends.eps**0.4
    leaders = _join_basins(_link(scaled / resolution), scaled, resolution, ends)
    if ends.blur is None:
        return leaders
    is_blurred = np.arcsinh((abs(ends.x) + ends.blur.x) / units) - abs(scaled) > resolution
    return _join_valleys(leaders, np.flatnonzero(is_blurred.any(axis=1)), ends, ends.blur)


def _join_valleys(leaders: np.ndarray, blurred: np.ndarray, ends: Ends, blur: Blur) -> np.ndarray:
    """Join ends that are equally low, and within each other's uncertainty in position."""
    room = np.maximum(blur.x, 4 * ends.eps**0.5 * abs(ends.x))
    low, high, values = (ends.x - room)[blurred], (ends.x + room)[blurred], ends.fun[blurred]
    lasts = np.searchsorted(values, values + blur.fun[blurred], "right")
    is_left = np.ones(len(blurred), bool)
    for first in np.flatnonzero(lasts > np.arange(len(lasts)) + 1):
        if not is_left[first]:
            continue
        members, others = [first], first + 1 + np.flatnonzero(is_left[first + 1 : lasts[first]])
        newest = np.array(members)
        while len(newest):  # A valley may be much longer than any one end can tell.
            lower, upper = low[members].min(axis=0), high[members].max(axis=0)
            touches = np.all((low[others] <= upper) & (high[others] >= lower), axis=1)
            guides = blurred[newest[:: 1 + len(newest) // 16]]
            touches[touches] = _is_in_line(blurred[others[touches]], guides, ends, blur)
            newest, others = others[touches], others[~touches]
            members += newest.tolist()
        is_left[members] = False
        heads = leaders[blurred[members]]
        leaders[heads] = leaders[heads].min()
    while np.any(leaders != leaders[leaders]):
        leaders = leaders[leaders]
    return leaders


def _is_in_line(others: np.ndarray, guides: np.ndarray, ends: Ends, blur: Blur) -> np.ndarray:
    """Say whether each of `others` is along the valley of a guide, and not in one beside it."""
    across, x = blur.across[guides], ends.x[others]
    offsets = x @ across.T - np.sum(across * ends.x[guides], axis=1)
    allowed = 8 * np.sqrt(x.shape[1] * blur.fun[guides]) + 4 * ends.eps * abs(x) @ abs(across).T
    return np.any(abs(offsets) <= allowed, axis=1)


def _units(ends: Ends) -> np.ndarray:
    """Estimate the size of each variable: 1 unless the ends show otherwise.

    Values that many ends agree on are real, however small. Values that differ, with the
    gradient always leading back to 0, are scatter about a minimum at 0, however large.
    """
    rows = np.linspace(0, len(ends.x) - 1, min(len(ends.x), _ENDS_SAMPLED)).astype(int)
    x, grad = ends.x[rows], ends.grad[rows]
    size = abs(x).max(axis=0)
    ordered = np.sort(x, axis=0)
    is_large = abs(ordered) > 0.01 * size
    repeats = is_large[1:] & (np.diff(ordered, axis=0) <= 1e-3 * abs(ordered[1:]))
    agreement = repeats.sum(axis=0) / np.maximum(is_large.sum(axis=0), 1)

    farthest = np.argsort(-abs(x), axis=0)[:32]
    radial_signs = np.take_along_axis(np.sign(grad) * np.sign(x), farthest, axis=0)
    leads_to_zero = (radial_signs >= 0).all(axis=0) & (radial_signs.sum(axis=0) >= 16)
    is_scatter = leads_to_zero & (agreement < 0.9)
    return np.where(is_scatter, np.inf, np.where(agreement > 0.5, size, 1))


def _cell_leaders(points: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
    """Group by the cells of a grid, shifted at random so that no round number is on an edge."""
    cells = points / width
    cells += rng.uniform(0.1, 0.9, points.shape[1])
    weights = rng.integers(2**62, size=points.shape[1]) * 2 + 1
    return _first_with_same(np.floor(cells, out=cells).astype(np.int64) @ weights)


def _first_with_same(keys: np.ndarray) -> np.ndarray:
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[inverse]


def _heads(leaders: np.ndarray) -> np.ndarray:
    return np.flatnonzero(leaders == np.arange(len(leaders)))


def _link(points: np.ndarray) -> np.ndarray:
    """Group points that are within 1 of each other in every coordinate."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rng = np.random.default_rng(0)
    # The grid only thins dense clusters. The search for neighbours then looks across its edges.
    leaders = _cell_leaders(points, 1 / 8, rng)
    active = _heads(leaders)
    while len(active) > 1:
        pairs = _close_pairs(points[active], rng)
        graph = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(active),) * 2)
        joined = _first_with_same(connected_components(graph, directed=False)[1])
        leaders[active] = active[joined]
        leaders = leaders[leaders]
        # Each point saw only a few neighbours, so groups that grew may touch others.
        active = active[np.bincount(joined, minlength=len(active)) > 1]
    return leaders


def _close_pairs(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give two rows of indices, pairing each point with its nearest few within 1."""
    from scipy.spatial import KDTree

    image = points
    if points.shape[1] > _TREE_DIMENSIONS:
        # A k-d tree is slow in many dimensions. This projection lengthens no distance.
        weights = rng.normal(size=(points.shape[1], _TREE_DIMENSIONS))
        image = points @ (weights / abs(weights).sum(axis=0))
    tree = KDTree(image, balanced_tree=False, compact_nodes=False)
    order = tree.indices  # Asking in the tree's own order keeps it in the cache.
    _, nearest = tree.query(image[order], _NEIGHBOURS + 1, p=np.inf, distance_upper_bound=1 + 1e-9)
    pairs = []
    for others in nearest.T:
        is_found = (others < len(points)) & (others != order)
        first, second = order[is_found], others[is_found]
        # One coordinate at a time, since the first few rule out most distant pairs.
        for block in np.split(points, range(1, points.shape[1], 64), axis=1):
            is_close = abs(block[first] - block[second]).max(axis=1) <= 1
            first, second = first[is_close], second[is_close]
        pairs.append(np.stack([first, second]))
    return np.concatenate(pairs, axis=1)


def _join_basins(
    leaders: np.ndarray, scaled: np.ndarray, resolution: float, ends: Ends
) -> np.ndarray:
    """Join groups that stopped short of one minimum, as with a loose `gtol` or a flat bottom."""
    rng = np.random.default_rng(1)
    widths = np.geomspace(resolution, _WIDEST_BASIN, 1 + math.ceil(-math.log(resolution, 10)))
    for width in (*widths[1:], *[_WIDEST_BASIN] * 3):  # Each grid has new edges.
        heads = _heads(leaders)
        lowest = heads[_cell_leaders(scaled[heads], width, rng)]
        high, low = heads[heads != lowest], lowest[heads != lowest]
        joins = _share_a_basin(ends, high, low, is_near=width <= 1e-4)
        leaders[high[joins]] = low[joins]
        leaders = leaders[leaders]
        if len(joins) > 10_000 and joins.mean() < 0.01:
            break  # These cells already hold many true minima.
    return leaders


def _share_a_basin(ends: Ends, high: np.ndarray, low: np.ndarray, is_near: bool) -> np.ndarray:
    """Say whether one convex basin explains the values and slopes at both ends of each pair.

    In a basin the trapezoid rule predicts the rise from the two slopes. Between separate
    minima the rise is far larger than that or, if they are equally deep, far smaller.
    """
    step = ends.x[high] - ends.x[low]
    high_slope, low_slope = (np.einsum("ij,ij->i", ends.grad[end], step) for end in (high, low))
    rise = ends.fun[high] - ends.fun[low]
    misfit = abs(rise - (high_slope + low_slope) / 2)
    turn = high_slope - low_slope
    noise = 100 * ends.eps * abs(ends.fun[high])
    is_explained = (rise > noise) & (misfit <= np.minimum(turn / 2, 3 * rise))
    return is_explained | (is_near & (turn > 0) & (misfit <= noise))
