"""The devices and the cores that a solve may use. A *plain call* is one that JAX is not tracing."""

import importlib.util
import os
import re
from typing import Any

import jax
import numpy as np

from hyperjax._arrays import xp

# Whether JAX could find an accelerator at all. This is known without starting JAX.
_HAS_PLUGIN = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def find_device(name: str | None) -> Any:
    """Return the device that a name such as "cpu" or "gpu:1" stands for; JAX's default for None."""
    if name is None:
        return jax.local_devices()[0]
    match = re.fullmatch(r"([a-z]+)(?::(\d+))?", name.lower())
    try:
        if match:
            platform, index = match.groups()
            return jax.local_devices(backend=platform)[int(index or 0)]
    except (RuntimeError, IndexError):  # JAX lacks the platform, or the platform that device
        pass
    devices = [*jax.local_devices(), *jax.local_devices(backend="cpu")]
    present = sorted({f"{device.platform}:{device.id}" for device in devices})
    raise ValueError(
        f"there is no device {name!r} here, only {', '.join(present)}; choose one of them, or for "
        'an NVIDIA GPU run: pip install "hyperjax[cuda]"'
    )


def default_device() -> Any:
    """Return the device that a plain call runs on."""
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_a_cpu() -> bool:
    """Return whether the default device is a CPU.

    Without an accelerator's plugin this does not start JAX, which takes longer than a solve.
    """
    return not _HAS_PLUGIN or default_device().platform == "cpu"


def host_in_place_of_the_default() -> Any:
    """Return the CPU if the default is an accelerator that the user has not named; else None."""
    if on_a_cpu() or jax.default_device.value is not None:
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def is_on_an_accelerator(*arrays: Any) -> bool:
    """Return whether the user has put one of the arrays on an accelerator.

    Only a *committed* array counts, such as `jax.device_put(array, device)` gives.
    """
    concrete = (array for array in arrays if isinstance(array, jax.Array) and not xp.traced(array))
    committed = (array for array in concrete if array.committed)
    return any(device.platform != "cpu" for array in committed for device in array.devices())


def runs_on_one_device() -> bool:
    """Return whether a trace runs on one device. In `shard_map` each device runs it separately."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def with_local_arrays(tree: Any) -> Any:
    """Return `tree` with leaves that a plain call's compiled program accepts.

    An array that is on the default device alone stays there. All others are copied to NumPy.
    """
    default_alone = {default_device()}

    def local(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.devices() == default_alone:
            return leaf
        return np.asarray(leaf)

    return jax.tree.map(local, tree)


def usable_cores() -> int:
    """Return how many cores this process may use; where that is not known, the machine's number.

    In a container the two differ.
    """
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return getattr(os, "process_cpu_count", os.cpu_count)() or 1
