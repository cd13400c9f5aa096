"""A repeated root with all its digits, even where the terms of p cancel.

Rounding scatters an m-fold root by the m-th root of the precision. But the sums of the powers of
the roots inside a circle are integrals of p′/p along it, and p has its digits there.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._polynomials.line import Function, slope

# Above the real axis. They give all digits if no other root is within three radii.
_NODES = 16
# Circles are tried with radii from half the spread of the roots down, each a third of the last.
_CIRCLES, _RATIO = 14, 3.0


def cluster_mean(log_p: Function, x: Array, e: Array, near: Array, spread: Array) -> Array:
    """The mean of the roots of λ ↦ p(x − λe) in the circle around `near` that is most exact.

    A circle is exact if it holds a whole number of roots, and their variance is zero.
    """
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    turns = jnp.asarray(np.exp(1j * angles), jnp.result_type(x, 1j))

    def on_a_circle(radius: Array) -> tuple[Array, Array]:
        points = (x - (near + radius * turns[:, None]) * e) / spread
        terms = -radius / spread * turns * jax.vmap(lambda at: slope(log_p, at, e)[1])(points)
        count, first, second = (jnp.mean(terms * turns**power).real for power in range(3))
        mean = first / jnp.round(count)
        error = radius * (abs(count - jnp.round(count)) + abs(second - first * mean))
        return near + radius * mean, jnp.where((count > 0.5) & (error >= 0), error, jnp.inf)

    radii = spread / 2 * (_RATIO ** -np.arange(_CIRCLES)).astype(x.dtype)
    means, errors = jax.lax.map(on_a_circle, radii)
    return means[jnp.argmin(errors)]
