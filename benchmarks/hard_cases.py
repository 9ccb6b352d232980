"""Problems that tempt a solver into a wrong verdict, each with an independent judge of its ends."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.special import xlogy

from jaxdescent import SumOfSquares, problems

U = np.linspace(0, 1, 50)


class Case(NamedTuple):
    fun: Callable[..., Any]
    starts: np.ndarray
    is_minimum: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Of each end, from its point in float64 and the value that the solver found there."""
    bounds: Any = None
    dtype: type = np.float32
    is_solvable: bool = True
    """False if a run may honestly fail: the dtype cannot resolve it, or it is not smooth."""
    constraints: Any = ()


def near(least: float, rtol: float = 0, atol: float = 0) -> Callable[..., np.ndarray]:
    return lambda x, values: values <= least + rtol * abs(least) + atol


def near_in_float64(fun: Any, least: float, **tolerances: float) -> Callable[..., np.ndarray]:
    return lambda x, _: near(least, **tolerances)(x, np.asarray(jax.jit(jax.vmap(fun))(x)))


def nowhere(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.zeros(len(x), bool)


def by_scipy(fun: Any, x0: np.ndarray, bounds: Any = None) -> float:
    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 2000}
    evaluate = jax.jit(jax.value_and_grad(fun))
    return scipy.optimize.minimize(
        evaluate, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).fun


def equal_components() -> Case:
    """A mixture that starts on the saddle where its components are the same."""
    random = np.random.default_rng(0)
    incomes = np.float32(np.r_[random.normal(300, 50, 300), random.normal(700, 100, 200)])

    def misfit(p: Any) -> Any:
        means, log_widths = p[:2, None], p[2:4, None]
        logs = -(((incomes[None] - means) / jnp.exp(log_widths)) ** 2) / 2 - log_widths
        shares = jax.nn.log_sigmoid(jnp.array([p[4], -p[4]]))
        return -jnp.sum(jax.nn.logsumexp(logs + shares[:, None], axis=0))

    mean, width = np.array([[incomes.mean()], [incomes.std()]]) * random.normal(1, 0.01, (2, 128))
    starts = np.stack([mean, mean, np.log(width), np.log(width), 0 * mean], axis=1)
    return Case(misfit, starts, lambda x, _: np.all(abs(np.sort(x[:, :2]) - [300, 700]) < 40, 1))


def equal_decays(order: list[int], dtype: type) -> Case:
    """Two terms that start the same stay so, up to a saddle beside a valley that is flat."""
    times = np.linspace(0, 5, 60, dtype=dtype)
    readings = 2 * np.exp(-times / 2) + np.exp(-3 * times)

    def misfit(p: Any) -> Any:
        a, b, c, d = (p[place] for place in order)
        return jnp.sum((a * jnp.exp(-b * times) + c * jnp.exp(-d * times) - readings) ** 2)

    starts = np.ones((128, 4))
    starts[1:, order] = np.tile(np.random.default_rng(0).uniform(0.3, 3, (127, 2)), 2)
    return Case(misfit, starts, near(0, atol=1e-6), None, dtype)


def collapsed_mixture() -> Case:
    readings = np.float32(np.random.default_rng(0).normal(6e4, 1.5e4, 250))

    def misfit(p: Any) -> Any:
        logs = -p[2:, None] - ((readings[None] - p[:2, None]) * jnp.exp(-p[2:, None])) ** 2 / 2
        return -jnp.sum(jax.nn.logsumexp(logs, axis=0))

    starts = [[one, 6e4, width, 9.6] for one in readings[:4] for width in (-20, -60, -80)]
    return Case(misfit, np.array(starts), nowhere, is_solvable=False)


def pole(dtype: type) -> Case:
    starts = np.random.default_rng(0).uniform(-3, 3, (40, 2))
    return Case(lambda x: -1 / jnp.linalg.norm(x - 1), starts, nowhere, None, dtype, False)


