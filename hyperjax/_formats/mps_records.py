"""What one line of data means in each section of an MPS file.

A *record* is such a line, split into its fields. With optional fields in brackets, they are:

    ROWS, LAZYCONS, USERCUTS      kind row
    COLUMNS                       column row value [row value]
    RHS, RANGES                   [set] row value [row value]
    BOUNDS                        kind [set] column [value]
    QUADOBJ, QMATRIX, QSECTION    column column value [column value]

A *set* names one of several alternative right-hand sides, ranges or bounds.

`mps.py` tries a doubtful line as data, and goes on if that fails. So each reader that it may try
must check the whole line before it changes the model.
"""

import math
from collections.abc import Callable

from hyperjax._formats.lines import to_real
from hyperjax._formats.mps_model import INFINITY, MpsModel

_SENSES = {"MIN": 1, "MAX": -1}
# The kinds of bound, and then the sections, that are refused, with what the error calls them.
_DISCRETE = {"BV": "integer", "LI": "integer", "UI": "integer", "SC": "semi-continuous"}
_REFUSED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones in MPS files",
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    "INDICATORS": "indicator constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "GENCONS": "general constraints",
    "SCENARIOS": "several scenarios",
}
# Rows that a search for integers may leave out at first. They are read as ordinary rows.
POOLS = ("LAZYCONS", "USERCUTS")
QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
# The sections that go beyond a linear program. Their headings may have a subject.
EXTENSIONS = (*QUADRATIC, *_REFUSED)


def _without_remark(words: list[str], known: dict[str, int]) -> list[str]:
    """Cut off any remark. It starts at a third or later field that has $ first and is no name."""
    for k in range(2, len(words)):
        if words[k][0] == "$" and words[k] not in known:
            return words[:k]
    return words


