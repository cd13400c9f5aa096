"""The cone of a quadratic form p(x) = x·Bx, which is the worked example of Renegar's paper.

It is a `Lorentz` cone whose J is ±B. Unlike a second-order cone it is not its own dual, so its
block is a general one.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_array, real_vector, require_finite, spoilt_unless
from hyperjax._arrays.trees import Array, Flag, Mask, Matrix, Scalar, Vector, has_tracer, record
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.frame import Oracle, oracle_near
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.second_order.cone import Lorentz
from hyperjax._cones.second_order.frame import QuadraticCone
from hyperjax._linalg import dense

# p(direction) counts as zero within this many roundings of the sum of its terms' sizes: about
# 1e-14 of it in float64.
_ZERO_VALUE_ROUNDINGS = 45
# An eigenvalue of B counts as zero within this many roundings of the largest, times B's order.
_ZERO_EIGENVALUE_ROUNDINGS = 450


@record
class QuadraticForm(BlackBox):
    """The block of `Quadratic`: a black box whose derivatives and eigenvalues have closed forms."""

    cone: QuadraticCone

    is_dense = True  # the black box forms the Hessian as a matrix, whatever its size
    is_black_box = False
    # The defaults of `Block` read eigenvalues from the frame, where a black box would iterate.
    smallest = Block.smallest
    probe = Block.probe

    def oracle(self, e: Vector) -> Oracle:
        return oracle_near(self.cone, e, _QuadraticOracle)

    def frame(self, e: Vector) -> Frame:
        return self.cone._frame(e)


@record
class _QuadraticOracle(Oracle):
    cone: QuadraticCone

    def derivatives(self, x: Vector, rows: Array) -> tuple[Scalar, Vector, Array]:
        """Return log p(x), its gradient, and the barrier's Hessian times each of the `rows`."""
        frame = self.cone._frame(x)
        images = frame.hessian(rows) if len(rows) else rows
        return xp.log(frame.p), frame.gradient(), images


class Quadratic(Lorentz):
    """The cone of p(x) = x·Bx that holds `direction`.

    B is symmetric, and just one of its eigenvalues has the sign of p(direction).

    >>> Quadratic([[1.0, 0.0], [0.0, -4.0]], [1.0, 0.0]).eigenvalues([3.0, 1.0])
    array([1., 5.])
    """

    _block = QuadraticForm

    def __init__(self, B: Matrix, direction: Vector) -> None:
        B = real_array(B.toarray() if hasattr(B, "toarray") else B, "B")
        if B.ndim != 2 or B.shape[0] != B.shape[1] or not B.size:
            raise ValueError(f"B must be a square matrix, but has shape {B.shape}")
        require_finite(B, "B")
        self.dim = len(B)
        self.B = (B + B.T) / 2
        self._direction = real_vector(direction, "direction", self.dim, ", the order of B")
        require_finite(self._direction, "direction")
        if has_tracer((B, self._direction)):
            # A trace cannot raise on its numbers, so a B that fails the test is spoilt instead.
            is_zero, count = _signature(*xp.constant((self.B, self._direction)))
            self.B = spoilt_unless(~is_zero & (count <= 1), self.B)
        else:
            _check_signature(self.B, self._direction)

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return self._direction

    def _signed_matrix(self) -> Matrix:
        """Return J, which is B with the sign that makes p positive in the cone."""
        e = self.direction
        return xp.sign(xp.dot(e, xp.times(self.B, e)))[..., None] * self.B

    def _reflect(self, x: Vector) -> Vector:
        return xp.times(self._signed_matrix(), x)

    def _reflect_back(self, x: Vector) -> Vector:
        return xp.times(dense.inverse(self._signed_matrix()), x)

    def _polynomial(self, x: Vector) -> Scalar:
        return x @ (self.B @ x)

    def _is_interior(self, x: Vector) -> Mask:
        return (self._square(x) > 0) & (xp.dot(self.direction, self._reflect(x)) > 0)


def _signature(B: Matrix, direction: Vector) -> tuple[Flag, Scalar]:
    """Return whether p(direction) is zero, and how many eigenvalues of B have its sign.

    Both answers allow for rounding. p is hyperbolic if the value is not zero and the count is 1.
    """
    value = direction @ B @ direction
    eps = xp.eps(value)
    size_of_terms = abs(direction) @ abs(B) @ abs(direction)
    is_zero = abs(value) <= _ZERO_VALUE_ROUNDINGS * eps * size_of_terms
    eigenvalues = dense.eigvalsh(xp.sign(value) * B)
    threshold = _ZERO_EIGENVALUE_ROUNDINGS * eps * len(B) * xp.largest(eigenvalues)
    return is_zero, (eigenvalues > threshold).sum()


def _check_signature(B: Matrix, direction: Vector) -> None:
    is_zero, count = _signature(B, direction)
    if is_zero:
        raise ValueError(
            "direction·B·direction is zero, but must be non-zero; "
            "pass a direction inside the cone, not on its boundary"
        )
    if count > 1:
        raise ValueError(
            f"x·Bx is not hyperbolic in this direction: {count} eigenvalues of B have the sign of "
            "direction·B·direction, and only one may; check B and the direction"
        )
