"""The base of a small block whose barrier and dual cone have closed forms, but no polynomial.

Here "log p" is minus the barrier, g is its gradient, H is the barrier's Hessian, and the `degree`
ν is the barrier's parameter. Such a barrier lacks the property behind a hyperbolic cone's scaling.
So the scaling W is μH, changed by the least that gives W s = z and W s̃ = g, where the *shadow* s̃
is the point whose gradient is z (Dahl and Andersen, "A primal-dual interior-point algorithm for
nonsymmetric exponential-cone optimization").

Near the boundary H has condition 1/μ², so no matrix is kept as such. A matrix M is kept as a
*root*: a B with M = BᵀB, of the shape (rows, dim, count).

Two layouts meet here. The solver's vectors have the shape (count, dim). The formulas, which are
the methods with a leading underscore, take a vector's entries along the *first* axis and the stack
along the last, where both NumPy and XLA run fastest. Each oracle converts on its way in and out.
A formula must broadcast over any axes between those two: `_roots` passes all unit vectors at once,
and a step's bisection passes the primal and the dual point together.
"""

from abc import abstractmethod
from typing import Any

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Matrix, Scalar, Vector, record
from hyperjax._cones.barriers.bisection import inverse_step_of, largest_that_holds
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.face import Face, entrywise_face
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._linalg import dense

# The scaling meets W s̃ = g only where the distance from the central path is this many times what
# rounding could explain. Nearer than that, the condition would be made of noise.
_OFF_PATH_MARGIN = 100


def inner(first: Array, second: Array) -> Array:
    """Return the inner products of vectors whose entries lie along the first axis."""
    return (first * second).sum(axis=0)


def _entries_first(vectors: Vector) -> Array:
    """Convert from the solver's layout to that of the formulas."""
    return xp.contiguous(vectors.transpose(-1, *range(vectors.ndim - 1)))


def _entries_last(vectors: Array) -> Vector:
    """Convert from the layout of the formulas to the solver's."""
    return vectors.transpose(*range(1, vectors.ndim), 0)


