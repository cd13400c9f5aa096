"""Keep pools of threads from competing for the cores during a plain call.

OpenBLAS's threads spin for milliseconds after each call. NumPy and SciPy each bring a copy of it,
and XLA, whose factorisations run in SciPy's, has a pool of its own. Other BLAS are left alone.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator

import threadpoolctl

importlib.import_module("scipy.linalg")  # only loaded libraries are found
LIBRARIES = threadpoolctl.ThreadpoolController().select(internal_api="openblas").lib_controllers

_lock = threading.Lock()
_calls = 0  # under way
_before: list[int] = []  # each library's number of threads before the first of them


@contextlib.contextmanager
def sharing_the_cores(in_numpy: bool) -> Iterator[None]:
    """NumPy's copy keeps them all, or XLA gets half. The last of several calls restores them."""
    global _calls
    with _lock:
        if not _calls:
            _before[:] = [library.num_threads for library in LIBRARIES]
            for library, count in zip(LIBRARIES, _before, strict=True):
                alone = len(_before) == 1 or "numpy" in library.filepath
                library.set_num_threads((count if alone else 1) if in_numpy else max(count // 2, 1))
        _calls += 1
    try:
        yield
    finally:
        with _lock:
            _calls -= 1
            for library, count in zip(LIBRARIES, _before, strict=True) if not _calls else ():
                library.set_num_threads(count)