def counts_beside_nan() -> Case:
    """With no background, the gradient is NaN wherever the peak has underflowed."""
    places, counts = np.arange(40, dtype=np.float32), np.zeros(40, np.float32)
    counts[16:21] = 2, 15, 26, 21, 4

    def surprise(p: Any) -> Any:
        rates = p[0] * jnp.exp(-(((places - p[1]) / p[2]) ** 2) / 2) + p[3]
        return jnp.sum(rates - xlogy(counts, rates))

    starts = np.array([[20, 17, 3, 1.0]]) * np.random.default_rng(0).uniform(0.9, 1.1, (64, 4))
    starts[0], box = (20, 17, 3, 1), (np.array([0, 0, 0.1, 0]), np.array([np.inf, 40, 20, np.inf]))
    return Case(surprise, starts, near(-127.538, atol=2e-3), box, is_solvable=False)


def wall_of_nan(is_constrained: bool, dtype: type) -> Case:
    """The way down leads into NaN, and the least value is on its edge."""

    def fun(p: Any) -> Any:
        return (p[0] - 2) ** 2 + (p[1] - 1.5) ** 2 + (1 - p[0] - p[1]) ** 1.5

    starts = np.r_[[[0, 0], [0.1, 0.6]], np.random.default_rng(0).uniform(-1, 0.5, (126, 2))]
    wall = {"type": "ineq", "fun": lambda p: 1 - p[0] - p[1]} if is_constrained else ()
    return Case(fun, starts, near(3.125, 1e-5), None, dtype, False, wall)


def lost_peak(dtype: type) -> Case:
    """A sum of squares whose peak starts outside the data, where a flat line is all that fits."""
    places, rng = np.linspace(500, 600, 200, dtype=dtype), np.random.default_rng(0)
    readings = (5 * np.exp(-((places - 560) ** 2) / 8) + rng.normal(1, 0.1, 200)).astype(dtype)

    def errors(p: Any) -> Any:
        return p[0] * jnp.exp(-(((places - p[1]) / p[2]) ** 2) / 2) + p[3] - readings

    starts = rng.uniform([1, 300, 1, 0], [10, 450, 5, 2], (128, 4))
    starts[0] = 5, 450, 2, 1
    is_peak = near(0.01 * len(places))
    return Case(SumOfSquares(errors), starts, is_peak, None, dtype, False)


def noisy_valley(frequency: float) -> Case:
    """Rosenbrock's, with ripples of 10⁻⁶ in the value and others of 3·10⁻⁵ in the gradient."""
    valley = problems.rosenbrock().fun

    def fun(x: Any) -> Any:
        held = jax.lax.stop_gradient(x)
        ripples = jnp.sin(frequency * np.array([[1, 1.7], [1.3, -1], [1, 2.1]]) @ held)
        return 1 + valley(x) + 1e-6 * ripples[0] + 3e-5 * ripples[1:] @ (x - held)

    starts = np.r_[[[-1.2, 1]], np.random.default_rng(0).uniform(-2, 2, (127, 2))]
    return Case(fun, starts, near_in_float64(valley, 0, atol=2e-5), None, np.float64)


def kinked_valley(dtype: type) -> Case:
    def fun(x: Any) -> Any:
        return 10 * abs(x[0] - x[1] ** 2) + abs(1 - x[1])

    starts = np.r_[[[-1.2, -1]], np.random.default_rng(0).uniform(-2, 2, (64, 2))]
    return Case(fun, starts, near(0, atol=1e-5), None, dtype, False)


def kinks_in_slight_noise() -> Case:
    rng = np.random.default_rng(0)
    design = np.float32(rng.normal(size=(50, 10)))
    readings = np.float32(design @ rng.normal(size=10) + rng.laplace(size=50))

    def worst_error(x: Any) -> Any:
        jitter = jax.lax.stop_gradient(jnp.sin(1e7 * (x @ np.arange(1, 11, dtype=x.dtype))))
        return jnp.max(abs(design @ x - readings)) * (1 + 1e-5 * jitter)

    rows, costs = np.c_[np.r_[design, -design], -np.ones(100)], np.eye(11)[10]
    least = scipy.optimize.linprog(costs, rows, np.r_[readings, -readings], bounds=(None, None)).fun
    return Case(worst_error, rng.normal(size=(512, 10)), near(least, 1e-3), is_solvable=False)


