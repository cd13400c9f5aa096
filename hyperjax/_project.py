"""`project`: the nearest point of a cone.

The *move* is that nearest point minus the given one, and its length is the distance. The dual z is
the move scaled to length 1. `_project` states the problem in one of three ways:

- `_by_spectrum`: for a cone of matrices that depends only on their eigenvalues, it projects those.
- `_by_least_squares`: it minimises ½‖move‖², for the methods that take a quadratic objective.
- `_by_epigraph`: it minimises t with ‖move‖ ≤ t, for those that do not.

A margin shifts the cone, so that its *apex* is at margin·direction. Each way knows a point inside
the cone, and that an optimum exists, so no e and no ray is ever searched for. That point goes to
the solver as its e, with the flag `has_trusted_e`, and it is the flag that rules out rays. The
primal–dual method ignores a warm start if it is given an e.

A solve's `_block_duals` is z in the rows of the lowered blocks, which a warm start and `verify`
read. A projection serves neither, so its `_block_duals` only repeats z. Its y is empty.

Some derivatives come from a *surrogate*: a function whose value is ignored, and which is traced
only if a derivative is taken. Those are at the end of the file.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector, has_tracer, namespace
from hyperjax._cones.base import Cone
from hyperjax._cones.packing import pack, rebuilt, unpack
from hyperjax._cones.product import Product, require_cones
from hyperjax._cones.second_order.cone import SecondOrder
from hyperjax._driver.attempts import solve_unreduced
from hyperjax._driver.eigenbasis import (
    Eigenbasis,
    first_order_surrogate,
    psd_move,
    psd_move_surrogate,
)
from hyperjax._driver.interrupts import deferred_interrupts
from hyperjax._driver.placement import device_for_a_projection
from hyperjax._driver.run import Call, run_stages
from hyperjax._driver.smoothed import (
    SolutionFields,
    minimise_with_barrier,
    with_surrogate_derivatives,
)
from hyperjax._linalg import dense
from hyperjax._linalg.sparse import selection
from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._platform.devices import is_on_an_accelerator
from hyperjax._platform.precision import full_precision
from hyperjax._platform.sharding import sharded_like
from hyperjax._platform.surrogates import second_order_of, with_derivatives_of
from hyperjax._platform.unpooled import unpooled
from hyperjax._platform.widening import widened
from hyperjax._prepare.lowering import lower_projection
from hyperjax._solve import begin_call

# The options of `solve` that `project` takes too, beside `tol`.
_OPTIONS = (
    "method", "max_gradients", "time_limit", "verbose", "margin",
    "projector", "via", "inner", "keep_iterates", "smoothing",
)  # fmt: skip
# The solve aims at this share of `tol`. That leaves room, since the distance and its bound are
# computed afresh from its x and z.
_SHARPENING = 0.5


def project(cone: Cone, point: Vector, tol: float = 1e-6, **options: Any) -> Solution:
    """The point of `cone` nearest to `point`. `x` is that point, and `objective` the distance.

    `z` lies in the dual cone with ‖z‖ ≤ 1, so `bound` = −z·point is a lower bound on the distance.
    With a `margin`, the bound is −z·(point − margin·direction). For a point inside the cone both
    are zero.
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
    is_placed = is_on_an_accelerator(point)  # if the user put it there, the work stays there
    checked_options = Options(tol=tol, **options)
    point = cone._point(point, "point")
    call = begin_call((cone, point), checked_options)
    with full_precision(call.traced), np.errstate(all="ignore"):
        if not call.traced:
            with deferred_interrupts(), device_for_a_projection(cone, is_placed):
                return _project(cone, point, call)
        return widened(_in_a_trace, cone, point, call, always=checked_options.needs_float64)


def _in_a_trace(_is_widened: bool, cone: Cone, point: Vector, call: Call) -> Solution:
    """Project in a trace, with the result sharded as the point is."""
    point = call.options.nan_if_invalid(point)

    @unpooled
    def projected(cone: Cone, point: Vector) -> Solution:
        return _project(cone, point, call)

    return sharded_like(point, projected, cone, point)


