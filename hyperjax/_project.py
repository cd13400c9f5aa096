"""`project`: the nearest point of a cone."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer, namespace
from hyperjax._cones.base import Cone
from hyperjax._cones.packing import pack, rebuilt, unpack
from hyperjax._cones.product import Product, require_cones
from hyperjax._cones.second_order.cone import SecondOrder
from hyperjax._driver.attempts import solve_unreduced
from hyperjax._driver.eigenbasis import Eigenbasis, clipped, clipped_nearby, first_order
from hyperjax._driver.interrupts import deferred_interrupts
from hyperjax._driver.placement import device_for_a_projection
from hyperjax._driver.run import Call, run_stages
from hyperjax._driver.smoothed import MOVING, Fields, centre, moving_as
from hyperjax._linalg import dense
from hyperjax._linalg.sparse import selection
from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._platform.devices import is_on_an_accelerator
from hyperjax._platform.precision import full_precision
from hyperjax._platform.sharding import following
from hyperjax._platform.surrogates import second_order_of, with_derivatives_of
from hyperjax._platform.unpooled import unpooled
from hyperjax._platform.widening import widened
from hyperjax._prepare.lowering import lower_projection
from hyperjax._solve import begin_call

_OPTIONS = (
    "method", "max_gradients", "time_limit", "verbose", "margin",
    "projector", "via", "inner", "keep_iterates", "smoothing",
)  # fmt: skip


def project(cone: Cone, point: Array, tol: float = 1e-6, **options: Any) -> Solution:
    """The point of `cone` nearest to `point`. `x` is that point, and `objective` the distance.

    `z` lies in the dual cone with ‖z‖ ≤ 1, so `bound` = −z·point is a lower bound on the distance.
    For a point inside the cone both are zero.
    The options are those of `solve`, but for `e`, `warm_start` and `metric`. With
    `smoothing=μ`, derivatives are those of the minimiser of ½‖x − point‖² plus μ times the barrier.

    >>> from hyperjax import Nonnegative
    >>> solution = project(Nonnegative(2), [3.0, -4.0])
    >>> print(solution.x.round(4), solution.objective.round(4))
    [3. 0.] 4.0
    """
    require_cones((cone,), "project")
    unknown = sorted(set(options) - set(_OPTIONS))
    if unknown:
        raise TypeError(f"project has no option {unknown[0]!r}; it takes {', '.join(_OPTIONS)}")
    is_placed = is_on_an_accelerator(point)
    checked, point = Options(tol=tol, **options), cone._point(point, "point")
    call = begin_call((cone, point), checked)
    with full_precision(call.traced), np.errstate(all="ignore"):
        if not call.traced:
            with deferred_interrupts(), device_for_a_projection(cone, is_placed):
                return _project(cone, point, call)
        return widened(_placed, cone, point, call, always=checked.needs_float64)


def _placed(_: bool, cone: Cone, point: Array, call: Call) -> Solution:
    point = call.options.spoiling(point)
    return following(point, unpooled(lambda it, at: _project(it, at, call)), cone, point)


def _project(cone: Cone, point: Array, call: Call) -> Solution:
    options, vectors = call.options, cone._of_spectrum()
    by_spectrum = bool(vectors) and options.allows_first_order
    by_spectrum &= options.method == "auto" or not cone._block.standard
    in_closed_form = by_spectrum and cone._block.standard
    if options.smoothing is not None and call.traced and not in_closed_form:
        fixed = xp.constant((cone, point, call.with_options(smoothing=None)))
        return moving_as(_smoothed, _project(*fixed), call, cone, point)
    if by_spectrum:
        return _by_spectrum(cone, point, call)
    space = namespace(point, cone, options.margin)
    # The margin is the cone's alone, so it goes into the data and not to the solver.
    floor, call = options.margin * space.asarray(cone.direction), call.with_options(margin=0.0)
    size, inside = _inside(cone, away := point - floor)

    if options.asked in ("auto", "primal-dual", "splitting") and options.projector != "low-rank":
        problem = (cone, away, inside - xp.constant(away))
        lowered, shapes = lower_projection(*problem, options.projector, call.host)
        stages = choose(lowered, shapes, options)
        move = run_stages(lowered, shapes, stages, call._replace(sharpening=0.5))
        return _flat_inside(_of_move(move, point, floor))
    # Aim at an error below tol in the distance itself, and for a short point a relative one.
    call = call._replace(sharpening=0.5 * space.minimum(size, 1) / (1 + size))
    e = space.append(floor + inside, 3 * size)
    return _flat_inside(_by_epigraph(cone, point, floor, e, call))


def _flat_inside(found: Solution) -> Solution:
    """Where z proves no positive distance, z = 0 proves more: a bound of 0.

    The point is then inside the cone, or within the gap of it. So the distance has no slope, and
    what the iterate gave for one is the direction of its rounding.
    """
    is_inside = xp.isfinite(found.bound) & (found.bound <= 0)
    z = xp.where(is_inside, 0, found.z)
    return dataclasses.replace(
        found,
        objective=xp.where(is_inside, xp.constant(found.objective), found.objective),
        bound=xp.where(is_inside, 0.0, found.bound),
        z=z,
        _block_duals=z,
    )


def _inside(cone: Cone, point: Array, least: float = 0.0) -> tuple[Array, Array]:
    """The point's length, and the multiple of the direction that is as long."""
    space = namespace(point, cone)
    point, direction = xp.constant((point, space.asarray(cone.direction)))
    size = space.sqrt((point * point).sum() + least)
    size = space.where(size > 0, size, 1)
    return size, size / space.sqrt((direction * direction).sum()) * direction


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
        change *= 2 / (1 + jnp.sqrt(1 + 2 * change / fixed))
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
    solution = solve_unreduced(problem, call, e, own_start=True)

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


