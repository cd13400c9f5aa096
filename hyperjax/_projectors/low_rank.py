"""The low-rank projector: factor in the equalities. It suits few of them and x in the cone.

A row of G with one entry stands for its variable: dx_j = u_i / G_ij, where u = G dx. With B made of
A and of G's other rows, the constraints read C u + B_free dx_free = (residual, 0), and the matrix
to factor is C H⁻¹ Cᵀ, bordered by the free variables, which no row stands for.

A linear program's rows are kept as a border: their z is solved for, and never found as H u. Else
the large H of a binding row would be moved to a variable whose H is small, and cancel there.
"""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Diagonal, Entries, Operator, densify, entrywise, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.loops import while_loop
from hyperjax._projectors.base import HASTY, Core, Projector, Saddle

_PASSES = 4


class Substitution(NamedTuple):
    """Index arrays. Entries are numbered through A, then G, then a final −1."""

    pivots: Array  # for each variable, its entry of G; the final −1 if it is free
    pivot_rows: Array
    free: Array
    entries: Array  # those of C, with their variables
    variables: Array
    free_entries: Array


def substitute(A: Pattern, G: Pattern) -> tuple[Substitution, Pattern, Pattern]:
    """Choose the rows that stand for variables. Also the patterns of Cᵀ and of B_freeᵀ."""
    (p, n), m, end = A.shape, G.shape[0], A.rows.size + G.rows.size
    alone = np.flatnonzero(np.bincount(G.rows, minlength=m)[G.rows] == 1)
    pivots, pivot_rows = np.full(n, end), np.zeros(n, int)
    pivots[G.columns[alone]] = A.rows.size + alone
    bound = pivots < end
    pivot_rows[bound] = G.rows[pivots[bound] - A.rows.size]
    others = np.setdiff1d(np.arange(m), pivot_rows[bound])
    constraint_of = np.full(m, -1)
    constraint_of[others] = p + np.arange(others.size)
    constraints = np.concatenate([A.rows, constraint_of[G.rows]])
    variables = np.concatenate([A.columns, G.columns])
    kept = np.flatnonzero((constraints >= 0) & bound[variables])
    loose = np.flatnonzero((constraints >= 0) & ~bound[variables])
    free, height = np.flatnonzero(~bound), p + others.size
    transposed = Pattern(
        np.concatenate([pivot_rows[variables[kept]], others]),
        np.concatenate([constraints[kept], constraint_of[others]]),
        (m, height),
    )
    border = Pattern(
        np.searchsorted(free, variables[loose]), constraints[loose], (free.size, height)
    )
    indices = (pivots, pivot_rows, free, kept, variables[kept], loose)
    return Substitution(*(index.astype(np.int32) for index in indices)), transposed, border


@record
class LowRankProjector(Projector):
    substitution: Substitution
    constraints: Entries  # Cᵀ and B_freeᵀ, without their values
    border: Entries
    core: Core
    mostly_full: bool = static()

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        plan, shape = self.substitution, self.constraints.shape
        values = xp.concatenate([values_of(A), values_of(G), xp.full(1, 0, frame.point)])
        in_order = isinstance(G, Diagonal)
        # Presolve blanks a bound on a fixed variable. Any pivot serves there, since it cannot move.
        # A far bound's row is tiny. It counts as a nearer one, which only regularises.
        given, least = (
            G.values if in_order else xp.take(values, plan.pivots),
            xp.eps(values) ** 0.25,
        )
        pivots = xp.where(given == 0, 1, xp.sign(given) * xp.maximum(abs(given), least))
        inverse = _with_free(1 / pivots, plan, 0)
        if in_order and self.mostly_full:
            C = densify(A).T * inverse[:, None]
        else:
            own = xp.take(values, plan.entries) * xp.take(inverse, plan.variables)
            entries = xp.concatenate([own, xp.full(shape[1] - A.shape[0], -1, own)])
            C = Entries(entries, self.constraints.rows, self.constraints.columns, shape)
            C = densify(C) if self.mostly_full else C
        B = replace(self.border, values=xp.take(values, plan.free_entries))
        saddle = self.core.factor(C, entrywise(operator.neg, B), frame, True, regularisation_scale)
        found = _Pivots(given, inverse, _with_free(abs(given) < least, plan, False))
        return _LowRankFactor(
            plan, frame, found, C.T, B, saddle, regularisation_scale, A.shape[0], in_order
        )


