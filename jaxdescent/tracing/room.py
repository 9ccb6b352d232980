"""A process has only so much room for compiled code.

On the CPU a program takes up to a thousand memory mappings, and Linux allows a process about
65,000. Beyond that every compilation fails, however much memory is free.
"""

from pathlib import Path


def share_of_mappings_in_use() -> float:
    """Give the share of the allowed mappings in use, or 0 on a system that does not say."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0
