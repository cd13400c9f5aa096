"""The error for an optional dependency that is not installed."""

import importlib


def require_extra(module: str, feature: str, extra: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{feature} needs the {extra} extra. Install it with: pip install "hyperjax[{extra}]" '
            f'(in a checkout: pip install ".[{extra}]")'
        ) from error
