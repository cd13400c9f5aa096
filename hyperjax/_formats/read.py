"""Tell a file's format, and read it."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from hyperjax._formats.cbf import read_cbf
from hyperjax._formats.lines import NumberedLines
from hyperjax._formats.mps import read_mps
from hyperjax._formats.sdpa import read_sdpa
from hyperjax._formats.text import FormatError, Text, open_text
from hyperjax._model.problem import Problem

_BY_SUFFIX = {
    ".dat-s": read_sdpa,
    ".sdpa": read_sdpa,
    ".cbf": read_cbf,
    ".mps": read_mps,
    ".qps": read_mps,
}
# Patterns for the first line that is no comment. SDPA has no keyword, and opens with a number.
_BY_OPENING = {r"VER\b": read_cbf, r"(NAME|ROWS|OBJSENSE)\b": read_mps}


def read(path: str | os.PathLike[str]) -> Problem:
    """Read an SDPA sparse, CBF, MPS or QPS file, plain or gzipped.

    The content tells the format, or else the name does. A file that cannot be read raises a
    `ValueError` with its line. Sparse data stays sparse.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    with open_text(path) as text:
        reader = _choose_reader(text)
        return reader(text)


def _choose_reader(text: Text) -> Callable[[Text], Problem]:
    """Return the reader that the opening keyword names, or else the suffix, or else SDPA's."""
    path = text.path
    lines = NumberedLines(text, comments=('"', "*", "#"))
    opening = lines.expect("any data").strip().upper()
    for pattern, reader in _BY_OPENING.items():
        if re.match(pattern, opening):
            return reader
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if re.match(r"[({+]*\d", opening):
        return read_sdpa
    raise FormatError(
        f"{path}, line {lines.number}: this is not how an SDPA sparse, CBF or MPS file "
        "starts; convert the problem to one of them"
    )
