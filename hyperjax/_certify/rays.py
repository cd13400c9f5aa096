"""The tests behind INFEASIBLE and UNBOUNDED.

A residual of ε times the gain proves only that no solution is smaller than 1/ε, and squares or
chains of inequalities make huge solutions from modest data. So a small residual only makes a
*lead*. A proof needs every entry of the residual to be at most δ times the sum of its terms' sizes.
The ray is then exact for data changed by a relative δ in each entry (Oettli and Prager), whatever
the units of rows and columns.

An iterate has tiny entries where the true ray has zeros, so a lead is cleaned before the test: what
is negligible is dropped, and the rest is projected on the equations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.krylov import conjugate_gradients
from hyperjax._backend.loops import select, while_loop
from hyperjax._backend.operators import Operator, entrywise
from hyperjax._backend.xp import join
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, entrywise_face, rounding
from hyperjax._blocks.stacked import StackedCone
from hyperjax._certify import dikin
from hyperjax._certify.dikin import Witness
from hyperjax._prepare.program import Program

# What counts as negligible, as a share of the largest entry. No one cut suits every ray.
_CUTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
_PASSES = 4  # a projection can expose further zeros, and a change of rank is met to first order
_COLLAPSE = 1e-6  # an entry that one projection shrinks by this much is on its way to zero
_MOST_STEPS = 2000  # of conjugate gradients, which bounds the time lost on a false lead
_GAIN = 16  # a gain must be this many times what a change of δ in the data could make of it


class Lead(NamedTuple):
    """Candidates for both kinds of ray. z is in the dual cone, and `slack` in the cone."""

    y: Array
    z: Array
    witness: Witness | None  # of z, unless every cone is standard
    x: Array
    slack: Array


def infeasibility_ratio(program: Program, y: Array, z: Array) -> Array:
    """The residual of Aᵀy + Gᵀz = 0 over the gain −b·y − h·z; infinite without a gain."""
    return ratio(xp.largest(program.dual_image(y, z)), program.dual_value(y, z))


def unboundedness_ratio(program: Program, x: Array, slack: Array) -> Array:
    """The residual of A x = 0, P x = 0 and G x + slack = 0 over the gain −c·x."""
    parts = (program.A @ x, program.curvature(x), program.G @ x + slack)
    return ratio(xp.highest(*map(abs, parts)), -program.c @ x)


def ratio(residual: Array, gain: Array) -> Array:
    return xp.where(gain > 0, residual / xp.where(gain > 0, gain, 1), np.inf)


def first_bar(like: Array) -> float:
    """The ratio below which a lead is worth cleaning: 1e-7 in double precision."""
    return xp.eps(like) ** 0.45


class _Equations(NamedTuple):
    """free·u + conic·v = 0 for a ray (u, v) with v in a cone. `free` is a stack of matrices.

    With no `conic` matrix, v is a slack: it enters the last of the equations as it is.
    """

    free: tuple[Operator, ...]
    conic: Operator | None

    def map(self, function: Callable[[Array], Array]) -> "_Equations":
        conic = None if self.conic is None else entrywise(function, self.conic)
        return _Equations(tuple(entrywise(function, part) for part in self.free), conic)

    def apply(self, u: Array, v: Array) -> Array:
        *first, last = (part @ u for part in self.free)
        return xp.concatenate([*first, last + (v if self.conic is None else self.conic @ v)])

    def transposed(self, multipliers: Array) -> tuple[Array, Array]:
        u, start = 0.0, 0
        for part in self.free:
            piece = multipliers[start : start + part.shape[0]]
            u, start = u + part.T @ piece, start + part.shape[0]
        return u, piece if self.conic is None else self.conic.T @ piece

    def hold(self, u: Array, v: Array) -> Array:
        terms = self.map(abs).apply(abs(u), abs(v))
        # Half of δ is kept for the rounding when the ray is scaled for the user.
        return xp.every(abs(self.apply(u, v)) <= rounding(u) / 2 * terms)


class _Trial(NamedTuple):
    u: Array
    v: Array
    pushed: Array  # the sum of the forces on v
    proven: Array
    count: Array


def _clean(
    equations: _Equations,
    cone: StackedCone,
    ray: tuple[Array, Array],
    faces_of: Callable[[Array, Array, Array, Array], list[Face]],
    judge: Callable[[Array, Array, Array, Array], tuple[Array, Array]],
    wanted: Array,
) -> _Trial:
    """Try each cut for a few passes. `judge` says whether there is a gain, and whether a proof."""
    top = xp.maximum(*map(xp.largest, ray))

    def attempt(trial: _Trial) -> _Trial:
        cut = xp.take(np.array(_CUTS, top.dtype), trial.count // _PASSES)
        u, v, pushed = select(trial.count % _PASSES == 0, (*ray, 0 * ray[1]), trial[:3])
        free, faces = entrywise_face(u, abs(u) > cut * top), faces_of(v, pushed, cut * top, cut)
        u, v = free.point, join(face.point for face in faces)
        scale = join(face.scale for face in faces)

        def move(multipliers: Array) -> tuple[Array, Array, Array]:
            on_u, on_v = equations.transposed(multipliers)
            return free.weigh(on_u), join(cone.over(_weigh, faces, on_v)), on_v

        diagonal = equations.map(xp.square).apply(free.scale**2, scale**2)
        inverse = xp.where(diagonal > 0, 1 / diagonal, 0)
        residual = xp.where(equations.hold(u, v), 0, equations.apply(u, v))
        multipliers = conjugate_gradients(
            lambda w: equations.apply(*move(w)[:2]),
            lambda r: inverse * r,
            -residual,
            min(4 * residual.size + 20, _MOST_STEPS),
        ).x
        du, dv, force = move(multipliers)
        u, v = _settle(u, du, free.scale), _settle(v, dv, scale)
        gains, proven = judge(u, v, pushed + force, cut * top)
        count = xp.where(gains, trial.count + 1, (trial.count // _PASSES + 1) * _PASSES)
        return _Trial(u, v, pushed + force, gains & proven, count)

    def unfinished(trial: _Trial) -> Array:
        return wanted & ~trial.proven & (trial.count < len(_CUTS) * _PASSES)

    start = _Trial(*ray, ray[1], np.False_, np.int32(0))
    return while_loop(unfinished, attempt, start)


def _and_then(first: Array, second: Callable[[], Array]) -> Array:
    """NumPy spares itself the second test once the first has failed."""
    return first & second() if xp.traced(first) or first else first


def _weigh(block: Block, face: Face, force: Array) -> Array:
    return face.weigh(force)


def _settle(old: Array, change: Array, scale: Array) -> Array:
    new = old + change
    negligible = xp.maximum(_COLLAPSE * abs(old), rounding(new) / 8 * scale)
    return xp.where(abs(new) > negligible, new, 0)


def _gains(values: tuple[Array, ...], ray: tuple[Array, ...]) -> Array:
    gain = -sum(a @ b for a, b in zip(values, ray, strict=True))
    terms = sum(abs(a) @ abs(b) for a, b in zip(values, ray, strict=True))
    return gain > _GAIN * rounding(ray[0]) * terms


def prove_infeasible(program: Program, lead: Lead, wanted: Array) -> tuple[Array, Array, Array]:
    """Whether the lead cleans to Aᵀy + Gᵀz = 0, b·y + h·z < 0 and z in the dual cone; y; z."""
    cone, equations = program.cone, _Equations((program.A.T,), program.G.T)
    point, move = lead.witness or (lead.z, lead.z)

    def faces_of(z: Array, pushed: Array, floor: Array, cut: Array) -> list[Face]:
        own = functools.partial(dikin.face, floor=floor, cut=cut)
        return cone.over(own, z, abs(lead.z) > floor, point, move - pushed)

    def judge(y: Array, z: Array, pushed: Array, floor: Array) -> tuple[Array, Array]:
        def inside() -> Array:
            return xp.every(
                join(cone.over(dikin.holds, z, abs(lead.z) > floor, point, move - pushed))
            )

        return _gains((program.b, program.h), (y, z)), _and_then(equations.hold(y, z), inside)

    trial = _clean(equations, cone, (lead.y, lead.z), faces_of, judge, wanted)
    return trial.proven, trial.u, trial.v


def prove_unbounded(program: Program, lead: Lead, wanted: Array) -> tuple[Array, Array]:
    """Whether the lead cleans to A x = 0, P x = 0, −G x in the cone and c·x < 0; and that x."""
    cone, G = program.cone, program.G
    flat = (program.A,) if program.P is None else (program.A, program.P)

    def faces_of(slack: Array, pushed: Array, floor: Array, cut: Array) -> list[Face]:
        return cone.over(lambda block, own: block.face(own, floor, cut), slack)

    def judge(x: Array, *_: Array) -> tuple[Array, Array]:
        # The slack is the user's own −G x, so that no residual hides between the two.
        slack, noise = -(G @ x), rounding(x) / 2 * (entrywise(abs, G) @ abs(x))
        slack = xp.where(abs(slack) > noise, slack, 0)
        level = _Equations(flat, None).hold(x, xp.full((), 0, x))
        gains = _gains((program.c,), (x,))
        return gains, _and_then(
            gains & level,
            lambda: xp.every(join(cone.over(lambda b, *own: b.holds(*own), slack, noise))),
        )

    trial = _clean(
        _Equations((*flat, G), None), cone, (lead.x, lead.slack), faces_of, judge, wanted
    )
    return trial.proven, trial.u
