"""Each standard test function comes with its usual start and box, and its known minima."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.common.checks import static_count

__all__ = [
    "PROBLEMS",
    "Problem",
    "extended_rosenbrock",
    "himmelblau",
    "lennard_jones",
    "rastrigin",
    "rosenbrock",
    "six_hump_camel",
    "valley",
]


class Problem(NamedTuple):
    """A problem pairs a function of one vector with what is known about it."""

    fun: Callable[[Array], Array]
    x0: np.ndarray
    """Solves of this problem customarily start here."""
    lower: np.ndarray
    upper: np.ndarray
    """Starts and plots use the box from `lower` to `upper`. The box is not a constraint."""
    best_value: float | None
    """The global minimum has this value. None means that it is not known."""
    minimizers: np.ndarray | None
    """Each row is a global minimiser. None means that they cannot be listed."""


def rosenbrock(n: int = 2) -> Problem:
    """Give Σ (1 − xᵢ)² + 100(xᵢ₊₁ − xᵢ²)². From n = 4 it has a second, local minimum."""
    n = static_count("n", n, least=2)
    return Problem(_rosenbrock, np.resize([-1.2, 1.0], n), *_cube(2, n), 0.0, np.ones((1, n)))


def extended_rosenbrock(n: int = 1000) -> Problem:
    """Give n/2 independent copies of the two-variable Rosenbrock function."""
    if static_count("n", n, least=2) % 2:
        raise ValueError(f"n must be even; got {n}.")
    return rosenbrock(n)._replace(fun=_extended_rosenbrock)


def valley() -> Problem:
    """Give (1 − x)² + 2(x² − y)², a gentle curved valley in which steepest descent zigzags."""
    box = np.array([-0.25, -0.25]), np.array([1.25, 1.25])
    return Problem(_valley, np.zeros(2), *box, 0.0, np.ones((1, 2)))


def himmelblau() -> Problem:
    """Give (x² + y − 11)² + (x + y² − 7)², with four minima of value 0."""
    minimizers = [
        [3.0, 2.0],
        [-2.805118086953, 3.131312518251],
        [-3.779310253378, -3.283185991286],
        [3.584428340330, -1.848126526964],
    ]
    return Problem(_himmelblau, np.zeros(2), *_cube(5, 2), 0.0, np.array(minimizers))


def six_hump_camel() -> Problem:
    """Give (4 − 2.1x² + x⁴/3)x² + xy + (4y² − 4)y², with six minima, two of them global."""
    best = np.array([0.089842013100, -0.712656403021])
    box = np.array([-3.0, -2.0]), np.array([3.0, 2.0])
    return Problem(_six_hump_camel, np.ones(2), *box, -1.031628453490, np.stack([best, -best]))


def rastrigin(n: int = 2) -> Problem:
    """Give Σ 10 + xᵢ² − 10 cos 2πxᵢ, with a minimum near every point of the integer grid."""
    n = static_count("n", n)
    return Problem(_rastrigin, np.full(n, 2.3), *_cube(5.12, n), 0.0, np.zeros((1, n)))


def lennard_jones(n: int = 13) -> Problem:
    """Give a cluster of n atoms in 3n coordinates, with pair energy 4(r⁻¹² − r⁻⁶)."""
    n = static_count("n", n, least=2)
    half_width = 1.3 * (n / 13) ** (1 / 3)  # The same density for every n.
    x0 = np.random.default_rng(0).uniform(-half_width, half_width, 3 * n)
    # Up to four atoms, every pair sits at the bottom of its well.
    known = {2: -1.0, 3: -3.0, 4: -6.0, 13: -44.326801, 38: -173.928427, 55: -279.248470}
    return Problem(_lennard_jones, x0, *_cube(half_width, 3 * n), known.get(n), None)


PROBLEMS: dict[str, Callable[..., Problem]] = {
    make.__name__.replace("_", "-"): make
    for make in (
        extended_rosenbrock,
        himmelblau,
        lennard_jones,
        rastrigin,
        rosenbrock,
        six_hump_camel,
        valley,
    )
}
"""Each name that the command line takes maps to the function that makes that problem."""


def _cube(half_width: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.full(n, -float(half_width)), np.full(n, float(half_width))


def _rosenbrock(x: Array) -> Array:
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def _extended_rosenbrock(x: Array) -> Array:
    first, second = x.reshape(-1, 2).T
    return jnp.sum((1 - first) ** 2 + 100 * (second - first**2) ** 2)


def _valley(x: Array) -> Array:
    return (1 - x[0]) ** 2 + 2 * (x[0] ** 2 - x[1]) ** 2


def _himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _six_hump_camel(x: Array) -> Array:
    u, v = x[0], x[1]
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2


def _rastrigin(x: Array) -> Array:
    return jnp.sum(10 + x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def _lennard_jones(x: Array) -> Array:
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = 1 / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** 3
    return 4 * jnp.sum(attraction * (attraction - 1))
