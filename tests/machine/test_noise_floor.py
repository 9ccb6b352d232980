"""A run that reaches its noise neither lingers there nor stops short of it."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd


def swing(x):
    """A pendulum's angles, for a damping and a stiffness."""

    def step(state, _):
        speed = state[1] - (x[0] * state[1] + x[1] * jnp.sin(state[0])) / 20
        return (state[0] + speed / 20, speed), state[0]

    return jax.lax.scan(step, (jnp.ones_like(x[0]), jnp.zeros_like(x[0])), length=60)[1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_fit_does_not_linger_among_neighbouring_points(dtype):
    rng, answer, visits = np.random.default_rng(0), np.array([0.4, 2], dtype), Counter()
    exact = np.asarray(swing(answer))

    def misfit(x, observed):
        jax.debug.callback(lambda x: visits.update([np.asarray(x).tobytes()]), x)
        return jnp.mean((swing(x) - observed) ** 2)

    solve = jax.jit(lambda x0, observed: jd.minimize(misfit, x0, (observed,)))
    for x0 in rng.uniform([0.1, 1], [1, 3], (200, 2)).astype(dtype):
        round_off = 2 * np.finfo(dtype).eps * rng.normal(size=exact.shape).astype(dtype)
        visits.clear()
        result = solve(x0, exact * (1 + round_off))
        assert result.success
        assert_allclose(result.x, answer, rtol=100 * np.finfo(dtype).eps)
        jax.effects_barrier()
        assert 0 < max(visits.values()) <= 10
        assert result.nfev <= 60


def test_a_noisy_deconvolution_in_a_box_succeeds_only_near_its_minimum():
    rng, offsets = np.random.default_rng(0), np.linspace(0, 100, 200)[:, None]
    blur = np.exp(-0.5 * ((offsets - np.linspace(0, 100, 120)) / 3) ** 2).astype(np.float32)
    counts = rng.poisson(blur[:, [20, 50, 56, 90]] @ [5e3, 2e4, 8e3, 300] + 10).astype(np.float32)

    def deviance(x):
        rates = blur @ x + 10
        return jnp.sum(rates - counts + counts * jnp.log(counts / rates))

    starts = rng.uniform(1, 1e3, (32, 120)).astype(np.float32)
    results = jd.multistart(deviance, starts, bounds=(0, np.inf)).results
    assert np.mean(results.success) > 0.95
    ends = np.asarray(results.x, float)[np.asarray(results.success)]
    values = jax.vmap(deviance)(ends)
    lowest = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(deviance)),
        ends[np.argmin(values)],
        jac=True,
        bounds=[(0, None)] * 120,
        options={"ftol": 0, "gtol": 1e-9},
    ).fun
    assert np.max(values) - lowest < 0.1  # In float32 the value wavers by 0.01.


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_hill_on_a_line_that_bounds_have_bent_is_not_noise(dtype):
    """Generators must meet a demand between them, so each that reaches a limit upsets the sum."""
    rng, demand = np.random.default_rng(0), 18_000
    rise, price = rng.uniform([1e-3, 10], [2e-2, 60], (80, 2)).T.astype(dtype)
    rise[::4] = 0
    most = rng.uniform(100, 800, 80).astype(dtype)

    def cost(x):
        return jnp.sum(rise * x**2 + price * x) + 100 * (jnp.sum(x) - demand) ** 2

    def negative_dual(paid):
        paid = np.float64(paid)
        x = np.clip((paid - price) / np.maximum(2 * rise, 1e-20), most / 5, most)
        return paid**2 / 400 - paid * demand - np.sum(rise * x**2 + (price - paid) * x)

    lowest = -scipy.optimize.minimize_scalar(negative_dual, (10, 60), method="golden").fun
    starts = (rng.uniform(0.2, 1, (16, 80)) * most).astype(dtype)
    results = jax.device_get(jd.multistart(cost, starts, bounds=(most / 5, most)).results)
    assert np.all(results.success)
    assert_allclose(results.fun, lowest, rtol=3e-6)


