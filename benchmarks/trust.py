"""How often the default test is right on hard cases, over many starts of each."""

import jax
import numpy as np

import jaxdescent as jd
from benchmarks.command import make_parser
from benchmarks.hard_cases import CASES, Case
from benchmarks.tables import figure, print_heading, print_table

_QUICK_STARTS = 4


def tally(case: Case) -> list[object]:
    with jax.enable_x64(case.dtype == np.float64):
        starts = case.starts.astype(case.dtype)
        limits = {"bounds": case.bounds, "constraints": case.constraints}
        results = jax.device_get(jd.multistart(case.fun, starts, lanes=1, **limits).results)
    is_minimum, success = case.is_minimum(np.float64(results.x), results.fun), results.success
    counts = success & is_minimum, success & ~is_minimum, ~success & is_minimum
    return [len(starts), *map(np.sum, counts), figure(np.median(results.nfev))]


def main() -> None:
    options = make_parser(__doc__, CASES).parse_args()
    print_heading("Trust", options.quick, [])
    rows = []
    for name in options.names:
        case = CASES[name]()
        starts = case.starts[:_QUICK_STARTS] if options.quick else case.starts
        rows.append([name, *tally(case._replace(starts=starts))])
    header = ["Case", "Starts", "Right", "False successes", "Failures at a minimum", "Evaluations"]
    print_table(header, rows, "Default options")


if __name__ == "__main__":
    main()
