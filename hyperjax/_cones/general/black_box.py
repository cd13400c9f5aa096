"""The block of a cone of which only log p is known, by automatic differentiation."""

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.frame import GeneralFrame, Oracle, negligible
from hyperjax._cones.general.metrics import ByProducts, Explicit, definite, solve_each
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg import dense

# A matrix is formed up to the first dimension. Up to the second it is too, if the degree is about
# as high as a determinant's: many eigenvalues then meet, and conjugate gradients are slow.
_SMALL, _LARGE = 1200, 4000
_MOST_STEPS = 1000
# The length, in the norm of H, of the step over which NumPy takes a third derivative. That only
# steers, so its four digits do.
_DIFFERENCE = 0.01


@record
class BlackBox(GeneralBlock):
    @property
    def is_dense(self) -> bool:
        return self.dim <= max(_SMALL, min(4 * self.degree**2, _LARGE))

    def trace(self, e: Array) -> Array:
        return self.oracle(e).gradient(e)[1]

    def gradient(self, s: Array) -> Array:
        return self.trace(s)

    def local(self, s: Array, before: Local | None = None) -> Local:
        oracle = self.oracle(s)
        if not self.is_dense:
            return _Products(s, oracle.gradient(s)[1], oracle)
        if isinstance(before, _InWhitenedBasis):
            return _factored(oracle, s, before.basis, before.root, self._floor(s))
        unit, size = xp.eye(self.dim, s), xp.norm(s)[..., None]
        return _factored(oracle, s, unit * size, unit / size, self._floor(s))

    def _floor(self, s: Array) -> Array:
        """A cone may hold a line, so this little is added to H, which keeps its inverse bounded."""
        return (not self.pointed) * xp.eps(s) ** 0.5 / xp.dot(s, s)[..., None]

    def frame(self, e: Array) -> Frame:
        if not self.is_dense:
            return super().frame(e)
        g, matrix = self._hessian_matrix(e)
        sizes = xp.sqrt(abs(xp.diagonal(matrix)))
        return GeneralFrame(self.oracle(e), Explicit(e, g, matrix), e, g, sizes)

    def _hessian_matrix(self, e: Array) -> tuple[Array, Array]:
        """With the gradient before it."""
        _, g, images = self.oracle(e).derivatives(e, xp.eye(self.dim, e)[:, None] + 0 * e)
        return g, images.swapaxes(0, 1)

    @property
    def reads_entries(self) -> bool:
        return self.is_dense

    def _costs(self) -> Costs:
        dim, gradient = self.dim, self.cone._gradient_cost()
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
class _Products(Local):
    oracle: Oracle

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return self.oracle.curve(x, along)

    def confirms(self, v: Array, z: Array, margin: Array) -> Array:
        """An error along z only scales it. The rest must be negligible, or within the margin."""
        if not self.oracle.may_cancel:
            return np.True_
        mu, root = xp.dot(self.s, z) / self.oracle.cone.degree, self.oracle.cone.degree**0.5
        error = mu * self.oracle.twice(self.s, v[None] / mu)[2][0] - z
        along = xp.dot(error, z) / xp.dot(z, z)
        across = error - along * z
        is_small = self._dual_norm(across, negligible(z)) < root * margin
        return (is_small & (abs(along) * mu < root * margin)).all(axis=0)

    def _dual_norm(self, z: Array, spared: Array) -> Array:
        """That of H⁻¹ or less, without what a change of z by the length `spared` could add.

        This is only its part along s, which needs no solve.
        """
        along = abs(xp.dot(z, self.s)) - spared * xp.norm(self.s)
        return along / self.oracle.cone.degree**0.5

    def _images(self, at: Array, u: Array) -> Array:
        return self.oracle.derivatives(at, u.reshape(-1, *at.shape))[2].reshape(u.shape)

    def hessian(self, u: Array) -> Array:
        return self._images(self.s, u)

    def third(self, a: Array, b: Array) -> Array:
        if xp.traced(self.s, a, b) and self.oracle.differentiable:
            return jax.jvp(lambda at: self._images(at, b), (self.s,), (-a / 2,))[1]
        t = _DIFFERENCE / xp.positive_or(xp.sqrt(self.square(a)), np.inf)
        rows = b.reshape(-1, 1, *a.shape).repeat(2, axis=1)
        images = self.oracle.derivatives(xp.stack([self.s - t * a, self.s + t * a]), rows)[2]
        change = (images[:, 0] - images[:, 1]).reshape(b.shape)
        return change / xp.positive_or(4 * t, 1)

    def metric(self, v: Array | None, z: Array) -> Metric:
        return ByProducts(self.s, z, self, v)

    def solve(self, z: Array) -> Array:
        """H s = g, so conjugate gradients need find only the part u with g·u = 0.

        That leaves out ggᵀ, which is H's largest term by far.
        """
        s, g, diagonal = self.s, self.g, self.metric(None, self.g).approximation()[0]
        mean, normal, eps = xp.dot(s, z) / xp.dot(s, g), g / diagonal, xp.eps(z)

        def tangent(r: Array) -> Array:
            return r - g * xp.dot(normal, r) / xp.dot(normal, g)

        found = solve_each(
            lambda u: tangent(self.hessian(u)), lambda r: tangent(r) / diagonal,
            tangent(z), _MOST_STEPS, eps**0.8,
        )  # fmt: skip
        return mean * s + xp.where(found.error[..., None, None] < eps**0.4, found.x, np.nan)


