"""NIST's nonlinear regression problems with default options, beside SciPy.

The data are NIST's Statistical Reference Datasets, https://www.itl.nist.gov/div898/strd/.
"""

import argparse
import re
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxdescent as jd
from benchmarks.peers import Answer, scipy_minimize
from benchmarks.tables import figure, print_heading, print_table

DIGITS = {np.float64: 6, np.float32: 2}
_FUNCTIONS = {"exp": jnp.exp, "cos": jnp.cos, "sin": jnp.sin, "arctan": jnp.arctan, "pi": np.pi}


class Regression(NamedTuple):
    name: str
    formula: str
    predictors: np.ndarray
    response: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray

    def residuals(self, b: jax.Array) -> jax.Array:
        x = self.predictors.astype(b.dtype)
        names = {f"b{i + 1}": b[i] for i in range(len(b))} | {"x": x[0], "x1": x[0], "x2": x[-1]}
        model = eval(self.formula, {"__builtins__": {}}, _FUNCTIONS | names)
        return model - self.response.astype(b.dtype)

    def sum_of_squares(self, b: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(b) ** 2)


def read_regression(path: Path) -> Regression:
    """Each file states its model, its two starts and its certified answer, then its data."""
    text = path.read_text()
    left, right = re.search(r"^\s*(y|log\[y\]) *=(.*?)\+ +e\s*$", text, re.M | re.S).groups()
    formula = " ".join(right.split()).replace("[", "(").replace("]", ")")
    if not re.fullmatch(r"(?:[bx]?\d+|x|exp|cos|sin|arctan|pi|[-+*/(). ])+", formula):
        raise ValueError(f"{path} has a model that is not a formula: {formula}")
    rows = np.loadtxt(re.findall(r"^\s*b\d+ *=(.*)$", text, re.M))
    response, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    response = response if left == "y" else np.log(response)
    return Regression(path.stem, formula, np.array(predictors), response, rows.T[:2], *rows.T[2:])


def has_digits(found: Any, certified: np.ndarray, digits: int) -> bool:
    return bool(np.all(abs(np.asarray(found, float) - certified) <= 10.0**-digits * abs(certified)))


def can_be_lowered(problem: Regression, b: np.ndarray) -> bool:
    """Whether SciPy, in float64, lowers the sum by over 1% and by more than round-off."""
    residuals, jacobian = jax.jit(problem.residuals), jax.jit(jax.jacfwd(problem.residuals))
    start = np.asarray(b, float)
    with np.errstate(all="ignore"):
        lowest = 2 * scipy.optimize.least_squares(residuals, start, jacobian, x_scale="jac").cost
    before = float(np.sum(residuals(start) ** 2))
    round_off = np.sum((30 * float(np.finfo(b.dtype).eps) * problem.response) ** 2)
    return before - lowest > max(0.01 * before, round_off)


def by_minimize(problem: Regression, start: np.ndarray) -> Answer:
    result = jd.minimize(problem.sum_of_squares, start)
    return Answer(result.x, result.nit, result.nfev, result.success)


def by_scipy(method: str, problem: Regression, start: np.ndarray) -> Answer:
    return scipy_minimize(problem.sum_of_squares, start, method)


def fit_in_units(
    problem: Regression, start: np.ndarray, spread: float
) -> tuple[jd.Result, Any, Any]:
    """In random units, of up to `spread` powers of ten. Also gives those, and the objective."""
    random = np.random.default_rng(zlib.crc32(start.tobytes()))
    units = (10 ** random.uniform(-spread, spread, len(start))).astype(start.dtype)
    objective = jd.SumOfSquares(lambda z: problem.residuals(z / units))
    return jd.minimize(objective, start * units), units, objective


def by_least_squares(spread: float, problem: Regression, start: np.ndarray) -> Answer:
    result, units, _ = fit_in_units(problem, start, spread)
    return Answer(result.x / units, result.nit, result.nfev, result.success)


