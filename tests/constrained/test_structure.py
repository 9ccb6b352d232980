"""Large and degenerate problems, which the interior point's factor is for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from benchmarks.trajectory_problems import SYSTEMS, Trajectory
from jaxdescent.linear.kkt import Dense, Sparse
from jaxdescent.options.options import Options

PATH = Trajectory(SYSTEMS["cart-pole"], 50)
DYNAMICS = {"bounds": PATH.bounds, "constraints": jd.Constraint(PATH.defects, 0, 0)}
LEAST_EFFORT = 59.676227
"""Ipopt's."""
BOTH_DTYPES = [np.float64, pytest.param(np.float32, marks=pytest.mark.thorough)]


def swing_up(x0, first=0.0, **options):
    return jd.minimize(PATH.cost, x0, (np.full(4, first, x0.dtype),), **DYNAMICS, **options)


def structure_of(fun, x0, **options):
    return Options.read(fun, **options).for_start(x0).traced(x0, ())[0].kkt


@pytest.mark.parametrize("dtype", BOTH_DTYPES)
def test_a_trajectory_from_afar_and_from_nearby(dtype):
    with jax.enable_x64(dtype == np.float64):
        cold = swing_up(PATH.x0.astype(dtype))
        assert cold.success and cold.nit < 30
        assert_allclose(cold.fun, LEAST_EFFORT, rtol=1e-5)
        assert np.sum(abs(cold.x[4::5]) == 12) >= 1
        again, moved = swing_up(cold.x), swing_up(cold.x, 0.01)
        informed = swing_up(cold.x, 0.01, multipliers=cold.multipliers)
    assert again.success and moved.success and informed.success
    assert again.nit <= 3 and informed.nit < moved.nit <= 15
    assert_allclose(informed.fun, moved.fun, rtol=1e-5)


@pytest.mark.thorough
def test_a_batch_of_trajectories_with_a_guess_for_each():
    firsts = np.random.default_rng(0).normal(0, 0.1, (64, 4))

    def sweep(starts, firsts, **options):
        return jd.multistart(
            PATH.cost, starts, (firsts,), args_axes=0, **DYNAMICS, **options
        ).results

    zeros = jax.tree.map(lambda a: np.zeros((64, *a.shape)), [PATH.defects(PATH.x0, firsts[0])])
    cold = sweep(np.tile(PATH.x0, (64, 1)), firsts, multipliers=zeros)
    warm = sweep(cold.x, firsts + 0.001, multipliers=cold.multipliers)
    assert cold.success.all() and warm.success.all()
    assert np.median(warm.nit) <= 5
    with pytest.raises(ValueError, match="a row for each of the 3 starts"):
        sweep(cold.x[:3], firsts[:3], multipliers=cold.multipliers)


@pytest.mark.thorough
def test_the_derivative_of_a_trajectory():
    """The gentlest push that moves a mass by `far` is proportional to it."""
    steps = 100

    def motion(path, far):
        place, speed, push = path.T
        moves = jnp.diff(place) - (speed[1:] + speed[:-1]) / 2 / steps
        return moves, jnp.diff(speed) - push[1:] / steps, path[0], place[-1] - far, speed[-1]

    def solve(far):
        constraint = jd.Constraint(motion, 0, 0)
        start = np.zeros((steps + 1, 3))
        return jd.minimize(
            lambda path, _: jnp.mean(path[:, 2] ** 2), start, far, constraints=constraint
        ).x

    path, slopes = jax.jit(lambda far: jax.jvp(solve, (far,), (1.0,)))(2.0)
    assert_allclose(slopes, path / 2, atol=1e-8)
    assert_allclose(path[-1, 0], 2)


@pytest.mark.parametrize("wrong", [[np.zeros(3)], [1.0, 2.0, 3.0], "yes"])
def test_multipliers_of_the_wrong_shape(wrong):
    with pytest.raises(ValueError, match=r"like result\.multipliers.*\[\(2,\)\]"):
        jd.minimize(jnp.sum, np.ones(2), constraints=jd.Constraint(jnp.sin, 0), multipliers=[wrong])


def test_what_has_a_factor():
    chain = jd.Constraint(jnp.diff, 0)
    opaque = jax.custom_vjp(lambda x: x.sum())
    opaque.defvjp(
        lambda x: (opaque(x), x), lambda x, g: (g * jax.pure_callback(np.ones_like, x, x),)
    )
    assert isinstance(structure_of(jnp.sum, np.ones(8), constraints=chain), Dense)
    assert isinstance(structure_of(jnp.sum, np.ones(300), constraints=chain), Sparse)
    assert structure_of(jnp.sum, np.ones(300), constraints=chain, max_bytes=1000) is None
    assert structure_of(jnp.sum, np.ones(8), constraints=chain, method="bfgs") is None
    assert structure_of(opaque, np.ones(8), constraints=chain) is None


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_quadratic_in_a_ball_written_with_inequalities(dtype):
    rng = np.random.default_rng(0)
    root, slope = rng.normal(size=(100, 100)), rng.normal(size=(100, 2)) @ (0.5, 0.5)
    hessian, slope = (root @ root.T + np.eye(100)).astype(dtype), slope.astype(dtype)
    constraints = [
        jd.Constraint(lambda x: (x[1] - x[0], x[1] + x[0]), lower=0),
        jd.Constraint(lambda x: x[1].sum(), upper=1),
    ]
    with jax.enable_x64(dtype == np.float64):
        result = jd.minimize(
            lambda x: x[0] @ hessian @ x[0] / 2 - slope @ x[0],
            np.zeros((2, 100), dtype),
            constraints=constraints,
        )
    assert result.success
    assert_allclose(result.fun, -0.58492687, atol=1e-8 + 10 * np.finfo(dtype).eps)


