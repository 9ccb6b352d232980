"""The process's affinity and a container's quota limit the cores that it may keep busy."""

import contextlib
import functools
import math
import os
from pathlib import Path, PurePosixPath


def usable_cores() -> int:
    """Count the cores that the process may run on, or fewer if a container's quota says so."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, quota()))


@functools.cache
def quota(root: Path = Path("/")) -> float:
    """Give the tightest limit, in cores, of the process's Linux control group and those above."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except (OSError, ValueError):
        lines = ["0::/"]
    least = math.inf
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2.
            mount, names = "", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, names = "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        path = PurePosixPath(group.lstrip("/"))
        for place in (path, *path.parents):
            folder = root / "sys/fs/cgroup" / mount / place
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit, and so is -1.
                time, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                least = min(least, time / period) if time > 0 else least
    return least
