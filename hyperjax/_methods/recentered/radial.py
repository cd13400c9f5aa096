"""The heart of a round: find the direction from e that goes farthest before it leaves the cone.

Among moves u that lower the objective by a fixed amount, AGM maximises f̂_μ(u). That is the paper's
equivalent problem, shifted by e. The radial projection of e + u is e + u/γ, with γ = −λ_min(u).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array
from hyperjax._cones.smoothing import soft_min
from hyperjax._methods.agm import AGM, advance, start_agm
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Settings

# μ as a share of γ.
SMOOTHING = 0.15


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
    """γ, f̂_μ, its gradient and that gradient's projection."""
    soft = soft_min(level.frame, level.slack_step(move), mu, via, rough=True)
    return -soft.smallest, soft.value, *level.reduce(level.pull_back(soft.gradient))


def search(level: LevelSet, settings: Settings, guess: Reach, budget: Array) -> Reach:
    """Spend `budget` gradients. μ follows γ, of which `guess` has last round's value."""
    steepest = level.downhill

    def iterate(carry: tuple[Reach, AGM, Array]) -> tuple[Reach, AGM, Array]:
        best, agm, mu = carry
        move = steepest + level.flatten(agm.query)
        gamma, _, gradient, projected = oracle(level, settings.via, move, mu)
        agm = advance(agm, gradient, projected)
        best = best.offer(move, gamma)._replace(lipschitz=agm.lipschitz * mu)
        wanted = SMOOTHING * best.gamma
        restart = (mu > 2 * wanted) | (mu < wanted / 2)
        again = start_agm(best.move - steepest, best.lipschitz / wanted)
        return best, select(restart, again, agm), jnp.where(restart, wanted, mu)

    mu = SMOOTHING * guess.first_gamma
    agm = start_agm(jnp.zeros_like(steepest), guess.lipschitz / mu)
    start = (guess.afresh(steepest), agm, mu)
    return jax.lax.while_loop(lambda carry: carry[0].unfinished(budget), iterate, start)[0]
