"""The nearest point of a half-plane or a disc, through each way to call the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import distance, status

import jaxdescent as jd

POINT = np.array([2.0, 0.0])
DISC = jd.Constraint(lambda x, point: x @ x, upper=1)
POINTS = np.random.default_rng(0).normal(size=(24, 2))
ON_DISC = POINTS / np.maximum(np.linalg.norm(POINTS, axis=1, keepdims=True), 1)


def test_derivatives_of_the_solution_and_the_multiplier():
    def solve(point, side):
        constraints = [
            jd.Constraint(lambda x, _: x.sum(), upper=side),
            jd.Constraint(distance, upper=9),
        ]
        result = jd.minimize(distance, np.zeros(2), point, constraints=constraints)
        found = result.x, result.multipliers[0], result.multipliers[1], result.fun
        return jnp.hstack(found), jnp.hstack(found)

    (by_point, by_side), values = jax.jit(jax.jacrev(solve, (0, 1), has_aux=True))(POINT, 1.0)
    assert_allclose(values, [1.5, -0.5, 1, 0, 0.5], rtol=1e-12)
    assert_allclose(by_point, [*(np.eye(2) - 0.5), [1, 1], [0, 0], [1, 1]], atol=1e-10)
    assert_allclose(by_side, [0.5, 0.5, -1, 0, -1], atol=1e-10)


@pytest.mark.parametrize("compiler", ["native", pytest.param("xla", marks=pytest.mark.thorough)])
def test_each_start_has_its_own_constraint(compiler):
    radii = np.linspace(0.1, 2, len(POINTS))
    ball = jd.Constraint(lambda x, point, radius: x @ x - radius**2, upper=0)
    options = {"args_axes": 0, "constraints": ball, "compiler": compiler}
    sweep = jd.multistart(lambda x, p, _: distance(x, p), 0 * POINTS, (POINTS, radii), **options)
    excess = np.maximum(np.linalg.norm(POINTS, axis=1) / radii, 1)
    assert sweep.results.success.all()
    assert_allclose(sweep.results.x, POINTS / excess[:, None], atol=1e-8)
    assert_allclose(sweep.results.multipliers[0], excess - 1, atol=1e-7)
    assert sweep.results[3].violation < 1e-14


@pytest.mark.thorough
def test_the_gradient_of_a_sweep_on_a_mesh():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("starts",))

    def total(points):
        options = {"args_axes": 0, "constraints": DISC, "mesh": mesh}
        return jd.multistart(distance, 0 * POINTS, (points,), **options).results.x[:, 0].sum()

    def exact(points):
        return jnp.sum(points[:, 0] / jnp.maximum(jnp.linalg.norm(points, axis=1), 1))

    assert_allclose(jax.jit(jax.grad(total))(POINTS), jax.jit(jax.grad(exact))(POINTS), atol=1e-7)


def test_only_a_constraint_differs_across_shards():
    def solve(side):
        ball = jd.Constraint(lambda x, side: x @ x - side[0], upper=0)
        return jd.minimize(lambda x, _: x.sum(), np.ones(2), side, constraints=ball).x

    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("starts",)), jax.P("starts")
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(sharded, np.arange(1.0, 5)).shape == (8,)


@pytest.mark.thorough
def test_a_solver_pauses_saves_and_goes_on(tmp_path):
    short, long = (jd.Solver(distance, constraints=DISC, maxiter=most) for most in (2, 100))
    fresh = short.init(np.array([0.3, 0.4]), POINT)
    assert_allclose(short.result(fresh).fun, 1.7**2 + 0.4**2)
    state = short.run(fresh, POINT, steps=1)
    assert (short.result(state).nit, state.is_running) == (1, True)
    assert_allclose(short.result(state).fun, distance(short.result(state).x, POINT))
    state = short.run(state, POINT)
    assert status(short.result(state)) == jd.Status.MAXITER
    short.save(tmp_path / "state", state)
    result = long.result(long.run(long.load(tmp_path / "state", fresh), POINT))
    assert result.success
    assert_allclose([*result.x, result.multipliers[0]], [1, 0, 1], atol=1e-8)


@pytest.mark.thorough
def test_the_history_and_the_callback_show_the_users_objective():
    seen = []
    options = {"constraints": DISC, "history": True, "maxiter": 100, "callback": seen.append}
    result = jd.minimize(distance, np.array([0.3, 0.4]), POINT, **options)
    assert [int(each.nit) for each in seen] == list(range(1, int(result.nit) + 1))
    assert_allclose([each.fun for each in seen], [distance(each.x, POINT) for each in seen])
    path = np.asarray(result.history.x)
    assert_allclose(result.history.fun, np.sum((path - POINT[None]) ** 2, axis=1))
    assert_array_equal(path[[0, -1]], [[0.3, 0.4], result.x])
    options["callback"] = lambda so_far: bool(so_far.nit == 2)
    stopped = jd.minimize(distance, np.array([0.3, 0.4]), POINT, **options)
    assert (status(stopped), stopped.nit) == (jd.Status.CALLBACK, 2)


@pytest.mark.thorough
def test_walkers_hop_along_a_circle_with_a_checkpoint(tmp_path):
    def lobes(x):  # On the circle it is −cos 4θ − cos(θ)/2.
        return 8 * (x[0] * x[1]) ** 2 - 1 - x[0] / 2

    def hop(side):
        circle, starts = jd.Constraint(lambda x: x @ x, side, side), np.array([[-1.0, 0.1]] * 4)
        options = {"niter": 20, "stepsize": 2.0, "checkpoint": tmp_path / "walk"}
        return jd.basinhopping(lobes, starts, key=jax.random.key(0), constraints=circle, **options)

    sweep = hop(1)
    assert_array_equal(sweep.results.nit, 20)
    assert_allclose([*sweep.best.x, sweep.best.fun], [1, 0, -1.5], atol=1e-7)
    with pytest.raises(ValueError, match="another value of constraints"):
        hop(2)


@pytest.mark.thorough
def test_least_squares():
    result = jd.least_squares(lambda x, point: x - point, np.ones(2), POINT, constraints=DISC)
    assert result.success
    assert_allclose(
        [*result.x, result.multipliers[0], *result.residuals], [1, 0, 0.5, -1, 0], atol=1e-8
    )


def test_scipys_three_forms():
    def fun(x, point):
        return jnp.sum((x - point) ** 2)

    constraints = [
        {"type": "ineq", "fun": lambda x, most: most - x[0], "args": (1.0,)},
        {"type": "eq", "fun": lambda x: x[1] - 2 * x[2]},
        scipy.optimize.LinearConstraint([[0, 0, 0, 1, 1]], -np.inf, 1),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1.0, 0, 0, 0, 1]]), 1.5),
        scipy.optimize.NonlinearConstraint(lambda x: [x[1] ** 2, x[3]], -np.inf, [4, 7]),
    ]
    call = {"args": (np.array([3.0, 3, 3, 2, 0]),), "method": "SLSQP", "constraints": constraints}
    result = jd.minimize(fun, np.zeros(5), **call, options={"maxiter": 200, "ftol": 1e-12})
    assert result.success
    assert_allclose(result.x, [1, 2, 1, 0.5, 0.5], rtol=1e-9)
    assert_allclose(np.hstack(result.multipliers), [-8, -2, 3, -4, 1, 0], atol=1e-5)


def in_numpy(x):
    return np.sin(x)


@pytest.mark.parametrize(
    ("wrong", "error", "words"),
    [
        (jd.Constraint(in_numpy, 0), TypeError, r"constraints\[1\] \(in_numpy\).*jax.numpy"),
        (
            jd.Constraint(jnp.sin, np.zeros(3)),
            ValueError,
            r"lower side of constraints\[1\].*\(2,\)",
        ),
        (
            jd.Constraint(jnp.sin, [0, 2], 1),
            ValueError,
            r"constraints\[1\].*lower <= upper.*element 1",
        ),
        (jd.Constraint(jnp.sin, np.nan), ValueError, r"constraints\[1\].*NaN"),
        (jd.Constraint(jnp.sin), ValueError, r"constraints\[1\].*limits nothing"),
        (jd.Constraint(lambda x: x > 0, 1), TypeError, r"constraints\[1\] must return real"),
        (jd.Constraint(lambda x: x @ jnp.ones(3), 1), TypeError, r"In constraints\[1\]"),
        (jd.Constraint(lambda x, more: x, 1), TypeError, r"constraints\[1\].*same args"),
        (jd.Constraint(lambda x: {"a": x}, {"b": 0}), ValueError, r"constraints\[1\] names 'b'"),
        (
            scipy.optimize.LinearConstraint(np.ones((1, 3)), 0),
            ValueError,
            r"\[1\]: A has 3 columns",
        ),
        ({"type": "less", "fun": jnp.sum}, ValueError, r'"type" of constraints\[1\]'),
        (jnp.sum, TypeError, r"constraints\[1\] must be a Constraint"),
    ],
)
def test_a_mistake_names_its_constraint(wrong, error, words):
    constraints = [jd.Constraint(jnp.sum, 0), wrong]
    with pytest.raises(error, match=words):
        jd.minimize(jnp.sum, np.ones(2), method="trust-constr", constraints=constraints)


@pytest.mark.parametrize("wrong", [{"l1": -1.0}, {"l1": "yes"}, {"l1": np.ones(3)}, {"ctol": -1}])
def test_a_mistake_names_its_option(wrong):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(wrong))} must"):
        jd.minimize(jnp.sum, np.ones(2), **wrong)


def test_jitted_constraints_are_traced_once_and_still_see_new_args_sides_and_partners(monkeypatch):
    def nearest(point, *constraints):
        return jd.minimize(distance, np.zeros(2), point, constraints=constraints).x

    first, second, total = map(jax.jit, (lambda x, _: x[0], lambda x, _: x[1], lambda x, _: sum(x)))
    pair = jd.Constraint(first, upper=1), jd.Constraint(second, upper=1)
    assert_allclose(nearest(np.array([2.0, 3]), *pair), [1, 1])
    with monkeypatch.context() as patch:
        patch.delattr("jaxdescent.problem.constraints.trace")
        moved = nearest(np.array([0.5, 3]), pair[0], jd.Constraint(second, upper=2))
    assert_allclose(moved, [0.5, 2])
    other = nearest(np.array([3.0, 3]), pair[0], jd.Constraint(total, upper=3))
    assert_allclose(other, [1, 2])
