"""Large sparse problems through the public calls, against closed forms and dense algebra."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxdescent as jd
from jaxdescent.linear import search
from jaxdescent.options.options import Options

SIZE, SETS = 300, 150
T = np.linspace(0, 4, 12)
PLACES = np.linspace(0, 1, SIZE)
DATA = np.sin(6 * PLACES) + np.random.default_rng(0).normal(0, 0.1, SIZE)
SMOOTHING = np.r_[np.eye(SIZE), 3000 * np.diff(np.eye(SIZE), 2, axis=0)]
"""A matrix of condition 10⁴, so conjugate gradients alone leave each step far from exact."""


def smoothing(x, data):
    return jnp.concatenate([x - data, 3000 * jnp.diff(x, 2)])


def smoothed(data):
    return np.linalg.lstsq(SMOOTHING, np.r_[data, np.zeros(SIZE - 2)])[0]


def graph(x, first, second, gaps):
    return jnp.append(x[second] - x[first] - gaps, x[0])


def loops():
    """Give the edges of a ring with some chords, their gaps, and the incidence matrix."""
    first = np.r_[np.arange(SIZE), np.arange(0, SIZE, 10)]
    second = np.r_[np.arange(1, SIZE + 1), np.arange(37, SIZE + 37, 10)] % SIZE
    incidence = np.r_[np.eye(SIZE)[second] - np.eye(SIZE)[first], np.eye(1, SIZE)]
    return first, second, np.random.default_rng(0).normal(size=len(first)), incidence


def decays(t, rate, size, level):
    return size[:, None] * jnp.exp(-rate * t)[None, :] + level[:, None]


def decay_jacobian(p):
    """Give the Jacobian, in the order of the sorted names: level, rate, size."""
    fading = np.exp(-p["rate"] * T)
    by_rate = np.outer(p["size"], -T * fading).reshape(-1, 1)
    own = (np.kron(np.eye(SETS), column[:, None]) for column in (np.ones_like(T), fading))
    return np.c_[next(own), by_rate, next(own)]


def fit_decays(dtype=float, **options):
    random = np.random.default_rng(0)
    y = decays(T, 1.3, *random.uniform(1, 2, (2, SETS))) + random.normal(0, 0.05, (SETS, len(T)))
    start = {
        "rate": np.ones((), dtype),
        "size": np.ones(SETS, dtype),
        "level": np.ones(SETS, dtype),
    }
    return jd.curve_fit(decays, T.astype(dtype), np.asarray(y, dtype), start, 0.05, True, **options)


def joined(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def sparsity_of(fun, x, *args, **options):
    return Options.read(fun, **options).for_start(x).traced(x, args)[0].sparsity


@pytest.fixture(scope="module")
def fit():
    return fit_decays()


@pytest.fixture(scope="module")
def covariance(fit):
    jacobian = decay_jacobian(fit.result.x) / 0.05
    return np.linalg.inv(jacobian.T @ jacobian)


def test_a_stiff_problem_takes_a_few_steps_and_new_data_cost_no_search(compilations, monkeypatch):
    first = jd.least_squares(smoothing, DATA, (DATA,))
    compilations.clear()
    monkeypatch.setattr(search, "find_pattern", None)
    second = jd.least_squares(smoothing, DATA**2, (DATA**2,))
    assert first.success and second.success and max(first.nit, second.nit) <= 4
    np.testing.assert_allclose([first.x, second.x], [smoothed(DATA), smoothed(DATA**2)], atol=1e-7)
    assert not compilations


@pytest.mark.parametrize("compiler", ["xla", pytest.param("native", marks=pytest.mark.thorough)])
def test_a_solve_and_its_derivative_have_the_factor_under_jit(compiler):
    def middle(data):
        result = jd.least_squares(smoothing, data, (data,), compiler=compiler)
        return result.x[SIZE // 2], result.nit

    (value, steps), slopes = jax.jit(jax.value_and_grad(middle, has_aux=True))(DATA)
    assert steps <= 4
    np.testing.assert_allclose(value, smoothed(DATA)[SIZE // 2], atol=1e-7)
    np.testing.assert_allclose(slopes, np.linalg.pinv(SMOOTHING)[SIZE // 2, :SIZE], atol=1e-9)


@pytest.mark.thorough
def test_bounds_and_fixed_variables_are_kept():
    is_fixed, start = np.arange(SIZE) == 100, np.full(SIZE, 0.25)
    result = jd.least_squares(smoothing, start, (DATA,), bounds=(-0.5, 0.5), fixed=is_fixed)
    target = np.r_[DATA, np.zeros(SIZE - 2)] - 0.25 * SMOOTHING[:, 100]
    expected = scipy.optimize.lsq_linear(
        SMOOTHING[:, ~is_fixed], target, (-0.5, 0.5), "bvls", 1e-14
    )
    assert result.success and result.x[100] == 0.25 and np.any(expected.active_mask)
    np.testing.assert_allclose(result.x[~is_fixed], expected.x, atol=1e-6)


def test_only_a_large_sparse_problem_with_room_gets_a_factor(monkeypatch):
    squares, (first, second, gaps, _) = jd.SumOfSquares(smoothing), loops()
    assert len(sparsity_of(squares, DATA, DATA).colouring.palette) == 3
    assert sparsity_of(squares, DATA, DATA, max_bytes=30_000) is None
    monkeypatch.setattr(search, "find_pattern", None)
    assert sparsity_of(jd.SumOfSquares(lambda x: x / jnp.sum(x)), DATA) is None
    monkeypatch.setattr(search, "sample", None)
    assert sparsity_of(squares, DATA[:200], DATA[:200]) is None
    assert sparsity_of(squares, DATA, DATA, method="lbfgs") is None
    traced = jax.eval_shape(
        lambda i: sparsity_of(jd.SumOfSquares(graph), DATA, i, second, gaps), first
    )
    assert traced is None


@pytest.mark.thorough
def test_a_given_pattern_serves_traced_indices_and_a_wrong_one_costs_only_time():
    *edges, incidence = loops()
    expected = np.linalg.lstsq(incidence, np.r_[edges[2], 0])[0]
    for pattern in (scipy.sparse.csr_matrix(incidence), np.roll(incidence, 5, axis=1)):
        result = jax.jit(
            lambda *edges, p=pattern: jd.least_squares(graph, DATA, edges, jac_sparsity=p)
        )(*edges)
        assert result.success and result.nit < 15
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"jac_sparsity .* shape \(331, 300\), not \(300, 331\)"):
        jd.least_squares(graph, DATA, tuple(edges), jac_sparsity=incidence.T)


def test_newtons_method_factorises_a_hessian_that_is_indefinite_at_first():
    def wells(x):
        # Its only minima have every x at 1, or every x at −1.
        return jnp.sum((x**2 - 1) ** 2) + 1e6 * jnp.sum(jnp.diff(x) ** 2)

    start = 0.1 + 0.05 * np.sin(6 * PLACES)
    assert len(sparsity_of(wells, start, method="newton").colouring.palette) == 3
    assert sparsity_of(wells, start, method="newton-cg") is None
    result = jd.minimize(wells, start, method="newton")
    assert result.success and result.nit < 20
    np.testing.assert_allclose(abs(result.x), 1, atol=1e-8)


def test_a_global_fit_has_the_dense_covariance_but_forms_it_only_when_asked(fit, covariance):
    stderr = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(joined(fit.stderr), stderr, rtol=1e-7)
    assert f"± {stderr[SETS]:.2g}" in repr(fit).splitlines()[1]
    assert max(leaf.size for leaf in jax.tree.leaves(fit)) < covariance.size / 10
    popt, pcov = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(pcov, covariance, rtol=1e-7)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(stderr, stderr), rtol=1e-7)
    assert isinstance(pcov, np.ndarray) and popt["rate"] == fit[0]["rate"]


def test_its_curve_and_derived_values_have_the_dense_errors(fit, covariance):
    jacobian = decay_jacobian(fit.result.x)
    variances = np.sum(jacobian @ covariance * jacobian, axis=1)
    np.testing.assert_allclose(fit.predict(T)[1].ravel(), np.sqrt(variances), rtol=1e-7)
    error = fit.derived(lambda p: jnp.sum(p["size"]))[1]
    np.testing.assert_allclose(error, np.sqrt(covariance[-SETS:, -SETS:].sum()), rtol=1e-7)


@pytest.mark.thorough
def test_its_shared_parameter_has_an_interval(fit):
    lower, upper = fit.interval(parameters="rate")
    y = decays(T, **fit.result.x) - 0.05 * fit.result.residuals
    for end in (lower["rate"], upper["rate"]):
        # At a given rate the model is linear.
        misfits = np.linalg.lstsq(np.c_[np.exp(-end * T), np.ones_like(T)], np.asarray(y).T)[1]
        np.testing.assert_allclose(misfits.sum() / 0.05**2 - fit.chisqr, 1, rtol=2e-3)


@pytest.mark.thorough
def test_its_errors_in_float32_take_a_fixed_parameter_as_known(covariance):
    with jax.enable_x64(False):
        fit = fit_decays(np.float32, fixed={"level": np.arange(SETS) == 0}, max_bytes=500_000)
    jacobian = decay_jacobian(jax.tree.map(np.float64, fit.result.x))[:, 1:] / 0.05
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    np.testing.assert_allclose(joined(fit.stderr), np.r_[0, expected], rtol=1e-4)


@pytest.mark.thorough
def test_a_large_fit_that_fails_says_why():
    start = {"rate": -1e3, "size": np.ones(SETS), "level": np.ones(SETS)}
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jd.curve_fit(decays, T, np.ones((SETS, len(T))), start, 0.05, True)


def test_with_no_room_for_a_matrix_there_are_still_errors_and_infinite_ones():
    def residuals(x, data):
        # The last two variables count only by their sum.
        return jnp.append(x[:-2], x[-2] + x[-1]) * (1 + PLACES[1:]) - data[1:]

    options = {"args": (DATA,), "max_bytes": 200_000}
    result = jd.least_squares(residuals, np.ones(SIZE), **options)
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"x\[298\], x\[299\] are infinite"):
        errors = jd.uncertainty(jd.SumOfSquares(residuals), result, absolute_sigma=True, **options)
    np.testing.assert_allclose(errors.stderr, np.r_[1 / (1 + PLACES[1:-1]), np.inf, np.inf])
    with pytest.raises(ValueError, match=r"covariance of 300 parameters needs .* stderr"):
        _ = errors.covariance
