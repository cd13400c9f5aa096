"""Run the search of `radial.py` with an optax transformation in place of AGM.

That search lowers γ = −λ_min(u) over the moves u of one level, by maximising f̂_μ, the smoothed
λ_min. Optax works entry by entry, and knows neither the level set nor the inner product. So its
parameters θ are coordinates in an orthonormal basis of the projected gradients seen so far:

    u = steepest + γ₁·Σ θₖ·basisₖ,   loss(θ) = −f̂_μ(u)/γ₁.

γ₁ is the γ of the steepest move. With that unit, one learning rate suits every round.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Matrix, Scalar, Vector
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._methods.recentered.radial import SMOOTHING, BestMove, SmoothedMove, evaluate_move
from hyperjax._prepare.task import Settings

# The most vectors in the basis. Each gradient takes one row, and any further ones add nothing.
_BASIS_SIZE = 24
# A gradient adds no vector if less than this share of its square lies outside the basis.
_DEPENDENT_SHARE = 1e-10


class _OptaxSearch(NamedTuple):
    best: BestMove
    theta: Vector
    optimiser_state: Any
    basis: Matrix  # a move in each row, or zeros
    functionals: Matrix  # in each row, the inner product with that move, as a functional on x


def search(level: LevelSet, settings: Settings, guess: BestMove, budget: Scalar) -> BestMove:
    """Spend up to `budget` steps of `settings.inner` on lowering γ, from the steepest move."""
    import optax  # slow to import, and only this method needs it

    optimiser = optax.with_extra_args_support(settings.inner)
    steepest = level.downhill

    def iterate(state: _OptaxSearch) -> _OptaxSearch:
        best, theta, optimiser_state, basis, functionals = state
        unit = best.first_gamma

        def evaluate(theta: Vector) -> tuple[Vector, SmoothedMove]:
            """This reads `basis` when it is called, so the loss below sees the extended one."""
            move = steepest + level.flatten(unit * theta @ basis)
            return move, evaluate_move(level, settings.via, move, SMOOTHING * unit)

        # Extend the basis by the new gradient, with one step of Gram and Schmidt.
        move, (gamma, value, gradient, projected) = evaluate(theta)
        coordinates = basis @ gradient
        new_move = projected - coordinates @ basis
        new_functional = gradient - coordinates @ functionals
        square = new_move @ new_functional
        normaliser = jnp.where(square > _DEPENDENT_SHARE * (gradient @ projected), square**-0.5, 0)
        basis = basis.at[best.gradients].set(normaliser * new_move, mode="drop")
        functionals = functionals.at[best.gradients].set(normaliser * new_functional, mode="drop")

        # A line search calls and differentiates the loss. The derivative is the oracle's gradient.
        @jax.custom_jvp
        def loss(theta: Vector) -> Scalar:
            _, smoothed = evaluate(theta)
            return -smoothed.value / unit

        @loss.defjvp
        def loss_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Scalar, Scalar]:
            _, smoothed = evaluate(*primals)
            return -smoothed.value / unit, -(basis @ smoothed.gradient) @ tangents[0]

        loss_gradient = -(basis @ gradient)
        updates, optimiser_state = optimiser.update(
            loss_gradient,
            optimiser_state,
            theta,
            value=-value / unit,
            grad=loss_gradient,
            value_fn=loss,
        )
        return _OptaxSearch(
            best=best.offer(move, gamma),
            theta=theta + updates,
            optimiser_state=optimiser_state,
            basis=basis,
            functionals=functionals,
        )

    theta = jnp.zeros(_BASIS_SIZE, steepest.dtype)
    empty = jnp.zeros((_BASIS_SIZE, steepest.size), steepest.dtype)
    start = _OptaxSearch(
        best=guess.restarted(steepest),
        theta=theta,
        optimiser_state=optimiser.init(theta),
        basis=empty,
        functionals=empty,
    )
    return jax.lax.while_loop(lambda state: state.best.unfinished(budget), iterate, start).best
