"""The block of the dual of a general hyperbolicity cone K: that of K, with s and z exchanged.

K has the polynomial p, and H(z) is the Hessian of −log p at z. Here z lies in K, and the slack s
is in K's dual if H(z)⁻¹s lies in K. The scaling is the inverse of the one that K has at z.

The barrier is the conjugate of −log p. It has no formula, and is known through the *shadow* of s:
the z in K with ∇log p(z) = s, which Newton's method finds. Minus the barrier's gradient is that
shadow, and its Hessian is the inverse of H there.

A `Local` holds the derivatives of log p at a point of K. So throughout this file `local.s` is a z,
and `local.g` is to be compared with an s. `interface/oracles.py` says what each method returns.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Indices, Mask, Matrix, Scalar, Vector, record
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

# The limit on damped Newton steps. They take a few for each digit by which s is near the boundary.
_MOST_NEWTON_STEPS = 1000
# The shadow is found once Newton's decrement is below the rounding to this power.
_CONVERGED_POWER = 0.75
# Below this decrement convergence is quadratic, so a step that fails to halve it is only rounding.
_QUADRATIC_DECREMENT = 0.1

# What divides μ along the central path of `smallest`, each time that the iterate is centred.
_MU_DIVISOR = 10
# The steps at one μ after which that path is given up.
_MOST_STEPS_AT_ONE_MU = 50
# A Newton step shorter than 1 is within Dikin's ellipsoid. This leaves a margin for rounding.
_DIKIN_LENGTH = 0.7
# A step that misses Euler's identity by this much has too few digits to prove anything.
_MOST_EULER_ERROR = 0.1

# A slack is feasible if its products with z are above this share of their mean.
_LEAST_PRODUCT_SHARE = 1e-3


class DualOfACone(DescribedCone, Protocol):
    """What the block reads of its cone."""

    @property
    def cone(self) -> Stackable:
        """K. Its `_block` is a `GeneralBlock`, and is used even if K lowers to other blocks."""


class _ShadowSearch(NamedTuple):
    """The carry of `DualBlock._shadow`."""

    local: Local  # at the latest z
    last_decrement: Scalar  # 0 for a block that has converged
    going: Flag
    steps: Scalar


class _DepthPath(NamedTuple):
    """The carry of `DualBlock.smallest`."""

    local: Local  # at the latest z
    t: Scalar  # the multiplier of z·e = degree
    mu: Scalar
    proven: Scalar  # the largest t that is proven so far
    steps_at_mu: Scalar  # it is held at its limit for a block that has finished


class _LimitSearch(NamedTuple):
    """The carry of `DualBlock.holds`."""

    local: Local  # at the latest z
    is_shown: Mask  # whether each block's v is shown to be in the cone
    going: Flag
    steps: Scalar


def _should_continue(search: _ShadowSearch | _LimitSearch) -> Flag:
    return search.going & (search.steps < _MOST_NEWTON_STEPS)


@record
class DualBlock(Block):
    cone: DualOfACone

    hyperbolic = False
    closed_form = True  # the dual of this cone is K, whose points need no witness

    @property
    def inner(self) -> GeneralBlock:
        """K's block, with no regularisation of H, since K is taken to hold no line.

        `Dual` refuses a K in which `_require_pointed` finds one. It does not test a traced K.
        """
        K = self.cone.cone
        return K._block(K, pointed=True)

    def _first_guess(self, s: Vector) -> Local:
        """Return the derivatives at the multiple z of K's direction with |z·s| = degree.

        The shadow has that product too. This z is the shadow if s is a multiple of our direction.
        The absolute value keeps z in K even for an s outside our cone, which `holds` may pass.
        """
        e = self.inner.direction + 0 * s
        return self.inner.local(e * self.degree / abs(xp.dot(e, s)))

    def _newton_step(self, local: Local, s: Vector) -> tuple[Local, Scalar]:
        """Take a damped step on z·s − log p(z), which stays inside K.

        It also returns Newton's *decrement*: the full step's length in the norm of H.
        """
        step = local.solve(local.g - s)
        decrement = xp.sqrt(local.square(step))
        return self.inner.local(local.s + step / (1 + decrement), local), decrement

    def _shadow(self, s: Vector) -> Local:
        """Return the derivatives of log p at the shadow of s. JAX sees them as constants."""
        block, s = xp.constant((self, s))

        def advance(search: _ShadowSearch) -> _ShadowSearch:
            local, decrement = block._newton_step(search.local, s)
            is_gaining = (decrement > _QUADRATIC_DECREMENT) | (
                decrement < search.last_decrement / 2
            )
            going = (decrement > xp.eps(s) ** _CONVERGED_POWER) & is_gaining
            return _ShadowSearch(
                local=local,
                last_decrement=xp.where(going, decrement, 0),
                going=going.any(),
                steps=search.steps + 1,
            )

        start = _ShadowSearch(
            local=block._first_guess(s),
            last_decrement=xp.full_like(s[..., :1], np.inf),
            going=np.True_,
            steps=np.int32(0),
        )
        return while_loop(_should_continue, advance, start).local

    def log_p(self, x: Vector) -> Scalar:
        """Return minus the barrier: z·x − log p(z), at the shadow z of x."""
        z = self.gradient(x) if xp.traced(x) else self._shadow(x).s  # a trace may be differentiated
        return xp.dot(z, x) - self.inner.log_p(z)

    def gradient(self, s: Vector) -> Vector:
        """Return the shadow, with two derivatives that JAX can take, in s and in K's numbers.

        The search for the shadow has none. So two Newton steps follow, whose right sides have the
        value zero and the derivatives of ∇log p(z) − s. Each makes one more derivative right.
        """
        local = self._shadow(s)
        z = local.s
        for _ in range(2):
            residual = self.inner.gradient(z) - s
            z = z + jax.lax.custom_linear_solve(
                local.hessian,
                residual - xp.constant(residual),
                lambda _, right_side: local.solve(right_side),
                symmetric=True,
            )
        return z

    def trace(self, e: Vector) -> Vector:
        """Our direction is ∇log p at K's direction, which is therefore its shadow."""
        return self.inner.direction + 0 * e

    def frame(self, e: Vector) -> Any:
        """Return the barrier's Hessian as a `Metric`. It has none of what a `Frame` adds."""
        local = self._shadow(e)
        hessian = local.metric(None, local.g)
        return _ConjugateHessian(s=e, z=local.s, metric=hessian, inverse_root=None, local=local)

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        """Return the largest t with u − t·e in the cone that it can prove, or else −∞.

        By duality that t is the least z·u/z·e over the z in K. The first z has z·e = degree, and
        every step keeps that. This follows the central path of the least z·u on that slice, with t
        as the multiplier. Newton's step dz at z and μ has u − t·e = μH(z − dz). If dz is within
        Dikin's ellipsoid, then z − dz is in K, and H maps it into the dual cone. That proves t, and
        μ is lowered. The path is followed until rounding ends it.
        """
        block, u, e = xp.constant((self, u, e))
        size = xp.positive_or(xp.norm(u) / xp.norm(e), 1)  # about that of t, and the first μ
        eps = xp.eps(u)

        def is_unfinished(path: _DepthPath) -> Flag:
            return (path.steps_at_mu < _MOST_STEPS_AT_ONE_MU).any()

        def advance(path: _DepthPath) -> _DepthPath:
            local, t, mu, proven, steps_at_mu = path
            # Newton's step at this t, and its change with t/μ. The new t makes dz·e zero.
            free_step, step_per_shift = local.solve(xp.stack([local.g - (u - t * e) / mu, e]))
            shift = -xp.dot(e, free_step) / xp.dot(e, step_per_shift)
            step = free_step + shift * step_per_shift
            t = t + mu * shift
            length = xp.sqrt(local.square(step))

            # By Euler's identities, H z = g and g·z = degree, this is zero for an exact step.
            euler_error = self.degree - xp.dot(local.g, step) - xp.dot(local.s, u - t * e) / mu
            is_centred = (length < _DIKIN_LENGTH) & (abs(euler_error) < _MOST_EULER_ERROR)
            is_proof = is_centred & (steps_at_mu < _MOST_STEPS_AT_ONE_MU)
            proven = xp.where(is_proof, xp.maximum(proven, t), proven)

            has_failed = (steps_at_mu >= _MOST_STEPS_AT_ONE_MU) | ~xp.isfinite(length)
            is_finished = has_failed | (mu < eps * size)
            steps_at_mu = xp.where(is_centred, 0, steps_at_mu + 1)
            steps_at_mu = xp.where(is_finished, _MOST_STEPS_AT_ONE_MU, steps_at_mu)
            z = select(is_finished, local.s, local.s + step / (1 + length))
            return _DepthPath(
                local=block.inner.local(z, local),
                t=t,
                mu=xp.where(is_centred, mu / _MU_DIVISOR, mu),
                proven=proven,
                steps_at_mu=steps_at_mu.astype(np.int32),
            )

        start = _DepthPath(
            local=block._first_guess(e),
            t=0 * size,
            mu=size,
            proven=-np.inf * size,
            steps_at_mu=(0 * size).astype(np.int32),
        )
        return while_loop(is_unfinished, advance, start).proven

    def central(self, s: Vector, mu: Scalar) -> tuple[Vector, Pair]:
        """The central z is the shadow of s/μ. The pair is K's, of that z and s."""
        local = self._shadow(s / mu)
        return local.s, Pair(local, local.solve(s))

    def pair(self, s: Vector, z: Vector, least: Scalar, before: Pair) -> tuple[Pair, Mask]:
        return self.inner.pair(z, s, least, before)

    def scaling(self, s: Vector, z: Vector, pair: Pair) -> Scaling:
        inner_scaling = self.inner.scaling(z, s, pair)
        metric = _InverseMetric.of(inner_scaling.metric, s, z)
        gradient = metric.hessian(inner_scaling.gradient)
        return _ExchangedScaling(metric=metric, gradient=gradient, inner=inner_scaling, z=z)

    def excess(self, slack: Vector, s: Vector, tau: Scalar, pair: Pair) -> Vector:
        """Return zero if K's dual test at the iterate's z passes τ·slack; else the way to s/τ."""
        z = pair.local.s
        least = _LEAST_PRODUCT_SHARE * xp.dot(s, z) / self.degree
        _, is_feasible = self.inner.pair(z, tau * slack, least, pair)
        return xp.where(is_feasible, 0, s / tau - slack)

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        """K's `face` only drops tiny entries and knows nothing of K, so it serves the dual too."""
        return self.inner.face(v, floor, cut)

    def holds(self, v: Vector, noise: Vector) -> Mask:
        """Return whether v is zero, or interior within its noise, or on the boundary.

        A v on the boundary has no shadow, but is the limit of ∇log p(z) as z runs off. Each such
        gradient lies in the cone, so Newton's steps go on until one matches v to rounding.
        """
        largest = abs(v).max(axis=-1, keepdims=True)
        is_shown = (largest == 0) | self.contains(self.eased(v, noise))
        # A block that is settled already searches for the direction, which does no harm.
        v = xp.where(is_shown, self.direction, v / largest)
        # An error ε in place of a zero can let another entry be as large as ε^(1/degree), just as
        # a PSD matrix with ε on its diagonal may have √ε beside it. So the zeros must be matched
        # to within a rounding of the least other entry to the power `degree`.
        least_entry = xp.where(v == 0, 1, abs(v)).min(axis=-1, keepdims=True)
        tolerances = rounding(v) * xp.where(v == 0, least_entry**self.degree, abs(v))

        def advance(search: _LimitSearch) -> _LimitSearch:
            local, decrement = self._newton_step(search.local, v)
            matches = (abs(local.g - v) <= tolerances).all(axis=-1, keepdims=True)
            is_shown = search.is_shown | matches
            # The decrement's square is Σ(1 − λ)², over the eigenvalues λ of H⁻¹v relative to z. For
            # a v on the boundary some λ tend to 0 and the rest to 1, so the square tends to at most
            # the degree. If the decrement itself reaches the degree, v is taken to be outside.
            # Giving up can only refuse a v.
            going = (~is_shown & (decrement < self.degree)).any()
            return _LimitSearch(local=local, is_shown=is_shown, going=going, steps=search.steps + 1)

        start = _LimitSearch(
            local=self._first_guess(v), is_shown=is_shown, going=~is_shown.all(), steps=np.int32(0)
        )
        return while_loop(_should_continue, advance, start).is_shown

    def dual_holds(self, z: Vector, noise: Vector) -> Mask:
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
class _InverseMetric(GeneralMetric):
    """The inverse of one of K's metrics. That one maps z to s, so this one maps s to z."""

    metric: Metric  # K's
    inverse_root: Matrix | None  # an R with RᵀR its inverse, if it is held as a matrix

    @classmethod
    def of(cls, metric: Metric, s: Vector, z: Vector) -> Metric:
        """Build the inverse. A matrix is factored once here, and not for each product."""
        inverse_root = metric.inverse_root() if isinstance(metric, Explicit) else None
        return cls(s=s, z=z, metric=metric, inverse_root=inverse_root)

    def hessian(self, u: Vector) -> Vector:
        """Apply the inverse, with s mapped to z exactly, as in the update of BFGS.

        z is the softest direction of K's metric, which rounding spoils first. So the part of u
        along s is taken out before the solve, and the result's part along z is set afterwards.
        """
        s, z = self.s, self.z
        gap = xp.dot(s, z)
        along_s = xp.dot(z, u) / gap
        remainder = u - along_s * s
        if self.inverse_root is None:
            image = self.metric.inverse_hessian(remainder)
        else:
            image = xp.times(self.inverse_root.mT, xp.times(self.inverse_root, remainder))
        return image + (along_s - xp.dot(s, image) / gap) * z

    def inverse_hessian(self, z: Vector) -> Vector:
        return self.metric.hessian(z)

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        if self.metric.inverts_in_closed_form:  # as that of a `SpectralBlock` does
            return self.metric.halves(vectors, not inverse)
        return super().halves(vectors, inverse)

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        if self.metric.inverts_in_closed_form:
            return self.metric.entries(positions, not inverse)
        return super().entries(positions, inverse)

    def split(self, inverse: bool) -> Terms:
        return self.metric.split(not inverse)

    def approximation(self) -> Terms:
        return self.split(False) if isinstance(self.metric, Split) else super().approximation()


