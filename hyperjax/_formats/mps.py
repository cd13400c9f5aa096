"""MPS and QPS files, free or with fixed columns: which lines are headings, comments and data.

x holds the columns in the order of the file.
"""

import contextlib
import itertools
import operator
import re

from hyperjax._formats.lines import NumberedLines, to_real
from hyperjax._formats.mps_model import MpsModel
from hyperjax._formats.mps_records import EXTENSIONS, POOLS, QUADRATIC, Records
from hyperjax._formats.text import FormatError, Text
from hyperjax._model.problem import Problem

_SPANS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIELDS = operator.itemgetter(*(slice(*span) for span in _SPANS))
_GAPS = operator.itemgetter(0, *(slice(a[1], b[0]) for a, b in itertools.pairwise(_SPANS)))
_PREAMBLE = ("NAME", "OBJSENSE", "OBJNAME")
_SECTIONS = (*_PREAMBLE, "ROWS", *POOLS, "COLUMNS", "RHS", "RANGES", "BOUNDS")
_KEYWORDS = {*_SECTIONS, "ENDATA", *EXTENSIONS}
_NO_NAME = " " * _SPANS[1][1]
# PuLP's only record of the sense, unless it is asked for OBJSENSE.
_MAXIMISING = re.compile(r"\s*\*\s*SENSE\s*:\s*MAX(IMI[SZ]E)?\s*", re.IGNORECASE)


def read_mps(text: Text) -> Problem:
    """Fixed columns matter only where names hold spaces, and then the free reading fails."""
    failures = []
    for fixed in (False, True):
        lines = NumberedLines(text, ())
        try:
            model = _MpsReader(lines, fixed).read()
        except FormatError as error:
            failures.append((lines.number, error.with_traceback(None)))
        else:
            return model.take_problem()
    raise max(failures, key=operator.itemgetter(0))[1]


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


class _MpsReader:
    def __init__(self, lines: NumberedLines, fixed: bool) -> None:
        self.lines, self.fixed = lines, fixed
        self.model = MpsModel(lines)
        self.records = Records(self.model)
        self._record = self.records.start("", "")
        self._heading = ""  # the latest

    def read(self) -> MpsModel:
        records, latest = self.records, ""
        for line in self.lines:
            words = line.split()
            if words[0][0] == "*":
                if not self.model.rows and _MAXIMISING.fullmatch(line):
                    self.model.maximising_comment = self.lines.number
                elif line[0] != "*":
                    self._starred(line, words)
            elif words[0].upper() in _KEYWORDS and self._is_heading(line, words):
                self._start(line, words)
                if records.section == "ENDATA" and not self._finds_quadratic_part():
                    return self.model
            else:
                try:
                    aligned = self.fixed and records.section not in ("", *_PREAMBLE)
                    self._data(line, self._fields(line) if aligned else words)
                except FormatError:
                    self._refuse_if_heading(line, words, latest)
                    raise
                latest = line
        raise self.lines.error("the file ends without ENDATA; it seems cut short")

    def _data(self, line: str, fields: list[str]) -> None:
        if not line.startswith(_NO_NAME):
            self._record(fields)
        elif continued := self.records.continued(fields):
            self._record(continued)
        else:
            self._record(fields)
            if self.records.section in ("COLUMNS", *QUADRATIC) and to_real(fields[-1]) is not None:
                self.records.above = ""  # where names stand so far right, a blank one is a slip

    def _refuse_if_heading(self, line: str, words: list[str], latest: str) -> None:
        """A line that is no valid data starts a section if it stands where the headings do.

        `latest` is the last line of data. If that stands there too, a heading is one word.
        """
        name, model, section = words[0], self.model, self.records.section
        if section in ("", "NAME") or _indent(line) != _indent(self._heading):
            return
        if not name[0].isalpha() or name in model.rows or name in model.columns:
            return
        alone = len(words) == 1 and section != "OBJSENSE"
        if alone or (latest and _indent(latest) != _indent(line)):
            raise self.lines.error(
                f"the section {name[:40]!r} is unknown; check its spelling, or remove it if the "
                f"model does not need it. These are read: {', '.join((*_SECTIONS, *QUADRATIC))}"
            ) from None

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Whether a line that starts with a keyword is no data, for names may be keywords."""
        keyword, flush, model = words[0].upper(), not line[0].isspace(), self.model
        if len(words) == 1:
            return True
        if keyword in _PREAMBLE:
            return not model.rows or (flush and len(words) == 2)
        if keyword in POOLS:  # Gurobi adds how lazy the rows are
            return len(words) == 2 and words[1].isdigit() and words[0] not in model.rows
        if keyword not in EXTENSIONS or words[0] in model.rows:
            return False
        subject = line.split(None, 1)[1].strip()
        if subject in model.rows:
            return True
        return flush and words[1] not in model.rows and to_real(words[-1]) is None

    def _start(self, line: str, words: list[str]) -> None:
        section, self._heading = words[0].upper(), line
        self._record = self.records.start(section, line.strip()[len(section) :].strip())
        if section in ("OBJSENSE", "OBJNAME") and words[1:]:
            self._record(words[1:])

    def _finds_quadratic_part(self) -> bool:
        """Some writers append it after ENDATA, with a NAME and an ENDATA of its own."""
        for line in self.lines:
            words = line.split()
            if words[0].upper() in EXTENSIONS and self._is_heading(line, words):
                self._start(line, words)
                return True
            if words[0].upper() != "NAME" and words[0][0] != "*":
                break
        return False

    def _fields(self, line: str) -> list[str]:
        *fields, last = _FIELDS(line)
        if line[60:61].strip():  # a long number at the end of the line
            last = line[49:60] + line[60:].split()[0]
        fields = [field for field in map(str.strip, (*fields, last)) if field]
        if "".join(_GAPS(line)).strip() or not fields:
            raise self.lines.error("this line has text between the fixed columns; align it")
        return fields

    def _starred(self, line: str, words: list[str]) -> None:
        """An indented line that starts with a star is data if it can be, and else a remark."""
        model, section = self.model, self.records.section
        if section == "OBJNAME":
            model.starred_objectives.append(" ".join(words))
        if section not in ("COLUMNS", "RHS", "RANGES", *EXTENSIONS):
            return
        bare, readings = not words[0].strip("*"), [words]
        if not bare:  # "* X" could be a name in fixed columns, but is a line commented out
            with contextlib.suppress(FormatError):
                readings.insert(0 if self.fixed else 1, self._fields(line))
        errors = []
        for fields in readings:
            if section in QUADRATIC and not any(name in model.columns for name in fields[:2]):
                continue
            try:
                return self._data(line, fields)
            except FormatError as error:
                errors.append(error)
        known = (model.rows, model.columns, self.records.sets.values())
        named = not bare and any(fields[0] in names for fields in readings for names in known)
        integer = self.records.integer_marker and any(
            len(fields) in (3, 5) and fields[1] in model.rows for fields in readings
        )
        if errors and (named or integer):
            raise errors[0]
        ends_in_value = len(words) > 1 and to_real(words[-1]) is not None
        if ends_in_value and (not bare or any(words[-2] in names for names in known)):
            message = (
                f"this line is no valid data of {section}, so it was taken for a comment; "
                "correct it, or move its star to the first column"
            )
            model.note("star", message)
