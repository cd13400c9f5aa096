"""The paper's radial method with no Hessian. A step costs one gradient, and nothing is n × n.

Each trial point is projected radially from an interior point e, so every point offered is feasible.
L-BFGS then aims along the boundary's tangents. Without an e, the same steps first raise λ_min until
they have one.

Normals lie in the dual cone, so their sum with the multipliers is a z. What that leaves of the
objective's gradient is both the slope along the boundary and the residual of the dual equation.

Where a block's eigenvalues meet at the optimum its boundary has an edge, and progress slows. The
method measures that, and gives way once a method that uses the Hessian would be cheaper.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum
from hyperjax._cones.interface.metric import spread_weights
from hyperjax._linalg.operators import diagonal_of, entrywise
from hyperjax._methods.best import check, keep
from hyperjax._methods.first_order import boundary
from hyperjax._methods.first_order.boundary import Boundary
from hyperjax._methods.first_order.central_path import central_point
from hyperjax._methods.lbfgs import Memory, empty_memory
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import branch, each, select
from hyperjax._polynomials.laguerre import Neighbour
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import Saddle
from hyperjax._projectors.bordered import factor_bordered

# The share of the gap allowed that may go to stopping short of the boundary.
_SHARE = 0.02
# An e will do once its λ_min is this share of its mean eigenvalue, or rises by less than that.
_CENTRAL, _RISE = 0.5, 0.1
# The gradients between two measurements of progress. L-BFGS needs a dozen to find its pace.
_WINDOW = 20


class _Reading(NamedTuple):
    """A trial point or, once there is an e, its radial projection."""

    point: Array
    value: Array  # the objective; before there is an e, −λ_min
    gradient: Array  # the objective's; before there is an e, zero
    edge: Boundary


class FirstOrderState(NamedTuple):
    progress: Progress
    metric: Saddle
    inside: Array  # whether there is an e
    near: list[Neighbour]  # the last trial, block by block
    best: _Reading
    weights: Array  # the multiplier of each piece of the boundary there
    step: Array  # from there to the next trial
    memory: Memory
    scale: Array  # of the inverse Hessian, relative to the metric's; NaN until it is known
    inset: Array  # how far short of the boundary a projection stops
    outlook: Array  # how far there was to go at the last measurement, and at best since
    since: Array  # the gradients since that measurement
    gives_way: Array


def _metric(task: Task, weights: Array) -> Saddle:
    """The diagonal of P, or else an estimate of the barrier's Hessian at the direction."""
    program = task.program
    diagonal = entrywise(xp.square, program.G).T @ weights
    diagonal = xp.where(diagonal > 0, diagonal, 1e-2 * xp.mean(diagonal))
    if program.P is not None:
        own = diagonal_of(program.P)
        diagonal = xp.where(
            own > 0, own, diagonal * xp.where(own.any(), own.sum() / diagonal.sum(), 1)
        )
    none = diagonal[None][:0]
    return factor_bordered(diagonal, none, diagonal[:0], program.A, xp.full((), 1, diagonal))


def _first_point(task: Task, hints: Hints, metric: Saddle, weights: Array) -> Array:
    """e, an earlier solution, or about the x of least slack; on the equalities in any case."""
    program, known = (
        task.program,
        hints.e if hints.warm is None or hints.e is not None else hints.warm[0],
    )
    if known is None:
        x = metric.solve(xp.zeros_like(program.c), program.b)[0]
        s = program.slack(x)
        move = metric.solve(program.G.T @ (weights * s), xp.zeros_like(program.b))[0]
        moved = program.G @ move
        x = x + (
            xp.clip(xp.nan_to_num(moved @ (weights * s) / (moved @ (weights * moved))), 0, 1) * move
        )
    else:
        x = xp.nan_to_num(known / task.units.x)
    return x + metric.solve(xp.zeros_like(x), program.b - program.A @ x)[0] if program.b.size else x