@pytest.mark.thorough
def test_the_greatest_entropy_in_float32():
    places, moments = np.linspace(0, 1, 200, dtype=np.float32), np.array([1, 0.7, 0.5])
    known = jd.Constraint(
        lambda p: p @ np.vander(places, 3, increasing=True).astype(p.dtype), moments, moments
    )
    with jax.enable_x64(False):
        result = jd.minimize(
            lambda p: p @ jnp.log(p), jnp.full(200, 0.005), bounds=(1e-12, None), constraints=known
        )
    assert result.success
    assert_allclose(result.fun, -4.408366, atol=2e-5)


@pytest.mark.parametrize("dtype", BOTH_DTYPES)
@pytest.mark.parametrize("x0", [(0, 0), (0.1, 0.6)])
def test_an_objective_that_ends_where_its_constraint_does(x0, dtype):
    def fun(v):
        return (v[0] - 2) ** 2 + (v[1] - 1.5) ** 2 + (1 - v[0] - v[1]) ** 1.5

    with jax.enable_x64(dtype == np.float64):
        result = jd.minimize(fun, np.array(x0, dtype), constraints=jd.Constraint(jnp.sum, upper=1))
    assert result.success
    assert_allclose(result.x, [0.75, 0.25], atol=2 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.thorough
def test_counts_whose_model_a_constraint_keeps_positive():
    counts, positive = [9, 8, 5, 6, 3, 2, 2, 0, 0, 0], jd.Constraint(lambda p: p[0] - 9 * p[1], 0)
    fit = jd.curve_fit(
        lambda x, a, b: a - b * x, np.arange(10), counts, likelihood="poisson", constraints=positive
    )
    assert_allclose(fit[0], [7, 7 / 9], rtol=1e-6)


@pytest.mark.thorough
def test_the_polynomial_with_the_least_largest_error():
    """Hundreds of constraints are nearly active."""
    places = np.linspace(-1, 1, 400)
    rows = np.vander(places, 6)
    table = np.c_[np.r_[rows, -rows], -np.ones(800)], np.r_[np.exp(places), -np.exp(places)]
    peer = scipy.optimize.linprog(
        np.eye(7)[-1], *table, bounds=(None, None), options={"primal_feasibility_tolerance": 1e-10}
    )
    result = jd.minimize(
        lambda p: p[-1],
        np.zeros(7),
        constraints=jd.Constraint(lambda p: table[0] @ p, upper=table[1]),
    )
    assert result.success
    assert_allclose(result.fun, peer.fun, rtol=1e-5)
    assert np.count_nonzero(result.multipliers[0]) == 7


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_the_sparsest_solution_of_too_few_equations(method):
    rng = np.random.default_rng(0)
    rows, truth = rng.normal(size=(30, 80)), np.pad(rng.normal(size=5), (0, 75))
    equations = jd.Constraint(lambda x: rows @ x, rows @ truth, rows @ truth)
    result = jd.minimize(
        lambda x: 0 * x[0], np.zeros(80), l1=1, constraints=equations, method=method
    )
    assert result.success
    assert_array_equal(result.x == 0, truth == 0)
    assert_allclose(result.x, truth, atol=1e-12)


@pytest.mark.parametrize("method", [None, pytest.param("bfgs", marks=pytest.mark.thorough)])
def test_constraints_that_leave_no_room_or_no_point(method):
    def solve(least, most):
        constraints = [
            jd.Constraint(lambda x: x @ x, lower=least),
            jd.Constraint(lambda x: x @ x, upper=most),
        ]
        return jd.minimize(jnp.sum, np.array([3.0, 1.0]), constraints=constraints, method=method)

    assert solve(1, 1).success
    assert_allclose(solve(1, 1).x, -np.sqrt([0.5, 0.5]), rtol=1e-7)
    assert_allclose(solve(0, 2).multipliers, [0, 0.5], rtol=1e-6)
    assert solve(2, 1).status == jd.Status.INFEASIBLE


@pytest.mark.thorough
def test_a_pattern_that_shows_only_on_the_way():
    """Each spring bites only where its point has gone past 5, unlike any probe near the start."""

    def fun(x):
        return jnp.sum(
            (x - 9) ** 2 + jnp.where(x > 5, (x - 5) ** 2 * (1 + (x - jnp.roll(x, 7)) ** 2), 0)
        )

    result = jd.minimize(
        fun, np.zeros(300), constraints=jd.Constraint(lambda x: x[::2] - x[1::2], 0, 0)
    )
    assert result.success
    assert_allclose(result.x, 7, rtol=1e-7)
