"""The low-rank projector, which factors in the equalities. It suits few of them and x in the cone.

It solves GᵀHG x + Aᵀy = top and A x = bottom, with u = G x as the unknown. A row i of G with one
entry stands for its variable: x_j = u_i / G_ij. That row is the variable's *pivot row*, and G_ij
its *pivot*. A variable without such a row is *free*. The *constraints* are the equalities, and then
G_k x − u_k = 0 for each other row k of G. With their multipliers w, which begin with y,

    H u + Cᵀw = q          C: the constraints' coefficients of u
    Fᵀw = top_free         F: their coefficients of the free variables
    C u + F x_free = (bottom, 0)

where q has top_j / G_ij in each pivot row. So u = H⁻¹(q − Cᵀw), and the matrix to factor is
C H⁻¹ Cᵀ, bordered by F.

In a linear program the caller may also give the r of G x − H⁻¹z = r. Then z = q − Cᵀw is solved
for, and never found as H (u − r). Otherwise the large H of a binding row would be moved to a
variable whose H is small, and cancel there.
"""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Indices, Mask, Scalar, Vector, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Diagonal, Entries, Operator, densify, entrywise, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.loops import while_loop
from hyperjax._projectors.base import HASTY, Core, Projector, Saddle

# The most passes of a solve: the first, and those that refine it.
_MOST_PASSES = 4
# Passes stop once a correction's squared size in the metric is this share of the solution's.
_NEGLIGIBLE_CORRECTION = 1e-22
# The least pivot is the rounding unit to this power, since C H⁻¹ Cᵀ divides by its square.
_LEAST_PIVOT_POWER = 0.25


class Substitution(NamedTuple):
    """Which rows stand for variables. Entries are numbered through A, then G, then a final 0."""

    pivot_entries: Indices  # for each variable; the final 0 if it is free
    pivot_rows: Indices  # for each variable; 0 if it is free
    free_variables: Indices
    C_entries: Indices  # those that make up C, apart from its −1s
    C_variables: Indices  # the variable of each, by whose pivot it is divided
    F_entries: Indices


def substitute(A: Pattern, G: Pattern) -> tuple[Substitution, Pattern, Pattern]:
    """Choose the rows that stand for variables. Return that, and the patterns of Cᵀ and of Fᵀ."""
    p, n = A.shape
    m = G.shape[0]
    final_zero = A.rows.size + G.rows.size
    alone_in_row = np.flatnonzero(np.bincount(G.rows, minlength=m)[G.rows] == 1)
    pivot_entries = np.full(n, final_zero)
    pivot_entries[G.columns[alone_in_row]] = A.rows.size + alone_in_row  # of several, the last
    has_pivot = pivot_entries < final_zero
    pivot_rows = np.zeros(n, int)
    pivot_rows[has_pivot] = G.rows[pivot_entries[has_pivot] - A.rows.size]
    free_variables = np.flatnonzero(~has_pivot)

    other_rows = np.setdiff1d(np.arange(m), pivot_rows[has_pivot])
    constraint_count = p + other_rows.size
    constraint_of_row = np.full(m, -1)  # −1 for a pivot row
    constraint_of_row[other_rows] = p + np.arange(other_rows.size)
    # The constraint and the variable of each entry of A and G.
    constraints = np.concatenate([A.rows, constraint_of_row[G.rows]])
    variables = np.concatenate([A.columns, G.columns])
    C_entries = np.flatnonzero((constraints >= 0) & has_pivot[variables])
    F_entries = np.flatnonzero((constraints >= 0) & ~has_pivot[variables])

    # C's last entries are the −1 of each other row's u_k.
    CT = Pattern(
        np.concatenate([pivot_rows[variables[C_entries]], other_rows]),
        np.concatenate([constraints[C_entries], constraint_of_row[other_rows]]),
        (m, constraint_count),
    )
    FT = Pattern(
        np.searchsorted(free_variables, variables[F_entries]),
        constraints[F_entries],
        (free_variables.size, constraint_count),
    )
    substitution = Substitution(
        pivot_entries=pivot_entries.astype(np.int32),
        pivot_rows=pivot_rows.astype(np.int32),
        free_variables=free_variables.astype(np.int32),
        C_entries=C_entries.astype(np.int32),
        C_variables=variables[C_entries].astype(np.int32),
        F_entries=F_entries.astype(np.int32),
    )
    return substitution, CT, FT


