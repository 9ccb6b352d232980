"""Every run ends with a status, whose message says what happened and what to try."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """`Result.status` holds one of these codes. The first four are successes."""

    CONVERGED = 0
    CONVERGED_GTOL = 1
    CONVERGED_FTOL = 2
    CONVERGED_XTOL = 3
    RUNNING = 4
    PRECISION_LIMIT = 5
    MAXITER = 6
    MAXFEV = 7
    CALLBACK = 8
    STALLED = 9
    LINE_SEARCH_FAILED = 10
    NON_FINITE = 11
    UNBOUNDED = 12
    INVALID_BOUNDS = 13
    INFEASIBLE = 14
    PLATEAU = 15

    @property
    def message(self) -> str:
        """The message says what happened and what to try, with any advice for float32."""
        return message_for(self, is_float64=False)


def is_success(status: Any) -> Any:
    return status < int(Status.RUNNING)


def is_sound(status: Any) -> Any:
    """Say whether a run converged, or was on its way to a minimum when it was stopped."""
    return status < int(Status.STALLED)


def message_for(status: Status, is_float64: bool) -> str:
    """Give the status's message, with the advice that suits the run's dtype."""
    return _MESSAGES[status] + ("" if is_float64 else _IN_FLOAT32.get(status, ""))


_USE_FLOAT64 = 'use float64: start from a list or a NumPy array, or set "jax_enable_x64" for JAX.'
_IN_FLOAT32 = {
    Status.PRECISION_LIMIT: f" Or {_USE_FLOAT64}",
    Status.NON_FINITE: (
        f" If squares may pass 1e38, or round-off may break a factorisation, {_USE_FLOAT64}"
    ),
    Status.UNBOUNDED: f" If variables are meant to pass 1e18, {_USE_FLOAT64}",
    Status.STALLED: f" If round-off may be the cause, {_USE_FLOAT64}",
    Status.LINE_SEARCH_FAILED: f" If round-off may be the cause, {_USE_FLOAT64}",
}
_MESSAGES = {
    Status.CONVERGED: "Converged: by the curvature at x, nothing is left to gain beyond noise.",
    Status.CONVERGED_GTOL: "Converged: the gradient norm is within gtol.",
    Status.CONVERGED_FTOL: "Converged: the last change in value is within fatol and frtol.",
    Status.CONVERGED_XTOL: "Converged: the last step is within xatol.",
    Status.RUNNING: (
        "The run has not ended. If it is paused or was interrupted, continue it, or start again "
        "from x."
    ),
    Status.PRECISION_LIMIT: (
        "Reached the limit of floating-point precision: round-off hides any better point. If gtol "
        "is set, loosen it or leave it at None. If the value is as low as you need, as for a "
        "network that fits its data to round-off, use x. If not, centre the data, and remove "
        "variables that nearly cancel each other. Kinks, such as abs or max, can look the same: "
        "for a sum of abs(x), use l1=."
    ),
    Status.MAXITER: (
        "Used all maxiter iterations. Raise maxiter or start again from x. If you chose a method "
        'or gtol, the defaults may need far fewer. So may method="newton", if the variables are '
        "tightly coupled. A kink slows any method: for a sum of abs(x), use l1=."
    ),
    Status.MAXFEV: "Used all maxfev evaluations. Raise maxfev, or start again from x.",
    Status.CALLBACK: "The callback stopped the run. Start again from x to go on.",
    Status.STALLED: (
        "The steps no longer lower the value, though x is not a smooth minimum. Check the "
        "gradient with check_gradient, and look for kinks such as abs or max: for a sum of "
        "abs(x), use l1=. With a fixed step, try another size or another start."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no lower value where the gradient promised one. Check the "
        "gradient with check_gradient, and that the objective is smooth and deterministic. If it "
        "holds an ODE solve or another inner solver, tighten that one's tolerance. If x is at a "
        "kink, such as that of abs or max, write it as a constraint, or a sum of abs(x) as l1=. "
        "In a network, replace relu with a smooth activation."
    ),
    Status.NON_FINITE: (
        "Met a non-finite (NaN or infinite) point, value or gradient, at x0 or at every step "
        "tried from x. Check x0 and the objective's domain; try bounds, or a smaller fixed step. "
        "If the data hold NaN, replace it before any arithmetic: nansum and a later where hide it "
        "from the value, but not from the gradient."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below: it kept falling as far as the search "
        "could follow. Check its sign, or add bounds or a penalty."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds leave no room, or an l1 weight is negative or NaN. Check that no bound is NaN, "
        "the order of (lower, upper), and the sign of l1."
    ),
    Status.INFEASIBLE: (
        "No point near x meets all the constraints and bounds: x is where they are missed least. "
        "Those with the largest multipliers conflict. If they are nonlinear, try another start."
    ),
    Status.PLATEAU: (
        "The model does not respond to a free parameter at x, so the data have not determined it: "
        "as when a peak lies outside the data or has no height, or an exponential has died away. "
        "Start where every parameter changes the model, or sweep several starts. If the model "
        "does not need the parameter, remove it or hold it with fixed=."
    ),
}
