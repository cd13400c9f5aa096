"""The reflected Douglas–Rachford map with Halpern's anchor, and the rules for restarting it.

The state is one vector v, and μ is the step size, of which each stack of blocks has its own.
An iteration has three parts:

1. s is the projection of v on the cone, and z = (s − v)/μ, which is in the dual cone.
2. x minimises the objective plus ‖h − G x − s − μz‖²/2μ under A x = b, whose multiplier is y.
3. With the residual r = h − G x − s, v becomes v + 2r, pulled a little towards the *anchor*.

At a fixed point r = 0, and x, y, s and z are optimal. The anchor is v at the last restart, and the
iterations since then are an *epoch*. ‖r‖ always means the norm of r/√μ.

Lu and Yang, arXiv:2407.16144; Chen, Sun, Yuan, Zhang and Zhao, arXiv:2408.12179.
"""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._linalg.operators import prepared
from hyperjax._methods.splitting.system import SplittingSystem, on_rows
from hyperjax._platform.loops import select, while_loop
from hyperjax._prepare.program import Program

# An epoch ends once ‖r‖ has fallen to this share of its first value,
_SUFFICIENT_DECAY = 0.3
# or has fallen to this share and is rising again,
_NECESSARY_DECAY = 0.8
# or once the epoch has had this share of all the iterations so far.
_LONGEST_EPOCH_SHARE = 0.2
# An epoch of fewer iterations would say nothing about μ.
_SHORTEST_EPOCH = 4
# The anchor's weight, over Halpern's own. His has the best rate in the worst case, but holds back
# an iteration that converges linearly.
_ANCHOR_WEIGHT = 0.5

# When μ is rebalanced, a move of s or z counts as at least ‖r‖ over this, so one may stand still.
_LEAST_MOVE_DIVISOR = 10
# A stack's own ratio of moves says less than the common one, as the stack may hardly move. So it is
# believed only within these multiples of the common one,
_STACK_RATIO_LIMITS = (0.1, 10)
# and only this power of it is applied.
_STACK_RATIO_POWER = 1 / 3
# A stack's μ is within this power of the precision (1,300 times in float64) of the common one.
_MU_SPREAD_POWER = 0.2


class SplittingPoint(NamedTuple):
    x: Vector
    y: Vector
    s: Vector
    z: Vector


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    s: Vector  # where they began. The anchor is s − μz.
    z: Vector
    count: Scalar
    first_norm: Scalar  # ‖r‖ at the first of them
    last_norm: Scalar  # ‖r‖ at the latest
    is_over: Flag  # whether a restart is due

    def after(self, norm: Scalar, all_iterations: Scalar) -> "Epoch":
        """Return the epoch after one more iteration, whose ‖r‖ is `norm`."""
        first_norm = xp.where(self.count == 0, norm, self.first_norm)
        count = self.count + 1
        has_fallen = norm <= _SUFFICIENT_DECAY * first_norm
        has_turned = (norm <= _NECESSARY_DECAY * first_norm) & (norm > self.last_norm)
        is_long = count >= _LONGEST_EPOCH_SHARE * all_iterations
        is_over = (has_fallen | has_turned | is_long) & (count >= _SHORTEST_EPOCH)
        return self._replace(count=count, first_norm=first_norm, last_norm=norm, is_over=is_over)


def epoch_from(point: SplittingPoint, norm: Scalar) -> Epoch:
    """Return a new epoch whose anchor is this point, where ‖r‖ is `norm`."""
    return Epoch(
        s=point.s, z=point.z, count=np.int32(0), first_norm=norm, last_norm=norm, is_over=np.False_
    )


class Iterations(NamedTuple):
    """The state within one round, whose iterations share one exact projection."""

    x: Vector
    y: Vector
    v: Vector
    s: Vector  # the estimate of v's projection
    slack: Vector  # h − G x
    fitted_z: Vector  # the z that x and y meet the dual equation with; 0 before the first iteration
    epoch: Epoch
    count: Scalar  # of the iterations in this round


