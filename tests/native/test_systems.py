"""Machine code calls only what its system has, and is not run if the system lacks that."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import llvmlite.binding as binding
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK

import jaxdescent as jd
from jaxdescent.native import image, kernel, llvm, scheduler
from jaxdescent.native.mapping import Map
from jaxdescent.native.symbols import undefined_symbols

AVX2 = "+avx,+avx2,+fma"
SYSTEMS = [
    ("x86_64-pc-windows-msvc-elf", "haswell", AVX2),
    ("x86_64-pc-windows-msvc-elf", "x86-64", ""),
    ("x86_64-apple-darwin", "haswell", AVX2),
    ("arm64-apple-darwin", "apple-m1", ""),
    ("aarch64-unknown-linux-gnu", "generic", ""),
]
IN_STANDARD_C = {name + end for name in ("ceil", "floor", "rint", "round") for end in ("", "f")}


def varied(x):
    # Its frame is larger than a page, which the code must probe.
    parts = [jnp.floor(x), jnp.ceil(x), jnp.round(x), x.astype(int) // 3, jnp.arcsin(x), x % 2]
    parts += [jnp.maximum(x, x[::-1]), x**x, jnp.sin(x), jnp.sqrt(x), x.astype("float32") ** 1.5]
    rows = [x * k + sum(parts) for k in range(40)]
    return jax.lax.while_loop(lambda r: r[0][0] < 9, lambda r: [*r[1:], 2 * r[0]], rows)


@pytest.mark.parametrize("system", SYSTEMS, ids=lambda system: "-".join(system[:2]))
def test_kernels_and_the_scheduler_call_only_what_each_system_has(system, monkeypatch):
    binding.initialize_all_targets(), binding.initialize_all_asmprinters()
    called, given = set(), set()

    def compile_only(text, symbols, functions):
        called.update(undefined_symbols(llvm._compile(text)))
        given.update(symbols)
        return SimpleNamespace(digest="", address=lambda name: 0)

    monkeypatch.setattr(llvm, "processor", lambda: system)
    monkeypatch.setattr(scheduler, "processor", lambda: system)
    for module in (kernel, scheduler):
        monkeypatch.setattr(module, "Library", compile_only)
    monkeypatch.setattr(image, "scheduler", scheduler.scheduler.__wrapped__)  # Not for the cache.
    Map(jax.make_jaxpr(varied)(np.ones(4)), 0, 4)
    assert "jaxdescent.asin" in given and given <= called
    probes = {"__chkstk"} if "windows" in system[0] else set()  # Windows' ntdll has it.
    assert called - given - IN_STANDARD_C == probes


def test_a_function_that_the_system_lacks_sends_the_call_to_xla(monkeypatch):
    def compile_with_unknown_call(text, compile_=llvm._compile):
        return compile_(text.replace("jaxdescent.asinh", "jaxdescent.absent"))

    def fun(x):
        return jnp.sum((jnp.arcsinh(x) - 0.625) ** 2)

    monkeypatch.setattr(llvm, "_compile", compile_with_unknown_call)
    assert_allclose(jd.minimize(fun, np.zeros(2), **QUICK).x, np.sinh(0.625), atol=1e-3)
    with pytest.raises(ValueError, match=r"lacks the function jaxdescent\.absent"):
        jd.minimize(fun, np.zeros(2), compiler="native", **QUICK)
