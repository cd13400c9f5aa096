"""The dense *Gram matrix* VᵀHV, or VᵀH⁻¹V, built from V's sparsity without forming H.

H is block diagonal, so the result is a sum over the *stacks*. A stack is `count` blocks of the cone
of one kind, each with `dim` rows of V. `plan_gram` chooses one of two ways for each stack:

- `_DenseRows` makes the stack's rows dense, and multiplies every column by H.
- `_TouchedColumns` gives each block only the columns that have entries in it. There a *light*
  column has at most `depth` entries, and pairs of such columns are summed from single entries of H.
  A *heavy* column has more, and is made dense and multiplied by H.

All blocks of a stack are padded with zeros to the same shapes. A cost is a time, in the operations
of a matrix product, and memory is counted in floats.
"""

from typing import Any, cast

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Matrix, Scalar, Vector, record, static
from hyperjax._cones.interface.metric import Metric
from hyperjax._cones.interface.stacked import Stack, StackedCone, StackedMetric
from hyperjax._cones.packing import by_rows
from hyperjax._cones.psd.frame import MatrixFrame
from hyperjax._linalg.operators import Operator, densify, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.loops import each, repeat
from hyperjax._projectors.minors import Minors, minor_gram, plan_minors, touched_rows

# What it costs to gather one number, and to scatter one.
_GATHER_COST = 60.0
_SCATTER_COST = 250.0
# What one turn of a loop costs, however little it does.
_TURN_COST = 1e5
# A dense Gram matrix that costs less is not worth a look at the sparsity.
_PLANNING_COST = 1e4
# PSD blocks that touch this many columns are taken one at a time, which keeps each in the cache.
_WIDE_BLOCK = 64
# Up to this depth a trace writes out the sum over a light column's entries. A loop is slower to
# run, but does not make the program longer.
_MOST_UNROLLED = 4
# The depths that are tried cut the sorted lengths of the columns into this many equal parts.
_DEPTH_QUANTILES = 8


@record
class _DensePlacement:
    """Where some of V's entries go in a dense array, which is zero elsewhere."""

    entries: Indices  # into V's values
    places: tuple[Indices, ...]  # one index array for each axis
    shape: tuple[int, ...] = static()

    def fill(self, values: Vector) -> Array:
        return xp.put(xp.full(self.shape, 0, values), self.places, xp.take(values, self.entries))


@record
class _DenseRows:
    """A stack's rows of V as one dense array of shape (columns, count, dim)."""

    placement: _DensePlacement | None  # None if V is dense
    first_row: int = static()

    def add(
        self, total: Matrix | None, V: Operator, stack: Stack, metric: Metric, inverse: bool
    ) -> Matrix:
        """Return `total` plus this stack's part of the Gram matrix. None stands for zero."""
        if self.placement is None:
            rows = densify(V)[self.first_row : self.first_row + stack.size]
            columns = rows.T.reshape(-1, stack.count, stack.block.dim)
        else:
            columns = self.placement.fill(values_of(V))
        left, right = (half.reshape(len(half), -1) for half in metric.halves(columns, inverse))
        return _plus(total, left @ by_rows(right.T))


@record
class _TouchedColumns:
    """A stack whose blocks each take only the columns of V that touch them.

    Each block numbers those as its `touched` *local* columns. Their small Gram matrix is computed,
    and scattered into the whole. A column may be light in one block and heavy in another.
    """

    # (count, touched): the column of V for each local one. None if one block takes all of V's.
    columns: Indices | None
    heavy: _DensePlacement  # (count, heavy columns, dim)
    heavy_columns: Indices  # (count, heavy columns): the local number of each
    light: _DensePlacement  # (count, depth, touched): each light column's values; 0 for a heavy one
    light_slots: Indices  # (count, depth, touched): where in `positions` each value's row is
    positions: Indices  # (count, any): the block's rows in which some light column has an entry
    minors: Minors | None  # if the light columns are cheaper as submatrices of a PSD block

    def add(
        self, total: Matrix | None, V: Operator, stack: Stack, metric: Metric, inverse: bool
    ) -> Matrix:
        """Return `total` plus this stack's part of the Gram matrix. NumPy may change `total`."""
        heavy = self.heavy.fill(values_of(V))
        light = self.light.fill(values_of(V))
        # These are the arguments of `_local_grams`. Each has the blocks along its first axis.
        by_block = (
            metric,
            heavy,
            self.heavy_columns,
            light,
            self.light_slots,
            self.positions,
            self.minors,
        )
        if self.columns is None:
            return _plus(total, _local_grams(inverse, *by_block)[0])
        order = V.shape[1]
        # An index into the flattened result may not fit in 32 bits.
        columns = self.columns.astype(int) if order**2 >= 2**31 else self.columns

        def add_blocks(flat_total: Vector, columns: Indices, *by_block: Any) -> Vector:
            places = columns[:, :, None] * order + columns[:, None]
            return xp.add_at(flat_total, places.ravel(), _local_grams(inverse, *by_block).ravel())

        def add_one_block(k: Scalar, flat_total: Vector) -> Vector:
            of_block = jax.tree.map(lambda leaf: xp.take(leaf, k)[None], (columns, *by_block))
            return add_blocks(flat_total, *of_block)

        flat_total = xp.full(order**2, 0, light) if total is None else total.ravel()
        if columns.shape[1] >= _WIDE_BLOCK and isinstance(metric, MatrixFrame):
            return repeat(stack.count, add_one_block, flat_total).reshape(order, order)
        return add_blocks(flat_total, columns, *by_block).reshape(order, order)


