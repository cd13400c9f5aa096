"""What the structure of a program's arguments holds: plain data, our objects, the user's code."""

import inspect
import sys
from typing import Any

import jax
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_CONTAINERS: tuple[Any, ...] = (type(None), list, tuple, dict)


def _is_ours(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] == "hyperjax"


def is_plain(part: Any) -> bool:
    """Whether its `repr` says all."""
    return type(part) in _PLAIN or isinstance(part, np.dtype | np.number | np.bool_)


class Contents:
    """If `is_complete`, the description and our source name the program, with no need to trace."""

    def __init__(self, whole: Any) -> None:
        self.named: list[Any] = []  # our objects that say what they are by a `fingerprint`
        self.foreign: list[Any] = []  # the user's classes, functions and objects
        self.description = self._describe(whole)

    @property
    def is_complete(self) -> bool:
        return not self.foreign and all(part.fingerprint is not None for part in self.named)

    def _describe(self, part: Any) -> Any:
        if is_plain(part):
            return part
        if isinstance(part, jax.tree_util.PyTreeDef):
            return self._describe((part.node_data(), part.children()))
        if isinstance(part, type) or inspect.isfunction(part):
            # A closure, or a wrapper that has borrowed a name, is not what its name stands for.
            found = getattr(sys.modules.get(part.__module__), part.__qualname__, None)
            if part in _CONTAINERS or (_is_ours(part) and found is part):
                return part.__module__, part.__qualname__
        elif _is_ours(type(part)) and hasattr(part, "fingerprint"):
            self.named.append(part)
            return self._describe((type(part), part.fingerprint))
        elif isinstance(part, list | tuple):
            return self._describe(type(part)), [self._describe(item) for item in part]
        self.foreign.append(part)
        return None
