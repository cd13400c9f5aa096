"""Derivative cones: Renegar's relaxations of a hyperbolicity cone."""

import math

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.base import Cone, Lowering, whole_number
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._cones.interior import choose_direction
from hyperjax._cones.packing import whitening
from hyperjax._cones.product import require_polynomials
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._cones.pullback import Pullback
from hyperjax._cones.root.metric import Inner
from hyperjax._linalg.sparse import Sparse, as_sparse, identity
from hyperjax._polynomials.derivatives import best_radius, log_derivative


class Derivative(Cone):
    """The cone of (d/dt)^order p(x + t·direction) at 0, which contains `cone`.

    `direction` is any point inside `cone`, and becomes the direction of this one. By default it is
    that cone's own, whatever interior point a solve starts from.

    >>> from hyperjax import Nonnegative
    >>> float(Derivative(Nonnegative(3)).polynomial([1.0, 2.0, 3.0]).round(9))
    11.0
    """

    _chosen: Array | None = None  # the direction, unless it is the cone's own

    def __init__(self, cone: Cone, order: int = 1, direction: Array | None = None) -> None:
        (self.cone,) = require_polynomials((cone,), "Derivative")
        self.order = whole_number(order, "order", 0)
        if self.order >= cone.degree:
            raise ValueError(
                f"order must be below the degree of {cone!r}, which is {cone.degree}, not {order}"
            )
        self.dim, self.degree = cone.dim, cone.degree - self.order
        if direction is not None:
            self._chosen = choose_direction(cone, direction, ())

    def __repr__(self) -> str:
        chosen = "" if self._chosen is None else ", direction=…"
        return f"Derivative({self.cone!r}, {self.order}{chosen})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return self.cone.direction if self._chosen is None else self._chosen

    def _in_standard_position(self) -> Cone | None:
        """An orthant or a PSD cone has a map onto itself that takes any direction to its own."""
        cone = self.cone
        if self.order == 0:
            T = identity(self.dim)
        elif cone._block.separable:
            T = Sparse(1 / self.direction, identity(self.dim).pattern)
        elif isinstance(cone, Semidefinite) and not has_tracer(self.direction):
            T = as_sparse(whitening(self.direction, cone._hermitian))
        else:
            return None
        return Pullback(Derivative(cone, self.order), T, self.direction)

    def _simpler(self) -> Cone | None:
        if self._chosen is not None:
            return self._in_standard_position()
        if self.order == 0:
            return self.cone
        if self.cone._block.separable:
            return ElementarySymmetric(self.dim, self.degree)
        return self.cone._derivative(self.order)

    def _derivative(self, order: int) -> Cone:
        return Derivative(self.cone, self.order + order, self._chosen)

    @property
    def _hermitian(self) -> bool:  # type: ignore[override]
        return self.cone._hermitian

    def _of_spectrum(self) -> Cone | None:
        simpler = self._simpler() if self._chosen is None else None
        return simpler and simpler._of_spectrum()

    def _lower(self) -> Lowering:
        simpler = self._simpler()
        return Lowering((self,)) if simpler is None else simpler._lower()

    def log_polynomial(self, x: Array) -> Array:
        simpler = self._simpler()
        return self._log_ratio(x) if simpler is None else simpler.log_polynomial(x)

    def _log_ratio(self, x: Array) -> Array:
        """log(p^(order)(x) / p(direction))."""
        cone, e = self.cone, jnp.asarray(self.direction, jnp.finfo(x.dtype).dtype)
        fixed, *points = jax.lax.stop_gradient((cone, x, e))
        radius = best_radius(fixed._log, cone.degree, self.order, *points)
        return log_derivative(cone._log, cone.degree, self.order, x, e, radius)

    def _log_size(self, x: Array) -> Array:
        """At the direction, each derivative multiplies p by its degree."""
        (stacked, T), e = stack_cone(self), self.direction + 0 * x
        inner = Inner(jax.tree.map(lambda leaf: leaf[None], stacked), 1)
        logs = inner.log_p(xp.stack([T @ x, T @ e])[:, None]).ravel()
        factor = math.lgamma(self.cone.degree + 1) - math.lgamma(self.degree + 1)
        return logs[0] - logs[1] + self.cone._log_size(e) + factor

    def _polynomial(self, x: Array) -> Array:
        if self.order == 0:
            return self.cone._polynomial(x)
        ratio = jnp.exp(self._log_ratio(x + 0j)).real
        return ratio * self.cone._polynomial(jnp.asarray(self.direction, x.dtype))

    def _gradient_cost(self) -> float:
        return 50 * self.cone.degree * self.cone._gradient_cost()
