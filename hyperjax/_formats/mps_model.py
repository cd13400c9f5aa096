"""What the sections of an MPS file state, and the `Problem` that they make."""

import math
from array import array
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Array
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._formats.assembly import assemble
from hyperjax._formats.entries import ListedEntries
from hyperjax._formats.lines import NumberedLines
from hyperjax._model.problem import Problem

INFINITY = 1e20
_ASYMMETRY = 1e-10  # relative; what rounding leaves between an entry and its mirror image


def _filled(given: Array, default: float) -> Array:
    values = np.where(np.isnan(given), default, given)
    return np.where(abs(values) >= INFINITY, np.copysign(np.inf, values), values)


class MpsModel:
    """In the vectors, NaN stands for a value that the file has not given."""

    def __init__(self, lines: NumberedLines) -> None:
        self.lines = lines
        self.sense = 0  # 1 or -1, if OBJSENSE gives it
        self.maximising_comment = 0  # its line
        self.objective = ""
        self.starred_objectives: list[str] = []  # under OBJNAME: names or remarks
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds = bytearray()
        self.vectors = {"RHS": array("d"), "RANGES": array("d")}
        self.lower, self.upper = array("d"), array("d")
        self.linear, self.quadratic = ListedEntries(), ListedEntries()
        self.quadratic_rows: dict[str, int] = {}  # those that QSECTION names, and on which line
        self._notes: dict[str, tuple[str, int, int]] = {}

    def add_row(self, name: str, kind: str) -> None:
        self.rows[name] = len(self.kinds)
        self.kinds.append(ord(kind))
        for vector in self.vectors.values():
            vector.append(math.nan)

    def column(self, name: str) -> int:
        """The column's number. A new name gets the next."""
        column = self.columns.get(name)
        if column is None:
            column = self.columns[name] = len(self.lower)
            self.lower.append(math.nan)
            self.upper.append(math.nan)
        return column

    def note(self, kind: str, message: str, line: int = 0, count: int = 1) -> None:
        """Keep one warning of each kind, until this reading of the file has proved right."""
        message, line, before = self._notes.get(kind, (message, line or self.lines.number, 0))
        self._notes[kind] = message, line, before + count

    def take_problem(self) -> Problem:
        """The problem, in exchange for the model. Each step frees what the next does not need."""
        if not self.columns:
            raise self.lines.error("the file has no variables; list them under COLUMNS")
        quadratic_line = self.quadratic.lines[0] if self.quadratic else 0
        goal, quadratic, sign = self._goal(), self._quadratic(), self._sign()
        lower, upper = np.hstack([self._row_limits(), self._column_limits()])
        self._drop_repeats()
        for message, line, count in self._notes.values():
            self.lines.warn(message + f" ({count - 1:,} more like it)" * (count > 1), line)
        height, width = len(self.rows), len(self.columns)
        self.rows.clear()
        self.columns.clear()

        rows = self.linear.take_matrix((height, width))
        cost = rows[[goal]].toarray().ravel() if goal >= 0 else np.zeros(width)
        rows = scipy.sparse.vstack([rows, scipy.sparse.eye_array(width, format="csr")], "csr")
        equal = lower == upper
        below, above = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (lower, upper))
        A, G = rows[equal], rows[np.concatenate([above, below])]
        del rows
        G.data[G.indptr[above.size] :] *= -1
        h = np.concatenate([upper[above], -lower[below]])
        cones = [Nonnegative(h.size)] if h.size else []
        side = self.vectors["RHS"][goal] if goal >= 0 else math.nan
        offset = -(0.0 if math.isnan(side) else side)
        try:
            return assemble(cost, cones, (A, lower[equal]), (G, h), sign, offset, quadratic)
        except ValueError as error:
            if quadratic is None:
                raise
            context = f"the quadratic terms from here on{', negated for MAX,' * (sign < 0)}"
            raise self.lines.error(f"{context} make P. {error}", quadratic_line) from None

    def _sign(self) -> int:
        if self.sense or not self.maximising_comment:
            return self.sense or 1
        message = (
            "the objective is maximised, as this comment says, though many solvers ignore it and "
            "minimise; state the sense under OBJSENSE (in PuLP, write with with_objsense=True)"
        )
        self.note("sense", message, self.maximising_comment)
        return -1

    def _goal(self) -> int:
        """The objective's row, or -1."""
        if self.objective and self.objective not in self.rows:
            raise self.lines.error(
                f"OBJNAME names {self.objective!r}, which is not under ROWS; declare it there"
            )
        names = (name for name in (self.objective, *self.starred_objectives) if name in self.rows)
        goal = self.rows.get(next(names, ""), self.kinds.find(b"N"))
        for name, line in self.quadratic_rows.items():
            if self.rows[name] != goal:
                raise self.lines.error(
                    f"quadratic constraints (QSECTION of {name!r}, which is not the objective) "
                    "are not supported; state the problem in CVXPY or CBF if it is convex",
                    line,
                )
        return goal

    def _row_limits(self) -> Array:
        equal, less, greater = (np.asarray(self.kinds) == kind for kind in b"ELG")
        side, width = _filled(self.vectors["RHS"], 0.0), _filled(self.vectors["RANGES"], np.nan)
        lower, upper = (
            np.where(equal | greater, side, -np.inf),
            np.where(equal | less, side, np.inf),
        )
        ranged = (equal | less | greater) & ~np.isnan(width) & np.isfinite(side)
        upwards = ranged & (greater | (equal & (width > 0)))
        upper[upwards] = side[upwards] + abs(width[upwards])
        downwards = ranged & ~upwards
        lower[downwards] = side[downwards] - abs(width[downwards])
        return np.array([lower, upper])

    def _column_limits(self) -> Array:
        lower, upper = _filled(self.lower, 0.0), _filled(self.upper, np.inf)
        negative = np.flatnonzero((upper < 0) & np.isnan(self.lower))
        if negative.size:
            name = list(self.columns)[negative[0]]
            message = f"{name!r} has a negative upper bound, so its lower one is -inf"
            self.note("negative", message, count=negative.size)
            lower[negative] = -np.inf
        return np.array([lower, upper])

    def _drop_repeats(self) -> None:
        entries = self.linear
        repeats, _ = entries.repeats()
        if repeats.size:
            first = repeats[0]
            row = list(self.rows)[entries.rows[first]]
            column = list(self.columns)[entries.columns[first]]
            message = (
                f"the column {column!r} already has a value in the row {row!r}, so this one was "
                "ignored; keep one, or add them up"
            )
            self.note("COLUMNS", message, entries.lines[first], repeats.size)
            np.asarray(entries.values)[repeats] = 0.0

    def _quadratic(self) -> Any:
        """The symmetric Q of ½ xᵀQx, or None."""
        entries = self.quadratic
        if not entries:
            return None
        repeats, _ = entries.repeats()
        if repeats.size:
            raise self.lines.error(
                "this quadratic entry was given before, which is ambiguous; give it once. QUADOBJ "
                "and QSECTION hold one triangle, and only QMATRIX holds both",
                entries.lines[repeats[0]],
            )
        Q = entries.matrix((len(self.columns),) * 2)
        values = np.asarray(entries.values)
        mirrors = Q[np.asarray(entries.columns), np.asarray(entries.rows)]
        faults = np.flatnonzero(abs(values - mirrors) > _ASYMMETRY * abs(values))
        if faults.size:
            first, names = faults[0], list(self.columns)
            one, other = names[entries.rows[first]], names[entries.columns[first]]
            raise self.lines.error(
                f"QMATRIX is not symmetric: it has {values[first]} for {one!r}, {other!r} but "
                f"{mirrors[first]} for {other!r}, {one!r}; make them equal, or name the section "
                "QUADOBJ if it holds one triangle",
                entries.lines[first],
            )
        self.quadratic = ListedEntries()
        return Q + (Q.T - Q) / 2 if Q.nnz else None
