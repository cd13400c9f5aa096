"""The linear equations of a direction, factored at one iterate.

A direction is written as θ times the iterate plus a remainder, with θ = dτ/τ. Then c, b and h
drop out, and with them the cancellation in W h. The remainder solves

    P dx + Aᵀdy + Gᵀdz = −(η + θ) r_x,      A dx = (η + θ) r_y,
    G dx + ds = −(η + θ) r_z,               dz + W ds = q − 2θz,

and the gap's equation, in which every term is of the size of μ, gives θ:

    q_κ + s·q + (η − θ)(s·z + τκ) + r_x·dx + r_y·dy − r_z·dz = 0.

Where the projector keeps a block's rows as a border, it solves for their dz, and complementarity
gives ds. So the rounding of W, which grows as 1/μ, stays out of the dual equation.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.scaling import Scaling
from hyperjax._cones.interface.stacked import StackedCone, StackedMetric
from hyperjax._linalg.krylov import refine
from hyperjax._platform.loops import select, together
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.task import Task

# A direction is refined until its error is this share of the residuals that it is to reduce.
_ACCURATE = 1e-2
_MOST_REFINEMENTS = 32

Pieces = list[Array]  # one entry for each stack


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array

    def mu(self, cone: StackedCone) -> Array:
        return (self.s @ self.z + self.tau * self.kappa) / (cone.parameter + 1)


class _Move(NamedTuple):
    """dx and dy are the remainder's."""

    dx: Array
    dy: Array
    ds: Pieces
    dz: Pieces  # on the border; elsewhere None until it is needed
    theta: Array