def _project(cone: Cone, point: Vector, call: Call) -> Solution:
    """Choose how to state the projection, and solve it."""
    options = call.options
    # `allows_first_order` says that the method is "auto" or "recentered", and that `projector`,
    # `via`, `inner` and `metric` have their defaults. `_move_surrogate` relies on it: it names
    # "primal-dual" to get a solve over the whole matrix.
    uses_spectrum = bool(cone._spectrum_cone()) and options.allows_first_order
    # A cone with a spectrum is a PSD cone, whose eigenvalues lie in an orthant, or a derivative of
    # one, whose eigenvalues lie in an `ElementarySymmetric`.
    # Of these only the PSD cones are standard. There, even "recentered" runs on the whole matrix.
    # Every cone has a `_block`, which by default is `BlackBox` and so not standard.
    uses_spectrum &= options.method == "auto" or not cone._block.standard
    has_closed_form = uses_spectrum and cone._block.standard  # and so has its smoothed derivative
    if options.smoothing is not None and call.traced and not has_closed_form:
        unsmoothed = _project(*xp.constant((cone, point, call.with_options(smoothing=None))))
        return with_surrogate_derivatives(_smoothed_surrogate, unsmoothed, call, cone, point)
    if uses_spectrum:
        return _by_spectrum(cone, point, call)

    # The margin goes into the data. The solver would apply it to the epigraph's cone as well.
    space = namespace(point, cone, options.margin)
    apex = options.margin * space.asarray(cone.direction)
    call = call.with_options(margin=0.0)
    from_apex = point - apex
    size, inside = _interior_point(cone, from_apex)

    # `asked` is `method`, unless an option implies one of Renegar's, as `via` and `inner` do.
    # Those methods and the low-rank projector get the epigraph. Burer and Monteiro's method goes
    # that way too, but only to be refused by `choose`.
    takes_P = options.asked in ("auto", "primal-dual", "splitting")
    if takes_P and options.projector != "low-rank":
        squared = _by_least_squares(cone, from_apex, inside, call)
        return _flat_inside(_as_distance(squared, point, apex))
    # Aim at an error below tol in the distance itself, and for a short point a relative one. The
    # solver multiplies its aim by up to 1 + distance, which the division by 1 + size cancels.
    call = call._replace(sharpening=_SHARPENING * space.minimum(size, 1) / (1 + size))
    # This x is within 2·size of the point, so with t = 3·size it is strictly feasible.
    e = space.append(apex + inside, 3 * size)
    return _flat_inside(_by_epigraph(cone, point, apex, e, call))


def _flat_inside(solution: Solution) -> Solution:
    """Set z, the bound and the distance's derivative to zero, if no positive distance is proven.

    z = 0 proves a bound of 0, which is then the better one. The point is inside the cone, or within
    the gap of it. So the distance has no slope, and the iterate's would only show its rounding.
    """
    is_inside = xp.isfinite(solution.bound) & (solution.bound <= 0)
    z = xp.where(is_inside, 0, solution.z)
    return dataclasses.replace(
        solution,
        objective=xp.where(is_inside, xp.constant(solution.objective), solution.objective),
        bound=xp.where(is_inside, 0.0, solution.bound),
        z=z,
        _block_duals=z,
    )


def _interior_point(cone: Cone, point: Vector, added_square: float = 0.0) -> tuple[Scalar, Vector]:
    """Return the point's size, and the multiple of the cone's direction that has that length.

    The size is √(‖point‖² + added_square), or 1 if that is zero. Neither result has a derivative.
    """
    space = namespace(point, cone)
    point, direction = xp.constant((point, space.asarray(cone.direction)))
    size = space.sqrt((point * point).sum() + added_square)
    size = space.where(size > 0, size, 1)
    return size, size / space.sqrt((direction * direction).sum()) * direction


def _length(vector: Vector) -> Scalar:
    """Return the norm, with a derivative of zero at zero, where that of `sqrt` would be NaN."""
    space = namespace(vector)
    square = (vector * vector).sum()
    return space.where(square == 0, 0, space.sqrt(space.where(square == 0, 1, square)))[()]


def _by_least_squares(cone: Cone, point: Vector, inside: Vector, call: Call) -> Solution:
    """Minimise ½‖move‖² with point + move in the cone. The result's x is the move.

    The solve starts from the move that leads to `inside`, an interior point of the cone. The
    program is marked `is_distance`, so `tol` and the aim apply to the gap in ‖move‖ itself.
    """
    e = inside - xp.constant(point)
    lowered, shapes = lower_projection(cone, point, e, call.options.projector, call.host)
    stages = choose(lowered, shapes, call.options)
    return run_stages(lowered, shapes, stages, call._replace(sharpening=_SHARPENING))


