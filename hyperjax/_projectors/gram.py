"""The dense matrix VᵀHV, or VᵀH⁻¹V, built from V's sparsity without forming H."""

from typing import Any, cast

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.interface.metric import Metric
from hyperjax._cones.interface.stacked import Stack, StackedCone, StackedMetric
from hyperjax._cones.packing import by_rows
from hyperjax._cones.psd.frame import MatrixFrame
from hyperjax._linalg.operators import Operator, densify, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.loops import each, repeat
from hyperjax._projectors.minors import Minors, minor_gram, plan_minors, touched_rows

# What one gathered or scattered number costs, in operations of a matrix product.
_GATHER = 60.0
_SCATTER = 250.0
# What one turn of a loop costs, however little it does.
_TURN = 1e5
# A dense Gram matrix that costs less is not worth a look at the sparsity.
_PLANNING = 1e4
# PSD blocks that touch this many columns are taken one at a time, which keeps each in the cache.
_WIDE_BLOCK = 64


@record
class _Spread:
    """Where some of V's entries go in a dense array."""

    entries: Array
    places: tuple[Array, ...]
    shape: tuple[int, ...] = static()

    def fill(self, values: Array) -> Array:
        return xp.put(xp.full(self.shape, 0, values), self.places, xp.take(values, self.entries))


@record
class _DenseRows:
    """A stack's rows of V as one dense array of shape (columns, count, dim)."""

    spread: _Spread | None
    start: int = static()

    def add(self, total: Array, V: Operator, stack: Stack, metric: Metric, inverse: bool) -> Array:
        if self.spread is None:
            rows = densify(V)[self.start : self.start + stack.size]
            vectors = rows.T.reshape(-1, stack.count, stack.block.dim)
        else:
            vectors = self.spread.fill(values_of(V))
        left, right = (v.reshape(len(v), -1) for v in metric.halves(vectors, inverse))
        return _plus(total, left @ by_rows(right.T))


@record
class _TouchedColumns:
    """Each block with only the columns that touch it; None stands for all of V's columns.

    A light column has few entries in the block, and pairs of them are read from `Metric.entries`.
    A heavy column is made dense and multiplied by H.
    """

    columns: Array | None
    heavy: _Spread
    heavy_columns: Array
    light: _Spread
    light_slots: Array
    positions: Array
    minors: Minors | None  # where the light columns are cheaper as submatrices

    def add(self, total: Array, V: Operator, stack: Stack, metric: Metric, inverse: bool) -> Array:
        heavy, light = (part.fill(values_of(V)) for part in (self.heavy, self.light))
        where = (self.light_slots, self.positions, self.minors)
        parts = (metric, heavy, self.heavy_columns, light, *where)
        if self.columns is None:
            return _plus(total, _block_grams(inverse, *parts)[0])
        columns, order = self.columns, V.shape[1]
        columns = columns.astype(int) if order**2 >= 2**31 else columns

        def scattered(flat: Array, columns: Array, *parts: Any) -> Array:
            places = columns[:, :, None] * order + columns[:, None]
            return xp.add_at(flat, places.ravel(), _block_grams(inverse, *parts).ravel())

        def one(k: Array, flat: Array) -> Array:
            return scattered(flat, *jax.tree.map(lambda v: xp.take(v, k)[None], (columns, *parts)))

        flat = xp.full(order**2, 0, light) if total is None else total.ravel()
        if columns.shape[1] >= _WIDE_BLOCK and isinstance(metric, MatrixFrame):
            return repeat(stack.count, one, flat).reshape(order, order)
        return scattered(flat, columns, *parts).reshape(order, order)


def _plus(total: Array | None, term: Array) -> Array:
    return term if total is None else total + term


