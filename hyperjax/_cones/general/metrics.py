"""The forms that a general block's metric takes: products, a matrix, or a diagonal and low rank."""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.local import Local
from hyperjax._cones.interface.metric import Metric, SplitMetric, Terms, spread_weights
from hyperjax._linalg import dense
from hyperjax._linalg.krylov import Found, Linear, conjugate_gradients
from hyperjax._platform.loops import each, repeat

_MOST_STEPS = 200


def definite(matrices: Array) -> Array:
    """H is singular if the cone holds a line, and may be so by rounding."""
    diagonal = xp.diagonal(matrices)
    sizes = xp.positive_or(diagonal, diagonal.max(axis=-1, keepdims=True))
    return matrices + xp.diagonal_matrix(64 * xp.eps(sizes) * sizes)


def noise(rows: int, like: Array) -> Array:
    """That many vectors of patternless numbers in (−1, 1), from a hash of their places."""
    bits = (xp.arange(rows * like.shape[-1], like) + 1).astype(np.uint32).reshape(rows, 1, -1)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x9E3779B1)
    return xp.broadcast_to(bits.astype(like.dtype) / 2.0**31 - 1, (rows, *like.shape))


def solve_each(apply: Linear, precondition: Linear, z: Array, *stopping: Any) -> Found:
    """Conjugate gradients on a stack's blocks as one system, and on further axes one by one."""
    if z.ndim > 2:
        return each(lambda own: solve_each(apply, precondition, own, *stopping), z)

    def flat(function: Linear) -> Linear:
        return lambda u: function(u.reshape(z.shape)).ravel()

    found = conjugate_gradients(flat(apply), flat(precondition), z.ravel(), *stopping)
    return found._replace(x=found.x.reshape(z.shape))


@record
class GeneralMetric(Metric):
    """It maps s to z. The Hessian at s/√μ, where μ∇log p(s) = z, would too."""

    s: Array
    z: Array

    def point(self) -> Array:
        return self.s / xp.sqrt(abs(xp.dot(self.s, self.z)))

    def gradient(self) -> Array:
        return self.z / xp.sqrt(abs(xp.dot(self.s, self.z)))

    def approximation(self) -> Terms:
        """Near a smooth boundary it is a multiple of zzᵀ, and far less that one probe measures.

        Where p is linear in each variable, the diagonal of H is that of ggᵀ.
        """
        z, weights, dot = self.z, spread_weights(self.z), xp.dot
        probe = noise(1, z)[0] / xp.sqrt(weights)
        probe = probe - dot(z, probe) / dot(z, z / weights) * z / weights
        share = abs(dot(probe, self.hessian(probe))) / dot(probe, weights * probe)
        return share * weights, self._normal()[None], 1 + 0 * share[None]

    def _normal(self) -> Array:
        return self.gradient()


@record
class ByProducts(GeneralMetric):
    local: Local
    v: Array | None

    def hessian(self, u: Array) -> Array:
        return self.local.hessian(u) if self.v is None else self.local.third(self.v, u)

    def inverse_hessian(self, z: Array) -> Array:
        """Relative to H, a scaling's eigenvalues lie between those of v."""
        if self.v is None:
            return self.local.solve(z)
        return solve_each(self.hessian, self.local.solve, z, _MOST_STEPS).x

    def _normal(self) -> Array:
        g = self.local.g
        return g * xp.sqrt(abs(xp.dot(self.z, g)) / xp.dot(g, g))


@record
class Explicit(GeneralMetric):
    whole: Array

    def hessian(self, u: Array) -> Array:
        return xp.times(self.whole, u)

    def inverse_root(self) -> Array:
        unit = xp.broadcast_to(xp.eye(self.s.shape[-1], self.s), self.whole.shape)
        return dense.solve_lower(dense.cholesky(definite(self.whole)), unit)

    def inverse_hessian(self, z: Array) -> Array:
        return xp.times((root := self.inverse_root()).mT, xp.times(root, z))

    def matrix(self, inverse: bool) -> Array:
        return (root := self.inverse_root()).mT @ root if inverse else self.whole


class LowRank(NamedTuple):
    """D(I + Qᵀ diag(values − 1) Q)D, for a diagonal D and orthonormal rows Q."""

    root: Array
    rows: Array
    values: Array

    def times(self, u: Array) -> Array:
        u = self.root * u
        return self.root * (u + xp.times(self.rows.mT, (self.values - 1) * xp.times(self.rows, u)))

    def inverse(self) -> "LowRank":
        return LowRank(1 / self.root, self.rows, 1 / self.values)

    def terms(self) -> Terms:
        change = (self.values - 1).T[..., None]
        rows = xp.sqrt(abs(change)) * self.rows.swapaxes(0, 1) * self.root
        return self.root**2, rows, xp.where(change < 0, -1, 1).astype(change.dtype)


def low_rank(apply: Linear, diagonal: Array, rank: int) -> LowRank:
    """A symmetric matrix that differs from the positive `diagonal` by at most this rank."""
    root = xp.sqrt(diagonal)

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = dense.orthonormal(carry[1].transpose(1, 2, 0)).transpose(2, 0, 1)
        return rows, apply(rows / root) / root - rows

    # The first pass finds the range of the difference, and the second its matrix there.
    rows, images = (v.swapaxes(0, 1) for v in repeat(2, improve, (noise(rank, root),) * 2))
    values, vectors = dense.eigh(((core := images @ rows.mT) + core.mT) / 2)
    return LowRank(root, vectors.mT @ rows, 1 + values)


@record
class Split(SplitMetric, GeneralMetric):
    form: LowRank

    def hessian(self, u: Array) -> Array:
        return self.form.times(u)

    def inverse_hessian(self, z: Array) -> Array:
        return self.form.inverse().times(z)

    def split(self, inverse: bool) -> Terms:
        return (self.form.inverse() if inverse else self.form).terms()


@record
class SplitHessian(Split):
    """`form` is −R, and z is g. Near the boundary ggᵀ would drown the rest, so it is kept apart."""

    def _outer(self, inverse: bool) -> Array:
        return self.s / xp.sqrt(xp.dot(self.s, self.z) - 1) if inverse else self.z

    def hessian(self, u: Array) -> Array:
        return super().hessian(u) + self.z * xp.dot(self.z, u)

    def inverse_hessian(self, z: Array) -> Array:
        return super().inverse_hessian(z) + self._outer(True) * xp.dot(self._outer(True), z)

    def split(self, inverse: bool) -> Terms:
        diagonal, rows, signs = super().split(inverse)
        rows = xp.concatenate([self._outer(inverse)[None], rows], 0)
        return diagonal, rows, xp.concatenate([abs(signs[:1]), signs], 0)
