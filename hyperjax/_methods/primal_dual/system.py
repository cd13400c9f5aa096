"""The linear equations of a direction, factored at one iterate.

The letters are those of `newton.py`: r holds the residuals, η is the share of them to remove, W is
the scaling, and q and q_κ are the right sides of the linearised complementarity.

A direction is written as θ times the iterate plus a *remainder*, with θ = dτ/τ. Then c, b and h
drop out, and with them the cancellation in W h. The remainder solves

    P dx + Aᵀdy + Gᵀdz = −(η + θ) r_x,      A dx = (η + θ) r_y,
    G dx + ds = −(η + θ) r_z,               dz + W ds = q − 2θz,

and the gap's equation, in which every term is of the size of μ, gives θ:

    q_κ + s·q + (η − θ)(s·z + τκ) + r_x·dx + r_y·dy − r_z·dz = 0.

The projector, which factors these equations, treats each stack of blocks in one of two ways:

- It *eliminates* the stack: GᵀWG joins P in its matrix. Then ds follows from dx, and
  complementarity gives dz.
- It keeps the stack's rows as a *border* of its matrix, and solves for their dz. Complementarity
  then gives ds. So the rounding of W, which grows as 1/μ, stays out of the dual equation.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.scaling import Scaling
from hyperjax._cones.interface.stacked import StackedCone, StackedMetric
from hyperjax._linalg.krylov import refine
from hyperjax._platform.loops import select, together
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.task import Task

# A direction is refined until its error is this share of the residuals that it is to reduce.
_ACCURACY = 1e-2
# Each refinement costs a solve with the factors. `refine` stops sooner if they gain nothing.
_MOST_REFINEMENTS = 32
# A residual below τ times this power of the precision (1e-11 in float64) counts as rounding.
_NOISE_POWER = 0.7

# A vector of the cone, as one array of shape (count, dim) for each stack.
Pieces = list[Array]


class Iterate(NamedTuple):
    """The variables of the homogeneous embedding. The program's own x, y, s and z are these over τ.

    As μ falls, τ stays positive if there is an optimum. If there is a ray, κ does instead.
    """

    x: Vector
    y: Vector
    s: Vector
    z: Vector
    tau: Scalar
    kappa: Scalar

    def mu(self, cone: StackedCone) -> Scalar:
        """Return the mean complementarity, in which τκ counts as one more product."""
        return (self.s @ self.z + self.tau * self.kappa) / (cone.parameter + 1)


class _Move(NamedTuple):
    """A solution of the equations. dx and dy are the remainder's, but ds and dz are whole."""

    dx: Vector
    dy: Vector
    ds: Pieces
    dz: Pieces  # None for an eliminated stack, whose dz the predictor never needs
    theta: Scalar


