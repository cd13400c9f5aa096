"""How a trace treats the candidate rays of a method whose iterates tend to an exact ray.

The loop cleans nothing. It keeps the best candidate ray of each kind, and goes on until one is nearly exact
or the method has stalled. So a suspicion that was false does no harm. The proof comes afterwards,
and is not compiled for a caller who reads only x.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import rays
from hyperjax._certify.rays import CandidateRay, first_bar
from hyperjax._driver.stages import refuted
from hyperjax._methods.stage import Progress
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task

# A candidate ray ends its search once the next would have to beat this power of the rounding: 2e-19 in
# double precision. The way to a huge solution looks the same until then, as τ/κ dips to its size.
_CONVINCING = 1.2


class Kept(NamedTuple):
    candidate_ray: CandidateRay
    found: Array  # whether there has been one on infeasibility, and on unboundedness


def keep(
    kept: Kept, before: Progress, progress: Progress, new: CandidateRay
) -> tuple[Kept, Progress]:
    """Also what the method is to take as proven: a ray, or that it need not go on."""
    better = progress.suspected & (~kept.found | (progress.bars < before.bars))
    old, found = kept.candidate_ray, kept.found | progress.suspected
    candidate_ray = CandidateRay(
        *select(better[0], new[:3], old[:3]), *select(better[1], new[3:], old[3:])
    )

    is_exact = progress.bars < xp.eps(progress.bars) ** _CONVINCING
    is_last = (progress.status == Status.STALLED) & found
    is_new_ray = (is_exact | is_last)[1] & ~progress.has_ray & ~xp.isfinite(progress.bound)
    progress = progress._replace(
        ray=xp.where(is_new_ray, candidate_ray.x, progress.ray),
        # The search for a point that follows a ray will tell whether there is none.
        bars=xp.where(is_new_ray, first_bar(progress.bars), progress.bars),
        suspected=np.zeros(2, bool),
    )
    return Kept(candidate_ray, found), progress.conclude(is_exact[0] & ~is_new_ray, Status.STALLED)


def unproven(kept: Kept, progress: Progress) -> Progress:
    """What the loop found. `suspected` marks a solve that may have no optimum."""
    status = xp.where(progress.status == Status.UNBOUNDED, Status.STALLED, progress.status)
    return progress._replace(status=status.astype(np.int32), suspected=kept.found)


def proven(task: Task, kept: Kept, progress: Progress) -> Progress:
    """The loop's UNBOUNDED says that it has found a feasible point. That stands if the ray does."""
    program, possible, no = task.program, task.settings.known.rays, np.False_
    candidate_ray = kept.candidate_ray._replace(z=kept.candidate_ray.z * task.units.live_rows)
    has_point = progress.status == Status.UNBOUNDED
    is_dual = kept.found[0] & ~has_point & ~progress.certified
    infeasible, unbounded, y, z, x = no, no, progress.y, progress.z, progress.ray
    if all(possible) and all(stack.block.closed_form for stack in program.cone.stacks):
        is_proven, y, z, x = rays.prove_either(program, candidate_ray, is_dual, is_dual | has_point)
        infeasible, unbounded = is_proven & is_dual, is_proven & has_point
    else:
        if possible.infeasible:
            infeasible, y, z = rays.prove_infeasible(program, candidate_ray, is_dual, None)
        if possible.unbounded:
            unbounded, x = rays.prove_unbounded(program, candidate_ray, has_point, None)
    found = refuted(unproven(kept, progress), infeasible, y, z)
    return found._replace(
        ray=xp.where(unbounded, x, np.nan),
        status=xp.where(unbounded, progress.status, found.status),
        suspected=np.zeros(2, bool),
    )
