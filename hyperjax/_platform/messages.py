"""Messages about the user's set-up: warnings that point at their code, and missing extras."""

import importlib
import inspect
import traceback
import warnings


def warn_the_caller(message: str) -> None:
    """Issue a warning that is shown at the innermost call from outside hyperjax and CVXPY."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    outside_levels = (
        level for level, package in enumerate(packages, 1) if package not in ("hyperjax", "cvxpy")
    )
    warnings.warn(message, stacklevel=next(outside_levels, 1))


def require_extra(module: str, feature: str, extra: str) -> None:
    """Import `module`, or raise an error that says which optional extra `feature` needs."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{feature} needs the {extra} extra. Install it with: pip install "hyperjax[{extra}]" '
            f'(in a checkout: pip install ".[{extra}]")'
        ) from error
