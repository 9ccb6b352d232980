"""Plot solves, sweeps and fits. Each function draws on `ax` or a new figure, and returns it.

`runs` is a `Result` made with `history=True`, a list of them, a dict of them by label,
or a sweep.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.fitting.columns import columns, on_host, real_columns
from jaxdescent.fitting.drawing import Series, drawing, is_global, points_of
from jaxdescent.fitting.fit import Fit
from jaxdescent.problem.function import as_args
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.result import Result, Side
from jaxdescent.run.job import prepare_starts
from jaxdescent.sweep.minima import Minima
from jaxdescent.sweep.sweep import Sweep
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.skeleton import is_inexact

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise ImportError(
        "Plotting needs matplotlib. Install it: pip install matplotlib "
        '(or, from a checkout, pip install ".[plot]")'
    ) from None

__all__ = ["basins", "final_values", "fit", "gradient_norms", "maps", "paths", "values"]

_CONTOUR_POINTS = 160
_BASIN_PIXELS = 400
_MOST_MARKERS = 200
_MOST_LEGIBLE_RUNS = 10
_FAILED_COLOUR = (0.25, 0.25, 0.25)
_FAILED_PIXEL = (0.9, 0.1, 0.1)
_MOST_MAPS_ACROSS = 4
_OUTLIER_SHARE = 0.01


class _Run(NamedTuple):
    """A run keeps only the rows of a history up to `nit`, without the padding after them."""

    label: str | None
    x: Any
    fun: np.ndarray
    grad_norm: np.ndarray


def values(runs: Any, ax: Axes | None = None, *, minimum: float | None = None) -> Axes:
    """Plot the value by iteration, or its excess over a known `minimum`."""
    series = [(run.label, run.fun - (minimum or 0)) for run in _read_runs(runs)]
    is_log = minimum is not None or all(np.all(~(heights < 0)) for _, heights in series)
    return _by_iteration(ax, series, "value − minimum" if minimum else "value", is_log)


def gradient_norms(runs: Any, ax: Axes | None = None) -> Axes:
    """Plot the gradient's norm, of the order `gtol_norm`, by iteration."""
    series = [(run.label, run.grad_norm) for run in _read_runs(runs)]
    return _by_iteration(ax, series, "gradient norm", is_log=True)


def paths(
    fun: Callable[..., Any],
    runs: Any,
    ax: Axes | None = None,
    *,
    args: Any = (),
    box: tuple[Any, Any] | None = None,
) -> Axes:
    """Plot the path of each run over the contours of `fun(x, *args)`, for two variables.

    `box` is the `(lower, upper)` corners of the view. None fits it to the paths.
    """
    runs = _read_runs(runs)
    if any(run.x is None for run in runs):
        raise ValueError('paths needs runs made with history=True; "values" leaves out x.')
    tracks = [_in_plane("paths", run.x) for run in runs]
    lower, upper = _extent(np.concatenate(tracks), 0.12) if box is None else _read_box(box)
    across, up = np.meshgrid(*np.linspace(lower, upper, _CONTOUR_POINTS).T)
    heights = _evaluate(fun, as_args(args), runs[0].x, np.stack([across, up], -1).reshape(-1, 2))

    ax = _axes(ax)
    finite = heights[np.isfinite(heights)]
    if len(finite) and finite.min() < finite.max():
        # Levels that enclose evenly growing radii show a valley's floor as well as its walls.
        levels = np.unique(np.quantile(finite, np.linspace(0.04, 0.98, 16) ** 2))
        grid = np.ma.masked_invalid(heights.reshape(across.shape))
        ax.contour(across, up, grid, levels, colors="0.8", linewidths=0.7, linestyles="solid")
    for run, track, style in zip(runs, tracks, _line_styles(tracks), strict=True):
        ax.plot(*track.T, label=run.label, **style)
    firsts, lasts = (np.array([track[row] for track in tracks]) for row in (0, -1))
    ax.scatter(firsts[:, 0], firsts[:, 1], s=30, facecolors="white", edgecolors="black", zorder=3)
    ax.scatter(lasts[:, 0], lasts[:, 1], s=70, marker="*", color="black", linewidths=0, zorder=3)
    _frame(ax, lower, upper)
    if any(run.label for run in runs):
        ax.legend(fontsize="small")
    return ax