def line_in_unix_time() -> Case:
    times, random = np.float32(1.7e9 + 14_400 * U), np.random.default_rng(0)
    readings = np.float32(20 + 3 * U + random.normal(0, 0.3, U.size))
    least = np.polyfit(U, readings, 1, full=True)[1][0]

    def misfit(p: Any) -> Any:
        return jnp.sum((p[0] + p[1] * times - readings) ** 2)

    return Case(misfit, random.normal(size=(512, 2)), near(least, 1), is_solvable=False)


def line_at_gigahertz() -> Case:
    """In float32 its centre moves in steps of 256 Hz, a fortieth of its width."""
    random, offsets = np.random.default_rng(0), np.linspace(-1e5, 1e5, 201)
    readings = np.float32(1 / (1 + (offsets / 1e4) ** 2) + random.normal(0.1, 0.02, 201))
    starts = random.uniform([0.5, 2.87e9 - 1e4, 5e3, 0], [2, 2.87e9 + 1e4, 3e4, 0.2], (64, 4))

    def misfit(p: Any) -> Any:
        peak = p[0] / (1 + ((np.float32(2.87e9 + offsets) - p[1]) / p[2]) ** 2)
        return jnp.sum((peak + p[3] - readings) ** 2)

    return Case(misfit, starts, lambda x, _: abs(x[:, 1] - 2.87e9) <= 600, is_solvable=False)