def init(task: Task, hints: Hints, before: Progress) -> FirstOrderState:
    cone, one = task.program.cone, xp.full((), 1, task.direction)
    if task.program.is_distance:
        weights = xp.full_like(task.direction, 1)
    else:
        weights = join(cone.over(lambda _, g: spread_weights(g), cone.trace()))
    metric = _metric(task, weights)
    x = _first_point(task, hints, metric, weights)
    depths = xp.full(boundary.pieces(cone), 0, one)
    state = FirstOrderState(
        progress=before._replace(x=x),
        metric=metric,
        inside=np.False_,
        near=boundary.at_base(cone, task.direction),
        best=_Reading(x, np.inf * one, 0 * x, Boundary(depths, 0 * task.direction, one)),
        weights=depths,
        step=0 * x,
        memory=empty_memory(x),
        scale=np.nan * one,
        inset=_least_inset(one),
        outlook=xp.full(2, np.inf, one),
        since=np.int32(0),
        gives_way=np.False_,
    )
    return _set_out(task, state) if task.settings.known.has_optimum else state


def _least_inset(like: Array) -> Array:
    """A point this close to the boundary is still inside after rounding."""
    return xp.full_like(like, 1e-12 if like.dtype == np.float64 else 1e-5)


def _set_out(task: Task, state: FirstOrderState) -> FirstOrderState:
    """Make the best point e. The first trial lies along the steepest descent from there."""
    e, program, unknown = state.best.point, task.program, xp.full_like(state.scale, np.nan)
    move = -state.metric.solve(program.gradient(e), xp.zeros_like(program.b))[0]
    slack = program.slack(e)
    if program.P is None:
        length = xp.length(program.G @ move)
        move = move * xp.length(slack) / xp.where(length > 0, length, 1)
    return state._replace(
        inside=np.True_,
        progress=state.progress._replace(e=e),
        near=boundary.at_base(program.cone, slack),
        best=state.best._replace(value=xp.full_like(unknown, np.inf)),
        step=move,
        memory=state.memory.forget(),
        scale=unknown if program.P is None else xp.full_like(unknown, 1),
        outlook=xp.full_like(state.outlook, np.inf),
        since=np.int32(0),
    )


