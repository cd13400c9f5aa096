"""The forms that a general block's metric takes: products, a matrix, or a diagonal and low rank.

s is an interior point, g is ∇log p(s), and H is the Hessian of −log p there. A metric is either H,
which maps s to z = g, or the primal–dual scaling W = ½ ∇³log p[v], which maps s to z = H v.
Vectors have the shape (count, dim), for the `count` blocks of a stack.
"""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Matrix, Vector, record
from hyperjax._cones.interface.local import Local
from hyperjax._cones.interface.metric import Metric, SplitMetric, Terms, guess_hessian_diagonal
from hyperjax._linalg import dense
from hyperjax._linalg.krylov import Linear, Solved, conjugate_gradients
from hyperjax._platform.loops import each, repeat

# The limit on conjugate gradients for W⁻¹z. Each of their steps costs a solve with H.
_MOST_STEPS = 200
# The roundings by which `definite` raises a diagonal. More make Cholesky's factorisation safer,
# and its factor less accurate.
_DIAGONAL_SHIFT = 64
# 2³² over the golden ratio, rounded to a prime: the usual multiplier of a 32-bit hash.
_HASH_MULTIPLIER = 0x9E3779B1


def definite(matrices: Matrix) -> Matrix:
    """Raise the diagonals of semidefinite matrices a little, so that they have Cholesky factors.

    H is singular if the cone holds a line, and may be so by rounding. Each diagonal entry is raised
    in proportion to itself, or to the largest if it is not positive.
    """
    diagonal = xp.diagonal(matrices)
    sizes = xp.positive_or(diagonal, diagonal.max(axis=-1, keepdims=True))
    return matrices + xp.diagonal_matrix(_DIAGONAL_SHIFT * xp.eps(sizes) * sizes)


def _pseudorandom(count: int, like: Vector) -> Array:
    """Return `count` arrays shaped as `like`, of patternless numbers in (−1, 1).

    Each number is a hash of its place, so NumPy and JAX get the same ones, and need no seed.
    """
    bits = (xp.arange(count * like.shape[-1], like) + 1).astype(np.uint32).reshape(count, 1, -1)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(_HASH_MULTIPLIER)
    return xp.broadcast_to(bits.astype(like.dtype) / 2.0**31 - 1, (count, *like.shape))


def solve_each(apply: Linear, precondition: Linear, z: Vector, *stopping: Any) -> Solved:
    """Solve apply(x) = z by conjugate gradients, with all the blocks of a stack as one system.

    Any axes of z before (count, dim) hold separate right-hand sides, each with an error of its own.
    `stopping` holds the `most` and `goal` of `conjugate_gradients`.
    """
    if z.ndim > 2:
        return each(lambda right: solve_each(apply, precondition, right, *stopping), z)

    def on_flat_vectors(function: Linear) -> Linear:
        return lambda u: function(u.reshape(z.shape)).ravel()

    solution = conjugate_gradients(
        on_flat_vectors(apply), on_flat_vectors(precondition), z.ravel(), *stopping
    )
    return solution._replace(x=solution.x.reshape(z.shape))


@record
class GeneralMetric(Metric):
    """A metric that maps s to z.

    Its `point` is s/√(s·z), and its `gradient` is the image of that, n = z/√(s·z). Then nnᵀ also
    maps s to z, so it is the metric's part along s. Even for H, n is g/√degree and not g:
    `GeneralFrame` has the true point and gradient.
    """

    s: Vector
    z: Vector

    def point(self) -> Vector:
        return self.s / xp.sqrt(abs(xp.dot(self.s, self.z)))

    def gradient(self) -> Vector:
        return self.z / xp.sqrt(abs(xp.dot(self.s, self.z)))

    def approximation(self) -> Terms:
        """Approximate the metric as a multiple of diag(z²), plus one term of rank one.

        Near a smooth part of the boundary, the metric is a multiple of zzᵀ plus something far
        smaller. The diagonal stands for that remainder. Its shape is z² because, where p is linear
        in each variable, the diagonal of H is that of ggᵀ. Its size is the metric's Rayleigh
        quotient at one pseudorandom probe, which is made orthogonal to z so that zzᵀ misses it.
        """
        z = self.z
        weights = guess_hessian_diagonal(z)
        probe = _pseudorandom(1, z)[0] / xp.sqrt(weights)
        probe = probe - xp.dot(z, probe) / xp.dot(z, z / weights) * z / weights
        multiple = abs(xp.dot(probe, self.hessian(probe))) / xp.dot(probe, weights * probe)
        positive_sign = 1 + 0 * multiple[None]
        return multiple * weights, self._normal()[None], positive_sign

    def _normal(self) -> Vector:
        """The boundary's normal n, scaled so that nnᵀ is the metric's dominant term."""
        return self.gradient()


@record
class MatrixFree(GeneralMetric):
    """W, or H if v is None, for a block too large to form it. Each product differentiates p."""

    local: Local
    v: Vector | None

    def hessian(self, u: Vector) -> Vector:
        return self.local.hessian(u) if self.v is None else self.local.third(self.v, u)

    def inverse_hessian(self, z: Vector) -> Vector:
        if self.v is None:
            return self.local.solve(z)
        # H preconditions W well: relative to H, the eigenvalues of W lie between those of v.
        return solve_each(self.hessian, self.local.solve, z, _MOST_STEPS).x

    def _normal(self) -> Vector:
        """√μ·g, for the μ that best fits z = μg."""
        g = self.local.g
        return g * xp.sqrt(abs(xp.dot(self.z, g)) / xp.dot(g, g))


