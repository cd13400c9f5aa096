"""What the iterates are meant to find, and when that changes.

A *search* is a run of steps from one start towards one goal. When the goal changes, or a first
start stalls, a new search starts cold. An e is a strictly feasible point, which Renegar's methods
need. A *ray* here is a proven direction along which the objective falls without end.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar
from hyperjax._methods.primal_dual import start
from hyperjax._methods.primal_dual.newton import Point
from hyperjax._methods.primal_dual.phases import first_that_applies
from hyperjax._methods.stage import Progress
from hyperjax._prepare.task import Task

# The goals. Their order matters: `goal >= ANY_E` tests for the two that seek an e.
OPTIMUM = np.int32(0)
FEASIBLE_POINT = np.int32(1)  # which UNBOUNDED needs beside its ray
ANY_E = np.int32(2)
NEARBY_E = np.int32(3)  # one near a warm start


class Search(NamedTuple):
    """The present search. A state holds one only if its goal may change, or it may start again."""

    goal: Scalar
    may_retry: Flag  # whether a stall leads to another start
    # The cold start, or the central point at the user's e. None if it is cheap to make again.
    origin: Point | None


# What a state without a `Search` is doing.
ONLY_SEARCH = Search(goal=OPTIMUM, may_retry=np.False_, origin=None)


def first_search(task: Task, origin: Point | None, is_warm: bool) -> Search | None:
    """Return the first search, or None if no other can follow. A trace then compiles no restart."""
    if task.settings.wants_e:
        return Search(NEARBY_E if is_warm else ANY_E, may_retry=np.bool_(is_warm), origin=origin)
    may_retry = is_warm or (origin is None and _retries_with_a_large_start(task))
    if may_retry or task.settings.known.rays.unbounded:
        return Search(OPTIMUM, may_retry=np.bool_(may_retry), origin=origin)
    return None


def _retries_with_a_large_start(task: Task) -> bool:
    """Only a trace does, within its loop. A plain call has its second start from the driver."""
    return xp.traced(task.direction, task.program.c) and start.may_need_a_large_start(task.program)


def task_for(task: Task, goal: Scalar) -> Task:
    """Return the task that the steps solve. A search for just any point drops the objective."""
    return task.without_objective((goal == FEASIBLE_POINT) | (goal == ANY_E))


def next_goal(task: Task, goal: Scalar, progress: Progress, has_stalled: Flag) -> Scalar:
    """Return the goal from here on, which is usually the same."""
    rules = []
    if task.settings.known.rays.unbounded:
        # With a ray in hand, only a feasible point is missing.
        rules.append((progress.has_ray, FEASIBLE_POINT))
    if task.settings.wants_e:
        # Without an e Renegar's methods cannot run, so this method must finish the solve.
        rules.append(((goal >= ANY_E) & has_stalled, OPTIMUM))
    return first_that_applies(rules, goal)


def cold_start(task: Task, search: Search, goal: Scalar) -> Point:
    """Return the start of a later search, towards this `goal`."""
    return search.origin or start.cold(task, (goal == OPTIMUM) & _retries_with_a_large_start(task))
