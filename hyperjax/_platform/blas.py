"""Keep pools of threads from competing for the cores, in a call that JAX is not tracing.

OpenBLAS's threads spin for milliseconds after each call. NumPy and SciPy each bring a copy of it,
and XLA, whose factorisations run in SciPy's, has a pool of its own. With all of them awake, a
mid-size SDP takes five times as long. Other BLAS are left alone.

A library's number of threads belongs to the whole process. So it is only ever lowered from what
the user set, by one solve at a time, which restores it on the same thread.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

importlib.import_module("scipy.linalg")  # only loaded libraries are found
_CONTROLLER = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
LIBRARIES = _CONTROLLER.lib_controllers

# From this order on, a factorisation gains more from its threads than their spinning costs.
_LARGE_ORDER = 2000

# Held by the one solve that may change the libraries' numbers of threads.
_one_at_a_time = threading.Lock()


class _LimitedLibraries(threading.local):
    """The libraries that this thread has limited, each with the number of threads that it had."""

    original_counts: tuple[tuple[Any, int], ...] = ()


_limited_here = _LimitedLibraries()


def _set_threads(library: Any, count: int) -> Any:
    """Set the library's number of threads at once, and return a context whose exit restores it."""
    return _CONTROLLER.select(filepath=library.filepath).limit(limits=count)


def _threads_during_a_solve(library: Any, in_numpy: bool) -> int:
    """Return how many threads a copy of OpenBLAS keeps.

    For steps in NumPy, NumPy's copy keeps all and SciPy's gets one. Beside XLA each keeps half.
    """
    if not in_numpy:
        return max(library.num_threads // 2, 1)
    serves_numpy = len(LIBRARIES) == 1 or "numpy" in library.filepath
    return library.num_threads if serves_numpy else 1


@contextlib.contextmanager
def sharing_the_cores(in_numpy: bool) -> Iterator[None]:
    """Limit OpenBLAS's threads for the steps of a solve, which run in NumPy or else in XLA.

    A solve that starts while another holds the limits changes nothing, and does not wait.
    """
    with contextlib.ExitStack() as undo:
        if _one_at_a_time.acquire(blocking=False):
            undo.callback(_one_at_a_time.release)
            undo.callback(setattr, _limited_here, "original_counts", ())
            for library in LIBRARIES:
                _reduce_threads(library, _threads_during_a_solve(library, in_numpy), undo)
        yield


def _reduce_threads(library: Any, count: int, undo: contextlib.ExitStack) -> None:
    """Limit the library to `count` threads until `undo` closes, if the limit takes effect."""
    original_count = library.num_threads
    if count == original_count:
        return
    with contextlib.ExitStack() as limit:
        limit.enter_context(_set_threads(library, count))
        # threadpoolctl ignores us while another thread holds a limit. Restoring `original_count` at
        # the end of the solve could then bring that limit back after its owner had lifted it.
        if library.num_threads == count:
            undo.push(limit.pop_all())
            _limited_here.original_counts += ((library, original_count),)


@contextlib.contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Lift the limits of this thread's `sharing_the_cores` for a while, if `order` is large."""
    with contextlib.ExitStack() as undo:
        if order >= _LARGE_ORDER:
            for library, original_count in _limited_here.original_counts:
                undo.enter_context(_set_threads(library, original_count))
        yield
