"""Find scales for the rows and columns that bring the entries of A and G near 1.

G, A and a row for P are treated as one tall matrix, which is held as a list with G first. So values
for its rows are a list of vectors too. The rows of one block of the cone must share a scale, or
scaling would change the cone. Each row of an orthant is a block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector, has_tracer, ones_like
from hyperjax._linalg.operators import Entries, Operator, diagonal_of, entrywise, rescale, stored
from hyperjax._platform.loops import repeat
from hyperjax._prepare.program import Program

# The passes of each kind. More would balance a little better, at two products with the data each.
_GEOMETRIC_PASSES = 10
_NORM_PASSES = 4
# An entry below this share of both its row's sum and its column's is left out of the geometric
# means. They weigh every entry alike, so high powers of small numbers would swamp them.
_NEGLIGIBLE = 1e-6
# G's empty rows are skipped if it has more than this many rows for each stored entry.
_ROWS_PER_ENTRY = 4

# It gives each row of G its block's "sum" or "max" of the values.
_ByBlock = Callable[[Vector, str], Vector]
# A number for each row, matrix by matrix, and one for each column.
_Scales = tuple[list[Vector], Vector]


def equilibrate(program: Program) -> tuple[Vector, Vector, Vector]:
    """Return the factors that should multiply A's rows, G's rows and the columns.

    Geometric means come first, since they undo whatever units the user chose. They give tiny
    entries too much say, so passes on the Euclidean norms follow. P enters as one more row: the
    roots of its diagonal.
    """
    used = _used_rows(program)
    matrices: list[Operator] = [used.G, program.A]
    if program.P is not None:
        matrices.append(xp.sqrt(diagonal_of(program.P))[None])
    ones = [np.ones(M.shape[0], program.c.dtype) for M in matrices], ones_like(program.c)
    if has_tracer(matrices):
        ones = xp.staged(ones)

    logarithms = _geometric_logarithms(matrices, used.by_block, ones, program.c.dtype)
    squares = jax.tree.map(lambda logarithm: xp.exp(2 * logarithm), logarithms)
    squares = _balance_norms(matrices, used.by_block, squares)
    (G_scales, A_scales, *_), column_scales = jax.tree.map(xp.sqrt, squares)
    return A_scales, used.to_all_rows(G_scales), column_scales


def _geometric_logarithms(
    matrices: list[Operator], by_block: _ByBlock, ones: _Scales, dtype: np.dtype
) -> _Scales:
    """Return the logarithms of scales that make each row's and column's geometric mean about 1.

    A pass sets each row's logarithm so that its scaled entries' logarithms sum to 0, and then does
    the same for the columns.
    """
    row_ones, column_ones = ones
    sizes = [entrywise(abs, M) for M in matrices]
    sizes = [
        _without_negligible(M, M @ column_ones, _column_totals(sizes, row_ones)) for M in sizes
    ]
    patterns = [entrywise(lambda size: (size > 0).astype(dtype), M) for M in sizes]
    logs = [entrywise(lambda size: xp.log(xp.where(size > 0, size, 1)), M) for M in sizes]
    row_logs = _row_totals(logs, column_ones, by_block)
    row_counts = [xp.maximum(count, 1) for count in _row_totals(patterns, column_ones, by_block)]
    column_logs = _column_totals(logs, row_ones)
    column_counts = xp.maximum(_column_totals(patterns, row_ones), 1)

    def one_pass(turn: int, scales: _Scales) -> _Scales:
        _, columns = scales
        terms = zip(row_logs, _row_totals(patterns, columns, by_block), row_counts, strict=True)
        rows = [-(of_entries + of_columns) / count for of_entries, of_columns, count in terms]
        return rows, -(column_logs + _column_totals(patterns, rows)) / column_counts

    zeros = [0 * vector for vector in row_ones], 0 * column_ones
    return repeat(_GEOMETRIC_PASSES, one_pass, zeros)


def _balance_norms(matrices: list[Operator], by_block: _ByBlock, start: _Scales) -> _Scales:
    """Improve the squares of the scales, by Ruiz's method in the Euclidean norm.

    A pass divides each row and each column, all at once, by the root of its norm. A block of G goes
    by its longest row.
    """
    squares = [entrywise(xp.square, M) for M in matrices]

    def divided(scale_square: Vector, total: Vector) -> Vector:
        """Divide by the scaled norm, whose square is scale_square·total. An empty line stays."""
        return scale_square / xp.sqrt(xp.where(total > 0, scale_square * total, 1))

    def one_pass(turn: int, scales: _Scales) -> _Scales:
        rows, columns = scales
        new_rows = list(map(divided, rows, _row_totals(squares, columns, by_block, "max")))
        return new_rows, divided(columns, _column_totals(squares, rows))

    return repeat(_NORM_PASSES, one_pass, start)


def _row_totals(
    matrices: list[Operator], columns: Vector, by_block: _ByBlock, reduction: str = "sum"
) -> list[Vector]:
    """Multiply each matrix by `columns`. G's product is then reduced over each block."""
    of_G, *of_others = (M @ columns for M in matrices)
    return [by_block(of_G, reduction), *of_others]


def _column_totals(matrices: list[Operator], rows: list[Vector]) -> Vector:
    """Multiply the tall matrix's transpose by `rows`."""
    return sum(M.T @ vector for M, vector in zip(matrices, rows, strict=True) if vector.size)


def _without_negligible(sizes: Operator, row_sums: Vector, column_sums: Vector) -> Operator:
    """Return the sizes, with 0 for those that are negligible both in their row and their column."""
    row_shares = stored(rescale(sizes, 1 / row_sums, 1 + 0 * column_sums))
    column_shares = stored(rescale(sizes, 1 + 0 * row_sums, 1 / column_sums))
    kept = xp.where((row_shares > _NEGLIGIBLE) | (column_shares > _NEGLIGIBLE), stored(sizes), 0)
    return entrywise(lambda _: kept, sizes)


class _UsedRows(NamedTuple):
    """The rows of G that the passes work on."""

    G: Operator
    by_block: _ByBlock
    to_all_rows: Callable[[Vector], Vector]  # it turns these rows' scales into those of all rows


def _used_rows(program: Program) -> _UsedRows:
    """Return all of G, or its nonempty rows if those are few, as in a large sparse LMI."""
    G, cone = program.G, program.cone
    if (
        not isinstance(G, Entries)
        or xp.traced(G.values, G.rows)
        or not 0 < _ROWS_PER_ENTRY * G.rows.size < cone.dim
    ):
        return _UsedRows(G, cone.by_block, to_all_rows=lambda scales: scales)
    used, new_rows = np.unique(G.rows, return_inverse=True)
    block_start = cone.by_block(np.arange(cone.dim), "min")  # for each row, its block's first row
    # The used rows of one block are neighbours, and `starts` has the first of each such run.
    used_blocks, starts, run_of_row = np.unique(
        block_start[used], return_index=True, return_inverse=True
    )

    def by_block(values: Vector, reduction: str) -> Vector:
        return (np.add if reduction == "sum" else np.maximum).reduceat(values, starts)[run_of_row]

    def to_all_rows(scales: Vector) -> Vector:
        return xp.put(np.ones(cone.dim), used_blocks, scales[starts]).take(block_start)

    narrow_G = Entries(G.values, new_rows, G.columns, (used.size, G.shape[1]))
    return _UsedRows(narrow_G, by_block, to_all_rows)
