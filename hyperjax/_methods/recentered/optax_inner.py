"""An optax transformation in place of AGM for the inner steps.

Optax works entry by entry, and knows neither the subspace nor the inner product. So its parameters
are coordinates in an orthonormal basis of the gradients seen so far, in units of the first γ.
"""

from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._methods.recentered.radial import SMOOTHING, Reach, oracle
from hyperjax._prepare.task import Settings

_BASIS = 24


def search(level: LevelSet, settings: Settings, guess: Reach, budget: Array) -> Reach:
    """As `radial.search`."""
    import optax  # slow to import, and only this method needs it

    optimiser = optax.with_extra_args_support(settings.inner)
    steepest = level.downhill

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, theta, state, basis, duals = carry
        unit, slot = best.first_gamma, best.gradients

        def evaluate(theta: Array) -> tuple[Array, ...]:
            move = steepest + level.flatten(unit * theta @ basis)
            return move, *oracle(level, settings.via, move, SMOOTHING * unit)

        move, gamma, value, gradient, projected = evaluate(theta)
        known = basis @ gradient
        fresh, dual = projected - known @ basis, gradient - known @ duals
        square = fresh @ dual
        weight = jnp.where(square > 1e-10 * (gradient @ projected), square**-0.5, 0)
        basis = basis.at[slot].set(weight * fresh, mode="drop")
        duals = duals.at[slot].set(weight * dual, mode="drop")

        @jax.custom_jvp
        def loss(theta: Array) -> Array:
            return -evaluate(theta)[2] / unit

        @loss.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            _, _, value, gradient, _ = evaluate(*primals)
            return -value / unit, -(basis @ gradient) @ tangents[0]

        slope = -(basis @ gradient)
        extras = {"value": -value / unit, "grad": slope, "value_fn": loss}
        updates, state = optimiser.update(slope, state, theta, **extras)
        return best.offer(move, gamma), theta + updates, state, basis, duals

    theta, basis = (
        jnp.zeros(_BASIS, steepest.dtype),
        jnp.zeros((_BASIS, steepest.size), steepest.dtype),
    )
    start = (guess.afresh(steepest), theta, optimiser.init(theta), basis, basis)
    return jax.lax.while_loop(lambda carry: carry[0].unfinished(budget), iterate, start)[0]
