"""Solve a problem through a reduction, and check the answer on the problem itself.

A *reduction* is another problem that is cheaper or better posed, and whose solution gives that of
the user's *whole* problem. Only a plain call makes one. There are three:

- `_on_cliques` replaces a sparse PSD block by many small ones (`_prepare/chordal.py`).
- `_with_rows_restated` rewrites rows that leave no interior, or nearly repeat an equality
  (`_prepare/faces.py` and `repeats.py`).
- `with_equalities_reconciled` moves b by its last digits, after a solve has failed
  (`_prepare/redundancy.py`).

No reduction is trusted. A certificate is mapped back and must pass the usual tests on the whole
problem. If it fails them, the reduction's answer is dropped. An answer that was cut short by a
limit claims nothing, and there is no budget left to better it, so it is kept.
"""

import copy
import dataclasses
import functools

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Scalar, Vector
from hyperjax._certify import optimum, rays
from hyperjax._certify.cleaning import Cleaning
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.oracles import Witness
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._cones.product import Product
from hyperjax._driver.answer import conclude
from hyperjax._driver.attempts import (
    is_out_of_time,
    merge_attempts,
    solve_unreduced,
    with_gradients_left,
)
from hyperjax._driver.run import Call, prepare
from hyperjax._linalg.sparse import Sparse
from hyperjax._methods import best
from hyperjax._methods.choice import cliques_are_cheaper
from hyperjax._methods.stage import Progress, first_progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._platform.blas import sharing_the_cores
from hyperjax._prepare.chordal import Cover, decompose
from hyperjax._prepare.faces import reduce_faces
from hyperjax._prepare.lowering import Lowered, lower
from hyperjax._prepare.reduction import DualAllowance, constraints_of
from hyperjax._prepare.redundancy import reconciled
from hyperjax._prepare.repeats import subtract_repeats
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Task
from hyperjax._projectors.choice import Shapes

# A reduced problem aims at this share of `tol`, which leaves room for errors on the way back. It is
# no smaller because the duals grow as the gap falls, and their rounding with them. Cliques and
# reconciled equalities keep a caller's tighter aim, such as CVXPY's. Restated rows do not.
_SHARPENING = 0.4
_LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


class _WholeProblem:
    """The problem before a reduction, with all that is needed to check an answer on it.

    Most solves have no reduction, so the expensive parts are made on first use.
    """

    def __init__(self, problem: Problem, call: Call) -> None:
        self.problem = problem
        self.call = call
        self.constraints = constraints_of(problem)

    @functools.cached_property
    def cone(self) -> Product:
        """The product of the blocks that the user's cone lowers to. A reduction's z lies here."""
        return Product(*self.constraints.blocks)

    @functools.cached_property
    def stacking(self) -> Sparse:
        """The map from the rows of `cone` to the stacked rows of `task`."""
        _, stacking = stack_cone(self.cone)
        return stacking

    @functools.cached_property
    def _lowering(self) -> tuple[Lowered, Shapes]:
        return lower(self.problem, None, self.call.options, self.call.host)

    @property
    def lowered(self) -> Lowered:
        return self._lowering[0]

    @property
    def shapes(self) -> Shapes:
        return self._lowering[1]

    @functools.cached_property
    def task(self) -> Task:
        return prepare(self.lowered, self.call)

    def scaled(self, x: Vector, y: Vector, z: Vector) -> tuple[Vector, Vector, Vector]:
        """Convert a point and its duals to the units and the order of rows of `task`."""
        return self.task.units.scaled(x, y, self.stacking @ z)

    def solution(self, progress: Progress, reduced: Solution) -> Solution:
        """Return the point in `progress`, with the status and the work of the reduced solve."""
        progress = progress._replace(status=np.int32(reduced.status))
        solution = conclude(self.lowered, self.task, progress, reduced.history)
        return dataclasses.replace(
            solution, stats=reduced.stats, history=reduced.history, _method=reduced._method
        )


def solve_at_full_size(problem: Problem, e: Vector | None, call: Call) -> Solution:
    """Solve in a plain call, by any method but the low-rank one.

    The answer comes from the first reduction that applies and passes its check, or else from the
    problem as it is stated. The reductions do not carry an e or a margin along.
    """
    if e is not None or call.options.margin:
        return solve_unreduced(problem, call, e)
    whole = _WholeProblem(problem, call)
    with sharing_the_cores(in_numpy=True):  # the checks factor the whole matrix
        solution = _on_cliques(whole)
    return solution or _with_rows_restated(whole) or solve_unreduced(problem, call)


