"""Estimate the lowest eigenvalues of the dual slack S, and adapt the rank of R to them.

At a stationary R, S R = 0. If S also has a negative eigenvalue, R is not optimal, and a new column
along that eigenvector lowers the objective. The *probes* are a few vectors outside R's span that
follow S's lowest eigenvectors. The estimates prove nothing; `certificate.py` has the proof.

NumPy's R has only the columns in use. A trace has a fixed number, of which the last are zero. So
every function here must bear columns of zeros.
"""

from collections.abc import Callable

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import inner, row_products
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._platform.loops import repeat

# The number of probes, which is also the most columns that can join R at once.
PROBES = 4
# A column has *faded*, and may leave R, once its square is below this share of a row's mean square.
_FADED_SHARE = 1e-2

# The next three are powers of the precision. Below them, a quantity is taken for rounding.
_DEPENDENT_POWER = 0.6  # an eigenvalue of a Gram matrix that is to be inverted, beside the largest
_CANCELLED_POWER = 0.4  # what is left of a unit vector after a projection
_UNUSED_POWER = 0.8  # the square of a column of R, beside the longest

SlackProduct = Callable[[Matrix], Matrix]  # U ↦ S U


def mean_row_square(R: Matrix) -> Scalar:
    """Return the mean square of R's rows, which is near 1. It has a floor, as R may tend to 0."""
    return xp.maximum(inner(R, R) / len(R), _FADED_SHARE**2)


def _orthonormal(columns: Matrix, least_square: Scalar = 0.0) -> Matrix:
    """Return an orthonormal basis of the columns' span, with the same shape.

    It has a column of zeros for each direction that rounding hides, or whose squared singular value
    is below `least_square`.
    """
    squares, vectors = dense.eigh(xp.adjoint(columns) @ columns)
    kept = squares > xp.maximum(xp.eps(squares) ** _DEPENDENT_POWER * squares[-1], least_square)
    return columns @ (vectors * xp.where(kept, 1 / xp.sqrt(squares), 0))


def _ritz_pairs(slack_times: SlackProduct, columns: Matrix) -> tuple[Vector, Matrix]:
    """Return S's Ritz values on the columns' span, in ascending order, and the Ritz vectors."""
    basis = _orthonormal(columns)
    projected = xp.adjoint(basis) @ slack_times(basis)
    # A zero column would have the Ritz value 0. It gets one above all others, and so comes last.
    is_zero = row_products(basis.T, basis.T) < 0.5
    penalties = is_zero * (abs(projected).sum() + 1)
    values, vectors = dense.eigh(projected + xp.diagonal_matrix(penalties))
    return values, basis @ vectors


def lowest_within(slack_times: SlackProduct, columns: Matrix) -> Scalar:
    """Return S's lowest Ritz value on the columns' span. It bounds λ_min(S) from above."""
    values, _ = _ritz_pairs(slack_times, columns)
    return values[0]


def _normalised(columns: Matrix) -> Matrix:
    return columns / xp.sqrt(xp.positive_or(row_products(columns.T, columns.T), 1))


def refine_probes(
    slack_times: SlackProduct, R: Matrix, probes: Matrix, weights: Matrix, steps: Scalar
) -> Matrix:
    """Return the probes after some steps of Knyazev's LOBPCG, preconditioned by the row weights.

    They are kept orthogonal to R's span, apart from its faded directions.
    """
    span = _orthonormal(R, _FADED_SHARE * mean_row_square(R))

    def outside_span(columns: Matrix) -> Matrix:
        """Project the columns off the span, and normalise those of which anything is left."""
        columns = _normalised(columns)
        columns = columns - span @ (xp.adjoint(span) @ columns)
        lengths = xp.sqrt(row_products(columns.T, columns.T))
        return columns * xp.where(lengths > xp.eps(lengths) ** _CANCELLED_POWER, 1 / lengths, 0)

    def step(_: Scalar, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        current, last_change = carry
        image = slack_times(current)
        rayleigh_quotients = row_products(current.T, image.T)
        residual = outside_span(image - current * rayleigh_quotients) / weights
        trial_space = outside_span(xp.concatenate([current, residual, last_change]))
        _, ritz_vectors = _ritz_pairs(slack_times, trial_space)
        better = ritz_vectors[:, : current.shape[1]]
        return better, better - current @ (xp.adjoint(current) @ better)

    probes, _ = repeat(steps, step, (outside_span(probes), 0 * probes))
    return probes


def orthogonalised(model: LowRankModel, R: Matrix) -> Matrix:
    """Return a factor of the same R Rᴴ whose columns are orthogonal, with the longest first.

    NumPy drops only the columns that are rounding. A trace pads or cuts R to `model.max_rank`.
    """
    squares, vectors = dense.eigh(xp.adjoint(R) @ R)
    used = (squares > xp.eps(squares) ** _UNUSED_POWER * squares[-1])[::-1]
    R = R @ (vectors[:, ::-1] * used)
    if not xp.traced(R):
        return xp.contiguous(R[:, : max(used.sum(), 1)])
    missing = max(model.max_rank - R.shape[1], 0)
    return xp.pad(R, pad_width=((0, 0), (0, missing)))[:, : model.max_rank]


def adapted(
    model: LowRankModel,
    slack_times: SlackProduct,
    R: Matrix,
    probes: Matrix,
    weights: Matrix,
    noise: Scalar,
) -> tuple[Matrix, Flag]:
    """Return R with its rank adapted, and whether any probe has joined it.

    A Rayleigh quotient of S within ±`noise` says nothing. A column leaves if it has faded and its
    quotient is above that range. A probe joins if its quotient is below it.
    """
    R = orthogonalised(model, R)
    column_squares = row_products(R.T, R.T)
    is_faded = column_squares < _FADED_SHARE * mean_row_square(R)
    leaves = is_faded & (row_products(R.T, slack_times(R).T) > noise * column_squares)

    quotients = row_products(probes.T, slack_times(probes).T)
    entry_squares = abs(probes) ** 2
    # Along a new column the gain is quadratic, and what the constraints take back is quartic. Their
    # balance estimates the column's square, with the row weights standing in for the quartic's
    # coefficients. The column gets half of that length, and less if an entry would exceed 1/2,
    # which is half of a row's usual length.
    balanced_squares = -quotients / (weights * entry_squares**2).sum(axis=0)
    new_squares = xp.minimum(balanced_squares, 1 / entry_squares.max(axis=0)) / 4
    new_columns = probes * xp.sqrt(xp.where(quotients < -noise, new_squares, 0))
    R = orthogonalised(model, xp.concatenate([R * ~leaves, new_columns]))
    return model.manifold.nearest(R), (quotients < -noise).any()
