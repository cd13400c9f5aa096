"""What one line of data means in each section of an MPS file.

Each reader checks the whole line before it changes the model, so a line may be tried as data.
"""

import math
from collections.abc import Callable

from hyperjax._formats.lines import to_real
from hyperjax._formats.mps_model import INFINITY, MpsModel

_SENSES = {"MIN": 1, "MAX": -1}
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
POOLS = ("LAZYCONS", "USERCUTS")  # rows that a search for integers may leave out at first
QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
EXTENSIONS = (*QUADRATIC, *_REFUSED)


def _without_remark(words: list[str], known: dict[str, int]) -> list[str]:
    """A field that starts with $, and is no name, starts a comment."""
    for k in range(2, len(words)):
        if words[k][0] == "$" and words[k] not in known:
            return words[:k]
    return words


class Records:
    def __init__(self, model: MpsModel) -> None:
        self.model, self.lines = model, model.lines
        self.sets: dict[str, str] = {}
        self.section, self.subject, self.heading = "", "", 0
        self.integer_marker = 0  # the line of an INTORG that is still open
        self.above = ""  # the latest column or set of this section, for which a blank name stands

    def start(self, section: str, subject: str) -> Callable[[list[str]], None]:
        """The reader of this section's lines. `subject` is the rest of its heading."""
        self.section, self.subject, self.heading = section, subject, self.lines.number
        self.integer_marker, self.above = 0, ""
        return {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            **dict.fromkeys(("ROWS", *POOLS), self._row),
            "COLUMNS": self._column,
            "RHS": self._vector,
            "RANGES": self._vector,
            "BOUNDS": self._bound,
            **dict.fromkeys(QUADRATIC, self._quadratic),
            **dict.fromkeys(_REFUSED, self._refuse),
        }.get(section, self._stray)

    def continued(self, words: list[str]) -> list[str] | None:
        """A line of pairs alone, after the column that it belongs to. None for any other line."""
        if self.section not in ("COLUMNS", *QUADRATIC):
            return None
        known = self.model.rows if self.section == "COLUMNS" else self.model.columns
        if len(_without_remark(words, known)) % 2:
            return None
        if not self.above and words[0].upper().strip("'\"") != "MARKER":
            raise self.lines.error(
                "the column's name is blank, and no line above has one in columns 5 to 12; name it"
            )
        return [self.above, *words]

    def _stray(self, words: list[str]) -> None:
        raise self.lines.error(f"expected a section such as ROWS, not {words[0][:40]!r}")

    def _refuse(self, words: list[str]) -> None:
        raise self.lines.error(
            f"{_REFUSED[self.section]} ({self.section}) are not supported; state the problem in "
            "CVXPY or CBF if it is convex",
            self.heading,
        )

    def _sense(self, words: list[str]) -> None:
        sense = " ".join(words).upper().removesuffix("IMIZE").removesuffix("IMISE")
        if sense not in _SENSES:
            raise self.lines.error(f"OBJSENSE must be MIN or MAX, not {sense[:40]!r}")
        self.model.sense = _SENSES[sense]

    def _objective_name(self, words: list[str]) -> None:
        self.model.objective = " ".join(words)

    def _row(self, words: list[str]) -> None:
        words = _without_remark(words, {})
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise self.lines.error("a row is its type (N, E, L or G) and its name; check this line")
        if words[1] in self.model.rows:
            raise self.lines.error(f"the row {words[1]!r} is declared twice; rename one")
        self.model.add_row(words[1], words[0].upper())

    def _pairs(self, words: list[str], of: str, infinite: bool = False) -> list[tuple[str, float]]:
        if len(words) not in (2, 4):
            raise self.lines.error(
                f"a line of {self.section} is a name and one or two pairs of {of} and value; "
                "check this line, or whether the file is cut short"
            )
        pairs = []
        for k in range(0, len(words), 2):
            if of == "row" and words[k] not in self.model.rows:
                raise self.lines.error(
                    f"the row {words[k][:40]!r} is unknown; declare it under ROWS"
                )
            pairs.append((words[k], self.lines.real(words[k + 1], "a value", infinite)))
        return pairs

    def _column(self, words: list[str]) -> None:
        if self._plain_column(words) or self._marker(words):
            return
        model = self.model
        pairs = self._pairs(_without_remark(words, model.rows)[1:], "row")
        if self.integer_marker:
            raise self.lines.error(
                "integer variables (MARKER) are not supported; remove the markers to relax them",
                self.integer_marker,
            )
        column, self.above = model.column(words[0]), words[0]
        for name, value in pairs:
            if value:  # a zero does not take the place of a later value
                model.linear.add(model.rows[name], column, value, self.lines.number)

    def _plain_column(self, words: list[str]) -> bool:
        """The short way for most of a large file: known rows and plain, nonzero numbers."""
        model, count = self.model, len(words)
        if count not in (3, 5) or self.integer_marker:
            return False
        try:
            row, value = model.rows[words[1]], float(words[2])
            last_row, last = (model.rows[words[3]], float(words[4])) if count == 5 else (row, value)
        except (KeyError, ValueError):
            return False
        if not 0.0 < abs(value * last) < math.inf or "_" in words[2] or "_" in words[-1]:
            return False
        column, line, self.above = model.column(words[0]), self.lines.number, words[0]
        model.linear.add(row, column, value, line)
        if count == 5:
            model.linear.add(last_row, column, last, line)
        return True

    def _marker(self, words: list[str]) -> bool:
        words = _without_remark(words, self.model.rows)
        if len(words) < 3 or words[-2].upper().strip("'\"") != "MARKER":
            return False
        if to_real(words[-1]) is not None:  # a row of that name
            return False
        kind = words[-1].upper().strip("'\"")
        if kind not in ("INTORG", "INTEND") or len(words) > 3:
            raise self.lines.error(f"the marker {kind[:40]} is not supported; remove it to relax")
        self.integer_marker = self.lines.number if kind == "INTORG" else 0
        return True

    def _in_first_set(self, name: str) -> bool:
        """A file may hold several right-hand sides, ranges or bounds; the first counts."""
        self.above = name = name or self.above
        if not name:
            return True
        first = self.sets.setdefault(self.section, name)
        if name != first:
            message = f"{self.section} has several sets; only {first!r} was read"
            self.model.note(f"sets of {self.section}", message, count=0)
        return name == first

    def _note_repeat(self, what: str) -> None:
        self.model.note(self.section, f"{what}, so this one was ignored; keep one")

    def _vector(self, words: list[str]) -> None:
        model, words = self.model, _without_remark(words, self.model.rows)
        named, vector = len(words) % 2, model.vectors[self.section]
        pairs = self._pairs(words[named:], "row", infinite=True)
        if not self._in_first_set(words[0] if named else ""):
            return
        for name, value in pairs if self.section == "RHS" else ():
            unmet = b"EG" if value > 0 else b"EL"
            if abs(value) >= INFINITY and model.kinds[model.rows[name]] in unmet:
                raise self.lines.error(
                    f"no number meets the infinite right-hand side of {name!r}; check its sign"
                )
        for name, value in pairs:
            if math.isnan(vector[row := model.rows[name]]):
                vector[row] = value
            else:
                self._note_repeat(f"the row {name!r} already has a value in {self.section}")

    def _late_column(self, name: str) -> int:
        """Some writers leave a column without entries out of COLUMNS; a misspelling looks alike."""
        if name not in self.model.columns:
            message = (
                f"the column {name[:40]!r} is not under COLUMNS, so it was added with no cost and "
                "in no row; check its spelling"
            )
            self.model.note("new column", message)
        return self.model.column(name)

    def _ends_in_idle_value(self, fields: list[str]) -> bool:
        """FR, MI and PL need no value, but may have one, and names may be numbers too."""
        if len(fields) not in (2, 3) or to_real(fields[-1]) is None:
            return False
        *_, known, last_known = (field in self.model.columns for field in fields)
        if len(fields) == 3:
            return known or not last_known
        return known and not last_known and fields[0] != self.sets.get("BOUNDS")

    def _bound(self, words: list[str]) -> None:
        model, lines = self.model, self.lines
        kind, *fields = _without_remark(words, model.columns)
        kind, value = kind.upper(), 0.0
        if kind in _DISCRETE:
            raise lines.error(
                f"{_DISCRETE[kind]} variables (bound type {kind}) are not supported; "
                "use LO and UP to relax them"
            )
        if kind not in ("UP", "LO", "FX", "FR", "MI", "PL"):
            raise lines.error(f"the bound type {kind[:40]!r} is not UP, LO, FX, FR, MI or PL")
        if fields and (kind in ("UP", "LO", "FX") or self._ends_in_idle_value(fields)):
            value = lines.real(fields.pop(), "the bound", infinite=True)
        only_set = fields == [self.sets.get("BOUNDS")] and fields[0] not in model.columns
        if len(fields) not in (1, 2) or only_set:
            raise lines.error(
                "a bound is its type, a name, a column and its value; check this line"
            )
        if not self._in_first_set(fields[0] if len(fields) == 2 else ""):
            return
        column = self._late_column(fields[-1])
        sets_lower, sets_upper = kind not in ("UP", "PL"), kind not in ("LO", "MI")
        for sets, side in ((sets_lower, model.lower), (sets_upper, model.upper)):
            if sets and not math.isnan(side[column]):
                which = "a lower" if side is model.lower else "an upper"
                self._note_repeat(f"the column {fields[-1]!r} already has {which} bound")
                return
        if sets_lower:
            model.lower[column] = value if kind in ("LO", "FX") else -math.inf
        if sets_upper:
            model.upper[column] = value if kind in ("UP", "FX") else math.inf
        if model.lower[column] >= INFINITY or model.upper[column] <= -INFINITY:
            raise lines.error("no number meets this infinite bound; check its sign")

    def _quadratic(self, words: list[str]) -> None:
        model, line = self.model, self.lines.number
        pairs = self._pairs(_without_remark(words, model.columns)[1:], "column")
        if self.section == "QSECTION" and self.subject:
            if self.subject not in model.rows:
                raise self.lines.error(
                    f"the row {self.subject[:40]!r} is unknown; name the objective's", self.heading
                )
            model.quadratic_rows.setdefault(self.subject, self.heading)
        one, self.above = self._late_column(words[0]), words[0]
        for name, value in pairs:
            other = self._late_column(name)
            model.quadratic.add(one, other, value, line)
            if self.section != "QMATRIX" and one != other:
                model.quadratic.add(other, one, value, line)
