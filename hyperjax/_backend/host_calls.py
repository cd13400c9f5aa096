"""Calls from a plain call's program to Python, made in such a way that the program can be stored.

JAX stores no program that holds a Python function. These hold a name, and a label for the host.
"""

import atexit
import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hyperjax._backend import ffi
from hyperjax._backend.arrays import Array

_TARGET = "hyperjax_host"


class Host:
    """A pure function on the host. Two with the same fingerprint are interchangeable."""

    @property
    def fingerprint(self) -> Any:
        raise NotImplementedError

    def solve(self, numbers: Array, right: Array) -> Array:
        """A vector like `right`."""
        raise NotImplementedError

    @functools.cached_property
    def label(self) -> bytes:
        return hashlib.sha256(repr(self.fingerprint).encode()).hexdigest().encode()


Hosts = dict[bytes, Host]


@dataclasses.dataclass(eq=False)
class _Run:
    """A program under way. Once it has an error its calls give NaN, which ends its loops."""

    hosts: Hosts
    error: BaseException | None = None
    outputs: Any = None
    busy: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_offered: contextvars.ContextVar[Hosts | None] = contextvars.ContextVar("offered", default=None)
_runs: set[_Run] = set()
_registering = threading.Lock()
_exiting = False


def available() -> bool:
    with _registering:
        return _register()


@functools.cache
def _register() -> bool:
    return ffi.register(_TARGET, _serve)


@contextlib.contextmanager
def offering(hosts: Hosts) -> Iterator[None]:
    """Around the trace of a program that only `run` will call, with these same hosts."""
    token = _offered.set(hosts)
    try:
        yield
    finally:
        _offered.reset(token)


def is_offered(host: Host) -> bool:
    return host.label in (_offered.get() or ())


def call_host(host: Host, numbers: Array, right: Array) -> Array:
    """`host.solve` on a CPU, for a host that is offered."""
    shape = jax.ShapeDtypeStruct(right.shape, right.dtype)
    target = jax.ffi.ffi_call(_TARGET, shape, vmap_method="sequential")
    return target(numbers, right, label=host.label.decode())


def _serve(label: bytes, inputs: list[Array], outputs: list[Array]) -> None:
    """A call does not say whose it is, so an error is that of all the runs which share its host."""
    waiting = [each for each in _runs.copy() if each.error is None and label in each.hosts]
    try:
        outputs[0][...] = waiting[0].hosts[label].solve(*inputs) if waiting else np.nan
    except BaseException as error:
        outputs[0][...] = np.nan
        for each in waiting:
            each.error = error


def _forget_buffers(error: BaseException | None) -> None:
    """A debugger would read the views in these frames, after XLA has freed their memory."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


@contextlib.contextmanager
def _catching_signals(own: _Run) -> Iterator[None]:
    """XLA may run on the main thread, where a signal's handler can raise before any `try`."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = sys.unraisablehook

    def hook(lost: Any) -> None:
        if lost.exc_traceback and lost.exc_traceback.tb_frame.f_globals is vars(ffi):
            own.error = lost.exc_value
        else:
            before(lost)

    try:
        sys.unraisablehook = hook
        yield
    finally:
        sys.unraisablehook = before


def run(program: Callable[..., Any], hosts: Hosts, arguments: tuple[Any, ...]) -> Any:
    """Run a program to its end, and raise what a host has raised."""
    for each in _runs.copy():
        if each.error and each.outputs and all(v.is_ready() for v in jax.tree.leaves(each.outputs)):
            _runs.discard(each)
    own = _Run(hosts)
    try:
        with _catching_signals(own), own.busy:
            _runs.add(own)
            if _exiting and threading.current_thread().daemon:
                raise SystemExit
            own.outputs = program(*arguments)
            jax.block_until_ready(own.outputs)
    except BaseException as error:
        own.error = error  # after an interrupt XLA goes on, so the run stays on the list
        if own.outputs is None:
            _runs.discard(own)
        raise
    _runs.discard(own)
    if own.error is not None:
        _forget_buffers(own.error)
        raise own.error
    return own.outputs


@atexit.register
def _wind_up() -> None:
    """A thread of XLA that entered a dying interpreter would abort the process."""
    global _exiting
    _exiting = True
    for each in _runs.copy():
        each.error = SystemExit()
    for each in _runs.copy():
        with each.busy, contextlib.suppress(Exception):
            jax.block_until_ready(each.outputs)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_runs.clear)
