"""The block of p = e_k, the sum of all products of k of the n entries of x.

e_k is the coefficient of tᵏ in Q(t) = ∏(1 + t xᵢ), so it is the mean of Q/tᵏ over a complex circle.
`_polynomials/circle.py` takes that mean over *nodes* t. A node's *weight* is its Q/tᵏ, scaled so
that the weights' real parts sum to 1. The circle passes near the saddle point of Q/tᵏ, the t > 0
with Σ t xᵢ/(1 + t xᵢ) = k. As x is real, only the nodes above the real axis are kept. There are at
most about 6√w + 11, for the *width* w = min(k, n − k + 1), and the sums are exact but for rounding.

A derivative in xᵢ multiplies Q by uᵢ = t/(1 + t xᵢ). So a derivative of p in distinct variables,
over p, is the weighted sum of the products of their uᵢ. One that repeats a variable is zero, as p
is linear in each. Below, ⟨·⟩ is the real part of that weighted sum over the nodes, so that

    g = ∇log p = ⟨u⟩,    R = ∇²p/p = ⟨uuᵀ⟩ − diag⟨u²⟩,    H = ggᵀ − R.

The scaling is W = ½∇³log p[v], where H v = z. For a long vector both H and W are a diagonal plus
low rank, whether k is small, near n, or between. The rank grows no faster than the node count.

`low_rank(apply, diagonal, rank)` recovers such a matrix M from its products, if M less that
positive diagonal has at most that rank. With D² the diagonal, the result's `values` are the
eigenvalues of D⁻¹MD⁻¹ on the part of low rank, in ascending order. All the others are 1.
"""

from dataclasses import replace
from functools import partial

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Scalar, Vector, record, static
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.frame import Oracle, oracle_near
from hyperjax._cones.general.metrics import Explicit, LowRank, Split, SplitHessian, low_rank
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.local import FromPolynomial, Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg import dense
from hyperjax._polynomials import circle, recurrence
from hyperjax._polynomials.circle import Rows

# Beyond this many terms in the circle's sums, p's compiled gradient repays its compilation.
_MOST_CIRCLE_TERMS = 8e4
# Unless n is more than this many times the rank, the whole matrix is about as cheap as low rank.
_LEAST_SIZE_PER_RANK = 4


def _scaling_rank(n: int, k: int) -> int | None:
    """Return the rank of W's low-rank part, or None if W is better held as a whole matrix.

    Two sets of vectors each span that part, so the smaller set bounds its rank. One has the real
    and imaginary parts of each node's u and u²v.

    The other has about 3w vectors. Off the diagonal, Rᵢⱼ is a polynomial in xᵢ and xⱼ, of a degree
    below k in each. That gives the entrywise powers of x below k, and for W also those times v.
    ⟨uuᵀ⟩ is the same polynomial on the diagonal too, except where |t xᵢ| > 1, as the circle then
    encloses the pole of uᵢ². Each such entry adds its unit vector. They number about k, since the
    terms t xᵢ/(1 + t xᵢ) sum to k at the saddle point, and a large entry's term is near 1.
    For k near n the powers are those of 1/x, and the exceptions are the entries with |t xᵢ| < 1,
    since e_k(x) is ∏xᵢ times e_(n−k)(1/x).

    `low_rank` is given the diagonal's absolute value, so each negative entry adds its unit vector
    too. Neither set counts those. R has room for them, as it needs none of the vectors with v:
    `on_the_circle` bounds their number. W has no allowance but the 4 that is added to each size.

    Too high a rank only costs time. Too low a rank gives a wrong matrix, and `low_rank` does not
    detect that.
    """
    width = min(k, n - k + 1)
    rank = min(3 * width + 4, 4 * circle.node_count(n, k) + 4)
    return rank if n > _LEAST_SIZE_PER_RANK * rank else None


def _curve(x: Vector, along: Vector, k: int) -> tuple[Scalar, Scalar, Scalar]:
    """Return log p(x), g·along and along·H along. A short x is multiplied out directly.

    `recurrence.suits` says what is *short*: x has few entries, and e_k has few terms. It allows
    more entries in a trace than in NumPy.
    """
    if recurrence.suits(x, k):
        return recurrence.curve(x, along, k)
    return circle.curve(x, along, k)