def final_values(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Plot a sweep's final values in rising order. Each plateau is a level that many reached."""
    _check_sweep(sweep)
    final, success = np.asarray(sweep.results.fun), np.asarray(sweep.results.success)
    order = np.argsort(final, kind="stable")
    order = order[np.isfinite(final[order])]
    final, success, rank = final[order], success[order], np.arange(1, len(order) + 1)

    ax = _axes(ax)
    dots: dict[str, Any] = {"linestyle": "", "markersize": 4, "rasterized": len(rank) > 5000}
    ax.plot(rank[success], final[success], marker=".", label="converged", **dots)
    if not success.all():
        ax.plot(rank[~success], final[~success], "C3", marker="x", label="not converged", **dots)
        ax.legend(fontsize="small")
    if success.any() and not success.all():
        # A start that failed far uphill must not flatten the rest.
        low, high = final[success][[0, -1]].astype(float)
        span = max(high - low, abs(high), 1)
        if final[-1] > high + 10 * span:
            ax.set_ylim(min(low, final[0]) - 0.05 * span, high + span)
    elif success.any() and len(sweep.minima("value")) == 1:
        # Left to itself, the axis would magnify round-off into a slope.
        room = 0.1 * max(abs(float(final[-1])), 1)
        ax.set_ylim(final[0] - room, final[-1] + room)
    ax.set(xlabel="starts, lowest first", ylabel="final value")
    _grid(ax)
    return ax


def basins(
    sweep: Sweep, starts: Any, ax: Axes | None = None, *, minima: Minima | None = None
) -> Axes:
    """Colour the plane by the minimum that the nearest of `starts` reached; dark if it failed.

    `minima` replaces `sweep.minima()`, to group the ends in another way.
    """
    from scipy.spatial import KDTree

    _check_sweep(sweep)
    points = _in_plane("basins", prepare_starts(starts))
    minima = sweep.minima() if minima is None else minima
    if len(points) != len(minima.labels):
        raise ValueError(
            f"starts must be the sweep's {len(minima.labels):,} starts; got {len(points):,}."
        )
    lower, upper = _extent(points, 0)
    is_finite = np.isfinite(points).all(axis=1)
    centres = (np.arange(_BASIN_PIXELS) + 0.5) / _BASIN_PIXELS
    pixels = np.stack(np.meshgrid(centres, centres), -1)
    _, nearest = KDTree((points[is_finite] - lower) / (upper - lower)).query(pixels)
    image = _basin_colours(len(minima))[minima.labels[is_finite][nearest]]

    ax = _axes(ax)
    ax.imshow(image, origin="lower", extent=(lower[0], upper[0], lower[1], upper[1]), aspect="auto")
    size = 110 if len(minima) <= 20 else 20
    stars = _in_plane("basins", minima.x)
    # A minimum on a bound lies just outside the starts, and is drawn whole.
    is_near = np.all(abs(2 * stars - lower - upper) <= 1.04 * (upper - lower), axis=1)
    across, up = stars[is_near].T
    ax.scatter(across, up, size, "white", marker="*", edgecolors="black", lw=0.6, clip_on=False)
    _frame(ax, lower, upper)
    return ax


def fit(fit: Fit, ax: Axes | None = None, *, row: Any = None) -> Axes:
    """Plot the data with error bars, the curve with its 68% band, and the residuals below.

    `fit` is from `curve_fit`, with one real predictor. `row` picks one fit of a batch, or one data
    set of a global fit. Without it all the sets are drawn, each in a colour, with no bands.
    """
    _check_fit("fit", fit)
    if fit.dof.ndim and row is not None:
        fit, row = fit.at(row), None
    if fit.dof.ndim or (row is not None and not is_global(fit)):
        raise ValueError("plot.fit draws one fit. Pick one of a batch with fits.at(index).")
    if is_global(fit) and row is None:
        draw = partial(_draw_sets, points_of(fit))
    else:
        draw = partial(_draw_fit, *drawing(fit, row))
    ax = _axes(ax)
    draw(ax, below := _panel_below(ax))
    ax.tick_params(labelbottom=False)
    ax.set(ylabel="counts" if fit._is_poisson else "y")
    below.set(xlabel="x", ylabel="residual")
    return ax


def _draw_sets(sets: Series, ax: Axes, below: Axes) -> None:
    order = np.argsort(sets.x, axis=1)
    x, y, _, model = (np.take_along_axis(column, order, axis=1) for column in sets)
    colours, is_crowded = colormaps["viridis"](np.linspace(0, 0.9, len(x))), x.size > _MOST_MARKERS
    dots: dict[str, Any] = {"c": np.repeat(colours, x.shape[1], axis=0), "linewidths": 0}
    dots |= {"s": 2 if is_crowded else 9, "rasterized": is_crowded}
    ax.scatter(x, y, **dots)
    curves = list(np.stack([x, model], axis=-1))
    ax.add_collection(LineCollection(curves, colors=colours, linewidths=0.8))
    below.scatter(x, y - model, **dots)
    below.axhline(0, color="C3", linewidth=1)


def _draw_fit(points: Series, curve: Series, ax: Axes, below: Axes) -> None:
    is_crowded = len(points.x) > _MOST_MARKERS
    dots: dict[str, Any] = {"fmt": ".", "color": "0.2", "ecolor": "0.7", "elinewidth": 0.8}
    dots |= {"markersize": 2 if is_crowded else 5, "rasterized": is_crowded}
    ax.errorbar(*points[:3], label="data", **dots)
    ax.plot(curve.x, curve.y, "C3", label="fit", zorder=3)
    band: dict[str, Any] = {"color": "C3", "alpha": 0.25, "linewidth": 0, "zorder": 2.5}
    ax.fill_between(curve.x, curve.y - curve.error, curve.y + curve.error, label="68% band", **band)
    below.errorbar(points.x, points.y - points.model, points.error, **dots)
    below.axhline(0, color="C3", linewidth=1)
    below.fill_between(curve.x, -curve.error, curve.error, **band)
    ax.legend(fontsize="small")


def maps(fits: Fit, axes: Any = None, *, errors: bool = False) -> np.ndarray:
    """Draw an image of each parameter that is not fixed, for a batch of fits with two axes.

    Failed fits are red, and skipped ones are blank. With `errors`, a second row has the standard
    errors. `axes` has one `Axes` for each image, and the same are returned.
    """
    _check_fit("fits", fits)
    if fits.dof.ndim != 2:
        raise ValueError(
            "maps needs fits of shape (rows, columns), as batch=True gives for ydata of shape "
            f"(rows, columns, points); got shape {fits.dof.shape}."
        )
    fits = on_host(fits)
    success, sides = fits.result.success, fits.result._sides
    has_failed = ~success if fits._wanted is None else ~success & fits._wanted
    places = np.arange(len(fits._names))
    places = places if sides is None else places[columns(sides, 2)[0, 0] != Side.FIXED]
    layers = {"{}": fits.result.x} | ({"error of {}": fits.stderr} if errors else {})
    panels = [
        (title.format(fits._names[place]), columns(tree, 2)[..., place])
        for title, tree in layers.items()
        for place in places
    ]
    axes = _panels(len(places), len(layers), success.shape) if axes is None else np.asarray(axes)
    if axes.size != len(panels):
        raise ValueError(f"axes must hold {len(panels)} Axes, one for each map; got {axes.size}.")
    for ax, (title, image) in zip(axes.flat, panels, strict=True):
        is_complex = np.iscomplexobj(image)
        _draw_map(ax, np.where(success, abs(image) if is_complex else image, np.nan), has_failed)
        ax.set_title(f"|{title}|" if is_complex else title)
    if has_failed.any():
        axes.flat[0].set_xlabel(f"{has_failed.sum():,} failed", color=_FAILED_PIXEL)
    return axes


def _panels(count: int, layers: int, shape: tuple[int, ...]) -> np.ndarray:
    from matplotlib import pyplot

    across = min(count, _MOST_MAPS_ACROSS)
    down = -(-count // across)
    size = 3.6 * across, (0.6 + 2.5 * np.clip(shape[0] / shape[1], 0.4, 2)) * down * layers
    figure = pyplot.figure(figsize=size, layout="constrained")
    cells = (layer * down * across + i + 1 for layer in range(layers) for i in range(count))
    axes = np.array([figure.add_subplot(down * layers, across, cell) for cell in cells])
    return axes.reshape(layers, count) if layers > 1 else axes


def _draw_map(ax: Any, image: np.ndarray, has_failed: np.ndarray) -> None:
    finite = image[np.isfinite(image)]
    # A few outlying fits must not take all of the colours.
    low, high = np.quantile(finite, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE]) if finite.size else (0, 1)
    image = np.where(image == np.inf, np.finfo(np.float32).max, image.astype(float))
    is_under, is_over = bool(np.any(image < low)), bool(np.any(image > high))
    aspect = "equal" if 0.4 <= image.shape[0] / image.shape[1] <= 2.5 else "auto"
    style = {"interpolation": "nearest", "aspect": aspect}
    drawn = ax.imshow(image, vmin=low, vmax=high, **style)
    extend = ("neither", "min", "max", "both")[is_under + 2 * is_over]
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), extend=extend)
    if has_failed.sum() > _MOST_MARKERS:
        ax.imshow(has_failed[..., None] * np.array([*_FAILED_PIXEL, 1]), **style)
    elif has_failed.any():  # One pixel of a large image would not show.
        down, across = np.nonzero(has_failed)
        ax.scatter(across, down, 20, color=_FAILED_PIXEL, marker="x", linewidths=1.2)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _check_fit(name: str, fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"{name} must be what curve_fit returns; got {type(fit).__name__}.")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _panel_below(ax: Axes) -> Axes:
    """Take the lowest quarter of the room that `ax` has."""
    figure: Any = ax.figure
    if (room := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.28 * height, width, 0.72 * height))
        return figure.add_axes((left, bottom, width, 0.25 * height), sharex=ax)
    rows = room.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.03)
    ax.set_subplotspec(rows[0])
    return figure.add_subplot(rows[1], sharex=ax)


