"""The block of a second-order cone, plain or rotated."""

import math

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, namespace, record
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, inset, rounding
from hyperjax._blocks.lorentz_frame import LorentzFrame, lorentz_scaling
from hyperjax._blocks.scaling import Scaling

# A ray's entries whose squares are within this many δ of the head's are lost in its rounding.
_SLIVER = 1e3


@record
class Circular(Block):
    standard = closed_form = True
    split_rank = 2

    def frame(self, e: Array) -> LorentzFrame:
        return self.cone._frame(e)

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return lorentz_scaling(self.cone, s, z)

    @property
    def hessian_cost(self) -> float:
        return 60.0 * self.dim

    def depths(self, rows: Array) -> Array:
        head, tail = rows[:, : self.cone._head], rows[:, self.cone._head :]
        mean = head.mean(axis=1)
        spread = ((head - mean[:, None]) ** 2).sum(axis=1) + (tail**2).sum(axis=1)
        return mean - namespace(rows).sqrt(spread / self.cone._head)

    def parts(self, v: Array) -> tuple[Array, Array, None]:
        axis = self.cone._axis(v)
        rest = v - (height := jnp.sum(axis * v)) * axis
        flat = (square := jnp.sum(rest**2)) == 0
        divisor = jnp.sqrt(jnp.where(flat, 1, square))
        radius, outward = jnp.where(flat, 0, divisor), rest / divisor

        def nearest(sign: int) -> Array:
            edge = jnp.maximum(sign * height + radius, 0) / 2 * (axis + sign * outward)
            return jnp.where(sign * height >= radius, sign * v, edge)

        return nearest(1), nearest(-1), None

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        head, tail = v[: self.cone._head], v[self.cone._head :]
        head = jnp.where(head > floor, head, 0)
        size = jnp.prod(head) ** (1 / self.cone._head)
        scale = jnp.concatenate([head, size * (jnp.abs(tail) > cut * size)])
        # In these units the head is all ones, and a tail of length `edge` is on the boundary.
        rest = jnp.where(scale > 0, v / scale, 0).at[: self.cone._head].set(0)
        length, edge = jnp.linalg.norm(rest), math.sqrt(self.cone._head)
        flat = length > (1 - cut) * edge
        rest *= jnp.where(flat, (1 - inset(v)) * edge / length, 1)
        normal = flat * (self.cone._axis(v) - rest / edge) / math.sqrt(2)
        return _CircularFace(scale * (self.direction + rest).astype(v.dtype), scale, normal)

    def holds(self, v: Array, noise: Array) -> Array:
        size = jnp.max(jnp.abs(v))
        raised = v.at[: self.cone._head].add(4 * noise[: self.cone._head]) / jnp.where(
            size > 0, size, 1
        )
        inside = jnp.all(raised[: self.cone._head] >= 0) & (self.cone._square(raised) >= 0)
        return inside & ~_hides_a_square(v) if self.cone._head == 1 else inside


def _hides_a_square(v: Array) -> Array:
    """A square is modelled as (t + 1, t − 1, 2y), where rounding in t can hide all of y²."""
    tail = jnp.abs(v).at[0].set(0)
    others = jnp.linalg.norm(tail.at[jnp.argmax(tail)].set(0))
    sliver = (others > 0) & (others < math.sqrt(_SLIVER * rounding(v)) * v[0])
    return sliver & (v[0] - jnp.max(tail) < _SLIVER * rounding(v) * v[0])


@record
class _CircularFace(Face):
    normal: Array  # zero inside the cone

    def tangent(self, move: Array) -> Array:
        return move - self.normal * (self.normal @ move)
