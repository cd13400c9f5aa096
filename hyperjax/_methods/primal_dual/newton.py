"""Newton's directions for the homogeneous embedding (Goulart and Chen, arXiv:2405.12762).

The residuals are

    r_x = P x + Aᵀy + Gᵀz + τc,      r_y = τb − A x,      r_z = s + G x − τh,

and that of the gap, κ + c·x + b·y + h·z + xᵀPx/τ. A direction takes the share η off all four, and
meets the linearised complementarity dz + H ds = q, where H is the blocks' scaling: H s = z.

It is written as θ times the iterate plus a remainder, with θ = dτ/τ. Then c, b and h drop out, and
with them the cancellation in H h. With M = P + GᵀHG, the remainder solves

    M dx + Aᵀdy = −(η + θ)(r_x + GᵀH r_z) + 2θ Gᵀz − Gᵀq,      A dx = (η + θ) r_y,

and the gap's equation, in which every term is of the size of μ, gives θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, select
from hyperjax._backend.batching import rarely
from hyperjax._backend.operators import largest
from hyperjax._blocks.stacked import StackedCone, StackedMetric, join
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Task

# A direction is refined until its error is the first share of the residuals that it is to reduce.
# Above the second it would hardly reduce them.
_ACCURATE, INACCURATE = 1e-2, 0.5
_MOST_REFINEMENTS = 32
# Where a ray costs nothing, only the regularisation holds x. Refinement may not carry it further
# than this many times its size, since the rounding of a huge x would stay in every residual.
_FARTHEST = 1e3

Scaled = list[Array]  # one entry for each stack


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array

    def mu(self, cone: StackedCone) -> Array:
        return (self.s @ self.z + self.tau * self.kappa) / (cone.parameter + 1)


class Point(NamedTuple):
    v: Iterate
    pairs: list[Any]  # what each stack keeps of it


class Mode(NamedTuple):
    """What a step is for. By default it is Mehrotra's.

    A positive `landing` asks for a step *at rest*. It holds τ still, removes the primal residuals,
    and aims at the central path's point where μ has fallen by that factor. So has the dual
    residual, unless the step is `thorough` and removes that too.
    """

    caution: Array
    landing: Array
    thorough: Array
    least_sigma: Array  # at 1 the step only centres


class Residuals(NamedTuple):
    x: Array
    y: Array
    z: Array


def residuals(program: Program, v: Iterate) -> Residuals:
    return Residuals(
        program.curvature(v.x) + program.dual_image(v.y, v.z) + v.tau * program.c,
        v.tau * program.b - program.A @ v.x,
        v.s + program.G @ v.x - v.tau * program.h,
    )


class Direction(NamedTuple):
    change: Iterate
    reach: Array  # the reciprocal of the step to the boundary
    size: Array  # the largest relative change of an eigenvalue of s or z
    error: Array  # what is left of the equations, as a share of the residuals


class _Remainder(NamedTuple):
    """A direction without its part along the iterate's x and y, while it is being refined."""

    x: Array
    y: Array
    s: Array
    z: Array
    scaled_s: Scaled
    misfit: tuple[Array, Array]
    error: Array


