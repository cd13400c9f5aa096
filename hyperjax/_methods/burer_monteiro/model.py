"""A statement in the method's units, with the direction of the radial step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import Hermitian, Scattered, dense_sum, discs, row_lengths
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Entries, entrywise, rescale
from hyperjax._methods.burer_monteiro.manifold import Holding, Manifold
from hyperjax._methods.burer_monteiro.places import Places, matrix_of, places_at
from hyperjax._methods.burer_monteiro.statement import Statement, Unsuited
from hyperjax._platform.loops import rarely, while_loop
from hyperjax._prepare.program import Units, Vectors
from hyperjax._prepare.sizes import power_of_two

_MOST_STEPS = 300  # of conjugate gradients, in the search for a direction
# A row's stiffness is at least this share of the mean, as that of a row with no cost must be.
_SOFTEST = 1e-3


class RadialMultipliers(NamedTuple):
    """Multipliers with 𝒜ᵀy ⪰ I. Adding t times them raises S by t, and costs t·trace."""

    y: Array
    trace: Array  # b·y, which bounds that of X


@record
class LowRankModel:
    """X is diag(scales) R Rᴴ diag(scales). Each constraint has length 1."""

    cost: Hermitian
    touched_cost: Array
    places: Places
    A: Entries
    b: Array
    floor: Array
    manifold: Manifold
    held: Array
    radial: RadialMultipliers
    stiffness: Array  # the size of each row of the cost
    coupling: Array  # what the penalty adds to that, for each unit of σ
    reach: Array  # a bound on the cost's eigenvalues
    scales: Array
    of_entries: Array  # what turns X's entries into the summary's, and divides those of S
    of_duals: Array  # the same for y
    noise: Array  # a random R, of the first rank
    lmi: bool = static()
    penalised: bool = static()  # whether any constraint is left to the augmented Lagrangian
    width: int = static()  # a rank that some solution is below (Barvinok, Pataki)

    def weights(self, sigma: Array) -> Array:
        """About the Hessian's diagonal, as a column. It preconditions, and measures steps."""
        return (self.stiffness + sigma * self.coupling)[:, None]


def first_rank(order: int, constraints: int) -> int:
    return min(math.ceil(2 * math.log(constraints + 1)), _width(order, constraints))


def _width(order: int, constraints: int) -> int:
    return min(math.isqrt(2 * constraints) + 2, order)


def build(statement: Statement, holding: Holding) -> tuple[LowRankModel, Units]:
    """Also the units of the summary."""
    shape, pattern, b = statement.outline.shape, statement.A.pattern, statement.b
    if not b.size:
        raise Unsuited("nothing bounds the trace")
    places = places_at(statement.positions, shape)
    A = Entries(statement.A.values, pattern.rows, pattern.columns, pattern.shape)
    reaches = entrywise(abs, A) @ np.ones(A.shape[1])
    typical = xp.largest(xp.where(reaches > 0, b / reaches, 0))
    scales = xp.sqrt(xp.positive_or(holding.squares, xp.positive_or(typical, 1)))
    sizes = xp.take(scales, places.rows) * xp.take(scales, places.columns)
    A = rescale(A, np.ones(b.size), sizes)
    lengths = _row_lengths(A)
    idle, lengths = (lengths == 0) & (b == 0), xp.positive_or(lengths, xp.positive_or(abs(b), 1))
    A, b = rescale(A, 1 / lengths, np.ones(A.shape[1])), b / lengths

    cost = matrix_of(statement.cost, shape, scales)
    # A first unit keeps the squares below in range, whatever the user's units are.
    centres, radii = discs(cost)
    rough = power_of_two(xp.largest(abs(centres) + radii))
    centres, radii = centres / rough, radii / rough
    cost = _divided(cost, rough)
    # A fixed diagonal adds only a constant, however large it is.
    fixed = holding.manifold.shares == 1
    stiffness = xp.sqrt(xp.maximum(row_lengths(cost) ** 2 - fixed * centres**2, 0))
    fine = power_of_two(xp.positive_or(stiffness.mean(), abs(centres).mean()))
    cost, unit = _divided(cost, fine), rough * fine
    stiffness = holding.manifold.evened(xp.maximum(stiffness / fine, _SOFTEST))

    floor, ratios = statement.floor * lengths / unit, power_of_two(lengths) / lengths
    largest_frame = max((rows.shape[1] for rows in holding.manifold.frames), default=0)
    width = _width(shape.order, b.size)
    rank = min(max(first_rank(shape.order, b.size), largest_frame + 2), width)
    noise = np.random.default_rng(0).normal(size=(2, shape.order, rank)) / math.sqrt(rank)
    settled = (holding.held > 0) | idle
    shares = entrywise(xp.square, A).T @ (1.0 * ~settled)
    coupling = sum(xp.sum_by(shares, ends, shape.order) for ends in (places.rows, places.columns))
    coupling = holding.manifold.evened(coupling / rank)
    model = LowRankModel(
        cost, statement.cost[statement.positions] * sizes / unit, places, A, b, floor,
        holding.manifold, holding.held, _radial(A, b, floor, places, holding.sums),
        stiffness, coupling, xp.largest(abs(centres) + radii) / fine, scales,
        xp.append(sizes / power_of_two(sizes), 1.0), statement.signs * ratios,
        noise[0] + 1j * noise[1] if shape.hermitian else noise[0],
        statement.lmi, xp.traced(settled) or not settled.all(), width,
    )  # fmt: skip
    return model, _units(statement, xp.append(power_of_two(sizes), unit), lengths * ratios, unit)


