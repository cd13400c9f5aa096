"""The cores that this process may use, which in a container or a batch job are not all."""

import os


def usable_cores() -> int:
    """Where the system tells no affinity, those of the machine."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return getattr(os, "process_cpu_count", os.cpu_count)() or 1
