"""`multistart` on one device."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, bowl, bowl_minimizer, distance, random_bowl

import jaxdescent as jd

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 4))
ARGS = random_bowl(0)[1]


def sweep_bowl(starts, **options):
    return jd.multistart(bowl, starts, ARGS, gtol=1e-5, **options)


def assert_matches_single_solves(results, starts, method=None):
    singles = [jd.minimize(bowl, x0, ARGS, gtol=1e-5, method=method) for x0 in starts]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *singles)
    chex.assert_trees_all_equal_shapes_and_dtypes(results, expected)
    chex.assert_trees_all_close(results, expected, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lanes": 4, "workers": 3},
        {"lanes": 4, "workers": 3, "compiler": "xla"},
        {"lanes": 64, "workers": 1},
        {"lanes": 4, "method": "lbfgs"},
    ],
    ids=["default", "threads", "xla's-threads", "more-lanes-than-starts", "lbfgs"],
)
def test_each_start_gives_what_a_single_solve_gives(options):
    results = sweep_bowl(STARTS, **options).results
    assert_matches_single_solves(results, STARTS, options.get("method"))


def test_a_repeated_sweep_is_identical_whatever_the_timing_of_its_threads():
    sweeps = [sweep_bowl(STARTS, lanes=4, workers=3, compiler="xla") for _ in range(5)]
    chex.assert_trees_all_equal(*sweeps)


def test_a_sweep_of_one_start():
    assert_matches_single_solves(sweep_bowl(STARTS[:1]).results, STARTS[:1])


def test_a_sweep_under_jit():
    sweep = jax.jit(lambda starts: sweep_bowl(starts, lanes=8))(STARTS)
    assert_matches_single_solves(sweep.results, STARTS)


@pytest.mark.thorough
def test_a_batch_of_sweeps_under_vmap():
    sweeps = jax.vmap(sweep_bowl)(STARTS[:36].reshape(3, 12, 4))
    flat = jax.tree.map(lambda leaf: leaf.reshape(36, *leaf.shape[2:]), sweeps.results)
    assert_matches_single_solves(flat, STARTS[:36])
    assert_array_equal(sweeps.best.fun, np.min(sweeps.results.fun, axis=1))


@pytest.mark.parametrize("compiler", ["native", "xla"])
def test_very_many_starts_come_back_in_order(compiler):
    targets = np.random.default_rng(0).normal(size=(40_001, 2))
    sweep = jd.multistart(
        distance,
        np.zeros_like(targets),
        targets,
        args_axes=0,
        workers=2,
        gtol=1e-9,
        compiler=compiler,
    )
    assert np.all(sweep.results.success)
    assert_allclose(sweep.results.x, targets, atol=1e-9)


def noisy_line_misfit(line, times, readings, key):
    noise = jax.random.normal(key, times.shape)
    residuals = line["slope"] * times + line["offset"][0] - readings - noise
    return jnp.sum(residuals**2), residuals


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
@pytest.mark.thorough
def test_one_model_is_fitted_to_many_data_sets(wrap):
    times, readings = np.linspace(0, 1, 7), np.random.default_rng(0).normal(size=(7, 11))
    keys = jax.random.split(jax.random.key(0), 11)
    starts = {"slope": np.zeros(11), "offset": np.zeros((11, 1))}

    def fit(*args):
        return jd.multistart(
            noisy_line_misfit,
            starts,
            args,
            args_axes=(None, 1, 0),
            has_aux=True,
            lanes=3,
            gtol=1e-9,
        )

    results = wrap(fit)(times, readings, keys).results
    noisy = readings + jax.vmap(lambda key: jax.random.normal(key, (7,)))(keys).T
    slopes, offsets = np.polyfit(times, noisy, 1)
    chex.assert_trees_all_close(results.x, {"slope": slopes, "offset": offsets[:, None]}, atol=1e-7)
    assert_allclose(results.aux, np.outer(slopes, times) + offsets[:, None] - noisy.T, atol=1e-7)


def test_each_start_has_its_own_history():
    options = {"gtol": 1e-5, "history": True, "maxiter": 40}
    history = jd.multistart(bowl, STARTS[:9], ARGS, lanes=2, **options).results.history
    for i, x0 in enumerate(STARTS[:9]):
        row = jax.tree.map(lambda table, i=i: table[i], history)
        chex.assert_trees_all_close(row, jd.minimize(bowl, x0, ARGS, **options).history, atol=1e-7)


def tilted_wells(x):
    """Give wells near −1 and 1, the first the deeper, and a cliff beyond 3."""
    return jnp.where(x < 3, (x**2 - 1) ** 2 + x / 4, -x)


def sweep_wells(starts, **options):
    return jd.multistart(tilted_wells, np.array(starts), **options)


def test_best_is_the_lowest_success_even_if_a_failure_is_lower():
    sweep = sweep_wells([np.nan, 1.1, 4.0, -1.1])
    assert_array_equal(sweep.results.success, [False, True, False, True])
    assert sweep.results.fun[2] < sweep.best.fun
    chex.assert_trees_all_equal(sweep.best, jax.tree.map(lambda table: table[3], sweep.results))


def test_without_a_success_best_is_the_lowest_finite_result():
    sweep = sweep_wells([np.nan, 2.0, 0.5, np.inf], maxiter=0)
    assert not sweep.best.success
    assert sweep.best.x == 0.5
    assert "no start succeeded" in repr(sweep)


def test_a_sweep_prints_counts_by_status():
    sweep = sweep_wells([np.nan, 1.1, 4.0, -1.1])
    for text in (repr(sweep), repr(sweep.results)):
        lines = [line.split() for line in text.splitlines()]
        assert all(row in lines for row in (["CONVERGED", "2"], ["NON_FINITE", "1"]))
        assert len(lines) < 12


def test_results_are_indexed_like_an_array():
    targets = np.arange(3.0)
    results = jd.multistart(distance, np.zeros((3, 2)), targets, args_axes=0, **QUICK).results
    assert_allclose(results[2].x, [2, 2])
    assert_allclose(results[targets > 0].x, [[1, 1], [2, 2]])
    assert [bool(result.success) for result in results] == [True] * 3


def test_an_objective_can_use_the_name_of_a_vmap_axis():
    def solve(x0):
        return jd.minimize(lambda x: (x - jax.lax.axis_index("starts")) ** 2, x0, **QUICK).x

    assert_allclose(jax.vmap(solve, axis_name="starts")(np.full(3, 9.0)), [0, 1, 2], atol=1e-9)


@pytest.mark.thorough
def test_a_wide_vmap_gives_what_single_solves_give():
    starts, (matrix, _, quartic) = np.linspace(-1, 1, 80).reshape(20, 4), random_bowl(0)[1]
    vectors = np.random.default_rng(0).normal(size=(20, 4))

    def solve(x0, vector):
        return jd.minimize(bowl, x0, (matrix, vector, quartic), gtol=1e-6)

    batch = jax.vmap(solve)(starts, vectors)
    singles = [solve(*row) for row in zip(starts, vectors, strict=True)]
    assert_allclose(batch.x, [bowl_minimizer(matrix, v, quartic) for v in vectors], atol=1e-5)
    assert_allclose(batch.nfev, [single.nfev for single in singles], atol=2)


@pytest.mark.parametrize("compiler", ["native", "xla"])
@pytest.mark.thorough
def test_runs_that_wait_for_brief_and_full_reviews_each_get_their_own(compiler):
    """With many variables a long run pauses for its scales while short ones want a verdict."""

    def misfit(x, stiffness):
        return 1 + jnp.sum((x - 1) ** 2) + stiffness * jnp.sum(jnp.diff(x) ** 2)

    random = np.random.default_rng(0)
    starts, stiffness = random.normal(size=(48, 40)), 10 ** random.uniform(-2, 2, 48)
    alone, together = (
        jd.multistart(
            misfit, starts, (stiffness,), args_axes=0, lanes=lanes, workers=1, compiler=compiler
        ).results
        for lanes in (1, 16)
    )
    assert alone.nit.min() < 32 < alone.nit.max()
    assert together.success.all()
    chex.assert_trees_all_close(together.x, jnp.ones((48, 40)), atol=1e-6)
    chex.assert_trees_all_close(together.nfev, alone.nfev, rtol=0.1)  # Rounding moves long runs.