def _as_distance(squared: Solution, point: Vector, apex: Vector) -> Solution:
    """Turn the result of `_by_least_squares` into that of `project`."""
    space = namespace(squared)
    distance = _length(squared.x)
    z_length = _length(squared.z)
    z = squared.z / space.where(z_length > 0, z_length, 1)
    bound = -(z * (point - apex)).sum()
    if space is jnp:  # the solution is traced
        # The distance D and its bound take their derivatives from the optimal ½D², which has them
        # by the envelope theorem. If that changes by Δ, then D changes by √(D² + 2Δ) − D. This is
        # that expression without cancellation. Its value is zero, and at D = 0 so is its slope.
        D = jax.lax.stop_gradient(space.where(distance > 0, distance, np.inf))
        change = (squared.objective - jax.lax.stop_gradient(squared.objective)) / D
        change *= 2 / (1 + jnp.sqrt(1 + 2 * change / D))
        distance = jax.lax.stop_gradient(distance) + change
        bound = jax.lax.stop_gradient(bound) + change

    def as_distances(half_squares: Vector) -> Vector:
        """An early bound may be negative, and is left as it is."""
        return space.where(half_squares < 0, half_squares, space.sqrt(2 * abs(half_squares)))

    history = squared.history
    history = history._replace(
        objective=as_distances(history.objective),
        bound=as_distances(history.bound),
        x=None if history.x is None else point + history.x,
    )
    x = point + squared.x
    bound = space.where(space.isfinite(squared.bound), bound, squared.bound)[()]
    return dataclasses.replace(
        squared, x=x, s=x, objective=distance, z=z, bound=bound, history=history, _block_duals=z
    )


def _by_epigraph(cone: Cone, point: Vector, apex: Vector, e: Vector, call: Call) -> Solution:
    """Minimise t with x − apex in the cone and ‖x − point‖ ≤ t, from a strictly feasible e.

    The variables are (x, t), and the slack is (x − apex, t, x − point). z needs no scaling: the
    dual equations make the second-order cone's dual (1, −z), so ‖z‖ ≤ 1.
    """
    n = cone.dim
    space = namespace(point, apex)
    G = -selection(np.concatenate([np.arange(n + 1), np.arange(n)]), n + 1)
    h = space.concatenate([-apex, space.zeros(1), -point])
    c = np.arange(n + 1) == n
    problem = Problem(c, Product(cone, SecondOrder(n + 1)), G=G, h=h)
    solution = solve_unreduced(problem, call, e, has_trusted_e=True)

    x = solution.x[:n]
    z = solution.z[:n]
    distance = _length(x - point)
    if has_tracer(x):  # the value is the distance of x, and the derivative that of the optimal t
        t = solution.objective
        distance = t + jax.lax.stop_gradient(distance - t)
    history = solution.history
    return dataclasses.replace(
        solution,
        x=x,
        s=x,
        objective=distance,
        z=z,
        ray=solution.ray[:n],
        history=history._replace(x=None if history.x is None else history.x[:, :n]),
        _block_duals=z,
    )


def _by_spectrum(cone: Cone, point: Vector, call: Call) -> Solution:
    """Project the point's eigenvalues on the cone of eigenvalues, and keep its eigenvectors.

    This is all done without derivatives, since those of eigenvectors fail where eigenvalues meet.
    A trace attaches them afterwards.

    The margin passes on unchanged. The direction of the cone is the identity, whose eigenvalues are
    the direction of the cone of eigenvalues.
    """
    values, vectors = dense.eigh(unpack(xp.constant(point), cone._hermitian))
    fixed_call = xp.constant(call.with_options(smoothing=None))
    of_values = _project(cast(Cone, cone._spectrum_cone()), values, fixed_call)

    x = rebuilt(vectors, of_values.x)
    z = rebuilt(vectors, of_values.z)
    history = of_values.history
    history = history._replace(x=None if history.x is None else rebuilt(vectors, history.x))
    # There is no ray, so `of_values.ray` is NaN. `pack(vectors)` only gives it the shape of x.
    ray = 0 * pack(vectors) + of_values.ray[0]
    solution = dataclasses.replace(
        of_values, x=x, s=x, z=z, ray=ray, history=history, _block_duals=z
    )
    if not call.traced:
        return solution
    basis = Eigenbasis(values, vectors)
    return with_surrogate_derivatives(_spectral_surrogate, solution, call, cone, point, basis)


# The surrogates. `with_surrogate_derivatives` calls the first two. Their `solution` has its values,
# but no derivatives. `usable` is false if its status has none, and the caller then makes them zero.


