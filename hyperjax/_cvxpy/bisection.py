"""What the solver needs in order to behave well inside CVXPY's bisection, under `qcp=True`.

The bisection takes a subproblem that ends at any limit, or at Ctrl-C, for feasible. So there the
solver reports a limit as an error, and raises `KeyboardInterrupt` instead of returning a status.
"""

import contextlib
import inspect
import signal
import threading
import traceback
from collections.abc import Iterator

from cvxpy.reductions.solvers.bisection import bisect


def in_bisection() -> bool:
    """Return whether CVXPY's bisection is among the callers, since CVXPY does not say so."""
    callers = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code is bisect.__code__ for frame, _ in callers)


@contextlib.contextmanager
def prompt_interrupts() -> Iterator[None]:
    """Make Ctrl-C raise at once inside this context.

    A solve defers Ctrl-C only if Python's default handler is installed. So this installs another
    function that does the same as the default.
    """
    default_handler = signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not default_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, lambda number, frame: default_handler(number, frame))
        yield
    finally:
        signal.signal(signal.SIGINT, default_handler)
