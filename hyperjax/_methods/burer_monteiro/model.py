"""Scale a statement into the model that the steps work on, and find the radial step's direction.

The model minimises C·X over X = R Rᴴ with 𝒜(X) = b, or ≤ b in some rows. Its units make X's
diagonal, each constraint's length and C's typical row about 1. The summary, on which points are
checked, has the nearest powers of two as its units, so that it keeps the user's digits.

The dual slack is S = C + 𝒜ᵀy. The *radial step* makes it PSD, by adding to y a multiple of some
fixed multipliers whose 𝒜ᵀy is definite. Those exist if the constraints bound the trace of X.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Matrix, Scalar, Vector, record, static
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import Hermitian, Scattered, dense_sum, discs, row_lengths
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Entries, entrywise, rescale
from hyperjax._methods.burer_monteiro.manifold import HeldConstraints, Manifold
from hyperjax._methods.burer_monteiro.places import Places, Shape, places_at, scaled_matrix
from hyperjax._methods.burer_monteiro.statement import Statement, Unsuited
from hyperjax._platform.loops import rarely, while_loop
from hyperjax._prepare.program import Units, Vectors
from hyperjax._prepare.sizes import power_of_two

# The most steps of conjugate gradients in one attempt to fit 𝒜ᵀy to I. A rough fit is enough.
_MOST_FIT_STEPS = 300
# A row's stiffness is at least this share of the mean. The preconditioner divides by it, and a row
# with no cost would have 0.
_LEAST_STIFFNESS = 1e-3


class RadialMultipliers(NamedTuple):
    """Multipliers with 𝒜ᵀy ⪰ I.

    Adding t times them raises S's eigenvalues by at least t, and lowers the bound by t·trace.
    """

    y: Vector
    trace: Scalar  # b·y, which bounds the trace of any feasible X


@record
class LowRankModel:
    """The scaled problem. The user's X is diag(scales) R Rᴴ diag(scales)."""

    cost: Hermitian  # C
    touched_cost: Vector  # C's packed values at `places`
    places: Places  # the entries of X that are on the diagonal or in a constraint
    A: Entries  # 𝒜 on those entries. Each row has length 1
    b: Vector
    floor: Vector  # the lower bound on each y: −∞ for an equality
    manifold: Manifold
    held: Vector  # positive for a constraint on the manifold, else 0: see `HeldConstraints.held`
    radial: RadialMultipliers
    stiffness: Vector  # the length of each row of C, which is its share of the Hessian
    penalty_stiffness: Vector  # what the penalty adds to that, for each unit of σ
    cost_radius: Scalar  # a bound on the size of C's eigenvalues
    scales: Vector
    # This multiplies X's touched entries, and divides S's, to give the summary's. It ends with a 1
    # for the summary's row of all the other entries.
    entries_to_summary: Vector
    # This multiplies y to give the summary's multipliers, or its x for an LMI. It has no unit of
    # cost, as the model and the summary share theirs.
    y_to_summary: Vector
    random_factor: Matrix  # a random R, with as many columns as a solve starts with
    lmi: bool = static()  # whether X is the user's dual z, and not the slack s
    penalised: bool = static()  # whether any constraint is left to the augmented Lagrangian
    # The columns of R in a trace, and of a warm start's sketch. NumPy's R is not cut to it.
    max_rank: int = static()

    def row_weights(self, sigma: Scalar) -> Matrix:
        """Estimate the Hessian's diagonal for each row of R, with the shape (order, 1).

        The weights precondition conjugate gradients and LOBPCG, and define the trust region's norm.
        """
        return (self.stiffness + sigma * self.penalty_stiffness)[:, None]


def first_rank(order: int, constraint_count: int) -> int:
    """Return the rank that a solve starts with: about 2 ln m, for m constraints."""
    return min(math.ceil(2 * math.log(constraint_count + 1)), _max_rank(order, constraint_count))


def _max_rank(order: int, constraint_count: int) -> int:
    """Return a rank that some solution is below. It is about √(2m), by Barvinok and Pataki."""
    return min(math.isqrt(2 * constraint_count) + 2, order)