def _with_free(values: Array, plan: Substitution, of_free: Array) -> Array:
    """The variables' `values`, with others in the place of the free ones'."""
    return xp.put(values, plan.free, of_free) if plan.free.size else values


class _Pivots(NamedTuple):
    """For each variable, the entry of G in the row that stands for it. A free one has zeros."""

    given: Array
    inverse: Array
    is_raised: Array  # whether it is so small that a larger one was inverted in its place


@record
class _LowRankFactor(Saddle):
    plan: Substitution
    frame: StackedMetric
    pivots: _Pivots
    C: Operator
    B: Operator
    saddle: Saddle
    regularisation_scale: Array
    equalities: int = static()
    in_order: bool = static()  # whether row i stands for variable i, as where x is in the cone
    passes: int = static(default=_PASSES)  # the most, with a regularisation scale above `HASTY`

    def unrefined(self) -> Saddle:
        return replace(self, passes=1)

    @property
    def bordered(self) -> tuple[bool, ...]:  # type: ignore[override]
        cone = self.frame.cone
        return (cone.polyhedral,) * len(cone.stacks)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        if bottom.size == self.equalities:
            return self._solve(top, bottom)[:2]
        residual, rows = bottom[: self.equalities], bottom[self.equalities :]
        # A row whose pivot was raised is not in the factors as it is, so it is multiplied out.
        given, _, is_raised = self.pivots
        on_raised = self._on_pivot_rows(is_raised.astype(top.dtype)) > 0
        loads = self._of_variables(self.frame.hessian(rows))
        top = top + xp.where(is_raised, given * loads, 0)
        dx, dy, pushed, w = self._solve(top, residual, xp.where(on_raised, 0, rows))
        multiplied_out = self.frame.hessian(self._on_pivot_rows(given * dx) - rows)
        dz = xp.where(on_raised, multiplied_out, pushed - self.C.T @ w)
        return dx, xp.concatenate([dy, dz])

    def solve_with_image(self, gradient: Array, residual: Array) -> tuple[Array, Array, Array]:
        """dx has the rounding of H⁻¹, which H would blow up."""
        dx, dy, pushed, w = self._solve(gradient, residual)
        return dx, dy, pushed - self.C.T @ w

    def _on_pivot_rows(self, values: Array) -> Array:
        """Each variable's value in the row that stands for it. Those of free ones must be 0."""
        if self.in_order:
            return values
        return xp.sum_by(values, self.plan.pivot_rows, self.frame.point.size)

    def _of_variables(self, rows: Array) -> Array:
        return rows if self.in_order else xp.take(rows, self.plan.pivot_rows)

    def _solve(
        self, gradient: Array, residual: Array, rows: Array = 0.0
    ) -> tuple[Array, Array, Array, Array]:
        """`rows` is the right side of G x − H⁻¹z."""
        plan, frame, C = self.plan, self.frame, self.C
        wanted = xp.concatenate([residual, xp.full(C.shape[0] - residual.size, 0, gradient)])
        pushed = self._on_pivot_rows(gradient * self.pivots.inverse)
        free_gradient = xp.take(gradient, plan.free)

        # The first pass leaves C u off by the rounding of a large cancellation. Later ones remove
        # that, and their own terms are small.
        def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            passes, u, w, free, _ = carry
            excess = C @ u + self.B.T @ free - wanted
            dw, dfree = self.saddle.solve(excess, self.B @ w - free_gradient)
            u = u - frame.inverse_hessian(C.T @ dw)
            scale = abs(pushed @ u) + abs(w @ wanted)
            again = (self.regularisation_scale > HASTY) & (abs(dw @ excess) > 1e-22 * scale)
            return passes + 1, u, w + dw, free + dfree, again & (passes < self.passes)

        zeros = map(xp.zeros_like, (wanted, free_gradient))
        start = (np.int32(1), frame.inverse_hessian(pushed) + rows, *zeros, np.True_)
        if self.passes == 1:
            _, u, w, free, _ = correct(start)
        else:
            _, u, w, free, _ = while_loop(lambda carry: carry[-1], correct, start)
        dx = _with_free(self._of_variables(u) * self.pivots.inverse, plan, free)
        return dx, w[: residual.size], pushed, w
