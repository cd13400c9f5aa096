"""Solve a problem through a reduction, and check the answer on the problem itself."""

import copy
import dataclasses
import functools

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum, rays
from hyperjax._certify.cleaning import Cleaning
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.oracles import Witness
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._cones.product import Product
from hyperjax._driver.answer import conclude
from hyperjax._driver.attempts import after, is_out_of_time, joined, solve_unreduced
from hyperjax._driver.run import Call, prepare
from hyperjax._linalg.sparse import Sparse
from hyperjax._methods import best
from hyperjax._methods.choice import cliques_pay
from hyperjax._methods.stage import Progress, first_progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._platform.blas import sharing_the_cores
from hyperjax._prepare.chordal import Cover, decompose
from hyperjax._prepare.faces import reduce_faces
from hyperjax._prepare.lowering import Lowered, lower
from hyperjax._prepare.reduction import Room, constraints_of
from hyperjax._prepare.redundancy import reconciled
from hyperjax._prepare.repeats import subtract_repeats
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Task
from hyperjax._projectors.choice import Shapes

# The duals grow as the gap falls, and their rounding with them. So the aim is only a little lower.
_SHARPENING = 0.4
_LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


class _WholeProblem:
    """The user's problem, as the judge of what was found on another."""

    def __init__(self, problem: Problem, asked: Call) -> None:
        self.problem, self.asked, self.given = problem, asked, constraints_of(problem)

    @functools.cached_property
    def cone(self) -> Product:
        return Product(*self.given.blocks)

    @functools.cached_property
    def stacking(self) -> Sparse:
        return stack_cone(self.cone)[1]

    @functools.cached_property
    def lowering(self) -> tuple[Lowered, Shapes]:
        return lower(self.problem, None, self.asked.options, self.asked.host)

    @functools.cached_property
    def task(self) -> Task:
        return prepare(self.lowering[0], self.asked)

    def scaled(self, x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
        return self.task.units.scaled(x, y, self.stacking @ z)

    def answer(self, progress: Progress, found: Solution) -> Solution:
        progress = progress._replace(status=np.int32(found.status))
        solution = conclude(self.lowering[0], self.task, progress, found.history)
        return dataclasses.replace(
            solution, stats=found.stats, history=found.history, _method=found._method
        )


def at_full_size(problem: Problem, e: Array | None, asked: Call) -> Solution:
    """In a plain call: through a reduction, if one applies and what it finds holds here too."""
    if e is not None or asked.options.margin:
        return solve_unreduced(problem, asked, e)
    whole = _WholeProblem(problem, asked)
    with sharing_the_cores(in_numpy=True):  # the checks factor the whole matrix
        found = _on_cliques(whole)
    return found or _restated(whole) or solve_unreduced(problem, asked)


def _afresh(asked: Call, sharpening: float) -> Call:
    return asked.with_options(warm_start=None)._replace(sharpening=sharpening)


def _on_cliques(whole: _WholeProblem) -> Solution | None:
    options = whole.asked.options
    if options.asked not in ("auto", "primal-dual", "splitting") or options.keep_iterates:
        return None

    def pays(covers: list[Cover]) -> bool:
        blocks, cost = [cover.block for cover in covers], sum(cover.cost for cover in covers)
        return cliques_pay(blocks, cost, lambda: whole.lowering[1])

    if options.projector not in ("auto", "sparse") or not (
        parts := decompose(whole.problem, whole.given, pays)
    ):
        return None
    afresh = _afresh(whole.asked, min(whole.asked.sharpening, _SHARPENING))
    if options.asked == "auto":  # which the cliques were chosen for
        afresh = afresh.with_options(method="primal-dual")
    found = _restated(_WholeProblem(parts.problem, afresh)) or solve_unreduced(
        parts.problem, afresh
    )
    ray = parts.primal(found.ray, ray=True) if found.status == Status.UNBOUNDED else None
    return _carried_over(whole, found, parts.primal(found.x), parts.dual(found.z), ray)


def _carried_over(
    whole: _WholeProblem, found: Solution, x: Array, z: Array, ray: Array
) -> Solution | None:
    """What was `found` on another problem, with these vectors of the whole; None if it fails."""
    task, status = whole.task, found.status
    x, y, z = whole.scaled(x, found.y, z)
    progress = _judged(task, x, y, z)
    holds = progress.certified or status in _LIMITS
    if status == Status.INFEASIBLE:
        candidate_ray = rays.CandidateRay(y, z * task.units.live_rows, _witness(task, z), x, x)
        holds, y, z = rays.prove_infeasible(task.program, candidate_ray, np.True_, Cleaning())
        progress = progress._replace(y=y, z=z)
    if status == Status.UNBOUNDED:
        ray = ray * task.units.objectives.x / task.units.x
        candidate_ray = rays.CandidateRay(y, z, None, ray, -(task.program.G @ ray))
        holds, ray = rays.prove_unbounded(task.program, candidate_ray, np.True_, Cleaning())
        excess = progress.shift * task.direction
        holds &= optimum.primal_feasible(task, x, excess, task.settings.tol)
        progress = progress._replace(ray=ray)
    return whole.answer(progress, found) if holds else None


def with_equalities_reconciled(problem: Problem, asked: Call, found: Solution) -> Solution:
    """`found`, unless it failed only since redundant equalities disagree within their allowance."""
    if found.status not in (Status.INFEASIBLE, Status.STALLED) or problem.b is None:
        return found
    if problem.b.size < 2 or is_out_of_time(asked):
        return found
    whole = _WholeProblem(problem, asked)
    program, units = whole.task.program, whole.task.units
    # x is not known yet, so each entry counts as much as it ever could.
    allowed = optimum.residual_tolerance(whole.task.settings.tol)
    sizes = optimum.row_sizes(
        program, units, np.full(problem.c.size, far_ratio(program.c)), allowed
    )[0]
    if found.status == Status.INFEASIBLE and allowed * abs(found.y) @ (units.equality * sizes) < 1:
        return found  # the ray's gain is 1, and no change within the allowance can undo that
    if (b := reconciled(program.A, program.b, sizes, allowed)) is None:
        return found
    asked.announce("redundant equalities disagree within their allowance; reconciling them")
    nearby = copy.copy(problem)
    nearby.b = b * units.equality
    later = at_full_size(
        nearby, None, _afresh(after(asked, found), min(asked.sharpening, _SHARPENING))
    )
    if later.status in (Status.OPTIMAL, Status.UNBOUNDED):
        z = whole.stacking.T @ later._block_duals
        later = _carried_over(whole, later, later.x, z, later.ray) or found
    return found if later is found or later.status == Status.INFEASIBLE else joined(found, later)


def _witness(task: Task, z: Array) -> Witness | None:
    """That the general blocks' parts of z are in their dual cones."""
    cone = task.program.cone
    if cone.standard:
        return None
    points, moves, _ = zip(
        *cone.over(lambda block, *parts: block.find_witness(*parts), z, task.direction), strict=True
    )
    return Witness(xp.join(points), xp.join(moves))


def _restated(whole: _WholeProblem) -> Solution | None:
    """Without its degenerate rows. A ray of that problem is none of the whole."""
    problem, given = whole.problem, whole.given
    reduction = reduce_faces(given, lambda: whole.stacking.T @ whole.task.units.s)
    if (reduction := reduction or subtract_repeats(given)) is None:
        return None
    _, A, b, G, h = reduction.constraints
    objective = {"sign": problem.sign, "offset": problem.offset, "P": problem.P}
    afresh = _afresh(whole.asked, _SHARPENING)
    found = solve_unreduced(Problem(problem.c, whole.cone, A, b, G, h, **objective), afresh)
    x, y, z = found.x, np.full(given.b.size, np.nan), found.z
    task, tol = whole.task, whole.asked.options.tol
    if found.status == Status.OPTIMAL:  # the huge duals need A x = b to the last digit
        from scipy.sparse.linalg import lsqr  # slow to import

        x = x + lsqr(A, b - A @ x, atol=1e-8, btol=1e-8)[0]
        value = whole.lowering[0].program.value(x)
        size = min(1 + abs(found.objective), task.units.objective + abs(value))
        y, z = reduction.duals(x, found.y, z, Room(min(tol, 1e-5) / 20, tol * size / 4))
    progress = _judged(task, *whole.scaled(x, y, z))
    return whole.answer(progress, found) if progress.certified or found.status in _LIMITS else None


def _judged(task: Task, x: Array, y: Array, z: Array) -> Progress:
    """A general block's duals are the reduced problem's, so they are known to be in its dual."""
    cone = task.program.cone

    def shift(block: Block, own: Array) -> Array:
        if block.standard and block.contains(own).all():
            return 0 * own
        return np.maximum(-block.depths(own), 0) + 0 * own

    shifts = xp.join(cone.over(shift, task.program.slack(x)))
    checked = best.check(task, x, shifts * task.direction, y, z)
    return checked.taken(first_progress(task.program, x, shifts.max()))._replace(shift=shifts.max())
