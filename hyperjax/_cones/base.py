"""`Cone`, the base of every public cone.

A cone has a homogeneous polynomial p and an interior `direction` e. The *eigenvalues* of x are the
roots of λ ↦ p(x − λe). p is *hyperbolic* if they are always real, and the cone is then the set of x
with no negative one.

A method never sees a `Cone` itself. The cone first *lowers* to a linear map into a product of
simpler cones, and each of those names the `Block` that has its oracles. Members with an underscore
are for the rest of the package, and are what a built-in cone overrides.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.checks import real_vector, require_finite
from hyperjax._arrays.trees import Scalar, Vector, has_tracer, namespace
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
    """A cone as {x : `map` @ x lies in the product of `blocks`}."""

    blocks: tuple["Cone", ...]
    map: Sparse | None = None  # None is the identity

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
    direction: Vector

    # The class of the block that stands for this cone in a solve, if the cone lowers to itself.
    _block: ClassVar[type[Block]] = BlackBox
    # Whether `log_polynomial` may form p itself, which can leave the range of floats. If so, the
    # oracles scale each point by a factor that makes p(e) about 1.
    _overflows: ClassVar[bool] = True
    # Whether the terms of `log_polynomial` may cancel, as those of a user's formula may.
    _may_cancel: ClassVar[bool] = True
    # Whether it has a polynomial at all. The exponential cone, for one, has only a barrier.
    _hyperbolic: bool = True
    # For a cone of matrices, whether they are complex, and so packed by `hvec`.
    _hermitian: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Make each subclass a pytree, and have its `_lower` see any edits of a user's class."""
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)
        if "_lower" in vars(cls):
            cls._lower = _after_edits(cls._lower)  # type: ignore[method-assign,assignment]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Vector) -> Scalar:
        """log p(x), up to a constant. x may be complex, and any branch of the logarithm will do."""
        raise NotImplementedError(f"{type(self).__name__} must define log_polynomial(self, x)")

    @precise
    def polynomial(self, x: Vector) -> Scalar:
        """p(x)."""
        self._require_polynomial("polynomial")
        return call(_polynomial, with_current_traces(self), self._point(x, "x"))

    @precise
    def eigenvalues(self, x: Vector, e: Vector | None = None) -> Vector:
        """The roots of λ ↦ p(x − λe), ascending. e is interior, by default `direction`.

        A root that is clearly not real raises an error, or is NaN in a trace.
        """
        self._require_polynomial("eigenvalues")
        x = self._point(x, "x")
        spectrum_cone = self._spectrum_cone()
        if e is None and spectrum_cone is not None:
            spectrum = namespace(x).linalg.eigvalsh(unpack(x, self._hermitian))
            return spectrum_cone.eigenvalues(spectrum)
        values = call(_eigenvalues, with_current_traces(self), x, self._checked_e(e))
        if not has_tracer(values) and np.isnan(values).any():
            raise ValueError(
                f"λ ↦ p(x − λe) has roots that are not real, or not finite, so {self!r} is not "
                "hyperbolic or overflows at this x; check the formula and the direction"
            )
        return values

    # Checks of a user's arguments.

    def _lacks_a_polynomial(self, wanted_by: str) -> ValueError:
        """The error to raise when the feature `wanted_by` meets a cone with only a barrier."""
        return ValueError(
            f"{wanted_by} needs a hyperbolic polynomial, but {self!r} has none, only a barrier; "
            'it goes in a Product, a Problem or project, with method="auto" or "primal-dual"'
        )

    def _require_polynomial(self, wanted_by: str) -> None:
        if not self._hyperbolic:
            raise self._lacks_a_polynomial(wanted_by)

    def _point(self, x: Vector, name: str) -> Vector:
        """Return the argument `name` as a finite real vector of this dimension, or raise."""
        point = real_vector(x, name, self.dim, f", the dimension of {self!r}")
        require_finite(point, name)
        return point

    def _checked_e(self, e: Vector | None) -> Vector:
        """The point that eigenvalues are relative to: e if it is interior, or the direction."""
        if e is None:
            return real_vector(self.direction, "direction")
        e = self._point(e, "e")
        require_interior(self, e, "e")
        return e

    # Values of p, at one point. The defaults all derive from `log_polynomial`.

    def _log(self, x: Vector) -> Scalar:
        """`log_polynomial` with the dtype of x; for a real x, NaN where p has the wrong sign."""
        value = jnp.asarray(self.log_polynomial(x))
        if jnp.iscomplexobj(value) and not jnp.iscomplexobj(x):
            p_is_positive = jnp.cos(value.imag) > 0  # the imaginary part is a multiple of π
            value = jnp.where(p_is_positive, value.real, jnp.nan)
        return value.astype(x.dtype)

    def _curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """In a trace: log p at a real x, its derivative along a line, and minus its second."""
        return line.curve(self._log, x, along)

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        """log |p(x)| inside the cone. Unlike `log_polynomial`, it leaves out no constant.

        `Root` needs that constant, since it bounds the root of p itself.
        """
        size = call(_log_abs_polynomial, with_current_traces(self), x, effort=ONCE)
        return size if has_tracer(size) else np.asarray(size)

    def _polynomial(self, x: Vector) -> Scalar:
        """`polynomial` with no checks, in a trace. A complex logarithm keeps the sign of p."""
        return jnp.exp(self.log_polynomial(x + 0j)).real

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        """`eigenvalues` with no checks and in any order, in a trace."""
        return lines_of(self, e).eigenvalues(x)

    # The cone's structure.

    def _derivative(self, order: int) -> "Cone | None":
        """A cheaper form of `Derivative(self, order)`, if there is one."""
        return None

    def _lower(self) -> Lowering:
        """Write the cone as a linear map into a product of cones that are blocks themselves.

        Every number of those cones, traced or not, must be a leaf, so that like ones can stack.
        """
        return Lowering((with_current_traces(self),))

    def _widened(self, dim: int) -> "Cone":
        """For a cone whose block is `separable`, the same cone with `dim` entries."""
        raise NotImplementedError

    def _spectrum_cone(self) -> "Cone | None":
        """For a cone of matrices that depends on their eigenvalues alone, the cone of those.

        It must be an orthant or an `ElementarySymmetric`: `ratio_cone` takes its p to be e_k.
        The direction of the cone of matrices must be the identity.
        """
        return None

    def _gradient_cost(self) -> float:
        """Roughly the time of one `Frame.rough_soft_min`, in operations of a matrix product."""
        return 2e4 * self.dim * self.degree

    def _simpler(self) -> "Cone | None":
        """The same cone in a form that is cheaper to evaluate, if there is one.

        Its polynomial may differ from this cone's by a constant factor.
        """
        return None

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> "Cone":
        """Undo `_flatten`. `__init__` is skipped, since its checks would fail on placeholders."""
        names, constants = structure
        cone = object.__new__(cls)
        vars(cone).update(constants, **dict(zip(names, leaves, strict=True)), _leaf_names=names)
        return cone