@record
class BarrierBlock(Block):
    """A subclass writes the abstract formulas, and `slope`. The oracles are built on those."""

    hyperbolic = False
    closed_form = fixed_direction = has_small_dense_metric = True
    has_projection = True

    @abstractmethod
    def _log(self, s: Array) -> Array:
        """Return minus the barrier."""

    @abstractmethod
    def _contains(self, s: Array) -> Mask:
        """Return whether s is interior."""

    @abstractmethod
    def _holds(self, v: Array, noise: Array) -> Mask:
        """Return whether v is in the closed cone, once each entry may change by its `noise`."""

    @abstractmethod
    def _eased(self, s: Array, room: Array) -> Array:
        """Return about the deepest point whose entries are within their `room` of those of s."""

    @abstractmethod
    def _as_primal(self, z: Array) -> Array:
        """Apply a linear map of the dual cone onto the cone, so that one test serves both.

        A cone with no such map cannot use this class. The map may only permute and scale the
        entries, since `dual_holds` sends each entry's noise through it too.
        """

    @abstractmethod
    def _shadow(self, z: Array) -> Array:
        """Return the point at which `_gradient` is z."""

    @abstractmethod
    def _gradient(self, s: Array) -> Array:
        """Return g, the gradient of `_log`."""

    @abstractmethod
    def _root(self, s: Array, u: Array) -> Array:
        """Return B u, where H = BᵀB at s. B may have more rows than columns."""

    @abstractmethod
    def _inverse_root(self, s: Array, u: Array) -> Array:
        """Return C u, where H⁻¹ = CᵀC at s."""

    @abstractmethod
    def _third(self, s: Array, a: Array, b: Array) -> Array:
        """Return ½∇³log p[a, b] at s."""

    @abstractmethod
    def _parts(self, v: Array) -> tuple[Array, Array, Any]:
        """Return the cone's nearest point s to v, then s − v, and what `slope` needs."""

    @abstractmethod
    def _along(self, slope: Any, change: Array) -> Array:
        """Return the projection's derivative along `change`, from what `slope` returned."""

    def _roots(self, s: Array) -> tuple[Array, Array]:
        """Return the matrices B and C, as the images of the unit vectors."""
        point = s[:, None]
        identity = xp.eye(self.dim, s)[..., None] + 0 * s[0]  # one for each block
        return self._root(point, identity), self._inverse_root(point, identity)

    def log_p(self, x: Vector) -> Scalar:
        return self._log(_entries_first(x))[..., None]

    def contains(self, s: Vector) -> Mask:
        return self._contains(_entries_first(s))[..., None]

    def trace(self, e: Vector) -> Vector:
        return _entries_last(self._gradient(_entries_first(e)))

    def gradient(self, s: Vector) -> Vector:
        return self.trace(s)

    def frame(self, e: Vector) -> Any:
        """Return H as a metric. That is no full `Frame`, as this cone has no eigenvalues."""
        root, inverse_root = self._roots(_entries_first(e))
        return _MetricAsRoots(e=e, image_of_e=self.trace(e), root=root, inverse_root=inverse_root)

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        """Return the largest t with u − t·e in the cone, by bisection.

        g lies in the dual cone, so t is at most the mean g·u/ν. Dikin's ellipsoid at e lies in the
        cone, so t is at least that mean less the length of u − mean·e in the norm of H. The
        bracket starts a further |mean| below that bound, and so never above 0.
        """
        u = _entries_first(u)
        e = _entries_first(e)
        mean = inner(self._gradient(e), u) / self.degree
        radius = xp.sqrt((self._root(e, u - mean * e) ** 2).sum(axis=0)) + abs(mean)
        largest = largest_that_holds(lambda t: self._contains(u - t * e), mean - radius, mean)
        return largest[..., None]

    def central(self, s: Vector, mu: Scalar) -> tuple[Vector, Array]:
        """Return z = μg, and its shadow s/μ."""
        return mu * self.trace(s), _entries_first(s / mu)

    def pair(self, s: Vector, z: Vector, least: Scalar, before: Any) -> tuple[Array, Mask]:
        """Return the shadow, with its entries first; and whether s and z are a usable iterate.

        Both must be interior, and ν/(g·s̃) must be above `least`. On an orthant that quotient
        would be the harmonic mean of the products sᵢzᵢ.
        """
        s = _entries_first(s)
        z = _entries_first(z)
        shadow = self._shadow(z)
        inside = self._contains(s) & self._contains(self._as_primal(z))
        is_centred = least * inner(self._gradient(s), shadow) < self.degree
        return shadow, (inside & is_centred)[:, None]

    def scaling(self, s: Vector, z: Vector, pair: Array) -> Scaling:
        """Return W, as the BFGS update of μH for two secant equations. `pair` is the shadow.

        With δs = s − μs̃ and δz = z − μg, the equations are W s = z and W δs = δz. They do not
        disturb each other, since s·δz = δs·z = 0. Let S = [s, δs] and Z = [z, δz], with their
        columns divided by √(s·z) and √(δs·δz), so that SᵀZ = I. Then

            W = ZZᵀ + μ(PB)ᵀ(PB),    W⁻¹ = SSᵀ + (C − CZSᵀ)ᵀ(C − CZSᵀ)/μ,

        where P projects off B s and B δs. Each is a sum of two squares, so its root is the rows
        of both. On the central path δs vanishes, and the second columns are set to zero.
        """
        s = _entries_first(s)
        z = _entries_first(z)
        shadow = pair
        g = self._gradient(s)
        B, C = self._roots(s)
        gap = inner(s, z)
        mu = gap / self.degree

        delta_s = s - mu * shadow
        delta_z = z - mu * g
        delta_gap = inner(delta_s, delta_z)
        # This is the gap times the square root of its relative rounding, which is eps·|s|·|z|/gap.
        noise = xp.sqrt(xp.eps(s) * inner(abs(s), abs(z)) * gap)
        is_off_path = delta_gap > _OFF_PATH_MARGIN * noise
        second_weight = xp.where(is_off_path, 1 / xp.sqrt(delta_gap), 0)
        weights = xp.stack([1 / xp.sqrt(gap), second_weight])[:, None]
        # The columns of S and Z lie along the first axis.
        S = weights * xp.stack([s, delta_s])
        Z = weights * xp.stack([z, delta_z])

        # Gram and Schmidt's basis of B s and B δs. The length of B s is √ν.
        along = self._root(s, s) / self.degree**0.5
        across = self._root(s, delta_s)
        across = across - inner(along, across) * along
        across = xp.where(is_off_path, across / xp.sqrt(inner(across, across)), 0)
        for unit in (along[:, None], across[:, None]):
            B = B - unit * inner(unit, B)
        projected_C = C - sum((C * Z[k]).sum(axis=1)[:, None] * S[k] for k in (0, 1))

        root_mu = xp.sqrt(mu)
        metric = _MetricAsRoots(
            e=_entries_last(s / root_mu),
            image_of_e=_entries_last(z / root_mu),
            root=xp.concatenate([Z, root_mu * B], 0),
            inverse_root=xp.concatenate([S, projected_C / root_mu], 0),
        )
        return _SecantScaling(
            metric=metric, gradient=_entries_last(g), block=self, s=s, z=z, inverse_hessian_root=C
        )

    def parts(self, v: Vector) -> tuple[Vector, Vector, Any]:
        s, dual_part, spectrum = self._parts(_entries_first(v))
        return _entries_last(s), _entries_last(dual_part), spectrum

    def follow(self, slope: Any, s: Vector, change: Vector, v: Vector) -> Vector:
        if slope is None:
            return s
        return s + _entries_last(self._along(slope, _entries_first(change)))

    def eased(self, s: Vector, room: Vector) -> Vector:
        return _entries_last(self._eased(_entries_first(s), _entries_first(room)))

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        return entrywise_face(v, abs(v) > floor)

    def holds(self, v: Vector, noise: Vector) -> Mask:
        return self._holds(_entries_first(v), _entries_first(noise))[..., None]

    def dual_holds(self, z: Vector, noise: Vector) -> Mask:
        image = self._as_primal(_entries_first(z))
        noise_of_image = abs(self._as_primal(_entries_first(noise)))
        return self._holds(image, noise_of_image)[..., None]

    @property
    def is_low_rank(self) -> bool:
        return True

    @property
    def approximation_rank(self) -> int:
        return self.dim - 1

    def _costs(self) -> Costs:
        return self._usual_costs(hessian=200.0 * self.dim**2)


