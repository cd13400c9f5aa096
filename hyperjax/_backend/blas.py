"""Keep OpenBLAS from competing with XLA for the cores during a plain call.

JAX's factorisations run in SciPy's OpenBLAS, whose threads spin for milliseconds after each one,
just when XLA's own need the cores. With any other BLAS nothing is changed.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_calls = 0  # under way
_before: list[int] = []  # each library's number of threads before the first of them


@functools.cache
def libraries() -> list[Any]:
    import threadpoolctl

    importlib.import_module("scipy.linalg.cython_lapack")  # only loaded libraries are found
    return threadpoolctl.ThreadpoolController().select(internal_api="openblas").lib_controllers


@contextlib.contextmanager
def half_the_threads() -> Iterator[None]:
    """The last of several concurrent calls to end restores the numbers."""
    global _calls
    with _lock:
        if not _calls:
            _before[:] = [library.num_threads for library in libraries()]
            for library, count in zip(libraries(), _before, strict=True):
                library.set_num_threads(max(count // 2, 1))
        _calls += 1
    try:
        yield
    finally:
        with _lock:
            _calls -= 1
            for library, count in zip(libraries(), _before, strict=True) if not _calls else ():
                library.set_num_threads(count)
