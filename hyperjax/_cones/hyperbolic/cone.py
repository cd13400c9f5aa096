"""The public `Hyperbolic`, which is the cone of a user's polynomial p, and `check_hyperbolic`.

p comes in one of two forms. A plain function is traced by JAX once for each dtype, and the cone
evaluates those traces. A `Polynomial` is turned into another cone by `table.py`, to which this one
passes every question.

If p and the direction are concrete, the constructor checks p and raises an error if it fails. If
either is *traced*, as under `jit`, `vmap` or `grad`, no error can depend on their values. Only p's
curvature is then tested, and a failure makes the cone's numbers NaN.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector, require_finite, spoilt_unless
from hyperjax._arrays.trees import Array, Matrix, Scalar, Vector, has_tracer
from hyperjax._cones.base import Cone, Lowering, whole_number
from hyperjax._cones.hyperbolic import audit
from hyperjax._cones.hyperbolic.direction import find_direction
from hyperjax._cones.hyperbolic.hyperbolicity import (
    BRIEF,
    NO_DESCENTS,
    THOROUGH,
    Effort,
    Hyperbolicity,
    Subject,
    examine,
)
from hyperjax._cones.hyperbolic.in_a_trace import is_convex_at
from hyperjax._cones.hyperbolic.table import cone_of, log_in_range, subjects_of
from hyperjax._platform.kernels import without_debugging
from hyperjax._polynomials.oracle import Values, derivatives
from hyperjax._polynomials.polynomial import Polynomial
from hyperjax._polynomials.traced import TracedFunction, merge, trace

# JAX raises these if p uses NumPy, `math` or a Python branch on its argument.
_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Hyperbolic(Cone):
    """The cone of a polynomial p that is hyperbolic in `direction`.

    p is a `Polynomial`, or a plain function from a vector to a number, written with `jax.numpy`,
    which must accept complex input. It may close over arrays, traced ones too. Unless they are
    traced, p is checked here: it must be homogeneous, non-zero at `direction`, and real-rooted on
    many seeded lines. With traced numbers, only its curvature at `direction` is.

    Without a `direction`, the first that passes is taken: (1, …, 1), a coordinate vector, or what
    a search finds. A plain function then needs `dim`, the number of its variables.

    >>> cone = Hyperbolic(lambda x: x[0] * x[1] - x[2] ** 2, [1.0, 1.0, 0.0])
    >>> cone.eigenvalues([2.0, 2.0, 1.0]).round(9)
    array([1., 3.])
    """

    # Pickles hold these three by name.
    _p: TracedFunction  # only for a plain function
    _tables: Cone | None = None  # only for a `Polynomial`: a cone whose polynomial is p/`_sign`
    # For a plain function, the sign of p(direction). For a `Polynomial`, it may have any size.
    _sign: Scalar

    def __init__(
        self,
        p: Callable[[Array], Array],
        direction: Array | None = None,
        degree: int | None = None,
        *,
        dim: int | None = None,
    ) -> None:
        effort = BRIEF if isinstance(p, Polynomial) else NO_DESCENTS
        # The checks meet NaN and overflow on purpose, which must neither warn nor raise.
        with without_debugging(), np.errstate(all="ignore"):
            verdict = self._set_up_and_examine(p, direction, degree, dim, effort)
            if verdict is not None and not verdict:
                raise ValueError(f"{verdict}; check the formula and the direction")
            if isinstance(p, Polynomial):
                self._tables, self._sign = cone_of(p, self.direction)
            if verdict is None:
                self._spoil_unless_convex(p)

    def _spoil_unless_convex(self, p: Callable[[Array], Array]) -> None:
        """Make the cone's numbers NaN if they fail the one test that runs in a trace."""
        is_convex = is_convex_at(xp.constant(self), xp.constant(self.direction))
        if isinstance(p, Polynomial):
            spoilt = jax.tree.map(functools.partial(spoilt_unless, is_convex), p)
            self._tables, self._sign = cone_of(spoilt, self.direction)
        else:
            self._sign = spoilt_unless(is_convex, self._sign)

    def _set_up_and_examine(
        self, p: Any, direction: Vector | None, degree: int | None, dim: int | None, effort: Effort
    ) -> Hyperbolicity | None:
        """Check the arguments, and return the verdict on p; None if its numbers are traced.

        This sets `dim`, `degree` and `direction`, and for a plain function `_p` and `_sign` too.
        """
        self.dim = _dimension(p, direction, dim)
        claimed_degree = None if degree is None else whole_number(degree, "degree", 1)
        if direction is not None:
            self.direction = real_vector(
                direction, "direction", self.dim, ", one for each variable"
            )
            require_finite(self.direction, "direction")
        if isinstance(p, Polynomial):
            audit.require_degree(claimed_degree, p.degree)
            self.degree = p.degree
        else:
            p = self._p = _trace_for_each_dtype(p, self.dim)

        if has_tracer((p, direction)):
            if direction is None:
                raise ValueError("p's numbers are traced, so no direction can be sought; pass one")
            if not isinstance(p, Polynomial):
                self._set_sign_and_degree_unchecked(claimed_degree)
            return None

        if direction is None:  # until one is found, any point serves at which p is not zero
            self.direction = np.random.default_rng(0).uniform(0.5, 1.5, self.dim)
        if isinstance(p, Polynomial):
            subjects = subjects_of(p)
        else:
            subjects = [self._audit_function(claimed_degree)]
        if direction is not None:
            return examine(subjects, self.direction, effort)

        verdict = find_direction(subjects, self.dim, effort)
        self.direction = verdict.direction
        if not isinstance(p, Polynomial):  # its sign may differ from that at the random point
            self._set_sign(subjects[0].values)
        return verdict

    def _set_sign(self, values: Values) -> None:
        """Note the sign of p(direction). Its size is left in p, since it may be out of range."""
        e = audit.in_range(values, self.direction)
        self._sign = np.array(np.sign(values.at(e).real))

    def _audit_function(self, claimed_degree: int | None) -> Subject:
        """Check that a plain function is a polynomial, and return it in the form that is examined.

        This sets `degree` and `_sign`.
        """
        values = Values(self._p, self.dim)
        e = audit.in_range(values, self.direction)
        self.degree = audit.check_polynomial(values, e, claimed_degree)
        self._set_sign(values)
        stack_of_one = jax.tree.map(lambda leaf: np.asarray(leaf)[None], self)

        def gradient_and_images(x: Vector, rows: Matrix) -> tuple[Vector, Matrix]:
            _, gradient, images = derivatives(stack_of_one, x[None], rows[:, None])
            return gradient[0], images[:, 0]

        return Subject(values=values, degree=self.degree, derivatives=gradient_and_images)

    def _set_sign_and_degree_unchecked(self, claimed_degree: int | None) -> None:
        """Set both for a plain function whose numbers are traced.

        The degree must be concrete. It does not depend on the numbers, so arbitrary ones give it.
        """
        value = self._p(jnp.asarray(self.direction, float))
        self._sign = jnp.where(jnp.signbit(value), -1.0, 1.0)
        p, e = _with_arbitrary_numbers(self._p, self.direction)
        self.degree = claimed_degree or audit.degree_of(Values(p, self.dim), e)

    def __repr__(self) -> str:
        return f"Hyperbolic(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Array) -> Array:
        if self._tables:
            return self._tables.log_polynomial(x) + self._log_multiple(x)
        sign = self._sign.astype(jnp.finfo(x.dtype).dtype)
        return log_in_range(sign * self._p(x, inside=True))

    def _log_multiple(self, like: Array) -> Scalar:
        """Return log |p| minus the logarithm of the polynomial of `_tables`, which is constant."""
        return xp.log(abs(self._sign)).astype(np.finfo(like.dtype).dtype)

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        if self._tables:
            return self._tables._log_abs_polynomial(x) + self._log_multiple(x)
        return super()._log_abs_polynomial(x)

    def _polynomial(self, x: Vector) -> Scalar:
        return self._sign * self._tables._polynomial(x) if self._tables else self._p(x)

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        return self._tables._eigenvalues(x, e) if self._tables else super()._eigenvalues(x, e)

    def _simpler(self) -> Cone | None:
        return self._tables

    def _lower(self) -> Lowering:
        return self._tables._lower() if self._tables else super()._lower()


