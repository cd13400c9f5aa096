"""The Conic Benchmark Format. x holds the scalar variables, then each PSD variable packed."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy

from hyperjax._formats.assembly import assemble, packed_entry, packed_size
from hyperjax._formats.cbf_cones import NAMES, Domain, image_of
from hyperjax._formats.entries import ListedEntries
from hyperjax._formats.lines import SIZE_LIMIT, NumberedLines
from hyperjax._formats.text import FormatError, Text
from hyperjax._model.problem import Problem

_POWER_TABLES = {"POWCONES": "POW", "POW*CONES": "POW*"}
_POWER = re.compile(r"@([0-9]{1,9}):(POW\*?)")
_NEWEST_VERSION = 4
_STRUCTURE = ("OBJSENSE", "VAR", "CON", "PSDVAR", "PSDCON")

# Each coordinate section adds to one table, whose rows are the objective, CON and PSDCON and whose
# columns are the constant, VAR and PSDVAR. A matrix's two indices come last.
_COORDINATES = {
    "OBJBCOORD": (None, None),
    "OBJACOORD": (None, "VAR"),
    "OBJFCOORD": (None, "PSDVAR"),
    "BCOORD": ("CON", None),
    "ACOORD": ("CON", "VAR"),
    "FCOORD": ("CON", "PSDVAR"),
    "DCOORD": ("PSDCON", None),
    "HCOORD": ("PSDCON", "VAR"),
}


def read_cbf(text: Text) -> Problem:
    try:
        return _CbfReader(NumberedLines(text, ("#",))).read()
    except FormatError as error:
        # Such a cone is the fault to name, as curing any other, the version say, would not help.
        raise _first_lacking_cone(NumberedLines(text, ("#",))) or error from None


def _lacking(name: str) -> str:
    return (
        f"the cone {name[:40]} is not supported; state the problem with {', '.join(NAMES)}, "
        "@k:POW, @k:POW*, PSDVAR and PSDCON, or use a solver that has this cone"
    )


def _first_lacking_cone(lines: NumberedLines) -> FormatError | None:
    section = ""
    for line in lines:
        name, *rest = line.partition("#")[0].upper().split()
        if name == "CHANGE":
            break
        if not rest and name[0].isalpha():
            section = name
        elif section in ("VAR", "CON") and rest and rest[0].isdigit():
            known = name in (*NAMES, *_STRUCTURE, *_COORDINATES) or _POWER.fullmatch(name)
            if not known and re.match(r"(@\d+:)?[A-Z]", name):
                return lines.error(_lacking(name))
    return None


class _CbfReader:
    def __init__(self, lines: NumberedLines) -> None:
        self.lines, self.sign = lines, 1
        self.domains: dict[str, list[Domain]] = {name: [] for name in _STRUCTURE}
        self.weights: dict[str, list[tuple[float, ...]]] = {"POW": [], "POW*": []}
        self.sizes = dict.fromkeys(_STRUCTURE, 0)
        self.starts = {"PSDVAR": [0], "PSDCON": [0]}
        self.entries = ListedEntries()

    def read(self) -> Problem:
        lines, seen = self.lines, set[str]()
        for line in lines:
            keyword = line.partition("#")[0].strip().upper()
            if not seen and keyword != "VER":
                raise lines.error(f"a CBF file starts with VER, not {keyword[:40]!r}")
            if keyword == "CHANGE":
                lines.warn("CHANGE starts a further problem; only the first was read")
                break
            if keyword in seen:
                raise lines.error(f"{keyword} appears twice; merge the two sections")
            if keyword in _STRUCTURE[1:] and self.entries:
                raise lines.error(f"{keyword} comes after coordinates; move it before them")
            seen.add(keyword)
            self._section(keyword)
        if "OBJSENSE" not in seen:
            raise lines.error("the file has no OBJSENSE; add it, or check if it is cut short")
        if not self.sizes["VAR"] + self.sizes["PSDVAR"]:
            raise lines.error("the file has no variables; add VAR, or check if it is cut short")
        return self._problem()

    def _section(self, keyword: str) -> None:
        lines = self.lines
        if keyword == "VER":
            lines.integer(self._words(1, "the version")[0], "the version", 1, _NEWEST_VERSION)
        elif keyword == "OBJSENSE":
            sense = self._words(1, "MIN or MAX")[0].upper()
            if sense not in ("MIN", "MAX"):
                raise lines.error(f"OBJSENSE must be MIN or MAX, not {sense[:40]!r}")
            self.sign = 1 if sense == "MIN" else -1
        elif keyword in ("VAR", "CON"):
            self._scalar_domains(keyword)
        elif keyword in self.starts:
            self._matrix_domains(keyword)
        elif keyword in _COORDINATES:
            self._coordinates(keyword)
        elif keyword == "INT":
            if self._count(keyword):
                raise lines.error("integer variables (INT) are not supported; remove INT to relax")
        elif keyword in _POWER_TABLES:
            self._weights(keyword)
        else:
            raise lines.error(
                f"expected a keyword but found {keyword[:40]!r}; check the previous section's count"
            )

    def _words(self, count: int, what: str) -> list[str]:
        words = self.lines.expect(what).partition("#")[0].split()
        if len(words) != count:
            raise self.lines.error(
                f"expected {count} field{'s' * (count > 1)} for {what}, but found "
                f"{' '.join(words)[:60]!r}; check this line and the section's count"
            )
        return words

    def _count(self, keyword: str) -> int:
        what = f"the count of {keyword}"
        return self.lines.integer(self._words(1, what)[0], what, 0, SIZE_LIMIT)

    def _weights(self, keyword: str) -> None:
        lines, what, table = (
            self.lines,
            f"a count of {keyword}",
            self.weights[_POWER_TABLES[keyword]],
        )
        count, size = (lines.integer(word, what, 0, SIZE_LIMIT) for word in self._words(2, what))
        for _ in range(count):
            weights = []
            for _ in range(lines.integer(self._words(1, what)[0], what, 1, size)):
                weights.append(lines.real(self._words(1, f"a weight of {keyword}")[0], "a weight"))
                if not weights[-1] > 0:
                    raise lines.error("a weight must be positive; leave its entry out of the cone")
            table.append(tuple(weights))
        if (total := sum(map(len, table))) != size:
            raise lines.error(f"{keyword} announces {size} weights, but its cones hold {total}")

    def _domain(self, name: str, word: str) -> Domain:
        lines, what = self.lines, f"the size of {name[:40]}"
        if power := _POWER.fullmatch(name):
            if (number := int(power[1])) >= len(table := self.weights[power[2]]):
                raise lines.error(
                    f"{name} refers to weights that {power[2]}CONES has not given; declare them "
                    "before this section, and count from 0"
                )
            weights = table[number]
            return Domain(power[2], lines.integer(word, what, len(weights), SIZE_LIMIT), weights)
        if name not in NAMES:
            raise lines.error(_lacking(name))
        limits = (3, 3) if name.startswith("EXP") else (1 + (name == "QR"), SIZE_LIMIT)
        return Domain(name, lines.integer(word, what, *limits))

    def _scalar_domains(self, keyword: str) -> None:
        lines, what = self.lines, f"a count of {keyword}"
        size, count = (lines.integer(word, what, 0, SIZE_LIMIT) for word in self._words(2, what))
        for _ in range(count):
            name, word = self._words(2, f"a cone of {keyword}")
            self.domains[keyword].append(self._domain(name.upper(), word))
        total = sum(domain.size for domain in self.domains[keyword])
        if total != size:
            raise lines.error(f"{keyword} announces {size} entries, but its cones hold {total}")
        self._set_size(keyword, size)

    def _matrix_domains(self, keyword: str) -> None:
        starts, what = self.starts[keyword], f"an order of {keyword}"
        for _ in range(self._count(keyword)):
            order = self.lines.integer(self._words(1, what)[0], what, 1, SIZE_LIMIT)
            self.domains[keyword].append(Domain("PSD", order))
            starts.append(starts[-1] + packed_size(order))
            self._set_size(keyword, starts[-1])

    def _set_size(self, keyword: str, size: int) -> None:
        self.sizes[keyword] = size
        self.lines.require_size(sum(self.sizes.values()), "variables and rows")

    def _index(self, part: str | None, word: Iterator[str], last: list[str]) -> tuple[int, float]:
        """A row or a column of the table, and the packing's weight."""
        if part is None:
            return 0, 1.0
        lines, matrix = self.lines, part in self.starts
        count = len(self.domains[part]) if matrix else self.sizes[part]
        if not count:
            raise lines.error(f"this entry refers to {part}, which has not been declared")
        index = lines.integer(next(word), f"the index into {part}", 0, count - 1)
        if not matrix:
            return 1 + index, 1.0
        order = self.domains[part][index].size
        i, j = (lines.integer(entry, "a matrix index", 0, order - 1) for entry in last)
        position, weight = packed_entry(i, j, order)
        return 1 + self.sizes[part[3:]] + self.starts[part][index] + position, weight

    def _coordinates(self, keyword: str) -> None:
        parts, what = _COORDINATES[keyword], f"an entry of {keyword}"
        fields = 1 + sum(3 if part in self.starts else 1 for part in parts if part)
        for _ in range(1 if fields == 1 else self._count(keyword)):
            words = self._words(fields, what)
            word = iter(words)
            (row, one), (column, other) = (self._index(part, word, words[-3:-1]) for part in parts)
            value = one * other * self.lines.real(words[-1], "a value")
            self.entries.add(row, column, value, self.lines.number)

    def _problem(self) -> Problem:
        sizes = self.sizes
        width, height = sizes["VAR"] + sizes["PSDVAR"], sizes["CON"] + sizes["PSDCON"]
        repeats, _ = self.entries.repeats()
        if repeats.size:
            raise self.lines.error(
                "this coordinate, or its mirror image, was given before; give it once",
                self.entries.lines[repeats[0]],
            )
        table = self.entries.take_matrix((1 + height, 1 + width))
        objective = table[:1].toarray().ravel()
        # Each row is an affine expression with a domain; a variable is the simplest of them.
        rows = scipy.sparse.vstack(
            [scipy.sparse.eye_array(width, 1 + width, k=1), table[1:]], "csr"
        )
        order = ("VAR", "PSDVAR", "CON", "PSDCON")
        domains = list(itertools.chain.from_iterable(self.domains[part] for part in order))
        lengths = [packed_size(n) if name == "PSD" else n for name, n, _ in domains]
        equal = rows[np.repeat([domain.name == "L=" for domain in domains], lengths)]
        kinds = {own: image_of(own) for own in set(domains) if own.name not in ("F", "L=")}
        starts = zip(domains, np.cumsum(lengths) - lengths, strict=True)
        images = [(kinds[domain], start) for domain, start in starts if domain in kinds]
        places = np.concatenate([np.zeros(0, int), *(start + it.places for it, start in images)])
        factors = np.concatenate([np.zeros(0), *(it.factors for it, _ in images)])
        conic = scipy.sparse.diags_array(factors) @ rows[places]
        return assemble(
            objective[1:],
            [image.cone for image, _ in images],
            (equal[:, 1:], -equal[:, :1].toarray().ravel()),
            (-conic[:, 1:], conic[:, :1].toarray().ravel()),
            self.sign,
            objective[0],
        )
