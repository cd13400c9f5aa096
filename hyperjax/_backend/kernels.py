"""Compiled programs for plain calls: from memory, from the user's cache, or from XLA."""

import collections
import contextvars
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax

from hyperjax._backend import edits
from hyperjax._backend.arrays import is_traced
from hyperjax._backend.devices import default_device, within_reach
from hyperjax._backend.executable import Executable
from hyperjax._backend.unpooled import unpooled

# How hard XLA optimises on a CPU: for what runs once, for a small loop, and for a long one.
ONCE, SMALL, LONG = 0, 1, 2
# Each program holds memory maps, of which a process may have only so many.
_MOST_PROGRAMS = 96

# What to call before XLA is.
on_compile: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar(
    "on_compile", default=None
)
_programs: collections.OrderedDict[Any, Executable] = collections.OrderedDict()
_lock = threading.Lock()
_lacking: set[str] = set()  # the options that this release of XLA does not have


def _compile(lowered: Any, effort: int, device: Any) -> Any:
    if announce := on_compile.get():
        announce()
    # The older emitters compile in half the time, and their code is as fast.
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": effort,
    }
    if effort < LONG:  # a tree makes several kernels of each sum, and a fifth of the compilation
        wanted["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    while device.platform == "cpu":
        left_out = " ".join([*_lacking, os.environ.get("XLA_FLAGS", "")])
        options = {name: value for name, value in wanted.items() if name not in left_out}
        try:
            return lowered.compile(options)
        except Exception as error:
            if not (named := [name for name in options if name in str(error)]):
                raise
            _lacking.update(named)
    return lowered.compile()


def compiled(
    function: Callable[..., Any], *arguments: Any, effort: int = SMALL, **static: Any
) -> Any:
    """`function` with these keywords, compiled for arguments of the same structure and shapes."""
    leaves, structure = jax.tree.flatten((arguments, {}))
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (function, tuple(static.items()), structure, kinds, effort, default_device())
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
    if program is not None and program.is_current:
        return program
    program = Executable(*key, _compile)
    with _lock:
        _programs[key] = program
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def call(function: Callable[..., Any], *arguments: Any, effort: int = SMALL, **static: Any) -> Any:
    """In a trace it is `jax.jit` that compiles."""
    if is_traced(arguments):
        with edits.tracing_with(arguments):
            return _jitted(function, tuple(static.items()))(*arguments)
    arguments = within_reach(arguments)
    return compiled(function, *arguments, effort=effort, **static)(*arguments)


@functools.lru_cache(maxsize=64)
def _jitted(function: Callable[..., Any], static: Any) -> Any:
    return jax.jit(unpooled(functools.partial(function, **dict(static))))
