"""Notice that the user's code has changed within a process, without tracing it at every call.

JAX knows a class or a function by its identity alone. But a method may be replaced, a derivative's
rule defined again, or a global changed. So we follow the names that the code uses.
"""

import contextlib
import dis
import functools
import hashlib
import sys
import threading
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hyperjax._backend.contents import Contents, is_plain

# The names in these are not followed, though what their closures and wrappers hold is.
_LIBRARIES = {"hyperjax", "jax", "jaxlib", "numpy", "scipy", "optax", *sys.stdlib_module_names}
_WRAPPED = (
    "__wrapped__",
    "__func__",
    "fun",
    "jvp",
    "fwd",
    "bwd",
    "func",
    "args",
    "keywords",
    "fget",
)
_UNTRACED = {"__init__", "__post_init__", "__repr__", "__slotnames__", "__annotations__"}
_MOST_PARTS, _MOST_ROOTS, _MOST_HASHED = 2000, 256, 2**16

# It is a part of the key of each of JAX's caches of traces.
_context = jax.make_user_context(None)
_lock = threading.RLock()
_seen: dict[int, tuple[list[Any], list[Any]]] = {}
_edition = 0


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The globals that it reads."""
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    return tuple(dict.fromkeys(names))


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _codes(each)


def _used_by(function: types.FunctionType) -> list[Any]:
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            parts.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return parts
    codes = list(_codes(function.__code__))
    parts += [function.__globals__.get(name) for code in codes for name in _names(code)]
    for part in parts:  # which grows, for a module within a module
        if isinstance(part, types.ModuleType) and not _is_library(part.__name__):
            found = [vars(part).get(name) for code in codes for name in code.co_names]
            parts += [new for new in found if not any(new is old for old in parts)]
    return parts


def _held_by(part: Any) -> list[Any]:
    if isinstance(part, types.FunctionType):
        return _used_by(part)
    if isinstance(part, types.MethodType):
        return [part.__func__, part.__self__]
    if isinstance(part, list | tuple):
        return [type(part), *part[:_MOST_PARTS]]
    if isinstance(part, dict):
        return list(part.values())
    if isinstance(part, type):
        if _is_library(part.__module__):
            return []
        return [*part.__bases__, *(v for name, v in vars(part).items() if name not in _UNTRACED)]
    if isinstance(part, types.ModuleType | types.CodeType | np.ndarray | jax.Array):
        return []
    if _is_library(type(part).__module__) and not isinstance(part, types.SimpleNamespace):
        wraps = callable(part) or isinstance(part, property | classmethod)
        return [getattr(part, name, None) for name in _WRAPPED] if wraps else []
    return [type(part), *getattr(part, "__dict__", {}).values()]


def _look(root: Any) -> tuple[list[Any], list[Any]]:
    """Marks of all that `root` can reach; and those things, whose ids must not be used again."""
    marks: list[Any] = []
    parts, followed = [root], set()
    for part in parts:
        if is_plain(part):
            marks.append(repr(part))
        elif isinstance(part, np.ndarray) and part.nbytes <= _MOST_HASHED:
            marks.append((part.shape, part.dtype, hashlib.sha256(part.tobytes()).digest()))
        else:
            marks.append(id(part))
            if id(part) not in followed and len(parts) < _MOST_PARTS:
                followed.add(id(part))
                parts += _held_by(part)
    return marks, parts


def edition(roots: list[Any]) -> int:
    """A number that has grown if any of this code has changed since it was last seen."""
    global _edition
    if not roots:
        return 0
    with _lock:
        if len(_seen) > _MOST_ROOTS:
            _seen.clear()
            _edition += 1
        for root in roots:
            now = _look(root)
            _edition += _seen.get(id(root), now)[0] != now[0]
            _seen[id(root)] = now
        return _edition


@contextlib.contextmanager
def tracing(roots: list[Any]) -> Iterator[None]:
    """JAX reuses no trace from before an edit. What the code changes as it runs is no edit."""
    if not roots or _context.value is not None:
        yield
        return
    with _context(edition(roots)):
        yield
    with _lock:
        _seen.update({id(root): _look(root) for root in roots})


def tracing_with(arguments: Any) -> contextlib.AbstractContextManager[None]:
    """`tracing`, around the call of a jitted function."""
    return tracing(_roots(jax.tree.structure(arguments)))


@functools.lru_cache(maxsize=64)
def _roots(structure: Any) -> list[Any]:
    return Contents(structure).foreign
