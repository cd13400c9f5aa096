"""The block of p(x) = det(Vᵀ diag(x) V), whose derivatives have closed forms.

Let Q be V in a basis for which Qᵀ diag(x) Q = I, and K = QQᵀ. With ∘ for the entrywise product,
∇log p is diag K, the Hessian H of −log p is K∘K, and the scaling W = ½∇³log p[v] is
K∘(K diag(v) K).

Near the boundary those matrices lose their small eigenvalues to rounding. They are then only
factored, and products go through the small matrices Qᵀ diag(u) Q, which keep their digits.
"""

from typing import Any, Protocol

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Mask, Matrix, Scalar, Vector, record
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.frame import Oracle
from hyperjax._cones.general.metrics import Explicit, definite, solve_each
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.local import Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg import dense
from hyperjax._platform.loops import each, rarely

# The limit on conjugate gradients for H⁻¹z. Few are needed while H's factor has any digits.
_MOST_CONJUGATE_STEPS = 100
# A solve whose error is not below the rounding to this power, 5e-7 in float64, gives NaN. The error
# is the square of a relative residual.
_SOLVE_ERROR_POWER = 0.4
# H's matrix is no longer trusted for products once cancellation takes this share of the digits.
_MOST_DIGITS_LOST = 0.3


def weighted_gram(V: Matrix, x: Vector) -> Matrix:
    """Return Vᵀ diag(x) V."""
    return (V.mT * x[..., None, :]) @ V


def _whitened(V: Matrix, x: Vector) -> tuple[Scalar, Matrix]:
    """Return log p(x) and Q = VL⁻ᵀ, where LLᵀ = Vᵀ diag(x) V. Both are NaN outside the cone."""
    factor = dense.cholesky(weighted_gram(V, x))
    Q = dense.solve_lower(factor, xp.broadcast_to(V.mT, (*factor.shape[:-1], x.shape[-1]))).mT
    return 2 * xp.total(xp.log(xp.diagonal(factor))), Q


def relative_matrix(V: Matrix, x: Vector, e: Vector) -> Matrix:
    """Return a symmetric matrix whose eigenvalues are those of x relative to e."""
    _, Q = _whitened(V, e)
    return weighted_gram(Q, x)


def _accurate_product(Q: Matrix, u: Array, gram_of_v: Matrix | None = None) -> Array:
    """Return H u without H's matrix; or W u, if it is given Qᵀ diag(v) Q.

    H u is the diagonal of Q(Qᵀ diag(u) Q)Qᵀ. Axes of u before the stack's are taken in turn, so
    that only one product of Q's size is in memory at once.
    """
    if u.ndim >= Q.ndim:
        if not len(u):
            return u
        return each(lambda vector: _accurate_product(Q, vector, gram_of_v), u, in_turn=True)
    matrix = weighted_gram(Q, u) if gram_of_v is None else gram_of_v @ weighted_gram(Q, u)
    return xp.dot(Q @ matrix, Q)[..., 0]


class DeterminantalCone(PolynomialCone, Protocol):
    """What the block reads of its cone."""

    def _dense(self) -> Matrix:
        """Return V, with a row for each entry of x."""


@record
class DeterminantalBlock(BlackBox):
    cone: DeterminantalCone

    is_dense = True
    is_black_box = False

    def oracle(self, e: Vector) -> Oracle:
        # log p comes from a Cholesky factor and cannot overflow, so the point's scale is 1.
        return _DeterminantalOracle(self.cone, xp.full_like(e[..., :1], 1))

    def local(self, s: Vector, before: Local | None = None) -> Local:
        """Return the derivatives at s, with H formed as a matrix and factored."""
        # Only a `Dual` sets `pointed`. It inverts W too, which needs the basis that `BlackBox`
        # carries from point to point, in which H is the identity.
        if self.pointed:
            return super().local(s, before)
        _, Q = _whitened(self.cone._dense(), s)
        K = Q @ Q.mT
        H = K * K
        regularisation = self._floor(s)  # √eps/‖s‖², with the shape (count, 1, 1)
        # `definite` raises each diagonal entry by some roundings of itself.
        factor = dense.cholesky(definite(H) + regularisation * xp.eye(self.dim, s))
        # s·Hs is the degree. Where the terms of that sum dwarf it, H's entries have lost digits.
        size_of_terms = xp.dot(abs(s), xp.times(H, abs(s)))
        has_lost_digits = size_of_terms > xp.eps(s) ** -_MOST_DIGITS_LOST * self.degree
        return _DeterminantalLocal(
            s=s,
            g=xp.diagonal(K),
            oracle=self.oracle(s),
            Q=Q,
            K=K,
            H=H,
            factor=factor,
            regularisation=regularisation[..., 0],
            has_lost_digits=has_lost_digits.any(),
        )

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        # Adding 0·u gives e the shape of u.
        return dense.eigvalsh(relative_matrix(self.cone._dense(), u, e + 0 * u))[..., :1]

    def holds(self, v: Vector, noise: Vector) -> Mask:
        """Return whether v + noise has no negative weight, or else has a definite matrix."""
        matrix = weighted_gram(self.cone._dense(), v + noise)
        return (v + noise >= 0).all(axis=-1, keepdims=True) | dense.is_definite(matrix)

    def _hessian_matrix(self, e: Vector) -> tuple[Vector, Matrix]:
        """Return ∇log p(e) and H."""
        _, Q = _whitened(self.cone._dense(), e)
        K = Q @ Q.mT
        return xp.diagonal(K), K * K

    def _costs(self) -> Costs:
        dim = self.dim
        order = self.degree
        scaling = dim * (dim**2 + 6.0 * dim * order + 50.0 * order**2)
        return super()._costs()._replace(scaling=scaling)


