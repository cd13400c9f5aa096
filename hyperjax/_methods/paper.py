"""The stage that runs the paper's MainAlgo, or its AGM once. Nothing is factored after `init`.

`main_algo.py` has the method. This adds what the paper leaves open: it keeps the best radial
projection, reports rays, and stops on a certificate. Points are moves from e, as in `radial.py`.
"""

import operator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum, rays
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.operators import rescale
from hyperjax._methods import best, main_algo
from hyperjax._methods.agm import AGM
from hyperjax._methods.radial import rescaled
from hyperjax._methods.recentered import set_up
from hyperjax._methods.recentered.certificate import duals_from_gradient
from hyperjax._methods.recentered.level import Centre, LevelSet, factor_at, projected
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task

# ∇f̂_μ(u) is the same at this multiple of u and μ, but is rounded anew.
_STRETCH = 1.1
# The two roundings must agree to this power of the precision: 1e-7, like a certificate's residual.
_DIGITS = 0.45


class MainAlgoState(NamedTuple):
    progress: Progress
    level: LevelSet  # at e, in the chosen inner product
    centre: Centre  # at a well-centred point, for the certificate
    runs: AGM  # AGM₁ and AGM₂ along the first axis, or AGM₂ alone
    mu: Array
    gradient_sum: Array  # Σ a_k ∇f̂(x_k) of AGM₂
    rounding_sum: Array  # by how much a second rounding of those gradients changes it
    ray: tuple[Array, Array]  # a candidate, and its slack


def _in_the_metric(task: Task, hints: Hints, level: LevelSet) -> LevelSet:
    if hints.metric is None:
        return level
    (projector, root), program = hints.metric, task.program
    ones = xp.full_like(program.c, 1)
    frame = orthant_of(ones.size).frame(ones)
    factor = projector.factor(program.A, rescale(root, ones, task.units.x), frame, ones[0])
    return replace(level, factor=factor, objective=projected(factor, program, program.c))


def _factor_at_both(task: Task, first: Array, second: Array) -> list[Centre]:
    """As two turns of a loop, so that a trace holds one copy."""
    program, one = task.program, xp.full((), 1, first)
    if not xp.traced(first, second):
        return [factor_at(task, e, program.c, one) for e in (first, second)]

    def with_program(at: Centre, own: Any) -> Centre:
        return at._replace(level=replace(at.level, program=own))

    both = jax.lax.map(
        lambda e: with_program(factor_at(task, e, program.c, one), None), jnp.stack([first, second])
    )
    return [with_program(jax.tree.map(operator.itemgetter(k), both), program) for k in (0, 1)]


def _init(task: Task, hints: Hints, before: Progress, lockstep: bool) -> MainAlgoState:
    """`before` holds the centred point, which is also e unless one was given."""
    program, one = task.program, xp.full((), 1, before.e)
    if hints.e is None:
        middle = at = factor_at(task, before.e, program.c, one)
    else:
        middle, at = _factor_at_both(task, before.e, hints.e / task.units.x)
    level = _in_the_metric(task, hints, at.level)
    downhill = level.downhill
    smallest = level.min_eigenvalue(downhill, from_below=True)
    mu = main_algo.smoothings(task.settings.tol, program.cone.degree, with_first_run=lockstep)
    fresh, nothing = before._replace(x=level.e, rounds=np.int32(1)), xp.zeros_like(program.h)
    runs = main_algo.start(downhill, smallest, mu)
    state = MainAlgoState(fresh, level, middle, runs, mu, nothing, nothing, (downhill, nothing))
    return _offer(task, state, downhill, smallest)


def _offer(task: Task, state: MainAlgoState, move: Array, smallest: Array) -> MainAlgoState:
    """Keep the radial projection of e + move if it is the best. Without one, `move` is a candidate ray."""
    program, level, progress = task.program, state.level, state.progress
    # Stopping just short of the boundary keeps the point feasible after rounding.
    inset = xp.maximum(xp.eps(move) ** 0.6, 1e-4 * task.settings.tol)
    x = level.e + rescaled(move, smallest, inset)
    # e + move − λ_min(move)·e is in the cone, and so is this slack.
    slack = level.slack_step(move) - xp.minimum(smallest, 0) * level.frame.point
    progress = progress.suspect(
        xp.full((), np.inf, x), rays.unboundedness_ratio(program, move, slack)
    )
    better = (smallest < 0) & (program.value(x) < program.value(progress.x))
    progress = progress._replace(x=xp.where(better & ~progress.suspected[1], x, progress.x))
    return state._replace(progress=progress, ray=(move, slack))