def _call_for_a_reduction(call: Call, sharpening: Scalar) -> Call:
    """Tighten the aim, and drop the warm start, which belongs to another problem."""
    return call.with_options(warm_start=None)._replace(sharpening=sharpening)


def _on_cliques(whole: _WholeProblem) -> Solution | None:
    """Solve through a chordal decomposition.

    Return None if the options rule that out, if it would not be cheaper, or if its answer fails.
    """
    options = whole.call.options
    # `asked` is the method that is named, or implied by an option such as `inner`.
    if options.asked not in ("auto", "primal-dual", "splitting") or options.keep_iterates:
        return None
    if options.projector not in ("auto", "sparse"):
        return None

    def is_cheaper(covers: list[Cover]) -> bool:
        blocks = [cover.block for cover in covers]
        cost = sum(cover.cost for cover in covers)
        return cliques_are_cheaper(blocks, cost, lambda: whole.shapes)

    decomposition = decompose(whole.problem, whole.constraints, is_cheaper)
    if not decomposition:
        return None
    call = _call_for_a_reduction(whole.call, min(whole.call.sharpening, _SHARPENING))
    if options.asked == "auto":  # the cliques were chosen for the cost of a primal–dual step
        call = call.with_options(method="primal-dual")
    problem = decomposition.problem
    reduced = _with_rows_restated(_WholeProblem(problem, call)) or solve_unreduced(problem, call)

    ray = None
    if reduced.status == Status.UNBOUNDED:
        ray = decomposition.primal(reduced.ray, ray=True)
    return _checked_on_the_whole(
        whole, reduced, decomposition.primal(reduced.x), decomposition.dual(reduced.z), ray
    )


def _checked_on_the_whole(
    whole: _WholeProblem, reduced: Solution, x: Vector, z: Vector, ray: Vector | None
) -> Solution | None:
    """Return the whole problem's solution, or None if the reduced status does not hold there.

    x, z and `ray` are the reduced solution's, already mapped back. Its y needs no mapping.
    """
    task = whole.task
    status = reduced.status
    x, y, z = whole.scaled(x, reduced.y, z)
    progress = _checked_progress(task, x, y, z)
    holds = progress.certified or status in _LIMITS
    # Each proof reads only its own half of a `CandidateRay`. The other half is a filler.
    if status == Status.INFEASIBLE:
        candidate_ray = rays.CandidateRay(
            y=y, z=z * task.units.live_rows, witness=_witness(task, z), x=x, slack=x
        )
        holds, y, z = rays.prove_infeasible(task.program, candidate_ray, np.True_, Cleaning())
        progress = progress._replace(y=y, z=z)
    if status == Status.UNBOUNDED:
        ray = ray * task.units.objectives.x / task.units.x
        slack = -(task.program.G @ ray)
        candidate_ray = rays.CandidateRay(y=y, z=z, witness=None, x=ray, slack=slack)
        holds, ray = rays.prove_unbounded(task.program, candidate_ray, np.True_, Cleaning())
        excess = progress.shift * task.direction
        holds &= optimum.primal_feasible(task, x, excess, task.settings.tol)
        progress = progress._replace(ray=ray)
    return whole.solution(progress, reduced) if holds else None


def with_equalities_reconciled(problem: Problem, call: Call, first: Solution) -> Solution:
    """Return `first`, or a second solve if it failed only because redundant equalities disagree.

    Equalities that disagree in their last digits are infeasible in exact arithmetic, yet have
    points that pass every test of feasibility. So if b can be moved into the range of A within the
    residual that each row is allowed, the problem is solved again with that b. An OPTIMAL or an
    UNBOUNDED from there must then hold for the user's own b.
    """
    if first.status not in (Status.INFEASIBLE, Status.STALLED) or problem.b is None:
        return first
    if problem.b.size < 2 or is_out_of_time(call):
        return first
    if call.options.method == "burer-monteiro":  # it has no stage for a solve at full size
        return first
    whole = _WholeProblem(problem, call)
    program = whole.task.program
    units = whole.task.units
    allowance = optimum.residual_tolerance(whole.task.settings.tol)
    # A row's size depends on x, which is not known yet. So each entry is taken at `far_ratio`,
    # beyond which `row_sizes` counts only its rounding.
    largest_x = np.full(problem.c.size, far_ratio(program.c))
    row_sizes, _ = optimum.row_sizes(program, units, largest_x, allowance)
    if first.status == Status.INFEASIBLE:
        # The ray has b·y + h·z = −1. If no allowed change of b can raise that to 0, it is a real
        # proof.
        largest_loss = allowance * abs(first.y) @ (units.equality * row_sizes)
        if largest_loss < 1:
            return first
    b = reconciled(program.A, program.b, row_sizes, allowance)
    if b is None:
        return first

    call.announce("redundant equalities disagree within their allowance; reconciling them")
    nearby = copy.copy(problem)
    nearby.b = b * units.equality
    sharpening = min(call.sharpening, _SHARPENING)
    next_call = _call_for_a_reduction(with_gradients_left(call, first), sharpening)
    later = solve_at_full_size(nearby, None, next_call)
    if later.status in (Status.OPTIMAL, Status.UNBOUNDED):
        z = whole.stacking.T @ later._block_duals
        checked = _checked_on_the_whole(whole, later, later.x, z, later.ray)
        if checked is None:
            return first
        later = checked
    return first if later.status == Status.INFEASIBLE else merge_attempts(first, later)


