"""The block of the exponential cone. Its barrier is −log(ψyz), with ψ = y log(z/y) − x."""

import math

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.barrier import Barrier

_NEWTON_STEPS = 5  # from half of β they reach the rounding, whatever β is


def _terms(s: Array) -> tuple[Array, Array]:
    """log(z/y), and ψ."""
    ratio = jnp.log(s[2] / s[1])
    return ratio, s[1] * ratio - s[0]


def log_barrier(s: Array) -> Array:
    return jnp.log(_terms(s)[1]) + jnp.log(s[1]) + jnp.log(s[2])


@record
class ExponentialBlock(Barrier):
    def contains(self, s: Array) -> Array:
        return (s[1] > 0) & (_terms(s)[1] > 0)

    def holds(self, v: Array, noise: Array) -> Array:
        """The closure adds the points with y = 0, x ≤ 0 and z ≥ 0."""
        x, y, z = v[0] - noise[0], v[1], v[2] + noise[2]
        return jnp.where(y == 0, (x <= 0) & (z >= 0), self.contains(jnp.stack([x, y, z])))

    def as_primal(self, z: Array) -> Array:
        """The dual cone is −u·exp(v/u − 1) ≤ w."""
        return jnp.stack([-z[1], -z[0], math.e * z[2]])

    def gradient(self, s: Array) -> Array:
        (_, y, z), (ratio, psi) = s, _terms(s)
        return jnp.stack([-1 / psi, (ratio - 1) / psi + 1 / y, (y / psi + 1) / z])

    def shadow(self, z: Array) -> Array:
        """Its ψ is −1/u, and t = ψ/y solves t + log(1 + t) = β. That is concave in t."""
        psi = -1 / z[0]
        beta = _terms(self.as_primal(z))[1] * psi

        def newton(_: int, t: Array) -> Array:
            return t + (beta - t - jnp.log1p(t)) * (1 + t) / (2 + t)

        t = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, beta / 2)
        y, last = psi / t, (1 / t + 1) / z[2]
        return jnp.stack([y * (z[1] * psi + 1) - 2 * psi, y, last])

    def root(self, s: Array, u: Array) -> Array:
        (_, y, z), (ratio, psi) = s, _terms(s)
        b, c = u[1] / y, u[2] / z
        slope = (ratio * u[1] + y * (c - b) - u[0]) / psi
        return jnp.stack([slope, jnp.sqrt(y / psi) * (b - c), b, c])

    def solve(self, s: Array, y: Array) -> Array:
        """x is in the first row of the root alone, which leaves two unknowns."""
        ratio, psi = _terms(s)
        first, second = s[1] * (y[1] + y[0] * (ratio - 1)), s[2] * y[2] + y[0] * s[1]
        mean, half = (first + second) / 2, (first - second) / (2 + 4 * s[1] / psi)
        dy = s[1] * (mean + half)
        return jnp.stack([ratio * dy - 2 * s[1] * half + y[0] * psi**2, dy, s[2] * (mean - half)])