def _grid(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(color="0.92")


def _frame(ax: Axes, lower: np.ndarray, upper: np.ndarray) -> None:
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), xlabel="$x_0$", ylabel="$x_1$")
    width, height = upper - lower
    if 0.5 <= width / height <= 2:
        ax.set_aspect("equal")  # So that right angles look right.


def _line_styles(curves: list[np.ndarray]) -> list[dict[str, Any]]:
    """Style the curves. One is broader for each later one along it, to show on both sides."""

    def covers(curve: np.ndarray, later: np.ndarray) -> bool:
        shared = min(len(curve), len(later))
        is_same = np.isclose(later[:shared], curve[:shared], 1e-3, 1e-6 * abs(curve).max())
        return bool(np.sum(is_same.reshape(shared, -1).all(axis=1)[1:]) > (len(curve) - 1) / 2)

    styles = []
    for index, curve in enumerate(curves):
        above = curves[index + 1 :] if len(curves) <= _MOST_LEGIBLE_RUNS else []
        layers = sum(covers(curve, later) for later in above)
        plain = {"linewidth": 1.1, "marker": "." * (len(curve) <= _MOST_MARKERS), "markersize": 3}
        styles.append({"linewidth": 1.5 + 3 * layers, "alpha": 0.5} if layers else plain)
    return styles


