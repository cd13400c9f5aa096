"""A cone of degree 16 in 23 variables that is reported to be no slice of a PSD cone.

The report is OpenAI's preprint "A nonspectrahedral hyperbolicity cone" (2026). The formula here
follows an exposition of it, the lesson "A positive map and a hyperbolic polynomial", and neither
proof was checked. For symmetric X and Z of order 4 and y in ℝ³,

    p = det(X)³ det(Z − Φ(X⁻¹)),  where Φ(T) = Σ Qᵢⱼ KᵢTKⱼᵀ and Q is quadratic in y.

It needs the `plot` extra, and writes nonspectrahedral.png.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hyperjax as hj
from hyperjax import plot

unit = np.eye(4)
C = np.hstack([np.outer(unit[0], row) - np.outer(row, unit[0]) for row in unit[1:]])  # the Kᵢ


def form(y: jax.Array) -> jax.Array:
    return jnp.diag(2 * y * y + jnp.roll(y * y, -1)) - jnp.outer(y, y)


def phi(y: jax.Array, T: jax.Array) -> jax.Array:
    return C @ jnp.kron(form(y), T) @ C.T


def p(x: jax.Array) -> jax.Array:
    """One determinant, of which Z − Φ(X⁻¹) is a Schur complement. So X is never inverted."""
    X, Z, y = hj.smat(x[:10]), hj.smat(x[10:20]), x[20:]
    return jnp.linalg.det(
        jnp.block([[jnp.kron(np.eye(3), X), C.T], [C @ jnp.kron(form(y), unit), Z]])
    )


def point(X: np.ndarray, Z: np.ndarray, y: list) -> np.ndarray:
    return np.concatenate([hj.svec(X), hj.svec(Z), y])


e = point(unit, unit, [0, 0, 0])
cone, verdict = hj.Hyperbolic(p, e), hj.check_hyperbolic(p, e)
print(cone, verdict)

# The least t for which (X, tI, y) lies in the cone.
X, y = np.diag([1.0, 2, 3, 4]) + 0.5, np.array([1.0, -0.5, 2])
G, h = -point(0 * unit, unit, [0, 0, 0])[:, None], point(X, 0 * unit, y)
solution = hj.solve(hj.Problem([1.0], cone, G=G, h=h))
print(solution)

u = point(np.diag([1.0, -1, 0, 0]), np.diag([-0.5, 0, 1, 0]), [0.3, 0, 0])
v = point(0 * unit, np.diag([0.0, 0.6, 0, -0.3]), [0, 0.5, 0.4])
plot.cone_slice(cone, u, v).savefig("nonspectrahedral.png", dpi=90)
