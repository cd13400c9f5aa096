"""The Conic Benchmark Format (CBF). x holds the scalar variables, then each PSD variable packed.

A file is a series of sections, each a keyword on a line of its own and then its data. Four
*structure* sections declare the *domains*, which are the cones that things must lie in:

    VAR      scalar variables                PSDVAR   matrix variables
    CON      scalar affine expressions       PSDCON   affine expressions of matrices

The *coordinate* sections then list the coefficients of the objective and of those expressions. All
of them go into one sparse *table*. Its rows are the objective, then CON, then PSDCON packed. Its
columns are the constant term, then VAR, then PSDVAR packed.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from hyperjax._cones.base import Cone
from hyperjax._cones.packing import size_of
from hyperjax._formats.assembly import assemble, packed_entry
from hyperjax._formats.cbf_cones import NAMES, Domain, convert
from hyperjax._formats.entries import ListedEntries
from hyperjax._formats.lines import SIZE_LIMIT, NumberedLines
from hyperjax._formats.text import FormatError, Text
from hyperjax._model.problem import Problem

# These sections list the weights of power cones. A domain @k:POW takes list k of POWCONES.
_POWER_TABLES = {"POWCONES": "POW", "POW*CONES": "POW*"}
_POWER = re.compile(r"@([0-9]{1,9}):(POW\*?)")
_NEWEST_VERSION = 4
_STRUCTURE = ("VAR", "CON", "PSDVAR", "PSDCON")
# In the table, each kind of matrix follows the scalars of this section.
_SCALARS_BEFORE = {"PSDVAR": "VAR", "PSDCON": "CON"}

# For each coordinate section, what its rows and its columns of the table refer to. None stands for
# the objective's row, or the constant's column. A line of data holds an index for each that is not
# None, then a row and a column within the matrix if there is one, and then the value.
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
        return _CbfReader(NumberedLines(text, comments=("#",))).read()
    except FormatError as error:
        # If the file has an unsupported cone, name that instead. Mending any other fault, such as
        # the version, would not make the file readable.
        cone_error = _find_unsupported_cone(NumberedLines(text, comments=("#",)))
        raise cone_error or error from None


def _unsupported_cone_message(name: str) -> str:
    return (
        f"the cone {name[:40]} is not supported; state the problem with {', '.join(NAMES)}, "
        "@k:POW, @k:POW*, PSDVAR and PSDCON, or use a solver that has this cone"
    )


def _find_unsupported_cone(lines: NumberedLines) -> FormatError | None:
    """Return the error for the first unsupported cone under VAR or CON, or None.

    The file has failed to parse, so this trusts no count, and goes by the look of each line.
    """
    known_words = (*NAMES, "OBJSENSE", *_STRUCTURE, *_COORDINATES)
    section = ""
    for line in lines:
        name, *fields = line.partition("#")[0].upper().split()
        if name == "CHANGE":
            break
        if not fields and name[0].isalpha():
            section = name
        elif section in ("VAR", "CON") and fields and fields[0].isdigit():
            is_known = name in known_words or _POWER.fullmatch(name)
            if not is_known and re.match(r"(@\d+:)?[A-Z]", name):
                return lines.error(_unsupported_cone_message(name))
    return None


class _CbfReader:
    """One pass over a file. Each `_read_...` method consumes the data of one section."""

    def __init__(self, lines: NumberedLines) -> None:
        self.lines = lines
        self.sign = 1  # −1 to maximise
        self.domains: dict[str, list[Domain]] = {name: [] for name in _STRUCTURE}
        self.weights: dict[str, list[tuple[float, ...]]] = {"POW": [], "POW*": []}
        # How many rows or columns of the table each structure section has.
        self.sizes = dict.fromkeys(_STRUCTURE, 0)
        # Where each packed matrix starts within its section, and then where the last one ends.
        self.matrix_starts = {"PSDVAR": [0], "PSDCON": [0]}
        self.entries = ListedEntries()  # of the table

    def read(self) -> Problem:
        lines = self.lines
        seen: set[str] = set()
        for line in lines:
            keyword = line.partition("#")[0].strip().upper()
            if not seen and keyword != "VER":
                raise lines.error(f"a CBF file starts with VER, not {keyword[:40]!r}")
            if keyword == "CHANGE":
                lines.warn("CHANGE starts a further problem; only the first was read")
                break
            if keyword in seen:
                raise lines.error(f"{keyword} appears twice; merge the two sections")
            if keyword in _STRUCTURE and self.entries:  # It would shift the entries' places.
                raise lines.error(f"{keyword} comes after coordinates; move it before them")
            seen.add(keyword)
            self._read_section(keyword)
        if "OBJSENSE" not in seen:
            raise lines.error("the file has no OBJSENSE; add it, or check if it is cut short")
        if not self.sizes["VAR"] + self.sizes["PSDVAR"]:
            raise lines.error("the file has no variables; add VAR, or check if it is cut short")
        return self._problem()

    def _read_section(self, keyword: str) -> None:
        lines = self.lines
        if keyword == "VER":
            self._integer_line("the version", 1, _NEWEST_VERSION)
        elif keyword == "OBJSENSE":
            sense = self._words(1, "MIN or MAX")[0].upper()
            if sense not in ("MIN", "MAX"):
                raise lines.error(f"OBJSENSE must be MIN or MAX, not {sense[:40]!r}")
            self.sign = 1 if sense == "MIN" else -1
        elif keyword in ("VAR", "CON"):
            self._read_scalar_domains(keyword)
        elif keyword in self.matrix_starts:
            self._read_matrix_domains(keyword)
        elif keyword in _COORDINATES:
            self._read_coordinates(keyword)
        elif keyword == "INT":
            if self._count(keyword):
                raise lines.error("integer variables (INT) are not supported; remove INT to relax")
        elif keyword in _POWER_TABLES:
            self._read_power_weights(keyword)
        else:
            raise lines.error(
                f"expected a keyword but found {keyword[:40]!r}; check the previous section's count"
            )

    def _words(self, count: int, what: str) -> list[str]:
        """Read the next line, which must have `count` words before any comment."""
        words = self.lines.expect(what).partition("#")[0].split()
        if len(words) != count:
            raise self.lines.error(
                f"expected {count} field{'s' * (count > 1)} for {what}, but found "
                f"{' '.join(words)[:60]!r}; check this line and the section's count"
            )
        return words

    def _integer_line(self, what: str, least: int, most: int) -> int:
        """Read a line that holds one integer."""
        (word,) = self._words(1, what)
        return self.lines.integer(word, what, least, most)

    def _count(self, keyword: str) -> int:
        return self._integer_line(f"the count of {keyword}", 0, SIZE_LIMIT)

    def _two_counts(self, keyword: str) -> list[int]:
        what = f"a count of {keyword}"
        return [self.lines.integer(word, what, 0, SIZE_LIMIT) for word in self._words(2, what)]

    def _read_power_weights(self, keyword: str) -> None:
        """Read the numbers of lists and of all weights, and then each list's length and weights."""
        lines = self.lines
        weight_lists = self.weights[_POWER_TABLES[keyword]]
        count, size = self._two_counts(keyword)
        for _ in range(count):
            weights = []
            for _ in range(self._integer_line(f"a count of {keyword}", 1, size)):
                (word,) = self._words(1, f"a weight of {keyword}")
                weight = lines.real(word, "a weight")
                if not weight > 0:
                    raise lines.error("a weight must be positive; leave its entry out of the cone")
                weights.append(weight)
            weight_lists.append(tuple(weights))
        total = sum(map(len, weight_lists))
        if total != size:
            raise lines.error(f"{keyword} announces {size} weights, but its cones hold {total}")

    def _domain(self, name: str, size_word: str) -> Domain:
        """Return the domain that a line of VAR or CON declares, with its size checked."""
        lines = self.lines
        what = f"the size of {name[:40]}"
        power = _POWER.fullmatch(name)
        if power:
            number, kind = int(power[1]), power[2]
            if number >= len(self.weights[kind]):
                raise lines.error(
                    f"{name} refers to weights that {kind}CONES has not given; declare them "
                    "before this section, and count from 0"
                )
            weights = self.weights[kind][number]
            return Domain(kind, lines.integer(size_word, what, len(weights), SIZE_LIMIT), weights)
        if name not in NAMES:
            raise lines.error(_unsupported_cone_message(name))
        if name.startswith("EXP"):
            return Domain(name, lines.integer(size_word, what, 3, 3))
        least = 2 if name == "QR" else 1
        return Domain(name, lines.integer(size_word, what, least, SIZE_LIMIT))

    def _read_scalar_domains(self, keyword: str) -> None:
        """Read VAR or CON: the numbers of entries and of cones, and each cone's name and size."""
        size, count = self._two_counts(keyword)
        for _ in range(count):
            name, size_word = self._words(2, f"a cone of {keyword}")
            self.domains[keyword].append(self._domain(name.upper(), size_word))
        total = sum(domain.size for domain in self.domains[keyword])
        if total != size:
            raise self.lines.error(
                f"{keyword} announces {size} entries, but its cones hold {total}"
            )
        self._set_size(keyword, size)

    def _read_matrix_domains(self, keyword: str) -> None:
        """Read PSDVAR or PSDCON: the number of matrices, and each one's order."""
        starts = self.matrix_starts[keyword]
        for _ in range(self._count(keyword)):
            order = self._integer_line(f"an order of {keyword}", 1, SIZE_LIMIT)
            self.domains[keyword].append(Domain("PSD", order))
            starts.append(starts[-1] + size_of(order))
            self._set_size(keyword, starts[-1])

    def _set_size(self, keyword: str, size: int) -> None:
        self.sizes[keyword] = size
        self.lines.require_size(sum(self.sizes.values()), "variables and rows")

    def _read_coordinates(self, keyword: str) -> None:
        """Read a count, and that many entries of the table. OBJBCOORD is one value alone."""
        row_section, column_section = _COORDINATES[keyword]
        what = f"an entry of {keyword}"
        field_count = 1  # the value
        for section in (row_section, column_section):
            if section:
                field_count += 3 if section in self.matrix_starts else 1
        for _ in range(1 if field_count == 1 else self._count(keyword)):
            words = self._words(field_count, what)
            index_words = iter(words)
            matrix_words = words[-3:-1]
            row, row_factor = self._table_index(row_section, index_words, matrix_words)
            column, column_factor = self._table_index(column_section, index_words, matrix_words)
            value = row_factor * column_factor * self.lines.real(words[-1], "a value")
            self.entries.add(row, column, value, self.lines.number)

    def _table_index(
        self, section: str | None, index_words: Iterator[str], matrix_words: list[str]
    ) -> tuple[int, float]:
        """Return an entry's row or column in the table, and the factor that packing gives it.

        Unless `section` is None, this consumes the next of `index_words`, which picks a scalar or a
        matrix of that section. `matrix_words` are then the row and column within the matrix.
        """
        if section is None:
            return 0, 1.0
        lines = self.lines
        is_matrix = section in self.matrix_starts
        count = len(self.domains[section]) if is_matrix else self.sizes[section]
        if not count:
            raise lines.error(f"this entry refers to {section}, which has not been declared")
        index = lines.integer(next(index_words), f"the index into {section}", 0, count - 1)
        if not is_matrix:
            return 1 + index, 1.0
        order = self.domains[section][index].size
        i, j = (lines.integer(word, "a matrix index", 0, order - 1) for word in matrix_words)
        position, factor = packed_entry(i, j, order)
        section_start = 1 + self.sizes[_SCALARS_BEFORE[section]]
        return section_start + self.matrix_starts[section][index] + position, factor

    def _problem(self) -> Problem:
        """Return the problem that the table and the domains state."""
        width = self.sizes["VAR"] + self.sizes["PSDVAR"]
        height = self.sizes["CON"] + self.sizes["PSDCON"]
        repeats, _ = self.entries.repeats()
        if repeats.size:
            raise self.lines.error(
                "this coordinate, or its mirror image, was given before; give it once",
                self.entries.lines[repeats[0]],
            )
        table = self.entries.take_matrix((1 + height, 1 + width))
        objective = table[:1].toarray().ravel()

        # A variable has a domain just as an expression does, so it gets a row of the identity.
        rows = scipy.sparse.vstack(
            [scipy.sparse.eye_array(width, 1 + width, k=1), table[1:]], "csr"
        )
        row_order = ("VAR", "PSDVAR", "CON", "PSDCON")
        domains = list(itertools.chain.from_iterable(self.domains[name] for name in row_order))
        equality_rows, cones, cone_rows = _split_by_domain(rows, domains)
        # Column 0 is the constant, so the rows are A x − b and h − G x.
        return assemble(
            cost=objective[1:],
            cones=cones,
            equalities=(equality_rows[:, 1:], -equality_rows[:, :1].toarray().ravel()),
            inequalities=(-cone_rows[:, 1:], cone_rows[:, :1].toarray().ravel()),
            sign=self.sign,
            offset=objective[0],
        )


def _split_by_domain(rows: Any, domains: list[Domain]) -> tuple[Any, list[Cone], Any]:
    """Return the rows that must be zero, our cones, and the rows that must lie in those cones.

    `domains` cover the sparse `rows` in order. Free rows are dropped, and the rows of each cone are
    reordered and rescaled as `convert` says.
    """
    lengths = [size_of(size) if name == "PSD" else size for name, size, _ in domains]
    starts = np.cumsum(lengths) - lengths
    equality_rows = rows[np.repeat([domain.name == "L=" for domain in domains], lengths)]

    # Equal domains share one cone.
    conversions = {
        domain: convert(domain) for domain in set(domains) if domain.name not in ("F", "L=")
    }
    cones = []
    places = [np.zeros(0, int)]
    factors = [np.zeros(0)]
    for domain, start in zip(domains, starts, strict=True):
        if domain in conversions:
            converted = conversions[domain]
            cones.append(converted.cone)
            places.append(start + converted.places)
            factors.append(converted.factors)
    cone_rows = scipy.sparse.diags_array(np.concatenate(factors)) @ rows[np.concatenate(places)]
    return equality_rows, cones, cone_rows