def test_a_fall_below_the_cost_of_rounding_x_does_not_deny_an_exact_fit():
    wavelengths = np.linspace(1540e-9, 1560e-9, 300)
    answer = np.array([2e-3, 1547e-9, 1e-9, 5e-4, 1553e-9, 1.5e-9, 0])

    def spectrum(x):
        first, second = (x[i] / (1 + ((wavelengths - x[i + 1]) / x[i + 2]) ** 2) for i in (0, 3))
        return first + second + x[6]

    def misfit(x):
        return jnp.sum((spectrum(x) - spectrum(answer)) ** 2)

    box = np.array([[0, 1540e-9, 1e-10] * 2 + [0], [3e-3, 1560e-9, 4e-9] * 2 + [1e-4]])
    starts = np.random.default_rng(0).uniform(*box, (128, 7))
    results = jax.device_get(jd.multistart(misfit, starts, bounds=tuple(box)).results)
    is_exact = results.fun < 1e-28
    assert np.sum(is_exact) > 30
    assert np.all(results.success[is_exact])


def test_a_gradient_that_bends_within_any_probe_does_not_pass_for_ever_louder_noise():
    """Beside 0, x·log x is as good as a kink: the longer a probe, the more it misfits."""
    potentials, heat = np.linspace(-2e4, 3e5, 40), 8314

    def free_energy(amounts):
        return amounts @ potentials + heat * jnp.sum(amounts * jnp.log(amounts))

    starts = np.random.default_rng(0).uniform(0.01, 1, (16, 40))
    results = jax.device_get(jd.multistart(free_energy, starts, bounds=(1e-20, None)).results)
    assert np.mean(results.success) > 0.7
    lowest = -heat * np.sum(np.exp(-1 - potentials / heat))
    assert_allclose(results.fun[results.success], lowest, rtol=1e-10)


def test_boundless_curvature_beside_a_bound_does_not_hide_a_steep_way_down():
    potentials, floor = np.linspace(-2, 6, 40), 1e-100
    answer = np.exp(-1 - potentials)

    def free_energy(amounts):
        return amounts @ potentials + jnp.sum(amounts * jnp.log(amounts))

    starts = np.where(np.eye(40, dtype=bool)[::4], floor, answer)
    results = jd.multistart(free_energy, starts, bounds=(floor, None)).results
    assert np.all(results.success)
    assert_allclose(results.fun, -np.sum(answer), rtol=1e-12)


def test_noise_so_loud_that_no_probe_is_quadratic_is_no_kink():
    rng = np.random.default_rng(2)
    days = np.sort(rng.uniform(0, 365, 80))
    readings = 300 * np.sin(days / 40) + rng.normal(0, 3, 80)

    def surprise(p):
        gaps = (days[:, None] - days[None, :]).astype(p.dtype) / p[1]
        kernel = p[0] ** 2 * jnp.exp(-(gaps**2) / 2) + p[2] ** 2 * jnp.eye(80, dtype=p.dtype)
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, readings.astype(p.dtype), lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    starts = rng.uniform([50, 10, 2], [600, 150, 50], (64, 3))
    results = jd.multistart(surprise, np.float32(starts), lanes=1).results
    assert np.mean(results.success) > 0.95
    lowest = scipy.optimize.minimize(jax.jit(jax.value_and_grad(surprise)), [300, 60, 3], jac=True)
    values = jax.vmap(surprise)(np.asarray(results.x, float))
    assert np.quantile(values, 0.9) < lowest.fun + 0.2


def test_kinks_do_not_hide_in_slight_noise():
    rng = np.random.default_rng(0)
    design = np.float32(rng.normal(size=(50, 10)))
    readings = np.float32(design @ rng.normal(size=10) + rng.laplace(size=50))

    def worst_error(x):
        jitter = jax.lax.stop_gradient(jnp.sin(1e7 * (x @ np.arange(1, 11, dtype=x.dtype))))
        return jnp.max(abs(design @ x - readings)) * (1 + 1e-5 * jitter)

    rows = np.c_[np.r_[design, -design], -np.ones(100)]
    least = scipy.optimize.linprog(
        np.eye(11)[10], rows, np.r_[readings, -readings], bounds=(None, None)
    ).fun
    results = jd.multistart(worst_error, np.float32(rng.normal(size=(128, 10))), lanes=1).results
    is_above = results.fun > 1.001 * least
    assert np.any(is_above) and not np.any(results.success & is_above)
