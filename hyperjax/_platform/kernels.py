"""Compiled programs for plain calls."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from hyperjax._platform.devices import default_device, within_reach
from hyperjax._platform.fork import require_own_process
from hyperjax._platform.precision import is_traced
from hyperjax._platform.unpooled import unpooled

# How hard XLA optimises on a CPU: for what runs once, for a small loop, and for a long one.
ONCE, SMALL, LONG = 0, 1, 2

# What to call before XLA is.
on_compile: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar(
    "on_compile", default=None
)
_lacking: set[str] = set()  # the options that this release of XLA does not have


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """Our code broadcasts, mixes dtypes and makes NaN on purpose, whatever the user's may do."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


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


def _jit(function: Callable[..., Any], static: Any) -> Any:
    return jax.jit(unpooled(functools.partial(function, **dict(static))))


_jitted = functools.lru_cache(maxsize=64)(_jit)


@functools.lru_cache(maxsize=96)  # each holds memory maps, of which a process has only so many
def _program(
    function: Any, static: Any, structure: Any, kinds: Any, effort: int, device: Any, x64: bool
) -> Callable[..., Any]:
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    with without_debugging():
        code = _compile(_jit(function, static).lower(*arguments), effort, device)

    def run(*arguments: Any) -> Any:
        require_own_process()
        # `jax.config.values` would read every setting, which takes longer than a small program.
        eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        debugging = jax.debug_nans.value or jax.debug_infs.value or eager
        if jax.enable_x64.value == x64 and not debugging:
            return code(*arguments)
        with jax.enable_x64(x64), without_debugging():
            return code(*arguments)

    return run


def compiled(
    function: Callable[..., Any], *arguments: Any, effort: int = SMALL, **static: Any
) -> Any:
    """`function` with these keywords, compiled for arguments of the same structure and shapes."""
    require_own_process()
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    setting = effort, default_device(), jax.enable_x64.value
    return _program(function, tuple(static.items()), structure, kinds, *setting)


def call(function: Callable[..., Any], *arguments: Any, effort: int = SMALL, **static: Any) -> Any:
    """In a trace it is `jax.jit` that compiles."""
    if is_traced(arguments):
        with without_debugging():
            return _jitted(function, tuple(static.items()))(*arguments)
    arguments = within_reach(arguments)
    return compiled(function, *arguments, effort=effort, **static)(*arguments)
