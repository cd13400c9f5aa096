"""Compiled programs for plain calls."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from hyperjax._devices import default_device

# Each program holds memory maps, of which a process may have only so many.
_MOST_PROGRAMS = 96

_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(function: Callable[..., Any], *arguments: Any, **static: Any) -> Callable[..., Any]:
    """`function` with these keywords, compiled for arguments of the same structure and shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (function, tuple(static.items()), structure, kinds, default_device())
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
    blanks = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    program = (
        jax.jit(functools.partial(function, **static))
        .lower(*blanks)
        .compile(
            {
                "xla_cpu_use_fusion_emitters": False,
                "xla_backend_optimization_level": int(__import__("os").environ.get("OL", 1)),
            }
        )
    )
    with _lock:
        _programs[key] = program
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def call(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    return compiled(function, *arguments, **static)(*arguments)
