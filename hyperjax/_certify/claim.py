"""Check a stored solution against the problem's own numbers, without solving."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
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

_LOOSEST_RESIDUAL = 1e-5
_RAY_RESIDUAL = 1e-7
_ROUNDING = 1e-11
# What the cleaning of a stored ray may cost, in operations of a matrix product: about a minute.
_CLEANING = 1e12
# In a claim that is not rowwise, the most that other rows may enlarge a row's own size.
_LEEWAY = 1e3

Check = tuple[str, float, float]  # its name, what was measured, and the most that passes


class Claim(NamedTuple):
    """What a solution says. What it does not hold is None."""

    status: Status
    tol: float
    objective: float | None
    bound: float | None
    x: Array
    y: Array
    z: Array
    ray: Array
    block_duals: Array = None  # z block by block, which an intersection or a pullback sums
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
    with concretely(), np.errstate(all="ignore"):
        checks = {name: (float(a), b) for name, a, b in _Checker(problem, claim, tol).all()}
    failed = [name for name, (measured, limit) in checks.items() if not measured <= limit]
    certified = claim.status in CERTIFIED
    return Verdict("failed" if failed else "verified" if certified else "feasible", checks, failed)


def _judge_ray(program: Program, candidate_ray: CandidateRay, kind: str) -> tuple[Array, Array]:
    if kind == "infeasible":
        ratio, prove = (
            rays.infeasibility_ratio(program, candidate_ray.y, candidate_ray.z),
            rays.prove_infeasible,
        )
        # An exact ray's gain may be as small as rounding beside a large right-hand side.
        size = xp.maximum(xp.largest(candidate_ray.y), xp.largest(candidate_ray.z))
        ratio = xp.fmin(
            ratio, abs(ratio * program.dual_value(candidate_ray.y, candidate_ray.z)) / size
        )
        return ratio, prove(
            program, candidate_ray, ratio <= _RAY_RESIDUAL, Cleaning(balance=_CLEANING)
        )[0]
    ratio = rays.unboundedness_ratio(program, candidate_ray.x, candidate_ray.slack)
    return ratio, rays.prove_unbounded(
        program, candidate_ray, ratio <= _RAY_RESIDUAL, Cleaning(balance=_CLEANING)
    )[0]


class _Checker:
    def __init__(self, problem: Problem, claim: Claim, tol: float) -> None:
        problem = without_rounding(problem._after_edits(), warn=True)
        self.problem, self.claim, self.tol = problem, claim, tol
        self.residual = min(tol, _LOOSEST_RESIDUAL)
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

    def _outside(self, s: Array) -> Array:
        """For each row, how far its block lies outside the cone."""
        return np.maximum(-depths(self.scaled.cone, s), 0)

    def _sizes(self, own: Array, shared: float) -> Array:
        """Each row's `own` size, or in a normwise claim a `shared` one."""
        return own if self.claim.rowwise else np.clip(1 + shared, own, _LEEWAY * own)

    def _share_needed(self, s: Array, sizes: Array) -> float:
        """About the least t for which moving each entry by t times its size brings s inside."""
        cone = self.scaled.cone

        def suffices(share: float) -> bool:
            eased = cone.over(lambda block, *own: block.eased(*own), s, share * sizes)
            return bool((depths(cone, join(eased)) >= 0).all())

        if (depths(cone, s) >= 0).all():
            return 0.0
        low, high = (1e-16, self.residual) if suffices(self.residual) else (self.residual, 1e3)
        for _ in range(6):
            low, high = (low, middle) if suffices(middle := (low * high) ** 0.5) else (middle, high)
        return high

    def _curvature(self, x: Array) -> Array:
        return self.lowered.program.curvature(x)

    def _value(self, x: Array) -> float:
        return self.lowered.program.value(x)

    def _ray_checks(self, kind: str, candidate_ray: CandidateRay) -> Iterator[Check]:
        """The solver's own two tests: a small residual, and exactness once it is cleaned."""
        ratio, proven = _judge_ray(self.scaled, candidate_ray, kind)
        yield "ray_residual", float(ratio), _RAY_RESIDUAL
        yield "ray_inexact", 1.0 - bool(proven), 0.0

    def _block_duals(self) -> Array:
        given = self.claim.block_duals
        return self.lowered.map @ self.claim.z if given is None else given

    def _in_dual_cone(self, z: Array, near: Array) -> Generator[Check, None, Witness | None]:
        """Each block of a scaled z. A general one's witness is sought from the slack `near`."""
        cone, whole = self.scaled.cone, self.lowered.map.T @ self._block_duals()

        def own(block: Block, z: Array, near: Array) -> tuple[Array, Array, Array]:
            if block.standard:
                sizes = abs(z) if block.separable else abs(z).max(axis=-1, keepdims=True)
                return z, z, np.maximum(-block.depths(z), 0) / xp.positive_or(sizes, 1)
            point, move, found = block.find_witness(z, near)
            return point, move, 1.0 * ~found

        point, move, outside = map(join, zip(*cone.over(own, z, near), strict=True))
        witness = None if cone.standard else Witness(point, move)
        apart = xp.largest(whole - self.claim.z) / (xp.largest(whole) or 1)
        yield "z_outside_cone", max(xp.largest(outside), apart), _ROUNDING
        return witness

    def point(self) -> Iterator[Check]:
        x, units = self.claim.x, self.units
        of_A, of_G = optimum.row_sizes(self.scaled, units, x / units.x, self.residual, small=False)
        equal, limited = self.A @ x, self.G @ x
        # A limit counts only as far as the point reaches towards it.
        shared = max(xp.largest(self.b), min(xp.largest(self.h), xp.largest(limited)))
        residual = xp.largest((equal - self.b) / self._sizes(of_A * units.equality, shared))
        yield "equality_residual", residual, self.residual
        slack, sizes = self.lowered.map @ (self.h - limited), self._sizes(of_G * units.s, shared)
        yield "s_outside_cone", self._share_needed(slack, sizes), self.residual
        if self.claim.objective is not None:
            yield (
                "objective_misstated",
                self._differ(self.claim.objective, self._value(x)),
                1e-9,
            )

    def _differ(self, stated: float, minimised: float) -> float:
        value = self.problem.sign * minimised + self.problem.offset
        return abs(value - stated) / (1 + abs(stated))

    def bound(self) -> Iterator[Check]:
        claim, units = self.claim, self.units
        point = units.scaled(claim.x, claim.y, self._block_duals())
        pull, used = self._curvature(claim.x), claim.z != 0
        value = -self.b @ claim.y - self.h[used] @ claim.z[used] - claim.x @ pull / 2
        yield from self._in_dual_cone(self._block_duals() * units.s, self.scaled.slack(point.x))
        residual = self.problem.c + pull + self.A.T @ claim.y + self.G.T @ claim.z
        sizes = optimum.column_sizes(self.scaled, units, *point, self.residual, small=False)
        sizes, shared = sizes * units.objectives.x / units.x, xp.largest(self.problem.c + pull)
        yield "dual_residual", xp.largest(residual / self._sizes(sizes, shared)), self.residual
        if claim.bound is not None:
            terms = abs(self.b) @ abs(claim.y) + abs(self.h[used]) @ abs(claim.z[used])
            rounding = 1e-9 + 1e-15 * terms / (1 + abs(claim.bound))
            yield "bound_misstated", self._differ(claim.bound, value), rounding
        if claim.status == Status.OPTIMAL:
            objective = self.problem.sign * self._value(claim.x) + self.problem.offset
            yield "gap", self._differ(objective, value), self.tol

    def infeasibility(self) -> Iterator[Check]:
        units = self.units
        y, z = self.claim.y * units.equality, self._block_duals() * units.s
        witness = yield from self._in_dual_cone(z, self.scaled.cone.direction())
        yield from self._ray_checks(
            "infeasible", CandidateRay(y, z * units.live_rows, witness, None, None)
        )

    def unboundedness(self) -> Iterator[Check]:
        x = self.claim.ray * self.units.objectives.x / self.units.x
        slack = -(self.scaled.G @ x)
        slack += self._outside(slack) * self.scaled.cone.direction()
        yield from self._ray_checks("unbounded", CandidateRay(None, None, None, x, slack))

    def all(self) -> Iterator[Check]:
        claim = self.claim
        has_duals = claim.y is not None and claim.z is not None
        missing = [("missing_parts", 1.0, 0.0)]
        if claim.likely_status is not None:
            yield "likely_ray_proves_nothing", 1.0, 0.0
        if claim.status == Status.INFEASIBLE:
            yield from self.infeasibility() if has_duals else missing
        elif claim.x is None:
            yield from missing
        else:
            yield from self.point()
            if claim.status == Status.UNBOUNDED:
                yield from missing if claim.ray is None else self.unboundedness()
            elif claim.status == Status.OPTIMAL or claim.bound is not None:
                yield from self.bound() if has_duals else missing
