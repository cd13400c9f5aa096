"""How the command prints, and how it writes a file."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np


def for_json(value: Any) -> Any:
    """Return `value` as strict JSON can hold it: an array as a list, and None if it is not finite.

    One entry that is not finite makes a whole array None.
    """
    if isinstance(value, dict):
        return {name: for_json(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic | float):
        return np.asarray(value).tolist() if np.isfinite(value).all() else None
    return value


def show(fields: dict[str, Any], as_json: bool) -> None:
    """Print the fields as one JSON object, or as a table with a line for each."""
    if as_json:
        print(json.dumps(for_json(fields)))
        return
    width = max(map(len, fields))
    for name, value in fields.items():
        text = f"{value:.10g}" if isinstance(value, float) else value
        print(f"{name.replace('_', ' '):{width}}  {text}")


def require_writable(path: Path, flag: str, problem: str) -> None:
    """Refuse, before any work is done, a path that could not take its result.

    `flag` is the option that gave the path, and `problem` is the input file, which it must not be.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{flag}: {path} is a folder; name a file in it")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{flag}: the folder {path.parent} does not exist; create it first")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"{flag}: {path} cannot be written; choose another place")
    if path.exists() and os.path.exists(problem) and path.samefile(problem):
        raise ValueError(f"{flag}: {path} is the problem's own file; choose another name")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft, which replaces `path` in one step if the block ends without error.

    The draft lies in the same folder, so that renaming it is atomic. It has the same suffix, since
    that tells Matplotlib which format to write.
    """
    if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
        yield path
        return
    path = path.resolve()  # so that a link keeps pointing at the new file
    draft = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
