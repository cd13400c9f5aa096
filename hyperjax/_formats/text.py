"""From the bytes of a file to its text, a block at a time."""

import codecs
import contextlib
import gzip
import io
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_UNPACKED_LIMIT = 2**31
_BLOCK = 2**18

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FormatError(ValueError):
    """A file that cannot be read as a problem. `line` is 0 if no one line is at fault."""

    line = 0


def _encoding(opening: bytes) -> str:
    for mark, name in _MARKS:
        if opening.startswith(mark):
            return name
    if len(opening) > 3 and not (any(opening[:8:2]) and any(opening[1:8:2])):
        return "utf-16-le" if opening[0] else "utf-16-be"
    return "utf-8"


class Text:
    """A file's text with plain line ends, whatever its compression and encoding.

    It is never held whole. Each pass starts from the top, and ends any pass before it. A first
    pass settles the encoding and finds damage, so a reader may stop wherever its format ends.
    """

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self._file = path, file
        self._encoding = _encoding(next(self._bytes(), b""))
        try:
            self._check()
        except UnicodeError:  # an 8-bit code page, which only names and comments can use
            self._encoding = "latin-1"
            self._check()

    def _check(self) -> None:
        empty = True
        for block in self.blocks():
            if "\0" in block:
                raise FormatError(
                    f"{self.path} is a binary file; pass a text file, plain or gzipped"
                )
            empty = empty and not block.strip()
        if empty:
            raise FormatError(f"{self.path} is empty; check that it was written or copied whole")

    def _bytes(self) -> Iterator[bytes]:
        self._file.seek(0)
        packed = self._file.read(2) == b"\x1f\x8b"
        self._file.seek(0)
        if packed:
            return self._unpacked()
        return iter(lambda: self._file.read(_BLOCK), b"")

    def _unpacked(self) -> Iterator[bytes]:
        try:
            with gzip.GzipFile(fileobj=self._file, mode="rb") as stream:
                while block := stream.read(_BLOCK):
                    if stream.tell() > _UNPACKED_LIMIT:
                        raise FormatError(
                            f"{self.path} unpacks to more than the limit of "
                            f"{_UNPACKED_LIMIT / 2**30:g} GiB; unpack it yourself"
                        )
                    yield block
        except (OSError, EOFError, zlib.error) as error:
            raise FormatError(
                f"{self.path}: the gzip data is damaged ({error}); fetch it again"
            ) from None

    def blocks(self) -> Iterator[str]:
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(self._encoding)(), translate=True
        )
        mark = codecs.BOM_UTF8
        for block in self._bytes():
            text, mark = decoder.decode(block.removeprefix(mark)), b""
            yield text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
        yield decoder.decode(b"", final=True)

    def lines(self) -> Iterator[str]:
        unfinished: list[str] = []
        for block in self.blocks():
            *lines, rest = block.split("\n")
            if lines:
                lines[0] = "".join([*unfinished, lines[0]])
                unfinished.clear()
                yield from lines
            unfinished.append(rest)
        yield "".join(unfinished).rstrip("\x1a")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[Text]:
    with path.open("rb") as file:
        if file.seekable():
            yield Text(path, file)
        else:  # a pipe gives its bytes only once
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                yield Text(path, copy)


def read_text(path: Path) -> str:
    """The whole text, for a format that cannot be read by lines."""
    with open_text(path) as text:
        return "".join(text.blocks()).rstrip("\x1a")
