"""Fusing loops and overwriting in place change nothing, in programs drawn at random."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from test_rules import check, normal


def random_program(random, shape, depth):
    """Make a function from three arrays of that shape to three more."""

    def place(a):
        return (7 * a[0, 0]).astype("int32") % shape[0]

    def branch(choices):
        first, second = (random_program(random, shape, depth - 1) for _ in "12")
        return lambda *x: lax.cond(x[choices[0]][1, 1] > 0, first, second, *x)

    def loop(choices):
        body = random_program(random, shape, depth - 1)
        rounds = (lambda x: 2) if choices[1] == 0 else (lambda x: place(x[choices[0]]) % 3)
        return lambda *x: lax.fori_loop(0, rounds(x), lambda _, x: body(*x), x)

    operations = [
        lambda a, b: jnp.sin(a + 2 * b),
        lambda a, b: jnp.where(a > b, a, -b),
        lambda a, b: a[::-1],
        lambda a, b: b,
        lambda a, b: jnp.roll(a, 1, 1) - b / 2,
        lambda a, b: a.T.reshape(shape) / 2 + b.mean(),
        lambda a, b: a - b.mean(0)[None] * a.max(1)[:, None] / 4,
        lambda a, b: jnp.tanh(a * (b @ a[0])[:, None] / shape[1]),
        lambda a, b: a.at[place(b)].set(b[0]),
        lambda a, b: a.at[1].set(a[place(a)]),
        lambda a, b: a.at[jnp.array([0, 1, 0]), place(b) % 2].add(b[:3, 0] / 2),
        lambda a, b: lax.dynamic_update_slice(a, b[1:, 1:], (place(b), np.int32(0))),
        lambda a, b: a.at[place(b)].set(a[1]).at[1].set(a[place(b)]),
        lambda a, b: a.at[place(b)].add(jnp.sin(a[place(a)]) * a[0, 1]),
        lambda a, b: jnp.concatenate([a[1:], b[:1]]),
        lambda a, b: jnp.zeros_like(a).at[place(a)].set(b[1]) + 0.3,
    ]

    def step():
        choices = random.integers(3, size=3)
        if depth and random.random() < 0.35:
            return (branch, loop)[random.integers(2)](choices)
        (a, b, target), operation = choices, operations[random.integers(len(operations))]
        return lambda *x: (*x[:target], operation(x[a], x[b]), *x[target + 1 :])

    steps = [step() for _ in range(random.integers(1 if depth < 2 else 5, 7))]

    def program(*arrays):
        for each in steps:
            arrays = each(*arrays)
        return arrays

    return program


@pytest.mark.parametrize("seed", range(6))
def test_a_random_program_gives_what_xla_gives(seed):
    shape = [(3, 2), (5, 6), (4, 26)][seed % 3]
    program = random_program(np.random.default_rng(seed), shape, 2)
    shared, *rows = (normal(*shape, seed=seed + i) for i in range(3))
    check({"program": program}, *rows, shared=(shared[0],), widths=(1, 4), tolerance=1e-8)
