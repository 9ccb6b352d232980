"""A pass as written for a GPU, which returns to the host for each branch or test of a loop."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.machine.one_solve import OneSolve
from jaxdescent.options.options import Options
from jaxdescent.run.job import Job, part_inputs
from jaxdescent.run.xla import lanes
from jaxdescent.tracing.jaxprs import equations

T = np.linspace(0, 4, 24)


def misfits(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def decisions_in_a_pass(starts, **options):
    start, args, rows = part_inputs(starts, (np.ones((len(starts), T.size)),), 0)
    checked = Options.read(jd.SumOfSquares(misfits, options.pop("loss", "linear")), **options)
    job, args = Job.of(checked.for_start(starts, 1), start, args, None, False, lambda _: OneSolve())
    batch = lanes.Lanes(job, args, len(starts))

    def one_pass(rows):
        pool = batch.idle_pool(rows)
        return batch._transitions(pool).advance(pool.state)

    names = [eqn.primitive.name for eqn in equations(jax.make_jaxpr(one_pass)(rows))]
    return names.count("cond") + names.count("while")


@pytest.mark.parametrize(
    ("size", "options"), [(3, {}), (3, {"bounds": (0, 9), "loss": "huber"}), (11, {})]
)
def test_a_batched_fits_pass_makes_no_decision(monkeypatch, size, options):
    monkeypatch.setattr(lanes, "platform", lambda: "gpu")
    assert decisions_in_a_pass(np.ones((8, size)), **options) == 0


def test_on_the_cpu_it_skips_what_is_not_needed():
    assert decisions_in_a_pass(np.ones((8, 3))) > 0


@pytest.mark.thorough
def test_without_decisions_it_finds_the_same_minima(monkeypatch):
    monkeypatch.setattr(lanes, "platform", lambda: "gpu")
    random = np.random.default_rng(0)
    rows = 3 * np.exp(-T) + random.normal(size=(32, 1)) + random.normal(0, 0.05, (32, T.size))
    starts, bounds = random.uniform(0.1, 5, (32, 3)), (0, 9)
    options = {"args_axes": 0, "bounds": bounds, "lanes": 32, "compiler": "xla"}
    results = jd.multistart(jd.SumOfSquares(misfits), starts, rows, **options).results

    def least(y):
        residuals = lambda p: p[0] * np.exp(-p[1] * T) + p[2] - y  # noqa: E731
        return scipy.optimize.least_squares(residuals, [3, 1, 1], bounds=bounds, ftol=1e-14).cost

    assert results.success.all()
    assert_allclose(results.fun, [least(y) for y in rows], rtol=1e-6)


def products_on_a_gpu(function, shape):
    flat = jax.jit(lambda array: jax.tree.leaves(function(array)))
    exported = jax.export.export(flat, platforms=["cuda"])(jax.ShapeDtypeStruct(shape, "float32"))
    return re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module())


def blurred(t, height, width):
    return jnp.convolve(height * t, jnp.exp(-width * t[:5]), "same")


def test_a_sweep_keeps_the_precision_of_a_convolution_and_its_derivatives():
    def sweep(starts):
        return jd.multistart(lambda p: jnp.sum(blurred(np.float32(T), *p) ** 2), starts).results

    products = products_on_a_gpu(sweep, (8, 2))
    assert any("convolution" in line for line in products)
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("shape", [T.shape, (3, T.size)], ids=["one", "batch"])
def test_a_prediction_keeps_the_precision_of_its_models_products(shape):
    def model(t, height, width):
        return blurred(t, height, width) + jnp.vander(t, 2) @ jnp.stack([height, width])

    def predict(y):
        t, p0 = np.float32(T), np.ones(2, np.float32)
        return jd.curve_fit(model, t, y, p0, batch=y.ndim > 1).predict(t[:7])

    products = products_on_a_gpu(predict, shape)
    assert any(re.search(r"convolution.*[<x]7x", line) for line in products)
    assert [line for line in products if "HIGHEST" not in line] == []
