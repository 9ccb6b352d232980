"""Run every benchmark that takes a time. `cutest`, `nist` and `trust` count right answers."""

import argparse
import subprocess
import sys

PROGRAMS = """sweeps traced single latency cliffs scaling hypergradient fits laboratory
constrained trajectories structure landscapes""".split()


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that they run")
    flags = ["--quick"] if parser.parse_args().quick else []
    # A process each, so that none inherits another's caches or heap.
    runs = [subprocess.run([sys.executable, "-m", f"benchmarks.{p}", *flags]) for p in PROGRAMS]
    return int(any(run.returncode for run in runs))


if __name__ == "__main__":
    sys.exit(main())
