"""The block of e_k. Its metrics are a diagonal plus low rank, at both ends of k and between."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.lu import LU, factor_lu
from hyperjax._blocks.general import General
from hyperjax._blocks.general_metrics import Explicit, LowRank, Split, SplitHessian, low_rank
from hyperjax._blocks.local import FromPolynomial, Local
from hyperjax._blocks.metric import Metric
from hyperjax._polynomials import circle
from hyperjax._polynomials.circle import Rows


def _rank(n: int, k: int) -> int | None:
    """Of a scaling's low-rank part; None where the whole matrix is about as cheap.

    The polynomials of degree below w in x, those times v, and w entries that outweigh the rest span
    it. So do the real and imaginary parts of u and u²v.
    """
    rank = min(3 * min(k, n - k + 1) + 4, 4 * circle.node_count(n, k) + 4)
    return rank if n > 4 * rank else None


@record
class Elementary(General):
    def local(self, s: Array, before: Local | None = None) -> Local:
        return on_the_circle(s, self.degree, self.split_rank)

    @property
    def split_rank(self) -> int | None:
        return _rank(self.dim, self.degree)

    @property
    def approximation_rank(self) -> int:  # type: ignore[override]
        return self.split_rank or 1

    @property
    def numbers(self) -> float:
        return 6.0 * self.dim * (circle.node_count(self.dim, self.degree) + self._width)

    @property
    def _width(self) -> int:
        return self.split_rank or self.dim

    @property
    def hessian_cost(self) -> float:
        return 20.0 * self.dim * self._width

    @property
    def scaling_cost(self) -> float:
        return self.dim * circle.node_count(self.dim, self.degree) * (1e4 + 100.0 * self._width)


@record
class OnTheCircle(FromPolynomial):
    weights: Array
    u: Rows
    squares: Rows
    inverse: LowRank | LU | None  # of −R, which for LU is scaled by `_size` on both sides
    k: int = static()

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return circle.curve(x, along, self.k)

    def second(self, u: Array) -> Array:
        return self.u.summed(self.weights * self.u.times(u)) - self.squares.summed(self.weights) * u

    def cubic(self, a: Array, b: Array) -> Array:
        weights, u, squares = self.weights, self.u, self.squares
        of_a, of_b = u.times(a), u.times(b)
        rows = u.summed(weights * (of_a * of_b - squares.times(a * b)))
        return rows - squares.summed(weights * of_b) * a + self._cubic_diagonal(a) * b

    def _cubic_diagonal(self, a: Array) -> Array:
        cubes = self.squares.entrywise(self.u).summed(self.weights)
        return 2 * cubes * a - self.squares.summed(self.weights * self.u.times(a))

    def _size(self) -> Array:
        return jnp.hypot(self.u.real[0], self.u.imag[0])

    def solve_second(self, z: Array) -> Array:
        if isinstance(self.inverse, LU):
            return -self.inverse.solve(z / self._size()) / self._size()
        assert self.inverse is not None
        found = -self.inverse.times(z)
        return found - self.inverse.times(z - self.second(found))

    def metric(self, v: Array | None, z: Array) -> Metric:
        if not isinstance(self.inverse, LowRank):
            apply = self.hessian if v is None else lambda u: self.third(v, u)
            matrix = jax.vmap(apply)(jnp.eye(z.size, dtype=z.dtype))
            return Explicit(self.s, z, (matrix + matrix.T) / 2)
        if v is None:
            return SplitHessian(self.s, z, self.inverse.inverse())
        diagonal = (self._cubic_diagonal(v) + (self.g @ v) * self.squares.summed(self.weights)) / 2
        form = low_rank(lambda u: self.third(v, u), jnp.abs(diagonal), len(self.inverse.rows) + 1)
        least = jnp.finfo(z.dtype).eps * jnp.max(form.values)
        return Split(self.s, z, form._replace(values=jnp.maximum(form.values, least)))


def on_the_circle(s: Array, k: int, rank: int | None) -> OnTheCircle:
    """Up to w entries of a diagonal may be negative. The low-rank part makes up for their signs."""
    weights, u = circle.circle(s, k)
    parts = (s, u.summed(weights), weights, u, u.entrywise(u))
    bare = OnTheCircle(*parts, None, k)
    if rank is None:
        units = jnp.diag(1 / bare._size())
        return OnTheCircle(*parts, factor_lu(-jax.vmap(bare.second)(units) / bare._size()), k)
    diagonal = jnp.abs(bare.squares.summed(weights))
    return OnTheCircle(*parts, low_rank(lambda u: -bare.second(u), diagonal, rank - 1).inverse(), k)