def build(statement: Statement, constraints: HeldConstraints) -> tuple[LowRankModel, Units]:
    """Return the scaled model, and the units in which its summary is checked."""
    shape, pattern, b = statement.outline.shape, statement.A.pattern, statement.b
    manifold = constraints.manifold
    if not b.size:
        raise Unsuited("nothing bounds the trace")
    places = places_at(statement.positions, shape)
    A = Entries(statement.A.values, pattern.rows, pattern.columns, pattern.shape)

    # Scale X. A diagonal entry that no sum sizes is as large as any constraint asks an entry to be.
    row_sums = entrywise(abs, A) @ np.ones(A.shape[1])
    default_size = xp.largest(xp.where(row_sums > 0, b / row_sums, 0))
    scales = xp.sqrt(xp.positive_or(constraints.diagonal_sizes, xp.positive_or(default_size, 1)))
    entry_scales = xp.take(scales, places.rows) * xp.take(scales, places.columns)
    A = rescale(A, np.ones(b.size), entry_scales)

    # Give each constraint the length 1. An empty one is scaled by its right-hand side.
    lengths = _constraint_lengths(A)
    is_trivial = (lengths == 0) & (b == 0)
    lengths = xp.positive_or(lengths, xp.positive_or(abs(b), 1))
    A = rescale(A, 1 / lengths, np.ones(A.shape[1]))
    b = b / lengths
    unit_over_length = power_of_two(lengths) / lengths  # the summary's unit of each constraint

    cost = _scaled_cost(statement, scales, manifold)
    floor = statement.floor * lengths / cost.unit  # y's unit is the cost's over the constraint's
    max_rank = _max_rank(shape.order, b.size)
    # A frame needs at least as many columns as it has rows.
    largest_frame = max((rows.shape[1] for rows in manifold.frames), default=0)
    rank = min(max(first_rank(shape.order, b.size), largest_frame + 2), max_rank)
    needs_no_penalty = (constraints.held > 0) | is_trivial

    model = LowRankModel(
        cost=cost.matrix,
        touched_cost=statement.cost[statement.positions] * entry_scales / cost.unit,
        places=places,
        A=A,
        b=b,
        floor=floor,
        manifold=manifold,
        held=constraints.held,
        radial=_radial_multipliers(A, b, floor, places, constraints.sizing_sums),
        stiffness=cost.stiffness,
        # An entry of R has a square of about 1/rank.
        penalty_stiffness=manifold.averaged(_squares_by_row(A, ~needs_no_penalty, places) / rank),
        cost_radius=cost.radius,
        scales=scales,
        entries_to_summary=xp.append(entry_scales / power_of_two(entry_scales), 1.0),
        y_to_summary=statement.signs * unit_over_length,
        random_factor=_random_factor(shape, rank),
        lmi=statement.lmi,
        penalised=xp.traced(needs_no_penalty) or not needs_no_penalty.all(),
        max_rank=max_rank,
    )
    entry_units = xp.append(power_of_two(entry_scales), cost.unit)
    return model, _summary_units(statement, entry_units, lengths * unit_over_length, cost.unit)


def _constraint_lengths(A: Entries) -> Vector:
    """Return the rows' lengths. They are scaled first, as the user's squares could leave range."""
    ones = np.ones(A.shape[1])
    row_sums = power_of_two(entrywise(abs, A) @ ones)
    return row_sums * xp.sqrt(entrywise(xp.square, rescale(A, 1 / row_sums, ones)) @ ones)


def _squares_by_row(A: Entries, counted: Mask, places: Places) -> Vector:
    """For each row of R, sum the squares of the counted constraints' terms that involve it."""
    by_entry = entrywise(xp.square, A).T @ (1.0 * counted)
    order = places.shape.order
    return sum(xp.sum_by(by_entry, ends, order) for ends in (places.rows, places.columns))


def _random_factor(shape: Shape, rank: int) -> Matrix:
    """Return an R whose rows have lengths of about 1. The seed is fixed, so solves repeat."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, shape.order, rank)) / math.sqrt(rank)
    return real + 1j * imaginary if shape.hermitian else real


class _ScaledCost(NamedTuple):
    matrix: Hermitian
    unit: Scalar  # the power of two that it was divided by
    stiffness: Vector  # the length of each row, without a fixed diagonal entry
    radius: Scalar  # Gershgorin's bound on the size of its eigenvalues


def _scaled_cost(statement: Statement, scales: Vector, manifold: Manifold) -> _ScaledCost:
    """Return C for the scaled X, in a unit that makes its rows' mean length about 1."""
    cost = scaled_matrix(statement.cost, statement.outline.shape, scales)
    # A first unit keeps the squares below in range, whatever the user's units are.
    centres, radii = discs(cost)
    rough_unit = power_of_two(xp.largest(abs(centres) + radii))
    centres, radii = centres / rough_unit, radii / rough_unit
    cost = _divide_in_place(cost, rough_unit)

    # The cost of a fixed diagonal entry adds only a constant, however large it is.
    is_fixed = manifold.sphere_weights == 1
    stiffness = xp.sqrt(xp.maximum(row_lengths(cost) ** 2 - is_fixed * centres**2, 0))
    fine_unit = power_of_two(xp.positive_or(stiffness.mean(), abs(centres).mean()))
    return _ScaledCost(
        matrix=_divide_in_place(cost, fine_unit),
        unit=rough_unit * fine_unit,
        stiffness=manifold.averaged(xp.maximum(stiffness / fine_unit, _LEAST_STIFFNESS)),
        radius=xp.largest(abs(centres) + radii) / fine_unit,
    )


def _divide_in_place(matrix: Hermitian, unit: Scalar) -> Hermitian:
    """Return matrix/unit. A dense NumPy matrix is overwritten, since it may be huge."""
    if isinstance(matrix, Scattered):
        return replace(matrix, values=matrix.values / unit)
    matrix /= unit
    return matrix