class NewtonSystem:
    """The projector's unknowns are the remainder's dx and dy, and its dz on the border.

    A *load* is what rows with G dx + ds = d put on its right side: d − W⁻¹q on the border, and
    W d − q where they are multiplied out.
    """

    def __init__(
        self,
        task: Task,
        v: Iterate,
        r: Vectors,
        scalings: list[Scaling],
        first: Array,
        regularisation_scale: Array,
    ) -> None:
        """The predictor aims at μ = `first`. Unless that is 0, τ is held still."""
        self.program = program = task.program
        self.v, self.r, self.scalings = v, r, scalings
        self.s, self.z, self.still = program.cone.pieces(v.s), program.cone.pieces(v.z), first > 0
        metrics = tuple(scaling.metric for scaling in scalings)
        metric = StackedMetric(program.cone, join(own.point() for own in metrics), metrics)
        self.factor = task.projector.factor(
            program.A, program.G, metric, regularisation_scale, program.P
        )
        self.factor = self.factor.unrefined() if xp.traced(v.s) else self.factor
        self.bordered = self.factor.bordered or (False,) * len(metrics)

        # The remainder is linear in η + θ, in θ and in q. So is the gap's equation, by its `price`.
        loads = self._each(
            lambda _, d: d, lambda w, d: w.scale_roughly(d), program.cone.pieces(-r.z)
        )
        right, paid = self._right(-r.x, r.y, loads)
        self.price = xp.concatenate([right[: r.x.size] + 2 * r.x, right[r.x.size :]])
        self.first_q, self.total = self.towards(first), v.s @ v.z + v.tau * v.kappa
        for_z, self.paid_by_z = self._right_of(self.first_q)
        # XLA multiplies a small matrix by two vectors far faster than by one pair.
        self.of_residuals, self.of_z = together(self._solve, [right, for_z], in_turn=True)
        self.by_eta = self.total + self.price @ self.of_residuals + paid
        self.by_theta = 2 * (self.total - self.price @ self.of_z - self.paid_by_z) - self.by_eta

    def _each(self, on_the_border: Any, multiplied_out: Any, *pieces: Pieces) -> Pieces:
        rows = zip(self.bordered, self.scalings, *pieces, strict=True)
        return [(on_the_border if border else multiplied_out)(*own) for border, *own in rows]

    def _border(self, pieces: Pieces) -> Pieces:
        return list(itertools.compress(pieces, self.bordered))

    def _solve(self, right: Array) -> Array:
        size = self.v.x.size
        return xp.concatenate(self.factor.solve(right[:size], right[size:]))

    def _right(self, top: Array, middle: Array, loads: Pieces) -> tuple[Array, Array]:
        """The projector's right side, and what the loads alone add to the gap's equation."""
        if all(self.bordered):
            return join([top, middle, *loads]), 0.0
        rest = join(self._each(lambda _, own: 0 * own, lambda _, own: own, loads))
        return join([top + self.program.G.T @ rest, middle, *self._border(loads)]), self.r.z @ rest

    def _right_of(self, q: Pieces) -> tuple[Array, Array]:
        def lifted(w: Scaling, q: Array, s: Array, z: Array) -> Array:
            return s - w.metric.inverse_hessian(q + z)

        loads = self._each(lifted, lambda _, q, *__: -q, q, self.s, self.z)
        return self._right(xp.zeros_like(self.v.x), xp.zeros_like(self.v.y), loads)

    def towards(self, mu: Array) -> Pieces:
        """The q that leads to the central path at this μ."""
        parts = zip(self.program.cone.weights, self.scalings, self.z, strict=True)
        return [weight * mu * w.gradient - z for weight, w, z in parts]

    def _move(self, eta: Array, q: Pieces, of_q: Array, known: Array) -> _Move:
        """`known` are the terms of the gap's equation that no unknown enters, but for η's."""
        v, program = self.v, self.program
        theta = select(
            self.still, 0.0, (known + eta * self.by_eta + self.price @ of_q) / self.by_theta
        )
        found = (eta + theta) * self.of_residuals + 2 * theta * self.of_z + of_q
        start = v.x.size + v.y.size
        dx, dy, ds = found[: v.x.size], found[v.x.size : start], list(self.s)
        dz: Pieces = []
        if not all(self.bordered):
            ds = program.cone.pieces(theta * v.s - (eta + theta) * self.r.z - program.G @ dx)
        for k, z in enumerate(self.z):
            dz.append(None)
            if self.bordered[k]:
                dz[k] = found[start : (start := start + z.size)].reshape(z.shape) + theta * z
                ds[k] = self.scalings[k].metric.inverse_hessian(q[k] - dz[k])
        return _Move(dx, dy, ds, dz, theta)

    def _flat(self, move: _Move, q: Pieces) -> Array:
        dz = self._each(lambda _, ds, dz, q: dz, lambda w, ds, _, q: q - w.scale(ds), *move[2:4], q)
        return join([move.dx, move.dy, *move.ds, *dz, move.theta])

    def _apart(self, flat: Array) -> tuple[Array, ...]:
        n, p, m = map(len, self.r)
        return flat[:n], flat[n : n + p], flat[n + p : n + p + m], flat[n + p + m : -1], flat[-1]

    def predictor(self, q_kappa: Array) -> _Move:
        known = q_kappa - self.v.s @ self.v.z + self.paid_by_z
        return self._move(1.0, self.first_q, self.of_z, known)

    def solve(self, eta: Array, q: Pieces, q_kappa: Array, mu: Array) -> tuple[Any, Array]:
        """The remainder's dx and dy, the whole ds and dz, and θ; and their error.

        They are refined until the linear equations hold. Complementarity is met as it is. Near the
        end a few of the matrix's eigenvalues are below its regularisation. Plain refinement would
        never find them, but a Krylov method does.
        """
        program, v, r, (right, paid) = self.program, self.v, self.r, self._right_of(q)
        known = q_kappa + v.s @ join(q)

        def joined(top: Array, middle: Array, rows: Array, gap: Array) -> Array:
            return join([top, middle, *self._border(program.cone.pieces(rows)), gap])

        noise, primal = xp.eps(mu) ** 0.7, xp.highest(abs(r.y), abs(r.z)) + _ACCURATE * mu
        sizes = joined(
            xp.full_like(r.x, xp.largest(r.x) + _ACCURATE * mu + noise * v.tau),
            xp.full_like(r.y, primal + noise * v.tau),
            xp.full_like(r.z, primal + noise * v.tau),
            select(self.still, np.inf, self.total),
        )

        def apply(flat: Array) -> Array:
            dx, dy, ds, dz, theta = self._apart(flat)
            dz = dz - theta * v.z
            top = program.curvature(dx) + program.dual_image(dy, dz) + theta * r.x
            rows = program.G @ dx + ds + theta * (r.z - v.s) if any(self.bordered) else ds
            gap = theta * self.total - r.x @ dx - r.y @ dy + r.z @ dz
            return joined(top, program.A @ dx - theta * r.y, rows, gap) / sizes

        def solve(misfit: Array, is_first: Array) -> Array:
            """A correction leaves complementarity as it is, and has no part along the residuals."""
            correction = 0.0, [0.0] * len(q), misfit[:-1] * sizes[:-1], misfit[-1] * self.total
            share, aim, load, gap = select(is_first, (eta, q, right, known + paid), correction)
            return self._flat(self._move(share, aim, self._solve(load), gap), aim)

        wanted = joined(-eta * r.x, eta * r.y, -eta * r.z, known + eta * self.total) / sizes
        size = v.x.size + v.y.size + 2 * v.s.size + 1
        found = refine(apply, solve, wanted, _ACCURATE, _MOST_REFINEMENTS, size=size)
        return self._apart(found.x), found.error
