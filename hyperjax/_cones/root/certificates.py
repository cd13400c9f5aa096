"""The tests of a point and of a ray in a root cone, from those of the blocks inside it.

A primal vector is (u, x), with u ≤ φ(x) = p(x)^(1/d). A dual vector is (−a, z). An inner block
shows that its part of z is dual feasible by a *witness* (point, move), for which
z = H(point)·(point − move), with point − move in the cone. The whole vector is dual feasible if
each part is, and a is at most the geometric mean that those witnesses show. A root cone's witness
is the inner ones joined, with a head of zero that is never read.

`interface/oracles.py` says what each method must return, and `metric.py` has `InnerBlocks`.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar, Vector, record
from hyperjax._cones.general.witness import any_entry, send_witness_far_out
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.oracles import BasicOracles, CertificateOracles, Witness
from hyperjax._cones.root.metric import InnerBlocks, split_head, with_head


class RootCertificates(CertificateOracles):
    """The part of `RootBlock` that certificates call."""

    @abstractmethod
    def inner(self, like: Vector) -> InnerBlocks:
        """Return the inner blocks, for a stack with as many root cones as `like` has rows."""

    def eased(self, s: Vector, room: Vector) -> Vector:
        """Return s with u lowered by its room, and x eased by the inner blocks."""
        u, x = split_head(s)
        u_room, x_room = split_head(room)
        inner = self.inner(s)
        eased_pieces = inner.over(lambda block, *pieces: block.eased(*pieces), x, x_room)
        return with_head(u - u_room, inner.join(eased_pieces))

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        u, x = split_head(v)
        inner = self.inner(v)
        faces = inner.over(lambda block, piece: block.face(piece, floor, cut), x)
        return _join_faces(inner, xp.where(abs(u) > floor, u, 0), faces)

    def holds(self, v: Vector, noise: Vector) -> Mask:
        u, x = split_head(v)
        inner = self.inner(v)
        inside = inner.over(lambda block, *pieces: block.holds(*pieces), x, noise[..., 1:])
        # φ may be NaN on the inner cone's boundary, and a u that is not positive does not need it.
        return inner.all(inside) & ((u <= 0) | (u <= inner.phi(x)))

    def witness(self, s: Vector, z: Vector, pair: Any) -> Witness:
        inner = self.inner(s)
        witnesses = inner.over(
            lambda block, *pieces: block.witness(*pieces), *_tails(s, z), pair.pairs
        )
        points, moves = zip(*witnesses, strict=True)
        point = with_head(0 * s[..., :1], inner.join(points))
        move = with_head(0 * s[..., :1], inner.join(moves))
        return Witness(point, move)

    def dual_ray_face(
        self, z: Vector, kept: Mask, point: Vector, move: Vector, floor: Scalar, cut: Scalar
    ) -> Face:
        inner = self.inner(z)
        head = xp.where(-z[..., :1] > floor, z[..., :1], 0)
        tails = _tails(z, kept, point, move)
        faces = inner.over(lambda block, *pieces: block.dual_ray_face(*pieces, floor, cut), *tails)
        return _join_faces(inner, head, faces)

    def dual_ray_holds(self, z: Vector, kept: Mask, point: Vector, move: Vector) -> Mask:
        """Each inner block tests its part, and the head is tested against the same witnesses.

        A general block tests a ray with its witness sent far out along the entries that are
        not `kept`, so that is the witness that must bound the head.
        """

        def tested_witness(
            block: BasicOracles, kept: Mask, point: Vector, move: Vector
        ) -> tuple[Vector, Vector]:
            if block.standard:
                return point, move
            far_point, _, far_move, _ = send_witness_far_out(block, kept, point, move)
            return far_point, far_move

        inner = self.inner(z)
        inner_z, kept, point, move = _tails(z, kept, point, move)
        points, moves = zip(*inner.over(tested_witness, kept, point, move), strict=True)
        inside = inner.over(
            lambda block, *pieces: block.dual_ray_holds(*pieces), inner_z, kept, point, move
        )
        head_is_feasible = _head_is_dual_feasible(inner, z, inner.join(points), inner.join(moves))
        return inner.all(inside) & head_is_feasible

    def find_witness(
        self, z: Vector, near: Vector, centred: Mask = np.False_
    ) -> tuple[Vector, Vector, Mask]:
        """The inner searches run until they are centred wherever a is not zero.

        Only a centred witness shows the whole of the geometric mean. The argument `centred` is
        not read.
        """
        inner = self.inner(z)
        must_centre = inner.repeated(z[..., :1] != 0)
        by_stack = inner.over(
            lambda block, *pieces: block.find_witness(*pieces), *_tails(z, near), must_centre
        )
        point, move, inside = map(inner.join, zip(*by_stack, strict=True))
        is_feasible = ~any_entry(~inside) & _head_is_dual_feasible(inner, z, point, move)
        zero = 0 * z[..., :1]
        return with_head(zero, point), with_head(zero, move), is_feasible


def _tails(*vectors: Vector) -> list[Vector]:
    """Return the x of each (u, x)."""
    return [v[..., 1:] for v in vectors]


def _head_is_dual_feasible(inner: InnerBlocks, z: Vector, point: Vector, move: Vector) -> Mask:
    """Return whether 0 ≤ a ≤ d·φ(v)/φ(s)², for the dual vector (−a, H(s) v) with v in the cone.

    The eigenvalues of v relative to s are the products, and their geometric mean is φ(v)/φ(s). So
    this is the test that it is at least aφ(s)/d. `point` and `move` have no head, and z has one.
    """

    def s_and_v(block: BasicOracles, z: Vector, e: Vector, point: Vector, move: Vector) -> Array:
        if block.standard:  # it needs no witness, as H at its direction is degree/(e·e) times I
            return xp.stack((e, z * xp.dot(e, e) / block.degree))
        return xp.stack((point, point - move))

    pieces = inner.over(s_and_v, z[..., 1:], inner.direction(), point, move)
    phi_of_s, phi_of_v = inner.phi(inner.join(pieces))
    largest_a = inner.degree * phi_of_v / phi_of_s**2 * (1 + rounding(z))
    a = -z[..., :1]
    return (a == 0) | ((a > 0) & (a <= largest_a))


@record
class _JoinedFace(Face):
    """The inner blocks' faces, beside a head that moves freely in proportion to its size."""

    inner: InnerBlocks
    faces: list[Face]

    def weigh(self, force: Vector) -> Vector:
        on_u, on_x = split_head(force)
        head_move = self.scale[..., :1] ** 2 * on_u
        return with_head(head_move, self.inner.apply(self.faces, "weigh", on_x))


def _join_faces(inner: InnerBlocks, head: Scalar, faces: list[Face]) -> Face:
    point = with_head(head, inner.join(face.point for face in faces))
    scale = with_head(abs(head), inner.join(face.scale for face in faces))
    return _JoinedFace(point=point, scale=scale, inner=inner, faces=faces)
