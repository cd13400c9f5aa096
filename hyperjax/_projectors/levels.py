"""The low-rank projector for a diagonal metric: sparse pivots by gathers, and a small dense core.

    [ P + G_sᵀ H G_s   Aᵀ   G_lᵀ   ]      G_s: the short rows of G, which are multiplied out
    [ A                0    0      ]      G_l: the long ones, which would fill the matrix
    [ G_l              0    −H⁻¹   ]

Models of matrices mostly tie each entry to a few others, and then no core is left at all. Pivots
are not chosen by size, so the diagonal is regularised, and the caller must solve for corrections.
"""

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.layouts import Padded
from hyperjax._backend.lu import LU, factor_lu
from hyperjax._backend.operators import Operator, values_of
from hyperjax._backend.sparse import Pattern, take
from hyperjax._blocks.stacked import StackedMetric
from hyperjax._projectors.base import Projector, Saddle
from hyperjax._projectors.pivots import Ordering, order_pivots, pairs_within

_SHORT_ROW = 8


@record
class LevelProjector(Projector):
    """A term is the product of two of the numbers: the values of G, A and P, then 1."""

    left: Array
    right: Array
    weights: Array  # the row of H that multiplies it too; one past the end for none
    slots: Array
    long_rows: Array
    ordering: Ordering
    size: int = static()  # the number of slots

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        H, (order, places, levels, core) = frame.diagonal(inverse=False), self.ordering
        one, eps = jnp.ones(1, H.dtype), jnp.finfo(H.dtype).eps
        numbers = jnp.concatenate([*(values_of(M) for M in (G, A, P) if M is not None), one])
        terms = take(numbers, self.left) * take(numbers, self.right)
        terms *= take(jnp.append(H, one), self.weights)
        share, (p, n) = eps**0.5, A.shape
        diagonal = [
            jnp.full(n, share * jnp.min(H)),
            jnp.full(p, -share / jnp.max(H)),
            -1 / take(H, self.long_rows),
            jnp.zeros(self.size - order.size, H.dtype),
        ]
        matrix, steps = _added(jnp.concatenate(diagonal), self.slots, terms), []
        for level in levels:
            inverse, beside = 1 / take(matrix, level.pivots), take(matrix, level.entries)
            scaled = beside * take(inverse, level.owners)
            update = -take(scaled, level.left) * take(beside, level.right)
            # The diagonal's update is a little too large, so that no pivot cancels to rounding.
            update *= jnp.where(level.left == level.right, 1 + 16 * eps, 1)
            matrix = _added(matrix, level.targets, update)
            lower, upper = (layout.fill(scaled) for layout in level.layouts)
            steps.append((inverse, lower, upper))
        rest = order[sum(level.pivots.size for level in levels) :]
        if not rest.size:
            return _Factor(order, places, tuple(steps), None)
        half = jnp.diag(take(matrix, rest) / 2).at[core[1:]].set(take(matrix, core[0]))
        return _Factor(order, places, tuple(steps), factor_lu(half + half.T))


def _added(matrix: Array, slots: Array, terms: Array) -> Array:
    return matrix.at[slots].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@record
class _Factor(Saddle):
    order: Array
    places: Array
    steps: tuple[tuple[Array, Padded, Padded], ...]  # D⁻¹, L and Lᵀ of each level
    core: LU | None

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        none = jnp.zeros(self.order.size - top.size - bottom.size, top.dtype)
        rest, heads = take(jnp.concatenate([top, bottom, none]), self.order), []
        for inverse, lower, _ in self.steps:
            heads.append(rest[: inverse.size])
            rest = rest[inverse.size :] - lower @ heads[-1]
        found = rest if self.core is None else self.core.solve(rest)
        for (inverse, _, upper), head in zip(self.steps[::-1], heads[::-1], strict=True):
            found = jnp.concatenate([inverse * head - upper @ found, found])
        x, y, _ = jnp.split(self.places, [top.size, top.size + bottom.size])
        return take(found, x), take(found, y)


def plan_levels(A: Pattern, G: Pattern, P: Pattern) -> tuple[LevelProjector, float, int]:
    """The projector, the entries of its sparse factors, and the order of its core."""
    (p, n), m, by_row = A.shape, G.shape[0], G.numbered()
    lengths, one = np.diff(by_row.indptr), G.rows.size + A.rows.size + P.rows.size
    rows, numbers, is_long = np.repeat(np.arange(m), lengths), by_row.data - 1, lengths > _SHORT_ROW
    short, long = np.flatnonzero(~is_long[rows]), np.flatnonzero(is_long[rows])
    first, second = (short[places] for places in pairs_within(rows[short]))
    upper, columns = np.flatnonzero(P.rows <= P.columns), by_row.indices
    kinds: list[tuple[Array, ...]] = [
        (columns[first], columns[second], numbers[first], numbers[second], rows[first]),
        (n + p + np.cumsum(is_long)[rows[long]] - 1, columns[long], numbers[long], one, m),
        (n + A.rows, A.columns, G.rows.size + np.arange(A.rows.size), one, m),
        (P.rows[upper], P.columns[upper], G.rows.size + A.rows.size + upper, one, m),
    ]
    i, j, *parts = np.hstack([np.stack(np.broadcast_arrays(*kind)) for kind in kinds])
    ready = np.arange(n + p + is_long.sum()) >= n + p
    ready[i[i == j]] = True
    ordering, slots, size = order_pivots(i, j, ready)
    indices = (v.astype(np.int32) for v in (*parts, slots, np.flatnonzero(is_long)))
    core = ready.size - sum(level.pivots.size for level in ordering.levels)
    return LevelProjector(*indices, ordering, size), float(size), core  # type: ignore[call-arg, arg-type]