def check_hyperbolic(
    p: Callable[[Array], Array], direction: Array | None = None, *, dim: int | None = None
) -> Hyperbolicity:
    """Search hard for an x at which λ ↦ p(x − λ·direction) has a root that is not real.

    The result is false if there is such a `witness`. For a `Polynomial` with rational coefficients
    that is a proof. A true result is only evidence, from its number of `lines`. The arguments are
    those of `Hyperbolic`.

    >>> verdict = check_hyperbolic(Polynomial([[2, 0], [0, 2]]), [1, 0])
    >>> bool(verdict), verdict.witness, verdict.exact
    (False, array([0., 2.]), True)
    """
    with without_debugging(), np.errstate(all="ignore"):
        cone = object.__new__(Hyperbolic)  # the constructor would raise an error for a witness
        verdict = cone._set_up_and_examine(p, direction, degree=None, dim=dim, effort=THOROUGH)
    if verdict is None:
        raise TypeError(
            "check_hyperbolic needs concrete numbers; call it outside jit, vmap and grad"
        )
    return verdict


def _dimension(p: Any, direction: Vector | None, dim: int | None) -> int:
    """Check that p is a function or a `Polynomial`, and return the number of its variables."""
    if type(p).__module__.startswith("sympy."):
        raise TypeError("p is SymPy's; convert it with Polynomial.from_sympy(p, variables)")
    if not callable(p):
        raise TypeError(
            f"p must be a function or a Polynomial, not a {type(p).__name__}; the order is "
            "Hyperbolic(p, direction), and a table goes in Polynomial(exponents, coefficients)"
        )
    if isinstance(p, Polynomial):
        if dim not in (None, p.dim):
            raise ValueError(f"dim is {dim}, but p has {p.dim} variables; leave dim out")
        return p.dim
    if dim is not None:
        return whole_number(dim, "dim", 1)
    if direction is None:
        raise TypeError(
            "a plain function does not say how many variables it has; pass a direction, or dim= "
            "to have one sought"
        )
    return whole_number(real_vector(direction, "direction").size, "the length of direction", 1)


