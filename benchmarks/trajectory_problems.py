"""Two problems of optimal control by trapezoidal collocation, written once for JAX and CasADi."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class System(NamedTuple):
    """A knot has the states and then the controls. The cost is the controls' mean square."""

    rates: Callable[..., tuple[Any, ...]]
    """From a library with `sin` and `cos`, and a knot's columns, to the states' rates."""
    goal: np.ndarray
    seconds: float
    lower: np.ndarray
    upper: np.ndarray
    rest: np.ndarray
    """The first guess at the controls."""


def _cart_pole(library: Any, place: Any, angle: Any, speed: Any, spin: Any, force: Any) -> Any:
    """A cart of 1 kg, with 0.3 kg at the end of a pole of 0.5 m."""
    sin, cos, mass, length, gravity = library.sin(angle), library.cos(angle), 0.3, 0.5, 9.81
    push, inertia = force + mass * length * sin * spin**2, 1 + mass * sin**2
    ahead = (push + mass * gravity * cos * sin) / inertia
    return speed, spin, ahead, -(push * cos + (1 + mass) * gravity * sin) / (length * inertia)


def _quadrotor(library: Any, *knot: Any) -> Any:
    """It flies in a vertical plane on two rotors."""
    _, _, tilt, across, up, spin, left, right = knot
    thrust = left + right
    sideways, lift = -thrust * library.sin(tilt), thrust * library.cos(tilt) - 9.81
    return across, up, spin, sideways, lift, 10 * (right - left)


_FAR = np.inf
_CART_LIMITS = np.array([2, _FAR, _FAR, _FAR, 12])
SYSTEMS = {
    "cart-pole": System(
        _cart_pole, np.array([1, np.pi, 0, 0]), 2.0, -_CART_LIMITS, _CART_LIMITS, np.zeros(1)
    ),
    "quadrotor": System(
        _quadrotor,
        np.array([4.0, 2, 0, 0, 0, 0]),
        2.0,
        np.array([-_FAR, -1, -0.6, -_FAR, -_FAR, -_FAR, 0, 0]),
        np.array([_FAR, _FAR, 0.6, _FAR, _FAR, _FAR, 8, 8]),
        np.full(2, 4.9),
    ),
}


class Trajectory:
    """From a first state, which is the functions' second argument, to the system's goal."""

    def __init__(self, system: System, knots: int, library: Any = jnp) -> None:
        self._system, self._library, self._step = system, library, system.seconds / (knots - 1)
        states = np.linspace(0, 1, knots)[:, None] * system.goal
        self.x0 = np.hstack([states, np.tile(system.rest, (knots, 1))]).ravel()
        self.bounds = np.tile(system.lower, knots), np.tile(system.upper, knots)

    def _columns(self, x: Any) -> list[Any]:
        width = len(self._system.lower)
        return [x[place::width] for place in range(width)]

    def cost(self, x: Any, first: Any) -> Any:
        controls = self._columns(x)[len(self._system.goal) :]
        return self._step * sum(column.T @ column for column in controls)

    def defects(self, x: Any, first: Any) -> list[Any]:
        columns, goal, defects = self._columns(x), self._system.goal, []
        for i, rate in enumerate(self._system.rates(self._library, *columns)):
            state = columns[i]
            drift = state[1:] - state[:-1] - self._step / 2 * (rate[1:] + rate[:-1])
            defects += [drift, state[:1] - first[i], state[-1:] - goal[i]]
        return defects