def _by_iteration(
    ax: Axes | None, series: list[tuple[str | None, np.ndarray]], name: str, is_log: bool
) -> Axes:
    ax = _axes(ax)
    styles = _line_styles([heights for _, heights in series])
    for (label, heights), style in zip(series, styles, strict=True):
        ax.plot(heights, label=label, **style)
    if is_log and any(np.any(np.isfinite(heights) & (heights > 0)) for _, heights in series):
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel=name)
    _grid(ax)
    if any(label for label, _ in series):
        ax.legend(fontsize="small")
    return ax


def _basin_colours(count: int) -> np.ndarray:
    """Give a colour for each minimum, and a last one that the label −1 picks."""
    pairs = colormaps["tab20"](np.arange(20))[:, :3]
    pairs = np.delete(pairs, [14, 15], axis=0)  # Grey would look like failure.
    palette = 0.2 + 0.8 * np.concatenate([pairs[::2], pairs[1::2]])
    return np.vstack([palette[np.arange(count) % len(palette)], _FAILED_COLOUR])


def _check_sweep(sweep: Any) -> None:
    if not isinstance(sweep, Sweep):
        raise TypeError(f"sweep must be what multistart returns; got {type(sweep).__name__}.")


def _read_runs(runs: Any) -> list[_Run]:
    if isinstance(runs, Mapping):
        labelled: list[tuple[Any, Any]] = [(str(label), run) for label, run in runs.items()]
    else:
        labelled = [(None, run) for run in (runs if isinstance(runs, list | tuple) else [runs])]
    if not labelled:
        raise ValueError("runs must hold at least one Result, but is empty.")
    return [run for label, result in labelled for run in _split(label, result)]


