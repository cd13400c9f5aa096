"""The cone protocol."""

import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, namespace, precise, real_vector, require_finite
from hyperjax._backend.kernels import call
from hyperjax._backend.sparse import Sparse
from hyperjax._cones.face import Face, rounding
from hyperjax._cones.frame import Frame
from hyperjax._cones.general_frame import LARGEST_EXPLICIT, general_frame
from hyperjax._cones.interior import require_interior
from hyperjax._cones.lines import lines_of
from hyperjax._cones.packing import unpack
from hyperjax._cones.scaling import Scaling
from hyperjax._polynomials.laguerre import Neighbour
from hyperjax._polynomials.line import gradient, slope


class Lowering(NamedTuple):
    """A cone as {x : T x lies in the product of `blocks`}. A `map` of None is the identity."""

    blocks: tuple["Cone", ...]
    map: Sparse | None = None

    def after(self, first: Sparse) -> "Lowering":
        """The cone of the x that `first` maps into this one."""
        return Lowering(self.blocks, first if self.map is None else self.map @ first)


class Cone:
    """The hyperbolicity cone of a polynomial p in a direction.

    To define a cone of your own, subclass this: set `dim`, `degree` and `direction`, and write
    `log_polynomial`. The subclass is a pytree whose array attributes are its leaves.
    """

    dim: int
    degree: int
    direction: Array

    # Each entry is a cone of its own, so that blocks merge and each row may be scaled alone.
    _separable: ClassVar[bool] = False
    # The orthant, second-order and PSD cones, each of which is its own dual.
    _standard: ClassVar[bool] = False
    # Whether ∇log p(direction) is parallel to the direction.
    _isotropic: ClassVar[bool] = False
    # Whether its frame has the eigenvalues in closed form.
    _closed: ClassVar[bool] = False
    # The rank of the correction in `Frame.split`, for a Hessian that has that form.
    _split_rank: ClassVar[int | None] = None
    # Whether `Frame.inverse_hessian` is always accurate.
    _invertible: ClassVar[bool] = False
    # Whether `log_polynomial` may form p itself, which can leave the range of floats.
    _overflows: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Array) -> Array:
        """log p(x), up to a constant. x may be complex, and any branch of the logarithm will do."""
        raise NotImplementedError(f"{type(self).__name__} must define log_polynomial(self, x)")

    @precise
    def polynomial(self, x: Array) -> Array:
        """p(x)."""
        return call(_polynomial, self, self._point(x, "x"))

    @precise
    def eigenvalues(self, x: Array, e: Array | None = None) -> Array:
        """The roots of λ ↦ p(x − λe), ascending. e is interior, by default `direction`."""
        x, vectors = self._point(x, "x"), self._of_spectrum()
        if e is None and vectors is not None:
            return vectors.eigenvalues(namespace(x).linalg.eigvalsh(unpack(x)))
        return call(_eigenvalues, self, x, self._base(e))

    def _point(self, x: Array, name: str) -> Array:
        point = real_vector(x, name, self.dim, f", the dimension of {self!r}")
        require_finite(point, name)
        return point

    def _base(self, e: Array | None) -> Array:
        """The point that eigenvalues are relative to, checked."""
        if e is None:
            return real_vector(self.direction, "direction")
        e = self._point(e, "e")
        require_interior(self, e, "e")
        return e

    def _log(self, x: Array) -> Array:
        """`log_polynomial` with the dtype of x; for a real x, NaN where p has the wrong sign."""
        value = jnp.asarray(self.log_polynomial(x))
        if jnp.iscomplexobj(value) and not jnp.iscomplexobj(x):
            value = jnp.where(jnp.cos(value.imag) > 0, value.real, jnp.nan)
        return value.astype(x.dtype)

    def _log_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """log p(x), its gradient and its matrix of second derivatives."""
        (value, first), along = jax.linearize(lambda at: gradient(self._log, at), x)
        return value, first, jax.vmap(lambda u: along(u)[1])(jnp.eye(x.size, dtype=x.dtype))

    def _polynomial(self, x: Array) -> Array:
        return jnp.exp(self.log_polynomial(x + 0j)).real

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return lines_of(self, e).eigenvalues(x)

    def _derivative(self, order: int) -> "Cone | None":
        """The derivative cone, if it has a form of its own."""
        return None

    def _lower(self) -> Lowering:
        """Blocks that have a `_frame`, and whose every number, traced or not, is a leaf."""
        return Lowering((self,))

    def _frame(self, e: Array) -> Frame:
        """This block seen from e."""
        return general_frame(self, e)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        """The scaling of a standard block."""
        raise NotImplementedError

    def _depths(self, blocks: Array) -> Array:
        """λ_min of each row, for a standard cone. NumPy stays NumPy."""
        raise NotImplementedError

    def _trace(self, e: Array) -> Array:
        """∇log p(e), for e the direction."""
        if self._isotropic:
            return e * self.degree / (e @ e)
        return gradient(lines_of(self, e).log_p, e)[1]

    def _probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        """λ_min(s) and its gradient, with no Hessian; and s as the next neighbour."""
        if self._closed:
            frame = self._frame(e)
            soft = frame.soft_min(s, inset)
            mean = frame.gradient() @ s / self.degree
            return soft.smallest, soft.gradient, Neighbour(s, soft.smallest, mean)
        lines = lines_of(self, e)
        found = lines.smallest(s, near, 1e-3 * inset)
        return found.smallest, lines.normal(found, inset), found

    def _face(self, v: Array, floor: Array, cut: Array) -> Face:
        """A ray's part in this block, without entries below `floor` or eigenvalues below `cut`."""
        kept = jnp.abs(v) > floor
        return Face(jnp.where(kept, v, 0), kept * jnp.max(jnp.abs(v)))

    def _holds(self, v: Array, noise: Array) -> Array:
        """Whether v is in the cone once each entry may change by its `noise`.

        An eigenvalue of −δ can hide an entry of √δ, so p itself must also have its inner sign.
        """
        e, size = jnp.asarray(self.direction, v.dtype), jnp.max(jnp.abs(v))
        lines, unit = lines_of(self, e), jnp.max(jnp.abs(e)) / jnp.where(size > 0, size, 1)
        value, rise = slope(lines.log_p, unit * v, e)
        near = (
            lines.smallest(unit * v, lines.moments(unit * v)).smallest >= -rounding(v) * self.degree
        )
        return (size == 0) | (near & ((value == -jnp.inf) | (jnp.isfinite(value) & (rise > 0))))

    def _widened(self, dim: int) -> "Cone":
        """For a separable cone, the same with `dim` entries."""
        raise NotImplementedError

    def _of_spectrum(self) -> "Cone | None":
        """For a cone of matrices that depends on their eigenvalues alone, the cone of those."""
        return None

    @property
    def _approximation_rank(self) -> int:
        return (self._split_rank or 0) if self._closed else 1

    @property
    def _reads_entries(self) -> bool:
        """Whether an entry of H costs far less than a product with H."""
        return self._closed or self.dim <= LARGEST_EXPLICIT

    def _frame_numbers(self) -> float:
        """Roughly the floats that a frame holds."""
        if self._closed or self.dim > LARGEST_EXPLICIT:
            return 4.0 * self._approximation_rank * self.dim
        return 6.0 * self.dim**2

    def _hessian_cost(self) -> float:
        """Roughly the operations in one `Frame.hessian`."""
        return 2.0 * self.dim**2 if self._reads_entries else self._gradient_cost() / 30

    def _gradient_cost(self) -> float:
        """Roughly the time of one `Frame.rough_soft_min`, in operations of a matrix product."""
        return 2e4 * self.dim * self.degree

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> "Cone":
        names, constants = structure
        cone = object.__new__(cls)
        vars(cone).update(constants, **dict(zip(names, leaves, strict=True)), _leaf_names=names)
        return cone


def _polynomial(cone: Cone, x: Array) -> Array:
    return cone._polynomial(x)


def _eigenvalues(cone: Cone, x: Array, e: Array) -> Array:
    return jnp.sort(cone._eigenvalues(x, e))


def _holds_data(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_holds_data, value))
    is_container = not jax.tree_util.all_leaves([value]) and value is not None
    return is_container or isinstance(value, np.ndarray | jax.Array)


def _flatten(cone: Cone) -> tuple[list[Any], Any]:
    """Arrays and cones among the attributes are children; the rest is structure.

    JAX rebuilds pytrees around placeholders, so a rebuilt cone remembers which were children.
    Attributes named `_cached...` are derived, and left behind.
    """
    fields = {key: value for key, value in vars(cone).items() if not key.startswith("_cached")}
    names = fields.pop("_leaf_names", None)
    if names is None:
        names = tuple(sorted(key for key, value in fields.items() if _holds_data(value)))
    leaves = [fields.pop(name) for name in names]
    return leaves, (names, tuple(sorted(fields.items())))


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int of at least `least`, or an error that names it."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number
