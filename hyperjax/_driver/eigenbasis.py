"""How the nearest matrix moves with the point, where it was found from the eigenvalues alone.

The *move* candidate rays from the point to that matrix. A *turn* is a change of the point, in its
eigenbasis. No eigenvector is differentiated, so repeated eigenvalues do no harm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.packing import congruence, is_complex, pack_mean, rebuilt, unpack
from hyperjax._platform.surrogates import second_order_of


class Eigenbasis(NamedTuple):
    values: Array
    vectors: Array

    def turn(self, point: Array) -> Array:
        """Zero, but with the point's derivative."""
        return congruence(
            unpack(point - xp.constant(point), is_complex(self.vectors)), self.vectors
        )

    def back(self, matrix: Array) -> Array:
        return pack_mean(congruence(matrix, xp.adjoint(self.vectors)))


def _clipping(values: Array, mu: Array) -> tuple[Array, Array, Array]:
    """For the PSD cone the move is (S − V)/2, with S² = V² + 4μ.

    These are its eigenvalues, their divided differences, and the sums of two eigenvalues of S.
    """
    sizes = jnp.hypot(values, 2 * jnp.sqrt(mu))
    moves = jnp.where(values > 0, 2 * mu / (sizes + values), (sizes - values) / 2)
    sums = sizes + sizes[:, None]
    return moves, jnp.where(sums == 0, -0.5, -(moves + moves[:, None]) / sums), sums


def clipped(basis: Eigenbasis, mu: Array) -> Array:
    """The move to the PSD cone. This closed form keeps digits that a solve in float32 would not."""
    return rebuilt(basis.vectors, _clipping(basis.values, mu)[0])


def clipped_nearby(point: Array, basis: Eigenbasis, mu: Array) -> Array:
    """What has the derivatives of `clipped`."""

    def square(point: Array, basis: Eigenbasis, mu: Array) -> Array:
        (_, ratios, sums), turn = _clipping(basis.values, mu), basis.turn(point)
        first = (1 + 2 * ratios) * turn
        return basis.back((turn @ turn - first @ first) / xp.positive_or(2 * sums, jnp.inf))

    linear = basis.back(_clipping(basis.values, mu)[1] * basis.turn(point))
    return linear + second_order_of(square, point, basis, mu)


def first_order(move: Callable[[Array], Array], point: Array, basis: Eigenbasis) -> Array:
    """What has the first derivative of the move, given that of the eigenvalues."""
    values, turn = basis.values, basis.turn(point)
    (moves, slope), eps = jax.linearize(move, values), xp.eps(values)
    slopes = slope(probe := jnp.arange(len(values), dtype=values.dtype))
    gaps, steps, sizes = values - values[:, None], probe - probe[:, None], abs(values)
    # Where two eigenvalues meet, symmetry makes any probe that parts them give the limit. They
    # do if a difference would keep a third of its digits or less, or is the rounding of `eigh`.
    close = abs(gaps) <= eps ** (2 / 3) * (sizes + sizes[:, None]) + 4 * eps * sizes.max()
    below = jnp.where(steps == 0, jnp.inf, jnp.where(close, steps, gaps))
    ratios = jnp.where(close, slopes - slopes[:, None], moves - moves[:, None]) / below
    return basis.back(ratios * turn + xp.diagonal_matrix(slope(turn.diagonal().real)))
