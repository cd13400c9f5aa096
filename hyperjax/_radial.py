"""`Radial`: the parts of Renegar's framework (his section 2.1) for one problem, as JAX functions.

e is a strictly feasible point. λ_min(x) is the smallest eigenvalue of the slack h − G x relative to
e's slack, so it is 1 at e and 0 on the boundary. A *move* is x − e, and λ_min(x) is 1 plus the
move's `smallest`: the least eigenvalue of the slack's change, −G·move. The *radial projection*
scales a move until λ_min(x) is 0. `rescaled(move, smallest, wanted)` scales it until λ_min(x) is
`wanted`. Where `smallest` is not exact, `from_below` makes it err downwards, so that the scaled
move stays inside.

f̂_μ is the paper's smooth minimum of the eigenvalues: −μ log Σ exp(−λᵢ/μ).

A point exactly on the boundary might be outside once the user computes its slack. So these
functions stop at a small positive λ_min, the *inset*, which covers that rounding.

Users pickle a `Radial`, so the classes here and their fields must keep their names.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector, require_finite
from hyperjax._arrays.trees import Array, Scalar, Vector, has_tracer, record, static
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._cones.interior import depths
from hyperjax._cones.smoothing import checked_mu
from hyperjax._driver.centre import well_centred_point
from hyperjax._driver.run import cast_floats
from hyperjax._linalg.operators import Operator, entrywise, rescale
from hyperjax._methods.radial import RadialMap, rescaled
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem, require_problem
from hyperjax._platform.devices import on_a_cpu
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import concretely, is_traced, precise
from hyperjax._prepare.lowering import explicit_data, lower
from hyperjax._prepare.presolve import presolve
from hyperjax._prepare.program import Program
from hyperjax._prepare.rounding import without_rounding
from hyperjax._projectors.affine import AffineSpace, affine_space

# The roundings that a slack may suffer between u and the user's own h − G x.
_ROUNDINGS = 8
# If rounding alone can move λ_min at e by this much, e is as good as on the boundary, and the
# problem is taken to have no interior.
_MOST_ROUNDING_AT_E = 1e-3
# Every inset is at least eps to this power: 2e-12 in double precision.
_LEAST_INSET_POWER = 0.75
# If the part of c that keeps A x is below eps to this power, relative to c, it is only rounding.
_FLAT_OBJECTIVE_POWER = 0.8
# The eigenvalue of a row that is switched off. It is so large that f̂_μ ignores it at any μ.
_OUT_OF_REACH = 1e30


@record
class _WithIdleRows(RadialMap):
    """A `RadialMap` in which the inequalities that presolve switched off never give λ_min.

    Presolve replaces such a row by 0 ≤ 1. Its eigenvalue would be 1 at every x, and cap λ_min.
    `slack_step` is −G·move, from which every eigenvalue is found, so the row is raised there.
    """

    idle: Vector  # `_OUT_OF_REACH` in each row that cannot bind, and 0 in the others

    def slack_step(self, move: Vector) -> Vector:
        return super().slack_step(move) + self.idle


@record
class _RadialParts:
    """The data and the formulas of a `Radial`, whose methods of the same names describe them.

    `map` works in equilibrated units, and all else in the user's.
    """

    e: Vector
    units: Vector  # the user's x is `units` times the equilibrated one
    map: RadialMap
    space: AffineSpace  # of the x with A x = b
    downhill: Vector  # the part of −c that keeps A x, with length 1; or zero
    # The rounding of the slack at x may move λ_min by eps times the largest entry of
    # `by_x` @ |x| + `at_zero`. These are |G| and |h|, with each row weighted by its sensitivity.
    by_x: Operator
    at_zero: Vector
    cone_without_polynomial: str | None = static()  # its repr, for the error of `smooth_min`

    def _inset(self, x: Vector) -> Scalar:
        """Return the λ_min that a point near x needs to stay inside, however its slack rounds.

        It is at most 1, which shrinks a move to zero and so gives e itself.
        """
        # The point is formed as e plus a move, so it carries the rounding of e as well.
        roundings = self.by_x @ (abs(xp.constant(x)) + abs(self.e)) + self.at_zero
        eps = xp.eps(x)
        return xp.minimum(eps * xp.highest(roundings) + eps**_LEAST_INSET_POWER, 1)

    def min_eigenvalue(self, x: Vector) -> Scalar:
        return 1 + self.map.min_eigenvalue((x - self.e) / self.units)

    def smooth_min(self, x: Vector, mu: Scalar) -> Scalar:
        return 1 + self.map.smooth_min((x - self.e) / self.units, mu).value

    def to_boundary(self, x: Vector) -> Vector:
        move = x - self.e
        smallest = self.map.min_eigenvalue(move / self.units, from_below=True)
        on_boundary = self.e + rescaled(move, smallest, 0)  # only to size the inset
        return self.e + rescaled(move, smallest, self._inset(on_boundary))

    def feasible(self, u: Vector) -> Vector:
        x = self.space.nearest(u)
        move = x - self.e
        smallest = self.map.min_eigenvalue(move / self.units, from_below=True)
        # The inset is taken at x if that is in the cone, and otherwise at its radial projection.
        inset = self._inset(self.e + move / xp.maximum(-smallest, 1))
        is_inside = 1 + smallest >= inset
        # For a point inside, −1 stands in. Its own eigenvalue could make `pulled` NaN, which
        # would spoil a gradient even though `pulled` is not chosen.
        pulled = self.e + rescaled(move, xp.where(is_inside, -1, smallest), inset)
        return xp.where(is_inside, x, pulled)

    def along_level(self, v: Vector) -> Vector:
        move = self.space.along(v)
        return move - (self.downhill @ move) * self.downhill


def _sensitivities(program: Program, slack: Vector) -> Vector:
    """Estimate, for each row, the most that λ_min moves for a unit of rounding in its block.

    A block is the more sensitive the nearer e's slack is to its boundary. The barrier's gradient
    and the inverse of the depth both measure that, and the larger counts. The roundings of a
    block's rows add up as the square root of their number.

    A block's *depth* is the λ_min of its slack, relative to the cone's direction. `depths` and
    `by_block` repeat each block's figure on all its rows. A row of an orthant is a block.
    """
    cone = program.cone
    block_sizes = cone.by_block(np.ones(cone.dim), "sum")
    steepest = cone.by_block(abs(cone.frame(slack).gradient()), "max")
    return _ROUNDINGS * np.sqrt(block_sizes) * np.maximum(steepest, 1 / depths(cone, slack))


def _unit_or_zero(projected: Vector, original: Vector) -> Vector:
    """Scale a projected vector to length 1, or return zero if only rounding is left of it."""
    length = np.linalg.norm(projected)
    is_rounding = length <= xp.eps(original) ** _FLAT_OBJECTIVE_POWER * np.linalg.norm(original)
    return np.zeros_like(original) if is_rounding else projected / length


def _parts_of(problem: Problem, e: Vector | None) -> _RadialParts:
    """Factor the equalities, find an e if there is none, and require it to be well inside."""
    lowered, shapes = lower(problem, e, Options(), on_a_cpu())
    A, b, _, _ = explicit_data(problem)
    space = affine_space(A, b)
    # `lower` has checked the user's e, and keeps it as `hints.e`.
    e = space.nearest(well_centred_point(lowered, shapes) if e is None else lowered.hints.e)
    # The objective plays no part in the units.
    program, units = presolve(lowered.program.without_objective())
    cone = program.cone
    scaled_e = e / units.x
    slack = program.slack(scaled_e)

    is_interior = program.meets_equalities(scaled_e) and (depths(cone, slack) > 0).all()
    # Infinite weights make an e that is not interior fail the test below.
    weights = _sensitivities(program, slack) if is_interior else np.full(cone.dim, np.inf)
    # This is diag(weights) |G| diag(1 / units.x), so it applies to the user's x.
    by_x = rescale(entrywise(abs, program.G), weights, 1 / units.x)
    at_zero = weights * abs(program.h)
    rounding_at_e = xp.eps(e) * np.max(by_x @ abs(e) + at_zero)
    if not rounding_at_e < _MOST_ROUNDING_AT_E:
        raise ValueError(
            "found no strictly feasible point, which Radial needs. State the inequalities that "
            "always bind as equalities, or pass such a point as e"
        )

    radial_map = RadialMap(program, scaled_e)
    is_idle = separable_rows(cone) & ~units.live_rows
    if is_idle.any():
        radial_map = _WithIdleRows(program, scaled_e, idle=_OUT_OF_REACH * is_idle)
    return _RadialParts(
        e=e,
        units=units.x,
        map=radial_map,
        space=space,
        downhill=_unit_or_zero(space.along(-problem.c), problem.c),
        by_x=by_x,
        at_zero=at_zero,
        cone_without_polynomial=None if cone.hyperbolic else repr(problem.cone),
    )


def _in_the_precision_of_the_trace(method: Callable[..., Array], *arguments: Any) -> Array:
    """Call `method` with the stored float64 data cast to float32, if x64 is off."""
    return method(*cast_floats(arguments, jnp.result_type(float)))


@jax.tree_util.register_pytree_node_class
class Radial:
    """The paper's section 2.1 for one problem: a strictly feasible `e`, and the rays from it.

    It is made once, in a plain call. That finds a well-centred e if none is given, and factors the
    equalities. It is a pytree, and its methods jit, batch and differentiate. Eigenvalues are those
    of the slack h − G x, relative to e's slack.

    >>> from hyperjax import Nonnegative
    >>> simplex = Radial(Problem([0.0, 0.0, 0.0], Nonnegative(3), A=[[1.0, 1.0, 1.0]], b=[1.0]))
    >>> simplex.feasible([2.0, 1.0, 0.0]).round(4)
    array([0.6667, 0.3333, 0.    ])
    """

    def __init__(self, problem: Problem, e: Vector | None = None) -> None:
        require_problem(problem)
        if np.ndim(problem.c) > 1:
            raise ValueError("problem holds a batch; make one Radial for each of its members")
        if has_tracer((problem, e)):
            raise ValueError(
                "Radial is made in a plain call, but this problem or e is traced; make it outside "
                "jit, vmap and grad, and pass it in as an argument"
            )
        with concretely(), np.errstate(all="ignore"):
            self._parts = _parts_of(without_rounding(problem._after_edits(), warn=True), e)

    def __repr__(self) -> str:
        return f"Radial({np.shape(self.e)[-1]} variables)"

    def tree_flatten(self) -> tuple[tuple[_RadialParts], None]:
        return (self._parts,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[_RadialParts]) -> "Radial":
        radial = object.__new__(cls)
        (radial._parts,) = children
        return radial

    @property
    def e(self) -> Vector:
        """The strictly feasible point."""
        return self._parts.e if has_tracer(self._parts.e) else np.array(self._parts.e)

    def _point(self, x: Vector, name: str) -> Vector:
        point = real_vector(x, name, np.shape(self._parts.e)[-1], ", one for each variable")
        require_finite(point, name)
        return point

    def _apply(self, method: Callable[..., Array], *arguments: Array) -> Array:
        """Call a method of `_RadialParts`. A plain call runs it in NumPy, and compiles nothing."""
        if is_traced((self, arguments)):
            return call(_compilable(method), self._parts, *arguments)
        with np.errstate(all="ignore"):
            return method(cast_floats(self._parts, np.float64), *arguments)

    @precise
    def feasible(self, u: Vector) -> Vector:
        """The nearest point to u with A x = b, pulled towards e until its slack is in the cone.

        A feasible u stays as it is, unless it is within rounding of the boundary.
        """
        return self._apply(_RadialParts.feasible, self._point(u, "u"))

    @precise
    def to_boundary(self, x: Vector) -> Vector:
        """The paper's π(x), for an x with A x = b: where the ray from e through x leaves the cone.

        It is inside by a few roundings, and NaN if the ray never leaves.
        """
        return self._apply(_RadialParts.to_boundary, self._point(x, "x"))

    @precise
    def min_eigenvalue(self, x: Vector) -> Scalar:
        """λ_min of the slack. It is 1 at e, and 0 on the boundary."""
        return self._apply(_RadialParts.min_eigenvalue, self._point(x, "x"))

    @precise
    def smooth_min(self, x: Vector, mu: Scalar) -> Scalar:
        """The paper's f̂_μ of the slack. It needs a cone with a polynomial."""
        name = self._parts.cone_without_polynomial
        if name:
            raise ValueError(
                f"smooth_min needs a hyperbolic polynomial, but {name} has none, only a barrier; "
                "use min_eigenvalue, which takes every cone"
            )
        # A plain call compiles this one too, since a general cone's f̂_μ exists only in JAX.
        arguments = self._parts, self._point(x, "x"), checked_mu(mu)
        return call(_compilable(_RadialParts.smooth_min), *arguments)

    @precise
    def along_level(self, v: Vector) -> Vector:
        """The paper's P_L: the orthogonal projection of v on the moves that keep A x and c·x."""
        return self._apply(_RadialParts.along_level, self._point(v, "v"))


@functools.cache
def _compilable(method: Callable[..., Array]) -> Callable[..., Array]:
    """Return the function to compile for a method of `_RadialParts`.

    It is the same object at every call, since compiled programs are looked up by its identity.
    """
    return functools.partial(_in_the_precision_of_the_trace, method)
