"""The block of the dual of a general hyperbolicity cone K: that of K, with s and z exchanged.

z lies in K, and s is in the dual cone if H(z)⁻¹s lies in K. The scaling is the inverse of K's own
at z. The barrier is the conjugate of −log p: its gradient at s is the *shadow*, the z for which
∇log p(z) = s, and its Hessian is the inverse of H there.
"""

from typing import Any, Protocol

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.metrics import Explicit, GeneralMetric, Split
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.local import Local, Pair
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.interface.stacked import Stackable
from hyperjax._platform.loops import select, while_loop

# Of damped Newton steps. They take a few for each digit by which s is near the boundary.
_MOST_STEPS = 1000
# What divides μ along a central path, and the steps after which it is given up at one μ.
_DECREASE, _PATIENCE = 10, 50
# A slack is feasible if its products with z are above this share of their mean.
_LEAST = 1e-3


class DualOfACone(DescribedCone, Protocol):
    """What the block reads of its cone."""

    @property
    def cone(self) -> Stackable:
        """K, which lowers to itself and has a general block."""


@record
class DualBlock(Block):
    cone: DualOfACone

    hyperbolic, closed_form = False, True

    @property
    def inner(self) -> GeneralBlock:
        return self.cone.cone._block(self.cone.cone, pointed=True)

    def _start(self, s: Array) -> Local:
        """At the multiple of K's direction that would be the shadow of a multiple of ours."""
        e = self.inner.direction + 0 * s
        return self.inner.local(e * self.degree / abs(xp.dot(e, s)))

    def _newton(self, local: Local, s: Array) -> tuple[Local, Array]:
        """A damped step on z·s − log p(z), which stays inside K; and the full one's length."""
        size = xp.sqrt(local.square(step := local.solve(local.g - s)))
        return self.inner.local(local.s + step / (1 + size), local), size

    def _shadow(self, s: Array) -> Local:
        """It has no derivatives."""
        fixed, s = xp.constant((self, s))

        def newton(carry: tuple[Local, Array, Array, Array]) -> tuple[Local, Array, Array, Array]:
            local, before, _, count = carry
            moved, size = fixed._newton(local, s)
            # Near the end the steps shrink fast, until only rounding is left.
            going = (size > xp.eps(s) ** 0.75) & ((size > 0.1) | (size < before / 2))
            return moved, xp.where(going, size, 0), going.any(), count + 1

        start = (fixed._start(s), xp.full_like(s[..., :1], np.inf), np.True_, np.int32(0))
        return while_loop(lambda carry: carry[2] & (carry[3] < _MOST_STEPS), newton, start)[0]

    def log_p(self, x: Array) -> Array:
        z = self.gradient(x) if xp.traced(x) else self._shadow(x).s
        return xp.dot(z, x) - self.inner.log_p(z)

    def gradient(self, s: Array) -> Array:
        """Each of Newton's steps from the shadow is zero, and makes one more derivative right."""
        z = (local := self._shadow(s)).s
        for _ in range(2):
            missed = self.inner.gradient(z) - s
            z = z + jax.lax.custom_linear_solve(
                local.hessian, missed - xp.constant(missed), lambda _, r: local.solve(r),
                symmetric=True,
            )  # fmt: skip
        return z

    def trace(self, e: Array) -> Array:
        return self.inner.direction + 0 * e

    def frame(self, e: Array) -> Any:
        local = self._shadow(e)
        return _Conjugate(e, local.s, local.metric(None, local.g), None, local)

    def smallest(self, u: Array, e: Array) -> Array:
        """The largest t with u − t·e in the cone is the least z·u on K, where z·e = 1.

        Along that problem's central path, u − t·e = μH(z − dz) for Newton's step dz. While that is
        within Dikin's ellipsoid, it proves t. The path is followed until rounding ends that.
        """
        fixed, u, e = xp.constant((self, u, e))
        size, eps = xp.positive_or(xp.norm(u) / xp.norm(e), 1), xp.eps(u)

        def follow(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            local, t, mu, proven, idle = carry
            pull, across = local.solve(xp.stack([local.g - (u - t * e) / mu, e]))
            shift = -xp.dot(e, pull) / xp.dot(e, across)
            step, t = pull + shift * across, t + mu * shift
            length = xp.sqrt(local.square(step))
            # Euler's identity shows whether the step has its digits.
            euler = self.degree - xp.dot(local.g, step) - xp.dot(local.s, u - t * e) / mu
            near = (length < 0.7) & (abs(euler) < 0.1)
            proven = xp.where(near & (idle < _PATIENCE), xp.maximum(proven, t), proven)
            done = (idle >= _PATIENCE) | ~xp.isfinite(length) | (mu < eps * size)
            idle = xp.where(done, _PATIENCE, xp.where(near, 0, idle + 1)).astype(np.int32)
            z = select(done, local.s, local.s + step / (1 + length))
            return fixed.inner.local(z, local), t, xp.where(near, mu / _DECREASE, mu), proven, idle

        start = (fixed._start(e), 0 * size, size, -np.inf * size, (0 * size).astype(np.int32))
        return while_loop(lambda carry: (carry[4] < _PATIENCE).any(), follow, start)[3]

    def central(self, s: Array, mu: Array) -> tuple[Array, Pair]:
        local = self._shadow(s / mu)
        return local.s, Pair(local, local.solve(s))

    def pair(self, s: Array, z: Array, least: Array, before: Pair) -> tuple[Pair, Array]:
        return self.inner.pair(z, s, least, before)

    def scaling(self, s: Array, z: Array, pair: Pair) -> Scaling:
        own = self.inner.scaling(z, s, pair)
        metric = _Inverse.of(own.metric, s, z)
        return _Exchanged(metric, metric.hessian(own.gradient), own, z)

    def excess(self, slack: Array, s: Array, tau: Array, pair: Pair) -> Array:
        least = _LEAST * xp.dot(s, z := pair.local.s) / self.degree
        return xp.where(self.inner.pair(z, tau * slack, least, pair)[1], 0, s / tau - slack)

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        return self.inner.face(v, floor, cut)

    def holds(self, v: Array, noise: Array) -> Array:
        """Or whether v is the limit of ∇log p(z) as z runs off, which puts it on the boundary.

        An error in place of a zero can hide an entry as large as its root, so those must fall far.
        """
        top = abs(v).max(axis=-1, keepdims=True)
        known = (top == 0) | self.contains(self.eased(v, noise))
        v = xp.where(known, self.direction, v / top)
        least = xp.where(v == 0, 1, abs(v)).min(axis=-1, keepdims=True)
        allowed = rounding(v) * xp.where(v == 0, least**self.degree, abs(v))

        def newton(carry: tuple[Local, Array, Array, Array]) -> tuple[Local, Array, Array, Array]:
            local, size = self._newton(carry[0], v)
            found = carry[1] | (abs(local.g - v) <= allowed).all(axis=-1, keepdims=True)
            # Each vanishing eigenvalue adds 1 to the square. Far more shows that v is outside.
            return local, found, (~found & (size < self.degree)).any(), carry[3] + 1

        start = (self._start(v), known, ~known.all(), np.int32(0))
        return while_loop(lambda carry: carry[2] & (carry[3] < _MOST_STEPS), newton, start)[1]

    def dual_holds(self, z: Array, noise: Array) -> Array:
        return self.inner.holds(z, noise)

    @property
    def split_rank(self) -> int | None:
        return self.inner.split_rank

    @property
    def approximation_rank(self) -> int:
        return self.inner.approximation_rank

    def _costs(self) -> Costs:
        inner = self.inner.costs
        return inner._replace(floats_held=2 * inner.floats_held)


@record
class _Inverse(GeneralMetric):
    """Of a metric that maps z to s. That is its softest direction, which rounding spoils first.

    So s is mapped to z exactly, as in the update of BFGS.
    """

    metric: Metric
    root: Array | None

    @classmethod
    def of(cls, metric: Metric, s: Array, z: Array) -> Metric:
        """A matrix is factored once, not for each product."""
        return cls(s, z, metric, metric.inverse_root() if isinstance(metric, Explicit) else None)

    def hessian(self, u: Array) -> Array:
        s, z, root, gap = self.s, self.z, self.root, xp.dot(self.s, self.z)
        rest = u - (along := xp.dot(z, u) / gap) * s
        if root is None:
            image = self.metric.inverse_hessian(rest)
        else:
            image = xp.times(root.mT, xp.times(root, rest))
        return image + (along - xp.dot(s, image) / gap) * z

    def inverse_hessian(self, z: Array) -> Array:
        return self.metric.hessian(z)

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        if self.metric.inverts_in_closed_form:
            return self.metric.halves(vectors, not inverse)
        return super().halves(vectors, inverse)

    def entries(self, positions: Array, inverse: bool) -> Array:
        if self.metric.inverts_in_closed_form:
            return self.metric.entries(positions, not inverse)
        return super().entries(positions, inverse)

    def split(self, inverse: bool) -> Terms:
        return self.metric.split(not inverse)

    def approximation(self) -> Terms:
        return self.split(False) if isinstance(self.metric, Split) else super().approximation()


@record
class _Conjugate(_Inverse):
    """The barrier's own Hessian, for which z is the shadow."""

    local: Local

    def hessian(self, u: Array) -> Array:
        """The inverse of H's matrix would have lost twice as many digits."""
        return self.local.solve(u)

    def point(self) -> Array:
        return self.s

    def gradient(self) -> Array:
        return self.z


@record
class _Exchanged(Scaling):
    """K's linearised equation, ds + W dz = σμ∇log p(z) − s − corrector, times W⁻¹."""

    metric: Metric
    gradient: Array
    own: Scaling
    z: Array

    def predict(self, ds: Array, target: Array) -> Prediction:
        """Near the path, the eigenvalues of ds and dz sum to −1, or to 0 in a centring step."""
        found = self.own.predict(target * self.gradient - self.z - self.scale(ds), target)
        total = xp.where(target > 0, 0.0, -1.0).astype(ds.dtype)
        return Prediction(total - found.high, total - found.low, self.scale(found.corrector))

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self.own.inverse_step(dz, ds)