class NewtonSystem:
    """The equations above, factored once, and solved for a predictor and then for a corrector.

    The projector's unknown u holds the remainder's dx and dy, and its dz on the border. It is
    linear in the right sides:

        u = (η + θ)·u_r + 2θ·u_z + u_q,

    where u_r answers to the residuals alone, u_z to q = −z alone, and u_q to q alone. The first two
    do not depend on the direction, so the constructor solves for them. Putting u in the gap's
    equation then leaves one linear equation in θ.

    A *load* is what a stack's rows, with G dx + ds = d and dz + W ds = q, put on the projector's
    right side. On the border that is d − W⁻¹q. For an eliminated stack it is W d − q, so that
    dz = W G dx − load. Hence r_x·dx + r_y·dy − r_z·dz is `gap_row`·u plus a *gap constant*, which
    is r_z·load summed over the eliminated stacks.
    """

    def __init__(
        self,
        task: Task,
        iterate: Iterate,
        r: Vectors,
        scalings: list[Scaling],
        predictor_mu: Scalar,
        regularisation_scale: Scalar,
    ) -> None:
        """The predictor aims at μ = `predictor_mu`. Unless that is 0, τ is held still."""
        self.program = program = task.program
        self.iterate = iterate
        self.r = r
        self.scalings = scalings
        self.s = program.cone.pieces(iterate.s)
        self.z = program.cone.pieces(iterate.z)
        self.holds_tau = predictor_mu > 0

        metrics = tuple(scaling.metric for scaling in scalings)
        W = StackedMetric(program.cone, join(metric.point() for metric in metrics), metrics)
        self.factor = task.projector.factor(
            program.A, program.G, W, regularisation_scale, program.P
        )
        if xp.traced(iterate.s):
            # `solve` refines, so a trace need not compile the projector's own loop as well.
            self.factor = self.factor.unrefined()
        self.bordered = self.factor.bordered or (False,) * len(metrics)

        # The right side for u_r, which has d = −r_z and q = 0. `scale_roughly` gives W d, by a
        # cheaper formula than `scale` if the block has one.
        stacks = zip(self.bordered, scalings, program.cone.pieces(-r.z), strict=True)
        loads = [d if on_border else scaling.scale_roughly(d) for on_border, scaling, d in stacks]
        residual_side, residual_gap_constant = self._right_side(-r.x, r.y, loads)
        # The gap's row is that same vector, with r_x in place of −r_x.
        n = r.x.size
        self.gap_row = xp.concatenate([residual_side[:n] + 2 * r.x, residual_side[n:]])
        self.complementarity = iterate.s @ iterate.z + iterate.tau * iterate.kappa

        # The predictor's q is −z whenever θ is free, so one solve gives both its u_q and u_z.
        self.predictor_q = self.q_towards(predictor_mu)
        z_side, self.z_gap_constant = self._right_side_of_q(self.predictor_q)
        # XLA multiplies a small matrix by two vectors far faster than by one pair.
        self.u_r, self.u_z = together(self._solve_once, [residual_side, z_side], in_turn=True)

        # The gap's equation now reads θ·theta_coefficient = η·eta_coefficient + terms in q.
        self.eta_coefficient = (
            self.complementarity + self.gap_row @ self.u_r + residual_gap_constant
        )
        self.theta_coefficient = (
            2 * (self.complementarity - self.gap_row @ self.u_z - self.z_gap_constant)
            - self.eta_coefficient
        )

    def q_towards(self, mu: Scalar) -> Pieces:
        """Return μ∇log p(s) − z, the q that leads to the central path at this μ."""
        stacks = zip(self.program.cone.weights, self.scalings, self.z, strict=True)
        return [weight * mu * scaling.gradient - z for weight, scaling, z in stacks]

    def predictor(self, q_kappa: Scalar) -> _Move:
        """Return the predictor, which has η = 1. It needs no further solve, and is not refined."""
        # s·q is −s·z whenever θ is free.
        gap_terms = q_kappa - self.iterate.s @ self.iterate.z + self.z_gap_constant
        return self._combine(1.0, self.predictor_q, self.u_z, gap_terms)

    def solve(
        self, eta: Scalar, q: Pieces, q_kappa: Scalar, mu: Scalar
    ) -> tuple[tuple[Array, ...], Scalar]:
        """Return (dx, dy, ds, dz, θ), as in `_Move` but as whole vectors, and their error.

        The factors are regularised, so they serve only as a preconditioner. The solution is refined
        against the exact equations: the dual one, A's, the border's rows and the gap's.
        Complementarity and the eliminated rows hold by construction. Near the end a few of the
        matrix's eigenvalues are below its regularisation. Plain refinement would never find them,
        but the Krylov method of `refine` does.

        Each equation is divided by the size of the residual that it is to reduce. So the error,
        which is the largest misfit, is a share of the residuals.
        """
        program, iterate, r = self.program, self.iterate, self.r
        q_side, q_gap_constant = self._right_side_of_q(q)
        gap_terms = q_kappa + iterate.s @ join(q)

        def equations(dual: Vector, equalities: Vector, cone_rows: Vector, gap: Scalar) -> Vector:
            """Join a number for each refined equation. Only the border's cone rows are kept."""
            border = self._on_the_border(program.cone.pieces(cone_rows))
            return join([dual, equalities, *border, gap])

        # A residual that is already zero asks for no accuracy beyond a share of μ, or rounding.
        noise = xp.eps(mu) ** _NOISE_POWER
        primal_size = xp.highest(abs(r.y), abs(r.z)) + _ACCURACY * mu
        sizes = equations(
            xp.full_like(r.x, xp.largest(r.x) + _ACCURACY * mu + noise * iterate.tau),
            xp.full_like(r.y, primal_size + noise * iterate.tau),
            xp.full_like(r.z, primal_size + noise * iterate.tau),
            select(self.holds_tau, np.inf, self.complementarity),  # ∞ drops the gap's equation
        )

        def left_sides(flat: Vector) -> Vector:
            """Apply the exact equations, with every term in θ moved to the left."""
            dx, dy, ds, dz, theta = self._unflatten(flat)
            dz = dz - theta * iterate.z  # the remainder's
            dual = program.curvature(dx) + program.dual_image(dy, dz) + theta * r.x
            cone_rows = ds  # without a border, `equations` drops these rows whatever they hold
            if any(self.bordered):
                cone_rows = program.G @ dx + ds + theta * (r.z - iterate.s)
            gap = theta * self.complementarity - r.x @ dx - r.y @ dy + r.z @ dz
            return equations(dual, program.A @ dx - theta * r.y, cone_rows, gap) / sizes

        def solve_roughly(misfit: Vector, is_first: Flag) -> Vector:
            """Solve with the factors: first for the direction, then for corrections of a misfit.

            A correction has η = 0 and q = 0. So it has no part along the residuals, and leaves
            complementarity as it is.
            """
            for_correction = (
                0.0,
                [0.0] * len(q),
                misfit[:-1] * sizes[:-1],
                misfit[-1] * self.complementarity,
            )
            for_direction = (eta, q, q_side, gap_terms + q_gap_constant)
            this_eta, this_q, right_side, this_gap = select(is_first, for_direction, for_correction)
            move = self._combine(this_eta, this_q, self._solve_once(right_side), this_gap)
            return self._flatten(move, this_q)

        gap_side = gap_terms + eta * self.complementarity
        right_sides = equations(-eta * r.x, eta * r.y, -eta * r.z, gap_side) / sizes
        flat_size = iterate.x.size + iterate.y.size + 2 * iterate.s.size + 1
        refined = refine(
            left_sides, solve_roughly, right_sides, _ACCURACY, _MOST_REFINEMENTS, size=flat_size
        )
        return self._unflatten(refined.x), refined.error

    def _on_the_border(self, pieces: Pieces) -> Pieces:
        return list(itertools.compress(pieces, self.bordered))

    def _solve_once(self, right_side: Vector) -> Vector:
        """Return the projector's u for this right side, by one solve with the factors."""
        n = self.iterate.x.size
        return xp.concatenate(self.factor.solve(right_side[:n], right_side[n:]))

    def _right_side(self, dual: Vector, equalities: Vector, loads: Pieces) -> tuple[Vector, Scalar]:
        """Return the projector's right side for these loads, and their gap constant.

        `dual` and `equalities` are the right sides of the dual equation and of A dx.
        """
        if all(self.bordered):
            return join([dual, equalities, *loads]), 0.0
        stacks = zip(self.bordered, loads, strict=True)
        eliminated = join([0 * load if on_border else load for on_border, load in stacks])
        border = self._on_the_border(loads)
        right_side = join([dual + self.program.G.T @ eliminated, equalities, *border])
        return right_side, self.r.z @ eliminated

    def _right_side_of_q(self, q: Pieces) -> tuple[Vector, Scalar]:
        """Return the right side for u_q, which has d = 0, and its gap constant."""
        stacks = zip(self.bordered, self.scalings, q, self.s, self.z, strict=True)
        # On the border, −W⁻¹q is written as s − W⁻¹(q + z), which uses W⁻¹z = s exactly.
        loads = [
            s - scaling.metric.inverse_hessian(piece + z) if on_border else -piece
            for on_border, scaling, piece, s, z in stacks
        ]
        return self._right_side(xp.zeros_like(self.iterate.x), xp.zeros_like(self.iterate.y), loads)

    def _combine(self, eta: Scalar, q: Pieces, u_q: Vector, gap_terms: Scalar) -> _Move:
        """Solve the gap's equation for θ, add up u, and recover ds and the border's dz.

        `gap_terms` are the terms of that equation without η, θ or u. For a direction they are
        q_κ + s·q plus the gap constant of q.
        """
        iterate, program = self.iterate, self.program
        numerator = gap_terms + eta * self.eta_coefficient + self.gap_row @ u_q
        theta = select(self.holds_tau, 0.0, numerator / self.theta_coefficient)
        u = (eta + theta) * self.u_r + 2 * theta * self.u_z + u_q

        n = iterate.x.size
        start = n + iterate.y.size  # of the next bordered stack's dz in u
        dx, dy = u[:n], u[n:start]
        if all(self.bordered):
            ds = list(self.s)  # only a list of the right length: the loop replaces every piece
        else:
            ds = program.cone.pieces(theta * iterate.s - (eta + theta) * self.r.z - program.G @ dx)
        dz: Pieces = [None] * len(self.z)
        for k, z in enumerate(self.z):
            if self.bordered[k]:
                dz[k] = u[start : start + z.size].reshape(z.shape) + theta * z
                ds[k] = self.scalings[k].metric.inverse_hessian(q[k] - dz[k])
                start += z.size
        return _Move(dx, dy, ds, dz, theta)

    def _flatten(self, move: _Move, q: Pieces) -> Vector:
        """Join a move into one vector. Complementarity gives each eliminated stack's dz."""
        stacks = zip(self.bordered, self.scalings, move.ds, move.dz, q, strict=True)
        dz = [
            border_dz if on_border else piece - scaling.scale(ds)
            for on_border, scaling, ds, border_dz, piece in stacks
        ]
        return join([move.dx, move.dy, *move.ds, *dz, move.theta])

    def _unflatten(self, flat: Vector) -> tuple[Array, ...]:
        """Split the result of `_flatten` into dx, dy, ds, dz and θ."""
        n, p, m = map(len, self.r)
        return flat[:n], flat[n : n + p], flat[n + p : n + p + m], flat[n + p + m : -1], flat[-1]