def count_right_errors(problem: Regression) -> int:
    fits = (fit_in_units(problem, start, 0) for start in problem.starts)
    return sum(has_digits(jd.uncertainty(fun, r).stderr, problem.stderr, 3) for r, _, fun in fits)


def is_found_with_no_guess(problem: Regression) -> bool:
    """Say whether `curve_fit` with no `p0` reaches the certified sum of squares."""
    names = ", ".join(f"b{i + 1}" for i in range(len(problem.certified)))
    source = f"lambda t, {names}: (lambda x, x1, x2: {problem.formula})(t[0], t[0], t[-1])"
    model = eval(source, {"__builtins__": {}} | _FUNCTIONS)
    # The certified values have 11 digits, so an exact fit can end far below their sum.
    least = problem.sum_of_squares(problem.certified)
    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(
                jd.curve_fit(model, problem.predictors, problem.response).chisqr <= 1.000001 * least
            )
    except RuntimeError:
        return False


ENTRANTS: dict[str, Callable[[Regression, np.ndarray], Answer]] = {
    "jaxdescent `minimize`": by_minimize,
    "SciPy BFGS": partial(by_scipy, "BFGS"),
    "SciPy L-BFGS-B": partial(by_scipy, "L-BFGS-B"),
    "jaxdescent `least_squares`": partial(by_least_squares, 0),
    "The same in units from 10⁻⁸ to 10⁸": partial(by_least_squares, 8),
}


def tally(
    name: str, problem: Regression, dtype: type, details: bool
) -> list[tuple[bool, bool, int]]:
    """For each start: whether it is right, whether it is a false success, and its evaluations."""
    runs = []
    for number, start in enumerate(problem.starts, start=1):
        answer = ENTRANTS[name](problem, start.astype(dtype))
        b = np.asarray(answer.x, dtype)
        is_right = bool(answer.success and has_digits(b, problem.certified, DIGITS[dtype]))
        is_false = bool(answer.success and not is_right and can_be_lowered(problem, b))
        runs.append((is_right, is_false, int(answer.nfev)))
        if details and not is_right:
            verdict = "false success" if is_false else "other" if answer.success else "failed"
            print(f"{name}, {dtype.__name__}, {problem.name} from start {number}: {verdict}")
    return runs


def summarise(name: str, problems: list[Regression], dtype: type, details: bool) -> list[object]:
    runs = [run for problem in problems for run in tally(name, problem, dtype, details)]
    right, false, evaluations = zip(*runs, strict=True)
    return [name, sum(right), sum(false), figure(geometric_mean(evaluations))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where NIST's .dat files are")
    parser.add_argument("--details", action="store_true", help="name each run that is not right")
    parser.add_argument(
        "--entrants", default="", metavar="PATTERN", help="run only those that match"
    )
    options = parser.parse_args()
    problems = [read_regression(path) for path in sorted(options.folder.glob("*.dat"))]
    if not problems:
        parser.error(f"{options.folder} holds no .dat file")
    print_heading("NIST", False, ["scipy"])
    if re.search(options.entrants, "`curve_fit`"):
        missed = [problem.name for problem in problems if not is_found_with_no_guess(problem)]
        found = f"{len(problems) - len(missed)} of {len(problems)}"
        print(
            f"With no `p0`, `curve_fit` finds {found}. It misses: {', '.join(missed) or 'none'}.\n"
        )
    for dtype, digits in DIGITS.items():
        print_table(
            ["Entrant", f"Right to {digits} digits", "False successes", "Evaluations"],
            [
                summarise(name, problems, dtype, options.details)
                for name in ENTRANTS
                if re.search(options.entrants, name)
            ],
            f"{2 * len(problems)} runs in {dtype.__name__}",
        )
        if dtype == np.float64 and re.search(options.entrants, "`least_squares`"):
            print(f"Standard errors right to 3 digits: {sum(map(count_right_errors, problems))}.\n")
        jax.clear_caches()


if __name__ == "__main__":
    main()