def _trace_for_each_dtype(p: Callable[[Array], Array], size: int) -> TracedFunction:
    """Trace p on real and complex vectors. It must accept double precision; single is optional."""

    def scalar_p(x: Vector) -> Scalar:
        """Return p(x) with no axes, and with the dtype of x."""
        value = jnp.asarray(p(x))
        if value.size != 1:
            raise ValueError(
                f"p must return one number, but returns shape {value.shape}; "
                "for several polynomials, multiply them or use Intersection"
            )
        if jnp.iscomplexobj(value) and not jnp.iscomplexobj(x):
            value = value.real
        return value.reshape(()).astype(x.dtype)

    try:
        traces = [trace(scalar_p, size, "float64")]
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "p cannot be traced by JAX; write it with jax.numpy in place of numpy or math, and "
            f"with no Python branch on x ({type(error).__name__})"
        ) from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a cast to real is reported by the checks
        try:
            traces.append(trace(scalar_p, size, "complex128"))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(f"p fails on complex input ({error}); {audit.COMPLEX_CURE}") from error
        for dtype in ("float32", "complex64"):
            with contextlib.suppress(TypeError):  # reported if the cone is used in float32
                traces.append(trace(scalar_p, size, dtype))
    return merge(traces)


def _with_arbitrary_numbers(*trees: Any) -> Any:
    """Return the pytrees with concrete arrays in place of their tracers."""
    random = np.random.default_rng(0)

    def stand_in(leaf: Array) -> Array:
        if not has_tracer(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return random.uniform(0.5, 1.5, leaf.shape)
        # Integers may be indices, so they are kept small and distinct.
        return np.arange(leaf.size).reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(stand_in, trees)
