"""Large sparse least squares, against Levenberg-Marquardt on SciPy's `splu` given the pattern."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxdescent as jd
from benchmarks.command import run_rows
from benchmarks.tables import figure, print_table, times
from benchmarks.timing import best_seconds, seconds_for

_ROUNDS = 3
_TOLERANCE = 1e-12
"""SciPy's side stops when a step promises less than this share of the cost."""


class Problem(NamedTuple):
    residuals: Callable[[Array], Array]
    x0: np.ndarray
    columns: np.ndarray
    """The variables that each residual depends on. Only SciPy's side is told."""


def _blocks(places: np.ndarray, width: int, first: int = 0) -> np.ndarray:
    return first + width * places[:, None] + np.arange(width)


def pose_graph(poses: int) -> Problem:
    """A robot on a grid of streets, which knows a corner when it comes to it again."""
    random = np.random.default_rng(0)
    headings = np.cumsum(random.choice([0, 0, 0, 1, -1], poses)) * np.pi / 2
    places = np.cumsum(np.c_[np.cos(headings), np.sin(headings)], axis=0).round()
    truth, visits = np.c_[places, headings], {}
    edges = [(pose, pose + 1) for pose in range(poses - 1)]
    for pose, place in enumerate(map(tuple, places)):
        edges += [(earlier, pose) for earlier in visits.get(place, []) if pose - earlier > 4]
        visits.setdefault(place, []).append(pose)
    i, j = np.transpose(edges)

    def motions(p: Array) -> Array:
        (dx, dy, turn), c, s = (p[j] - p[i]).T, jnp.cos(p[i, 2]), jnp.sin(p[i, 2])
        return jnp.stack([c * dx + s * dy, c * dy - s * dx, 5 * turn], axis=1)

    measured = np.asarray(motions(truth)) + random.normal(0, 0.05, (len(i), 3))

    def residuals(x: Array) -> Array:
        return jnp.append(motions(x.reshape(-1, 3)) - measured, x[:3] - truth[0])

    columns = np.repeat(np.c_[_blocks(np.r_[i, 0], 3), _blocks(np.r_[j, 1], 3)], 3, axis=0)
    return Problem(residuals, (truth + random.normal(0, 0.2, truth.shape)).ravel(), columns)


def bundle_adjustment(cameras: int, points: int) -> Problem:
    """Cameras along a street. Each point is seen by four in a row, and two cameras are anchored."""
    random = np.random.default_rng(0)
    poses = np.c_[random.normal(0, 0.05, (cameras, 3)), np.arange(cameras), np.zeros((cameras, 2))]
    first = random.integers(cameras - 3, size=points)
    scene = random.uniform([0, -2, 4], [3, 2, 8], (points, 3)) + first[:, None] * [1, 0, 0]
    camera, point = (first[:, None] + np.arange(4)).ravel(), np.repeat(np.arange(points), 4)
    truth = np.r_[poses.ravel(), scene.ravel()]

    def pixels(x: Array) -> Array:
        pose, scene = x[: poses.size].reshape(-1, 6)[camera], x[poses.size :].reshape(-1, 3)[point]
        gibbs, ray = pose[:, :3], scene - pose[:, 3:]
        across = jnp.cross(gibbs, ray)
        ray += 2 * (across + jnp.cross(gibbs, across)) / (1 + jnp.sum(gibbs**2, 1, keepdims=True))
        return 500 * ray[:, :2] / ray[:, 2:]

    measured = np.asarray(pixels(truth)) + random.normal(0, 0.5, (len(point), 2))

    def residuals(x: Array) -> Array:
        return jnp.append(pixels(x) - measured, 1000 * (x[:12] - truth[:12]))

    camera_of, point_of = np.r_[camera, 0, 0, 0, 1, 1, 1], np.r_[point, [np.argmin(first)] * 6]
    columns = np.repeat(np.c_[_blocks(camera_of, 6), _blocks(point_of, 3, poses.size)], 2, axis=0)
    errors = np.r_[np.full(poses.size, 0.01), np.full(scene.size, 0.2)]
    return Problem(residuals, truth + errors * random.normal(size=truth.size), columns)


def decays(t: Array, lifetimes: Array, sizes: Array) -> Array:
    """Two lifetimes that all spectra share, and three numbers of each one's own."""
    fast, slow = jnp.exp(-t[None, :] / lifetimes[:, None])
    return sizes[:, :1] * fast + sizes[:, 1:2] * slow + sizes[:, 2:]


