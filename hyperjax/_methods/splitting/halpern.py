"""The reflected Douglas–Rachford map with Halpern's anchor, and the rule for restarting it.

The state is one vector v. Its projection on the cone is s, and z = (s − v)/μ. The least-squares
step from s + μz leaves the residual r = h − G x − s, and the map takes v to v + 2r.

Lu and Yang, arXiv:2407.16144; Chen, Sun, Yuan, Zhang and Zhao, arXiv:2408.12179.
"""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._linalg.operators import prepared
from hyperjax._methods.splitting.system import SplittingSystem, on_rows
from hyperjax._platform.loops import select, while_loop
from hyperjax._prepare.program import Program

# A restart comes once ‖r‖ has fallen to the first share, or to the second and is rising, or once
# the epoch has had the third share of all iterations. A shorter epoch says nothing about μ.
_SUFFICIENT, _NECESSARY, _LONG, _SHORTEST = 0.3, 0.8, 0.2, 4
# The anchor's weight, over Halpern's own. That has the best rate in the worst case, but holds back
# an iteration that converges linearly.
_PULL = 0.5


class SplittingPoint(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    s: Array  # where they began. The anchor is s − μz.
    z: Array
    count: Array
    first: Array  # ‖r‖ at the first of them, and at the latest
    last: Array
    over: Array

    def after(self, size: Array, total: Array) -> "Epoch":
        first, count = xp.where(self.count == 0, size, self.first), self.count + 1
        over = (size <= _SUFFICIENT * first) | ((size <= _NECESSARY * first) & (size > self.last))
        over = (over | (count >= _LONG * total)) & (count >= _SHORTEST)
        return self._replace(count=count, first=first, last=size, over=over)


def epoch_from(point: SplittingPoint, size: Array) -> Epoch:
    return Epoch(point.s, point.z, np.int32(0), size, size, np.False_)


class Stretch(NamedTuple):
    """Iterations that share one exact projection."""

    x: Array
    y: Array
    v: Array
    s: Array  # the estimate of its projection
    slack: Array
    force: Array  # the z that x and y meet the dual equation with; 0 before the first
    epoch: Epoch
    count: Array


def iterate(
    program: Program,
    system: SplittingSystem,
    mu: Array,
    point: SplittingPoint,
    slopes: list[Any],
    epoch: Epoch,
    before: Array,
    most: Array,
    enough: Array,
) -> Stretch:
    """Until a restart is due, ‖r‖ is small `enough`, or after the `most` iterations.

    Each solves for a correction of x and y, so the factors' error shrinks with r.
    """
    cone, (x, y, s, z), each = program.cone, point, on_rows(program.cone, mu)
    G, transposed, inverse = prepared(program.G), prepared(program.G.T), 1 / each
    start, anchor = s - each * z, epoch.s - each * epoch.z
    pull, missed = program.gradient(x) + program.A.T @ y, program.b - program.A @ x

    def step(old: Stretch) -> Stretch:
        first, candidate_ray = old.count == 0, old.s - old.v
        top = transposed @ (old.force - (candidate_ray + old.s - old.slack) * inverse)
        dx, dy = system.solve(mu, top - first * pull, first * missed)
        slack = old.slack - G @ dx
        r = slack - old.s
        epoch = old.epoch.after(xp.sqrt(r @ (r * inverse)), before + old.count + 1)
        weight = _PULL / (epoch.count + 1).astype(r.dtype)
        v = select(epoch.over, old.v + r, weight * anchor + (1 - weight) * (old.v + 2 * r))
        near = join(cone.over(lambda block, *own: block.follow(*own), slopes, s, v - start, v))
        force = (candidate_ray - r) * inverse
        return Stretch(old.x + dx, old.y + dy, v, near, slack, force, epoch, old.count + 1)

    def unfinished(now: Stretch) -> Array:
        going = ~now.epoch.over & (now.epoch.last > enough)
        return (now.count < most) & (going | (now.count == 0))

    first = Stretch(x, y, start, s, program.slack(x), xp.zeros_like(z), epoch, np.int32(0))
    return while_loop(unfinished, step, first)


def first_mu(program: Program) -> Array:
    """The size of s over that of z, as the data suggest them."""
    primal = xp.sqrt(xp.sum(program.b**2) + xp.sum(program.h**2))
    dual = xp.length(program.c) + (program.P is not None) * primal
    return xp.full(len(program.cone.stacks), xp.where(primal * dual > 0, primal / dual, 1), primal)


def rebalanced(
    program: Program, mu: Array, epoch: Epoch, point: SplittingPoint
) -> tuple[Array, Array]:
    """μ towards ‖Δs‖/‖Δz‖ over the epoch: with all stacks alike, and each by its own ratio.

    A move counts as at least a tenth of r, so one side may stand still.
    """
    eps, cone = xp.eps(mu), program.cone

    def squares(change: Array) -> Array:
        return xp.stack([xp.sum(piece**2) for piece in cone.pieces(change)])

    def ratio(above: Array, below: Array) -> Array:
        floor = (epoch.last / 10) ** 2 + np.finfo(mu.dtype).tiny
        return xp.sqrt((above + floor) / (below + floor))

    of_s, of_z = squares(point.s - epoch.s) / mu, squares(point.z - epoch.z) * mu
    common, mean = ratio(xp.sum(of_s), xp.sum(of_z)), xp.exp(xp.mean(xp.log(mu)))
    # The common factor goes half of the way. A stack's own says less, as it may hardly move.
    target = xp.clip(mean * xp.sqrt(common), eps, 1 / eps)
    shares = mu / mean * xp.clip(ratio(of_s, of_z) / common, 0.1, 10) ** (1 / 3)
    return target * mu / mean, target * xp.clip(shares, eps**0.2, eps**-0.2)
