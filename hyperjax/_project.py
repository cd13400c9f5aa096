"""`project`: the nearest point of a cone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend import dense, xp
from hyperjax._backend.arrays import Array, full_precision, has_tracer, namespace, without_tf32
from hyperjax._backend.sharding import following
from hyperjax._backend.sparse import selection
from hyperjax._backend.unpooled import unpooled
from hyperjax._blocks.packing import congruence, pack, pack_mean, unpack
from hyperjax._cones.base import Cone
from hyperjax._cones.product import Product, require_cones
from hyperjax._cones.second_order import SecondOrder
from hyperjax._driver.run import Call, run_stages
from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._prepare.lowering import lower_projection
from hyperjax._solve import as_it_stands, begin_call

_OPTIONS = (
    "method", "max_gradients", "time_limit", "verbose", "margin",
    "projector", "via", "inner", "keep_iterates",
)  # fmt: skip


def project(cone: Cone, point: Array, tol: float = 1e-6, **options: Any) -> Solution:
    """The point of `cone` nearest to `point`. `x` is that point, and `objective` the distance.

    `z` lies in the dual cone with ‖z‖ ≤ 1, so `bound` = −z·point is a lower bound on the distance.
    The options are those of `solve`, but for `e`, `warm_start` and `metric`.

    >>> from hyperjax import Nonnegative
    >>> solution = project(Nonnegative(2), [3.0, -4.0])
    >>> print(solution.x.round(4), solution.objective.round(4))
    [3. 0.] 4.0
    """
    require_cones((cone,), "project")
    unknown = sorted(set(options) - set(_OPTIONS))
    if unknown:
        raise TypeError(f"project has no option {unknown[0]!r}; it takes {', '.join(_OPTIONS)}")
    checked, point = Options(tol=tol, **options), cone._point(point, "point")
    call = begin_call((cone, point), checked)
    with full_precision(call.traced), np.errstate(all="ignore"):
        return following(point, unpooled(lambda it, at: _project(it, at, call)), cone, point)


def _project(cone: Cone, point: Array, call: Call) -> Solution:
    options, vectors = call.options, cone._of_spectrum()
    if (
        vectors
        and options.leaves_the_path_open
        and (options.method == "auto" or not cone._block.standard)
    ):
        return _by_spectrum(vectors, unpack(point, cone._hermitian), call)
    space = namespace(point, cone, options.margin)
    direction = space.asarray(cone.direction)
    # The margin is the cone's alone, so it goes into the data and not to the solver.
    floor, call = options.margin * direction, call.with_options(margin=0.0)
    fixed = (point - floor, direction)
    away, direction = jax.lax.stop_gradient(fixed) if has_tracer(fixed) else fixed
    size = space.sqrt((away * away).sum())
    size = space.where(size > 0, size, 1)
    inside = size / space.sqrt((direction * direction).sum()) * direction

    if options.asked in ("auto", "primal-dual", "splitting") and options.projector != "low-rank":
        problem = (cone, point - floor, inside - away)
        lowered, shapes = lower_projection(*problem, options.projector, call.host)
        stages = choose(lowered, shapes, options)
        return _of_move(
            run_stages(lowered, shapes, stages, call._replace(sharpening=0.5)), point, floor
        )
    # Aim at an error below tol in the distance itself, and for a short point a relative one.
    call = call._replace(sharpening=0.5 * space.minimum(size, 1) / (1 + size))
    return _by_epigraph(cone, point, floor, space.append(floor + inside, 3 * size), call)


def _length(vector: Array) -> Array:
    """The norm, with a derivative of zero at zero."""
    space, square = namespace(vector), (vector * vector).sum()
    return space.where(square == 0, 0, space.sqrt(space.where(square == 0, 1, square)))[()]


def _of_move(move: Solution, point: Array, floor: Array) -> Solution:
    """From the least ½‖x − point‖² to the distance."""
    space, history = namespace(move), move.history
    distance, length = _length(move.x), _length(move.z)
    z = move.z / space.where(length > 0, length, 1)
    bound = -(z * (point - floor)).sum()
    if space is jnp:  # both have the derivative of the optimal distance, by the envelope theorem
        fixed = jax.lax.stop_gradient(space.where(distance > 0, distance, np.inf))
        change = (move.objective - jax.lax.stop_gradient(move.objective)) / fixed
        change -= change**2 / (2 * fixed)  # the second-order term of the root
        distance, bound = (jax.lax.stop_gradient(value) + change for value in (distance, bound))

    def root(values: Array) -> Array:
        return space.where(values < 0, values, space.sqrt(2 * abs(values)))

    history = history._replace(
        objective=root(history.objective),
        bound=root(history.bound),
        x=None if history.x is None else point + history.x,
    )
    x, bound = point + move.x, space.where(space.isfinite(move.bound), bound, move.bound)[()]
    return dataclasses.replace(
        move, x=x, s=x, objective=distance, z=z, bound=bound, history=history, _block_duals=z
    )


def _by_epigraph(cone: Cone, point: Array, floor: Array, e: Array, call: Call) -> Solution:
    """Minimise t with x in the cone and ‖x − point‖ ≤ t, for what takes no P."""
    n, space = cone.dim, namespace(point, floor)
    G = -selection(np.concatenate([np.arange(n + 1), np.arange(n)]), n + 1)
    h = space.concatenate([-floor, space.zeros(1), -point])
    problem = Problem(np.arange(n + 1) == n, Product(cone, SecondOrder(n + 1)), G=G, h=h)
    solution = as_it_stands(problem, call, e, own_start=True)

    x, t, z, history = solution.x[:n], solution.objective, solution.z[:n], solution.history
    objective = _length(x - point)
    if has_tracer(x):  # the distance of x, with the derivative of the optimal one
        objective = t + jax.lax.stop_gradient(objective - t)
    return dataclasses.replace(
        solution,
        x=x,
        s=x,
        objective=objective,
        z=z,
        ray=solution.ray[:n],
        history=history._replace(x=None if history.x is None else history.x[:, :n]),
        _block_duals=z,
    )


def _by_spectrum(cone: Cone, matrix: Array, call: Call) -> Solution:
    """Project the eigenvalues on `cone`, and keep the eigenvectors."""
    values, basis = dense.eigh(xp.constant(matrix))
    turn: Any = 0 * matrix
    if traced := has_tracer(matrix):  # zero, but with the point's derivative in the eigenbasis
        turn = congruence(matrix - jax.lax.stop_gradient(matrix), basis)
    found = _project(cone, values + turn.diagonal().real, call)

    def rebuilt(diagonal: Array, rest: Array = 0.0) -> Array:
        return pack_mean(basis @ (rest + xp.diagonal_matrix(diagonal)) @ xp.adjoint(basis))

    x, z, of_x, of_z, bend = found.x, found.z, 0.0, 0.0, 0.0
    if traced:
        quiet = call.with_options(verbose=False)
        of_x, of_z = _rotation(functools.partial(_nearest, cone, call=quiet), values, turn)
        # What the turn adds to the distance, in second order.
        bend = -(of_z * turn.conj()).real.sum() / 2
        if cone._block.separable:
            exact = _nearest(cone, values + turn.diagonal().real, quiet)
            x, z = (xp.constant(a - b) + b for a, b in zip((x, z), exact, strict=True))
    x, z, history = rebuilt(x, of_x), rebuilt(z, of_z), found.history
    history = history._replace(x=None if history.x is None else rebuilt(history.x))
    values = {"objective": found.objective + bend, "bound": found.bound + bend}
    ray = 0 * pack(basis) + found.ray[0]
    return dataclasses.replace(
        found, x=x, s=x, z=z, ray=ray, history=history, _block_duals=z, **values
    )


def _nearest(cone: Cone, values: Array, call: Call) -> tuple[Array, Array]:
    """x and z. An orthant's closed form keeps the digits that a solve in float32 would not."""
    if not cone._block.separable:
        return (found := _project(cone, values, call)).x, found.z
    move = jnp.maximum(values, call.options.margin) - values
    return values + move, move / xp.positive_or(_length(move), 1)