def _split(label: str | None, result: Any) -> list[_Run]:
    """Give the runs of a result, which has several if it is a batch."""
    result = result.results if isinstance(result, Sweep) else result
    if not isinstance(result, Result):
        raise TypeError(
            f"runs must be a Result, a Sweep, or a list or dict of them; got {type(result)}."
        )
    if result.history is None:
        raise ValueError("runs must have a history: pass history=True when you solve.")
    history, nit = jax.device_get((result.history, result.nit))

    def run(index: tuple[int, ...]) -> _Run:
        rows = (*index, slice(int(nit[index]) + 1))
        x = jax.tree.map(lambda leaf: leaf[rows] if hasattr(leaf, "shape") else leaf, history.x)
        return _Run(None if any(index) else label, x, history.fun[rows], history.grad_norm[rows])

    return [run(index) for index in np.ndindex(nit.shape)]


def _in_plane(name: str, points: Any) -> np.ndarray:
    """Flatten a pytree with a leading axis into rows of two real numbers."""
    rows = real_columns(points, points, 1).astype(float)
    if rows.shape[1] != 2:
        raise ValueError(f"{name} needs a problem of two real variables; got {rows.shape[1]}.")
    return rows


def _evaluate(
    fun: Callable[..., Any], args: tuple[Any, ...], track: Any, points: np.ndarray
) -> np.ndarray:
    """Evaluate `fun` at points of the plane, each put in the form of a row of `track`."""

    def height(point: jax.Array) -> Any:
        coordinates = iter(point)

        def rebuild(leaf: Any) -> Any:
            if not is_inexact(leaf):
                return leaf[0] if hasattr(leaf, "shape") else leaf
            entries = [next(coordinates) for _ in range(leaf[0].size)]
            if np.iscomplexobj(leaf):
                entries = [jax.lax.complex(real, next(coordinates)) for real in entries]
            return jnp.array(entries, leaf.dtype).reshape(leaf.shape[1:])

        output = fun(jax.tree.map(rebuild, track), *args)
        return output[0] if isinstance(output, tuple) else output  # With has_aux or jac=True.

    # In batches, since an objective over a data set needs memory for each point.
    def heights() -> Any:
        return trace(partial(jax.lax.map, height, batch_size=_CONTOUR_POINTS), points)(points)

    return np.asarray(in_precision_of(track, heights), float).ravel()


def _extent(points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("There is nothing to draw: no point is finite.")
    lower, upper = points.min(axis=0), points.max(axis=0)
    spans = upper - lower
    room = np.where(spans > 0, margin * spans, spans.max() / 2 or np.maximum(abs(upper), 1) / 2)
    return lower - room, upper + room


def _read_box(box: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), 2) for side in box)
        if np.all(np.isfinite([lower, upper])) and np.all(lower < upper):
            return lower, upper
    except (TypeError, ValueError):
        pass
    raise ValueError(f"box must be (lower, upper), two finite corners in that order; got {box!r}.")
