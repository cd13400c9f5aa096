"""SDPA sparse files: minimise c·x subject to Σ xᵢFᵢ − F₀ ⪰ 0."""

import itertools
import re
from array import array
from typing import Any

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.psd.cone import PSD
from hyperjax._formats.assembly import assemble, packed_entry, packed_size
from hyperjax._formats.entries import ListedEntries
from hyperjax._formats.lines import SIZE_LIMIT, NumberedLines, to_real
from hyperjax._formats.text import Text
from hyperjax._model.problem import Problem

_PUNCTUATION = str.maketrans(",(){}", "     ")
_REMARK = re.compile(r'[=*"#].*')


def _words(line: str) -> list[str]:
    return _REMARK.sub("", line).translate(_PUNCTUATION).split()


def _header(lines: NumberedLines, count: int, what: str) -> list[str]:
    """`count` numbers, over one line or several. Text after them is a remark."""
    words: list[str] = []
    while len(words) < count:
        found = _words(lines.expect(what))
        numbers = list(itertools.takewhile(lambda word: to_real(word) is not None, found))
        words += numbers
        if len(words) < count and len(numbers) < len(found):
            raise lines.error(f"expected {what}, but found {found[len(numbers)][:40]!r}")
    if len(words) > count:
        raise lines.error(
            f"expected {count} number{'s' * (count > 1)} for {what}, but this line brings them to "
            f"{len(words)}; check the counts in the header"
        )
    return words


def _refuse_integers(text: Text) -> None:
    """SCIP-SDP lists integer variables in what other readers take for comments."""
    lines, heading = NumberedLines(text, ()), 0
    for line in lines:
        if heading and re.match(r"\s*\*\d", line):
            raise lines.error(
                "integer variables are not supported; remove *INTEGER to relax", heading
            )
        heading = lines.number if line.strip() in ("*INTEGER", "*INTEGER*") else 0


def read_sdpa(text: Text) -> Problem:
    _refuse_integers(text)
    lines = NumberedLines(text, ('"', "*", "#"))
    variables, blocks = (
        lines.integer(_header(lines, 1, what)[0], what, 1, SIZE_LIMIT)
        for what in ("the number of variables", "the number of blocks")
    )
    sizes = [
        lines.integer(word, "a block size", -SIZE_LIMIT, SIZE_LIMIT)
        for word in _header(lines, blocks, "the block sizes")
    ]
    if 0 in sizes:
        raise lines.error("a block size is 0; remove that block")
    starts = [0, *itertools.accumulate(packed_size(n) if n > 0 else -n for n in sizes)]
    lines.require_size(starts[-1], "matrix entries")
    cost = [lines.real(word, "a cost") for word in _header(lines, variables, "the objective")]

    F = _matrices(lines, variables, sizes, starts)
    kinds: dict[int, Cone] = {n: PSD(n) if n > 1 else Nonnegative(abs(n)) for n in set(sizes)}
    rows = (-F[:, 1:], -F[:, :1].toarray().ravel())
    return assemble(np.array(cost), [kinds[n] for n in sizes], (None, []), rows, 1, 0.0)


def _matrices(lines: NumberedLines, variables: int, sizes: list[int], starts: list[int]) -> Any:
    """F₀, F₁, … packed, one a column."""
    entries, below = ListedEntries(), array("b")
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
        below.append(i > j)
    if not entries:
        raise lines.error("the file ends before any matrix entry; it seems cut short")
    _drop_mirror_images(lines, entries, np.asarray(below))
    if (last := np.max(entries.columns)) < variables:
        lines.warn(f"no matrix after F{last} has an entry; the file may be cut short")
    return entries.take_matrix((starts[-1], variables + 1))


def _drop_mirror_images(lines: NumberedLines, entries: ListedEntries, below: Array) -> None:
    """An entry may be given a second time, as its equal mirror image."""
    later, earlier = entries.repeats()
    values = np.asarray(entries.values)
    mirrors = (below[later] != below[earlier]) & (values[later] == values[earlier])
    faults = later[~mirrors | np.isin(earlier, later)]
    if faults.size:
        raise lines.error(
            "this entry was given before, which is ambiguous; give it once",
            entries.lines[faults[0]],
        )
    values[later] = 0.0
