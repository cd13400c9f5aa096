"""The block of e_k. Its metrics are a diagonal plus low rank, at both ends of k and between."""

from dataclasses import replace

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.frame import Oracle, oracle_near
from hyperjax._cones.general.metrics import Explicit, LowRank, Split, SplitHessian, low_rank
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.local import FromPolynomial, Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg import dense
from hyperjax._polynomials import circle, recurrence
from hyperjax._polynomials.circle import Rows

# Beyond this many terms in the circle's sums, p's compiled gradient pays for its compilation.
_MOST_TERMS = 8e4


def _rank(n: int, k: int) -> int | None:
    """Of a scaling's low-rank part; None where the whole matrix is about as cheap.

    The polynomials of degree below w in x, those times v, and w entries that outweigh the rest span
    it. So do the real and imaginary parts of u and u²v.
    """
    rank = min(3 * min(k, n - k + 1) + 4, 4 * circle.node_count(n, k) + 4)
    return rank if n > 4 * rank else None


def _curve(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    return (recurrence if recurrence.suits(x, k) else circle).curve(x, along, k)


@record
class ElementaryBlock(GeneralBlock):
    def local(self, s: Array, before: Local | None = None) -> Local:
        local = on_the_circle(s, self.degree, self.split_rank)
        return local if xp.traced(s) else replace(local, oracle=self.oracle(s))

    def oracle(self, e: Array) -> Oracle:
        """A trace takes p's own formula, which leaves a sharded vector where it is."""
        terms = self.dim * circle.node_count(self.dim, self.degree)
        own = xp.traced(e) or terms > _MOST_TERMS
        if xp.traced(e) and recurrence.suits(e, self.degree):
            return oracle_near(self.cone, e, _ShortOracle)
        return oracle_near(self.cone, e, Oracle if own else _CircleOracle)

    @property
    def split_rank(self) -> int | None:
        return _rank(self.dim, self.degree)

    @property
    def approximation_rank(self) -> int:  # type: ignore[override]
        return self.split_rank or 1

    def _costs(self) -> Costs:
        nodes = circle.node_count(self.dim, self.degree)
        width = self.split_rank or self.dim  # of the matrix that a product with the metric reads
        return self._usual_costs(hessian=20.0 * self.dim * width)._replace(
            scaling=self.dim * nodes * (1e4 + 100.0 * width),
            floats_held=6.0 * self.dim * (nodes + width),
            inverse_ratio=None,
        )


@record
class _CircleOracle(Oracle):
    def gradient(self, x: Array) -> tuple[Array, Array]:
        return circle.gradient(x, self.cone.degree)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return _curve(x, along, self.cone.degree)


@record
class _ShortOracle(Oracle):
    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return recurrence.curve(x, along, self.cone.degree)


@record
class OnTheCircle(FromPolynomial):
    weights: Array
    u: Rows
    squares: Rows
    diagonals: tuple[Array, Array]  # the weighted sums of the squares, and of the cubes
    inverse: LowRank | Array  # of −R
    k: int = static()
    oracle: Oracle | None = None
    whole: Array = None  # R, where that is formed

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        if self.oracle:
            return self.oracle.curve(x, along)
        return _curve(x, along, self.k)

    def second(self, u: Array) -> Array:
        if self.whole is not None:
            return xp.times(self.whole, u)
        return self.u.summed(self.weights * self.u.times(u)) - self.diagonals[0] * u

    def cubic(self, a: Array, b: Array) -> Array:
        weights, u, squares = self.weights, self.u, self.squares
        of_a, of_b = u.times(a), u.times(b)
        rows = u.summed(weights * (of_a * of_b - squares.times(a * b)))
        return rows - squares.summed(weights * of_b) * a + self._cubic_diagonal(a) * b

    def _cubic_diagonal(self, a: Array) -> Array:
        return 2 * self.diagonals[1] * a - self.squares.summed(self.weights * self.u.times(a))

    def _third_matrix(self, v: Array) -> Array:
        """Its symmetric part is the matrix of `third(v, ·)`."""
        weights, u = self.weights, self.u
        crossed = u.gram(weights, self.squares) * v[..., None, :]
        cubic = u.gram(weights * u.times(v)) - 2 * crossed
        cubic = cubic + xp.diagonal_matrix(self._cubic_diagonal(v))
        products = 2 * xp.outer(self.hessian(v), self.g) - xp.dot(self.g, v)[..., None] * self.whole
        return (products + cubic) / 2

    def solve_second(self, z: Array) -> Array:
        inverse = self.inverse
        times = inverse.times if isinstance(inverse, LowRank) else lambda u: xp.times(inverse, u)
        found = -times(z)
        return found - times(z - self.second(found))

    def metric(self, v: Array | None, z: Array) -> Metric:
        if not isinstance(self.inverse, LowRank):
            matrix = xp.outer(self.g, self.g) - self.whole if v is None else self._third_matrix(v)
            return Explicit(self.s, z, (matrix + matrix.mT) / 2)
        if v is None:
            return SplitHessian(self.s, z, self.inverse.inverse())
        diagonal = (self._cubic_diagonal(v) + xp.dot(self.g, v) * self.diagonals[0]) / 2
        rank = self.inverse.values.shape[-1] + 1
        form = low_rank(lambda u: self.third(v, u), abs(diagonal), rank)
        least = xp.eps(z) * form.values[..., -1:]
        return Split(self.s, z, form._replace(values=xp.maximum(form.values, least)))


def on_the_circle(s: Array, k: int, rank: int | None) -> OnTheCircle:
    """Up to w entries of a diagonal may be negative. The low-rank part makes up for their signs."""
    weights, u, _ = circle.circle(s, k)
    squares = u.entrywise(u)
    diagonals = squares.summed(weights), squares.entrywise(u).summed(weights)
    bare = OnTheCircle(s, u.summed(weights), weights, u, squares, diagonals, None, k)
    if rank is not None:
        form = low_rank(lambda u: -bare.second(u), abs(diagonals[0]), rank - 1)
        return replace(bare, inverse=form.inverse())
    scale = 1 / xp.hypot(u.real[:, 0], u.imag[:, 0])
    whole = u.gram(weights) - xp.diagonal_matrix(diagonals[0])
    scales = xp.outer(scale, scale)
    return replace(bare, inverse=dense.inverse(-whole * scales) * scales, whole=whole)
