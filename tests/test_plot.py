"""What the plots draw, from results written out by construction."""

import importlib
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxdescent as jd
from jaxdescent import plot

TRACK = np.array([[4.0, 2.0], [2.0, 1.0], [1.0, 0.5], [1.0, 0.5]])
VALUES = np.array([20, 5, 1.25, 1.25])
STARTS = np.array([[-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]])


def bowl(x):
    return x @ x


def run_along(track=TRACK, values=VALUES, nit=2):
    history = jd.History(track, values, 2 * np.sqrt(abs(values)), 0 * values)
    return jd.Result(None, values[..., -1], None, None, np.array(nit), 0, np.int32(0), history)


@pytest.fixture
def sweep():
    x = np.array([[-0.5, 0], [0.5, 0], [-0.5, 0], [1, 1]])
    status = np.array([0, 0, 0, jd.Status.MAXITER])
    return jd.Sweep(jd.Result(x, np.array([2.0, 1, 2, 1e9]), 0 * x, None, status, status, status))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_values_stop_at_nit_and_use_a_log_scale_when_they_can(ax):
    assert plot.values(run_along(), ax) is ax
    assert (ax.lines[0].get_ydata().tolist(), ax.get_yscale()) == ([20, 5, 1.25], "log")
    negative = run_along(values=VALUES - 10)
    assert plot.values(negative, Figure().subplots()).get_yscale() == "linear"
    excess = plot.values(negative, Figure().subplots(), minimum=-10)
    assert (excess.lines[0].get_ydata().tolist(), excess.get_yscale()) == ([20, 5, 1.25], "log")


def test_labelled_runs_and_batches(ax):
    batch = run_along(np.stack([TRACK] * 2), np.stack([VALUES] * 2), nit=[0, 1])
    plot.gradient_norms({"one": run_along(), "batch": jd.Sweep(batch)}, ax)
    assert [len(line.get_ydata()) for line in ax.lines] == [3, 1, 2]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 * np.hypot(*TRACK[:3].T))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]


@pytest.mark.parametrize(
    ("track", "fun"),
    [
        (TRACK, lambda x, stretch: x[0] ** 2 + stretch * x[1] ** 2),
        ({"u": TRACK[:, 0], "v": TRACK[:, 1]}, lambda x, s: (x["u"] ** 2 + s * x["v"] ** 2, 0)),
        (TRACK @ [1, 1j], lambda z, stretch: z.real**2 + stretch * z.imag**2),
    ],
)
def test_paths_lie_over_true_contour_lines(ax, track, fun):
    assert plot.paths(fun, run_along(track), ax, args=(3.0,), box=(-5, 5)) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), TRACK[:3])
    contours = ax.collections[0]
    u, v = contours.get_paths()[5].vertices.T
    np.testing.assert_allclose(u**2 + 3 * v**2, contours.levels[5], rtol=0.01)


def test_final_values_are_sorted_and_a_far_failure_does_not_set_the_scale(ax, sweep):
    converged, failed = plot.final_values(sweep, ax).lines
    assert converged.get_xydata().tolist() == [[1, 1], [2, 2], [3, 2]]
    assert failed.get_xydata().tolist() == [[4, 1e9]]
    assert ax.get_ylim()[1] < 10


def test_basins_share_a_colour_by_minimum(ax, sweep):
    image = np.asarray(plot.basins(sweep, STARTS, ax).images[0].get_array())
    left_low, right_low, left_high, failed = image[[0, 0, -1, -1], [0, -1, 0, -1]].tolist()
    assert left_low == left_high != right_low
    assert max(failed) < 0.3
    assert ax.collections[0].get_offsets().tolist() == [[0.5, 0], [-0.5, 0]]


def test_without_axes_a_figure_is_made():
    before = set(pyplot.get_fignums())
    ax = plot.paths(bowl, run_along(nit=0))
    assert set(pyplot.get_fignums()) - before == {ax.figure.number}
    assert ax.figure.axes == [ax]
    # A run that never moved still gets a box around its one point.
    assert ax.lines[0].get_xydata().tolist() == [[4, 2]]
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert left < 4 < right and bottom < 2 < top
    ax.figure.canvas.draw()
    pyplot.close(ax.figure)


def test_wrong_calls_say_what_to_do(ax, sweep):
    with pytest.raises(ValueError, match="history=True"):
        plot.values(sweep, ax)
    with pytest.raises(ValueError, match="history=True"):
        plot.paths(bowl, run_along(None), ax)
    with pytest.raises(ValueError, match="two real variables"):
        plot.paths(bowl, run_along(np.ones((4, 3))), ax)
    with pytest.raises(ValueError, match="box must"):
        plot.paths(bowl, run_along(), ax, box=(1, 0))
    with pytest.raises(ValueError, match="starts must"):
        plot.basins(sweep, STARTS[:3], ax)
    with pytest.raises(TypeError, match="sweep must"):
        plot.final_values(run_along(), ax)


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxdescent.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxdescent.plot")