@record
class ElementaryBlock(GeneralBlock):
    def local(self, s: Vector, before: Local | None = None) -> Local:
        local = on_the_circle(s, self.degree, self.split_rank)
        # In NumPy the oracle chooses between the circle and compiled code for the values on a line.
        # A trace's local has no oracle, so its `curve` comes from the circle or the recurrence.
        return local if xp.traced(s) else replace(local, oracle=self.oracle(s))

    def oracle(self, e: Vector) -> Oracle:
        """Return what evaluates log p near e. The base `Oracle` differentiates the cone's formula.

        A trace takes that formula, which leaves a sharded vector where it is. NumPy takes the
        circle's sums, which compile nothing, unless they are very long. This choice does not affect
        g, H or W in `local`, which always come from the circle.

        The formula gives log(e_k/C(n, k)), but the circle and the recurrence give log e_k. So two
        values of log p may be compared only if the same method of one oracle gave both.
        """
        if xp.traced(e):
            is_short = recurrence.suits(e, self.degree)
            return oracle_near(self.cone, e, _RecurrenceOracle if is_short else Oracle)
        terms = self.dim * circle.node_count(self.dim, self.degree)
        return oracle_near(self.cone, e, Oracle if terms > _MOST_CIRCLE_TERMS else _CircleOracle)

    @property
    def split_rank(self) -> int | None:
        return _scaling_rank(self.dim, self.degree)

    @property
    def approximation_rank(self) -> int:  # type: ignore[override]
        """A whole matrix takes `GeneralMetric.approximation`, which has one term."""
        return self.split_rank or 1

    def _costs(self) -> Costs:
        """`Costs` gives the units. An `inverse_ratio` of None marks the inverse as inaccurate."""
        nodes = circle.node_count(self.dim, self.degree)
        rows = self.split_rank or self.dim  # of the matrix that a product with the metric reads
        return self._usual_costs(hessian=20.0 * self.dim * rows)._replace(
            scaling=self.dim * nodes * (1e4 + 100.0 * rows),
            floats_held=6.0 * self.dim * (nodes + rows),
            inverse_ratio=None,
        )


@record
class _CircleOracle(Oracle):
    """The oracle of a plain call, whose gradient and curve compile nothing.

    They ignore `scale`, which is 1 because the cone's `_overflows` is false.
    """

    def gradient(self, x: Vector) -> tuple[Scalar, Vector]:
        return circle.gradient(x, self.cone.degree)

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return _curve(x, along, self.cone.degree)


@record
class _RecurrenceOracle(Oracle):
    """The oracle of a short traced vector, whose curve comes from multiplying ∏(1 + t xᵢ) out."""

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return recurrence.curve(x, along, self.cone.degree)


@record
class OnTheCircle(FromPolynomial):
    """The derivatives of e_k at a point s, as sums over the circle's nodes.

    `u.times(a)` is u·a for each node, `u.summed(weights)` is ⟨u⟩, and `u.gram(weights)` is ⟨uuᵀ⟩.
    `u.gram(weights, other)` is ⟨u·otherᵀ⟩. `Rows` holds a complex array as its `real` and `imag`.

    The arguments of `second` and `cubic` may have further axes before (count, n). `low_rank` relies
    on that.
    """

    weights: Vector  # complex, of shape (count, nodes)
    u: Rows  # (count, nodes, n)
    u_squared: Rows
    power_sums: tuple[Vector, Vector]  # ⟨u²⟩ and ⟨u³⟩
    negated_inverse: LowRank | Matrix  # (−R)⁻¹
    k: int = static()
    oracle: Oracle | None = None
    second_matrix: Matrix = None  # R; None if the inverse has the low-rank form

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        if self.oracle:
            return self.oracle.curve(x, along)
        return _curve(x, along, self.k)

    def second(self, u: Vector) -> Vector:
        """Return R times the argument, which is any vector and not the nodes' `self.u`."""
        if self.second_matrix is not None:
            return xp.times(self.second_matrix, u)
        sum_of_squares, _ = self.power_sums
        return self.u.summed(self.weights * self.u.times(u)) - sum_of_squares * u

    def cubic(self, a: Vector, b: Vector) -> Vector:
        """Return ∇³p[a, b]/p, whose entry i sums ⟨uᵢuⱼuₗ⟩aⱼbₗ over distinct i, j and l.

        That is the sum over all j and l, less the terms with j = l, with j = i and with l = i.
        Those three share the term with j = l = i, which is therefore added back twice.
        """
        weights = self.weights
        u_dot_a = self.u.times(a)
        u_dot_b = self.u.times(b)
        j_is_not_l = self.u.summed(weights * (u_dot_a * u_dot_b - self.u_squared.times(a * b)))
        j_is_i = self.u_squared.summed(weights * u_dot_b) * a
        return j_is_not_l - j_is_i + self._cubic_diagonal(a) * b

    def _cubic_diagonal(self, a: Vector) -> Vector:
        """Return what multiplies bᵢ in entry i of `cubic`: 2⟨u³⟩a − ⟨u²(u·a)⟩."""
        _, sum_of_cubes = self.power_sums
        return 2 * sum_of_cubes * a - self.u_squared.summed(self.weights * self.u.times(a))

    def _third_matrix(self, v: Vector) -> Matrix:
        """Return a matrix whose symmetric part is that of `third(v, ·)`. It needs R as a matrix.

        Where that has a term and its transpose, this has the term twice.
        """
        weights = self.weights
        repeated = self.u.gram(weights, self.u_squared) * v[..., None, :]
        cubic = self.u.gram(weights * self.u.times(v)) - 2 * repeated
        cubic = cubic + xp.diagonal_matrix(self._cubic_diagonal(v))
        g_dot_v = xp.dot(self.g, v)[..., None]
        lower_orders = 2 * xp.outer(self.hessian(v), self.g) - g_dot_v * self.second_matrix
        return (lower_orders + cubic) / 2

    def solve_second(self, z: Vector) -> Vector:
        """Return R⁻¹z, with one step of iterative refinement."""
        inverse = self.negated_inverse
        times = inverse.times if isinstance(inverse, LowRank) else partial(xp.times, inverse)
        estimate = -times(z)
        return estimate - times(z - self.second(estimate))

    def metric(self, v: Vector | None, z: Vector) -> Metric:
        """Return W for this v, or H if there is none, in the same form that R's inverse has."""
        if not isinstance(self.negated_inverse, LowRank):
            if v is None:
                matrix = xp.outer(self.g, self.g) - self.second_matrix
            else:
                matrix = self._third_matrix(v)
            return Explicit(self.s, z, (matrix + matrix.mT) / 2)
        if v is None:
            # `SplitHessian` takes −R, and adds the term ggᵀ itself.
            return SplitHessian(self.s, z, self.negated_inverse.inverse())

        # The diagonal part of W is known, and products with W find the part of low rank.
        # That part also makes up for the signs that `abs` drops, as in `on_the_circle`.
        sum_of_squares, _ = self.power_sums
        diagonal = (self._cubic_diagonal(v) + xp.dot(self.g, v) * sum_of_squares) / 2
        rank = self.negated_inverse.values.shape[-1] + 1
        form = low_rank(lambda b: self.third(v, b), abs(diagonal), rank)
        # Eigenvalues that are lost in the rounding of the largest are raised, to keep W definite.
        least = xp.eps(z) * form.values[..., -1:]
        return Split(self.s, z, form._replace(values=xp.maximum(form.values, least)))


