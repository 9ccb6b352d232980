"""The Poisson likelihood of counts is written as weighted residuals for Levenberg-Marquardt."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.linear.vectors import where
from jaxdescent.problem.squares import SumOfSquares, Terms

_LEAST_MEAN = 1e-7
"""An empty bin's weight is 1/μ down to about this μ. A million such bins expect no count."""

ADVICE = (
    'With likelihood="poisson" the model must be above 0 wherever there are counts, at p0 too, '
    "and never below 0: give amplitudes and backgrounds a lower bound of 0."
)


class Deviance(SumOfSquares):
    """The value is half of Poisson's deviance, Σ μ − n + n·ln(n/μ); `residuals` gives (μ, n).

    Its terms are μ − n with the weights 1/μ, so JᵀWJ is Fisher's information. The roots of the
    deviance's own terms would not do: at n = 0 their slope is boundless as μ nears 0.
    """

    def weigh(self, given: Any) -> tuple[Array, Terms]:
        return _weigh(*given)


@partial(jax.jit, inline=True)  # So that it is traced once.
def _weigh(means: Array, counts: Array) -> tuple[Array, Terms]:
    dtype = jnp.promote_types(jnp.result_type(means, counts), "float32")
    means, counts = means.astype(dtype), counts.astype(dtype)
    # A count that is far below round-off must not forbid a mean that underflows.
    is_empty = counts <= float(jnp.finfo(dtype).eps) ** 2
    shares = where(is_empty, 1, means / where(is_empty, 1, counts))
    # Near μ = n the first difference is exact, so no more is lost than in rounding μ.
    halves = where(is_empty, means, counts * ((shares - 1) - jnp.log(shares)))
    halves = where((means < 0) | (counts < 0), jnp.inf, halves)

    roots = where(halves <= 0, 0, jnp.sqrt(2 * where(halves <= 0, 1, halves)))
    signed = where(means < counts, -roots, roots)
    variances = where(is_empty, means + _LEAST_MEAN, means).ravel()
    misfits = where(is_empty.ravel(), variances, (means - counts).ravel())
    weights = 1 / variances
    return jnp.sum(halves), Terms(signed, misfits, weights, weights)


def check_counts(counts: Any) -> None:
    """Require real counts of 0 or more. A traced one that is negative just fails its fit."""
    if jnp.iscomplexobj(counts):
        raise ValueError('With likelihood="poisson", ydata must be counts, but it is complex.')
    if not isinstance(counts, Tracer) and (least := np.min(counts)) < 0:
        raise ValueError(
            f'With likelihood="poisson", ydata must be counts of 0 or more; got {least:g}. If a '
            "background was subtracted, fit the raw counts and add the background to the model."
        )


def check_unweighted(sigma: Any, loss: Any) -> None:
    if sigma is not None:
        raise ValueError(
            'sigma does not go with likelihood="poisson": the counts set their own errors. Leave '
            'it out. To omit points, make them NaN and pass nan_policy="omit".'
        )
    if not (isinstance(loss, str) and loss == "linear"):
        raise ValueError('loss does not go with likelihood="poisson": leave it out.')