def _plus(total: Matrix | None, term: Matrix) -> Matrix:
    return term if total is None else total + term


def _local_grams(
    inverse: bool,
    metric: Metric,
    heavy: Array,
    heavy_columns: Indices,
    light: Array,
    light_slots: Indices,
    positions: Indices,
    minors: Minors | None,
) -> Matrix:
    """Return each block's Gram matrix of its local columns, of shape (count, touched, touched).

    The arguments are as in `_TouchedColumns`. A block's columns are L + K E, where L has the light
    ones, K has the heavy ones side by side, and E's rows of zeros and a one put those in their
    places. So the result is LᵀHL + S E + (S E)ᵀ, with S = LᵀHK + Eᵀ(KᵀHK)/2.

    For each block, `metric.gram` gives KᵀHK, and `metric.entries` gives H's principal submatrix at
    some rows. `HK` has the shape (count, dim, heavy columns).
    """
    heavy = heavy.swapaxes(0, 1)  # a metric takes further vectors along the first axis
    _, depth, touched = light.shape

    def LT_times(matrices: Matrix) -> Matrix:
        """Return Lᵀ times each block's matrix, which has a row for each of the `positions`."""
        matrices = xp.contiguous(matrices)

        def term(k: Scalar) -> Matrix:
            """Return what the k-th entries of the light columns contribute."""
            values = xp.take(light.swapaxes(0, 1), k)
            rows = xp.take(light_slots.swapaxes(0, 1), k)
            return values[..., None] * xp.take_each(matrices, rows)

        if depth <= _MOST_UNROLLED:
            return sum(map(term, range(1, depth)), term(0))
        return repeat(depth - 1, lambda k, partial: partial + term(k + 1), term(0))

    if depth == 0:  # every column is heavy
        return metric.gram(heavy, inverse)
    # First LᵀHL.
    if minors is not None:
        W = cast(MatrixFrame, metric).middle(inverse)
        gram = each(minor_gram, minors.supports, minors.entry_places, light, W)
    elif depth == 1:  # each entry of the result is one entry of H, times two values
        gram = metric.entries(xp.take_each(positions, light_slots[:, 0]), inverse)
        gram *= light
        gram *= light.mT
    else:
        gram = LT_times(LT_times(metric.entries(positions, inverse)).mT)
    if not len(heavy):
        return gram
    HK = (metric.inverse_hessian if inverse else metric.hessian)(heavy).transpose(1, 2, 0)
    E = (heavy_columns[..., None] == xp.arange(touched, light)).astype(light.dtype)
    S = LT_times(xp.take_each(HK, positions)) + E.mT @ metric.gram(heavy, inverse) / 2
    gram += xp.concatenate([S, E.mT]) @ xp.concatenate([E, S.mT], 1)
    return gram


@record
class Gram:
    """The plan for the Gram matrix of any V with one pattern. Calling it computes that matrix."""

    stack_plans: tuple[_DenseRows | _TouchedColumns | None, ...]  # None if V has no entry there

    def __call__(self, V: Operator, frame: StackedMetric, inverse: bool) -> Matrix:
        order = V.shape[1]
        total = None
        stacks = frame.cone.stacks
        for plan, stack, metric in zip(self.stack_plans, stacks, frame.frames, strict=True):
            if plan is not None and order:
                total = plan.add(total, V, stack, metric, inverse)
        return xp.full((order, order), 0, frame.point) if total is None else total


def plan_gram(pattern: Pattern | None, width: int, cone: StackedCone) -> tuple[Gram, float, float]:
    """Return the cheapest plan for a V of `width` columns, its cost, and its memory.

    The pattern is None for a dense V.
    """
    choices = [
        _plan_stack(pattern, width, stack, first_row)
        for stack, first_row in zip(cone.stacks, cone.starts, strict=True)
    ]
    plans, costs, memories = zip(*choices, strict=True)
    return Gram(plans), sum(costs), max(memories)  # the stacks are computed one after another