def on_the_circle(s: Vector, k: int, rank: int | None) -> OnTheCircle:
    """Return the derivatives of e_k at s, with R inverted in low rank unless `rank` is None.

    `rank` is that of W. R is given one less, so that H = ggᵀ − R has as many terms as W.

    The low-rank form needs a positive diagonal, so it takes |⟨u²⟩|. Some entries of ⟨u²⟩ may be
    negative, and the low-rank part makes up for their signs. Each adds its unit vector to the span
    of that part, and `rank` must have room for it. A rank of about 3w leaves room for about w of
    them. That is an allowance, and no proof is given here that it suffices.

    The matrix itself is not definite. −R = H − ggᵀ has one negative eigenvalue, as H is positive
    definite and s·Rs > 0. So the form has one negative entry in its `values`.

    That also limits the negative entries of ⟨u²⟩ to one more than the number of nodes. For
    −R = diag⟨u²⟩ − ⟨uuᵀ⟩, and each node's term can lift at most one eigenvalue above zero. So a
    rank that comes from the node count always has room.
    """
    weights, u, _ = circle.circle(s, k)
    u_squared = u.entrywise(u)
    sum_of_squares = u_squared.summed(weights)
    sum_of_cubes = u_squared.entrywise(u).summed(weights)
    local = OnTheCircle(
        s=s,
        g=u.summed(weights),
        weights=weights,
        u=u,
        u_squared=u_squared,
        power_sums=(sum_of_squares, sum_of_cubes),
        negated_inverse=None,  # it is filled in below
        k=k,
    )
    if rank is not None:
        form = low_rank(lambda b: -local.second(b), abs(sum_of_squares), rank - 1)
        return replace(local, negated_inverse=form.inverse())

    # R is equilibrated before it is inverted. Its diagonal is zero, and so cannot give the scales.
    # But Rᵢⱼ is a weighted sum of uᵢuⱼ, so the sizes of u serve. They are taken at the first node,
    # which is the nearest to the saddle point.
    scale = 1 / xp.hypot(u.real[:, 0], u.imag[:, 0])
    scales = xp.outer(scale, scale)
    R = u.gram(weights) - xp.diagonal_matrix(sum_of_squares)
    return replace(local, negated_inverse=dense.inverse(-R * scales) * scales, second_matrix=R)
