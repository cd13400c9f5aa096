"""The matrix-free core for general cones: conjugate gradients along the equalities.

It solves [M Aᵀ; A 0] with M = P + GᵀHG. Each frame offers its H as a diagonal plus low-rank terms,
exactly or roughly. The preconditioner is the same system with a simpler M: the diagonal that P and
those diagonals give, plus those terms. `bordered.py` factors it. Where it is exact, one or two
steps do.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, record
from hyperjax._cones.interface.stacked import Stack, StackedMetric, spread
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Operator, diagonal_of, entrywise
from hyperjax._platform.loops import each
from hyperjax._projectors.base import CAREFUL, Core, Saddle
from hyperjax._projectors.bordered import factor_bordered

# A stack's low-rank terms are kept up to this many, each a vector of the unknowns' length.
_MOST_TERMS = 1000
# The steps of conjugate gradients after which a solve gives its best so far, to bound its time.
_MOST_STEPS = 300
# A variable that only the equalities see has no weight in M. The preconditioner must divide by its
# weight, so it gets this share of the least positive one.
_UNSEEN_WEIGHT = 1e-4
# The goal for the squared relative residual is the rounding unit to one of these powers.
_USUAL_GOAL_POWER = 0.8
_CAREFUL_GOAL_POWER = 1.2


def kept_terms(stack: Stack) -> int:
    """Return how many low-rank terms of this stack the preconditioner keeps: all, or none."""
    terms = stack.count * stack.block.approximation_rank
    return terms if terms <= _MOST_TERMS else 0


@record
class _ProjectedGradients(Saddle):
    G: Operator
    A: Operator
    P: Operator | None
    frame: StackedMetric
    preconditioner: Saddle
    goal: Scalar

    def _times_M(self, x: Vector) -> Vector:
        image = self.G.T @ self.frame.hessian(self.G @ x)
        return image if self.P is None else image + self.P @ x

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Start from the preconditioner's solution, which meets the equalities, and keep them.

        Every later move comes from a solve with a zero bottom, so it lies in the null space of A.
        Taking the multipliers' part Aᵀy out first keeps the residual, and its rounding, small.
        """
        x, y = self.preconditioner.solve(top, bottom)
        reduced_top = top - self.A.T @ y
        residual = reduced_top - self._times_M(x)
        move = conjugate_gradients(
            self._times_M,
            lambda vector: self.preconditioner.solve(vector, 0 * bottom)[0],
            residual,
            _MOST_STEPS,
            self.goal,
            abs(reduced_top @ x),  # the goal is relative to the whole solution, not to the move
        ).x
        if bottom.size:
            _, dy = self.preconditioner.solve(residual - self._times_M(move), 0 * bottom)
            y = y + dy
        return x + move, y


@record
class StructuredCore(Core):
    """It serves only the dense projector, so V is G, B is A, and `inverse` is never set."""

    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        cone = frame.cone
        like = frame.point
        # Collect H ≈ diag(d) + Σ σ v vᵀ. Two lists start with an empty array, in case of no terms.
        all_d = []
        all_v = [like[None][:0]]
        all_signs = [like[:0]]
        approximations = frame.each(lambda metric: metric.approximation())
        for stack, start, (d, v, signs) in zip(
            cone.stacks, cone.starts, approximations, strict=True
        ):
            if kept_terms(stack):
                all_v.append(spread(v, start, cone.dim))
                all_d.append(d)
                all_signs.append(signs.ravel())
            else:  # only the terms' diagonal is kept
                all_d.append(abs(d + (signs * v**2).sum(axis=0)))

        diagonal = entrywise(xp.square, V).T @ xp.join(all_d)
        if P is not None:
            diagonal = diagonal + diagonal_of(P)
        least = xp.lowest(xp.where(diagonal > 0, diagonal, np.inf))
        diagonal = xp.where(
            diagonal > 0, diagonal, _UNSEEN_WEIGHT * xp.where(least < np.inf, least, 1)
        )
        terms_of_H = xp.concatenate(all_v, 0)
        terms_of_M = each(lambda v: V.T @ v, terms_of_H) if len(terms_of_H) else diagonal[None][:0]
        preconditioner = factor_bordered(
            diagonal, terms_of_M, xp.concatenate(all_signs), B, regularisation_scale
        )
        power = xp.where(regularisation_scale < CAREFUL, _USUAL_GOAL_POWER, _CAREFUL_GOAL_POWER)
        goal = (xp.eps(like) ** power).astype(like.dtype)
        return _ProjectedGradients(
            G=V, A=B, P=P, frame=frame, preconditioner=preconditioner, goal=goal
        )
