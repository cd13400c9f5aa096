"""The smoothed smallest eigenvalue without any root, by quadrature on a Talbot contour.

The eigenvalues λᵢ of x are the roots of λ ↦ p(x − λe). Their smoothed minimum is
f̂_μ(x) = −μ log Σᵢ exp(−λᵢ/μ).

A Talbot contour winds around the negative real axis. Its nodes θₖ and weights wₖ give
exp(t) ≈ Re Σₖ wₖ/(θₖ − t) for t ≤ 0. Also ∇log p(x − ze) = Σᵢ ∇λᵢ/(λᵢ − z). So with σ ≈ λ_min,

    g = μ Re Σₖ wₖ ∇log p(x − (σ − μθₖ)e) = Σᵢ exp((σ − λᵢ)/μ) ∇λᵢ,

whatever the degree and the multiplicities. Since ∇λᵢ·e = 1, it follows that f̂_μ = σ − μ log(g·e),
and that its gradient is g/(g·e).

The contour's constants are those of Trefethen, Weideman and Schmelzer (BIT 46, 2006). Each pair of
conjugate nodes gains a factor of 3.89² in accuracy.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._polynomials.line import Function, gradient

# The pairs of nodes for about 14 digits.
FINE = 12
# The pairs of nodes for between 4 and 5 digits, at a third of the cost.
ROUGH = 4
# A vector this long takes its nodes one at a time, so that memory does not grow with their number.
_LONG = 2**14


def talbot_nodes(count: int) -> tuple[Vector, Vector]:
    """Return θ and w for the upper half of the contour. A real part accounts for the lower half."""
    node_count = 2 * count
    phi = (np.arange(count) + 0.5) * np.pi / count
    cotangent = 1 / np.tan(0.6407 * phi)
    theta = node_count * (0.5017 * phi * cotangent - 0.6122 + 0.2645j * phi)
    # This is dθ/dφ, over `node_count`.
    velocity = 0.5017 * (cotangent - 0.6407 * phi * (1 + cotangent**2)) + 0.2645j
    return theta, -2j * np.exp(theta) * velocity


def contour_soft_min(
    log_p: Function, x: Vector, e: Vector, mu: Scalar, sigma: Scalar, mean: Scalar, count: int
) -> tuple[Scalar, Vector]:
    """Return f̂_μ(x) and its gradient, from `count` complex gradients of log p.

    σ must be at most λ_min, and within about μ of it. `mean` is that of the eigenvalues.
    """
    theta, weights = (jnp.asarray(array, jnp.result_type(x, 1j)) for array in talbot_nodes(count))
    shifts = sigma - mu * theta
    # Each point is scaled to a mean eigenvalue of modulus 1, which keeps p in range.
    units = jax.lax.stop_gradient(jnp.abs(mean - shifts))

    def term(shift: Scalar, unit: Scalar, weight: Scalar) -> Vector:
        return jnp.real(weight / unit * gradient(log_p, (x - shift * e) / unit)[1])

    def add_term(partial_sum: Vector, node: tuple[Scalar, Scalar, Scalar]) -> tuple[Vector, None]:
        return partial_sum + mu * term(*node), None

    if x.size < _LONG:
        g = mu * jnp.sum(jax.vmap(term)(shifts, units, weights), axis=0)
    else:
        g, _ = jax.lax.scan(jax.checkpoint(add_term), jnp.zeros_like(x), (shifts, units, weights))
    sum_of_exponentials = g @ e
    return sigma - mu * jnp.log(sum_of_exponentials), g / sum_of_exponentials
