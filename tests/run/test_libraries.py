"""Sweeps of objectives that are built with other libraries."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optimistix
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import potential_energy

import jaxdescent as jd

pytestmark = pytest.mark.thorough

STARTS = np.linspace(0.5, 2.5, 64)
TIMES = np.linspace(0, 2, 8)


def decay(rate, solver=diffrax.Tsit5()):  # noqa: B008
    with jax.numpy_rank_promotion("allow"):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: -rate * y),
            solver,
            0,
            2,
            0.1,
            jnp.ones(()),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-9),
        ).ys


def decay_misfit(rate, true_rate=1.3):
    return jnp.sum((decay(rate) - jnp.exp(-true_rate * TIMES)) ** 2)


def drift_misfit(rate, true_rate=1.3):
    """Diffrax's loop with its quickest step to compile. Euler's method is exact here.

    The number of steps differs from start to start, as it would with an adaptive step.
    """
    term = diffrax.ODETerm(lambda t, y, _: jnp.exp(rate))
    step = 1 / (3 + jnp.sin(jax.lax.stop_gradient(rate)))
    with jax.numpy_rank_promotion("allow"):
        end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, step, jnp.zeros(())).ys[0]
    return (end - jnp.exp(true_rate)) ** 2


def guarded(x):
    return (eqx.error_if(x, x > 1e30, "too large") - 2) ** 2


def stiff_misfit(rate):
    return jnp.sum((decay(rate, diffrax.Kvaerno5()) - jnp.exp(-1.3 * TIMES)) ** 2)


def with_a_root(x):
    solver = optimistix.Newton(1e-10, 1e-10)
    return (optimistix.root_find(lambda y, x: y**3 + y - x, solver, 1.0, x).value - 1) ** 2


def potential(mean):
    def model():
        prior = numpyro.sample("mean", numpyro.distributions.Normal())
        numpyro.sample("seen", numpyro.distributions.Normal(prior), obs=jnp.array([1.0, 2, 3]))

    return potential_energy(model, (), {}, {"mean": mean})


def with_a_reference(x):
    total = jax.new_ref(0 * x)
    total[...] += (x - 2) ** 2
    return total[...]


def by_multistart(fun):
    return jd.multistart(fun, STARTS, gtol=1e-6).results


def by_vmap(fun):
    return jax.vmap(lambda x0: jd.minimize(fun, x0, gtol=1e-6))(STARTS)


@pytest.mark.parametrize(
    ("sweep", "fun", "answer"),
    [
        (by_vmap, drift_misfit, 1.3),
        (by_multistart, stiff_misfit, 1.3),
        (by_multistart, guarded, 2),
        (by_vmap, guarded, 2),
        (by_multistart, with_a_root, 2),
        (by_multistart, potential, 1.5),
        (by_multistart, with_a_reference, 2),
    ],
)
def test_a_sweep_takes_what_vmap_takes(sweep, fun, answer):
    results = sweep(fun)
    assert np.all(results.success)
    assert_allclose(results.x, answer, rtol=1e-5)


def test_float16_products_inside_a_float32_objective():
    def fun(x):
        product = jnp.dot(
            jnp.eye(2, dtype="float16"), x.astype("float16"), preferred_element_type="float32"
        )
        return jnp.sum((product - 1.5) ** 2)

    sweep = jd.multistart(fun, np.float32(np.c_[STARTS, STARTS]), gtol=1e-2)
    assert np.all(sweep.results.success)
    assert_allclose(sweep.results.x, 1.5, atol=1e-2)


def test_an_adaptive_solver_converges_by_default_in_float32():
    with jax.enable_x64(False):
        result = jd.minimize(decay_misfit, 1.0, 1.3)
    assert result.success
    assert_allclose(result.x, 1.3, rtol=1e-4)


def test_a_fitted_rate_has_a_derivative_though_diffrax_has_only_a_reverse_rule():
    slope = jax.grad(lambda truth: jd.minimize(drift_misfit, 1.0, truth, gtol=1e-7).x)
    assert_allclose(jax.jit(slope)(1.3), 1, rtol=1e-5)


def test_a_reverse_rule_is_honoured_in_every_derivative_of_a_solution():
    @jax.custom_vjp
    def cube(x):
        return jax.lax.stop_gradient(x) ** 3

    cube.defvjp(lambda x: (cube(x), x), lambda x, weight: (3 * x**2 * weight,))

    def solution(level):
        return jd.minimize(lambda x: (cube(x) - level) ** 2, 1.5, gtol=1e-9).x

    assert_allclose(jax.jit(jax.grad(solution))(8.0), 1 / 12)


def test_a_pandas_start_works_and_pandas_data_is_explained():
    column = pd.Series([1.0, 2.0])
    assert_allclose(jd.minimize(lambda x: x @ x, column, gtol=1e-9).x, 0, atol=1e-9)
    with pytest.raises(TypeError, match="to_numpy"):
        jd.minimize(lambda x, data: jnp.sum(jnp.square(data) * x), 0.0, column)


def test_a_second_ode_fit_compiles_nothing(compilations):
    jd.minimize(decay_misfit, 1.0, 1.3, gtol=1e-6)
    compilations.clear()
    assert_allclose(jd.minimize(decay_misfit, 1.0, 0.7, gtol=1e-6).x, 0.7, rtol=1e-5)
    assert not compilations


def test_an_objective_that_cannot_be_batched_runs_in_one_lane():
    def fun(x):
        return (x - jax.pure_callback(np.sign, x, jax.lax.stop_gradient(x))) ** 2

    assert_allclose(by_multistart(fun).x, 1)


def test_workers_see_the_settings_of_the_caller():
    def draw():
        return jax.random.normal(jax.random.key(0), (3,))[1]

    with jax.threefry_partitionable(False):
        sweep = jd.multistart(lambda x: (x - draw()) ** 2, STARTS, workers=2, gtol=1e-9)
        expected = draw()
    assert expected != draw()
    assert_allclose(sweep.results.x, expected)