def _rotation(nearest: Callable[[Array], Any], values: Array, turn: Array) -> Any:
    """Zeros whose derivatives are the off-diagonal parts of x and z: divided differences."""

    @jax.custom_jvp
    def both(values: Array, turn: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(turn), jnp.zeros_like(turn)

    @both.defjvp
    @without_tf32
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
        values = jax.lax.stop_gradient(primals[0])
        probe, eps = jnp.arange(len(values), dtype=values.dtype), xp.eps(values)
        found, slopes = jax.jvp(nearest, (values,), (probe,))
        gaps, steps, sizes = values - values[:, None], probe - probe[:, None], abs(values)
        # Where two eigenvalues meet, symmetry makes any probe that parts them give the limit. They
        # do if a difference would keep a third of its digits or less, or is the rounding of `eigh`.
        close = abs(gaps) <= eps ** (2 / 3) * (sizes + sizes[:, None]) + 4 * eps * sizes.max()
        below = jnp.where(steps == 0, jnp.inf, jnp.where(close, steps, gaps))
        ratios = (
            jnp.where(close, slope - slope[:, None], own - own[:, None]) / below
            for own, slope in zip(found, slopes, strict=True)
        )
        usable = jnp.isfinite(found[1]).all()  # a failed solve has derivatives of zero
        return both(*primals), tuple(jnp.where(usable, ratio, 0) * tangents[1] for ratio in ratios)

    return both(values, turn)
