"""optax in both directions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import bowl, bowl_minimizer, distance, path, random_bowl, status, trace_bowl

import jaxdescent as jd

X0, ARGS = random_bowl(0)
ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.05))


def loss(params):
    return bowl(params["x"], *ARGS)


def optax_path(optimizer, steps):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), params["x"]

    return jax.lax.scan(step, ({"x": X0}, optimizer.init({"x": X0})), length=steps + 1)[1]


@pytest.mark.parametrize("optimizer", [ADAM, optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_transformation_as_the_method_takes_the_steps_of_an_optax_loop(optimizer):
    result = jd.minimize(loss, {"x": X0}, method=optimizer, gtol=1e-6, maxiter=2000, history=True)
    assert status(result) == jd.Status.CONVERGED_GTOL
    assert_allclose(result.x["x"], bowl_minimizer(*ARGS), atol=1e-5)
    assert_allclose(result.history.x["x"][:7], optax_path(optimizer, 6), atol=1e-10)


def test_a_transformation_starts_afresh_for_each_start_of_a_sweep():
    sweep = jd.multistart(bowl, np.tile(X0, (6, 1)), ARGS, method=ADAM, gtol=1e-5, lanes=2)
    assert np.all(sweep.results.success)
    assert len(np.unique(sweep.results.nit)) == 1
    assert_allclose(sweep.results.x, np.tile(bowl_minimizer(*ARGS), (6, 1)), atol=1e-4)


@pytest.mark.parametrize(
    "method", ["lbfgs", jd.ConjugateGradient(line_search=jd.Exact())], ids=["lbfgs", "cg"]
)
def test_as_optax_takes_the_steps_of_minimize_and_then_rests(method):
    points = optax_path(jd.as_optax(method), 60)
    assert_allclose(points[:6], path(trace_bowl(method, X0, ARGS))[:6], atol=1e-9)
    assert_allclose(points[-1], bowl_minimizer(*ARGS), atol=1e-8)


def test_as_optax_works_in_a_chain():
    optimizer = optax.chain(optax.zero_nans(), jd.as_optax("bfgs"), optax.scale(0.5))
    assert_allclose(optax_path(optimizer, 80)[-1], bowl_minimizer(*ARGS), atol=1e-7)


def test_as_optax_passes_on_keywords_and_keeps_the_new_value_and_gradient():
    optimizer, x, target = jd.as_optax(), np.zeros(2), np.array([1.0, 5.0])

    @jax.jit
    def update(x):
        value, grad = jax.value_and_grad(distance)(x, target)
        extra = {"value": value, "grad": grad, "value_fn": distance, "target": target}
        return optimizer.update(grad, optimizer.init(x), x, **extra)

    step, state = update(x)
    assert distance(x + step, target) < distance(x, target)
    kept = tuple(optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
    chex.assert_trees_all_close(kept, jax.value_and_grad(distance)(x + step, target))


def test_multi_steps_is_a_method():
    method = optax.MultiSteps(optax.sgd(0.25), every_k_schedule=3)
    result = jd.minimize(distance, 0.0, 1.0, method=method, gtol=1e-3, history=True, maxiter=99)
    assert result.success
    assert_allclose(path(result)[:7], [0, 0, 0, 0.5, 0.5, 0.5, 0.75])


def test_as_optax_takes_a_complex_gradient_in_either_convention():
    def fun(z):
        return abs(z - (1 + 2j)) ** 2

    optimizer, z = jd.as_optax(jd.SteepestDescent(line_search=jd.Exact())), jnp.array(0j, complex)
    value, grad = jax.value_and_grad(fun)(z)
    for given in (grad, grad.conj()):
        step, _ = optimizer.update(
            given, optimizer.init(z), z, value=value, grad=given, value_fn=fun
        )
        assert_allclose(step, 1 + 2j)
