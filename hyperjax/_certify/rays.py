"""The tests behind INFEASIBLE and UNBOUNDED.

Each is proven by a *ray* (u, v), which meets homogeneous equations and has a positive *gain*:

    infeasible:   (y, z)       Aᵀy + Gᵀz = 0, z in the dual cone                 gain −b·y − h·z
    unbounded:    (x, slack)   A x = P x = G x + slack = 0, slack in the cone    gain −c·x

A residual of ε times the gain proves only that no solution is smaller than 1/ε, and squares or
chains of inequalities make huge solutions from modest data. So a small residual only makes a
*candidate ray*. A proof needs every entry of the residual to be at most δ times the sum of its
terms' sizes, where δ is `rounding`, 64 times the precision. The ray is then exact for data changed
by a relative δ in each entry (Oettli and Prager), whatever the units of rows and columns.

An iterate has tiny entries where the true ray has zeros, so a candidate is *cleaned* before the
test. What is below a *cut*, a share of the largest entry, is dropped. That puts v on a *face* of
its cone, and the rest is projected on the equations within that face. A plain call has two more
ways for matrices, and a budget for all three, which is its `Cleaning`. A trace passes None for it.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Mask, Scalar, Vector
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

# A candidate is first worth cleaning at a ratio of this power of the precision: 1e-7 in float64.
_FIRST_RATIO_POWER = 0.45
# The cuts, in the order that they are tried. No one cut suits every ray: on a power cone, an entry
# can fall as slowly as a high root of another.
_CUTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3, 3e-2)
# The projections for each cut. One can expose further zeros, and follows a curved face only to
# first order.
_PASSES = 4
# The shares of the largest entry by which a candidate is raised into its cone's interior.
_RISES = (1e-2, 1e-5)
# An entry that one projection shrinks to this share of itself is on its way to zero.
_COLLAPSE = 1e-6
# The steps of conjugate gradients in a projection. This bounds the time lost on a false candidate.
_MOST_STEPS = 2000
# A trace may take this many steps for each equation. Netlib's klein1 needs about a hundred.
_TRACED_STEPS_PER_EQUATION = 128
# Those further steps may cost this much in one projection, which is about a fifth of a second.
_TRACED_ALLOWANCE = 4e9
# A gain must be this many times what a change of δ in the data could make of it.
_GAIN_MARGIN = 16
# The cost of a step of conjugate gradients in NumPy, in operations of a matrix product: this,
_STEP_COST = 2e6
# and this for each entry of the equations' matrices.
_ENTRY_COST = 100.0


class CandidateRay(NamedTuple):
    """Candidates for both kinds of ray. A method that has only one leaves the other as None."""

    y: Vector
    z: Vector  # in the dual cone
    witness: Witness | None  # shows that, for the blocks whose dual cone has no closed form
    x: Vector
    slack: Vector  # in the cone


def infeasibility_ratio(program: Program, y: Vector, z: Vector) -> Scalar:
    """Return the residual of Aᵀy + Gᵀz = 0 over the gain −b·y − h·z."""
    return ratio(xp.largest(program.dual_image(y, z)), program.dual_value(y, z))


def unboundedness_ratio(program: Program, x: Vector, slack: Vector) -> Scalar:
    """Return the residual of A x = 0, P x = 0 and G x + slack = 0 over the gain −c·x."""
    residuals = (program.A @ x, program.curvature(x), program.G @ x + slack)
    return ratio(xp.highest(*map(abs, residuals)), -program.c @ x)


def ratio(residual: Scalar, gain: Scalar) -> Scalar:
    """Return residual / gain, or ∞ if there is no gain."""
    return xp.where(gain > 0, residual / xp.where(gain > 0, gain, 1), np.inf)


def first_ray_threshold(like: Array) -> float:
    """Return the ratio below which a solve's first candidate ray is worth cleaning."""
    return xp.eps(like) ** _FIRST_RATIO_POWER


def _is_exact(error: Scalar) -> Flag:
    """Whether this error passes. Half of δ is kept for when the ray is scaled for the user."""
    return error <= rounding(error) / 2


