"""The custom call is safe in the ways that JAX's users will use it."""

import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.tracing import programs

HEADER = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
CENTRES = np.random.default_rng(0).normal(size=(300, 2))


def sweep(centres, workers=4):
    fun = lambda x, centre: jnp.sum(jnp.cosh(x - centre))  # noqa: E731
    return jd.multistart(fun, 0 * centres, centres, args_axes=0, workers=workers).results.x


def test_the_installed_xlas_header_is_the_one_that_it_knows():
    assert "custom_call @jaxdescent_" in jax.jit(lambda c: sweep(c)).lower(CENTRES).as_text()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("API_MAJOR 0", "API_MAJOR 1"),
        ("  _XLA_FFI_API_STRUCT_FIELD(XLA_FFI_Stream_Get);", ""),
        ("  XLA_FFI_Rets rets;", "  int64_t more;\n  XLA_FFI_Rets rets;"),
    ],
    ids=["version", "function", "field"],
)
def test_an_unknown_interface_gets_the_loop(old, new, tmp_path, monkeypatch):
    (tmp_path / "xla/ffi/api").mkdir(parents=True)
    (tmp_path / "xla/ffi/api/c_api.h").write_text(HEADER.replace(old, new))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    text = jax.jit(lambda centres: sweep(centres)).lower(CENTRES).as_text()
    assert "stablehlo.while" in text and "custom_call @jaxdescent_" not in text


def test_calls_of_one_executable_may_overlap():
    compiled = jax.jit(sweep).lower(CENTRES).compile()
    with ThreadPoolExecutor(8) as threads:
        found = list(
            threads.map(lambda shift: np.asarray(compiled(CENTRES + shift)), np.arange(64) / 64)
        )
    assert_allclose(found, CENTRES + np.arange(64)[:, None, None] / 64, atol=1e-7)


def test_more_sweeps_at_once_than_the_pool_has_threads():
    many = jax.jit(lambda centres: [sweep(centres + shift / 8, 16) for shift in range(12)])
    for _ in range(20):
        assert_allclose(many(CENTRES), CENTRES + np.arange(12)[:, None, None] / 8, atol=1e-7)


def test_a_donated_argument_and_any_number_of_workers_change_no_bit():
    donated = jax.jit(sweep, donate_argnums=0)(jnp.asarray(CENTRES))
    assert_array_equal(donated, jax.jit(lambda centres: sweep(centres, 1))(CENTRES))


def test_an_executable_outlives_the_cache(monkeypatch):
    monkeypatch.setattr(programs, "_entries", type(programs._entries)())
    compiled = jax.jit(lambda centres: sweep(centres)).lower(CENTRES).compile()
    programs._entries.clear()
    gc.collect()
    assert_allclose(compiled(CENTRES), CENTRES, atol=1e-7)


SCRIPT = """
import sys, jax, jax.numpy as jnp, jaxdescent as jd
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
solve = jax.vmap(lambda a: jd.minimize(lambda x: jnp.cosh(x - a), 0.0, gtol=1e-5).x)
centres = jnp.arange(40.0) / 20
compiled = jax.jit(solve).lower(centres)
events.clear()
compiled = compiled.compile()
until = len(events)
assert abs(compiled(centres) - centres).max() < 1e-4
print(any(event.endswith("cache_hits") for event in events[:until]))
"""


@pytest.mark.thorough
def test_a_new_process_runs_the_executable_from_jaxs_cache(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    outputs = [subprocess.check_output(command, text=True).strip() for _ in range(2)]
    assert outputs == ["False", "True"]
