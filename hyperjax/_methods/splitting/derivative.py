"""How the splitting's fixed point moves with the data. It reuses the solve's own factors.

The letters are those of `halpern.py`. With D the derivative of the projection on the cone,
ds = D dv and dz = (ds − dv)/μ. Here dv and ds are measured in units of √μ, and u is that dv. The
least-squares step is then a symmetric matrix K, which takes a change of its target s + μz to the
change of the slack. That target changes by (2D − I)u, so the residual r changes by −J u, with

    J = D − K(2D − I).

At the new fixed point, J u makes good the residual that the change of the data causes. J is
singular at a degenerate solution, so conjugate gradients on JᵀJ find the shortest such u.
"""

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Vector
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._linalg.krylov import accepted_residual, conjugate_gradients
from hyperjax._linalg.operators import prepared
from hyperjax._methods.splitting.halpern import SplittingPoint
from hyperjax._methods.splitting.system import SplittingSystem, on_rows
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.task import Task

# Of conjugate gradients. Each costs about two of the splitting's iterations.
_MOST_STEPS = 5000
# They aim at a residual this many times smaller than `tol`.
_MARGIN = 100


def respond(
    task: Task,
    system: SplittingSystem,
    mu: Vector,
    point: SplittingPoint,
    changes: Vectors,
    usable: Flag,
) -> Vectors:
    """Return the (dx, dy, dz) whose P dx + Aᵀdy + Gᵀdz, A dx and G dx + ds are the `changes`.

    The result is NaN if those equations are not solved, and 0 unless the solution is `usable`.
    """
    program, cone = task.program, task.program.cone
    row_mu = on_rows(cone, mu)
    root_mu = jnp.sqrt(row_mu)
    G = prepared(program.G)
    G_transposed = prepared(program.G.T)
    v = point.s - row_mu * point.z

    def slope_at(block: Block, v: Vector) -> object:
        _, _, spectrum = block.parts(v)
        return block.slope(spectrum, 1.0, v.dtype)

    slopes = cone.over(slope_at, v)

    def times_D(u: Vector) -> Vector:
        def differentiate(block: Block, slope: object, v: Vector, dv: Vector) -> Vector:
            def projection(change: Vector) -> Vector:
                # `follow` is right to first order, so its derivative in the change is D.
                # Only the derivative is read, so v can stand in for its own projection.
                return block.follow(slope, v, change, v + change)

            return jax.jvp(projection, (0 * v,), (dv,))[1]

        return join(cone.over(differentiate, slopes, v, u))

    def times_K(u: Vector) -> Vector:
        return G @ system.solve(mu, G_transposed @ (u / root_mu), 0 * program.b)[0] / root_mu

    def times_J_transposed(r: Vector) -> Vector:
        fitted = times_K(r)
        return times_D(r - 2 * fitted) + fitted

    def times_normal_matrix(u: Vector) -> Vector:
        ds = times_D(u)
        return times_J_transposed(ds - times_K(2 * ds - u))

    def unflatten(flat: Vector) -> Vectors:
        return Vectors(*jnp.split(flat, [program.c.size, program.c.size + program.b.size]))

    def solve(_: object, flat_changes: Vector) -> Vector:
        sides = unflatten(flat_changes)

        def least_squares(target_change: Vector) -> tuple[Vector, Vector]:
            """Return dx and dy, when both the data and the target s + μz change."""
            top = sides.x + G_transposed @ ((sides.z / root_mu - target_change) / root_mu)
            return system.solve(mu, top, sides.y)

        # This is the residual that the new data would leave if v stood still.
        residual = (sides.z - G @ least_squares(0 * v)[0]) / root_mu
        most = min(10 * v.size + 20, _MOST_STEPS)  # rounding needs more steps than unknowns
        accuracy = (task.settings.tol / _MARGIN) ** 2
        u = conjugate_gradients(
            times_normal_matrix, lambda r: r, times_J_transposed(residual), most, accuracy
        ).x
        ds = times_D(u)
        dx, dy = least_squares(2 * ds - u)

        # The normal equations can converge, or run out of steps, far from a solution.
        misfit = (sides.z - G @ dx) / root_mu - ds
        size = xp.maximum(xp.largest(residual), xp.largest(sides.z / root_mu))
        is_solved = xp.largest(misfit) <= accepted_residual(misfit) * size
        response = jnp.where(is_solved, join([dx, dy, (ds - u) / root_mu]), jnp.nan)
        return jnp.where(usable, response, 0)

    # The map from changes to response is symmetric, so JAX can transpose it by calling `solve`.
    # JAX also asks for its inverse, and is given the identity: the true inverse need not exist, and
    # only a second derivative would use it.
    response = jax.lax.custom_linear_solve(lambda flat: flat, join(changes), solve, symmetric=True)
    return unflatten(response)
