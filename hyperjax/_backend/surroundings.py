"""What a program depends on besides its arguments: our source, JAX, its options, the processor."""

import functools
import hashlib
import operator
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_CPUINFO = Path("/proc/cpuinfo")
_FEATURES = re.compile(r"(flags|features|isa|cpu|cpu part|model name)\s*:", re.IGNORECASE)
# An option counts unless it is known to concern only reports, JAX's own cache or the devices.
_HARMLESS = re.compile(
    "_log_|logging|traceback|explain|dump|pprint|_cache|_guard|timeout|mtls|pallas|mosaic|jax2tf"
    "|export|cross_host|default_device|visible_devices|platform|pjrt"
)
# Importing a part of JAX may add options, which must not make two processes differ.
_OPTIONS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))
_switchable = operator.attrgetter(*(name for name in _OPTIONS if hasattr(jax.config, name)))


def _stamps() -> dict[str, tuple[int, int]]:
    stamps = {}
    for place, _, names in os.walk(_PACKAGE):
        for path in (os.path.join(place, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            stamps[path] = status.st_mtime_ns, status.st_size
    return stamps


def _read_source() -> tuple[Any, str | None]:
    try:
        stamps, digest = _stamps(), hashlib.sha256()
        for path in sorted(stamps):
            digest.update(hashlib.sha256(Path(path).read_bytes()).digest())
    except OSError:
        return None, None
    return stamps, digest.hexdigest() if stamps else None


_imported_stamps, _imported_source = _read_source()
_imported_flags = os.environ.get("XLA_FLAGS")


def source() -> str | None:
    """A digest of our source as it was imported. None once it has changed, or if it is hidden.

    Some modules are imported on first use, so after a change nobody can say which code runs.
    """
    try:
        return _imported_source if _stamps() == _imported_stamps else None
    except OSError:
        return None


def switches() -> tuple[Any, ...]:
    """The options of JAX that a running process may change. It is cheap enough for every call."""
    return _switchable(jax.config), jax.sharding.get_abstract_mesh()


def _listed_features() -> list[str]:
    try:
        if sys.platform == "darwin":
            line = ["/usr/sbin/sysctl", "machdep.cpu.brand_string", "hw.optional"]
            return subprocess.run(line, capture_output=True, text=True).stdout.splitlines()
        with _CPUINFO.open() as lines:
            return sorted(set(filter(_FEATURES.match, lines)))
    except OSError:
        return []


@functools.cache
def _processor() -> Any:
    """Where the system lists no features, the code is kept to this machine and NumPy's findings."""
    if features := _listed_features():
        return platform.machine(), features
    found = np.show_config(mode="dicts").get("SIMD Extensions")
    return platform.machine(), platform.processor(), platform.node(), found


def of(device: Any) -> str:
    """Everything but our source."""
    values = jax.config.values
    # The cores decide how XLA splits a loop, and how we split a batch.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return repr(
        (
            (jax.__version__, jaxlib.__version__, np.__version__, sys.version),
            ([values[name] for name in _OPTIONS], jax.sharding.get_abstract_mesh()),
            (_imported_flags, os.environ.get("XLA_FLAGS")),
            (device.client.platform_version, device.device_kind, device.id, _processor(), cores),
        )
    )
