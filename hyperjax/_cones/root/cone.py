"""The public cone of the (u, x) whose u bounds the root of a hyperbolic polynomial from below.

`RootBlock` works with a root φ that is 1 at its direction, and on the blocks that the user's cone
lowers to. The user's root |p|^(1/degree) is φ times a constant, the *unit*. So lowering divides u
by the unit, and maps x as the user's cone does.
"""

import contextlib

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector
from hyperjax._arrays.trees import Vector, has_tracer
from hyperjax._cones.barriers.cone import WithoutPolynomial
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.interface.stacked import StackedCone, stack_cone
from hyperjax._cones.product import require_polynomials
from hyperjax._cones.root.block import RootBlock
from hyperjax._cones.root.metric import InnerBlocks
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
        self.dim = cone.dim + 1
        self.degree = 2 * cone.degree  # the barrier's parameter

    def __repr__(self) -> str:
        return f"Root({self.cone!r})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return xp.append(0.0, self.cone.direction)

    def _lower(self) -> Lowering:
        inner, T = stack_cone(self.cone)
        head_map = Sparse(1 / unit_of(self.cone), identity(1).pattern)
        return Lowering((_Hypograph(inner),), stack([head_map, T], diagonal=True))


def unit_of(cone: Cone) -> Vector:
    """Return |p|^(1/degree) over the block's φ, as a vector of one entry.

    φ is 1 where each inner block is at its direction. The unit is found at each use, since a
    subclass may have been edited. For a cone of concrete numbers it is concrete, even in a trace.
    """
    with contextlib.nullcontext() if has_tracer(cone) else concretely():
        return _unit_of(cone)


@precise
def _unit_of(cone: Cone) -> Vector:
    """Evaluate both roots at the cone's direction."""
    stacked, T = stack_cone(cone)
    e = real_vector(cone.direction, "direction")
    inner = InnerBlocks(jax.tree.map(lambda leaf: leaf[None], stacked), count=1)
    with np.errstate(all="ignore"):
        root_of_p = xp.exp(cone._log_abs_polynomial(e) / cone.degree)
        return root_of_p / inner.phi((T @ e)[None])[0]


class _Hypograph(WithoutPolynomial):
    """What `Root` lowers to: the (u, x) with u ≤ φ(x), where x holds the entries of the blocks."""

    _block = RootBlock

    def __init__(self, inner: StackedCone) -> None:
        self.inner = inner
        self.dim = inner.dim + 1
        self.degree = 2 * inner.degree

    def __repr__(self) -> str:
        return f"Root(dim={self.dim})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return xp.append(0.0, self.inner.direction())

    def _gradient_cost(self) -> float:
        return self.inner.costs.gradient
