"""The matrix-free core for general cones: conjugate gradients along the equalities.

Each frame offers its Hessian as a diagonal plus low-rank terms, exactly or roughly, and that is the
preconditioner. Where it is exact, one or two steps do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.operators import Operator, diagonal_of, entrywise
from hyperjax._blocks.stacked import Stack, StackedMetric, join, spread
from hyperjax._projectors.base import CAREFUL, Core, Saddle
from hyperjax._projectors.bordered import factor_bordered

# A stack's low-rank terms are kept up to this many, each a vector of the unknowns' length.
_MOST_TERMS = 1000
_MOST_STEPS = 300


def kept_terms(stack: Stack) -> int:
    terms = stack.count * stack.block.approximation_rank
    return terms if terms <= _MOST_TERMS else 0


class _Search(NamedTuple):
    x: Array
    y: Array
    residual: Array
    direction: Array
    size: Array
    goal: Array
    count: Array


@record
class _Projected(Saddle):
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
        """The first turn takes the preconditioner's own solution, which meets the equalities."""

        def iterate(old: _Search) -> _Search:
            first = old.count == 0
            step, dy = self.rough.solve(old.residual, jnp.where(first, bottom, 0))
            # Taking the multipliers' part out keeps the residual, and its rounding, small.
            residual = old.residual - self.A.T @ dy
            size = residual @ step
            direction = step + jnp.where(old.count > 1, size / old.size, 0) * old.direction
            image = self._apply(direction)
            curvature = direction @ image
            sound = first | ((curvature > 0) & (size > 0))
            length = jnp.where(first, 1, jnp.where(sound, size / curvature, 0))
            goal = jnp.where(first, self.accuracy * jnp.abs(size), old.goal)
            going = sound & (first | (size > goal))
            return _Search(
                old.x + length * direction, old.y + dy, residual - length * image, direction,
                size, goal, jnp.where(going, old.count + 1, _MOST_STEPS),
            )  # fmt: skip

        zero, nothing = jnp.zeros_like(top), jnp.zeros((), top.dtype)
        start = _Search(zero, jnp.zeros_like(bottom), top, zero, nothing, nothing, jnp.int32(0))
        found = jax.lax.while_loop(lambda search: search.count < _MOST_STEPS, iterate, start)
        return found.x, found.y


@record
class StructuredCore(Core):
    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        cone, dtype = frame.cone, frame.point.dtype
        diagonals, terms, signs = [], [jnp.zeros((0, cone.dim), dtype)], [jnp.zeros(0, dtype)]
        parts = frame.each(lambda own: own.approximation())
        for stack, start, (own, rows, sign) in zip(cone.stacks, cone.starts, parts, strict=True):
            if not kept_terms(stack):
                diagonals.append(jnp.abs(own + jnp.sum(sign[..., None] * rows**2, axis=1)))
                continue
            terms.append(spread(rows, start, cone.dim))
            diagonals.append(own)
            signs.append(sign.ravel())
        diagonal = entrywise(jnp.square, V).T @ join(diagonals)
        diagonal = diagonal if P is None else diagonal + diagonal_of(P)
        # A variable that only the equalities see is given little weight, as it truly has none.
        least = jnp.min(jnp.where(diagonal > 0, diagonal, jnp.inf))
        diagonal = jnp.where(diagonal > 0, diagonal, 1e-4 * jnp.where(least < jnp.inf, least, 1))
        pulled = jax.vmap(lambda row: V.T @ row)(jnp.concatenate(terms))
        rough = factor_bordered(diagonal, pulled, jnp.concatenate(signs), B, caution)
        accuracy = jnp.finfo(dtype).eps ** jnp.where(caution < CAREFUL, 0.8, 1.2)
        return _Projected(V, B, P, frame, rough, accuracy.astype(dtype))
