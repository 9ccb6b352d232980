"""What gets compiled, how often, and what it holds on to."""

import gc
import re
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, distance, rosenbrock

import jaxdescent as jd
from jaxdescent.tracing import backend, programs
from jaxdescent.tracing.room import share_of_mappings_in_use

pytestmark = pytest.mark.thorough


def test_new_args_tolerances_and_budgets_do_not_recompile(compilations):
    def fun(x, m):
        return (x - m) ** 2

    for m in range(10):
        result = jd.minimize(fun, 0.5, (m,), gtol=10.0 ** -(m + 3), maxiter=50 + m)
        assert_allclose(result.x, m, atol=1e-3)
        if m == 0:
            assert compilations
            compilations.clear()
    assert not compilations


def test_a_second_sweep_does_not_recompile(compilations):
    jd.multistart(distance, np.zeros((6, 2)), 1.0, method=jd.LBFGS())
    compilations.clear()
    sweep = jd.multistart(distance, np.ones((6, 2)), 2.0, method=jd.LBFGS())
    assert not compilations
    assert_allclose(sweep.results.x, 2)


def closing_over(data):
    return lambda x: distance(x, data)


def with_a_rule(data):
    fun = jax.custom_jvp(lambda x: distance(x, data))
    fun.defjvp(lambda x, t: (distance(x[0], data), 2 * (x[0] - data) @ t[0]))
    return lambda x: fun(x)


def with_a_callback(data):
    return lambda x: distance(x, jax.pure_callback(lambda: np.asarray(data), np.zeros(2)))


def by_minimize(fun):
    return jd.minimize(fun, np.zeros(2), **QUICK)


@pytest.mark.parametrize(
    ("make", "solve"),
    [
        (closing_over, lambda fun: jd.multistart(fun, np.zeros((2, 2)), **QUICK).best),
        (closing_over, by_minimize),
        (lambda data: jax.jit(closing_over(data)), by_minimize),
        (with_a_rule, by_minimize),
        (with_a_callback, by_minimize),
    ],
    ids=["multistart", "minimize", "jitted", "rule", "callback"],
)
def test_an_objective_and_its_data_are_freed_once_the_caller_drops_them(make, solve):
    def solve_with_new_function(data):
        fun = make(data)
        assert_allclose(solve(fun).x, data)
        return weakref.ref(fun), weakref.ref(data)

    references = [
        *solve_with_new_function(np.full(2, 1.0)),
        *solve_with_new_function(jnp.full(2, 2.0)),
    ]
    gc.collect()
    if any(ref() is not None for ref in references):
        jax.clear_caches()  # From 0.12, JAX's own caches hold on to a jitted function's constants.
        gc.collect()
    assert [ref() is None for ref in references] == [True] * 4


def test_the_cache_drops_the_program_that_was_used_least_recently(monkeypatch, compilations):
    monkeypatch.setattr(programs, "MOST_ENTRIES", 2)
    monkeypatch.setattr(programs, "_entries", type(programs._entries)())

    def compiles(power):
        compilations.clear()
        assert jd.check_gradient(lambda x: x**power, 1.5)
        return bool(compilations)

    assert [compiles(power) for power in (2, 3, 2, 4, 2, 3)] == [
        True,
        True,
        False,
        True,
        False,
        True,
    ]


@pytest.mark.skipif(not share_of_mappings_in_use(), reason="The system does not list mappings")
def test_the_cache_gives_mappings_back_before_the_process_runs_out(monkeypatch):
    monkeypatch.setattr(programs, "_entries", type(programs._entries)())

    def growth(powers):
        before = share_of_mappings_in_use()
        for power in powers:
            assert jd.check_gradient(lambda x, power=power: x**power, 1.5)
        return share_of_mappings_in_use() - before

    gc.collect()
    growth([2])
    unlimited = growth(range(3, 9))
    monkeypatch.setattr(programs, "MOST_MAPPINGS", share_of_mappings_in_use())
    assert growth(range(9, 15)) < unlimited / 2


def test_the_newest_programs_stay_when_others_have_filled_the_room(monkeypatch, compilations):
    monkeypatch.setattr(programs, "_entries", type(programs._entries)())
    monkeypatch.setattr(programs, "MOST_MAPPINGS", -1)
    for _ in range(2):
        compilations.clear()
        assert jd.check_gradient(jnp.sin, 1.5)
        assert jd.check_gradient(jnp.cos, 1.5)
    assert not compilations


def lowered(solve, *inputs, platform="cpu"):
    flat = jax.jit(lambda *inputs: jax.tree.leaves(solve(*inputs)))
    return jax.export.export(flat, platforms=[platform])(*inputs).mlir_module()


