"""How much memory a solve may use, so that a problem that is too large is refused in time.

Callers count memory in *numbers*, each of which is taken to be a float64.
"""

import contextlib
import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from hyperjax._platform.devices import default_device, on_a_cpu

# Where /proc and /sys are found. Tests put a folder of theirs here.
_ROOT = Path("/")
_BYTES_PER_NUMBER = 8
# Work that needs no more bytes than this is taken to fit, without a look at the machine.
_ALWAYS_AVAILABLE = 2**28


# This array is freed at once, for the effect on the allocator.
# Once it has freed a block this large, glibc serves smaller ones from its heap and keeps them.
# Otherwise each of a step's large temporaries is mapped afresh, which takes a fifth of its time.
np.empty(2**25 - 2**13, np.uint8)


def _physical_memory() -> Iterator[int]:
    """Yield the size of the machine's memory in bytes, or nothing if it cannot be found."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes. It starts with its own length, and the total is at byte 8.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]
    else:
        with contextlib.suppress(ValueError, OSError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's control group, and of all groups above it."""
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        # Version 1 of cgroups has a tree for each list of controllers. Version 2 has one tree, and
        # leaves the list empty.
        if controllers and "memory" not in controllers.split(","):
            continue
        tree = _ROOT / "sys/fs/cgroup" / controllers
        file_name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(ValueError, OSError):  # it reads "max", or is not there
                yield int((tree / folder / file_name).read_text())


def capacity() -> float:
    """Return the default device's memory in bytes; for a CPU, the least limit that can be found."""
    stats = None if on_a_cpu() else default_device().memory_stats()
    if stats and "bytes_limit" in stats:
        return float(stats["bytes_limit"])
    limits = [*_physical_memory(), *_cgroup_limits()]
    if not limits:
        warnings.warn(
            "hyperjax cannot tell how much memory there is, so it refuses no problem as too large",
            stacklevel=2,
        )
    return float(min(limits, default=float("inf")))


def fits(numbers: float) -> bool:
    """Return whether this many floats fit in the device's whole memory, whatever is in use."""
    needed = _BYTES_PER_NUMBER * numbers
    return needed <= _ALWAYS_AVAILABLE or needed <= capacity()


def require_room(numbers: float, what: str, cure: str) -> None:
    """Raise a `MemoryError` if this many floats cannot fit. It names `what`, and advises `cure`."""
    if not fits(numbers):
        needed = _BYTES_PER_NUMBER * numbers
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, but the device has "
            f"{capacity() / 2**30:,.1f} GiB; {cure}"
        )
