"""The cone protocol."""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.checks import real_vector, require_finite
from hyperjax._arrays.trees import Array, has_tracer, namespace
from hyperjax._cones.edits import with_current_traces
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.lines import lines_of
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interior import require_interior
from hyperjax._cones.packing import unpack
from hyperjax._linalg.sparse import Sparse
from hyperjax._platform.kernels import ONCE, call
from hyperjax._platform.precision import precise
from hyperjax._polynomials import line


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

    # What a method sees of it, if it lowers to itself.
    _block: ClassVar[type[Block]] = BlackBox
    # Whether `log_polynomial` may form p itself, which can leave the range of floats.
    _overflows: ClassVar[bool] = True
    # Whether the terms of `log_polynomial` may cancel, as those of a user's formula may.
    _may_cancel: ClassVar[bool] = True
    # Whether it has a polynomial at all.
    _hyperbolic: bool = True
    # For a cone of matrices, whether they are packed by `hvec`.
    _hermitian: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)
        if "_lower" in vars(cls):
            cls._lower = _after_edits(cls._lower)  # type: ignore[method-assign,assignment]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Array) -> Array:
        """log p(x), up to a constant. x may be complex, and any branch of the logarithm will do."""
        raise NotImplementedError(f"{type(self).__name__} must define log_polynomial(self, x)")

    @precise
    def polynomial(self, x: Array) -> Array:
        """p(x)."""
        self._require_polynomial("polynomial")
        return call(_polynomial, with_current_traces(self), self._point(x, "x"))

    @precise
    def eigenvalues(self, x: Array, e: Array | None = None) -> Array:
        """The roots of λ ↦ p(x − λe), ascending. e is interior, by default `direction`.

        A root that is clearly not real raises an error, or is NaN in a trace.
        """
        self._require_polynomial("eigenvalues")
        x, vectors = self._point(x, "x"), self._of_spectrum()
        if e is None and vectors is not None:
            return vectors.eigenvalues(namespace(x).linalg.eigvalsh(unpack(x, self._hermitian)))
        values = call(_eigenvalues, with_current_traces(self), x, self._base(e))
        if not has_tracer(values) and np.isnan(values).any():
            raise ValueError(
                f"λ ↦ p(x − λe) has roots that are not real, or not finite, so {self!r} is not "
                "hyperbolic or overflows at this x; check the formula and the direction"
            )
        return values

    def _lacks_a_polynomial(self, wanted_by: str) -> ValueError:
        return ValueError(
            f"{wanted_by} needs a hyperbolic polynomial, but {self!r} has none, only a barrier; "
            'it goes in a Product, a Problem or project, with method="auto" or "primal-dual"'
        )

    def _require_polynomial(self, wanted_by: str) -> None:
        if not self._hyperbolic:
            raise self._lacks_a_polynomial(wanted_by)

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

    def _curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        """A `Curve` at one real point, in a trace."""
        return line.curve(self._log, x, along)

    def _log_size(self, x: Array) -> Array:
        """log |p(x)| inside the cone, with no constant left out."""
        size = call(_log_size, with_current_traces(self), x, effort=ONCE)
        return size if has_tracer(size) else np.asarray(size)

    def _polynomial(self, x: Array) -> Array:
        return jnp.exp(self.log_polynomial(x + 0j)).real

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return lines_of(self, e).eigenvalues(x)

    def _derivative(self, order: int) -> "Cone | None":
        """The derivative cone, if it has a form of its own."""
        return None

    def _lower(self) -> Lowering:
        """Cones that are blocks, and whose every number, traced or not, is a leaf."""
        return Lowering((with_current_traces(self),))

    def _widened(self, dim: int) -> "Cone":
        """For a separable cone, the same with `dim` entries."""
        raise NotImplementedError

    def _of_spectrum(self) -> "Cone | None":
        """For a cone of matrices that depends on their eigenvalues alone, the cone of those."""
        return None

    def _gradient_cost(self) -> float:
        """Roughly the time of one `Frame.rough_soft_min`, in operations of a matrix product."""
        return 2e4 * self.dim * self.degree

    def _simpler(self) -> "Cone | None":
        """The same cone in a form that is cheaper to evaluate, if there is one."""
        return None

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> "Cone":
        names, constants = structure
        cone = object.__new__(cls)
        vars(cone).update(constants, **dict(zip(names, leaves, strict=True)), _leaf_names=names)
        return cone


def _after_edits(lower: Callable[[Any], Lowering]) -> Callable[[Any], Lowering]:
    """A cone that is made of others has the user's among them traced first, all at once."""
    return functools.wraps(lower)(lambda cone: lower(with_current_traces(cone)))


def _log_size(cone: Cone, x: Array) -> Array:
    return jnp.real(cone.log_polynomial(x + 0j))


def _polynomial(cone: Cone, x: Array) -> Array:
    return cone._polynomial(x)


def _eigenvalues(cone: Cone, x: Array, e: Array) -> Array:
    return jnp.sort(cone._eigenvalues(x, e))


def _holds_data(value: Any) -> bool:
    if type(value) in (int, float, bool, str):  # a product may have thousands of cones
        return False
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
