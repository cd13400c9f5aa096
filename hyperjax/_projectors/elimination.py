"""Sparse pivots by gathers, and a dense core for what they leave.

    [ P + G_sᵀ H G_s + G_cᵀ H G_c   Aᵀ   G_lᵀ ]      G_s: the short inequalities, multiplied out
    [ A                             0    0    ]      G_l: the long ones, which would fill it
    [ G_l                           0    −H⁻¹ ]      G_c: curved blocks, whose columns stay

The variables of an l1 term or of a sum of squares go at once, and models of matrices mostly tie
each entry to a few others. Pivots are not chosen by size, so the diagonal is regularised, and the
caller must solve for corrections.
"""

from dataclasses import replace

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.metric import Metric
from hyperjax._cones.interface.stacked import StackedCone, StackedMetric, separable_rows
from hyperjax._cones.packing import cross
from hyperjax._linalg.operators import Entries, Operator, prepared, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._projectors.base import Projector, Saddle, balance, regularisation
from hyperjax._projectors.gram import Gram, plan_gram
from hyperjax._projectors.pivots import Ordering, order_pivots, pairs_within
from hyperjax._projectors.saddle import Definite, Indefinite, factor_definite, factor_indefinite

_SHORT_ROW = 8


@record
class EliminatingProjector(Projector):
    """A term is the product of two of the numbers: the values of G, A and P, then 1."""

    left: Array
    right: Array
    weights: Array  # the row of H that multiplies it too; one past the end for none
    slots: Array
    long_rows: Array
    ordering: Ordering
    curved: Entries  # the places of G_c's entries in G, over the core's first columns
    gram: Gram
    size: int = static()  # the number of slots
    definite: bool = static()  # whether the core holds no multiplier

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        (order, places, levels, wide, _), take, (p, n) = self.ordering, xp.take, A.shape
        one, eps, weight = xp.full(1, 1, frame.point), xp.eps(frame.point), balance(frame)
        parts = frame.cone.over(_flat_diagonal, list(frame.frames), frame.point)
        H = join([*parts, one])
        numbers = xp.concatenate([*(values_of(M) for M in (G, A, P) if M is not None), one])
        terms = take(numbers, self.left) * take(numbers, self.right) * take(H, self.weights)
        share = eps**0.75 * regularisation_scale
        diagonal = [
            xp.full(n, share / weight, H),
            xp.full(p, -share * weight, H),
            -1 / take(H, self.long_rows),
            xp.full(self.size + 1 - order.size, 0, H),
        ]
        matrix, steps = xp.add_at(xp.concatenate(diagonal), self.slots, terms), []
        for level in levels:
            inverse, beside = 1 / take(matrix, level.pivots), take(matrix, level.beside.values)
            lower = replace(level.beside, values=beside * take(inverse, level.beside.columns))
            update = -take(lower.values, level.left) * take(beside, level.right)
            # The diagonal's update is a little too large, so that no pivot cancels to rounding.
            update *= xp.where(level.left == level.right, 1 + 16 * eps, 1)
            matrix = xp.add_at(matrix, level.targets, update)
            steps.append((inverse, prepared(lower), prepared(lower.T)))
        nodes, core = order[order.size - sum(wide.shape) :], self._core(matrix, G, frame)
        if len(wide):
            inverse, beside = 1 / take(matrix, nodes[: len(wide)]), take(matrix, wide)
            core -= cross(beside, upper := inverse[:, None] * beside)
            steps.append((inverse, upper.T, upper))
        shift, signs = regularisation(regularisation_scale), xp.where(nodes[len(wide) :] < n, 1, -1)
        if self.definite:
            return _EliminatedSaddle(order, places, tuple(steps), factor_definite(core, shift))
        factors = factor_indefinite(core, weight ** (signs / 2), shift * signs)
        return _EliminatedSaddle(order, places, tuple(steps), factors)

    def _core(self, matrix: Array, G: Operator, frame: StackedMetric) -> Array:
        order, (slots, *where) = self.ordering.order, self.ordering.core
        diagonal = xp.take(matrix, order[order.size - self.ordering.dense.shape[1] :])
        half = xp.put(xp.diagonal_matrix(diagonal / 2), tuple(where), xp.take(matrix, slots))
        if not self.curved.rows.size:
            return half + half.T
        V = replace(self.curved, values=xp.take(values_of(G), self.curved.values))
        return half + half.T + xp.pad(self.gram(V, frame, False), (0, len(half) - V.shape[1]))


