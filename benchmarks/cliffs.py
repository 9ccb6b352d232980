"""Ordinary problems that are unlike a plain fit: do they wait much longer than it does?"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.integrate
import scipy.optimize
import scipy.special
from jax.scipy.special import wofz

import jaxdescent as jd
from benchmarks.command import make_parser
from benchmarks.fits import LINEAR_SOLVERS
from benchmarks.models import MODELS
from benchmarks.peers import tuned_jit
from benchmarks.tables import figure, print_heading, print_table, times
from benchmarks.timing import ROUNDS, best_seconds, in_fresh_process, seconds_for

_PEER_TOLERANCE, _PEER_STEPS = 1e-6, 10_000
_SAME_VALUE = 1e-4
"""An entrant whose objective ends more than this share above the lowest is marked."""
_NOISE, _EDIT = 0.01, 1e-3
_ODE_TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}


class Problem(NamedTuple):
    """With `data` it is a fit of `function(t, *x)`. Without, it minimises `function(x)`."""

    title: str
    function: Callable[..., Any]
    x0: np.ndarray
    data: tuple[np.ndarray, ...] = ()
    in_numpy: Callable[..., Any] | None = None
    """The curve for SciPy. In a minimisation it gets JAX's value and gradient."""
    for_optimistix: Callable[..., Any] | None = None

    def edited(self) -> "Problem":
        return self._replace(function=lambda *inputs: self.function(*inputs) * (1 + _EDIT))

    def value(self, x: np.ndarray) -> float:
        if not self.data:
            return float(jax.jit(self.function)(x))
        return float(np.sum(abs(self.in_numpy(self.data[0], *x) - self.data[1]) ** 2))


def _fit(title: str, curve: Callable, in_numpy: Callable, t: np.ndarray, truth: list) -> Problem:
    random, y = np.random.default_rng(0), in_numpy(t, *truth)
    noise = random.normal(0, _NOISE, (t.size, 2)) @ [1, 1j if np.iscomplexobj(y) else 0]
    x0 = np.multiply(truth, random.uniform(0.85, 1.15, len(truth)))
    return Problem(title, curve, x0, (t, y + noise), in_numpy)


def peak(points: int) -> Problem:
    model, t = MODELS["peak"].model, np.linspace(-5, 5, points)
    return _fit(f"A Gaussian peak, {points:,} points", model(jnp), model(np), t, [2, 0.5, 1, 0.3])


def impedance() -> Problem:
    def curve(w: Any, series: Any, parallel: Any, time: Any, exponent: Any) -> Any:
        return series + parallel / (1 + (1j * w * time) ** exponent)

    return _fit("A complex impedance", curve, curve, np.logspace(-2, 2, 64), [0.5, 2, 1.5, 0.8])


def voigt_peaks() -> Problem:
    def curve(faddeeva: Callable, t: Any, *p: Any) -> Any:
        return sum(
            height * faddeeva((t - middle + 1j * gamma) / (sigma * 2**0.5)).real
            for height, middle, sigma, gamma in (p[:4], p[4:])
        )

    curves = partial(curve, wofz), partial(curve, scipy.special.wofz)
    truth = [2, -1.5, 0.5, 0.3, 1.2, 1.4, 0.7, 0.4]
    return _fit("Two Voigt peaks", *curves, np.linspace(-6, 6, 200), truth)


def denoising(size: int) -> Problem:
    signal = np.sin(np.linspace(0, 20, size)) + np.random.default_rng(0).normal(0, 0.3, size)

    def energy(x: jax.Array) -> jax.Array:
        return jnp.sum((x - signal) ** 2) + jnp.sum(jnp.sqrt(0.01 + jnp.diff(x) ** 2))

    return Problem(f"Denoising, {size:,} variables", energy, np.zeros(size))


def circuit(qubits: int = 4) -> Problem:
    """Two rotations of each qubit, and a chain of controlled NOTs, against an Ising chain."""

    def gate(matrix: Any, state: jax.Array, qubit: int) -> jax.Array:
        return jnp.moveaxis(jnp.tensordot(matrix, state, (1, qubit)), 0, qubit)

    def energy(angles: jax.Array) -> jax.Array:
        state = jnp.zeros((2,) * qubits, complex).at[(0,) * qubits].set(1)
        for qubit, (a, b) in enumerate(angles.reshape(qubits, 2) / 2):
            tilt = jnp.array([[jnp.cos(a), -1j * jnp.sin(a)], [-1j * jnp.sin(a), jnp.cos(a)]])
            state = gate(jnp.diag(jnp.exp(jnp.array([-1j, 1j]) * b)) @ tilt, state, qubit)
        bits = np.indices(state.shape)
        for qubit in range(qubits - 1):
            state = jnp.where(bits[qubit], jnp.flip(state, qubit + 1), state)
        couplings = np.sum((1 - 2 * bits[1:]) * (1 - 2 * bits[:-1]), 0)
        fields = sum(jnp.flip(state, qubit) for qubit in range(qubits))
        return -jnp.vdot(state, couplings * state + fields).real

    x0 = np.random.default_rng(0).uniform(0.5, 1.5, 2 * qubits)
    return Problem(f"A quantum circuit, {x0.size} parameters", energy, x0)