def _times_square(root: Array, u: Vector) -> Vector:
    """Return BᵀB u for a root B. Both u and the result are in the solver's layout."""
    # Any axes that u has before the stack's are broadcast over.
    root = root.reshape(*root.shape[:2], *(1,) * (u.ndim - 2), -1)
    image = (root * _entries_first(u)).sum(axis=1)
    return _entries_last(inner(image[:, None], root))


@record
class _MetricAsRoots(Metric):
    """H or W, held as a root of it and a root of its inverse."""

    e: Vector
    image_of_e: Vector  # the metric times e
    root: Array  # (rows, dim, count)
    inverse_root: Array

    def point(self) -> Vector:
        return self.e

    def gradient(self) -> Vector:
        return self.image_of_e

    def hessian(self, u: Vector) -> Vector:
        return _times_square(self.root, u)

    def inverse_hessian(self, z: Vector) -> Vector:
        return _times_square(self.inverse_root, z)

    def matrix(self, inverse: bool) -> Matrix:
        root = self.inverse_root if inverse else self.root
        return inner(root[:, None], root[:, :, None]).T

    def approximation(self) -> Terms:
        """Return the metric exactly, as its least eigenvalue times I plus dim − 1 terms.

        The terms are orthogonal, from an SVD. The root's rows are dependent, and would cancel.
        """
        singular_values, vectors = dense.svd(self.root.transpose(2, 0, 1))
        lengths = xp.sqrt(singular_values[:, :-1] ** 2 - singular_values[:, -1:] ** 2).T[..., None]
        diagonal = singular_values[:, -1:] ** 2 + 0 * self.e
        signs = 1 + 0 * lengths
        return diagonal, lengths * vectors.swapaxes(0, 1)[:-1], signs


@record
class _SecantScaling(Scaling):
    """Dahl and Andersen's scaling, with their corrector, and step lengths by bisection."""

    metric: _MetricAsRoots
    gradient: Vector
    block: BarrierBlock
    s: Array  # both s and z have their entries first
    z: Array
    inverse_hessian_root: Array  # C, which is of the barrier's H⁻¹ and not of W⁻¹

    def _inverse_step(self, ds: Array, dz: Array, safe: bool) -> Scalar:
        """Return the inverse step of both moves, which have their entries first."""
        block = self.block
        points = xp.stack([self.s, block._as_primal(self.z)]).swapaxes(0, 1)
        moves = xp.stack([ds, block._as_primal(dz)]).swapaxes(0, 1)
        return inverse_step_of(lambda t: block._contains(points + t * moves), ds, safe)

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """The corrector is ½∇³log p[ds, H⁻¹dz].

        There are no eigenvalues to report. So `low` and `high` are set to make the inverse step
        in s, which is −low, and that in z, which is 1 + high, both the one that bisection finds.
        """
        dz = target * self.gradient - _entries_last(self.z) - self.scale(ds)
        ds = _entries_first(ds)
        dz_as_primal_move = _entries_first(_times_square(self.inverse_hessian_root, dz))
        inverse_step = self._inverse_step(ds, _entries_first(dz), safe=False)
        corrector = _entries_last(self.block._third(self.s, ds, dz_as_primal_move))
        return Prediction(-inverse_step, inverse_step - 1, corrector)

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Scalar, Array]:
        """The length of ds in the norm of H stands for the largest change of an eigenvalue."""
        ds = _entries_first(ds)
        image = self.block._root(self.s, ds)
        return self._inverse_step(ds, _entries_first(dz), safe=True), xp.sqrt(inner(image, image))
