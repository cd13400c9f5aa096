"""The cones that bound the ratio of two successive derivatives of a hyperbolic polynomial.

Write pⱼ for derivative j of p along its direction. Derivative j + 1 of p(x)·y along (direction, 1)
is pⱼ₊₁·y + (j + 1)·pⱼ. So for t ≥ 0, the point (x, −(j + 1)t) lies in that derivative's cone just
when x lies in the cone of pⱼ and t ≤ pⱼ/pⱼ₊₁.

If pⱼ is e_k of n entries or eigenvalues, then pⱼ₊₁ = (n − k + 1)·e_{k−1}. The cone is then that of
e_k with −(n − k + 1)t as one more entry or eigenvalue, which is far cheaper.
"""

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import coordinates, place_of, size_of
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import PSD, HermitianPSD
from hyperjax._cones.pullback import Pullback


def ratio_cone(cone: Cone, j: int) -> Cone:
    """The (x, t) with t ≤ pⱼ(x)/pⱼ₊₁(x), as far as t ≥ 0."""
    simplest, places = cone, np.arange(cone.dim + 1)
    while type(simplest) is Derivative and (simpler := simplest._simpler()):
        simplest = simpler
    k = cone.degree - j
    if (eigenvalues := cone._of_spectrum()) is not None:
        n, whole = eigenvalues.dim, HermitianPSD if cone._hermitian else PSD
        larger: Cone = Derivative(whole(n + 1), n + 1 - k)
        places, weight = _bordered_places(n, cone._hermitian), n - k + 1
    elif type(simplest) in (Nonnegative, ElementarySymmetric):
        larger, weight = ElementarySymmetric(cone.dim + 1, k), cone.dim - k + 1
    else:
        larger, weight = Derivative(Product(cone, Nonnegative(1)), j + 1), j + 1
    entries = np.append(np.ones(cone.dim), -weight)
    T = scipy.sparse.csr_array(
        (entries, (places, np.arange(places.size))), (larger.dim, places.size)
    )
    return Pullback(larger, T, direction=np.append(cone.direction, -1 / weight))


def _bordered_places(n: int, hermitian: bool) -> Array:
    """Where the entries of X, and then y, are in the packed matrix diag(X, y)."""
    i, j, units = coordinates(n, hermitian)
    real = place_of(i, j, n + 1)
    places = np.where(np.imag(units) == 0, real, size_of(n + 1) + real - i - 1)
    return np.append(places, place_of(n, n, n + 1))
