"""The batching behind sweeps gives what `jax.vmap` does, for every kind of operation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from jax import lax
from support import seeds

from jaxdescent.run.xla.batching import map_lanes

RANDOM = np.random.default_rng(0)
MATRIX, WIDE = RANDOM.normal(size=(5, 6)), RANDOM.normal(size=(800, 6))
INDEX = np.array([4, 0, 4, 2])


def branches(x):
    choice = jnp.argmax(x[:3])
    picked = lax.switch(choice, [jnp.sin, jnp.cos, jnp.zeros_like], x)
    return lax.cond(x[0] > 0, jnp.sum, jnp.prod, picked)


def outer(x, length):
    return jnp.sin(x[:, None] * np.arange(length)[None, :])


FUNCTIONS = {
    "elementwise": lambda x: jnp.sum(jnp.where(x > 0, jnp.exp(x), jnp.clip(x, -0.5, 1) ** 2)),
    "shapes": lambda x: jnp.sum(jnp.pad(x.reshape(2, 3).T[::-1], 1)[1:, ::2] ** 3),
    "joins": lambda x: jnp.sum(jnp.cumsum(jnp.concatenate([jnp.stack([x[0], 2.0]), x])) ** 2),
    "fixed-indices": lambda x: jnp.sum(x.at[INDEX].add(x[INDEX] ** 2).at[1].set(3.0) ** 2),
    "moving-indices": lambda x: x[jnp.argmin(x)] * jnp.sort(x)[2],
    "products": lambda x: (MATRIX @ x) @ (x @ MATRIX.T) + x @ jnp.outer(x, x**2) @ x,
    "large-products": lambda x: jnp.sum(jnp.tanh(WIDE @ x)) + jnp.sum(x.reshape(2, 3) @ WIDE[:3]),
    "prime-length-sums": lambda x: jnp.sum(outer(x, 331)) + jnp.max(outer(x, 37)),
    "minima-and-empty-sums": lambda x: jnp.sum(jnp.min(outer(x, 19), axis=1)) + jnp.sum(x[:0]),
    "branches": branches,
    "loops": lambda x: lax.scan(lambda total, a: (jnp.sin(total + a), None), 0.0, x)[0],
    "custom-rules": lambda x: jnp.sum(jax.checkpoint(jax.nn.softplus)(jax.nn.relu(x))),
    "complex": lambda x: jnp.sum(abs(jnp.fft.fft(x * (1 + 2j))) ** 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_match_vmap(name):
    function = jax.value_and_grad(FUNCTIONS[name])
    points = RANDOM.normal(size=(6, 7))
    expected = jax.jit(jax.vmap(function, -1, -1))(points)
    chex.assert_trees_all_close(jax.jit(map_lanes(function, 7))(points), expected, atol=1e-11)


def test_a_nan_stays_in_its_lane():
    points = np.ones((40, 3))
    points[17, 1] = np.nan
    for reduced in jax.jit(map_lanes(lambda x: (jnp.sum(x), jnp.max(x)), 3))(points):
        assert np.isnan(reduced).tolist() == [False, True, False]


STEPS = [
    lambda x, y: jnp.tanh(x * y) + y[::-1],
    lambda x, y: jnp.sin(MATRIX.T @ (MATRIX @ x)) - jnp.max(y),
    lambda x, y: jnp.tanh(jnp.outer(x, y) @ jnp.outer(y, x).T @ x),
    lambda x, y: jnp.sort(x) + jnp.cumsum(y),
    lambda x, y: x.at[jnp.argmax(y)].add(1.0),
    lambda x, y: lax.cond(y[0] > 0, jnp.cos, lambda _: jnp.ones(6), x),
    lambda x, y: lax.fori_loop(0, 3, lambda i, c: (c[1], jnp.sin(c[0] + y[i])), (x, y))[0],
    lambda x, y: lax.while_loop(lambda c: c[0] < y[1], lambda c: (c[0] + 1, c[1] / 2), (-1.0, x))[
        1
    ],
    lambda x, y: lax.scan(lambda total, a: (total + a,) * 2, y[0], x)[1],
    lambda x, y: jax.nn.softplus(x) * jnp.exp(y.astype("float32") / 9),
]


@given(seed=seeds)
@pytest.mark.thorough
def test_random_compositions_match_vmap_and_leave_shared_values_unbatched(seed):
    rng = np.random.default_rng(seed)
    plan = [(rng.integers(len(STEPS)), *rng.integers(2 + i, size=2)) for i in range(5)]
    points, shared, seen = rng.normal(size=(6, 3)), jnp.asarray(rng.normal(size=6)), []

    def composed(x, shared):
        values = [x, shared]
        for step, first, second in plan:
            values.append(STEPS[step](values[first], values[second]))
        return witness((x, values))[1]

    witness = jax.custom_batching.custom_vmap(lambda tree: tree)
    witness.def_vmap(lambda _, flags, tree: seen.append(flags[0]) or (tree, flags[0]))
    expected = jax.jit(jax.vmap(composed, (-1, None), -1))(points, shared)
    found = jax.jit(lambda points, y: map_lanes(lambda x: composed(x, y), 3)(points))(
        points, shared
    )
    chex.assert_trees_all_close(found, expected, atol=1e-5)
    assert all(ours <= theirs for ours, theirs in zip(seen[-1][1], seen[0][1], strict=True))
