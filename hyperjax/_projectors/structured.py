"""The matrix-free core for general cones: conjugate gradients along the equalities.

Each frame offers its Hessian as a diagonal plus low-rank terms, exactly or roughly, and that is the
preconditioner. Where it is exact, one or two steps do.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import Stack, StackedMetric, spread
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Operator, diagonal_of, entrywise
from hyperjax._platform.loops import each
from hyperjax._projectors.base import CAREFUL, Core, Saddle
from hyperjax._projectors.bordered import factor_bordered

# A stack's low-rank terms are kept up to this many, each a vector of the unknowns' length.
_MOST_TERMS = 1000
_MOST_STEPS = 300


def kept_terms(stack: Stack) -> int:
    terms = stack.count * stack.block.approximation_rank
    return terms if terms <= _MOST_TERMS else 0


@record
class _ProjectedGradients(Saddle):
    G: Operator
    A: Operator
    P: Operator | None
    frame: StackedMetric
    rough: Saddle
    accuracy: Array

    def _apply(self, x: Array) -> Array:
        image = self.G.T @ self.frame.hessian(self.G @ x)
        return image if self.P is None else image + self.P @ x

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """The preconditioner's own solution meets the equalities, and every later move keeps them.

        Taking the multipliers' part out keeps the residual, and its rounding, small.
        """
        x, y = self.rough.solve(top, bottom)
        reduced = top - self.A.T @ y
        residual = reduced - self._apply(x)
        move = conjugate_gradients(
            self._apply, lambda r: self.rough.solve(r, 0 * bottom)[0], residual,
            _MOST_STEPS, self.accuracy, abs(reduced @ x),
        ).x  # fmt: skip
        if bottom.size:
            y = y + self.rough.solve(residual - self._apply(move), 0 * bottom)[1]
        return x + move, y


@record
class StructuredCore(Core):
    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        cone, like = frame.cone, frame.point
        diagonals, terms, signs = [], [like[None][:0]], [like[:0]]
        parts = frame.each(lambda own: own.approximation())
        for stack, start, (own, rows, sign) in zip(cone.stacks, cone.starts, parts, strict=True):
            if not kept_terms(stack):
                diagonals.append(abs(own + (sign * rows**2).sum(axis=0)))
                continue
            terms.append(spread(rows, start, cone.dim))
            diagonals.append(own)
            signs.append(sign.ravel())
        diagonal = entrywise(xp.square, V).T @ join(diagonals)
        diagonal = diagonal if P is None else diagonal + diagonal_of(P)
        # A variable that only the equalities see is given little weight, as it truly has none.
        least = xp.lowest(xp.where(diagonal > 0, diagonal, np.inf))
        diagonal = xp.where(diagonal > 0, diagonal, 1e-4 * xp.where(least < np.inf, least, 1))
        rows = xp.concatenate(terms, 0)
        pulled = each(lambda row: V.T @ row, rows) if len(rows) else diagonal[None][:0]
        rough = factor_bordered(diagonal, pulled, xp.concatenate(signs), B, regularisation_scale)
        accuracy = xp.eps(like) ** xp.where(regularisation_scale < CAREFUL, 0.8, 1.2)
        return _ProjectedGradients(V, B, P, frame, rough, accuracy.astype(like.dtype))