def _has_gain(
    coefficients: tuple[Vector, ...], ray: tuple[Vector, ...], ray_sizes: tuple[Vector, ...]
) -> Flag:
    """Whether −coefficients·ray is positive by clearly more than the rounding of its terms."""
    gain = -sum(data @ vector for data, vector in zip(coefficients, ray, strict=True))
    terms = sum(abs(data) @ sizes for data, sizes in zip(coefficients, ray_sizes, strict=True))
    return gain > _GAIN_MARGIN * rounding(ray[0]) * terms


# The cleaner, which serves both kinds of ray.


class _RayChecks(NamedTuple):
    """The three tests of a cleaned ray."""

    has_gain: Flag
    error: Scalar  # the largest residual, as a share of its own terms
    is_in_cone: Callable[[], Flag]  # this is costly, so NumPy calls it only if need be


class _KindOfRay(NamedTuple):
    """All that differs between the two kinds of ray.

    `force_sum` is explained in `_project`, and `floor` is the size below which an entry is dropped.
    """

    status: Status  # the one that a ray would prove
    equations: Homogeneous
    cone: StackedCone
    interior: Callable[[], Vector]  # gives a point well inside the cone that v must lie in
    faces_of: Callable[[Vector, Vector, Scalar, Scalar], list[Face]]  # (v, force_sum, floor, cut)
    check: Callable[[Vector, Vector, Vector, Scalar], _RayChecks]  # (u, v, force_sum, floor)

    def judge(
        self, u: Vector, v: Vector, force_sum: Vector, floor: Scalar, cleaning: Cleaning | None
    ) -> tuple[Flag, Flag]:
        """Return whether the ray has a gain, and whether it is a proof.

        One that is nearly a proof is recorded in `cleaning`.
        """
        has_gain, error, is_in_cone = self.check(u, v, force_sum, floor)
        is_proven = has_gain & _is_exact(error)
        if xp.traced(is_proven) or is_proven:
            is_proven = is_proven & is_in_cone()
        if (
            cleaning
            and has_gain
            and not is_proven
            and cleaning.would_keep(self.status, error)
            and is_in_cone()
        ):
            cleaning.nearest[self.status] = NearRay(error, u, v)
        return has_gain, is_proven


class _Trial(NamedTuple):
    """A ray on its way through the cleaner."""

    u: Vector
    v: Vector
    force_sum: Vector  # on v, over the passes with the present cut
    is_proven: Flag
    turn: Scalar  # the next one: _PASSES times the index of its cut, plus that of its pass


def _prove(
    kind: _KindOfRay, ray: tuple[Vector, Vector], wanted: Flag, cleaning: Cleaning | None
) -> _Trial:
    """Clean the ray in each way that applies, until one gives a proof. A trace only projects."""
    if cleaning and wanted and low_rank.applies_to(kind.cone):
        trial = _project_from_inside(kind, ray, cleaning)
        if trial is not None:
            return trial
        free, conic = cast(Equations, kind.equations).in_scipy()
        is_dual = kind.status == Status.INFEASIBLE
        for u, v in low_rank.candidates(free, conic, kind.cone, is_dual, *ray, cleaning):
            _, is_proven = kind.judge(u, v, force_sum=0 * v, floor=0.0, cleaning=cleaning)
            if is_proven:
                return _Trial(u, v, force_sum=0 * v, is_proven=np.True_, turn=0)
    return _project(kind, ray, wanted, cleaning)


def _project_from_inside(
    kind: _KindOfRay, ray: tuple[Vector, Vector], cleaning: Cleaning
) -> _Trial | None:
    """Raise v into the cone's interior and project that. Return a proof, or None.

    Where some ray is interior, a candidate on the boundary need not stay on its face. Once it is
    raised, it bears a projection of any accuracy. The splitting's candidates are such.
    """

    def check_inside(u: Vector, v: Vector, force_sum: Vector, floor: Scalar) -> _RayChecks:
        """Count a ray that has left the cone as having no gain, which ends its passes."""
        checks = kind.check(u, v, force_sum, floor)
        return checks._replace(has_gain=checks.has_gain and checks.is_in_cone())

    u, v = ray
    for rise in _RISES:
        raised = u, v + rise * xp.largest(v) * kind.interior()
        trial = _project(kind._replace(check=check_inside), raised, np.True_, cleaning, cuts=(0.0,))
        if trial.is_proven:
            return trial
    return None


