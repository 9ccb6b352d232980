"""Student's t widens the intervals whose errors come from the scatter of a few points."""

import math
from typing import Any

import numpy as np

_DEGREES = np.r_[np.inf, np.geomspace(2**14, 2**7, 29).round(), 127:0:-1]
"""The table covers these degrees of freedom. Past 100 or so, t is nearly linear in 1/dof."""


def widening(sigmas: float, dof: Any, xp: Any) -> Any:
    """Give the ratio of Student's t to the normal `sigmas` of the same confidence.

    It is 1 with no degree of freedom, where the errors are infinite anyway.
    """
    from scipy.special import stdtrit  # Slow to import.

    ratios = -stdtrit(_DEGREES[1:], math.erfc(sigmas / 2**0.5) / 2) / sigmas
    return xp.where(dof > 0, xp.interp(1 / xp.maximum(dof, 1), 1 / _DEGREES, np.r_[1, ratios]), 1)
