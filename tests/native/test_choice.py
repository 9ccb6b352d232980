"""Which calls are compiled natively, and what each of them costs."""

import errno
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, distance, rosenbrock

import jaxdescent as jd
from jaxdescent.native import llvm
from jaxdescent.native.mapping import Map
from jaxdescent.options.options import Options
from jaxdescent.run.job import Job
from jaxdescent.run.native import stages
from jaxdescent.run.native.choice import choose_width

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 2))


@pytest.fixture
def traced_stages(monkeypatch):
    """Give a list of the machine's stages that get traced."""
    traced = []
    for stage, function in stages.TRANSITIONS.items():

        def noted(*inputs, stage=stage, function=function):
            traced.append(stage)
            return function(*inputs)

        monkeypatch.setitem(stages.TRANSITIONS, stage, noted)
    return traced


def test_a_new_objective_or_new_data_leaves_the_machine_and_xla_alone(traced_stages, compilations):
    jd.multistart(rosenbrock, STARTS)
    traced_stages.clear(), compilations.clear()
    for points in (9, 10):
        data = np.random.default_rng(points).normal(size=(len(STARTS), points, 2))
        found = jd.multistart(lambda x, y: jnp.sum((x[None] - y) ** 2), STARTS, data, args_axes=0)
        assert_allclose(found.results.x, data.mean(1), atol=1e-7)
    assert not traced_stages and set(compilations) == {llvm.EVENT}


def test_with_gtol_the_review_is_compiled_when_a_run_first_needs_it(traced_stages):
    def rough(x):
        return jnp.sum(jnp.cosh(x - 1 / 3)) + x[0] * x[1] / 7

    options = {"gtol_norm": 3, "compiler": "native"}
    assert jd.multistart(rough, STARTS, gtol=1e-4, **options).results.success.all()
    assert stages.REVIEW not in traced_stages
    results = jd.multistart(rough, STARTS, gtol=1e-300, **options).results
    assert stages.REVIEW in traced_stages
    assert set(results.status.tolist()) <= {jd.Status.PRECISION_LIMIT, jd.Status.CONVERGED_GTOL}


def test_a_late_review_with_no_native_hessian_does_not_start_the_run_again():
    seen = []
    fun = lambda x: jnp.sum(jax.lax.polygamma(1.0, x) + x / 3)  # noqa: E731
    result = jd.minimize(fun, np.ones(2), gtol=1e-300, callback=lambda r: seen.append(int(r.nit)))
    assert seen == list(range(1, result.nit + 1))
    assert_allclose(result.jac, 0, atol=1e-12)


def test_a_start_gives_the_same_bits_beside_any_others_on_any_worker():
    whole = jd.multistart(rosenbrock, STARTS, workers=3).results
    part = jd.multistart(rosenbrock, STARTS[:3:-2], workers=1).results
    assert_array_equal(part.x, whole.x[:3:-2])


def test_a_method_that_differentiates_the_objective_is_compiled_with_it():
    class ByHessian(jd.Method):
        line_search: jd.LineSearch = jd.FixedStep(1.0)

        def direction(self, memory, iterate, objective):
            return -jnp.linalg.solve(jax.hessian(objective.value)(iterate.x), iterate.grad), memory

    result = jd.minimize(
        distance, np.zeros(2), 3.0, method=ByHessian(), gtol=1e-9, compiler="native"
    )
    assert result.nit == 1
    assert_allclose(result.x, 3)


def spectral(x):
    return jnp.sum(abs(jnp.fft.fft(x - 1)) ** 2) / 2


def test_what_has_no_rule_goes_to_xla_in_silence(recwarn):
    assert_allclose(jd.minimize(spectral, np.zeros(2), **QUICK).x, 1)
    assert not recwarn


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda **o: jd.minimize(spectral, np.zeros(2), **o), "fft"),
        (
            lambda **o: jax.vmap(partial(jd.minimize, rosenbrock, callback=print, **o))(STARTS),
            "traced",
        ),
        (lambda **o: jd.multistart(rosenbrock, STARTS, mesh=Mesh(jax.devices(), "i"), **o), "mesh"),
        (lambda **o: jd.multistart(rosenbrock, STARTS, lanes=5, **o), "lanes=5"),
        (lambda **o: jd.multistart(rosenbrock, STARTS, callback=print, **o), "callback"),
        (
            lambda **o: jax.vmap(partial(jd.multistart, rosenbrock, lanes=5, **o))(STARTS[None]),
            "=5",
        ),
    ],
)
def test_forced_it_names_what_it_cannot_compile(call, reason):
    with pytest.raises(ValueError, match=f'compiler="native" cannot compile .*{reason}'):
        call(compiler="native")


def coupled(x):
    return jnp.diag(jnp.array([1.0, -2.0, 3.0])) + jnp.outer(x, x[::-1]) + jnp.outer(x[::-1], x)


