"""The intersection of cones. It lowers to their product, with a copy of x in each factor."""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.interior import choose_direction, spoilt_with_direction
from hyperjax._cones.product import Product, require_polynomials
from hyperjax._linalg.sparse import selection


class Intersection(Cone):
    """The vectors that lie in all of the cones: the cone of the product of their polynomials.

    `direction` is a point inside all of them. One is looked for if it is not given.

    >>> from hyperjax import Nonnegative, SecondOrder
    >>> Intersection(Nonnegative(2), SecondOrder(2), direction=[2.0, 1.0]).degree
    4
    """

    # Whether the user passed the direction. In a trace, a bad one of theirs makes the data invalid.
    # A failed search for one does not, since a solve needs no direction.
    _has_given_direction = False

    def __init__(self, *cones: Cone, direction: Vector | None = None) -> None:
        self.cones = require_polynomials(cones, "Intersection")
        self.dim = cones[0].dim
        self.degree = sum(cone.degree for cone in cones)
        if any(cone.dim != self.dim for cone in cones):
            raise ValueError(
                f"Intersection needs cones of one dimension, not {[cone.dim for cone in cones]}; "
                "use Product for cones on separate entries"
            )
        directions = [cone.direction for cone in cones]
        self.direction = choose_direction(self, direction, guesses=[*directions, sum(directions)])
        self._has_given_direction = direction is not None

    def __repr__(self) -> str:
        return f"Intersection({', '.join(map(repr, self.cones))})"

    def log_polynomial(self, x: Vector) -> Scalar:
        return sum(cone.log_polynomial(x) for cone in self.cones)

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        return sum(cone._log_abs_polynomial(x) for cone in self.cones)

    def _polynomial(self, x: Vector) -> Scalar:
        return jnp.prod(jnp.stack([cone._polynomial(x) for cone in self.cones]))

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        return jnp.concatenate([cone._eigenvalues(x, e) for cone in self.cones])

    def _lower(self) -> Lowering:
        copies = selection(np.tile(np.arange(self.dim), len(self.cones)), self.dim)
        if self._has_given_direction:
            copies = spoilt_with_direction(self.direction, copies)
        return Product(*self.cones)._lower().after(copies)
