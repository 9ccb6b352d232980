"""Student's t, for errors that the scatter of a few points has set."""

import math
from typing import Any

import numpy as np

_DEGREES = np.r_[np.inf, np.geomspace(2**14, 2**7, 29).round(), 127:0:-1]
"""Beyond the first hundred or so, t is all but linear in the reciprocal of the degrees."""


def widening(sigmas: float, dof: Any, xp: Any) -> Any:
    """How much wider than so many normal `sigmas` an interval of the same confidence is.

    It is 1 with no degree of freedom, where the errors are infinite anyway.
    """
    from scipy.special import stdtrit  # Slow to import.

    ratios = -stdtrit(_DEGREES[1:], math.erfc(sigmas / 2**0.5) / 2) / sigmas
    return xp.where(dof > 0, xp.interp(1 / xp.maximum(dof, 1), 1 / _DEGREES, np.r_[1, ratios]), 1)
