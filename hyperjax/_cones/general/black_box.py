"""The block of a cone of which only log p is known, by automatic differentiation.

At an interior point s, g is ∇log p and H is the Hessian of −log p. For a dual vector z, v is H⁻¹z,
and the primal–dual scaling is W = ½ ∇³log p[v]. `block.py` says why. The degree of p is d, so
s·Hs = s·g = d.

H and W are held in one of two ways. A block of moderate size forms dense matrices, in
`_WhitenedLocal`. A larger one only multiplies by them, in `_MatrixFreeLocal`.
"""

from typing import ClassVar

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Matrix, Scalar, Vector, record
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.frame import GeneralFrame, Oracle, negligible
from hyperjax._cones.general.metrics import Explicit, MatrixFree, definite, solve_each
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg import dense

# Up to this dimension, H is always formed as a matrix.
_ALWAYS_DENSE = 1200
# Up to this one it is too, if the degree is about as high as a determinant's. Many eigenvalues then
# meet, and conjugate gradients are slow.
_LARGEST_DENSE = 4000
# The limit on conjugate gradients for H⁻¹z. If they have not converged by then, the result is NaN.
_MOST_STEPS = 1000
# The length, in the norm of H, of the step of the finite difference for a third derivative. That
# derivative only shapes a direction, so its four digits are enough.
_DIFFERENCE_STEP = 0.01


@record
class BlackBox(GeneralBlock):
    """The block of any cone that names no other."""

    is_black_box: ClassVar[bool] = True

    @property
    def is_dense(self) -> bool:
        return self.dim <= max(_ALWAYS_DENSE, min(4 * self.degree**2, _LARGEST_DENSE))

    def trace(self, e: Vector) -> Vector:
        _, g = self.oracle(e).gradient(e)
        return g

    def gradient(self, s: Vector) -> Vector:
        return self.trace(s)

    def local(self, s: Vector, before: Local | None = None) -> Local:
        oracle = self.oracle(s)
        if not self.is_dense:
            _, g = oracle.gradient(s)
            return _MatrixFreeLocal(s=s, g=g, oracle=oracle)
        if isinstance(before, _WhitenedLocal):
            return _whiten(oracle, s, before.basis, before.root, self._floor(s))
        # With no basis to start from, guess that H is I/‖s‖².
        identity = xp.eye(self.dim, s)
        size = xp.norm(s)[..., None]
        return _whiten(oracle, s, identity * size, identity / size, self._floor(s))

    def _floor(self, s: Vector) -> Array:
        """The multiple of I that is added to H, with the shape (count, 1, 1).

        H is singular along any line that the cone holds, and this keeps its inverse bounded. It is
        zero for a cone that is known to hold none.
        """
        return (not self.pointed) * xp.eps(s) ** 0.5 / xp.dot(s, s)[..., None]

    def frame(self, e: Vector) -> Frame:
        """A dense block's frame holds H in fixed coordinates, with no whitened basis."""
        if not self.is_dense:
            return super().frame(e)
        g, matrix = self._hessian_matrix(e)
        magnitudes = xp.sqrt(abs(xp.diagonal(matrix)))
        metric = Explicit(s=e, z=g, whole=matrix)
        return GeneralFrame(oracle=self.oracle(e), metric=metric, e=e, g=g, magnitudes=magnitudes)

    def _hessian_matrix(self, e: Vector) -> tuple[Vector, Matrix]:
        """Return g and H at e."""
        # The rows are the unit vectors, for each block: (dim, count, dim).
        _, g, images = self.oracle(e).derivatives(e, xp.eye(self.dim, e)[:, None] + 0 * e)
        return g, images.swapaxes(0, 1)

    @property
    def reads_entries(self) -> bool:
        return self.is_dense

    def _costs(self) -> Costs:
        dim = self.dim
        gradient = self.cone._gradient_cost()
        if self.is_dense:
            hessian = 6.0 * dim**2
            scaling = 14.0 * dim**3 + dim * gradient / 300
            floats_held = 12.0 * dim * dim
        else:
            hessian = gradient / 30
            scaling = 100 * hessian
            floats_held = 20.0 * dim
        usual = self._usual_costs(hessian)
        return usual._replace(scaling=scaling, floats_held=floats_held, inverse_ratio=None)