def predators() -> Problem:
    import diffrax

    def rates(t: Any, y: Any, p: Any) -> list[Any]:
        return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])]

    def curve(t: Any, *p: Any, **options: Any) -> jax.Array:
        term = diffrax.ODETerm(lambda *inputs: jnp.stack(rates(*inputs)))
        options |= {"stepsize_controller": diffrax.PIDController(**_ODE_TOLERANCES)}
        options |= {"args": p, "saveat": diffrax.SaveAt(ts=t)}
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.1, jnp.ones(2), **options)
        return path.ys[:, 0]

    def in_numpy(t: np.ndarray, *p: float) -> np.ndarray:
        return scipy.integrate.odeint(rates, [1, 1], t, (p,), tfirst=True, **_ODE_TOLERANCES)[:, 0]

    title = "Lotka and Volterra's equations by Diffrax, 4 parameters"
    problem = _fit(title, curve, in_numpy, np.linspace(0, 5, 32), [1.5, 0.8, 2, 1.1])
    return problem._replace(for_optimistix=partial(curve, adjoint=diffrax.ForwardMode()))


def by_jaxdescent(problem: Problem) -> Callable[[], Any]:
    function = jax.jit(problem.function)
    if problem.data:
        return lambda: jd.curve_fit(function, *problem.data, problem.x0)[0]
    return lambda: jd.minimize(function, problem.x0).x


def by_optimistix(problem: Problem) -> Callable[[], Any]:
    function, ends = problem.for_optimistix or problem.function, (_PEER_TOLERANCE,) * 2
    options = {"max_steps": _PEER_STEPS, "throw": False}

    def solve(x0: jax.Array, data: Any) -> jax.Array:
        if not data:
            return optimistix.minimise(
                lambda x, _: function(x), optimistix.LBFGS(*ends), x0, **options
            ).value
        method = optimistix.LevenbergMarquardt(*ends, linear_solver=LINEAR_SOLVERS["Cholesky"])
        return optimistix.least_squares(
            lambda x, _: _as_reals(function(data[0], *x) - data[1]), method, x0, **options
        ).value

    return partial(tuned_jit(solve), *jax.device_put((problem.x0, problem.data)))


def by_scipy(problem: Problem) -> Callable[[], Any]:
    if not problem.data:
        both = jax.jit(jax.value_and_grad(problem.function))
        return lambda: scipy.optimize.minimize(both, problem.x0, jac=True, method="L-BFGS-B").x
    t, y = problem.data
    return lambda: scipy.optimize.curve_fit(
        lambda t, *p: _as_reals(problem.in_numpy(t, *p)), t, _as_reals(y), problem.x0
    )[0]


def _as_reals(y: Any) -> Any:
    return y.__array_namespace__().concat([y.real, y.imag]) if np.iscomplexobj(y) else y


class Times(NamedTuple):
    first: float
    warm: float
    value: float


def measure(problem: Problem, entrant: Callable, rounds: int) -> Times:
    first = seconds_for(solve := entrant(problem))
    warm = best_seconds({"warm": solve}, rounds)["warm"]
    return Times(first, warm, problem.value(np.asarray(solve())))


def measure_ours(make: Callable[[], Problem], rounds: int) -> tuple[Times, float]:
    """Also gives the wait after an edit."""
    problem = make()
    jax.jit(jnp.sin)(1.0).block_until_ready()  # Starting XLA is no entrant's cost.
    return measure(problem, by_jaxdescent, rounds), seconds_for(by_jaxdescent(problem.edited()))


ROWS = {
    "plain": partial(peak, 64),
    "impedance": impedance,
    "voigt": voigt_peaks,
    "points": partial(peak, 200_000),
    "variables": partial(denoising, 1_000),
    "circuit": circuit,
    "diffrax": predators,
}


def main() -> None:
    options = make_parser(__doc__, ROWS).parse_args()
    print_heading("Cliffs", options.quick, ["scipy", "optimistix", "diffrax"])
    print(
        "jaxdescent is called eagerly with default options, on a jitted function, in a new process "
        "for each row. Multiples are of the plain fit's first call. optimistix compiles everything "
        "again after an edit. An asterisk marks an entrant that ended above the lowest value.\n"
    )
    rounds, waits, warms, plain = 1 if options.quick else ROUNDS, [], [], None
    for name in dict.fromkeys(["plain", *options.names]):
        problem, (ours, edited) = ROWS[name](), in_fresh_process(measure_ours, ROWS[name], rounds)
        entrants = [ours, *(measure(problem, peer, rounds) for peer in (by_scipy, by_optimistix))]
        plain, lowest = plain or ours.first, min(each.value for each in entrants)
        own = [f"{figure(seconds)} ({times(seconds / plain)})" for seconds in (ours.first, edited)]
        waits.append([problem.title, *own, figure(entrants[-1].first)])
        enough = lowest + _SAME_VALUE * abs(lowest)
        warm = [figure(1e3 * each.warm) + "*" * (not each.value <= enough) for each in entrants]
        warms.append([problem.title, *warm])
    print_table(["Work", "First call", "After an edit", "optimistix"], waits, "Waiting (s)")
    print_table(["Work", "jaxdescent", "SciPy", "optimistix"], warms, "Warm (ms)")


if __name__ == "__main__":
    main()
