"""Under JAX's transformations a solve is a custom call, and the loop that defines it agrees."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.run import primitive

STARTS, PLACES = np.random.default_rng(0).uniform(-2, 2, (12, 2)), np.linspace(0.5, 1.5, 12)
MINIMA = np.c_[PLACES, PLACES**2]


@pytest.fixture(params=["native", pytest.param("xla", marks=pytest.mark.thorough)])
def compiler(request):
    return request.param


def valley(x, place):
    """Give a valley whose minimum is at (place, place²)."""
    return (place - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def solve(x, place, **options):
    return jd.minimize(valley, x, (place,), **options).x


def is_native(function, *inputs):
    return "custom_call @jaxdescent_" in jax.jit(function).lower(*inputs).as_text()


def test_by_default_it_is_native_and_gives_the_bits_of_the_eager_call():
    assert is_native(solve, STARTS[0], PLACES[0]) and is_native(jax.vmap(solve), STARTS, PLACES)
    assert not is_native(partial(solve, compiler="xla"), STARTS[0], PLACES[0])
    assert_array_equal(jax.jit(solve)(STARTS[0], PLACES[0]), solve(STARTS[0], PLACES[0]))
    sweep = partial(jd.multistart, valley, args_axes=0)
    eager = sweep(STARTS, PLACES).results
    traced = jax.jit(sweep)(STARTS, PLACES).results
    assert_array_equal(traced.x, eager.x)
    assert_array_equal(traced.nfev, eager.nfev)
    assert_allclose(jax.vmap(solve)(STARTS, PLACES), eager.x, rtol=1e-12)


def test_each_lane_has_its_own_bounds_budget_and_closure(compiler):
    def one(place, upper, maxiter):
        options = {"bounds": (None, jnp.stack([upper, jnp.inf])), "maxiter": maxiter}
        return jd.minimize(lambda x: valley(x, place), STARTS[0], compiler=compiler, **options)

    budgets = np.r_[2, 3, np.full(10, 999)]
    results = jax.jit(jax.vmap(one))(PLACES, PLACES[::-1], budgets)
    best = np.minimum(PLACES, PLACES[::-1])
    assert_allclose(results.x[2:], np.c_[best, best**2][2:], atol=1e-7)
    assert results.nit[:2].tolist() == [2, 3]


@pytest.mark.parametrize("most_bytes", [2**27, 0], ids=["folded", "in turns"])
def test_a_batch_of_sweeps(compiler, most_bytes, monkeypatch):
    monkeypatch.setattr(primitive, "_MOST_REPEATED_BYTES", most_bytes)

    def sweep(place):
        fun = partial(valley, place=place)  # New, so that JAX does not reuse the other batch.
        return jd.multistart(fun, STARTS[:5], compiler=compiler).results.x

    found = jax.jit(jax.vmap(sweep))(PLACES)
    assert_allclose(found, np.repeat(MINIMA[:, None], 5, 1), atol=1e-7)


def test_nested_batches_and_an_empty_one(compiler):
    one = partial(solve, compiler=compiler)
    grid = jax.vmap(jax.vmap(one, (1, None)), (None, 0))(STARTS[:3].T, PLACES)
    assert_allclose(grid, np.repeat(MINIMA[:, None], 3, 1), atol=1e-7)
    assert jax.vmap(one)(STARTS[:0], PLACES[:0]).shape == (0, 2)


def test_the_gradient_of_a_scan_of_warm_starts(compiler):
    def total(places):
        step = lambda x, place: (solve(x, place, compiler=compiler),) * 2  # noqa: E731
        return lax.scan(step, STARTS[0], places)[1].sum()

    assert_allclose(jax.jit(jax.grad(total))(PLACES), 1 + 2 * PLACES, rtol=1e-6)


@pytest.mark.parametrize("checks_types", [True, False])
def test_inside_shard_map(compiler, checks_types):
    specs = {"in_specs": P("i"), "out_specs": P("i"), "check_vma": checks_types}
    each = jax.vmap(partial(solve, compiler=compiler))
    mapped = jax.shard_map(each, mesh=Mesh(jax.devices(), "i"), **specs)
    assert_allclose(jax.jit(mapped)(STARTS, PLACES), MINIMA, atol=1e-7)


def test_a_sweep_on_a_mesh(compiler):
    options = {"args_axes": 0, "mesh": Mesh(jax.devices(), "i"), "compiler": compiler}
    sweep = jax.jit(partial(jd.multistart, valley, **options))
    assert_allclose(sweep(STARTS[1:], PLACES[1:]).results.x, MINIMA[1:], atol=1e-7)


@pytest.mark.thorough
def test_a_batch_that_xla_spreads_stays_spread():
    sharding = jax.NamedSharding(Mesh(jax.devices(), "i"), P("i"))
    inputs = jax.device_put((STARTS, PLACES), sharding)
    assert not is_native(jax.vmap(solve), *inputs)
    found = jax.jit(jax.vmap(solve))(*inputs)
    assert_allclose(found, MINIMA, atol=1e-7)
    assert found.sharding.is_equivalent_to(sharding, 2)


def test_solvers_step_side_by_side_as_each_would_alone(compiler):
    solver = jd.Solver(valley, compiler=compiler)

    def path(x, place, steps):
        return solver.result(solver.run(solver.init(x, place), place, steps))

    results = jax.jit(jax.vmap(path))(STARTS[:3], PLACES[:3], np.array([0, 4, 999]))
    assert results.nit[:2].tolist() == [0, 4]
    assert results.status.tolist() == [jd.Status.RUNNING] * 2 + [jd.Status.CONVERGED]
    expected = STARTS[0], solve(STARTS[1], PLACES[1], maxiter=4), MINIMA[2]
    assert_allclose(results.x, expected, atol=1e-7)


@pytest.mark.thorough
def test_a_solvers_steps_have_forward_derivatives():
    method = jd.SteepestDescent(line_search=jd.Armijo(initial_step=0.25))
    solver = jd.Solver(lambda x, a: jnp.sum((x - a) ** 2), method=method, gtol=1e-9)

    def halfway(a):
        return solver.result(solver.step(solver.init(jnp.ones(2), a), a)).x

    assert_allclose(jax.jvp(halfway, (1.5,), (1.0,)), [[1.25, 1.25], [0.5, 0.5]])


def test_constraints_with_a_side_for_each_lane(compiler):
    def nearest(radius):
        ball = jd.Constraint(lambda x: x @ x, upper=radius**2)
        far = jnp.array([3.0, 4.0])
        fun = lambda x: jnp.sum((x - far) ** 2)  # noqa: E731
        return jd.minimize(fun, jnp.zeros(2), constraints=ball, compiler=compiler).x

    assert_allclose(jax.jit(jax.vmap(nearest))(PLACES), np.outer(PLACES, [0.6, 0.8]), rtol=1e-7)


def test_walks_with_a_key_for_each_lane_are_the_eager_ones():
    def walk(key):
        bumpy = lambda x: jnp.sum(x**2 / 9 - jnp.cos(5 * x))  # noqa: E731
        return jd.basinhopping(bumpy, 3 * STARTS[:4], key=key, niter=5, stepsize=2.0).results.x

    keys = jax.random.split(jax.random.key(0), 3)
    assert is_native(jax.vmap(walk), keys)
    assert_allclose(jax.vmap(walk)(keys), [walk(key) for key in keys], atol=1e-7)


def test_a_batch_of_fits():
    t = np.linspace(0, 3, 9)

    def fit(y):
        return jd.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, jnp.ones(2))[0]

    rows = 2 * np.exp(-np.outer(PLACES, t))
    assert is_native(jax.vmap(fit), rows)
    assert_allclose(jax.jit(jax.vmap(fit))(rows), np.c_[2 + 0 * PLACES, PLACES], rtol=1e-7)


def test_a_method_that_closes_over_a_traced_value():
    def one_step(rate):
        scaled = jd.SteepestDescent(
            line_search=jd.FixedStep(1.0), preconditioner=lambda v: rate * v
        )
        return jd.minimize(lambda x: x @ x / 2, jnp.ones(2), method=scaled, maxiter=1, gtol=0).x

    assert_allclose(jax.jit(jax.vmap(one_step))(PLACES)[:, 0], 1 - PLACES)


@pytest.mark.thorough
def test_a_solve_inside_an_objective_is_compiled_once(compilations):
    def outer(place):
        return jnp.sum((solve(STARTS[0], place) - jnp.array([2.0, 4.0])) ** 2)

    assert_allclose(jd.minimize(outer, 1.5, gtol=1e-6).x, 2, atol=1e-6)
    compilations.clear()
    assert_allclose(jd.minimize(outer, 2.5, gtol=1e-6).x, 2, atol=1e-6)
    assert not compilations


@pytest.mark.thorough
def test_an_exported_program_holds_the_loop_for_any_number_of_starts():
    starts, places = (
        jax.ShapeDtypeStruct(shape, float)
        for count in jax.export.symbolic_shape("n")
        for shape in ((count, 2), (count,))
    )
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(starts, places)
    assert "@jaxdescent_" not in exported.mlir_module().replace("@jaxdescent_solves", "")
    assert_allclose(exported.call(STARTS, PLACES), MINIMA, atol=1e-7)


def test_the_precision_is_that_of_the_trace_and_not_of_the_lowering():
    with jax.enable_x64(False):
        traced = jax.jit(solve).trace(jnp.ones(2), 0.5)
    found = traced.lower().compile()(np.ones(2, np.float32), np.float32(0.5))
    assert found.dtype == np.float32
    assert_allclose(found, [0.5, 0.25], atol=1e-4)
