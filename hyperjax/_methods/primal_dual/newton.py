"""Newton's directions for the homogeneous embedding (Goulart and Chen, arXiv:2405.12762).

The residuals are

    r_x = P x + Aᵀy + Gᵀz + τc,      r_y = τb − A x,      r_z = s + G x − τh,

and that of the gap, κ + c·x + b·y + h·z + xᵀPx/τ. A direction takes the share η off all four, and
meets the linearised complementarity dz + W ds = q and τ dκ + κ dτ = q_κ, where W s = z.
"""

from typing import Any, NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._methods.primal_dual.system import Iterate, NewtonSystem
from hyperjax._platform.loops import select
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Task


class Point(NamedTuple):
    v: Iterate
    pairs: list[Any]  # what each stack keeps of it


class Target(NamedTuple):
    """By default a direction is Mehrotra's.

    A positive `centring` asks for a centring step. It holds τ still, removes the primal residuals
    and the share `dual` of the dual one, and aims at the central path where μ is that many times
    what it is now.
    """

    centring: Array
    dual: Array
    least_sigma: Array


def residuals(program: Program, v: Iterate) -> Vectors:
    return Vectors(
        program.curvature(v.x) + program.dual_image(v.y, v.z) + v.tau * program.c,
        v.tau * program.b - program.A @ v.x,
        v.s + program.G @ v.x - v.tau * program.h,
    )


class Direction(NamedTuple):
    change: Iterate
    inverse_step: Array  # the reciprocal of the step to the boundary
    size: Array  # the largest relative change of an eigenvalue of s or z
    error: Array  # what is left of the equations, as a share of the residuals


def direction(
    task: Task, point: Point, r: Vectors, target: Target, regularisation_scale: Array
) -> Direction:
    """Mehrotra's predictor and corrector: one factorisation, and three solves with it."""
    v, cone, centring = point.v, task.program.cone, target.centring > 0
    mu = v.mu(cone)

    # Scale, and factor.
    scalings = cone.over(lambda block, *own: block.scaling(*own), v.s, v.z, point.pairs)
    r, first = r._replace(x=target.dual * r.x), target.centring * mu
    system = NewtonSystem(task, v, r, scalings, first, regularisation_scale)

    # Predict: aim at μ = 0, or in a centring step at the central path.
    predictor = system.predictor(-v.tau * v.kappa)
    parts = zip(scalings, predictor.ds, cone.weights, strict=True)
    predictions = [w.predict(ds, weight * first) for w, ds, weight in parts]
    low = xp.highest(*(-own.low for own in predictions))
    high, theta = xp.highest(*(own.high for own in predictions)), predictor.theta
    inverse_step = xp.highest(1.0, low, 1 + high, -theta, 1 + theta)
    sigma = select(
        centring, target.centring, xp.maximum((1 - 1 / inverse_step) ** 3, target.least_sigma)
    )
    # A predictor that goes far outside the cone says little of second-order terms.
    trust = select(centring, xp.highest(1.0, low, high) ** -2, 1.0 * (target.least_sigma < 1))

    # Correct.
    eta, theta = select(centring, 1.0, 1 - sigma), theta * (target.least_sigma < 1)
    terms = zip(system.towards(sigma * mu), predictions, strict=True)
    q = [own - trust * prediction.corrector for own, prediction in terms]
    q_kappa = sigma * mu - v.tau * v.kappa * (1 - theta * (1 + theta))
    (dx, dy, ds, dz, theta), error = system.solve(eta, q, q_kappa, mu)
    d_kappa = select(centring, 0.0, q_kappa / v.tau - theta * v.kappa)

    # Find the boundary.
    reaches, sizes = zip(
        *cone.over(lambda _, w, *d: w.inverse_step(*d), scalings, ds, dz), strict=True
    )
    change = Iterate(dx + theta * v.x, dy + theta * v.y, ds, dz, theta * v.tau, d_kappa)
    return Direction(
        change, xp.highest(*reaches, -theta, -d_kappa / v.kappa), xp.highest(*sizes), error
    )
