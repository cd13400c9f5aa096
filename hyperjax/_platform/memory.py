"""How much memory a solve may use."""

import contextlib
import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from hyperjax._platform.devices import default_device, on_a_cpu

_ROOT = Path("/")
# Less than this is not worth a look at the machine.
_HARMLESS = 2**28


# Once it has freed a block this large, glibc serves smaller ones from its heap and keeps them.
# Otherwise each of a step's large temporaries is mapped afresh, which takes a fifth of its time.
np.empty(2**25 - 2**13, np.uint8)


def _physical() -> Iterator[int]:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes. It starts with its own length, and the total is at byte 8.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]
    else:
        with contextlib.suppress(ValueError, OSError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _of_control_groups() -> Iterator[int]:
    """The limits of this process's group and of all above it, in both versions of cgroups."""
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(ValueError, OSError):
                yield int((_ROOT / "sys/fs/cgroup" / mount / folder / name).read_text())


def capacity() -> float:
    """The default device's memory in bytes; for a CPU, the least limit that can be found."""
    stats = None if on_a_cpu() else default_device().memory_stats()
    if stats and "bytes_limit" in stats:
        return float(stats["bytes_limit"])
    limits = [*_physical(), *_of_control_groups()]
    if not limits:
        warnings.warn(
            "hyperjax cannot tell how much memory there is, so it refuses no problem as too large",
            stacklevel=2,
        )
    return float(min(limits, default=float("inf")))


def fits(numbers: float) -> bool:
    return 8 * numbers <= _HARMLESS or 8 * numbers <= capacity()


def require_room(numbers: float, what: str, cure: str) -> None:
    """Refuse work that holds this many floats at once, if they cannot fit."""
    if not fits(numbers):
        raise MemoryError(
            f"{what} would need about {8 * numbers / 2**30:,.1f} GiB of memory, but the device has "
            f"{capacity() / 2**30:,.1f} GiB; {cure}"
        )
