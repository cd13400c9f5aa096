"""The paper's radial method with no Hessian. A step costs one gradient, and nothing is n × n.

The method has two phases, which share their steps:

- Until it has an e, a strictly feasible point, it raises the slack's least eigenvalue λ_min.
- From then on it lowers the objective. Each trial point is *projected radially*: it moves along the
  ray from e to the boundary. So every point that is offered is feasible.

In both, L-BFGS chooses the next trial along the tangents of the nearest pieces of the boundary.
`boundary.py` defines those pieces, with their depths and normals, and `start.py` the metric.

Normals lie in the dual cone, so their sum with the multipliers is a z. What that leaves of the
objective's gradient is both the slope along the boundary and the residual of the dual equation.

Where a block's eigenvalues meet at the optimum its boundary has an edge, and progress slows. The
method measures that, and gives way once a method that uses the Hessian would be cheaper.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector
from hyperjax._certify import optimum
from hyperjax._methods.best import check, keep
from hyperjax._methods.first_order import boundary, start
from hyperjax._methods.first_order.boundary import Boundary
from hyperjax._methods.first_order.central_path import central_point
from hyperjax._methods.lbfgs import Memory, empty_memory
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import branch, each, select
from hyperjax._polynomials.laguerre import Neighbour
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import Saddle

# The gradients between two measurements of progress. L-BFGS needs a dozen to find its pace.
_WINDOW = 20

# An interior point will do as e once its λ_min is this share of its mean eigenvalue,
_WELL_INSIDE = 0.5
# or once a step raises its λ_min by less than this share,
_LEAST_RISE = 0.1
# or once this many gradients of a window have passed.
_ENOUGH_SEARCH = _WINDOW // 3

# A radial projection stops short of the boundary by an *inset*, in units of λ_min. A point this
# close is still inside after rounding.
_LEAST_INSET_DOUBLE = 1e-12
_LEAST_INSET_SINGLE = 1e-5
# The inset is at most this power of the least one: 6e-8 in double precision.
_MOST_INSET_POWER = 0.6
# Between those limits, it costs the objective this share of the gap aimed at.
_INSET_SHARE_OF_GAP = 0.02
# The inset may grow only while the errors are above this many times the aim.
_FAR_FROM_AIM = 1e3
# The search for an e needs few digits, so it takes its normals this many insets inside.
_SEARCH_INSETS = 1e3

# A trial is accepted even if the objective rises by this many roundings,
_TOLERATED_ROUNDINGS = 16
# plus this share of what the inset costs.
_TOLERATED_INSET_SHARE = 1e-3
# An accepted step that shows no curvature was too short, so the scale grows by this factor.
_SCALE_GROWTH = 4
# After a rejected trial, the next step is at most this share as long.
_BACKTRACKING = 0.4
# A penalty makes multipliers sum to 1. It is this many times the other terms of their problem.
_PENALTY_RATIO = 1e3


class _Reading(NamedTuple):
    """What is known at a trial point or, once there is an e, at its radial projection."""

    point: Vector
    value: Scalar  # the objective; before there is an e, −λ_min. It is ∞ at a phase's start.
    gradient: Vector  # the objective's; before there is an e, zero
    # Before there is an e, its depths are counted from the least. With an e they are net of the
    # inset, so the piece that stops the radial projection has the depth 0.
    boundary: Boundary


class FirstOrderState(NamedTuple):
    progress: Progress
    metric: Saddle
    has_e: Flag  # whether this stage has chosen its e, and so is in the second phase
    neighbours: list[Neighbour]  # the last trial, stack by stack
    best: _Reading  # the last that was accepted
    multipliers: Vector  # of each piece of the boundary there
    step: Vector  # from there to the next trial
    memory: Memory  # of L-BFGS
    scale: Scalar  # of the inverse Hessian, relative to the metric's; NaN until it is known
    inset: Scalar
    # Two numbers: how far there was to go at the start of this window, and at best since.
    remaining: Vector
    window_gradients: Scalar  # the gradients of this window so far
    gives_way: Flag  # to the next stage


def init(task: Task, hints: Hints, before: Progress) -> FirstOrderState:
    """Begin the search for an e. A problem from `project` skips that.

    Only such a problem has `known.has_optimum`, and its e is known to be well inside.
    """
    cone = task.program.cone
    one = xp.full((), 1, task.direction)
    weights = start.row_weights(task)
    metric = start.factor_metric(task, weights)
    x = start.first_point(task, hints, metric, weights)
    zeros = xp.full(boundary.count_pieces(cone), 0, one)
    unread = Boundary(depths=zeros, normals=0 * task.direction, mean_eigenvalue=one)
    state = FirstOrderState(
        progress=before._replace(x=x),
        metric=metric,
        has_e=np.False_,
        neighbours=boundary.neighbours_at_base(cone, task.direction),
        best=_Reading(point=x, value=np.inf * one, gradient=0 * x, boundary=unread),
        multipliers=zeros,
        step=0 * x,
        memory=empty_memory(x),
        scale=np.nan * one,
        inset=_least_inset(one),
        remaining=xp.full(2, np.inf, one),
        window_gradients=np.int32(0),
        gives_way=np.False_,
    )
    return _adopt_e(task, state) if task.settings.known.has_optimum else state


def _least_inset(like: Array) -> Scalar:
    is_double = like.dtype == np.float64
    return xp.full_like(like, _LEAST_INSET_DOUBLE if is_double else _LEAST_INSET_SINGLE)


def _adopt_e(task: Task, state: FirstOrderState) -> FirstOrderState:
    """Make the best point e, and begin the second phase along the steepest descent from there."""
    program = task.program
    e = state.best.point
    unknown = xp.full_like(state.scale, np.nan)
    move = -state.metric.solve(program.gradient(e), xp.zeros_like(program.b))[0]
    slack = program.slack(e)
    if program.P is None:
        # A linear objective suggests no length, so the move changes the slack by its own size.
        length = xp.length(program.G @ move)
        move = move * xp.length(slack) / xp.where(length > 0, length, 1)
    return state._replace(
        has_e=np.True_,
        progress=state.progress._replace(e=e),
        neighbours=boundary.neighbours_at_base(program.cone, slack),
        best=state.best._replace(value=xp.full_like(unknown, np.inf)),
        step=move,
        memory=state.memory.forget(),
        scale=unknown if program.P is None else xp.full_like(unknown, 1),
        remaining=xp.full_like(state.remaining, np.inf),
        window_gradients=np.int32(0),
    )


def step(task: Task, state: FirstOrderState) -> FirstOrderState:
    """Read the boundary at the trial point, learn from it, choose the next trial, and check."""
    # A constant flag lets a trace leave out some of the search for an e.
    has_e = np.True_ if task.settings.known.has_optimum else state.has_e
    value_before = state.best.value
    reading, neighbours = _read_trial(task, state, has_e)
    state, is_accepted = _accept_and_learn(task, state._replace(neighbours=neighbours), reading)
    state, y = _choose_step(task, state, is_accepted, has_e)
    state, merit = _check(task, state, y, has_e)
    depth = -state.best.value  # the best λ_min, before there is an e
    state = _forecast(task, state, xp.where(has_e, xp.log(merit), -depth))
    if task.settings.known.has_optimum:
        return state

    is_well_inside = depth > _WELL_INSIDE * state.best.boundary.mean_eigenvalue
    has_levelled_off = is_accepted & (value_before + depth < _LEAST_RISE * depth)
    will_do = is_well_inside | has_levelled_off | (state.window_gradients > _ENOUGH_SEARCH)
    return branch(~has_e & (depth > 0) & will_do, lambda: _adopt_e(task, state), lambda: state)


def _read_trial(
    task: Task, state: FirstOrderState, has_e: Flag
) -> tuple[_Reading, list[Neighbour]]:
    """Evaluate the boundary at the trial point. This is the step's one gradient.

    Eigenvalues are relative to e's slack. Along the ray e + t·(trial − e), the trial's eigenvalue λ
    is then 1 − t(1 − λ), and the normals stay as they are. So the radial projection needs no second
    evaluation. Before there is an e, eigenvalues are relative to the cone's direction.
    """
    program = task.program
    e = state.progress.e
    trial = state.best.point + state.step
    slack = program.slack(trial)
    base = xp.where(has_e, program.slack(e), task.direction)
    # Until there is an e, eigenvalues have the units of the slack, and so must the inset.
    slack_size = xp.highest(abs(slack)) / xp.highest(abs(base))
    inset = state.inset * xp.where(has_e | (slack_size == 0), 1, _SEARCH_INSETS * slack_size)
    at_trial, neighbours = boundary.probe(program.cone, slack, base, state.neighbours, inset)
    smallest = xp.lowest(at_trial.depths)

    move = trial - e
    # t is ∞ if the ray never leaves the cone. Without P, the value is then not finite, and the
    # trial is rejected.
    t = 1 / xp.maximum(1 - smallest + inset, 0)
    if program.P is not None:
        # The objective's minimum along the ray may come before the boundary.
        minimiser = -program.gradient(e) @ move / (move @ (program.P @ move))
        t = xp.minimum(t, xp.where(minimiser > 0, minimiser, 0))
    x = e + t * move
    projected = _Reading(
        point=x,
        value=program.value(x),
        gradient=program.gradient(x),
        boundary=at_trial._replace(depths=1 - t * (1 - at_trial.depths + inset)),
    )
    unprojected = _Reading(
        point=trial,
        value=-smallest,
        gradient=xp.zeros_like(x),
        boundary=at_trial._replace(depths=at_trial.depths - smallest),
    )
    return select(has_e, projected, unprojected), neighbours


def _accept_and_learn(
    task: Task, state: FirstOrderState, new: _Reading
) -> tuple[FirstOrderState, Flag]:
    """Give L-BFGS the new reading's curvature, and accept the reading unless its value is worse.

    The curvature is that of the Lagrangian, objective − multipliers·depths, so it includes how the
    boundary bends. A rejected reading teaches it too. The flag is whether `new` was accepted.
    """
    program = task.program
    old, multipliers = state.best, state.multipliers
    z_change = boundary.on_rows(program.cone, multipliers) * (
        new.boundary.normals - old.boundary.normals
    )
    gradient_change = new.gradient - old.gradient + program.G.T @ z_change
    projected_change, y = state.metric.solve(gradient_change, xp.zeros_like(program.b))
    gradient_change = gradient_change - program.A.T @ y
    move = new.point - old.point
    curvature = move @ gradient_change
    change_squared = gradient_change @ projected_change
    is_comparable = (old.value < np.inf) & xp.isfinite(new.value)
    has_curvature = is_comparable & (curvature > 0) & (change_squared > 0)

    # The projection pulls every block back for the sake of one, which the next step makes good. So
    # the depth that the others have gained is credited, at what their multipliers say it is worth.
    depth_gained = multipliers @ (new.boundary.depths - old.boundary.depths)
    rise = new.value - old.value - xp.maximum(depth_gained, 0)
    noise = _TOLERATED_ROUNDINGS * xp.eps(rise) * (abs(old.value) + xp.sum(multipliers))
    tolerated_rise = noise + _TOLERATED_INSET_SHARE * state.inset * xp.sum(multipliers)
    is_accepted = xp.isfinite(new.value) & (~is_comparable | (rise <= tolerated_rise))

    grown_scale = state.scale * xp.where(is_accepted & is_comparable, _SCALE_GROWTH, 1)
    state = state._replace(
        best=select(is_accepted, new, old),
        memory=state.memory.remember(has_curvature, move, gradient_change, projected_change),
        scale=xp.where(has_curvature, curvature / change_squared, grown_scale),
    )
    return state, is_accepted


def _choose_step(
    task: Task, state: FirstOrderState, was_accepted: Flag, has_e: Flag
) -> tuple[FirstOrderState, Vector]:
    """Choose the next step and the pieces' multipliers. The second result is A's multipliers, y.

    Let g be the objective's gradient, and B the Hessian of L-BFGS. Let N hold Gᵀ·normal for each of
    the nearest pieces, as rows. The step d solves the quadratic program

        minimise g·d + ½ d·B d    subject to    depths − N d ≥ 0  and  A d = 0.

    So d = −B⁻¹(g + Nᵀm), where m ≥ 0 minimises ½ m·N B⁻¹Nᵀ m + (N B⁻¹g + depths)·m. In search of an
    e, g is 0 and the least depth is maximised instead, which makes the multipliers sum to 1.
    """
    program, best = task.program, state.best
    selection = boundary.select_nearest(best.boundary.depths)

    def row_of_N(selected: Vector) -> Vector:
        return program.G.T @ (boundary.on_rows(program.cone, selected) * best.boundary.normals)

    # In each of these matrices, row 0 belongs to g and the others to N.
    gradients = xp.concatenate([best.gradient[None], each(row_of_N, selection)], 0)
    projected, ys = each(lambda row: state.metric.solve(row, xp.zeros_like(program.b)), gradients)
    if program.b.size:
        # This changes no product with a move, since A d = 0. It drops the part that would cancel.
        gradients = gradients - each(lambda y: program.A.T @ y, ys)
    squares = xp.sum(gradients * projected, axis=1)

    # In search of an e, a step may raise λ_min by about the spread of the eigenvalues. The value
    # is then −λ_min, so the room is the mean less λ_min, plus |λ_min|.
    room = best.boundary.mean_eigenvalue + best.value + abs(best.value)
    room = xp.where(room > 0, room, 1)
    # With an e, and no curvature seen yet, take the boundary for a sphere around e. At the optimum
    # on a sphere of radius R, the inverse Hessian is R/‖g‖. That is g·(e − x)/‖g‖², in the metric.
    sphere_scale = best.gradient @ (state.progress.e - best.point) / squares[0]
    first_scale = xp.where(has_e, sphere_scale, room / xp.highest(squares[1:]))
    scale = xp.where(xp.isnan(state.scale), first_scale, state.scale)

    def times_inverse_B(gradient: Vector, projected_gradient: Vector) -> Vector:
        return state.memory.direction(gradient, projected_gradient, scale)

    moves = each(times_inverse_B, gradients, projected)
    products = gradients[1:] @ moves.T  # N B⁻¹g, and beside it N B⁻¹Nᵀ
    # In search of an e, the term ½·penalty·(Σm − 1)² makes the multipliers sum to 1.
    penalty = xp.where(has_e, 0, _PENALTY_RATIO * (room + xp.highest(abs(products))))
    m = boundary.multipliers(
        products[:, 1:] + penalty, products[:, 0] + selection @ best.boundary.depths - penalty
    )
    d = -moves[0] - m @ moves[1:]

    predicted_rise = -(m @ gradients[1:]) @ d  # of λ_min
    d *= xp.where(has_e | (predicted_rise < 2 * room), 1, 2 * room / predicted_rise)
    # After a rejection the direction is still the new one, as the memory has learnt from the trial.
    shortening = _BACKTRACKING * xp.length(state.step) / xp.length(d)
    step = d * xp.where(was_accepted, 1, xp.fmin(shortening, 1))
    y = -ys[0] - m @ ys[1:]
    return state._replace(multipliers=m @ selection, step=step, scale=scale), y


def _check(
    task: Task, state: FirstOrderState, y: Vector, has_e: Flag
) -> tuple[FirstOrderState, Scalar]:
    """Check the best reading with its duals, keep what is best, and fit the inset to the aim.

    The second result is the largest error, as a multiple of what the aim allows. This file calls
    it the *merit*, but it is like `Errors.remaining`. `Errors.merit` goes by `tol` instead.
    """
    program, settings = task.program, task.settings
    old, best = state.progress, state.best
    x = best.point
    z = (
        boundary.on_rows(program.cone, state.multipliers)
        * best.boundary.normals
        * task.units.live_rows
    )
    # With an e, x is in the cone. Before that, a zero excess makes `feasible` mean only A x = b.
    new = check(task, x, xp.zeros_like(z), y, z)
    errors = new.errors
    is_feasible = new.feasible & (best.value < np.inf)
    is_certified = has_e & is_feasible & new.certified
    if program.is_distance:
        # The bound on a distance needs no dual equation, but x is only as good as that equation.
        merit = xp.maximum(errors.remaining(task), optimum.dual_error(task, x, y, z) / settings.tol)
    else:
        # Here the aim is the plain one, not tightened for a small objective, and x is feasible.
        aimed = optimum.gap_allowed(task, x, settings.aim)
        errors = errors._replace(primal=0 * aimed, aimed=aimed)
        merit = errors.remaining(task)

    # Before there is an e, points rank by the shift that would bring them into the cone.
    shift = xp.where(has_e | (best.value < 0), 0, best.value + state.inset)
    is_no_higher = is_feasible & (program.value(x) <= program.value(old.x))
    is_better = xp.where(has_e, is_certified | is_no_higher, is_feasible & (shift <= old.shift))
    y, z, bound = select(has_e, (new.y, new.z, new.bound), (y * np.nan, z * np.nan, -np.inf))
    if program.P is None:
        # Without P, duals hold whatever x is. So the old ones stay if their bound is better.
        takes_duals = is_certified | (bound > old.bound)
        y, z, bound = select(takes_duals, (y, z, bound), (old.y, old.z, old.bound))
    new = new._replace(shift=shift, y=y, z=z, bound=bound, certified=is_certified)
    progress, _ = keep(old, new, is_better)
    progress = progress._replace(gradients=old.gradients + 1, rounds=old.rounds + 1)
    progress = progress.conclude(is_certified & (merit <= 1), Status.OPTIMAL)

    # A unit of λ_min is worth the multipliers' sum in the objective. The gap s·z can be `degree`
    # times that: a normal is a multiple of ∇log p at the inset, and s·∇log p(s) is the degree.
    inset_cost = xp.sum(state.multipliers) * program.cone.degree
    fitting_inset = xp.clip(
        _INSET_SHARE_OF_GAP * errors.aimed / inset_cost,
        _least_inset(inset_cost),
        _least_inset(inset_cost) ** _MOST_INSET_POWER,
    )
    may_grow = has_e & (inset_cost > 0) & (merit > _FAR_FROM_AIM)
    inset = xp.where(may_grow, fitting_inset, xp.minimum(state.inset, fitting_inset))
    # The next reading will have the new inset, so the value that it must beat is adjusted to that.
    value = best.value + has_e * xp.sum(state.multipliers) * (inset - state.inset)
    return state._replace(progress=progress, inset=inset, best=best._replace(value=value)), merit


def _forecast(task: Task, state: FirstOrderState, remaining: Scalar) -> FirstOrderState:
    """Give way if, at the last window's pace, the rest would cost more than the next stage.

    `remaining` must fall to 0: it is the merit's logarithm, or −λ_min before there is an e.
    `settings.budget` is the next stage's cost in gradients. The method also gives way once it has
    spent twice that, whatever it forecasts.
    """
    budget = task.settings.budget
    at_start = state.remaining[0]
    at_best = xp.fmin(state.remaining[1], remaining)
    at_start = xp.where(at_start < np.inf, at_start, at_best)
    window_is_over = state.window_gradients >= _WINDOW

    is_on_pace = abs(at_best) * _WINDOW < budget * (at_start - at_best)
    is_too_slow = (window_is_over & ~is_on_pace) | (state.progress.gradients > 2 * budget)
    has_broken_down = ~xp.isfinite(xp.sum(state.step)) | (state.best.value == np.inf)
    # An interior point in hand is worth its first trial as e, whatever has become of the search.
    has_untried_e = ~state.has_e & (state.best.value < 0)
    return state._replace(
        gives_way=(is_too_slow | has_broken_down) & ~has_untried_e,
        remaining=xp.stack([xp.where(window_is_over, at_best, at_start), at_best]),
        window_gradients=xp.where(window_is_over, np.int32(0), state.window_gradients) + 1,
    )


def anchor(task: Task, state: FirstOrderState) -> tuple[Vector, Scalar]:
    return central_point(task, state.progress)


def finished(state: FirstOrderState) -> Flag:
    return state.gives_way


# This is never the last stage, so `needs_e` is not asked of it, and it need not set `seeks_e`.
STAGE = Stage(
    name="first-order",
    method="recentered",  # this path has no public name of its own
    init=init,
    step=step,
    candidate_ray=None,
    finished=finished,
    anchor=anchor,
    in_numpy=True,
)