def _block_grams(
    inverse: bool,
    metric: Metric,
    heavy: Array,
    heavy_columns: Array,
    light: Array,
    slots: Array,
    positions: Array,
    minors: Minors | None,
) -> Array:
    heavy, (_, depth, width) = heavy.swapaxes(0, 1), light.shape

    def contract(matrices: Array) -> Array:
        """Lᵀ·matrix, where L holds the light columns at `positions`."""
        matrices = xp.contiguous(matrices)

        def term(k: Array) -> Array:
            values, rows = (xp.take(v.swapaxes(0, 1), k) for v in (light, slots))
            return values[..., None] * xp.take_each(matrices, rows)

        if depth <= 4:
            return sum(map(term, range(1, depth)), term(0))
        return repeat(depth - 1, lambda k, partial: partial + term(k + 1), term(0))

    if depth == 0:
        return metric.gram(heavy, inverse)
    if minors is not None:
        middles = cast(MatrixFrame, metric).middle(inverse)
        gram = each(minor_gram, *minors, light, middles)
    elif depth == 1:
        gram = metric.entries(xp.take_each(positions, slots[:, 0]), inverse)
        gram *= light
        gram *= light.mT
    else:
        gram = contract(contract(metric.entries(positions, inverse)).mT)
    if not len(heavy):
        return gram
    images = (metric.inverse_hessian if inverse else metric.hessian)(heavy).transpose(1, 2, 0)
    # A heavy column's place among the block's columns, as a row of zeros and a one.
    chosen = (heavy_columns[..., None] == xp.arange(width, light)).astype(light.dtype)
    sides = contract(xp.take_each(images, positions)) + chosen.mT @ metric.gram(heavy, inverse) / 2
    gram += xp.concatenate([sides, chosen.mT]) @ xp.concatenate([chosen, sides.mT], 1)
    return gram


@record
class Gram:
    parts: tuple[_DenseRows | _TouchedColumns | None, ...]  # None for a stack without entries

    def __call__(self, V: Operator, frame: StackedMetric, inverse: bool) -> Array:
        total = None
        for part, stack, metric in zip(self.parts, frame.cone.stacks, frame.frames, strict=True):
            total = part.add(total, V, stack, metric, inverse) if part and V.shape[1] else total
        return xp.full((V.shape[1],) * 2, 0, frame.point) if total is None else total


def plan_gram(pattern: Pattern | None, width: int, cone: StackedCone) -> tuple[Gram, float, float]:
    """The cheapest plan for a V with this pattern, or a dense V; its cost; the numbers it holds."""
    plans = [
        _plan_stack(pattern, width, stack, start)
        for stack, start in zip(cone.stacks, cone.starts, strict=True)
    ]
    parts, costs, sizes = zip(*plans, strict=True)
    return Gram(parts), sum(costs), max(sizes)


def _ranks(groups: Array) -> Array:
    """Each element's number within its run of equal, sorted `groups`."""
    return np.arange(groups.size) - np.searchsorted(groups, groups)


def _indices(*arrays: Array) -> tuple[Array, ...]:
    return tuple(np.asarray(array, np.int32) for array in arrays)


def _plan_stack(pattern: Pattern | None, width: int, stack: Stack, start: int) -> Any:
    count, dim, per_column = stack.count, stack.block.dim, stack.block.costs.hessian
    whole_cost = count * width * (per_column + 2.0 * dim * width)
    whole_size = 6.0 * stack.size * width
    if pattern is None:
        return _DenseRows(None, start), whole_cost, whole_size
    entries = np.flatnonzero((pattern.rows >= start) & (pattern.rows < start + stack.size))
    block, position = np.divmod(pattern.rows[entries].astype(np.int64) - start, dim)
    column = pattern.columns[entries]
    if not entries.size:
        return None, 0.0, 0.0
    if whole_cost > _PLANNING:
        local = _plan_local(entries, block, position, column, width, stack)
        if local[1] < whole_cost:
            return local
    spread = _Spread(
        entries.astype(np.int32), _indices(column, block, position), (width, count, dim)
    )
    return _DenseRows(spread, start), whole_cost, whole_size


