"""All the eigenvalues of x, which are the roots of λ ↦ p(x − λe), given only log p.

1. x is shifted along e and scaled, so that the roots have mean 0 and standard deviation 1.
2. A Fourier transform of p's values on the unit circle gives the coefficients in λ.
3. The eigenvalues of their companion matrix estimate the roots. They keep only 16/m digits of an
   m-fold root, and few at a high degree.
4. Aberth's iteration polishes them on p's own logarithmic derivative, and so reaches whatever
   accuracy the user's formula has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array, Flag, Mask, Matrix, Scalar, Vector
from hyperjax._polynomials.line import Function, Moments, slope

# Aberth's iteration makes progress when its largest step falls below this share of the last such.
_PROGRESS = 0.7
# It gives up after this many steps without progress, and one more for each root.
_PATIENCE = 40


class Roots(NamedTuple):
    values: Vector  # complex
    errors: Vector  # an estimate for each: the size of its last correction
    unreal: Mask  # whether each is clearly off the real axis, so that p is not hyperbolic


def circle(count: int, like: Array) -> Vector:
    """Return the roots of unity, turned by half a step so that an even count misses the reals."""
    nodes = np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
    return jnp.asarray(nodes, jnp.result_type(like, 1j))


def coefficients(samples: Array) -> Array:
    """Return a polynomial's coefficients, lowest power first, from its values at `circle`'s nodes.

    Both lie along the first axis. There must be more samples than the degree.
    """
    count = len(samples)
    # These undo the half step by which the nodes are turned, and normalise the transform.
    factors = jnp.asarray(np.exp(-1j * np.pi * np.arange(count) / count) / count, samples.dtype)
    return jnp.fft.fft(samples, axis=0) * factors.reshape(-1, *(1,) * (samples.ndim - 1))


def spread(degree: int, known: Moments) -> Scalar:
    """Return the eigenvalues' standard deviation, or 1 where that is 0."""
    return jnp.sqrt(jnp.where(known.scatter > 0, known.scatter / degree, 1))


def companion_matrix(log_p: Function, degree: int, x: Vector, e: Vector) -> Matrix:
    """Return a real matrix with x's eigenvalues, which should have mean 0 and spread near 1."""
    nodes = circle(degree + 2 - degree % 2, x)  # the least even number above the degree
    logs = jax.vmap(lambda node: log_p(x - node * e))(nodes)
    # Only the coefficients' ratios matter, so p is divided by its largest value to stay in range.
    by_power = coefficients(jnp.exp(logs - jax.lax.stop_gradient(jnp.max(logs.real))))
    last_column = -jnp.real(by_power[:degree] / by_power[degree])
    return jnp.eye(degree, k=-1, dtype=x.dtype).at[:, -1].set(last_column)


def roots(log_p: Function, degree: int, x: Vector, e: Vector, known: Moments, steps: int) -> Roots:
    """Return the eigenvalues of x, unsorted, after at most `steps` of Aberth's iteration."""
    unit = spread(degree, known)
    centred = (x - known.mean * e) / unit
    matrix = companion_matrix(log_p, degree, centred, e)
    guess = jnp.linalg.eigvals(jnp.nan_to_num(matrix, posinf=0, neginf=0))

    # Aberth's iteration cannot part equal points, nor bring a conjugate pair onto the real axis.
    # So each guess is nudged its own way. The angles are 2.4 apart, which is the golden angle.
    nudge = 1e-3 * jnp.asarray(np.exp(2.4j * (np.arange(degree) + 0.3)), guess.dtype)
    # The squares of the centred roots sum to the degree, which bounds each of them. A guess far
    # beyond that bound is replaced by a point on the circle of that radius.
    bound = degree**0.5
    start = jnp.where(jnp.abs(guess) < 2 * bound, guess, 1e3 * bound * nudge) + nudge
    polished, errors = _aberth(log_p, centred, e, start, steps)

    unit = jnp.where(known.scatter > 0, unit, 0)  # with no scatter, every root is the mean
    return Roots(
        values=known.mean + unit * polished,
        errors=unit * errors,
        unreal=_is_clearly_unreal(log_p, centred, e, polished),
    )


