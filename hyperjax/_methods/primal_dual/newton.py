"""Newton's directions for the homogeneous embedding (Goulart and Chen, arXiv:2405.12762).

The residuals are

    r_x = P x + Aᵀy + Gᵀz + τc,      r_y = τb − A x,      r_z = s + G x − τh,

and that of the gap, κ + c·x + b·y + h·z + xᵀPx/τ. A direction takes the share η off all four, and
meets the linearised complementarity dz + W ds = q and τ dκ + κ dτ = q_κ, where W s = z.

It is written as θ times the iterate plus a remainder, with θ = dτ/τ. Then c, b and h drop out, and
with them the cancellation in W h. The remainder solves

    P dx + Aᵀdy + Gᵀdz = −(η + θ) r_x,      A dx = (η + θ) r_y,
    G dx + ds = −(η + θ) r_z,               dz + W ds = q − 2θz,

and the gap's equation, in which every term is of the size of μ, gives θ:

    q_κ + s·q + (η − θ)(s·z + τκ) + r_x·dx + r_y·dy − r_z·dz = 0.

Where the projector keeps a block's rows as a border, it solves for their dz, and complementarity
gives ds. So the rounding of W, which grows as 1/μ, stays out of the dual equation.
"""

from typing import Any, NamedTuple

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.krylov import refine
from hyperjax._backend.loops import together
from hyperjax._blocks.scaling import Scaling
from hyperjax._blocks.stacked import StackedCone, StackedMetric, join
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Task

# A direction is refined until its error is the first share of the residuals that it is to reduce.
# Above the second it would hardly reduce them, so refinement is given more time.
_ACCURATE, INACCURATE = 1e-2, 0.5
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
    reach: Array  # the reciprocal of the step to the boundary
    size: Array  # the largest relative change of an eigenvalue of s or z
    error: Array  # what is left of the equations, as a share of the residuals


def direction(task: Task, point: Point, r: Vectors, target: Target, caution: Array) -> Direction:
    """Mehrotra's predictor and corrector: one factorisation, and three solves with it."""
    v, cone, centring = point.v, task.program.cone, target.centring > 0
    mu, total = v.mu(cone), v.s @ v.z + v.tau * v.kappa
    system = _System(task, point, caution)
    r = r._replace(x=target.dual * r.x)

    # The remainder is linear in η + θ, in θ, and in q. The predictor's q is −z, or in a centring
    # step that of the central path.
    first_q = system.towards(target.centring * mu)
    for_residuals, price, r_z = system.sides_of(r)
    for_z = system.side_of(first_q)
    of_residuals, of_z = together(system.solve, [for_residuals.right, for_z.right])
    by_eta = total + price @ of_residuals + r_z @ for_residuals.load
    by_theta = 2 * (total - price @ of_z - r_z @ for_z.load) - by_eta

    def combined(eta: Array, q: Pieces, q_kappa: Array, side: _Side, of_q: Array) -> Any:
        known = q_kappa + v.s @ join(q) + eta * by_eta + price @ of_q + r_z @ side.load
        theta = xp.where(centring, 0, known / by_theta)
        remainder = (eta + theta) * of_residuals + 2 * theta * of_z + of_q
        return theta, *system.expand(remainder, theta, (eta + theta) * r.z, q)

    # Predict.
    theta, _, _, ds, _ = combined(1.0, first_q, -v.tau * v.kappa, for_z, of_z)
    predictions = [
        w.predict(own, weight * target.centring * mu)
        for w, own, weight in zip(system.scalings, ds, cone.weights, strict=True)
    ]
    low = xp.highest(*(-own.low for own in predictions))
    high = xp.highest(*(own.high for own in predictions))
    reach = xp.highest(1.0, low, 1 + high, -theta, 1 + theta)
    sigma = xp.where(
        centring, target.centring, xp.maximum((1 - 1 / reach) ** 3, target.least_sigma)
    )
    # A predictor that goes far outside the cone says little of second-order terms.
    trust = 1.0 if cone.standard else xp.minimum(2 / reach, 1) * (target.least_sigma < 1)
    trust = xp.where(centring, xp.highest(1.0, low, high) ** -2, trust)

    # Correct.
    eta, theta = xp.where(centring, 1, 1 - sigma), theta * (target.least_sigma < 1)
    q = [
        a - trust * b.corrector
        for a, b in zip(system.towards(sigma * mu), predictions, strict=True)
    ]
    q_kappa = sigma * mu - v.tau * v.kappa * (1 - theta * (1 + theta))
    side = system.side_of(q)
    theta, dx, dy, ds, dz = combined(eta, q, q_kappa, side, system.solve(side.right))
    remainder = dx, dy, join(ds) - theta * v.s, join(dz()) - theta * v.z
    remainder, error = system.refined(remainder, r, eta + theta, mu)
    dx, dy, ds, dz = (own + theta * whole for own, whole in zip(remainder, v[:4], strict=True))
    d_kappa = xp.where(centring, 0, q_kappa / v.tau - theta * v.kappa)

    reaches, sizes = zip(
        *cone.over(lambda _, w, *d: w.reach(*d), system.scalings, ds, dz), strict=True
    )
    reach = xp.highest(*reaches, -theta, -d_kappa / v.kappa)
    # θ's coefficient is positive, unless the solves were too rough for it. No refinement mends θ.
    error = xp.maximum(error, ~centring & (by_theta <= 0))
    return Direction(
        Iterate(dx, dy, ds, dz, theta * v.tau, d_kappa), reach, xp.highest(*sizes), error
    )


