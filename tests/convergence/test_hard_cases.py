"""No success is false on the hard cases. `benchmarks.trust` runs many more starts of each."""

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import solve_natively, solve_on_host

import jaxdescent as jd
from benchmarks.hard_cases import CASES

MOST_STARTS, EVALUATIONS = 8, 1000
"""A case takes no further start once it has had this many of either."""
USUAL = ("equal-", "wall-", "lost-", "noisy-valley")
"""The cases that are compiled natively without `thorough`."""


def needs_its_own_machine(name):
    return name.startswith(("fenced-", "lost-"))


def solve_by_default(fun, x0, dtype, **options):
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(jd.minimize(fun, x0.astype(dtype), **options))


def check(case, solve, **options):
    results = []
    for x0 in case.starts[:MOST_STARTS]:
        if sum(result.nfev for result in results) < EVALUATIONS:
            results.append(solve(case.fun, x0, case.dtype, bounds=case.bounds, **options))
    x, values, success = (
        np.array([getattr(r, f) for r in results]) for f in ("x", "fun", "success")
    )
    assert not np.any(success & ~case.is_minimum(np.float64(x), values))
    assert success.all() or not case.is_solvable


@pytest.mark.parametrize("name", [name for name in CASES if not needs_its_own_machine(name)])
def test_a_success_is_a_minimum_and_what_is_solvable_succeeds(name):
    check(CASES[name](), solve_on_host)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n.startswith(USUAL) else pytest.mark.thorough) for n in CASES],
)
def test_the_same_holds_with_the_native_compiler(name):
    case = CASES[name]()
    if needs_its_own_machine(name):
        check(case, solve_by_default, constraints=case.constraints)
    else:
        check(case, solve_natively)


@pytest.mark.parametrize("amplitude", [-0.05, 0.05])
def test_merged_decays_are_a_minimum_only_if_their_amplitudes_differ_in_sign(amplitude):
    def curve(p):
        return np.exp(-np.outer(times, p[len(p) // 2 :])) @ p[: len(p) // 2]

    times = np.linspace(0, 1.2, 25)
    readings = np.round(curve(np.array([0.2, 0.9, 1.4, 1.0, 2.8, 5.0])), 4)
    a, b, slow, fast = least_squares(lambda p: curve(p) - readings, [1, 2, 1, 5], gtol=1e-15).x
    merged = np.array([[amplitude, a - amplitude, b, slow, slow, fast]])
    assert CASES["three-close-decays"]().is_minimum(merged, np.ones(1)) == (amplitude < 0)
