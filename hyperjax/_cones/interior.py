"""Telling whether a point is inside a cone, and finding a direction that is.

A point's *depth* is its least eigenvalue λ_min, with each block's eigenvalues relative to that
block's default direction. It is positive just in the interior. It needs no direction of the whole
cone, so a `Pullback` or an `Intersection` can use it while it is still looking for one.

T is the map from a user's vector into the stacked cone, as `stack_cone` returns it.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector, require_finite, spoilt_unless
from hyperjax._arrays.trees import Scalar, Vector, all_finite, has_tracer
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import Stackable, StackedCone, stack_cone
from hyperjax._linalg.sparse import Sparse
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import concretely
from hyperjax._platform.unpooled import unpooled

# A guess at a direction is taken if its depth is this share of its length, and so not rounding.
_GUESS_DEPTH = 1e-9
# The search goes on to this share. A larger one gives a better direction, but misses thinner cones.
_SEARCH_DEPTH = 1e-4
# The search gives up after this many steps, all of which it spends on a cone with no interior.
_SEARCH_STEPS = 3000
# The μ of the soft minimum that the search climbs, as a share of the point's length.
_SEARCH_SMOOTHING = 1e-3


@np.errstate(all="ignore")
def depths(cone: StackedCone, s: Vector) -> Vector:
    """For each row, its block's λ_min. A row of an orthant is a block."""
    return join(
        cone.over(lambda block, piece: xp.broadcast_to(block.depths(piece), piece.shape), s)
    )


def depth(cone: StackedCone, s: Vector) -> Scalar:
    """The least of the `depths`. A concrete s that holds a NaN gives NaN, and is not examined."""
    if not has_tracer(s) and np.isnan(s).any():
        return np.nan
    return depths(cone, s).min()


def depth_in(cone: Stackable, point: Vector) -> float:
    """The depth of a concrete point in a user's cone, computed at once even inside a trace."""
    stacked, T = stack_cone(cone)
    with concretely():
        return float(depth(stacked, T @ point))


def require_interior(cone: Stackable, point: Vector, name: str) -> None:
    """Refuse a point that is not interior. A traced point or cone cannot be tested, and passes."""
    if has_tracer((cone, point)):
        return
    require_finite(point, name)
    smallest = depth_in(cone, point)
    if not smallest > 0:
        raise ValueError(
            f"{name} must lie strictly inside {cone!r}, but its smallest eigenvalue is "
            f"{smallest:.3g}; move it inwards"
        )


def choose_direction(cone: Stackable, passed: Vector | None, guesses: Iterable[Vector]) -> Vector:
    """Return an interior point of the cone, to be its direction.

    That is the one that the user `passed`, once it is checked; or else the first of the `guesses`
    that is interior; or else the result of a search. A plain call raises if it has none. A trace
    cannot raise and does not search, so there the result is NaN if no candidate is interior.
    """
    if passed is not None:
        direction = real_vector(passed, "direction", cone.dim, f", the dimension of {cone!r}")
        require_interior(cone, direction, "direction")
        return _first_interior(cone, [direction]) if has_tracer((cone, direction)) else direction
    if has_tracer(cone):
        return _first_interior(cone, list(guesses))
    stacked, T = stack_cone(cone)
    with concretely():
        for guess in guesses:
            if depth(stacked, T @ guess) > _GUESS_DEPTH * np.linalg.norm(T @ guess):
                return guess
        point = _perceptron(stacked, T)
    if point is None:
        raise ValueError(f"found no point strictly inside {cone!r}; pass one as direction=")
    return point


@unpooled
def _first_interior(cone: Stackable, candidates: list[Vector]) -> Vector:
    """In a trace, the first candidate that is interior, or NaN. The test has no derivative."""
    stacked, T = stack_cone(xp.constant(cone))
    points = jnp.stack(candidates)
    inside = jax.vmap(lambda point: depth(stacked, T @ point) > 0)(xp.constant(points))
    return spoilt_unless(inside.any(), points[jnp.argmax(inside)])


def _perceptron(cone: StackedCone, T: Sparse) -> Vector | None:
    """Seek an x with T x well inside the cone, or return None.

    From zero, each step adds the unit normal of the constraint that is most violated. That is the
    perceptron's algorithm, whose number of steps grows as the cone gets thinner.
    """
    matrix = T.to_scipy()
    point = np.zeros(matrix.shape[1])
    for _ in range(_SEARCH_STEPS):
        smallest, gradient = map(np.array, call(_depth_and_gradient, cone, matrix @ point))
        if smallest > _SEARCH_DEPTH * np.linalg.norm(matrix @ point):
            return point
        normal = matrix.T @ gradient
        point = point + normal / max(np.linalg.norm(normal), 1e-300)  # the normal may be zero
    return None


def _depth_and_gradient(cone: StackedCone, s: Vector) -> tuple[Scalar, Vector]:
    """The depth of s, and the gradient of a smoothing of it."""
    frame = cone.frame(cone.direction() + 0 * s)
    mu = _SEARCH_SMOOTHING * (jnp.linalg.norm(s) + 1e-30)  # positive even at the start, s = 0
    soft = frame.rough_soft_min(s, mu)
    return soft.smallest, soft.gradient


def spoilt_with_direction(direction: Vector, linear_map: Sparse) -> Sparse:
    """Return a cone's map, made NaN if its traced direction is.

    `choose_direction` marks a user's direction that is not interior by NaN. A solve never reads the
    direction, so the NaN is passed on to the map, and the solve then reports invalid data.
    """
    if not has_tracer(direction):
        return linear_map
    return Sparse(spoilt_unless(all_finite(direction), linear_map.values), linear_map.pattern)