@record
class _MatrixFreeLocal(Local):
    """The derivatives at s, with no matrix: each product with H differentiates p anew."""

    oracle: Oracle

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return self.oracle.curve(x, along)

    def confirms(self, v: Vector, z: Vector, margin: Scalar) -> Flag:
        """Whether z = H v holds in spite of any cancellation in p.

        H v is computed afresh with two different roundings, and each result is compared with z.
        The error's part along z only scales v, so it moves v's eigenvalues, whose mean is μ, by
        about its share of μ. The remainder is measured in the norm of H⁻¹, which is the H-norm of
        the error in v. Both must be below √d·margin: the H-norm of a vector whose eigenvalues all
        equal the margin.

        This detects lost digits, and is not a strict bound. One eigenvalue may err by the whole
        H-norm, and with no matrix `_dual_norm` sees only the error's product with s.
        """
        if not self.oracle.may_cancel:
            return np.True_
        degree = self.oracle.cone.degree
        mu = xp.dot(self.s, z) / degree
        # v is as small as μ, so it is scaled to about the size of s before p sees it.
        _, _, images = self.oracle.twice(self.s, v[None] / mu)
        error = mu * images[0] - z  # (2, count, dim)
        share_along_z = xp.dot(error, z) / xp.dot(z, z)
        remainder = error - share_along_z * z
        remainder_is_small = self._dual_norm(remainder, negligible(z)) < degree**0.5 * margin
        share_is_small = abs(share_along_z) * mu < degree**0.5 * margin
        return (remainder_is_small & share_is_small).all(axis=0)

    def _dual_norm(self, z: Vector, ignored: Scalar) -> Scalar:
        """A lower bound on z's norm in H⁻¹, less what a change of the length `ignored` could add.

        The bound is |z·s|/√d, by Cauchy and Schwarz. It needs no solve.
        """
        along_s = abs(xp.dot(z, self.s)) - ignored * xp.norm(self.s)
        return along_s / self.oracle.cone.degree**0.5

    def _hessian_at(self, point: Vector, u: Vector) -> Vector:
        """H u, with H taken at this point. u may have further axes in front."""
        _, _, images = self.oracle.derivatives(point, u.reshape(-1, *point.shape))
        return images.reshape(u.shape)

    def hessian(self, u: Vector) -> Vector:
        return self._hessian_at(self.s, u)

    def third(self, a: Vector, b: Vector) -> Vector:
        """½ ∇³log p[a, b], which is the derivative of H b along −a/2.

        a has the shape of s. Only b may have further axes in front, and the result has them too.

        A trace has JAX take that derivative, if the oracle allows. Otherwise it is a central
        difference, so that a plain call compiles nothing beyond the oracle's one program.
        """
        if xp.traced(self.s, a, b) and self.oracle.differentiable:
            _, tangent = jax.jvp(lambda point: self._hessian_at(point, b), (self.s,), (-a / 2,))
            return tangent
        # If a has no length then t is zero, and so is the result.
        t = _DIFFERENCE_STEP / xp.positive_or(xp.sqrt(self.square(a)), np.inf)
        points = xp.stack([self.s - t * a, self.s + t * a])
        rows = b.reshape(-1, 1, *a.shape).repeat(2, axis=1)  # each b, at both points
        _, _, images = self.oracle.derivatives(points, rows)
        difference = (images[:, 0] - images[:, 1]).reshape(b.shape)
        return difference / xp.positive_or(4 * t, 1)

    def metric(self, v: Vector | None, z: Vector) -> Metric:
        return MatrixFree(s=self.s, z=z, local=self, v=v)

    def solve(self, z: Vector) -> Vector:
        """H⁻¹z by conjugate gradients, or NaN if they do not converge.

        Write the solution as mean·s + u, with g·u = 0. As H s = g, the mean is s·z/s·g, and
        conjugate gradients need find only u. On that subspace ggᵀ vanishes, which is H's largest
        term by far, so a diagonal preconditions what is left.

        The stack is solved as one system with one error, so a failure gives NaN in all its blocks.
        """
        s = self.s
        g = self.g
        diagonal = self.metric(None, g).approximation()[0]
        mean = xp.dot(s, z) / xp.dot(s, g)
        preconditioned_g = g / diagonal

        def deflate(r: Vector) -> Vector:
            """Take from r the multiple of g that leaves r/diagonal in the subspace."""
            return r - g * xp.dot(preconditioned_g, r) / xp.dot(preconditioned_g, g)

        def apply(u: Vector) -> Vector:
            return deflate(self.hessian(u))

        def precondition(r: Vector) -> Vector:
            return deflate(r) / diagonal

        # The error is a relative residual, squared. Half of the goal's digits are accepted.
        eps = xp.eps(z)
        goal = eps**0.8
        accepted_error = eps**0.4
        solution = solve_each(apply, precondition, deflate(z), _MOST_STEPS, goal)
        converged = solution.error[..., None, None] < accepted_error
        return mean * s + xp.where(converged, solution.x, np.nan)


