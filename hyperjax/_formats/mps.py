"""MPS and QPS files, free or with fixed columns: which lines are headings, comments and data.

A file is a series of sections, each a *heading* and then lines of data. In *free* format the fields
of a line are its words. In *fixed* format they lie in set columns, so names may hold spaces. Names
may also be keywords or start with a star, and writers indent as they please, so telling the three
kinds of line apart takes the rules in this file.

`mps_records.py` reads each line of data into the `MpsModel` of `mps_model.py`, which then makes the
`Problem`. Its x holds the columns in the order of the file.
"""

import contextlib
import itertools
import operator
import re

from hyperjax._formats.lines import NumberedLines, to_real
from hyperjax._formats.mps_model import MpsModel
from hyperjax._formats.mps_records import EXTENSIONS, POOLS, QUADRATIC, RecordReader
from hyperjax._formats.text import FormatError, Text
from hyperjax._model.problem import Problem

# Where the six fields of the fixed format start and end, counted from 0.
_SPANS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
# These cut a line into its fields, and into the gaps before each, which must be blank.
_FIELDS = operator.itemgetter(*(slice(*span) for span in _SPANS))
_GAPS = operator.itemgetter(
    0, *(slice(end, start) for (_, end), (start, _) in itertools.pairwise(_SPANS))
)
# A line that starts so has nothing in its second field, where a column's or a set's name goes.
_NO_NAME = " " * _SPANS[1][1]

_PREAMBLE = ("NAME", "OBJSENSE", "OBJNAME")
_SECTIONS = (*_PREAMBLE, "ROWS", *POOLS, "COLUMNS", "RHS", "RANGES", "BOUNDS")
_KEYWORDS = {*_SECTIONS, "ENDATA", *EXTENSIONS}
# This comment is PuLP's only record of the sense, unless it is asked to write OBJSENSE.
_MAXIMISING = re.compile(r"\s*\*\s*SENSE\s*:\s*MAX(IMI[SZ]E)?\s*", re.IGNORECASE)


def read_mps(text: Text) -> Problem:
    """Read the file in free format, and if that fails in fixed format.

    Fixed columns matter only where names hold spaces, and then the free reading fails. If both
    fail, the error is that of the reading that got further.
    """
    failures = []
    for fixed in (False, True):
        lines = NumberedLines(text, comments=())
        try:
            model = _MpsReader(lines, fixed).read()
        except FormatError as error:
            # The traceback would keep the failed model in memory during the second reading.
            failures.append((lines.number, error.with_traceback(None)))
        else:
            return model.take_problem()
    _, furthest_error = max(failures, key=operator.itemgetter(0))
    raise furthest_error


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _is_only_stars(word: str) -> bool:
    return not word.strip("*")