class _System:
    """The factored equations at one iterate."""

    def __init__(self, task: Task, point: Point, mode: Mode) -> None:
        self.program = program = task.program
        (v, pairs), cone, G, landing = point, program.cone, program.G, mode.landing
        self.v, self.mu, self.patience = v, v.mu(cone), task.settings.patience
        self.r, self.rest = r, rest = residuals(program, v), landing > 0
        self.scalings = cone.over(lambda block, *own: block.scaling(*own), v.s, v.z, pairs)
        metrics = tuple(scaling.metric for scaling in self.scalings)
        metric = StackedMetric(cone, join(self.each(lambda w: w.metric.point())), metrics)
        factor = task.projector.factor(program.A, G, metric, mode.caution, program.P)
        self.total = v.s @ v.z + v.tau * v.kappa

        # The predictor's q is −z, or at rest that of the central path.
        self.first_aim = self.aim(landing * self.mu)
        self.first_q = rarely(rest, lambda: self.unscale(self.first_aim), -v.z)
        self.stiff = metric.hessian(r.z)
        pushed = G.T @ self.stiff
        self.wanted = jnp.where(mode.thorough, 1, 1 - landing) * r.x
        self.solve = jax.jit(lambda *sides: factor.solve(*sides))  # so that it is traced once
        self.of_residuals = self.solve(-self.wanted - pushed, r.y)
        self.of_z = self.solve(-(G.T @ self.first_q), jnp.zeros_like(r.y))
        self.price = r.x - pushed
        self.by_eta = self.total + self._worth(*self.of_residuals) - r.z @ self.stiff
        self.by_theta = self.by_eta - 2 * (self.total - self._worth(*self.of_z) - r.z @ v.z)

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.program.cone.over(lambda _, *own: function(*own), self.scalings, *arguments)

    def unscale(self, scaled: Scaled) -> Array:
        return join(self.each(lambda w, own: w.unscale(own), scaled))

    def aim(self, target: Array) -> Scaled:
        """The scaled q that leads to the central path's point at μ = `target`."""
        return self.each(
            lambda w, own: own * target * w.gradient() - w.dual(), self.program.cone.weights()
        )

    def _worth(self, dx: Array, dy: Array) -> Array:
        return self.price @ dx + self.r.y @ dy

    def combine(self, eta: Array, q: Array, of_kappa: Array, of_q: tuple[Array, Array]) -> Any:
        """θ, the remainder's dx and dy, ds, and ds scaled."""
        v, r = self.v, self.r
        known = eta * self.by_eta + v.tau * of_kappa + (v.s - r.z) @ q + self._worth(*of_q)
        theta = jnp.where(self.rest, 0, -known / self.by_theta)
        dx, dy = (
            (eta + theta) * a + 2 * theta * b + w
            for a, b, w in zip(self.of_residuals, self.of_z, of_q, strict=True)
        )
        ds = theta * v.s - (eta + theta) * r.z - self.program.G @ dx
        return theta, dx, dy, ds, self.each(lambda w, own: w.scale(own), ds)

    def misfit(self, share: Array, dx: Array, dy: Array, dz: Array) -> tuple[Any, Array]:
        """What a remainder leaves of the linear equations, and that over the residuals."""
        program, (r_x, r_y, r_z) = self.program, self.r
        top = -share * self.wanted - program.curvature(dx) - program.dual_image(dy, dz)
        bottom = share * r_y - program.A @ dx
        floor = jnp.finfo(dx.dtype).eps ** 0.7 * self.v.tau + _ACCURATE * self.mu
        primal = jnp.maximum(largest(r_y), largest(r_z)) + floor
        return (top, bottom), jnp.maximum(
            largest(top) / (largest(r_x) + floor), largest(bottom) / primal
        )


def _minus(first: Scaled, second: Scaled) -> Scaled:
    return [a - b for a, b in zip(first, second, strict=True)]


def direction(task: Task, point: Point, mode: Mode) -> Direction:
    """Mehrotra's predictor and corrector: one factorisation, and three solves with it."""
    system = _System(task, point, mode)
    sigma, theta, bends = _predict(system, mode)
    v, mu, eta = point.v, system.mu, jnp.where(system.rest, 1, 1 - sigma)

    aim = _minus(system.aim(sigma * mu), bends)
    q = system.unscale(aim)
    of_kappa = sigma * mu / v.tau - v.kappa + theta * (1 + theta) * v.kappa
    of_q = system.solve(-(task.program.G.T @ q), jnp.zeros_like(v.y))
    theta, dx, dy, ds, scaled_s = system.combine(eta, q, of_kappa, of_q)
    found = _refine(system, eta, theta, dx, dy, ds, system.unscale(_minus(aim, scaled_s)), scaled_s)

    d_kappa = jnp.where(system.rest, 0, of_kappa - theta * v.kappa)
    scaled = (found.scaled_s, _minus(aim, found.scaled_s))
    spans = jnp.concatenate(system.each(lambda w, *own: w.spans(*own), found.s, *scaled))
    reach = -jnp.min(jnp.stack([jnp.min(spans[..., 0]), theta, d_kappa / v.kappa]))
    change = Iterate(
        found.x + theta * v.x, found.y + theta * v.y, found.s, found.z, theta * v.tau, d_kappa
    )
    # θ's coefficient is negative, unless the solves were too rough for it. No refinement mends θ.
    error = jnp.maximum(found.error, ~system.rest & (system.by_theta >= 0))
    return Direction(change, reach, jnp.max(jnp.abs(spans)), error)


