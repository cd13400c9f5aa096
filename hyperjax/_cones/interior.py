"""Telling whether a point is inside a cone, and finding a direction that is."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector, require_finite, spoilt_unless
from hyperjax._arrays.trees import Array, all_finite, has_tracer
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import Stackable, StackedCone, stack_cone
from hyperjax._linalg.sparse import Sparse
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import concretely
from hyperjax._platform.unpooled import unpooled

_SEARCH_STEPS = 3000


@np.errstate(all="ignore")
def depths(cone: StackedCone, s: Array) -> Array:
    """For each row, its block's λ_min. A row of an orthant is a block."""
    return join(cone.over(lambda block, own: xp.broadcast_to(block.depths(own), own.shape), s))


def depth(cone: StackedCone, s: Array) -> Array:
    """λ_min(s), with each block's eigenvalues relative to its own direction."""
    return depths(cone, s).min() if has_tracer(s) or not np.isnan(s).any() else np.nan


def depth_in(cone: Stackable, point: Array) -> float:
    """The same for a concrete point of a user's cone."""
    stacked, T = stack_cone(cone)
    with concretely():
        return float(depth(stacked, T @ point))


def _ascent(cone: StackedCone, s: Array) -> tuple[Array, Array]:
    frame = cone.frame(cone.direction() + 0 * s)
    soft = frame.rough_soft_min(s, 1e-3 * (jnp.linalg.norm(s) + 1e-30))
    return soft.smallest, soft.gradient


def require_interior(cone: Stackable, point: Array, name: str) -> None:
    """Refuse a concrete point that is not interior."""
    if has_tracer((cone, point)):
        return
    require_finite(point, name)
    if not (smallest := depth_in(cone, point)) > 0:
        raise ValueError(
            f"{name} must lie strictly inside {cone!r}, but its smallest eigenvalue is "
            f"{smallest:.3g}; move it inwards"
        )


@unpooled
def _first_interior(cone: Stackable, candidates: list[Array]) -> Array:
    stacked, T = stack_cone(xp.constant(cone))
    points = jnp.stack(candidates)
    inside = jax.vmap(lambda point: depth(stacked, T @ point) > 0)(xp.constant(points))
    return spoilt_unless(inside.any(), points[jnp.argmax(inside)])


def tied_to(direction: Array, linear_map: Sparse) -> Sparse:
    """The map, which is NaN wherever a direction that the user gave was found not to be inside."""
    if not has_tracer(direction):
        return linear_map
    return Sparse(spoilt_unless(all_finite(direction), linear_map.values), linear_map.pattern)


def choose_direction(cone: Stackable, given: Array | None, guesses: Iterable[Array]) -> Array:
    """`given`, checked; or the first guess that is interior; or what the perceptron finds.

    In a trace nothing is sought, and it is NaN if no candidate is interior.
    """
    if given is not None:
        direction = real_vector(given, "direction", cone.dim, f", the dimension of {cone!r}")
        require_interior(cone, direction, "direction")
        return _first_interior(cone, [direction]) if has_tracer((cone, direction)) else direction
    if has_tracer(cone):
        return _first_interior(cone, list(guesses))
    stacked, T = stack_cone(cone)
    with concretely():
        for point in guesses:
            if depth(stacked, T @ point) > 1e-9 * np.linalg.norm(T @ point):
                return point
        matrix, point = T.to_scipy(), np.zeros(cone.dim)
        for _ in range(_SEARCH_STEPS):
            smallest, gradient = map(np.array, call(_ascent, stacked, matrix @ point))
            if smallest > 1e-4 * np.linalg.norm(matrix @ point):
                return point
            step = matrix.T @ gradient
            point = point + step / max(np.linalg.norm(step), 1e-300)
    raise ValueError(f"found no point strictly inside {cone!r}; pass one as direction=")