@record
class Explicit(GeneralMetric):
    """A metric that is held as a dense matrix. Each use of its inverse factors it anew."""

    whole: Matrix  # (count, dim, dim)

    def hessian(self, u: Vector) -> Vector:
        return xp.times(self.whole, u)

    def inverse_root(self) -> Matrix:
        """A matrix B for which BᵀB is the metric's inverse."""
        identity = xp.broadcast_to(xp.eye(self.s.shape[-1], self.s), self.whole.shape)
        return dense.solve_lower(dense.cholesky(definite(self.whole)), identity)

    def inverse_hessian(self, z: Vector) -> Vector:
        root = self.inverse_root()
        return xp.times(root.mT, xp.times(root, z))

    def matrix(self, inverse: bool) -> Matrix:
        if not inverse:
            return self.whole
        root = self.inverse_root()
        return root.mT @ root


class LowRank(NamedTuple):
    """The symmetric matrix D(I + Qᵀ diag(values − 1) Q)D, for a diagonal D and orthonormal rows Q.

    The middle factor has the eigenvalues `values` along the rows of Q, and 1 elsewhere. So the
    inverse has the same form, and needs no factorisation.
    """

    root: Vector  # D's diagonal
    rows: Matrix  # Q: (count, rank, dim)
    values: Vector  # (count, rank)

    def times(self, u: Vector) -> Vector:
        u = self.root * u
        coefficients = (self.values - 1) * xp.times(self.rows, u)
        return self.root * (u + xp.times(self.rows.mT, coefficients))

    def inverse(self) -> "LowRank":
        return LowRank(root=1 / self.root, rows=self.rows, values=1 / self.values)

    def terms(self) -> Terms:
        """The same matrix, as D² plus terms of rank one with the signs ±1."""
        change = (self.values - 1).T[..., None]  # (rank, count, 1)
        rows = xp.sqrt(abs(change)) * self.rows.swapaxes(0, 1) * self.root
        signs = xp.where(change < 0, -1, 1).astype(change.dtype)
        return self.root**2, rows, signs


def low_rank(apply: Linear, diagonal: Vector, rank: int) -> LowRank:
    """Recover a symmetric matrix M from products, if M − diag(diagonal) has at most this rank.

    With D² the positive `diagonal`, E = D⁻¹M D⁻¹ − I has that rank too. A first pass multiplies E
    by pseudorandom vectors, and their images span its range. A second multiplies it by an
    orthonormal basis of that range, which gives E's small matrix there. The eigenvectors of that
    matrix are the rows of the result.
    """
    root = xp.sqrt(diagonal)

    def one_pass(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Orthonormalise the last images, and multiply by E. Both are (rank, count, dim)."""
        _last_basis, images = carry
        basis = dense.orthonormal(images.transpose(1, 2, 0)).transpose(2, 0, 1)
        return basis, apply(basis / root) / root - basis

    # The passes are turns of a loop so that a trace compiles `apply` once. The first reads only
    # the second copy of the probes.
    basis, images = repeat(2, one_pass, (_pseudorandom(rank, root),) * 2)
    basis = basis.swapaxes(0, 1)
    projected = images.swapaxes(0, 1) @ basis.mT  # (count, rank, rank)
    values, vectors = dense.eigh((projected + projected.mT) / 2)
    return LowRank(root=root, rows=vectors.mT @ basis, values=1 + values)


@record
class Split(SplitMetric, GeneralMetric):
    """A metric that is a diagonal plus low rank."""

    form: LowRank

    def hessian(self, u: Vector) -> Vector:
        return self.form.times(u)

    def inverse_hessian(self, z: Vector) -> Vector:
        return self.form.inverse().times(z)

    def split(self, inverse: bool) -> Terms:
        return (self.form.inverse() if inverse else self.form).terms()


@record
class SplitHessian(Split):
    """H = ggᵀ − R, where R = ∇²p/p. `form` holds −R, and z is g.

    Near the boundary the rounding of ggᵀ would drown R, so that term is kept apart. The inverse has
    such a term too: H⁻¹ = ssᵀ/(d − 1) − R⁻¹, where d = s·g is the degree.
    """

    def _separate_term(self, inverse: bool) -> Vector:
        """The vector whose outer product is the term that `form`, or its inverse, leaves out."""
        return self.s / xp.sqrt(xp.dot(self.s, self.z) - 1) if inverse else self.z

    def hessian(self, u: Vector) -> Vector:
        return super().hessian(u) + self.z * xp.dot(self.z, u)

    def inverse_hessian(self, z: Vector) -> Vector:
        image = super().inverse_hessian(z)
        along_s = xp.dot(self._separate_term(inverse=True), z)
        return image + self._separate_term(inverse=True) * along_s

    def split(self, inverse: bool) -> Terms:
        diagonal, rows, signs = super().split(inverse)
        rows = xp.concatenate([self._separate_term(inverse)[None], rows], 0)
        positive_sign = abs(signs[:1])
        return diagonal, rows, xp.concatenate([positive_sign, signs], 0)
