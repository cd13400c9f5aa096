"""The devices and the cores that a solve may use."""

import importlib.util
import os
import re
from typing import Any

import jax
import numpy as np

from hyperjax._arrays import xp


def find_device(name: str | None) -> Any:
    """The device that a name such as "cpu" or "gpu:1" stands for; JAX's default for None."""
    if name is None:
        return jax.local_devices()[0]
    parts = re.fullmatch(r"([a-z]+)(?::(\d+))?", name.lower())
    try:
        if parts:
            return jax.local_devices(backend=parts[1])[int(parts[2] or 0)]
    except (RuntimeError, IndexError):
        pass
    devices = [*jax.local_devices(), *jax.local_devices(backend="cpu")]
    present = sorted({f"{device.platform}:{device.id}" for device in devices})
    raise ValueError(
        f"there is no device {name!r} here, only {', '.join(present)}; choose one of them, or for "
        'an NVIDIA GPU run: pip install "hyperjax[cuda]"'
    )


def default_device() -> Any:
    """The device that a plain call runs on."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


_HAS_PLUGIN = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def on_a_cpu() -> bool:
    """Without an accelerator's plugin this does not start JAX, which takes longer than a solve."""
    return not _HAS_PLUGIN or default_device().platform == "cpu"


def host_in_place_of_the_default() -> Any:
    """The CPU, if the default device is an accelerator that the user has not named; else None."""
    if on_a_cpu() or jax.default_device.value is not None:
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def is_on_an_accelerator(*arrays: Any) -> bool:
    """Whether the user has put one of them there, as `jax.device_put(array, device)` does."""
    concrete = (v for v in arrays if isinstance(v, jax.Array) and not xp.traced(v))
    return any(v.committed and any(own.platform != "cpu" for own in v.devices()) for v in concrete)


def is_alone() -> bool:
    """Whether a trace runs on one device. In `shard_map` each device has its own part."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def within_reach(tree: Any) -> Any:
    """A plain call takes NumPy's arrays, and those that are on its own device alone."""
    own = {default_device()}
    return jax.tree.map(
        lambda v: v if isinstance(v, jax.Array) and v.devices() == own else np.asarray(v), tree
    )


def usable_cores() -> int:
    """Those of this process, which in a container are not all. Failing that, the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return getattr(os, "process_cpu_count", os.cpu_count)() or 1
