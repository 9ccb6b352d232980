"""Poisson fits of many decays, and their profile intervals, beside a loop over iminuit."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from iminuit import Minuit
from scipy.special import xlogy

import jaxdescent as jd
from benchmarks.command import run_rows
from benchmarks.tables import MISSING, figure, print_table, times
from benchmarks.timing import ROUNDS, best_seconds

T, P0, LOWER = np.linspace(0, 12, 64), np.array([100, 2, 1.0]), np.array([0, 0.05, 0])
_SAMPLE = 1000
"""A loop's time is in proportion to its fits, so it is taken over this many at most."""
_SAME_DEVIANCE = 1e-3
"""Minuit stops within about 2e-4 of the minimum."""


def decay(t: Any, amplitude: Any, lifetime: Any, background: Any) -> Any:
    return amplitude * jnp.exp(-t / lifetime) + background


def simulate(count: int) -> np.ndarray:
    """From about 300 to 5,000 photons in each decay."""
    random = np.random.default_rng(0)
    amplitude, lifetime, background = random.uniform([50, 1, 0.2], [300, 3, 3], (count, 3)).T
    means = amplitude[:, None] * np.exp(-T / lifetime[:, None]) + background[:, None]
    return random.poisson(means).astype(float)


def ours(rows: np.ndarray, likelihood: str = "poisson", **options: Any) -> Any:
    bounds = LOWER, np.inf
    return jd.curve_fit(
        decay, T, rows, P0, bounds=bounds, likelihood=likelihood, batch=True, **options
    )


def by_minuit(counts: np.ndarray, has_gradient: bool, strategy: int) -> Minuit:
    """A plain function in NumPy, which for so few bins is quicker than iminuit's own costs."""
    constant = np.sum(xlogy(counts, counts) - counts)

    def deviance(p: np.ndarray) -> float:
        means = p[0] * np.exp(T / -p[1]) + (p[2] + 1e-300)
        return 2 * (means.sum() - counts @ np.log(means) + constant)

    def gradient(p: np.ndarray) -> tuple[float, ...]:
        shape = np.exp(T / -p[1])
        pulls = 2 - 2 * counts / (p[0] * shape + (p[2] + 1e-300))
        return pulls @ shape, p[0] / p[1] ** 2 * (pulls @ (T * shape)), pulls.sum()

    minuit = Minuit(deviance, P0, grad=gradient if has_gradient else None)
    minuit.limits, minuit.strategy = [(low, None) for low in LOWER], strategy
    # With strategy 1, MIGRAD ends with the errors where it needs to. With 0 it never does.
    return minuit.migrad() if strategy else minuit.migrad().hesse()


SETTINGS = {
    f"strategy {strategy}" + ", with a gradient" * has_gradient: (has_gradient, strategy)
    for strategy in (0, 1)
    for has_gradient in (False, True)
}


def counts(quick: bool) -> None:
    rows = simulate(64 if quick else 65_536)
    sample = rows[:_SAMPLE]
    ourselves = {
        "`curve_fit`, Poisson": partial(ours, rows),
        "`curve_fit`, Poisson, `workers=1`": partial(ours, rows, workers=1),
        "`curve_fit`, least squares": partial(ours, rows, "normal"),
    }
    peers = {
        f"iminuit, {name}": lambda settings=settings: [by_minuit(y, *settings).fval for y in sample]
        for name, settings in SETTINGS.items()
    }
    fits = {name: call() for name, call in ourselves.items()}
    found = {name: np.asarray(fit.chisqr)[:_SAMPLE] for name, fit in list(fits.items())[:2]}
    found |= {name: np.array(call()) for name, call in peers.items()}
    lowest = np.min(list(found.values()), axis=0) + _SAME_DEVIANCE
    shares = {name: f"{np.mean(values <= lowest):.2%}" for name, values in found.items()}
    seconds = best_seconds(ourselves | peers, 1 if quick else ROUNDS)
    seconds |= {name: seconds[name] * len(rows) / len(sample) for name in peers}
    best = min(seconds[name] for name in peers)
    print_table(
        ["Entrant", "Time (ms)", "At the lowest deviance", "Speed against the best peer"],
        [[n, figure(1e3 * s), shares.get(n, MISSING), times(best / s)] for n, s in seconds.items()],
        f"Poisson fits with errors: {len(rows):,} × {len(T)} bins",
    )
    poisson, _, squares = (seconds[name] for name in ourselves)
    success = np.mean(next(iter(fits.values())).result.success)
    print(f"Poisson takes {times(poisson / squares)} the time of least squares, and", end=" ")
    print(f"{success:.3%} succeed. The peers' times are scaled from {len(sample):,} fits.\n")


def intervals(quick: bool) -> None:
    rows = simulate(16 if quick else 1000)
    fits, fits_alone = ours(rows), ours(rows, workers=1)

    def by_minos(minuits: list[Minuit]) -> np.ndarray:
        """The ends, with axes for the side, the fit and the parameter."""
        ends = [
            [
                (e.min + e.lower, e.min + e.upper) if e.is_valid else (np.nan, np.nan)
                for e in minuit.minos().merrors.values()
            ]
            if minuit.valid
            else np.full((len(P0), 2), np.nan)
            for minuit in minuits
        ]
        return np.moveaxis(ends, -1, 0)

    entrants: dict[str, Any] = {
        "`fits.interval`": fits.interval,
        "`fits.interval`, `workers=1`": fits_alone.interval,
    }
    peers = {
        f"MINOS, {name}": partial(by_minos, [by_minuit(y, *settings) for y in rows])
        for name, settings in SETTINGS.items()
    }
    ends = {name: np.array(tuple(call())) for name, call in (entrants | peers).items()}
    seconds = best_seconds(entrants | peers, 1 if quick else ROUNDS)
    best, own = min(seconds[name] for name in peers), ends["`fits.interval`"]

    def agreement(found: np.ndarray) -> list[str]:
        gaps = np.max(abs(found - own), axis=0) / (own[1] - own[0])
        known = gaps[np.isfinite(gaps)]
        return [
            f"{np.isfinite(found).mean():.2%}",
            f"{np.mean(known <= 0.01):.2%}",
            f"{known.max():.2%}",
        ]

    print_table(
        [
            *("Entrant", "Time (ms)", "Ends found", "Within 1% of the width of ours"),
            *("Largest gap", "Speed against the best peer"),
        ],
        [[n, figure(1e3 * s), *agreement(ends[n]), times(best / s)] for n, s in seconds.items()],
        f"Intervals of 3 parameters, without the fits' own time: {len(rows):,} × {len(T)} bins",
    )


ROWS = {"counts": counts, "intervals": intervals}


if __name__ == "__main__":
    run_rows(__doc__, "Laboratory fits", ROWS, ["iminuit"])
