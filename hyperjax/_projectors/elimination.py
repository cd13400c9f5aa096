"""A projector that eliminates sparse pivots by gathers, and factors what they leave densely.

    [ P + G_sᵀ H G_s + G_cᵀ H G_c   Aᵀ   G_lᵀ ]      G_s: the short inequalities, multiplied out
    [ A                             0    0    ]      G_l: the long ones, which would fill it
    [ G_l                           0    −H⁻¹ ]      G_c: curved blocks, whose columns stay

A *node* is a row and column of this matrix: one of the n unknowns, the p equalities or the long
rows. `pivots.py` sorts the nodes into *levels*, each of which is eliminated at once, and a dense
*core*. It also gives each entry of one triangle, fill included, a *slot* in one flat vector. The
nodes' diagonal entries have the first slots. A *curved* block is any but an orthant. The unknowns
that it touches stay in the core, so G_cᵀ H G_c is added only there.

The variables of an l1 term or of a sum of squares go at once, and models of matrices mostly tie
each entry to a few others. Unlike the sparse projector, this one needs no callback.

Pivots are not chosen by size, so the diagonal is regularised. `solve` does not refine that away.
The caller must solve for corrections: it passes the residual of what it has, and adds the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Scalar, Vector, record, static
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

# An inequality of up to this many entries is multiplied out, which makes a term for each pair of
# them. A longer one becomes a node.
_SHORT_ROW = 8
# The diagonal's regularisation is the rounding unit to this power. More of it makes the pivots
# safer, and leaves the caller more to correct.
_REGULARISATION_POWER = 0.75
# A diagonal entry's update is made too large by this many units of rounding, so that no pivot
# cancels to mere rounding.
_UPDATE_EXCESS = 16


@record
class EliminatingProjector(Projector):
    """Apart from G_c's part, the matrix is a sum of *terms* numbers[left]·numbers[right]·H[row].

    The numbers are the values of G, A and P, and then a 1. H's diagonal is followed by a 1 too. So
    a term that is just an entry of A, P or G_l has those ones as its other two factors.
    """

    term_left: Indices
    term_right: Indices
    term_row: Indices
    term_slot: Indices  # the slot that each term adds to
    long_rows: Indices  # the rows of G that make up G_l
    ordering: Ordering
    curved: Entries  # G_c over the core's first columns; its values are indices into G's values
    gram: Gram  # the plan for G_cᵀ H G_c
    slot_count: int = static()
    definite: bool = static()  # whether the core holds no multiplier, so that Cholesky serves

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        """Factor the matrix as L D Lᵀ, level by level, up to the core."""
        take = xp.take
        ordering = self.ordering
        node_count = ordering.order.size
        p, n = A.shape
        one = xp.full(1, 1, frame.point)
        eps = xp.eps(frame.point)
        weight = balance(frame)

        # Sum the terms into their slots. One more slot stays 0, and stands for an absent entry.
        H = xp.join([*frame.cone.over(_orthant_diagonal, list(frame.frames), frame.point), one])
        numbers = xp.concatenate([*(values_of(M) for M in (G, A, P) if M is not None), one])
        terms = take(numbers, self.term_left) * take(numbers, self.term_right)
        terms = terms * take(H, self.term_row)
        diagonal_shift = eps**_REGULARISATION_POWER * regularisation_scale
        before_terms = [
            xp.full(n, diagonal_shift / weight, H),
            xp.full(p, -diagonal_shift * weight, H),
            -1 / take(H, self.long_rows),
            xp.full(self.slot_count + 1 - node_count, 0, H),
        ]
        slots = xp.add_at(xp.concatenate(before_terms), self.term_slot, terms)

        # With a level's pivots D and the entries E below them, L = E D⁻¹. The rest loses L Eᵀ.
        levels = []
        for level in ordering.levels:
            D_inverse = 1 / take(slots, level.pivots)
            E = take(slots, level.below.values)
            L = replace(level.below, values=E * take(D_inverse, level.below.columns))
            update = -take(L.values, level.left) * take(E, level.right)
            update *= xp.where(level.left == level.right, 1 + _UPDATE_EXCESS * eps, 1)
            slots = xp.add_at(slots, level.targets, update)
            levels.append((D_inverse, prepared(L), prepared(L.T)))

        # The dense level does the same by one matrix product, straight into the core.
        dense_count, core_order = ordering.dense.shape
        last_nodes = ordering.order[node_count - dense_count - core_order :]
        core = self._core_matrix(slots, G, frame)
        if dense_count:
            D_inverse = 1 / take(slots, last_nodes[:dense_count])
            ET = take(slots, ordering.dense)
            LT = D_inverse[:, None] * ET
            core -= cross(ET, LT)
            levels.append((D_inverse, LT.T, LT))

        shift = regularisation(regularisation_scale)
        signs = xp.where(last_nodes[dense_count:] < n, 1, -1)  # −1 at the core's multipliers
        return _EliminatedSaddle(
            order=ordering.order,
            places=ordering.places,
            levels=tuple(levels),
            core=(
                factor_definite(core, shift)
                if self.definite
                else factor_indefinite(core, weight ** (signs / 2), shift * signs)
            ),
        )

    def _core_matrix(self, slots: Vector, G: Operator, frame: StackedMetric) -> Matrix:
        """Return the core as a dense matrix: its slots, and G_cᵀ H G_c in its first columns."""
        order = self.ordering.order
        _, core_order = self.ordering.dense.shape
        core_slots, rows, columns = self.ordering.core_entries
        diagonal = xp.take(slots, order[order.size - core_order :])
        half = xp.put(xp.diagonal_matrix(diagonal / 2), (rows, columns), xp.take(slots, core_slots))
        if not self.curved.rows.size:
            return half + half.T
        G_c = replace(self.curved, values=xp.take(values_of(G), self.curved.values))
        padding = (0, core_order - G_c.shape[1])
        return half + half.T + xp.pad(self.gram(G_c, frame, inverse=False), padding)


def _orthant_diagonal(block: Block, metric: Metric, placeholder: Vector) -> Vector:
    """Return an orthant's H. No term reads a curved block's rows, so they get the placeholder."""
    return metric.diagonal(inverse=False) if block.separable else placeholder


@record
class _EliminatedSaddle(Saddle):
    order: Indices  # the nodes in the order of their elimination
    places: Indices  # each node's place in that order
    levels: tuple[tuple[Vector, Operator, Operator], ...]  # D⁻¹, L and Lᵀ of each level
    core: Definite | Indefinite

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Substitute forward through the levels, solve in the core, and substitute back."""
        n, p = top.size, bottom.size
        of_long_rows = xp.full(self.order.size - n - p, 0, top)
        right = xp.take(xp.concatenate([top, bottom, of_long_rows]), self.order)
        at_pivots = []  # each level's part of the right side
        for D_inverse, L, _ in self.levels:
            at_pivots.append(right[: D_inverse.size])
            right = right[D_inverse.size :] - L @ at_pivots[-1]
        solution = self.core.solve(right)
        for (D_inverse, _, LT), head in zip(self.levels[::-1], at_pivots[::-1], strict=True):
            solution = xp.concatenate([D_inverse * head - LT @ solution, solution])
        x_places, y_places = self.places[:n], self.places[n : n + p]
        return xp.take(solution, x_places), xp.take(solution, y_places)


