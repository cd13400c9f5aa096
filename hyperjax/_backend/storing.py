"""A compiled program as bytes, and the key under which it may be found without tracing it again."""

import functools
import hashlib
import inspect
import io
import os
import pickle
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np


class Unknown(Exception):
    """Something in a program's structure is the user's code, which only a trace can see into."""


@functools.cache
def _surroundings() -> str:
    """Whatever a program depends on besides its arguments: our source, JAX and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(sys.modules["hyperjax"].__file__ or "").parent.rglob("*.py")):
        digest.update(path.read_bytes())
    processor = platform.processor() if sys.platform != "linux" else ""
    if os.path.exists("/proc/cpuinfo"):
        with open("/proc/cpuinfo") as lines:
            processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = (
        sys.modules["hyperjax"].__version__,
        jax.__version__,
        jaxlib.__version__,
        sys.version,
    )
    return repr((digest.hexdigest(), versions, platform.machine(), processor))


def describe(part: Any, hosts: list[Any]) -> Any:
    """`part` in plain data. An object of ours says what it is by its `fingerprint`."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        return describe((part.node_data(), part.children()), hosts)
    if hasattr(part, "fingerprint") and not isinstance(part, type):
        hosts += [part] if hasattr(part, "fill") and part not in hosts else []
        if part.fingerprint is None:
            raise Unknown
        return describe(part.fingerprint, hosts)
    if isinstance(part, list | tuple):
        return [describe(item, hosts) for item in part]
    if isinstance(part, type) or inspect.isfunction(part):
        if part.__module__.partition(".")[0] not in ("hyperjax", "builtins"):
            raise Unknown
        return part.__module__, part.__qualname__
    if part is None or isinstance(part, str | bytes | int | float | np.dtype | np.generic):
        return part
    raise Unknown


def key_of(description: Any, device: Any) -> str:
    whole = (_surroundings(), os.environ.get("XLA_FLAGS"), device.client.platform_version)
    return hashlib.sha256(
        repr((whole, device.device_kind, device.id, description)).encode()
    ).hexdigest()


def dump(program: Any, hosts: list[Any]) -> bytes:
    """JAX stores no program that calls back to the host. Ours are named by their place in `hosts`.

    This leans on JAX's private pickler, so a caller takes any error for "cannot be stored".
    """
    from jax.experimental import serialize_executable

    unloaded = program._executable._unloaded_executable
    callbacks = list(unloaded.host_callbacks)
    owners = [inspect.getclosurevars(each).nonlocals["callback"].__self__ for each in callbacks]

    class Pickler(serialize_executable._JaxPjrtPickler):
        def persistent_id(self, item: Any) -> Any:
            place = next((k for k, each in enumerate(callbacks) if each is item), None)
            return super().persistent_id(item) if place is None else ("callback", place)

    file = io.BytesIO()
    pickle.dump([hosts.index(owner) for owner in owners], file)
    arguments = jax.tree.leaves(program.args_info)
    Pickler(file).dump((unloaded, arguments, program.out_tree))
    return file.getvalue()


def load(payload: bytes, structure: Any, hosts: list[Any], device: Any) -> Any:
    """`structure` is that of the program's (arguments, keywords)."""
    from jax.experimental import serialize_executable

    if b"lapack" in payload or b"solver" in payload:
        _wake_linear_algebra()
    file = io.BytesIO(payload)
    callbacks = [hosts[place].fill_from_inputs for place in pickle.load(file)]

    class Unpickler(serialize_executable._JaxPjrtUnpickler):
        def persistent_load(self, name: Any) -> Any:
            if name[0] == "callback":
                return callbacks[name[1]]
            if name[0] == "exec" and callbacks:
                return self.backend.deserialize_executable(
                    name[1], self.execution_devices, None, callbacks
                )
            return super().persistent_load(name)

    unloaded, arguments, out_tree = Unpickler(file, device.client, [device]).load()
    return jax.stages.Compiled(unloaded.load(), [], structure.unflatten(arguments), out_tree)


@functools.cache
def _wake_linear_algebra() -> None:
    """JAX finds LAPACK when it first lowers a factorisation, which a stored program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