@record
class _DeterminantalOracle(Oracle):
    cone: DeterminantalCone

    def derivatives(self, x: Vector, rows: Array) -> tuple[Scalar, Vector, Array]:
        """Return log p(x), its gradient, and H times each of the `rows`, which may be none."""
        log_p, Q = _whitened(self.cone._dense(), x)
        gradient = xp.dot(Q, Q)[..., 0]
        return log_p, gradient, _accurate_product(Q, rows)

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """Return log p(x), and the traces of M = Qᵀ diag(along) Q and of M²."""
        log_p, Q = _whitened(self.cone._dense(), x)
        M = weighted_gram(Q, along)
        return log_p, xp.total(xp.diagonal(M)), xp.total((M**2).sum(axis=-1))


@record
class _DeterminantalLocal(Local):
    """The derivatives of log p at s, in the letters of the module's docstring."""

    oracle: Oracle
    Q: Matrix
    K: Matrix
    H: Matrix
    factor: Matrix  # Cholesky's, of H + regularisation·I
    regularisation: Scalar  # it keeps H⁻¹ bounded if the cone holds a line
    has_lost_digits: Flag  # whether any block's products must avoid the matrices of H and W

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return self.oracle.curve(x, along)

    def least(self, degree: int, x: Vector, e: Vector, known: Any, *stopping: Any) -> Scalar:
        """Return λ_min from a matrix, so it ignores the start and the limits of an iteration."""
        return dense.eigvalsh(relative_matrix(self.Q, x, e))[..., :1]

    def hessian(self, u: Vector) -> Vector:
        """Return H u by H's matrix, or by the accurate product if that matrix has lost digits."""
        by_matrix = xp.times(self.H, u)
        return rarely(self.has_lost_digits, lambda: _accurate_product(self.Q, u), by_matrix)

    def third(self, a: Vector, b: Vector) -> Vector:
        return _accurate_product(self.Q, b, weighted_gram(self.Q, a))

    def solve(self, z: Vector) -> Vector:
        """Return the regularised H⁻¹z by conjugate gradients, or NaN if they do not converge.

        The factor may have lost digits, so it only preconditions, and `hessian` gives the products.
        The whole stack is solved as one system. So each right-hand side has one error, and its
        failure gives NaN in every block.
        """

        def regularised_hessian(u: Vector) -> Vector:
            return self.hessian(u) + self.regularisation * u

        def precondition(residual: Vector) -> Vector:
            halfway = dense.solve_lower(self.factor, residual[..., None])
            return dense.solve_lower(self.factor, halfway, transposed=True)[..., 0]

        eps = xp.eps(z)
        solution = solve_each(regularised_hessian, precondition, z, _MOST_CONJUGATE_STEPS, eps)
        is_accurate = solution.error[..., None, None] < eps**_SOLVE_ERROR_POWER
        return xp.where(is_accurate, solution.x, np.nan)

    def metric(self, v: Vector | None, z: Vector) -> Metric:
        if v is None:
            gram_of_v = None
            matrix = self.H
        else:
            gram_of_v = weighted_gram(self.Q, v)
            matrix = self.K * (self.Q @ gram_of_v @ self.Q.mT)
        return _DeterminantalMetric(
            self.s, z, matrix, Q=self.Q, gram_of_v=gram_of_v, has_lost_digits=self.has_lost_digits
        )


@record
class _DeterminantalMetric(Explicit):
    """W or H as a matrix, with what accurate products need once that matrix has lost digits."""

    Q: Matrix
    gram_of_v: Matrix | None  # Qᵀ diag(v) Q for W, and None for H
    has_lost_digits: Flag

    def hessian(self, u: Array) -> Array:
        """Only a single vector for each block gets the accurate product.

        Many vectors at once are bound for a factorisation, which would lose the digits again.
        """
        by_matrix = super().hessian(u)
        needs_accuracy = u.ndim == 2 and self.has_lost_digits
        return rarely(
            needs_accuracy, lambda: _accurate_product(self.Q, u, self.gram_of_v), by_matrix
        )