def _smoothed(task: Task, level: LevelSet, moves: Array, mu: Array) -> tuple[Array, Array, Array]:
    """λ_min and ∇f̂_μ at each move; and the last gradient's rounding, if p's terms may cancel."""
    count = len(mu)
    if level.frame.may_cancel():
        moves, mu = (jnp.concatenate([v, _STRETCH * v[-1:]]) for v in (moves, mu))
    soft = jax.vmap(lambda move, mu: level.smooth_min(move, mu, task.settings.via))(moves, mu)
    rounding = soft.gradient[-1] - soft.gradient[count - 1]
    return soft.smallest[:count], soft.gradient[:count], rounding


def _one_gradient(task: Task, state: MainAlgoState) -> MainAlgoState:
    """Each run computes one gradient."""
    level, count = state.level, len(state.mu)
    moves = main_algo.queries(state.runs)
    smallest, gradients, rounding = _smoothed(task, level, moves, state.mu)
    runs = main_algo.step_1(level, state.runs, gradients)
    deepest = jnp.argmax(smallest)
    state = _offer(task, state, moves[deepest], smallest[deepest])
    progress = state.progress._replace(gradients=state.progress.gradients + count)
    total = state.gradient_sum + runs.gain[-1] * gradients[-1]
    rounding = state.rounding_sum + runs.gain[-1] * rounding
    state = state._replace(progress=progress, runs=runs, gradient_sum=total, rounding_sum=rounding)
    if count == 1:
        return state
    runs, restarts = main_algo.step_2(runs, moves[0], smallest[0])
    return state._replace(
        progress=progress._replace(rounds=progress.rounds + restarts),
        runs=runs,
        gradient_sum=jnp.where(restarts, 0, total),
        rounding_sum=jnp.where(restarts, 0, rounding),
    )


def _has_its_digits(task: Task, state: MainAlgoState) -> Array:
    """Whether the sum of gradients is in the dual cone, as far as a certificate can tell."""
    sizes = task.program.cone.by_block(abs(state.gradient_sum), "max")
    return xp.every(abs(state.rounding_sum) <= xp.eps(sizes) ** _DIGITS * sizes)


def step(task: Task, state: MainAlgoState) -> MainAlgoState:
    """A stride of gradients, then an attempt at a certificate."""
    settings, count = task.settings, len(state.mu)
    stop = jnp.minimum(state.progress.gradients + settings.stride * count, settings.max_gradients)

    def unfinished(state: MainAlgoState) -> Array:
        progress = state.progress
        going = (progress.status == RUNNING) & ~progress.suspected.any()
        return going & (progress.gradients + count <= stop)

    state = jax.lax.while_loop(unfinished, lambda state: _one_gradient(task, state), state)
    progress = state.progress
    y, z, in_cone = duals_from_gradient(state.centre, state.gradient_sum / state.runs.weight[-1])
    if state.level.frame.may_cancel():
        in_cone &= _has_its_digits(task, state)
    x, none = progress.x, jnp.zeros_like(z)
    # The paper has its own stopping rule, so the usual test for OPTIMAL does not count.
    new = best.check(task, x, none, y, z)._replace(shift=progress.shift, certified=np.False_)
    progress, _ = best.keep(progress, new, in_cone & (new.bound > progress.bound))
    # With the bound in place of the optimum, the paper's relative error can only be overstated.
    span = task.value(state.level.e) - progress.bound
    close = (
        optimum.gap(task, x, none, progress.y, progress.z, progress.bound) <= settings.tol * span
    )
    proven = close & (span < jnp.inf) & new.feasible
    progress = progress.conclude(proven, Status.OPTIMAL)
    progress = progress.conclude(~jnp.isfinite(state.runs.x).all(), Status.STALLED)
    spent = progress.gradients + count > settings.max_gradients
    return state._replace(progress=progress.conclude(spent, Status.ITERATION_LIMIT))


def init_main(task: Task, hints: Hints, before: Progress) -> MainAlgoState:
    return _init(task, hints, before, lockstep=True)


def init_agm(task: Task, hints: Hints, before: Progress) -> MainAlgoState:
    return _init(task, hints, before, lockstep=False)


def candidate_ray(task: Task, state: MainAlgoState) -> rays.CandidateRay:
    return rays.CandidateRay(None, None, None, *state.ray)


def _stages(method: str, init: Any) -> tuple[Stage, Stage]:
    return set_up.stage_for(method), Stage(method, method, init, step, candidate_ray)


STAGES = {"main": _stages("main", init_main), "agm": _stages("agm", init_agm)}
