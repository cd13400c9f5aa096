"""The cone that bounds a hyperbolic polynomial from below."""

import contextlib

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.barriers.cone import WithoutPolynomial
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.interface.stacked import StackedCone, stack_cone
from hyperjax._cones.product import require_polynomials
from hyperjax._cones.root.block import RootBlock
from hyperjax._cones.root.metric import Inner
from hyperjax._linalg.sparse import Sparse, identity, stack
from hyperjax._platform.precision import concretely, precise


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

    def __repr__(self) -> str:
        return f"Root({self.cone!r})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return xp.append(0.0, self.cone.direction)

    def _lower(self) -> Lowering:
        inner, T = stack_cone(self.cone)
        first = Sparse(1 / unit_of(self.cone), identity(1).pattern)
        return Lowering((_Hypograph(inner),), stack([first, T], diagonal=True))


def unit_of(cone: Cone) -> Array:
    """The root of p over the block's φ, which is 1 where each inner block is at its direction.

    It is found at each use, since a subclass may have been edited.
    """
    with contextlib.nullcontext() if has_tracer(cone) else concretely():
        return _unit_of(cone)


@precise
def _unit_of(cone: Cone) -> Array:
    (stacked, T), e = stack_cone(cone), real_vector(cone.direction, "direction")
    inner = Inner(jax.tree.map(lambda leaf: leaf[None], stacked), 1)
    with np.errstate(all="ignore"):
        return xp.exp(cone._log_size(e) / cone.degree) / inner.height((T @ e)[None])[0]


class _Hypograph(WithoutPolynomial):
    """What `Root` lowers to."""

    _block = RootBlock

    def __init__(self, inner: StackedCone) -> None:
        self.inner, self.dim, self.degree = inner, inner.dim + 1, 2 * inner.degree

    def __repr__(self) -> str:
        return f"Root(dim={self.dim})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return xp.append(0.0, self.inner.direction())

    def _gradient_cost(self) -> float:
        return self.inner.costs.gradient