class _MpsReader:
    """One pass over a file, in fixed or in free format."""

    def __init__(self, lines: NumberedLines, fixed: bool) -> None:
        self.lines = lines
        self.fixed = fixed
        self.model = MpsModel(lines)
        self.records = RecordReader(self.model)
        # The function that takes the fields of a line of data in the present section.
        self._read_record = self.records.start(section="", subject="")
        self._last_heading = ""

    def read(self) -> MpsModel:
        """Sort each line into a comment, a heading or data, and return the model at ENDATA."""
        records = self.records
        last_data_line = ""
        for line in self.lines:
            words = line.split()
            if words[0][0] == "*":
                # PuLP's comment counts only before the first row.
                if not self.model.rows and _MAXIMISING.fullmatch(line):
                    self.model.maximising_comment_line = self.lines.number
                elif line[0] != "*":  # A star in the first column always starts a comment.
                    self._read_indented_star(line, words)
            elif words[0].upper() in _KEYWORDS and self._is_heading(line, words):
                self._start_section(line, words)
                if records.section == "ENDATA" and not self._start_appended_section():
                    return self.model
            else:
                try:
                    in_columns = self.fixed and records.section not in ("", *_PREAMBLE)
                    self._read_data(line, self._fixed_fields(line) if in_columns else words)
                except FormatError:
                    self._refuse_if_unknown_heading(line, words, last_data_line)
                    raise
                last_data_line = line
        raise self.lines.error("the file ends without ENDATA; it seems cut short")

    def _read_data(self, line: str, fields: list[str]) -> None:
        """Read a line of data. Where its name is blank, it may continue the column above."""
        if not line.startswith(_NO_NAME):
            self._read_record(fields)
        elif named_fields := self.records.with_previous_name(fields):
            self._read_record(named_fields)
        else:
            self._read_record(fields)
            if self.records.section in ("COLUMNS", *QUADRATIC) and to_real(fields[-1]) is not None:
                # This line has a name, but further right than the name's field. In such a file a
                # missing name is a mistake, so the next line may not continue this one. A marker
                # ends in no number, so it does not interrupt its column.
                self.records.previous_name = ""

    def _refuse_if_unknown_heading(self, line: str, words: list[str], last_data_line: str) -> None:
        """Raise a better error for a line that failed as data, if it looks like a heading.

        It does if it is indented as the last heading was, and starts with a word that names no row
        or column. If data is indented so too, it must also be a single word.
        """
        name = words[0]
        model = self.model
        section = self.records.section
        if section in ("", "NAME") or _indent(line) != _indent(self._last_heading):
            return
        if not name[0].isalpha() or name in model.rows or name in model.columns:
            return
        is_lone_word = len(words) == 1 and section != "OBJSENSE"  # whose data is one word too
        if is_lone_word or (last_data_line and _indent(last_data_line) != _indent(line)):
            raise self.lines.error(
                f"the section {name[:40]!r} is unknown; check its spelling, or remove it if the "
                f"model does not need it. These are read: {', '.join((*_SECTIONS, *QUADRATIC))}"
            ) from None

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Return whether a line that starts with a keyword is a heading.

        It may be data instead, since a row, a column or a set may have a keyword as its name.
        """
        keyword = words[0].upper()
        is_unindented = not line[0].isspace()
        rows = self.model.rows
        if len(words) == 1:
            return True
        if keyword in _PREAMBLE:  # These may have their value on the same line.
            # Before the first row, any such line is a heading. After it, the line could be data, so
            # it must be unindented and have two words.
            return not rows or (is_unindented and len(words) == 2)
        if keyword in POOLS:  # Gurobi adds a number, which says how lazy the rows are.
            return len(words) == 2 and words[1].isdigit() and words[0] not in rows
        if keyword not in EXTENSIONS or words[0] in rows:
            return False
        # An extension may name the row that it is about, as in "QSECTION cost".
        subject = line.split(None, 1)[1].strip()
        if subject in rows:
            return True
        # Any other subject, as in "CSECTION K 0.0 QUAD", must not look like data. Data has a row as
        # its second word, or ends in a number.
        return is_unindented and words[1] not in rows and to_real(words[-1]) is None

    def _start_section(self, line: str, words: list[str]) -> None:
        section = words[0].upper()
        subject = line.strip()[len(section) :].strip()
        self._last_heading = line
        self._read_record = self.records.start(section, subject)
        if section in ("OBJSENSE", "OBJNAME") and words[1:]:
            self._read_record(words[1:])

    def _start_appended_section(self) -> bool:
        """Start the extension that follows ENDATA if there is one, and return whether there is.

        Some writers append the quadratic part there, with a NAME and an ENDATA of its own.
        """
        for line in self.lines:
            words = line.split()
            if words[0].upper() in EXTENSIONS and self._is_heading(line, words):
                self._start_section(line, words)
                return True
            if words[0].upper() != "NAME" and words[0][0] != "*":
                break
        return False

    def _fixed_fields(self, line: str) -> list[str]:
        """Return the fields of a line in fixed format, without those that are blank."""
        *fields, last = _FIELDS(line)
        last_start, last_end = _SPANS[-1]
        last_column = last_end - 1
        if line[last_column:last_end].strip():  # The last number may run on past its field.
            last = line[last_start:last_column] + line[last_column:].split()[0]
        fields = [field for field in map(str.strip, (*fields, last)) if field]
        if "".join(_GAPS(line)).strip() or not fields:
            raise self.lines.error("this line has text between the fixed columns; align it")
        return fields

    def _read_indented_star(self, line: str, words: list[str]) -> None:
        """Read an indented line that starts with a star as data if it can be, or else skip it.

        It may be a comment, or data whose first name starts with a star. So each way to split it
        into fields is tried as data, which is safe since a failed record adds no entry or value.
        Only sections whose records start with a name are tried. In ROWS and BOUNDS a kind is first.
        """
        model = self.model
        section = self.records.section
        if section == "OBJNAME":  # The rows are not known yet, so the model decides later.
            model.starred_objectives.append(" ".join(words))
        if section not in ("COLUMNS", "RHS", "RANGES", *EXTENSIONS):
            return
        readings = [words]
        # "* X" could be one name in fixed columns, but it is taken for a line commented out.
        if not _is_only_stars(words[0]):
            with contextlib.suppress(FormatError):
                readings.insert(0 if self.fixed else 1, self._fixed_fields(line))
        errors = []
        for fields in readings:
            # A quadratic section accepts new names, so it would take many a comment for data.
            if section in QUADRATIC and not any(name in model.columns for name in fields[:2]):
                continue
            try:
                return self._read_data(line, fields)
            except FormatError as error:
                errors.append(error)
        self._report_if_meant_as_data(words, readings, errors)

    def _report_if_meant_as_data(
        self, words: list[str], readings: list[list[str]], errors: list[FormatError]
    ) -> None:
        """Raise if a starred line that is no valid data was surely meant as data, or warn if maybe.

        It surely was if it starts with a known name, or is an entry between integer markers. It may
        have been if it ends in a number.
        """
        model = self.model
        section = self.records.section
        star_is_alone = _is_only_stars(words[0])
        name_tables = (model.rows, model.columns, self.records.first_sets.values())

        def is_known(name: str) -> bool:
            return any(name in names for names in name_tables)

        starts_with_name = not star_is_alone and any(is_known(fields[0]) for fields in readings)
        is_integer_entry = self.records.integer_marker_line and any(
            len(fields) in (3, 5) and fields[1] in model.rows for fields in readings
        )
        if errors and (starts_with_name or is_integer_entry):
            raise errors[0]
        ends_in_value = len(words) > 1 and to_real(words[-1]) is not None
        if ends_in_value and (not star_is_alone or is_known(words[-2])):
            message = (
                f"this line is no valid data of {section}, so it was taken for a comment; "
                "correct it, or move its star to the first column"
            )
            model.defer_warning("star", message)
