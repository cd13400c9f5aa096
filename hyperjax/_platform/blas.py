"""Keep pools of threads from competing for the cores during a plain call.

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

_one_at_a_time = threading.Lock()


class _LimitedLibraries(threading.local):
    """The libraries that this thread has limited, each with the number of threads that it had."""

    counts: tuple[tuple[Any, int], ...] = ()


_lowered = _LimitedLibraries()


def _limited(library: Any, count: int) -> Any:
    return _CONTROLLER.select(filepath=library.filepath).limit(limits=count)


def _share_of(library: Any, in_numpy: bool) -> int:
    """NumPy's copy keeps its threads, and SciPy's gets one. Beside XLA each gets half."""
    if not in_numpy:
        return max(library.num_threads // 2, 1)
    return library.num_threads if len(LIBRARIES) == 1 or "numpy" in library.filepath else 1


@contextlib.contextmanager
def sharing_the_cores(in_numpy: bool) -> Iterator[None]:
    """For the steps of a solve, in NumPy or else in XLA. A solve beside it changes nothing."""
    with contextlib.ExitStack() as undo:
        if _one_at_a_time.acquire(blocking=False):
            undo.callback(_one_at_a_time.release)
            undo.callback(setattr, _lowered, "counts", ())
            for library in LIBRARIES:
                _lower(library, _share_of(library, in_numpy), undo)
        yield


def _lower(library: Any, share: int, undo: contextlib.ExitStack) -> None:
    before = library.num_threads
    if share == before:
        return
    with contextlib.ExitStack() as limit:
        limit.enter_context(_limited(library, share))
        # threadpoolctl ignores us while another thread holds a limit. Restoring `before` at the
        # end of the solve could then bring that limit back after its owner had lifted it.
        if library.num_threads == share:
            undo.push(limit.pop_all())
            _lowered.counts += ((library, before),)


@contextlib.contextmanager
def threads_for(order: int) -> Iterator[None]:
    """For a factorisation in SciPy. A large one gets back the threads that the solve took."""
    with contextlib.ExitStack() as undo:
        for library, count in _lowered.counts if order >= _LARGE_ORDER else ():
            undo.enter_context(_limited(library, count))
        yield
