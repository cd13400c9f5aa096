"""Make duals from a well-centred point e, with no description of the dual cone.

Here p is the cone's polynomial, ν its degree, and H the Hessian of −log p at e's slack. Lengths are
in H's norm. Let Δ be Newton's step for log p − τ·objective, and u its effect on the slack. By the
step's equations,

    z = (∇log p(e) − H u)/τ

satisfies c + Aᵀy + Gᵀz = 0. If ‖Δ‖ < 1, z lies in Dikin's ellipsoid of the dual cone, and so in
that cone. The gap is then about ν/τ, so τ should be as large as that allows. Now

    ‖Δ‖² = δ² + (τ − τ₀)²‖c‖²,

where δ is the distance to the centre of e's level set, and τ₀ the weight at which the step stays on
that level set. ‖c‖ is the length of the projected objective. So a δ below 1 leaves room for a τ
above τ₀.

The proof is `frame.certifies(z, u)`. It tests ‖u‖ < 1 in each block, unless the block knows its
dual cone and tests z itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._cones.interface.face import rounding
from hyperjax._methods.recentered.level import Centre
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task

# The radius within Dikin's ellipsoid that is used, which must be below 1. A round's duals use its
# square, to leave room for their refinement.
_RADIUS = 0.9
# The most passes of iterative refinement on the dual residual. Each costs one solve.
_MOST_REFINEMENTS = 6
# The barrier's weight α is at least this power of the precision, since it is divided by.
_LEAST_ALPHA_POWER = 0.7


class Duals(NamedTuple):
    y: Vector
    z: Vector
    in_cone: Flag  # whether z is proven to lie in the dual cone. The residual is not checked here


def dikin_duals(task: Task, at: Centre, damping: Scalar, y: Vector) -> Duals:
    """Return the duals of the module's formula, for the largest τ that is safe.

    `at` must have been factored with the objective c + Aᵀy, so its multipliers correct this y.

    The barrier has the term −damping·trace(s), which leaves a dual residual. So that term is left
    out wherever e is central enough without it, which happens when the dual has an interior. It is
    also left out if δ is hardly larger without it. Where it stays, so does its residual, and
    `best.judge` decides whether that is small enough.
    """
    level, program, frame = at.level, task.program, at.level.frame
    damped_delta = level.decrement(at.barrier.minus(damping, at.trace))
    undamped_delta = level.decrement(at.barrier.minus(0, at.trace))
    drops_damping = undamped_delta < jnp.maximum(_RADIUS, damped_delta / _RADIUS)
    damping = jnp.where(drops_damping, 0, damping)
    delta = jnp.where(drops_damping, undamped_delta, damped_delta)
    barrier = at.barrier.minus(damping, at.trace)

    # τ − τ₀ is such that ‖Δ‖ is the radius's square. An epigraph keeps τ₀. Its last block's dual
    # stands in for P x, and `_methods/epigraph.py` checks that against P e. A larger τ would give
    # the duals of a point farther down the central path, whose P x is another.
    tau_room = jnp.sqrt(jnp.maximum((_RADIUS * _RADIUS) ** 2 - delta**2, 0) / level.slope_squared)
    tau = level.objective_share(barrier.move) + (0 if task.is_epigraph else tau_room)
    newton = barrier.minus(tau, level.objective)
    u = level.slack_step(newton.move)
    y = y + newton.multipliers / tau
    z = (at.gradient - frame.hessian(u)) / tau

    damped_cost = program.c - damping / tau * (program.G.T @ at.trace_gradient)
    y, z, u = _refined(task, at, damped_cost, tau, y, z, u)
    return Duals(y, z, in_cone=(tau > 0) & frame.certifies(z, u))


class _DualRefinement(NamedTuple):
    passes: Scalar  # so far. It jumps to the limit to end the loop
    y: Vector
    z: Vector
    u: Vector
    residual: Vector  # cost + Aᵀy + Gᵀz
    last_square: Scalar  # the squared length of the residual before, in the round's inner product


def _refined(
    task: Task, at: Centre, cost: Vector, tau: Scalar, y: Vector, z: Vector, u: Vector
) -> tuple[Vector, Vector, Vector]:
    """Return y, z and u after iterative refinement of cost + Aᵀy + Gᵀz = 0.

    u moves with z, so that z = (∇log p(e) − H u)/τ still holds and the test of the cone applies.
    Progress is judged in the round's inner product, as the residual's largest entry may grow in a
    pass that gains. The loop ends once a pass fails to halve that square.
    """
    program, level = task.program, at.level
    tolerance = rounding(z) * (1 + xp.largest(cost))

    def refine(old: _DualRefinement) -> _DualRefinement:
        dx, dy = level.factor.solve(-old.residual, jnp.zeros_like(old.y))
        # Aᵀdy + GᵀH G dx = −residual, so y gains dy and z gains H du. du is minus dx's slack step.
        du = program.G @ dx
        square = jnp.abs(dx @ old.residual)
        corrected = (old.y + dy, old.z + level.frame.hessian(du), old.u - tau * du)
        y, z, u = select(square < old.last_square, corrected, (old.y, old.z, old.u))
        passes = jnp.where(square < old.last_square / 2, old.passes + 1, _MOST_REFINEMENTS)
        residual = cost + program.dual_image(y, z)
        return _DualRefinement(passes, y, z, u, residual, last_square=square)

    def unfinished(state: _DualRefinement) -> Flag:
        is_inaccurate = xp.largest(state.residual) > tolerance
        return (state.passes < _MOST_REFINEMENTS) & is_inaccurate & (tau > 0)

    start = _DualRefinement(
        passes=jnp.int32(0),
        y=y,
        z=z,
        u=u,
        residual=cost + program.dual_image(y, z),
        last_square=jnp.inf + jnp.abs(tau),  # ∞, with the type of the loop's numbers
    )
    end = jax.lax.while_loop(unfinished, refine, start)
    return end.y, end.z, end.u


def duals_from_gradient(at: Centre, gradient: Vector) -> Duals:
    """Make duals from a vector of the dual cone that is nearly orthogonal to the level set.

    `_methods/paper.py` passes an average of AGM's gradients. Adding α∇log p at the centre brings a
    Dikin ellipsoid of radius α with it, and α is just large enough for that to absorb the residual.
    The module's formula then applies to the sum, with τ = τ₀.
    """
    level = at.level
    pulled_gradient = level.pull_back(gradient)
    # Of each unit of radius, the barrier's own decrement takes a part, and this much is left.
    spare_radius = _RADIUS - level.decrement(at.barrier)
    least_alpha = jnp.finfo(gradient.dtype).eps ** _LEAST_ALPHA_POWER
    alpha = level.decrement(pulled_gradient) / spare_radius + least_alpha
    total = pulled_gradient.minus(-alpha, at.barrier)
    tau = level.objective_share(total.move)
    newton = total.minus(tau, level.objective)
    u = level.slack_step(newton.move)
    z = (gradient + alpha * at.gradient - level.frame.hessian(u)) / tau
    in_cone = (spare_radius > 0) & (tau > 0) & level.frame.certifies(z, u / alpha)
    return Duals(newton.multipliers / tau, z, in_cone)
