"""What the iterates are meant to find, and when that changes. Each search starts cold."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._methods.primal_dual import start
from hyperjax._methods.primal_dual.newton import Point
from hyperjax._methods.primal_dual.phases import first_that_applies
from hyperjax._methods.stage import Progress
from hyperjax._prepare.task import Task

# The optimum; a feasible point, to go with a ray; and for one of Renegar's methods, an e anywhere,
# or one near a warm start.
OPTIMUM, POINT, INTERIOR, NEARBY = map(np.int32, range(4))


class Search(NamedTuple):
    """A state holds one only if its goal may change, or it may start again."""

    goal: Array
    may_retry: Array  # whether a stall leads to another start
    origin: Point | None  # the cold start, unless that is cheap to make again


ONLY_SEARCH = Search(OPTIMUM, np.False_, None)


def first_search(task: Task, origin: Point | None, is_warm: bool) -> Search | None:
    if task.settings.wants_e:
        return Search(NEARBY if is_warm else INTERIOR, np.bool_(is_warm), origin)
    may_retry = is_warm or (origin is None and _retries_large(task))
    if may_retry or task.settings.known.rays.unbounded:
        return Search(OPTIMUM, np.bool_(may_retry), origin)
    return None


def _retries_large(task: Task) -> bool:
    """A plain call has its second start from the driver. A trace must take it within the loop."""
    return xp.traced(task.direction, task.program.c) and start.may_need_a_large_start(task.program)


def aimed_at(task: Task, goal: Array) -> Task:
    """A search for a point is the same solve, with no objective."""
    return task.without_objective((goal == POINT) | (goal == INTERIOR))


def next_goal(task: Task, goal: Array, progress: Progress, has_stalled: Array) -> Array:
    """With a ray in hand only a point is missing. Without an interior this method must finish."""
    rules = [(progress.has_ray, POINT)] if task.settings.known.rays.unbounded else []
    if task.settings.wants_e:
        rules.append(((goal >= INTERIOR) & has_stalled, OPTIMUM))
    return first_that_applies(rules, goal)


def cold_start(task: Task, search: Search, goal: Array) -> Point:
    return search.origin or start.cold(task, (goal == OPTIMUM) & _retries_large(task))
