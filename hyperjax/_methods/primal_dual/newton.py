"""Newton's directions for the homogeneous embedding (Goulart and Chen, arXiv:2405.12762).

The program is to minimise c·x + ½ xᵀPx subject to A x = b and s = h − G x in the cone. Its duals
are y and z, and the embedding adds the scalars τ and κ. The residuals are

    r_x = P x + Aᵀy + Gᵀz + τc,      r_y = τb − A x,      r_z = s + G x − τh,

and that of the gap, κ + c·x + b·y + h·z + xᵀPx/τ. A direction takes the share η off all four, and
meets the linearised complementarity dz + W ds = q and τ dκ + κ dτ = q_κ. Here W is the *scaling*,
a matrix with W s = z. The barrier is −log p, so the central path has z = μ∇log p(s) and τκ = μ.
A general block's barrier is multiplied by its entry of `cone.weights`, and so is its μ here.
`cone.parameter` is the degree of that weighted barrier.

A direction aims at σμ, where σ is Mehrotra's centring factor, and θ stands for dτ/τ. An *inverse
step* is the reciprocal of the step to the cone's boundary, so it stays finite if there is none.
"""

from typing import Any, NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar
from hyperjax._methods.primal_dual.system import Iterate, NewtonSystem
from hyperjax._platform.loops import select
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Task


class Point(NamedTuple):
    """An iterate, with what the blocks have computed there."""

    iterate: Iterate
    # Each stack's *pair*: what it keeps of its s and z for its scaling and its dual test, such as
    # a Hessian. It is None for a standard block.
    pairs: list[Any]


class Target(NamedTuple):
    """What a direction aims at. `phases.py` chooses it."""

    # 0 asks for Mehrotra's step. A positive number asks for a *centring* step, which holds τ still,
    # removes the primal residuals whole, and aims at the central path at this multiple of μ.
    mu_factor: Scalar
    # What multiplies r_x. It is 1 in Mehrotra's step, and a centring step removes this share.
    dual_share: Scalar
    # A floor on Mehrotra's σ. At 1 the step only returns to the path, and has no corrector.
    least_sigma: Scalar


class Direction(NamedTuple):
    change: Iterate
    inverse_step: Scalar  # over s, z, τ and κ
    eigenvalue_change: Scalar  # the largest relative change of an eigenvalue of s or z
    error: Scalar  # what is left of the linear equations, as a share of the residuals


def residuals(program: Program, iterate: Iterate) -> Vectors:
    """Return r_x, r_y and r_z. `system.py` has no need of the gap's residual."""
    x, y, s, z, tau, _ = iterate
    return Vectors(
        x=program.curvature(x) + program.dual_image(y, z) + tau * program.c,
        y=tau * program.b - program.A @ x,
        z=s + program.G @ x - tau * program.h,
    )


def direction(
    task: Task, point: Point, r: Vectors, target: Target, regularisation_scale: Scalar
) -> Direction:
    """Return Mehrotra's corrected direction. It takes one factorisation, and three solves with it.

    The predictor aims at μ = 0. The further it can go, the smaller is σ. The corrector then aims
    at σμ, and allows for the predictor's second-order terms. A centring step is the same, except
    that `target` gives σ, and both aim at σμ.
    """
    iterate, cone = point.iterate, task.program.cone
    tau, kappa = iterate.tau, iterate.kappa
    is_centring = target.mu_factor > 0
    mu = iterate.mu(cone)

    # Scale, and factor.
    scalings = cone.over(
        lambda block, s, z, pair: block.scaling(s, z, pair), iterate.s, iterate.z, point.pairs
    )
    r = r._replace(x=target.dual_share * r.x)
    predictor_mu = target.mu_factor * mu
    system = NewtonSystem(task, iterate, r, scalings, predictor_mu, regularisation_scale)

    # Predict. Relative to s, the eigenvalues of ds lie between −shrinkage and growth.
    predictor = system.predictor(-tau * kappa)
    stacks = zip(scalings, predictor.ds, cone.weights, strict=True)
    predictions = [scaling.predict(ds, weight * predictor_mu) for scaling, ds, weight in stacks]
    shrinkage = xp.highest(*(-prediction.low for prediction in predictions))
    growth = xp.highest(*(prediction.high for prediction in predictions))
    # Mehrotra's predictor has dz = −z − W ds and dκ/κ = −1 − θ. So the last four of these are
    # the inverse steps of s, z, τ and κ, and the first caps the step at a full one.
    predictor_inverse_step = xp.highest(
        1.0, shrinkage, 1 + growth, -predictor.theta, 1 + predictor.theta
    )
    mehrotras_sigma = xp.maximum((1 - 1 / predictor_inverse_step) ** 3, target.least_sigma)
    sigma = select(is_centring, target.mu_factor, mehrotras_sigma)
    # A predictor that goes far outside the cone says little of second-order terms. That matters
    # when centring, and on a cone that is not standard once less than half of the predictor fits.
    trust = 1.0 if cone.standard else xp.minimum(2 / predictor_inverse_step, 1)
    corrector_weight = select(
        is_centring, xp.highest(1.0, shrinkage, growth) ** -2, trust * (target.least_sigma < 1)
    )

    # Correct. A block's `corrector` is its second-order term, which is ds·dz/s on an orthant.
    # The predictor's dτ·dκ is −τκ·θ(1 + θ).
    eta = select(is_centring, 1.0, 1 - sigma)
    predicted_theta = predictor.theta * (target.least_sigma < 1)
    terms = zip(system.q_towards(sigma * mu), predictions, strict=True)
    q = [first_order - corrector_weight * prediction.corrector for first_order, prediction in terms]
    q_kappa = sigma * mu - tau * kappa * (1 - predicted_theta * (1 + predicted_theta))
    (dx, dy, ds, dz, theta), error = system.solve(eta, q, q_kappa, mu)
    d_kappa = select(is_centring, 0.0, q_kappa / tau - theta * kappa)

    # Find the boundary.
    inverse_steps, eigenvalue_changes = zip(
        *cone.over(lambda _, scaling, ds, dz: scaling.inverse_step(ds, dz), scalings, ds, dz),
        strict=True,
    )
    # The system's dx and dy leave out θ times the iterate.
    change = Iterate(
        x=dx + theta * iterate.x,
        y=dy + theta * iterate.y,
        s=ds,
        z=dz,
        tau=theta * tau,
        kappa=d_kappa,
    )
    return Direction(
        change=change,
        inverse_step=xp.highest(*inverse_steps, -theta, -d_kappa / kappa),
        eigenvalue_change=xp.highest(*eigenvalue_changes),
        error=error,
    )