class _MatrixTerms(NamedTuple):
    """Terms of one triangle of the matrix. A field that all terms share may be a single index."""

    first_node: Indices
    second_node: Indices
    left: Indices  # these three are as `EliminatingProjector` has them
    right: Indices
    row: Indices


def plan_elimination(
    A: Pattern, G: Pattern, P: Pattern, cone: StackedCone, for_xla: bool
) -> tuple[EliminatingProjector, float, float, float]:
    """Return the projector, the entries of its sparse factors, and its `Gram`'s cost and memory.

    With `for_xla`, each level's L is laid out for products in a trace.
    """
    p, n = A.shape
    m = G.shape[0]
    # G's entries, row by row: their rows, their columns, and their indices among its values.
    by_row = G.numbered()
    row_lengths = np.diff(by_row.indptr)
    rows = np.repeat(np.arange(m), row_lengths)
    columns = by_row.indices
    of_G = by_row.data - 1
    in_orthant = separable_rows(cone)
    is_long = in_orthant & (row_lengths > _SHORT_ROW)
    short = np.flatnonzero((in_orthant & ~is_long)[rows])
    long = np.flatnonzero(is_long[rows])
    curved = np.flatnonzero(~in_orthant[rows])

    # Where A's values, P's values and the final 1 are among the numbers. The 1 after H is at m.
    start_of_A = G.rows.size
    start_of_P = start_of_A + A.rows.size
    one = start_of_P + P.rows.size
    first, second = (short[places] for places in pairs_within(rows[short]))
    node_of_long_entry = n + p + np.cumsum(is_long)[rows[long]] - 1
    upper = np.flatnonzero(P.rows <= P.columns)
    groups = [
        _MatrixTerms(columns[first], columns[second], of_G[first], of_G[second], row=rows[first]),
        _MatrixTerms(node_of_long_entry, columns[long], of_G[long], right=one, row=m),
        _MatrixTerms(n + A.rows, A.columns, start_of_A + np.arange(A.rows.size), right=one, row=m),
        _MatrixTerms(P.rows[upper], P.columns[upper], start_of_P + upper, right=one, row=m),
    ]
    terms = _MatrixTerms(*np.hstack([np.stack(np.broadcast_arrays(*group)) for group in groups]))

    node_count = n + p + is_long.sum()
    has_diagonal = np.arange(node_count) >= n + p  # a long row has −H⁻¹ there
    has_diagonal[terms.first_node[terms.first_node == terms.second_node]] = True
    is_pinned = np.bincount(columns[curved], minlength=node_count) > 0
    ordering, term_slot, slot_count = order_pivots(
        terms.first_node, terms.second_node, has_diagonal, is_pinned, n, for_xla
    )

    # The pinned unknowns come first in the core, in their original order.
    G_c = Pattern(rows[curved], np.cumsum(is_pinned)[columns[curved]] - 1, (m, is_pinned.sum()))
    gram, gram_cost, gram_numbers = plan_gram(G_c, G_c.shape[1], cone)
    _, core_order = ordering.dense.shape
    core_nodes = ordering.order[node_count - core_order :]
    projector = EliminatingProjector(
        term_left=terms.left.astype(np.int32),
        term_right=terms.right.astype(np.int32),
        term_row=terms.row.astype(np.int32),
        term_slot=term_slot,
        long_rows=np.flatnonzero(is_long).astype(np.int32),
        ordering=ordering,
        curved=Entries(of_G[curved].astype(np.int32), G_c.rows, G_c.columns, G_c.shape),
        gram=gram,
        slot_count=slot_count,
        definite=bool((core_nodes < n).all()),
    )
    slots_of_dense_level = (ordering.dense < slot_count).sum()
    return projector, float(slot_count - slots_of_dense_level), gram_cost, gram_numbers