def _project(
    kind: _KindOfRay,
    ray: tuple[Vector, Vector],
    wanted: Flag,
    cleaning: Cleaning | None,
    cuts: tuple[float, ...] = _CUTS,
) -> _Trial:
    """Project the ray on its equations, for a few passes with each cut, until it is a proof.

    Let M be the equations' matrix. Let D be the weights of the ray's face: D scales each entry by
    the square of its own size, and keeps a move on the face. A pass adds the change D Mᵀλ, where
    conjugate gradients solve

        M D Mᵀ λ = −M·(u, v).

    That is the least relative change that meets the equations, and zeros stay zero. Mᵀλ is called
    the *force*. A general block needs the sum of the forces on z, to move its witness along.

    Cuts and passes share one loop, so that a trace compiles one copy. Nothing is done unless it is
    `wanted`. Once the budget is spent, each remaining cut is tested without a projection.
    """
    equations, cone = kind.equations, kind.cone
    first_u, first_v = ray
    largest = xp.maximum(xp.largest(first_u), xp.largest(first_v))
    product_cost = _ENTRY_COST * equations.entries + cone.costs.hessian
    step_cost = _STEP_COST + product_cost

    def one_pass(trial: _Trial) -> _Trial:
        # Each cut starts again from the candidate itself.
        cut = xp.take(np.array(cuts, largest.dtype), trial.turn // _PASSES)
        u, v, force_sum = select(
            trial.turn % _PASSES == 0,
            (first_u, first_v, 0 * first_v),
            (trial.u, trial.v, trial.force_sum),
        )

        # Drop what is negligible.
        u_face = entrywise_face(u, abs(u) > cut * largest)
        v_faces = kind.faces_of(v, force_sum, cut * largest, cut)
        u = u_face.point
        v = join(face.point for face in v_faces)
        v_scale = join(face.scale for face in v_faces)

        def change_for(multipliers: Vector) -> tuple[Vector, Vector, Vector]:
            """Return D Mᵀλ in u and in v, and the force on v."""
            u_force, v_force = equations.transposed(multipliers)
            return u_face.weigh(u_force), join(cone.over(_weigh, v_faces, v_force)), v_force

        def times_normal_matrix(multipliers: Vector) -> Vector:
            if cleaning and not cleaning.spend(step_cost):
                return np.nan * multipliers  # which ends conjugate gradients at their best point
            du, dv, _ = change_for(multipliers)
            return equations.apply(du, dv)

        # Solve for λ, with the diagonal as a preconditioner. A ray that is exact is left alone.
        diagonal = equations.map(xp.square).apply(u_face.scale**2, v_scale**2)
        inverse_diagonal = xp.where(diagonal > 0, 1 / diagonal, 0)
        residual = xp.where(_is_exact(equations.error(u, v, abs(v))), 0, equations.apply(u, v))
        most = _most_steps(residual.size, product_cost, is_traced=cleaning is None)
        multipliers = conjugate_gradients(
            times_normal_matrix, lambda r: inverse_diagonal * r, -residual, most
        ).x
        du, dv, v_force = change_for(multipliers)
        u = _add_and_drop(u, du, u_face.scale)
        v = _add_and_drop(v, dv, v_scale)

        # Another pass with this cut needs a gain and a budget. Else skip to the next cut.
        keeps_cut, is_proven = kind.judge(u, v, force_sum + v_force, cut * largest, cleaning)
        if cleaning:
            keeps_cut &= cleaning.affords(step_cost)
        turn = xp.where(keeps_cut, trial.turn + 1, (trial.turn // _PASSES + 1) * _PASSES)
        return _Trial(u, v, force_sum=force_sum + v_force, is_proven=is_proven, turn=turn)

    def unfinished(trial: _Trial) -> Flag:
        return wanted & ~trial.is_proven & (trial.turn < len(cuts) * _PASSES)

    # The first `force_sum` only gives the loop its shape.
    start = _Trial(first_u, first_v, force_sum=first_v, is_proven=np.False_, turn=np.int32(0))
    return while_loop(unfinished, one_pass, start)


def _most_steps(equations: int, product_cost: float, is_traced: bool) -> int:
    """Return how many steps of conjugate gradients one projection may take.

    Rounding makes them need more steps than there are equations, and far more if the entries of the
    ray span many decades. A plain call then goes on to a better candidate. A trace may have only
    this one, and its steps are cheaper, so on a small problem it persists.
    """
    most = min(4 * equations + 20, _MOST_STEPS)
    if not is_traced:
        return most
    affordable = int(_TRACED_ALLOWANCE / max(product_cost, 1))
    return max(most, min(_TRACED_STEPS_PER_EQUATION * equations, affordable))


def _weigh(block: Block, face: Face, force: Vector) -> Vector:
    return face.weigh(force)


def _add_and_drop(old: Vector, change: Vector, scale: Vector) -> Vector:
    """Return old + change, with a zero wherever that has collapsed or is only rounding."""
    new = old + change
    negligible = xp.maximum(_COLLAPSE * abs(old), rounding(new) / 8 * scale)
    return xp.where(abs(new) > negligible, new, 0)


# The two kinds of ray.


def prove_infeasible(
    program: Program, candidate_ray: CandidateRay, wanted: Flag, cleaning: Cleaning | None
) -> tuple[Flag, Vector, Vector]:
    """Clean the candidate's y and z. Return whether they prove infeasibility, and then both."""
    kind = _dual_ray_kind(program, candidate_ray)
    trial = _prove(kind, (candidate_ray.y, candidate_ray.z), wanted, cleaning)
    return trial.is_proven, trial.u, trial.v


def _dual_ray_kind(program: Program, candidate_ray: CandidateRay) -> _KindOfRay:
    """Describe the ray (y, z) of infeasibility.

    A general block's z is ∇log p(point) − H(point)·move for its witness. The cleaner changes z by
    H times the force, so the cleaned z has the witness's move less the sum of the forces. Such a
    block makes its z anew from that witness, and `is_kept` tells it which entries survive the cut.
    """
    cone = program.cone
    equations = Equations((program.A.T,), program.G.T)
    # A block whose dual cone has a closed form ignores its witness, so z can stand in for one.
    point, move = candidate_ray.witness or (candidate_ray.z, candidate_ray.z)

    def faces_of(z: Vector, force_sum: Vector, floor: Scalar, cut: Scalar) -> list[Face]:
        def face(block: Block, z: Vector, is_kept: Mask, point: Vector, move: Vector) -> Face:
            return block.dual_ray_face(z, is_kept, point, move, floor, cut)

        return cone.over(face, z, abs(candidate_ray.z) > floor, point, move - force_sum)

    def holds(block: Block, z: Vector, is_kept: Mask, point: Vector, move: Vector) -> Mask:
        return block.dual_ray_holds(z, is_kept, point, move)

    def check(y: Vector, z: Vector, force_sum: Vector, floor: Scalar) -> _RayChecks:
        def is_in_cone() -> Flag:
            is_kept = abs(candidate_ray.z) > floor
            return xp.every(join(cone.over(holds, z, is_kept, point, move - force_sum)))

        # An entry's size is what its rounding is relative to: |zᵢ|, or √(ZᵢᵢZⱼⱼ) in a PSD block.
        z_sizes = join(cone.over(lambda block, piece: block.sizes(piece), z))
        has_gain = _has_gain((program.b, program.h), (y, z), (abs(y), z_sizes))
        return _RayChecks(has_gain, equations.error(y, z, z_sizes), is_in_cone)

    return _KindOfRay(
        status=Status.INFEASIBLE,
        equations=equations,
        cone=cone,
        interior=cone.trace,
        faces_of=faces_of,
        check=check,
    )


def prove_unbounded(
    program: Program, candidate_ray: CandidateRay, wanted: Flag, cleaning: Cleaning | None
) -> tuple[Flag, Vector]:
    """Clean the candidate's x. Return whether it is then a ray of unboundedness, and that x.

    The status UNBOUNDED also needs a feasible point, which is the caller's to find.
    """
    kind = _primal_ray_kind(program, cleaning)
    trial = _prove(kind, (candidate_ray.x, candidate_ray.slack), wanted, cleaning)
    return trial.is_proven, trial.u


def _primal_ray_kind(program: Program, cleaning: Cleaning | None) -> _KindOfRay:
    """Describe the ray (x, slack) of unboundedness."""
    cone, G = program.cone, program.G
    must_vanish = (program.A,) if program.P is None else (program.A, program.P)  # times x
    equations = Equations((*must_vanish, G), None)

    def faces_of(slack: Vector, force_sum: Vector, floor: Scalar, cut: Scalar) -> list[Face]:
        return cone.over(lambda block, piece: block.face(piece, floor, cut), slack)

    def check(x: Vector, cleaned_slack: Vector, force_sum: Vector, floor: Scalar) -> _RayChecks:
        # A proof tests −G x itself, as the user would, so no residual hides between the two slacks.
        true_slack = -(G @ x)
        noise = rounding(x) / 2 * (entrywise(abs, G) @ abs(x))
        true_slack = xp.where(abs(true_slack) > noise, true_slack, 0)

        def is_in_cone(slack: Vector) -> Flag:
            holds = cone.over(lambda block, piece, noise: block.holds(piece, noise), slack, noise)
            return xp.every(join(holds))

        no_slack = xp.full((), 0, x)
        has_gain = _has_gain((program.c,), (x,), (abs(x),))
        error = Equations(must_vanish, None).error(x, no_slack, no_slack)
        if not cleaning or not has_gain or (_is_exact(error) and is_in_cone(true_slack)):
            return _RayChecks(has_gain, error, lambda: is_in_cone(true_slack))

        # This is no proof, but `cleaning` wants to know how nearly it is one. That shows in the
        # residual with the cleaned slack. The floor of δ keeps that error from passing as exact.
        slack_sizes = join(cone.over(lambda block, piece: block.sizes(piece), cleaned_slack))
        error = np.maximum(equations.error(x, cleaned_slack, slack_sizes), rounding(x))
        return _RayChecks(has_gain, error, lambda: is_in_cone(cleaned_slack))

    return _KindOfRay(
        status=Status.UNBOUNDED,
        equations=equations,
        cone=cone,
        interior=cone.direction,
        faces_of=faces_of,
        check=check,
    )


def prove_either(
    program: Program, candidate_ray: CandidateRay, is_dual: Flag, wanted: Flag
) -> tuple[Flag, Vector, Vector, Vector]:
    """Do `prove_infeasible` if `is_dual`, else `prove_unbounded`. Return (is_proven, y, z, x).

    In this way a trace compiles one cleaner for both. They share the primal ray's faces, so every
    block's dual cone must have a closed form.
    """
    dual = _dual_ray_kind(program, candidate_ray)
    primal = _primal_ray_kind(program, None)
    equations = OneOfTwo(
        is_dual, cast(Equations, dual.equations), cast(Equations, primal.equations)
    )

    def check(u: Vector, v: Vector, force_sum: Vector, floor: Scalar) -> _RayChecks:
        y, x = equations.split(u)
        as_dual = dual.check(y, v, force_sum, floor)
        as_primal = primal.check(x, v, force_sum, floor)
        has_gain, error, is_in_cone = select(
            is_dual,
            (as_dual.has_gain, as_dual.error, as_dual.is_in_cone()),
            (as_primal.has_gain, as_primal.error, as_primal.is_in_cone()),
        )
        return _RayChecks(has_gain, error, lambda: is_in_cone)

    u = xp.concatenate(
        [xp.where(is_dual, candidate_ray.y, 0), xp.where(is_dual, 0, candidate_ray.x)]
    )
    v = xp.where(is_dual, candidate_ray.z, candidate_ray.slack)
    trial = _project(primal._replace(equations=equations, check=check), (u, v), wanted, None)
    y, x = equations.split(trial.u)
    return trial.is_proven, y, trial.v, x