def iterate(
    program: Program,
    system: SplittingSystem,
    mu: Vector,
    point: SplittingPoint,
    slopes: list[Any],
    epoch: Epoch,
    iterations_before: Scalar,
    most: Scalar,
    target_norm: Scalar,
) -> Iterations:
    """Iterate until a restart is due or ‖r‖ is down to `target_norm`. `most` limits the count.

    `point.s` is an exact projection, and `slopes` hold each stack's derivative of the projection
    there. Later projections only follow that derivative: `block.follow` adds its product with the
    change of v to `point.s`. A block that has no slope projects the new v exactly instead.

    The least-squares step's condition is c + P x + Aᵀy + Gᵀz′ = 0, with z′ = (μz − r)/μ. The last x
    and y met it with `fitted_z`, so each iteration solves only for their correction. The factors'
    error then shrinks with r. The first iteration also corrects whatever x and y truly miss of the
    dual equation and of A x = b, so errors do not pile up from round to round.
    """
    cone = program.cone
    x, y, s, z = point
    row_mu = on_rows(cone, mu)
    inverse_mu = 1 / row_mu
    G = prepared(program.G)
    G_transposed = prepared(program.G.T)
    first_v = s - row_mu * z
    anchor = epoch.s - row_mu * epoch.z
    dual_residual = program.gradient(x) + program.A.T @ y  # with a `fitted_z` of 0
    equality_residual = program.b - program.A @ x

    def follow(block: Block, slope: Any, s: Vector, change: Vector, v: Vector) -> Vector:
        return block.follow(slope, s, change, v)

    def step(old: Iterations) -> Iterations:
        is_first = old.count == 0
        mu_z = old.s - old.v
        top = G_transposed @ (old.fitted_z - (mu_z + old.s - old.slack) * inverse_mu)
        dx, dy = system.solve(mu, top - is_first * dual_residual, is_first * equality_residual)
        slack = old.slack - G @ dx
        r = slack - old.s
        epoch = old.epoch.after(xp.sqrt(r @ (r * inverse_mu)), iterations_before + old.count + 1)
        # A restart begins from the plain Douglas–Rachford step, v + r.
        weight = _ANCHOR_WEIGHT / (epoch.count + 1).astype(r.dtype)
        v = select(epoch.is_over, old.v + r, weight * anchor + (1 - weight) * (old.v + 2 * r))
        return Iterations(
            x=old.x + dx,
            y=old.y + dy,
            v=v,
            s=join(cone.over(follow, slopes, s, v - first_v, v)),
            slack=slack,
            fitted_z=(mu_z - r) * inverse_mu,
            epoch=epoch,
            count=old.count + 1,
        )

    def unfinished(state: Iterations) -> Flag:
        wants_more = ~state.epoch.is_over & (state.epoch.last_norm > target_norm)
        return (state.count < most) & (wants_more | (state.count == 0))

    start = Iterations(
        x=x,
        y=y,
        v=first_v,
        s=s,
        slack=program.slack(x),
        fitted_z=xp.zeros_like(z),
        epoch=epoch,
        count=np.int32(0),
    )
    return while_loop(unfinished, step, start)


def first_mu(program: Program) -> Vector:
    """Return one μ for every stack: the size of s over that of z, as the data suggest them."""
    primal_size = xp.sqrt(xp.sum(program.b**2) + xp.sum(program.h**2))
    dual_size = xp.length(program.c) + (program.P is not None) * primal_size
    mu = xp.where(primal_size * dual_size > 0, primal_size / dual_size, 1)
    return xp.full(len(program.cone.stacks), mu, primal_size)


def rebalanced(
    program: Program, mu: Vector, epoch: Epoch, point: SplittingPoint
) -> tuple[Vector, Vector]:
    """Return two proposals for μ, each moved towards ‖Δs‖/‖Δz‖ over the epoch.

    The first scales all stacks alike, which needs no new factors unless there is a P. The second
    also moves each stack by its own ratio.
    """
    eps = xp.eps(mu)

    def squares_by_stack(change: Vector) -> Vector:
        return xp.stack([xp.sum(piece**2) for piece in program.cone.pieces(change)])

    def imbalance(s_squares: Vector, z_squares: Vector) -> Vector:
        """Return ‖Δs‖/(μ‖Δz‖), which is the factor that would balance μ."""
        floor = (epoch.last_norm / _LEAST_MOVE_DIVISOR) ** 2 + np.finfo(mu.dtype).tiny
        return xp.sqrt((s_squares + floor) / (z_squares + floor))

    s_squares = squares_by_stack(point.s - epoch.s) / mu
    z_squares = squares_by_stack(point.z - epoch.z) * mu
    common_imbalance = imbalance(xp.sum(s_squares), xp.sum(z_squares))
    # The geometric mean of μ goes half of the way.
    mean = xp.exp(xp.mean(xp.log(mu)))
    new_mean = xp.clip(mean * xp.sqrt(common_imbalance), eps, 1 / eps)

    relative = xp.clip(imbalance(s_squares, z_squares) / common_imbalance, *_STACK_RATIO_LIMITS)
    shares = mu / mean * relative**_STACK_RATIO_POWER
    shares = xp.clip(shares, eps**_MU_SPREAD_POWER, eps**-_MU_SPREAD_POWER)
    return new_mean * mu / mean, new_mean * shares
