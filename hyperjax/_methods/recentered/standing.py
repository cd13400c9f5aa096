"""What the re-centred method keeps from its rounds: the best point and duals, and patience."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, select
from hyperjax._certify import optimum, rays
from hyperjax._methods.recentered.certificate import Duals
from hyperjax._methods.recentered.geometry import Geometry
from hyperjax._methods.recentered.radial import Reach
from hyperjax._methods.stage import RUNNING, Progress
from hyperjax._prepare.task import Task

# A sound solve takes 10 to 60 rounds, and can spend a dozen in a row on centring alone.
_MOST_ROUNDS, _MOST_IDLE = 200, 20


class Verdict(NamedTuple):
    progress: Progress
    gap: Array  # the proven one at e
    dual_error: Array  # of the round's duals
    taken: Array  # whether e, or the round's duals, are now the best
    done: Array  # whether the gap is the one aimed at
    retry: Array = False  # whether the round is to be repeated with care


def _gap(task: Task, progress: Progress) -> Array:
    excess = progress.shift * task.direction
    return optimum.gap(task, progress.x, excess, progress.y, progress.z, progress.bound)


def judge(task: Task, old: Progress, point: Array, duals: Duals) -> Verdict:
    """Take the duals if they are sound and better, and e if it is certified."""
    settings, x, shift = task.settings, point[:-1], point[-1]
    here = old._replace(x=x, shift=shift)
    bound = task.bound(x, duals.y, duals.z)
    offer = here._replace(y=duals.y, z=duals.z, bound=bound)
    old_gap, new_gap = _gap(task, here), _gap(task, offer)
    error = optimum.dual_error(task, x, duals.y, duals.z)
    sound = duals.in_cone & (error <= optimum.residual_tolerance(settings.tol))
    aimed = optimum.gap_aimed(task, x)
    better = sound & (new_gap < jnp.maximum(old_gap, aimed))
    gap = jnp.where(better, new_gap, old_gap)
    certified = optimum.optimal(task, x, shift * task.direction, gap, settings.tol)
    done = optimum.primal_feasible(task, x, shift * task.direction, settings.aim) & (gap <= aimed)
    taken = better & (certified | ~old.certified)
    x, shift = select(certified, (x, shift), (old.x, old.shift))
    progress = select(taken, offer, old)._replace(
        x=x, shift=shift, certified=certified | old.certified
    )
    return Verdict(progress, gap, error, taken | certified, done)


def adopt(task: Task, progress: Progress, point: Array) -> Progress:
    """Make the new e the best point, unless rounding has made it worse than the one in hand."""
    new, allowed = progress._replace(x=point[:-1], shift=point[-1]), task.settings.tol
    was, now = (
        optimum.primal_error(task, p.x, p.shift * task.direction)
        / optimum.residual_tolerance(allowed)
        for p in (progress, new)
    )
    lower = task.program.value(new.x) <= task.program.value(progress.x)
    closer = jnp.where(progress.shift == 0, lower, _gap(task, new) <= _gap(task, progress))
    better = jnp.where(
        was <= 1, (now <= 1) & (closer | (new.shift < progress.shift)), now < 10 * was
    )
    better &= (new.shift == 0) | (progress.shift > 0)
    return select(better & ~progress.certified & (progress.status == RUNNING), new, progress)


def best_ray(geometry: Geometry, reach: Reach, x: Array, slack: Array) -> tuple[Array, ...]:
    """A move that never leaves the cone is a ray, and so in the limit is a point that runs off.

    The ratio of the better of the two, that one, and its slack.
    """
    along = geometry.slack_step(reach.move) + jnp.maximum(reach.gamma, 0) * geometry.frame.point
    moves, slacks = jnp.stack([reach.move[:-1], x]), jnp.stack([along, slack])
    ratios = jax.vmap(rays.unboundedness_ratio, (None, 0, 0))(geometry.program, moves, slacks)
    ratios = jnp.nan_to_num(ratios, nan=jnp.inf, posinf=jnp.inf)
    return select(ratios[0] < ratios[1], *((ratios[k], moves[k], slacks[k]) for k in (0, 1)))


class Patience(NamedTuple):
    resting: Array  # the rounds since the last move
    record: Array  # the least proven gap so far, as a multiple of the one allowed
    idle: Array  # the rounds since it last halved, less two for each sound move

    def after(self, proven: Array, estimated: Array, moved: Array, drift: Array) -> "Patience":
        """A move is sound while e is on A x = b, and the gap is not yet far below its aim."""
        improved = proven < 0.5 * self.record
        sound = moved & (drift < 1) & ~(estimated <= 0.1)
        return Patience(
            jnp.where(moved, 0, self.resting + 1),
            jnp.where(improved, proven, self.record),
            jnp.where(improved, 0, jnp.where(sound, jnp.maximum(self.idle - 2, 0), self.idle + 1)),
        )

    def spent(self, rounds: Array) -> Array:
        return (self.idle >= _MOST_IDLE) | (rounds >= _MOST_ROUNDS)
