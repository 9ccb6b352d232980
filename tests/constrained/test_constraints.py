"""General constraints, against closed forms. One family of problems shares one program."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import status

import jaxdescent as jd

SIZE, ROWS = 3, 5
INF = np.inf


def quadratic(x, hessian, slope, rows, bends, units):
    x = x / units
    return x @ hessian @ x / 2 + slope @ x


def quadrics(x, hessian, slope, rows, bends, units):
    x = x / units
    return rows @ x + bends * (x @ x)


def solve(hessian, slope, rows, lower, upper, x0=0.0, bends=0.0, units=1.0, dtype=float, **more):
    """Minimise a quadratic with lower ≤ rows·x + bends·‖x‖² ≤ upper. Unused rows are padding."""

    def padded(values, filler=0.0):
        values = np.broadcast_to(values, len(rows))
        return np.pad(values.astype(float), (0, ROWS - len(rows)), constant_values=filler)

    matrix = np.pad(np.array(rows, float), ((0, ROWS - len(rows)), (0, 0)))
    hessian = np.diag(np.broadcast_to(hessian, SIZE)) if np.ndim(hessian) < 2 else hessian
    slope, x0, units = (np.broadcast_to(a, SIZE) for a in (slope, x0, units))
    args = tuple(np.array(a, dtype) for a in (hessian, slope, matrix, padded(bends), units))
    constraint = jd.Constraint(quadrics, padded(lower, -1), padded(upper, 1))
    more.setdefault("bounds", (-INF, INF))
    with jax.enable_x64(dtype is float):
        start = (x0 * units).astype(dtype)
        return jax.device_get(jd.minimize(quadratic, start, args, constraints=constraint, **more))


def by_enumeration(hessian, slope, rows, upper):
    """The minimum of a convex quadratic with rows·x ≤ upper, and its multipliers."""
    for count in range(SIZE + 1):
        for active in map(list, itertools.combinations(range(len(rows)), count)):
            matrix = np.block([[hessian, rows[active].T], [rows[active], np.zeros((count, count))]])
            found = np.linalg.solve(matrix, np.concatenate([-slope, upper[active]]))
            if np.all(found[SIZE:] >= 0) and np.all(rows @ found[:SIZE] <= upper + 1e-9):
                return found[:SIZE], np.bincount(active, found[SIZE:], len(rows))
    raise AssertionError("The problem has no feasible point.")


def test_more_equalities_than_variables():
    rows, sides = [[1, 1, 1], [1, 1, 1], [1, -1, 0], [2, 0, 1]], [3, 3, 1, 4]
    result = solve(2, 0, rows, sides, sides)
    assert status(result) == jd.Status.CONVERGED
    assert_allclose(result.x, [1.5, 0.5, 1], rtol=1e-13)
    assert_allclose(result.jac + result.multipliers[0][:4] @ np.array(rows), 0, atol=1e-9)
    assert "violation" in repr(result)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("x0", [0.0, [3.0, -1.0, 2.0], 1000.0])
def test_contradictory_constraints_are_infeasible(x0, dtype):
    result = solve(2, 0, [[1, 1, 0], [1, 1, 0]], [2, -INF], [INF, 1], x0, dtype=dtype)
    assert status(result) == jd.Status.INFEASIBLE
    assert not result.success
    assert 0.4999 <= result.violation <= 1.0001
    assert np.sign(result.multipliers[0]).tolist() == [-1, 1, 0, 0, 0]


def test_a_ball_beyond_the_bounds_is_infeasible():
    result = solve(0, 1, [[0, 0, 0]], -INF, 1, 3.0, bends=1, bounds=(1, 5))
    assert status(result) == jd.Status.INFEASIBLE
    assert (result.x.tolist(), result.violation) == ([1, 1, 1], 2)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("x0", [[0, 0, 1], [0, 1, 0], 0], ids=["maximum", "saddle", "centre"])
def test_it_leaves_a_constrained_maximum(x0, dtype):
    result = solve([2, 4, 6], 0, [[0, 0, 0]], 1, 1, x0, bends=1, dtype=dtype)
    assert result.success
    assert_allclose(abs(result.x), [1, 0, 0], atol=1e-3)
    assert_allclose([result.fun, result.multipliers[0][0]], [1, -1], rtol=1e-4)


@pytest.mark.parametrize("sides", [(0, 1), (-1, 0)])
def test_it_leaves_a_maximum_on_a_side_that_bears_no_force(sides):
    result = solve([-2, 2, 2], 0, [[1, 0, 0]], *sides)
    assert result.success
    assert_allclose(result.x, [sum(sides), 0, 0], atol=1e-7)


def test_a_start_where_a_constraint_is_nan():
    assert status(solve(2, 0, [[np.nan, 0, 0]], 0, 1)) == jd.Status.NON_FINITE


def test_a_ray_of_feasible_points_is_unbounded():
    assert status(solve(0, [-1, 0, 0], [[1, -1, 0]], -INF, 0)) == jd.Status.UNBOUNDED


def test_a_steep_concave_objective_is_held():
    result = solve(-2, [0.1, 0.2, 0.3], np.eye(3), -1, 1, -1e-3)
    assert result.success
    assert_allclose(abs(result.x), 1, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-7), (np.float32, 3e-3)])
@pytest.mark.parametrize("seed", range(40))
def test_no_unit_changes_the_answer(seed, dtype, tolerance):
    rng = np.random.default_rng(seed)
    root, slope, rows = (rng.normal(size=shape) for shape in ((5, SIZE), SIZE, (ROWS, SIZE)))
    hessian, upper = root.T @ root, rows @ rng.normal(size=SIZE) + rng.uniform(0, 1, ROWS)
    x, multipliers = by_enumeration(hessian, slope, rows, upper)
    units, of_rows, height = (10 ** rng.uniform(-6, 6, size) for size in (SIZE, ROWS, ()))
    scaled = height * hessian, height * slope, of_rows[:, None] * rows, -INF, of_rows * upper
    result = solve(*scaled, (seed % 4 > 0) * rng.normal(size=SIZE), units=units, dtype=dtype)
    assert result.success
    assert_allclose(result.x / units, x, atol=tolerance)
    assert np.max(rows @ (result.x / units) - upper) < 100 * np.finfo(dtype).eps
    found = result.multipliers[0] * of_rows / height
    assert_allclose(found, multipliers, atol=10 * tolerance * (1 + max(multipliers)))


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-7), (np.float32, 3e-3)])
@pytest.mark.parametrize("seed", range(20))
def test_the_lowest_point_of_a_ball_in_any_units(seed, dtype, tolerance):
    rng = np.random.default_rng(seed)
    slope, (height, unit), units = (
        rng.normal(size=SIZE),
        *(10 ** rng.uniform(-6, 6, n) for n in (2, 3)),
    )
    x0, lower = rng.normal(size=SIZE) * [0, 0.01, 1, 100][seed % 4], [-INF, unit][seed % 3 == 0]
    result = solve(0, height * slope, [[0, 0, 0]], lower, unit, x0, unit, units, dtype)
    assert result.success
    assert_allclose(result.x / units, -slope / np.linalg.norm(slope), atol=tolerance)


def test_budgets_hold_over_all_solves():
    result = solve([2, 4, 6], 1, [[0, 0, 0]], 1, 1, 3.0, bends=1, maxiter=2)
    assert (status(result), result.nit) == (jd.Status.MAXITER, 2)


def test_a_bound_is_never_crossed():
    def fun(v):
        return v[0] + v[0] ** 1.5 + (v[1] - 2) ** 2

    constraint = jd.Constraint(lambda v: v[0] + v[1], upper=1)
    result = jd.minimize(fun, [1.0, 1.0], bounds=([0, None], None), constraints=constraint)
    assert result.success
    assert result.x[0] == 0
    assert_allclose([result.x[1], result.multipliers[0]], [1, 2], rtol=1e-8)


def test_a_result_without_constraints_has_no_violation():
    result = jd.Result(np.zeros(2), np.float32(1), np.zeros(2), None, 0, 0, np.int32(0))
    assert (result.violation, result.multipliers) == (0, [])


@pytest.mark.thorough
def test_ctol_is_a_promise():
    problem = 0, 1, [[0, 0, 0]], 2, 2, 3.0, 1
    loose = solve(*problem, ctol=1e-3)
    assert loose.success
    assert loose.violation <= 1e-3
    results = [solve(0, [1, 2, k], *problem[2:], ctol=0) for k in range(8)]
    assert all(result.success == (result.violation == 0) for result in results)


@pytest.mark.thorough
def test_many_variables_need_no_matrix():
    size = 20_000
    point = np.random.default_rng(0).normal(size=size) / 100
    falling = np.sort(point)[::-1]
    levels = (np.cumsum(falling) - 1) / np.arange(1, size + 1)
    options = {"bounds": (0, None), "constraints": jd.Constraint(jnp.sum, 1, 1)}
    result = jd.minimize(lambda x: jnp.sum((x - point) ** 2), np.full(size, 1 / size), **options)
    assert result.success
    nearest = np.maximum(point - levels[falling > levels][-1], 0)
    assert np.array_equal(result.x == 0, nearest == 0)
    assert_allclose(result.x, nearest, atol=1e-8)  # The value cannot show less than √ε.


@pytest.mark.thorough
def test_a_trajectory():
    """The gentlest push that moves a mass by 1 in a time of 1."""
    steps = 100

    def motion(path):
        place, speed, push = path["place"], path["speed"], path["push"]
        return {
            "place": jnp.diff(place) - (speed[1:] + speed[:-1]) / 2 / steps,
            "speed": jnp.diff(speed) - push / steps,
            "ends": jnp.stack([place[0], speed[0], place[-1] - 1, speed[-1]]),
        }

    start = {"place": np.zeros(steps + 1), "speed": np.zeros(steps + 1), "push": np.zeros(steps)}
    constraint = jd.Constraint(motion, 0, 0)
    result = jd.minimize(lambda path: jnp.mean(path["push"] ** 2), start, constraints=constraint)
    assert result.success
    assert_allclose(result.fun, 12 / (1 - steps**-2), rtol=1e-10)
    assert result.multipliers[0]["speed"].shape == (steps,)