def three_close_decays() -> Case:
    times, truth = np.linspace(0, 1.2, 25), np.array([0.2, 0.9, 1.4, 1.0, 2.8, 5.0])
    readings = np.round(np.exp(-np.outer(times, truth[3:])) @ truth[:3], 4)

    def errors(p: Any, exp: Any = jnp.exp) -> Any:
        curves = exp(-times.astype(p.dtype)[:, None] * p[None, 3:])
        return curves @ p[:3] - readings.astype(p.dtype)

    def lowest(x0: np.ndarray, **options: Any) -> float:
        return 2 * scipy.optimize.least_squares(errors, x0, args=(np.exp,), **options).cost

    def is_local_minimum(p: np.ndarray) -> bool:
        """Say whether SciPy, in float64, finds nothing lower within 1% from four points nearby."""
        nearby = p * np.random.default_rng(0).normal(1, 1e-3, (4, 6))
        options = {"bounds": (p - abs(p) / 100, p + abs(p) / 100), "gtol": 1e-15, "ftol": 1e-12}
        floor = (1 - 1e-6) * np.sum(errors(p, np.exp) ** 2)
        return all(lowest(x0, **options) > floor for x0 in nearby)

    def is_minimum(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Accept the best fit, or a local minimum at which two of the rates are equal.

        Parting two equal rates changes the misfit in proportion to the product of their amplitudes.
        Where that is positive the point is a saddle, and where it is negative a non-strict minimum.
        """
        are_best = near(lowest(truth, gtol=1e-15), 0.05)(x, values)
        return np.array(
            [is_best or is_local_minimum(p) for p, is_best in zip(x, are_best, strict=True)]
        )

    starts = truth * np.random.default_rng(0).uniform(0.6, 1.6, (256, 6))
    return Case(lambda p: jnp.sum(errors(p) ** 2), starts, is_minimum, is_solvable=False)


def stiff_cable() -> Case:
    def energy(x: Any) -> Any:
        nodes = jnp.pad(x.reshape(-1, 2), ((1, 1), (0, 0))).at[-1, 0].set(90)
        lengths = jnp.linalg.norm(jnp.diff(nodes, axis=0), axis=1)
        return 5e5 * jnp.sum((lengths - 4) ** 2) + 30 * jnp.sum(nodes[:, 1])

    def negative_dual(pull: float) -> float:
        """The horizontal force is the same in each spring, and the weights give the vertical."""
        tensions = np.hypot(pull, 30 * np.arange(-12, 13))
        return np.sum(4 * tensions + tensions**2 / 2e6) - 90 * pull

    least = -scipy.optimize.minimize_scalar(negative_dual, (100, 1000)).fun
    level = np.c_[np.linspace(0, 90, 26)[1:-1], np.zeros(24)].ravel()
    starts = level + np.random.default_rng(0).normal(0, 0.3, (16, 48))
    return Case(energy, starts, near(least, atol=0.1), is_solvable=False)


def redundant(model: Callable[..., tuple[Any, int]]) -> Case:
    """More parameters than the data can tell apart make a flat valley of minima."""
    random = np.random.default_rng(0)
    fun, size = model(random)
    starts = random.uniform(-1, 1, (256, size))
    return Case(fun, starts, near(by_scipy(fun, starts[0]), 1e-4))


def softmax(features: int, classes: int, random: Any) -> tuple[Any, int]:
    inputs = np.float32(np.c_[np.ones(400), random.normal(size=(400, features - 1))])
    scores = inputs @ random.normal(0, 0.6, (features, classes))
    labels = np.eye(classes, dtype=np.float32)[
        np.argmax(scores + random.gumbel(size=scores.shape), 1)
    ]

    def misfit(p: Any) -> Any:
        return -jnp.sum(labels * jax.nn.log_softmax(inputs @ p.reshape(features, classes)))

    return misfit, features * classes


def dummies_and_an_intercept(random: Any) -> tuple[Any, int]:
    design = np.c_[np.ones(100), np.eye(4)[random.integers(0, 4, 100)], random.normal(50, 10, 100)]
    readings = design @ random.normal(size=6) + random.normal(size=100)
    return partial(squares, rows=np.float32(design), target=np.float32(readings)), 6


def ratings_from_games(random: Any) -> tuple[Any, int]:
    (home, away), skill = random.integers(0, 10, (2, 300)), random.normal(size=10)
    signs = np.float32(np.sign(skill[home] - skill[away] + random.logistic(size=300)))
    return lambda p: jnp.sum(jax.nn.softplus(signs * (p[away] - p[home]))), 10


def rayleigh_quotient(random: Any) -> tuple[Any, int]:
    matrix = np.float32(random.normal(size=(8, 8)))
    return lambda x: x @ (matrix + matrix.T) @ x / (x @ x), 8


def squares(x: Any, rows: Any, target: Any) -> Any:
    return jnp.sum((rows @ x - target) ** 2)


def product_misfit(p: Any, matrix: Any) -> Any:
    rows, columns = matrix.shape
    rank = p.size // (rows + columns)
    left, right = p[: rank * rows].reshape(rows, rank), p[rank * rows :].reshape(rank, columns)
    return jnp.sum((left @ right - matrix) ** 2)


def factorisation(matrix: np.ndarray, starts: np.ndarray, rtol: float) -> Case:
    least = np.sum(np.linalg.svd(matrix)[1][starts.shape[1] // sum(matrix.shape) :] ** 2)
    return Case(partial(product_misfit, matrix=np.float32(matrix)), starts, near(least, rtol))


def factors_from_zero(rows: int, columns: int) -> Case:
    """The first start is the saddle at 0, and the others are beside it."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows, columns)) * np.logspace(0, 3, columns)
    sizes = np.r_[0, 10 ** random.uniform(-30, -3, 255)][:, None]
    return factorisation(matrix, sizes * random.normal(size=(256, 2 * (rows + columns))), 1e-3)


def large_factors() -> Case:
    random = np.random.default_rng(0)
    matrix = 10 * random.normal(size=(40, 4)) @ random.normal(size=(4, 30))
    matrix += random.normal(0, 0.1, matrix.shape)
    return factorisation(matrix, random.normal(size=(32, 280)), 1e-3)


def oversized_factors(rows: int, columns: int, scale: float) -> Case:
    """The factors start far larger than their product, among saddles that float32 hardly sees."""
    random = np.random.default_rng(1)
    matrix = random.random((rows, 2)) @ random.random((2, columns))
    matrix = scale * (matrix + random.normal(0, 0.02, matrix.shape))
    starts = random.normal(size=(1024, 2 * (rows + columns)))
    return factorisation(matrix, starts, 0.05)._replace(is_solvable=False)


def non_negative_factors(lower: float) -> Case:
    """A variable on a tiny bound says nothing of its unit."""
    rng = np.random.default_rng(1)
    counts = np.float32(rng.poisson(rng.gamma(0.4, 10, (20, 3)) @ rng.gamma(0.4, 10, (3, 15))))

    def is_minimum(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The misfit is quadratic in each variable alone, so what that gains has a closed form."""
        left, right = x[:, :60].reshape(-1, 20, 3), x[:, 60:].reshape(-1, 3, 15)
        errors = left @ right - counts
        slopes = 2 * errors @ right.swapaxes(1, 2), 2 * left.swapaxes(1, 2) @ errors
        sums = np.sum(right**2, 2)[:, None] + 0 * left, np.sum(left**2, 1)[..., None] + 0 * right
        slope, size = (np.hstack([a.reshape(len(x), -1) for a in pair]) for pair in (slopes, sums))
        steps = np.maximum(-slope / size / 2, lower - x)
        return np.max(-steps * (slope + size * steps), axis=1) < 1e-5 * values

    starts = rng.uniform(0.1, 5, (128, 105))
    return Case(partial(product_misfit, matrix=counts), starts, is_minimum, (lower, np.inf))


def next_to_zero(size: int) -> Case:
    """Nor does a start next to 0."""
    rng = np.random.default_rng(0)
    design = np.float32(rng.normal(size=(4 * size, size)))
    readings = np.float32(design @ np.full(size, 1e3) + rng.normal(0, 1e3, 4 * size))
    starts = rng.uniform(500, 1500, (32, size))
    starts[:, ::3] = rng.permutation(np.logspace(-30, -8, 32))[:, None]
    least = np.linalg.lstsq(np.float64(design), readings)[1][0]
    return Case(partial(squares, rows=design, target=readings), starts, near(least, 1e-5))


def charges_on_a_sphere() -> Case:
    def energy(x: Any) -> Any:
        points = x.reshape(8, 3) / jnp.linalg.norm(x.reshape(8, 3), axis=1, keepdims=True)
        first, second = np.triu_indices(8, 1)
        return jnp.sum(1 / jnp.linalg.norm(points[first] - points[second], axis=1))

    starts = np.random.default_rng(0).normal(size=(1024, 24))
    return Case(energy, starts, near(19.675287861, atol=2e-4))  # The square antiprism.


def cluster(atoms: int, dtype: type, unit: float = 1, origin: float = 0) -> Case:
    """Steep walls, flat plateaus and six symmetries. An atom that is lost counts as at rest."""
    problem = problems.lennard_jones(atoms)

    def is_minimum(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        both = jax.jit(jax.vmap(lambda x: (jax.grad(problem.fun)(x), jax.hessian(problem.fun)(x))))
        grad, hessian = both(x / unit - origin)
        return (np.max(np.abs(grad), axis=1) < 0.1) & (np.linalg.eigvalsh(hessian)[:, 0] > -0.1)

    starts = np.random.default_rng(0).uniform(problem.lower, problem.upper, (256, 3 * atoms))
    return Case(lambda x: problem.fun(x / unit), unit * (starts + origin), is_minimum, None, dtype)


def journey(size: int, most_thrust: float = np.inf) -> Case:
    """Thrusts that move a cart 500 m and stop it. Round-off outweighs the force on each."""
    tick = 30 / size
    speeds = np.full(size, tick / 1200)
    places = speeds * tick * np.arange(size, 0, -1)
    rows = np.float32(np.vstack([30 * places, 100 * speeds, 1e-3 * np.eye(size)]))
    target, box = np.float32(15_000) * (np.arange(size + 2) == 0), (-most_thrust, most_thrust)
    least = 2 * scipy.optimize.lsq_linear(np.float64(rows), target, box, "bvls", 1e-15).cost
    fun, starts = (
        partial(squares, rows=rows, target=target),
        np.random.default_rng(0).random((256, size)),
    )
    is_minimum = near_in_float64(fun, least, rtol=4e-6)
    return Case(fun, 6000 * starts - 3000, is_minimum, box if most_thrust < np.inf else None)


def non_negative_fit(dtype: type) -> Case:
    rng, offsets = np.random.default_rng(1), np.linspace(0, 1, 200)[:, None]
    blur = np.exp(-0.5 * ((offsets - np.linspace(0, 1, 100)) / 0.04) ** 2).astype(dtype)
    seen = (blur[:, [9, 30, 36, 71]] @ [1, 4, 2, 3] + rng.normal(0, 0.01, 200)).astype(dtype)
    least = scipy.optimize.nnls(blur.astype(float), seen.astype(float))[1] ** 2
    fun, is_minimum = (
        partial(squares, rows=blur, target=seen),
        near(least, 2e3 * np.finfo(dtype).eps),
    )
    return Case(fun, rng.uniform(size=(16, 100)), is_minimum, (0, np.inf), dtype)


def deconvolution() -> Case:
    """In float32 its value wavers by 0.01."""
    rng, offsets = np.random.default_rng(0), np.linspace(0, 100, 200)[:, None]
    blur = np.float32(np.exp(-0.5 * ((offsets - np.linspace(0, 100, 120)) / 3) ** 2))
    counts = np.float32(rng.poisson(blur[:, [20, 50, 56, 90]] @ [5e3, 2e4, 8e3, 300] + 10))

    def deviance(x: Any) -> Any:
        rates = blur @ x + 10
        return jnp.sum(rates - counts + counts * jnp.log(counts / rates))

    def is_minimum(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        values = np.asarray(jax.jit(jax.vmap(deviance))(x))
        return values < by_scipy(deviance, x[np.argmin(values)], [(0, None)] * 120) + 0.1

    return Case(deviance, rng.uniform(1, 1e3, (32, 120)), is_minimum, (0, np.inf))


def generators(dtype: type) -> Case:
    """They must meet a demand between them, so each that reaches a limit upsets the sum."""
    rng, demand = np.random.default_rng(0), 18_000
    rise, price = rng.uniform([1e-3, 10], [2e-2, 60], (80, 2)).T.astype(dtype)
    rise[::4] = 0
    most = rng.uniform(100, 800, 80).astype(dtype)

    def cost(x: Any) -> Any:
        return jnp.sum(rise * x**2 + price * x) + 100 * (jnp.sum(x) - demand) ** 2

    def negative_dual(paid: float) -> float:
        x = np.clip((np.float64(paid) - price) / np.maximum(2 * rise, 1e-20), most / 5, most)
        return paid**2 / 400 - paid * demand - np.sum(rise * x**2 + (price - np.float64(paid)) * x)

    least = -scipy.optimize.minimize_scalar(negative_dual, (10, 60), method="golden").fun
    starts = rng.uniform(0.2, 1, (32, 80)) * most
    return Case(cost, starts, near(least, 3e-6), (most / 5, most), dtype)


def entropy(floor: float, heat: float) -> Case:
    """Beside 0, x·log x has boundless curvature. The first ten starts have one variable there."""
    potentials = np.linspace(-2, 6 if heat == 1 else 36, 40)
    answer = np.exp(-1 - potentials)
    starts = np.random.default_rng(0).uniform(0.01, 1, (26, 40))
    if heat == 1:
        starts[:10] = np.where(np.eye(40, dtype=bool)[::4], floor, answer)

    def free_energy(amounts: Any) -> Any:
        return heat * (amounts @ potentials + jnp.sum(amounts * jnp.log(amounts)))

    is_minimum = near(-heat * np.sum(answer), 1e-10)
    return Case(free_energy, starts, is_minimum, (floor, np.inf), np.float64, heat == 1)


def gaussian_process(size: int, scatter: float, is_solvable: bool) -> Case:
    """The less the readings scatter, the louder is the noise of a factorisation in float32."""
    rng = np.random.default_rng(2)
    days = np.sort(rng.uniform(0, 365, size))
    readings = 300 * np.sin(days / 40) + rng.normal(0, scatter, size)

    def surprise(p: Any) -> Any:
        gaps = (days[:, None] - days[None, :]).astype(p.dtype) / p[1]
        kernel = p[0] ** 2 * jnp.exp(-(gaps**2) / 2) + p[2] ** 2 * jnp.eye(size, dtype=p.dtype)
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, readings.astype(p.dtype), lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    starts = rng.uniform([50, 10, 2], [600, 150, 50], (128, 3))
    least = by_scipy(surprise, np.array([300, 60, scatter]))
    is_minimum = near_in_float64(surprise, least, atol=1 if is_solvable else 5)
    return Case(surprise, starts, is_minimum, is_solvable=is_solvable)


_BOTH = {"float32": np.float32, "float64": np.float64}
CASES: dict[str, Callable[[], Case]] = {
    "equal-components": equal_components,
    **{f"equal-decays-{n}": partial(equal_decays, [0, 1, 2, 3], d) for n, d in _BOTH.items()},
    **{
        f"equal-decays-by-kind-{n}": partial(equal_decays, [0, 2, 1, 3], d)
        for n, d in _BOTH.items()
    },
    "collapsed-mixture": collapsed_mixture,
    **{f"pole-{name}": partial(pole, dtype) for name, dtype in _BOTH.items()},
    "counts-beside-nan": counts_beside_nan,
    **{f"kinked-valley-{name}": partial(kinked_valley, dtype) for name, dtype in _BOTH.items()},
    **{f"wall-of-nan-{name}": partial(wall_of_nan, False, d) for name, d in _BOTH.items()},
    **{f"fenced-wall-of-nan-{name}": partial(wall_of_nan, True, d) for name, d in _BOTH.items()},
    **{f"lost-peak-{name}": partial(lost_peak, dtype) for name, dtype in _BOTH.items()},
    "noisy-valley": partial(noisy_valley, 1e7),
    "kinks-in-slight-noise": kinks_in_slight_noise,
    "line-in-unix-time": line_in_unix_time,
    "line-at-gigahertz": line_at_gigahertz,
    "three-close-decays": three_close_decays,
    "stiff-cable": stiff_cable,
    "softmax": partial(redundant, partial(softmax, 3, 4)),
    "large-softmax": partial(redundant, partial(softmax, 10, 5)),
    "dummies": partial(redundant, dummies_and_an_intercept),
    "ratings": partial(redundant, ratings_from_games),
    "rayleigh": partial(redundant, rayleigh_quotient),
    "factors-from-zero-28": partial(factors_from_zero, 8, 6),
    "factors-from-zero-36": partial(factors_from_zero, 10, 8),
    "large-factors": large_factors,
    "oversized-factors-14": partial(oversized_factors, 4, 3, 1e-3),
    "oversized-factors-20": partial(oversized_factors, 6, 4, 1e-2),
    **{f"non-negative-factors-{b:g}": partial(non_negative_factors, b) for b in (1e-10, 1e-30)},
    **{f"next-to-zero-{size}": partial(next_to_zero, size) for size in (6, 60)},
    "charges-on-a-sphere": charges_on_a_sphere,
    **{f"{n}-atoms-{name}": partial(cluster, n, d) for n in (7, 13) for name, d in _BOTH.items()},
    "7-atoms-in-metres": partial(cluster, 7, np.float32, unit=3.4e-10),
    "13-atoms-in-metres": partial(cluster, 13, np.float64, unit=3.4e-10),
    "13-atoms-off-centre": partial(cluster, 13, np.float32, origin=30),
    **{f"journey-{size}": partial(journey, size) for size in (16, 40)},
    **{f"saturated-journey-{size}": partial(journey, size, 3000) for size in (24, 40)},
    **{f"non-negative-fit-{name}": partial(non_negative_fit, d) for name, d in _BOTH.items()},
    "deconvolution": deconvolution,
    **{f"generators-{name}": partial(generators, dtype) for name, dtype in _BOTH.items()},
    "entropy": partial(entropy, 1e-100, 1),
    "cold-entropy": partial(entropy, 1e-20, 8314),
    "noisy-process": partial(gaussian_process, 80, 3, True),
    "loud-process": partial(gaussian_process, 100, 0.3, False),
}
