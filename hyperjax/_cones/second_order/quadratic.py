"""The cone of a quadratic form: the paper's worked example."""

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_array, real_vector, require_finite, spoilt_unless
from hyperjax._arrays.trees import Array, has_tracer, record
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.frame import Oracle, oracle_near
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.second_order.cone import Lorentz
from hyperjax._cones.second_order.frame import QuadraticCone
from hyperjax._linalg import dense


@record
class QuadraticForm(BlackBox):
    """Its derivatives and its eigenvalues have closed forms."""

    cone: QuadraticCone

    is_dense = True
    smallest, probe = Block.smallest, Block.probe

    def oracle(self, e: Array) -> Oracle:
        return oracle_near(self.cone, e, _QuadraticOracle)

    def frame(self, e: Array) -> Frame:
        return self.cone._frame(e)


@record
class _QuadraticOracle(Oracle):
    cone: QuadraticCone

    def derivatives(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        frame = self.cone._frame(x)
        return xp.log(frame.p), frame.gradient(), frame.hessian(rows) if len(rows) else rows


class Quadratic(Lorentz):
    """The cone of p(x) = x·Bx that holds `direction`.

    B is symmetric, and just one of its eigenvalues has the sign of p(direction).

    >>> Quadratic([[1.0, 0.0], [0.0, -4.0]], [1.0, 0.0]).eigenvalues([3.0, 1.0])
    array([1., 5.])
    """

    _block = QuadraticForm

    def __init__(self, B: Array, direction: Array) -> None:
        B = real_array(B.toarray() if hasattr(B, "toarray") else B, "B")
        if B.ndim != 2 or B.shape[0] != B.shape[1] or not B.size:
            raise ValueError(f"B must be a square matrix, but has shape {B.shape}")
        require_finite(B, "B")
        self.dim, self.B = len(B), (B + B.T) / 2
        self._direction = real_vector(direction, "direction", self.dim, ", the order of B")
        require_finite(self._direction, "direction")
        if has_tracer((B, self._direction)):
            is_zero, count = _signature(*xp.constant((self.B, self._direction)))
            self.B = spoilt_unless(~is_zero & (count <= 1), self.B)
        else:
            _check_signature(self.B, self._direction)

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return self._direction

    def _form(self) -> Array:
        """B, with the sign that makes p positive in the cone."""
        e = self.direction
        return xp.sign(xp.dot(e, xp.times(self.B, e)))[..., None] * self.B

    def _reflect(self, x: Array) -> Array:
        return xp.times(self._form(), x)

    def _reflect_back(self, x: Array) -> Array:
        return xp.times(dense.inverse(self._form()), x)

    def _polynomial(self, x: Array) -> Array:
        return x @ (self.B @ x)

    def _is_interior(self, x: Array) -> Array:
        return (self._square(x) > 0) & (xp.dot(self.direction, self._reflect(x)) > 0)


def _signature(B: Array, direction: Array) -> tuple[Array, Array]:
    """Whether p(direction) is zero, and how many eigenvalues of B have its sign, past rounding."""
    value = direction @ B @ direction
    eps = xp.eps(value)
    is_zero = abs(value) <= 45 * eps * (abs(direction) @ abs(B) @ abs(direction))
    eigenvalues = dense.eigvalsh(xp.sign(value) * B)
    return is_zero, (eigenvalues > 450 * eps * len(B) * xp.largest(eigenvalues)).sum()


def _check_signature(B: Array, direction: Array) -> None:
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
