"""Find the rays that a trace's constants rule out, so that their proofs need not be compiled.

A *ray* proves that a program is infeasible or unbounded. Whether a program is feasible depends only
on its constraints, and whether it has a ray of unboundedness for any cost only on its matrices. So
both can often be settled while c, and perhaps b and h, are traced.

The tests here are cheap and sufficient, but not necessary. If one erred, a solve would stall in
place of proving a ray, and no claim would be false.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Matrix, Vector, has_tracer
from hyperjax._cones.interface.block import Block
from hyperjax._linalg.operators import densify
from hyperjax._platform.precision import concretely
from hyperjax._prepare.equilibration import equilibrate
from hyperjax._prepare.program import Program

# Larger matrices are not looked at: their dense factors would take longer than the compiler.
_MOST_ENTRIES = 250_000
# A number is clearly not 0 above this share of the largest of its kind.
_CLEARLY_NONZERO = 1e-6
# It is 0 but for rounding below this share. A number between the two settles nothing.
_CLEARLY_ZERO = 1e-13
# The search for a feasible slack tries these multiples of its size along the cone's direction.
_TRIAL_DEPTHS = (0.1, 1, 10)


class Rays(NamedTuple):
    """Whether a solve may have to prove either status. The defaults rule nothing out."""

    infeasible: bool = True
    unbounded: bool = True


@np.errstate(all="ignore")
def possible_rays(program: Program) -> Rays:
    """Rule out what can be, if A, G and the cone are concrete, finite and small."""
    row_count = program.b.size + program.h.size + program.c.size * (program.P is not None)
    is_too_large = row_count * program.c.size > _MOST_ENTRIES
    if has_tracer((program.A, program.G, program.cone)) or is_too_large:
        return Rays()
    P = None if has_tracer(program.P) else program.P
    known = replace(program, c=np.zeros(program.c.size), P=P)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(known) if not xp.traced(leaf)):
        return Rays()
    with concretely():
        # The thresholds compare entries with each other, so the user's units must go first.
        A_scales, G_scales, column_scales = equilibrate(known)
        A = densify(program.A) * A_scales[:, None] * column_scales
        G = densify(program.G) * G_scales[:, None] * column_scales
        ray_equations = A  # a ray has A x = 0 and P x = 0
        if P is not None:
            ray_equations = np.vstack([A, densify(P) * column_scales[:, None] * column_scales])
        sides = None
        if not xp.traced(program.b, program.h):
            sides = A_scales * program.b, G_scales * program.h
        return Rays(
            infeasible=not _is_clearly_feasible(program, A, G, sides),
            unbounded=not _clearly_has_no_ray(program, ray_equations, G),
        )


def _is_well_inside(program: Program, s: Vector) -> bool:
    """Whether each block's part of s is interior, by a clear share of its largest entry."""

    def is_deep(block: Block, piece: Vector) -> Mask:
        return block.depths(piece) > _CLEARLY_NONZERO * abs(piece).max(axis=-1, keepdims=True)

    return bool(np.isfinite(s).all() and xp.join(program.cone.over(is_deep, s)).all())


def _null_space(matrix: Matrix) -> Matrix:
    """Return an orthonormal basis, which includes the directions that are only nearly null."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    return scipy.linalg.null_space(matrix, rcond=_CLEARLY_NONZERO)


def _projection(columns: Matrix, vector: Vector) -> Vector:
    """Project a vector on the span of these columns."""
    return columns @ np.linalg.lstsq(columns, vector, rcond=_CLEARLY_NONZERO)[0]


def _is_clearly_feasible(
    program: Program, A: Matrix, G: Matrix, sides: tuple[Vector, Vector] | None
) -> bool:
    """Whether least squares finds a strictly feasible x. `sides` is (b, h), or None if traced.

    Among the moves with A dx = 0, take the one whose change of the slack is nearest to the cone's
    direction. If that change is interior and A's rows are independent, any b and h are feasible.
    Otherwise the test solves A x = b. It tries that x's slack, and then the least slack that the
    moves reach, with a few multiples of that change added.
    """
    direction = program.cone.direction()
    moves = _null_space(A)
    slack_moves = -G @ moves
    inward = _projection(slack_moves, direction)
    has_independent_rows = moves.shape[1] + len(A) == A.shape[1]
    if (
        has_independent_rows
        and xp.largest(inward) > _CLEARLY_NONZERO
        and _is_well_inside(program, inward)
    ):
        return True
    if sides is None:
        return False

    b, h = sides
    x = np.linalg.lstsq(A, b, rcond=_CLEARLY_NONZERO)[0]
    if not (abs(A @ x - b) <= _CLEARLY_ZERO * (abs(A) @ abs(x) + abs(b))).all():
        return False
    slack = h - G @ x
    least_slack = slack - _projection(slack_moves, slack)
    size = xp.largest(slack)
    trials = (slack, *(least_slack + depth * size * inward for depth in _TRIAL_DEPTHS))
    # A trial that is tiny beside the slack may be interior by rounding alone.
    return any(
        _is_well_inside(program, s) and (abs(s) > _CLEARLY_NONZERO * size).any() for s in trials
    )


def _clearly_has_no_ray(program: Program, equations: Matrix, G: Matrix) -> bool:
    """Whether no x but 0 has equations·x = 0 and −G x in the cone.

    That holds if each such x moves the slack, and a z inside the dual cone is orthogonal to all of
    those moves: z·s is positive for every other s in the cone. The z tried is the gradient of the
    cone's trace, less its part along the moves.
    """
    slack_moves = G @ _null_space(equations)
    if not slack_moves.size:
        return True
    basis, values, _ = np.linalg.svd(slack_moves, full_matrices=False)
    if len(values) < slack_moves.shape[1] or not values[-1] > _CLEARLY_NONZERO * xp.largest(G):
        return False
    trace = program.cone.trace()
    z = trace - basis @ (basis.T @ trace)
    if xp.largest(z - trace) <= _CLEARLY_ZERO * xp.largest(trace):
        return True  # the trace's gradient is inside the dual of any cone
    # Any other z can be tested only in a standard cone, which is its own dual.
    return (
        program.cone.standard and xp.largest(z) > _CLEARLY_NONZERO and _is_well_inside(program, z)
    )
