"""What a trace's constants rule out, so that it need not be compiled.

Whether a program is feasible depends only on its constraints, and whether it has a ray only on its
matrices. The tests here are cheap and sufficient. If one erred, a solve would stall in place of
proving a ray, and no claim would be false.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.interface.block import Block
from hyperjax._linalg.operators import densify
from hyperjax._platform.precision import concretely
from hyperjax._prepare.equilibration import equilibrate
from hyperjax._prepare.program import Program

# Larger matrices are not looked at: their dense factors would take longer than the compiler.
_MOST_ENTRIES = 250_000
# Beside the largest of its kind, a number is not 0 above the first share, and is below the second.
_CLEARLY, _ROUNDING = 1e-6, 1e-13


class Rays(NamedTuple):
    """Whether a solve may have to prove either status."""

    infeasible: bool = True
    unbounded: bool = True


@np.errstate(all="ignore")
def possible_rays(program: Program) -> Rays:
    rows = program.b.size + program.h.size + program.c.size * (program.P is not None)
    if has_tracer((program.A, program.G, program.cone)) or rows * program.c.size > _MOST_ENTRIES:
        return Rays()
    P = None if has_tracer(program.P) else program.P
    known = replace(program, c=np.zeros(program.c.size), P=P)
    if not all(np.isfinite(v).all() for v in jax.tree.leaves(known) if not xp.traced(v)):
        return Rays()
    with concretely():
        of_A, of_G, columns = equilibrate(known)
        A = densify(program.A) * of_A[:, None] * columns
        G = densify(program.G) * of_G[:, None] * columns
        flat = A if P is None else np.vstack([A, densify(P) * columns[:, None] * columns])
        sides = None if xp.traced(program.b, program.h) else (of_A * program.b, of_G * program.h)
        return Rays(not _is_feasible(program, A, G, sides), not _has_no_ray(program, flat, G))


def _is_inside(program: Program, s: Array) -> bool:
    def deep(block: Block, own: Array) -> Array:
        return block.depths(own) > _CLEARLY * abs(own).max(axis=-1, keepdims=True)

    return bool(np.isfinite(s).all() and xp.join(program.cone.over(deep, s)).all())


def _null_space(matrix: Array) -> Array:
    """It errs on the large side."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    return scipy.linalg.null_space(matrix, rcond=_CLEARLY)


def _is_feasible(program: Program, A: Array, G: Array, sides: tuple[Array, Array] | None) -> bool:
    """By the x whose slack is nearest to the cone's direction, at the size of the `sides`.

    If that works for sides of zero, and A's rows are independent, it does so for any.
    """
    direction, moves = program.cone.direction(), _null_space(A)
    pushes = -G @ moves
    reached = pushes @ np.linalg.lstsq(pushes, direction, rcond=_CLEARLY)[0]
    is_independent = moves.shape[1] + len(A) == A.shape[1]
    if is_independent and xp.largest(reached) > _CLEARLY and _is_inside(program, reached):
        return True
    if sides is None:
        return False
    b, h = sides
    x = np.linalg.lstsq(A, b, rcond=_CLEARLY)[0]
    if not (abs(A @ x - b) <= _ROUNDING * (abs(A) @ abs(x) + abs(b))).all():
        return False
    slack = h - G @ x
    rest = slack - pushes @ np.linalg.lstsq(pushes, slack, rcond=_CLEARLY)[0]
    size = xp.largest(slack)
    trials = (slack, *(rest + share * size * reached for share in (0.1, 1, 10)))
    return any(_is_inside(program, s) and (abs(s) > _CLEARLY * size).any() for s in trials)


def _has_no_ray(program: Program, flat: Array, G: Array) -> bool:
    """Whether no x but 0 has `flat` x = 0 and −G x in the cone.

    That holds if each such x moves the slack, and a z inside the dual cone is orthogonal to all of
    those moves.
    """
    pushes = G @ _null_space(flat)
    if not pushes.size:
        return True
    left, values, _ = np.linalg.svd(pushes, full_matrices=False)
    if len(values) < pushes.shape[1] or not values[-1] > _CLEARLY * xp.largest(G):
        return False
    trace = program.cone.trace()
    z = trace - left @ (left.T @ trace)
    if xp.largest(z - trace) <= _ROUNDING * xp.largest(trace):
        return True
    return program.cone.standard and xp.largest(z) > _CLEARLY and _is_inside(program, z)
