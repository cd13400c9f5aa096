"""Mehrotra's step on any hyperbolic cone, from the derivatives of log p.

Let H be the Hessian of −log p at s, and v = H⁻¹z. On the span of s and any two other points, p is a
determinant with s as the identity (Helton and Vinnikov). Two facts about matrices follow:

1. H maps the cone into its dual, as tr(UV) ≥ 0. So z is dual feasible if v lies in the cone, and
   the eigenvalues of v relative to s play the part of the products sᵢzᵢ.
2. W = ½ ∇³log p[v] is then positive semidefinite, as tr(UVU) ≥ 0, and W s = z.
"""

from abc import abstractmethod

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record, static
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, rounding
from hyperjax._blocks.frame import Frame
from hyperjax._blocks.general_frame import GeneralFrame
from hyperjax._blocks.lines import lines_of
from hyperjax._blocks.local import Local, Pair
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.scaling import Scaling
from hyperjax._polynomials.laguerre import Neighbour, left_of_roots, origin, smallest_root
from hyperjax._polynomials.line import Moments, slope

# The error allowed in an eigenvalue that bounds a step, which goes at most 0.99 of the way; and in
# one of the predictor's, which only sets σ.
_ACCURACY, _ROUGHLY = 5e-3, 0.1


@record
class General(Block):
    inverse_ratio = None
    approximation_rank = 1

    @abstractmethod
    def local(self, s: Array, before: Local | None = None) -> Local:
        """No frame serves here, since frames are made from this."""

    def frame(self, e: Array) -> Frame:
        local = self.local(e)
        return GeneralFrame(
            lines_of(self.cone, e), local.g, local.metric(None, local.g), abs(local.g)
        )

    def smallest(self, u: Array, e: Array) -> Array:
        return lines_of(self.cone, e).smallest(u, origin(u)).smallest

    def probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        lines = lines_of(self.cone, e)
        found = lines.smallest(s, near, 1e-3 * inset)
        return found.smallest, lines.normal(found, inset), found

    def central(self, s: Array, mu: Array) -> tuple[Array, Pair]:
        local = self.local(s)
        return mu * local.g, Pair(local, mu * s)

    def pair(self, s: Array, z: Array, least: Array, before: Pair) -> tuple[Pair, Array]:
        """Euler's identity gives g·v = s·z. Rounding must keep that well within the margin."""
        local = self.local(s, before.local)
        v = local.solve(z)
        accurate = jnp.abs(local.g @ v - s @ z) < least * self.degree**0.5 / 2
        found = smallest_root(local.curve, self.degree, v / least, s, origin(s), 0.0, (1.0, 1.0))
        return Pair(local, v), accurate & (found.smallest > 1)

    def inner_pair(
        self, s: Array, z: Array, least: Array, before: Pair
    ) -> tuple[Pair, Array, Array]:
        """v is scaled to meet Euler's identity, which takes out the first order of its error."""
        (local, v), inside = self.pair(s, z, least, before)
        v, mean = v * self.degree / (local.g @ v), s @ z / self.degree
        return Pair(local, mean * v), inside, local.curve(v, s)[1] / mean

    def lines(self, pair: Pair, ds: Array, z: Array, dz: Array, safe: bool) -> tuple[Array, ...]:
        local, mean = pair.local, pair.local.s @ z / self.degree
        stopping = (_ACCURACY if safe else _ROUGHLY, (-jnp.inf, -_ROUGHLY))

        def one(both: tuple[Array, Array]) -> tuple[Array, ...]:
            base, move = both
            _, total, squares = local.curve(base, move)
            known = Moments(total / self.degree, jnp.maximum(squares - total**2 / self.degree, 0))
            # Samuelson's bound is near enough where it cannot shorten a step.
            bound = left_of_roots(self.degree, known)
            found = smallest_root(local.curve, self.degree, move, base, known, *stopping).smallest
            return jnp.where(bound > -_ROUGHLY, bound, jnp.fmax(found, bound)), total, squares

        bases, moves = (local.s, pair.v / mean), (ds, local.solve(dz) / mean)
        return jax.lax.map(one, (jnp.stack(bases), jnp.stack(moves)))

    def scaling(self, s: Array, z: Array, pair: Pair) -> Scaling:
        return _Scaling(pair.local.metric(pair.v, z), *pair, z, self.degree)

    def excess(self, slack: Array, s: Array, tau: Array, pair: Pair) -> Array:
        """Dikin's ellipsoid at s lies in the cone."""
        return jnp.where(pair.local.square(tau * slack - s) < 0.8, 0, s / tau - slack)

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        kept = jnp.abs(v) > floor
        return Face(jnp.where(kept, v, 0), kept * jnp.max(jnp.abs(v)))

    def holds(self, v: Array, noise: Array) -> Array:
        """An eigenvalue of −δ can hide an entry of √δ, so p itself must have its inner sign."""
        e, size = jnp.asarray(self.direction, v.dtype), jnp.max(jnp.abs(v))
        lines, unit = lines_of(self.cone, e), jnp.max(jnp.abs(e)) / jnp.where(size > 0, size, 1)
        value, rise = slope(lines.log_p, unit * v, e)
        near = lines.smallest(unit * v, origin(v)).smallest >= -rounding(v) * self.degree
        return (size == 0) | (near & ((value == -jnp.inf) | (jnp.isfinite(value) & (rise > 0))))


@record
class _Scaling(Scaling):
    """Its scaled vectors are changes of z as they are."""

    metric: Metric
    local: Local
    v: Array
    z: Array
    degree: int = static()

    def dual(self) -> Array:
        return self.z

    def gradient(self) -> Array:
        return self.local.g

    def scale(self, ds: Array) -> Array:
        """Along s, W is far smaller than its rounding. So W s = z is put in exactly, both ways."""
        s, z = self.local.s, self.z
        along = s @ ds / (s @ s)
        image = self.metric.hessian(rest := ds - along * s)
        return image + along * z + (z @ rest - s @ image) / (s @ s) * s

    def unscale(self, scaled: Array) -> Array:
        return scaled

    def corrector(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        return self.local.third(ds, self.local.solve(scaled_z))

    def _least(self, moves: list[Array], bases: list[Array], safe: bool) -> Array:
        def one(pair: tuple[Array, Array]) -> Array:
            stopping = (_ACCURACY, (-jnp.inf, -0.02)) if safe else (_ROUGHLY, None, True)
            return smallest_root(self.local.curve, self.degree, *pair, origin(pair[0]), *stopping)

        return jax.lax.map(one, (jnp.stack(moves), jnp.stack(bases))).smallest

    def span(self, ds: Array, scaled_s: Array) -> Array:
        low, high = self._least([ds, -ds], [self.local.s] * 2, safe=False)
        return jnp.stack([low, -high])

    def spans(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        """Near the central path dz mirrors ds, so the least of each is the other's largest."""
        mu = self.local.s @ self.z / self.degree
        moves, bases = [ds, self.local.solve(scaled_z) / mu], [self.local.s, self.v / mu]
        return jnp.stack([self._least(moves, bases, safe=True)] * 2, axis=1)
