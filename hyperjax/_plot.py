"""What `hyperjax.plot` draws: the course of a solve, and a plane's slice through a cone.

A slice is convex, so it is drawn from an interior origin: at each angle, by the distance to the
boundary. That distance is the radial projection's, and needs only a smallest eigenvalue.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from hyperjax._arrays.checks import real_array
from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._cones.base import Cone
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.interface.stacked import StackedCone, stack_cone
from hyperjax._cones.interior import require_interior
from hyperjax._cones.product import require_polynomials
from hyperjax._model.solution import Solution
from hyperjax._platform.precision import concretely
from hyperjax._platform.unpooled import unpooled

# An outline has a vertex at every half degree.
_ANGLES = 720
# The view reaches at most this many times the innermost boundary's median distance.
_WIDEST_VIEW = 6.0
# A boundary at this distance or more is taken to be absent: the slice is unbounded there.
_UNBOUNDED_DISTANCE = 1e12
# The eigenvalues of this many moves are computed at once, which trades memory for time.
_MOVES_AT_ONCE = 16


def convergence(solution: Solution) -> Figure:
    """Draw the objective and the proven bound, and their gap, against the gradients used."""
    if not isinstance(solution, Solution) or np.ndim(solution.objective):
        raise TypeError(
            "convergence draws one Solution; take it from a batch with "
            "jax.tree.map(lambda leaf: leaf[i], batch)"
        )
    history = jax.tree.map(np.asarray, solution.history)
    work = history.gradients
    objective = history.objective
    bound = np.where(np.isfinite(history.bound), history.bound, np.nan)
    figure, (values, gaps) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    values.plot(work, objective, ".-", label="objective")
    outside = history.shift > 0
    if outside.any():
        values.plot(work[outside], objective[outside], "C0o", mfc="white", label="not yet inside")
    values.plot(work, bound, "C1.-", label="proven bound")
    values.set(xlabel="gradients", title=str(solution.status))
    values.legend(loc="lower right")
    gap = np.abs(objective - bound) / (1 + np.abs(objective))
    if (gap > 0).any():
        gaps.semilogy(work, np.where(gap > 0, gap, np.nan), "C2.-")
    else:
        gaps.text(0.5, 0.5, "no gap to show", ha="center", transform=gaps.transAxes)
    gaps.set(xlabel="gradients", title="|objective − bound| / (1 + |objective|)")
    gaps.set_xlim(values.get_xlim())
    for axes in (values, gaps):
        axes.grid(alpha=0.3)
    return figure


@jax.jit
@unpooled
def _smallest_eigenvalues(cone: StackedCone, e: Vector, moves: Matrix) -> Vector:
    return jax.lax.map(cone.frame(e).min_eigenvalue, moves, batch_size=_MOVES_AT_ONCE)


def _distances_to_boundary(cone: Cone, origin: Vector, moves: Matrix) -> Vector:
    """Return the largest t with origin + t·move in the cone, for each row of `moves`.

    It is −1/λ_min of the move, relative to the origin. A move that never leaves gets 1e300.
    """
    stacked, stacking = stack_cone(cone)  # x is in `cone` if `stacking` @ x is in `stacked`
    with concretely():
        stacked_moves = (stacking @ moves.T).T
        smallest = np.array(_smallest_eigenvalues(stacked, stacking @ origin, stacked_moves))
    return 1 / np.maximum(-smallest, 1e-300)


def cone_slice(
    cone: Cone,
    u: Vector,
    v: Vector,
    *,
    origin: Vector | None = None,
    derivatives: Sequence[int] = (),
    iterates: Matrix | None = None,
    axes: Any = None,
) -> Figure:
    """Draw the points origin + a·u + b·v of a cone in the (a, b) plane.

    Args:
        origin: A point inside the cone; by default its direction.
        derivatives: The orders of the derivative cones to draw around it.
        iterates: Points of the cone's space, one a row, such as `history.x` of a solve with
            `keep_iterates=True`. Each is drawn at its nearest point of the plane.
        axes: Matplotlib axes to draw on, in place of a new figure.
    """
    require_polynomials((cone,), "cone_slice")
    plane = np.stack([cone._point(u, "u"), cone._point(v, "v")])
    if np.linalg.matrix_rank(plane) < 2:
        raise ValueError("u and v are parallel; pass two directions that span a plane")
    origin = np.asarray(cone.direction) if origin is None else cone._point(origin, "origin")
    require_interior(cone, origin, "origin")
    angles = np.linspace(0, 2 * np.pi, _ANGLES + 1)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    # A higher derivative's cone contains a lower one's, and order 0 is the cone itself. So the
    # outermost is drawn first, and palest.
    orders = sorted({0, *derivatives}, reverse=True)
    distances = [
        _distances_to_boundary(Derivative(cone, order), origin, circle @ plane) for order in orders
    ]
    outermost, innermost = distances[0], distances[-1]
    bounded = innermost[innermost < _UNBOUNDED_DISTANCE]
    view_radius = _WIDEST_VIEW * (np.median(bounded) if bounded.size else 1.0)

    if axes is None:
        _, axes = pyplot.subplots(figsize=(5, 5), layout="constrained")
    shades = pyplot.get_cmap("Blues")(np.linspace(0.5, 0.12, len(orders))[::-1])
    for order, distance, shade in zip(orders, distances, shades, strict=True):
        label = f"derivative {order}" if order else repr(cone)
        # An unbounded slice is cut off well outside the view, where the cut cannot be seen.
        outline = circle * np.minimum(distance, 3 * view_radius)[:, None]
        axes.fill(*outline.T, facecolor=shade, edgecolor="#1f3b63", linewidth=0.8, label=label)
    if iterates is not None:
        path = _in_the_plane(iterates, origin, plane)
        axes.plot(*path, "o-", color="#d1495b", markersize=4, linewidth=1, label="iterates")

    visible = circle * np.minimum(outermost, view_radius)[:, None]
    margin = 0.05 * np.ptp(visible, axis=0)
    xlim, ylim = np.stack([visible.min(axis=0) - margin, visible.max(axis=0) + margin], axis=1)
    axes.set(xlim=xlim, ylim=ylim, xlabel="along u", ylabel="along v", aspect="equal")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    return axes.figure


def _in_the_plane(iterates: Matrix, origin: Vector, plane: Matrix) -> Matrix:
    """Return the (a, b) of each iterate's nearest point of the plane, with shape (2, count)."""
    points = np.atleast_2d(real_array(iterates, "iterates"))
    dim = plane.shape[1]
    if points.shape[1] != dim:
        raise ValueError(
            f"iterates has shape {points.shape}, but each row needs {dim} entries; "
            "with G and h, pass the slacks h − G x"
        )
    points = points[np.isfinite(points).all(axis=1)]  # a traced history has unused rows of NaN
    return np.linalg.lstsq(plane.T, (points - origin).T)[0]