def _row_lengths(A: Entries) -> Array:
    """With no square of a number in the user's units, which could overflow or vanish."""
    ones = np.ones(A.shape[1])
    sums = power_of_two(entrywise(abs, A) @ ones)
    return sums * xp.sqrt(entrywise(xp.square, rescale(A, 1 / sums, ones)) @ ones)


def _divided(matrix: Hermitian, unit: Array) -> Hermitian:
    """NumPy changes a dense matrix itself."""
    if isinstance(matrix, Scattered):
        return replace(matrix, values=matrix.values / unit)
    matrix /= unit
    return matrix


def _units(statement: Statement, entries: Array, constraints: Array, cost: Array) -> Units:
    """From those of X's entries, of the constraints and of the objective."""
    program, count = statement.summary, entries.size
    sizes, p = entrywise(abs, program.G), program.b.size
    if statement.lmi:
        x = cost / constraints
        s = xp.concatenate([cost / entries, power_of_two(sizes @ x)[count:]])
    else:
        s = xp.concatenate([entries, constraints[p : p + program.h.size - count]])
        in_block = np.arange(s.size) < count
        x = 1 / power_of_two(sizes.T @ (in_block / s))
    ones = Vectors(*(np.ones(v.size) for v in (program.c, program.b, program.h)))
    objectives = Vectors(*(cost * part for part in ones))
    return Units(x, constraints[:p], s, cost, objectives, ones, ones.z > 0)


def _radial(A: Entries, b: Array, floor: Array, places: Places, sums: Array) -> RadialMultipliers:
    """Fit 𝒜ᵀy to I, from the sums on the diagonal. In a trace, y is NaN if none is definite.

    Where those cover the diagonal, they serve as they are. Else the first try takes in the
    equalities, and the second the inequalities too. The third adds much of the sums, as X₀₀ = 1
    with Xᵢᵢ = X₀ᵢ needs.
    """
    identity, equal = 1.0 * (places.rows == places.columns), floor == -np.inf
    start = xp.where(sums, A @ identity, 0)
    covered = xp.every(A.T @ start >= identity / 2)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        used = equal | sums | (carry[2] == 1)
        missed = (used & ~covered) * (A @ (identity - A.T @ start))
        fit = conjugate_gradients(
            lambda v: used * (A @ (A.T @ v)), lambda v: v, missed, _MOST_STEPS, xp.eps(missed)
        )
        y = fit.x + start * xp.where(carry[2] == 2, places.shape.order, 1)
        y = xp.where(equal, y, xp.maximum(y, 0))
        return y, _least_eigenvalue(places.matrix(A.T @ y)), carry[2] + 1

    first = start, xp.full((), 0, start), np.int32(0)
    y, least, _ = while_loop(lambda carry: ~(carry[1] > 0) & (carry[2] < 3), attempt, first)
    if not xp.traced(least) and not least > 0:
        raise Unsuited("no combination of the constraints was found that bounds the trace")
    y = y / xp.positive_or(least, np.nan)
    return RadialMultipliers(y, b @ y)


def _least_eigenvalue(matrix: Hermitian) -> Array:
    """A bound from below. Only a matrix whose diagonal is positive, but not dominant, is costly."""
    centres, radii = discs(matrix)
    least, margin = xp.lowest(centres - radii), xp.eps(radii) ** 0.5 * xp.largest(centres + radii)
    unclear = (least < xp.lowest(centres) / 2) & (xp.lowest(centres) > margin)
    return rarely(unclear, lambda: dense.eigvalsh(dense_sum(matrix))[0], least) - margin
