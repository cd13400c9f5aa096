"""The tests of a point and of a ray in a root cone, from those of the blocks inside it.

A dual vector is (−a, z). It is dual feasible if each inner block's part of z is, and a is at most
the geometric mean that the inner witnesses show.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.general.witness import any_entry, far_out
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.oracles import BasicOracles, CertificateOracles, Witness
from hyperjax._cones.root.metric import Inner, headed, parted


class RootCertificates(CertificateOracles):
    @abstractmethod
    def inner(self, like: Array) -> Inner:
        """The inner blocks, for a stack with as many cones as `like` has."""

    def eased(self, s: Array, room: Array) -> Array:
        (u, x), (below, beside), inner = parted(s), parted(room), self.inner(s)
        return headed(u - below, inner.join(inner.over(lambda b, *own: b.eased(*own), x, beside)))

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        (u, x), inner = parted(v), self.inner(v)
        faces = inner.over(lambda block, own: block.face(own, floor, cut), x)
        return joined_face(inner, xp.where(abs(u) > floor, u, 0), faces)

    def holds(self, v: Array, noise: Array) -> Array:
        (u, x), inner = parted(v), self.inner(v)
        inside = inner.over(lambda block, *own: block.holds(*own), x, noise[..., 1:])
        return inner.all(inside) & ((u <= 0) | (u <= inner.height(x)))

    def witness(self, s: Array, z: Array, pair: Any) -> Witness:
        inner = self.inner(s)
        found = inner.over(lambda block, *parts: block.witness(*parts), *_tails(s, z), pair.pairs)
        fields = zip(*found, strict=True)
        return Witness(*(headed(0 * s[..., :1], inner.join(field)) for field in fields))

    def dual_ray_face(
        self, z: Array, kept: Array, point: Array, move: Array, floor: Array, cut: Array
    ) -> Face:
        inner = self.inner(z)
        first = xp.where(-z[..., :1] > floor, z[..., :1], 0)
        tails = _tails(z, kept, point, move)
        faces = inner.over(lambda block, *parts: block.dual_ray_face(*parts, floor, cut), *tails)
        return joined_face(inner, first, faces)

    def dual_ray_holds(self, z: Array, kept: Array, point: Array, move: Array) -> Array:
        def far(block: BasicOracles, kept: Array, *witness: Array) -> Any:
            return witness if block.standard else far_out(block, kept, *witness)[::2]

        inner, tails = self.inner(z), _tails(z, kept, point, move)
        whole = map(inner.join, zip(*inner.over(far, *tails[1:]), strict=True))
        inside = inner.over(lambda block, *parts: block.dual_ray_holds(*parts), *tails)
        return inner.all(inside) & _bounds_the_root(inner, z, *whole)

    def find_witness(
        self, z: Array, near: Array, centred: Array = np.False_
    ) -> tuple[Array, Array, Array]:
        inner, zero = self.inner(z), 0 * z[..., :1]
        has_a_head = inner.repeated(z[..., :1] != 0)
        found = inner.over(
            lambda block, *parts: block.find_witness(*parts), *_tails(z, near), has_a_head
        )
        point, move, inside = map(inner.join, zip(*found, strict=True))
        inside = ~any_entry(~inside) & _bounds_the_root(inner, z, point, move)
        return headed(zero, point), headed(zero, move), inside


def _tails(*vectors: Array) -> list[Array]:
    """The x of a root cone's (u, x)."""
    return [v[..., 1:] for v in vectors]


def _bounds_the_root(inner: Inner, z: Array, *witness: Array) -> Array:
    """For (−a, H(s) v) with v in the cone: whether 0 ≤ a ≤ d·φ(v)/φ(s)²."""

    def own(block: BasicOracles, z: Array, e: Array, point: Array, move: Array) -> Array:
        both = (e, z * xp.dot(e, e) / block.degree) if block.standard else (point, point - move)
        return xp.stack(both)

    of_s, of_v = inner.height(inner.join(inner.over(own, z[..., 1:], inner.direction(), *witness)))
    most, a = inner.degree * of_v / of_s**2 * (1 + rounding(z)), -z[..., :1]
    return (a == 0) | ((a > 0) & (a <= most))


@record
class _JoinedFace(Face):
    inner: Inner
    faces: list[Face]

    def weigh(self, force: Array) -> Array:
        on_u, on_x = parted(force)
        return headed(self.scale[..., :1] ** 2 * on_u, self.inner.apply(self.faces, "weigh", on_x))


def joined_face(inner: Inner, first: Array, faces: list[Face]) -> Face:
    point, scale = inner.join(own.point for own in faces), inner.join(own.scale for own in faces)
    return _JoinedFace(headed(first, point), headed(abs(first), scale), inner, faces)
