"""What `x0` and `args` may be, and the types that come back."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, bowl, distance, random_bowl, rosenbrock

import jaxdescent as jd

pytestmark = pytest.mark.thorough


def test_a_float32_start_stays_float32_when_the_objective_is_float64():
    result = jd.minimize(distance, np.zeros(2, np.float32), np.array([1.0, 2.0]))
    assert result.success
    chex.assert_type([result.x, result.jac], np.float32)
    assert_allclose(result.x, [1, 2], rtol=1e-5)


def test_every_leaf_keeps_its_dtype_and_shape():
    x0 = {"narrow": np.zeros((2, 1), np.float32), "wide": np.zeros(()), "empty": np.zeros((0, 3))}
    result = jd.minimize(lambda x: sum(distance(leaf, 3) for leaf in x.values()), x0)
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.jac, x0)
    chex.assert_trees_all_close(result.x, jax.tree.map(lambda leaf: leaf + 3, x0), rtol=1e-5)


def test_bfloat16_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"bfloat16.*astype\('float32'\)"):
        jd.minimize(distance, jnp.zeros(2, jnp.bfloat16), 1.0)


@pytest.mark.parametrize("x0", [[0.0, 0.0], (0, 0), [0, 0.5], np.zeros(2, int)])
def test_a_list_of_numbers_is_one_vector_and_integers_become_floats(x0):
    result = jd.minimize(distance, x0, np.array([0.5, 1.5]), **QUICK)
    assert result.x.dtype == np.float64
    assert_allclose(result.x, [0.5, 1.5])


def test_leaves_that_are_not_floats_pass_through():
    x0 = {"w": 0.0, "act": jnp.tanh, "count": np.arange(3), "name": "unit"}
    result = jd.minimize(lambda p: (p["act"](p["w"]) - 0.5) ** 2, x0, gtol=1e-9)
    assert_allclose(result.x["w"], 0.549306, atol=1e-6)
    assert result.x["act"] is jnp.tanh
    assert result.x["name"] == "unit"
    assert_array_equal(result.x["count"], np.arange(3), strict=True)


def test_args_may_hold_functions_strings_and_sizes():
    def fun(x, transform, mode, size):
        return distance(transform(x), jnp.arange(1, size + 1)) if mode == "fit" else 0.0

    result = jd.minimize(fun, np.zeros(3), (jnp.exp, "fit", 3), gtol=1e-9)
    assert_allclose(result.x, np.log([1, 2, 3]), atol=1e-7)


def test_a_complex_parameter():
    result = jd.minimize(lambda z: abs(z - (1 + 2j)) ** 2, 0j)
    assert result.success
    assert_allclose(result.x, 1 + 2j)


def complex_misfit(z, matrix, data):
    residual = matrix @ z - data
    return jnp.vdot(residual, residual).real


@pytest.mark.parametrize(
    "options", [{"gtol": 1e-8}, {"jac": jax.grad(complex_misfit)}], ids=["automatic", "given"]
)
def test_complex_least_squares(options):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 6, 4))
    table = real + 1j * imaginary
    args, z0 = (table[:, :3], table[:, 3]), np.zeros(3, complex)
    result = jd.minimize(complex_misfit, z0, args, **options)
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(*args)[0], atol=1e-7)
    unmoved = jd.minimize(complex_misfit, z0, args, maxiter=0, **options)
    assert_allclose(unmoved.jac, jax.grad(complex_misfit)(z0, *args))


def single(x0, args, **options):
    return jd.minimize(bowl, x0, args, **options)


def best_of_two(x0, args, **options):
    return jd.multistart(bowl, jnp.stack([x0, -x0]), args, **options).best


TOLERANCES = {"gtol": 1e-3, "frtol": 1e-9, "xatol": 1e-9}


@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (single, {"method": "steepest"}),
        (best_of_two, {"method": "cg", "history": True}),
        (best_of_two, {"method": "bfgs", "bounds": (-0.1, 0.1)}),
        (single, {"method": "lbfgs", "bounds": (-0.1, 0.1), **TOLERANCES}),
        (best_of_two, {"method": optax.sgd(0.1, momentum=0.5)}),
    ],
    ids=["steepest", "cg", "bfgs", "lbfgs", "optax"],
)
def test_tracing_is_clean_under_strict_promotion_and_the_leak_checker(solve, options):
    x0, args = jax.tree.map(np.float32, random_bowl(0))
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        result = jax.eval_shape(lambda x0, args: solve(x0, args, **options), x0, args)
    chex.assert_type([result.x, result.fun, result.jac], np.float32)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bfgs", "bounds": (-0.1, np.inf)},
        {"method": "lbfgs"},
        {"method": jd.ConjugateGradient(line_search=jd.Exact()), "gtol": 1e-9},
    ],
    ids=["bounded-bfgs", "lbfgs", "exact-cg"],
)
def test_the_solver_makes_no_nan_of_its_own(options):
    # Operation by operation, so that a NaN in the unused arm of a `where` is caught too.
    with jax.debug_nans(True), jax.disable_jit():
        for target in ([0.0, 0.0], [-1.0, 2.0]):
            result = jd.minimize(distance, np.zeros(2), np.array(target), **options)
            assert result.success


def test_a_sweep_runs_under_debug_nans():
    starts = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    with jax.debug_nans(True):
        sweep = jd.multistart(rosenbrock, starts, lanes=2)
    assert_allclose(sweep.results.x, 1, atol=1e-6)


def sum_of_squares(x):
    return sum((leaf - 3) ** 2 for leaf in jax.tree.leaves(x))


def test_integers_in_a_list_with_a_float_are_parameters():
    result = jd.minimize(sum_of_squares, [[1.0, 2], [4, 5]], maxiter=np.inf, **QUICK)
    assert_allclose(result.x, np.full((2, 2), 3))


def test_an_integer_among_plain_floats_is_a_variable_too():
    result = jd.minimize(sum_of_squares, {"a": 1, "b": 0.0}, **QUICK)
    assert_allclose(result.x["a"], 3)
    assert_allclose(result.x["b"], 3)