@record
class _InWhitenedBasis(_Products):
    """Near the boundary, H in fixed coordinates is lost to rounding.

    So p is differentiated along a basis in which H is near I, kept from one point to the next.
    """

    basis: Array  # R, with R H Rᵀ = I
    root: Array  # its inverse, with H = root·rootᵀ

    def hessian(self, u: Array) -> Array:
        return xp.times(self.root, xp.times(self.root.mT, u))

    def square(self, u: Array) -> Array:
        return xp.total(xp.times(self.root.mT, u) ** 2)

    def _dual_norm(self, z: Array, spared: Array) -> Array:
        """Along a line in the cone the basis is long, and would make much of very little."""
        parts = abs(xp.times(self.basis, z)) - spared * xp.norm(self.basis)[..., 0]
        return xp.norm(xp.maximum(parts, 0))

    def solve(self, z: Array) -> Array:
        return xp.times(self.basis.mT, xp.times(self.basis, z))

    def metric(self, v: Array | None, z: Array) -> Metric:
        """The part of v along s gives a multiple of H. A secant update makes W s = z exact."""
        s, v, basis = self.s, self.s if v is None else v, self.basis
        mean = xp.dot(self.g, v) / xp.dot(self.g, s)
        core = self.third(v - mean * s, basis.swapaxes(0, 1)).swapaxes(0, 1) @ basis.mT
        core = (core + core.mT) / 2 + mean[..., None] * xp.eye(s.shape[-1], s)
        along = xp.times(self.root.mT, s)
        missed, length = xp.times(basis, z) - xp.times(core, along), xp.dot(along, along)
        update = xp.outer(missed - xp.dot(missed, along) / (2 * length) * along, along / length)
        core = core + update + update.mT
        return _FactoredMetric(s, z, self.root @ core @ self.root.mT, self.root, core, basis)


def _factored(
    oracle: Oracle, s: Array, basis: Array, root: Array, floor: Array
) -> _InWhitenedBasis:
    _, g, images = oracle.derivatives(s, basis.swapaxes(0, 1))
    images = images.swapaxes(0, 1) + floor * basis
    matrix = images @ basis.mT
    factor = dense.cholesky(definite((matrix + matrix.mT) / 2))
    return _InWhitenedBasis(s, g, oracle, dense.solve_lower(factor, basis), root @ factor)


@record
class _FactoredMetric(Explicit):
    root: Array
    core: Array
    basis: Array

    def hessian(self, u: Array) -> Array:
        return xp.times(self.root, xp.times(self.core, xp.times(self.root.mT, u)))

    def inverse_root(self) -> Array:
        return dense.solve_lower(dense.cholesky(definite(self.core)), self.basis)
