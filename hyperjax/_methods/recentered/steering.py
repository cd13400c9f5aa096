"""What the re-centred method adapts from one round to the next, and by which rules."""

from typing import NamedTuple

import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._certify import optimum
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import CAREFUL

# A move leaves this share of the way to the boundary. Below the least, centring costs more than
# the longer move gains; above the most, a round hardly gains at all.
_SHRINK, _LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.02, 0.2
# The decrement that centring aims at. It is only estimated, so the first is well below the 1 that
# a certificate needs; the aim falls each time that the next round finds the estimate misleading.
_TARGET, _DISTRUSTED_TARGET, _LEAST_TARGET, _MISLEADING = 0.3, 0.04, 0.01, 0.8
_EASY, _HARD = 3, 25  # evaluations of the barrier in one centring
_HEAVY_LOAD = 1.2  # the damping term, as a share of the degree, at which the bound binds
_CLOSING = 30  # the end is near once the gap is within this many times what is allowed
# Rounding shows first as a drift from A x = b, or beside a shift that is small but not gone.
_DRIFTING, _SMALL_SHIFT = 1e-5, 1e-4


class Steering(NamedTuple):
    penalty: Array  # the price of the shift t; at 0, t is frozen
    damping: Array  # the barrier's term −damping·trace(s), a soft bound on the size of s
    shrink: Array  # how much of the way to the boundary a move leaves
    target: Array  # the decrement that centring aims at
    caution: Array
    probing: Array  # whether the objective is set aside, to give an exact proof of infeasibility

    @property
    def distrustful(self) -> Array:
        return self.target <= _DISTRUSTED_TARGET


class Round(NamedTuple):
    """What a round saw. The first seven belong to the e that it began at."""

    delta: Array
    gap: Array  # ν/τ, or NaN if e was too far off centre to tell
    worth: Array  # direction·z: what a unit of shift gains in the objective
    drift: Array  # the distance from A x = b
    shift: Array
    suspect: Array  # whether the duals nearly proved infeasibility
    retry: Array  # whether the duals lacked only accuracy
    moved: Array
    failed: Array
    evaluations: Array
    point: Array  # the next e
    trace: Array  # the sum of its slack's eigenvalues


def initial(penalty: Array, damping: Array) -> Steering:
    one = jnp.ones_like(damping)
    return Steering(penalty, damping, one * _SHRINK, one * _TARGET, one, one < 0)


def steer(task: Task, old: Steering, seen: Round) -> Steering:
    load = old.damping * seen.trace / task.program.cone.degree
    loosening = jnp.where((load > _HEAVY_LOAD) & seen.moved, 10 * load, 1)
    delicate = (seen.drift > _DRIFTING) | ((seen.shift > 0) & (seen.shift < _SMALL_SHIFT))
    caution = old.caution * jnp.where(seen.failed, 100, 1)
    misled = (seen.delta > _MISLEADING) & (seen.evaluations < _HARD)
    return Steering(
        penalty=_penalty(task, old.penalty, seen, loosening),
        damping=old.damping / loosening,
        shrink=_shrink(old.shrink, seen),
        target=jnp.clip(old.target * jnp.where(misled, 0.4, 1.5), _LEAST_TARGET, _TARGET),
        caution=jnp.maximum(caution, (delicate | seen.retry) * CAREFUL),
        probing=seen.suspect,
    )


def _shrink(shrink: Array, seen: Round) -> Array:
    """Go closer to the boundary while centring is easy."""
    easy = seen.moved & (seen.evaluations <= _EASY) & (seen.delta < 0.7)
    hard = jnp.where(seen.moved, seen.evaluations >= _HARD, shrink < _SHRINK)
    factor = jnp.where(easy, 0.5, jnp.where(hard, 1.5, 1))
    return jnp.clip(shrink * factor, _LEAST_SHRINK, _MOST_SHRINK)


def _penalty(task: Task, penalty: Array, seen: Round, loosening: Array) -> Array:
    """Raise it while it binds. Without an interior, t must also not fall into the rounding.

    So t is frozen once it is negligible, and thawed at the end if it is then worth too much.
    """
    aim = task.settings.aim
    x, t = seen.point[:-1], seen.point[-1]
    allowed = optimum.gap_allowed(task, x, aim)
    # t's multiplier is gap/t = penalty − worth. Where that is a small part, the penalty binds.
    binding = (seen.gap < 0.2 * seen.shift * penalty) & ~seen.suspect
    # The penalty keeps pace with the size of s, or t would grow along with an unbounded x.
    raised = penalty * jnp.maximum(jnp.where(binding, 30, 1), loosening)
    closing = seen.gap < _CLOSING * allowed
    negligible = optimum.primal_feasible(task, x, 2 * t * task.direction, aim)
    tolerable = optimum.primal_feasible(task, x, t * task.direction, aim)
    needed = (t * seen.worth > 0.1 * allowed) | ~tolerable
    thawed = jnp.abs(seen.worth) + seen.gap / seen.shift
    penalty = jnp.where((penalty == 0) & closing & needed, thawed, raised)
    return jnp.where((t == 0) | (negligible & (seen.gap > _CLOSING * allowed)), 0, penalty)
