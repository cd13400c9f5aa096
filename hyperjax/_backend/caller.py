"""Warnings that point to the user's own line."""

import inspect
import traceback
import warnings


def warn_the_caller(message: str) -> None:
    """It is shown at the innermost call from outside hyperjax and CVXPY."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    level = next((k for k, name in enumerate(packages, 1) if name not in ("hyperjax", "cvxpy")), 1)
    warnings.warn(message, stacklevel=level)
