"""Equinox and Flax models as `x0`."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd

INPUTS, OUTPUTS = np.array([[0.0], [1.0]]), np.array([[1.0], [3.0]])


def squared_error(model):
    return jnp.sum((jax.vmap(model)(INPUTS) - OUTPUTS) ** 2)


def network(key):
    return eqx.nn.MLP(1, 1, width_size=3, depth=1, activation=jnp.tanh, key=key)


def test_an_equinox_network_with_a_frozen_layer():
    model = network(jax.random.key(0))
    fixed = jax.tree.map(lambda leaf: False, model)
    fixed = eqx.tree_at(lambda model: model.layers[0].weight, fixed, True)
    result = jd.minimize(squared_error, model, fixed=fixed, gtol=1e-9)
    assert result.success
    assert result.x.activation is jnp.tanh
    assert_array_equal(result.x.layers[0].weight, model.layers[0].weight)
    assert_allclose(jax.vmap(result.x)(INPUTS), OUTPUTS, atol=1e-7)


def test_a_sweep_of_equinox_networks():
    models = eqx.filter_vmap(network)(jax.random.split(jax.random.key(0), 4))
    best = jd.multistart(squared_error, models, gtol=1e-9).best
    assert_allclose(jax.vmap(best.x)(INPUTS), OUTPUTS, atol=1e-7)


def test_an_equinox_model_in_args_under_filter_grad():
    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(layer):
        # The input that the layer maps to 3, which is (3 − bias) / weight.
        return jd.minimize(lambda x, layer: (layer(x)[0] - 3) ** 2, jnp.zeros(1), (layer,)).x[0]

    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    weight, bias = layer.weight.item(), layer.bias.item()
    found = gradient(layer)
    assert_allclose([found.weight.item(), found.bias.item()], [(bias - 3) / weight**2, -1 / weight])


def test_flax_linen_parameters():
    def loss(variables, layer):
        return squared_error(lambda row: layer.apply(variables, row))

    layer = nn.Dense(1)
    result = jd.minimize(loss, layer.init(jax.random.key(0), INPUTS), (layer,), gtol=1e-5)
    assert result.success
    assert_allclose(result.x["params"]["kernel"], 2, rtol=1e-4)
    assert_allclose(result.x["params"]["bias"], 1, rtol=1e-4)


def test_a_flax_nnx_layer():
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    result = jd.minimize(lambda layer: jnp.sum((layer(INPUTS) - OUTPUTS) ** 2), layer, gtol=1e-5)
    assert result.success
    assert_allclose(result.x.kernel[...], 2, rtol=1e-4)
    assert_allclose(result.x.bias[...], 1, rtol=1e-4)
    assert layer.bias[...] == 0


def test_only_the_parameters_of_an_nnx_model_are_fitted():
    norm = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))
    result = jd.minimize(lambda norm: jnp.sum((norm(INPUTS) - OUTPUTS) ** 2), norm, gtol=1e-5)
    assert (result.x.mean[...], result.x.var[...]) == (0, 1)
    assert_allclose([result.x.scale[0], result.x.bias[0]], [2, 1], rtol=1e-3)