def _is_clearly_unreal(log_p: Function, x: Vector, e: Vector, estimates: Vector) -> Mask:
    """Return which estimates are truly roots off the real axis, and not put there by rounding.

    If all roots were real, |p| would rise on the way from the real axis to any point. So the test
    is that it falls, between 90% and 99% of the way to the estimate.

    Rounding scatters a repeated real root into the plane too, but near those points |p| is noise.
    Multiplying p's argument by a phase keeps |p| and changes its rounding, which shows the noise.
    """
    phases = jnp.asarray(np.exp(1j * np.arange(6)), estimates.dtype)

    def falls_towards(z: Scalar) -> Flag:
        on_the_way = z.real + 1j * z.imag * jnp.asarray([0.9, 0.99], x.dtype)
        points = phases[:, None, None] * (x - on_the_way[:, None] * e) / jnp.maximum(jnp.abs(z), 1)
        logs = jax.vmap(jax.vmap(log_p))(points).real  # (phases, 2)
        # Ten times nearer to a simple root, log |p| is lower by 2.3.
        falls = logs[0, 0] - logs[0, 1] > 1
        has_digits = jnp.ptp(logs, axis=0).max() < 0.01
        return falls & has_digits

    rounding = 30 * jnp.finfo(x.dtype).eps ** 0.5  # a double root scatters by about √eps
    return jax.lax.map(falls_towards, estimates) & (jnp.abs(estimates.imag) > rounding)


class _Polishing(NamedTuple):
    z: Vector  # the estimates of the roots
    errors: Vector  # the size of each one's last correction
    best: Scalar  # the largest relative correction, at the last step that made progress
    idle: Scalar  # the steps since then
    steps: Scalar


def _aberth(
    log_p: Function, x: Vector, e: Vector, start: Vector, most_steps: int
) -> tuple[Vector, Vector]:
    """Polish all the roots together, and return them with the sizes of their last corrections.

    Estimate zᵢ takes Newton's step for p(x − ze)/∏ⱼ(z − zⱼ), where j runs over the other estimates.
    They so repel each other, and no two settle on one simple root.
    """
    eps = jnp.finfo(x.dtype).eps
    off_diagonal = ~jnp.eye(start.size, dtype=bool)

    def attraction_at(z: Scalar, unit: Scalar) -> Scalar:
        """Return Σ 1/(λᵢ − z) over the true roots. Dividing by `unit` keeps p in range."""
        return slope(log_p, (x - z * e) / unit, e)[1] / unit

    def iterate(old: _Polishing) -> _Polishing:
        z = old.z
        units = jnp.maximum(jnp.abs(z), 1)
        attraction = jax.vmap(attraction_at)(z, units)
        gaps = z[:, None] - z
        repulsion = jnp.sum(jnp.where(off_diagonal & (gaps != 0), 1 / gaps, 0), axis=1)
        correction = 1 / (attraction + repulsion)
        correction = jnp.where(jnp.isfinite(correction), correction, 0)
        largest = jnp.max(jnp.abs(correction) / units)
        idle = jnp.where(largest < _PROGRESS * old.best, 0, old.idle + 1)
        return _Polishing(
            z=z + correction,
            errors=jnp.abs(correction),
            best=jnp.where(idle == 0, largest, old.best),
            idle=idle,
            steps=old.steps + 1,
        )

    def is_unfinished(state: _Polishing) -> Flag:
        patience = _PATIENCE + start.size
        return (state.best > 2 * eps) & (state.idle < patience) & (state.steps < most_steps)

    zero = jnp.int32(0)
    infinity = jnp.full((), jnp.inf, x.dtype)
    # The first `errors` only give the shape and the dtype.
    initial = _Polishing(z=start, errors=start.real, best=infinity, idle=zero, steps=zero)
    final = jax.lax.while_loop(is_unfinished, iterate, initial)
    return final.z, final.errors


def root_tangents(log_p: Function, x: Vector, e: Vector, values: Vector, unit: Scalar) -> Vector:
    """Return zeros whose derivatives are those of the roots `values`; if repeated, of their mean.

    Differentiating p(x − λe) = 0 gives dλ = d(log p)/(∇log p·e). Both are infinite at the root, so
    they are taken a little off the real axis. `unit` is the spread of the roots.
    """
    offset = 1j * jnp.finfo(x.dtype).eps ** 0.4 * unit

    def tangent_of(root: Scalar) -> Scalar:
        value, along_e = slope(log_p, (x - (root + offset) * e) / unit, e)
        change = value - jax.lax.stop_gradient(value)  # zero, with the derivatives of log p
        return unit * jnp.real(change / jax.lax.stop_gradient(along_e))

    return jax.vmap(tangent_of)(values)
