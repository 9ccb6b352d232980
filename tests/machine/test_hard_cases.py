"""No success is false on the hard cases. `benchmarks.trust` runs many more starts of each."""

import numpy as np
import pytest
from support import solve_on_host

from benchmarks.hard_cases import CASES

MOST_STARTS, EVALUATIONS = 8, 1000
"""A case takes no further start once it has had this many of either."""


@pytest.mark.parametrize("name", CASES)
def test_a_success_is_a_minimum_and_what_is_solvable_succeeds(name):
    case, results = CASES[name](), []
    for x0 in case.starts[:MOST_STARTS]:
        if sum(result.nfev for result in results) < EVALUATIONS:
            results.append(solve_on_host(case.fun, x0, case.dtype, bounds=case.bounds))
    x, values, success = (
        np.array([getattr(r, f) for r in results]) for f in ("x", "fun", "success")
    )
    assert not np.any(success & ~case.is_minimum(np.float64(x), values))
    assert success.all() or not case.is_solvable