def _plan_stack(
    pattern: Pattern | None, width: int, stack: Stack, first_row: int
) -> tuple[_DenseRows | _TouchedColumns | None, float, float]:
    """Return the cheaper of the two plans for one stack, its cost, and its memory."""
    count, dim = stack.count, stack.block.dim
    dense_cost = count * width * (stack.block.costs.hessian + 2.0 * dim * width)
    dense_memory = 6.0 * stack.size * width
    if pattern is None:
        return _DenseRows(None, first_row), dense_cost, dense_memory
    entries = np.flatnonzero((pattern.rows >= first_row) & (pattern.rows < first_row + stack.size))
    if not entries.size:
        return None, 0.0, 0.0
    blocks, positions = np.divmod(pattern.rows[entries].astype(np.int64) - first_row, dim)
    columns = pattern.columns[entries]
    if dense_cost > _PLANNING_COST:
        planner = _TouchedColumnsPlanner(stack, width, entries, blocks, positions, columns)
        plan, cost, memory = planner.plan()
        if cost < dense_cost:
            return plan, cost, memory
    places = _as_int32(columns, blocks, positions)
    placement = _DensePlacement(entries.astype(np.int32), places, (width, count, dim))
    return _DenseRows(placement, first_row), dense_cost, dense_memory


class _TouchedColumnsPlanner:
    """It finds the cheapest depth for one stack, and lays V's entries out for that depth.

    A *piece* is the part of one column that lies in one block, and its *length* is its number of
    entries. An entry's *position* is its row within its block. Entries and pieces are both sorted
    by block, and then by column.
    """

    def __init__(
        self,
        stack: Stack,
        width: int,
        entries: Indices,
        blocks: Indices,
        positions: Indices,
        columns: Indices,
    ) -> None:
        self.stack = stack
        self.width = width
        keys = blocks * width + columns
        order = np.argsort(keys, kind="stable")
        self.entries = entries[order]
        self.entry_block = blocks[order]
        self.entry_position = positions[order]
        piece_keys, self.entry_piece, self.lengths = np.unique(
            keys[order], return_inverse=True, return_counts=True
        )
        self.piece_block, self.piece_column = np.divmod(piece_keys, width)

        # In a real PSD block each piece is a symmetric matrix, which `minors.py` can exploit.
        block = stack.block
        self.may_use_minors = block.semidefinite and not block.hermitian and self.lengths.max() > 1
        if self.may_use_minors:
            self.matrix_rows, self.minor_rows, self.minor_orders = touched_rows(
                self.entry_piece, self.entry_position, block.degree
            )

    def plan(self) -> tuple[_TouchedColumns, float, float]:
        """Return the plan, its cost, and its memory."""
        count, dim = self.stack.count, self.stack.block.dim
        local_column = _places_in_runs(self.piece_block)  # of each piece
        touched = int(local_column.max()) + 1
        depth = self._cheapest_depth(touched)
        # A single block that touches most columns takes all of them, which spares the scatter.
        takes_all_columns = count == 1 and depth > 0 and 2 * touched > self.width
        if takes_all_columns:
            columns = None
            local_column = self.piece_column
            touched = self.width
        else:
            columns = np.zeros((count, touched), np.int32)
            columns[self.piece_block, local_column] = self.piece_column

        heavy, heavy_columns = self._place_heavy(depth, local_column)
        light, light_slots, positions = self._place_light(depth, local_column, touched)
        minors = None
        gathered_rows = positions.shape[1]
        by_entries, by_minors = self._light_gathers(depth, touched)
        if by_minors < by_entries:
            is_light = self.lengths[self.entry_piece] <= depth
            minors = plan_minors(
                self.matrix_rows[:, is_light],
                self.minor_rows[:, is_light],
                light.places,
                light.shape,
            )
            gathered_rows = minors.supports[0].size

        plan = _TouchedColumns(
            columns=columns,
            heavy=heavy,
            heavy_columns=heavy_columns,
            light=light,
            light_slots=light_slots,
            positions=positions,
            minors=minors,
        )
        scatter_cost = 0 if takes_all_columns else _SCATTER_COST * count * touched**2
        memory = count * (6.0 * heavy_columns.shape[1] * dim + 2.0 * (gathered_rows + touched) ** 2)
        return plan, self._cost(depth, touched) + scatter_cost, memory

    def _cheapest_depth(self, touched: int) -> int:
        """Return the best of a few depths. At depth 0 every piece is heavy."""
        if not self.stack.block.reads_entries:
            return 0
        quantiles = np.arange(_DEPTH_QUANTILES + 1) * (self.lengths.size - 1) // _DEPTH_QUANTILES
        depths = set(np.sort(self.lengths)[quantiles].tolist())
        return min([0, *depths], key=lambda depth: self._cost(depth, touched))

    def _cost(self, depth: int, touched: int) -> float:
        """Return the cost of all blocks' local Gram matrices at this depth."""
        block = self.stack.block
        heavy_count = _most_in_a_block(self.piece_block[self.lengths > depth])
        heavy_cost = heavy_count * (block.costs.hessian + 2.0 * block.dim * heavy_count)
        gathers = min(self._light_gathers(depth, touched)) + depth * heavy_count * touched
        return self.stack.count * (heavy_cost + _GATHER_COST * gathers)

    def _light_gathers(self, depth: int, touched: int) -> tuple[float, float]:
        """Return the cost of one block's LᵀHL in gathers: entry by entry, and by minors."""
        block = self.stack.block
        light_entries = _most_in_a_block(self.entry_block[self.lengths[self.entry_piece] <= depth])
        rows = min(block.dim, light_entries)  # at most this many have a light entry
        # One turn of each of the two products with Lᵀ. All blocks share the loop's overhead.
        per_turn = touched * (rows + touched) + 2 * _TURN_COST / _GATHER_COST / self.stack.count
        by_entries = 3 * rows**2 + (depth * per_turn if depth > 1 else 0.0)
        by_entries += block.costs.entries(rows) / _GATHER_COST
        if not self.may_use_minors or depth <= 1:
            return by_entries, np.inf
        k = self.minor_orders[self.lengths <= depth].max()
        return by_entries, 3.0 * (k * touched) ** 2 + k**2 * _TURN_COST / _GATHER_COST

    def _place_heavy(self, depth: int, local_column: Indices) -> tuple[_DensePlacement, Indices]:
        """Return the fields `heavy` and `heavy_columns` of the plan."""
        is_heavy = self.lengths > depth
        blocks = self.piece_block[is_heavy]
        heavy_number = np.zeros(self.lengths.size, int)  # of each heavy piece, within its block
        heavy_number[is_heavy] = _places_in_runs(blocks)
        heavy_columns = np.zeros((self.stack.count, _most_in_a_block(blocks)), np.int32)
        heavy_columns[blocks, heavy_number[is_heavy]] = local_column[is_heavy]

        entry_is_heavy = is_heavy[self.entry_piece]
        places = _as_int32(
            self.entry_block[entry_is_heavy],
            heavy_number[self.entry_piece[entry_is_heavy]],
            self.entry_position[entry_is_heavy],
        )
        entries = self.entries[entry_is_heavy].astype(np.int32)
        shape = (*heavy_columns.shape, self.stack.block.dim)
        return _DensePlacement(entries, places, shape), heavy_columns

    def _place_light(
        self, depth: int, local_column: Indices, touched: int
    ) -> tuple[_DensePlacement, Indices, Indices]:
        """Return the fields `light`, `light_slots` and `positions` of the plan."""
        count, dim = self.stack.count, self.stack.block.dim
        is_light = self.lengths[self.entry_piece] <= depth
        blocks = self.entry_block[is_light]

        # List the rows of each block in which some light piece has an entry.
        rows, row_of_entry = np.unique(
            blocks * dim + self.entry_position[is_light], return_inverse=True
        )
        row_block, row_position = np.divmod(rows, dim)
        row_slot = _places_in_runs(row_block)
        positions = np.zeros((count, _most_in_a_block(row_block)), np.int32)
        positions[row_block, row_slot] = row_position

        place_in_piece = _places_in_runs(self.entry_piece)[is_light]
        places = _as_int32(blocks, place_in_piece, local_column[self.entry_piece[is_light]])
        entries = self.entries[is_light].astype(np.int32)
        light = _DensePlacement(entries, places, (count, depth, touched))
        light_slots = np.zeros(light.shape, np.int32)
        light_slots[places] = row_slot[row_of_entry]
        return light, light_slots, positions


def _places_in_runs(groups: Indices) -> Indices:
    """Return each element's place within its run of equal values. `groups` must be sorted."""
    return np.arange(groups.size) - np.searchsorted(groups, groups)


def _most_in_a_block(blocks: Indices) -> int:
    """Return how often the most frequent block occurs, or 0 for no blocks."""
    return int(np.bincount(blocks, minlength=1).max())


def _as_int32(*arrays: Indices) -> tuple[Indices, ...]:
    return tuple(np.asarray(array, np.int32) for array in arrays)