@pytest.mark.parametrize("method", ["steepest", "lbfgs"])
def test_the_objective_is_traced_once_and_compiled_for_the_pass_and_the_review(method):
    traces = []

    def fun(x):
        traces.append(x)
        return jnp.sum(jnp.arctan(x) ** 2)

    text = lowered(lambda x0: jd.minimize(fun, x0, method=method), np.ones(3))
    assert len(traces) == 1
    # The review has it for exact products, for differences in their place, and for samples.
    assert text.count("stablehlo.atan2") == 1 + 3


def mean_square(x, data):
    return jnp.mean((x - data) ** 2)


def test_the_program_does_not_grow_with_the_data():
    def text(length):
        data = jax.ShapeDtypeStruct((length,), float)
        return lowered(lambda data: jd.minimize(mean_square, 0.0, data), data)

    # Both are long enough to have their sums merged, which adds a few lines.
    assert len(text(10**8)) < 1.01 * len(text(10**6))


def test_ten_million_points_in_args_are_data_and_not_constants():
    data, seen = np.random.default_rng(0).normal(3, 1, 10**7), []

    def fun(x, data):
        seen.append(data)
        return mean_square(x, data)

    result = jd.minimize(fun, 0.0, data)
    assert result.success
    assert_allclose(result.x, data.mean(), rtol=1e-8)
    assert [isinstance(item, jax.core.Tracer) for item in seen] == [True]


BOUNDED_LBFGS = {"method": "lbfgs", "bounds": (-2.0, 2.0), "gtol": 1e-4}


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        pytest.param("minimize", {}, id="minimize-default"),
        pytest.param("minimize", BOUNDED_LBFGS, id="minimize-bounded-lbfgs"),
        pytest.param("vmap", {"method": "cg", "history": True}, id="vmap-cg-with-history"),
        pytest.param("multistart", {}, id="multistart-default"),
        pytest.param("multistart", BOUNDED_LBFGS, id="multistart-bounded-lbfgs"),
    ],
)
def test_a_float32_solve_lowers_for_cuda_with_no_callback_and_no_float64(entry, options):
    def single(x0):
        return jd.minimize(rosenbrock, x0, **options)

    solve = {
        "minimize": lambda starts: single(starts[0]),
        "vmap": jax.vmap(single),
        "multistart": lambda starts: jd.multistart(rosenbrock, starts, **options).best,
    }[entry]
    text = lowered(solve, jax.ShapeDtypeStruct((256, 4), np.float32), platform="cuda")
    assert "optimization_barrier" not in text
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*callback", text)
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    # With x64 on, JAX writes a Python number as a float64 literal and narrows it before use.
    in_float64 = set(re.findall(r"stablehlo\.(\w+).*[<x]f64>", text))
    assert in_float64 <= {"constant", "broadcast_in_dim", "convert"}
    assert not re.findall(r"stablehlo\.convert.*f32>\) -> .*f64>", text)


def test_the_users_xla_flags_come_before_our_options(monkeypatch, optimised):
    assert len(backend.compiler_options()) == 2
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    assert list(backend.compiler_options()) == ["xla_backend_optimization_level"]


def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    script = f"""
import jax, jax.numpy as jnp, numpy as np, jaxdescent as jd
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **details: print(event))
options = dict(method="steepest", gtol=1e-3, compiler="xla")
jd.minimize(jnp.cosh, 1.0, **options), jd.multistart(jnp.cosh, np.ones(20), **options)
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], text=True) for _ in "12"
    )
    assert "cache_misses" in first
    assert "cache_hits" in second and "cache_misses" not in second


def test_a_costly_value_is_computed_once_for_the_value_and_the_gradient():
    times = np.linspace(0, 1, 60)

    def misfit(p):
        return jnp.sum((jnp.exp(-p[0] * times) * jnp.cos(p[1] * times) - times) ** 2)

    options = {"method": "steepest", "gtol": 1e-3, "compiler": "xla"}
    sweep = jax.jit(lambda starts: jd.multistart(misfit, starts, **options))
    text = sweep.lower(np.ones((16, 2))).compile().as_text()
    # Once in the pass, and once in each of the review's three uses.
    assert len(re.findall(r"\[60,16\]\S* exponential\(", text)) == 1 + 3


def test_a_batch_keeps_the_precision_of_a_product_with_a_vector_and_seldom_tests_its_loop():
    matrix = np.ones((300, 40), np.float32)

    def sweep(starts):
        return jd.multistart(lambda x: jnp.sum(jnp.tanh(matrix @ x)), starts, gtol=1e-3).results

    text = lowered(sweep, jax.ShapeDtypeStruct((256, 40), np.float32), platform="cuda")
    products = re.findall(r"stablehlo\.dot_general.*300x.*", text)
    assert products and all("HIGHEST" in line for line in products)
    limits = re.findall(r"cond \{\n.*compare +LT, %\w+, (%\w+).*\n *stablehlo.return", text)
    assert any(f"{limit} = stablehlo.constant dense<4>" in text for limit in limits)