def _witness(task: Task, z: Vector) -> Witness | None:
    """Search for a proof that z is in the dual cone. Standard cones need none, and give None."""
    cone = task.program.cone
    if cone.standard:
        return None
    by_stack = cone.over(lambda block, z, near: block.find_witness(z, near), z, task.direction)
    points, moves, _ = zip(*by_stack, strict=True)
    return Witness(xp.join(points), xp.join(moves))


def _with_rows_restated(whole: _WholeProblem) -> Solution | None:
    """Solve with the degenerate rows restated. Return None if there are none, or the answer fails.

    The restated problem has the same x, but its rays are not rays of the whole. So only an optimum
    is carried back, or the best point at a limit.
    """
    problem = whole.problem
    constraints = whole.constraints

    def slack_units() -> Vector:
        return whole.stacking.T @ whole.task.units.s

    reduction = reduce_faces(constraints, slack_units) or subtract_repeats(constraints)
    if reduction is None:
        return None
    _, A, b, G, h = reduction.constraints
    restated = Problem(
        problem.c, whole.cone, A, b, G, h, sign=problem.sign, offset=problem.offset, P=problem.P
    )
    reduced = solve_unreduced(restated, _call_for_a_reduction(whole.call, _SHARPENING))

    task = whole.task
    x, z = reduced.x, reduced.z
    y = np.full(constraints.b.size, np.nan)  # only an optimum's y can be mapped back
    if reduced.status == Status.OPTIMAL:
        from scipy.sparse.linalg import lsqr  # slow to import

        # Mapping the duals back adds large multipliers to the rows that were restated.
        # So they are huge, and the gap counts them times the residual of A x = b.
        # That residual is therefore removed to the last digit.
        x = x + lsqr(A, b - A @ x, atol=1e-8, btol=1e-8)[0]
        # Mapping the duals back may use half of the dual residual that `tol` allows, and a quarter
        # of the gap. `optimum.residual_tolerance` allows a tenth of min(tol, 1e-5). As in
        # `optimum.gap_allowed`, the gap is relative to the lesser of two sizes of the objective:
        # one with the user's 1, and one with the unit of cost in its place.
        tol = whole.call.options.tol
        value = whole.lowered.program.value(x)
        objective_size = min(1 + abs(reduced.objective), task.units.objective + abs(value))
        residual_room = min(tol, 1e-5) / 20
        gap_room = tol * objective_size / 4
        y, z = reduction.duals(x, reduced.y, z, DualAllowance(residual_room, gap_room))
    progress = _checked_progress(task, *whole.scaled(x, y, z))
    holds = progress.certified or reduced.status in _LIMITS
    return whole.solution(progress, reduced) if holds else None


def _checked_progress(task: Task, x: Vector, y: Vector, z: Vector) -> Progress:
    """Put a scaled point and its duals to the test for OPTIMAL, and return them as a `Progress`.

    z is not tested for membership of the dual cone. In a general block it is the reduced problem's
    own, and so is known to be there.
    """

    def shift_of(block: Block, slack: Array) -> Array:
        """Return how far each block of a stack is outside its cone, repeated on all its rows."""
        if block.standard and block.contains(slack).all():
            return 0 * slack
        return np.maximum(-block.depths(slack), 0) + 0 * slack

    shifts = xp.join(task.program.cone.over(shift_of, task.program.slack(x)))
    checked = best.check(task, x, shifts * task.direction, y, z)
    shift = shifts.max()
    return checked.taken(first_progress(task.program, x, shift))._replace(shift=shift)
