"""A compiled program as bytes."""

import contextlib
import functools
import io
import os
import pickle
import re
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

# These releases take LLVM's hints on tuning for features that the processor lacks, and say so.
_WARNS_FALSELY = jaxlib.__version__.startswith(("0.10.", "0.11."))
_FALSE_ALARM = re.compile(rb".*cpu_aot_loader.*Target machine feature \+prefer-.*\n")
_diverting = threading.Lock()


def dump(program: Any, named: list[Any] | None) -> bytes:
    """It raises for what JAX cannot store, such as a program with a Python callback.

    The structure of the outputs is kept too, unless `named` is None. In it, the objects of that
    list stand as their places.
    """
    code, _, outputs = serialize_executable.serialize(program)
    places = {id(part): place for place, part in enumerate(named or ())}

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return places.get(id(part))

    file = io.BytesIO()
    Pickler(file).dump((code, None if named is None else outputs))
    return file.getvalue()


def load(payload: bytes, named: list[Any], inputs: Any, outputs: Any, device: Any) -> Any:
    """`inputs` is the structure of (arguments, keywords). `outputs` is None if it was stored."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return named[place]

    code, stored = Unpickler(io.BytesIO(payload)).load()
    if b"lapack" in code or b"solver" in code:
        _wake_linear_algebra()
    with _without_false_alarms():
        return serialize_executable.deserialize_and_load(
            code, inputs, stored if outputs is None else outputs, device.client, [device]
        )


@functools.cache
def _wake_linear_algebra() -> None:
    """JAX finds LAPACK when it first lowers a factorisation, which a stored program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """Whatever else is written to the standard error meanwhile is passed on."""
    with contextlib.ExitStack() as stack:
        if _WARNS_FALSELY:
            stack.enter_context(_diverting)
            with contextlib.suppress(OSError):  # there is no standard error, or no room for a file
                real = stack.enter_context(os.fdopen(os.dup(2), "wb"))
                held = stack.enter_context(tempfile.TemporaryFile(buffering=0))

                @stack.callback
                def restore() -> None:
                    os.dup2(real.fileno(), 2)
                    held.seek(0)
                    real.write(_FALSE_ALARM.sub(b"", held.read()))

                os.dup2(held.fileno(), 2)
        yield
