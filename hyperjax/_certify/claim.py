"""Check a stored solution against the problem's own numbers, without solving.

A *claim* is what a solution or a solution file says, in the user's units. Each *check* has a name,
a measured number and the most that passes. Residuals are computed from the user's own data. The
*scaled* program, as presolve makes it, supplies the size of each row and the tests on the cones.

The user's cone is *lowered* to a product of blocks, and `lowered.map` takes a slack to theirs.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum, rays
from hyperjax._certify.cleaning import Cleaning
from hyperjax._certify.rays import CandidateRay
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.oracles import Witness
from hyperjax._cones.interior import depths
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import CERTIFIED, Status
from hyperjax._platform.precision import concretely
from hyperjax._prepare.lowering import explicit_data, lower
from hyperjax._prepare.presolve import presolve
from hyperjax._prepare.program import Program
from hyperjax._prepare.rounding import without_rounding

# A relative residual must be within `tol`, and within this however loose `tol` is.
_LOOSEST_RESIDUAL = 1e-5
# The most that a ray's residual may be, over its gain. The solver first cleans a ray there too.
_RAY_RESIDUAL = 1e-7
# How far z may lie outside its cone, beside its largest entry. This allows only for rounding.
_Z_OUTSIDE = 1e-11
# The relative error allowed in a stated objective or bound, when it is computed again.
_MISSTATEMENT = 1e-9
# A bound's terms may cancel, so it may also be off by this share of their sizes: a few roundings.
_TERM_ROUNDING = 1e-15
# What the cleaning of a stored ray may cost, in operations of a matrix product: about a minute.
_CLEANING_BUDGET = 1e12
# In a claim that is not rowwise, the most that other rows may enlarge a row's own size.
_MOST_ENLARGEMENT = 1e3
# A slack's relative distance from the cone is bisected between these two, on a logarithmic scale.
_LEAST_DISTANCE = 1e-16
_MOST_DISTANCE = 1e3
# These give that distance within a factor of about 1.5. The verdict does not depend on them.
_BISECTIONS = 6

Check = tuple[str, float, float]  # its name, what was measured, and the most that passes


class Claim(NamedTuple):
    """What a solution says. What it does not hold is None."""

    status: Status
    tol: float
    objective: float | None
    bound: float | None
    x: Vector
    y: Vector
    z: Vector
    ray: Vector
    block_duals: Vector = None  # z block by block, which an intersection or a pullback sums
    rowwise: bool = True  # false if it was certified with one norm for all rows
    likely_status: Status | None = None  # if it differs from `status`


class Verdict(NamedTuple):
    """What `verify` finds. It is true if the solution's status is certified, and proves right.

    Attributes:
        verdict: "verified", "feasible" (a sound point with no claim of optimality) or "failed".
        checks: For each check's name, what was measured and the most that passes.
        failed: The names of those that did not pass.
    """

    verdict: str
    checks: dict[str, tuple[float, float]]
    failed: list[str]

    def __bool__(self) -> bool:
        return self.verdict == "verified"


def check_claim(problem: Problem, claim: Claim, tol: float) -> Verdict:
    """Run every check that the claim's status calls for. A measurement of NaN fails."""
    with concretely(), np.errstate(all="ignore"):
        checker = _Checker(problem, claim, tol)
        checks = {name: (float(measured), limit) for name, measured, limit in checker.checks()}
    failed = [name for name, (measured, limit) in checks.items() if not measured <= limit]
    if failed:
        return Verdict("failed", checks, failed)
    return Verdict("verified" if claim.status in CERTIFIED else "feasible", checks, failed)


def _judge_dual_ray(program: Program, ray: CandidateRay) -> tuple[Scalar, Flag]:
    """Return the relative residual of a ray of infeasibility, and whether it cleans to a proof."""
    ratio = rays.infeasibility_ratio(program, ray.y, ray.z)
    # An exact ray's gain may be as small as rounding beside a large right-hand side. So the
    # residual may be measured beside the ray's own size instead.
    residual = abs(ratio * program.dual_value(ray.y, ray.z))
    size = xp.maximum(xp.largest(ray.y), xp.largest(ray.z))
    ratio = xp.fmin(ratio, residual / size)
    cleaning = Cleaning(balance=_CLEANING_BUDGET)
    is_proven, _, _ = rays.prove_infeasible(program, ray, ratio <= _RAY_RESIDUAL, cleaning)
    return ratio, is_proven


def _judge_primal_ray(program: Program, ray: CandidateRay) -> tuple[Scalar, Flag]:
    """Return the relative residual of a ray of unboundedness, and whether it cleans to a proof."""
    ratio = rays.unboundedness_ratio(program, ray.x, ray.slack)
    cleaning = Cleaning(balance=_CLEANING_BUDGET)
    is_proven, _ = rays.prove_unbounded(program, ray, ratio <= _RAY_RESIDUAL, cleaning)
    return ratio, is_proven


