"""The cone of a user's polynomial."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, has_tracer, real_vector, require_finite
from hyperjax._backend.kernels import without_debugging
from hyperjax._cones import audit
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.hyperbolicity import check_hyperbolic
from hyperjax._polynomials.oracle import Values
from hyperjax._polynomials.traced import TracedFunction, merge, trace

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Hyperbolic(Cone):
    """The cone of a polynomial p that is hyperbolic in `direction`.

    p is a plain function from a vector to a number, written with `jax.numpy`, and it must accept
    complex input. It may close over arrays, traced ones too. Unless they are traced, p is checked
    here: it must be homogeneous, non-zero at `direction`, and real-rooted on many seeded lines.

    >>> cone = Hyperbolic(lambda x: x[0] * x[1] - x[2] ** 2, [1.0, 1.0, 0.0])
    >>> cone.eigenvalues([2.0, 2.0, 1.0]).round(9)
    array([1., 3.])
    """

    def __init__(
        self, p: Callable[[Array], Array], direction: Array, degree: int | None = None
    ) -> None:
        if not callable(p):
            raise TypeError(
                f"p must be a function, not a {type(p).__name__}; the order is "
                "Hyperbolic(p, direction)"
            )
        self.direction = real_vector(direction, "direction")
        require_finite(self.direction, "direction")
        self.dim = whole_number(self.direction.size, "the length of direction", 1)
        claimed = None if degree is None else whole_number(degree, "degree", 1)
        with without_debugging(), np.errstate(all="ignore"):
            self._p = _trace_all(p, self.dim)
            if has_tracer((self._p, self.direction)):
                self._take_on_trust(claimed)
            else:
                self._check(claimed)

    def _check(self, claimed: int | None) -> None:
        values = Values(self._p, self.dim)
        e = audit.in_range(values, self.direction)
        self.degree = audit.check_polynomial(values, e, claimed)
        # Only the sign of p(direction) is taken out of p: its size may be out of range.
        self._sign: Array = np.array(np.sign(values.at(e).real))
        check_hyperbolic(self, values, e)

    def _take_on_trust(self, claimed: int | None) -> None:
        self._sign = jnp.where(jnp.signbit(self._p(jnp.asarray(self.direction, float))), -1.0, 1.0)
        p, e = _stand_ins(self._p, self.direction)
        self.degree = claimed or audit.degree_of(Values(p, self.dim), e)

    def __repr__(self) -> str:
        return f"Hyperbolic(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Array) -> Array:
        """p is divided by its own size, or the powers of 1/p in its derivatives would overflow."""
        value = self._sign.astype(jnp.finfo(x.dtype).dtype) * self._p(x, inside=True)
        size = jnp.abs(jax.lax.stop_gradient(value))
        size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
        return jnp.log(value * (1 / size)) + jnp.log(size)

    def _polynomial(self, x: Array) -> Array:
        return self._p(x)


def _trace_all(p: Callable[[Array], Array], size: int) -> TracedFunction:
    def number(x: Array) -> Array:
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
        traces = [trace(number, size, "float64")]
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "p cannot be traced by JAX; write it with jax.numpy in place of numpy or math, and "
            f"with no Python branch on x ({type(error).__name__})"
        ) from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a cast to real is reported by the checks
        try:
            traces.append(trace(number, size, "complex128"))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(f"p fails on complex input ({error}); {audit.COMPLEX_CURE}") from error
        for dtype in ("float32", "complex64"):
            with contextlib.suppress(TypeError):  # reported if the cone is used in float32
                traces.append(trace(number, size, dtype))
    return merge(traces)


def _stand_ins(*traced: Any) -> Any:
    """Arbitrary numbers in place of traced ones. The degree does not depend on them."""
    random = np.random.default_rng(0)

    def stand_in(leaf: Array) -> Array:
        if not has_tracer(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return random.uniform(0.5, 1.5, leaf.shape)
        return np.arange(leaf.size).reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(stand_in, traced)
