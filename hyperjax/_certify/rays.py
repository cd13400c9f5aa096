"""The tests behind INFEASIBLE and UNBOUNDED.

A residual of ε times the gain proves only that no solution is smaller than 1/ε, and squares or
chains of inequalities make huge solutions from modest data. So a small residual only makes a
*candidate ray*. A proof needs every entry of the residual to be at most δ times the sum of its terms' sizes.
The ray is then exact for data changed by a relative δ in each entry (Oettli and Prager), whatever
the units of rows and columns.

An iterate has tiny entries where the true ray has zeros, so a candidate ray is cleaned before the test: what
is negligible is dropped, and the rest is projected on the equations. A plain call has a second
way for matrices of low rank, and a budget for both.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._certify import low_rank
from hyperjax._certify.cleaning import Cleaning, NearRay
from hyperjax._certify.equations import Equations, Homogeneous, OneOfTwo
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.face import Face, entrywise_face, rounding
from hyperjax._cones.interface.oracles import Witness
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import entrywise
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select, while_loop
from hyperjax._prepare.program import Program

# What counts as negligible, as a share of the largest entry. No one cut suits every ray. On a
# power cone an entry can fall as slowly as a high root of another.
_CUTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3, 3e-2)
# The shares of the largest entry by which a candidate ray is raised into its cone's interior.
_RISES = (1e-2, 1e-5)
_PASSES = 4  # a projection can expose further zeros, and a change of rank is met to first order
_COLLAPSE = 1e-6  # an entry that one projection shrinks by this much is on its way to zero
_MOST_STEPS = 2000  # of conjugate gradients, which bounds the time lost on a false candidate ray
_GAIN = 16  # a gain must be this many times what a change of δ in the data could make of it
# The cost of a step of conjugate gradients in NumPy, and of each entry of the matrices in it.
_STEP, _ENTRY = 2e6, 100.0


class CandidateRay(NamedTuple):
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
    """The ratio below which a candidate ray is worth cleaning: 1e-7 in double precision."""
    return xp.eps(like) ** 0.45


def _is_exact(error: Array) -> Array:
    """Half of δ is kept for the rounding when the ray is scaled for the user."""
    return error <= rounding(error) / 2


class _RayChecks(NamedTuple):
    """Of a cleaned ray. Its membership of the cone is dear, so NumPy tests it only if need be."""

    gains: Array
    error: Array
    is_in_cone: Callable[[], Array]


class _KindOfRay(NamedTuple):
    """All that differs between the two kinds of ray."""

    status: Status  # the one that a ray would prove
    equations: Homogeneous
    cone: StackedCone
    interior: Callable[[], Array]  # a point well inside the cone that v must lie in
    # Both take the sum of the forces on v so far, and the size below which an entry is negligible.
    faces_of: Callable[[Array, Array, Array, Array], list[Face]]
    read: Callable[[Array, Array, Array, Array], _RayChecks]

    def judge(
        self, u: Array, v: Array, pushed: Array, floor: Array, cleaning: Cleaning | None
    ) -> tuple[Array, Array]:
        """Whether there is a gain, and whether a proof. `cleaning` keeps one that is nearly so."""
        gains, error, is_in_cone = self.read(u, v, pushed, floor)
        proven = _and_then(gains & _is_exact(error), is_in_cone)
        is_nearer = cleaning and gains and not proven and cleaning.would_keep(self.status, error)
        if cleaning and is_nearer and is_in_cone():
            cleaning.nearest[self.status] = NearRay(error, u, v)
        return gains, proven


class _Trial(NamedTuple):
    u: Array
    v: Array
    pushed: Array  # the sum of the forces on v
    proven: Array
    count: Array


def _prove(
    search: _KindOfRay, ray: tuple[Array, Array], wanted: Array, cleaning: Cleaning | None
) -> _Trial:
    """A trace has no `cleaning`, and only projects."""
    if cleaning and wanted and low_rank.has_matrices(search.cone):
        if trial := _from_inside(search, ray, cleaning):
            return trial
        matrices, dual = (
            cast(Equations, search.equations).in_scipy(),
            search.status == Status.INFEASIBLE,
        )
        for u, v in low_rank.candidates(*matrices, search.cone, dual, *ray, cleaning):
            if search.judge(u, v, 0 * v, 0.0, cleaning)[1]:
                return _Trial(u, v, 0 * v, np.True_, 0)
    return _project(search, ray, wanted, cleaning)


def _from_inside(search: _KindOfRay, ray: tuple[Array, Array], cleaning: Cleaning) -> _Trial | None:
    """Where some ray is interior, a candidate ray on the boundary need not stay on its face.

    Raised into the cone, it bears a projection of any accuracy. The splitting's candidate rays are such.
    """

    def read(*trial: Array) -> _RayChecks:
        reading = search.read(*trial)
        return reading._replace(gains=reading.gains and reading.is_in_cone())

    u, v = ray
    for rise in _RISES:
        raised = u, v + rise * xp.largest(v) * search.interior()
        trial = _project(search._replace(read=read), raised, np.True_, cleaning, cuts=(0.0,))
        if trial.proven:
            return trial
    return None


def _project(
    search: _KindOfRay,
    ray: tuple[Array, Array],
    wanted: Array,
    cleaning: Cleaning | None,
    cuts: tuple[float, ...] = _CUTS,
) -> _Trial:
    """Try each cut for a few passes. Once the budget is spent, each is tried as it stands."""
    equations, cone, faces_of = search.equations, search.cone, search.faces_of
    top = xp.maximum(*map(xp.largest, ray))
    cost = _STEP + _ENTRY * equations.entries + cone.costs.hessian

    def attempt(trial: _Trial) -> _Trial:
        cut = xp.take(np.array(cuts, top.dtype), trial.count // _PASSES)
        u, v, pushed = select(trial.count % _PASSES == 0, (*ray, 0 * ray[1]), trial[:3])
        free, faces = entrywise_face(u, abs(u) > cut * top), faces_of(v, pushed, cut * top, cut)
        u, v = free.point, join(face.point for face in faces)
        scale = join(face.scale for face in faces)

        def move(multipliers: Array) -> tuple[Array, Array, Array]:
            on_u, on_v = equations.transposed(multipliers)
            return free.weigh(on_u), join(cone.over(_weigh, faces, on_v)), on_v

        def normal(multipliers: Array) -> Array:
            if cleaning and not cleaning.spend(cost):
                return np.nan * multipliers  # which ends the iteration at its best point
            return equations.apply(*move(multipliers)[:2])

        diagonal = equations.map(xp.square).apply(free.scale**2, scale**2)
        inverse = xp.where(diagonal > 0, 1 / diagonal, 0)
        residual = xp.where(_is_exact(equations.error(u, v, abs(v))), 0, equations.apply(u, v))
        most = min(4 * residual.size + 20, _MOST_STEPS)
        multipliers = conjugate_gradients(normal, lambda r: inverse * r, -residual, most).x
        du, dv, force = move(multipliers)
        u, v = _settle(u, du, free.scale), _settle(v, dv, scale)
        goes_on, proven = search.judge(u, v, pushed + force, cut * top, cleaning)
        if cleaning:
            goes_on &= cleaning.affords(cost)
        count = xp.where(goes_on, trial.count + 1, (trial.count // _PASSES + 1) * _PASSES)
        return _Trial(u, v, pushed + force, proven, count)

    def unfinished(trial: _Trial) -> Array:
        return wanted & ~trial.proven & (trial.count < len(cuts) * _PASSES)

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


def _gains(values: tuple[Array, ...], ray: tuple[Array, ...], sizes: tuple[Array, ...]) -> Array:
    gain = -sum(a @ b for a, b in zip(values, ray, strict=True))
    terms = sum(abs(a) @ b for a, b in zip(values, sizes, strict=True))
    return gain > _GAIN * rounding(ray[0]) * terms


def prove_infeasible(
    program: Program, candidate_ray: CandidateRay, wanted: Array, cleaning: Cleaning | None
) -> tuple[Array, Array, Array]:
    """Whether the candidate ray cleans to Aᵀy + Gᵀz = 0, b·y + h·z < 0 and z in the dual cone; y; z."""
    trial = _prove(
        _for_a_dual_ray(program, candidate_ray),
        (candidate_ray.y, candidate_ray.z),
        wanted,
        cleaning,
    )
    return trial.proven, trial.u, trial.v


def _for_a_dual_ray(program: Program, candidate_ray: CandidateRay) -> _KindOfRay:
    cone, equations = program.cone, Equations((program.A.T,), program.G.T)
    point, move = candidate_ray.witness or (candidate_ray.z, candidate_ray.z)

    def faces_of(z: Array, pushed: Array, floor: Array, cut: Array) -> list[Face]:
        return cone.over(
            lambda block, *parts: block.dual_ray_face(*parts, floor, cut),
            z,
            abs(candidate_ray.z) > floor,
            point,
            move - pushed,
        )

    def read(y: Array, z: Array, pushed: Array, floor: Array) -> _RayChecks:
        def inside() -> Array:
            return xp.every(
                join(
                    cone.over(
                        lambda block, *parts: block.dual_ray_holds(*parts),
                        z,
                        abs(candidate_ray.z) > floor,
                        point,
                        move - pushed,
                    )
                )
            )

        sizes = join(cone.over(lambda block, part: block.sizes(part), z))
        gains = _gains((program.b, program.h), (y, z), (abs(y), sizes))
        return _RayChecks(gains, equations.error(y, z, sizes), inside)

    return _KindOfRay(Status.INFEASIBLE, equations, cone, cone.trace, faces_of, read)


def prove_unbounded(
    program: Program, candidate_ray: CandidateRay, wanted: Array, cleaning: Cleaning | None
) -> tuple[Array, Array]:
    """Whether the candidate ray cleans to A x = 0, P x = 0, −G x in the cone and c·x < 0; and that x."""
    trial = _prove(
        _for_a_primal_ray(program, cleaning),
        (candidate_ray.x, candidate_ray.slack),
        wanted,
        cleaning,
    )
    return trial.proven, trial.u


def _for_a_primal_ray(program: Program, cleaning: Cleaning | None) -> _KindOfRay:
    cone, G = program.cone, program.G
    flat = (program.A,) if program.P is None else (program.A, program.P)
    equations = Equations((*flat, G), None)

    def faces_of(slack: Array, pushed: Array, floor: Array, cut: Array) -> list[Face]:
        return cone.over(lambda block, own: block.face(own, floor, cut), slack)

    def read(x: Array, cleaned: Array, *_: Array) -> _RayChecks:
        # The slack is the user's own −G x, so that no residual hides between the two.
        slack, noise = -(G @ x), rounding(x) / 2 * (entrywise(abs, G) @ abs(x))
        slack = xp.where(abs(slack) > noise, slack, 0)

        def holds(slack: Array) -> Array:
            return xp.every(join(cone.over(lambda b, *own: b.holds(*own), slack, noise)))

        none, gains = xp.full((), 0, x), _gains((program.c,), (x,), (abs(x),))
        error = Equations(flat, None).error(x, none, none)
        if not cleaning or not gains or (_is_exact(error) and holds(slack)):
            return _RayChecks(gains, error, lambda: holds(slack))
        # It is no proof. How nearly it is one shows in the residual of the cleaned slack.
        sizes = join(cone.over(lambda block, part: block.sizes(part), cleaned))
        error = np.maximum(equations.error(x, cleaned, sizes), rounding(x))
        return _RayChecks(gains, error, lambda: holds(cleaned))

    return _KindOfRay(Status.UNBOUNDED, equations, cone, cone.direction, faces_of, read)


def prove_either(
    program: Program, candidate_ray: CandidateRay, is_dual: Array, wanted: Array
) -> tuple[Array, Array, Array, Array]:
    """`prove_infeasible` if `is_dual`, and else `prove_unbounded`: whether proven, y, z and x.

    A trace so compiles one cleaner for both. Every block's dual cone must have a closed form.
    """
    dual, primal = _for_a_dual_ray(program, candidate_ray), _for_a_primal_ray(program, None)
    both = OneOfTwo(is_dual, cast(Equations, dual.equations), cast(Equations, primal.equations))

    def read(u: Array, v: Array, *rest: Array) -> _RayChecks:
        y, x = both.apart(u)
        readings = dual.read(y, v, *rest), primal.read(x, v, *rest)
        gains, error, inside = select(is_dual, *((*own[:2], own.is_in_cone()) for own in readings))
        return _RayChecks(gains, error, lambda: inside)

    u = xp.concatenate(
        [xp.where(is_dual, candidate_ray.y, 0), xp.where(is_dual, 0, candidate_ray.x)]
    )
    ray = u, xp.where(is_dual, candidate_ray.z, candidate_ray.slack)
    trial = _project(primal._replace(equations=both, read=read), ray, wanted, None)
    y, x = both.apart(trial.u)
    return trial.proven, y, trial.v, x
