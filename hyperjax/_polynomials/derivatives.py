"""The derivative polynomials p^(m)(x) = (d/dt)^m p(x + te) at 0, by DFT interpolation."""

import math

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array
from hyperjax._polynomials.companion import Roots, circle, coefficients
from hyperjax._polynomials.line import Function, gradient, slope

_BISECTIONS = 7
_RADII = 36.0  # the range of log(radius) that is searched


def log_derivative(
    log_p: Function, degree: int, order: int, x: Array, e: Array, radius: Array
) -> Array:
    """log p^(order)(x), from p on a circle around x. NaN for a real x where that is negative."""
    # Coefficient m is confused with m ± count, and those do not exist.
    count = max(order, degree - order) + 1
    nodes = circle(count + count % 2, x)
    real = not jnp.iscomplexobj(x)
    nodes = nodes[: len(nodes) // 2] if real else nodes
    logs = jax.vmap(lambda node: log_p(x + radius * node * e))(nodes)
    logs -= log_p(e.astype(logs.dtype))
    top = jax.lax.stop_gradient(jnp.max(logs.real))
    mean = jnp.mean(jnp.exp(logs - top) * jnp.conj(nodes) ** order)
    return (
        jnp.log(mean.real if real else mean)
        + top
        - order * jnp.log(radius)
        + math.lgamma(order + 1)
    )


def best_radius(log_p: Function, degree: int, order: int, x: Array, e: Array) -> Array:
    """The radius r that minimises |p|/r^order on the circle, and with it the rounding error.

    Near a repeated root it is far below the size of x: it parts the `order` smallest eigenvalues
    from the others.
    """
    signs = jnp.array([1j, -1j] if jnp.iscomplexobj(x) else [1j])

    def halve(_: int, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = interval
        steps = jnp.exp(middle) * signs[:, None] * e
        values, growth = jax.vmap(lambda step: slope(log_p, x + step, step))(steps)
        too_large = growth[jnp.argmax(values.real)].real > order
        return middle + jnp.where(too_large, -width, width) / 2, width / 2

    size = jnp.linalg.norm(x) / jnp.linalg.norm(e)
    top = jnp.log(4 * degree * jnp.where(size > 0, size, 1))
    start = (top - _RADII / 2, jnp.full_like(top, _RADII / 2))
    return jnp.exp(jax.lax.fori_loop(0, _BISECTIONS, halve, start)[0])


def gradient_by_roots(
    log_p: Function, x: Array, e: Array, mu: Array, found: Roots, unit: Array
) -> tuple[Array, Array]:
    """f̂_μ and its gradient by Proposition 3.3.

    An eigenvalue λ of multiplicity m contributes m·∇p^(m−1)(x − λe) / p^(m)(x − λe). Roots that
    cannot be told apart count as one.
    """
    order = jnp.argsort(found.values.real)
    values, degree = found.values.real[order], len(order)
    doubt = 4 * (found.errors + jnp.abs(found.values.imag))[order]
    # Merging two roots at a distance d costs d/μ, and keeping them apart costs eps/d.
    eps, size = jnp.finfo(x.dtype).eps, jnp.max(jnp.abs(values))
    unit = jnp.maximum(unit, jnp.maximum(mu, 1e-3 * size))
    close = jnp.sqrt(eps * unit * mu) + 16 * eps * size
    parted = jnp.diff(values) > close + doubt[1:] + doubt[:-1]
    cluster = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(parted)])
    nodes = circle(degree + 2 - degree % 2, x)

    def one(label: Array) -> tuple[Array, Array]:
        members = cluster == label
        m = jnp.sum(members)
        centre = jnp.sum(jnp.where(members, values, 0)) / m
        radius = 1 / jnp.maximum(
            jnp.sum(jnp.where(members, 0, 1 / jnp.abs(values - centre))), 1 / unit
        )
        points = (x + (radius * nodes[:, None] - centre) * e) / unit
        logs, gradients = jax.vmap(lambda point: gradient(log_p, point))(points)
        terms = coefficients(jnp.exp(logs - jnp.max(logs.real))[:, None] * gradients)
        # One Newton step on p^(m−1), whose root is simple, finds the cluster's mean exactly.
        samples = coefficients(jnp.exp(logs - jnp.max(logs.real)))
        shift = -samples[m - 1] / (m * samples[m])
        term = terms[m - 1] + m * shift * terms[m]
        return centre - radius * shift.real, jnp.real(term / (term @ e))

    eigenvalues, gradients = jax.lax.map(one, cluster)
    logits = -eigenvalues / mu
    return -mu * jax.nn.logsumexp(logits), jax.nn.softmax(logits) @ gradients
