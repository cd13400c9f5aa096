"""A Python function as a named target of XLA's C interface, `xla/ffi/api/c_api.h`.

The structures are those of version 0.3. XLA refuses a target whose version it no longer serves.
"""

import ctypes
import sys
from collections.abc import Callable
from ctypes import POINTER, Structure, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

from hyperjax._backend.arrays import Array

_MAJOR, _MINOR = 0, 3
_METADATA, _EXECUTE = 1, 3
_DTYPES: dict[int, Any] = {11: np.dtype(np.float32), 12: np.dtype(np.float64)}
_Memory: Any = ctypes.c_char * (sys.maxsize // 2)


def _structure(**fields: Any) -> Any:
    return type("Structure", (Structure,), {"_fields_": list(fields.items())})


def _sized(**fields: Any) -> Any:
    return _structure(size=c_size_t, extension=c_void_p, **fields)


_Version = _sized(major=c_int, minor=c_int)
_Metadata = _structure(size=c_size_t, version=_Version, traits=ctypes.c_uint32)
_Extension = _structure(size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Buffer = _sized(dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64))
_Buffers = _sized(count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Text = _structure(start=c_void_p, length=c_size_t)
_Attributes = _sized(count=c_int64, kinds=c_void_p, names=c_void_p, items=POINTER(POINTER(_Text)))
_Frame = _sized(
    api=POINTER(_sized(version=_Version)), context=c_void_p, stage=c_int,
    inputs=_Buffers, outputs=_Buffers, attributes=_Attributes,
)  # fmt: skip


def _is_as_expected(frame: Any) -> bool:
    return (
        frame.size >= ctypes.sizeof(_Frame)
        and frame.inputs.size == frame.outputs.size == ctypes.sizeof(_Buffers)
        and frame.attributes.size == ctypes.sizeof(_Attributes)
        and frame.api[0].version.major == _MAJOR
        and frame.api[0].version.minor >= _MINOR
    )


def _vectors(buffers: Any) -> list[Array]:
    each = (buffers.items[k][0] for k in range(buffers.count))
    return [np.frombuffer(_Memory.from_address(b.data), _DTYPES[b.dtype], b.shape[0]) for b in each]


def register(name: str, serve: Callable[[bytes, list[Array], list[Array]], None]) -> bool:
    """Whether XLA's CPU will now call `serve(label, inputs, outputs)` for this name.

    A call has one attribute, which is the label, and vectors of floats, none of them empty. `serve`
    gets XLA's own memory, and must keep no view of it.
    """
    agreed = False

    def handle(address: int) -> None:
        nonlocal agreed
        frame = _Frame.from_address(address)
        if (
            frame.extension
            and (extension := _Extension.from_address(frame.extension)).kind == _METADATA
        ):
            if _is_as_expected(frame) and extension.metadata[0].size > _Metadata.traits.offset:
                extension.metadata[0].version = _Version(
                    ctypes.sizeof(_Version), None, _MAJOR, _MINOR
                )
                extension.metadata[0].traits, agreed = 0, True
        elif frame.stage == _EXECUTE:
            text = frame.attributes.items[0][0]
            label = ctypes.string_at(text.start, text.length)
            serve(label, _vectors(frame.inputs), _vectors(frame.outputs))

    try:
        # XLA takes what is returned for a pointer to an error, and ctypes leaves that undefined
        # after an exception. So the outer function runs no Python: it calls one that returns void.
        inner = ctypes.PYFUNCTYPE(None, c_void_p)(handle)
        outer = ctypes.CFUNCTYPE(c_void_p, c_void_p)(inner)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(outer))  # XLA never forgets a target
        jax.local_devices(backend="cpu")  # until it has started, XLA puts a registration off
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(outer), platform="cpu")
    except Exception:
        return False
    return agreed
