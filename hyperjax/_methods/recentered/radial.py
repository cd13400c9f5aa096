"""Search for the direction from e that goes farthest before it leaves the cone.

Eigenvalues are relative to e's slack. For a move u, let γ = −λ_min(u). The ray from e through e + u
meets the cone's boundary at e + u/γ, which is the *radial projection*. So among the moves that
lower the objective by one fixed amount, the best has the least γ.

That is the paper's equivalent problem, shifted by e. Its accelerated gradient method (AGM)
maximises f̂_μ(u), which is λ_min(u) smoothed by the parameter μ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._cones.smoothing import soft_min
from hyperjax._methods.agm import AGM, advance, start_agm
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Settings

# μ as a share of γ. A smaller share follows λ_min more closely, but shortens AGM's steps.
SMOOTHING = 0.15


class BestMove(NamedTuple):
    """The best move of a search, with what the next round's search takes as its guesses."""

    move: Vector
    gamma: Scalar  # its γ; 0 or less if the ray never leaves the cone
    first_gamma: Scalar  # the γ of the steepest direction, where the search began
    lipschitz: Scalar  # AGM's L times μ, which changes little from round to round
    gradients: Scalar  # the number that this search has spent

    def restarted(self, move: Vector) -> "BestMove":
        """Return the start of a new search, which keeps the guesses and has γ = ∞."""
        return self._replace(move=move, gamma=jnp.inf + self.gamma, gradients=jnp.int32(0))

    def offer(self, move: Vector, gamma: Scalar) -> "BestMove":
        """Count one gradient, and keep its move if that is the best."""
        is_better = gamma < self.gamma
        return self._replace(
            move=jnp.where(is_better, move, self.move),
            gamma=jnp.where(is_better, gamma, self.gamma),
            first_gamma=jnp.where(self.gradients == 0, gamma, self.first_gamma),
            gradients=self.gradients + 1,
        )

    def unfinished(self, budget: Scalar) -> Flag:
        """Whether to go on. A search ends early if it has found a ray, or has no finite γ."""
        can_improve = (self.gradients == 0) | ((self.gamma > 0) & (self.gamma < jnp.inf))
        return can_improve & (self.gradients < budget)


class SmoothedMove(NamedTuple):
    """What one gradient shows of a move."""

    gamma: Scalar
    value: Scalar  # f̂_μ
    gradient: Vector  # of f̂_μ, as a functional on the level set
    projected: Vector  # that gradient's projection on the level set


def evaluate_move(level: LevelSet, via: str, move: Vector, mu: Scalar) -> SmoothedMove:
    """Compute one gradient. A few digits are enough, since it only steers the search.

    `via` is the user's choice of how to compute it, among the routes of `_cones/smoothing.py`.
    """
    smoothed = soft_min(level.frame, level.slack_step(move), mu, via, rough=True)
    gradient, projected = level.along_level(smoothed.gradient)
    return SmoothedMove(-smoothed.smallest, smoothed.value, gradient, projected)


class _RadialSearch(NamedTuple):
    best: BestMove
    agm: AGM  # its points are offsets from the steepest move, within the level set
    mu: Scalar


def search(level: LevelSet, settings: Settings, guess: BestMove, budget: Scalar) -> BestMove:
    """Spend up to `budget` gradients of AGM on lowering γ, from the steepest move.

    μ should be a share of γ, which is not known yet. So it starts from the last round's, in
    `guess`. AGM restarts from the best move whenever μ is off by more than a factor of 2.
    """
    steepest = level.downhill

    def iterate(state: _RadialSearch) -> _RadialSearch:
        best, agm, mu = state
        move = steepest + level.flatten(agm.query)
        smoothed = evaluate_move(level, settings.via, move, mu)
        agm = advance(agm, smoothed.gradient, smoothed.projected)
        best = best.offer(move, smoothed.gamma)._replace(lipschitz=agm.lipschitz * mu)

        wanted_mu = SMOOTHING * best.gamma
        restarts = (mu > 2 * wanted_mu) | (mu < wanted_mu / 2)
        new_agm = start_agm(best.move - steepest, best.lipschitz / wanted_mu)
        agm = select(restarts, new_agm, agm)
        return _RadialSearch(best, agm, mu=jnp.where(restarts, wanted_mu, mu))

    mu = SMOOTHING * guess.first_gamma
    agm = start_agm(jnp.zeros_like(steepest), guess.lipschitz / mu)
    start = _RadialSearch(guess.restarted(steepest), agm, mu)
    return jax.lax.while_loop(lambda state: state.best.unfinished(budget), iterate, start).best