def _flat_diagonal(block: Block, metric: Metric, like: Array) -> Array:
    return metric.diagonal(inverse=False) if block.separable else like


@record
class _EliminatedSaddle(Saddle):
    order: Array
    places: Array
    steps: tuple[tuple[Array, Operator, Operator], ...]  # D⁻¹, L and Lᵀ of each level
    core: Definite | Indefinite

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        none = xp.full(self.order.size - top.size - bottom.size, 0, top)
        rest, heads = xp.take(xp.concatenate([top, bottom, none]), self.order), []
        for inverse, lower, _ in self.steps:
            heads.append(rest[: inverse.size])
            rest = rest[inverse.size :] - lower @ heads[-1]
        found = self.core.solve(rest)
        for (inverse, _, upper), head in zip(self.steps[::-1], heads[::-1], strict=True):
            found = xp.concatenate([inverse * head - upper @ found, found])
        x, y = self.places[: top.size], self.places[top.size : top.size + bottom.size]
        return xp.take(found, x), xp.take(found, y)


def plan_elimination(
    A: Pattern, G: Pattern, P: Pattern, cone: StackedCone, for_xla: bool
) -> tuple[EliminatingProjector, float, float, float]:
    """The projector; the entries of its sparse factors; the curved blocks' cost, and numbers."""
    (p, n), m, by_row, flat = A.shape, G.shape[0], G.numbered(), separable_rows(cone)
    lengths, one = np.diff(by_row.indptr), G.rows.size + A.rows.size + P.rows.size
    rows, numbers, columns = np.repeat(np.arange(m), lengths), by_row.data - 1, by_row.indices
    is_long = flat & (lengths > _SHORT_ROW)
    short, long, curved = (np.flatnonzero(v[rows]) for v in (flat & ~is_long, is_long, ~flat))
    first, second = (short[places] for places in pairs_within(rows[short]))
    upper = np.flatnonzero(P.rows <= P.columns)
    kinds: list[tuple[Array, ...]] = [
        (columns[first], columns[second], numbers[first], numbers[second], rows[first]),
        (n + p + np.cumsum(is_long)[rows[long]] - 1, columns[long], numbers[long], one, m),
        (n + A.rows, A.columns, G.rows.size + np.arange(A.rows.size), one, m),
        (P.rows[upper], P.columns[upper], G.rows.size + A.rows.size + upper, one, m),
    ]
    i, j, *parts = np.hstack([np.stack(np.broadcast_arrays(*kind)) for kind in kinds])
    ready = np.arange(n + p + is_long.sum()) >= n + p
    ready[i[i == j]] = True
    pinned = np.bincount(columns[curved], minlength=ready.size) > 0
    ordering, slots, size = order_pivots(i, j, ready, pinned, n, for_xla)
    own = Pattern(rows[curved], np.cumsum(pinned)[columns[curved]] - 1, (m, pinned.sum()))
    gram, *figures = plan_gram(own, own.shape[1], cone)
    V = Entries(numbers[curved].astype(np.int32), own.rows, own.columns, own.shape)
    indices = (v.astype(np.int32) for v in (*parts, slots, np.flatnonzero(is_long)))
    definite = bool((ordering.order[ready.size - ordering.dense.shape[1] :] < n).all())
    projector = EliminatingProjector(*indices, ordering, V, gram, size, definite)  # type: ignore[call-arg, arg-type]
    return projector, float(size - (ordering.dense < size).sum()), *figures  # type: ignore[return-value]
