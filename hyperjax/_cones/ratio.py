"""The cones that bound the ratio of two successive derivatives of a hyperbolic polynomial.

Write pⱼ for derivative j of p along its direction. Derivative j + 1 of p(x)·y along (direction, 1)
is pⱼ₊₁·y + (j + 1)·pⱼ. So for t ≥ 0, the point (x, −(j + 1)t) lies in that derivative's cone just
when x lies in the cone of pⱼ and t ≤ pⱼ/pⱼ₊₁.

If pⱼ is e_k of n entries or eigenvalues, then pⱼ₊₁ = (n − k + 1)·e_{k−1}. The cone is then that of
e_k with −(n − k + 1)t as one more entry or eigenvalue, which is far cheaper. e_k is the
elementary symmetric polynomial of degree k.
"""

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Indices
from hyperjax._cones.base import Cone
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import coordinates, place_of, size_of
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import PSD, HermitianPSD
from hyperjax._cones.pullback import Pullback


def ratio_cone(cone: Cone, j: int) -> Cone:
    """The cone of the (x, t) with t ≤ pⱼ(x)/pⱼ₊₁(x), as far as t ≥ 0.

    Where t < 0 it also admits some x outside the cone of pⱼ, so the caller must keep t ≥ 0. The
    CVXPY atom `quotient` is built from these cones. j is from 0 to the degree less 1.

    It is the preimage of a `larger` cone, in one more variable y, under the map that keeps x and
    sets y = −weight·t. The three cases are those of the module's docstring: e_k of eigenvalues,
    e_k of entries, and any other p.
    """
    simplest = _unwrap_derivatives(cone)
    spectrum_cone = cone._spectrum_cone()
    k = cone.degree - j  # the degree of pⱼ
    places = np.arange(cone.dim + 1)  # where the entries of x, and then y, go in the larger cone
    larger: Cone
    if spectrum_cone is not None:
        n = spectrum_cone.dim
        semidefinite = HermitianPSD if cone._hermitian else PSD
        larger = Derivative(semidefinite(n + 1), n + 1 - k)
        places = _bordered_places(n, cone._hermitian)
        weight = n - k + 1
    elif type(simplest) in (Nonnegative, ElementarySymmetric):
        larger = ElementarySymmetric(cone.dim + 1, k)
        weight = cone.dim - k + 1
    else:
        larger = Derivative(Product(cone, Nonnegative(1)), j + 1)
        weight = j + 1
    entries = np.append(np.ones(cone.dim), -weight)
    columns = np.arange(places.size)
    T = scipy.sparse.csr_array((entries, (places, columns)), shape=(larger.dim, places.size))
    # This direction has y = 1, so T maps it to the larger cone's.
    return Pullback(larger, T, direction=np.append(cone.direction, -1 / weight))


def _unwrap_derivatives(cone: Cone) -> Cone:
    """Replace a `Derivative` by its simpler form for as long as it has one, to recognise e_k."""
    while type(cone) is Derivative:
        simpler = cone._simpler()
        if simpler is None:
            break
        cone = simpler
    return cone


def _bordered_places(n: int, hermitian: bool) -> Indices:
    """The places in the packed diag(X, y) of the packed entries of X, of order n, and of y."""
    rows, columns, units = coordinates(n, hermitian)
    real_places = place_of(rows, columns, n + 1)
    # Imaginary parts follow all the real ones. They skip the diagonal, of which i + 1 entries come
    # before an entry of row i.
    imaginary_places = size_of(n + 1) + real_places - rows - 1
    places = np.where(np.imag(units) == 0, real_places, imaginary_places)
    return np.append(places, place_of(n, n, n + 1))
