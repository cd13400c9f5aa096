"""The block of a power cone. With φ = ∏xᵢ^αᵢ its barrier is −log(φ² − ‖z‖²) − Σ(1 − αᵢ) log xᵢ.

Formulas are in w = z/φ and ζ = 1 − ‖w‖², with κ = 2/ζ − 1.
"""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.barrier import Barrier

_NEWTON_STEPS = 10
_FAR = 40.0  # a β beyond which z is rounding


def _terms(alpha: Array, s: Array) -> tuple[Array, Array, Array, Array]:
    """x, φ, w and ζ."""
    x, z = jnp.split(s, [alpha.size])
    phi = jnp.exp(jnp.sum(alpha * jnp.log(x)))
    return x, phi, z / phi, 1 - jnp.sum((z / phi) ** 2)


def log_barrier(alpha: Array, s: Array) -> Array:
    x, _, _, zeta = _terms(alpha, s)
    return jnp.log(zeta) + jnp.sum((1 + alpha) * jnp.log(x))


@record
class PowerBlock(Barrier):
    @property
    def alpha(self) -> Array:
        return self.cone.weights

    def contains(self, s: Array) -> Array:
        return _terms(self.alpha, s)[3] > 0

    def holds(self, v: Array, noise: Array) -> Array:
        (x, z), (room, spare) = (jnp.split(each, [self.alpha.size]) for each in (v, noise))
        z = jnp.maximum(jnp.abs(z) - spare, 0)
        return jnp.where(z.any(), self.contains(jnp.append(x + room, z)), jnp.all(x >= 0))

    def as_primal(self, z: Array) -> Array:
        return jnp.append(z[: self.alpha.size] / self.alpha, z[self.alpha.size :])

    def gradient(self, s: Array) -> Array:
        x, phi, w, zeta = _terms(self.alpha, s)
        return jnp.append((1 + (2 / zeta - 1) * self.alpha) / x, -2 * w / (zeta * phi))

    def shadow(self, z: Array) -> Array:
        """With 1/κ = tanh θ, Σα log(1 + tanh θ/α) + log cosh θ = β, which is nearly linear in θ."""
        alpha, (u, v) = self.alpha, jnp.split(z, [self.alpha.size])
        beta = jnp.minimum(jnp.sum(alpha * jnp.log(u / alpha)) - jnp.log(jnp.sum(v**2)) / 2, _FAR)

        def newton(_: int, theta: Array) -> Array:
            t = jnp.tanh(theta)
            value = jnp.sum(alpha * jnp.log1p(t / alpha)) + jnp.log1p(jnp.sinh(theta) ** 2) / 2
            return theta + (beta - value) / ((1 - t**2) * jnp.sum(alpha / (alpha + t)) + t)

        t = jnp.tanh(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, beta / alpha.size))
        x = (1 + alpha / t) / u
        return jnp.append(x, -v * t / (1 + t) * jnp.exp(2 * jnp.sum(alpha * jnp.log(x))))

    def root(self, s: Array, u: Array) -> Array:
        alpha, (x, phi, w, zeta) = self.alpha, _terms(self.alpha, s)
        b = u[: alpha.size] / x
        mean = jnp.sum(alpha * b)
        turn = u[alpha.size :] / phi - mean * w
        rows = [b, jnp.sqrt((2 / zeta - 1) * alpha) * (b - mean), jnp.sqrt(2 / zeta) * turn]
        return jnp.append(jnp.concatenate(rows), 2 * jnp.sum(w * turn) / zeta - mean)

    def solve(self, s: Array, y: Array) -> Array:
        """In the unknowns of `root`, where only their mean ties the entries of x together."""
        alpha, (x, phi, w, zeta) = self.alpha, _terms(self.alpha, s)
        kappa, on_turn = 2 / zeta - 1, phi * y[alpha.size :]
        pull, damping = jnp.sum(w * on_turn), 1 / (1 + kappa * alpha)
        on_b, stiff = x * y[: alpha.size] + pull * alpha, jnp.sum(alpha**2 * damping) / kappa
        mean = (jnp.sum(alpha * damping * on_b) + stiff * pull) / (jnp.sum(alpha * damping) + stiff)
        last = (pull - mean) / kappa
        b = damping * (on_b + alpha * (kappa * mean + last))
        return jnp.append(x * b, phi * (zeta * on_turn / 2 + (mean - last) * w))
