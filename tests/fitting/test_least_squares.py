"""Levenberg-Marquardt reaches SciPy's minima, in any units and with any kind of residual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from numpy.testing import assert_allclose
from support import seeds

import jaxdescent as jd
from jaxdescent.linear.dense import factorise

RANDOM = np.random.default_rng(0)
T = np.linspace(-4, 4, 40)
START = np.array([1.0, 0.0, 2.0])


def peak(p, y, xp=jnp):
    return p[0] * xp.exp(-((T.astype(y.dtype) - p[1]) ** 2) / p[2]) - y


Y = peak([2, 0.7, 1.2], 0.05 * RANDOM.normal(size=40), np)
BEST = scipy.optimize.least_squares(peak, START, "cs", args=(Y, np), xtol=1e-15, ftol=1e-15).x


def in_units(z, unit, origin, scale, y):
    return scale * peak((z - origin) / unit, y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=seeds)
def test_units_origins_and_scales_change_neither_the_answer_nor_much_the_cost(dtype, seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-8, 8, 3)
    args = [dtype(a) for a in (unit, 10 * unit * rng.normal(size=3), 10 ** rng.uniform(-6, 6), Y)]
    result = jd.least_squares(in_units, dtype(START * unit + args[1]), tuple(args))
    assert result.success and result.nfev <= 25
    assert_allclose((result.x - args[1]) / unit, BEST, rtol=1e-3 if dtype == np.float32 else 1e-6)
    assert_allclose(result.cost, np.sum(np.square(result.residuals)) / 2, rtol=1e-3)


@pytest.mark.parametrize(("of_x", "of_data"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_data_and_parameters_may_differ_in_precision(of_x, of_data):
    result = jd.least_squares(peak, of_x(START), of_data(Y))
    assert result.success and result.x.dtype == of_x
    assert_allclose(result.x, BEST, rtol=1e-4)


@given(seed=seeds)
def test_a_start_on_the_bounds_reaches_the_constrained_minimum(seed):
    rng = np.random.default_rng(seed)
    matrix, vector = rng.normal(size=(8, 4)) + 2, 3 * rng.normal(size=8)
    bounds = -rng.uniform(0.1, 1, 4), rng.uniform(0.1, 1, 4)
    x0 = np.where(rng.random(4) < 0.5, *bounds)
    result = jd.least_squares(lambda x, a, b: a @ x - b, x0, (matrix, vector), bounds=bounds)
    assert result.success and result.nfev <= 20
    assert_allclose(
        result.x, scipy.optimize.lsq_linear(matrix, vector, bounds, "bvls").x, atol=1e-7
    )


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_is_scipys(loss):
    y = Y + 2 * (np.arange(40) % 11 == 0)
    expected = scipy.optimize.least_squares(peak, BEST, loss=loss, f_scale=0.2, args=(y, np))
    assert_allclose(jd.SumOfSquares(peak, loss, 0.2)(expected.x, y), expected.cost)


@pytest.mark.parametrize("jac", [None, "given"])
def test_complex_residuals_in_a_pytree(jac):
    signal = (1 + 2j) * np.exp(0.8j * T)

    def misfit(p):
        return {
            "wave": p["gain"] * jnp.exp(1j * p["pitch"] * T) - signal,
            "prior": p["pitch"] - 0.8,
        }

    def jacobian(p):
        wave = jnp.exp(1j * p["pitch"] * T)
        return {"wave": {"gain": wave, "pitch": 1j * T * p["gain"] * wave}, "prior": (0j, 1.0)}

    result = jd.least_squares(misfit, {"gain": 1j, "pitch": 0.7}, jac=jac and jacobian, gtol=1e-9)
    assert result.success and result.nfev < 15
    assert_allclose([result.x["gain"], result.x["pitch"]], [1 + 2j, 0.8])
    assert result.residuals["wave"].shape == (40,)


def test_a_saddle_with_a_jacobian_of_full_rank_is_left_and_a_wrong_jacobian_is_no_success():
    def fit(x0, error):
        def jacobian(x, error):
            return jnp.array([[1, 0], [0, 1], [error, 4 * x[1]]])

        return jd.least_squares(
            lambda x, _: [x[0], x[1], 2 * x[1] ** 2 - 1], x0, error, jac=jacobian
        )

    result = fit([1.0, 0.0], 0.0)
    assert result.success
    assert_allclose(abs(result.x), [0, (3 / 8) ** 0.5], atol=1e-8)
    assert not fit([1.0, 1.0], 0.5).success


@pytest.mark.parametrize("max_bytes", [1e5, pytest.param(1e8, marks=pytest.mark.thorough)])
def test_many_parameters_need_no_dense_matrix_and_no_room_for_a_sparse_one(max_bytes):
    units = np.geomspace(1e-3, 1e3, 20_000)

    def chain(x):
        even, odd = (x / units).reshape(-1, 2).T
        return 1 - even, 10 * (odd - even**2)

    result = jd.least_squares(
        chain, np.resize([-1.2, 1], 20_000) * units, gtol=1e-7, max_bytes=max_bytes
    )
    assert result.success and result.nit < 60
    assert_allclose(result.x, units, rtol=1e-6)


@pytest.mark.thorough
def test_a_sweep_and_a_solver_take_a_sum_of_squares(tmp_path):
    objective = jd.SumOfSquares(peak)
    sweep = jd.multistart(objective, START + RANDOM.uniform(0, 0.5, (40, 3)), Y)
    assert_allclose(sweep.minima().x, BEST[None], rtol=1e-6)
    assert sweep.results.nfev.max() < 25
    solver = jd.Solver(objective, gtol=1e-8)
    state = solver.init(START, Y)
    solver.save(tmp_path / "state", solver.run(state, Y, steps=2))
    assert_allclose(solver.result(solver.run(solver.load(tmp_path / "state", state), Y)).x, BEST)

    errors = jd.uncertainty(objective, sweep.results, Y)
    jacobian = np.asarray(jax.jacfwd(peak)(BEST, Y))
    expected = np.sum(peak(BEST, Y, np) ** 2) / 37 * np.linalg.inv(jacobian.T @ jacobian)
    assert_allclose(errors.covariance[7], expected, rtol=1e-5, atol=1e-10)


def test_a_likelihoods_errors_and_what_it_leaves_open():
    def surprise(p):
        mean = p["factors"][0] * p["factors"][1]
        return jnp.sum(jnp.log(p["width"]) + ((Y - mean) / p["width"]) ** 2 / 2)

    result = jd.minimize(surprise, {"factors": np.array([1.0, 2]), "width": 1.0}, gtol=1e-5)
    errors = jd.uncertainty(surprise, result).stderr
    assert_allclose(errors["width"], Y.std() / 80**0.5, rtol=1e-5)
    assert np.all(errors["factors"] == np.inf)


def test_levenberg_marquardt_needs_residuals():
    with pytest.raises(TypeError, match="SumOfSquares"):
        jd.minimize(jnp.sum, START, method="lm")


@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize("condition", [10, 1e11])
def test_a_factor_solves_its_problem_however_ill_conditioned(size, condition):
    left, _, right = np.linalg.svd(RANDOM.normal(size=(60, size)), full_matrices=False)
    matrix = left * np.geomspace(1, condition, size) @ right
    answer = RANDOM.normal(size=size)
    factor, _ = jax.jit(factorise)(matrix.T, -matrix @ answer)
    assert_allclose(factor.solution(), answer, atol=1e-14 * condition)
