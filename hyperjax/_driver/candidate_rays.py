"""How a trace treats the candidate rays of a method whose iterates tend to an exact ray.

A *candidate ray* is an iterate that nearly proves INFEASIBLE, by its y and z, or UNBOUNDED, by its
x. Its *ratio* is its residual over its gain. Cleaning one into a proof (`_certify/rays.py`) is
expensive to compile, so the loop does not do it:

1. After each step, `keep_best` stores the best candidate of each kind. The method goes on until one
   is nearly exact or it has stalled, so a false candidate does no harm.
2. UNBOUNDED needs a feasible point too. So a convincing x is given to the method as if it were
   proven, and the method then searches for that point.
3. After the loop, `proven` cleans and tests the stored candidates. x and the derivatives come from
   `unproven` instead, so a caller who reads only those compiles no proof.

`Progress.suspected` says which kinds of candidate the last step produced, and
`Progress.ray_thresholds` holds the ratios that the next must beat. In such pairs, infeasibility
comes first.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask
from hyperjax._certify import rays
from hyperjax._certify.rays import CandidateRay, first_ray_threshold
from hyperjax._driver.stages import DUAL_RAY, PRIMAL_RAY, with_dual_ray
from hyperjax._methods.stage import Progress
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task

# A candidate is convincing once the next would have to beat eps to this power: 2e-19 in double
# precision, which a ratio of 5e-18 sets. Until then, the iterates may only be on their way to a
# huge solution.
_CONVINCING_POWER = 1.2


class BestCandidates(NamedTuple):
    """The best candidate of each kind so far. The two may come from different steps."""

    candidate_ray: CandidateRay
    exists: Mask  # (2,): whether there has been a candidate of each kind


def keep_best(
    best: BestCandidates, before: Progress, progress: Progress, new: CandidateRay
) -> tuple[BestCandidates, Progress]:
    """Store a step's candidate if it is the best of its kind, and tell the method how to go on.

    `before` and `progress` are from before and after that step. The progress that is returned has
    a `ray` if the candidate for UNBOUNDED has become convincing. It is STALLED, which ends the
    loop, if the one for INFEASIBLE has. After a stall, even a poor stored x may become the `ray`.
    The stage's `resume` runs next. If a `ray` has just been adopted, it begins the search for a
    feasible point, even after STALLED. The STALLED of a convincing dual candidate stands.

    A smaller ratio is better, but the ratios themselves are not kept. `Progress.suspect` sets a
    threshold to a fixed share of the ratio of each new candidate, so thresholds stand in for them.
    A method that has stalled also reports a poor candidate, which may raise the threshold. That one
    is stored only if it is the first of its kind.
    """
    is_better = progress.suspected & (
        ~best.exists | (progress.ray_thresholds < before.ray_thresholds)
    )
    exists = best.exists | progress.suspected
    old = best.candidate_ray
    y, z, witness = select(
        is_better[DUAL_RAY], (new.y, new.z, new.witness), (old.y, old.z, old.witness)
    )
    x, slack = select(is_better[PRIMAL_RAY], (new.x, new.slack), (old.x, old.slack))
    candidate_ray = CandidateRay(y=y, z=z, witness=witness, x=x, slack=slack)

    is_convincing = progress.ray_thresholds < xp.eps(progress.ray_thresholds) ** _CONVINCING_POWER
    is_last_chance = (progress.status == Status.STALLED) & exists
    adopts_ray = (is_convincing | is_last_chance)[PRIMAL_RAY] & ~progress.has_ray
    adopts_ray = adopts_ray & ~xp.isfinite(progress.bound)  # a proven bound rules out such a ray
    progress = progress._replace(
        ray=xp.where(adopts_ray, x, progress.ray),
        # The search for a feasible point starts afresh, and will itself tell if there is none.
        ray_thresholds=xp.where(
            adopts_ray, first_ray_threshold(progress.ray_thresholds), progress.ray_thresholds
        ),
        suspected=np.zeros(2, bool),
    )
    progress = progress.conclude(is_convincing[DUAL_RAY] & ~adopts_ray, Status.STALLED)
    return BestCandidates(candidate_ray, exists), progress


def unproven(best: BestCandidates, progress: Progress) -> Progress:
    """Return the loop's final progress, without any claim that rests on an untested ray.

    UNBOUNDED becomes STALLED. `suspected` marks a solve that has a candidate, and so may have no
    optimum.
    """
    status = xp.where(progress.status == Status.UNBOUNDED, Status.STALLED, progress.status)
    return progress._replace(status=status.astype(np.int32), suspected=best.exists)


def proven(task: Task, best: BestCandidates, progress: Progress) -> Progress:
    """Return the loop's final progress, with INFEASIBLE or UNBOUNDED if a candidate proves it.

    The loop's own UNBOUNDED says only that it found a feasible point after it adopted a ray. That
    status stands if the ray passes its test. A solve with such a point, or with a certified
    optimum, is not tested for infeasibility.
    """
    program = task.program
    possible = task.settings.known.rays
    candidate_ray = best.candidate_ray._replace(z=best.candidate_ray.z * task.units.live_rows)
    tests_primal = progress.status == Status.UNBOUNDED
    tests_dual = best.exists[DUAL_RAY] & ~tests_primal & ~progress.certified

    infeasible = unbounded = np.False_
    y, z, x = progress.y, progress.z, progress.ray
    if all(possible) and all(stack.block.closed_form for stack in program.cone.stacks):
        # At most one kind is tested, so one compiled cleaner can serve both.
        tests_either = tests_dual | tests_primal
        is_proven, y, z, x = rays.prove_either(program, candidate_ray, tests_dual, tests_either)
        infeasible = is_proven & tests_dual
        unbounded = is_proven & tests_primal
    else:
        if possible.infeasible:
            infeasible, y, z = rays.prove_infeasible(program, candidate_ray, tests_dual, None)
        if possible.unbounded:
            unbounded, x = rays.prove_unbounded(program, candidate_ray, tests_primal, None)

    final = with_dual_ray(unproven(best, progress), infeasible, y, z)
    return final._replace(
        ray=xp.where(unbounded, x, np.nan),
        status=xp.where(unbounded, progress.status, final.status),
        suspected=np.zeros(2, bool),
    )
