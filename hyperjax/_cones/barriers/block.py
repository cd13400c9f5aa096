"""A small block with a barrier and a dual cone in closed form, but no polynomial.

Such a barrier lacks the property behind a hyperbolic cone's scaling. So W is μH, changed by the
least that gives W s = z and W s̃ = g, where the *shadow* s̃ is the point whose gradient is z
(Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization"). Near the boundary H has condition 1/μ², so all matrices are kept as roots.

The formulas take a vector's entries along the *first* axis, and the stack along the last, where
both NumPy and XLA run fastest.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.face import Face, entrywise_face
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._linalg import dense
from hyperjax._platform.loops import repeat, select, while_loop

# No step is longer, so a bisection need not look further. It ends at these relative widths.
_LONGEST, _ACCURACY, _ROUGHLY = 1.25, 0.01, 0.1


def inverse_step_of(holds: Callable[[Array], Array], like: Array, safe: bool) -> Array:
    """The reciprocal of the longest step at which all of `holds`, from above; 0 for a whole one."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        fine = holds(middle := (ends[0] + ends[1]) / 2).all()
        return select(fine, (middle, ends[1]), (ends[0], middle))

    def wide(ends: tuple[Array, Array]) -> Array:
        return ends[1] - ends[0] > (_ACCURACY if safe else _ROUGHLY) * ends[1] + 1e-8

    longest = xp.full((), _LONGEST, like)
    low, high = while_loop(wide, halve, (0 * longest, longest))
    return xp.where(high < _LONGEST, 1 / xp.maximum(low, 1e-9), 0)


