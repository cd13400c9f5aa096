"""The dense matrix VᵀHV, or VᵀH⁻¹V, built from V's sparsity without forming H."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.operators import Operator, densify, values_of
from hyperjax._backend.sparse import Pattern, take
from hyperjax._blocks.matrix import Matrix
from hyperjax._blocks.matrix_frame import MatrixFrame
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.stacked import Stack, StackedCone, StackedMetric, over_blocks
from hyperjax._projectors.minors import Minors, plan_minors, touched_rows

# What one gathered or scattered number costs, in operations of a matrix product.
_GATHER = 60.0
_SCATTER = 250.0
# Blocks that touch this many columns are taken one at a time, which keeps each in the cache.
_WIDE_BLOCK = 64


@record
class _Spread:
    """Where some of V's entries go in a dense array."""

    entries: Array
    places: tuple[Array, ...]
    shape: tuple[int, ...] = static()

    def fill(self, values: Array) -> Array:
        return jnp.zeros(self.shape, values.dtype).at[self.places].set(take(values, self.entries))


@record
class _Whole:
    """A stack's rows of V as one dense array of shape (count, columns, dim)."""

    spread: _Spread | None
    start: int = static()

    def add(self, total: Array, V: Operator, stack: Stack, frames: Metric, inverse: bool) -> Array:
        if self.spread is None:
            rows = densify(V)[self.start : self.start + stack.size]
            vectors = rows.reshape(stack.count, stack.block.dim, -1).swapaxes(1, 2)
        else:
            vectors = self.spread.fill(values_of(V))
        if stack.count == 1:
            return total + over_blocks(lambda f, v: f.gram(v, inverse), 1, frames, vectors)[0]
        images = jax.vmap(lambda frame, v: _apply(frame, v, inverse))(frames, vectors)
        return total + jnp.einsum("kid,kjd->ij", images, vectors)


@record
class _Local:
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

    def add(self, total: Array, V: Operator, stack: Stack, frames: Metric, inverse: bool) -> Array:
        values = values_of(V)
        heavy, light = self.heavy.fill(values), self.light.fill(values)
        where = (self.light_slots, self.positions, self.minors)
        parts = (frames, heavy, self.heavy_columns, light, *where)
        gram = functools.partial(_block_gram, inverse=inverse)
        if self.columns is None:
            return total + over_blocks(gram, stack.count, *parts).sum(axis=0)
        if self.columns.shape[1] < _WIDE_BLOCK:
            return _scatter(total, self.columns, over_blocks(gram, stack.count, *parts))

        def add_one(partial: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            return _scatter(partial, block[0], gram(*block[1:])), None

        return jax.lax.scan(add_one, total, (self.columns, *parts))[0]


def _scatter(total: Array, columns: Array, grams: Array) -> Array:
    """Add each gram to the principal submatrix at its columns."""
    columns = columns.astype(int) if total.size >= 2**31 else columns
    places = (columns[..., :, None] * len(total) + columns[..., None, :]).ravel()
    slots = total.ravel().at[places]
    flat = slots.add(grams.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
    return flat.reshape(total.shape)


def _apply(frame: Metric, vectors: Array, inverse: bool) -> Array:
    return jax.vmap(frame.inverse_hessian if inverse else frame.hessian)(vectors)


def _block_gram(
    frame: Metric,
    heavy: Array,
    heavy_columns: Array,
    light: Array,
    slots: Array,
    positions: Array,
    minors: Minors | None,
    inverse: bool,
) -> Array:
    depth, width = light.shape

    def contract(matrix: Array) -> Array:
        """Lᵀ·matrix, where L holds the light columns at `positions`."""

        def term(k: Array) -> Array:
            return light[k][:, None] * take(matrix, slots[k])

        if depth <= 4:
            return sum(map(term, range(depth)))
        return jax.lax.fori_loop(1, depth, lambda k, partial: partial + term(k), term(0))

    if depth == 0:
        return frame.gram(heavy, inverse)
    if minors is not None:
        gram = minors.gram(light, cast(MatrixFrame, frame).matrix(inverse))
    elif depth == 1:
        gram = frame.entries(positions[slots[0]], inverse) * light * light.T
    else:
        gram = contract(contract(frame.entries(positions, inverse)).T)
    if not len(heavy):
        return gram
    rows = contract(_apply(frame, heavy, inverse)[:, positions].T).T
    rows = rows.at[:, heavy_columns].add(frame.gram(heavy, inverse) / 2)
    return gram.at[heavy_columns].add(rows).at[:, heavy_columns].add(rows.T)


@record
class Gram:
    parts: tuple[_Whole | _Local | None, ...]  # None for a stack without entries

    def __call__(self, V: Operator, frame: StackedMetric, inverse: bool) -> Array:
        total = jnp.zeros((V.shape[1], V.shape[1]), frame.point.dtype)
        if total.size:
            for part, stack, frames in zip(
                self.parts, frame.cone.stacks, frame.frames, strict=True
            ):
                total = part.add(total, V, stack, frames, inverse) if part else total
        return total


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
    count, dim, per_column = stack.count, stack.block.dim, stack.block.hessian_cost
    whole_cost = count * width * (per_column + 2.0 * dim * width)
    whole_size = 6.0 * stack.size * width
    if pattern is None:
        return _Whole(None, start), whole_cost, whole_size
    entries = np.flatnonzero((pattern.rows >= start) & (pattern.rows < start + stack.size))
    block, position = np.divmod(pattern.rows[entries].astype(np.int64) - start, dim)
    column = pattern.columns[entries]
    if not entries.size:
        return None, 0.0, 0.0
    local = _plan_local(entries, block, position, column, width, stack)
    if local[1] < whole_cost:
        return local
    spread = _Spread(
        entries.astype(np.int32), _indices(block, column, position), (count, width, dim)
    )
    return _Whole(spread, start), whole_cost, whole_size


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

    is_matrix = isinstance(stack.block, Matrix) and lengths.max() > 1
    if is_matrix:
        rows, ranks, orders = touched_rows(pair, position, stack.block.degree)

    def gathers(depth: int) -> tuple[float, float]:
        """For the pairs of light columns: entry by entry, and as submatrices."""
        spots = min(dim, most(block[lengths[pair] <= depth]))
        by_entries = 3 * spots**2 + (depth > 1) * depth * touched * (spots + touched)
        if not is_matrix or depth <= 1:
            return by_entries, np.inf
        return by_entries, 3.0 * (orders[lengths <= depth].max() * touched) ** 2

    def cost(depth: int) -> float:
        heavy = most(pair_block[lengths > depth])
        dense = heavy * (stack.block.hessian_cost + 2.0 * dim * heavy)
        return count * (dense + _GATHER * (min(gathers(depth)) + depth * heavy * touched))

    depths = np.unique(np.quantile(lengths, np.linspace(0, 1, 9), method="lower"))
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
    plan = _Local(columns, heavy, heavy_columns, light, slots, positions, minors)
    size = count * (6.0 * heavy_columns.shape[1] * dim + 2.0 * (side + touched) ** 2)
    return plan, cost(depth) + (0 if everywhere else _SCATTER * count * touched**2), size
