"""Messages about the user's set-up: warnings at their own line, and a missing extra."""

import importlib
import inspect
import traceback
import warnings


def warn_the_caller(message: str) -> None:
    """It is shown at the innermost call from outside hyperjax and CVXPY."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    level = next((k for k, name in enumerate(packages, 1) if name not in ("hyperjax", "cvxpy")), 1)
    warnings.warn(message, stacklevel=level)


def require_extra(module: str, feature: str, extra: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{feature} needs the {extra} extra. Install it with: pip install "hyperjax[{extra}]" '
            f'(in a checkout: pip install ".[{extra}]")'
        ) from error
