"""One warm solve beside the peers: its time, and at a million variables its memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdescent as jd
from benchmarks import peers, workloads
from benchmarks.command import make_parser
from benchmarks.contest import fastest, hold_contest, speedup
from benchmarks.tables import figure, print_heading, print_table, times
from benchmarks.timing import ROUNDS, best_seconds
from benchmarks.workloads import GTOL, Workload
from jaxdescent.machine.machine import Machine
from jaxdescent.options.options import Options
from jaxdescent.run.xla.tuning import tuned

EAGER, JITTED = "`minimize`", "`jit(minimize)`"
_MAXITER = 10_000


def compile_entrants(work: Workload, rivals: dict[str, peers.Peer]) -> dict[str, Any]:
    """Compiled functions of `(x0, args)`."""
    solves = {JITTED: partial(jd.minimize, work.fun, gtol=GTOL)}
    for name, peer in rivals.items():
        solves[name] = partial(_only_x, peer, work.fun)
    return {
        name: peers.tuned_jit(f).lower(work.x0, work.args).compile() for name, f in solves.items()
    }


def _only_x(peer: peers.Peer, fun: Callable[..., Any], x0: Any, args: Any) -> peers.Answer:
    """Drop the counts, so that the peer does not pay for them."""
    return peers.Answer(peer(fun, x0, args, None, _MAXITER).x, None, None, None)


def print_times(work: Workload, compiled: dict[str, Any], rounds: int) -> float:
    entrants = {EAGER: partial(jd.minimize, jax.jit(work.fun), work.x0, work.args, gtol=GTOL)}
    entrants |= {name: partial(solve, work.x0, work.args) for name, solve in compiled.items()}
    standings = hold_contest(work, entrants, rounds, precompiled=compiled)
    best_peer = fastest(peer for name, peer in standings.items() if name not in (EAGER, JITTED))
    rows = [
        [name, figure(1e3 * s.seconds), "yes" if s.solved else "no", times(speedup(s, best_peer))]
        for name, s in standings.items()
    ]
    print_table(["Entrant", "Time (ms)", "Solved", "Speed against the best peer"], rows, work.title)
    return standings[JITTED].seconds


def print_traffic(work: Workload, compiled: Any, seconds: float) -> None:
    """XLA counts each loop's body once, so the pass is compiled alone for its count of bytes."""
    options, args = Options.read(work.fun, gtol=GTOL).for_start(work.x0).traced(work.x0, ())
    machine, x = Machine.for_start(options, work.x0, args)
    state = jax.eval_shape(machine.init, x)
    one_pass = jax.jit(lambda state: tuned(lambda: machine.advance(state)), donate_argnums=0)
    moved = one_pass.lower(state).compile().cost_analysis()["bytes accessed"]
    source, result = np.ones(2**25), compiled(work.x0, work.args)
    copy = best_seconds({"copy": partial(np.copyto, source.copy(), source)}, ROUNDS)["copy"]
    rates = moved * int(result.nit) / seconds, 2 * source.nbytes / copy
    header = [
        "MB an iteration, by XLA's count",
        "Vectors of length n",
        "GB/s",
        "GB/s of a copy on one core",
    ]
    row = [
        figure(moved / 1e6),
        figure(moved / work.x0.nbytes),
        *(figure(rate / 1e9) for rate in rates),
    ]
    print_table(header, [row], "Memory traffic")


def print_memory(work: Workload, compiled: dict[str, Any]) -> None:
    evaluate = jax.jit(jax.value_and_grad(work.fun)).lower(work.x0, *work.args).compile()
    if evaluate.memory_analysis() is None:
        print("This back end does not report the memory of compiled programs.\n")
        return
    rows = []
    for name, solve in compiled.items():
        vectors = (_working_bytes(solve) - _working_bytes(evaluate)) / work.x0.nbytes
        rows.append([name, f"{vectors:.1f}"])
    header = ["Entrant", "Vectors of length n"]
    print_table(header, rows, "Compiled memory beyond one evaluation of the value and gradient")


def _working_bytes(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def run_small(make: Callable[[], Workload], quick: bool) -> None:
    work = make()
    print_times(work, compile_entrants(work, peers.FREE_PEERS), 1 if quick else ROUNDS)


def run_large(quick: bool) -> None:
    work = workloads.extended_rosenbrock(10**4 if quick else 10**6)
    compiled = compile_entrants(work, peers.LIMITED_MEMORY_PEERS)
    seconds = print_times(work, compiled, 1 if quick else ROUNDS)
    print_traffic(work, compiled[JITTED], seconds)
    print_memory(work, compiled)


ROWS = {
    "rosenbrock-100": partial(run_small, partial(workloads.rosenbrock_from_zero, 100)),
    "digits": partial(run_small, workloads.softmax_on_digits),
    "large": run_large,
}


def main() -> None:
    options = make_parser(__doc__, ROWS).parse_args()
    print_heading("Single solves", options.quick, ["optax", "optimistix"])
    print(
        f"Best warm time of interleaved rounds. An entrant counts if its recomputed gradient "
        f"has ‖g‖∞ ≤ {GTOL:g}.\n"
    )
    for name in options.names:
        ROWS[name](options.quick)


if __name__ == "__main__":
    main()
