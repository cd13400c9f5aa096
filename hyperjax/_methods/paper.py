"""The stage that runs the paper's MainAlgo, or its AGM once. Nothing is factored after `init`.

`main_algo.py` has the method and its letters. This adds what the paper leaves open: it keeps the
best radial projection, reports candidate rays, and stops on a certificate. Points are moves from
the strictly feasible point e, as in `radial.py`.

The certificate's z comes from the average of AGM₂'s gradients, which lies in the dual cone. Making
that meet the dual equation needs a well-centred point, which a set-up stage finds beforehand.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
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
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Hints, Task

# ∇f̂_μ(u) is the same at this multiple of u and μ, but is rounded anew. That shows its rounding.
_STRETCH = 1.1
# The two roundings must agree to this power of the precision: 1e-7, like a certificate's residual.
_AGREEMENT_POWER = 0.45
# A radial projection stops short of the boundary, so that it is still feasible after rounding. Its
# λ_min is this share of `tol`,
_INSET_SHARE_OF_TOL = 1e-4
# but at least this power of the precision: 4e-10 in float64.
_LEAST_INSET_POWER = 0.6


class MainAlgoState(NamedTuple):
    progress: Progress
    level: LevelSet  # at e, in the chosen inner product
    centre: Centre  # at a well-centred point, for the certificate
    runs: AGM  # AGM₁ and AGM₂ along the first axis, or AGM₂ alone
    mu: Vector  # of each run
    gradient_sum: Vector  # Σ a_k ∇f̂(x_k) of AGM₂, since the last restart
    rounding_sum: Vector  # by how much a second rounding of those gradients changes it
    candidate_ray: tuple[Vector, Vector]  # the last move that was offered, and its slack


def _in_the_users_metric(task: Task, hints: Hints, level: LevelSet) -> LevelSet:
    """Return the level set with the user's inner product (Ru)·(Rv), if there is one.

    `hints.metric` holds R, in the user's units, and a projector that was planned with R for G.
    """
    if hints.metric is None:
        return level
    program = task.program
    projector, R = hints.metric
    # A projector factors GᵀHG. With R for G and the orthant's Hessian at 1 for H, that is RᵀR.
    # R is square. The last argument of `factor` is the regularisation scale, here 1.
    ones = xp.full_like(program.c, 1)
    identity = orthant_of(ones.size).frame(ones)
    factor = projector.factor(program.A, rescale(R, ones, task.units.x), identity, ones[0])
    return replace(level, factor=factor, objective=projected(factor, program, program.c))


def _factor_at_both(task: Task, first: Vector, second: Vector) -> list[Centre]:
    """Factor at two points. A trace takes two turns of a loop, and so compiles only one copy."""
    program = task.program
    one = xp.full((), 1, first)  # the regularisation scale
    if not xp.traced(first, second):
        return [factor_at(task, e, program.c, one) for e in (first, second)]

    def with_program(centre: Centre, held: Program | None) -> Centre:
        return centre._replace(level=replace(centre.level, program=held))  # type: ignore[arg-type]

    # The loop would stack a copy of the program for each point, so it is taken out and put back.
    stacked = jax.lax.map(
        lambda e: with_program(factor_at(task, e, program.c, one), None), jnp.stack([first, second])
    )
    return [with_program(jax.tree.map(operator.itemgetter(k), stacked), program) for k in (0, 1)]


def _init(task: Task, hints: Hints, before: Progress, with_first_run: bool) -> MainAlgoState:
    """Start along the steepest descent from e.

    `before.e` is the set-up's well-centred point. It also serves as e, unless the user gave one.
    e becomes the best point. `before.shift` is 0 already, as it was set with the first e.
    Here `rounds` counts MainAlgo's outer iterations, and not calls of `step`. It starts again at 1,
    and each restart adds 1.

    The set-up has already ended the solve if the objective is constant. If the descent never leaves
    the cone, the runs start as NaN, and the descent is a candidate ray. `step` then concludes
    STALLED, which the driver overrules if it proves UNBOUNDED.
    """
    program = task.program
    one = xp.full((), 1, before.e)  # the regularisation scale
    if hints.e is None:
        centre = at_e = factor_at(task, before.e, program.c, one)
    else:
        centre, at_e = _factor_at_both(task, before.e, hints.e / task.units.x)
    level = _in_the_users_metric(task, hints, at_e.level)
    downhill = level.downhill
    # An error from below keeps the first radial projection inside the cone.
    smallest = level.min_eigenvalue(downhill, from_below=True)
    mu = main_algo.smoothings(task.settings.tol, program.cone.degree, with_first_run)
    zeros = xp.zeros_like(program.h)
    state = MainAlgoState(
        progress=before._replace(x=level.e, rounds=np.int32(1)),
        level=level,
        centre=centre,
        runs=main_algo.start(downhill, smallest, mu),
        mu=mu,
        gradient_sum=zeros,
        rounding_sum=zeros,
        candidate_ray=(downhill, zeros),
    )
    return _offer(task, state, downhill, smallest)


def _offer(task: Task, state: MainAlgoState, move: Vector, smallest: Scalar) -> MainAlgoState:
    """Keep the radial projection of e + move if it is the best point. `smallest` is λ_min(move).

    If the move's ray never leaves the cone, or nearly never, it is a candidate ray instead.
    """
    program, level = task.program, state.level
    inset = xp.maximum(xp.eps(move) ** _LEAST_INSET_POWER, _INSET_SHARE_OF_TOL * task.settings.tol)
    x = level.e + rescaled(move, smallest, inset)

    # A candidate ray needs a slack in the cone. Adding −λ_min times e's slack brings it there.
    slack = level.slack_step(move) - xp.minimum(smallest, 0) * level.frame.point
    progress = state.progress.suspect(
        infeasibility=xp.full((), np.inf, x),
        unboundedness=rays.unboundedness_ratio(program, move, slack),
    )
    # A near ray's projection lies very far out. x stays, as UNBOUNDED needs it to test as feasible.
    may_be_unbounded = progress.suspected[1]
    # Points are ranked by `program.value`, whose level sets the runs move on. Bounds and gaps are
    # in terms of `task.value`, which weights the parts.
    is_better = (smallest < 0) & (program.value(x) < program.value(progress.x))
    progress = progress._replace(x=xp.where(is_better & ~may_be_unbounded, x, progress.x))
    return state._replace(progress=progress, candidate_ray=(move, slack))


def _evaluate(
    task: Task, level: LevelSet, moves: Matrix, mu: Vector
) -> tuple[Vector, Matrix, Vector]:
    """Return λ_min and ∇f̂_μ at each run's move, and an estimate of the last gradient's rounding.

    That estimate is zero unless the frame `may_cancel`: p is a user's function, whose terms may
    cancel and leave only rounding in a gradient.
    """
    count = len(mu)
    if level.frame.may_cancel():
        moves = jnp.concatenate([moves, _STRETCH * moves[-1:]])
        mu = jnp.concatenate([mu, _STRETCH * mu[-1:]])
    soft = jax.vmap(lambda move, mu: level.smooth_min(move, mu, task.settings.via))(moves, mu)
    rounding = soft.gradient[-1] - soft.gradient[count - 1]
    return soft.smallest[:count], soft.gradient[:count], rounding


def _one_gradient(task: Task, state: MainAlgoState) -> MainAlgoState:
    """Give each run one gradient, offer the deeper of their points, and restart if that is due."""
    run_count = len(state.mu)
    moves = main_algo.queries(state.runs)
    smallest, gradients, rounding = _evaluate(task, state.level, moves, state.mu)
    runs = main_algo.step_1(state.level, state.runs, gradients)
    deepest = jnp.argmax(smallest)
    state = _offer(task, state, moves[deepest], smallest[deepest])
    state = state._replace(
        progress=state.progress._replace(gradients=state.progress.gradients + run_count),
        runs=runs,
        gradient_sum=state.gradient_sum + runs.gain[-1] * gradients[-1],
        rounding_sum=state.rounding_sum + runs.gain[-1] * rounding,
    )
    if run_count == 1:
        return state
    runs, restarts = main_algo.step_2(runs, moves[0], smallest[0])
    return state._replace(
        progress=state.progress._replace(rounds=state.progress.rounds + restarts),
        runs=runs,
        gradient_sum=jnp.where(restarts, 0, state.gradient_sum),
        rounding_sum=jnp.where(restarts, 0, state.rounding_sum),
    )


def _gradients_are_accurate(task: Task, state: MainAlgoState) -> Flag:
    """Whether the sum of gradients has so little rounding that it counts as in the dual cone."""
    sizes = task.program.cone.by_block(abs(state.gradient_sum), "max")
    return xp.every(abs(state.rounding_sum) <= xp.eps(sizes) ** _AGREEMENT_POWER * sizes)


def step(task: Task, state: MainAlgoState) -> MainAlgoState:
    """Give each run up to `settings.stride` gradients, and then try for a certificate."""
    settings = task.settings
    run_count = len(state.mu)
    stride_end = state.progress.gradients + settings.stride * run_count
    most_gradients = jnp.minimum(stride_end, settings.max_gradients)

    def unfinished(state: MainAlgoState) -> Flag:
        progress = state.progress
        is_running = (progress.status == RUNNING) & ~progress.suspected.any()
        return is_running & (progress.gradients + run_count <= most_gradients)

    state = jax.lax.while_loop(unfinished, lambda state: _one_gradient(task, state), state)

    # Keep the duals of the average gradient, if they improve the bound. `duals_from_gradient` adds
    # a multiple of the centre's ∇log p, corrects the sum to meet the dual equation, and scales it.
    # Just after a restart the average is 0/0, and then `is_in_dual_cone` is false.
    progress = state.progress
    average_gradient = state.gradient_sum / state.runs.weight[-1]
    y, z, is_in_dual_cone = duals_from_gradient(state.centre, average_gradient)
    if state.level.frame.may_cancel():
        is_in_dual_cone &= _gradients_are_accurate(task, state)
    x = progress.x
    no_excess = jnp.zeros_like(z)
    # The paper has its own measure of error, so the usual test for OPTIMAL does not count.
    # Only the duals are new, so x keeps the shift that it had.
    new = best.check(task, x, no_excess, y, z)._replace(shift=progress.shift, certified=np.False_)
    progress, _ = best.keep(progress, new, is_in_dual_cone & (new.bound > progress.bound))

    # That error is (objective − optimum) / (c·e − optimum). With the bound in place of the optimum
    # it can only be overstated. `optimum.gap` is at least the objective less the bound, as it adds
    # what the residuals of x, y and z could be worth. It is ∞ while there is no bound.
    span = task.value(state.level.e) - progress.bound
    gap = optimum.gap(task, x, no_excess, progress.y, progress.z, progress.bound)
    is_proven = (gap <= settings.tol * span) & (span < jnp.inf) & new.feasible
    progress = progress.conclude(is_proven, Status.OPTIMAL)
    progress = progress.conclude(~jnp.isfinite(state.runs.x).all(), Status.STALLED)
    is_out_of_gradients = progress.gradients + run_count > settings.max_gradients
    return state._replace(progress=progress.conclude(is_out_of_gradients, Status.ITERATION_LIMIT))


def init_main(task: Task, hints: Hints, before: Progress) -> MainAlgoState:
    return _init(task, hints, before, with_first_run=True)


def init_agm(task: Task, hints: Hints, before: Progress) -> MainAlgoState:
    return _init(task, hints, before, with_first_run=False)


def candidate_ray(task: Task, state: MainAlgoState) -> rays.CandidateRay:
    """Return a candidate for unboundedness only: with an e, the problem is feasible."""
    move, slack = state.candidate_ray
    return rays.CandidateRay(y=None, z=None, witness=None, x=move, slack=slack)


def _stages(
    method: str, init: Callable[[Task, Hints, Progress], MainAlgoState]
) -> tuple[Stage, Stage]:
    """Return the set-up, which finds the well-centred point, and then the method."""
    stage = Stage(name=method, method=method, init=init, step=step, candidate_ray=candidate_ray)
    return set_up.stage_for(method), stage


STAGES = {"main": _stages("main", init_main), "agm": _stages("agm", init_agm)}
