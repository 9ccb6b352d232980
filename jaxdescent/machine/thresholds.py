"""The numbers by which a run is judged to have converged, each with what it trades."""

import jax.numpy as jnp
from jax import Array

ULPS = 4
"""A short computation is right to within this many units in its last place."""
CLEAR = 16
"""A change of this many times the noise is surely real."""
SLIGHT = 1e-3
"""A value may disagree with its gradient by this share of itself, as an ODE solver's does."""


def horizon(like: Array) -> float:
    """Squares of longer steps overflow, and in float64 no variable is meant to be so large."""
    return min(float(jnp.finfo(like.dtype).max) ** 0.5 / 16, 1e50)
