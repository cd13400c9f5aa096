"""Derivatives of a projection on a cone of matrices, when it was found from the eigenvalues alone.

The *point* is a packed matrix V, and the *move* is its projection minus V. The move has the
eigenvectors of V, and its eigenvalues are a function of those of V. Let T be a change of V, written
in that eigenbasis. To first order, entry (i, j) of the move then changes by T_ij times the divided
difference (move_i − move_j) / (value_i − value_j). This is the formula of Daleckii and Krein.

No eigenvector is differentiated, so repeated eigenvalues do no harm. The `..._surrogate` functions
return zero, with the derivatives of the move: see `_platform/surrogates.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Scalar, Vector
from hyperjax._cones.packing import congruence, is_complex, pack_mean, rebuilt, unpack
from hyperjax._platform.surrogates import second_order_of


class Eigenbasis(NamedTuple):
    """The eigenvalues and eigenvectors of the point, as constants."""

    values: Vector
    vectors: Matrix

    def change_of(self, point: Vector) -> Matrix:
        """Return T: a matrix of zeros whose derivative is the point's, in this basis."""
        change = unpack(point - xp.constant(point), is_complex(self.vectors))
        return congruence(change, self.vectors)

    def packed(self, matrix: Matrix) -> Vector:
        """Take a matrix from this basis back to the standard one, and pack it."""
        return pack_mean(congruence(matrix, xp.adjoint(self.vectors)))


def _psd_spectrum(values: Vector, mu: Scalar) -> tuple[Vector, Matrix, Matrix]:
    """Return the move's eigenvalues, their divided differences, and the sums S_i + S_j.

    For the PSD cone with a barrier of weight μ, the move is (S − V)/2, where S² = V² + 4μ. With
    μ = 0 that clips the negative eigenvalues. Both formulas are written so that nothing cancels.
    """
    S = jnp.hypot(values, 2 * jnp.sqrt(mu))
    moves = jnp.where(values > 0, 2 * mu / (S + values), (S - values) / 2)
    sums = S + S[:, None]
    # A sum of 0 is at the kink, where the slopes on the two sides are −1 and 0.
    divided_differences = jnp.where(sums == 0, -0.5, -(moves + moves[:, None]) / sums)
    return moves, divided_differences, sums


def psd_move(basis: Eigenbasis, mu: Scalar) -> Vector:
    """Return the move to the PSD cone. This closed form keeps digits that a float32 solve loses."""
    moves, _, _ = _psd_spectrum(basis.values, mu)
    return rebuilt(basis.vectors, moves)


def psd_move_surrogate(point: Vector, basis: Eigenbasis, mu: Scalar) -> Vector:
    """Return zero, with the first and second derivatives of `psd_move` in the point.

    Write S + S₁ + S₂ for S at V + T, to second order. Then S² = V² + 4μ gives S S₂ + S₂ S =
    T² − S₁². S is diagonal, so that is solved entry by entry, and the move's share is S₂/2.
    """

    def second_order(point: Vector, basis: Eigenbasis, mu: Scalar) -> Vector:
        _, divided_differences, sums = _psd_spectrum(basis.values, mu)
        T = basis.change_of(point)
        S1 = (1 + 2 * divided_differences) * T
        return basis.packed((T @ T - S1 @ S1) / xp.positive_or(2 * sums, jnp.inf))

    _, divided_differences, _ = _psd_spectrum(basis.values, mu)
    first_order = basis.packed(divided_differences * basis.change_of(point))
    return first_order + second_order_of(second_order, point, basis, mu)


def first_order_surrogate(
    move_of_values: Callable[[Vector], Vector], point: Vector, basis: Eigenbasis
) -> Vector:
    """Return zero, with the first derivative of the move, for any cone of eigenvalues.

    `move_of_values` gives the move's eigenvalues from the point's. Its own derivative gives the
    change of the diagonal, and its divided differences give the other entries.

    Where two eigenvalues meet, their divided difference is 0/0. The function is symmetric, so the
    limit is the same along any direction that parts them. One `probe`, (0, 1, 2, ...), parts all.
    """
    values = basis.values
    T = basis.change_of(point)
    moves, derivative = jax.linearize(move_of_values, values)
    probe = jnp.arange(len(values), dtype=values.dtype)
    slopes = derivative(probe)

    value_gaps = values - values[:, None]
    probe_gaps = probe - probe[:, None]
    # Two eigenvalues count as met if their difference would keep a third of its digits or less, or
    # is within the rounding of `eigh`.
    sizes = abs(values)
    eps = xp.eps(values)
    meet = abs(value_gaps) <= eps ** (2 / 3) * (sizes + sizes[:, None]) + 4 * eps * sizes.max()

    # An infinite denominator leaves the diagonal at zero.
    denominators = jnp.where(probe_gaps == 0, jnp.inf, jnp.where(meet, probe_gaps, value_gaps))
    numerators = jnp.where(meet, slopes - slopes[:, None], moves - moves[:, None])
    off_diagonal = numerators / denominators * T
    return basis.packed(off_diagonal + xp.diagonal_matrix(derivative(T.diagonal().real)))
