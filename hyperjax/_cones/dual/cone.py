"""The public dual of a cone, which is stated in the cheapest of three ways.

A standard cone is its own dual, so `Dual.__new__` returns it. The dual of an exponential or a power
cone is a linear image of that cone. Only a general hyperbolicity cone needs `DualBlock`. H is the
Hessian of −log p at the cone's direction.
"""

import math
from typing import Any

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector, has_tracer
from hyperjax._cones.barriers.cone import Exponential, Power, WithoutPolynomial
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.dual.block import DualBlock
from hyperjax._cones.edits import with_current_traces
from hyperjax._cones.product import Product, require_cones
from hyperjax._linalg.sparse import Pattern, Sparse, identity
from hyperjax._platform.precision import concretely, precise

# With its diagonal scaled to 1, H has an eigenvalue below this if the cone holds a line.
_SINGULAR_EIGENVALUE = 1e-12


class Dual(WithoutPolynomial):
    """The vectors z with z·x ≥ 0 for every x in `cone`.

    A standard cone is its own dual, and is given back as it is. So is the cone inside a `Dual`,
    and the dual of a `Product` is the `Product` of the duals.

    >>> from hyperjax import ElementarySymmetric, project
    >>> project(Dual(ElementarySymmetric(3, 2)), [3.0, 0.0, 0.0]).x.round(3)
    array([2.667, 0.667, 0.667])
    """

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        # Unpickling and copying call this with no cone.
        cone = arguments[0] if arguments else named.get("cone")
        if isinstance(cone, Dual):
            return cone.cone
        if isinstance(cone, Product):
            # A factor that is repeated gets one dual, which is built and checked once.
            distinct = {id(factor): factor for factor in cone.cones}
            duals = {key: Dual(factor) for key, factor in distinct.items()}
            return Product(*(duals[id(factor)] for factor in cone.cones))
        if isinstance(cone, Cone) and _simplest(cone)._block.standard:
            return _simplest(cone)
        return super().__new__(cls)

    def __init__(self, cone: Cone) -> None:
        (self.cone,) = require_cones((cone,), "Dual")
        self.dim = cone.dim
        self.degree = cone.degree
        if not (cone._hyperbolic or isinstance(cone, Exponential | Power)):
            raise ValueError(
                f"Dual cannot state the dual of {cone!r}; it takes hyperbolic, exponential and "
                "power cones, and their products. Solve the problem that has the cone itself, "
                "whose z lies in that dual"
            )
        if cone._hyperbolic and not has_tracer(cone):
            _require_pointed(cone)

    def __repr__(self) -> str:
        return f"Dual({self.cone!r})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        """An interior point: for a hyperbolic cone, ∇log p at that cone's direction.

        For an exponential or a power cone, it is a point that `_lower` maps inside that cone.
        """
        if isinstance(self.cone, Exponential):
            return self.cone.direction
        if isinstance(self.cone, Power):
            return xp.concatenate([self.cone.weights, np.zeros(self.cone.n)])
        return _gradient_at_direction(self._lower().blocks[0])

    def _lower(self) -> Lowering:
        """The duals of the exponential and power cones are linear images of those."""
        cone = self.cone
        if isinstance(cone, Exponential):
            # The dual is −u·exp(v/u − 1) ≤ w, which says that (−v, −u, e·w) is in the cone.
            rows = np.arange(self.dim)
            columns = rows + np.tile([1, -1, 0], cone.count)
            values = np.tile([-1, -1, math.e], cone.count)
            return cone._lower().after(Sparse(values, Pattern(rows, columns, (self.dim,) * 2)))
        if isinstance(cone, Power):
            # (u, v) is in the dual if (u/α, v) is in the cone.
            scales = xp.concatenate([1 / cone.weights, np.ones(cone.n)])
            return cone._lower().after(Sparse(scales, identity(self.dim).pattern))
        return Lowering((_General(_simplest(cone)),))


class _General(WithoutPolynomial):
    """What the dual of a general hyperbolicity cone lowers to."""

    _block = DualBlock

    def __init__(self, cone: Cone) -> None:
        self.cone = cone
        self.dim = cone.dim
        self.degree = cone.degree

    __repr__ = Dual.__repr__

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        """∇log p at the inner cone's direction; in a stack, one row for each block."""
        e = self.cone.direction
        # A block needs its cone's numbers stacked. A direction with a stack's axis shows that they
        # are, and a cone with no numbers needs no stacking.
        if e.ndim > 1 or not jax.tree.leaves(self.cone):
            block = self.cone._block(self.cone)
            return block.trace(e.reshape(-1, self.dim)).reshape(e.shape)
        # Either the cone is not stacked, or its direction is not among its numbers, as for
        # `Determinantal`. In both cases this call adds a leading axis to the numbers, and takes it
        # off the result. If they are stacked already, the inner cone's block so sees two such axes,
        # and must accept that.
        return _gradient_at_direction(self)


def _simplest(cone: Cone) -> Cone:
    """Return the cheapest form of the cone that is a single block on the same entries.

    `Cone._simpler` gives the same cone in a cheaper form, or None. If the last such form lowers to
    several blocks or through a map, it is kept whole, as a general cone. It is then copied, with a
    new trace of each user's cone inside it, which may have been edited.
    """
    while simpler := cone._simpler():
        cone = simpler
    blocks, linear_map = cone._lower()
    if len(blocks) == 1 and linear_map is None:
        return blocks[0]
    return with_current_traces(cone)


def _as_stack_of_one(cone: Cone) -> Any:
    """Return the cone's block, with the leading axis on its numbers that a stack has."""
    return cone._block(jax.tree.map(lambda leaf: leaf[None], cone))


@precise
def _gradient_at_direction(dual: Any) -> Vector:
    """Return ∇log p at the direction of the cone inside a `_General`, as a stack of one."""
    with np.errstate(all="ignore"):
        return _as_stack_of_one(dual.cone).trace(dual.cone.direction[None])[0]


def _require_pointed(cone: Cone) -> None:
    """Raise if the cone holds a line, since its dual then has no interior.

    H is singular along such a line. That is tested only for a block that forms H as a matrix. So a
    line goes unnoticed in a black box that is too large for that, unless its degree is 1.
    """
    block = _as_stack_of_one(_simplest(cone))
    e = cone.direction[None]
    pointed = cone.degree > 1 or cone.dim == 1  # a cone of degree 1 is a half-space
    if pointed and not block.standard and block.is_dense:
        with concretely(), np.errstate(all="ignore"):
            _, _, images = block.oracle(e).derivatives(e, np.eye(cone.dim)[:, None])
            H = images[:, 0]
        sizes = np.sqrt(xp.positive_or(H.diagonal(), np.inf))
        pointed = np.linalg.eigvalsh(H / np.outer(sizes, sizes))[0] > _SINGULAR_EIGENVALUE
    if not pointed:
        raise ValueError(
            f"Dual cannot state the dual of {cone!r}, which holds a whole line, so that its dual "
            "has no interior; restrict the cone with Pullback to the variables that p depends on"
        )
