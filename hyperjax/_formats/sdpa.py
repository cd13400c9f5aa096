"""SDPA sparse files: minimise c·x subject to Σ xᵢFᵢ − F₀ ⪰ 0.

All the Fᵢ are symmetric, with the same diagonal blocks. The header gives the number of variables,
the number of blocks, the blocks' sizes, and c. A negative size −n means a diagonal block of order
n. Each further line is one entry of an Fᵢ: i, the block, the row, the column and the value.
"""

import itertools
import re
from array import array
from typing import Any

import numpy as np

from hyperjax._arrays.trees import Mask
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import size_of
from hyperjax._cones.psd.cone import PSD
from hyperjax._formats.assembly import assemble, packed_entry
from hyperjax._formats.entries import ListedEntries
from hyperjax._formats.lines import SIZE_LIMIT, NumberedLines, to_real
from hyperjax._formats.text import Text
from hyperjax._model.problem import Problem

# Files may write numbers as lists in brackets, and follow them with a remark, such as "= mDIM".
_PUNCTUATION = str.maketrans(",(){}", "     ")
_REMARK = re.compile(r'[=*"#].*')


def _words(line: str) -> list[str]:
    return _REMARK.sub("", line).translate(_PUNCTUATION).split()


def _header_numbers(lines: NumberedLines, count: int, what: str) -> list[str]:
    """Read the words of `count` numbers, over one line or several. Text after them is a remark."""
    words: list[str] = []
    while len(words) < count:
        line_words = _words(lines.expect(what))
        numbers = list(itertools.takewhile(lambda word: to_real(word) is not None, line_words))
        words += numbers
        if len(words) < count and len(numbers) < len(line_words):
            raise lines.error(f"expected {what}, but found {line_words[len(numbers)][:40]!r}")
    if len(words) > count:
        raise lines.error(
            f"expected {count} number{'s' * (count > 1)} for {what}, but this line brings them to "
            f"{len(words)}; check the counts in the header"
        )
    return words


def _header_count(lines: NumberedLines, what: str) -> int:
    (word,) = _header_numbers(lines, 1, what)
    return lines.integer(word, what, 1, SIZE_LIMIT)


def _refuse_integers(text: Text) -> None:
    """Raise if the file has integer variables, which SCIP-SDP lists in what look like comments."""
    lines = NumberedLines(text, comments=())
    heading_line = 0  # the number of the line before, if that was *INTEGER
    for line in lines:
        if heading_line and re.match(r"\s*\*\d", line):
            raise lines.error(
                "integer variables are not supported; remove *INTEGER to relax", heading_line
            )
        heading_line = lines.number if line.strip() in ("*INTEGER", "*INTEGER*") else 0


def read_sdpa(text: Text) -> Problem:
    _refuse_integers(text)
    lines = NumberedLines(text, comments=('"', "*", "#"))
    variables = _header_count(lines, "the number of variables")
    blocks = _header_count(lines, "the number of blocks")
    sizes = [
        lines.integer(word, "a block size", -SIZE_LIMIT, SIZE_LIMIT)
        for word in _header_numbers(lines, blocks, "the block sizes")
    ]
    if 0 in sizes:
        raise lines.error("a block size is 0; remove that block")
    starts = [0, *itertools.accumulate(size_of(n) if n > 0 else -n for n in sizes)]
    lines.require_size(starts[-1], "matrix entries")
    cost = [
        lines.real(word, "a cost") for word in _header_numbers(lines, variables, "the objective")
    ]

    F = _read_matrices(lines, variables, sizes, starts)
    cone_of: dict[int, Cone] = {n: PSD(n) if n > 1 else Nonnegative(abs(n)) for n in set(sizes)}
    G = -F[:, 1:]
    h = -F[:, :1].toarray().ravel()
    return assemble(
        cost=np.array(cost),
        cones=[cone_of[size] for size in sizes],
        equalities=(None, []),
        inequalities=(G, h),
        sign=1,
        offset=0.0,
    )


def _read_matrices(
    lines: NumberedLines, variables: int, sizes: list[int], starts: list[int]
) -> Any:
    """Read the entries, and return the sparse matrix whose column i is Fᵢ, packed.

    `starts` holds the first row of each block, and then the number of rows.
    """
    entries = ListedEntries()
    below_diagonal = array("b")
    for line in lines:
        words = _words(line)
        if not words:
            continue
        if len(words) != 5:
            raise lines.error(
                f"an entry is 5 numbers (matrix, block, row, column, value), but this line has "
                f"{len(words)}; check it, or whether the file is cut short"
            )
        matrix = lines.integer(words[0], "the matrix number", 0, variables)
        block = lines.integer(words[1], "the block number", 1, len(sizes)) - 1
        size = sizes[block]
        i = lines.integer(words[2], "the row", 1, abs(size)) - 1
        j = lines.integer(words[3], "the column", 1, abs(size)) - 1
        if size < 0 and i != j:
            raise lines.error(f"block {block + 1} is diagonal, so row and column must be equal")
        position, weight = packed_entry(i, j, size) if size > 0 else (i, 1.0)
        value = weight * lines.real(words[4], "a value")
        entries.add(starts[block] + position, matrix, value, lines.number)
        below_diagonal.append(i > j)
    if not entries:
        raise lines.error("the file ends before any matrix entry; it seems cut short")
    _drop_mirror_images(lines, entries, np.asarray(below_diagonal))
    last = np.max(entries.columns)
    if last < variables:
        lines.warn(f"no matrix after F{last} has an entry; the file may be cut short")
    return entries.take_matrix((starts[-1], variables + 1))


def _drop_mirror_images(lines: NumberedLines, entries: ListedEntries, below_diagonal: Mask) -> None:
    """Drop each entry that repeats its equal mirror image, and raise for any other repeat.

    Packing gives (i, j) and (j, i) the same place, so a file with both triangles has repeats.
    """
    later, earlier = entries.repeats()
    values = np.asarray(entries.values)  # a view, so that writing to it changes the entries
    is_opposite = below_diagonal[later] != below_diagonal[earlier]
    is_mirror_image = is_opposite & (values[later] == values[earlier])
    is_third = np.isin(earlier, later)  # The entry that it repeats is a repeat itself.
    faults = later[~is_mirror_image | is_third]
    if faults.size:
        raise lines.error(
            "this entry was given before, which is ambiguous; give it once",
            entries.lines[faults[0]],
        )
    values[later] = 0.0
