"""With `qcp=True` CVXPY bisects, and takes a subproblem that ends at any limit for feasible."""

import contextlib
import inspect
import signal
import threading
import traceback
from collections.abc import Iterator

from cvxpy.reductions.solvers.bisection import bisect


def in_bisection() -> bool:
    """CVXPY does not tell the solver, so it is read from the callers."""
    callers = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code is bisect.__code__ for frame, _ in callers)


@contextlib.contextmanager
def prompt_interrupts() -> Iterator[None]:
    """Ctrl-C raises at once, as a solve defers it only in place of Python's own handler."""
    default = signal.default_int_handler
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not default:
        yield
        return
    try:
        signal.signal(signal.SIGINT, lambda number, frame: default(number, frame))
        yield
    finally:
        signal.signal(signal.SIGINT, default)
