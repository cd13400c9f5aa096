"""From the bytes of a file to its text, a block at a time.

This hides from the readers how a file was saved: gzip, its encoding, byte-order marks, line ends.
"""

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

# The most bytes that a gzipped file may unpack to, since a small one can hold a huge text.
_UNPACKED_LIMIT = 2**31
# The bytes that are read at a time. More would take more memory, and fewer more Python calls.
_BLOCK = 2**18

_GZIP_MAGIC = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FormatError(ValueError):
    """A file that cannot be read as a problem. `line` is 0 if no one line is at fault."""

    line = 0


def _guess_encoding(opening: bytes) -> str:
    """Return the encoding that a file's first bytes suggest."""
    for mark, name in _BYTE_ORDER_MARKS:
        if opening.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in ASCII text as a zero in every second byte.
    even_bytes, odd_bytes = opening[:8:2], opening[1:8:2]
    if len(opening) > 3 and not (any(even_bytes) and any(odd_bytes)):
        return "utf-16-le" if opening[0] else "utf-16-be"
    return "utf-8"


class Text:
    """A file's text with plain line ends, whatever its compression and encoding.

    It is never held whole. Each pass starts from the top, and ends any pass before it. A first
    pass settles the encoding and finds damage, so a reader may stop wherever its format ends.
    """

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path = path
        self._file = file
        self._encoding = _guess_encoding(next(self._bytes(), b""))
        try:
            self._check()
        except UnicodeError:  # an 8-bit code page, which only names and comments can use
            self._encoding = "latin-1"
            self._check()

    def _check(self) -> None:
        """Decode the whole file once, and raise if it is binary, empty or damaged."""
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
        """Start a pass over the file's bytes in blocks, unpacked if it is gzipped."""
        self._file.seek(0)
        is_gzipped = self._file.read(2) == _GZIP_MAGIC
        self._file.seek(0)
        if is_gzipped:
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
        """Yield the text in blocks, which may end in the middle of a line."""
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(self._encoding)(), translate=True
        )
        mark = codecs.BOM_UTF8  # It is removed as bytes, since Latin-1 would decode it as letters.
        for block in self._bytes():
            text = decoder.decode(block.removeprefix(mark))
            mark = b""
            yield text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
        yield decoder.decode(b"", final=True)

    def lines(self) -> Iterator[str]:
        """Yield every line, without its line end."""
        unfinished: list[str] = []  # the pieces so far of a line that spans blocks
        for block in self.blocks():
            *lines, tail = block.split("\n")
            if lines:
                lines[0] = "".join([*unfinished, lines[0]])
                unfinished.clear()
                yield from lines
            unfinished.append(tail)
        yield "".join(unfinished).rstrip(_DOS_END_OF_FILE)


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[Text]:
    with path.open("rb") as file:
        if file.seekable():
            yield Text(path, file)
        else:  # A pipe gives its bytes only once, and `Text` makes several passes.
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                yield Text(path, copy)


def read_text(path: Path) -> str:
    """Return the whole text, for what cannot be read by lines, such as a JSON solution file."""
    with open_text(path) as text:
        return "".join(text.blocks()).rstrip(_DOS_END_OF_FILE)
