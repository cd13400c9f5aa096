"""A repeated root of q(λ) = p(x − λe) with all its digits, even where the terms of p cancel.

Rounding scatters an m-fold root into a *cluster*, by the m-th root of the precision. But on a
circle around the cluster p still has its digits, and by the argument principle

    (1/2πi) ∮ λʲ q′(λ)/q(λ) dλ  is the sum of the j-th powers of the roots inside.

So j = 0, 1 and 2 give their number, their mean and their variance.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._polynomials.line import Function, slope

# The trapezoid rule's nodes above the real axis; those below give the conjugate terms. So many give
# all digits if no other root is within three radii.
_NODES = 16
# So many circles are tried. The first has half the spread of the roots as its radius.
_CIRCLES = 14
# Each circle is smaller than the last by this factor.
_SHRINKAGE = 3.0


def cluster_mean(log_p: Function, x: Vector, e: Vector, near: Scalar, spread: Scalar) -> Scalar:
    """Return the mean of the cluster of roots at `near`. `spread` is the scale of all the roots.

    A circle that is too large takes in other roots, and on one that is too small p is noise. So
    several are tried. The best comes nearest to holding a whole number of roots with no variance.
    """
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    nodes = jnp.asarray(np.exp(1j * angles), jnp.result_type(x, 1j))

    def log_slope(point: Vector) -> Scalar:
        return slope(log_p, point, e)[1]

    def mean_and_error(radius: Scalar) -> tuple[Scalar, Scalar]:
        # Dividing by `spread` keeps p in range. The roots are measured from `near`, in radii.
        points = (x - (near + radius * nodes[:, None]) * e) / spread
        integrand = -radius / spread * nodes * jax.vmap(log_slope)(points)
        count, total, squares = (jnp.mean(integrand * nodes**power).real for power in range(3))
        mean = total / jnp.round(count)
        error = radius * (abs(count - jnp.round(count)) + abs(squares - total * mean))
        # A circle is useless if it is empty, or if its error is NaN.
        return near + radius * mean, jnp.where((count > 0.5) & (error >= 0), error, jnp.inf)

    radii = spread / 2 * (_SHRINKAGE ** -np.arange(_CIRCLES)).astype(x.dtype)
    means, errors = jax.lax.map(mean_and_error, radii)
    return means[jnp.argmin(errors)]
