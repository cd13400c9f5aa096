"""How the splitting's fixed point moves with the data. It takes the solve's own factors.

With D the derivative of the projection, ds = D dv and dz = (ds − dv)/μ. In units of √μ the
least-squares step is a symmetric K, and the residual r changes by −J dv, with J = D − K(2D − I).
J is singular at a degenerate solution, so conjugate gradients find the shortest dv with dr = 0.
"""

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._linalg.krylov import accepted_residual, conjugate_gradients
from hyperjax._linalg.operators import prepared
from hyperjax._methods.splitting.halpern import SplittingPoint
from hyperjax._methods.splitting.system import SplittingSystem, on_rows
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.task import Task

_MOST_STEPS = 5000


def respond(
    task: Task,
    system: SplittingSystem,
    mu: Array,
    point: SplittingPoint,
    changes: Vectors,
    usable: Array,
) -> Vectors:
    """(dx, dy, dz) with P dx + Aᵀdy + Gᵀdz, A dx and G dx + ds as in `changes`."""
    program, cone, each = task.program, task.program.cone, on_rows(task.program.cone, mu)
    G, transposed, root = prepared(program.G), prepared(program.G.T), jnp.sqrt(each)
    v = point.s - each * point.z
    slopes = cone.over(lambda block, v: block.slope(block.parts(v)[2], 1.0, v.dtype), v)

    def project(dv: Array) -> Array:
        def own(block: Block, slope: object, v: Array, dv: Array) -> Array:
            return jax.jvp(lambda d: block.follow(slope, v, d, v + d), (0 * v,), (dv,))[1]

        return join(cone.over(own, slopes, v, dv))

    def fit(u: Array) -> Array:
        return G @ system.solve(mu, transposed @ (u / root), 0 * program.b)[0] / root

    def normal(u: Array) -> Array:
        ds = project(u)
        return adjoint(ds - fit(2 * ds - u))

    def adjoint(r: Array) -> Array:
        fitted = fit(r)
        return project(r - 2 * fitted) + fitted

    def apart(whole: Array) -> Vectors:
        return Vectors(*jnp.split(whole, [program.c.size, program.c.size + program.b.size]))

    def solve(_: object, whole: Array) -> Array:
        given = apart(whole)

        def moved(u: Array) -> tuple[Array, Array]:
            return system.solve(mu, given.x + transposed @ ((given.z / root - u) / root), given.y)

        missed = (given.z - G @ moved(0 * v)[0]) / root
        most, accuracy = min(10 * v.size + 20, _MOST_STEPS), (task.settings.tol / 100) ** 2
        u = conjugate_gradients(normal, lambda r: r, adjoint(missed), most, accuracy).x
        ds = project(u)
        dx, dy = moved(2 * ds - u)
        # The normal equations can converge, or run out of steps, far from a solution.
        left = (given.z - G @ dx) / root - ds
        size = xp.maximum(xp.largest(missed), xp.largest(given.z / root))
        solved = xp.largest(left) <= accepted_residual(left) * size
        found = jnp.where(solved, join([dx, dy, (ds - u) / root]), jnp.nan)
        return jnp.where(usable, found, 0)

    # The map is symmetric. Its inverse need not exist, and only a second derivative would use it.
    return apart(jax.lax.custom_linear_solve(lambda it: it, join(changes), solve, symmetric=True))