def _ray_checks(ratio: Scalar, is_proven: Flag) -> Iterator[Check]:
    """Yield the solver's own two tests: a small residual, and exactness once the ray is cleaned."""
    yield "ray_residual", float(ratio), _RAY_RESIDUAL
    yield "ray_inexact", 1.0 - bool(is_proven), 0.0


class _Checker:
    """One claim beside its problem. `checks` is the way in."""

    def __init__(self, problem: Problem, claim: Claim, tol: float) -> None:
        problem = without_rounding(problem._after_edits(), warn=True)
        self.problem = problem
        self.claim = claim
        self.tol = tol
        self.residual_tol = min(tol, _LOOSEST_RESIDUAL)
        self.A, self.b, self.G, self.h = explicit_data(problem)
        self.lowered = lower(problem, None, Options(), host=True)[0]
        self.scaled, self.units = presolve(self.lowered.program)
        sizes = {"x": problem.c.size, "ray": problem.c.size, "y": self.b.size, "z": self.h.size}
        for name, size in sizes.items():
            vector = getattr(claim, name)
            if vector is not None and vector.size != size:
                raise ValueError(
                    f"the solution's {name} has {vector.size} entries but the problem needs "
                    f"{size}; pass the problem that it was solved from"
                )

    def checks(self) -> Iterator[Check]:
        """Yield the checks for the claim's status. One that lacks its vectors fails."""
        claim = self.claim
        has_duals = claim.y is not None and claim.z is not None
        missing = [("missing_parts", 1.0, 0.0)]
        if claim.likely_status is not None:
            yield "likely_ray_proves_nothing", 1.0, 0.0
        if claim.status == Status.INFEASIBLE:
            yield from self._infeasibility_checks() if has_duals else missing
        elif claim.x is None:
            yield from missing
        else:
            yield from self._point_checks()
            if claim.status == Status.UNBOUNDED:
                yield from missing if claim.ray is None else self._unboundedness_checks()
            elif claim.status == Status.OPTIMAL or claim.bound is not None:
                yield from self._bound_checks() if has_duals else missing

    def _point_checks(self) -> Iterator[Check]:
        """Check that x is feasible, and has the objective that is stated."""
        x, units = self.claim.x, self.units
        equality_sizes, cone_sizes = optimum.row_sizes(
            self.scaled, units, x / units.x, self.residual_tol, small=False
        )
        Ax = self.A @ x
        Gx = self.G @ x
        # In the norm that all rows share, h counts only as far as the point reaches towards it.
        shared_norm = max(xp.largest(self.b), min(xp.largest(self.h), xp.largest(Gx)))

        equality_sizes = self._claimed_sizes(equality_sizes * units.equality, shared_norm)
        yield "equality_residual", xp.largest((Ax - self.b) / equality_sizes), self.residual_tol

        slack = self.lowered.map @ (self.h - Gx)
        cone_sizes = self._claimed_sizes(cone_sizes * units.s, shared_norm)
        yield "s_outside_cone", self._distance_to_cone(slack, cone_sizes), self.residual_tol

        if self.claim.objective is not None:
            error = self._misstatement(self.claim.objective, self.lowered.program.value(x))
            yield "objective_misstated", error, _MISSTATEMENT

    def _bound_checks(self) -> Iterator[Check]:
        """Check that y and z are dual feasible, prove the stated bound, and close the gap."""
        claim, units = self.claim, self.units
        scaled_point = units.scaled(claim.x, claim.y, self._block_duals())
        Px = self.lowered.program.curvature(claim.x)
        is_used = claim.z != 0  # an infinite h has z = 0, and must not make the bound NaN
        h, z = self.h[is_used], claim.z[is_used]
        bound = -self.b @ claim.y - h @ z - claim.x @ Px / 2

        scaled_slack = self.scaled.slack(scaled_point.x)
        # This is the scaled z but for its unit of cost, which cannot take it out of the dual cone.
        yield from self._dual_cone_check(self._block_duals() * units.s, scaled_slack)

        residual = self.problem.c + Px + self.A.T @ claim.y + self.G.T @ claim.z
        sizes = optimum.column_sizes(
            self.scaled, units, *scaled_point, self.residual_tol, small=False
        )
        shared_norm = xp.largest(self.problem.c + Px)
        sizes = self._claimed_sizes(sizes * units.objectives.x / units.x, shared_norm)
        yield "dual_residual", xp.largest(residual / sizes), self.residual_tol

        if claim.bound is not None:
            terms = abs(self.b) @ abs(claim.y) + abs(h) @ abs(z)
            allowed = _MISSTATEMENT + _TERM_ROUNDING * terms / (1 + abs(claim.bound))
            yield "bound_misstated", self._misstatement(claim.bound, bound), allowed
        if claim.status == Status.OPTIMAL:
            objective = self._users_value(self.lowered.program.value(claim.x))
            yield "gap", self._misstatement(objective, bound), self.tol

    def _infeasibility_checks(self) -> Iterator[Check]:
        # These units leave out the units of cost, so the scaled ray has the user's gain.
        units = self.units
        y = self.claim.y * units.equality
        z = self._block_duals() * units.s
        witness = yield from self._dual_cone_check(z, self.scaled.cone.direction())
        ray = CandidateRay(y=y, z=z * units.live_rows, witness=witness, x=None, slack=None)
        yield from _ray_checks(*_judge_dual_ray(self.scaled, ray))

    def _unboundedness_checks(self) -> Iterator[Check]:
        cone = self.scaled.cone
        # The units of cost give the scaled ray the user's gain. Each is constant on an independent
        # part of the problem, so the ray is still one.
        x = self.claim.ray * self.units.objectives.x / self.units.x
        # A candidate's slack must be in the cone. Raising it there turns any lack into a residual.
        slack = -(self.scaled.G @ x)
        slack += np.maximum(-depths(cone, slack), 0) * cone.direction()
        ray = CandidateRay(y=None, z=None, witness=None, x=x, slack=slack)
        yield from _ray_checks(*_judge_primal_ray(self.scaled, ray))

    def _dual_cone_check(self, z: Vector, near: Vector) -> Generator[Check, None, Witness | None]:
        """Check that each block of a scaled z is in its dual cone, and return their witness.

        A general block's dual cone has no formula, so a witness is sought, starting from the slack
        `near`. The same check requires the blocks' duals to add up to the claim's z.
        """
        cone = self.scaled.cone
        summed_z = self.lowered.map.T @ self._block_duals()

        def examine(block: Block, z: Vector, near: Vector) -> tuple[Vector, Vector, Vector]:
            """Return a witness's point and move, and how far z is outside, beside its size."""
            if block.standard:
                sizes = abs(z) if block.separable else abs(z).max(axis=-1, keepdims=True)
                return z, z, np.maximum(-block.depths(z), 0) / xp.positive_or(sizes, 1)
            point, move, is_found = block.find_witness(z, near)
            return point, move, 1.0 * ~is_found

        point, move, outside = map(join, zip(*cone.over(examine, z, near), strict=True))
        mismatch = xp.largest(summed_z - self.claim.z) / (xp.largest(summed_z) or 1)
        yield "z_outside_cone", max(xp.largest(outside), mismatch), _Z_OUTSIDE
        return None if cone.standard else Witness(point, move)

    def _block_duals(self) -> Vector:
        """Return z block by block, in the user's units.

        If the claim has none, z is mapped as a slack is. That is right if the map only reorders or
        rotates rows. Duals that do not add up to z fail `_dual_cone_check`.
        """
        if self.claim.block_duals is None:
            return self.lowered.map @ self.claim.z
        return self.claim.block_duals

    def _claimed_sizes(self, sizes: Vector, shared_norm: float) -> Vector:
        """Return each row's own size; or if the claim is not rowwise, about 1 + `shared_norm`."""
        if self.claim.rowwise:
            return sizes
        return np.clip(1 + shared_norm, sizes, _MOST_ENLARGEMENT * sizes)

    def _distance_to_cone(self, s: Vector, sizes: Vector) -> float:
        """Return about the least t for which moving each entry by t·size brings s into the cone."""
        cone = self.scaled.cone

        def suffices(t: float) -> bool:
            # `eased` moves a block about as deep into its cone as each entry's room allows.
            eased = cone.over(lambda block, piece, room: block.eased(piece, room), s, t * sizes)
            return bool((depths(cone, join(eased)) >= 0).all())

        if (depths(cone, s) >= 0).all():
            return 0.0
        # The tolerance is tested first, so that the result is surely on the right side of it.
        if suffices(self.residual_tol):
            low, high = _LEAST_DISTANCE, self.residual_tol
        else:
            low, high = self.residual_tol, _MOST_DISTANCE
        for _ in range(_BISECTIONS):
            middle = (low * high) ** 0.5
            if suffices(middle):
                high = middle
            else:
                low = middle
        return high

    def _users_value(self, minimised: float) -> float:
        """Return a value of the minimised objective with the user's sign and offset."""
        return self.problem.sign * minimised + self.problem.offset

    def _misstatement(self, stated: float, minimised: float) -> float:
        """Return the relative distance of a `stated` value from one of the minimised objective."""
        return abs(self._users_value(minimised) - stated) / (1 + abs(stated))