@record
class LowRankProjector(Projector):
    substitution: Substitution
    CT: Entries  # Cᵀ, without its values
    border: Entries  # Fᵀ, without its values
    core: Core
    mostly_full: bool = static()  # whether C is better held as a dense matrix

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        substitution = self.substitution
        p = A.shape[0]
        values = xp.concatenate([values_of(A), values_of(G), xp.full(1, 0, frame.point)])
        G_is_diagonal = isinstance(G, Diagonal)
        pivots = G.values if G_is_diagonal else xp.take(values, substitution.pivot_entries)
        # Presolve zeroes the row of a bound on a fixed variable. The equalities hold that variable
        # in place, so any pivot serves. A bound far larger than x has its row scaled down, and so
        # a tiny pivot. That is raised to `least`, which adds to M's diagonal and only regularises.
        least = xp.eps(values) ** _LEAST_PIVOT_POWER
        safe_pivots = xp.where(pivots == 0, 1, xp.sign(pivots) * xp.maximum(abs(pivots), least))
        reciprocals = _with_free(1 / safe_pivots, substitution, 0)

        if G_is_diagonal and self.mostly_full:
            CT = densify(A).T * reciprocals[:, None]
        else:
            quotients = xp.take(values, substitution.C_entries) * xp.take(
                reciprocals, substitution.C_variables
            )
            minus_ones = xp.full(self.CT.shape[1] - p, -1, quotients)
            CT_values = xp.concatenate([quotients, minus_ones])
            CT = Entries(CT_values, self.CT.rows, self.CT.columns, self.CT.shape)
            if self.mostly_full:
                CT = densify(CT)
        FT = replace(self.border, values=xp.take(values, substitution.F_entries))
        reduced = self.core.factor(
            V=CT,
            B=entrywise(operator.neg, FT),
            frame=frame,
            inverse=True,
            regularisation_scale=regularisation_scale,
        )
        is_raised = _with_free(abs(pivots) < least, substitution, False)
        return _LowRankFactor(
            substitution=substitution,
            frame=frame,
            pivots=_Pivots(pivots, reciprocals, is_raised),
            C=CT.T,
            FT=FT,
            reduced=reduced,
            regularisation_scale=regularisation_scale,
            equality_count=p,
            G_is_diagonal=G_is_diagonal,
        )


def _with_free(values: Vector, substitution: Substitution, of_free: Array) -> Vector:
    """Return the variables' `values`, with `of_free` in the places of the free ones."""
    free = substitution.free_variables
    return xp.put(values, free, of_free) if free.size else values


class _Pivots(NamedTuple):
    """For each variable, the entry of G in the row that stands for it. A free one has zeros."""

    values: Vector
    reciprocals: Vector
    is_raised: Mask  # whether the value is so small that a larger one was inverted in its place


class _LowRankPass(NamedTuple):
    """The state of a solve between its passes."""

    number: Scalar  # of the next pass, from 1
    u: Vector
    w: Vector
    x_free: Vector
    going: Flag


