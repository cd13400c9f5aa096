"""Centre a point on its level set, by L-BFGS on the barrier.

A *level set* holds the feasible points with one value of the objective. Its centre maximises
log p(s), for the cone's polynomial p and the slack s = h − G x. The round's factors project on the
level set, and serve as L-BFGS's first inverse Hessian. So nothing is factored here.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._methods.lbfgs import Memory, empty_memory
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._platform.loops import select, while_loop

# L-BFGS remembers this many steps. A centring seldom takes more.
_MEMORY_PAIRS = 8


class Centred(NamedTuple):
    """The best point of a centring."""

    point: Vector
    # The damped log p there, up to a constant that differs in each round. It is −∞ if not even the
    # start was interior.
    value: Scalar
    decrement_squared: Scalar  # L-BFGS's estimate of the square of Newton's decrement
    scale: Scalar  # the inverse Hessian there, as a multiple of the round's
    evaluations: Scalar  # of the barrier


class _Ascent(NamedTuple):
    best: Centred
    gradient: Vector  # at the best point, as a functional on the level set
    projected: Vector  # the move that the round's factors make of that gradient
    step: Vector  # from the best point to the next trial
    memory: Memory


def centre(
    level: LevelSet, damping: Vector, start: Vector, scale: Scalar, target: Scalar, budget: Scalar
) -> Centred:
    """Maximise log p(s) − damping·s on the level set through `start`.

    The linear term keeps the centre finite where the level set is unbounded. `damping` is a vector
    here: the round's scalar damping times `Centre.trace_gradient`. `scale` is the first guess of
    `Centred.scale`. The search ends once the decrement is at most `target`, or after `budget`
    evaluations.

    Each turn of the loop evaluates one trial point, so that a trace holds one copy of the barrier.
    The first trial is the start itself, and is evaluated whatever the budget. An accepted trial is
    followed by a new L-BFGS step, and a rejected one by half of the same step.
    """

    def evaluate(x: Vector) -> tuple[Scalar, Vector, Vector]:
        """Return the damped barrier, its gradient, and that gradient's projection."""
        s = level.program.slack(x)
        value, gradient = level.frame.barrier(s)
        value -= damping @ (s - level.frame.point)
        is_inside = value > -np.inf
        gradient = xp.where(is_inside, gradient - damping, 0)
        return xp.where(is_inside, value, -np.inf), *level.along_level(gradient)

    def iterate(ascent: _Ascent) -> _Ascent:
        best, step = ascent.best, ascent.step
        value, gradient, projected = evaluate(best.point + step)
        is_first = best.evaluations == 0
        is_inside = value > -np.inf

        # Any interior trial shows the curvature along its step, even if it is then rejected.
        change = ascent.gradient - gradient
        projected_change = ascent.projected - projected
        curvature = step @ change
        change_square = change @ projected_change
        is_usable_pair = is_inside & ~is_first & (curvature > 0) & (change_square > 0)
        memory = ascent.memory.remember(is_usable_pair, step, change, projected_change)
        # The scale is L-BFGS's usual one. It is halved after a trial outside the cone.
        scale = xp.where(
            is_usable_pair, curvature / change_square, best.scale / xp.where(is_inside, 1, 2)
        )

        # By concavity a step that still points uphill at its end has gained, though rounding may
        # hide that in the values.
        is_accepted = is_inside & (is_first | (value > best.value) | (gradient @ step >= 0))
        point, value, gradient, projected = select(
            is_accepted,
            (best.point + step, value, gradient, projected),
            (best.point, best.value, ascent.gradient, ascent.projected),
        )

        direction = level.flatten(memory.direction(gradient, projected, scale))
        decrement_squared = gradient @ direction
        # The step is cut to an estimated length of ν^(1/4) in the Hessian's norm, where ν is the
        # cone's degree. That is a heuristic: only a length below 1 is sure to stay in the cone.
        # A trial that leaves it is rejected, and its step is halved.
        overshoot = xp.sqrt(abs(decrement_squared)) / level.program.cone.degree**0.25
        new_step = direction / xp.maximum(1, overshoot)
        best = Centred(
            point=point,
            value=value,
            decrement_squared=xp.where(is_accepted, decrement_squared, best.decrement_squared),
            scale=scale,
            evaluations=best.evaluations + 1,
        )
        step = xp.where(is_accepted, new_step, step / 2)
        return _Ascent(best=best, gradient=gradient, projected=projected, step=step, memory=memory)

    def unfinished(ascent: _Ascent) -> Flag:
        best = ascent.best
        can_improve = (best.value > -np.inf) & (best.decrement_squared > target**2)
        return (best.evaluations == 0) | (can_improve & (best.evaluations < budget))

    zero = xp.zeros_like(start)
    infinity = xp.full((), np.inf, start)[()]
    unevaluated = Centred(
        point=start,
        value=-infinity,
        decrement_squared=infinity,
        scale=scale,
        evaluations=np.int32(0),
    )
    memory = empty_memory(start, _MEMORY_PAIRS)
    ascent = _Ascent(best=unevaluated, gradient=zero, projected=zero, step=zero, memory=memory)
    return while_loop(unfinished, iterate, ascent).best
