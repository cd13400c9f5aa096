"""What the sections of an MPS file state, and the `Problem` that they make.

A *column* is a variable, and a *row* is a linear expression in the columns. A row's kind says how
it compares with its right-hand side: E for =, L for ≤, G for ≥, and N for no limit. The objective
is the row that OBJNAME names, or else the first N row, plus ½ xᵀQx if there is a quadratic section.
A value under RANGES gives a row a second limit.
"""

import math
from array import array
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._formats.assembly import assemble
from hyperjax._formats.entries import ListedEntries
from hyperjax._formats.lines import NumberedLines
from hyperjax._model.problem import Problem

# A bound, right-hand side or range of this size or more is infinite, by the format's convention.
INFINITY = 1e20
# The relative difference that rounding may leave between an entry of Q and its mirror image.
_ASYMMETRY = 1e-10


def _with_default(stated: Vector, default: float) -> Vector:
    """Return the values with `default` where the file gave none, and ±∞ from `INFINITY` on."""
    values = np.where(np.isnan(stated), default, stated)
    return np.where(abs(values) >= INFINITY, np.copysign(np.inf, values), values)


class MpsModel:
    """What has been read so far. In the vectors, NaN stands for a value that is not given."""

    def __init__(self, lines: NumberedLines) -> None:
        self.lines = lines
        self.sense = 0  # 1 for MIN and −1 for MAX, or 0 if there is no OBJSENSE
        self.maximising_comment_line = 0  # where PuLP's comment says to maximise, or 0
        self.objective_name = ""
        # The lines under OBJNAME that start with a star: each is a row's name or a comment.
        self.starred_objectives: list[str] = []

        self.rows: dict[str, int] = {}  # from a name to its number
        self.row_kinds = bytearray()  # the letter N, E, L or G of each row
        self.row_values = {"RHS": array("d"), "RANGES": array("d")}
        self.columns: dict[str, int] = {}  # from a name to its number
        self.lower = array("d")  # the columns' bounds
        self.upper = array("d")

        self.linear = ListedEntries()  # the rows' coefficients
        self.quadratic = ListedEntries()  # both triangles of Q
        self.quadratic_rows: dict[str, int] = {}  # the rows that QSECTION names, and on which line
        # For each kind of warning, the first message, its line, and how many there were.
        self._warnings: dict[str, tuple[str, int, int]] = {}

    def add_row(self, name: str, kind: str) -> None:
        self.rows[name] = len(self.row_kinds)
        self.row_kinds.append(ord(kind))
        for vector in self.row_values.values():
            vector.append(math.nan)

    def column(self, name: str) -> int:
        """Return the number of the column with this name, and add the column if it is new."""
        column = self.columns.get(name)
        if column is None:
            column = self.columns[name] = len(self.lower)
            self.lower.append(math.nan)
            self.upper.append(math.nan)
        return column

    def defer_warning(self, kind: str, message: str, line: int = 0, count: int = 1) -> None:
        """Keep the first warning of each kind, and count the others, for `take_problem` to issue.

        They wait because this reading of the file may yet fail, and be redone in fixed format.
        `count` is how many cases this call stands for. With 0, the warning states no number.
        """
        first = (message, line or self.lines.number, 0)
        message, line, earlier_count = self._warnings.get(kind, first)
        self._warnings[kind] = message, line, earlier_count + count

    def take_problem(self) -> Problem:
        """Issue the deferred warnings, and return the problem. The model cannot be used again.

        Each step frees what the next does not need, to keep the peak of memory low.
        """
        if not self.columns:
            raise self.lines.error("the file has no variables; list them under COLUMNS")
        quadratic_line = self.quadratic.lines[0] if self.quadratic else 0
        objective_row = self._objective_row()
        quadratic = self._take_quadratic()
        sign = self._sign()
        lower, upper = np.hstack([self._row_limits(), self._column_limits()])
        self._drop_repeats()
        for message, line, count in self._warnings.values():
            others = f" ({count - 1:,} more like it)" if count > 1 else ""
            self.lines.warn(message + others, line)
        height, width = len(self.rows), len(self.columns)
        self.rows.clear()
        self.columns.clear()

        rows = self.linear.take_matrix((height, width))
        has_objective = objective_row >= 0
        cost = rows[[objective_row]].toarray().ravel() if has_objective else np.zeros(width)
        # The objective's right-hand side is minus its constant term. `INFINITY` does not apply.
        right_side = self.row_values["RHS"][objective_row] if has_objective else math.nan
        offset = -(0.0 if math.isnan(right_side) else right_side)

        # With a row of the identity for each column, all constraints read lower ≤ rows·x ≤ upper.
        rows = scipy.sparse.vstack([rows, scipy.sparse.eye_array(width, format="csr")], "csr")
        is_equality = lower == upper
        with_lower = np.flatnonzero(np.isfinite(lower) & ~is_equality)
        with_upper = np.flatnonzero(np.isfinite(upper) & ~is_equality)
        A = rows[is_equality]
        G = rows[np.concatenate([with_upper, with_lower])]
        del rows
        G.data[G.indptr[with_upper.size] :] *= -1  # This negates the rows of the lower limits.
        h = np.concatenate([upper[with_upper], -lower[with_lower]])
        try:
            return assemble(
                cost=cost,
                cones=[Nonnegative(h.size)] if h.size else [],
                equalities=(A, lower[is_equality]),
                inequalities=(G, h),
                sign=sign,
                offset=offset,
                quadratic=quadratic,
            )
        except ValueError as error:  # `Problem` refuses a nonconvex P, or an infinite offset.
            if quadratic is None:
                raise
            negated = ", negated for MAX," if sign < 0 else ""
            raise self.lines.error(
                f"the quadratic terms from here on{negated} make P. {error}", quadratic_line
            ) from None

    def _sign(self) -> int:
        """Return 1 to minimise or −1 to maximise. OBJSENSE overrules PuLP's comment."""
        if self.sense or not self.maximising_comment_line:
            return self.sense or 1
        message = (
            "the objective is maximised, as this comment says, though many solvers ignore it and "
            "minimise; state the sense under OBJSENSE (in PuLP, write with with_objsense=True)"
        )
        self.defer_warning("sense", message, self.maximising_comment_line)
        return -1

    def _objective_row(self) -> int:
        """Return the number of the objective's row, or −1 if there is none."""
        if self.objective_name and self.objective_name not in self.rows:
            raise self.lines.error(
                f"OBJNAME names {self.objective_name!r}, which is not under ROWS; declare it there"
            )
        candidates = (self.objective_name, *self.starred_objectives)
        objective_name = next((name for name in candidates if name in self.rows), "")
        first_free_row = self.row_kinds.find(b"N")
        objective_row = self.rows.get(objective_name, first_free_row)
        for name, line in self.quadratic_rows.items():
            if self.rows[name] != objective_row:
                raise self.lines.error(
                    f"quadratic constraints (QSECTION of {name!r}, which is not the objective) "
                    "are not supported; state the problem in CVXPY or CBF if it is convex",
                    line,
                )
        return objective_row

    def _row_limits(self) -> Matrix:
        """Return the rows' lower and upper limits, with shape (2, rows).

        A range R puts a second limit at |R| from the right-hand side: above it for a G row, below
        it for an L row, and on the side of R's sign for an E row. A row whose right-hand side is
        infinite has no limit to measure from, so its range is ignored.
        """
        equal, less, greater = (np.asarray(self.row_kinds) == kind for kind in b"ELG")
        right_side = _with_default(self.row_values["RHS"], 0.0)
        ranges = _with_default(self.row_values["RANGES"], np.nan)
        lower = np.where(equal | greater, right_side, -np.inf)
        upper = np.where(equal | less, right_side, np.inf)

        has_range = (equal | less | greater) & ~np.isnan(ranges) & np.isfinite(right_side)
        upwards = has_range & (greater | (equal & (ranges > 0)))
        upper[upwards] = right_side[upwards] + abs(ranges[upwards])
        downwards = has_range & ~upwards
        lower[downwards] = right_side[downwards] - abs(ranges[downwards])
        return np.array([lower, upper])

    def _column_limits(self) -> Matrix:
        """Return the columns' bounds, with shape (2, columns). The default is 0 ≤ x < ∞.

        A negative upper bound would contradict the default lower one, which then becomes −∞.
        """
        lower = _with_default(self.lower, 0.0)
        upper = _with_default(self.upper, np.inf)
        negative = np.flatnonzero((upper < 0) & np.isnan(self.lower))
        if negative.size:
            name = list(self.columns)[negative[0]]
            message = f"{name!r} has a negative upper bound, so its lower one is -inf"
            self.defer_warning("negative", message, count=negative.size)
            lower[negative] = -np.inf
        return np.array([lower, upper])

    def _drop_repeats(self) -> None:
        """Keep only the first coefficient that is given for each row and column, as HiGHS does."""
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
            self.defer_warning("COLUMNS", message, entries.lines[first], repeats.size)
            np.asarray(entries.values)[repeats] = 0.0

    def _take_quadratic(self) -> Any:
        """Return the sparse symmetric Q of ½ xᵀQx, or None if it is zero, and free its entries."""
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
            first = faults[0]
            names = list(self.columns)
            row = names[entries.rows[first]]
            column = names[entries.columns[first]]
            raise self.lines.error(
                f"QMATRIX is not symmetric: it has {values[first]} for {row!r}, {column!r} but "
                f"{mirrors[first]} for {column!r}, {row!r}; make them equal, or name the section "
                "QUADOBJ if it holds one triangle",
                entries.lines[first],
            )
        self.quadratic = ListedEntries()
        return Q + (Q.T - Q) / 2 if Q.nnz else None
