"""The derivative polynomials p^(m)(x) = (d/dt)^m p(x + te) at t = 0, given only log p.

p^(m)(x)/m! is coefficient m of t ↦ p(x + te). So a discrete Fourier transform of p's values on a
circle in t gives it. The result is exact for any radius, but its rounding depends on that.
"""

import math

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._polynomials.companion import Roots, circle, coefficients
from hyperjax._polynomials.line import Function, gradient, slope

# The range of log(radius) that is searched. It spans about the 16 digits of a float64.
_LOG_RADIUS_RANGE = 36.0
# So many bisections of that range find the best radius to within 15%.
_BISECTIONS = 7


def log_derivative(
    log_p: Function, degree: int, order: int, x: Vector, e: Vector, radius: Scalar
) -> Scalar:
    """Return log(p^(order)(x)/p(e)). It is NaN for a real x at which that ratio is negative."""
    # A transform of `count` samples confuses coefficient m with m ± count. These are then both 0.
    count = max(order, degree - order) + 1
    nodes = circle(count + count % 2, x)
    is_real = not jnp.iscomplexobj(x)
    if is_real:  # the lower half of the circle would give the conjugate values
        nodes = nodes[: len(nodes) // 2]
    logs = jax.vmap(lambda node: log_p(x + radius * node * e))(nodes)
    logs -= log_p(e.astype(logs.dtype))
    log_scale = jax.lax.stop_gradient(jnp.max(logs.real))  # taken out to keep p in range
    coefficient = jnp.mean(jnp.exp(logs - log_scale) * jnp.conj(nodes) ** order)
    return (
        jnp.log(coefficient.real if is_real else coefficient)
        + log_scale
        - order * jnp.log(radius)
        + math.lgamma(order + 1)
    )


def best_radius(log_p: Function, degree: int, order: int, x: Vector, e: Vector) -> Scalar:
    """Return the radius r that minimises |p|/r^order, and so the rounding of `log_derivative`.

    There the growth d log|p| / d log r equals `order`. The growth rises with r, so bisection finds
    the place. p is sampled at t = ir; for a complex x also at −ir, and the larger value counts.

    Near a repeated root, r is far below the size of x: it parts the `order` smallest eigenvalues
    from the others.
    """
    nodes = jnp.array([1j, -1j] if jnp.iscomplexobj(x) else [1j])

    def bisect(_: int, interval: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        log_radius, half_width = interval
        offsets = jnp.exp(log_radius) * nodes[:, None] * e
        logs, growths = jax.vmap(lambda offset: slope(log_p, x + offset, offset))(offsets)
        is_too_large = growths[jnp.argmax(logs.real)].real > order
        return log_radius + jnp.where(is_too_large, -half_width, half_width) / 2, half_width / 2

    size = jnp.linalg.norm(x) / jnp.linalg.norm(e)
    log_largest = jnp.log(4 * degree * jnp.where(size > 0, size, 1))
    middle = log_largest - _LOG_RADIUS_RANGE / 2
    half_width = jnp.full_like(log_largest, _LOG_RADIUS_RANGE / 2)
    log_radius, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (middle, half_width))
    return jnp.exp(log_radius)


def gradient_by_roots(
    log_p: Function, x: Vector, e: Vector, mu: Scalar, found: Roots, unit: Scalar
) -> tuple[Scalar, Vector]:
    """Return f̂_μ(x) = −μ log Σ exp(−λᵢ/μ) and its gradient, by Renegar's Proposition 3.3.

    That is in "Accelerated First-Order Methods for Hyperbolic Programming", arXiv:1512.07569.

    `found` has the eigenvalues λᵢ of x, and `unit` is their spread. The gradient is a weighted mean
    over them, to which a λ of multiplicity m contributes m·∇p^(m−1)(x − λe) / p^(m)(x − λe).

    Roots that cannot be told apart form a *cluster*, which counts as one repeated eigenvalue. Its
    derivative polynomials come from a circle around it that leaves the other roots outside.
    """
    rising = jnp.argsort(found.values.real)
    values = found.values.real[rising]
    degree = len(rising)
    uncertainties = 4 * (found.errors + jnp.abs(found.values.imag))[rising]
    eps = jnp.finfo(x.dtype).eps
    largest = jnp.max(jnp.abs(values))
    unit = jnp.maximum(unit, jnp.maximum(mu, 1e-3 * largest))
    # Merging two roots at a distance d makes an error of d/μ, and keeping them apart one of
    # eps·unit/d. The square root is the distance at which the two are equal.
    resolution = jnp.sqrt(eps * unit * mu) + 16 * eps * largest
    starts_a_cluster = jnp.diff(values) > resolution + uncertainties[1:] + uncertainties[:-1]
    labels = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(starts_a_cluster)])
    nodes = circle(degree + 2 - degree % 2, x)  # the least even number above the degree

    def mean_and_gradient(label: Scalar) -> tuple[Scalar, Vector]:
        """Return the mean of one cluster's roots, and the gradient of that mean."""
        members = labels == label
        m = jnp.sum(members)
        centre = jnp.sum(jnp.where(members, values, 0)) / m
        crowding = jnp.sum(jnp.where(members, 0, 1 / jnp.abs(values - centre)))
        radius = 1 / jnp.maximum(crowding, 1 / unit)
        points = (x + (radius * nodes[:, None] - centre) * e) / unit
        logs, log_gradients = jax.vmap(lambda point: gradient(log_p, point))(points)
        # These are the Taylor coefficients of ∇p and of p along e, up to a common factor.
        of_gradient = coefficients(jnp.exp(logs - jnp.max(logs.real))[:, None] * log_gradients)
        of_p = coefficients(jnp.exp(logs - jnp.max(logs.real)))
        # One Newton step on p^(m−1), whose root is simple, finds the cluster's mean. The error is
        # of the second order in the cluster's width.
        shift = -of_p[m - 1] / (m * of_p[m])
        normal = of_gradient[m - 1] + m * shift * of_gradient[m]  # ∇p^(m−1) after that step
        return centre - radius * shift.real, jnp.real(normal / (normal @ e))

    # Each root repeats its cluster's work, so a cluster enters the sums m times.
    eigenvalues, gradients = jax.lax.map(mean_and_gradient, labels)
    logits = -eigenvalues / mu
    return -mu * jax.nn.logsumexp(logits), jax.nn.softmax(logits) @ gradients
