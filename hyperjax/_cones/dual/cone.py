"""The dual of a cone."""

import math
from typing import Any

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.barriers.cone import Exponential, Power, WithoutPolynomial
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.dual.block import DualBlock
from hyperjax._cones.edits import with_current_traces
from hyperjax._cones.product import Product, require_cones
from hyperjax._linalg.sparse import Pattern, Sparse, identity
from hyperjax._platform.precision import concretely, precise

# With its diagonal scaled to 1, H has an eigenvalue below this if the cone holds a line.
_SINGULAR = 1e-12


class Dual(WithoutPolynomial):
    """The vectors z with z·x ≥ 0 for every x in `cone`.

    A standard cone is its own dual, and is given back as it is. So is the cone inside a `Dual`,
    and the dual of a `Product` is the `Product` of the duals.

    >>> from hyperjax import ElementarySymmetric, project
    >>> project(Dual(ElementarySymmetric(3, 2)), [3.0, 0.0, 0.0]).x.round(3)
    array([2.667, 0.667, 0.667])
    """

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        cone = arguments[0] if arguments else named.get("cone")
        if isinstance(cone, Dual):
            return cone.cone
        if isinstance(cone, Product):
            duals = {key: Dual(own) for key, own in {id(c): c for c in cone.cones}.items()}
            return Product(*(duals[id(own)] for own in cone.cones))
        if isinstance(cone, Cone) and _simplest(cone)._block.standard:
            return _simplest(cone)
        return super().__new__(cls)

    def __init__(self, cone: Cone) -> None:
        (self.cone,) = require_cones((cone,), "Dual")
        self.dim, self.degree = cone.dim, cone.degree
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
    def direction(self) -> Array:  # type: ignore[override]
        """The barrier's gradient at the cone's own."""
        if isinstance(self.cone, Exponential):
            return self.cone.direction
        if isinstance(self.cone, Power):
            return xp.concatenate([self.cone.weights, np.zeros(self.cone.n)])
        return _normal(self._lower().blocks[0])

    def _lower(self) -> Lowering:
        """The duals of the exponential and power cones are linear images of those."""
        cone = self.cone
        if isinstance(cone, Exponential):  # −u·exp(v/u − 1) ≤ w
            rows = np.arange(self.dim)
            pattern = Pattern(rows, rows + np.tile([1, -1, 0], cone.count), (self.dim,) * 2)
            return cone._lower().after(Sparse(np.tile([-1, -1, math.e], cone.count), pattern))
        if isinstance(cone, Power):
            scales = xp.concatenate([1 / cone.weights, np.ones(cone.n)])
            return cone._lower().after(Sparse(scales, identity(self.dim).pattern))
        return Lowering((_General(_simplest(cone)),))


class _General(WithoutPolynomial):
    """What the dual of a general hyperbolicity cone lowers to."""

    _block = DualBlock

    def __init__(self, cone: Cone) -> None:
        self.cone, self.dim, self.degree = cone, cone.dim, cone.degree

    __repr__ = Dual.__repr__

    @property
    def direction(self) -> Array:  # type: ignore[override]
        """Of a stack too."""
        e = self.cone.direction
        if e.ndim > 1 or not jax.tree.leaves(self.cone):
            return self.cone._block(self.cone).trace(e.reshape(-1, self.dim)).reshape(e.shape)
        return _normal(self)


def _simplest(cone: Cone) -> Cone:
    """The same cone as a single block, on the same entries."""
    while simpler := cone._simpler():
        cone = simpler
    blocks, linear_map = cone._lower()
    return blocks[0] if len(blocks) == 1 and linear_map is None else with_current_traces(cone)


def _stacked(cone: Cone) -> Any:
    return cone._block(jax.tree.map(lambda leaf: leaf[None], cone))


@precise
def _normal(dual: Any) -> Array:
    with np.errstate(all="ignore"):
        return _stacked(dual.cone).trace(dual.cone.direction[None])[0]


def _require_pointed(cone: Cone) -> None:
    """The dual of a cone that holds a line has no interior. H is singular along that line."""
    block, e = _stacked(_simplest(cone)), cone.direction[None]
    pointed = cone.degree > 1 or cone.dim == 1
    if pointed and not block.standard and block.is_dense:
        with concretely(), np.errstate(all="ignore"):
            matrix = block.oracle(e).derivatives(e, np.eye(cone.dim)[:, None])[2][:, 0]
        sizes = np.sqrt(xp.positive_or(matrix.diagonal(), np.inf))
        pointed = np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] > _SINGULAR
    if not pointed:
        raise ValueError(
            f"Dual cannot state the dual of {cone!r}, which holds a whole line, so that its dual "
            "has no interior; restrict the cone with Pullback to the variables that p depends on"
        )