@record
class _LowRankFactor(Saddle):
    substitution: Substitution
    frame: StackedMetric
    pivots: _Pivots
    C: Operator
    FT: Operator
    reduced: Saddle  # the factors of [C H⁻¹ Cᵀ, −F; −Fᵀ, 0]
    regularisation_scale: Scalar
    equality_count: int = static()
    G_is_diagonal: bool = static()  # then row i stands for variable i, as where x is in the cone
    most_passes: int = static(default=_MOST_PASSES)  # but a hasty caller gets only one

    def unrefined(self) -> Saddle:
        return replace(self, most_passes=1)

    @property
    def bordered(self) -> tuple[bool, ...]:  # type: ignore[override]
        cone = self.frame.cone
        return (cone.polyhedral,) * len(cone.stacks)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Return x and y. If `bottom` goes on with the r of G x − H⁻¹z = r, y goes on with z."""
        p = self.equality_count
        if bottom.size == p:
            x, y, _, _ = self._solve(top, bottom)
            return x, y
        of_equalities, r = bottom[:p], bottom[p:]
        # A row whose pivot was raised is not in the factors as it is, so it is multiplied out: its
        # GᵀH r goes to the top, and its z is H (G x − r).
        pivots = self.pivots
        row_is_raised = self._to_rows(pivots.is_raised.astype(top.dtype)) > 0
        Hr = self._to_variables(self.frame.hessian(r))
        top = top + xp.where(pivots.is_raised, pivots.values * Hr, 0)
        x, y, q, w = self._solve(top, of_equalities, xp.where(row_is_raised, 0, r))
        multiplied_out = self.frame.hessian(self._to_rows(pivots.values * x) - r)
        z = xp.where(row_is_raised, multiplied_out, q - self.C.T @ w)
        return x, xp.concatenate([y, z])

    def solve_with_image(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector, Vector]:
        """Return x, y, and H G x as q − Cᵀw. A product with H would blow up the rounding of H⁻¹."""
        x, y, q, w = self._solve(top, bottom)
        return x, y, q - self.C.T @ w

    def _to_rows(self, of_variables: Vector) -> Vector:
        """Put each variable's value in its pivot row. The values of free variables must be 0."""
        if self.G_is_diagonal:
            return of_variables
        return xp.sum_by(of_variables, self.substitution.pivot_rows, self.frame.point.size)

    def _to_variables(self, of_rows: Vector) -> Vector:
        """Give each variable the value of its pivot row. That of a free variable means nothing."""
        return of_rows if self.G_is_diagonal else xp.take(of_rows, self.substitution.pivot_rows)

    def _solve(
        self, top: Vector, bottom: Vector, r: Vector = 0.0
    ) -> tuple[Vector, Vector, Vector, Vector]:
        """Return x, y, q and w of the module's docstring. Its first equation has u − r for u.

        The start, u = H⁻¹q + r with w = 0, meets the first equation. Each pass keeps that one, and
        solves for the residuals of the other two. The first pass leaves C u off by the rounding of
        a large cancellation. Later ones remove that, and their own terms are small.
        """
        frame, C, FT = self.frame, self.C, self.FT
        target = xp.concatenate([bottom, xp.full(C.shape[0] - bottom.size, 0, top)])
        q = self._to_rows(top * self.pivots.reciprocals)
        top_free = xp.take(top, self.substitution.free_variables)

        def one_pass(state: _LowRankPass) -> _LowRankPass:
            number, u, w, x_free, _ = state
            residual = C @ u + FT.T @ x_free - target
            dw, dx_free = self.reduced.solve(residual, FT @ w - top_free)
            u = u - frame.inverse_hessian(C.T @ dw)
            size = abs(q @ u) + abs(w @ target)
            needs_more = (self.regularisation_scale > HASTY) & (
                abs(dw @ residual) > _NEGLIGIBLE_CORRECTION * size
            )
            return _LowRankPass(
                number=number + 1,
                u=u,
                w=w + dw,
                x_free=x_free + dx_free,
                going=needs_more & (number < self.most_passes),
            )

        state = _LowRankPass(
            number=np.int32(1),
            u=frame.inverse_hessian(q) + r,
            w=xp.zeros_like(target),
            x_free=xp.zeros_like(top_free),
            going=np.True_,
        )
        if self.most_passes == 1:  # a trace then compiles no loop
            state = one_pass(state)
        else:
            state = while_loop(lambda state: state.going, one_pass, state)
        x = self._to_variables(state.u) * self.pivots.reciprocals
        x = _with_free(x, self.substitution, state.x_free)
        return x, state.w[: bottom.size], q, state.w
