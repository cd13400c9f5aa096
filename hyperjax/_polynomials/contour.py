"""The smoothed smallest eigenvalue without any root, by quadrature on a Talbot contour.

For t ≤ 0, exp(t) ≈ Re Σₖ wₖ/(θₖ − t), and ∇log p(x − ze) = Σᵢ ∇λᵢ/(λᵢ − z). So with σ ≈ λ_min,

    g = μ Re Σₖ wₖ ∇log p(x − (σ − μθₖ)e) = Σᵢ exp((σ − λᵢ)/μ) ∇λᵢ,

whatever the degree and the multiplicities. The contour's constants are those of Trefethen, Weideman
and Schmelzer (BIT 46, 2006); each pair of nodes gains a factor of 3.89² in accuracy.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._polynomials.line import Function, gradient

FINE, ROUGH = 12, 4
# A vector this long takes its nodes one at a time, so that memory does not grow with their number.
_LONG = 2**14


def talbot_nodes(count: int) -> tuple[Array, Array]:
    """θ and w for the upper half of the contour; the real part accounts for the other."""
    total = 2 * count
    phi = (np.arange(count) + 0.5) * np.pi / count
    cotangent = 1 / np.tan(0.6407 * phi)
    theta = total * (0.5017 * phi * cotangent - 0.6122 + 0.2645j * phi)
    velocity = 0.5017 * (cotangent - 0.6407 * phi * (1 + cotangent**2)) + 0.2645j
    return theta, -2j * np.exp(theta) * velocity


def contour_soft_min(
    log_p: Function, x: Array, e: Array, mu: Array, sigma: Array, mean: Array, count: int
) -> tuple[Array, Array]:
    """f̂_μ(x) and its gradient. σ is at most λ_min and within about μ of it."""
    theta, weights = (jnp.asarray(part, jnp.result_type(x, 1j)) for part in talbot_nodes(count))
    shifts = sigma - mu * theta
    units = jax.lax.stop_gradient(jnp.abs(mean - shifts))

    def term(shift: Array, unit: Array, weight: Array) -> Array:
        return jnp.real(weight / unit * gradient(log_p, (x - shift * e) / unit)[1])

    if x.size < _LONG:
        g = mu * jnp.sum(jax.vmap(term)(shifts, units, weights), axis=0)
    else:
        add = jax.checkpoint(lambda total, node: (total + mu * term(*node), None))
        g = jax.lax.scan(add, jnp.zeros_like(x), (shifts, units, weights))[0]
    total = g @ e
    return sigma - mu * jnp.log(total), g / total