def _predict(system: _System, mode: Mode) -> tuple[Array, Array, Scaled]:
    """σ, and for the second-order terms the predictor's θ and each block's corrector."""
    theta, _, _, ds, scaled_s = system.combine(1.0, system.first_q, -system.v.kappa, system.of_z)
    # The predictor's scaled dz is −z − ds, so one spectrum gives both lengths.
    spans = jnp.concatenate(system.each(lambda w, *own: w.span(*own), ds, scaled_s))
    low, high = jnp.min(spans[:, 0]), jnp.max(spans[:, 1])
    reach = jnp.max(jnp.stack([1.0, -low, 1 + high, -theta, 1 + theta]))
    sigma = jnp.where(
        system.rest, mode.landing, jnp.maximum((1 - 1 / reach) ** 3, mode.least_sigma)
    )
    # A predictor that goes far outside the cone says little of second-order terms.
    trust = (
        1 if system.program.cone.standard else jnp.minimum(2 / reach, 1) * (mode.least_sigma < 1)
    )
    trust = jnp.where(system.rest, jnp.max(jnp.stack([1.0, -low, high])) ** -2, trust)
    scaled = (scaled_s, _minus(system.first_aim, scaled_s))
    bends = system.each(lambda w, *own: trust * w.corrector(*own), ds, *scaled)
    return sigma, jnp.where(mode.least_sigma < 1, theta, 0), bends


class _Refinement(NamedTuple):
    now: _Remainder
    best: _Remainder
    move: tuple[Array, Array]  # the last search direction
    image: tuple[Array, Array]  # its image under the equations, over its curvature
    count: Array
    idle: Array


def _dot(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    return first[0] @ second[0] + first[1] @ second[1]


def _refine(system: _System, eta: Array, theta: Array, *parts: Any) -> _Remainder:
    """Mend the linear equations. Complementarity is met as it is, and θ stays.

    These are conjugate gradients with the factors as the preconditioner. Near the end a few of the
    matrix's eigenvalues are below its regularisation, and plain refinement would never find them.
    The error need not fall until all are found, so a useless direction is given more time.
    """
    program = system.program

    def measured(dx: Array, dy: Array, ds: Array, dz: Array, scaled: Scaled) -> _Remainder:
        return _Remainder(
            dx, dy, ds, dz, scaled, *system.misfit(eta + theta, dx, dy, dz - theta * system.v.z)
        )

    def mend(state: _Refinement) -> _Refinement:
        old, fresh = state.now, system.solve(*state.now.misfit)
        dx, dy = (a - _dot(fresh, state.image) * b for a, b in zip(fresh, state.move, strict=True))
        moved = program.G @ dx
        scaled = system.each(lambda w, own: w.scale(own), moved)
        dz = system.unscale(scaled)
        image = (program.curvature(dx) + program.dual_image(dy, dz), program.A @ dx)
        curvature = _dot((dx, dy), image)
        # With equalities the matrix is indefinite, and a curvature may be lost to cancellation.
        sound = jnp.abs(curvature) > 1e-12 * _dot(*jax.tree.map(jnp.abs, ((dx, dy), image)))
        length = jnp.where(sound, _dot((dx, dy), old.misfit) / curvature, 1)
        new = measured(
            old.x + length * dx, old.y + length * dy, old.s - length * moved, old.z + length * dz,
            _minus(old.scaled_s, [length * part for part in scaled]),
        )  # fmt: skip
        image = jax.tree.map(lambda part: jnp.where(sound, part / curvature, 0), image)
        error = jnp.where(largest(new.x) <= farthest, new.error, jnp.inf)
        idle = jnp.where(error < state.best.error / 2, 0, state.idle + 1)
        best = select(error < state.best.error, new, state.best)
        return _Refinement(new, best, (dx, dy), image, state.count + 1, idle)

    def rough(state: _Refinement) -> Array:
        error = state.best.error
        patient = state.idle < jnp.where(error > INACCURATE, system.patience, 2)
        return (error > _ACCURATE) & (state.count < _MOST_REFINEMENTS) & patient

    first, zero = measured(*parts), jnp.int32(0)
    farthest = _FARTHEST * (largest(system.v.x) + system.v.tau + largest(first.x))
    nothing = (jnp.zeros_like(first.x), jnp.zeros_like(first.y))
    return jax.lax.while_loop(
        rough, mend, _Refinement(first, first, nothing, nothing, zero, zero)
    ).best
