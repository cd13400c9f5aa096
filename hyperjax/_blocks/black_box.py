"""The block of a cone of which only log p is known, by automatic differentiation."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.krylov import iterate
from hyperjax._blocks.frame import Frame
from hyperjax._blocks.general import General
from hyperjax._blocks.general_frame import GeneralFrame
from hyperjax._blocks.general_metrics import ByProducts, Explicit, definite
from hyperjax._blocks.lines import Lines, lines_of
from hyperjax._blocks.local import Local
from hyperjax._blocks.metric import Metric
from hyperjax._polynomials import line

# A matrix is formed up to the first dimension. Up to the second it is too, if the degree is about
# as high as a determinant's: many eigenvalues then meet, and conjugate gradients are slow.
_SMALL, _LARGE = 1200, 4000
_MOST_STEPS = 1000


@record
class BlackBox(General):
    @property
    def is_dense(self) -> bool:
        return self.dim <= max(_SMALL, min(4 * self.degree**2, _LARGE))

    def trace(self, e: Array) -> Array:
        return line.gradient(lines_of(self.cone, e).log_p, e)[1]

    def local(self, s: Array, before: Local | None = None) -> Local:
        lines = lines_of(self.cone, s)
        if not self.is_dense:
            return _Products(s, line.gradient(lines.log_p, s)[1], lines)
        if isinstance(before, _Factored):
            return _factored(lines, before.basis, before.root)
        unit, size = jnp.eye(self.dim, dtype=s.dtype), jnp.linalg.norm(s)
        return _factored(lines, unit * size, unit / size)

    def frame(self, e: Array) -> Frame:
        if not self.is_dense:
            return super().frame(e)
        lines = lines_of(self.cone, e)
        g, matrix = _hessian_times(lines, e, jnp.eye(self.dim, dtype=e.dtype))
        return GeneralFrame(lines, g, Explicit(e, g, matrix), jnp.sqrt(abs(jnp.diag(matrix))))

    @property
    def reads_entries(self) -> bool:
        return self.is_dense

    @property
    def numbers(self) -> float:
        return (12.0 * self.dim if self.is_dense else 20.0) * self.dim

    @property
    def hessian_cost(self) -> float:
        return 6.0 * self.dim**2 if self.is_dense else self.gradient_cost / 30

    @property
    def scaling_cost(self) -> float:
        if self.is_dense:
            return 14.0 * self.dim**3 + self.dim * self.gradient_cost / 300
        return 100 * self.hessian_cost


def _hessian_times(lines: Lines, s: Array, rows: Array) -> tuple[Array, Array]:
    """g, and H times each row."""

    def along(row: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: line.gradient(lines.log_p, at)[1], (s,), (-row,))

    return jax.vmap(along, out_axes=(None, 0))(rows)


@jax.jit  # so that it is traced once for each shape
def _third_times(lines: Lines, a: Array, rows: Array) -> Array:
    return jax.jvp(lambda at: _hessian_times(lines, at, rows)[1], (lines.e,), (-a / 2,))[1]


@jax.jit
def _hessian_product(lines: Lines, u: Array) -> Array:
    return _hessian_times(lines, lines.e, u[None])[1][0]


@record
class _Products(Local):
    lines: Lines

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return self.lines.curve(x, along)

    def hessian(self, u: Array) -> Array:
        return _hessian_product(self.lines, u)

    def third(self, a: Array, b: Array) -> Array:
        return _third_times(self.lines, a, b[None])[0]

    def metric(self, v: Array | None, z: Array) -> Metric:
        return ByProducts(self.s, z, self, v)

    def solve(self, z: Array) -> Array:
        """H s = g, so conjugate gradients need find only the part u with g·u = 0.

        That leaves out ggᵀ, which is H's largest term by far.
        """
        s, g, diagonal = self.s, self.g, self.metric(None, self.g).approximation()[0]
        mean, normal, eps = s @ z / (s @ g), g / diagonal, jnp.finfo(z.dtype).eps

        def tangent(r: Array) -> Array:
            return r - g * (normal @ r) / (normal @ g)

        def precondition(r: Array) -> Array:
            return tangent(r) / diagonal

        found = iterate(
            lambda u: tangent(self.hessian(u)), precondition, tangent(z), _MOST_STEPS, eps**0.8
        )
        return mean * s + jnp.where(found.share < eps**0.4, found.x, jnp.nan)


@record
class _Factored(_Products):
    """Near the boundary, H in fixed coordinates is lost to rounding.

    So p is differentiated along a basis in which H is near I, kept from one point to the next.
    """

    basis: Array  # R, with R H Rᵀ = I
    root: Array  # its inverse, with H = root·rootᵀ

    def hessian(self, u: Array) -> Array:
        return self.root @ (u @ self.root)

    def square(self, u: Array) -> Array:
        return jnp.sum((u @ self.root) ** 2)

    def solve(self, z: Array) -> Array:
        return (self.basis @ z) @ self.basis

    def metric(self, v: Array | None, z: Array) -> Metric:
        core = _third_times(self.lines, self.s if v is None else v, self.basis) @ self.basis.T
        core = (core + core.T) / 2
        return _FactoredMetric(self.s, z, self.root @ core @ self.root.T, self.root, core)


def _factored(lines: Lines, basis: Array, root: Array) -> _Factored:
    """A cone may hold a line, so a little is added to H that keeps the basis bounded."""
    s = lines.e
    g, images = _hessian_times(lines, s, basis)
    images += jnp.finfo(s.dtype).eps ** 0.5 / (s @ s) * basis
    factor = jnp.linalg.cholesky(definite(images @ basis.T))
    basis = jax.lax.linalg.triangular_solve(factor, basis, left_side=True, lower=True)
    return _Factored(s, g, lines, basis, root @ factor)


@record
class _FactoredMetric(Explicit):
    root: Array
    core: Array

    def hessian(self, u: Array) -> Array:
        return self.root @ (self.core @ (u @ self.root))