def step(task: Task, state: FirstOrderState) -> FirstOrderState:
    """Read the boundary at the trial point, learn from it, aim anew, and certify."""
    inside = np.True_ if task.settings.known.has_optimum else state.inside
    reading, near = _read(task, state, inside)
    old, (state, accepted) = state, _learn(task, state._replace(near=near), reading)
    state, y = _aim(task, state, accepted, inside)
    state, merit = _certify(task, state, y, inside)
    depth = -state.best.value
    state = _measure(task, state, xp.where(inside, xp.log(merit), -depth))
    if task.settings.known.has_optimum:
        return state
    level = accepted & (old.best.value + depth < _RISE * depth)
    central = (depth > _CENTRAL * state.best.edge.mean) | level | (state.since > _WINDOW // 3)
    return branch(~inside & (depth > 0) & central, lambda: _set_out(task, state), lambda: state)


def _read(task: Task, state: FirstOrderState, inside: Array) -> tuple[_Reading, list[Neighbour]]:
    program, trial = task.program, state.best.point + state.step
    slack, base = (
        program.slack(trial),
        xp.where(inside, program.slack(state.progress.e), task.direction),
    )
    # Until there is an e, eigenvalues have the units of the slack.
    size = xp.highest(abs(slack)) / xp.highest(abs(base))
    inset = state.inset * xp.where(inside | (size == 0), 1, 1e3 * size)
    edge, near = boundary.probe(program.cone, slack, base, state.near, inset)

    move, smallest = trial - state.progress.e, xp.lowest(edge.depths)
    length = 1 / xp.maximum(1 - smallest + inset, 0)
    if program.P is not None:  # the ray's best point may come before the boundary
        best = -program.gradient(state.progress.e) @ move / (move @ (program.P @ move))
        length = xp.minimum(length, xp.where(best > 0, best, 0))
    x = state.progress.e + length * move
    projected = edge._replace(depths=1 - length * (1 - edge.depths + inset))
    return select(
        inside,
        _Reading(x, program.value(x), program.gradient(x), projected),
        _Reading(trial, -smallest, xp.zeros_like(x), edge._replace(depths=edge.depths - smallest)),
    ), near


def _learn(task: Task, state: FirstOrderState, new: _Reading) -> tuple[FirstOrderState, Array]:
    """Remember how the Lagrangian's gradient has changed. Also whether the reading is accepted."""
    program, old, weights = task.program, state.best, state.weights
    turned = boundary.spread(program.cone, weights) * (new.edge.normals - old.edge.normals)
    change = new.gradient - old.gradient + program.G.T @ turned
    image, y = state.metric.solve(change, xp.zeros_like(program.b))
    move, change = new.point - old.point, change - program.A.T @ y
    curvature, spread = move @ change, change @ image
    known = (old.value < np.inf) & xp.isfinite(new.value)
    learned = known & (curvature > 0) & (spread > 0)

    # The projection pulls every block back for the sake of one, which the next step makes good.
    rise = new.value - old.value - xp.maximum(weights @ (new.edge.depths - old.edge.depths), 0)
    noise = 16 * xp.eps(rise) * (abs(old.value) + xp.sum(weights))
    accepted = xp.isfinite(new.value) & (
        ~known | (rise <= noise + 1e-3 * state.inset * xp.sum(weights))
    )
    # A step that shows no curvature was too short.
    scale = xp.where(learned, curvature / spread, state.scale * xp.where(accepted & known, 4, 1))
    memory = state.memory.remember(learned, move, change, image)
    return state._replace(best=select(accepted, new, old), memory=memory, scale=scale), accepted


def _aim(
    task: Task, state: FirstOrderState, accepted: Array, inside: Array
) -> tuple[FirstOrderState, Array]:
    """The step that is best on the tangents of the nearest pieces. Also A's multipliers."""
    program, best = task.program, state.best
    chosen = boundary.nearest(best.edge.depths)
    normals = each(
        lambda row: program.G.T @ (boundary.spread(program.cone, row) * best.edge.normals),
        chosen,
    )
    whole = xp.concatenate([best.gradient[None], normals], 0)
    moves, ys = each(lambda row: state.metric.solve(row, xp.zeros_like(program.b)), whole)
    functionals = whole - each(lambda y: program.A.T @ y, ys) if program.b.size else whole

    # With no curvature seen yet, take the boundary for a sphere around e. In search of an e, a
    # step may raise λ_min by about the spread of the eigenvalues.
    squares, room = (
        xp.sum(functionals * moves, axis=1),
        best.edge.mean + best.value + abs(best.value),
    )
    room = xp.where(room > 0, room, 1)
    radius = best.gradient @ (state.progress.e - best.point) / squares[0]
    first = xp.where(inside, radius, room / xp.highest(squares[1:]))
    scale = xp.where(xp.isnan(state.scale), first, state.scale)
    images = each(lambda one, move: state.memory.direction(one, move, scale), functionals, moves)
    products = functionals[1:] @ images.T
    # In search of an e the multipliers sum to 1, which a stiff penalty sees to.
    stiffness = xp.where(inside, 0, 1e3 * (room + xp.highest(abs(products))))
    m = boundary.multipliers(
        products[:, 1:] + stiffness, products[:, 0] + chosen @ best.edge.depths - stiffness
    )
    aim = -images[0] - m @ images[1:]
    rise = -(m @ functionals[1:]) @ aim
    aim *= xp.where(inside | (rise < 2 * room), 1, 2 * room / rise)
    # After a failure the direction is still the new one, as the memory has learnt from it.
    shorter = 0.4 * xp.length(state.step) / xp.length(aim)
    step = aim * xp.where(accepted, 1, xp.fmin(shorter, 1))
    return state._replace(weights=m @ chosen, step=step, scale=scale), -ys[0] - m @ ys[1:]


def _certify(
    task: Task, state: FirstOrderState, y: Array, inside: Array
) -> tuple[FirstOrderState, Array]:
    """Keep the best point and duals. Also their errors, as a multiple of what the aim allows."""
    program, settings, old, x = task.program, task.settings, state.progress, state.best.point
    z = (
        boundary.spread(program.cone, state.weights)
        * state.best.edge.normals
        * task.units.live_rows
    )
    new = check(task, x, xp.zeros_like(z), y, z)
    errors, feasible = new.errors, new.feasible & (state.best.value < np.inf)
    certified = inside & feasible & new.certified
    if program.is_distance:  # the bound needs no dual equation, but x is only as good as that
        merit = xp.maximum(errors.remaining(task), optimum.dual_error(task, x, y, z) / settings.tol)
    else:
        aimed = optimum.gap_allowed(task, x, settings.aim)
        merit = (errors := errors._replace(primal=0 * aimed, aimed=aimed)).remaining(task)

    shift = xp.where(inside | (state.best.value < 0), 0, state.best.value + state.inset)
    lower = feasible & (program.value(x) <= program.value(old.x))
    better = xp.where(inside, certified | lower, feasible & (shift <= old.shift))
    y, z, bound = select(inside, (new.y, new.z, new.bound), (y * np.nan, z * np.nan, -np.inf))
    if program.P is None:  # its duals hold whatever x is
        y, z, bound = select(
            certified | (bound > old.bound), (y, z, bound), (old.y, old.z, old.bound)
        )
    new = new._replace(shift=shift, y=y, z=z, bound=bound, certified=certified)
    progress = keep(old, new, better)[0]._replace(
        gradients=old.gradients + 1, rounds=old.rounds + 1
    )

    # A unit of λ_min is worth the multipliers' sum in the objective.
    worth = xp.sum(state.weights) * program.cone.degree
    fitting = xp.clip(
        _SHARE * errors.aimed / worth, _least_inset(worth), _least_inset(worth) ** 0.6
    )
    inset = xp.where(
        inside & (worth > 0) & (merit > 1e3), fitting, xp.minimum(state.inset, fitting)
    )
    best = state.best._replace(
        value=state.best.value + inside * xp.sum(state.weights) * (inset - state.inset)
    )
    progress = progress.conclude(certified & (merit <= 1), Status.OPTIMAL)
    return state._replace(progress=progress, inset=inset, best=best), merit


def _measure(task: Task, state: FirstOrderState, remaining: Array) -> FirstOrderState:
    """Give way if, at the last window's pace, the rest would cost more than the alternative.

    So it does once it has spent twice as much, whatever it forecasts.
    """
    then, now = state.outlook[0], xp.fmin(state.outlook[1], remaining)
    then, due = xp.where(then < np.inf, then, now), state.since >= _WINDOW
    slow = due & ~(abs(now) * _WINDOW < task.settings.budget * (then - now))
    slow |= state.progress.gradients > 2 * task.settings.budget
    # An e in hand is worth its first trial, whatever has become of the search for one.
    found = ~state.inside & (state.best.value < 0)
    hopeless = ~xp.isfinite(xp.sum(state.step)) | (state.best.value == np.inf)
    return state._replace(
        gives_way=(slow | hopeless) & ~found,
        outlook=xp.stack([xp.where(due, now, then), now]),
        since=xp.where(due, np.int32(0), state.since) + 1,
    )


def anchor(task: Task, state: FirstOrderState) -> tuple[Array, Array]:
    return central_point(task, state.progress)


def finished(state: FirstOrderState) -> Array:
    return state.gives_way


STAGE = Stage("first-order", "recentered", init, step, None, finished, anchor, in_numpy=True)