class _Side(NamedTuple):
    right: Array  # of the projector's system
    load: Array  # W d − q, for the rows G dx + ds = d that are multiplied out; else 0


class _System:
    """The factored equations at one iterate. Its unknowns are dx, dy, and the border's dz."""

    def __init__(self, task: Task, point: Point, caution: Array) -> None:
        self.program = program = task.program
        self.v, cone, self.patience = point.v, program.cone, task.settings.refinements
        self.s, self.z = cone.pieces(point.v.s), cone.pieces(point.v.z)
        self.scalings = cone.over(
            lambda block, *own: block.scaling(*own), self.s, self.z, point.pairs
        )
        metrics = tuple(scaling.metric for scaling in self.scalings)
        metric = StackedMetric(cone, join(own.point() for own in metrics), metrics)
        self.factor = task.projector.factor(program.A, program.G, metric, caution, program.P)
        self.bordered = self.factor.bordered or (False,) * len(metrics)

    def _each(self, on_the_border: Any, multiplied_out: Any, *pieces: Pieces) -> Pieces:
        rows = zip(self.bordered, self.scalings, *pieces, strict=True)
        return [(on_the_border if border else multiplied_out)(*own) for border, *own in rows]

    def solve(self, right: Array) -> Array:
        size = self.v.x.size
        return xp.concatenate(self.factor.solve(right[:size], right[size:]))

    def towards(self, mu: Array) -> Pieces:
        """The q that leads to the central path at this μ."""
        parts = zip(self.program.cone.weights, self.scalings, self.z, strict=True)
        return [weight * mu * w.gradient - z for weight, w, z in parts]

    def _side(self, loads: Pieces) -> _Side:
        """A load on the border is d − W⁻¹q."""
        border = [own for own, kept in zip(loads, self.bordered, strict=True) if kept]
        top, load = xp.zeros_like(self.v.x), xp.zeros_like(self.v.z)
        if len(border) < len(loads):
            load = join(self._each(lambda _, own: 0 * own, lambda _, own: own, loads))
            top = self.program.G.T @ load
        return _Side(join([top, xp.zeros_like(self.v.y), *border]), load)

    def side_of(self, q: Pieces) -> _Side:
        def lifted(w: Scaling, q: Array, s: Array, z: Array) -> Array:
            return s - w.metric.inverse_hessian(q + z)

        return self._side(self._each(lifted, lambda _, q, *__: -q, q, self.s, self.z))

    def sides_of(self, r: Vectors) -> tuple[_Side, Array, Array]:
        """That of the residuals; and what gives r_x·dx + r_y·dy − r_z·dz from unknowns and load."""
        pieces = self.program.cone.pieces(-r.z)
        right, load = self._side(self._each(lambda _, d: d, lambda w, d: w.scale(d), pieces))
        rest = xp.full(right.size - r.x.size - r.y.size, 0, right)
        return _Side(right + join([-r.x, r.y, rest]), load), right + join([r.x, r.y, rest]), r.z

    def expand(self, unknowns: Array, theta: Array, removed: Array, q: Pieces) -> tuple[Any, ...]:
        """The remainder's dx and dy; the whole ds; and a function for the whole dz.

        The remainder has G dx + ds = −`removed`.
        """
        start = (n := self.v.x.size) + self.v.y.size
        dx, dy, free = unknowns[:n], unknowns[n:start], list(self.s)
        if not all(self.bordered):
            free = self.program.cone.pieces(theta * self.v.s - removed - self.program.G @ dx)
        for k, z in enumerate(self.z):
            if self.bordered[k]:
                free[k] = unknowns[start : (start := start + z.size)].reshape(z.shape) + theta * z
        ds = self._each(
            lambda w, dz, q: w.metric.inverse_hessian(q - dz), lambda _, ds, q: ds, free, q
        )
        return (
            dx,
            dy,
            ds,
            lambda: self._each(lambda _, dz, q: dz, lambda w, ds, q: q - w.scale(ds), free, q),
        )

    def refined(self, remainder: Any, r: Vectors, share: Array, mu: Array) -> tuple[Any, Array]:
        """Mend the linear equations. Complementarity is met as it is, and θ stays.

        Near the end a few of the matrix's eigenvalues are below its regularisation. Plain
        refinement would never find them, but a Krylov method does.
        """
        program, (n, p, m) = self.program, map(len, r)
        v, noise, nothing = self.v, xp.eps(r.x) ** 0.7, [0.0] * len(self.z)

        def apart(d: Array) -> tuple[Array, ...]:
            return d[:n], d[n : n + p], d[n + p : n + p + m], d[n + p + m :]

        def joined(top: Array, middle: Array, rows: Array) -> Array:
            pieces = zip(program.cone.pieces(rows), self.bordered, strict=True)
            return join([top, middle, *(piece for piece, kept in pieces if kept)])

        # A row of the cone may be far smaller than the rest, and then so is its noise.
        dual = xp.largest(r.x) + _ACCURATE * mu + noise * v.tau
        primal = xp.highest(abs(r.y), abs(r.z)) + _ACCURATE * mu
        rows = primal + noise * xp.minimum(program.sizes[1] @ abs(v.x) + abs(v.s), v.tau)
        sizes = joined(xp.full_like(r.x, dual), xp.full_like(r.y, primal + noise * v.tau), rows)

        def weighed(top: Array, middle: Array, rows: Array) -> Array:
            return joined(top, middle, rows) / sizes

        def apply(d: Array) -> Array:
            dx, dy, ds, dz = apart(d)
            top = program.curvature(dx) + program.dual_image(dy, dz)
            return weighed(top, program.A @ dx, program.G @ dx + ds if any(self.bordered) else ds)

        def correction(misfit: Array) -> Array:
            found = self.solve(misfit * sizes)
            dx, dy, ds, dz = self.expand(found, 0.0, 0.0, nothing)
            return join([dx, dy, *ds, *dz()])

        found = refine(
            apply, correction, join(remainder), share * weighed(-r.x, r.y, -r.z), _ACCURATE,
            _MOST_REFINEMENTS, lambda error: xp.where(error > INACCURATE, self.patience, 2),
        )  # fmt: skip
        return apart(found.x), found.error
