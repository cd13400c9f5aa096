"""SuperLU's factors, with pivoting. They live on one thread of their own.

SciPy frees them only on the thread that made them, and callbacks come on any. The thread is a
daemon and no executor's, so it still serves a thread that outlives the main one.
"""

import atexit
import functools
import itertools
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from hyperjax._backend.arrays import Array

_PIVOT_THRESHOLD = 1e-3

_jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
_factors: dict[int, Any] = {}
_tickets = itertools.count()
_starting = threading.Lock()


def _serve() -> None:
    while True:
        job, future = _jobs.get()
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error.with_traceback(None))
        del job, future  # which would keep their factors alive


@functools.cache
def _start() -> None:
    thread = threading.Thread(target=_serve, name="hyperjax-superlu", daemon=True)
    thread.start()
    atexit.register(_free_all, thread)


def _free_all(thread: threading.Thread) -> None:
    """If the thread dies with factors, SciPy leaves an error behind and Python exits with 120."""
    if thread.is_alive():  # in a forked child it is not
        _submit(_factors.clear).result()


def _submit(job: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    _jobs.put((job, future))
    return future


def _forget(ticket: int) -> None:
    _factors.pop(ticket, None)


class Pivoted:
    """COLAMD bounds the fill whatever the pivots are, unless a row is dense; then `order` does."""

    def __init__(self, matrix: Any, order: Callable[[], Array]) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        dense = np.diff(matrix.indptr).max() > 16 + 10 * np.sqrt(matrix.shape[0])
        self._order = order() if dense else slice(None)
        matrix = matrix[self._order][:, self._order].tocsc() if dense else matrix
        ticket = self._ticket = next(_tickets)

        def factor() -> None:
            _factors[ticket] = splu(
                matrix, "NATURAL" if dense else "COLAMD", _PIVOT_THRESHOLD,
                relax=1, panel_size=4, options={"Equil": False},
            )  # fmt: skip

        with _starting:
            _start()
        weakref.finalize(self, _submit, functools.partial(_forget, ticket))
        _submit(factor).result()

    def solve(self, right: Array) -> Array:
        found = np.empty_like(right)
        found[self._order] = _submit(
            lambda: _factors[self._ticket].solve(right[self._order])
        ).result()
        return found