def test_a_function_of_eigenvectors_has_the_value_that_jit_gives():
    def odd(x):
        return jnp.sum(x**2) + jnp.linalg.eigh(coupled(x))[1][0] @ jnp.array([1.0, 2.0, 4.0])

    starts = np.random.default_rng(0).normal(size=(19, 3))
    found = jd.multistart(odd, starts, maxiter=1, **QUICK).results
    assert_allclose(found.fun, [jax.jit(odd)(x) for x in found.x])
    with pytest.raises(ValueError, match="eigenvectors"):
        jd.minimize(odd, starts[0], compiler="native")


def test_eigenvalues_and_newtons_method_stay_native():
    def squares(x):  # It is 2 + (1 + |x|²)² − 8x₀.
        return jnp.sum(jnp.linalg.eigvalsh(jnp.eye(3) + jnp.outer(x, x)) ** 2) - 8 * x[0]

    result = jd.minimize(squares, np.full(3, 0.5), compiler="native", gtol=1e-9)
    assert_allclose(result.x, [1, 0, 0], atol=1e-8)
    assert_allclose(jd.minimize(rosenbrock, STARTS[0], method=jd.Newton(), compiler="native").x, 1)


def test_many_variables_and_many_points_stay_native(compilations):
    t = np.linspace(0, 1, 400_000)
    line = jd.least_squares(lambda p, t: jnp.polyval(p, t) - 3 * t, np.zeros(3), t)
    assert_allclose(line.x, [0, 3, 0], atol=1e-9)
    assert_allclose(jd.minimize(distance, np.zeros(5001), 2.0, **QUICK).x, 2)
    assert_allclose(jd.multistart(distance, np.zeros((3, 5001)), 2.0, **QUICK).results.x, 2)
    assert set(compilations) == {llvm.EVENT}


@pytest.mark.parametrize("heavy", [lambda a: a @ a, jnp.linalg.cholesky])
def test_heavy_matrix_algebra_goes_to_xla_unless_it_is_forced(heavy, compilations):
    def fun(x, matrix):
        return jnp.sum((x - heavy(matrix)[0, 0]) ** 2)

    for compiler, is_native in ((None, False), ("native", True)):
        compilations.clear()
        assert_allclose(jd.minimize(fun, np.zeros(2), np.eye(300), compiler=compiler, **QUICK).x, 1)
        assert (llvm.EVENT in compilations) == is_native


def doubled(width=4):
    return Map(jax.make_jaxpr(lambda x: 2 * jnp.sin(x))(1.0), 0, width)((), [np.arange(9.0)])[0]


def test_jaxs_cache_folder_keeps_machine_code_and_a_damaged_file_is_replaced(tmp_path, monkeypatch):
    expected, compiled, compile_ = doubled(), [], llvm._compile
    monkeypatch.setattr(llvm, "_compile", lambda text: compiled.append(text) or compile_(text))
    monkeypatch.setattr(llvm, "_cache_folder", lambda: tmp_path / "new")
    assert_array_equal([doubled(), doubled()], [expected] * 2)
    (file,) = (tmp_path / "new").iterdir()
    assert len(compiled) == 1
    file.write_bytes(file.read_bytes()[:-40])
    assert_array_equal([doubled(), doubled()], [expected] * 2)
    assert len(compiled) == 2


@pytest.mark.parametrize("action", ["write_bytes", "replace"])
def test_a_failed_write_to_the_cache_leaves_nothing(action, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(llvm, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(Path, action, fail)
    assert_allclose(doubled(), 2 * np.sin(np.arange(9.0)))
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not llvm.processor()[0].startswith("x86_64"), reason="It runs x86's code.")
@pytest.mark.parametrize("width", [2, 16])
def test_it_needs_no_instructions_beyond_the_first_x86_64s(monkeypatch, width):
    monkeypatch.setattr(llvm, "processor", lambda t=llvm.processor()[0]: (t, "x86-64", ""))  # noqa: B008
    x = np.linspace(-3, 3, 21)
    function = lambda x: jnp.where(x > 0, jnp.exp(x) * jnp.floor(x), jnp.log(1 - x) + jnp.cos(x))  # noqa: E731
    found = Map(jax.make_jaxpr(function)(1.0), 0, width)((), [x])[0]
    assert_allclose(found, np.where(x > 0, np.exp(x) * np.floor(x), np.log1p(abs(x)) + np.cos(x)))


def test_it_leaves_the_threads_arithmetic_as_it_was():
    doubled()
    assert np.float64(1e-310) * np.float64(0.5) > 0


def test_a_large_sweep_of_a_short_objective_takes_two_registers_and_ends_alike():
    starts = np.random.default_rng(0).uniform(-2, 2, (1024, 2))

    def width(fun, count):
        options = Options.read(fun).for_start(starts[0]).traced(starts[0], ())[0]
        return choose_width(Job(options, starts[0], None, None), count)

    one = llvm.register_bytes() // 8
    assert (width(rosenbrock, 1024), width(rosenbrock, 100)) == (2 * one, one)
    assert width(lambda x: jnp.sum(jnp.cos(x[0] * np.arange(500))), 1024) == one
    results = jd.multistart(rosenbrock, starts).results
    assert results.success.all()
    assert_allclose(results.x, 1, atol=1e-6)
