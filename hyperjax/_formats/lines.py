"""A file's numbered lines, and the parsing of its words as numbers, with errors that name the line.

Throughout, `what` is the phrase by which an error names the thing expected, such as "a block size".
"""

import math
import warnings
from collections.abc import Iterator

from hyperjax._formats.text import FormatError, Text

# The most variables, and the most rows, that a header may claim. It admits a PSD order of 10,953.
SIZE_LIMIT = 60_000_000


class NumberedLines:
    """One pass over the lines that are not blank, and start with none of the `comments` marks.

    All loops over it share one position, so a new loop goes on where the last one stopped. `number`
    is that of the latest line, which errors and warnings name by default.
    """

    def __init__(self, text: Text, comments: tuple[str, ...]) -> None:
        self.path = text.path
        self.number = 0
        self._lines = enumerate(text.lines(), 1)
        self._comments = comments

    def __iter__(self) -> Iterator[str]:
        for number, line in self._lines:
            content = line.lstrip()
            if content and not content.startswith(self._comments):
                self.number = number
                yield line

    def expect(self, what: str) -> str:
        """Return the next line, or raise if the file has ended."""
        for line in self:
            return line
        raise self.error(f"the file ends before {what}; it seems cut short, so fetch it again")

    def error(self, message: str, line: int | None = None) -> FormatError:
        """Return an error that names the file and the line, for the caller to raise."""
        line = self.number if line is None else line
        error = FormatError(f"{self.path}, line {line}: {message}")
        error.line = line
        return error

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(f"{self.path}, line {line or self.number}: {message}", stacklevel=2)

    def real(self, word: str, what: str, infinite: bool = False) -> float:
        """Return the word as a number, which must be finite unless `infinite` allows otherwise."""
        value = to_real(word)
        if value is None or math.isnan(value) or (math.isinf(value) and not infinite):
            raise self.error(f"{what} must be a finite number, such as 1.5e-3, not {word[:40]!r}")
        return value

    def integer(self, word: str, what: str, least: int, most: int) -> int:
        """Return the word as an integer from `least` to `most`, both included."""
        value = to_real(word)
        if value is None or not value.is_integer():
            raise self.error(f"{what} must be an integer, not {word[:40]!r}")
        if (value > most and most == SIZE_LIMIT) or (value < least and least == -SIZE_LIMIT):
            raise self.error(f"{what} is {word}, beyond the limit of {SIZE_LIMIT:,}; check it")
        if not least <= value <= most:
            raise self.error(f"{what} is {word}, but must be from {least} to {most}")
        return int(value)

    def require_size(self, size: int, what: str) -> None:
        if size > SIZE_LIMIT:
            raise self.error(
                f"this makes {size:,} {what}, beyond the limit of {SIZE_LIMIT:,}; check the sizes"
            )


def to_real(word: str) -> float | None:
    """Return the word as a number, or None if it is not one. The exponent may be Fortran's D."""
    if "_" in word:  # Python's `float` would read 1_000 as a number.
        return None
    try:
        return float(word)
    except ValueError:
        try:
            return float(word.replace("D", "e").replace("d", "e"))
        except ValueError:
            return None