def _plan_local(
    entries: Array, block: Array, position: Array, column: Array, width: int, stack: Stack
) -> Any:
    count, dim = stack.count, stack.block.dim
    order = np.argsort(block * width + column, kind="stable")
    entries, block, position, column = entries[order], block[order], position[order], column[order]
    pairs, pair, lengths = np.unique(
        block * width + column, return_inverse=True, return_counts=True
    )
    pair_block, pair_column = np.divmod(pairs, width)
    pair_slot = _ranks(pair_block)
    touched = int(pair_slot.max()) + 1

    def most(blocks: Array) -> int:
        return int(np.bincount(blocks, minlength=1).max())

    is_matrix = stack.block.semidefinite and not stack.block.hermitian and lengths.max() > 1
    if is_matrix:
        rows, ranks, orders = touched_rows(pair, position, stack.block.degree)

    def gathers(depth: int) -> tuple[float, float]:
        """For the pairs of light columns: entry by entry, and as submatrices."""
        spots = min(dim, most(block[lengths[pair] <= depth]))
        turn = touched * (spots + touched) + 2 * _TURN / _GATHER / count
        by_entries = 3 * spots**2 + (depth > 1) * depth * turn
        by_entries += stack.block.costs.entries(spots) / _GATHER
        if not is_matrix or depth <= 1:
            return by_entries, np.inf
        order = orders[lengths <= depth].max()
        return by_entries, 3.0 * (order * touched) ** 2 + order**2 * _TURN / _GATHER

    def cost(depth: int) -> float:
        heavy = most(pair_block[lengths > depth])
        dense = heavy * (stack.block.costs.hessian + 2.0 * dim * heavy)
        return count * (dense + _GATHER * (min(gathers(depth)) + depth * heavy * touched))

    depths = set(np.sort(lengths)[np.arange(9) * (lengths.size - 1) // 8].tolist())
    depth = min([0, *depths], key=cost) if stack.block.reads_entries else 0
    depth, everywhere = int(depth), count == 1 and depth > 0 and 2 * touched > width
    columns = None
    if everywhere:
        pair_slot, touched = pair_column, width
    else:
        columns = np.zeros((count, touched), np.int32)
        columns[pair_block, pair_slot] = pair_column

    is_heavy = lengths > depth
    heavy_slot = np.zeros(pairs.size, int)
    heavy_slot[is_heavy] = _ranks(pair_block[is_heavy])
    heavy_columns = np.zeros((count, most(pair_block[is_heavy])), np.int32)
    heavy_columns[pair_block[is_heavy], heavy_slot[is_heavy]] = pair_slot[is_heavy]
    big = is_heavy[pair]
    places = _indices(block[big], heavy_slot[pair[big]], position[big])
    heavy = _Spread(entries[big].astype(np.int32), places, (*heavy_columns.shape, dim))

    spots, spot = np.unique(block[~big] * dim + position[~big], return_inverse=True)
    spot_slot = _ranks(spots // dim)
    positions = np.zeros((count, most(spots // dim)), np.int32)
    positions[spots // dim, spot_slot] = spots % dim
    places = _indices(block[~big], _ranks(pair)[~big], pair_slot[pair[~big]])
    light = _Spread(entries[~big].astype(np.int32), places, (count, depth, touched))
    slots = np.zeros(light.shape, np.int32)
    slots[places] = spot_slot[spot]

    minors, side = None, positions.shape[1]
    if np.argmin(gathers(depth)):
        minors = plan_minors(rows[:, ~big], ranks[:, ~big], places, light.shape)
        side = minors.supports[0].size
    plan = _TouchedColumns(columns, heavy, heavy_columns, light, slots, positions, minors)
    size = count * (6.0 * heavy_columns.shape[1] * dim + 2.0 * (side + touched) ** 2)
    return plan, cost(depth) + (0 if everywhere else _SCATTER * count * touched**2), size
