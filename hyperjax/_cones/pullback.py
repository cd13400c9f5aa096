"""The preimage of a cone under a linear map."""

from typing import Any

import numpy as np

from hyperjax._arrays.checks import real_array, require_finite
from hyperjax._arrays.trees import Array, namespace
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.interior import choose_direction, tied_to
from hyperjax._cones.product import require_polynomials
from hyperjax._linalg.sparse import Sparse, as_sparse, is_scipy


class Pullback(Cone):
    """The vectors x with T x in `cone`: the cone of p(T x). T is dense or `scipy.sparse`.

    `direction` is a point with T·direction inside `cone`. One is looked for if it is not given.

    >>> from hyperjax import Nonnegative
    >>> Pullback(Nonnegative(2), [[1.0, 1.0], [1.0, -1.0]]).eigenvalues([3.0, 1.0]).round(9)
    array([2., 4.])
    """

    # Whether the direction was given. A solve needs none, so only that one's fault is the data's.
    _has_given_direction = False

    def __init__(self, cone: Cone, T: Any, direction: Array | None = None) -> None:
        (self.cone,) = require_polynomials((cone,), "Pullback")
        T = as_sparse(T) if is_scipy(T) or isinstance(T, Sparse) else real_array(T, "T")
        if len(T.shape) != 2 or T.shape[0] != cone.dim or not T.shape[1]:
            raise ValueError(
                f"T has shape {T.shape}, but needs {cone.dim} rows, the dimension of {cone!r}; "
                "check whether it is transposed"
            )
        require_finite(T.values if isinstance(T, Sparse) else T, "T")
        self._T, self.dim, self.degree = T, T.shape[1], cone.degree
        guesses = (self._least_squares() for _ in range(1))
        self.direction = choose_direction(self, direction, guesses)
        self._has_given_direction = direction is not None

    def __repr__(self) -> str:
        return f"Pullback({self.cone!r}, dim={self.dim})"

    def _least_squares(self) -> Array:
        T, target = self._T, self.cone.direction
        xp = namespace(T, target)
        if isinstance(T, Sparse) and xp is np:
            from scipy.sparse.linalg import lsqr  # slow to import

            return lsqr(T.to_scipy(), target, atol=1e-14, btol=1e-14)[0]
        return xp.linalg.lstsq(T.to_dense() if isinstance(T, Sparse) else T, target)[0]

    def _image(self, x: Array) -> Array:
        return self._T @ x

    def log_polynomial(self, x: Array) -> Array:
        return self.cone.log_polynomial(self._image(x))

    def _log_size(self, x: Array) -> Array:
        return self.cone._log_size(self._image(x))

    def _polynomial(self, x: Array) -> Array:
        return self.cone._polynomial(self._image(x))

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return self.cone._eigenvalues(self._image(x), self._image(e))

    def _lower(self) -> Lowering:
        T = as_sparse(self._T)
        if self._has_given_direction:
            T = tied_to(self.direction, T)
        return self.cone._lower().after(T)
