"""Derivatives of log p along a line, by JAX's automatic differentiation.

The eigenvalues λᵢ(x) are the roots of λ ↦ p(x − λe), so p(x + te) = p(e) ∏(λᵢ + t). Derivatives of
log p therefore give sums over the eigenvalues without finding any of them:

- at x along e, the first is Σ 1/λᵢ, and minus the second is Σ 1/λᵢ²;
- at e along x, the first is Σ λᵢ, and minus the second is Σ λᵢ².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Flag, Scalar, Vector

Function = Callable[[Vector], Scalar]
# A function of (x, along) that returns what `curve` does, for one polynomial. The first result may
# be off by a constant: it matters only whether it is finite.
Curve = Callable[[Vector, Vector], tuple[Scalar, Scalar, Scalar]]

# A guard for `balanced`, since a p that is 0 or ∞ at e stays so at every multiple.
_MOST_RESCALINGS = 30


class Moments(NamedTuple):
    """The eigenvalues' mean, and the sum of their squared distances from it."""

    mean: Scalar
    scatter: Scalar


def slope(log_p: Function, x: Vector, along: Vector) -> tuple[Scalar, Scalar]:
    """Return log p(x), and its derivative along a vector."""
    return jax.jvp(log_p, (x,), (along.astype(x.dtype),))


def curve(log_p: Function, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
    """Return log p(x), its derivative along a vector, and minus its second derivative."""
    (value, first), (_, second) = jax.jvp(lambda point: slope(log_p, point, along), (x,), (along,))
    return value, first, -second


def moments(log_p: Function, degree: int, x: Vector, e: Vector) -> Moments:
    """Return the moments of x's eigenvalues, from two derivatives of log p at e."""
    mean = slope(log_p, e, x)[1] / degree
    # Taking the mean out of x first spares the cancellation in Σ λᵢ² − degree·mean².
    _, _, scatter = curve(log_p, e, x - mean * e)
    return Moments(mean, jnp.maximum(scatter, 0))


def gradient(log_p: Function, x: Vector) -> tuple[Scalar, Vector]:
    """Return log p(x) and its gradient, at a real or a complex x."""
    value, pull_back = jax.vjp(log_p, x)
    return value, pull_back(jnp.ones_like(value))[0]


class _Rescaling(NamedTuple):
    steps: Scalar
    log_scale: Scalar
    going: Flag


def balanced(log_p: Function, degree: int, e: Vector) -> Scalar:
    """Return the t for which p(te) is near 1, so that p stays in range at the points around te.

    Since log p(te) = log p(e) + degree·log t, one finite value of log p gives t. While p overflows
    or underflows, t is changed by enough to move p across most of the range on that side of 1.
    """
    assumed_log = -0.8 * jnp.log(jnp.finfo(e.dtype).tiny)  # stands for an infinite |log p|

    def rescale(old: _Rescaling) -> _Rescaling:
        value = log_p(jnp.exp(old.log_scale) * e)
        error = jnp.nan_to_num(value, nan=0, posinf=assumed_log, neginf=-assumed_log)
        return _Rescaling(
            steps=old.steps + 1,
            log_scale=old.log_scale - error / degree,
            going=jnp.isinf(value) & (old.steps < _MOST_RESCALINGS),
        )

    start = _Rescaling(steps=jnp.int32(0), log_scale=jnp.zeros((), e.dtype), going=jnp.array(True))
    return jnp.exp(jax.lax.while_loop(lambda state: state.going, rescale, start).log_scale)
