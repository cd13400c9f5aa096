"""All the roots: eigenvalues of the companion matrix, polished on p itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._polynomials.line import Function, Moments, slope

_PATIENCE = 40


class Roots(NamedTuple):
    values: Array  # complex
    errors: Array  # estimates
    unreal: Array  # whether each is clearly off the real axis


def circle(count: int, like: Array) -> Array:
    """The roots of unity, turned by half a step so that an even number of them misses the reals."""
    nodes = np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
    return jnp.asarray(nodes, jnp.result_type(like, 1j))


def coefficients(samples: Array) -> Array:
    """The coefficients of a polynomial from its values on `circle`, along the first axis."""
    count = len(samples)
    turn = jnp.asarray(np.exp(-1j * np.pi * np.arange(count) / count) / count, samples.dtype)
    return jnp.fft.fft(samples, axis=0) * turn.reshape(-1, *(1,) * (samples.ndim - 1))


def spread(degree: int, known: Moments) -> Array:
    """The eigenvalues' standard deviation, or 1 where that is 0."""
    return jnp.sqrt(jnp.where(known.scatter > 0, known.scatter / degree, 1))


def companion_matrix(log_p: Function, degree: int, x: Array, e: Array) -> Array:
    """A real matrix with the eigenvalues of x, which should have mean 0 and spread about 1."""
    nodes = circle(degree + 2 - degree % 2, x)
    logs = jax.vmap(lambda node: log_p(x - node * e))(nodes)
    terms = coefficients(jnp.exp(logs - jax.lax.stop_gradient(jnp.max(logs.real))))
    last_column = -jnp.real(terms[:degree] / terms[degree])
    return jnp.eye(degree, k=-1, dtype=x.dtype).at[:, -1].set(last_column)


def roots(log_p: Function, degree: int, x: Array, e: Array, known: Moments, steps: int) -> Roots:
    """The companion matrix keeps 16/m digits of an m-fold root, and few at a high degree.

    Aberth's iteration then works on p's own logarithmic derivative, and so reaches whatever
    accuracy the user's formula has.
    """
    unit = spread(degree, known)
    centred = (x - known.mean * e) / unit
    matrix = companion_matrix(log_p, degree, centred, e)
    guess = jnp.linalg.eigvals(jnp.nan_to_num(matrix, posinf=0, neginf=0))
    # Aberth's iteration cannot part equal points, nor bring a conjugate pair onto the real axis.
    nudge = 1e-3 * jnp.asarray(np.exp(2.4j * (np.arange(degree) + 0.3)), guess.dtype)
    reach = degree**0.5
    start = jnp.where(jnp.abs(guess) < 2 * reach, guess, 1e3 * reach * nudge) + nudge
    found, errors = _aberth(log_p, centred, e, start, steps)
    unit = jnp.where(known.scatter > 0, unit, 0)
    return Roots(known.mean + unit * found, unit * errors, _unreal(log_p, centred, e, found))


def _unreal(log_p: Function, x: Array, e: Array, found: Array) -> Array:
    """With real roots alone, |p| could not fall on the way from the real axis to a point.

    Rounding scatters a repeated root into the plane too. But there |p| is noise, which changes
    when its argument is turned by a complex factor.
    """
    turns = jnp.asarray(np.exp(1j * np.arange(6)), found.dtype)

    def one(z: Array) -> Array:
        near = z.real + 1j * z.imag * jnp.asarray([0.9, 0.99], x.dtype)
        points = turns[:, None, None] * (x - near[:, None] * e) / jnp.maximum(jnp.abs(z), 1)
        logs = jax.vmap(jax.vmap(log_p))(points).real
        return (logs[0, 0] - logs[0, 1] > 1) & (jnp.ptp(logs, axis=0).max() < 0.01)

    return jax.lax.map(one, found) & (jnp.abs(found.imag) > 30 * jnp.finfo(x.dtype).eps ** 0.5)


def _aberth(log_p: Function, x: Array, e: Array, start: Array, steps: int) -> tuple[Array, Array]:
    eps, others = jnp.finfo(x.dtype).eps, ~jnp.eye(start.size, dtype=bool)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, _, best, idle, count = carry
        units = jnp.maximum(jnp.abs(z), 1)
        ratio = jax.vmap(lambda at, unit: slope(log_p, (x - at * e) / unit, e)[1] / unit)(z, units)
        gaps = z[:, None] - z
        repulsion = jnp.sum(jnp.where(others & (gaps != 0), 1 / gaps, 0), axis=1)
        step = 1 / (ratio + repulsion)
        step = jnp.where(jnp.isfinite(step), step, 0)
        worst = jnp.max(jnp.abs(step) / units)
        idle = jnp.where(worst < 0.7 * best, 0, idle + 1)
        return z + step, jnp.abs(step), jnp.where(idle == 0, worst, best), idle, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, best, idle, count = carry
        return (best > 2 * eps) & (idle < _PATIENCE + start.size) & (count < steps)

    infinite, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    found = jax.lax.while_loop(unfinished, iterate, (start, start.real, infinite, zero, zero))
    return found[0], found[1]


def root_tangents(log_p: Function, x: Array, e: Array, values: Array, unit: Array) -> Array:
    """Zeros whose derivatives are those of the roots `values`; if repeated, of their mean."""
    offset = 1j * jnp.finfo(x.dtype).eps ** 0.4 * unit

    def one(root: Array) -> Array:
        value, ratio = slope(log_p, (x - (root + offset) * e) / unit, e)
        change = value - jax.lax.stop_gradient(value)
        return unit * jnp.real(change / jax.lax.stop_gradient(ratio))

    return jax.vmap(one)(values)
