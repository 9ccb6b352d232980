"""The CUTEst problems listed in constrained.csv, their solvers, and how an answer is scored."""

import csv
import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxdescent as jd

MOST_VIOLATION = 1e-6
VALUE_TOLERANCE = 1e-5
_NEARBY = 1e-3
"""The share of each variable's size within which a success may have no better point."""


class Problem(NamedTuple):
    """The first `equalities` of the constraints are = 0, and the others ≥ 0."""

    fun: Callable
    constraints: Callable
    equalities: int
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def upper_sides(self) -> np.ndarray:
        count = jax.eval_shape(self.constraints, self.x0).size
        return np.where(np.arange(count) < self.equalities, 0, np.inf)

    def violation(self, x: np.ndarray) -> float:
        values = np.asarray(self.constraints(x))
        gaps = -values, values - self.upper_sides, self.lower - x, x - self.upper
        return float(np.max(np.concatenate(gaps), initial=0))


class Answer(NamedTuple):
    x: np.ndarray
    success: bool
    nfev: int


class Score(NamedTuple):
    is_solved: bool
    is_false_success: bool
    nfev: int


def read_best_values() -> dict[str, float]:
    """The lowest that any peer has reached."""
    with Path(__file__).with_name("constrained.csv").open(newline="") as file:
        return {row["name"]: float(row["best_value"]) for row in csv.DictReader(file)}


def load_problem(name: str) -> Problem:
    # sif2jax lists only some of them. It takes over a minute to import, so not before it is needed.
    module = importlib.import_module(f"sif2jax.cutest._constrained_minimisation.{name.lower()}")
    problem = getattr(module, name)()
    x0, unravel = ravel_pytree(problem.y0)
    far = np.full(x0.size, np.inf)
    lower, upper = (
        np.array(ravel_pytree(side)[0], float) for side in problem.bounds or (-far, far)
    )
    return Problem(
        jax.jit(lambda x: problem.objective(unravel(x), problem.args)),
        jax.jit(lambda x: ravel_pytree(problem.constraint(unravel(x)))[0]),
        ravel_pytree(problem.constraint(problem.y0)[0])[0].size,
        np.clip(np.array(x0, float), lower, upper),
        lower,
        upper,
    )


def solve_with_jaxdescent(problem: Problem) -> Answer:
    constraint = jd.Constraint(problem.constraints, 0, problem.upper_sides)
    bounds = problem.lower, problem.upper
    result = jd.minimize(problem.fun, problem.x0, bounds=bounds, constraints=constraint)
    return Answer(np.asarray(result.x), bool(result.success), int(result.nfev))


def solve_with_slsqp(problem: Problem, **options: float) -> Answer:
    jacobian, first = jax.jit(jax.jacfwd(problem.constraints)), problem.equalities
    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: np.array(problem.constraints(x))[rows],
            "jac": lambda x, rows=rows: np.array(jacobian(x))[rows],
        }
        for kind, rows in (("eq", slice(first)), ("ineq", slice(first, None)))
        if problem.upper_sides[rows].size
    ]
    gradient = jax.jit(jax.grad(problem.fun))
    result = scipy.optimize.minimize(
        lambda x: float(problem.fun(x)),
        problem.x0,
        jac=lambda x: np.array(gradient(x)),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options=options,
    )
    return Answer(result.x, bool(result.success), int(result.get("nfev", 0)))


def solve_with_ipopt(problem: Problem) -> Answer:
    """CasADi's build of it, with exact Hessians from JAX."""
    fun, constraints, upper = problem.fun, problem.constraints, problem.upper_sides
    n, m, dense = problem.x0.size, upper.size, casadi.Sparsity.dense
    point, one, hessian = [dense(n), dense(0)], dense(1), casadi.Sparsity.upper(n)

    def lagrangian(x: Array, _: Array, weight: Array, multipliers: Array) -> Array:
        return weight[0] * fun(x) + jnp.dot(multipliers, constraints(x))

    f = _Callback("f", lambda x: [fun(x)], [dense(n)], [one])
    g = _Callback("g", lambda x: [constraints(x)], [dense(n)], [dense(m)])
    derivatives = {
        "grad_f": (lambda x, _: jax.value_and_grad(fun)(x), point, [one, dense(n)]),
        "jac_g": (
            lambda x, _: [constraints(x), jax.jacfwd(constraints)(x)],
            point,
            [dense(m), dense(m, n)],
        ),
        "hess_lag": (lambda *a: [jax.hessian(lagrangian)(*a)], [*point, one, dense(m)], [hessian]),
    }
    options: dict[str, Any] = {name: _Callback(name, *parts) for name, parts in derivatives.items()}
    options |= {"no_nlp_grad": True, "calc_lam_p": False, "print_time": False}
    options |= {"show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    x = casadi.MX.sym("x", n)
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f(x), "g": g(x)}, options)
    found = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=0, ubg=upper)
    stats = solver.stats()
    return Answer(found["x"].full().ravel(), stats["success"], stats["n_call_nlp_f"])


class _Callback(casadi.Callback):
    def __init__(self, name: str, function: Callable, inputs: list, outputs: list) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs = jax.jit(function), inputs, outputs
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def eval(self, inputs: list) -> list:
        vectors = (matrix.full().ravel() for matrix in inputs)
        results = zip(self._function(*vectors), self._outputs, strict=True)
        return [casadi.project(casadi.DM(np.array(value)), shape) for value, shape in results]


SOLVERS = {
    "jaxdescent": solve_with_jaxdescent,
    "SLSQP": solve_with_slsqp,
    "SLSQP, ftol=1e-12": partial(solve_with_slsqp, ftol=1e-12, maxiter=1000),
    "Ipopt": solve_with_ipopt,
}


def score(problem: Problem, best_value: float, answer: Answer) -> Score:
    """A success is false if it is infeasible, or if SLSQP finds a lower point right beside it."""
    value, is_feasible = float(problem.fun(answer.x)), problem.violation(answer.x) <= MOST_VIOLATION
    is_solved = is_feasible and value <= best_value + VALUE_TOLERANCE * max(1, abs(best_value))
    is_false = (
        answer.success and not is_solved and not (is_feasible and _is_local(problem, answer.x))
    )
    return Score(is_solved, is_false, answer.nfev)


def _is_local(problem: Problem, x: np.ndarray) -> bool:
    reach, value = _NEARBY * np.maximum(abs(x), 1), float(problem.fun(x))
    lower, upper = np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
    other = solve_with_slsqp(problem._replace(x0=x, lower=lower, upper=upper), ftol=1e-14).x
    is_lower = problem.fun(other) < value - MOST_VIOLATION * max(1, abs(value))
    return not (is_lower and problem.violation(other) <= max(problem.violation(x), 1e-9))