def _by_spectrum(cone: Cone, point: Array, call: Call) -> Solution:
    """Project the eigenvalues, and keep the eigenvectors."""
    values, basis = dense.eigh(unpack(xp.constant(point), cone._hermitian))
    fixed = xp.constant(call.with_options(smoothing=None))
    found = _project(cast(Cone, cone._of_spectrum()), values, fixed)
    x, z, history = rebuilt(basis, found.x), rebuilt(basis, found.z), found.history
    history = history._replace(x=None if history.x is None else rebuilt(basis, history.x))
    ray = 0 * pack(basis) + found.ray[0]
    solution = dataclasses.replace(found, x=x, s=x, z=z, ray=ray, history=history, _block_duals=z)
    if not call.traced:
        return solution
    return moving_as(_turned, solution, call, cone, point, Eigenbasis(values, basis))


# Each of the following has the derivatives of a solution.


def _moved(solution: Solution, point: Array, move: Array) -> Fields:
    distance = _length(move)
    x, z = point + move, move / xp.positive_or(distance, 1)
    return dict(zip(MOVING, (x, x, solution.y, z, z, distance, distance), strict=True))


def _smoothed(solution: Solution, call: Call, usable: Array, cone: Cone, point: Array) -> Fields:
    """In units of √μ the barrier has a weight of 1."""
    options, unit = call.options, cast(Array, call.options.smoothing) ** 0.5
    away = (point - options.margin * jnp.asarray(cone.direction)) / unit
    e = _inside(cone, away, cone.degree)[1] - xp.constant(away)
    projector = "auto" if options.projector == "low-rank" else options.projector
    found = centre(*lower_projection(cone, away, e, projector, host=False), call, usable)
    return _moved(solution, point, unit * found.x)


def _turned(
    solution: Solution, call: Call, _: Array, cone: Cone, point: Array, basis: Eigenbasis
) -> Fields:
    margin, mu = call.options.margin, call.options.smoothing
    away = point - margin * jnp.asarray(cone.direction)
    basis = basis._replace(values=basis.values - xp.constant(margin))
    if cone._block.standard:
        fixed = basis, 0.0 if mu is None else mu
        move = with_derivatives_of(clipped_nearby, clipped(*fixed), away, *fixed)
    else:
        quiet = call.with_options(margin=0.0, verbose=False, keep_iterates=False)
        move = solution.objective * solution.z
        move = with_derivatives_of(_nearby, move, away, basis, cone, quiet)
    fields = _moved(solution, point, move)
    if mu is not None:
        return fields
    return fields | dict.fromkeys(("objective", "bound"), _envelope(away, fields["z"]))


def _nearby(point: Array, basis: Eigenbasis, cone: Cone, call: Call) -> Array:
    """Second derivatives are those of a solve over the whole matrix."""

    def nearest(point: Array, cone: Cone, call: Call) -> Array:
        return _project(cone, point, call).x

    vectors, whole = cast(Cone, cone._of_spectrum()), call.with_options(method="primal-dual")
    linear = first_order(lambda values: nearest(values, vectors, call) - values, point, basis)
    return linear + second_order_of(nearest, point, cone, whole)


@jax.custom_jvp
def _envelope(point: Array, z: Array) -> Array:
    """The distance has the gradient −z."""
    return 0 * (z * point).sum()


@_envelope.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _envelope(*primals), -(primals[1] * tangents[0]).sum()