def spectra(count: int) -> tuple[Problem, Callable[[], Any]]:
    """As residuals, and as a call of `curve_fit`."""
    random, t = np.random.default_rng(0), np.linspace(0, 10, 100)
    y = np.asarray(decays(t, np.array([0.7, 3]), random.uniform(0.5, 2, (count, 3))))
    y = y + random.normal(0, 0.02, y.shape)
    p0 = {"lifetimes": np.array([0.4, 5]), "sizes": np.ones((count, 3))}

    def residuals(x: Array) -> Array:
        return (decays(t, x[:2], x[2:].reshape(-1, 3)) - y).ravel()

    own = _blocks(np.repeat(np.arange(count), t.size), 3, 2)
    columns = np.c_[np.broadcast_to([0, 1], (y.size, 2)), own]
    problem = Problem(residuals, np.r_[p0["lifetimes"], p0["sizes"].ravel()], columns)
    return problem, lambda: jd.curve_fit(decays, t, y, p0)


def with_splu(problem: Problem) -> Callable[[], tuple[float, int]]:
    """It gives the cost and the steps. JAX measures J, and the colours and order are found once."""
    (height, width), size = problem.columns.shape, problem.x0.size
    rows, columns = np.repeat(np.arange(height), width), problem.columns.ravel()
    pattern = sparse.csr_array((np.ones(rows.size), (rows, columns)), (height, size))
    clashes, colours = (pattern.T @ pattern).tocsr(), np.full(size, -1)
    for column in range(size):
        taken = colours[clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]]
        colours[column] = np.setdiff1d(np.arange(colours.max() + 2), taken)[0]
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
    plain = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ranks = splu((clashes + sparse.eye_array(size)).tocsc(), "MMD_AT_PLUS_A", **plain).perm_c
    evaluate, starts = jax.jit(problem.residuals), width * np.arange(height + 1)

    @jax.jit
    def entries(x: Array) -> Array:
        return jax.vmap(jax.linearize(problem.residuals, x)[1])(seeds)[colours[columns], rows]

    def solve() -> tuple[float, int]:
        x, r, damping, steps = problem.x0, np.asarray(evaluate(problem.x0)), 1e-6, 0
        while True:
            jacobian = sparse.csr_array((np.asarray(entries(x)), ranks[columns], starts))
            gram, grad, steps = (jacobian.T @ jacobian).tocsc(), jacobian.T @ r, steps + 1
            while True:
                damped = gram + sparse.diags_array(damping * gram.diagonal())
                step = -splu(damped.tocsc(), "NATURAL", **plain).solve(grad)
                if not -grad @ step > _TOLERANCE * (r @ r) / 2:
                    return r @ r / 2, steps
                trial = np.asarray(evaluate(x + step[ranks]))
                if trial @ trial < r @ r:
                    x, r, damping = x + step[ranks], trial, damping / 10
                    break
                damping *= 10

    return solve


def _compare(title: str, problem: Problem, others: dict[str, Callable[[], Any]]) -> None:
    def summary(result: Any) -> tuple[float, int]:
        result = getattr(result, "result", result)
        return (float(result.fun) if result.success else np.nan), int(result.nit)

    ours = {"`least_squares`": lambda: jd.least_squares(problem.residuals, problem.x0), **others}
    calls = {name: (lambda call=call: summary(call())) for name, call in ours.items()}
    first = {name: figure(seconds_for(call)) for name, call in calls.items()}
    calls[peer := "SciPy's `splu`, given the pattern"] = with_splu(problem)
    answers = {name: call() for name, call in calls.items()}
    warm = best_seconds(calls, _ROUNDS)
    print_table(
        ["Solver", "Cost", "Steps", "First call, s", "Warm, ms", "Speed against SciPy"],
        [
            [name, f"{cost:.10g}", steps, first.get(name, ""), figure(1e3 * warm[name]), speed]
            for name, (cost, steps) in answers.items()
            for speed in [times(warm[peer] / warm[name])]
        ],
        f"{title}: {problem.x0.size:,} variables, {len(problem.columns):,} residuals",
    )


def _poses(quick: bool) -> None:
    _compare("A pose graph", pose_graph(100 if quick else 3000), {})


def _bundle(quick: bool) -> None:
    _compare("A bundle adjustment", bundle_adjustment(*(6, 100) if quick else (100, 9800)), {})


def _spectra(quick: bool) -> None:
    problem, fit = spectra(100 if quick else 2000)
    _compare("Spectra that share two lifetimes", problem, {"`curve_fit`, with errors": fit})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = {"poses": _poses, "bundle": _bundle, "spectra": _spectra}
    run_rows(__doc__, "Sparse least squares", rows, ["scipy"])