class RecordReader:
    """The readers of each section's records, and what they remember from line to line."""

    def __init__(self, model: MpsModel) -> None:
        self.model = model
        self.lines = model.lines
        self.first_sets: dict[str, str] = {}  # for each section, the name of the set that is read
        self.section = ""
        self.subject = ""  # what follows the keyword in this section's heading
        self.heading_line = 0
        self.integer_marker_line = 0  # the line of an INTORG that no INTEND has closed, or 0
        self.previous_name = ""  # this section's latest column or set, which a blank name repeats

    def start(self, section: str, subject: str) -> Callable[[list[str]], None]:
        """Begin a section, and return the function that reads its records."""
        self.section = section
        self.subject = subject
        self.heading_line = self.lines.number
        self.integer_marker_line = 0
        self.previous_name = ""
        readers = {
            "OBJSENSE": self._read_sense,
            "OBJNAME": self._read_objective_name,
            **dict.fromkeys(("ROWS", *POOLS), self._read_row),
            "COLUMNS": self._read_column,
            "RHS": self._read_row_values,
            "RANGES": self._read_row_values,
            "BOUNDS": self._read_bound,
            **dict.fromkeys(QUADRATIC, self._read_quadratic),
            **dict.fromkeys(_REFUSED, self._refuse_section),
        }
        return readers.get(section, self._refuse_stray_data)

    def with_previous_name(self, words: list[str]) -> list[str] | None:
        """Put the previous column's name before a record that lacks one. Return None for any other.

        Such a record holds only pairs of a name and a value, so it has an even number of fields.
        So has a marker with a blank name, which needs no column above it.
        """
        if self.section not in ("COLUMNS", *QUADRATIC):
            return None
        known = self.model.rows if self.section == "COLUMNS" else self.model.columns
        if len(_without_remark(words, known)) % 2:
            return None
        if not self.previous_name and words[0].upper().strip("'\"") != "MARKER":
            raise self.lines.error(
                "the column's name is blank, and no line above has one in columns 5 to 12; name it"
            )
        return [self.previous_name, *words]

    def _refuse_stray_data(self, words: list[str]) -> None:
        raise self.lines.error(f"expected a section such as ROWS, not {words[0][:40]!r}")

    def _refuse_section(self, words: list[str]) -> None:
        raise self.lines.error(
            f"{_REFUSED[self.section]} ({self.section}) are not supported; state the problem in "
            "CVXPY or CBF if it is convex",
            self.heading_line,
        )

    def _read_sense(self, words: list[str]) -> None:
        sense = " ".join(words).upper().removesuffix("IMIZE").removesuffix("IMISE")
        if sense not in _SENSES:
            raise self.lines.error(f"OBJSENSE must be MIN or MAX, not {sense[:40]!r}")
        self.model.sense = _SENSES[sense]

    def _read_objective_name(self, words: list[str]) -> None:
        self.model.objective_name = " ".join(words)

    def _read_row(self, words: list[str]) -> None:
        words = _without_remark(words, {})
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise self.lines.error("a row is its type (N, E, L or G) and its name; check this line")
        if words[1] in self.model.rows:
            raise self.lines.error(f"the row {words[1]!r} is declared twice; rename one")
        self.model.add_row(words[1], words[0].upper())

    def _pairs(
        self, words: list[str], noun: str, infinite: bool = False
    ) -> list[tuple[str, float]]:
        """Return one or two pairs of a name and a value. `noun` is "row" or "column".

        A row must have been declared, but a column may be new. `infinite` allows a value of ±∞.
        """
        if len(words) not in (2, 4):
            raise self.lines.error(
                f"a line of {self.section} is a name and one or two pairs of {noun} and value; "
                "check this line, or whether the file is cut short"
            )
        pairs = []
        for k in range(0, len(words), 2):
            if noun == "row" and words[k] not in self.model.rows:
                raise self.lines.error(
                    f"the row {words[k][:40]!r} is unknown; declare it under ROWS"
                )
            pairs.append((words[k], self.lines.real(words[k + 1], "a value", infinite)))
        return pairs

    def _read_column(self, words: list[str]) -> None:
        if self._try_plain_column(words) or self._try_marker(words):
            return
        model = self.model
        pairs = self._pairs(_without_remark(words, model.rows)[1:], "row")
        if self.integer_marker_line:
            raise self.lines.error(
                "integer variables (MARKER) are not supported; remove the markers to relax them",
                self.integer_marker_line,
            )
        column = model.column(words[0])
        self.previous_name = words[0]
        for name, value in pairs:
            if value:  # A zero is skipped, or a later value would be dropped as its repeat.
                model.linear.add(model.rows[name], column, value, self.lines.number)

    def _try_plain_column(self, words: list[str]) -> bool:
        """Read a record of COLUMNS that has known rows and plain, nonzero numbers, or return False.

        Most of a large file is such records, so this repeats `_read_column` with fewer calls.
        """
        model = self.model
        count = len(words)
        if count not in (3, 5) or self.integer_marker_line:
            return False
        try:
            row, value = model.rows[words[1]], float(words[2])
            if count == 5:
                last_row, last_value = model.rows[words[3]], float(words[4])
            else:
                last_row, last_value = row, value
        except (KeyError, ValueError):
            return False
        # One product finds a zero, an infinity or a NaN in either value. `float` also takes 1_000.
        if not 0.0 < abs(value * last_value) < math.inf or "_" in words[2] or "_" in words[-1]:
            return False
        column = model.column(words[0])
        self.previous_name = words[0]
        line = self.lines.number
        model.linear.add(row, column, value, line)
        if count == 5:
            model.linear.add(last_row, column, last_value, line)
        return True

    def _try_marker(self, words: list[str]) -> bool:
        """Read a record such as `name 'MARKER' 'INTORG'`, or return False if it is no marker.

        The columns from INTORG to INTEND are integer. They are refused only when one appears.
        """
        words = _without_remark(words, self.model.rows)
        if len(words) < 3 or words[-2].upper().strip("'\"") != "MARKER":
            return False
        if to_real(words[-1]) is not None:  # This is a value in a row that is named MARKER.
            return False
        kind = words[-1].upper().strip("'\"")
        if kind not in ("INTORG", "INTEND") or len(words) > 3:
            raise self.lines.error(f"the marker {kind[:40]} is not supported; remove it to relax")
        self.integer_marker_line = self.lines.number if kind == "INTORG" else 0
        return True

    def _is_first_set(self, name: str) -> bool:
        """Whether `_enter_set` would accept this name. Nothing is noted."""
        name = name or self.previous_name
        return not name or self.first_sets.get(self.section, name) == name

    def _enter_set(self, name: str) -> bool:
        """Note the set that a record names, and return whether it is the first, which alone counts.

        A blank name means the set of the record before.
        """
        name = name or self.previous_name
        self.previous_name = name
        if not name:
            return True
        first = self.first_sets.setdefault(self.section, name)
        if name != first:
            message = f"{self.section} has several sets; only {first!r} was read"
            self.model.defer_warning(f"sets of {self.section}", message, count=0)
        return name == first

    def _warn_of_repeat(self, what: str) -> None:
        self.model.defer_warning(self.section, f"{what}, so this one was ignored; keep one")

    def _read_row_values(self, words: list[str]) -> None:
        """Read a record of RHS or RANGES. An odd number of fields shows that it names its set."""
        model = self.model
        words = _without_remark(words, model.rows)
        names_set = len(words) % 2 == 1
        pairs = self._pairs(words[1:] if names_set else words, "row", infinite=True)
        set_name = words[0] if names_set else ""
        if self.section == "RHS" and self._is_first_set(set_name):
            for name, value in pairs:
                # No number is = or ≥ +∞, and none is = or ≤ −∞.
                impossible_kinds = b"EG" if value > 0 else b"EL"
                if abs(value) >= INFINITY and model.row_kinds[model.rows[name]] in impossible_kinds:
                    raise self.lines.error(
                        f"no number meets the infinite right-hand side of {name!r}; check its sign"
                    )
        if not self._enter_set(set_name):
            return
        vector = model.row_values[self.section]
        for name, value in pairs:
            row = model.rows[name]
            if math.isnan(vector[row]):
                vector[row] = value
            else:
                self._warn_of_repeat(f"the row {name!r} already has a value in {self.section}")

    def _late_column(self, name: str) -> int:
        """Return the number of a column that is named after COLUMNS. A new one gets a warning.

        Some writers leave a column without entries out of COLUMNS, but a misspelling looks alike.
        """
        if name not in self.model.columns:
            message = (
                f"the column {name[:40]!r} is not under COLUMNS, so it was added with no cost and "
                "in no row; check its spelling"
            )
            self.model.defer_warning("new column", message)
        return self.model.column(name)

    def _ends_in_unused_value(self, fields: list[str]) -> bool:
        """Return whether the fields after FR, MI or PL end in a value, rather than in the column.

        Those kinds need no value, but may have one. Names may look like numbers too, so this goes
        by which of the last two fields is a known column.
        """
        if len(fields) not in (2, 3) or to_real(fields[-1]) is None:
            return False
        last_is_column = fields[-1] in self.model.columns
        previous_is_column = fields[-2] in self.model.columns
        if len(fields) == 3:
            return previous_is_column or not last_is_column
        # Two fields are a column and a value, or else a set and a column.
        first_is_set = fields[0] == self.first_sets.get("BOUNDS")
        return previous_is_column and not last_is_column and not first_is_set

    def _read_bound(self, words: list[str]) -> None:
        """Read a record of BOUNDS.

        UP, LO and FX set the upper bound, the lower one, or both to the value. PL, MI and FR make
        the same sides infinite. A record is ignored whole if one of its sides is set already.
        """
        model, lines = self.model, self.lines
        kind, *fields = _without_remark(words, model.columns)
        kind = kind.upper()
        if kind in _DISCRETE:
            raise lines.error(
                f"{_DISCRETE[kind]} variables (bound type {kind}) are not supported; "
                "use LO and UP to relax them"
            )
        if kind not in ("UP", "LO", "FX", "FR", "MI", "PL"):
            raise lines.error(f"the bound type {kind[:40]!r} is not UP, LO, FX, FR, MI or PL")
        value = 0.0
        if fields and (kind in ("UP", "LO", "FX") or self._ends_in_unused_value(fields)):
            value = lines.real(fields.pop(), "the bound", infinite=True)
        # What is left must be the column, perhaps after the name of its set.
        is_only_a_set = fields == [self.first_sets.get("BOUNDS")] and fields[0] not in model.columns
        if len(fields) not in (1, 2) or is_only_a_set:
            raise lines.error(
                "a bound is its type, a name, a column and its value; check this line"
            )
        if not self._enter_set(fields[0] if len(fields) == 2 else ""):
            return
        column = self._late_column(fields[-1])

        sets_lower = kind not in ("UP", "PL")
        sets_upper = kind not in ("LO", "MI")
        if sets_lower and not math.isnan(model.lower[column]):
            self._warn_of_repeat(f"the column {fields[-1]!r} already has a lower bound")
            return
        if sets_upper and not math.isnan(model.upper[column]):
            self._warn_of_repeat(f"the column {fields[-1]!r} already has an upper bound")
            return
        if sets_lower:
            model.lower[column] = value if kind in ("LO", "FX") else -math.inf
        if sets_upper:
            model.upper[column] = value if kind in ("UP", "FX") else math.inf
        if model.lower[column] >= INFINITY or model.upper[column] <= -INFINITY:
            raise lines.error("no number meets this infinite bound; check its sign")

    def _read_quadratic(self, words: list[str]) -> None:
        """Read entries of Q. QMATRIX lists both triangles, and the other sections only one."""
        model = self.model
        line = self.lines.number
        pairs = self._pairs(_without_remark(words, model.columns)[1:], "column")
        if self.section == "QSECTION" and self.subject:
            if self.subject not in model.rows:
                raise self.lines.error(
                    f"the row {self.subject[:40]!r} is unknown; name the objective's",
                    self.heading_line,
                )
            model.quadratic_rows.setdefault(self.subject, self.heading_line)
        i = self._late_column(words[0])
        self.previous_name = words[0]
        for name, value in pairs:
            j = self._late_column(name)
            model.quadratic.add(i, j, value, line)
            if self.section != "QMATRIX" and i != j:
                model.quadratic.add(j, i, value, line)
