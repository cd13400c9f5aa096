"""The preimage of a cone under a linear map T. It has no block: lowering puts T in the map."""

from typing import Any

import numpy as np

from hyperjax._arrays.checks import real_array, require_finite
from hyperjax._arrays.trees import Scalar, Vector, namespace
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.interior import choose_direction, spoilt_with_direction
from hyperjax._cones.product import require_polynomials
from hyperjax._linalg.sparse import Sparse, as_sparse, is_scipy

# LSQR's tolerance for the guess at a direction. It is near rounding, so that where T reaches the
# inner cone's direction, eigenvalues are relative to that very point.
_LSQR_TOLERANCE = 1e-14


class Pullback(Cone):
    """The vectors x with T x in `cone`: the cone of p(T x). T is dense or `scipy.sparse`.

    `direction` is a point with T·direction inside `cone`. One is looked for if it is not given.

    >>> from hyperjax import Nonnegative
    >>> Pullback(Nonnegative(2), [[1.0, 1.0], [1.0, -1.0]]).eigenvalues([3.0, 1.0]).round(9)
    array([2., 4.])
    """

    # Whether the user passed the direction. In a trace, a bad one of theirs makes the data invalid.
    # A failed search for one does not, since a solve needs no direction.
    _has_given_direction = False

    def __init__(self, cone: Cone, T: Any, direction: Vector | None = None) -> None:
        (self.cone,) = require_polynomials((cone,), "Pullback")
        T = as_sparse(T) if is_scipy(T) or isinstance(T, Sparse) else real_array(T, "T")
        if len(T.shape) != 2 or T.shape[0] != cone.dim or not T.shape[1]:
            raise ValueError(
                f"T has shape {T.shape}, but needs {cone.dim} rows, the dimension of {cone!r}; "
                "check whether it is transposed"
            )
        require_finite(T.values if isinstance(T, Sparse) else T, "T")
        self._T = T
        self.dim = T.shape[1]
        self.degree = cone.degree
        # A generator, so that the guess is computed only if there is no `direction`.
        guesses = (self._least_squares_direction() for _ in range(1))
        self.direction = choose_direction(self, direction, guesses)
        self._has_given_direction = direction is not None

    def __repr__(self) -> str:
        return f"Pullback({self.cone!r}, dim={self.dim})"

    def _least_squares_direction(self) -> Vector:
        """The x whose image is nearest to the inner cone's direction. It may not be interior."""
        T = self._T
        target = self.cone.direction
        space = namespace(T, target)
        if isinstance(T, Sparse) and space is np:
            from scipy.sparse.linalg import lsqr  # slow to import

            return lsqr(T.to_scipy(), target, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE)[0]
        return space.linalg.lstsq(T.to_dense() if isinstance(T, Sparse) else T, target)[0]

    def _image(self, x: Vector) -> Vector:
        return self._T @ x

    def log_polynomial(self, x: Vector) -> Scalar:
        return self.cone.log_polynomial(self._image(x))

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        return self.cone._log_abs_polynomial(self._image(x))

    def _polynomial(self, x: Vector) -> Scalar:
        return self.cone._polynomial(self._image(x))

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        return self.cone._eigenvalues(self._image(x), self._image(e))

    def _lower(self) -> Lowering:
        T = as_sparse(self._T)
        if self._has_given_direction:
            T = spoilt_with_direction(self.direction, T)
        return self.cone._lower().after(T)