def _summary_units(
    statement: Statement, entry_units: Vector, constraint_units: Vector, cost_unit: Scalar
) -> Units:
    """Derive the summary's units from those of X's entries, the constraints and the objective."""
    program = statement.summary
    block_size, equality_count = entry_units.size, program.b.size
    abs_G = entrywise(abs, program.G)
    if statement.lmi:
        # x is the model's y, and the block's s is S. A bound's slack has its variable's size.
        x = cost_unit / constraint_units
        s = xp.concatenate([cost_unit / entry_units, power_of_two(abs_G @ x)[block_size:]])
    else:
        # The block's s is X, and each variable has the size of its entry.
        inequalities = slice(equality_count, equality_count + program.h.size - block_size)
        s = xp.concatenate([entry_units, constraint_units[inequalities]])
        in_block = np.arange(s.size) < block_size
        x = 1 / power_of_two(abs_G.T @ (in_block / s))
    ones = Vectors(*(np.ones(vector.size) for vector in (program.c, program.b, program.h)))
    return Units(
        x=x,
        equality=constraint_units[:equality_count],
        s=s,
        objective=cost_unit,
        objectives=Vectors(*(cost_unit * vector for vector in ones)),
        weights=ones,
        live_rows=ones.z > 0,
    )


class _IdentityFit(NamedTuple):
    y: Vector
    least_eigenvalue: Scalar  # a lower bound on that of 𝒜ᵀy
    attempts: Scalar  # so far


def _radial_multipliers(
    A: Entries, b: Vector, floor: Vector, places: Places, sizing_sums: Mask
) -> RadialMultipliers:
    """Find multipliers with 𝒜ᵀy ⪰ I, which are not negative on the inequalities.

    The start combines the sums of diagonal entries that gave X its scales. If those cover the
    diagonal, they serve as they are. Otherwise 𝒜ᵀy is fitted to I by least squares, in up to three
    attempts, until it is definite:

    0. with those sums and the equalities;
    1. with the inequalities too;
    2. as in 0, but with a large multiple of the sums, as X₀₀ = 1 with Xᵢᵢ = X₀ᵢ needs.

    The start is 𝒜(I) on those sums. A scaled sum of k entries has the coefficients ±1/√k, so that
    gives it the multiplier ±√k, and 𝒜ᵀy a 1 at each of its entries. The fit ignores signs. The
    inequalities' multipliers are clipped at 0 afterwards, which may spoil it.

    If all attempts fail, it raises `Unsuited`. Traced code cannot raise, so there y is NaN.
    """
    identity = 1.0 * (places.rows == places.columns)
    is_equality = floor == -np.inf
    start = xp.where(sizing_sums, A @ identity, 0)
    covers_diagonal = xp.every(A.T @ start >= identity / 2)

    def attempt(last: _IdentityFit) -> _IdentityFit:
        used = is_equality | sizing_sums | (last.attempts == 1)
        residual = (used & ~covers_diagonal) * (A @ (identity - A.T @ start))
        correction = conjugate_gradients(
            lambda v: used * (A @ (A.T @ v)),  # the normal equations of the constraints in use
            lambda v: v,  # with no preconditioner
            residual,
            _MOST_FIT_STEPS,
            xp.eps(residual),
        )
        y = correction.x + start * xp.where(last.attempts == 2, places.shape.order, 1)
        y = xp.where(is_equality, y, xp.maximum(y, 0))
        return _IdentityFit(y, _least_eigenvalue(places.matrix(A.T @ y)), last.attempts + 1)

    def unfinished(fit: _IdentityFit) -> Flag:
        return ~(fit.least_eigenvalue > 0) & (fit.attempts < 3)

    untried = _IdentityFit(start, least_eigenvalue=xp.full((), 0, start), attempts=np.int32(0))
    y, least_eigenvalue, _ = while_loop(unfinished, attempt, untried)
    if not xp.traced(least_eigenvalue) and not least_eigenvalue > 0:
        raise Unsuited("no combination of the constraints was found that bounds the trace")
    y = y / xp.positive_or(least_eigenvalue, np.nan)
    return RadialMultipliers(y, trace=b @ y)


def _least_eigenvalue(matrix: Hermitian) -> Scalar:
    """Bound λ_min from below, with a margin for rounding.

    Gershgorin's discs serve if the diagonal is clearly dominant, or is not even positive. Only the
    matrices in between cost a dense eigendecomposition.
    """
    centres, radii = discs(matrix)
    disc_bound = xp.lowest(centres - radii)
    margin = xp.eps(radii) ** 0.5 * xp.largest(centres + radii)
    is_unclear = (disc_bound < xp.lowest(centres) / 2) & (xp.lowest(centres) > margin)
    return rarely(is_unclear, lambda: dense.eigvalsh(dense_sum(matrix))[0], disc_bound) - margin