def _after_edits(lower: Callable[[Any], Lowering]) -> Callable[[Any], Lowering]:
    """Wrap a `_lower`, so that any user's cones inside the cone are traced first.

    Tracing them all at once lets like ones share a trace. `edits.py` says why they need one.
    """
    return functools.wraps(lower)(lambda cone: lower(with_current_traces(cone)))


# `call` keeps a compiled program for each function, so these three stand at the top level.


def _log_abs_polynomial(cone: Cone, x: Vector) -> Scalar:
    return jnp.real(cone.log_polynomial(x + 0j))


def _polynomial(cone: Cone, x: Vector) -> Scalar:
    return cone._polynomial(x)


def _eigenvalues(cone: Cone, x: Vector, e: Vector) -> Vector:
    return jnp.sort(cone._eigenvalues(x, e))


def _holds_data(value: Any) -> bool:
    """Whether an attribute is a child of the pytree: an array, a pytree, or a tuple with one."""
    if type(value) in (int, float, bool, str):  # a short cut: a product may have thousands of cones
        return False
    if isinstance(value, tuple):
        return any(map(_holds_data, value))
    is_container = not jax.tree_util.all_leaves([value]) and value is not None
    return is_container or isinstance(value, np.ndarray | jax.Array)


def _flatten(cone: Cone) -> tuple[list[Any], Any]:
    """Split a cone's attributes for JAX: arrays and cones are children, and the rest is structure.

    JAX rebuilds pytrees around placeholders that are not arrays. So a rebuilt cone remembers, in
    `_leaf_names`, which attributes were children. Those named `_cached...` are derived from the
    others, and are left behind.
    """
    fields = {key: value for key, value in vars(cone).items() if not key.startswith("_cached")}
    names = fields.pop("_leaf_names", None)
    if names is None:
        names = tuple(sorted(key for key, value in fields.items() if _holds_data(value)))
    children = [fields.pop(name) for name in names]
    constants = tuple(sorted(fields.items()))
    return children, (names, constants)


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an int of at least `least`, or raise an error that names it."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number
