"""The paper's accelerated gradient method (AGM), as a machine that asks for one gradient at a time.

It maximises f̂, the smoothed least eigenvalue f̂_μ, over a subspace. P is the projection on that
subspace, and L a guess at the Lipschitz constant of P∇f̂. An iteration has three steps:

1. Let a > 0 solve a²/(A + a) = 2/L. Put y = x + a/(A + a)·(v − x), and try x⁺ = y + P∇f̂(y)/L.
2. Unless ⟨∇f̂(x⁺), P∇f̂(y)⟩ ≥ ‖P∇f̂(x⁺)‖², double L and go back to step 1.
3. Put x = x⁺, add a·P∇f̂(x) to v and a to A, and halve L.

So it needs the gradient at y, and then the one at the trial point. The caller evaluates `query` and
passes the result to `advance`. A compiled loop then holds one copy of the eigenvalue code, and can
stop on any budget.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._platform.loops import select


class AGM(NamedTuple):
    x: Vector  # the last accepted iterate
    v: Vector  # the first point, plus the weighted sum of the iterates' projected gradients
    weight: Scalar  # A, the sum of those weights
    lipschitz: Scalar  # L
    y: Vector
    ascent: Vector  # P∇f̂(y), once it is known
    is_at_trial: Flag  # whether the next gradient is the trial point's, and not y's
    gain: Scalar  # the weight a if the last gradient ended an iteration, else 0

    @property
    def query(self) -> Vector:
        """The point at which the next gradient is wanted."""
        return jnp.where(self.is_at_trial, self.y + self.ascent / self.lipschitz, self.y)


def start_agm(x: Vector, lipschitz: Scalar) -> AGM:
    """Begin at x with this guess of L, which the paper writes as L₁•/μ."""
    zero = xp.full((), 0, x)
    return AGM(
        x=x,
        v=x,
        weight=zero,
        lipschitz=zero + lipschitz,
        y=x,
        ascent=xp.zeros_like(x),
        is_at_trial=np.False_,
        gain=zero,
    )


def _next_weight(weight: Scalar, lipschitz: Scalar) -> Scalar:
    """Return the positive root a of a² / (A + a) = 2 / L."""
    return (1 + jnp.sqrt(1 + 2 * weight * lipschitz)) / lipschitz


def advance(state: AGM, gradient: Vector, projected: Vector) -> AGM:
    """Return the next state, given ∇f̂(query) as a linear functional, and its projection.

    The projection is a move, taken in the method's inner product. So `gradient @ move` is the inner
    product of P∇f̂ with a move in the subspace, and `gradient @ projected` is ‖P∇f̂‖².

    The query was y or a trial point. Both outcomes are computed, and one is selected at the end.
    """
    # Step 2. The paper states it with y − x⁺, which is −ascent/L.
    is_accepted = gradient @ state.ascent >= gradient @ projected

    # Step 3.
    gain = jnp.where(is_accepted, _next_weight(state.weight, state.lipschitz), 0)
    x = jnp.where(is_accepted, state.query, state.x)
    v = state.v + gain * projected
    weight = state.weight + gain
    lipschitz = jnp.where(is_accepted, state.lipschitz / 2, 2 * state.lipschitz)
    # L is bounded because every trial succeeds where f̂ is flat, and none does where it is noise.
    eps = jnp.finfo(lipschitz.dtype).eps
    lipschitz = jnp.clip(lipschitz, eps**2, eps**-3)

    # Step 1.
    a = _next_weight(weight, lipschitz)
    after_trial = AGM(
        x=x,
        v=v,
        weight=weight,
        lipschitz=lipschitz,
        y=x + a / (weight + a) * (v - x),
        ascent=state.ascent,
        # While A = 0, y is the first point whatever L is, and its gradient is known already.
        is_at_trial=weight == 0,
        gain=gain,
    )
    after_y = state._replace(
        ascent=projected, is_at_trial=jnp.array(True), gain=jnp.zeros_like(gain)
    )
    return select(state.is_at_trial, after_trial, after_y)
