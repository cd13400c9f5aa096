"""The cone that bounds a hyperbolic polynomial from below."""

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, namespace, precise, real_vector
from hyperjax._backend.kernels import ONCE, call
from hyperjax._backend.sparse import Sparse, identity, stack
from hyperjax._blocks.root import RootBlock, height, log_ratio
from hyperjax._blocks.stacked import StackedCone, stack_cone
from hyperjax._cones.barriers import WithoutPolynomial
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.product import require_polynomials


class Root(WithoutPolynomial):
    """The vectors (u, x) with x in the hyperbolic `cone` and u ≤ |p(x)|^(1/degree).

    That root is concave on the cone, so maximising u maximises p.

    >>> from hyperjax import Nonnegative, Problem, solve
    >>> most_u = Problem([-1.0, 0, 0], Root(Nonnegative(2)), A=[[0.0, 1, 4]], b=[8.0])
    >>> solve(most_u).x.round(3)
    array([2., 4., 1.])
    """

    def __init__(self, cone: Cone) -> None:
        (self.cone,) = require_polynomials((cone,), "Root")
        self.dim, self.degree = cone.dim + 1, 2 * cone.degree
        self._unit = _unit_of(cone)

    def __repr__(self) -> str:
        return f"Root({self.cone!r})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return namespace(self.cone.direction).append(0.0, self.cone.direction)

    def _lower(self) -> Lowering:
        inner, T = stack_cone(self.cone)
        first = Sparse(1 / self._unit, identity(1).pattern)
        return Lowering((_Hypograph(inner),), stack([first, T], diagonal=True))


@precise
def _unit_of(cone: Cone) -> Array:
    """The root of p over the block's φ, which is 1 where each inner block is at its direction."""
    (inner, T), e = stack_cone(cone), real_vector(cone.direction, "direction")
    return call(_unit, cone, inner, e, T @ e, effort=ONCE)


def _unit(cone: Cone, inner: StackedCone, e: Array, lowered: Array) -> Array:
    apart = cone._log_size(e) - log_ratio(inner, lowered, jnp.asarray(inner.direction(), e.dtype))
    return jnp.exp(apart / cone.degree).reshape(1)


class _Hypograph(WithoutPolynomial):
    """What `Root` lowers to."""

    _block = RootBlock

    def __init__(self, inner: StackedCone) -> None:
        self.inner, self.dim, self.degree = inner, inner.dim + 1, 2 * inner.degree

    def __repr__(self) -> str:
        return f"Root(dim={self.dim})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        own = self.inner.direction()
        return namespace(own).append(0.0, own)

    def _log(self, x: Array) -> Array:
        phi = height(self.inner, x[1:])
        return self.inner.degree * (jnp.log(phi - x[0]) + jnp.log(phi))

    def _gradient_cost(self) -> float:
        return self.inner.gradient_cost
