"""Waiting that is not solving: the first call, the cost of an eager call, and the import."""

import re
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

import jaxdescent as jd
from benchmarks import peers, workloads
from benchmarks.command import make_parser
from benchmarks.sweeps import PEER_MAXITER
from benchmarks.tables import MISSING, figure, print_heading, print_table, times
from benchmarks.timing import ROUNDS, best_seconds, in_fresh_process, repeated, seconds_for
from benchmarks.workloads import GTOL, Workload
from jaxdescent import problems
from jaxdescent.compiler.batching import map_lanes
from jaxdescent.machine.machine import Machine
from jaxdescent.options.options import Options

_FRESH_ROUNDS = 2
_CALLS_IN_A_ROW = 500
_TIME_THE_IMPORT = """
import time, jax
began = time.perf_counter()
import jaxdescent
print(time.perf_counter() - began)
"""


def time_first_call(
    make: Callable[[], Workload], jit_peer: Callable | None, gtol: float | None = GTOL
) -> float:
    """The first call of optax as `jit_peer` compiles it, or of jaxdescent with None."""
    work = make()
    jax.jit(jnp.sin)(1.0).block_until_ready()  # Starting the compiler is no entrant's cost.
    if jit_peer is not None:
        solve = jit_peer(peers.optax_lbfgs, work)
        return seconds_for(partial(solve, work.x0, work.args, PEER_MAXITER))
    solve = jd.minimize if work.x0.ndim == 1 else jd.multistart
    return seconds_for(partial(solve, work.fun, work.x0, work.args, gtol=gtol))


def first_call_row(make: Callable[[], Workload], jits: list[Callable], quick: bool) -> list[str]:
    rounds = [
        [in_fresh_process(time_first_call, make, jit_peer) for jit_peer in (None, *jits)]
        for _ in range(1 if quick else _FRESH_ROUNDS)
    ]
    ours, *theirs = map(min, zip(*rounds, strict=True))
    peer = min(theirs)
    cells = [f"{figure(1e3 * ours)} ms", f"{figure(1e3 * peer)} ms", times(peer / ours)]
    return [f"First call: {make().title}", *cells]


def default_call_row(quick: bool) -> list[str]:
    make = partial(workloads.rosenbrock_from_zero, 10)
    seconds = in_fresh_process(time_first_call, make, None, None)
    return _lone_row(f"First call with the default test: {make().title}", 1e3 * seconds, "ms")


def time_first_fit() -> float:
    jax.jit(jnp.sin)(1.0).block_until_ready()
    t, y = [0, 1, 2, 3, 4, 5], [5.1, 2.9, 1.9, 1.1, 0.6, 0.4]
    return seconds_for(partial(jd.curve_fit, lambda t, a, b: a * jnp.exp(-b * t), t, y))


def first_fit_row(quick: bool) -> list[str]:
    return _lone_row("First `curve_fit` of a decay", 1e3 * in_fresh_process(time_first_fit), "ms")


def operations_row(quick: bool) -> list[str]:
    work = workloads.rosenbrock_from_zero(10)
    text = jax.jit(lambda x0: jd.minimize(work.fun, x0).x).lower(work.x0).as_text()
    return _lone_row(
        f"A lowered default solve: {work.title}", text.count("stablehlo."), "operations"
    )


def eager_call_row(wrap: Callable, quick: bool) -> list[str]:
    def bowl(x: jax.Array) -> jax.Array:
        return jnp.sum((x - 1) ** 2)

    call = partial(jd.minimize, wrap(bowl), jnp.zeros(2), gtol=GTOL)
    if not call().success:
        raise RuntimeError("The tiny problem was not solved, so its time would mean nothing.")
    seconds = best_seconds({"calls": repeated(call, _CALLS_IN_A_ROW)}, 1 if quick else ROUNDS)
    title = f"Warm eager `minimize` of a {'jitted ' * (wrap is jax.jit)}quadratic, n=2"
    return _lone_row(title, 1e6 * seconds["calls"] / _CALLS_IN_A_ROW, "µs")


def import_row(quick: bool) -> list[str]:
    seconds = min(
        float(subprocess.check_output([sys.executable, "-c", _TIME_THE_IMPORT]))
        for _ in range(1 if quick else _FRESH_ROUNDS)
    )
    return _lone_row("`import jaxdescent` after `import jax`", 1e3 * seconds, "ms")


def kernels_row(quick: bool) -> list[str]:
    """A pass as it is written for a GPU. With none at hand, the CPU's compiler fuses it."""
    work = workloads.rosenbrock_from_zero(10)
    options, args = Options.read(work.fun).for_start(work.x0).traced(work.x0, ())
    machine, x = Machine.for_start(options, work.x0, args)
    one_pass = jax.jit(map_lanes(machine.advance, 1024), donate_argnums=0)
    states = jax.eval_shape(map_lanes(machine.init, 1024), jnp.zeros((x.size, 1024)))
    entry = one_pass.lower(states).compile().as_text().partition("ENTRY")[2]
    kernels = len(re.findall(r" (?:fusion|copy|dot|reduce|custom-call)\(", entry))
    return _lone_row(
        f"A pass of a sweep without the CPU's tuning: {work.title}", kernels, "kernels"
    )


def _lone_row(title: str, value: float, unit: str) -> list[str]:
    return [title, f"{figure(value)} {unit}", MISSING, MISSING]


ROWS = {
    "first-solve": partial(
        first_call_row, partial(workloads.rosenbrock_from_zero, 100), [peers.jit_single]
    ),
    "first-sweep": partial(
        first_call_row,
        partial(workloads.sweep_of, "Rosenbrock n=10", problems.rosenbrock(10), 2_048),
        [peers.jit_vmap, peers.jit_map],
    ),
    "first-default": default_call_row,
    "first-fit": first_fit_row,
    "operations": operations_row,
    "eager-call": partial(eager_call_row, lambda fun: fun),
    "jitted-call": partial(eager_call_row, jax.jit),
    "kernels": kernels_row,
    "import": import_row,
}


def main() -> None:
    options = make_parser(__doc__, ROWS).parse_args()
    print_heading("Latency", options.quick, ["optax"])
    print(
        "Best of several rounds. A first call is timed in a new process and includes compiling. "
        "In a sweep, optax takes the faster of `vmap` and `lax.map`.\n"
    )
    print_table(
        ["Work", "jaxdescent", "optax L-BFGS", "Speed against optax"],
        [ROWS[name](options.quick) for name in options.names],
    )


if __name__ == "__main__":
    main()
