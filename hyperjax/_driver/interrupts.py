"""Ctrl-C in a plain call: the first asks it to end with its best point, and a second raises."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _Deferral(threading.Event):
    """A handler of the signal, which is set once that has come."""

    def __call__(self, number: int, frame: Any) -> None:
        if self.is_set():
            raise KeyboardInterrupt
        self.set()


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """The event is set once Ctrl-C has been pressed, here or in an enclosing block.

    Only Python's own handler is replaced, and signals reach only the main thread.
    """
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if is_main else None
    if handler is not signal.default_int_handler:
        yield handler if isinstance(handler, _Deferral) else threading.Event()
        return
    signal.signal(signal.SIGINT, pressed := _Deferral())
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, handler)
