"""Ctrl-C in a plain call: the first asks it to end with its best point, and a second raises."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _Deferral(threading.Event):
    """A handler of SIGINT that is also an event. The first signal sets it, and a second raises."""

    def __call__(self, number: int, frame: Any) -> None:
        if self.is_set():
            raise KeyboardInterrupt
        self.set()


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """Yield an event that is set once Ctrl-C has been pressed. Nested blocks share one event.

    Only Python's default handler is replaced, and signals reach only the main thread. So under a
    user's handler, or in another thread, the event is never set.
    """
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if is_main else None
    if handler is not signal.default_int_handler:
        yield handler if isinstance(handler, _Deferral) else threading.Event()
        return
    pressed = _Deferral()
    signal.signal(signal.SIGINT, pressed)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, handler)