@record
class _ConjugateHessian(_InverseMetric):
    """The barrier's Hessian at s, which is H⁻¹ at the shadow z.

    Its `point` and `gradient` are s and z themselves, which a `GeneralMetric` would rescale.
    """

    local: Local  # at the shadow

    def hessian(self, u: Vector) -> Vector:
        """It solves by the `Local`, as inverting H's matrix would lose twice as many digits."""
        return self.local.solve(u)

    def point(self) -> Vector:
        return self.s

    def gradient(self) -> Vector:
        return self.z


@record
class _ExchangedScaling(Scaling):
    """K's scaling V at z, restated for a method that expects an equation in dz.

    K's linearised equation is ds + V dz = σμ∇log p(z) − s − corrector. Multiplying it by W = V⁻¹
    gives the usual form, with K's gradient and K's corrector each times W.
    """

    metric: Metric  # W
    gradient: Vector  # W∇log p(z), which is the shadow on the central path
    inner: Scaling  # K's
    z: Vector

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """K gives the eigenvalues of dz, from which those of ds are estimated.

        Near the path, the eigenvalues of ds and dz sum to −1, or to 0 in a centring step.
        """
        dz = target * self.gradient - self.z - self.scale(ds)
        for_dz = self.inner.predict(dz, target)
        total = xp.where(target > 0, 0.0, -1.0).astype(ds.dtype)
        return Prediction(total - for_dz.high, total - for_dz.low, self.scale(for_dz.corrector))

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Array, Array]:
        return self.inner.inverse_step(dz, ds)
