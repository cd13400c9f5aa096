"""What `hyperjax.plot` draws."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from hyperjax._arrays.checks import real_array
from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.interface.stacked import StackedCone, stack_cone
from hyperjax._cones.interior import require_interior
from hyperjax._cones.product import require_cones
from hyperjax._model.solution import Solution
from hyperjax._platform.precision import concretely
from hyperjax._platform.unpooled import unpooled

_ANGLES = 720
# The view reaches at most this many times the innermost boundary's median distance.
_WIDEST_VIEW = 6.0


def convergence(solution: Solution) -> Figure:
    """Draw the objective and the proven bound, and their gap, against the gradients used."""
    if not isinstance(solution, Solution) or np.ndim(solution.objective):
        raise TypeError(
            "convergence draws one Solution; take it from a batch with "
            "jax.tree.map(lambda leaf: leaf[i], batch)"
        )
    history = jax.tree.map(np.asarray, solution.history)
    work, objective = history.gradients, history.objective
    bound = np.where(np.isfinite(history.bound), history.bound, np.nan)
    figure, (values, gaps) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    values.plot(work, objective, ".-", label="objective")
    shifted = history.shift > 0
    if shifted.any():
        values.plot(work[shifted], objective[shifted], "C0o", mfc="white", label="not yet inside")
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
def _smallest_eigenvalues(cone: StackedCone, e: Array, moves: Array) -> Array:
    return jax.lax.map(cone.frame(e).min_eigenvalue, moves, batch_size=16)


def _reach(cone: Cone, origin: Array, moves: Array) -> Array:
    """How far each move goes from `origin` before it leaves the cone: the radial projection."""
    stacked, T = stack_cone(cone)
    with concretely():
        smallest = np.array(_smallest_eigenvalues(stacked, T @ origin, (T @ moves.T).T))
    return 1 / np.maximum(-smallest, 1e-300)


def cone_slice(
    cone: Cone,
    u: Array,
    v: Array,
    *,
    origin: Array | None = None,
    derivatives: Sequence[int] = (),
    iterates: Array | None = None,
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
    require_cones((cone,), "cone_slice")
    plane = np.stack([cone._point(u, "u"), cone._point(v, "v")])
    if np.linalg.matrix_rank(plane) < 2:
        raise ValueError("u and v are parallel; pass two directions that span a plane")
    origin = np.asarray(cone.direction) if origin is None else cone._point(origin, "origin")
    require_interior(cone, origin, "origin")
    angles = np.linspace(0, 2 * np.pi, _ANGLES + 1)
    rays = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    orders = sorted({0, *derivatives}, reverse=True)
    reaches = [_reach(Derivative(cone, order), origin, rays @ plane) for order in orders]
    bounded = reaches[-1][reaches[-1] < 1e12]
    far = _WIDEST_VIEW * (np.median(bounded) if bounded.size else 1.0)

    if axes is None:
        axes = pyplot.subplots(figsize=(5, 5), layout="constrained")[1]
    shades = pyplot.get_cmap("Blues")(np.linspace(0.5, 0.12, len(orders))[::-1])
    for order, reach, shade in zip(orders, reaches, shades, strict=True):
        label = f"derivative {order}" if order else repr(cone)
        outline = rays * np.minimum(reach, 3 * far)[:, None]
        axes.fill(*outline.T, facecolor=shade, edgecolor="#1f3b63", linewidth=0.8, label=label)
    if iterates is not None:
        points = np.atleast_2d(real_array(iterates, "iterates"))
        if points.shape[1] != cone.dim:
            raise ValueError(
                f"iterates has shape {points.shape}, but each row needs {cone.dim} entries; "
                "with G and h, pass the slacks h − G x"
            )
        points = points[np.isfinite(points).all(axis=1)]
        path = np.linalg.lstsq(plane.T, (points - origin).T)[0]
        axes.plot(*path, "o-", color="#d1495b", markersize=4, linewidth=1, label="iterates")
    seen = rays * np.minimum(reaches[0], far)[:, None]
    low, high, margin = seen.min(axis=0), seen.max(axis=0), 0.05 * np.ptp(seen, axis=0)
    limits = np.stack([low - margin, high + margin], axis=1)
    axes.set(xlim=limits[0], ylim=limits[1], xlabel="along u", ylabel="along v", aspect="equal")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    return axes.figure
