"""The intersection of cones."""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.interior import choose_direction, tied_to
from hyperjax._cones.product import Product, require_polynomials
from hyperjax._linalg.sparse import selection


class Intersection(Cone):
    """The vectors that lie in all of the cones: the cone of the product of their polynomials.

    `direction` is a point inside all of them. One is looked for if it is not given.

    >>> from hyperjax import Nonnegative, SecondOrder
    >>> Intersection(Nonnegative(2), SecondOrder(2), direction=[2.0, 1.0]).degree
    4
    """

    # Whether the direction was given. A solve needs none, so only that one's fault is the data's.
    _has_given_direction = False

    def __init__(self, *cones: Cone, direction: Array | None = None) -> None:
        self.cones = require_polynomials(cones, "Intersection")
        self.dim, self.degree = cones[0].dim, sum(cone.degree for cone in cones)
        if any(cone.dim != self.dim for cone in cones):
            raise ValueError(
                f"Intersection needs cones of one dimension, not {[cone.dim for cone in cones]}; "
                "use Product for cones on separate entries"
            )
        own = [cone.direction for cone in cones]
        self.direction = choose_direction(self, direction, [*own, sum(own)])
        self._has_given_direction = direction is not None

    def __repr__(self) -> str:
        return f"Intersection({', '.join(map(repr, self.cones))})"

    def log_polynomial(self, x: Array) -> Array:
        return sum(cone.log_polynomial(x) for cone in self.cones)

    def _log_size(self, x: Array) -> Array:
        return sum(cone._log_size(x) for cone in self.cones)

    def _polynomial(self, x: Array) -> Array:
        return jnp.prod(jnp.stack([cone._polynomial(x) for cone in self.cones]))

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return jnp.concatenate([cone._eigenvalues(x, e) for cone in self.cones])

    def _lower(self) -> Lowering:
        copies = selection(np.tile(np.arange(self.dim), len(self.cones)), self.dim)
        if self._has_given_direction:
            copies = tied_to(self.direction, copies)
        return Product(*self.cones)._lower().after(copies)
