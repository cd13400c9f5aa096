"""Derivative cones: Renegar's relaxations of a hyperbolicity cone.

The derivative of a hyperbolic polynomial p along an interior direction is hyperbolic too, and its
cone contains that of p. Where the derivative has a known form, such as e_k for the orthant,
`_simpler` returns the cone of that form. Otherwise the derivative is computed from samples of p on
a circle in the complex plane, and the cone is solved as a black box.
"""

import math

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, has_tracer
from hyperjax._cones.base import Cone, Lowering, whole_number
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._cones.interior import choose_direction
from hyperjax._cones.packing import whitening
from hyperjax._cones.product import require_polynomials
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._cones.pullback import Pullback
from hyperjax._cones.root.metric import InnerBlocks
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

    _chosen: Vector | None = None  # the direction that the user passed, if any

    def __init__(self, cone: Cone, order: int = 1, direction: Vector | None = None) -> None:
        (self.cone,) = require_polynomials((cone,), "Derivative")
        self.order = whole_number(order, "order", 0)
        if self.order >= cone.degree:
            raise ValueError(
                f"order must be below the degree of {cone!r}, which is {cone.degree}, not {order}"
            )
        self.dim = cone.dim
        self.degree = cone.degree - self.order
        if direction is not None:
            self._chosen = choose_direction(cone, direction, guesses=())

    def __repr__(self) -> str:
        direction = "" if self._chosen is None else ", direction=…"
        return f"Derivative({self.cone!r}, {self.order}{direction})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return self.cone.direction if self._chosen is None else self._chosen

    def _as_pullback(self) -> Cone | None:
        """This cone as a preimage of the derivative along the default direction, or None.

        An orthant or a PSD cone has a linear map T onto itself that takes any interior point to its
        default direction. At order 0 the direction does not change the cone, so T is the identity.
        A PSD cone's T comes from NumPy and SciPy, so it needs a direction that is not traced.
        """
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
            return self._as_pullback()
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

    def _spectrum_cone(self) -> Cone | None:
        if self._chosen is not None:  # it may then depend on the eigenvectors too
            return None
        simpler = self._simpler()
        return None if simpler is None else simpler._spectrum_cone()

    def _lower(self) -> Lowering:
        simpler = self._simpler()
        return Lowering((self,)) if simpler is None else simpler._lower()

    def log_polynomial(self, x: Vector) -> Scalar:
        simpler = self._simpler()
        return self._log_ratio(x) if simpler is None else simpler.log_polynomial(x)

    def _log_ratio(self, x: Vector) -> Scalar:
        """The logarithm of p's derivative at x over p(direction), from samples of p on a circle.

        The circle's radius affects only the rounding, so it is found with no derivatives.
        """
        cone = self.cone
        real_dtype = jnp.finfo(x.dtype).dtype  # x may be complex
        e = jnp.asarray(self.direction, real_dtype)
        frozen_cone, frozen_x, frozen_e = jax.lax.stop_gradient((cone, x, e))
        radius = best_radius(frozen_cone._log, cone.degree, self.order, frozen_x, frozen_e)
        return log_derivative(cone._log, cone.degree, self.order, x, e, radius)

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        """log |q(x)| for the derivative q, as log(q(x)/q(e)) + log |q(e)| at the direction e.

        The blocks know log q only up to a constant, which cancels in the ratio. At e each
        derivative multiplies a polynomial by its degree, so q(e) is p(e) times a ratio of
        factorials.
        """
        stacked, T = stack_cone(self)
        e = self.direction + 0 * x
        # `InnerBlocks` sums log p over the blocks, for each member of a stack of stacked cones.
        # Here its `count` of members is 1, and the two points lie along an axis in front of them.
        blocks = InnerBlocks(jax.tree.map(lambda leaf: leaf[None], stacked), 1)
        logs = blocks.log_p(xp.stack([T @ x, T @ e])[:, None]).ravel()
        log_factorials = math.lgamma(self.cone.degree + 1) - math.lgamma(self.degree + 1)
        return logs[0] - logs[1] + self.cone._log_abs_polynomial(e) + log_factorials

    def _polynomial(self, x: Vector) -> Scalar:
        """This does not use `_simpler`, whose polynomial may differ by a constant factor."""
        if self.order == 0:
            return self.cone._polynomial(x)
        ratio = jnp.exp(self._log_ratio(x + 0j)).real
        return ratio * self.cone._polynomial(jnp.asarray(self.direction, x.dtype))

    def _gradient_cost(self) -> float:
        """A value of the derivative takes many samples of p: more, the higher p's degree."""
        return 50 * self.cone.degree * self.cone._gradient_cost()