def _smoothed_surrogate(
    solution: Solution, call: Call, usable: Flag, cone: Cone, point: Vector
) -> SolutionFields:
    """Minimise ½‖move‖² plus μ times the barrier. In units of √μ, the barrier's weight is 1.

    `minimise_with_barrier` always takes that weight. It reads none of the options in `call`.
    """
    options = call.options
    unit = cast(Scalar, options.smoothing) ** 0.5
    from_apex = (point - options.margin * jnp.asarray(cone.direction)) / unit
    # Even from the apex, the barrier moves the minimiser by √degree. So the start is that far in.
    _, inside = _interior_point(cone, from_apex, added_square=cone.degree)
    e = inside - xp.constant(from_apex)
    projector = "auto" if options.projector == "low-rank" else options.projector  # it takes no P
    lowered, shapes = lower_projection(cone, from_apex, e, projector, host=False)
    centred = minimise_with_barrier(lowered, shapes, call, usable)
    return _fields_of_move(solution, point, unit * centred.x)


def _spectral_surrogate(
    solution: Solution, call: Call, _usable: Flag, cone: Cone, point: Vector, basis: Eigenbasis
) -> SolutionFields:
    """Give the derivatives of `_by_spectrum`, by the formulas of `_driver/eigenbasis.py`.

    The move needs its true value too, since the derivatives of its length and of z depend on that.
    Only a PSD cone comes here with a `smoothing`: `_project` sends the others to
    `_smoothed_surrogate`. `weight` is that μ, and 0 gives the projection itself.
    """
    margin = call.options.margin
    mu = call.options.smoothing
    # The cone's direction is the identity, so the margin lowers every eigenvalue alike.
    from_apex = point - margin * jnp.asarray(cone.direction)
    basis = basis._replace(values=basis.values - xp.constant(margin))
    if cone._block.standard:
        weight = 0.0 if mu is None else mu
        move = psd_move(basis, weight)
        move = with_derivatives_of(psd_move_surrogate, move, from_apex, basis, weight)
    else:
        quiet_call = call.with_options(margin=0.0, verbose=False, keep_iterates=False)
        move = solution.objective * solution.z  # only the value: the next line gives derivatives
        move = with_derivatives_of(_move_surrogate, move, from_apex, basis, cone, quiet_call)
    fields = _fields_of_move(solution, point, move)
    # The gradient −z holds only for the nearest point. A smoothed distance is its move's length.
    if mu is not None:
        return fields
    distance = _distance_surrogate(from_apex, fields["z"])
    return fields | {"objective": distance, "bound": distance}


def _fields_of_move(solution: Solution, point: Vector, move: Vector) -> SolutionFields:
    """Return the differentiable fields of a projection, all as functions of its move."""
    distance = _length(move)
    x = point + move
    z = move / xp.positive_or(distance, 1)
    return {
        "x": x,
        "s": x,
        "y": solution.y,
        "z": z,
        "_block_duals": z,
        "objective": distance,
        "bound": distance,
    }


def _move_surrogate(point: Vector, basis: Eigenbasis, cone: Cone, call: Call) -> Vector:
    """Return zero, with the derivatives of the move to a cone that has no closed form.

    `first_order_surrogate` gives the first, from the projection of the eigenvalues and its divided
    differences. `second_order_of` adds a term that has only a second derivative: that of a solve
    over the whole matrix. The move is the nearest point minus the point, so the two share it. Both
    derivatives are in the point alone.
    """
    cone_of_values = cast(Cone, cone._spectrum_cone())
    on_the_whole_matrix = call.with_options(method="primal-dual")

    def nearest(point: Vector, cone: Cone, call: Call) -> Vector:
        return _project(cone, point, call).x

    def move_of_values(values: Vector) -> Vector:
        return nearest(values, cone_of_values, call) - values

    first_order = first_order_surrogate(move_of_values, point, basis)
    return first_order + second_order_of(nearest, point, cone, on_the_whole_matrix)


@jax.custom_jvp
def _distance_surrogate(point: Vector, z: Vector) -> Scalar:
    """Return zero, with the gradient −z in the point: the distance's, by the envelope theorem.

    The rule ignores the tangent of z. A second derivative differentiates the rule, and gets −dz.
    """
    return 0 * (z * point).sum()


@_distance_surrogate.defjvp
def _distance_surrogate_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    point, z = primals
    d_point, _ = tangents
    return _distance_surrogate(point, z), -(z * d_point).sum()