def deepest(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The largest t in each interval at which `holds`, from below, and with its right sign."""

    def halve(count: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        fine = holds(middle := xp.where(count == 0, xp.clip(0, *ends), (ends[0] + ends[1]) / 2))
        return xp.where(fine, middle, ends[0]), xp.where(fine, ends[1], middle)

    return repeat(np.finfo(low.dtype).nmant + 8, halve, (low, high))[0]


def inner(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=0)


def _first(vectors: Array) -> Array:
    return xp.contiguous(vectors.transpose(-1, *range(vectors.ndim - 1)))


def _last(vectors: Array) -> Array:
    return vectors.transpose(*range(1, vectors.ndim), 0)


@record
class BarrierBlock(Block):
    """`log_p` is minus the barrier, and the degree is its parameter."""

    hyperbolic = False
    closed_form = fixed_direction = has_small_dense_metric = True
    has_projection = True

    @abstractmethod
    def _log(self, s: Array) -> Array: ...

    @abstractmethod
    def _contains(self, s: Array) -> Array:
        """Whether s is interior."""

    @abstractmethod
    def _holds(self, v: Array, noise: Array) -> Array: ...

    @abstractmethod
    def _eased(self, s: Array, room: Array) -> Array: ...

    @abstractmethod
    def _as_primal(self, z: Array) -> Array:
        """A linear map of the dual cone onto the cone."""

    @abstractmethod
    def _shadow(self, z: Array) -> Array: ...

    @abstractmethod
    def _gradient(self, s: Array) -> Array: ...

    @abstractmethod
    def _root(self, s: Array, u: Array) -> Array:
        """B u, where H = BᵀB."""

    @abstractmethod
    def _inverse_root(self, s: Array, y: Array) -> Array:
        """C y, where H⁻¹ = CᵀC."""

    @abstractmethod
    def _third(self, s: Array, a: Array, b: Array) -> Array:
        """½∇³log p[a, b]."""

    @abstractmethod
    def _parts(self, v: Array) -> tuple[Array, Array, Any]: ...

    @abstractmethod
    def _along(self, slope: Any, change: Array) -> Array:
        """The projection's derivative."""

    def _roots(self, s: Array) -> tuple[Array, Array]:
        """B and C."""
        at, unit = s[:, None], xp.eye(self.dim, s)[..., None] + 0 * s[0]
        return self._root(at, unit), self._inverse_root(at, unit)

    def log_p(self, x: Array) -> Array:
        return self._log(_first(x))[..., None]

    def contains(self, s: Array) -> Array:
        return self._contains(_first(s))[..., None]

    def trace(self, e: Array) -> Array:
        return _last(self._gradient(_first(e)))

    def gradient(self, s: Array) -> Array:
        return self.trace(s)

    def frame(self, e: Array) -> Any:
        return _MetricAsRoots(e, self.trace(e), *self._roots(_first(e)))

    def smallest(self, u: Array, e: Array) -> Array:
        """The largest t with u − t·e in the cone. Dikin's ellipsoid brackets it."""
        u, e = _first(u), _first(e)
        mean = inner(self._gradient(e), u) / self.degree
        radius = xp.sqrt((self._root(e, u - mean * e) ** 2).sum(axis=0)) + abs(mean)
        return deepest(lambda t: self._contains(u - t * e), mean - radius, mean)[..., None]

    def central(self, s: Array, mu: Array) -> tuple[Array, Array]:
        return mu * self.trace(s), _first(s / mu)

    def pair(self, s: Array, z: Array, least: Array, before: Any) -> tuple[Array, Array]:
        """It keeps the shadow. ν/(g·s̃) is the harmonic mean of the products."""
        s, z = _first(s), _first(z)
        shadow, inside = self._shadow(z), self._contains(s) & self._contains(self._as_primal(z))
        return shadow, (inside & (least * inner(self._gradient(s), shadow) < self.degree))[:, None]

    def scaling(self, s: Array, z: Array, pair: Array) -> Scaling:
        s, z = _first(s), _first(z)
        g, (rows, plain), gap = self._gradient(s), self._roots(s), inner(s, z)
        mu = gap / self.degree
        off_s, off_z = s - mu * pair, z - mu * g
        # On the central path the two conditions are one, and beside it the second is rounding.
        bend, along = inner(off_s, off_z), self._root(s, s) / self.degree**0.5
        apart = bend > 100 * xp.sqrt(xp.eps(s) * inner(abs(s), abs(z)) * gap)
        weights = xp.stack([1 / xp.sqrt(gap), xp.where(apart, 1 / xp.sqrt(bend), 0)])[:, None]
        of_s, of_z = weights * xp.stack([s, off_s]), weights * xp.stack([z, off_z])
        across = self._root(s, off_s)
        across = across - inner(along, across) * along
        across = xp.where(apart, across / xp.sqrt(inner(across, across)), 0)
        for unit in (along[:, None], across[:, None]):
            rows = rows - unit * inner(unit, rows)
        inverse = plain - sum((plain * of_z[k]).sum(axis=1)[:, None] * of_s[k] for k in (0, 1))
        root = xp.sqrt(mu)
        both = xp.concatenate([of_z, root * rows], 0), xp.concatenate([of_s, inverse / root], 0)
        return _Secant(
            _MetricAsRoots(_last(s / root), _last(z / root), *both), _last(g), self, s, z, plain
        )

    def parts(self, v: Array) -> tuple[Array, Array, Any]:
        s, rest, geometry = self._parts(_first(v))
        return _last(s), _last(rest), geometry

    def follow(self, slope: Any, s: Array, change: Array, v: Array) -> Array:
        return s if slope is None else s + _last(self._along(slope, _first(change)))

    def eased(self, s: Array, room: Array) -> Array:
        return _last(self._eased(_first(s), _first(room)))

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        return entrywise_face(v, abs(v) > floor)

    def holds(self, v: Array, noise: Array) -> Array:
        return self._holds(_first(v), _first(noise))[..., None]

    def dual_holds(self, z: Array, noise: Array) -> Array:
        z, noise = self._as_primal(_first(z)), self._as_primal(_first(noise))
        return self._holds(z, abs(noise))[..., None]

    @property
    def is_low_rank(self) -> bool:
        return True

    @property
    def approximation_rank(self) -> int:
        return self.dim - 1

    def _costs(self) -> Costs:
        return self._usual_costs(hessian=200.0 * self.dim**2)


def _through(rows: Array, u: Array) -> Array:
    """BᵀB u, for B of the shape (rows, dim, count)."""
    rows = rows.reshape(*rows.shape[:2], *(1,) * (u.ndim - 2), -1)
    return _last(inner((rows * _first(u)).sum(axis=1)[:, None], rows))


@record
class _MetricAsRoots(Metric):
    e: Array
    image: Array
    rows: Array
    inverse_rows: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return self.image

    def hessian(self, u: Array) -> Array:
        return _through(self.rows, u)

    def inverse_hessian(self, z: Array) -> Array:
        return _through(self.inverse_rows, z)

    def matrix(self, inverse: bool) -> Array:
        rows = self.inverse_rows if inverse else self.rows
        return inner(rows[:, None], rows[:, :, None]).T

    def approximation(self) -> Terms:
        """Orthogonal terms, since the root's own are dependent and would cancel."""
        sizes, rows = dense.svd(self.rows.transpose(2, 0, 1))
        rest = xp.sqrt(sizes[:, :-1] ** 2 - sizes[:, -1:] ** 2).T[..., None]
        return sizes[:, -1:] ** 2 + 0 * self.e, rest * rows.swapaxes(0, 1)[:-1], 1 + 0 * rest


@record
class _Secant(Scaling):
    metric: _MetricAsRoots
    gradient: Array
    block: BarrierBlock
    s: Array
    z: Array
    inverse_rows: Array  # of the barrier's own Hessian

    def _inverse_step(self, ds: Array, dz: Array, safe: bool) -> Array:
        block = self.block
        bases = xp.stack([self.s, block._as_primal(self.z)]).swapaxes(0, 1)
        moves = xp.stack([ds, block._as_primal(dz)]).swapaxes(0, 1)
        return inverse_step_of(lambda t: block._contains(bases + t * moves), ds, safe)

    def predict(self, ds: Array, target: Array) -> Prediction:
        dz = target * self.gradient - _last(self.z) - self.scale(ds)
        ds, moved = _first(ds), _first(_through(self.inverse_rows, dz))
        inverse_step = self._inverse_step(ds, _first(dz), safe=False)
        return Prediction(
            -inverse_step, inverse_step - 1, _last(self.block._third(self.s, ds, moved))
        )

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        image = self.block._root(self.s, ds := _first(ds))
        return self._inverse_step(ds, _first(dz), safe=True), xp.sqrt(inner(image, image))
