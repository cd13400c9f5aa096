"""The paper's accelerated gradient method (AGM), as a machine that asks for one gradient at a time.

It maximises f̂_μ over a subspace. An iteration needs the gradient at y, then the one at the trial
point x, and repeats with L doubled if the trial fails. The caller evaluates `query` and passes the
result to `advance`, so a kernel holds one copy of the eigenvalue code and can stop on any budget.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import select


class AGM(NamedTuple):
    x: Array  # x_k, the last accepted iterate
    v: Array
    weight: Array  # A_k
    lipschitz: Array  # L
    y: Array
    ascent: Array  # P∇f̂(y), once it is known
    trying: Array  # whether the next gradient is the trial point's
    gain: Array  # a if the last gradient ended an iteration, else 0

    @property
    def query(self) -> Array:
        return jnp.where(self.trying, self.y + self.ascent / self.lipschitz, self.y)


def start_agm(x: Array, lipschitz: Array) -> AGM:
    """Begin at x with the guess L = L₁•/μ."""
    zero = xp.full((), 0, x)
    return AGM(x, x, zero, zero + lipschitz, x, xp.zeros_like(x), np.False_, zero)


def _coefficient(weight: Array, lipschitz: Array) -> Array:
    """The positive root a of a² / (A + a) = 2 / L."""
    return (1 + jnp.sqrt(1 + 2 * weight * lipschitz)) / lipschitz


def advance(state: AGM, gradient: Array, projected: Array) -> AGM:
    """Take ∇f̂(query), as a linear functional, and its projection P∇f̂(query)."""
    x, v, weight, lipschitz, y, ascent, trying, gain = state
    # Step 2. With y − x = −ascent/L, it reads ⟨∇f̂(x), ascent⟩ ≥ ‖P∇f̂(x)‖².
    accepted = gradient @ ascent >= gradient @ projected
    # Step 3.
    gain = jnp.where(accepted, _coefficient(weight, lipschitz), 0)
    x = jnp.where(accepted, state.query, x)
    v, weight = v + gain * projected, weight + gain
    lipschitz = jnp.where(accepted, lipschitz / 2, 2 * lipschitz)
    # Where f̂ is flat every trial succeeds, and where it is noise none does.
    eps = jnp.finfo(lipschitz.dtype).eps
    lipschitz = jnp.clip(lipschitz, eps**2, eps**-3)
    # Step 1. While A = 0, y is x₀ whatever L is, and its gradient is known already.
    a = _coefficient(weight, lipschitz)
    y = x + a / (weight + a) * (v - x)
    judged = AGM(x, v, weight, lipschitz, y, ascent, weight == 0, gain)
    waiting = state._replace(ascent=projected, trying=jnp.array(True), gain=jnp.zeros_like(gain))
    return select(trying, judged, waiting)