@record
class _WhitenedLocal(_MatrixFreeLocal):
    """The derivatives at s, with H as a dense factor.

    Near the boundary H has a condition number of 1/μ², so in fixed coordinates its small
    eigenvalues are lost to rounding. So p is differentiated along a *whitened* basis, in which H
    is near I. Each point inherits the last one's basis, and `_whiten` corrects it.
    """

    basis: Matrix  # R, whose rows are the basis: R H Rᵀ = I
    root: Matrix  # R⁻¹, so that H = root·rootᵀ, and rootᵀu holds the coordinates of u

    def hessian(self, u: Vector) -> Vector:
        return xp.times(self.root, xp.times(self.root.mT, u))

    def square(self, u: Vector) -> Scalar:
        return xp.total(xp.times(self.root.mT, u) ** 2)

    def _dual_norm(self, z: Vector, ignored: Scalar) -> Scalar:
        """‖R z‖, less in each coordinate what a change of the length `ignored` could add.

        A basis vector along a line in the cone is very long, and would magnify a harmless error.
        """
        coordinates = abs(xp.times(self.basis, z)) - ignored * xp.norm(self.basis)[..., 0]
        return xp.norm(xp.maximum(coordinates, 0))

    def solve(self, z: Vector) -> Vector:
        return xp.times(self.basis.mT, xp.times(self.basis, z))

    def metric(self, v: Vector | None, z: Vector) -> Metric:
        """Form W in the whitened basis, as `core` = R W Rᵀ.

        W is linear in v, and for v = s it is H. So v's part along s gives a multiple of I, exactly,
        and only the remainder needs a third derivative. That has few digits, so an update of rank
        two then makes W s = z exact. It is Powell's symmetric Broyden update, the least change
        that does so.
        """
        s = self.s
        basis = self.basis
        if v is None:
            v = s
        mean = xp.dot(self.g, v) / xp.dot(self.g, s)
        core = self.third(v - mean * s, basis.swapaxes(0, 1)).swapaxes(0, 1) @ basis.mT
        core = (core + core.mT) / 2 + mean[..., None] * xp.eye(s.shape[-1], s)

        # In this basis, W s = z reads core·(rootᵀs) = R z.
        s_white = xp.times(self.root.mT, s)
        residual = xp.times(basis, z) - xp.times(core, s_white)
        s_squared = xp.dot(s_white, s_white)
        # The update and its transpose each supply half of the residual's part along s.
        column = residual - xp.dot(residual, s_white) / (2 * s_squared) * s_white
        update = xp.outer(column, s_white / s_squared)
        core = core + update + update.mT
        whole = self.root @ core @ self.root.mT
        return _WhitenedMetric(s=s, z=z, whole=whole, root=self.root, core=core, basis=basis)


def _whiten(oracle: Oracle, s: Vector, basis: Matrix, root: Matrix, floor: Array) -> _WhitenedLocal:
    """Turn a basis R that roughly whitens H + floor·I at s into one that does so exactly.

    `root` is R⁻¹. The matrix in that basis is well conditioned, so its Cholesky factor L is
    accurate. The new basis is L⁻¹R, and its inverse is root·L.
    """
    _, g, images = oracle.derivatives(s, basis.swapaxes(0, 1))
    images = images.swapaxes(0, 1) + floor * basis
    in_old_basis = images @ basis.mT
    factor = dense.cholesky(definite((in_old_basis + in_old_basis.mT) / 2))
    return _WhitenedLocal(
        s=s, g=g, oracle=oracle, basis=dense.solve_lower(factor, basis), root=root @ factor
    )


@record
class _WhitenedMetric(Explicit):
    """W = root·core·rootᵀ. Products and inverses use these factors, as `whole` has lost digits."""

    root: Matrix
    core: Matrix
    basis: Matrix  # the inverse of `root`

    def hessian(self, u: Vector) -> Vector:
        return xp.times(self.root, xp.times(self.core, xp.times(self.root.mT, u)))

    def inverse_root(self) -> Matrix:
        return dense.solve_lower(dense.cholesky(definite(self.core)), self.basis)
