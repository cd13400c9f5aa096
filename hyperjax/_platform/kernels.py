"""Compile a function for a *plain call*, which JAX is not tracing, and keep the program.

`call` and `compiled` stand in for `jax.jit`. They give XLA options that shorten its compilation,
which JAX accepts only for an outermost program, and they switch the user's debugging settings off.
Keyword arguments are static: they must be hashable, and each value gets a program of its own.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from hyperjax._platform.devices import default_device, with_local_arrays
from hyperjax._platform.fork import require_safe_process
from hyperjax._platform.precision import is_traced
from hyperjax._platform.unpooled import unpooled

# The *effort* is XLA's level of optimisation on a CPU. More is slower to compile, faster to run.
ONCE = 0  # for a program that runs once
SMALL = 1  # for a small loop
LONG = 2  # for a long loop

# A function that is called before each compilation, so that `_cli/solve.py` can announce the wait.
on_compile: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar(
    "on_compile", default=None
)
_lacking: set[str] = set()  # the options that this release of XLA has turned out not to have

# Keyword arguments as pairs of a name and a value, which can be part of a cache's key.
_Keywords = tuple[tuple[str, Any], ...]


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """Suspend JAX's strict and debugging settings, which the user may have switched on.

    Our code broadcasts, mixes dtypes and makes NaN on purpose.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _compile(lowered: Any, effort: int, device: Any) -> Any:
    """Compile a lowered program. On a CPU, use each of our options that XLA accepts.

    An option that the user has set in XLA_FLAGS is left to them. XLA's options change between
    releases, so one that an error names is dropped for good, and the compilation is tried again.
    """
    announce = on_compile.get()
    if announce:
        announce()
    if device.platform != "cpu":
        return lowered.compile()
    wanted: dict[str, Any] = {
        # The older emitters compile in half the time, and their code is as fast.
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": effort,
    }
    if effort < LONG:
        # This pass makes several kernels of each sum, which take a fifth of the compilation.
        wanted["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    while True:
        left_out = " ".join([*_lacking, os.environ.get("XLA_FLAGS", "")])
        options = {name: value for name, value in wanted.items() if name not in left_out}
        try:
            return lowered.compile(options)
        except Exception as error:
            rejected = [name for name in options if name in str(error)]
            if not rejected:
                raise
            _lacking.update(rejected)


def _jit(function: Callable[..., Any], static: _Keywords) -> Any:
    return jax.jit(unpooled(functools.partial(function, **dict(static))))


# JAX remembers a trace only for the same function object, so calls inside a trace reuse theirs.
_cached_jit = functools.lru_cache(maxsize=64)(_jit)


@functools.lru_cache(maxsize=96)  # each holds memory maps, of which a process has only so many
def _program(
    function: Callable[..., Any],
    static: _Keywords,
    structure: Any,
    leaf_types: tuple[tuple[Any, Any], ...],
    effort: int,
    device: Any,
    x64: bool,
) -> Callable[..., Any]:
    """Compile `function` for a pytree of arguments whose leaves have these shapes and dtypes.

    `device` and `x64` are JAX's present settings. They are passed to be in the cache's key.
    """
    placeholders = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in leaf_types]
    arguments = jax.tree.unflatten(structure, placeholders)
    with without_debugging():
        executable = _compile(_jit(function, static).lower(*arguments), effort, device)

    def run(*arguments: Any) -> Any:
        """Run the program under the settings that it was compiled with."""
        require_safe_process()
        # `jax.config.values` would read every setting, which takes longer than a small program.
        jit_is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        is_debugging = jax.debug_nans.value or jax.debug_infs.value or jit_is_disabled
        if jax.enable_x64.value == x64 and not is_debugging:
            return executable(*arguments)
        with jax.enable_x64(x64), without_debugging():
            return executable(*arguments)

    return run


def compiled(
    function: Callable[..., Any], *arguments: Any, effort: int = SMALL, **static: Any
) -> Any:
    """Return `function` with these keywords, compiled for arguments of these shapes and dtypes."""
    require_safe_process()
    leaves, structure = jax.tree.flatten(arguments)
    leaf_types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    keywords = tuple(static.items())
    return _program(
        function, keywords, structure, leaf_types, effort, default_device(), jax.enable_x64.value
    )


def call(function: Callable[..., Any], *arguments: Any, effort: int = SMALL, **static: Any) -> Any:
    """Return `function(*arguments, **static)`, computed by a compiled program.

    In a trace it becomes a nested `jax.jit`, which is compiled with the caller's options.
    """
    if is_traced(arguments):
        with without_debugging():
            return _cached_jit(function, tuple(static.items()))(*arguments)
    arguments = with_local_arrays(arguments)
    return compiled(function, *arguments, effort=effort, **static)(*arguments)
