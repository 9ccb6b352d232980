"""The runs whose states are kept in `stored/`, as earlier releases wrote them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

import jaxdescent as jd


def chain(x):
    """Lowest where every variable is 1."""
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def links(x):
    return 10**0.5 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]


def chain_of_leaves(tree):
    return chain(jnp.concatenate([tree["head"], tree["tail"]])), {"double": 2 * tree["head"]}


class Case(NamedTuple):
    options: dict
    x0: Any = np.array([-0.2, 0.4, 0.1])
    steps: int = 5
    fun: Any = chain

    def solver(self):
        return jd.Solver(self.fun, **self.options)


BOX = (-2.0, np.array([0.5, 2.0, 2.0]))
CASES = {
    "default": Case({}),
    "default-large": Case({}, np.linspace(0, 0.5, 40), steps=14),
    "default-fresh": Case({}, steps=0),
    "default-ended": Case({}, steps=1000),
    "bfgs-bounded": Case({"method": "bfgs", "bounds": BOX}, steps=7),
    "bfgs-preconditioned": Case({"method": jd.BFGS(np.array([0.1, 0.02, 0.05]), jd.Armijo())}),
    "lbfgs-history": Case({"method": jd.LBFGS(3), "history": True, "maxiter": 80}),
    "lbfgs-float32": Case({"method": "lbfgs"}, np.array([-0.2, 0.4, 0.1], np.float32)),
    "cg-bounded": Case({"method": "cg", "bounds": BOX, "history": "values", "maxiter": 200}),
    "cg-exact": Case({"method": jd.ConjugateGradient(restart=None, line_search=jd.Exact())}),
    "steepest": Case({"method": "steepest", "gtol": 1e-6}),
    "fixed-step": Case({"method": jd.SteepestDescent(line_search=jd.FixedStep(0.01))}),
    "adam": Case({"method": optax.adam(0.05), "gtol": 1e-6}),
    "pytree": Case(
        {"has_aux": True, "fixed": {"head": np.array([True, False]), "n": False, "tail": False}},
        {"head": np.array([1.0, 0.4]), "n": np.int32(7), "tail": np.array([0.1, 0.2])},
        fun=chain_of_leaves,
    ),
}
LATER_CASES = {
    "newton": Case({"method": "newton"}, steps=2),
    "lm": Case({}, steps=2, fun=jd.SumOfSquares(links)),
    "default-bounded": Case({"bounds": BOX, "max_step": 0.5}),
    "default-due-for-scales": Case({}, np.linspace(-1, 0.5, 40), steps=32),
}
"""With what the first release did not have."""
