"""Inverse kinematics with an obstacle, for many targets: the problem, and each entrant."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import slsqp_jax
from jax import Array

import jaxdescent as jd
from benchmarks.peers import tuned_jit

LINKS = 5
REST = np.full(LINKS, 0.3)
LIMIT = 2.0
"""Of each joint, in radians."""
CENTRE, RADIUS = np.array([2.2, 1.2]), 0.6


def joints(angles: Array) -> tuple[Array, Array]:
    headings = jnp.cumsum(angles)
    return jnp.cumsum(jnp.cos(headings)), jnp.cumsum(jnp.sin(headings))


def effort(angles: Array, target: Array) -> Array:
    return jnp.sum((angles - REST) ** 2)


def miss(angles: Array, target: Array) -> Array:
    across, up = joints(angles)
    return jnp.stack([across[-1], up[-1]]) - target


def clearance(angles: Array, target: Array) -> Array:
    across, up = joints(angles)
    return ((across - CENTRE[0]) ** 2 + (up - CENTRE[1]) ** 2 - RADIUS**2)[:-1]


def draw_targets(count: int) -> np.ndarray:
    """Within reach, and beyond the obstacle."""
    lengths, headings = np.random.default_rng(0).uniform([3.3, 0.3], [4.6, 1.5], (count, 2)).T
    return lengths[:, None] * np.stack([np.cos(headings), np.sin(headings)], axis=1)


def are_solved(angles: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Feasible to 1e-6 and stationary to 1e-3, which the peers' own tolerances aim for."""

    def values(q: Array, target: Array) -> Array:
        return jnp.concatenate([miss(q, target), clearance(q, target), LIMIT - q, LIMIT + q])

    found = np.asarray(jax.vmap(values)(angles, targets))
    normals = np.asarray(jax.vmap(jax.jacfwd(values))(angles, targets))
    is_solved = (abs(found[:, :2]).max(axis=1) <= 1e-6) & (found[:, 2:].min(axis=1) >= -1e-6)
    for i in np.flatnonzero(is_solved):
        active = np.concatenate([normals[i][found[i] <= 1e-5], -normals[i, :2]])
        is_solved[i] = scipy.optimize.nnls(active.T, 2 * (angles[i] - REST))[1] <= 1e-3
    return is_solved


def with_jaxdescent(targets: np.ndarray) -> Array:
    constraints = [jd.Constraint(miss, 0, 0), jd.Constraint(clearance, lower=0)]
    starts = np.broadcast_to(REST, (len(targets), LINKS))
    options = {"args_axes": 0, "bounds": (-LIMIT, LIMIT), "constraints": constraints}
    return jd.multistart(effort, starts, (targets,), **options).results.x


@jax.jit
def _everything(angles: Array, target: Array) -> Array:
    """One call a point, which is far quicker than one for each of SLSQP's six functions."""

    def values(q: Array) -> Array:
        return jnp.concatenate([effort(q, target)[None], miss(q, target), clearance(q, target)])

    return jnp.concatenate([values(angles)[:, None], jax.jacfwd(values)(angles)], axis=1)


def with_scipy(targets: np.ndarray) -> np.ndarray:
    return np.array([_one_with_scipy(target) for target in targets])


def _one_with_scipy(target: np.ndarray) -> np.ndarray:
    last: dict[bytes, np.ndarray] = {}

    def part(index: tuple, angles: np.ndarray) -> np.ndarray:
        if (key := angles.tobytes()) not in last:
            last[key] = np.asarray(_everything(angles, target))
        return last[key][index].copy()

    constraints = [
        {"type": kind, "fun": partial(part, np.s_[rows, 0]), "jac": partial(part, np.s_[rows, 1:])}
        for kind, rows in (("eq", np.s_[1:3]), ("ineq", np.s_[3:]))
    ]
    return scipy.optimize.minimize(
        partial(part, np.s_[0, 0]),
        REST,
        jac=partial(part, np.s_[0, 1:]),
        method="SLSQP",
        bounds=[(-LIMIT, LIMIT)] * LINKS,
        constraints=constraints,
        options={"ftol": 1e-7},
    ).x


def with_slsqp_jax(tile: int | None) -> Callable[[np.ndarray], Array]:
    """One after another in a compiled loop, or under `vmap` a `tile` at a time."""
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=miss,
        n_eq_constraints=2,
        ineq_constraint_fn=clearance,
        n_ineq_constraints=LINKS - 1,
        bounds=jnp.array([[-LIMIT, LIMIT]] * LINKS),
    )

    def solve(target: Array) -> Array:
        fun, options = lambda *a: (effort(*a), None), {"has_aux": True, "throw": False}
        return optimistix.minimise(fun, solver, REST, target, max_steps=100, **options).value

    return tuned_jit(lambda targets: jax.lax.map(solve, targets, batch_size=tile))
