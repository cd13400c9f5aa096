"""The heart of a round: find the direction from e that goes farthest before it leaves the cone.

Among moves u that lower the objective by a fixed amount, AGM maximises f̂_μ(u). That is the paper's
equivalent problem, shifted by e. The radial projection of e + u is e + u/γ, with γ = −λ_min(u).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, select
from hyperjax._cones.frame import soft_weights
from hyperjax._cones.smoothing import soft_min
from hyperjax._methods.agm import AGM, advance, start_agm
from hyperjax._methods.recentered.geometry import LevelSet
from hyperjax._prepare.task import Settings

# μ as a share of γ, early and late in a search.
COARSE, _FINE = 0.15, 0.05


class Reach(NamedTuple):
    move: Array
    gamma: Array
    first_gamma: Array  # that of the steepest direction, where the search began
    lipschitz: Array  # L·μ, which changes little from round to round
    gradients: Array

    def afresh(self, move: Array) -> "Reach":
        return self._replace(move=move, gamma=jnp.inf + self.gamma, gradients=jnp.int32(0))

    def offer(self, move: Array, gamma: Array) -> "Reach":
        """Count one gradient, and keep its move if that is the best."""
        better = gamma < self.gamma
        return self._replace(
            move=jnp.where(better, move, self.move),
            gamma=jnp.where(better, gamma, self.gamma),
            first_gamma=jnp.where(self.gradients == 0, gamma, self.first_gamma),
            gradients=self.gradients + 1,
        )

    def unfinished(self, budget: Array) -> Array:
        usable = (self.gradients == 0) | ((self.gamma > 0) & (self.gamma < jnp.inf))
        return usable & (self.gradients < budget)


def oracle(level: LevelSet, via: str, move: Array, mu: Array) -> tuple[Array, Array, Array, Array]:
    """γ, f̂_μ, its gradient and that gradient's projection. t counts as one more eigenvalue."""
    geometry = level.geometry
    soft = soft_min(geometry.frame, geometry.slack_step(move), mu, via, rough=True)
    of_t = jnp.where(geometry.relaxed, geometry.over_t(move[-1]), jnp.inf)
    value, weights = soft_weights(jnp.stack([soft.value, of_t]), mu)
    gradient = geometry.pull_back(weights[0] * soft.gradient, geometry.over_t(weights[1]))
    return -jnp.minimum(soft.smallest, of_t), value, *level.project(gradient)


def search(level: LevelSet, settings: Settings, guess: Reach, budget: Array) -> Reach:
    """Spend `budget` gradients. μ follows γ, of which `guess` has last round's value."""
    steepest = -level.steepest / jnp.sqrt(level.slope_squared)

    def iterate(carry: tuple[Reach, AGM, Array]) -> tuple[Reach, AGM, Array]:
        best, agm, mu = carry
        move = steepest + level.flatten(agm.query)
        gamma, _, gradient, projected = oracle(level, settings.via, move, mu)
        agm = advance(agm, gradient, projected)
        best = best.offer(move, gamma)._replace(lipschitz=agm.lipschitz * mu)
        used = best.gradients
        wanted = jnp.where(used < jnp.maximum(budget // 2, 8), COARSE, _FINE) * best.gamma
        restart = (mu > 1.9 * wanted) | (mu < wanted / 1.9)
        again = start_agm(best.move - steepest, best.lipschitz / wanted)
        return best, select(restart, again, agm), jnp.where(restart, wanted, mu)

    mu = COARSE * guess.first_gamma
    agm = start_agm(jnp.zeros_like(steepest), guess.lipschitz / mu)
    start = (guess.afresh(steepest), agm, mu)
    return jax.lax.while_loop(lambda carry: carry[0].unfinished(budget), iterate, start)[0]
