"""The forms that a general block's metric takes: products, a matrix, or a diagonal and low rank."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.krylov import conjugate_gradients
from hyperjax._backend.sparse import take
from hyperjax._blocks.local import Local
from hyperjax._blocks.metric import Metric, spread_weights

_MOST_STEPS = 200


def definite(matrix: Array) -> Array:
    """H is singular if the cone holds a line, and may be so by rounding."""
    diagonal = jnp.diag(matrix)
    floor = 64 * jnp.finfo(diagonal.dtype).eps
    return matrix + jnp.diag(floor * jnp.where(diagonal > 0, diagonal, jnp.max(diagonal)))


def noise(rows: int, size: int, dtype: object) -> Array:
    """Fixed numbers in (−1, 1) with no pattern, from a hash of their places."""
    bits = jnp.arange(1, rows * size + 1, dtype=jnp.uint32).reshape(rows, size)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x9E3779B1)
    return bits.astype(dtype) / 2**31 - 1  # type: ignore[arg-type]


@record
class GeneralMetric(Metric):
    """It maps s to z. The Hessian at s/√μ, where μ∇log p(s) = z, would too."""

    s: Array
    z: Array

    def _root_of_mu(self) -> Array:
        return jnp.sqrt(jnp.abs(self.s @ self.z))

    def point(self) -> Array:
        return self.s / self._root_of_mu()

    def gradient(self) -> Array:
        return self.z / self._root_of_mu()

    def entries(self, positions: Array, inverse: bool) -> Array:
        return self.gram(
            (positions[:, None] == jnp.arange(self.s.size)).astype(self.s.dtype), inverse
        )

    def approximation(self) -> tuple[Array, Array, Array]:
        """Near a smooth boundary it is a multiple of zzᵀ, and far less that one probe measures.

        Where p is linear in each variable, the diagonal of H is that of ggᵀ.
        """
        z, weights = self.z, spread_weights(self.z)
        probe = noise(1, z.size, z.dtype)[0] / jnp.sqrt(weights)
        probe -= (z @ probe) / (z @ (z / weights)) * z / weights
        share = jnp.abs(probe @ self.hessian(probe)) / (probe @ (weights * probe))
        return share * weights, self._normal()[None], jnp.ones(1, z.dtype)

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
        return conjugate_gradients(self.hessian, self.local.solve, z, _MOST_STEPS)

    def _normal(self) -> Array:
        g = self.local.g
        return g * jnp.sqrt(jnp.abs(self.z @ g) / (g @ g))


@record
class Explicit(GeneralMetric):
    matrix: Array

    def hessian(self, u: Array) -> Array:
        return self.matrix @ u

    def inverse_hessian(self, z: Array) -> Array:
        return cho_solve(cho_factor(definite(self.matrix)), z)

    def entries(self, positions: Array, inverse: bool) -> Array:
        unit = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        rows = take(self.inverse_hessian(unit) if inverse else self.matrix, positions)
        return jnp.take(rows, positions, axis=1, mode="clip")


class LowRank(NamedTuple):
    """D(I + Qᵀ diag(values − 1) Q)D, for a diagonal D and orthonormal rows Q."""

    root: Array
    rows: Array
    values: Array

    def times(self, u: Array) -> Array:
        u = self.root * u
        return self.root * (u + ((self.values - 1) * (self.rows @ u)) @ self.rows)

    def inverse(self) -> "LowRank":
        return LowRank(1 / self.root, self.rows, 1 / self.values)

    def terms(self) -> tuple[Array, Array, Array]:
        """As `Metric.split`."""
        change = self.values - 1
        rows = jnp.sqrt(jnp.abs(change))[:, None] * self.rows * self.root
        return self.root**2, rows, jnp.where(change < 0, -1, 1).astype(change.dtype)


def low_rank(apply: Callable[[Array], Array], diagonal: Array, rank: int) -> LowRank:
    """A symmetric matrix that differs from the positive `diagonal` by at most this rank."""
    root = jnp.sqrt(diagonal)

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = jnp.linalg.qr(carry[1].T)[0].T
        return rows, jax.vmap(lambda row: apply(row / root) / root - row)(rows)

    # The first pass finds the range of the difference, and the second its matrix there.
    rows, images = jax.lax.fori_loop(
        0, 2, refine, (start := noise(rank, root.size, root.dtype), start)
    )
    values, vectors = jnp.linalg.eigh(images @ rows.T)
    return LowRank(root, vectors.T @ rows, 1 + values)


@record
class Split(GeneralMetric):
    form: LowRank

    def hessian(self, u: Array) -> Array:
        return self.form.times(u)

    def inverse_hessian(self, z: Array) -> Array:
        return self.form.inverse().times(z)

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        return (self.form.inverse() if inverse else self.form).terms()

    def approximation(self) -> tuple[Array, Array, Array]:
        return self.split(inverse=False)

    def diagonal(self, inverse: bool) -> Array:
        diagonal, rows, signs = self.split(inverse)
        return jnp.abs(diagonal + signs @ rows**2)

    def entries(self, positions: Array, inverse: bool) -> Array:
        diagonal, rows, signs = self.split(inverse)
        own, rows = (
            jnp.where(positions[:, None] == positions, diagonal[positions], 0),
            rows[:, positions],
        )
        return own + (rows.T * signs) @ rows


@record
class SplitHessian(Split):
    """`form` is −R, and z is g. Near the boundary ggᵀ would drown the rest, so it is kept apart."""

    def _outer(self, inverse: bool) -> Array:
        return self.s / jnp.sqrt(self.s @ self.z - 1) if inverse else self.z

    def hessian(self, u: Array) -> Array:
        return super().hessian(u) + self.z * (self.z @ u)

    def inverse_hessian(self, z: Array) -> Array:
        return super().inverse_hessian(z) + self._outer(True) * (self._outer(True) @ z)

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        diagonal, rows, signs = super().split(inverse)
        return diagonal, jnp.concatenate([self._outer(inverse)[None], rows]), jnp.append(1, signs)
